"""Contributions to VaR and shortfall of a table, from its rows in the order of their totals.

to VaR:  the row at VaR, or the mean of those that are tied there
to ES:   that, plus the sum over rows beyond of p_i (x_i - that) / the tail's probability
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nested_dask._model.quantities.table.measure import Revaluation, RowMeans, TableMeasure
from nested_dask._model.quantities.table.order_statistics import OrderedRows, Quantiles
from nested_dask._types import Floats, Ints

_LEAST_NEIGHBOURS = 8  # Rows near VaR, whose scatter says how far the next one may differ.


class RowContributions(TableMeasure):
    """``side`` is 1 where the tail is the upper one, and -1 where it is the lower."""

    def __init__(self, table: RowMeans, level: float, is_var: bool, side: float) -> None:
        super().__init__(table)
        self.tail, self._is_var = int(side), is_var
        # Rows are ranked by their keys, so that a shortfall's tail is always the upper one.
        self._sign = 1.0 if is_var else side
        self._level = np.array([level if self._sign > 0 else 1 - level])
        self._keys = self._keys_of(table.x)
        self._start, self._at_var, self.value = self._of(table.x, self._keys, table.weights)

    def _keys_of(self, x: Floats) -> Floats:
        keys: Floats = self._sign * x.sum(axis=1)
        return keys

    def _of(self, x: Floats, keys: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """Return the key at VaR, the contributions to VaR, and those that were asked for."""
        start = float(OrderedRows(keys, weights).quantiles(self._level)[0])
        tied, beyond = keys == start, keys > start
        at_var = np.average(x[tied], axis=0, weights=weights[tied])
        if self._is_var:
            return start, at_var, at_var
        excess = (weights[beyond, None] * (x[beyond] - at_var)).sum(axis=0)
        return start, at_var, at_var + excess / weights.sum() / (1 - self._level)

    def revaluation(self, rows: Ints) -> Revaluation:
        fixed, keys, weights = self._others(rows)
        weights = np.concatenate([weights, self.table.weights[rows]])

        def revalued(x: Floats) -> tuple[Floats, Floats]:
            all_keys = np.concatenate([keys, self._keys_of(x)])
            value = self._of(np.concatenate([fixed, x]), all_keys, weights)[2]
            return value, np.zeros(len(value))

        return revalued

    def _others(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the other rows. Those at either end, which VaR cannot reach, become one."""
        others = np.delete(np.arange(len(self._keys)), rows)
        others = others[self.table.weights[others] > 0]
        x, keys, weights = self.table.x[others], self._keys[others], self.table.weights[others]
        if not len(others):
            return x, keys, weights
        ordered, needed = OrderedRows(keys, weights), self._level[0] * self.table.weights.sum()
        ends = np.searchsorted(
            ordered.cumulative, [needed - self.table.weights[rows].sum(), needed]
        )
        low, high = ordered.x[np.clip(ends + np.array([-1, 1]), 0, len(keys) - 1)]
        kept = (low <= keys) & (keys <= high)
        parts = [(x[kept], keys[kept], weights[kept])]
        for end, key in ((keys < low, -np.inf), (keys > high, np.inf)):
            if end.any():
                mean = np.average(x[end], axis=0, weights=weights[end])
                parts.append((mean[None], np.array([key]), weights[end].sum(keepdims=True)))
        x, keys, weights = map(np.concatenate, zip(*parts, strict=True))
        return x, keys, weights

    @cached_property
    def _nearby(self) -> tuple[Floats, Floats, Floats]:
        """The columns' means at VaR, their slopes in the key, and their scatter, over near rows."""
        rows = np.flatnonzero(self.table.weights)
        in_tail = min(
            (self._keys[rows] >= self._start).sum(), (self._keys[rows] <= self._start).sum()
        )
        count = max(_LEAST_NEIGHBOURS, int(2 * np.sqrt(in_tail)))
        near = rows[np.argsort(np.abs(self._keys[rows] - self._start), kind="stable")[:count]]
        x, offsets = self.table.x[near], self._keys[near] - self._start
        centred = offsets - offsets.mean()
        slopes = (centred[:, None] * x).sum(axis=0) / ((centred**2).sum() or np.inf)
        left = x - slopes * offsets[:, None]
        return left.mean(axis=0), slopes, left.std(axis=0, ddof=min(2, len(near) - 1))

    @cached_property
    def _next_keys(self) -> tuple[float, float]:
        """The keys of the rows on each side of VaR."""
        keys = self._keys[self.table.weights > 0]
        below, above = keys[keys < self._start], keys[keys > self._start]
        return below.max(initial=-np.inf), above.min(initial=np.inf)

    def changes(self, rows: Ints, x: Floats, units: Floats) -> Floats:
        own, old, new = self.table.x[rows], self._keys[rows], self._keys_of(x)
        is_at, (below, above) = old == self._start, self._next_keys
        shared = self.table.weights[self._keys == self._start].sum()
        crosses = np.sign(new - self._start) != np.sign(old - self._start)
        if is_at.any() and self.table.weights[rows][is_at].max() >= shared:
            crosses &= ~is_at | (new < below) | (new > above)
        # A row that crosses VaR puts another in its place, whose columns differ.
        swap = crosses * np.sqrt(2) * (self._nearby[2] / units).max()
        moved = (np.abs(x - own) / units).max(axis=1)
        if self._is_var:
            apart = (np.abs(x - self._at_var) / units).max(axis=1)
            share = np.minimum(self.table.weights[rows] / shared, 1.0)
            changes: Floats = share * np.where(
                crosses, np.maximum(swap, apart * ~is_at), is_at * moved
            )
            return changes
        share = np.minimum(self.table.probabilities[rows] / (1 - self._level), 1.0)
        in_tail: Floats = share * (swap + (np.maximum(old, new) >= self._start) * moved)
        return in_tail

    def influence(self, rows: Ints) -> Floats:
        (means, slopes, scatter), p = self._nearby, self.table.probabilities
        if self._is_var:
            keys = self._keys[:, None]
            total = Quantiles(replace(self.table, x=keys, perturbed=keys), self._level).influence(
                rows
            )
            # The row at VaR is one draw of the columns given their total.
            tied = self._keys == self._start
            own = (self.table.x[rows] - means) if tied.sum() > 1 else scatter
            influence: Floats = total * slopes + tied[rows, None] * own / p[tied].sum()
            return influence
        excess = (self._keys[rows, None] >= self._start) * (self.table.x[rows] - means)
        centred: Floats = excess / p[self._keys >= self._start].sum() + means - self.value
        return centred
