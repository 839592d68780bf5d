"""A study's conclusions and warnings, in plain words."""

from nested_dask._calibration.diagnostics.findings import (
    FAILED_CHECK,
    SLOWEST_BETA,
    Findings,
    agrees,
)
from nested_dask._calibration.diagnostics.levels import ENOUGH_HITS, hits
from nested_dask._interface.diagnosis.view import StudyView
from nested_dask._interface.display.wording import method_name, rough

# A variance is called shaky above this kurtosis with fewer hits than this. A lower kurtosis or more
# hits would warn of more doubtful levels, and of more sound ones.
_HIGH_KURTOSIS, _FIRM_HITS = 100, 30
_CLEAR_RATIO = 2.0  # Predicted costs that are closer than this may be in the wrong order.
_BETAS = {
    0.5: "as for a jump in f, such as a threshold",
    1.0: "as for an atom of X on a kink of f",
    1.5: "as for a kink in f",
    2.0: "as for a smooth f",
}
_APPROXIMATIONS = {
    "Quantile": "The levels are those of P(X <= x) at the quantile, over the estimated density "
    "there. The errors of c_1 and c_2 leave out that of the density.",
    "ExpectedShortfall": "The levels are those of the excess over a fixed point near the "
    "quantile, so c_2 leaves out the quantile's own movement.",
    "Density": "The levels are those of a kernel estimate of one bandwidth. A smaller rmse needs a "
    "narrower one, which costs more than is predicted.",
}


def conclusions(view: StudyView) -> list[str]:
    """Return sentences on the checks, the bias, the variance and the cost."""
    findings = view.findings
    if not any(level.value_variance for level in findings.levels["antithetic"]):
        return [
            "The value was the same in every scenario: it is constant, or changes on an event too "
            "rare for this max_cost."
        ]
    kind = view.study.kinds[view.name]
    sentences = [
        _on_checks(findings),
        _on_bias(findings),
        _on_variance(findings, kind),
        _on_cost(view),
        _APPROXIMATIONS.get(kind, "") if view.is_placed else "",
    ]
    return [sentence for sentence in sentences if sentence]


def _on_checks(findings: Findings) -> str:
    if findings.failed_checks:
        return "The levels do not telescope, so no multilevel answer for this model can be trusted."
    passed = any(abs(level.check) <= FAILED_CHECK for level in findings.levels["antithetic"])
    return "The levels telescope." if passed else ""


def _on_bias(findings: Findings) -> str:
    alpha, expansion = findings.alpha, findings.expansion
    if findings.has_no_bias:
        return "No level shows any bias, as when f is linear or there is no inner noise."
    if alpha is None or expansion is None:
        assumed = "" if expansion is None else ", so it is taken to be 1/K"
        return f"The level means are too faint to give the order of the bias{assumed}."
    if agrees(alpha, 1.0) and agrees(alpha, 0.5):
        return "The level means cannot tell a bias of order 1/K from one of order 1/sqrt(K)."
    if expansion.order == 0.5:
        return (
            "The bias falls only as 1/sqrt(K), as when X has an atom on a kink of f, so ML2R "
            "needs alpha = 0.5."
        )
    if agrees(alpha, 1.0):
        return "The bias falls as 1/K, which is what the ML2R weights assume."
    speed = "faster" if alpha.value > 1 else "more slowly"
    return f"The bias falls as K^{-alpha.value:.2f}, {speed} than the usual 1/K."


def _on_variance(findings: Findings, kind: str) -> str:
    beta = findings.beta["antithetic"]
    if beta is None:
        return ""
    if findings.is_flat:
        return "The level variances do not fall as K grows."
    if agrees(beta, 0.0) and beta.value < SLOWEST_BETA / 2:
        return "The level variances may not fall as K grows; a larger max_cost would tell."
    causes = [cause for order, cause in _BETAS.items() if agrees(beta, order)]
    cause = f", {causes[0]}" if len(causes) == 1 and kind != "Density" else ""
    sentence = f"Antithetic level variances fall as K^{-beta.value:.1f}{cause}"
    pairs = zip(findings.levels["plain"][1:], findings.levels["antithetic"][1:], strict=True)
    plain, antithetic = [pair for pair in pairs if hits(pair[1]) >= ENOUGH_HITS][-1]
    gain = rough(plain.variance / antithetic.variance)
    return f"{sentence}; at K = {plain.inner_count} the plain one is {gain} times as large."


def _on_cost(view: StudyView) -> str:
    costs = {method: found.cost for method, found in view.forecasts.items() if found}
    default = None if view.findings.failed_checks or view.findings.is_flat else view.default_cost
    if default is not None:
        return f"{_on_default(view, default)} {_on_choice(view, default, costs)}"
    if not costs:
        if not (view.findings.can_forecast and view.is_placed):
            return "No cost can be predicted."
        return f"No method is predicted to reach an rmse of {view.rmse:g}."
    return (
        f"For an rmse of {view.rmse:g} on independent draws, {_on_textbook(costs)}. A default run "
        "was not projected for that target, and is usually cheaper."
    )


def _on_default(view: StudyView, cost: float) -> str:
    run = view.study.default_run
    others = ", and the other quantities' targets," * (len(run.rmse) > 1)
    verb = "took" if run.converged else "is projected to take about"
    less = (
        ", before a tuning that the trial had no room for, which can save most of them"
        * run.tunes_further
    )
    return f"For an rmse of {view.rmse:g}{others} a default run {verb} {rough(cost)} draws{less}."


def _on_choice(view: StudyView, default: float, costs: dict[str, float]) -> str:
    if not costs:
        return "No cost can be predicted for the textbook methods."
    run, ratio = view.study.default_run, min(costs.values()) / default
    if ratio >= _CLEAR_RATIO:
        return f"Keep the defaults: every textbook method costs {rough(ratio)} times that or more."
    # A default run has pilots to pay for, and its trial may have served more than this entry.
    is_like_for_like = len(view.study.main.labels) == 1 and not run.tunes_further
    advice = "Its plan may be worth a try" if ratio * _CLEAR_RATIO < 1 and is_like_for_like else ""
    return f"Of the textbook methods, {_on_textbook(costs)}. {advice or 'Keep the defaults'}."


def _on_textbook(costs: dict[str, float]) -> str:
    best = min(costs, key=costs.__getitem__)
    if costs.get("nested", float("inf")) <= 1.1 * costs[best]:
        return f"one level is enough, at about {rough(costs['nested'])} draws"
    words = f"{method_name(best)} is cheapest, at about {rough(costs[best])} draws"
    if "nested" not in costs:
        return words
    return f"{words}; one level costs {rough(costs['nested'] / costs[best])} times as much"


def warnings(view: StudyView) -> list[str]:
    """Return what is wrong with the model or weakens the study, each with its remedy."""
    findings, pilot = view.findings, view.study.pilot
    levels = findings.levels["antithetic"]
    failed = findings.failed_checks
    shaky = [v.inner_count for v in levels if v.kurtosis > _HIGH_KURTOSIS and hits(v) < _FIRM_HITS]
    too_coarse = levels[-3].inner_count < 2 * pilot.noise_ratio
    cases = [
        (
            failed,
            f"The telescoping check fails at K = {_listed(failed)}. Inner draws must be "
            "independent given the scenario, with a law that does not depend on how many are "
            "asked for: look for moment matching, stratification or state kept between calls.",
        ),
        (
            findings.is_flat,
            "More inner draws do not settle the value. X may have an atom on a jump of f, or the "
            "inner noise an infinite variance. Move the threshold off the atom, or cap the draws.",
        ),
        (
            shaky,
            f"The kurtosis is high at K = {_listed(shaky)}: a few scenarios carry the variance, so "
            "it is poorly known, and may be infinite if f is unbounded. Raise max_cost.",
        ),
        (
            not pilot.resolved,
            "The inner noise hid the spread of X, so their ratio may be larger than stated. Raise "
            "max_cost, and check that inner depends on the scenario.",
        ),
        (
            too_coarse,
            "Too few levels lie where the inner noise is below the spread of X. Raise max_cost, "
            "inner or levels.",
        ),
        (
            not view.is_placed,
            "Too few scenarios lie beyond the quantile to place it. Raise max_cost.",
        ),
    ]
    return [text for applies, text in cases if applies] + list(view.study.notices)


def _listed(counts: list[int]) -> str:
    return ", ".join(map(str, counts))
