"""Stand-ins, in plain arithmetic, for the functions of SciPy that models most often call."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from nested_dask._simd.frontend.references import normal_law

_ROOT_HALF, _ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2 * math.pi)
_NORM = "scipy.stats.norm"  # What errors call it.

ADVICE = (
    "Of SciPy, only stats.norm's cdf, sf, ppf, isf, pdf and logpdf compile, and special's erf, "
    "erfc, expit, gamma, gammaln, logit, ndtr and ndtri. Work out anything else beforehand, or "
    "use Model, which runs any Python."
)


def _for_arrays_too(rule: Callable[[float], float]) -> Callable[[Any], Any]:
    """Return a function that Numba also applies to each number of a vector."""
    one = register_jitable(error_model="numpy")(rule)

    def each(x: Any) -> Any:
        out = np.empty(len(x))
        for index in range(len(x)):
            out[index] = one(x[index])
        return out

    def function(x: Any) -> Any:
        return each(x) if np.ndim(x) else rule(x)

    def choose(x: Any) -> Callable[..., Any]:
        return each if isinstance(x, types.Array) else rule

    overload(function, strict=False, jit_options={"error_model": "numpy"})(choose)
    function.__module__ = "scipy"  # Which marks it as one for Numba to know.
    return function


@_for_arrays_too
def _ndtr(x: float) -> float:
    return 0.5 * math.erfc(-x * _ROOT_HALF)


@_for_arrays_too
def _ndtri(x: float) -> float:
    tail = x if x < 0.5 else 1.0 - x
    if tail == 0.0:
        return math.copysign(math.inf, x - 0.5)
    # Abramowitz and Stegun's 26.2.23 is within 5e-4, and each of Halley's steps cubes that.
    t = math.sqrt(-2.0 * math.log(tail))
    above = 2.515517 + t * (0.802853 + t * 0.010328)
    z = above / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):
        density = math.exp(-0.5 * z * z) / _ROOT_TWO_PI
        step = (0.5 * math.erfc(-z * _ROOT_HALF) - tail) / density
        z -= step / (1.0 + 0.5 * z * step)
    return z if x < 0.5 else -z


_SPECIAL: dict[str, Callable[..., Any]] = {
    "erf": lambda x: math.erf(x),
    "erfc": lambda x: math.erfc(x),
    "expit": lambda x: 1.0 / (1.0 + math.exp(-x)),
    "gamma": lambda x: math.gamma(x),
    "gammaln": lambda x: math.lgamma(x),
    "logit": lambda x: math.log(x / (1.0 - x)),
    "ndtr": lambda x: 0.5 * math.erfc(x * -(0.5**0.5)),
    "ndtri": lambda x: _ndtri(x),
}


def _positive(scale: float) -> float:
    return scale if scale > 0 else math.nan


def _normal_methods(mean: float, deviation: float) -> dict[str, Callable[..., Any]]:
    def logpdf(x: Any, loc: Any = mean, scale: Any = deviation) -> Any:
        return -0.5 * ((x - loc) / scale) ** 2 - math.log(_positive(scale) * _ROOT_TWO_PI)

    return {
        "cdf": lambda x, loc=mean, scale=deviation: _ndtr((x - loc) / _positive(scale)),
        "sf": lambda x, loc=mean, scale=deviation: _ndtr((loc - x) / _positive(scale)),
        "ppf": lambda q, loc=mean, scale=deviation: loc + _positive(scale) * _ndtri(q),
        "isf": lambda q, loc=mean, scale=deviation: loc - _positive(scale) * _ndtri(q),
        "pdf": lambda x, loc=mean, scale=deviation: np.exp(logpdf(x, loc, scale)),
        "logpdf": logpdf,
    }


def stand_in(value: object) -> object:
    """Return what to compile in place of a value of SciPy's, or else the value itself."""
    if isinstance(value, np.ufunc):
        return _SPECIAL.get(value.__name__, value)
    if (law := normal_law(value)) is None:
        return value
    methods = _normal_methods(law.mean, law.deviation)
    return (
        methods.get(law.method, value) if law.method else SimpleNamespace(__name__=_NORM, **methods)
    )
