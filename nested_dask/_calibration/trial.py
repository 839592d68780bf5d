"""How ``auto`` chooses between uniform and adaptive inner counts: by running both for a while."""

import numpy as np

from nested_dask._calibration.framing import windows_of
from nested_dask._calibration.outlook import GROWTH, Outlook
from nested_dask._calibration.survey import Survey

EARLY = 0.1  # Of the projected price. Until then, a fresh start is a small part of the run.
_MOST_WINDOWS = 8
# The trial ends once one ladder is cheaper by a factor that shrinks as the evidence grows.
_SHARES = (0.002, 0.05)
_CLEAR_LEADS = (6.0, 1.0)
_LONGEST_RUN = 2**30  # A longer or an open-ended run has a trial no longer than this one's.


def _share(outlook: Outlook) -> float:
    """Return what a ladder has spent, as a share of the run."""
    final = min(outlook.final_price, outlook.spent + outlook.affordable, _LONGEST_RUN)
    return outlook.spent / final


def is_worth_trying(uniform: Outlook, survey: Survey) -> bool:
    windows = windows_of(uniform.appraisal.parts)
    if windows is None or len(windows) > _MOST_WINDOWS or not survey.inner_variance:
        return False
    has_targets = uniform.appraisal.is_found.all() and not uniform.appraisal.may_be_zero.any()
    return bool(has_targets) and _share(uniform) <= EARLY


def standings(uniform: Outlook, adaptive: Outlook) -> list[str]:
    """Name the ladders that stay in the trial, the cheaper first."""
    ratio = adaptive.final_price / uniform.final_price
    if not uniform.appraisal.goal.has_target:
        # Each is then measured against its own spread: use one measure for both.
        ratio *= float(np.median(adaptive.appraisal.spread / uniform.appraisal.spread)) ** 2
    if not (adaptive.appraisal.is_found.all() and uniform.appraisal.is_found.all()):
        ratio = 1.0
    order = ["adaptive", "uniform"] if ratio < 1 else ["uniform", "adaptive"]
    share = _share(adaptive if ratio < 1 else uniform)
    needed = np.interp(np.log(share), np.log(_SHARES), np.log(_CLEAR_LEADS), left=np.inf)
    return order[:1] if abs(np.log(ratio)) >= needed else order


def pace(rivals: list[Outlook]) -> float:
    """Return the price that a ladder may reach this round. Rivals advance together."""
    if len(rivals) == 1:
        return np.inf
    is_near = _share(rivals[0]) > _SHARES[0]
    return (2.0 if is_near else GROWTH) * min(rival.spent for rival in rivals)
