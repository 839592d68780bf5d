"""Where the next draws should go: every design races toward the targets, and the cheapest wins.

Each design starts from the samples in hand and buys more, a little at a time, from whichever
stream lowers its worst entry's variance most for the price. Without pooling or samples in hand
this ends at the usual N_j proportional to |W_j| sqrt(V_j / C_j).
"""

from dataclasses import dataclass

import numpy as np

from nested_dask._calibration.error.estimate import MARGIN, ErrorEstimate
from nested_dask._calibration.error.level_statistics import Term
from nested_dask._jit import jit
from nested_dask._statistics.estimators import Estimator, Estimators
from nested_dask._types import Floats, Ints

LEAST_SCENARIOS = 32  # Of any level in use, so that its variance means something.
_STEP = 0.025  # Each purchase, as a fraction of all that is spent.
_WORST_ENTRIES = 6


@dataclass(frozen=True)
class Allocation:
    """Scenarios for each rung, the ``price`` of adding them, and the score expected with them."""

    design: Estimator
    counts: Floats
    price: float
    score: float


def allocate(
    appraisal: ErrorEstimate, designs: Estimators, prices: Floats, budget: float
) -> Allocation:
    """Return the cheapest way to meet the targets, or else the nearest within ``budget``."""
    evidence = appraisal.evidence
    worst = np.argsort(-appraisal.scores, kind="stable")[:_WORST_ENTRIES]
    unit = appraisal.working_target[worst] * np.sqrt(MARGIN)
    values = _value_variances(evidence.values, evidence.counts)[:, worst]
    differences = _difference_variances(evidence.differences)[:, worst]
    corrections = _corrections(appraisal, designs, worst, values, differences)
    known, unknown = (part[:, worst] for part in appraisal.posterior.of(designs.node_weights))
    known = known + appraisal.view.residual[worst] ** 2
    counts = evidence.counts.copy()
    winner, price, score = _race(
        counts,
        prices,
        budget,
        designs.bases,
        designs.weights**2,
        evidence.values.worth,
        evidence.differences.worth,
        np.ascontiguousarray(values / unit / unit),
        np.ascontiguousarray(differences / unit / unit),
        np.ascontiguousarray(corrections),
        np.ascontiguousarray(known / unit / unit),
        np.ascontiguousarray(unknown / unit / unit),
    )
    if winner < 0:
        return Allocation(appraisal.design, evidence.counts, 0.0, float(appraisal.scores.max()))
    return Allocation(designs.items[winner], counts, price, score)


def _corrections(
    appraisal: ErrorEstimate,
    designs: Estimators,
    entries: Ints,
    values: Floats,
    differences: Floats,
) -> Floats:
    """Return sampled over modelled variance by design, since the race leaves out correlations."""
    evidence = appraisal.evidence

    def ratios(some: Estimators) -> tuple[Floats, Floats]:
        modelled = (values / np.maximum(evidence.values.count, 1.0)[:, None])[some.bases]
        pooled = np.maximum(evidence.differences.count, 1.0)[:, None]
        modelled += some.weights**2 @ (differences / pooled)
        sampled = evidence.estimates(some)[1][:, entries]
        return np.clip(sampled / np.maximum(modelled, 1e-300), 0.3, 3.0), sampled

    own, own_variance = ratios(appraisal.alone)
    each, variance = ratios(designs)
    # A design whose levels are far from their shares says little about its final ratio.
    return np.where(variance <= 1.5 * own_variance, each, own)


def _value_variances(values: Term, counts: Floats) -> Floats:
    """Return each rung's variance, leaning on its neighbours where it has few scenarios."""
    rungs = np.arange(len(counts))
    weights = values.count * 0.02 ** np.abs(rungs[:, None] - rungs)
    variances: Floats = weights @ values.safe_variance / weights.sum(axis=1, keepdims=True)
    return variances


def _difference_variances(differences: Term) -> Floats:
    """Return each rung's variance, continuing the trend where it has few hits or none."""
    variances = differences.safe_variance.copy()
    sampled = np.flatnonzero(differences.count >= 2)
    if not len(sampled):
        return variances
    for rung in range(sampled[0] - 1, 0, -1):
        variances[rung] = 2 * variances[rung + 1]
    decay = np.full(variances.shape[1], 0.7)
    for rung in range(sampled[0] + 1, len(variances)):
        coarser = variances[rung - 1]
        trust = differences.hits[rung] / (differences.hits[rung] + 5)
        if differences.count[rung] >= 2:
            trust = np.where(variances[rung] < decay * coarser, np.maximum(trust, 0.9), trust)
        variances[rung] = trust * variances[rung] + (1 - trust) * decay * coarser
        measured = np.clip(variances[rung] / np.maximum(coarser, 1e-300), 0.25, 0.8)
        decay += trust * (measured - decay) / 2
    return variances


@jit()
def _race(
    counts: Floats,
    prices: Floats,
    budget: float,
    bases: Ints,
    squared_weights: Floats,
    value_worth: Floats,
    difference_worth: Floats,
    values: Floats,
    differences: Floats,
    corrections: Floats,
    known_bias: Floats,
    unknown_bias: Floats,
) -> tuple[int, float, float]:
    """Return the winner, its price and its score, and leave its scenarios in ``counts``."""
    rungs, entries = values.shape
    start = counts.copy()
    spent = (start * prices).sum()
    winner, best_price, best_score = -1, budget, np.inf
    held, pooled = np.empty(rungs), np.empty(rungs)
    for design in range(len(bases)):
        if known_bias[design].max() > max(best_score, 1.0):
            continue
        base, weights = bases[design], squared_weights[design]
        held[:] = start
        price = _buy_the_least(held, prices, base, weights, value_worth, difference_worth)
        while price <= best_price:
            pooled_values = _pool(held, value_worth, base)
            for rung in range(base + 1, rungs):
                pooled[rung] = _pool(held, difference_worth, rung)
            # More samples also tell more about the bias, though less than in proportion.
            still_unknown = np.sqrt(spent / (spent + price))
            score, worst = -1.0, 0
            for entry in range(entries):
                own = values[base, entry] / pooled_values
                for rung in range(base + 1, rungs):
                    if weights[rung]:
                        own += weights[rung] * differences[rung, entry] / pooled[rung]
                own = own * corrections[design, entry] + known_bias[design, entry]
                own += unknown_bias[design, entry] * still_unknown
                if own > score:
                    score, worst = own, entry
            if score <= 1 or price >= best_price:
                if max(score, 1.0) < max(best_score, 1.0) or (score <= 1 and price < best_price):
                    winner, best_score = design, score
                    best_price = price if score <= 1 else best_price
                    counts[:] = held
                break
            choice, best_gain = base, 0.0
            for stream in range(base, rungs):
                if stream > base and not weights[stream]:
                    break
                gain = values[base, worst] * value_worth[stream, base] / pooled_values**2
                for rung in range(base + 1, stream + 1):
                    share = difference_worth[stream, rung] / pooled[rung] ** 2
                    gain += weights[rung] * differences[rung, worst] * share
                if gain / prices[stream] > best_gain:
                    choice, best_gain = stream, gain / prices[stream]
            # Shorter steps near the finish, so as not to overshoot it.
            step = min(_STEP, max(score - 1, 0.002)) * (spent + price)
            held[choice] += min(step, best_price - price) / prices[choice]
            price = min(price + step, best_price)
    return winner, best_price, best_score


@jit()
def _pool(held: Floats, worth: Floats, rung: int) -> float:
    total = 0.0
    for stream in range(rung, len(held)):
        total += held[stream] * worth[stream, rung]
    return total


@jit()
def _buy_the_least(
    held: Floats,
    prices: Floats,
    base: int,
    weights: Floats,
    value_worth: Floats,
    difference_worth: Floats,
) -> float:
    """Give every level of a design its least number of scenarios, and return the price."""
    price = 0.0
    for rung in range(len(held) - 1, base - 1, -1):
        if weights[rung] or rung == base:
            worth = value_worth if rung == base else difference_worth
            lacking = max(LEAST_SCENARIOS - _pool(held, worth, rung), 0.0)
            held[rung] += lacking
            price += lacking * prices[rung]
    return price
