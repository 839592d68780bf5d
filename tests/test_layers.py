import ast
from pathlib import Path

import pytest

import nested_dask as nd

PACKAGE = Path(nd.__file__).parent
LAYERS = ["_statistics", "_model", "_calibration", "_storage", "_execution", "_interface"]
STRANGERS = {
    "_statistics": {"dask", "distributed", "zarr"},
    "_model": {"dask", "distributed", "zarr"},
    "_calibration": {"dask", "distributed", "zarr", "time"},
    "_storage": {"dask", "distributed"},
    "_execution": {"rich", "matplotlib", "panel", "click"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("layer", STRANGERS)
def test_a_layer_imports_only_earlier_ones(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    paths = list((PACKAGE / layer).rglob("*.py"))
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for path in paths
        for name in imports_of(path)
        if name[0] in STRANGERS[layer] or (name[0] == "nested_dask" and name[1] in later)
    ]
    assert paths
    assert wrong == []
