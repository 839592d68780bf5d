"""The normal quantile z = Phi^-1(u) of every lane, to within 1e-10, out to 9 standard deviations.

A uniform u is given as its signed tail: u if that is below 1/2, and otherwise u - 1. So both tails
keep their relative precision. Each halving of the tail probability is cut into equal pieces, with
a cubic on each. The leading bits of the float pick the piece, so that there is no logarithm and
no branch, and the far tails cost no more than the middle.
"""

import functools
import statistics

import numpy as np

from nested_dask._simd.ir import LANES, Function, Module, Value, shuffle
from nested_dask._simd.maths.arithmetic import SIGN_BIT, bits_of, mul_add
from nested_dask._types import Floats

# Tails are given in this unit, that of a 32-bit word. They lie between 2^-63 and 1/2.
UNIT = 2.0**-32
_HALVINGS = 62
# One bit more divides the error by 16, and doubles the 10 KB of the table that 97% of draws read.
_PIECE_BITS = 6
_SMALLEST = bits_of(2.0 ** -(_HALVINGS + 1) / UNIT)
_PIECE_SHIFT = 52 - _PIECE_BITS


@functools.cache
def cubics() -> Floats:
    """Return each piece's coefficients, lowest power first, by interpolation at Chebyshev nodes."""
    # One piece more than the halvings hold, for a tail that rounds up to 1/2.
    pieces = np.arange((_HALVINGS << _PIECE_BITS) + 2)
    edges = (_SMALLEST + (pieces << _PIECE_SHIFT)).view(np.float64)[:, None]
    nodes = edges[:-1] + np.diff(edges, axis=0) * (1 + np.cos(np.arange(1, 8, 2) * np.pi / 8)) / 2
    quantile = statistics.NormalDist().inv_cdf
    terms = np.array([quantile(tail) for tail in (nodes * UNIT).ravel().tolist()]).reshape(-1, 4)
    for order in (1, 2, 3):  # Newton's divided differences,
        terms[:, order:] = np.diff(terms[:, order - 1 :]) / (nodes[:, order:] - nodes[:, :-order])
    for order in (2, 1, 0):  # multiplied out.
        terms[:, order:-1] -= nodes[:, order, None] * terms[:, order + 1 :]
    return terms


def to_normals(tails: Value, count: Value) -> None:
    """Replace ``count`` signed tails in memory, rounded up to whole vectors, by their quantiles."""
    if "to_normals" not in tails.code.module.functions:
        _define(tails.code.module)
    tails.code.call("@to_normals", "i64", False, tails, count)


def _define(module: Module) -> None:
    code = Function(module, "to_normals", ["ptr noalias", "i64"])
    tails, count = code.arguments
    table = code.table("cubics", cubics().tobytes())
    with code.count(count, LANES) as start:
        place = tails + start
        *lower, total = _columns([_cubic(table, place + lane) for lane in range(LANES)])
        tail = place.load()
        for coefficient in reversed(lower):
            total = mul_add(total, abs(tail), coefficient)
        place.store((total.bits() ^ (tail.bits() & SIGN_BIT)).from_bits())
    code.finish(count, attributes="noinline")


def _cubic(table: Value, place: Value) -> Value:
    """Load the four coefficients at once, which is quicker than a gather for each."""
    piece = (place.load("i64", wide=False) & ~SIGN_BIT) >> _PIECE_SHIFT
    return (table + (piece - (_SMALLEST >> _PIECE_SHIFT)) * 4).load("<4 x double>", wide=False)


def _columns(rows: list[Value]) -> list[Value]:
    """Transpose a row of four for each lane, by shuffles that AVX2 and AVX-512 both do quickly."""
    registers = []
    for start in range(0, LANES, 8):
        a, b, c, d = (shuffle(rows[i], rows[i + 4], range(8)) for i in range(start, start + 4))
        paired = [
            [shuffle(x, y, [i + parity for i in (0, 8, 2, 10, 4, 12, 6, 14)]) for parity in (0, 1)]
            for x, y in ((a, b), (c, d))
        ]
        registers.append(
            [
                shuffle(x, y, [i + half for i in (0, 1, 8, 9, 4, 5, 12, 13)])
                for half in (0, 2)
                for x, y in zip(*paired, strict=True)
            ]
        )
    return [
        shuffle(shuffle(a, b, range(16)), shuffle(c, d, range(16)), range(LANES))
        for a, b, c, d in zip(*registers, strict=True)
    ]
