"""The bias B_l = E f(X_l) - E f(X) of each level, inferred from the differences between levels.

    measured difference at level l = B_l - B_(l-1) + noise
    bias of an estimator = sum over l of w_l B_l,    with w its ``node_weights``

B has a prior: a mixture of Gaussian laws, one for each way that the sampler's bias may decay (see
`_sampling.bias_decay`), each onset and each size. The differences weigh these against each other.
The result is the mean and covariance of B at every level, sampled or not.

Coarse differences are cheap and precise. Where they follow a series, they pin the bias of an
extrapolation far below the noise of the finest level. Where they do not, the erratic laws take
over, and the bias stays as uncertain as it really is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nested_dask._calibration.error.level_statistics import LevelStatistics
from nested_dask._calibration.error.peaks import find_peaks
from nested_dask._jit import jit
from nested_dask._sampling.bias_decay import BiasDecay
from nested_dask._types import Floats, Ints

# Where the series starts to hold, in multiples of the likely onset, with prior weights. Weight on
# the late ones guards against a bias that is slow to settle, and makes loose targets dearer.
_ONSETS = {0.0625: 0.1, 0.25: 0.2, 1.0: 0.3, 4.0: 0.27, 16.0: 0.1, 128.0: 0.03}
_SIZES = 2.0 ** np.arange(-16, 6)  # In standard deviations of one sample.
# Of the largest sizes' probability, with one difference. Less would deepen levels on noise alone.
_TRIMMED = 0.25
# On the squared bias, since the prior is only a model. It buys safety with deeper levels.
_SAFETY = 2.0
_ENTRIES_AT_ONCE = 64  # Bounds the memory.


@dataclass(frozen=True)
class Bias:
    """B's posterior ``mean`` (entries, levels) and ``covariance`` (entries, levels, levels)."""

    mean: Floats
    covariance: Floats

    def of(self, node_weights: Floats) -> tuple[Floats, Floats]:
        """Return the squared mean and the variance of the bias: shape (estimators, entries)."""
        variance = ((node_weights @ self.covariance) * node_weights).sum(axis=2).T
        return _SAFETY * (node_weights @ self.mean.T) ** 2, _SAFETY * np.maximum(variance, 0.0)


@lru_cache(maxsize=64)
def _prior(
    inner_counts: tuple[float, ...], likely_onset: float, least_onset: float, decay: BiasDecay
) -> tuple[Floats, ...]:
    """Return the log weight of each law and size, and each law's covariance of B at unit size."""
    weights, kernels = [], []
    # Levels whose inner means are about as noisy share their erratic part.
    ratios = np.array(inner_counts)[:, None] / np.array(inner_counts)
    alike = np.maximum(1 - np.abs(np.log2(ratios)), 0.0)
    for onset, onset_weight in _ONSETS.items():
        u = 1 / (1 + np.array(inner_counts) / max(onset * likely_onset, least_onset))
        product = np.outer(u, u)
        for law in decay.at_a_peak if least_onset else decay.laws:
            weights.append(onset_weight * law.weight)
            kernels.append(
                law.whole**2 * product / (1 - product)
                + law.half**2 * np.sqrt(product) / (1 - np.sqrt(product))
                + product**law.order * (law.steady**2 + law.erratic**2 * alike)
            )
    # Sizes lean toward a bias that is just too small to have been seen, and fade above the spread.
    sizes = decay.lean * np.log(_SIZES) - np.log1p(_SIZES**2)
    return np.log(weights)[:, None] + sizes, np.array(kernels)


def infer_bias(statistics: LevelStatistics) -> Bias:
    hierarchy, differences = statistics.hierarchy, statistics.differences
    seen = np.flatnonzero(differences.count >= 2)
    entries = statistics.mean.shape[1]
    mean = np.zeros((entries, statistics.levels))
    covariance = np.zeros((entries, statistics.levels, statistics.levels))
    if not len(seen):
        return Bias(mean, covariance)
    observed = differences.mean[seen].T
    noise = np.sqrt(differences.safe_variance[seen] / differences.count[seen, None]).T
    unit = np.maximum(
        np.sqrt(statistics.values.safe_variance.max(axis=0)), abs(observed).max(axis=1)
    )
    inner_counts, peaks = statistics.effective_counts, find_peaks(statistics)
    for some in _batches(np.flatnonzero(unit > 0), peaks.onset):
        least = float(peaks.onset[some[0]])
        log_weights, kernels = _prior(
            inner_counts, max(hierarchy.onset, least), least, hierarchy.bias_decay
        )
        scale = unit[some, None]
        data = observed[some] / scale
        # Floors that keep the algebra within double precision.
        errors = np.maximum(noise[some] / scale, np.maximum(1e-7, 1e-5 * abs(data)))
        first, second = _posterior(log_weights, kernels, seen, data, errors)
        mean[some] = first * scale
        covariance[some] = (second - first[:, :, None] * first[:, None, :]) * scale[:, :, None] ** 2
    hidden = peaks.hidden_bias(inner_counts)
    return Bias(mean, covariance + hidden[:, :, None] * hidden[:, None, :])


def _batches(entries: Ints, onsets: Floats) -> Iterator[Ints]:
    """Yield the entries, a few at a time, in groups that share an onset."""
    for onset in np.unique(onsets[entries]):
        alike = entries[onsets[entries] == onset]
        yield from np.split(alike, range(_ENTRIES_AT_ONCE, len(alike), _ENTRIES_AT_ONCE))


def _posterior(
    log_weights: Floats,
    kernels: Floats,
    seen: Ints,
    data: Floats,
    errors: Floats,
) -> tuple[Floats, Floats]:
    """Return B's first two moments. Axes: entry, law, then levels or modes."""
    cross = kernels[:, :, seen] - kernels[:, :, seen - 1]
    among = cross[:, seen] - cross[:, seen - 1]
    # In units of the noise, one eigendecomposition serves every size.
    strengths, modes = np.linalg.eigh(among / (errors[:, None, :, None] * errors[:, None, None, :]))
    projected = ((data / errors)[:, None, None, :] @ modes)[:, :, 0]
    loads = (cross / errors[:, None, None, :]) @ modes
    fitted, inner, power = _mix(
        log_weights, np.maximum(strengths, 0.0), np.ascontiguousarray(projected)
    )
    first = (loads @ fitted[..., None])[..., 0].sum(axis=1)
    second = np.tensordot(power, kernels, 1) + (loads @ inner @ loads.swapaxes(2, 3)).sum(axis=1)
    return first, second


@jit()
def _weigh(log_weights: Floats, strengths: Floats, projected: Floats) -> Floats:
    """Return the posterior probability of each law and size."""
    laws, modes = strengths.shape
    posterior: Floats = np.empty((laws, len(_SIZES)))
    for law in range(laws):
        for size in range(len(_SIZES)):
            misfit, volume = 0.0, 1.0
            for mode in range(modes):
                spread = 1 + _SIZES[size] ** 2 * strengths[law, mode]
                misfit += projected[law, mode] ** 2 / spread
                volume *= spread
                if volume > 1e200 or mode == modes - 1:
                    misfit, volume = misfit + math.log(volume), 1.0
            posterior[law, size] = log_weights[law, size] - 0.5 * misfit
    posterior = np.exp(posterior - posterior.max())
    # With few differences, the second moment would rest on the far tail of the sizes, where the
    # data are small by sheer chance. That tail is cut off.
    for law in range(laws):
        tail = _TRIMMED / modes**2 * posterior[law].sum()
        for size in range(len(_SIZES) - 1, -1, -1):
            tail -= posterior[law, size]
            if tail <= 0:
                break
            posterior[law, size] = 0.0
    normalised: Floats = posterior / posterior.sum()
    return normalised


@jit()
def _mix(
    log_weights: Floats, strengths: Floats, projected: Floats
) -> tuple[Floats, Floats, Floats]:
    """Average over sizes: the modes' coefficients, their second moments, and the squared size."""
    entries, laws, modes = strengths.shape
    fitted = np.zeros((entries, laws, modes))
    inner = np.zeros((entries, laws, modes, modes))
    power, own = np.zeros((entries, laws)), np.empty(modes)
    for entry in range(entries):
        posterior = _weigh(log_weights, strengths[entry], projected[entry])
        for law in range(laws):
            for size in range(len(_SIZES)):
                weight, square = posterior[law, size], _SIZES[size] ** 2
                if weight < 1e-14:
                    continue
                power[entry, law] += weight * square
                for mode in range(modes):
                    gain = square / (1 + square * strengths[entry, law, mode])
                    own[mode] = gain * projected[entry, law, mode]
                    fitted[entry, law, mode] += weight * own[mode]
                    inner[entry, law, mode, mode] -= weight * gain * square
                for mode in range(modes):
                    for other in range(modes):
                        inner[entry, law, mode, other] += weight * own[mode] * own[other]
    return fitted, inner, power
