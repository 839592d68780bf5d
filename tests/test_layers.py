"""The package's shape: one-way layers, no circles, and folders that can be taken in at a glance.

Imports count wherever they stand: at the top, inside a function or under ``TYPE_CHECKING``.
"""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import nested_dask as nd

PACKAGE = Path(nd.__file__).parent
MOST_MODULES = 12

DASK, ZARR = {"dask", "distributed", "dask_jobqueue"}, {"zarr", "obstore"}
CLOCKS, DISPLAYS = {"time", "datetime"}, {"bokeh", "click", "matplotlib", "panel", "rich"}
# In order, each with what it must know nothing of, besides the layers after it.
LAYERS = {
    "_statistics": DASK | ZARR | DISPLAYS | CLOCKS,
    "_simd": DASK | ZARR | DISPLAYS | {"_statistics"},
    "_tables": DASK | ZARR | DISPLAYS | {"_statistics", "_simd"},
    "_model": DASK | ZARR | DISPLAYS,
    "_sampling": DASK | ZARR | DISPLAYS | CLOCKS,
    "_calibration": DASK | ZARR | DISPLAYS | CLOCKS,
    "_storage": DASK | DISPLAYS,
    "_execution": ZARR | DISPLAYS,
    "_interface": ZARR,
}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def imports_in(text, package, modules):
    """Return the modules that a source text imports, as absolute names."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            origin = ".".join(filter(None, (above, node.module)))
            members = [f"{origin}.{alias.name}" for alias in node.names]
            found |= {member if member in modules else origin for member in members}
    return found


def part_of(module):
    """Return a library's name, or that of a part of this package."""
    top, *rest = module.split(".")
    return rest[0] if top == "nested_dask" and rest else top


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return None


PATHS = {name_of(path): path for path in PACKAGE.rglob("*.py")}
IMPORTS = {
    name: imports_in(path.read_bytes(), name_of(path.with_name("__init__.py")), PATHS)
    for name, path in PATHS.items()
}


def test_every_private_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("_*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    later = list(LAYERS)[list(LAYERS).index(layer) + 1 :]
    # The package's public names would be a way round to any layer.
    forbidden = {*LAYERS[layer], *later, "nested_dask"}
    wrong = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if part_of(module) == layer and part_of(other) in forbidden
    ]
    assert wrong == []


def test_the_modules_that_all_layers_share_import_none():
    shared = [name for name, path in PATHS.items() if path.parent == PACKAGE]
    private = [name for name in shared if "._" in name and not name.endswith("__main__")]
    assert private
    assert [name for name in private if LAYERS.keys() & map(part_of, IMPORTS[name])] == []


def test_no_modules_import_each_other():
    # The root only lists the public names, which the built-in problems use as anyone would.
    assert circle_in(IMPORTS | {"nested_dask": set()}) is None


def test_a_circle_is_found_however_it_is_written():
    texts = {
        "p.a": "from p import b",
        "p.b": "def f():\n    from .c import name",
        "p.c": "if TYPE_CHECKING:\n    import p.a",
    }
    imports = {name: imports_in(text, "p", texts) for name, text in texts.items()}
    assert set(circle_in(imports)) == set(texts)
    assert circle_in(imports | {"p.c": set()}) is None


def test_no_folder_holds_more_than_a_dozen_modules():
    sizes = Counter(name_of(p.parent) for p in PATHS.values() if p.name != "__init__.py")
    del sizes["nested_dask.problems"]  # A catalogue, with one module for each problem.
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}
