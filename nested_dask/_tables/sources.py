"""Each source of a table, told apart by its type or its first bytes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nested_dask._errors import InputError
from nested_dask._tables.columns import Wanted
from nested_dask._tables.csv_file import read_csv
from nested_dask._tables.typed import Table, from_array, from_columns

SIGNATURES = {b"PAR1": ".parquet", b"\x93NUMPY": ".npy"}
UNREADABLE = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}


def read_table(source: Any, wanted: Wanted, decimal: str | None, header: bool | None) -> Table:
    """Return the wanted columns' names, and their values in a new C-ordered array."""
    is_file = isinstance(source, str | os.PathLike)
    label = f"scenario file {os.fspath(source)!r}" if is_file else "scenario table"
    try:
        path = Path(source).expanduser() if is_file else None
        kind = _file_kind(path) if path else None
        if path and kind == ".csv":
            return read_csv(path, wanted, decimal, header)
        if decimal is not None or header is not None:
            raise InputError("decimal and header are for CSV files only")
        if path:
            return _read_npy(path, wanted) if kind == ".npy" else _read_parquet(path, wanted)
        return _read_memory(source, wanted)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error.strerror or error}") from None


def _file_kind(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError("this is a folder or a pipe; give a CSV, Parquet or .npy file")
    with path.open("rb") as file:
        start = file.read(8)
    for signature, what in UNREADABLE.items():
        if start.startswith(signature):
            raise InputError(f"this is {what}; save the table as plain CSV, Parquet or .npy")
    for signature, kind in SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if path.suffix.lower() in SIGNATURES.values():
        raise InputError(f"its contents are not those of a {path.suffix} file")
    return ".csv"


def _read_npy(path: Path, wanted: Wanted) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"not a whole .npy file of numbers ({error})") from None
    return from_array(array, wanted)


def _read_parquet(path: Path, wanted: Wanted) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            names = _data_columns(file.schema_arrow, wanted)
            return from_columns(names, lambda i: file.read([names[i]]).column(names[i]), wanted)
    except (pa.ArrowException, KeyError) as error:
        raise InputError(f"not a readable Parquet file ({error})") from None


def _data_columns(schema: Any, wanted: Wanted) -> list[str]:
    """Return the columns' names. A saved DataFrame's index is among them only if asked for."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name not in index or name in (wanted or [])]


def _read_memory(source: Any, wanted: Wanted) -> Table:
    if isinstance(source, Mapping):
        columns = list(source.values())
        return _from_labels(list(source), columns.__getitem__, wanted)
    if hasattr(source, "iloc"):
        frame = source.to_frame() if source.ndim == 1 else source
        return _from_labels(list(frame.columns), lambda i: frame.iloc[:, i], wanted)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "columns"):
        import pyarrow as pa

        table = pa.table(source)
        names = _data_columns(table.schema, wanted)
        return from_columns(names, lambda i: table.column(names[i]), wanted)
    return from_array(source, wanted)


def _from_labels(labels: list[Any], column: Any, wanted: Wanted) -> Table:
    """Where the labels are themselves whole numbers, such a number is a label, not a position."""
    if wanted and any(isinstance(label, int | np.integer) for label in labels):
        wanted = [str(entry) for entry in wanted]
    return from_columns([str(label) for label in labels], column, wanted)
