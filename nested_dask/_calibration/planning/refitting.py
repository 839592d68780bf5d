"""Moving grids, bandwidths and the windows of adaptive sampling to where they are needed."""

import numpy as np

from nested_dask._calibration.error.estimate import ErrorEstimate, Part
from nested_dask._calibration.error.level_statistics import LevelStatistics
from nested_dask._model.quantities.base import Windows
from nested_dask._sampling.hierarchy import Frames
from nested_dask._types import Floats

_NEAR_THE_CAP = 2e-3  # A rung whose scenarios used less of their cap has had none in a window.


def better_frames(appraisal: ErrorEstimate, aim: Floats) -> Frames | None:
    """Return new frames for every quantity if any of them needs one to reach ``aim``."""
    if not np.isfinite(appraisal.variance).all():
        return None
    changes = [
        part.quantity._reframe(part.frame, appraisal.estimates_for(part), aim[part.entries])
        if part.quantity._needs_pilot
        else None
        for part in appraisal.parts
    ]
    if not any(changes):
        return None
    return [(p.name, new or p.frame) for p, new in zip(appraisal.parts, changes, strict=True)]


def deepest_tried(evidence: LevelStatistics) -> int:
    """Return the finest rung at which some scenarios fell in a window, and so ran to the cap."""
    caps = np.array(evidence.ladder.inner_counts[: evidence.rungs])
    tried = np.flatnonzero(evidence.draws > _NEAR_THE_CAP * evidence.counts * caps)
    return int(tried.max(initial=evidence.ladder.pilot))


def counts_to_repeat(evidence: LevelStatistics, draws_left: float) -> Floats:
    """Return a fresh start's scenarios by rung: as many as before, to be judged on as much."""
    if evidence.ladder.coupling != "adaptive":
        return evidence.counts
    # New windows may send any scenario to the cap, however cheap the old ones made its rung look.
    counts, caps = evidence.counts.copy(), np.array(evidence.ladder.inner_counts[: evidence.rungs])
    if (deepest := deepest_tried(evidence)) < evidence.finest:
        counts[deepest], counts[deepest + 1 :] = counts[deepest:].max(), 0
    affordable: Floats = counts * min(draws_left / 2 / (counts @ caps), 1.0)
    return affordable


def windows_of(
    parts: list[Part], appraisal: ErrorEstimate | None = None, aim: Floats | None = None
) -> Windows | None:
    """Return the ranges of X near which draws matter, or None if they matter everywhere."""
    windows = []
    for part in parts:
        estimates = appraisal.estimates_for(part) if appraisal else None
        own_aim = np.empty(0) if aim is None else aim[part.entries]
        own = part.quantity._windows(part.frame, estimates, own_aim)
        if own is None:
            return None
        windows += own
    return windows


def have_drifted(old: Windows, new: Windows) -> bool:
    """Say whether windows miss the places that matter now, or are far wider than they need be."""
    centres, widths = np.mean([old, new], axis=2), np.ptp([old, new], axis=2) / 2
    missed = np.abs(centres[1] - centres[0]) > widths[0] + widths[1]
    return bool((missed | (widths[0] > 3 * widths[1])).any())
