"""The first look at a model: where X lies, and how its spread compares with the inner noise.

    noise_ratio = E Var(F | Y) / Var X

The expansion of the bias holds only once K is well above that ratio, and nothing in the level
means need say so. The ratio is therefore measured on its own, before any level is chosen.
"""

import math
from dataclasses import dataclass

from nested_dask._types import Floats

# Enough for the ratio to within about 25%, which is all that a choice among doublings needs.
SCENARIOS = 128
FIRST_INNER_COUNT = 8  # The least whose quarters are still means.
LAST_INNER_COUNT = 8192  # A million draws. Past it, X is taken not to depend on the scenario.
# In noise ratios. Any later, one wild draw in the pilot could make the whole run dear.
_LATEST_ONSET = 16


@dataclass(frozen=True)
class ViewsPilot:
    """What the pilot found of a problem's `Views`.

    ``centres`` and ``spreads`` are those of each measured view after X. The rest have an item for
    each watched entry, as in `Pilot`. Its inner noise is measured in ``units``, or ignored at 0.
    """

    centres: list[Floats]
    spreads: list[Floats]
    centre: Floats
    spread: Floats
    units: Floats
    inner_variance: Floats
    rise: Floats
    fall: Floats


@dataclass(frozen=True)
class Pilot:
    """What the pilot found. ``centre`` and ``spread`` are the mean and standard deviation of X.

    Attributes
    ----------
    inner_variance
        The numerator of ``noise_ratio``.
    resolved
        Whether Var X stood clear of the noise. If not, the ratio is a lower bound.
    kurtosis_onset
        The inner count below which the noise of a mean is far from normal, or far from the same
        in all scenarios. The expansion needs K well above that too.
    rise, fall
        The sizes of the noise's rare moves up and down: its third cumulant over its second, on
        the side that the sign of that may be.
    views
        None where every quantity measures X itself. Otherwise the noise is that of the views.
    unshared
        In a comparison, for each later model: the variance of its gap from the first over the sum
        of their own. It is that of an inner mean or of its noise, whichever is the larger.
    """

    centre: Floats
    spread: Floats
    noise_ratio: float
    inner_variance: float
    resolved: bool
    kurtosis_onset: float = 0.0
    rise: float = 0.0
    fall: float = 0.0
    views: ViewsPilot | None = None
    unshared: tuple[float, ...] = ()

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of X and of each view."""
        return [own.shape for own in (self.centre, *(self.views.centres if self.views else ()))]

    @property
    def values(self) -> int:
        """The entries of X and of each view."""
        return sum(map(math.prod, self.shapes))

    @property
    def onset(self) -> float:
        """The inner count at which the bias is likely to begin its regular decay."""
        latest = _LATEST_ONSET * self.noise_ratio
        if not self.resolved and self.noise_ratio < LAST_INNER_COUNT:  # A budget cut it short.
            return latest
        return min(max(self.noise_ratio, self.kurtosis_onset), latest)
