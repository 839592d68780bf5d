"""Progress, in whichever way suits the place: a terminal, a log or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nested_dask._errors import InputError
from nested_dask._interface.display.rendering import aligned, as_html, fact_lines, one_line
from nested_dask._interface.display.summary import Summary, summarise
from nested_dask._interface.display.wording import printable
from nested_dask._storage.state import RunState

_QUIET_SECONDS = 0.3  # Longer spares more quick runs a flicker, and looks hung for longer.
_BAR = 12


def check_progress(progress: object) -> bool:
    """Return whether to show progress."""
    if progress not in ("auto", True, False):
        raise InputError(f"progress must be 'auto', True or False; got {progress!r}")
    return bool(progress)


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


@contextmanager
def showing_progress(wanted: bool) -> Iterator[Callable[[RunState], None]]:
    """Yield a function to call with each snapshot, as often as is convenient."""
    display: _Log | _Terminal | _Notebook | None = None
    due = time.monotonic() + _QUIET_SECONDS

    def watch(state: RunState) -> None:
        nonlocal display, due
        if not wanted or time.monotonic() < due or state.activity.stop_reason is not None:
            return
        with suppress(OSError):  # A closed terminal is no reason to end a week's run.
            if display is None:
                display = _display()
            display.show(summarise(state))
            due = time.monotonic() + display.pause

    try:
        yield watch
    finally:
        if display is not None:
            with suppress(OSError):
                display.close()


def _display() -> "_Log | _Terminal | _Notebook":
    if in_notebook():
        return _Notebook()
    if sys.stderr is not None and sys.stderr.isatty():
        terminal = _Terminal()
        if terminal.can_redraw:
            return terminal
    return _Log()


class _Log:
    """A line now and then, ever less often."""

    pause = 0.0  # Seconds until the next showing.

    def show(self, summary: Summary) -> None:
        facts = dict(summary.facts)
        if self.pause:  # The first moment's figures are not worth a line that stays.
            line = f"{one_line(summary)}; {facts['cost']}; {facts['time']}"
            print(line, file=sys.stderr, flush=True)
            if summary.headline.startswith("queued"):  # It may never get as far as a result.
                for warning in summary.warnings:
                    print(printable(f"warning: {warning}"), file=sys.stderr, flush=True)
        self.pause = min(max(2 * self.pause, 1.5), 300.0)

    def close(self) -> None:
        pass


class _Terminal:
    """Tables that are redrawn in place, and cleared at the end."""

    pause = 0.2

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        self.can_redraw = console.is_interactive
        self._live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
        )

    def show(self, summary: Summary) -> None:
        from rich.console import Group
        from rich.text import Text

        def line(text: str, style: str = "") -> Text:
            return Text(printable(text), style, no_wrap=True, overflow="ellipsis")

        def table(rows: list[str]) -> list[Text]:
            return [line(row, "" if index else "bold") for index, row in enumerate(rows)]

        levels = table(aligned([(*row[:-3], row[-1]) for row in summary.levels]))
        for row, share in zip(levels[1:], summary.shares, strict=False):
            done = round(share * _BAR)
            row.append("  " + "━" * done, "green").append("─" * (_BAR - done), "dim")
        facts = [("status", summary.headline), *summary.facts]
        if not self._live.is_started:
            self._live.start()
            self._live.console.show_cursor()  # Or a kill would leave the shell without one.
        below = [
            *(line(""), *levels, line("")),
            *map(line, fact_lines(facts, width=self._live.console.width)),
            *(Text(printable(warning), "yellow") for warning in summary.warnings),
        ]
        # What does not fit is cut from the bottom, so a short window gives up estimates first.
        room = max(self._live.console.height - len(below), 2)
        estimates = table(aligned([row[:-1] for row in summary.estimates]))[:room]
        self._live.update(Group(*estimates, *below), refresh=True)

    def close(self) -> None:
        self._live.stop()


class _Notebook:
    """One output that is updated in place. It needs no widgets."""

    pause = 0.5

    def __init__(self) -> None:
        self._display: Any = sys.modules["IPython"].display
        self._handle: Any = None

    def show(self, summary: Summary) -> None:
        forms = {"text/html": as_html(summary), "text/plain": one_line(summary)}
        if self._handle is None:
            self._handle = self._display.display(forms, raw=True, display_id=True)
        else:
            self._handle.update(forms, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)
