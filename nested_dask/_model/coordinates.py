"""Which of a model's random numbers a sampler may choose. Plain records, since they are stored."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    """A call that a `Model` makes to its generator, or ``repeat`` such calls in a row.

    ``method`` names the generator's method. ``shape`` is that of the numbers it takes, each axis
    as (c, a, b) for a length of c * n**a * k**b. ``layout`` splits those numbers, in C order, into
    axes: 0 for the scenarios, -1 for the draws, and a length for an axis of coordinates. It is
    empty if the call gets ordinary draws.
    """

    method: str
    shape: tuple[tuple[int, int, int], ...] = ()
    layout: tuple[int, ...] = ()
    repeat: int = 1


@dataclass(frozen=True)
class Coordinates:
    """The independent standard normals behind a model that a sampler may choose.

    ``outer`` of them make one scenario, and ``inner`` one inner draw. A uniform counts as one,
    through the normal distribution function. Where some or all of a stage's random numbers are out
    of reach, its reason says why, as a clause for users.
    """

    outer: int
    inner: int
    outer_calls: tuple[Call, ...] = ()
    inner_calls: tuple[Call, ...] = ()
    outer_reason: str = ""
    inner_reason: str = ""
