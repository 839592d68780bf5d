"""F = Y + 3 Z, so X = Y is standard normal, and a few inner draws are mostly noise."""

from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf

THRESHOLD = 2.326348


def outer(g: Sequence[float]) -> float:
    return g[0]


def inner(y: float, z: Sequence[float]) -> float:
    return y + 3.0 * z[0]


model = nd.CompiledModel(outer, inner)
quantity = nd.Exceedance(THRESHOLD)


def truth() -> float:
    return normal_cdf(-THRESHOLD)
