"""One block of one stream, from random draws to moments."""

import json
import traceback
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._errors import ModelError
from nested_dask._jit import jit
from nested_dask._model.base import Draws, Fault
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Tally
from nested_dask._model.quantities.tallies import JointTally, ValueTally
from nested_dask._sampling.adaptive import adaptive_means
from nested_dask._sampling.stream import Stream
from nested_dask._statistics.moments import Moments
from nested_dask._types import Floats, Ints, Json

# Scenarios are taken in batches that stay in cache. The sizes are part of a seed's meaning.
_MOST_SCENARIOS = 16384
_MOST_MEANS = 2**15
_ENGINE = tuple(str(Path(__file__).parents[1] / layer) for layer in ("_model", "_sampling"))


def sample_block(problem: Problem, seed: int, stream: Stream, block: int) -> Moments:
    """Return the moments of every quantity's columns over one block."""
    first, last = stream.scenarios_before(block), stream.scenarios_before(block + 1)
    sizes = _rows_by_rung(stream.coupling, stream.inner_counts)
    batch = max(min(_MOST_MEANS // int(sizes[-1]), _MOST_SCENARIOS), 1)
    tally = _tally(problem, stream, sizes)
    start, stop, scenarios, cost = first, last, None, 0
    try:
        draws = problem.model._draws(stream.seed(seed, block))
        for start in range(first, last, batch):
            stop, scenarios = min(start + batch, last), None
            scenarios = draws.scenarios(stop - start)
            x, taken = _inner_means(draws, scenarios, stream, sizes)
            tally.add(x)
            cost += taken
    except Fault as fault:
        where = f"{level_name(stream)}, block {block}, {_culprit(fault, start, stop, scenarios)}"
        raise model_error(fault, where) from fault.__cause__
    table = tally.table()
    if not np.isfinite(table).all():
        raise ModelError(
            f"the values at {level_name(stream)}, block {block}, vary by more than about 1e75, "
            "so their moments overflow; measure F or f in larger units"
        )
    return Moments(last - first, cost, table)


def level_name(stream: Stream) -> str:
    """Name a stream's level for a message."""
    cap = "up to " if stream.coupling == "adaptive" else ""
    level = f"level {stream.key[-1] + 1}" if _is_framed(stream) else "the pilot level"
    return f"{level} ({cap}K = {stream.inner_count} inner draws)"


def model_error(fault: Fault, where: str) -> ModelError:
    """Return the error for a fault. Its text holds the user's traceback, to cross the network."""
    text = f"{fault.function} {fault.problem}\n  at {where}"
    if (cause := fault.__cause__) is not None:
        report = traceback.TracebackException.from_exception(cause)
        report.stack[:] = [f for f in report.stack if not f.filename.startswith(_ENGINE)]
        text += "\n" + "".join(report.format()).rstrip()
    return ModelError(text)


def _culprit(fault: Fault, start: int, stop: int, scenarios: NDArray[Any] | None) -> str:
    if fault.row is None:
        return f"scenario {start}" if stop - start == 1 else f"scenarios {start} to {stop - 1}"
    if scenarios is None:
        return f"scenario {start + fault.row}"
    shown = np.array2string(np.asarray(scenarios[fault.row]), threshold=12, max_line_width=200)
    return f"scenario {start + fault.row} (y = {shown})"


@lru_cache(maxsize=256)
def _frames(text: str) -> Json:
    frames: Json = json.loads(text)
    return frames


def _is_framed(stream: Stream) -> bool:
    return "quantities" in _frames(stream.frame)


def _tally(problem: Problem, stream: Stream, sizes: Ints) -> Tally:
    frames = _frames(stream.frame)
    if not _is_framed(stream):
        return ValueTally(_survey_columns, 3 * frames["values"], sizes)
    tallies = [
        problem.quantities[name]._tally(frame, sizes) for name, frame in frames["quantities"]
    ]
    return tallies[0] if len(tallies) == 1 else JointTally(tallies)


def _survey_columns(x: Floats) -> Floats:
    """Return each entry of X, each one's distance from its finest mean, and each one's lean.

    The lean is the cube root of the mean cubed departure of the quarters, the last four rows.
    """
    entries = np.moveaxis(x.reshape(*x.shape[:2], -1), 2, 0)
    departures = entries - entries[:, :1]
    with np.errstate(over="ignore", invalid="ignore"):  # Overflow is reported with the moments.
        lean = np.nan_to_num(np.cbrt((departures[:, -4:] ** 3).mean(axis=1, keepdims=True)))
    return np.concatenate([entries, np.abs(departures), np.broadcast_to(lean, entries.shape)])


@lru_cache(maxsize=256)
def _rows_by_rung(coupling: str, inner_counts: tuple[int, ...]) -> Ints:
    if coupling == "antithetic":
        return np.array([inner_counts[0] // count for count in inner_counts])
    return np.ones(len(inner_counts), dtype=np.int64)


def _inner_means(
    draws: Draws, scenarios: NDArray[Any], stream: Stream, sizes: Ints
) -> tuple[Floats, int]:
    """Return the rows of inner means, finest rung first, and the number of draws taken."""
    if stream.coupling == "adaptive":
        return adaptive_means(draws, scenarios, stream.inner_counts, stream.rule)
    coarsest = stream.inner_counts[-1]
    x = draws.means(scenarios, stream.inner_count // coarsest, coarsest)
    if len(sizes) > 1:
        all_rows = _rows_by_rung("antithetic", stream.inner_counts)
        x = _with_finer_rungs(x.reshape(len(x), -1), all_rows).reshape(-1, *x.shape[1:])
        if stream.coupling == "plain":
            x = x[:2]
    return x, len(scenarios) * stream.inner_count


@jit()
def _with_finer_rungs(coarsest: Floats, sizes: Ints) -> Floats:
    rows = np.empty((sizes.sum(), coarsest.shape[1]))
    end = len(rows) - sizes[-1]
    for row in range(sizes[-1]):
        out, given = rows[end + row], coarsest[row]
        for n in range(len(out)):
            out[n] = given[n]
    for rung in range(len(sizes) - 2, -1, -1):
        root = sizes[rung + 1] // sizes[rung]
        share = 1.0 / root
        for row in range(sizes[rung]):
            out, first = rows[end - sizes[rung] + row], rows[end + row * root]
            # Departures from the first, so that the mean of equal values is exactly that value.
            previous = first
            for other in range(1, root):
                values = rows[end + row * root + other]
                for n in range(len(out)):
                    out[n] = previous[n] + (values[n] - first[n]) * share
                previous = out
        end -= sizes[rung]
    return rows
