"""A quantity whose columns are those of several others, side by side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.quantities.base import ColumnEstimates, Grid
from nested_dask._model.quantities.tallies import Tally
from nested_dask._model.quantities.weighted.tallies import WeightedTally
from nested_dask._types import Floats

# Each block's moments then take 50 MB. That is a profile of about 300 quantiles.
MOST_COLUMNS = 40_000


@dataclass(frozen=True)
class JointGrid(Grid):
    """The first columns are those of the ``parts``."""

    parts: list[Grid]

    def starts(self) -> list[int]:
        """Return the first column of each part, and then the first that follows them."""
        starts: list[int] = np.cumsum([0, *(part.columns for part in self.parts)]).tolist()
        return starts

    def split(self, estimates: ColumnEstimates) -> Iterator[tuple[Grid, ColumnEstimates]]:
        for part, start in zip(self.parts, self.starts(), strict=False):
            yield part, estimates.within(slice(start, start + part.columns))


def columns_in(parts: Sequence[Grid], what: str) -> int:
    """Return how many columns the parts have, or raise if no block could hold them."""
    columns = sum(part.columns for part in parts)
    if len(parts) > 1 and columns > MOST_COLUMNS:
        most = max(MOST_COLUMNS * len(parts) // columns, 1)
        raise InputError(f"there are {len(parts)} {what}, and the limit for these is {most}")
    return columns


class SplitTally:
    """The columns of several tallies, each of which is given its own part of ``split(x)``."""

    def __init__(self, tallies: Sequence[Tally], split: Callable[[Floats], list[Floats]]) -> None:
        self._tallies, self._split = tallies, split

    def add(self, x: Floats) -> None:
        for tally, own in zip(self._tallies, self._split(x), strict=True):
            tally.add(own)

    def table(self) -> Floats:
        return np.concatenate([tally.table() for tally in self._tallies])


class SplitWeightedTally:
    """As `SplitTally`, for weighted scenarios."""

    def __init__(
        self, tallies: Sequence[WeightedTally], split: Callable[[Floats], list[Floats]]
    ) -> None:
        self._tallies, self._split = tallies, split

    def add(self, x: Floats, weights: Floats) -> None:
        for tally, own in zip(self._tallies, self._split(x), strict=True):
            tally.add(own, weights)

    def finish(self) -> tuple[Floats, Floats, Floats]:
        parts = zip(*(tally.finish() for tally in self._tallies), strict=True)
        table, sums, halves = map(np.concatenate, parts)
        return table, sums, halves
