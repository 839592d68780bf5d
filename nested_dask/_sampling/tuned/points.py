"""The normals that a scenario is made from, and its weight.

With u a point of independent standard normals, and component c chosen with probability a_c,

    g = m_c + s_c H_c u            w = phi(g) / sum over c of a_c phi((g - m_c) / s_c) / s_c^d

H_c is a reflection that puts the direction in which X changes on u's first coordinate, where
Sobol' points are the most even. It leaves the law of u as it is. One component always has m = 0 and
s = 1, so w is at most one over its share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
    """One component. A ``scale`` above 1 serves a tail that lies in every direction."""

    mean: list[float]
    scale: float = 1.0
    parts: int = 0


def unshifted(dimensions: int) -> Shift:
    return Shift([0.0] * dimensions)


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
    def mixture(self) -> tuple[Shift, ...]:
        """All the components, the unshifted one first."""
        parts = PARTS - sum(shift.parts for shift in self.shifts)
        return (replace(unshifted(self.coordinates.outer), parts=parts), *self.shifts)

    @cached_property
    def weight_range(self) -> tuple[float, float]:
        """The weight of a typical scenario of the farthest component, and the largest weight."""
        if not self.shifts:
            return 1.0, 1.0
        typical = np.array([np.add(own.mean, math.sqrt(own.scale**2 - 1)) for own in self.mixture])
        return float(weights_of(typical, self.mixture).min()), PARTS / self.mixture[0].parts

    def scenario_normals(self, points: Floats) -> tuple[Floats, Floats]:
        """Return g (n, outer) and w (n,) for ``points`` of shape (n, dimensions)."""
        if not self.shifts:
            return _turned(points, self.outer_direction), np.ones(len(points))
        owners = np.repeat(np.arange(len(self.mixture)), [own.parts for own in self.mixture])
        chosen = owners[np.searchsorted(_CUTS, points[:, 0])]
        normals = np.empty((len(points), self.coordinates.outer))
        for number, own in enumerate(self.mixture):
            rows, direction = chosen == number, own.mean if any(own.mean) else self.outer_direction
            normals[rows] = own.mean + own.scale * _turned(points[rows, 1:], direction)
        return normals, weights_of(normals, self.mixture)


def weights_of(normals: Floats, mixture: Sequence[Shift]) -> Floats:
    parts = np.array([own.parts for own in mixture])
    weights: Floats = parts.sum() / (density_ratios(normals, mixture) * parts).sum(axis=1)
    return weights


def density_ratios(normals: Floats, mixture: Sequence[Shift]) -> Floats:
    """Return each component's density over phi(g), of shape (n, components)."""
    means, scales = np.array([own.mean for own in mixture]), np.array([o.scale for o in mixture])
    # einsum, since a BLAS may round differently with the number of its threads.
    exponents = (np.einsum("nd,cd->nc", normals, means) - (means**2).sum(axis=1) / 2) / scales**2
    exponents += np.einsum("nd,nd->n", normals, normals)[:, None] * (1 - scales**-2) / 2
    ratios: Floats = np.exp(np.minimum(exponents - means.shape[1] * np.log(scales), 300.0))
    return ratios


def reflection_to(direction: Floats) -> Floats:
    """Return the unit v for which z - 2 v (v . z) takes the first axis to +-``direction``."""
    v = direction / np.linalg.norm(direction)
    v[0] += np.copysign(1.0, v[0])
    unit: Floats = v / np.linalg.norm(v)
    return unit


def _turned(points: Floats, direction: list[float]) -> Floats:
    if len(direction) < 2:
        return points
    v = reflection_to(np.array(direction))
    turned: Floats = points - np.outer(np.einsum("nd,d->n", points, 2 * v), v)
    return turned
