"""How ``auto`` chooses between uniform and adaptive inner counts: by running both for a while."""

import numpy as np

from nested_dask._calibration.error.estimate import Part
from nested_dask._calibration.planning.cost_forecast import GROWTH, CostForecast
from nested_dask._calibration.planning.refitting import windows_of
from nested_dask._sampling.pilot import Pilot

EARLY = 0.1  # Of the projected price. Until then, a fresh start is a small part of the run.
_MOST_WINDOWS = 8
_NOISY, _NOISY_FOR_A_QUANTILE = 4.0, 0.5  # Noise ratios from which stopping early usually pays.
# The trial ends once one ladder is cheaper by a factor that shrinks as the evidence grows.
_SHARES = (0.002, 0.05)
_CLEAR_LEADS = (6.0, 1.0)
_DOUBT = 4.0
_LONGEST_RUN = 2**30  # A longer or an open-ended run has a trial no longer than this one's.


def _share(outlook: CostForecast) -> float:
    """Return what a ladder has spent, as a share of the run."""
    final = min(outlook.final_price, outlook.spent + outlook.affordable, _LONGEST_RUN)
    return outlook.spent / final


def _can_adapt(parts: list[Part], survey: Pilot) -> bool:
    windows = windows_of(parts)
    return windows is not None and len(windows) <= _MOST_WINDOWS and survey.inner_variance > 0


def first_kind(parts: list[Part], survey: Pilot) -> str:
    """Name the ladder to start on, which a short run never leaves."""
    # A quantile must be placed before anything is compared, and that takes many draws near it.
    has_quantile = any(part.quantity._needs_pilot for part in parts)
    is_noisy = survey.noise_ratio >= (_NOISY_FOR_A_QUANTILE if has_quantile else _NOISY)
    return "adaptive" if is_noisy and _can_adapt(parts, survey) else "uniform"


def is_worth_trying(leader: CostForecast, survey: Pilot, least: float) -> bool:
    """Say whether a trial of the other ladder, of ``least`` draws or more, is a small cost."""
    appraisal = leader.appraisal
    has_targets = appraisal.is_found.all() and not appraisal.may_be_zero.any()
    is_early = _share(leader) * max(least / leader.spent, 1.0) <= EARLY
    return bool(has_targets) and is_early and _can_adapt(appraisal.parts, survey)


def _hits(outlook: CostForecast) -> float:
    appraisal = outlook.appraisal
    return float(appraisal.evidence.values.hits[appraisal.design.base, appraisal.scores.argmax()])


def _last_score(outlook: CostForecast) -> float:
    """Return the score that a ladder will still have when the budget ends."""
    goal, end = outlook.appraisal.goal, outlook.spent + outlook.affordable
    if not goal.has_target and goal.max_cost is None:
        end = _LONGEST_RUN
    return float((outlook.final_price / end) ** (1 / _cost_order(outlook)))


def _cost_order(outlook: CostForecast) -> float:
    return outlook.appraisal.evidence.ladder.cost_order


def standings(uniform: CostForecast, adaptive: CostForecast, survey: Pilot) -> list[str]:
    """Name the ladders that stay in the trial, the cheaper first."""
    ratio = adaptive.final_price / uniform.final_price
    # Their costs grow at different rates, so compare them at an error that the run will reach.
    reached = max(min(_last_score(uniform), _last_score(adaptive)), 1.0)
    ratio /= reached ** (_cost_order(adaptive) - _cost_order(uniform))
    if not uniform.appraisal.goal.has_target:
        # Each is then measured against its own spread: use one measure for both.
        ratio *= float(np.median(adaptive.appraisal.spread / uniform.appraisal.spread)) ** 2
    if first_kind(adaptive.appraisal.parts, survey) == "adaptive":
        # A projection from a few hits is rough, and must not overturn what is usually best.
        ratio /= 1 + _DOUBT / np.sqrt(1 + min(_hits(uniform), _hits(adaptive)))
    # Until a ladder has placed its quantiles, its price is only a lower bound.
    leader, other = (adaptive, uniform) if ratio < 1 else (uniform, adaptive)
    if not leader.appraisal.is_found.all():
        leader, other, ratio = other, leader, 1.0
    order, share = [leader.kind, other.kind], _share(leader)
    needed = np.interp(np.log(share), np.log(_SHARES), np.log(_CLEAR_LEADS), left=np.inf)
    return order[:1] if abs(np.log(ratio)) >= needed else order


def pace(rivals: list[CostForecast]) -> float:
    """Return the price that a ladder may reach this round. Rivals advance together."""
    if len(rivals) == 1:
        return np.inf
    is_near = _share(rivals[0]) > _SHARES[0]
    return (2.0 if is_near else GROWTH) * min(rival.spent for rival in rivals)
