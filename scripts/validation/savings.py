"""The sections that compare what ``auto`` spends with what forced choices do."""

from dataclasses import replace

import numpy as np

from validation import cases
from validation.comparisons import ON_A_TABLE, ROUGH_LAWS, SMALL_STRESSES
from validation.session import MOST_SUSPECTS, forced

LEAST_GAIN = 8  # The median, on problems that Sobol' points can help.
MOST_LOSS = 1.3  # Of auto over independent draws, on any problem.
# Below this many independent draws the pilots are much of the cost, and no sampler can save them.
LARGE_COST = 1e6
FRESH_SEEDS = 8  # To confirm a loss: costs scatter less than errors do.

LEAST_STRESS_GAIN = 10  # Of a small stress, over two separate runs.

MOST_OVERHEAD = 1.5  # Of auto over the best forced choice,
LEAST_SHARE = 0.9  # in this share of runs.
# A forced run is cut off at this many times auto's cost: it can no longer be the better.
CUT_OFF = 2
BATCH = 8  # Cases compared at once: more keep the processes busier, and fewer print sooner.


def gain(session):
    """Draws saved over sampling="random", on random problems."""
    seeds, pairs = 2, []
    chosen = session.chosen([cases.Case(name) for name in session.random_names(60)])
    print(f"{'case':14}{'auto':>9}{'random':>9}{'gain':>8}{'in time':>8}  chose")
    for auto, plain in _paired(session.run(_beside_random(chosen), seeds)):
        line = (
            f"{auto.case.name:14}{auto.cost:9.2g}{plain.cost:9.2g}{plain.cost / auto.cost:8.2f}"
            f"{plain.seconds / auto.seconds:8.2f}  {auto.chosen}"
        )
        session.say(line, auto.case.name, auto.other_misses() + plain.raised[:1])
        if auto.runs and plain.runs:
            pairs.append((auto, plain))
    if not pairs:
        return
    rough = [pair for pair in pairs if pair[0].case.random.known.is_rough]
    others = [pair for pair in pairs if not pair[0].case.random.known.is_rough]
    print(
        f"\n{'gain in draws':36}{'count':>6}{'least':>7}{'10%':>7}{'50%':>7}{'90%':>7}{'most':>7}"
    )
    _show_gains(session, "all", pairs)
    _show_gains(session, "rough or out of reach", rough)
    _show_gains(session, "others", others)
    large = [pair for pair in others if pair[1].cost >= LARGE_COST]
    _show_gains(session, f"others, of {LARGE_COST:.0e} draws or more", large, LEAST_GAIN)
    _retry_losses(session, pairs)


def stresses(session):
    """Draws saved by a comparison over two separate runs, to the same error in the change."""
    print(f"{'case':24}{'compared':>9}{'apart':>9}{'gain':>8}")
    for case in session.chosen(cases.COMPARISON_CASES):
        name = case.name.removeprefix("compare-")
        if name in ROUGH_LAWS:
            continue
        alone = [cases.Case(f"{case.name}:{own}", case.rmse / 2**0.5) for own in ("base", "stress")]
        together, *apart = session.run([case, *alone], seeds=3)
        cost = sum(each.cost for each in apart)
        is_short = name in SMALL_STRESSES | ON_A_TABLE and cost < LEAST_STRESS_GAIN * together.cost
        line = f"{case.name:24}{together.cost:9.2g}{cost:9.2g}{cost / together.cost:8.1f}"
        session.say(line, case.name, [f"gain under {LEAST_STRESS_GAIN}"] * is_short)


def _beside_random(chosen):
    return [each for case in chosen for each in (case, replace(case, sampling="random"))]


def _paired(outcomes):
    return zip(outcomes, outcomes, strict=True)


def _show_gains(session, label, pairs, least=0):
    if pairs:
        gains = [plain.cost / auto.cost for auto, plain in pairs]
        figures = "".join(f"{each:7.3g}" for each in np.quantile(gains, [0, 0.1, 0.5, 0.9, 1]))
        misses = [f"median gain under {least}"] if np.median(gains) < least else []
        session.say(f"{label:36}{len(gains):6}{figures}", label, misses)


def _retry_losses(session, pairs):
    losses = {auto.case: auto.cost / plain.cost for auto, plain in pairs}
    over = sorted((case for case in losses if losses[case] > MOST_LOSS), key=losses.get)[::-1]
    print(f"\n{len(over) / len(losses):.0%} cost over {MOST_LOSS} times independent draws")
    worst = _beside_random(over[:MOST_SUSPECTS])
    for auto, plain in _paired(session.run_afresh(worst, [FRESH_SEEDS] * len(worst))):
        case, loss = auto.case, auto.cost / plain.cost
        spread = loss * np.hypot(auto.cost_spread, plain.cost_spread)
        line = f"{case.name:14}{losses[case]:.2f} times; on fresh seeds {loss:.2f} +- {spread:.2f}"
        is_real = loss - 2 * spread > MOST_LOSS
        session.say(line, case.name, [f"costs {loss:.2f} times"] if is_real else [])
        print(f"    {case.random.description}")


def choice(session):
    """What auto spends over the best forced choice, on named and random problems."""
    seeds, overheads, slowdowns = 3, [], []
    random = [cases.Case(name) for name in session.random_names(12)]
    chosen = session.chosen(cases.GUARANTEE_CASES + cases.AUTO_CASES + random)
    autos = []
    for outcome in session.run(chosen, seeds):
        if misses := outcome.other_misses():
            session.show(outcome, misses)
        autos += [outcome] if outcome.runs else []
    print(f"{'case':22}{'target':>9}  {'chose':28}{'best forced':18}{'draws':>6}{'time':>6}")
    for auto, best in _best_rivals(session, autos, seeds):
        case = auto.case
        overheads += [run.cost / best.cost for run in auto.runs]
        slowdowns.append(auto.seconds / best.seconds)
        target = case.rmse or case.relative_rmse
        print(
            f"{case.name:22}{f'{target:.3g}' if target else '':>9}  {auto.chosen:28}"
            f"{forced(best.case):18}{auto.cost / best.cost:6.2f}{slowdowns[-1]:6.2f}",
            flush=True,
        )
    if overheads:
        share = np.mean(np.array(overheads) <= MOST_OVERHEAD)
        line = f"\nwithin {MOST_OVERHEAD} times the best: {share:.0%} of runs in draws"
        line += f", and {np.mean(np.array(slowdowns) <= MOST_OVERHEAD):.0%} of cases in time"
        session.say(line, "auto", [f"under {LEAST_SHARE:.0%} of runs"] * int(share < LEAST_SHARE))


def _best_rivals(session, autos, seeds):
    """Yield each with the forced choice of fewest draws.

    The least of many noisy costs is too low, so the winner is run again on fresh seeds.
    """
    for start in range(0, len(autos), BATCH):
        batch, winners = autos[start : start + BATCH], []
        heats = [session.run(_rivals(auto), 2) for auto in batch]
        for auto, outcomes in zip(batch, heats, strict=True):
            # One that is cut off or refused is no rival. With none left, auto meets itself.
            rivals = [each for each in outcomes if not each.raised and not each.unconverged]
            winner = min(rivals or [auto], key=lambda each: each.cost)
            winners.append(replace(winner.case, max_cost=None))
        yield from zip(batch, session.run_afresh(winners, [seeds] * len(batch)), strict=True)


def _rivals(auto):
    case = replace(auto.case, max_cost=CUT_OFF * auto.cost)
    return cases.with_each_method(case) + cases.with_each_sampler(case)
