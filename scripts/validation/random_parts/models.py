"""Random models whose X has a known law. A scenario is (X, the noise's spread, the risk factor)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import nested_dask as nd
from validation.random_parts import noises
from validation.random_parts.calls import CALLS, HIDING_CALLS
from validation.random_parts.choices import dimension, directions, log_uniform, pick
from validation.random_parts.curves import curves_for
from validation.random_parts.factors import factors_in
from validation.random_parts.law import Law


@dataclass(frozen=True)
class KnownModel:
    """A model with the facts that truths and targets are made from."""

    model: nd.Model | nd.CompiledModel
    description: str
    law: Law  # Of the scenario's first entry.
    scenario: Callable  # Of the risk factor.
    sign: float  # The side of X on which the risk factor is large.
    lines: np.ndarray | None  # For a vector X, each column's slope and offset in the first entry.
    work: float  # Of one draw, in units of the simplest.
    is_rough: bool  # Whether Sobol' points can be expected to gain little.


@dataclass(frozen=True)
class _Stage:
    """One stage as a function of ``dim`` normals."""

    function: Callable
    dim: int
    description: str


def random_model(rng, compiled, vector):
    outer, law, scenario, sign = _outer_stage(rng)
    dim = dimension(rng)
    layout, axes = directions(rng, dim)
    kind = pick(rng, noises.noises_in(dim))
    inner = _Stage(kind(rng, axes), dim, f"{kind.__name__.replace('_', ' ')} in {dim} ({layout})")
    lines = _lines(rng, law) if vector else None
    if compiled:
        model, calls, hidden = _compiled(outer, inner, _values(lines)), "compiled", False
    else:
        model, calls, hidden = _plain(rng, outer, inner, _values(lines))
    description = f"{outer.description}, {inner.description}; {calls}"
    # There is about one scenario to every eight draws.
    work = (1 + (inner.dim + outer.dim / 8) / 4) / (4 if compiled else 1)
    is_rough = hidden or kind in noises.ROUGH
    return KnownModel(model, description, law, scenario, sign, lines, work, is_rough)


def _outer_stage(rng):
    dim = dimension(rng)
    layout, axes = directions(rng, dim)
    factor = pick(rng, factors_in(dim))(rng, axes)
    curve = pick(rng, curves_for(factor))(rng)
    sign, size = pick(rng, [1.0, 1.0, -1.0]), log_uniform(rng, 1e-2, 1e4)
    offset = size * pick(rng, [0.0, 0.0, 3.0, -100.0])
    shape, risk = curve.value, factor.value

    def exact(t):
        return offset + sign * size * shape(t)

    law = Law(factor, exact, curve.kinks, offset + sign * size * np.array(curve.limits))
    ratio, growth = log_uniform(rng, 0.1, 100), pick(rng, [0.0, rng.uniform(-0.4, 0.7)])
    typical = np.sqrt(law.over_factor(lambda t: np.exp(8 * growth * np.tanh(t / 4))))
    noise = float(ratio * law.spread / typical)

    def scenario(t):
        return exact(t), noise * np.exp(4 * growth * np.tanh(t / 4)), t

    description = (
        f"X {'minus ' * (sign < 0)}{curve.name} of {factor.name} in {dim} ({layout}); "
        f"noise {ratio:.2g}{f' growing by {growth:.1f}' * bool(growth)}"
    )
    return _Stage(lambda g: scenario(risk(g)), dim, description), law, scenario, sign


def _lines(rng, law):
    """Return three decisions' benefits: the first is best for low X and the last for high X."""
    low, high = law.quantile(rng.uniform(0.02, 0.45)), law.quantile(rng.uniform(0.55, 0.98))
    low, high = low - 0.01 * law.spread, high + 0.01 * law.spread  # Or an atom could join them.
    return np.array([[-0.5, 0.7 * low], [0.2, 0.0], [1.0, -0.8 * high]])


def _values(lines):
    """Return F as a function of the scenario's first entry and the noise."""
    if lines is None:
        return lambda x, noise: x + noise
    (a, b, c), (p, q, r) = lines.T.tolist()
    return lambda x, noise: (a * x + p + noise, b * x + q - 0.5 * noise, c * x + r + 0.3 * noise)


def _compiled(outer, inner, values):
    noise = inner.function
    return nd.CompiledModel(
        outer.function,
        lambda y, z: values(y[0], y[1] * noise(y[2], z)),
        outer_dim=outer.dim,
        inner_dim=inner.dim,
    )


def _plain(rng, outer, inner, values):
    """Return the model, its calls in words, and whether many of its draws are out of reach."""
    outer_call = pick(rng, HIDING_CALLS if rng.random() < 0.1 else CALLS)
    outer_normals, inner_call = (CALLS | HIDING_CALLS)[outer_call], pick(rng, CALLS)
    others = noises.UNIFORM | noises.BY_REJECTION
    other = pick(rng, others)
    share = pick(rng, [0.0] * 7 + [0.05, 0.5, 1.0])  # Of the noise's variance.

    def draw_scenarios(rng, n):
        return np.column_stack(outer.function(outer_normals(rng, outer.dim, (n,))))

    def draw_values(rng, y, k):
        shape, noise = (len(y), k), 0.0
        if share < 1:
            z = CALLS[inner_call](rng, inner.dim, shape).reshape(inner.dim, -1)
            noise = np.sqrt(1 - share) * inner.function(np.repeat(y[:, 2], k), z).reshape(shape)
        if share > 0:
            noise = noise + np.sqrt(share) * others[other](rng, shape)
        found = values(y[:, :1], y[:, 1:2] * noise)
        return np.stack(found, axis=-1) if isinstance(found, tuple) else found

    calls = f"calls: {outer_call}, {inner_call}" + f", {share:.0%} {other}" * (share > 0)
    hidden = outer_call in HIDING_CALLS or (share >= 0.5 and other in noises.BY_REJECTION)
    return nd.Model(draw_scenarios, draw_values), calls, hidden
