"""One round of a calibrated run: stop, move the frames, choose a ladder, or sample more."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nested_dask._calibration.decision import Decision, Order
from nested_dask._calibration.error.estimate import ErrorEstimate, parts_of
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.planning import sampler_choice as trial
from nested_dask._calibration.planning import tail_pilot as tail_survey
from nested_dask._calibration.planning.allocation import LEAST_SCENARIOS
from nested_dask._calibration.planning.cost_forecast import CostForecast
from nested_dask._calibration.planning.orders import (
    adds_work,
    cost_so_far,
    ladder_orders,
    next_decision,
    whole_order,
)
from nested_dask._calibration.planning.refitting import (
    better_frames,
    counts_to_repeat,
    deepest_tried,
    have_drifted,
    windows_of,
)
from nested_dask._calibration.planning.stopping import reason_to_stop, scenarios_owed
from nested_dask._calibration.reporting.answer import run_estimate_of
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Windows
from nested_dask._sampling.hierarchy import LevelHierarchy
from nested_dask._types import Floats

_PILOT_SCENARIOS = 256
_MOST_FRESH_STARTS = 32
_MOST_STRAY = 0.4  # Of the aim: the bias that misplaced windows may leave.


@dataclass
class Round:
    """Works out the course that follows ``course``, adding to ``notes`` on the way."""

    problem: Problem
    goal: Goal
    decision: Decision
    totals: Totals
    notes: CalibrationState

    def decide(self) -> Decision:
        self._note(earlier=None)
        self._match_method()
        key = tail_survey.key_of(self.notes)
        if tail := [order for order in self.decision.orders if order.stream.key == key]:
            if adds_work(tail, self.totals):
                return self._next(list(self.decision.orders))
            self.notes = tail_survey.read(self.problem, self.notes, self.totals[key])
        appraisals = {}
        for kind in self.notes.designs:
            appraisal = self.notes.appraise(kind, self.problem, self.goal, self.totals)
            if appraisal is None or appraisal.evidence.counts.sum() < LEAST_SCENARIOS / 4:
                return self._pilot(kind)
            if appraisal.is_converged and not scenarios_owed(appraisal):
                # A tighter target may call for another ladder, so the comparison is open again.
                self._note(designs={kind: appraisal.design}, compared=False)
                return self._stop("converged")
            appraisals[kind] = appraisal

        rivals = self._rivals(appraisals)
        leader = rivals[0]
        self._project(leader)
        if (fresh_start := self._fresh_start(leader)) is not None:
            return fresh_start
        if reason := reason_to_stop(leader.appraisal, self._frames_are_final):
            return self._stop(reason)
        is_open = self.goal.method == "auto" and not self.notes.compared and len(rivals) == 1
        if is_open and trial.is_worth_trying(leader, self.notes.survey, self._least_trial(leader)):
            return self._start_trial(leader)
        pace, left = trial.pace(rivals), self._draws_left / len(rivals)
        orders = [order for rival in rivals for order in rival.orders(self.totals, pace, left)]
        return self._next(orders) if adds_work(orders, self.totals) else self._stop("max_cost")

    @property
    def _cost(self) -> int:
        return cost_so_far(self.decision, self.totals)

    @property
    def _draws_left(self) -> float:
        return np.inf if self.goal.max_cost is None else self.goal.max_cost - self._cost

    @property
    def _frames_are_final(self) -> bool:
        return self.notes.adaptive_epoch >= _MOST_FRESH_STARTS

    def _note(self, **changes: Any) -> None:
        self.notes = replace(self.notes, **changes)

    def _ladder(self, kind: str) -> LevelHierarchy:
        return self.notes.ladder(kind, self.problem, self.goal)

    def _next(self, orders: list[Order], stop_reason: str | None = None) -> Decision:
        return next_decision(self.decision, self.totals, self.notes, orders, stop_reason)

    def _held(self, but: str | None = None) -> list[Order]:
        ladders = [self._ladder(kind) for kind in self.notes.designs if kind != but]
        return [order for ladder in ladders for order in ladder_orders(ladder, self.totals, {})]

    def _stop(self, reason: str) -> Decision:
        if reason in ("converged", "max_cost"):
            self._note(planned=[], projected_cost=float(self._cost))
        return self._next(self._held(), reason)

    def _match_method(self) -> None:
        """Keep to the ladders that the method allows, which a resumed run may have changed."""
        designs = self.notes.designs
        if self.goal.method == "auto" and designs:
            return
        parts = parts_of(self.problem, self.notes.frames)
        kind = "adaptive" if self.goal.method == "adaptive" else "uniform"
        if self.goal.method == "auto":
            kind = trial.first_kind(parts, self.notes.survey)
        if designs and kind not in designs:
            # That ladder may have been sampled and dropped before: its keys cannot be used again.
            self.notes = self.notes.with_frames(self.notes.frames)
        if kind == "adaptive" and kind not in designs:
            self.notes = self.notes.with_windows(windows_of(parts) or [])
        self._note(designs={kind: designs.get(kind)})

    def _pilot(self, kind: str, scenarios: float = 0, rung: int | None = None) -> Decision:
        ladder = self._ladder(kind)
        rung, allowance = rung or ladder.pilot, self._draws_left / 2
        while rung > 1 and ladder.inner_counts[rung] * LEAST_SCENARIOS > allowance:
            rung -= 1
        wanted, affordable = max(scenarios, _PILOT_SCENARIOS), allowance / ladder.inner_counts[rung]
        counts = {rung: min(wanted, affordable)}
        orders = ladder_orders(ladder, self.totals, counts, round_down=affordable <= wanted)
        if not adds_work(orders, self.totals):
            return self._stop("max_cost")
        # A stream that is already held must not be ordered again at another length.
        held = [order.stream.key for order in self.decision.orders]
        is_new = kind == "adaptive" and not any(key[:2] == ladder.key for key in held)
        if is_new and (stream := tail_survey.tail_stream(self.notes, self._draws_left)):
            orders.append(whole_order(stream))
        return self._next(self._held(but=kind) + orders)

    def _least_trial(self, leader: CostForecast) -> float:
        """Return the draws of the other ladder's pilot, if it may be the dearer one."""
        if leader.kind == "uniform":
            return 0.0
        uniform = self._ladder("uniform")
        return _PILOT_SCENARIOS * uniform.typical_draws(uniform.pilot)

    def _start_trial(self, leader: CostForecast) -> Decision:
        """Give the other ladder as much as the leader has had, and keys that it has never used."""
        if leader.kind == "adaptive":
            self._note(epoch=self.notes.epoch + 1, designs=self.notes.designs | {"uniform": None})
            ladder = self._ladder("uniform")
            return self._pilot("uniform", leader.spent / ladder.typical_draws(ladder.pilot))
        self.notes = self.notes.with_windows(self._windows(leader.appraisal))
        self._note(designs=self.notes.designs | {"adaptive": None})
        ladder = self._ladder("adaptive")
        finest = self._ladder("uniform").inner_counts[leader.allocation.design.top]
        rung = max(ladder.rung_reaching(4 * finest), ladder.pilot)
        return self._pilot("adaptive", leader.spent / ladder.typical_draws(rung), rung)

    def _rivals(self, appraisals: dict[str, ErrorEstimate]) -> list[CostForecast]:
        """Return the outlooks of the ladders that stay in use, the cheaper first."""
        outlooks = {
            kind: CostForecast.of(appraisal, self.problem.model.outer_cost, self._draws_left)
            for kind, appraisal in appraisals.items()
        }
        kinds = list(outlooks)
        if len(kinds) > 1:
            kinds = trial.standings(outlooks["uniform"], outlooks["adaptive"], self.notes.survey)
            self._note(compared=len(kinds) == 1)
        self._note(designs={kind: appraisals[kind].design for kind in kinds})
        return [outlooks[kind] for kind in kinds]

    def _project(self, leader: CostForecast) -> None:
        if self.goal.has_target or self.goal.max_cost is not None:
            planned, draws = leader.projection(self._draws_left)
            self._note(planned=planned.tolist(), projected_cost=self._cost + draws)
        else:
            self._note(planned=[], projected_cost=None)

    def _aim(self, appraisal: ErrorEstimate) -> Floats:
        """Return the error that each entry is expected to end with."""
        if not self.goal.has_target and self.goal.max_cost is None:
            return appraisal.error / 8
        within_budget = np.sqrt(self._cost / (self.goal.max_cost or np.inf)) * appraisal.error
        aim = np.fmax(appraisal.target, within_budget)
        return np.where(aim > 0, aim, np.inf)

    def _windows(self, appraisal: ErrorEstimate) -> Windows:
        return windows_of(appraisal.parts, appraisal, self._aim(appraisal)) or []

    def _windows_should_move(self, leader: CostForecast, windows: Windows, aim: Floats) -> bool:
        """Say whether the adaptive ladder would gain by new ``windows``, or is biased without."""
        appraisal = leader.appraisal
        if appraisal.is_found.all():
            is_alone = len(self.notes.designs) == 1
            may_move = is_alone and leader.spent <= trial.EARLY * leader.final_price
        else:
            # A rough quantile moves only an empty window, where any cap would look free.
            may_move = deepest_tried(appraisal.evidence) < appraisal.evidence.finest
        if may_move and have_drifted(self.notes.windows, windows):
            return True
        return bool((appraisal.stray_bias > _MOST_STRAY * aim).any())

    def _fresh_start(self, leader: CostForecast) -> Decision | None:
        """Start sampling afresh if the frames, or the adaptive ladder's windows, are misplaced."""
        appraisal, kind = leader.appraisal, leader.kind
        evidence = appraisal.evidence
        if not any(part.quantity._needs_pilot for part in appraisal.parts):
            return None
        if self._frames_are_final or self._draws_left < 4 * evidence.draws.sum():
            return None
        aim = self._aim(appraisal)
        frames = better_frames(appraisal, aim)
        windows = self._windows(appraisal) if kind == "adaptive" else self.notes.windows
        if frames is not None:
            self.notes = self.notes.with_frames(frames)
        elif kind != "adaptive" or not self._windows_should_move(leader, windows, aim):
            return None
        self.notes = self.notes.with_windows(windows)
        earlier = run_estimate_of(appraisal, self.notes, self._cost).to_json()
        self._note(designs={kind: appraisal.design}, earlier=earlier)
        counts = counts_to_repeat(evidence, self._draws_left)
        is_cut = counts.sum() < evidence.counts.sum() and self.goal.max_cost is not None
        wanted = dict(enumerate(counts))
        return self._next(ladder_orders(self._ladder(kind), {}, wanted, round_down=is_cut))
