"""Standard normals from one SFC64 generator in each lane, by the Box-Muller transform."""

from nested_dask._simd import native
from nested_dask._simd.cache import shared_library
from nested_dask._simd.ir import LANES, Function, Module, Value, intrinsic, select
from nested_dask._simd.masked import store_first
from nested_dask._simd.maths import exponentials
from nested_dask._simd.random.box_muller import normal_pair, squared_radius

# Three words for each lane, and the counter that they share. Any values make a good state.
STATE_WORDS = 3 * LANES + 1
PAIR = 2 * LANES
# Normals made at once: enough to spread the cost of a call, and few enough for the fastest cache.
_BATCH = 8 * PAIR


class _Lanes:
    """The state of the generators from lane ``first`` on, in registers until ``save``."""

    def __init__(self, state: Value, first: Value, counter: Value) -> None:
        self._places = [state + first + index * LANES for index in range(3)]
        words = [*(place.load("i64") for place in self._places), counter]
        self._words = [state.code.variable(word) for word in words]

    def next(self) -> Value:
        a, b, c, counter = (word.get() for word in self._words)
        output = a + b + counter
        stepped = (b ^ (b >> 11), c + (c << 3), intrinsic("fshl", c, c, 24) + output, counter + 1)
        for word, value in zip(self._words, stepped, strict=True):
            word.set(value)
        return output

    def save(self) -> None:
        for place, word in zip(self._places, self._words, strict=False):
            place.store(word.get())


def _define_fill(module: Module) -> None:
    """fill(state, out, count) writes ``count`` normals, rounded up to a whole ``PAIR``."""
    # AVX2 has too few registers for all the lanes, and would keep moving them to and from memory.
    part = LANES if native.has_avx512() else LANES // 2
    code = Function(module, "fill", ["ptr noalias", "ptr noalias", "i64"], lanes=part)
    state, out, count = code.arguments
    counter = state + 3 * LANES
    with code.count(count, _BATCH) as start:
        # Two short passes keep the CPU busier than one long chain of dependent steps.
        length, steps = intrinsic("smin", count - start, _BATCH), counter.load("i64", wide=False)
        counter.store(steps + (length + (PAIR - 1)) / PAIR * 2)
        with code.count(LANES, part) as lane:
            lanes = _Lanes(state, lane, steps)
            with code.count(length, PAIR) as offset:
                first = out + start + offset + lane
                first.store(squared_radius(lanes.next()))
                (first + LANES).store(lanes.next())
            lanes.save()
        with code.count(length, PAIR) as offset, code.count(LANES, part) as lane:
            first = out + start + offset + lane
            for row, values in enumerate(normal_pair(first.load(), (first + LANES).load("i64"))):
                (first + row * LANES).store(values)
    code.finish(count, exported=True, attributes="noinline")


def _define_normal(module: Module) -> None:
    """normal(state, out, count, mean, deviation, exponentiate) fills a NumPy array."""
    code = Function(module, "normal", ["ptr", "ptr", "i64", "double", "double", "i64"])
    state, out = map(native.array_data, code.arguments[:2])
    count, mean, deviation, exponentiate = code.arguments[2:]
    buffer = code.reserve(f"[{_BATCH} x double]")
    # Standard normals go straight to their place, all but the last few.
    standard = mean.equals(0.0) & deviation.equals(1.0) & exponentiate.equals(0)
    done = code.call("@fill", "i64", False, state, out, select(standard, count & -PAIR, 0))
    out, count = out + done, count - done
    with code.count(count, _BATCH) as start:
        length = intrinsic("smin", count - start, _BATCH)
        code.call("@fill", "i64", False, state, buffer, length)
        with code.count(length, LANES) as offset:
            values = code.variable((buffer + offset).load() * deviation + mean)
            with code.when(exponentiate > 0):
                values.set(exponentials.exp(values.get()))
            store_first(out + start + offset, values.get(), length - offset)
    code.finish(count, exported=True)


def _write(module: Module) -> None:
    _define_fill(module)
    _define_normal(module)


def library() -> native.Library:
    return shared_library("normals", _write)
