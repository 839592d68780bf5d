"""Showing a dashboard in a notebook, and updating it whether or not the kernel is busy."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import panel as pn
from bokeh.models.ui.ui_element import UIElement
from panel.io.notebook import patch_inline_stylesheets

from nested_dask._interface.dashboard.app import App, Step
from nested_dask._interface.dashboard.monitor import Subject
from nested_dask._interface.display.progress import in_notebook

_FIRST_LOOK_SECONDS = 1.0  # Longer holds the cell; shorter may save it without the run.


class Dashboard:
    """What `nested_dask.dashboard` returns. Each display of it is a view of its own."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject

    def __repr__(self) -> str:
        return "<Dashboard: display it in a notebook, or use `nested-dask dashboard STORE`>"

    def _ipython_display_(self) -> None:
        if not in_notebook():
            print(repr(self))
            return
        # Every output carries its own scripts, so it needs neither the internet nor another cell.
        pn.extension(inline=True)
        app = App(self._subject)
        output = _Output(app.layout, closed=app.close)
        _when_cell_is_replaced(output.discard)
        app.start(output.deliver)
        output.is_drawn.wait(_FIRST_LOOK_SECONDS)
        with output.lock:
            sys.modules["IPython"].display.display(output)


def _when_cell_is_replaced(then: Callable[[], None]) -> None:
    """Panel hears that an output is gone only if neither the kernel nor the tab has restarted."""
    shell = sys.modules["IPython"].get_ipython()

    def sender() -> dict[str, Any]:
        return dict(getattr(shell, "parent_header", {}).get("metadata", {}))

    def check(info: Any) -> None:
        if cell in (info.cell_id, *sender().get("deletedCells", ())):
            shell.events.unregister("pre_run_cell", check)
            then()

    if (cell := sender().get("cellId")) is not None:
        shell.events.register("pre_run_cell", check)


class _Output(pn.Column):
    """Lets a thread change components, in turn with the messages that come from the browser."""

    def __init__(self, layout: Any, closed: Callable[[], None]) -> None:
        super().__init__(layout, sizing_mode="stretch_width", margin=(6, 10, 6, 0))
        self.lock, self.is_drawn = threading.RLock(), threading.Event()
        self._closed = closed

    def __repr__(self, *arguments: Any, **options: Any) -> str:
        return "<Dashboard>"

    def deliver(self, step: Step) -> None:
        with self.lock:
            # Panel drops what is sent between the display and the browser's connecting.
            if all(comm._comm is not None for comm, _ in self._comms.values()):
                step()
                pn.io.push_notebook(self)
        self.is_drawn.set()

    def discard(self) -> None:
        with self.lock:
            self._closed()
            for reference, (root, _) in list(self._models.items()):
                pn.state._views.pop(reference, None)
                self._cleanup(root)

    def _render_model(self, doc: Any = None, comm: Any = None) -> Any:
        model: Any = super()._render_model(doc, comm)
        # Left to Panel, each component's change has Bokeh index the whole document again.
        with doc.models.freeze():
            for element in model.select({"type": UIElement}):
                patch_inline_stylesheets(element)
        return model

    def _on_msg(self, ref: str, manager: Any, msg: Any) -> None:
        with self.lock:
            if ref in pn.state._views:
                super()._on_msg(ref, manager, msg)

    def _cleanup(self, root: Any = None) -> None:
        with self.lock:
            self._closed()
            super()._cleanup(root)
