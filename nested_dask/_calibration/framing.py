"""Moving grids, bandwidths and the windows of adaptive sampling to where they are needed."""

import numpy as np

from nested_dask._calibration.appraisal import Appraisal, Part
from nested_dask._calibration.ladder import Frames
from nested_dask._model.quantities.base import Windows
from nested_dask._types import Floats


def better_frames(appraisal: Appraisal, aim: Floats) -> Frames | None:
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


def windows_of(
    parts: list[Part], appraisal: Appraisal | None = None, aim: Floats | None = None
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
