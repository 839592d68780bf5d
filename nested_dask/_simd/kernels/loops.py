"""The sampling loop that is written around a widened function."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from nested_dask._simd import native
from nested_dask._simd.ir import (
    LANES,
    Function,
    Module,
    Value,
    Variable,
    intrinsic,
    select,
    shuffle,
)
from nested_dask._simd.masked import gather, store_first
from nested_dask._simd.maths.arithmetic import mul_add

# The loop returns DONE, or twice the row at fault, plus RAISED if it was an exception. The
# scratch array then starts with the normals that raised, or the value that was not finite.
DONE = -1
RAISED = 1
PARAMETERS = ("array", "array", "array", "array", "i64", "i64", "i64", "i64", "i64")

# Vectors of normals drawn at once: more spread the cost of the call, and fewer waste less at the
# end. The order of the random stream depends on it.
_POOL_ROWS = 16


class Supply(NamedTuple):
    """Where a loop gets its normals: a state, and the addresses of two functions of it.

    ``fill(state, pool, words)`` writes the next steps' normals, as (step, normal, lane).
    ``begin(state, row, taken, draws_in_step)`` hears that the lanes now hold ``taken`` scenarios
    from ``row`` on, each taking so many draws in a step. Lanes left over repeat the last scenario.
    Independent draws belong to no scenario, and so have no ``begin``.
    """

    state: NDArray[Any]
    fill: int
    begin: int = 0


@dataclass(frozen=True)
class Shape:
    """How many numbers a function takes in y and in z, and how many it returns."""

    inputs: int
    normals: int
    outputs: int

    @property
    def pool_words(self) -> int:
        """The normals that are drawn at once: a whole number of draws for every lane."""
        rows = max(1, _POOL_ROWS // self.normals) * self.normals
        # Normals come in pairs of rows, and in a small pool one row is too much to waste.
        return rows * LANES * (2 if rows % 2 and rows < 4 * _POOL_ROWS else 1)

    @property
    def scratch_words(self) -> int:
        # A fault's report, room to align, the scenarios, the pool, and a row that fill may add.
        return self.normals + 8 + self.inputs * LANES + self.pool_words + LANES


def define_means(module: Module, name: str, function: str, shape: Shape) -> None:
    """Define ``name(state, scratch, scenarios, out, fill, begin, count, groups, size)``.

    ``state``, ``fill`` and ``begin`` are a `Supply`. ``out`` is (groups, count, outputs).
    """
    _MeansLoop(module, f"{name}.loop", function, shape).write()
    code = Function(module, name, ["ptr"] * 4 + ["i64"] * 5)
    state, report, scenarios, out = map(native.array_data, code.arguments[:4])
    start = ((report + shape.normals).cast("ptrtoint", "i64") + 63) & -64
    y = start.cast("inttoptr", "ptr")
    pointers = (state, report, y, y + shape.inputs * LANES, scenarios, out)
    supply = (address.cast("inttoptr", "ptr") for address in code.arguments[4:6])
    status = code.call(f"@{name}.loop", "i64", False, *pointers, *supply, *code.arguments[6:])
    code.finish(status, exported=True)


class _MeansLoop:
    """Gives each lane a scenario, or, for the last few, shares one scenario's draws among all."""

    def __init__(self, module: Module, name: str, function: str, shape: Shape) -> None:
        self._code = code = Function(module, name, ["ptr noalias"] * 6 + ["ptr"] * 2 + ["i64"] * 3)
        self._function, self._shape = function, shape
        self._state, self._report, self._y, self._pool = code.arguments[:4]
        self._scenarios, self._out, self._fill, self._begin = code.arguments[4:8]
        self._count, self._groups, self._size = code.arguments[8:]
        self._used = code.variable(code.constant("i64", shape.pool_words))
        self._values = code.reserve(f"[{shape.outputs * LANES} x double]")
        self._weight = code.constant("double", 1.0) / self._size.cast("sitofp", "double")

    def write(self) -> None:
        code, size = self._code, self._size
        shared_steps = (size + (LANES - 1)) / LANES
        next_row = code.variable(code.constant("i64", 0))
        with code.repeat(lambda: next_row.get() < self._count):
            row = next_row.get()
            left = self._count - row
            shared = (left < LANES) & (left * (shared_steps + 1) < size)
            taken = select(shared, 1, intrinsic("smin", left, LANES))
            self._load_scenarios(row, taken)
            with code.when(self._begin.cast("ptrtoint", "i64") > 0):
                draws_in_step = select(shared, intrinsic("smin", size, LANES), 1)
                code.call(self._begin.name, "i64", False, self._state, row, taken, draws_in_step)
                self._used.set(self._shape.pool_words)
            with code.count(self._groups) as group:
                means = self._average(row, taken, shared, select(shared, shared_steps, size))
                out = self._out + (group * self._count + row) * len(means)
                for index, mean in enumerate(means):
                    store_first(out + index, mean, taken, stride=len(means))
            next_row.set(row + taken)
        code.finish(code.constant("i64", DONE), attributes="noinline")

    def _load_scenarios(self, row: Value, taken: Value) -> None:
        """Lay scenarios across the lanes. Lanes that are left over repeat the last."""
        code, width = self._code, self._shape.inputs
        first = self._scenarios + row * width
        side_by_side = taken.equals(LANES) if width == 1 else code.constant("i1", 0)
        with code.when(side_by_side):
            self._y.store(first.load())
        with code.when(~side_by_side):
            offsets = intrinsic("smin", code.lane_numbers(), taken - 1) * width
            with code.count(width) as column:
                values = gather(first + column + offsets, "double", code.constant("i1", 1))
                (self._y + column * LANES).store(values)

    def _average(self, row: Value, taken: Value, shared: Value, steps: Value) -> list[Value]:
        """Sum departures from the first draw: an offset costs no accuracy, a constant is exact."""
        code = self._code
        zero = code.constant("double", 0.0).spread()
        firsts = [code.variable(zero) for _ in range(self._shape.outputs)]
        sums = [code.variable(zero) for _ in firsts]
        with code.count(steps) as step:
            values = self._draw(row, taken)
            with code.when(step.equals(0)):
                for first, value in zip(firsts, values, strict=True):
                    first.set(select(shared, value.get().lane(0), value.get()))
            wanted = self._size - step * LANES
            with code.when(shared & (wanted < LANES)):
                for first, value in zip(firsts, values, strict=True):
                    value.set(select(code.lane_numbers() < wanted, value.get(), first.get()))
            for first, value, total in zip(firsts, values, sums, strict=True):
                total.set(total.get() + (value.get() - first.get()))
        with code.when(shared):
            for total in sums:
                total.set(_sum_of_lanes(total.get()))
        return [
            self._checked_mean(first.get(), total.get(), row, taken)
            for first, total in zip(firsts, sums, strict=True)
        ]

    def _draw(self, row: Value, taken: Value) -> list[Variable]:
        code, shape = self._code, self._shape
        with code.when(self._used.get().equals(shape.pool_words)):
            words = code.constant("i64", shape.pool_words)
            code.call(self._fill.name, "i64", False, self._state, self._pool, words)
            self._used.set(0)
        z = self._pool + self._used.get()
        self._used.set(self._used.get() + shape.normals * LANES)
        raised = code.call(f"@{self._function}", "i64", False, self._y, z, self._values)
        with code.when(~raised.equals(0)):
            lane = _lowest_bit(raised)
            with code.count(shape.normals) as index:
                (self._report + index).store((z + index * LANES + lane).load(wide=False))
            code.leave((row + intrinsic("smin", lane, taken - 1)) * 2 + RAISED)
        return [code.variable((self._values + i * LANES).load()) for i in range(shape.outputs)]

    def _checked_mean(self, first: Value, total: Value, row: Value, taken: Value) -> Value:
        mean = mul_add(total, self._weight, first)
        faulty = ~(abs(mean) < float("inf"))
        with self._code.when(faulty.any()):
            lane = _lowest_bit(faulty.packed())
            with self._code.when(lane < taken):
                # An infinite first draw turns every departure into NaN.
                culprit = select(abs(first) < float("inf"), mean, first)
                self._report.store(culprit.lane(lane))
                self._code.leave((row + lane) * 2)
        return mean


def _lowest_bit(bits: Value) -> Value:
    return intrinsic("ctpop", (bits - 1) & ~bits)


def _sum_of_lanes(values: Value) -> Value:
    """Return the sum in every lane, added pairwise in a fixed order."""
    distance = LANES // 2
    while distance:
        values += shuffle(values, values, [lane ^ distance for lane in range(LANES)])
        distance //= 2
    return values


def define_lane_by_lane(module: Module, name: str, scalar: str, shape: Shape) -> None:
    """Define what ``widen`` would have, by calling the scalar function for each lane in turn."""
    code = Function(module, name, ["ptr"] * 3)
    widths = (shape.inputs, shape.normals, shape.outputs)
    own = [code.reserve(f"[{width} x double]") for width in widths]
    with code.count(LANES) as lane:
        for packed, interleaved, width in zip(own[:2], code.arguments, widths, strict=False):
            with code.count(width) as index:
                (packed + index).store((interleaved + index * LANES + lane).load(wide=False))
        with code.when(code.call(f"@{scalar}", "i1", False, *own)):
            code.leave(code.constant("i64", 1) << lane)
        with code.count(shape.outputs) as index:
            (code.arguments[2] + index * LANES + lane).store((own[2] + index).load(wide=False))
    code.finish(code.constant("i64", 0))
