"""A stream: one level's endless, numbered sequence of independent blocks of scenarios."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nested_dask._model.base import Growth

Coupling = Literal["antithetic", "plain", "adaptive"]


@dataclass(frozen=True)
class Stream:
    """Everything that fixes a level's blocks, given the model, the quantities and the seed.

    Attributes
    ----------
    key
        Its place in the tree of seeds, unique within a run.
    inner_counts
        The rungs at which each scenario is evaluated, finest first. For an adaptive stream they
        are the caps on the inner count.
    frame
        JSON for the columns: each quantity's name and frame, or the size of X during the survey.
    first_block, largest_block, per_size
        Block sizes in scenarios: ``per_size`` blocks at each doubling from first to largest.
    limit
        The number of scenarios, where a fixed plan sets one.
    rule
        JSON for the stopping rule of an adaptive stream.
    """

    key: tuple[int, ...]
    coupling: Coupling
    inner_counts: tuple[int, ...]
    frame: str
    first_block: int
    largest_block: int
    per_size: int
    limit: int | None = None
    rule: str = ""

    @property
    def inner_count(self) -> int:
        return self.inner_counts[0]

    def seed(self, entropy: int, block: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(entropy, spawn_key=(*self.key, block))

    def scenarios_before(self, block: int) -> int:
        """Return the number of scenarios in blocks 0 to ``block``."""
        size, count = self.first_block, 0
        while size < self.largest_block and block > self.per_size:
            count += size * self.per_size
            block -= self.per_size
            size = min(2 * size, self.largest_block)
        count += size * block
        return count if self.limit is None else min(count, self.limit)

    def blocks_for(self, scenarios: int) -> int:
        """Return the fewest blocks that hold ``scenarios``."""
        size, blocks = self.first_block, 0
        while size < self.largest_block and scenarios > size * self.per_size:
            scenarios -= size * self.per_size
            blocks += self.per_size
            size = min(2 * size, self.largest_block)
        return blocks - (-scenarios // size)


def block_sizes(growth: Growth, draws_per_scenario: int) -> tuple[int, int, int]:
    """Return a stream's ``first_block``, ``largest_block`` and ``per_size``."""
    first, largest = (max(size // draws_per_scenario, 1) for size in (growth.first, growth.largest))
    return first, largest, growth.per_size
