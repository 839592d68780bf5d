"""Richardson-Romberg weights for levels whose inner counts grow by a root M."""

import numpy as np

from nested_dask._types import Floats


def extrapolation_weights(depth: int, root: float, alpha: float) -> Floats:
    """Return w_1..w_R, which sum to 1 and cancel the bias terms h^alpha..h^((R-1) alpha)."""
    levels = np.arange(depth)
    gaps = levels[None, :] - levels[:, None]
    with np.errstate(over="ignore"):
        factors = np.where(gaps == 0, 1.0, 1.0 - float(root) ** (alpha * gaps))
        weights: Floats = 1.0 / factors.prod(axis=1)
    return weights


def level_weights(depth: int, root: float, alpha: float) -> Floats:
    """Return W_j = w_j + ... + w_R, the factor on each level's mean."""
    weights = np.cumsum(extrapolation_weights(depth, root, alpha)[::-1])[::-1].copy()
    weights[0] = 1.0  # Exactly, so that an offset of f passes through unchanged.
    return weights
