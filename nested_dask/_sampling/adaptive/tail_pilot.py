"""A second look at the inner noise, over scenarios enough to include those near the windows.

    scenarios = 20 / P(X beyond the farthest window),   by a normal law

The pilot's few scenarios say little about a tail. If large, rare draws occur only there, the
scenarios that miss them look certain and stop early at every level, and no difference shows it.
"""

import math
from statistics import NormalDist

from nested_dask._model.quantities.base import Windows
from nested_dask._sampling.adaptive.counts import Noise
from nested_dask._sampling.pilot import FIRST_INNER_COUNT, SCENARIOS, Pilot
from nested_dask._sampling.pilot_stream import pilot_stream, read_pilot
from nested_dask._sampling.sampler import Setting
from nested_dask._sampling.stream import Stream
from nested_dask._statistics.moments import Moments

_IN_THE_TAIL = 20  # Their 160 draws show an event of 1% or so. Rarer ones would cost in proportion.
_MOST_SCENARIOS = 8192  # Enough for a 99.75% tail, without swamping a run to a loose target.
_HEAVY_TAILED = 16  # From this kurtosis onset, a few large draws set the pilot's spread too.
_SHARE = 0.05  # Of what is left of a budget, at most.


def stream(setting: Setting, windows: Windows, draws_left: float) -> Stream | None:
    """Return the stream to draw, or None if it would be no wider than the pilot."""
    pilot = setting.pilot
    if not (distances := setting.distances(windows)):
        return None
    tail = max(NormalDist().cdf(-max(distances)), _IN_THE_TAIL / _MOST_SCENARIOS)
    if pilot.kurtosis_onset > _HEAVY_TAILED:
        tail = min(tail, 0.01)
    scenarios = int(min(_IN_THE_TAIL / tail, _SHARE * draws_left / FIRST_INNER_COUNT))
    if scenarios <= SCENARIOS:
        return None
    return pilot_stream(setting.block_schedule, pilot.values, FIRST_INNER_COUNT, scenarios)


def noises_in(pilot: Pilot) -> list[Noise]:
    """Return the noise of each watched entry."""
    if (views := pilot.views) is None:
        return [Noise(pilot.inner_variance, pilot.rise, pilot.fall)]
    return list(map(Noise, *(a.tolist() for a in (views.inner_variance, views.rise, views.fall))))


def worse_noises(setting: Setting, known: list[Noise], moments: Moments) -> list[Noise]:
    """Return the noise that the stream shows if it is twice as bad, and so worth a fresh start."""
    wide = read_pilot(setting.problem, moments, FIRST_INNER_COUNT, setting.pilot)
    return list(map(_worse, known, noises_in(wide)))


def _worse(known: Noise, wide: Noise) -> Noise:
    spread = math.sqrt(wide.variance)
    is_jumpier = wide.rise > max(2 * known.rise, spread) or wide.fall > max(2 * known.fall, spread)
    if not is_jumpier and wide.variance <= 2 * known.variance:
        return known
    variance = max(wide.variance, known.variance)
    return Noise(variance, max(wide.rise, known.rise), max(wide.fall, known.fall))
