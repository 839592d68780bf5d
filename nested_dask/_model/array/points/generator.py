"""A real NumPy generator that passes each call, and the place it came from, to a supply."""

import itertools
import sys
from collections.abc import Callable, Hashable
from types import CodeType, FrameType
from typing import Any, Protocol, TypeAlias

import numpy as np

from nested_dask._simd.random.generator import FastGenerator
from nested_dask._types import Floats

# A method's name and the chain of source positions that led to it. Valid in one process only.
Site: TypeAlias = tuple[Hashable, ...]

# Bounds the memory kept for a model that makes new code at each call.
_MOST_POSITIONS = 100_000
_positions: dict[tuple[int, int], tuple[CodeType, Hashable]] = {}


class Supply(Protocol):
    """What answers the generator's calls during one call of a user's function."""

    def answer(self, site: Site, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Return what the generator's ``method`` should."""

    def pad(self, n: int, k: int) -> None:
        """Hear that the function is called at these larger sizes, and its extra outputs dropped."""


def padded(numbers: Floats, n: int, k: int) -> Floats:
    """Return ``numbers`` (..., rows, draws) with its last row and draw repeated up to n and k."""
    return numbers.take(range(n), axis=-2, mode="clip").take(range(k), axis=-1, mode="clip")


class WatchedBits(np.random.SFC64):
    """Notes when its state is read, as it is to save or copy a generator.

    A model that does so uses some numbers twice, and chosen numbers would not repeat.
    """

    state_read = False

    @property
    def state(self) -> Any:
        self.state_read = True
        return super().state

    @state.setter
    def state(self, value: Any) -> None:
        vars(np.random.SFC64)["state"].__set__(self, value)


class PointGenerator(np.random.Generator):
    """The ``rng`` of a model that takes chosen numbers. ``ordinary`` draws from the same bits."""

    def __init__(self, seed: Any) -> None:
        self.bits = WatchedBits(seed)
        super().__init__(self.bits)
        self.ordinary = FastGenerator(self.bits)
        self.bypassed = False  # Whether the latest function took randomness that no supply saw.
        self.supply: Supply | None = None

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        self.bypassed = True
        return self.bits

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self.bypassed = True
        return self.ordinary.spawn(n_children)

    def __reduce__(self) -> tuple[Any, ...]:
        self.bypassed = True
        return self.ordinary.__reduce__()

    def run(self, supply: Supply, function: Callable[..., object], *args: Any) -> object:
        """Call ``function(self, *args)``, with ``supply`` to answer its calls."""
        self.supply, self.bypassed, self.bits.state_read = supply, False, False
        try:
            return function(self, *args)
        finally:
            self.supply = None


def _site(method: str, frame: FrameType | None) -> Site:
    site: list[Hashable] = [method]
    while frame is not None and frame.f_code is not PointGenerator.run.__code__:
        code, offset = frame.f_code, frame.f_lasti
        known = _positions.get((id(code), offset))
        if known is None:
            if len(_positions) > _MOST_POSITIONS:
                _positions.clear()
            # The offset of one call changes as the interpreter warms up; its position does not.
            position = next(itertools.islice(code.co_positions(), offset // 2, None))
            known = _positions[id(code), offset] = code, (code.co_filename, *position)
        site.append(known[1])
        frame = frame.f_back
    return tuple(site)


def _passed_on(method: str) -> Callable[..., Any]:
    def call(self: PointGenerator, *args: Any, **kwargs: Any) -> Any:
        if self.supply is None:
            return getattr(self.ordinary, method)(*args, **kwargs)
        return self.supply.answer(_site(method, sys._getframe(1)), method, args, kwargs)

    call.__name__ = method
    return call


for _method in dir(np.random.Generator):
    if not _method.startswith("_") and _method not in vars(PointGenerator):
        setattr(PointGenerator, _method, _passed_on(_method))
