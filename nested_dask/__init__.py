"""Nested expectations E f(E[F(Y, Z) | Y]) by multilevel Monte Carlo, on Dask."""

import importlib
from typing import TYPE_CHECKING

from nested_dask._errors import ClusterError, InputError, ModelError, NestedDaskError, StoreError
from nested_dask._version import __version__

if TYPE_CHECKING:
    from nested_dask import problems, theory
    from nested_dask._interface.api.functions import compare, estimate, load, resume, start
    from nested_dask._interface.api.run import Run
    from nested_dask._interface.api.submit import submit
    from nested_dask._interface.dashboard import dashboard
    from nested_dask._interface.diagnosis import Diagnosis, diagnose
    from nested_dask._interface.results.result import Result
    from nested_dask._model.array.model import Model
    from nested_dask._model.compiled.model import CompiledModel
    from nested_dask._model.problem import Problem
    from nested_dask._model.quantities.contributions.allocation import Contributions
    from nested_dask._model.quantities.density import Density
    from nested_dask._model.quantities.expectation import Expectation
    from nested_dask._model.quantities.information import ValueOfInformation
    from nested_dask._model.quantities.probability import Cdf, Exceedance
    from nested_dask._model.quantities.quantile import Quantile
    from nested_dask._model.quantities.shortfall import ExpectedShortfall
    from nested_dask._model.scenarios import Scenarios
    from nested_dask._sampling.plan import Plan

__all__ = [
    "Cdf",
    "ClusterError",
    "CompiledModel",
    "Contributions",
    "Density",
    "Diagnosis",
    "Exceedance",
    "Expectation",
    "ExpectedShortfall",
    "InputError",
    "Model",
    "ModelError",
    "NestedDaskError",
    "Plan",
    "Problem",
    "Quantile",
    "Result",
    "Run",
    "Scenarios",
    "StoreError",
    "ValueOfInformation",
    "__version__",
    "compare",
    "dashboard",
    "diagnose",
    "estimate",
    "load",
    "problems",
    "resume",
    "start",
    "submit",
    "theory",
]

# Names load on first use, so that `--help` and `status` do not wait for Numba or Dask.
_MODULES = {
    "Cdf": "_model.quantities.probability",
    "CompiledModel": "_model.compiled.model",
    "Contributions": "_model.quantities.contributions.allocation",
    "Density": "_model.quantities.density",
    "Diagnosis": "_interface.diagnosis",
    "Exceedance": "_model.quantities.probability",
    "Expectation": "_model.quantities.expectation",
    "ExpectedShortfall": "_model.quantities.shortfall",
    "Model": "_model.array.model",
    "Plan": "_sampling.plan",
    "Problem": "_model.problem",
    "Quantile": "_model.quantities.quantile",
    "Result": "_interface.results.result",
    "Run": "_interface.api.run",
    "Scenarios": "_model.scenarios",
    "ValueOfInformation": "_model.quantities.information",
    "compare": "_interface.api.functions",
    "dashboard": "_interface.dashboard",
    "diagnose": "_interface.diagnosis",
    "estimate": "_interface.api.functions",
    "load": "_interface.api.functions",
    "resume": "_interface.api.functions",
    "start": "_interface.api.functions",
    "submit": "_interface.api.submit",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("problems", "theory"):
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return list(__all__)
