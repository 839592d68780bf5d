"""Models written as NumPy array functions."""

import inspect

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.allocator import keep_freed_memory
from nested_dask._model.array.draws import ArrayDraws, Inner, Outer
from nested_dask._model.array.points.draws import ArrayPointDraws
from nested_dask._model.array.points.probe import find_coordinates
from nested_dask._model.array.stepwise import is_stepwise
from nested_dask._model.base import BlockSchedule, Draws, NestedModel, PointDraws
from nested_dask._model.coordinates import Coordinates
from nested_dask._model.names import GivenNames
from nested_dask._simd.random.generator import fast_generator


class Model(NestedModel):
    """A nested model written as two NumPy array functions.

    Parameters
    ----------
    outer
        ``outer(rng, n)`` returns ``n`` independent scenarios Y along the first axis, with any
        dtype and trailing shape. A `Scenarios` table serves too.
    inner
        ``inner(rng, y, k)`` returns ``k`` fresh draws of F(y, Z) for each scenario in ``y``, with
        shape (n, k), or (n, k, d) for vector values. It may be called several times for one ``y``.
    outer_cost
        The cost of drawing one scenario, in inner draws.
    block_draws
        Inner draws in each block of work. By default blocks start small and grow; set a small
        number for a very slow model, so that work is shared out and saved more often.
    names
        A name for each column of a vector inner value, for labels and for ``of=``.

    Notes
    -----
    ``rng`` is a `numpy.random.Generator`. Take all randomness from it: that is what makes a run
    repeatable, and its blocks independent.

    Examples
    --------
    >>> import nested_dask as nd
    >>> def outer(rng, n):
    ...     return rng.standard_normal(n)
    >>> def inner(rng, y, k):
    ...     return y[:, None] + rng.standard_normal((len(y), k))
    >>> nd.Model(outer, inner)
    Model(outer, inner, outer_cost=1.0)
    """

    _default_block_schedule = BlockSchedule(16, 2**19, 32)
    # Python's overhead is then a fifth of a call. Adaptive counts make about eight calls a block.
    _stepwise_block_schedule = BlockSchedule(2**13, 2**19, 32, first_staged=2**16)

    def __init__(
        self,
        outer: Outer,
        inner: Inner,
        *,
        outer_cost: float = 1.0,
        block_draws: int | None = None,
        names: GivenNames = None,
    ) -> None:
        super().__init__(outer_cost, block_draws, names)
        _require_function("outer", outer, ("rng", "n"))
        _require_function("inner", inner, ("rng", "y", "k"))
        self.outer = outer
        self.inner = inner

    def __repr__(self) -> str:
        outer, inner = (getattr(f, "__name__", None) or repr(f) for f in (self.outer, self.inner))
        return f"Model({outer}, {inner}, outer_cost={self.outer_cost})"

    @property
    def _block_schedule(self) -> BlockSchedule:
        if self.block_draws is None and is_stepwise(self):
            return self._stepwise_block_schedule
        return super()._block_schedule

    def _draws(self, seed: np.random.SeedSequence) -> Draws:
        keep_freed_memory()
        return ArrayDraws(self, fast_generator(seed))

    def _coordinates(self) -> Coordinates:
        return find_coordinates(self)

    def _point_draws(self, seed: np.random.SeedSequence, coordinates: Coordinates) -> PointDraws:
        keep_freed_memory()
        return ArrayPointDraws(self, seed, coordinates)


def _require_function(name: str, function: object, parameters: tuple[str, ...]) -> None:
    call = f"{name}({', '.join(parameters)})"
    if not callable(function):
        hint = "; wrap a table or its path in nd.Scenarios(...)" if name == "outer" else ""
        raise InputError(f"{name} must be a function {call}; got {type(function).__name__}{hint}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some compiled functions have no signature to read.
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise InputError(f"{name} is called as {call}, but it takes {signature}") from None
