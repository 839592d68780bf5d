"""Running the file or module that a user names, to take one object from it."""

import contextlib
import difflib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from nested_dask._errors import InputError, ModelError, NestedDaskError, unknown_name
from nested_dask._interface.api.sources import split_name
from nested_dask._model.problem import Problem

_OURS = (str(Path(__file__).parent), "<frozen", importlib.__file__, contextlib.__file__)


@contextlib.contextmanager
def users_code(complaint: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a `ModelError` with its part of the traceback."""
    try:
        yield
    except NestedDaskError:
        raise
    except (Exception, SystemExit) as error:  # Or sys.exit(0) would pass for a finished run.
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_OURS)]
        text = f"{complaint}\n{''.join(report.format()).rstrip()}"
        if isinstance(error, SystemExit):
            text += '\nPut what only a script should do under if __name__ == "__main__":'
        raise ModelError(text) from error


def find_object(name: str, folder: str | None, loaded: dict[str, Any] | None = None) -> Any:
    """Return what ``place:name`` names. A place that is among the ``loaded`` is not run again."""
    place, attribute = split_name(name)
    loaded = {} if loaded is None else loaded
    if place not in loaded:
        with users_code(f"{place} cannot be loaded"):
            is_file = place.endswith(".py")
            loaded[place] = _run_file(Path(place)) if is_file else _import(place, folder)
    module = loaded[place]
    if not hasattr(module, attribute):
        names = [key for key, item in vars(module).items() if isinstance(item, Problem)]
        names += difflib.get_close_matches(attribute, vars(module).keys() - {*names}, n=1)
        if not names:
            raise InputError(f"{place} has no {attribute!r}, and defines no nd.Problem")
        raise unknown_name(f"name in {place}:", attribute, names)
    return getattr(module, attribute)


def _import(name: str, folder: str | None) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a .py file nor the name of a module")
    if folder is not None and folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {name!r}; for a file, use file.py:name") from None
        raise


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    # As under `python file.py`, it can import its neighbours.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    name = path.stem.replace(".", "_")
    if name in sys.modules or name in sys.stdlib_module_names:
        name = f"_problem_in_{name}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From the text: cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
