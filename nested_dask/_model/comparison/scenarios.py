"""Every model's version of a scenario in one row, so that a sampler can treat them as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.scenarios import Scenarios


def joined(scenarios: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return records with a field for each model, of whatever type and shape it has."""
    fields = [(str(number), own.dtype, own.shape[1:]) for number, own in enumerate(scenarios)]
    records = np.empty(len(scenarios[0]), fields)
    for number, own in enumerate(scenarios):
        records[str(number)] = own
    return records


def of_model(records: NDArray[Any], number: int) -> NDArray[Any]:
    return np.ascontiguousarray(records[str(number)])


class JointTable:
    """Tables of one length and the same weights, side by side: row i of each is one scenario."""

    def __init__(self, tables: Sequence[Scenarios]) -> None:
        distinct = {table.digest: table.table for table in tables}
        flat = [own.reshape(len(own), -1) for own in distinct.values()]
        ends = np.cumsum([own.shape[1] for own in flat]).tolist()
        places = dict(zip(distinct, map(slice, [0, *ends], ends), strict=True))
        self._parts = [(places[table.digest], table.table.shape[1:]) for table in tables]
        self.scenarios = tables[0]
        if len(distinct) > 1:
            self.scenarios = tables[0]._with_values(np.hstack(flat))

    @staticmethod
    def of(tables: Sequence[Scenarios | None]) -> "JointTable | None":
        """Return the joint table, or None unless every model has a table that pairs up."""
        known = [table for table in tables if table is not None]
        if len(known) < len(tables) or not all(_pairs_with(own, known[0]) for own in known):
            return None
        return JointTable(known)

    def of_model(self, rows: NDArray[Any], number: int) -> NDArray[Any]:
        columns, shape = self._parts[number]
        flat = rows.reshape(len(rows), self.scenarios.table[0].size)
        return np.ascontiguousarray(flat[:, columns]).reshape(len(rows), *shape)


def _pairs_with(table: Scenarios, first: Scenarios) -> bool:
    return len(table.table) == len(first.table) and np.allclose(
        table._row_weights, first._row_weights, rtol=1e-12, atol=0
    )
