"""The loss on a delta-hedged portfolio over a short horizon: X = 0.02 (Y^2 - 1).

From Giles and Haji-Ali (2019), with the parameters of the authors' code. The inner noise grows
with |Y|, so it is largest in the scenarios that matter.
"""

import math
from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf, normal_pdf, normal_quantile

HORIZON = 0.02
NOISE = 2.0 * math.sqrt(HORIZON * (1.0 - HORIZON))
THRESHOLD = 0.080477723746


def outer(g: Sequence[float]) -> float:
    return g[0]


def inner(y: float, z: Sequence[float]) -> float:
    return HORIZON * (y * y - z[0] * z[0]) + NOISE * y * z[1]


model = nd.CompiledModel(outer, inner, inner_dim=2)
quantity = nd.Exceedance(THRESHOLD)


def exact_mean(normal: float) -> float:
    """Return X in the scenario that ``outer`` makes of this normal."""
    return HORIZON * (normal * normal - 1)


def truth() -> float:
    return 2 * normal_cdf(-math.sqrt(1 + THRESHOLD / HORIZON))


def value_at_risk(level: float) -> float:
    return exact_mean(normal_quantile((1 - level) / 2))


def shortfall(level: float) -> float:
    edge = -normal_quantile((1 - level) / 2)
    return HORIZON * 2 * edge * normal_pdf(edge) / (1 - level)
