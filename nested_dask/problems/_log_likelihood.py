"""E log X, where X is the likelihood of an observation Y, averaged over a normal prior Z.

Y is uniform on (-1, 1), and X = sqrt(2 / (5 pi)) exp(-2 Y^2 / 5). The problem is commonly
credited to Rainforth et al. (2018); it has not been checked against that paper.
"""

import math
from collections.abc import Sequence

import numpy as np

import nested_dask as nd


def outer(g: Sequence[float]) -> float:
    return math.erf(g[0] / math.sqrt(2.0))  # Turns a standard normal into a uniform on (-1, 1).


def inner(y: float, z: Sequence[float]) -> float:
    gap = y - z[0]
    return math.sqrt(2.0 / math.pi) * math.exp(-2.0 * gap * gap)


model = nd.CompiledModel(outer, inner)
quantity = nd.Expectation(np.log)


def truth() -> float:
    mean_square = 1 / 3  # Of Y.
    return 0.5 * math.log(2 / (5 * math.pi)) - 2 / 5 * mean_square
