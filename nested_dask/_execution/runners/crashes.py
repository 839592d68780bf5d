"""Telling a model that kills its worker from a worker that was taken away.

A task whose worker was lost is tried again, and now tells the scheduler each block before it
starts on it. Pre-emption falls anywhere, so it soon lets the task through. A crash ends every
attempt in the same block.
"""

import uuid
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from distributed import Client, get_worker
from distributed.utils import sync

from nested_dask._errors import ModelError
from nested_dask._execution.runners.base import Task

DEATHS_IN_ONE_BLOCK = 8  # Fewer name a crash sooner, and may blame a model for pre-emption.


@dataclass(frozen=True)
class CrashLog:
    """Where in the scheduler's metadata each attempt at one task notes its current block."""

    run: str
    task: int

    @cached_property
    def _attempt(self) -> str:
        return uuid.uuid4().hex  # Drawn on the worker, which unpickles a CrashLog for each attempt.

    def mark(self, block: int | None) -> None:
        """On a worker, note the block and wait until the scheduler has it."""
        worker = get_worker()
        keys = [self.run, str(self.task), self._attempt]
        sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=block)

    def verdict(
        self, client: Client, task: Task, least: int = DEATHS_IN_ONE_BLOCK
    ) -> ModelError | None:
        """Return the error, if one block has now taken too many workers with it."""
        attempts: Any = client.get_metadata([self.run, str(self.task)], default={})
        blocks = Counter(block for block in attempts.values() if block is not None)
        for block, deaths in blocks.most_common(1):
            if deaths >= least:
                return _crash(task, block, deaths)
        return None


def _crash(task: Task, block: int, deaths: int) -> ModelError:
    stream = task.stream
    first, last = stream.scenarios_before(block), stream.scenarios_before(block + 1) - 1
    return ModelError(
        f"the model killed its worker at least {deaths} times, each time at {stream.name}, "
        f"block {block}, scenarios {first} to {last}. It crashes there or runs out of memory, or "
        f"the block takes longer than a worker lives. The same seed with workers=0 repeats it in "
        f"one process"
    )
