"""What one ladder would cost to finish, and how much of that to sample in the next round."""

from dataclasses import dataclass

import numpy as np

from nested_dask._calibration.decision import Order
from nested_dask._calibration.error.estimate import ErrorEstimate
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.planning.allocation import LEAST_SCENARIOS, Allocation, allocate
from nested_dask._calibration.planning.orders import ladder_orders
from nested_dask._calibration.planning.stopping import deeper_look, scenarios_owed
from nested_dask._calibration.state import designs_for
from nested_dask._types import Floats

GROWTH = 4.0  # What a round in mid-run multiplies the cost by.
# Strides shorten toward the end, which is only an estimate, and one that better knowledge of the
# bias tends to bring nearer.
_FACTORS_LEFT = (1.0, 1.3, 2.0, 4.0, 16.0, 64.0, 2000.0)
_STRIDES = (1.0, 1.3, 1.5, 2.0, 3.0, GROWTH, 8.0)
_HORIZON = 16.0  # Estimators are compared at this multiple of the cost so far.
_SCOUTING = 0.02  # Of each round, spent one rung beyond the design to check the bias.


@dataclass(frozen=True)
class CostForecast:
    """An appraisal, and the best use of more draws. A *price* counts ``outer_cost`` too."""

    appraisal: ErrorEstimate
    prices: Floats
    spent: float
    affordable: float
    allocation: Allocation

    @staticmethod
    def of(appraisal: ErrorEstimate, outer_cost: float, draws_left: float) -> "CostForecast":
        evidence = appraisal.evidence
        prices = evidence.draws_per_scenario + outer_cost
        spent = float(evidence.counts @ prices)
        affordable = max(draws_left * spent / evidence.draws.sum(), 0.0)
        budget = min((_HORIZON - 1) * spent, affordable)
        allocation = allocate(appraisal, designs_for(appraisal), prices, budget)
        return CostForecast(appraisal, prices, spent, affordable, allocation)

    @property
    def kind(self) -> str:
        return "adaptive" if self.appraisal.evidence.ladder.coupling == "adaptive" else "uniform"

    @property
    def stretch(self) -> float:
        """By what factor the allocation falls short of the targets."""
        return float(max(self.allocation.score, 1.0) ** self.appraisal.evidence.ladder.cost_order)

    @property
    def final_price(self) -> float:
        return (self.spent + self.allocation.price) * self.stretch

    def projection(self, draws_left: float) -> tuple[Floats, float]:
        """Return the scenarios by rung at the end of the run, and the inner draws until then."""
        evidence = self.appraisal.evidence
        added = self.allocation.counts * self.stretch - evidence.counts
        draws = float(added @ evidence.draws_per_scenario)
        share = min(max(draws_left, 0.0) / draws, 1.0) if draws > 0 else 0.0
        return evidence.counts + share * added, share * draws

    def orders(self, totals: Totals, most_price: float, draws_left: float) -> list[Order]:
        """Order the next round: a part of the way, so that later rounds can correct it."""
        appraisal = self.appraisal
        held, owed = appraisal.evidence.counts, scenarios_owed(appraisal)
        if look := deeper_look(appraisal):
            counts, ahead, owed = held.copy(), held, owed | look
        else:
            counts = self._stride(most_price)
            ahead = 0.9 * np.minimum(self.allocation.counts, GROWTH * counts)
        for rung, scenarios in owed.items():
            counts[rung] = max(counts[rung], held[rung] + scenarios)
        counts, is_tight = self._within_budget(counts, draws_left)
        ahead = self._within_budget(np.maximum(ahead, counts), draws_left)[0]
        wanted, later = dict(enumerate(counts)), dict(enumerate(ahead))
        return ladder_orders(appraisal.evidence.ladder, totals, wanted, later, round_down=is_tight)

    def _stride(self, most_price: float) -> Floats:
        spent, evidence = self.spent, self.appraisal.evidence
        final = min(self.final_price, spent + self.affordable)
        left = np.log(final / spent)
        final = spent * np.exp(np.interp(left, np.log(_FACTORS_LEFT), np.log(_STRIDES)))
        # The race may think itself done when the sampled error says otherwise.
        least = np.clip((self.appraisal.scores.max() - 1) / 4, 0.01, 0.1) * spent
        price = max(min(final, most_price) - spent, least)
        added = self.allocation.counts - evidence.counts
        if added @ self.prices <= 0:
            added = evidence.counts
        counts: Floats = evidence.counts + added * price / (added @ self.prices)
        top = self.allocation.design.top
        if top and not evidence.differences.count[top]:
            counts[top] = max(counts[top], LEAST_SCENARIOS)
        if top + 1 < len(counts):
            scouts = _SCOUTING * price / self.prices[top + 1]
            if counts[top + 1] + scouts >= LEAST_SCENARIOS:
                counts[top + 1] += scouts
        return counts

    def _within_budget(self, counts: Floats, left: float) -> tuple[Floats, bool]:
        """Scale new work down to the budget, and say whether whole blocks might overrun it."""
        evidence = self.appraisal.evidence
        ladder, draws = evidence.ladder, evidence.most_draws_per_scenario
        added = counts - evidence.counts
        cost = float(added @ draws)
        # Rounding up to whole blocks adds less than this.
        slack = (cost + evidence.draws.sum()) / min(max(ladder.growth.per_size, 16), 64)
        slack += evidence.rungs * max(ladder.growth.first, draws[-1])
        if ladder.coupling == "adaptive":
            # Its cost is random: leave room for a share of error, and for a few runs to the cap.
            left = 0.7 * left - 4 * ladder.inner_counts[np.flatnonzero(counts)[-1]]
        if cost + 2 * slack <= left:
            return counts, False
        return evidence.counts + added * np.clip(left / max(cost, 1.0), 0.0, 1.0), True
