"""The orders and the coefficients that a study's levels show, for one entry."""

from dataclasses import dataclass

import numpy as np

from nested_dask._calibration.study.levels import ENOUGH_HITS, StudyLevel, hits
from nested_dask._statistics.convergence import Expansion, fit_expansion, fit_order
from nested_dask._statistics.rates import Fitted
from nested_dask._types import Floats

COUPLINGS = ("plain", "antithetic")
_AGREEMENT = 3.0  # Errors within which a fit agrees with a number.
_LARGEST_STEP = 0.75  # Coarser levels than this are outside the range of any expansion.


@dataclass(frozen=True)
class Findings:
    """``levels`` and ``beta`` go by coupling. What the levels do not show is None."""

    levels: dict[str, list[StudyLevel]]
    noise_ratio: float
    alpha: Fitted | None
    beta: dict[str, Fitted | None]
    expansion: Expansion | None

    @staticmethod
    def of(levels: dict[str, list[StudyLevel]], noise_ratio: float) -> "Findings":
        # Both couplings have the same means, which the antithetic one measures better.
        means = _means(_usable(levels["antithetic"], noise_ratio), noise_ratio)
        alpha = fit_order(*means)
        beta = {
            coupling: fit_order(*_variances(_usable(own, noise_ratio), noise_ratio))
            for coupling, own in levels.items()
        }
        if _has_no_bias(levels["antithetic"]):
            return Findings(levels, noise_ratio, alpha, beta, Expansion.none())
        return Findings(levels, noise_ratio, alpha, beta, fit_expansion(*means, _order(alpha)))

    @property
    def has_no_bias(self) -> bool:
        return _has_no_bias(self.levels["antithetic"])

    def coefficient(self, term: int) -> Fitted | None:
        return self.expansion and self.expansion.coefficient(term, self.noise_ratio)


def agrees(fit: Fitted, number: float) -> bool:
    return abs(fit.value - number) <= _AGREEMENT * fit.error


def _order(alpha: Fitted | None) -> float:
    """Return the order in whose powers to expand the bias: a usual one, if the fit allows."""
    if alpha is None or alpha.value > 1:
        return 1.0
    usual = 1.0 if alpha.value >= 0.75 - alpha.error else 0.5
    return usual if agrees(alpha, usual) else max(round(alpha.value, 2), 0.1)


def _has_no_bias(levels: list[StudyLevel]) -> bool:
    # A rare event also leaves no differences, but then it leaves few values either.
    silent = not any(level.mean or level.variance for level in levels[1:])
    return silent and hits(levels[0]) >= 10 * ENOUGH_HITS


def _usable(levels: list[StudyLevel], noise_ratio: float) -> list[StudyLevel]:
    return [
        level
        for level in levels[1:]
        if hits(level) >= ENOUGH_HITS and noise_ratio <= _LARGEST_STEP * level.inner_count
    ]


def _steps(levels: list[StudyLevel], noise_ratio: float) -> Floats:
    return np.array([noise_ratio / level.inner_count for level in levels])


def _means(levels: list[StudyLevel], noise_ratio: float) -> tuple[Floats, Floats, Floats]:
    means, errors = np.array([(v.mean, v.std_error) for v in levels]).reshape(-1, 2).T
    return _steps(levels, noise_ratio), means, errors


def _variances(levels: list[StudyLevel], noise_ratio: float) -> tuple[Floats, Floats, Floats]:
    variances = np.array([level.variance for level in levels])
    errors = variances / np.sqrt([hits(level) for level in levels])
    return _steps(levels, noise_ratio), variances, errors
