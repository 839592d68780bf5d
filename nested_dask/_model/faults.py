"""Turning the failure of a user's function into the error that the user sees."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nested_dask._errors import ModelError
from nested_dask._model.base import Fault

_PACKAGE = Path(__file__).parents[1]
_OURS = tuple(str(_PACKAGE / layer) for layer in ("_simd", "_model", "_sampling"))


def model_error(fault: Fault, where: str) -> ModelError:
    """Return the error for a fault. Its text holds the user's traceback, to cross the network."""
    text = f"{fault.function} {fault.problem}\n  at {where}"
    if (cause := fault.__cause__) is not None:
        report = traceback.TracebackException.from_exception(cause)
        report.stack[:] = [f for f in report.stack if not f.filename.startswith(_OURS)]
        text += "\n" + "".join(report.format()).rstrip()
    return ModelError(text)


@contextmanager
def faults_at(where: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise model_error(fault, where) from fault.__cause__
