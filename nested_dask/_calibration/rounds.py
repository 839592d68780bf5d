"""One round of a calibrated run: stop, move the frames, choose a ladder, or sample more."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nested_dask._calibration.allocation import LEAST_SCENARIOS, Allocation, allocate
from nested_dask._calibration.appraisal import Appraisal, parts_of
from nested_dask._calibration.course import Course, Order
from nested_dask._calibration.evidence import Totals
from nested_dask._calibration.framing import better_frames, have_drifted, windows_of
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.notes import Notes, designs_for
from nested_dask._calibration.orders import adds_work, cost_so_far, ladder_orders, next_course
from nested_dask._calibration.reporting import assessment_of
from nested_dask._calibration.stopping import deeper_look, reason_to_stop, scenarios_owed
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Windows
from nested_dask._types import Floats

PILOT_SCENARIOS = 256
_GROWTH = 4.0  # The most that one round multiplies the cost by.
_HORIZON = 16.0  # Designs are compared at this multiple of the cost so far.
_LAST_STRIDE = 1.6  # Within this factor of the end, go all the way.
_SCOUTING = 0.02  # Of each round, spent one rung beyond the design to check the bias.
_MOST_EPOCHS = 32

# How `auto` tries adaptive counts: for few thresholds, when the run is long enough to repay it.
_MOST_WINDOWS = 8
_LATEST_START = 0.1  # Of the projected price.
# The trial ends once one ladder is cheaper by this factor, which shrinks as the evidence grows.
_TRIAL_SHARES = (0.002, 0.05)
_CLEAR_LEADS = (6.0, 1.0)
_LONGEST_RUN = 2**30  # A longer or an open-ended run has a trial no longer than this one's.


@dataclass(frozen=True)
class _Outlook:
    """One ladder's appraisal, and the best use of more draws. Prices count ``outer_cost``."""

    appraisal: Appraisal
    prices: Floats
    allocation: Allocation

    @property
    def spent(self) -> float:
        return float(self.appraisal.evidence.counts @ self.prices)

    @property
    def stretch(self) -> float:
        """By what factor the allocation falls short of the targets."""
        return float(max(self.allocation.score, 1.0) ** self.appraisal.evidence.ladder.cost_order)

    @property
    def final_price(self) -> float:
        return (self.spent + self.allocation.price) * self.stretch


@dataclass
class Round:
    problem: Problem
    goal: Goal
    course: Course
    totals: Totals
    notes: Notes

    def decide(self) -> Course:
        self._note(earlier=None)
        self._match_method()
        appraisals = {}
        for kind in self.notes.designs:
            appraisal = self.notes.appraise(kind, self.problem, self.goal, self.totals)
            if appraisal is None or appraisal.evidence.counts.sum() < LEAST_SCENARIOS / 4:
                return self._pilot(kind, PILOT_SCENARIOS)
            appraisals[kind] = appraisal
        self._note(designs={kind: appraisal.design for kind, appraisal in appraisals.items()})

        for kind, appraisal in appraisals.items():
            if appraisal.is_converged and not scenarios_owed(appraisal):
                self._note(designs={kind: appraisal.design}, compared=len(appraisals) > 1)
                return self._stop("converged")
        outlooks = self._compare({kind: self._outlook(a) for kind, a in appraisals.items()})
        leader = next(iter(outlooks.values()))
        self._project(leader)
        if (reframed := self._reframe(leader)) is not None:
            return reframed
        if reason := reason_to_stop(leader.appraisal, self.notes.adaptive_epoch >= _MOST_EPOCHS):
            return self._stop(reason)
        if self._should_try_adaptive(leader):
            return self._start_trial(leader)
        rivals = list(outlooks.values())
        orders = [order for outlook in rivals for order in self._extend(outlook, rivals)]
        if not adds_work(orders, self.totals):
            return self._stop("max_cost")
        return self._next(orders)

    def _note(self, **changes: Any) -> None:
        self.notes = replace(self.notes, **changes)

    def _next(self, orders: list[Order], stop_reason: str | None = None) -> Course:
        return next_course(self.course, self.totals, self.notes, orders, stop_reason)

    @property
    def _cost(self) -> int:
        return cost_so_far(self.course, self.totals)

    @property
    def _draws_left(self) -> float:
        return np.inf if self.goal.max_cost is None else self.goal.max_cost - self._cost

    def _held(self) -> list[Order]:
        ladders = [self.notes.ladder(kind, self.problem, self.goal) for kind in self.notes.designs]
        return [order for ladder in ladders for order in ladder_orders(ladder, self.totals, {})]

    def _stop(self, reason: str) -> Course:
        if reason in ("converged", "max_cost"):
            self._note(planned=[])
        if reason == "converged":
            self._note(projected_cost=float(self._cost))
        return self._next(self._held(), reason)

    def _match_method(self) -> None:
        """Keep to the ladders that the method allows, which a resumed run may have changed."""
        designs = self.notes.designs
        if self.goal.method == "auto" and designs:
            return
        kind = "adaptive" if self.goal.method == "adaptive" else "uniform"
        if designs and kind not in designs:
            # That ladder may have been sampled and dropped before: its keys cannot be used again.
            self.notes = self.notes.with_frames(self.notes.frames)
        if kind == "adaptive" and kind not in designs:
            windows = windows_of(parts_of(self.problem, self.notes.frames))
            self.notes = self.notes.with_windows(windows or [])
        self._note(designs={kind: designs.get(kind)})

    def _pilot(self, kind: str, scenarios: float, rung: int | None = None) -> Course:
        ladder = self.notes.ladder(kind, self.problem, self.goal)
        rung, allowance = rung or ladder.pilot, self._draws_left / 2
        while rung > 1 and ladder.inner_counts[rung] * LEAST_SCENARIOS > allowance:
            rung -= 1
        affordable = allowance / ladder.inner_counts[rung]
        counts = {rung: min(max(scenarios, PILOT_SCENARIOS), affordable)}
        orders = ladder_orders(ladder, self.totals, counts, round_down=affordable <= counts[rung])
        if not adds_work(orders, self.totals):
            return self._stop("max_cost")
        others = [order for order in self._held() if order.stream.key[:2] != ladder.key]
        return self._next(others + orders)

    def _outlook(self, appraisal: Appraisal) -> _Outlook:
        evidence = appraisal.evidence
        prices = evidence.draws_per_scenario + self.problem.model.outer_cost
        spent = float(evidence.counts @ prices)
        left = self._draws_left * spent / evidence.draws.sum()
        budget = max(min((_HORIZON - 1) * spent, left), 0.0)
        allocation = allocate(appraisal, designs_for(self.goal, appraisal), prices, budget)
        return _Outlook(appraisal, prices, allocation)

    def _trial_share(self, outlook: _Outlook) -> float:
        """Return what a ladder has spent, as a share of the run."""
        final = min(outlook.final_price, self.goal.max_cost or np.inf, _LONGEST_RUN)
        return outlook.spent / final

    def _should_try_adaptive(self, leader: _Outlook) -> bool:
        if self.goal.method != "auto" or self.notes.compared or "adaptive" in self.notes.designs:
            return False
        windows = windows_of(leader.appraisal.parts)
        if windows is None or len(windows) > _MOST_WINDOWS or not leader.appraisal.is_found.all():
            return False
        is_noisy = self.notes.survey.inner_variance > 0
        return is_noisy and self._trial_share(leader) <= _LATEST_START

    def _start_trial(self, leader: _Outlook) -> Course:
        """Give the adaptive ladder as much as the uniform one has had, at a cap to match it."""
        self.notes = self.notes.with_windows(self._windows(leader.appraisal))
        self._note(designs=self.notes.designs | {"adaptive": None})
        ladder = self.notes.ladder("adaptive", self.problem, self.goal)
        finest = leader.appraisal.evidence.ladder.inner_counts[leader.allocation.design.top]
        rung = max(ladder.rung_reaching(4 * finest), ladder.pilot)
        return self._pilot("adaptive", leader.spent / ladder.typical_draws(rung), rung)

    def _compare(self, outlooks: dict[str, _Outlook]) -> dict[str, _Outlook]:
        """Put the cheaper ladder first, and drop the other once the trial is over."""
        if len(outlooks) == 1:
            return outlooks
        uniform, adaptive = outlooks["uniform"], outlooks["adaptive"]
        # Without a target, each is measured against its own spread: use one measure for both.
        ratio = adaptive.final_price / uniform.final_price
        if not self.goal.has_target:
            ratio *= float(np.median(adaptive.appraisal.spread / uniform.appraisal.spread)) ** 2
        if not adaptive.appraisal.is_found.all():
            ratio = 1.0
        order = ["adaptive", "uniform"] if ratio < 1 else ["uniform", "adaptive"]
        leader = outlooks[order[0]]
        share = np.log(self._trial_share(leader))
        if abs(np.log(ratio)) >= np.interp(
            share, np.log(_TRIAL_SHARES), np.log(_CLEAR_LEADS), np.inf
        ):
            order = order[:1]
            self._note(compared=True)
        self._note(designs={kind: self.notes.designs[kind] for kind in order})
        return {kind: outlooks[kind] for kind in order}

    def _project(self, leader: _Outlook) -> None:
        evidence = leader.appraisal.evidence
        held, draws = evidence.counts, evidence.draws_per_scenario
        planned = leader.allocation.counts * leader.stretch
        more = float((planned - held) @ draws)
        if more > self._draws_left > 0:
            planned = held + (planned - held) * self._draws_left / more
            more = self._draws_left
        if self.goal.has_target or self.goal.max_cost is not None:
            self._note(planned=planned.tolist(), projected_cost=self._cost + more)
        else:
            self._note(planned=[], projected_cost=None)

    def _aim(self, appraisal: Appraisal) -> Floats:
        """Return the error that each entry is expected to end with."""
        if not self.goal.has_target and self.goal.max_cost is None:
            return appraisal.error / 8
        within_budget = np.sqrt(self._cost / (self.goal.max_cost or np.inf)) * appraisal.error
        aim = np.fmax(appraisal.target, within_budget)
        return np.where(aim > 0, aim, np.inf)

    def _windows(self, appraisal: Appraisal) -> Windows:
        return windows_of(appraisal.parts, appraisal, self._aim(appraisal)) or []

    def _reframe(self, leader: _Outlook) -> Course | None:
        """Start sampling afresh if the frames, or the adaptive ladder's windows, are misplaced."""
        appraisal, kind = leader.appraisal, next(iter(self.notes.designs))
        evidence = appraisal.evidence
        if not any(part.quantity._needs_pilot for part in appraisal.parts):
            return None
        if self.notes.adaptive_epoch >= _MOST_EPOCHS or self._draws_left < 4 * evidence.draws.sum():
            return None
        frames = better_frames(appraisal, self._aim(appraisal))
        windows = self._windows(appraisal) if kind == "adaptive" else self.notes.windows
        early = leader.spent <= _LATEST_START * leader.final_price and len(self.notes.designs) == 1
        if frames is not None:
            self.notes = self.notes.with_frames(frames)
        elif kind != "adaptive" or not early or not have_drifted(self.notes.windows, windows):
            return None
        self.notes = self.notes.with_windows(windows)
        earlier = assessment_of(appraisal, self.notes, self._cost).to_json()
        self._note(designs={kind: appraisal.design}, earlier=earlier)
        # At the same size, so that the new frames are judged on as much evidence as the old.
        ladder = self.notes.ladder(kind, self.problem, self.goal)
        return self._next(ladder_orders(ladder, {}, dict(enumerate(evidence.counts))))

    def _extend(self, outlook: _Outlook, rivals: list[_Outlook]) -> list[Order]:
        appraisal, allocation = outlook.appraisal, outlook.allocation
        evidence, held = appraisal.evidence, appraisal.evidence.counts
        owed = scenarios_owed(appraisal)
        if look := deeper_look(appraisal):
            counts, ahead, owed = held.copy(), held, owed | look
        else:
            counts = self._stride(outlook, rivals)
            ahead = np.minimum(allocation.counts, _GROWTH * counts) * 0.9
        for rung, scenarios in owed.items():
            counts[rung] = max(counts[rung], held[rung] + scenarios)
        counts, capped = self._within_budget(counts, outlook, len(rivals))
        if self.goal.max_cost is not None:
            ahead = self._within_budget(np.maximum(ahead, counts), outlook, len(rivals))[0]
        wanted, later = dict(enumerate(counts)), dict(enumerate(ahead))
        return ladder_orders(evidence.ladder, self.totals, wanted, later, round_down=capped)

    def _stride(self, outlook: _Outlook, rivals: list[_Outlook]) -> Floats:
        """Return scenarios by rung for a part of the way, so that later rounds can correct it."""
        allocation, spent = outlook.allocation, outlook.spent
        evidence = outlook.appraisal.evidence
        held, top = evidence.counts, allocation.design.top
        final = min(outlook.final_price, spent + self._draws_left * spent / evidence.draws.sum())
        price = final - spent
        if final > _LAST_STRIDE * spent:
            price = min(final / 1.3, _GROWTH * spent) - spent
        if len(rivals) > 1:
            pace = min(rival.spent for rival in rivals)
            # Rivals advance together, and slowly once the choice is near.
            near = self._trial_share(outlook) > _TRIAL_SHARES[0]
            price = min(price, max((2.0 if near else _GROWTH) * pace - spent, 0.0))
        # The race may think itself done when the sampled error says otherwise.
        price = max(price, np.clip((outlook.appraisal.scores.max() - 1) / 4, 0.01, 0.1) * spent)
        added = allocation.counts - held
        if added @ outlook.prices <= 0:
            added = held
        counts: Floats = held + added * price / (added @ outlook.prices)
        if not evidence.differences.count[top] and top:
            counts[top] = max(counts[top], LEAST_SCENARIOS)
        if top + 1 < len(counts):
            scouts = _SCOUTING * price / outlook.prices[top + 1]
            if counts[top + 1] + scouts >= LEAST_SCENARIOS:
                counts[top + 1] += scouts
        return counts

    def _within_budget(
        self, counts: Floats, outlook: _Outlook, ladders: int
    ) -> tuple[Floats, bool]:
        """Scale new work down to the budget, and say whether whole blocks might overrun it."""
        evidence = outlook.appraisal.evidence
        added, left = counts - evidence.counts, self._draws_left / ladders
        draws = evidence.most_draws_per_scenario
        cost = float(added @ draws)
        # Rounding up to whole blocks adds less than this.
        growth = self.notes.growth
        slack = (cost + evidence.draws.sum()) / growth.per_size
        slack += evidence.rungs * max(growth.first, draws[-1])
        if evidence.ladder.coupling == "adaptive":
            # Its cost is random: leave room for a share of error, and for a few runs to the cap.
            finest = np.flatnonzero(counts)[-1]
            left = 0.7 * left - 4 * evidence.ladder.inner_counts[finest]
        if cost + 2 * slack <= left:
            return counts, False
        return evidence.counts + added * np.clip(left / max(cost, 1.0), 0.0, 1.0), True
