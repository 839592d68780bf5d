"""Ledgers as one flat array of all their tables, and an index to it."""

import math
from collections.abc import Iterator

import numpy as np

from nested_dask._statistics.ledger import Ledger, Piece
from nested_dask._statistics.moments import Moments
from nested_dask._types import Json

Ledgers = dict[tuple[int, ...], Ledger]

NUMBER = np.dtype("<f8")


def packed(ledgers: Ledgers) -> tuple[list[Json], bytes]:
    """Return the index, and the tables end to end in the index's order."""
    index, tables = [], []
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
        tables += [np.ascontiguousarray(piece.moments.table, NUMBER) for piece in total + waiting]
    return index, b"".join(table.data for table in tables)


def unpacked(index: list[Json], data: bytes) -> Ledgers:
    pieces = _pieces(index, data)
    ledgers = {}
    for entry in index:
        total = None if entry["total"] is None else next(pieces).moments
        waiting = [next(pieces) for _ in entry["waiting"]]
        ledgers[tuple(entry["key"])] = Ledger(entry["blocks"], total, {p.start: p for p in waiting})
    return ledgers


def _row(piece: Piece) -> list[int]:
    moments = piece.moments
    return [piece.start, piece.stop, moments.count, moments.draws, *moments.table.shape]


def _pieces(index: list[Json], data: bytes) -> Iterator[Piece]:
    numbers, offset = np.frombuffer(data, NUMBER), 0
    for entry in index:
        for start, stop, count, draws, *shape in filter(None, [entry["total"], *entry["waiting"]]):
            end = offset + math.prod(shape)
            # A copy is writable, as compiled code expects, and lets the whole buffer go.
            table = numbers[offset:end].reshape(shape).astype(np.float64)
            yield Piece(start, stop, Moments(count, draws, table))
            offset = end
