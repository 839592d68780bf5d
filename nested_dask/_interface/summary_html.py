"""A summary as HTML that needs no script or style sheet, and takes a notebook's own colours."""

from html import escape

from nested_dask._interface.summary import Row, Summary

_CELL = "padding:2px 10px;white-space:nowrap;font-variant-numeric:tabular-nums"


def as_html(summary: Summary) -> str:
    """Return the estimates, the facts, the level table and the warnings, all escaped."""
    facts = " &middot; ".join(f"<b>{name}</b> {escape(fact)}" for name, fact in summary.facts)
    parts = [
        f"<p><b>{escape(summary.headline[:1].upper() + summary.headline[1:])}</b></p>",
        _table(summary.estimates, []),
        f"<p>{facts}</p>",
        _table(summary.levels, summary.shares),
        *(_aside("#d98e04", warning) for warning in summary.warnings),
        _aside("#d33", summary.error) if summary.error else "",
    ]
    return f"<div>{''.join(parts)}</div>"


def _table(rows: list[Row], shares: list[float]) -> str:
    if not rows:
        return ""
    bars = [f'<td><progress value="{share:.3f}"></progress></td>' for share in shares]
    body = "".join(
        f"<tr>{_cells('td', row)}{bars[index] if bars else ''}</tr>"
        for index, row in enumerate(rows[1:])
    )
    return (
        f'<table style="margin:6px 0"><thead><tr>{_cells("th", rows[0])}</tr></thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _cells(tag: str, row: Row) -> str:
    return "".join(
        f'<{tag} style="{_CELL};text-align:{"right" if column else "left"}">{escape(cell)}</{tag}>'
        for column, cell in enumerate(row)
    )


def _aside(colour: str, text: str) -> str:
    style = f"border-left:3px solid {colour};padding-left:8px;margin:6px 0;white-space:pre-wrap"
    return f'<div style="{style}">{escape(text)}</div>'
