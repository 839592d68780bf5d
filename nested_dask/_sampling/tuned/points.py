"""The normals that a scenario is made from, and its weight.

With u a point of independent standard normals, and component c chosen with probability a_c,

    g = m_c + H_c u            w = phi(g) / sum over c of a_c phi(g - m_c)

H_c is a reflection that puts the direction in which X changes on u's first coordinate, where
Sobol' points are the most even. It leaves the law of u as it is. One component always has m = 0,
so w is at most one over its share.
"""

from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist

import numpy as np

from nested_dask._model.coordinates import Coordinates
from nested_dask._types import Floats

# Shares are whole sixteenths, so that each component's Sobol' points are whole nets.
PARTS = 16
# The unshifted law keeps a quarter. A tail that the shifts miss then costs at most four times the
# draws, and one that they find at most a third more.
UNSHIFTED_PARTS = 4
_CUTS = np.array([NormalDist().inv_cdf(part / PARTS) for part in range(1, PARTS)])


@dataclass(frozen=True)
class Shift:
    parts: int
    mean: list[float]


@dataclass(frozen=True)
class Points:
    """How a tuned sampler chooses a model's numbers.

    Attributes
    ----------
    sobol_outer, sobol_inner
        Whether each stage takes Sobol' points, or independent ones.
    outer_direction, inner_direction
        The unit vector that is turned to the first coordinate, or empty.
    shifts
        The components besides the unshifted one. Each is turned to its own mean.
    typical
        A value of X from the middle of its law, where there are shifts. See `WeightedTally`.
    """

    coordinates: Coordinates
    sobol_outer: bool
    sobol_inner: bool
    outer_direction: list[float] = field(default_factory=list)
    inner_direction: list[float] = field(default_factory=list)
    shifts: tuple[Shift, ...] = ()
    typical: list[float] = field(default_factory=list)

    @property
    def chooses_scenarios(self) -> bool:
        return self.sobol_outer or bool(self.shifts)

    @property
    def dimensions(self) -> int:
        """The size of a point. With shifts, one more coordinate comes first, to pick among them."""
        return self.coordinates.outer + bool(self.shifts)

    @cached_property
    def inner_reflection(self) -> Floats | None:
        return reflection_to(np.array(self.inner_direction)) if self.inner_direction else None

    @cached_property
    def mixture(self) -> tuple[Floats, Floats]:
        """The components' shares and means, the unshifted one first."""
        parts = [shift.parts for shift in self.shifts]
        means = [np.zeros(self.coordinates.outer), *(shift.mean for shift in self.shifts)]
        return np.array([PARTS - sum(parts), *parts]) / PARTS, np.array(means)

    @property
    def least_weight(self) -> float:
        """The weight of a scenario at the mean of the farthest component."""
        return float(weights_of(self.mixture[1], *self.mixture).min()) if self.shifts else 1.0

    def scenario_normals(self, points: Floats) -> tuple[Floats, Floats]:
        """Return g (n, outer) and w (n,) for ``points`` of shape (n, dimensions)."""
        direction = np.array(self.outer_direction)
        if not self.shifts:
            return _turned(points, direction), np.ones(len(points))
        shares, means = self.mixture
        owners = np.repeat(np.arange(len(shares)), np.rint(shares * PARTS).astype(int))
        chosen = owners[np.searchsorted(_CUTS, points[:, 0])]
        normals = np.empty((len(points), self.coordinates.outer))
        for component, mean in enumerate(means):
            rows = chosen == component
            normals[rows] = mean + _turned(points[rows, 1:], mean if component else direction)
        return normals, weights_of(normals, shares, means)


def weights_of(normals: Floats, shares: Floats, means: Floats) -> Floats:
    weights: Floats = 1 / (density_ratios(normals, means) * shares).sum(axis=1)
    return weights


def density_ratios(normals: Floats, means: Floats) -> Floats:
    """Return phi(g - m) / phi(g), of shape (n, components)."""
    # einsum, since a BLAS may round differently with the number of its threads.
    exponents = np.einsum("nd,cd->nc", normals, means) - (means**2).sum(axis=1) / 2
    ratios: Floats = np.exp(np.minimum(exponents, 300.0))
    return ratios


def reflection_to(direction: Floats) -> Floats:
    """Return the unit v for which z - 2 v (v . z) takes the first axis to +-``direction``."""
    v = direction / np.linalg.norm(direction)
    v[0] += np.copysign(1.0, v[0])
    unit: Floats = v / np.linalg.norm(v)
    return unit


def _turned(points: Floats, direction: Floats) -> Floats:
    if len(direction) < 2:
        return points
    v = reflection_to(direction)
    turned: Floats = points - np.outer(np.einsum("nd,d->n", points, 2 * v), v)
    return turned
