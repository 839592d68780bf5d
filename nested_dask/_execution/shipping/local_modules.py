"""Finding the user's own modules, which workers cannot be expected to have."""

import ast
import dis
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType

# These run the workers themselves, even where they are installed from a checkout.
_NEVER_SENT = {"__main__", "__mp_main__", "dask", "distributed", "nested_dask", "numba", "numpy"}


@dataclass(frozen=True)
class ModuleText:
    """A module's text. A package has ``folders``, and a namespace package no ``path``."""

    path: str | None
    text: bytes
    folders: list[str] | None


def loaded_local_modules() -> dict[str, ModuleType]:
    """Return the imported modules that are plain Python and are not installed packages."""
    local, compiled = {}, set()
    for name, module in list(sys.modules.items()):
        # Not getattr, which would wake modules that load lazily.
        spec = vars(module).get("__spec__") if type(module) is ModuleType else None
        if spec is None or spec.name != name:
            continue
        if (spec.origin or "").endswith(tuple(EXTENSION_SUFFIXES)):
            compiled.add(name.partition(".")[0])
        elif _is_local(spec):
            local[name] = module
    return {name: m for name, m in local.items() if name.partition(".")[0] not in compiled}


def imports_in(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield the modules that a function may import when it runs."""
    constants: list[object] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            constants.append(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            level, names = constants[-2:]
            dots = "." * level if isinstance(level, int) else ""
            members = names if isinstance(names, tuple) else ()
            yield from _absolute(dots + instruction.argval, members, package)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from imports_in(constant, package)


def local_sources(loaded: dict[str, ModuleType], imports: Iterable[str]) -> dict[str, ModuleText]:
    """Read the loaded modules, and the local ones that ``imports`` can lead to."""
    specs = {name: module.__spec__ for name, module in loaded.items() if module.__spec__}
    waiting, seen = list(imports), set()
    while waiting:
        name = waiting.pop()
        if name not in seen and (spec := _find(name, specs)) is not None:
            waiting += _imports_of(spec)
        seen.add(name)
    sources = {name: _read(spec) for name, spec in specs.items()}
    return {name: source for name, source in sources.items() if source is not None}


def _find(name: str, specs: dict[str, ModuleSpec]) -> ModuleSpec | None:
    """Add a local module and its parents to ``specs``, without importing any."""
    if name in specs or name in sys.modules:
        return specs.get(name)
    parent_name, _, own_name = name.rpartition(".")
    parent = _find(parent_name, specs) if parent_name else None
    if parent_name and parent is None:
        return None
    folders = list(parent.submodule_search_locations or ()) if parent else None
    found = PathFinder.find_spec(own_name, folders)
    if found is None:
        return None
    spec = ModuleSpec(name, None, origin=found.origin)
    if found.submodule_search_locations is not None:
        spec.submodule_search_locations = list(found.submodule_search_locations)
    return specs.setdefault(name, spec) if _is_local(spec) else None


def _imports_of(spec: ModuleSpec) -> Iterator[str]:
    source = _read(spec)
    try:
        tree = ast.parse(source.text if source else b"")
    except (SyntaxError, ValueError):  # Importing it will say so, if it comes to that.
        return
    yield spec.parent or ""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            yield from _absolute(name, [alias.name for alias in node.names], spec.parent)


def _absolute(name: str, members: Iterable[str], package: str | None) -> Iterator[str]:
    try:
        module = importlib.util.resolve_name(name, package)
    except ImportError:
        return
    yield module
    yield from (f"{module}.{member}" for member in members)


def _read(spec: ModuleSpec) -> ModuleText | None:
    folders = spec.submodule_search_locations
    try:
        text = Path(spec.origin).read_bytes() if spec.origin else b""
    except OSError:
        return None
    return ModuleText(spec.origin, text, None if folders is None else list(folders))


def _is_local(spec: ModuleSpec) -> bool:
    top = spec.name.partition(".")[0]
    if top in _NEVER_SENT or top in sys.stdlib_module_names:
        return False
    if spec.origin is not None and not spec.origin.endswith(".py"):
        return False
    path = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    if path is None or "site-packages" in path or "dist-packages" in path:
        return False
    is_package = spec.origin is not None and spec.submodule_search_locations is not None
    depth = spec.name.count(".") + is_package
    parents = Path(path).absolute().parents
    return not _holds_installs(parents[min(depth, len(parents) - 1)])


@lru_cache(maxsize=256)
def _holds_installs(folder: Path) -> bool:
    return folder == Path(sysconfig.get_path("stdlib")) or any(folder.glob("*.dist-info"))
