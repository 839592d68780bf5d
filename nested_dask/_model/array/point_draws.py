"""Draws from a `Model` at numbers that a sampler chooses, handed over through its generator."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nested_dask._jit import jit
from nested_dask._model.array.averaging import average_groups
from nested_dask._model.array.distributions import read_request
from nested_dask._model.array.draws import (
    PIECE,
    ArrayDraws,
    Functions,
    no_mean,
    own_copy,
    raised,
    row_that_raises,
)
from nested_dask._model.array.generator import PointGenerator, Site
from nested_dask._model.array.patterns import SIZES, trace
from nested_dask._model.array.placement import LONGEST_ROW, Placement, from_calls, is_per_scenario
from nested_dask._model.array.returned import as_inner_values, as_scenarios, not_finite
from nested_dask._model.array.trials import Trials, moved
from nested_dask._model.base import Fault
from nested_dask._model.checks.sketch import as_floats
from nested_dask._model.coordinates import Call, Coordinates
from nested_dask._simd.random.generator import fast_generator
from nested_dask._simd.random.sobol import sobol_normals
from nested_dask._types import Floats

# Chosen normals held at once (32 MB). Fewer would make the calls of a model with hundreds of time
# steps so small that Python's overhead shows.
MOST_NORMALS = 2**22
# The share of extra work that spot checks add. Each takes one more call, or two if the function
# also takes ordinary draws.
SPOT_CHECKS = 1 / 32

_USE_RANDOM = 'so it cannot take Sobol\' points or importance sampling; pass sampling="random"'


class _Stage(NamedTuple):
    name: str
    function: Callable[..., object]
    placement: Placement
    entries: int  # Values in one output.
    per_scenario: bool


class _Chosen(NamedTuple):
    """Normals z (coordinates, n, k), of which the model sees z - 2 v (v . z)."""

    normals: Floats
    reflection: Floats | None = None
    projections: Floats | None = None  # v . z, of shape (n, k).

    def rows(self, rows: slice) -> "_Chosen":
        projections = None if self.projections is None else self.projections[rows]
        return _Chosen(self.normals[:, rows], self.reflection, projections)

    def coordinates(self, start: int = 0, stop: int | None = None) -> Floats:
        """Return a copy, which the model may overwrite."""
        normals = self.normals[start:stop]
        if self.reflection is None or self.projections is None:
            return normals.copy()
        out = np.empty(normals.shape)
        _reflect(np.ascontiguousarray(normals), self.reflection[start:stop], self.projections, out)
        return out


class _TooLarge(BaseException):
    """Ends a call whose first request to the generator is not as the probe found it."""


class _Supply:
    """Hands each placed call its coordinates, and every other call ordinary draws."""

    def __init__(
        self, placement: Placement, chosen: _Chosen, rng: PointGenerator, may_split: bool
    ) -> None:
        self._placement, self._chosen, self._rng = placement, chosen, rng
        self._may_split = may_split
        self._visits: dict[Site, int] = {}
        self.all_chosen = True

    def answer(self, site: Site, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        may_split, self._may_split = self._may_split, False
        slots = self._placement.get(site, ())
        number = self._visits.get(site, 0)
        if number < len(slots):
            slot, request = slots[number], read_request(method, args, kwargs)
            _, n, k = self._chosen.normals.shape
            if request is not None and request.shape == slot.shape_at(n, k):
                self._visits[site] = number + 1
                normals = self._chosen.coordinates(slot.coordinate, slot.coordinate + slot.width)
                if len(normals) < slot.width:
                    self.all_chosen = False
                    extra = self._rng.ordinary.standard_normal((slot.width - len(normals), n, k))
                    normals = np.concatenate([normals, extra])
                return request.finish(slot.arranged(normals))
            # Only a call that has seen no random number can be dropped without bias.
            if may_split and not self._rng.bypassed:
                raise _TooLarge
            self._visits[site] = len(slots)  # A later match at this site would be an accident.
        self.all_chosen = False
        return getattr(self._rng.ordinary, method)(*args, **kwargs)


class ArrayPointDraws(ArrayDraws):
    """One block's draws, at chosen numbers or ordinary ones."""

    def __init__(
        self, model: Functions, seed: np.random.SeedSequence, coordinates: Coordinates
    ) -> None:
        self._points = PointGenerator(seed)
        super().__init__(model, self._points.ordinary)
        self._coordinates = coordinates
        # A model may rewind its own stream, so keys and spot checks have another.
        own = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 0x6B657973))
        self._own = fast_generator(own)

    def scenarios_at(self, normals: Floats) -> NDArray[Any]:
        if not len(normals) or not self._coordinates.outer:
            return self.scenarios(len(normals))
        stage = _stage(self._model, "outer", self._coordinates.outer_calls)
        chosen = _Chosen(np.asarray(normals, np.float64).T[:, :, None])
        return self._evaluate(stage, None, chosen)

    def values_at(self, scenarios: NDArray[Any], normals: Floats) -> Floats:
        stage = _stage(self._model, "inner", self._coordinates.inner_calls)
        n, k, _ = normals.shape
        piece, out = self._piece_size(stage), None
        width = max(min(k, LONGEST_ROW, piece), 1)
        for row in range(0, n, piece // width):
            rows = slice(row, row + piece // width)
            for column in range(0, k, width):
                columns = slice(column, column + width)
                part = np.ascontiguousarray(normals[rows, columns].transpose(2, 0, 1), np.float64)
                values = self._values(stage, scenarios[rows], part, None, row)
                if not np.isfinite(values).all():
                    raise not_finite("inner", values, row)
                if out is None:
                    out = np.empty((n, k, *values.shape[2:]))
                out[rows, columns] = values
        return np.empty((n, k, *self._trailing.get("inner", ()))) if out is None else out

    def net_means(
        self, scenarios: NDArray[Any], groups: int, size: int, reflection: Floats | None
    ) -> Floats:
        if not len(scenarios) or not self._coordinates.inner:
            return self.means(scenarios, groups, size)
        stage = _stage(self._model, "inner", self._coordinates.inner_calls)
        if reflection is not None:
            reflection = np.ascontiguousarray(reflection, np.float64)
        piece = self._piece_size(stage)
        span = min(groups * size, piece)
        out = None
        for row in range(0, len(scenarios), piece // span):
            some = scenarios[row : row + piece // span]
            keys = self._own.bit_generator.random_raw((self._coordinates.inner, len(some)))
            for first in range(0, groups * size, span):
                values = self._values(
                    stage, some, sobol_normals(keys, first, span), reflection, row
                )
                if out is None:
                    out = np.empty((groups, len(scenarios), *values.shape[2:]))
                if size <= span:
                    finite = average_groups(values, size, out, first // size, row)
                else:
                    finite = _add_to_mean(values, first % size // span, out[first // size, row:])
                if not finite:
                    raise no_mean(values, row)
        assert out is not None
        return out

    def _piece_size(self, stage: _Stage) -> int:
        """Return the draws in a call: a power of two."""
        most = min(PIECE // stage.entries, MOST_NORMALS // max(self._coordinates.inner, 1))
        return 1 << (max(most, 1).bit_length() - 1)

    def _values(
        self,
        stage: _Stage,
        scenarios: NDArray[Any],
        normals: Floats,
        reflection: Floats | None,
        first_row: int,
    ) -> Floats:
        """Return the values (n, k[, d]), which may be the user's buffer and may not be finite."""
        dimensions, n, k = normals.shape
        repeats = max(k // LONGEST_ROW, 1)
        normals = normals.reshape(dimensions, n * repeats, k // repeats)
        chosen = _Chosen(normals)
        if reflection is not None:
            chosen = _Chosen(normals, reflection, _project(normals, reflection))
        rows = scenarios if repeats == 1 else scenarios.repeat(repeats, axis=0)
        try:
            values = self._evaluate(stage, rows, chosen)
        except Fault as fault:
            fault.row = None if fault.row is None else first_row + fault.row // repeats
            raise
        return values.reshape(n, k, *values.shape[2:])

    def _evaluate(
        self, stage: _Stage, scenarios: NDArray[Any] | None, chosen: _Chosen
    ) -> NDArray[Any]:
        """Call the function on all the rows, or on as many at a time as keep to its pattern."""
        n = chosen.normals.shape[1]
        step = 1
        if n == 1 or not stage.per_scenario:
            try:
                return self._call(stage, scenarios, chosen)
            except _TooLarge:
                step = (n + 1) // 2
        # In a loop over scenarios, one that took an extra number would shift all the later ones.
        parts = []
        for start in range(0, n, step):
            rows = slice(start, start + step)
            try:
                some = None if scenarios is None else scenarios[rows]
                parts.append(self._evaluate(stage, some, chosen.rows(rows)).copy())
            except Fault as fault:
                fault.row = None if fault.row is None else start + fault.row
                raise
        return np.concatenate(parts)

    def _call(self, stage: _Stage, scenarios: NDArray[Any] | None, chosen: _Chosen) -> NDArray[Any]:
        _, n, k = chosen.normals.shape
        rng = self._points

        def call(rows: slice, supply: _Supply | None = None) -> object:
            supply = supply or _Supply(stage.placement, chosen.rows(rows), rng, False)
            args = (n,) if scenarios is None else (own_copy(scenarios[rows]), k)
            return rng.run(supply, stage.function, *args)

        supply = _Supply(stage.placement, chosen, rng, n > 1)
        try:
            returned = call(slice(None), supply)
        except (Exception, SystemExit) as error:
            row = None if scenarios is None else row_that_raises(call, n, type(error))
            raise Fault(stage.name, raised(error), row) from error
        if rng.bits.state_read and stage.placement:
            raise Fault(stage.name, f"saves or copies the state of rng, {_USE_RANDOM}")
        is_outer = scenarios is None
        result = as_scenarios(returned, n) if is_outer else as_inner_values(returned, n, k)
        self._require_steady(stage.name, result.shape, 1 if is_outer else 2)
        repeatable = supply.all_chosen and not rng.bypassed
        if self._own.random() < SPOT_CHECKS / (1 if repeatable else 2) and n * k > 1:
            result = result.copy()  # The function may reuse its buffer.
            values = as_floats(result).reshape(n, k, -1) if repeatable else None
            if stage.placement and self._shows_dependence(stage, scenarios, chosen, values):
                outputs = "scenarios" if is_outer else "draws"
                raise Fault(
                    stage.name,
                    f"made {outputs} that depend on one another's random numbers, which the probe "
                    f"at the start had not shown, {_USE_RANDOM}",
                )
        return result

    def _shows_dependence(
        self, stage: _Stage, scenarios: NDArray[Any] | None, chosen: _Chosen, values: Floats | None
    ) -> bool:
        """Repeat a call with new numbers for half of its draws, and see whether the others move."""
        normals = chosen.coordinates()
        changed = self._own.random(normals.shape[1:]) < 0.5
        altered = self._own.standard_normal(normals.shape)
        np.copyto(altered, normals, where=~changed)
        # Flattened numbers can move an output by chance, so it must happen on two streams.
        for seed in self._own.integers(2**62, size=2):
            trials = Trials(stage.name, stage.function, stage.placement, int(seed))
            try:
                if values is not None:
                    after = trials.run(scenarios, altered).values
                    if (
                        after.shape == values.shape
                        and not moved(values, after, changed)[~changed].any()
                    ):
                        return False
                    values = None
                base = trials.run(scenarios, normals)
                first, second = trials.pair(scenarios, normals, base, altered)
            except Fault:
                return False  # These numbers are no part of the estimate.
            if first.next_bits != second.next_bits or first.values.shape != second.values.shape:
                return False  # The other randomness could not be held fixed.
            if not moved(first.values, second.values, changed)[~changed].any():
                return False
        return True


# Sites are positions in this process's code, so each process works them out for itself.
_stages: "weakref.WeakKeyDictionary[Functions, dict[tuple[str, tuple[Call, ...]], _Stage]]"
_stages = weakref.WeakKeyDictionary()


def _stage(model: Functions, name: str, calls: tuple[Call, ...]) -> _Stage:
    known = _stages.setdefault(model, {})
    if (name, calls) not in known:
        n, k = SIZES[name][0]
        outcome = trace(model, name, n, k)
        sites = list(outcome.counts)
        fits = all(c.site < len(sites) and sites[c.site][0] == c.method for c in calls)
        placement = from_calls(calls, sites) if fits else {}
        for visit in outcome.visits:
            slots = placement.get(visit.site, ())
            fits &= visit.number >= len(slots) or visit.shape == slots[visit.number].shape_at(n, k)
        if not fits:
            raise Fault(
                name,
                "does not call rng as it did when the run began; restore it or use a new store",
            )
        entries, looped = outcome.values.shape[2], is_per_scenario(placement)
        known[name, calls] = _Stage(name, getattr(model, name), placement, entries, looped)
    return known[name, calls]


def _add_to_mean(values: Floats, done: int, means: Floats) -> bool:
    """Fold one scenario's ``values`` into ``means[0]``, the mean of ``done`` equal pieces."""
    mean = np.empty((1, 1, *values.shape[2:]))
    if not average_groups(values, values.shape[1], mean, 0, 0):
        return False
    # Halved, so that the gap between two finite means is finite.
    means[0] = means[0] + (mean[0, 0] / 2 - means[0] / 2) * (2 / (done + 1)) if done else mean[0, 0]
    return True


@jit()
def _project(normals: Floats, direction: Floats) -> Floats:
    # Not a matrix product, whose rounding may depend on the number of threads.
    table = normals.reshape(len(normals), -1)
    total = np.zeros(table.shape[1])
    for coordinate in range(len(table)):
        row, weight = table[coordinate], direction[coordinate]
        for i in range(len(total)):
            total[i] += weight * row[i]
    return total.reshape(normals.shape[1:])


@jit()
def _reflect(normals: Floats, direction: Floats, projections: Floats, out: Floats) -> None:
    along = projections.reshape(projections.size)
    for coordinate in range(len(normals)):
        row, target = normals[coordinate].reshape(along.size), out[coordinate].reshape(along.size)
        weight = 2 * direction[coordinate]
        for i in range(len(along)):
            target[i] = row[i] - weight * along[i]
