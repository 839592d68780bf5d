"""F = Y + Z, so X = Y is standard normal, and the mean of K draws has variance 1 + 1/K."""

from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf, normal_pdf, normal_quantile

THRESHOLD = 1.5


def outer(g: Sequence[float]) -> float:
    return g[0]


def inner(y: float, z: Sequence[float]) -> float:
    return y + z[0]


model = nd.CompiledModel(outer, inner)
quantity = nd.Exceedance(THRESHOLD)


def truth() -> float:
    return normal_cdf(-THRESHOLD)


def value_at_risk(level: float) -> float:
    return normal_quantile(level)


def shortfall(level: float) -> float:
    return normal_pdf(normal_quantile(level)) / (1 - level)
