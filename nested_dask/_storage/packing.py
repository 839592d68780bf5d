"""Ledgers as one flat array of all their summaries' arrays, and an index to it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from nested_dask._errors import StoreError
from nested_dask._statistics.ledger import Ledger, Piece
from nested_dask._statistics.moments import Summary
from nested_dask._types import Floats, Json
from nested_dask._variants import Variant

Ledgers = dict[tuple[int, ...], Ledger]

NUMBER = np.dtype("<f8")


@dataclasses.dataclass(frozen=True, eq=False)
class _Unread(Summary):
    """A summary whose class is not imported. It can be written back, but not added to."""

    stored_kind: str
    others: list[Floats]

    def merged(self, later: Self) -> Self:
        raise StoreError(f"the run holds {self.stored_kind!r}, which this program cannot add to")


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


def unpacked(indices: list[list[Json]], data: bytes) -> list[Ledgers]:
    """Return the ledgers of several runs, whose arrays follow one another."""
    pieces = _pieces([entry for index in indices for entry in index], data)
    return [_ledgers(index, pieces) for index in indices]


def _ledgers(index: list[Json], pieces: Iterator[Piece]) -> Ledgers:
    ledgers = {}
    for entry in index:
        total = None if entry["total"] is None else next(pieces).moments
        waiting = [next(pieces) for _ in entry["waiting"]]
        ledgers[tuple(entry["key"])] = Ledger(entry["blocks"], total, {p.start: p for p in waiting})
    return ledgers


def _arrays(summary: Summary) -> list[Floats]:
    if isinstance(summary, _Unread):
        return [summary.table, *summary.others]
    return [getattr(summary, field.name) for field in dataclasses.fields(summary)[2:]]


def _row(piece: Piece) -> list[object]:
    own = piece.moments
    kind = own.stored_kind if isinstance(own, _Unread) else own.kind
    shapes = [array.shape for array in _arrays(own)]
    return [piece.start, piece.stop, own.count, own.draws, kind, *shapes]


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
        known: Any = Variant.classes.get(kind)
        if known is None:
            yield Piece(start, stop, _Unread(count, draws, arrays[0], kind, arrays[1:]))
        else:
            yield Piece(start, stop, known(count, draws, *arrays))
