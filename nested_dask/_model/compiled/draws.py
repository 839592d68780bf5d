"""The draws of one block of a compiled model: random, on a Sobol' net, or at given normals."""

import collections
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.calling import columns as columns_by_name
from nested_dask._model.base import Fault
from nested_dask._model.scenarios import Scenarios
from nested_dask._simd.kernels import loops, points
from nested_dask._simd.kernels.kernel import Kernel, Loop
from nested_dask._simd.random import normals
from nested_dask._simd.random.sobol_points import DIGITS
from nested_dask._types import Floats

_NO_SCENARIOS = np.empty(0)


class CompiledDraws:
    def __init__(
        self, kernel: Kernel, table: Scenarios | None, seed: np.random.SeedSequence
    ) -> None:
        self._kernel = kernel
        self._table = table
        self._bits = np.random.SFC64(seed)
        self._random = loops.Supply(self._bits.random_raw(normals.STATE_WORDS), kernel.fill)
        self._scratch = np.empty(kernel.scratch_words)

    def scenarios(self, count: int) -> Floats:
        if self._table is not None:
            return self._table(np.random.Generator(self._bits), count)
        return self._scenarios(self._random, count)

    def means(self, scenarios: NDArray[Any], groups: int, size: int) -> Floats:
        return self._means(self._random, scenarios, groups, size)

    check_draws = 0  # Its functions see one draw at a time, so there is nothing to check.

    def scenarios_at(self, normals: Floats) -> Floats:
        if self._kernel.outer is None:
            raise ValueError("the scenarios of a table are not made from normals")
        normals = _checked(normals, (len(normals), self._kernel.outer.shape.normals))
        return self._scenarios(points.array_rows(normals[:, None]), len(normals))

    def net_means(
        self, scenarios: NDArray[Any], groups: int, size: int, reflection: Floats | None
    ) -> Floats:
        total, dimensions = int(groups) * int(size), self._kernel.inner.shape.normals
        if not 0 < total <= 2**DIGITS or total.bit_count() != 1:
            raise ValueError(
                f"a net has a power of two of points, up to 2**{DIGITS}; got {groups} x {size}"
            )
        if reflection is not None:
            reflection = _checked(reflection, (dimensions,))
        net = points.sobol_net(self._bits.random_raw(), dimensions, total, reflection)
        return self._means(net, scenarios, groups, size)

    def values_at(self, scenarios: NDArray[Any], normals: Floats) -> Floats:
        draws = normals.shape[1]
        normals = _checked(normals, (len(scenarios), draws, self._kernel.inner.shape.normals))
        values = self._means(points.array_rows(normals), scenarios, draws, 1)
        return np.ascontiguousarray(values.swapaxes(0, 1))

    def _scenarios(self, supply: loops.Supply, count: int) -> Floats:
        loop = self._kernel.outer
        assert loop is not None
        out = np.empty((count, *loop.value_shape))
        return self._run(loop, supply, _NO_SCENARIOS, out, count, 1, 1)

    def _means(self, supply: loops.Supply, scenarios: Floats, groups: int, size: int) -> Floats:
        loop = self._kernel.inner
        scenarios = np.ascontiguousarray(scenarios, np.float64)
        count = len(scenarios)
        if scenarios.size != count * loop.shape.inputs or size < 1:
            raise ValueError(f"cannot take {size} draws on scenarios of shape {scenarios.shape}")
        out = np.empty((groups, count, *loop.value_shape))
        return self._run(loop, supply, scenarios, out, count, groups, size)

    def _run(
        self, loop: Loop, supply: loops.Supply, scenarios: Floats, out: Floats, *counts: int
    ) -> Floats:
        state, fill, begin = supply
        status = loop.run(state, self._scratch, scenarios, out, fill, begin, *counts)
        if status == loops.DONE:
            return out
        row, kind = divmod(status, 2)
        if kind != loops.RAISED:
            value = "NaN" if math.isnan(self._scratch[0]) else "infinity"
            raise Fault(loop.role, f"returned {value}", row)
        error = self._replay(loop, scenarios, row)
        raise Fault(loop.role, _describe(loop, error), row) from error

    def _replay(self, loop: Loop, scenarios: Floats, row: int) -> Exception | None:
        """Repeat the draw that raised, in Python, for the user's own exception and traceback."""
        source = self._kernel.source
        z = self._scratch[: loop.shape.normals].copy().view(_Normals)
        try:
            with np.errstate(all="ignore"):
                if source.outer is not None and loop.role == "outer":
                    source.outer.function(z)
                else:
                    source.inner.function(self._as_outer_gave(scenarios[row]), z)
        except Exception as error:
            return error
        return None

    def _as_outer_gave(self, scenario: Floats) -> object:
        outer = self._kernel.outer
        if outer is None:
            columns = dict.fromkeys(self._kernel.source.columns, scenario.dtype)
            return columns_by_name.named(columns, scenario.copy())
        pairs = zip(np.atleast_1d(scenario), outer.whole, strict=True)
        values = [int(value) if whole else value for value, whole in pairs]
        if outer.fields:
            named: Any = collections.namedtuple
            return named("Scenario", outer.fields)(*values)
        return tuple(values) if outer.value_shape else values[0]


def _checked(values: Floats, shape: tuple[int, ...]) -> Floats:
    """The kernel reads memory unchecked. It follows any strides, so a view needs no copy."""
    values = np.require(values, np.float64, "A")
    if values.shape != shape:
        raise ValueError(f"expected an array of shape {shape}; got {values.shape}")
    return values


class _Normals(np.ndarray[Any, Any]):
    """Tells an index past the normals from one past any other array."""

    def __getitem__(self, index: Any) -> Any:
        try:
            return np.asarray(self)[index]
        except IndexError:
            raise PastNormalsError(f"index {index} is past the {len(self)} normals") from None


class PastNormalsError(IndexError):
    pass


def _describe(loop: Loop, error: Exception | None) -> str:
    if error is None:
        return (
            "raised an exception in compiled code that it does not raise in plain Python. Look for "
            "a whole number with a negative power (write 2.0 ** -n), divided by zero, or past 2**63"
        )
    if isinstance(error, PastNormalsError):
        dim = f"{loop.role}_dim"
        return f"indexed past {dim}={loop.shape.normals}: pass a larger {dim} to CompiledModel"
    return f"raised {type(error).__name__}: {error}"
