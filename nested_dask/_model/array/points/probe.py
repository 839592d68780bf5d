"""Finds the random numbers of a `Model` that a sampler may choose, and shows that it is sound.

Output (i, j) must be one fixed function of scenario i and of the numbers meant for it. The sizes
of the generator calls suggest which those are. The probe then changes some draws' numbers, and
moves draws into calls of other sizes, and requires every other output to stay as it was.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.draws import PIECE, Functions
from nested_dask._model.array.points.generator import Site
from nested_dask._model.array.points.patterns import (
    SEED,
    SIZES,
    candidates,
    numbered,
    ordinary_scenarios,
    shared_method,
    trace,
)
from nested_dask._model.array.points.placement import (
    LONGEST_ROW,
    MOST_COORDINATES,
    Axis,
    Placement,
    Slot,
    as_calls,
    coordinate_count,
    is_per_scenario,
    layouts,
    total_width,
)
from nested_dask._model.array.points.trials import (
    TOLERANCE,
    Flattening,
    Outcome,
    Trials,
    count_check,
    moved,
)
from nested_dask._model.base import Fault
from nested_dask._model.checks.sketch import as_floats
from nested_dask._model.coordinates import Coordinates
from nested_dask._model.scenarios import Scenarios
from nested_dask._types import Floats

# Each of these numbers trades the cost of the probe against what it can see.
# The (n, k) of the tests, and how far their numbers are spread beyond the normal law.
_TESTS = {
    "outer": ((7, 1, 0.0), (16, 1, 1.0), (128, 1, 0.5), (24, 1, 1.0)),
    "inner": ((3, 5, 0.0), (4, 8, 1.0), (1, LONGEST_ROW, 0.5)),
}
_TAIL_SCENARIOS, _TAIL_DRAWS, _TAIL_REACH = 12, 4, 4.5
_POOL, _TABLE_POOL = 64, 16_384  # Scenarios from which the most extreme are picked.
_FEWEST_MOVES = 4  # Outputs that must be seen to follow their own numbers.
_EXTRA_TESTS = 3  # For outputs that seldom move.
_LAYOUT_TESTS, _MOST_LAYOUT_BYTES = 16, 2**25
_FURTHEST = 6.0


class _Refused(Exception):
    """The function can take no chosen numbers. The message says why."""


class _Misfit(Exception):
    """Sites did not keep to their pattern. Each may keep this many leading visits."""

    def __init__(self, visits: dict[Site, int]) -> None:
        self.visits = visits


def find_coordinates(model: Functions) -> Coordinates:
    before, outer = count_check(0), _Probe(model, "outer")
    if isinstance(model.outer, Scenarios):
        outer_reason = "the scenarios are a table"
    else:
        outer_reason = outer.run()
    inner = _Probe(model, "inner", outer)
    inner_reason = inner.run()
    return Coordinates(
        coordinate_count(outer.placement),
        coordinate_count(inner.placement),
        as_calls(outer.placement, outer.sites),
        as_calls(inner.placement, inner.sites),
        outer_reason,
        inner_reason,
        probe_draws=count_check(0) - before,
        check_draws=PIECE,
    )


class _Probe:
    """The probe of one function. That of ``inner`` asks that of ``outer`` for tail scenarios."""

    def __init__(self, model: Functions, name: str, outer: "_Probe | None" = None) -> None:
        self.placement: Placement = {}
        self.sites: list[Site] = []
        self._model, self._name, self._outer = model, name, outer
        self._function: Callable[..., object] = getattr(model, name)
        self._rng = np.random.default_rng(SEED)
        self._traces: list[Outcome] = []
        self._pool: NDArray[Any] | None = None
        self._uneven: set[Site] = set()  # Placed sites whose number of visits varies.
        self._moves = 0
        self._rearranged = False

    def run(self) -> str:
        """Find the placement. Return why any of the function's numbers are left out of it."""
        try:
            self._place()
        except (_Refused, Fault) as refusal:  # The run itself reports a fault, if it meets it.
            self.placement = {}
            return str(refusal)
        return self._left_out()

    def _place(self) -> None:
        name = self._name
        self._traces = [trace(self._model, name, n, k) for n, k in SIZES[name]]
        self.sites = list(self._traces[0].counts)
        for outcome in self._traces:
            self._require_no_copy(outcome)
        if method := shared_method(self._traces, name):
            raise _Refused(f"{name} shares numbers from rng.{method} among its {self._outputs}")
        self.placement = candidates(self._traces)
        if self._outer is not None and self.placement:
            table = isinstance(self._model.outer, Scenarios)
            self._pool = ordinary_scenarios(self._model, _TABLE_POOL if table else _POOL)
        while self.placement:
            try:
                self._find_layouts()
                self._test_all()
                return
            except _Misfit as misfit:
                looped = is_per_scenario(self.placement)
                kept = {
                    site: []
                    if looped and site in misfit.visits
                    else slots[: misfit.visits.get(site)]
                    for site, slots in self.placement.items()
                }
                self.placement = numbered({s: v for s, v in kept.items() if v}, self._traces)

    @property
    def _outputs(self) -> str:
        return "draws" if self._name == "inner" else "scenarios"

    def _left_out(self) -> str:
        methods: dict[str, None] = {}
        too_many = False
        for outcome in self._traces:
            for visit in outcome.visits:
                slots = self.placement.get(visit.site, [])
                if visit.number < len(slots) or (slots and slots[0].per_scenario):
                    continue
                if not visit.from_normals:
                    methods[f"rng.{visit.site[0]}"] = None
                elif coordinate_count(self.placement) == MOST_COORDINATES:
                    too_many = True
                else:
                    methods[f"rng.{visit.site[0]} in calls that follow no fixed pattern"] = None
            if outcome.bypassed:
                methods["rng's bit generator or a generator spawned from it"] = None
        reasons = [f"{self._name} draws from {' and from '.join(methods)}"] if methods else []
        if too_many or total_width(self.placement) > MOST_COORDINATES:
            reasons.append(
                f"{self._name} takes more than {MOST_COORDINATES:,} numbers for each of its "
                f"{self._outputs}"
            )
        if not reasons and not self.placement:
            return f"{self._name} takes no random numbers"
        return ", and ".join(reasons)

    def _find_layouts(self) -> None:
        """Settle how each flat array is reshaped, by seeing which outputs its numbers move."""
        for site, slots in self.placement.items():
            for shape in dict.fromkeys(slot.shape for slot in slots):
                if len(layouts(shape)) > 1:
                    layout = self._layout(site, shape)
                    slots[:] = [replace(s, layout=layout) if s.shape == shape else s for s in slots]

    def _layout(self, site: Site, shape: tuple[Axis, ...]) -> tuple[int, ...]:
        n, k = SIZES[self._name][1]
        slots = [slot for slot in self.placement[site] if slot.shape == shape]
        width, rows = slots[0].width, 1 if slots[0].per_scenario else n
        undecided = _Misfit({site: self.placement[site].index(slots[0])})
        if len(layouts(shape)) * width * rows * k > _MOST_LAYOUT_BYTES:
            raise undecided
        # For each layout, the draw that owns each number in the call's array.
        draws = np.broadcast_to(
            np.arange(rows * k, dtype=np.uint8).reshape(rows, k), (width, rows, k)
        )
        owners = {way: Slot(shape, way).arranged(draws).ravel() for way in layouts(shape)}
        places = slots[0].arranged(np.arange(draws.size).reshape(draws.shape)).ravel()
        for attempt in range(_LAYOUT_TESTS):
            scenarios, trials = self._scenarios(rows), self._trials()
            normals = self._normals(rows, k, min(attempt / 4, 1.0))
            picked = self._telling_numbers(np.array(list(owners.values())), attempt % 2 == 0)
            own, i, j = np.unravel_index(places[picked], draws.shape)
            altered = normals.copy()
            for slot in slots:
                where = slot.coordinate + own, i, j
                altered[where] = self._far_from(normals[where], len(slots) * len(own))
            with suppress(Fault):
                base = trials.run(scenarios, normals)
                base, other = trials.pair(scenarios, normals, base, altered)
                self._require_pattern(other)
                moves = moved(base.values, other.values, np.ones((rows, k), bool))
                seen = np.flatnonzero(moves)
                owners = {w: o for w, o in owners.items() if np.isin(seen, o[picked]).all()}
            if not owners:
                raise self._dependence()
            if len(owners) == 1:
                return next(iter(owners))
        raise undecided

    def _telling_numbers(self, owners: NDArray[np.uint8], single: bool) -> NDArray[np.bool_]:
        """Pick a number on whose owner the layouts disagree, or, for a larger change, several."""
        variety = np.count_nonzero(np.diff(np.sort(owners, axis=0), axis=0), axis=0)
        number = self._rng.choice(np.flatnonzero(variety == variety.max()))
        owner = owners[0, number]
        rival = owners[np.flatnonzero(owners[:, number] != owner)[0]]
        picked: NDArray[np.bool_] = (owners[0] == owner) & (rival != owner)
        if single:
            picked &= np.arange(len(picked)) == number
        return picked

    def _far_from(self, normals: Floats, count: int) -> Floats:
        step = 0.5 + 3 / math.sqrt(count)
        side = -1.0 if normals.sum() > 0 else 1.0
        return _folded(normals + side * step * self._rng.uniform(0.5, 1.5, len(normals)))

    def _test_all(self) -> None:
        self._moves, self._rearranged = 0, False
        self._uneven = set()
        for outcome in self._traces:
            self._note_visits(outcome)
        try:
            for n, k, spread in _TESTS[self._name]:
                self._test_or_ease(n, k, spread)
            if self._outer is not None:
                self._test_tails(self._outer)
            n, k, _ = _TESTS[self._name][1]
            for _ in range(_EXTRA_TESTS):
                if self._moves < _FEWEST_MOVES:
                    self._test_or_ease(n, k, 1.5)
        except _Refused:
            if not self._uneven:
                raise
            self._rearranged = False
        if self._uneven and not self._rearranged:
            # A loop that ends early is harmless. One that skips a turn shifts the later numbers.
            raise _Misfit(dict.fromkeys(self._uneven, 0))
        if self._moves < _FEWEST_MOVES:
            raise _Refused(
                f"{self._name}'s {self._outputs} change too seldom to show which random numbers "
                f"each one uses"
            )

    def _test_or_ease(self, n: int, k: int, spread: float) -> None:
        """Test, and fall back on ordinary numbers if the function fails on extreme ones."""
        try:
            self._test(self._scenarios(n), n, k, spread)
        except Fault:
            if not spread:
                raise
            self._test(self._scenarios(n), n, k, 0.0)

    def _test_tails(self, outer: "_Probe") -> None:
        assert self._pool is not None
        table = as_floats(self._pool)
        ends = np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel()
        rows = list(dict.fromkeys([*ends, *range(_TAIL_SCENARIOS)]))[:_TAIL_SCENARIOS]
        for reach, spread in ((_TAIL_REACH, 0.5), (_TAIL_REACH, 0.0), (3.0, 0.0), (0.0, 0.0)):
            with suppress(Fault):
                scenarios = self._pool[rows]
                if outer.placement and reach:
                    far = outer._far_scenarios(_TAIL_SCENARIOS - 4, reach)
                    scenarios = np.concatenate([far, scenarios[:4]])
                self._test(scenarios, len(scenarios), _TAIL_DRAWS, spread)
                return

    def _far_scenarios(self, count: int, reach: float) -> NDArray[Any]:
        """Return scenarios at both ends of the diagonal, of the first axes, and of other lines."""
        dimensions = total_width(self.placement)
        lines = self._rng.standard_normal((count // 2, dimensions))
        lines[0] = 1.0
        lines[1 : 1 + dimensions] = np.eye(dimensions)[: len(lines) - 1]
        lines *= reach / np.linalg.norm(lines, axis=1, keepdims=True)
        lines[1 + dimensions :] *= 0.7
        return self._trials().run(None, np.vstack([lines, -lines]).T[:, :, None]).scenarios

    def _test(self, scenarios: NDArray[Any] | None, n: int, k: int, spread: float) -> None:
        trials, normals = self._trials(), self._normals(n, k, spread)
        base = trials.run(scenarios, normals)
        self._require_pattern(base)
        half = self._half(n, k)
        for changed in (half, ~half) if n * k < 32 else (half,):
            altered = np.where(changed, self._normals(n, k, spread), normals)
            first, second = trials.pair(scenarios, normals, base, altered)
            self._require_pattern(second)
            moves = moved(first.values, second.values, changed)
            if moves[~changed].any():
                raise self._dependence()
            self._moves += int(moves.sum())
        if not (base.opaque or base.bypassed):
            with suppress(Fault):  # Flattened numbers may not suit the function.
                self._test_rearranged(trials, scenarios, normals, base)

    def _test_rearranged(
        self, trials: Trials, scenarios: NDArray[Any] | None, normals: Floats, base: Outcome
    ) -> None:
        """Require draws to keep their values at other positions, in calls of other sizes."""
        _, n, k = normals.shape
        flattening = Flattening(None, 1 + 2 * max(base.counts.values()))
        if base.ordinary_shapes():
            base = trials.run(scenarios, normals, None, flattening)
        rows, columns = self._rng.permutation(n), self._rng.permutation(k)
        most = rows if k > 1 else rows[: n // 2 + 1], columns[: min((k + 1) // 2, 16)]
        for i, j in (most, (rows[-1:], columns[-1:])):
            some = None if scenarios is None else scenarios[i]
            other = trials.run(some, normals[:, i][:, :, j], None, flattening)
            self._require_pattern(other)
            if other.opaque or other.bypassed:
                return
            if other.values.shape[2] != base.values.shape[2]:
                raise self._dependence()
            # Against a shifted copy, each output's move is its distance from a neighbour.
            before = np.concatenate([base.values, base.values])
            after = np.concatenate([base.values, np.roll(base.values, 1, axis=int(k > 1))])
            after[np.ix_(i, j)] = other.values
            shifted = np.arange(2 * n * k).reshape(2 * n, k) >= n * k
            # Sums may now be added up in another order, perhaps in single precision.
            if moved(before, after, shifted, 10 * TOLERANCE)[:n].any():
                raise _Refused(
                    f"{self._name}'s {self._outputs} depend on their position in the call, or on "
                    f"the other {self._outputs} in it"
                )
        self._rearranged = True

    def _dependence(self) -> _Refused:
        return _Refused(
            f"{self._name}'s {self._outputs} depend on one another's random numbers, as with "
            f"moment matching, antithetic pairs or a regression across paths"
        )

    def _require_no_copy(self, outcome: Outcome) -> None:
        if outcome.state_read:
            raise _Refused(f"{self._name} saves or copies the state of rng")

    def _require_pattern(self, outcome: Outcome) -> None:
        self._require_no_copy(outcome)
        misfits = outcome.departures | {s: 0 for s in self.placement if not outcome.counts[s]}
        if misfits:
            raise _Misfit(misfits)
        self._note_visits(outcome)
        if self._uneven and is_per_scenario(self.placement):
            raise _Misfit(dict.fromkeys(self._uneven, 0))

    def _note_visits(self, outcome: Outcome) -> None:
        for site, slots in self.placement.items():
            if slots[0].per_scenario:
                if outcome.counts[site] != len(slots) * len(outcome.values):
                    self._uneven.add(site)
            elif outcome.counts[site] < len(slots):
                self._uneven.add(site)

    def _trials(self) -> Trials:
        return Trials(self._name, self._function, self.placement, int(self._rng.integers(2**62)))

    def _scenarios(self, count: int) -> NDArray[Any] | None:
        if self._pool is None:
            return None
        return self._pool[self._rng.choice(len(self._pool), count, replace=False)]

    def _half(self, n: int, k: int) -> NDArray[np.bool_]:
        """Pick half of each scenario's draws at random, or half of the scenarios."""
        alternate = np.arange(n * k).reshape(n, k) % 2 == 0
        return self._rng.permuted(alternate, axis=int(k > 1))

    def _normals(self, n: int, k: int, spread: float) -> Floats:
        """Return normals, each draw's stretched and shifted so as to reach rare payoffs."""
        dimensions = total_width(self.placement)
        normals = self._rng.standard_normal((dimensions, n, k))
        normals *= 1 + 2 * spread * self._rng.random((n, k))
        normals += 3 * spread / math.sqrt(dimensions) * self._rng.standard_normal((n, k))
        return _folded(normals)


def _folded(normals: Floats) -> Floats:
    """Bring values within _FURTHEST. Clipping would make different draws share a value."""
    size = np.abs(normals)
    return np.where(size > _FURTHEST, np.sign(normals) * (_FURTHEST - size % 1), normals)
