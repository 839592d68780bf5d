from functools import cache
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nested_dask._sampling.stream import Stream
from nested_dask._sampling.uniform import UniformRule
from nested_dask._statistics.ledger import Ledger, boundary_above, boundary_below, pieces_of
from nested_dask._statistics.moments import Moments


@cache
def block(index):
    return Moments(index + 1, index, np.random.default_rng(index).random((1, 4, 1)))


def in_one_go(blocks):
    return Ledger().with_pieces(list(pieces_of(0, blocks, block))).folded(blocks)


@given(blocks=st.integers(1, 700), random=st.randoms(use_true_random=False))
def test_grouping_order_repeats_and_pauses_change_no_bit(blocks, random):
    cuts = sorted({0, blocks, *(random.randrange(blocks) for _ in range(12))})
    tasks = list(pairwise(cuts))
    tasks += [sorted(random.sample(range(blocks + 1), 2)) for _ in range(2)]
    random.shuffle(tasks)
    ledger = Ledger()
    for start, stop in tasks:
        ledger = ledger.with_pieces(list(pieces_of(start, stop, block)))
        ledger = ledger.folded(boundary_below(random.randrange(blocks)))
    ledger = ledger.folded(blocks)
    assert (ledger.blocks, ledger.waiting) == (blocks, {})
    assert ledger.total.count == blocks * (blocks + 1) // 2
    assert ledger.total.table.tobytes() == in_one_go(blocks).total.table.tobytes()


def test_work_ahead_of_a_decision_waits_beyond_it():
    limit = boundary_above(301)
    ledger = Ledger().with_pieces(list(pieces_of(0, 600, block))).folded(limit)
    assert ledger.blocks == limit == 304
    assert ledger.total.table.tobytes() == in_one_go(limit).total.table.tobytes()
    assert ledger.gaps(700) == [(600, 700)]


def test_gaps_are_the_blocks_not_in_hand():
    pieces = [*pieces_of(0, 3, block), *pieces_of(5, 9, block)]
    assert Ledger().with_pieces(pieces).folded(100).gaps(12) == [(3, 5), (9, 12)]


@given(first=st.integers(1, 9), largest=st.integers(9, 99), scenarios=st.integers(1, 10**5))
def test_blocks_for_is_the_fewest_blocks_that_hold_the_scenarios(first, largest, scenarios):
    stream = Stream((0,), UniformRule(()), (1,), first, largest, per_size=4)
    blocks = stream.blocks_for(scenarios)
    assert stream.scenarios_before(blocks - 1) < scenarios <= stream.scenarios_before(blocks)
