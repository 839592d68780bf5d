"""A model's outputs on a fixed stream, in stages of growing size that reach into its tails."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Draws, Fault, NestedModel
from nested_dask._model.checks.sketch import Sketch, alike, sketch
from nested_dask._types import Floats

# Scenarios in each stage. The last reaches changes that touch one draw in 100,000, and the stages
# before it add only a third to its time. Stored fingerprints depend on these and on CHUNK.
GROWTH = 4
SIZES = tuple(8 * GROWTH**stage for stage in range(9))
# Scenarios in one call, and numbers in one stage. Larger ones would cost a wide model much memory.
CHUNK = 8192
LARGEST_ARRAY = 2**21
# The processor's clock decides, so that a busy machine probes as deep as an idle one. The wall
# clock bounds a model that waits for something else.
CPU_SECONDS, WALL_SECONDS = 0.3, 2.0
# Among more scenarios, another machine's float32 would often carry one across a payoff's jump.
MOST_IF_ROUNDED = 8192


class Stage(NamedTuple):
    outer: Sketch
    inner: Sketch


def record_stages(model: NestedModel) -> tuple[list[Stage], Floats]:
    """Take stages while they stay quick. Return them, and the last one's inner means."""
    warm_up = _draws(model, len(SIZES))  # Compilation must not count against the time.
    warm_up.means(warm_up.scenarios(1), 1, 2)
    stages: list[Stage] = []
    start = latest = clocks()
    for stage in range(len(SIZES)):
        try:
            scenarios, means = _sample(model, stage)
        except Fault:
            if not stages:
                raise
            # Leave a rare failure to the run, so that the mended model can resume it.
            break
        stages.append(Stage(sketch(scenarios), sketch(means)))
        previous, latest = latest, clocks()
        after_next = latest - start + GROWTH * (latest - previous)
        too_large = GROWTH * max(scenarios.size, means.size) > LARGEST_ARRAY
        if too_large or np.any(after_next > (CPU_SECONDS, WALL_SECONDS)):
            break
    return stages, means


def changed_function(model: NestedModel, stages: list[Stage], slack: int) -> str | None:
    """Return "outer" or "inner", whichever is first seen to differ from the recorded stages."""
    rounds_otherwise = False
    for stage, recorded in enumerate(stages):
        if rounds_otherwise and SIZES[stage] > MOST_IF_ROUNDED:
            break
        found = map(sketch, _sample(model, stage))
        for function, before, now in zip(Stage._fields, recorded, found, strict=True):
            if not alike(before, now, slack):
                return function
            rounds_otherwise |= not alike(before, now)
    return None


def _sample(model: NestedModel, stage: int) -> tuple[NDArray[Any], Floats]:
    scenarios, means = zip(*_chunks(_draws(model, stage), SIZES[stage]), strict=True)
    return np.concatenate(scenarios), np.concatenate(means)


def _chunks(draws: Draws, count: int) -> Iterator[tuple[NDArray[Any], Floats]]:
    for start in range(0, count, CHUNK):
        scenarios = draws.scenarios(min(CHUNK, count - start))
        yield scenarios, draws.means(scenarios, 1, 2)[0]


def _draws(model: NestedModel, stage: int) -> Draws:
    return model._as_written()._draws(np.random.SeedSequence(0x7072696E74, spawn_key=(stage,)))


def clocks() -> Floats:
    return np.array([time.thread_time(), time.perf_counter()])
