"""A chart as plain data. Every coordinate is finite, and positive on a log axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

# Each is legible on white and on near-black, and they differ to colour-blind eyes.
BLUE, ORANGE, PURPLE, GREY = "#2f7fdc", "#d9730d", "#a85fd1", "#767e8a"

_MOST_TICKS = 6  # More are easier to read off, until their labels collide.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Style = Literal["line", "dashes", "dots", "rings", "band", "bar"]


@dataclass(frozen=True)
class Shape:
    """A band or a bar is the polygon through its points. ``tips`` describe each point.

    ``figure`` is a number to add to the label, where the chart stands alone.
    """

    style: Style
    colour: str
    x: Sequence[float]
    y: Sequence[float]
    label: str = ""
    tips: Sequence[str] = ()
    figure: str = ""


@dataclass(frozen=True)
class Axis:
    """With no ``ticks``, the library that draws the axis chooses them."""

    label: str
    low: float
    high: float
    is_log: bool = False
    ticks: dict[float, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    shapes: list[Shape]

    @property
    def legend(self) -> list[Shape]:
        """One shape for each label."""
        labelled = {shape.label: shape for shape in self.shapes if shape.label}
        return sorted(
            labelled.values(), key=lambda shape: (shape.colour != BLUE, shape.style == "band")
        )


def band(
    colour: str, x: Sequence[float], low: Sequence[float], high: Sequence[float], label: str = ""
) -> Shape:
    return Shape("band", colour, [*x, *reversed(x)], [*low, *reversed(high)], label)


def linear_axis(label: str, values: Sequence[float], margin: float = 0.05) -> Axis:
    low, high = min(values), max(values)
    pad = (high - low) * margin if high > low else abs(high) * 0.01 or 1.0
    return Axis(label, low - pad, high + pad)


def log_axis(label: str, values: Sequence[float], *, snug: bool = False) -> Axis:
    """Return an axis of whole decades, or a ``snug`` one if that still has two ticks."""
    low, high = math.log10(min(values)), math.log10(max(values))
    pad = max(0.03 * (high - low), 0.04)
    low, high = low - pad, high + pad
    if not snug or math.floor(high) <= math.ceil(low):
        low, high = math.floor(low), math.ceil(high)
    decades = range(math.ceil(low), math.floor(high) + 1)
    kept = decades[::-1][:: math.ceil(len(decades) / _MOST_TICKS)][::-1]
    are_short = all(-3 <= decade <= 3 for decade in kept)
    ticks = {10.0**d: f"{10.0**d:g}" if are_short else _power_of_ten(d) for d in kept}
    return Axis(label, 10.0**low, 10.0**high, True, ticks)


def inner_count_axis(counts: Sequence[int]) -> Axis:
    """Return a log axis with half a level of room at each end."""
    room = level_ratio(counts) ** 0.55
    shown = counts[:: math.ceil(len(counts) / (9 if counts[-1] < 1000 else 6))]
    ticks = {float(count): f"{count:,}" if count < 1e6 else f"{count:.2g}" for count in shown}
    return Axis(
        "inner draws for each scenario, K", counts[0] / room, counts[-1] * room, True, ticks
    )


def level_ratio(counts: Sequence[int]) -> float:
    """Return the least factor between successive inner counts."""
    return min((counts[i] / counts[i - 1] for i in range(1, len(counts))), default=2.0)


def _power_of_ten(decade: int) -> str:
    return f"10{str(decade).translate(_SUPERSCRIPTS)}"
