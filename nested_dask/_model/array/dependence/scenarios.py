"""What it does to the answer that ``outer``'s scenarios depend on the others in their call.

their law depends on n (moment matching)        refused: deep levels draw one or two at a time
they share a random number                      refused: the error would be too small
otherwise (antithetic pairs, strata)            the answer has no bias, and the user is told
"""

import numpy as np

from nested_dask._model.array.dependence.draws import Refusal
from nested_dask._model.array.dependence.scores import (
    CERTAIN,
    SUSPICIOUS,
    mean_scores,
    some_columns,
    standard_ranks,
    variance_score,
)
from nested_dask._model.array.dependence.screen import Screening
from nested_dask._model.array.draws import ArrayDraws, Functions
from nested_dask._model.checks.sketch import as_floats
from nested_dask._simd.random.generator import fast_generator

# Each stage's n, its calls of that size, and the scenarios drawn in ones and twos for each of them.
_STAGES = ((32, 8, 6), (256, 48, 12), (256, 96, 48))
_MOST_COLUMNS = 256  # That are kept of a long path, to bound the memory.

_BY_N = (
    "gives scenarios whose law depends on n, as it does with moment matching. That would bias the "
    "answer, since it is often asked for one or two. Make each scenario from its own random "
    "numbers, or make them all beforehand and pass them as nd.Scenarios"
)
_SHARED = (
    "shares a random number among the scenarios of one call, which would make the error too "
    "small. Draw every random number with size n, an uncertain parameter too"
)
_NOTICE = (
    "outer's scenarios seem to depend on one another, as with antithetic pairs or strata. The "
    "error takes them to be independent, so it may be too large; or up to 1.4 times too small, if "
    "the two of a pair give the same X."
)


def judge_scenarios(model: Functions, screening: Screening) -> str:
    """Return what the user should know, if anything, or raise a Refusal."""
    if not screening.is_suspect and not screening.is_blind:
        return ""
    is_random = True
    for n, calls, few in _STAGES[screening.is_suspect :]:
        law, shared, is_random = _scores(model, n, calls, few)
        if not SUSPICIOUS <= max(law, shared) < CERTAIN:
            break
    if law >= CERTAIN:
        raise Refusal("outer", _BY_N)
    if shared >= CERTAIN:
        raise Refusal("outer", _SHARED)
    return _NOTICE if screening.is_suspect and is_random else ""


def _scores(model: Functions, n: int, calls: int, few: int) -> tuple[float, float, bool]:
    """Score a law that depends on n, and sharing; and say if no column is a label."""
    seed = np.random.SeedSequence(0x6F75746572, spawn_key=(n,))
    draws, sizes = ArrayDraws(model, fast_generator(seed)), [n, *[1, 2] * (few // 3)]
    sampled = []
    for _ in range(calls):
        table = np.concatenate([as_floats(draws.scenarios(size)) for size in sizes])
        sampled.append(np.nan_to_num(table[:, :: -(-table.shape[1] // _MOST_COLUMNS)]))
    values = np.array(sampled)
    # A column that is the same in every call is a label, such as a scenario's number.
    is_label = (values == values[0]).all(axis=(0, 1)) & (np.ptp(values[0], axis=0) > 0)
    if not (values := some_columns(values[..., ~is_label] / 2)).size:
        return 0.0, 0.0, False
    ranks = standard_ranks(values)
    shapes = np.concatenate([ranks, ranks**2], axis=2)
    large, small = shapes[:, :n], shapes[:, n:]
    law = mean_scores(large.mean(axis=1) - small.mean(axis=1), 1e-9).max()
    ratios = n * large.mean(axis=1).var(axis=0, ddof=1) / (large.var(axis=(0, 1)) + 1e-3)
    # Antithetic pairs double the variance of a symmetric function's mean, which is no sharing.
    return float(law), variance_score(ratios.max() / 2, calls - 1), not is_label.any()
