"""Reading a CSV file of plain numbers at speed, with Arrow."""

import array

import numpy as np
import pyarrow as pa
import pyarrow.csv

from nested_dask._tables.csv_body import SUMMARY, Body
from nested_dask._types import Floats

# Stands in for an unknown decimal mark, so that only whole numbers are read.
NO_MARK = "\x1e"


def read_plain(body: Body, mark: str | None) -> Floats | None:
    """Return the table, or None unless every line is a full row of plain numbers and text."""
    margins = [place for place in range(len(body.head[0].cells)) if place not in body.names]
    labels = body.left_out()[:1]
    values, last_label = array.array("d"), b""
    try:
        with _open(body, mark, margins + labels) as reader:
            for batch in reader:
                if any(any(batch[str(margin)].to_pylist()) for margin in margins):
                    return None
                block = np.column_stack([batch[str(place)].to_numpy() for place in body.chosen])
                values.frombytes(block.tobytes())
                if labels and len(batch):
                    last_label = batch[str(labels[0])][-1].as_py()
    except (pa.ArrowException, UnicodeError):
        return None
    table = np.frombuffer(values).reshape(-1, len(body.chosen))
    is_summary = SUMMARY.fullmatch(last_label.decode("latin-1").strip('" '))
    return table if np.isfinite(table).all() and not is_summary else None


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
