"""Reading a CSV file of plain numbers at speed, with Arrow."""

import array

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from nested_dask._tables.delimited.body import Body
from nested_dask._types import Floats

# Stands in for an unknown decimal mark, so that only whole numbers are read.
NO_MARK = "\x1e"


def read_plain(body: Body, mark: str | None) -> tuple[Floats, list[list[str]]] | None:
    """Return the values and labels, or None unless every line is a full row, plainly written."""
    if set(body.labels) & set(body.chosen):
        return None
    margins = [place for place in range(len(body.head[0].cells)) if place not in body.names]
    first = [] if 0 in body.chosen else [0]
    values = array.array("d")
    labels: list[list[str]] = [[] for _ in body.labels]
    try:
        with _open(body, mark, first + margins + body.labels) as reader:
            for batch in reader:
                if any(any(batch[str(margin)].to_pylist()) for margin in margins):
                    return None
                if first and pc.any(pc.match_substring_regex(batch["0"], "^ *#")).as_py():
                    return None  # Perhaps a comment.
                block = np.column_stack([batch[str(place)].to_numpy() for place in body.chosen])
                values.frombytes(block.tobytes())
                for place, own in zip(body.labels, labels, strict=True):
                    own += _texts(batch[str(place)].to_pylist(), body.dialect.encoding)
    except (pa.ArrowException, UnicodeError):
        return None
    table = np.frombuffer(values).reshape(-1, len(body.chosen))
    return (table, labels) if np.isfinite(table).all() else None


def _texts(cells: list[bytes], encoding: str) -> list[str]:
    encoding = "utf-8" if encoding.startswith("utf") else encoding  # Arrow converts the others.
    texts = (cell.decode(encoding, errors="replace").strip() for cell in cells)
    return [t[1:-1].replace('""', '"') if t[:1] == '"' == t[-1:] else t for t in texts]


def _open(body: Body, mark: str | None, as_text: list[int]) -> pyarrow.csv.CSVStreamingReader:
    types = {str(place): pa.float64() for place in body.chosen}
    types |= {str(place): pa.binary() for place in as_text}
    is_wide = body.dialect.encoding.startswith(("utf-16", "utf-32"))
    return pyarrow.csv.open_csv(
        pa.input_stream(body.dialect.path, compression=None),
        pyarrow.csv.ReadOptions(
            column_names=[str(place) for place in range(len(body.head[0].cells))],
            skip_rows=body.head[0].line - 1,
            encoding=body.dialect.encoding if is_wide else "utf8",
        ),
        # With quoting off, a stray quote cannot swallow the rows that follow it.
        pyarrow.csv.ParseOptions(delimiter=body.dialect.delimiter, quote_char=False),
        pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            decimal_point=mark or NO_MARK,
            null_values=[],
        ),
    )
