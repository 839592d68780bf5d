"""What is validated: each problem, its two targets, and the cost limits."""

import importlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.stats import norm

import nested_dask as nd
from validation.guarantee import GUARANTEES
from validation.plain import PLAIN
from validation.shapes import SHAPES

TIGHTENING = 5

# The tighter target of each case. The looser is TIGHTENING times as large.
TARGETS = {
    "gaussian": 1e-3,
    "noisy-gaussian": 8e-4,
    "cosine": 2e-3,
    "dead-zone": 1.5e-3,
    "log-likelihood": 1e-3,
    "put-on-call": 8e-3,
    "long-put": 1.5e-3,
    "quadratic": 2.5e-3,
    "life-insurance": 4e-4,
    "medical-decision": 3.0,
    "far-tail": 1.5e-5,
    "option-book": 1.5e-3,
    "annuity": 8e-4,
    "skewed": 2e-3,
    "heavy-tailed": 1.5e-3,
    "heavy-tailed-call": 2e-3,
    "discrete": 3e-3,
    "rare-jump": 2e-3,
    "growing-noise": 2e-3,
    "swamped": 2e-2,
    "swamped-cosine": 2e-2,
    "narrow-dead-zone": 1.5e-3,
    "lognormal": 1.5e-3,
    "rare-default": 1.5e-3,
    "tail-default": 7e-4,
    "peak": 8e-3,
    "polynomial": 0.1,
    "noiseless": 5e-4,
    "gaussian:var": 2e-2,
    "gaussian:es": 2e-2,
    "long-put:var": 1e-2,
    "long-put:es": 1e-2,
    "quadratic:var": 4e-3,
    "quadratic:es": 4e-3,
    "life-insurance:var": 3.0,
    "life-insurance:es": 4.0,
    "gaussian:cdf": 2e-3,
    "gaussian:density": 5e-3,
}
# Where one level would take many seconds a run: on dead-zone it costs as rmse^-4.
FORCED_TARGETS = {
    ("dead-zone", "nested"): 6e-3,
    ("narrow-dead-zone", "nested"): 4e-3,
    ("medical-decision", "nested"): 6.0,
}
# The levels of VaR and of the shortfall.
RISK_LEVELS = {
    "gaussian": (0.99, 0.99),
    "long-put": (0.99, 0.99),
    "quadratic": (0.975, 0.975),
    "life-insurance": (0.995, 0.995),
    "option-book": (0.99, 0.975),
}


@dataclass(frozen=True)
class Case:
    name: str
    rmse: float
    method: str = "auto"
    cost_limit: float | None = None


COST_CASES = [
    Case("gaussian", 2e-3, "auto", 1.8e6),
    Case("gaussian", 2e-4, "auto", 1.8e8),
    Case("noisy-gaussian", 2e-4, "auto", 4e8),
    Case("cosine", 2e-4, "auto", 4e8),
    Case("put-on-call", 2**-9, "auto", 9e7),
    Case("life-insurance", 7.8125e-5, "ml2r", 2.5e8),
    Case("life-insurance", 7.8125e-5, "auto", 5.5e7),
]

# The most draws, pilots included, with nothing supplied: as built in, and as a NumPy model.
DRAWS_CASES = [
    Case(prefix + name, rmse, cost_limit=limit)
    for name, rmse, limit in [
        ("put-on-call", 5e-4, 2e7),
        ("gaussian", 2e-4, 7e6),
        ("far-tail", 2e-6, 3e6),
        ("life-insurance", 7.8125e-5, 3e6),
        ("life-insurance:var", 0.5, 7e6),
        ("option-book", 2e-4, 1e7),
        ("annuity", 2e-4, 1e6),
        ("long-put", 2e-4, 8e6),
        ("quadratic", 5e-4, 2e7),
        ("medical-decision", 0.5, 4e6),
    ]
    for prefix in ("", "plain-")
]


@cache
def problem(name):
    """Return a problem by name.

    ``plain-NAME`` is a built-in problem as a NumPy model, and ``NAME:QUANTITY`` asks it for another
    quantity.
    """
    if name in (own := SHAPES | GUARANTEES):
        return own[name]
    if name.startswith("plain-"):
        name = name.removeprefix("plain-")
        return replace(problem(name), model=PLAIN[name.partition(":")[0]])
    name, _, asked = name.partition(":")
    found = nd.problems.get(name)
    if not asked:
        return found
    if asked == "cdf":
        points = np.linspace(-3, 3, 25)
        return nd.Problem(found.model, nd.Cdf(points), truth=norm.cdf(points))
    if asked == "density":
        points = np.linspace(-3, 3, 7)
        return nd.Problem(found.model, nd.Density(points), truth=norm.pdf(points))
    formulas = importlib.import_module(f"nested_dask.problems._{name.replace('-', '_')}")
    level = RISK_LEVELS[name][asked == "es"]
    if asked == "var":
        return nd.Problem(found.model, nd.Quantile(level), truth=formulas.value_at_risk(level))
    return nd.Problem(found.model, nd.ExpectedShortfall(level), truth=formulas.shortfall(level))


def forced_methods(name):
    quantity = problem(name).quantity
    if ":" in name:  # On a quantile, auto mostly adapts, which would leave fixed counts unchecked.
        return ["ml2r"] * isinstance(quantity, nd.Quantile | nd.ExpectedShortfall)
    return ["nested", "mlmc", "ml2r"] + ["adaptive"] * isinstance(quantity, nd.Exceedance)


def honesty_cases(name):
    """Return both targets, for ``auto`` and for each forced method."""
    methods = ["auto", *forced_methods(name)]
    return [
        Case(name, FORCED_TARGETS.get((name, method), TARGETS[name]) * factor, method)
        for factor in (TIGHTENING, 1)
        for method in methods
    ]
