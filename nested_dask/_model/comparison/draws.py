"""One block's draws from several models, each of which gets the same random numbers.

A model that takes more numbers than another would put their streams out of step for good. So all
the streams start again, from one new seed, at every call that a model's function gets. Where that
is not enough, because the models lay out their normals differently, the normals are drawn here.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.draws import PIECE
from nested_dask._model.array.points.draws import MOST_NORMALS
from nested_dask._model.base import Fault, NestedModel, PointDraws
from nested_dask._model.comparison.scenarios import JointTable, joined, of_model
from nested_dask._model.compiled.model import CompiledModel
from nested_dask._model.coordinates import Coordinates
from nested_dask._simd.random.generator import fast_generator
from nested_dask._simd.random.sobol import sobol_normals
from nested_dask._types import Floats


class Members(Protocol):
    """What the draws need of a `ModelStack`."""

    models: dict[str, NestedModel]
    joint_table: JointTable | None

    @property
    def value_shape(self) -> tuple[int, ...]: ...


class StackDraws:
    """``coordinates`` are each model's own, or None where a sampler chooses no numbers."""

    def __init__(
        self,
        stack: Members,
        seed: np.random.SeedSequence,
        coordinates: tuple[Coordinates, ...] | None,
    ) -> None:
        self._stack, self._seed, self._calls = stack, seed, 0
        compiled = [isinstance(model, CompiledModel) for model in stack.models.values()]
        self._are_compiled = all(compiled)
        if coordinates is None and self._are_compiled:  # Theirs need no probe.
            coordinates = tuple(model._coordinates() for model in stack.models.values())
        self._coordinates = coordinates
        self._outer, self._inner = (
            [getattr(own, stage) for own in coordinates or ()] for stage in ("outer", "inner")
        )
        is_mixed = any(compiled) and not self._are_compiled
        self._draws_outer, self._draws_inner = (
            bool(counts) and all(counts) and (is_mixed or len(set(counts)) > 1)
            for counts in (self._outer, self._inner)
        )
        self._check_draws, self._entries = 0, math.prod(stack.value_shape)
        self._piece = max(PIECE // self._entries, 1)  # The draws in one call of a `Model`.

    @property
    def check_draws(self) -> int:
        return -(-self._check_draws // len(self._stack.models))

    def scenarios(self, count: int) -> NDArray[Any]:
        if (table := self._stack.joint_table) is not None:
            return table.scenarios(self._generator(), count)
        if self._draws_outer:
            return self.scenarios_at(self._generator().standard_normal((count, max(self._outer))))
        return joined(self._each(lambda draws, _: draws.scenarios(count)))

    def scenarios_at(self, normals: Floats) -> NDArray[Any]:
        return joined(self._each(lambda draws, j: draws.scenarios_at(normals[:, : self._outer[j]])))

    def means(self, scenarios: NDArray[Any], groups: int, size: int) -> Floats:
        if self._draws_inner:
            return self._means_at(scenarios, groups, size, self._independent)
        if self._are_compiled or groups * size <= self._piece:
            return self._own_means(scenarios, groups * size, lambda d, y: d.means(y, groups, size))
        out = np.zeros((groups, len(scenarios), len(self._stack.models) * self._entries))
        for group, together, _, count in _spans(groups, size, self._piece):
            out[group : group + together] += self.means(scenarios, together, count) * (count / size)
        return out

    def net_means(
        self, scenarios: NDArray[Any], groups: int, size: int, reflection: Floats | None
    ) -> Floats:
        if self._draws_inner:
            return self._means_at(scenarios, groups, size, lambda n: self._net(n, reflection))
        return self._own_means(
            scenarios, groups * size, lambda d, y: d.net_means(y, groups, size, reflection)
        )

    def values_at(self, scenarios: NDArray[Any], normals: Floats, first_row: int = 0) -> Floats:
        def values(draws: PointDraws, number: int) -> Floats:
            own = normals[:, :, : self._inner[number]]
            return draws.values_at(self._of_model(scenarios, number), own)

        return self._side_by_side(self._each(values, first_row))

    def _own_means(
        self,
        scenarios: NDArray[Any],
        draws_each: int,
        take: Callable[[PointDraws, NDArray[Any]], Floats],
    ) -> Floats:
        """Let each model draw for itself, on as many scenarios as make one call of its function."""
        count = max(len(scenarios), 1)
        step = count if self._are_compiled else max(self._piece // draws_each, 1)

        def means(row: int) -> Floats:
            some = scenarios[row : row + step]
            return self._side_by_side(
                self._each(lambda d, j: take(d, self._of_model(some, j)), row)
            )

        parts = [means(row) for row in range(0, count, step)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _means_at(
        self,
        scenarios: NDArray[Any],
        groups: int,
        size: int,
        source: Callable[[int], Callable[[int, int], Floats]],
    ) -> Floats:
        """Average on normals from ``source(n)(first, k)``, which are of shape (n, k, inner)."""
        piece = 1 << min(PIECE, MOST_NORMALS // max(self._inner)).bit_length() - 1
        width = len(self._stack.models) * self._entries
        out, step = np.zeros((groups, len(scenarios), width)), max(piece // (groups * size), 1)
        for row in range(0, len(scenarios), step):
            some = scenarios[row : row + step]
            normals = source(len(some))
            for group, together, first, count in _spans(groups, size, piece):
                values = self.values_at(some, normals(first, together * count), row)
                means = values.reshape(len(some), together, count, width).mean(axis=2)
                out[group : group + together, row : row + step] += means.swapaxes(0, 1) * (
                    count / size
                )
        return out

    def _independent(self, scenarios: int) -> Callable[[int, int], Floats]:
        rng = self._generator()
        return lambda _, count: rng.standard_normal((scenarios, count, max(self._inner)))

    def _net(self, scenarios: int, reflection: Floats | None) -> Callable[[int, int], Floats]:
        keys = self._generator().bit_generator.random_raw((max(self._inner), scenarios))

        def normals(first: int, count: int) -> Floats:
            z = sobol_normals(keys, first, count)
            if reflection is not None:  # einsum, since a BLAS may round differently by its threads.
                z -= 2 * reflection[:, None, None] * np.einsum("d,dnk->nk", reflection, z)
            return z.transpose(1, 2, 0)

        return normals

    def _each(
        self, take: Callable[[PointDraws, int], NDArray[Any]], first_row: int = 0
    ) -> list[NDArray[Any]]:
        self._calls += 1
        found = []
        for number, (name, model) in enumerate(self._stack.models.items()):
            if self._coordinates is None:  # Then only the methods of `Draws` are called.
                draws = cast(PointDraws, model._draws(self._call_seed()))
            else:
                draws = model._point_draws(self._call_seed(), self._coordinates[number])
            try:
                found.append(take(draws, number))
            except Fault as fault:
                raise fault.in_model(name, first_row) from fault.__cause__
            self._check_draws += 0 if self._coordinates is None else draws.check_draws
        return found

    def _call_seed(self) -> np.random.SeedSequence:
        """A new object for each model, which may spawn from it."""
        key = (*self._seed.spawn_key, self._calls)
        return np.random.SeedSequence(self._seed.entropy, spawn_key=key)

    def _generator(self) -> np.random.Generator:
        self._calls += 1
        return fast_generator(self._call_seed())

    def _of_model(self, scenarios: NDArray[Any], number: int) -> NDArray[Any]:
        table = self._stack.joint_table
        return of_model(scenarios, number) if table is None else table.of_model(scenarios, number)

    def _side_by_side(self, values: list[Floats]) -> Floats:
        shape = self._stack.value_shape
        for name, own in zip(self._stack.models, values, strict=True):
            if own.shape[2:] != shape and own.size:
                problem = f"returned values of shape {own.shape[2:]}, after {shape}"
                raise Fault("inner", problem).in_model(name)
        return np.concatenate(
            [own.reshape(*own.shape[:2], self._entries) for own in values], axis=2
        )


def _spans(groups: int, size: int, piece: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield each call's first group, its groups, its first draw and its draws in each group."""
    together = max(piece // size, 1)
    for group in range(0, groups, together):
        for done in range(0, size, piece):
            yield group, min(together, groups - group), group * size + done, min(piece, size - done)
