"""Scenarios that another system generated, as a model's outer function."""

import hashlib
import os
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from nested_dask._errors import InputError
from nested_dask._tables.columns import as_wanted
from nested_dask._tables.sources import read_table
from nested_dask._types import Floats


class Scenarios:
    """A table of scenarios, usable as ``outer`` in a `Model` or a `CompiledModel`.

    Rows are drawn with replacement, each as likely as any other. The answer is conditional on the
    table: its error does not include the sampling error of the table itself.

    Parameters
    ----------
    path_or_table
        A CSV, Parquet or ``.npy`` file; or an array, a DataFrame or a dict of columns.
    columns
        The columns to use, in the order that the model sees them: names, in which letter case and
        stray spaces do not matter, or positions from 0. By default, all.
    decimal
        A CSV file's decimal mark, where the file leaves it in doubt.
    header
        Whether a CSV file has a row of column names, where the file leaves it in doubt.

    Attributes
    ----------
    table
        The values, read-only, with shape (rows, columns).
    columns
        The names of its columns; their positions, as text, where the source has no names.
    digest
        The SHA-256 of the values, by which a resumed run knows the table.

    Examples
    --------
    >>> import numpy as np
    >>> import nested_dask as nd
    >>> source = {"id": ["up", "down"], "Rate": [0.04, 0.01], "Equity": [120, 70]}
    >>> outer = nd.Scenarios(source, columns=["equity", "rate"])
    >>> outer.table.tolist()
    [[120.0, 0.04], [70.0, 0.01]]
    >>> outer(np.random.default_rng(1), 5).shape
    (5, 2)
    """

    def __init__(
        self,
        path_or_table: str | os.PathLike[str] | Any,
        *,
        columns: str | int | Iterable[str | int] | None = None,
        decimal: Literal[".", ","] | None = None,
        header: bool | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {decimal!r}")
        if header is not None and not isinstance(header, bool):
            raise InputError(f"header must be True or False; got {header!r}")
        names, table = read_table(path_or_table, as_wanted(columns), decimal, header)
        table += 0.0  # Minus zero becomes zero, so that equal tables have equal digests.
        digest = hashlib.sha256(repr(table.shape).encode())
        digest.update(table.astype("<f8", copy=False).data)
        table.flags.writeable = False
        self.table: Floats = table
        self.columns: tuple[str, ...] = tuple(names)
        self.digest: str = digest.hexdigest()

    def __call__(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw ``n`` rows with replacement."""
        return self.table.take(rng.integers(len(self.table), size=n), axis=0)

    def __repr__(self) -> str:
        rows, columns = self.table.shape
        return f"<Scenarios: {rows:,} by {columns:,}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.table.flags.writeable = False  # Older pickle protocols forget this.
