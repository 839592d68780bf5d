"""Finds, by a few tiny calls, the sizes and the form of scenarios that a model's functions take.

A function that takes plain arrays of any size is left as it is. So is one that takes nothing, for
the checks before the run to say what is wrong with it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.calling.columns import InForm, forms_for
from nested_dask._model.array.calling.sizes import PaddedInner, PaddedOuter
from nested_dask._model.array.draws import Inner, Outer, own_copy
from nested_dask._model.array.returned import as_inner_values, as_scenarios
from nested_dask._model.scenarios import Scenarios
from nested_dask._simd.random.generator import fast_generator


def fitted(outer: Outer, inner: Inner) -> tuple[Outer, Inner]:
    """Return the functions as the samplers should call them."""
    try:
        returned = outer(_generator(), 4)
        scenarios = as_scenarios(returned, 4)
    except (Exception, SystemExit):
        return outer, inner
    inner = _fitted_inner(inner, outer if isinstance(outer, Scenarios) else returned, scenarios)
    needs_even = not _outer_works(outer, 3)
    if not isinstance(outer, Scenarios) and (needs_even or not _outer_works(outer, 1)):
        outer = PaddedOuter(outer, needs_even)
    return outer, inner


def _fitted_inner(plain: Inner, source: object, scenarios: NDArray[Any]) -> Inner:
    # No wrong broadcast lands on the right shape in this call, so no padding can hide one.
    inner, failure = plain, _failure(plain, scenarios[:2], 4)
    for form in forms_for(source, scenarios) if failure else ():
        other = InForm(plain, form)
        if (latest := _failure(other, scenarios[:2], 4)) is None:
            inner, failure = other, None
            break
        if isinstance(failure, AttributeError) or (inner is plain and _reads_a_name(failure)):
            inner, failure = other, latest  # It gets further, so its error will say more.
    if failure:
        return inner
    needs_even = bool(_failure(inner, scenarios[:2], 3))
    needs_rows = bool(_failure(inner, scenarios[:1], 2))
    needs_draws = bool(_failure(inner, scenarios[:3], 1))
    if needs_even or needs_rows or needs_draws or _failure(inner, scenarios[:1], 1):
        return PaddedInner(inner, needs_rows, needs_draws, needs_even)
    return inner


def _reads_a_name(failure: BaseException | None) -> bool:
    return isinstance(failure, IndexError) and "valid indices" in str(failure)


def _outer_works(outer: Outer, n: int) -> bool:
    try:
        as_scenarios(outer(_generator(), n), n)
    except (Exception, SystemExit):
        return False
    return True


def _failure(inner: Inner, scenarios: NDArray[Any], k: int) -> BaseException | None:
    try:
        as_inner_values(inner(_generator(), own_copy(scenarios), k), len(scenarios), k)
    except (Exception, SystemExit) as error:
        return error
    return None


def _generator() -> np.random.Generator:
    return fast_generator(np.random.SeedSequence(0x73697A6573))
