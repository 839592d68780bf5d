"""Ledgers as one flat array of all their summaries' arrays, and an index to it."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from nested_dask._statistics.ledger import Ledger, Piece
from nested_dask._statistics.moments import Moments, Rows, Summary
from nested_dask._statistics.replicates import ReplicatedMoments
from nested_dask._types import Floats, Json

Ledgers = dict[tuple[int, ...], Ledger]

NUMBER = np.dtype("<f8")
_KINDS: dict[str, type[Summary]] = {own.kind: own for own in (Moments, ReplicatedMoments, Rows)}


def packed(ledgers: Ledgers) -> tuple[list[Json], bytes]:
    """Return the index, and the arrays end to end in the index's order."""
    index, arrays = [], []
    for key, ledger in ledgers.items():
        total = [] if ledger.total is None else [Piece(0, ledger.blocks, ledger.total)]
        waiting = list(ledger.waiting.values())
        index.append(
            {
                "key": key,
                "blocks": ledger.blocks,
                "total": _row(total[0]) if total else None,
                "waiting": [_row(piece) for piece in waiting],
            }
        )
        arrays += [array for piece in total + waiting for array in _arrays(piece.moments)]
    return index, b"".join(np.ascontiguousarray(array, NUMBER).tobytes() for array in arrays)


def unpacked(index: list[Json], data: bytes) -> Ledgers:
    pieces = _pieces(index, data)
    ledgers = {}
    for entry in index:
        total = None if entry["total"] is None else next(pieces).moments
        waiting = [next(pieces) for _ in entry["waiting"]]
        ledgers[tuple(entry["key"])] = Ledger(entry["blocks"], total, {p.start: p for p in waiting})
    return ledgers


def _arrays(summary: Summary) -> list[Floats]:
    return [getattr(summary, field.name) for field in dataclasses.fields(summary)[2:]]


def _row(piece: Piece) -> list[object]:
    own = piece.moments
    shapes = [array.shape for array in _arrays(own)]
    return [piece.start, piece.stop, own.count, own.draws, own.kind, *shapes]


def _pieces(index: list[Json], data: bytes) -> Iterator[Piece]:
    numbers, offset = np.frombuffer(data, NUMBER), 0
    rows = (row for entry in index for row in (entry["total"], *entry["waiting"]) if row)
    for start, stop, count, draws, kind, *shapes in rows:
        arrays = []
        for shape in shapes:
            end = offset + math.prod(shape)
            # A copy is writable, as compiled code expects, and lets the whole buffer go.
            arrays.append(numbers[offset:end].reshape(shape).astype(np.float64))
            offset = end
        yield Piece(start, stop, _KINDS[kind](count, draws, *arrays))
