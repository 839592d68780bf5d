"""A second look at the inner noise, over scenarios enough to include those near the windows.

The survey's few scenarios say little about a tail. If large, rare draws occur only there, the
scenarios that miss them look certain and stop early at every rung, so no difference shows the bias.
"""

import math
from dataclasses import replace
from statistics import NormalDist

from nested_dask._calibration.state import CalibrationState
from nested_dask._model.problem import Problem
from nested_dask._sampling.pilot import FIRST_INNER_COUNT, SCENARIOS, read_survey, survey_stream
from nested_dask._sampling.stream import Stream
from nested_dask._statistics.moments import Moments

_IN_THE_TAIL = 20
_MOST_SCENARIOS = 8192
_LUMPY = 16
_SHARE = 0.05  # Of what is left of a budget, at most.


def key_of(notes: CalibrationState) -> tuple[int, ...]:
    """Each start of the adaptive ladder has its own. No ladder has an epoch of 0."""
    return (0, 1, notes.adaptive_epoch)


def tail_stream(notes: CalibrationState, draws_left: float) -> Stream | None:
    """Return the stream to draw, or None if it would be no wider than the survey."""
    centre, spread = notes.survey.centre.item(), notes.survey.spread.item()
    if not spread:
        return None
    distance = max(abs(low - centre) for low, _ in notes.windows)
    tail = max(NormalDist().cdf(-distance / spread), _IN_THE_TAIL / _MOST_SCENARIOS)
    if notes.survey.lumpiness > _LUMPY:  # A few large draws then set the spread, too.
        tail = min(tail, 0.01)
    scenarios = int(min(_IN_THE_TAIL / tail, _SHARE * draws_left / FIRST_INNER_COUNT))
    if scenarios <= SCENARIOS:
        return None
    stream = survey_stream(notes.growth, 1, FIRST_INNER_COUNT, scenarios)
    return replace(stream, key=key_of(notes))


def read(problem: Problem, notes: CalibrationState, moments: Moments) -> CalibrationState:
    """Return the notes with the noise that the stream shows, if that is clearly worse."""
    known = notes.survey
    wide = read_survey(problem, moments, FIRST_INNER_COUNT, known.centre.shape)
    spread = math.sqrt(wide.inner_variance)
    is_jumpier = wide.rise > max(2 * known.rise, spread) or wide.fall > max(2 * known.fall, spread)
    if not is_jumpier and wide.inner_variance <= 2 * known.inner_variance:
        return notes
    survey = replace(
        known,
        inner_variance=max(wide.inner_variance, known.inner_variance),
        rise=max(wide.rise, known.rise),
        fall=max(wide.fall, known.fall),
    )
    # The rule for stopping changes with it, so the adaptive ladder starts afresh.
    return replace(notes, survey=survey).with_windows(notes.windows)
