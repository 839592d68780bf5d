"""Curves that turn a risk factor into X."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    """``kinks`` are values of the factor, and ``limits`` values that the curve only approaches."""

    name: str
    value: Callable
    kinks: tuple[float, ...] = ()
    limits: tuple[float, ...] = ()


def straight(rng):
    return Curve("straight", lambda t: t)


def exponential(rng):
    rate = rng.uniform(0.2, 0.9)
    return Curve("exponential", lambda t: np.exp(rate * t), limits=(0.0,))


def cubic(rng):
    weight = rng.uniform(0.1, 1.0)
    return Curve("cubic", lambda t: t + weight * t * t * t)


def bounded(rng):
    rate = rng.uniform(0.2, 0.6)
    return Curve("bounded", lambda t: np.tanh(rate * t), limits=(-1.0, 1.0))


def flat_part(rng):
    start = rng.uniform(-1.0, 0.5)
    end = start + rng.uniform(0.2, 1.2)
    return Curve("flat part", lambda t: t - np.minimum(np.maximum(t, start), end), (start, end))


def kinked(rng):
    place, change = rng.uniform(0.0, 2.5), rng.uniform(-0.7, 3.0)
    return Curve("kinked", lambda t: t + change * np.maximum(t - place, 0.0), (place,))


def wavy(rng):
    """It turns back, so a tail can be several intervals."""
    frequency = rng.uniform(1.5, 3.0)
    height = rng.uniform(1.2, 2.0) / frequency
    return Curve("wavy", lambda t: t + height * np.sin(frequency * t))


def parabola(rng):
    bottom = rng.uniform(-0.8, 0.3)
    return Curve("parabola", lambda t: (t - bottom) * (t - bottom))


def curves_for(factor):
    """Return the curves under which X keeps all its moments."""
    common = [straight, straight, cubic, bounded, flat_part, kinked, wavy, parabola]
    return common + [exponential, exponential] * factor.has_normal_tails
