"""Run states for the tests, each a function of one step number, and ways to compare them."""

import dataclasses
import math
import struct

import numpy as np

from nested_dask._calibration.decision import Decision, Order
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.reporting.run_estimate import (
    Curve,
    LevelEstimate,
    QuantityEstimate,
    RunEstimate,
)
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.base import BlockSchedule
from nested_dask._model.quantities.base import Grid
from nested_dask._sampling.pilot import Pilot
from nested_dask._sampling.stream import Stream
from nested_dask._sampling.uniform import UniformRule
from nested_dask._statistics.ledger import Ledger, Piece
from nested_dask._statistics.moments import Moments
from nested_dask._storage.state import Activity, Identity, Milestone, RunState

SEED = 2**127 + 12345


def state_at(step, status="running", columns=2, waiting=3):
    rng = np.random.default_rng(step)

    def ledger(features):
        def moments():
            return Moments(100, 400, rng.standard_normal((columns, 3 + features, features)))

        starts = range(10, 10 + 2 * waiting, 2)
        return Ledger(8, moments(), {start: Piece(start, start + 1, moments()) for start in starts})

    levels = [
        LevelEstimate(4 << i, 100 + step, 900, 400, 1.0, i > 0, [step / 2**i], [0.5**i], [math.nan])
        for i in range(1 + step % 5)
    ]
    curve = Curve("cdf", [0.0, 1.0], [0.25, 0.75], [math.inf, 0.1])
    reading = QuantityEstimate(
        "Expectation", True, ["E"], [step / 3], [0.3], [0.4], None, levels, curve
    )
    stream = Stream((0, 1), UniformRule((("", Grid(2)),)), (8, 4), 16, 1024, 4)
    pilot = Pilot(np.array(0.5), np.array([1.0, 2.0]), math.inf, 0.0, False)
    return RunState(
        Identity(SEED, {"outputs": [0.1, -0.0]}, {"name": "put-on-call"}, {"numpy": "2.0"}),
        Goal(rmse=1e-3),
        Decision(
            step, (Order(stream, 8, 16),), state=CalibrationState(pilot, BlockSchedule(1, 2, 3), ())
        ),
        {(0, 0): ledger(1), (0, 1): ledger(2), (0, 2): Ledger()},
        RunEstimate({"": reading}, "ml2r", "ML2R", 400 * step),
        Activity(status, elapsed=float(step)),
        (Milestone(0, 400, 0.5, "pilot", {"": math.nan}, {"": math.inf}, {"": math.inf}),),
    )


def bits(value):
    """Return something that equals another's only if types and bits all agree."""
    if dataclasses.is_dataclass(value):
        return type(value), bits(vars(value))
    if isinstance(value, dict):
        return [(key, bits(item)) for key, item in value.items()]
    if isinstance(value, (list, tuple)):
        return type(value), [bits(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    return type(value), struct.pack("d", value) if isinstance(value, float) else value


def step_of(state):
    """Return the step of a state, having checked that all of it belongs to that step."""
    assert bits(dataclasses.replace(state, activity=None)) == bits(
        dataclasses.replace(state_at(state.decision.round), activity=None)
    )
    return state.decision.round


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in sorted(folder.rglob("*"))
        if path.is_file()
    }
