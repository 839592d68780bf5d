"""Normals that a sampler chooses, for the sampling loop: a Sobol' net, or the rows of an array.

They are compiled once, apart from any model, which calls them by address.
"""

import functools

import numpy as np

from nested_dask._simd.cache import shared_library
from nested_dask._simd.ir import LANES, Function, Module, Value, intrinsic
from nested_dask._simd.kernels.loops import Supply
from nested_dask._simd.maths.arithmetic import mul_add
from nested_dask._simd.maths.inverse_normal import to_normals
from nested_dask._simd.random.scramble import Scramble, random_word
from nested_dask._simd.random.sobol_points import (
    SOBOL_DIMENSIONS,
    bits_changed,
    point,
    run_of_ones,
)
from nested_dask._types import Floats

# A net's state is these words, then the reflection, each dimension's next point and its scrambles.
_SEED, _DIMENSIONS, _POINTS, _REFLECTS, _LANE_BITS, _STEP, _REFLECTION = range(7)
_WORDS_IN_VECTOR = LANES // 2
_SCRAMBLE_WORDS = 3 * _WORDS_IN_VECTOR
# An array's state. Strides are in words.
_DATA, _DRAWS, _WIDTH, _ROW_STRIDE, _DRAW_STRIDE, _COLUMN_STRIDE, _ROW, _TAKEN, _DRAW = range(9)


def sobol_net(seed: int, dimensions: int, points: int, reflection: Floats | None) -> Supply:
    """Give each scenario the first ``points`` of `sobol_normals`, reflected in a unit vector.

    The key of scenario i in dimension j is word i * dimensions + j of SplitMix64 from ``seed``.
    """
    room_to_align = 8
    state = np.empty(_REFLECTION + dimensions * (2 + _SCRAMBLE_WORDS) + room_to_align, np.uint64)
    state[:_LANE_BITS] = seed, dimensions, points, reflection is not None
    if reflection is not None:
        state.view(np.float64)[_REFLECTION : _REFLECTION + dimensions] = reflection
    return Supply(state, *_addresses("net"))


def array_rows(normals: Floats) -> Supply:
    """Give scenario i the draws ``normals[i]``, one for each group. The caller keeps the array."""
    strides = (stride // normals.itemsize for stride in normals.strides)
    state = np.array([normals.ctypes.data, *normals.shape[1:], *strides, 0, 0, 0], np.int64)
    return Supply(state, *_addresses("rows"))


def _read(state: Value, field: int) -> Value:
    return (state + field).load("i64", wide=False)


class _Net:
    """The places in a net's state."""

    def __init__(self, state: Value) -> None:
        self.dimensions = _read(state, _DIMENSIONS)
        self.reflection = state + _REFLECTION
        self.next_points = self.reflection + self.dimensions
        end = (self.next_points + self.dimensions).cast("ptrtoint", "i64")
        self._scrambles = ((end + 63) & -64).cast("inttoptr", "ptr")

    def scramble_words(self, dimension: Value) -> list[Value]:
        first = self._scrambles + dimension * _SCRAMBLE_WORDS
        return [first + offset for offset in range(0, _SCRAMBLE_WORDS, _WORDS_IN_VECTOR)]


def _define_net_begin(module: Module) -> None:
    """Lanes that share a scenario take neighbouring points, which differ only by a shift."""
    code = Function(module, "net.begin", ["ptr", "i64", "i64", "i64"])
    state, row, taken, draws_in_step = code.arguments
    net, seed = _Net(state), _read(state, _SEED)
    lane_bits = intrinsic("ctpop", draws_in_step - 1)
    (state + _LANE_BITS).store(lane_bits)
    (state + _STEP).store(row.like(0))
    first_keys = (intrinsic("smin", code.lane_numbers(), taken - 1) + row) * net.dimensions
    with code.count(net.dimensions) as dimension:
        scramble = Scramble.from_key(random_word(seed, first_keys + dimension))
        shift = scramble.shift ^ point(code.lane_numbers(), dimension, lane_bits)
        words = (shift, scramble.factor, scramble.offset)
        for place, word in zip(net.scramble_words(dimension), words, strict=True):
            place.store(word)
        (net.next_points + dimension).store(code.constant("i32", 0))
    code.finish(row, exported=True)


def _define_net_fill(module: Module) -> None:
    code = Function(module, "net.fill", ["ptr noalias", "ptr noalias", "i64"])
    state, pool, room = code.arguments
    net, lane_bits, first = _Net(state), _read(state, _LANE_BITS), _read(state, _STEP)
    step_words = net.dimensions * LANES
    steps = intrinsic("smin", room / step_words, (_read(state, _POINTS) >> lane_bits) - first)
    (state + _STEP).store(first + steps)
    with code.count(net.dimensions) as dimension:
        scramble = Scramble(*(place.load("i32") for place in net.scramble_words(dimension)))
        word = code.variable((net.next_points + dimension).load("i32", wide=False))
        within_step = run_of_ones(lane_bits, dimension)
        with code.count(steps) as step:
            tails = scramble.signed_tails(word.get(), dimension < SOBOL_DIMENSIONS)
            (pool + step * step_words + dimension * LANES).store(tails)
            changed = bits_changed(((first + step + 1) << lane_bits) - 1)
            word.set(word.get() ^ within_step ^ run_of_ones(changed, dimension))
        (net.next_points + dimension).store(word.get())
    to_normals(pool, steps * step_words)
    with code.when(_read(state, _REFLECTS) > 0), code.count(steps) as step:
        _reflect(pool + step * step_words, net.reflection, net.dimensions)
    code.finish(room, exported=True)


def _reflect(z: Value, v: Value, dimensions: Value) -> None:
    """Replace z by z - 2 v (v . z) in every lane."""
    code = z.code
    dot = code.variable(code.constant("double", 0.0).spread())
    with code.count(dimensions) as j:
        dot.set(mul_add((z + j * LANES).load(), (v + j).load(wide=False), dot.get()))
    factor = dot.get() * -2.0
    with code.count(dimensions) as j:
        place = z + j * LANES
        place.store(mul_add(factor, (v + j).load(wide=False), place.load()))


def _define_rows_begin(module: Module) -> None:
    code = Function(module, "rows.begin", ["ptr", "i64", "i64", "i64"])
    state, row, taken, _ = code.arguments
    for field, value in ((_ROW, row), (_TAKEN, taken), (_DRAW, row.like(0))):
        (state + field).store(value)
    code.finish(row, exported=True)


def _define_rows_fill(module: Module) -> None:
    code = Function(module, "rows.fill", ["ptr noalias", "ptr noalias", "i64"])
    state, pool, room = code.arguments
    width, row_stride, taken, first = (
        _read(state, field) for field in (_WIDTH, _ROW_STRIDE, _TAKEN, _DRAW)
    )
    steps = intrinsic("smin", room / (width * LANES), _read(state, _DRAWS) - first)
    (state + _DRAW).store(first + steps)
    data = (state + _DATA).load("ptr", wide=False) + _read(state, _ROW) * row_stride
    side_by_side = row_stride.equals(1) & taken.equals(LANES)
    with code.count(steps) as step, code.count(width) as column:
        draw = data + (first + step) * _read(state, _DRAW_STRIDE)
        source = draw + column * _read(state, _COLUMN_STRIDE)
        target = pool + (step * width + column) * LANES
        with code.when(side_by_side):
            target.store(source.load())
        with code.when(~side_by_side), code.count(LANES) as lane:
            value = (source + intrinsic("smin", lane, taken - 1) * row_stride).load(wide=False)
            (target + lane).store(value)
    code.finish(room, exported=True)


def _write(module: Module) -> None:
    for define in (_define_net_begin, _define_net_fill, _define_rows_begin, _define_rows_fill):
        define(module)


@functools.cache
def _addresses(name: str) -> tuple[int, int]:
    library = shared_library("points", _write)
    return library.address(f"{name}.fill"), library.address(f"{name}.begin")
