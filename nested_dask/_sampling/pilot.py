"""The first look at a model: where X lies, and how its spread compares with the inner noise.

The expansion of the bias holds only once K is well above that ratio, and nothing in the level
means need say so. The ratio is therefore measured on its own, before any level is chosen.
"""

import json
from dataclasses import dataclass, replace

import numpy as np

from nested_dask._model.base import Fault, Growth
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Outline
from nested_dask._records import rebuilt
from nested_dask._sampling.blocks import model_error
from nested_dask._sampling.stream import Stream, block_sizes
from nested_dask._statistics.moments import CUBES, FOURTHS, MEAN, PRODUCTS, Moments
from nested_dask._types import Floats, Json

SCENARIOS = 128
FIRST_INNER_COUNT = 8
LAST_INNER_COUNT = 8192
_SILENT_UNTIL = 128
_FEW_LEANS = 10
_LEAST_RATIO = 0.25
_CLEAR = 0.6  # The variance of X is known once it is this much of the noise of its estimate.


@dataclass(frozen=True)
class Pilot:
    """``noise_ratio`` is Var(F | Y) / Var X, and ``inner_variance`` its numerator.

    ``lumpiness`` is the inner count below which the noise of a mean is far from normal, or far
    from the same in all scenarios. The expansion needs K well above that too.

    ``rise`` and ``fall`` are the sizes of the noise's rare moves up and down: its third cumulant
    over its second, on the side that the sign of that may be.
    """

    centre: Floats
    spread: Floats
    noise_ratio: float
    inner_variance: float
    resolved: bool
    lumpiness: float = 0.0
    rise: float = 0.0
    fall: float = 0.0

    @property
    def was_cut_short(self) -> bool:
        """Whether a budget ended the survey while the ratio was still only a lower bound."""
        return not self.resolved and self.noise_ratio < LAST_INNER_COUNT

    @property
    def onset(self) -> float:
        """The inner count at which the bias is likely to begin its regular decay."""
        onset = min(max(self.noise_ratio, self.lumpiness), 16 * self.noise_ratio)
        return 16 * self.noise_ratio if self.was_cut_short else onset

    @property
    def outline(self) -> Outline:
        return Outline(self.centre, self.spread)

    def to_json(self) -> Json:
        return vars(self) | {"centre": self.centre.tolist(), "spread": self.spread.tolist()}

    @staticmethod
    def from_json(fields: Json) -> "Pilot":
        arrays: Json = {name: np.array(fields[name]) for name in ("centre", "spread")}
        return rebuilt(Pilot, fields | arrays)


def glimpse(problem: Problem) -> Pilot:
    """Return a stand-in for the survey from three draws, which at least has the shape of X."""
    try:
        draws = problem.model._draws(np.random.SeedSequence(0))
        x = draws.means(draws.scenarios(3), 1, 1)[0]
    except Fault as fault:
        raise model_error(fault, "the start of the run") from fault.__cause__
    return Pilot(np.asarray(x.mean(axis=0)), np.asarray(x.std(axis=0)), 1.0, 0.0, False)


def survey_stream(growth: Growth, values: int, inner_count: int, scenarios: int) -> Stream:
    return Stream(
        (0, 0, inner_count),
        "antithetic",
        (inner_count, inner_count // 2, inner_count // 4),
        json.dumps({"values": values}),
        *block_sizes(growth, inner_count),
        limit=scenarios,
    )


def read_survey(
    problem: Problem, moments: Moments, inner_count: int, shape: tuple[int, ...]
) -> Pilot:
    entries, distances, leans = (replace(moments, table=t) for t in np.split(moments.table, 3))
    # A half's mean lies as far from the whole's as the whole's does from X, in mean square.
    noise = distances.variance[:, 1] + distances.mean[:, 1] ** 2
    measured = entries.variance[:, 0] - noise
    signal = np.maximum(measured, _CLEAR * noise)
    spread = np.sqrt(signal).reshape(shape)
    if all(quantity._shares_units for quantity in problem.quantities.values()):
        noise, measured, signal = (a.sum(keepdims=True) for a in (noise, measured, signal))
    clear = measured >= _CLEAR * noise
    if inner_count >= LAST_INNER_COUNT and (clear & (signal > 0)).any():
        # The other entries do not depend on the scenario, so they have no ratio.
        noise, signal, clear = noise[clear], signal[clear], clear[clear]
    # Draws that never differ may yet hold a rare event, such as a default: look further first.
    is_silent = not noise.any() and inner_count < (
        _SILENT_UNTIL if signal.any() else LAST_INNER_COUNT
    )
    ratios = np.divide(inner_count * noise, signal, out=np.zeros(len(noise)), where=signal > 0)
    variance = float(inner_count * noise.max())
    third, doubt = _third_cumulant(leans, inner_count)
    return Pilot(
        centre=entries.mean[:, 0].reshape(shape),
        spread=spread,
        noise_ratio=max(float(ratios.max()), _LEAST_RATIO),
        inner_variance=variance,
        resolved=bool(clear.all()) and not is_silent,
        lumpiness=inner_count * _excess_kurtosis(distances) / 8,
        rise=max(doubt + third, 0.0) / variance if variance else 0.0,
        fall=max(doubt - third, 0.0) / variance if variance else 0.0,
    )


def next_inner_count(found: Pilot, inner_count: int, scenarios: int, budget: float) -> int | None:
    """Return the inner count of a finer survey, if one is needed and fits in ``budget`` draws."""
    finer = 4 * inner_count
    is_over = found.resolved or finer > LAST_INNER_COUNT or finer * scenarios > budget
    return None if is_over else finer


def _about_zero(moments: Moments, feature: int) -> tuple[Floats, Floats, Floats]:
    """Return the mean square, cube and fourth power of one feature of each column."""
    table = moments.table[:, :, feature]
    mean = table[:, MEAN]
    second, third, fourth = table[:, [PRODUCTS + feature, CUBES, FOURTHS]].T / moments.count
    return (
        second + mean**2,
        third + 3 * mean * second + mean**3,
        fourth + 4 * mean * third + 6 * mean**2 * second + mean**4,
    )


def _third_cumulant(leans: Moments, inner_count: int) -> tuple[float, float]:
    """Return that of one draw, and how far it may be out if it rests on a few scenarios."""
    square, cube, fourth = (float(power[0]) for power in _about_zero(leans, 0))
    # A quarter's departure has 3/8 of the third cumulant of a mean of that many draws.
    scale = (inner_count / 4) ** 2 * 8 / 3
    if not fourth or leans.count * (square / fourth) * square >= _FEW_LEANS:
        return scale * cube, 0.0
    return scale * cube, scale * 2 * fourth / (leans.count * square) ** 0.5


def _excess_kurtosis(distances: Moments) -> float:
    """Return the largest excess kurtosis of a half's distance from the whole."""
    square, _, fourth = _about_zero(distances, 1)
    varies = fourth > 0
    return float(np.max(fourth[varies] / square[varies] / square[varies] - 3, initial=0.0))
