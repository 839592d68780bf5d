"""E cos X with F = Y + 2 Z. With K inner draws the mean is exp(-1/2 - 2/K)."""

import math
from collections.abc import Sequence

import numpy as np

import nested_dask as nd


def outer(g: Sequence[float]) -> float:
    return g[0]


def inner(y: float, z: Sequence[float]) -> float:
    return y + 2.0 * z[0]


model = nd.CompiledModel(outer, inner)
quantity = nd.Expectation(np.cos)


def truth() -> float:
    return math.exp(-0.5)
