"""Arithmetic on operands v_1, ..., v_m, with the derivatives that the delta method needs.

h(v + e) = h(v) + sum over i of e_i dh/dv_i + terms of second order
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nested_dask._types import Floats

# In postfix order: an int is an operand's number, a float is itself, and a str is an operation.
Steps = tuple[int | float | str, ...]
NEGATION = "negative"
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, NEGATION: 3}
_WHOLE = 4

T = TypeVar("T")


@dataclass(frozen=True)
class Expansion:
    """A value for each entry, and its ``slopes`` in the operands, of shape (operands, entries).

    ``curvature`` bounds the terms of second order, at the operands' noise.
    """

    value: Floats
    slopes: Floats
    curvature: Floats

    def noise(self, noises: Floats) -> Floats:
        """Return the most that the standard error can be, whatever the correlations."""
        noise: Floats = (np.abs(self.slopes) * np.where(self.slopes != 0, noises, 0.0)).sum(axis=0)
        return noise


def expand(steps: Steps, values: Floats, noises: Floats) -> tuple[Expansion, list[Expansion]]:
    """Return the result and every divisor that is no mere number. Arrays are (operands, entries).

    Where a divisor is 0, it is taken as 1.
    """
    zeros = np.zeros(values.shape[1])
    divisors: list[Expansion] = []

    def leaf(step: int | float) -> Expansion:
        slopes = np.zeros(values.shape)
        if isinstance(step, float):
            return Expansion(zeros + step, slopes, zeros)
        slopes[step] = 1.0
        return Expansion(values[step], slopes, zeros)

    def apply(operation: str, left: Expansion, right: Expansion) -> Expansion:
        if operation in "+-":
            sign = 1.0 if operation == "+" else -1.0
            slopes = left.slopes + sign * right.slopes
            return Expansion(
                left.value + sign * right.value, slopes, left.curvature + right.curvature
            )
        if operation == "/":
            if id(right) not in numbers:
                divisors.append(right)
            inverse = 1 / np.where(right.value == 0, 1.0, right.value)
            curvature = (right.curvature + right.noise(noises) ** 2 * np.abs(inverse)) * inverse**2
            right = Expansion(inverse, -right.slopes * inverse**2, curvature)
        return Expansion(
            left.value * right.value,
            left.slopes * right.value + right.slopes * left.value,
            left.curvature * np.abs(right.value)
            + right.curvature * np.abs(left.value)
            + left.noise(noises) * right.noise(noises),
        )

    constants = {step: leaf(step) for step in steps if isinstance(step, float)}
    numbers = set(map(id, constants.values()))
    with np.errstate(all="ignore"):
        result = _fold(
            steps,
            lambda step: constants[step] if isinstance(step, float) else leaf(step),
            apply,
            lambda own: Expansion(-own.value, -own.slopes, own.curvature),
        )
    return result, divisors


def is_linear(steps: Steps) -> bool:
    """Say whether operands are only added, and scaled by numbers."""

    def degree(operation: str, left: int, right: int) -> int:
        return {"*": left + right, "/": left + 2 * right}.get(operation, max(left, right))

    return _fold(steps, lambda step: int(isinstance(step, int)), degree, lambda own: own) <= 1


def in_words(steps: Steps, operands: Sequence[str]) -> str:
    def bracketed(part: tuple[str, int], least: int) -> str:
        return part[0] if part[1] >= least else f"({part[0]})"

    def join(operation: str, left: tuple[str, int], right: tuple[str, int]) -> tuple[str, int]:
        binding = _BINDING[operation]
        return f"{bracketed(left, binding)} {operation} {bracketed(right, binding + 1)}", binding

    return _fold(
        steps,
        lambda step: (operands[step] if isinstance(step, int) else f"{step:.10g}", _WHOLE),
        join,
        lambda part: (f"-{bracketed(part, _WHOLE)}", _BINDING[NEGATION]),
    )[0]


def _fold(
    steps: Steps,
    leaf: Callable[[int | float], T],
    apply: Callable[[str, T, T], T],
    negate: Callable[[T], T],
) -> T:
    stack: list[T] = []
    for step in steps:
        if not isinstance(step, str):
            stack.append(leaf(step))
        elif step == NEGATION:
            stack.append(negate(stack.pop()))
        else:
            right = stack.pop()
            stack.append(apply(step, stack.pop(), right))
    return stack.pop()
