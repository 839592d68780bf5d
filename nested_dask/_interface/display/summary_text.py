"""A summary as plain text."""

from nested_dask._interface.display.summary import Row, Summary
from nested_dask._interface.display.wording import printable


def as_text(summary: Summary) -> str:
    """Return the estimates, the facts, the level table and the warnings."""
    facts = [("status", summary.headline), *summary.facts]
    sections = [
        aligned(summary.estimates),
        [f"{name:<8}{fact}" for name, fact in facts],
        aligned(summary.levels),
        [f"warning: {warning}" for warning in summary.warnings],
        [f"error: {summary.failure}"] if summary.failure else [],
    ]
    return printable("\n\n".join("\n".join(lines) for lines in sections if lines))


def one_line(summary: Summary) -> str:
    """Return the first estimates and the state of the run."""
    rows = [dict(zip(summary.estimates[0], row, strict=True)) for row in summary.estimates[1:4]]
    estimates = [
        f"{row['']} = {row['estimate']} +- {row['rmse']}"
        + (f" (target {row['target']})" if row.get("target") else "")
        for row in rows
        if row["estimate"] != "-"
    ]
    more = ["..."] if estimates and len(summary.estimates) > 4 else []
    return printable(f"{', '.join(estimates + more) or 'no estimate yet'}; {summary.headline}")


def aligned(rows: list[Row]) -> list[str]:
    """Return a table's lines, with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
