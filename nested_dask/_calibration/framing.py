"""Moving grids and bandwidths when they cannot reach the error wanted."""

import numpy as np

from nested_dask._calibration.appraisal import Appraisal
from nested_dask._calibration.ladder import Frames
from nested_dask._types import Floats


def better_frames(appraisal: Appraisal, aim: Floats, exact: bool = False) -> Frames | None:
    """Return new frames for every quantity if any of them needs one to reach ``aim``."""
    if not np.isfinite(appraisal.variance).all():
        return None
    changes = [
        part.quantity._reframe(part.frame, appraisal.estimates_for(part), aim[part.entries], exact)
        if part.quantity._needs_pilot
        else None
        for part in appraisal.parts
    ]
    if not any(changes):
        return None
    return [(p.name, new or p.frame) for p, new in zip(appraisal.parts, changes, strict=True)]
