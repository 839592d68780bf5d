"""Standard normals from one SFC64 generator in each lane, by the Box-Muller transform."""

import functools
import math

from nested_dask._model.simd import coefficients, exponentials, native
from nested_dask._model.simd.arithmetic import bits_of, mul_add, polynomial, split_exponent
from nested_dask._model.simd.cache import Compiled, cached
from nested_dask._model.simd.ir import LANES, Function, Module, Value, intrinsic, select
from nested_dask._model.simd.masked import store_first

# Three words for each lane, and the counter that they share. Any values make a good state.
STATE_WORDS = 3 * LANES + 1
PAIR = 2 * LANES


class _Lanes:
    """The generators' state, held in registers between ``__init__`` and ``save``."""

    def __init__(self, state: Value) -> None:
        self._places = [state + index * LANES for index in range(4)]
        self._words = [
            state.code.variable(place.load("i64", wide=index < 3))
            for index, place in enumerate(self._places)
        ]

    def next(self) -> Value:
        a, b, c, counter = (word.get() for word in self._words)
        output = a + b + counter
        stepped = (b ^ (b >> 11), c + (c << 3), intrinsic("fshl", c, c, 24) + output, counter + 1)
        for word, value in zip(self._words, stepped, strict=True):
            word.set(value)
        return output

    def save(self) -> None:
        for place, word in zip(self._places, self._words, strict=True):
            place.store(word.get())


def radius(word: Value) -> Value:
    """Return sqrt(-2 log u), with u in (0, 1] made from all 64 bits: it reaches 9.4."""
    k, m = split_exponent((word | 1).cast("uitofp", "double"))
    s = (m - 1.0) / (m + 1.0)
    series = polynomial(s * s, [-2 * each for each in (2.0, *coefficients.LOG)])
    return intrinsic("sqrt", mul_add(s, series, (k.like(64.0) - k) * (2 * math.log(2))))


def box_muller(first: Value, second: Value) -> tuple[Value, Value]:
    """Turn two random words into two independent standard normals."""
    # The top 52 bits give an angle on a half circle, and the lowest bit picks the half.
    turn = ((second >> 12) | bits_of(1.0)).from_bits() - 1.5
    length = (radius(first).bits() ^ (second << 63)).from_bits()
    square = turn * turn
    cosine = polynomial(square, coefficients.COS_PI)
    sine = polynomial(square, coefficients.SIN_PI) * turn
    return length * cosine, length * sine


def _define_fill(module: Module) -> None:
    """fill(state, out, count) writes ``count`` normals, rounded up to a whole ``PAIR``."""
    code = Function(module, "fill", ["ptr noalias", "ptr noalias", "i64"])
    state, out, count = code.arguments
    lanes = _Lanes(state)
    with code.count(count, PAIR) as start:
        for row, values in enumerate(box_muller(lanes.next(), lanes.next())):
            (out + start + row * LANES).store(values)
    lanes.save()
    code.finish(count, exported=True, attributes="noinline")


def _define_normal(module: Module) -> None:
    """normal(state, out, count, mean, deviation, exponentiate) fills a NumPy array."""
    batch = 8 * PAIR
    code = Function(module, "normal", ["ptr", "ptr", "i64", "double", "double", "i64"])
    state, out = map(native.array_data, code.arguments[:2])
    count, mean, deviation, exponentiate = code.arguments[2:]
    buffer = code.reserve(f"[{batch} x double]")
    # Standard normals go straight to their place, all but the last few.
    standard = mean.equals(0.0) & deviation.equals(1.0) & exponentiate.equals(0)
    done = code.call("@fill", "i64", False, state, out, select(standard, count & -PAIR, 0))
    out, count = out + done, count - done
    with code.count(count, batch) as start:
        length = intrinsic("smin", count - start, batch)
        code.call("@fill", "i64", False, state, buffer, length)
        with code.count(length, LANES) as offset:
            values = code.variable((buffer + offset).load() * deviation + mean)
            with code.when(exponentiate > 0):
                values.set(exponentials.exp(values.get()))
            store_first(out + start + offset, values.get(), length - offset)
    code.finish(count, exported=True)


def _build() -> Compiled:
    module = Module()
    _define_fill(module)
    _define_normal(module)
    return Compiled(native.machine_code(native.parse(str(module))))


@functools.cache
def library() -> native.Library:
    return native.Library(cached("normals", _build).code)
