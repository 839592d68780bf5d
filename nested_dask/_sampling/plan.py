"""How a user may ask for a run to be sampled: by name, or by a fixed plan."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from nested_dask._checks import positive_number, whole_number
from nested_dask._errors import InputError, unknown_name

METHODS = ("auto", "ml2r", "mlmc", "nested", "adaptive")  # What may be given in place of a plan.
SAMPLINGS = ("auto", "random", "sobol", "table")
Importance = bool | Literal["auto"]
LARGEST_INNER_COUNT = 2**40  # Draws are counted in 64 bits.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Draw exactly these samples, with no calibration.

    Parameters
    ----------
    inner
        Inner draws for each scenario of the first level.
    samples
        Scenarios for each level. One entry gives the plain nested estimator.
    root
        The factor between the inner counts of successive levels.
    weights
        ``"ml2r"`` for Richardson-Romberg weights, ``"mlmc"`` for none.
    antithetic
        Whether a level's coarse term averages over all its sub-blocks, or takes the first.
    alpha
        The order of the bias in 1 / inner count, which the ML2R weights assume.

    Examples
    --------
    >>> Plan(inner=4, samples=[1000, 500, 250]).inner_counts
    (4, 8, 16)
    """

    inner: int
    samples: Sequence[int]
    root: int = 2
    weights: str = "ml2r"
    antithetic: bool = True
    alpha: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.samples, str) or not isinstance(self.samples, Iterable):
            raise InputError(
                f"samples must list one count for each level, such as [10000, 5000]; "
                f"got {self.samples!r}"
            )
        checked = {
            "inner": whole_number("inner", self.inner, least=1),
            "root": whole_number("root", self.root, least=2),
            "samples": tuple(whole_number("each of samples", n, least=1) for n in self.samples),
            "alpha": positive_number("alpha", self.alpha, example="1.0"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not self.samples:
            raise InputError("samples must list at least one level, such as [10000]")
        if self.weights not in ("ml2r", "mlmc"):
            raise unknown_name("weights", self.weights, ("ml2r", "mlmc"))
        if not isinstance(self.antithetic, bool):
            raise InputError(f"antithetic must be True or False; got {self.antithetic!r}")
        if self.inner_counts[-1] > LARGEST_INNER_COUNT:
            raise InputError("the plan's last level has over 2**40 inner draws; use fewer levels")

    @property
    def inner_counts(self) -> tuple[int, ...]:
        """Inner draws for each scenario, level by level."""
        return tuple(self.inner * self.root**level for level in range(len(self.samples)))

    @property
    def _cost(self) -> int:
        return sum(map(int.__mul__, self.samples, self.inner_counts))
