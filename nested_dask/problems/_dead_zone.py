"""E max(X, 0) with X = Y - clip(Y, -1, 1), after Giles and Goda (2018).

X is exactly 0 for 68% of scenarios. That atom sits on the kink, so the bias falls as K^(-1/2).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf, normal_pdf


def outer(g: Sequence[float]) -> float:
    return g[0] - min(max(g[0], -1.0), 1.0)


def inner(x: float, z: Sequence[float]) -> float:
    return x + z[0]


def positive_part(x: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(x, 0.0)


model = nd.CompiledModel(outer, inner)
quantity = nd.Expectation(positive_part)


def truth() -> float:
    return normal_pdf(1.0) - normal_cdf(-1.0)
