"""Working a browser, and the two servers that it is pointed at: ours and JupyterLab's."""

import json
import os
import secrets
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import psutil
from interface.states import until
from playwright.sync_api import expect

PATIENCE = 90_000  # Milliseconds, for a loaded machine.
_LAB_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "apputils-extension/themes": {"adaptive-theme": True},
    "notebook-extension/tracker": {"windowingMode": "none"},
}

expect.set_options(timeout=PATIENCE)


@contextmanager
def visit(browser, address, width=1280, height=1000, scheme="light"):
    """Yield a page. It may ask nothing of any other server, and raise no script error or alert."""
    context = browser.new_context(viewport={"width": width, "height": height}, color_scheme=scheme)
    context.set_default_timeout(PATIENCE)
    home, strays, faults = urlsplit(address).netloc, [], []

    def note(url):
        if not url.startswith(("data:", "blob:")) and urlsplit(url).netloc != home:
            strays.append(url)

    context.on("request", lambda request: note(request.url))
    page = context.new_page()
    page.on("websocket", lambda socket: note(socket.url))
    page.on("pageerror", lambda error: faults.append(error.stack or error.message))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    try:
        page.goto(address)
        yield page
    finally:
        context.close()
    assert not strays, set(strays)
    assert not faults, faults


@contextmanager
def process(*arguments, **options):
    """Yield a Python process, and end it with all its descendants afterwards."""
    child = subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **options)
    try:
        yield child
    finally:
        family = []
        with suppress(psutil.NoSuchProcess):
            family = psutil.Process(child.pid).children(recursive=True)
        child.send_signal(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.communicate(timeout=20)
        for member in (child, *family):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        child.wait()


@contextmanager
def served(store):
    """Yield the address that `nested-dask dashboard` prints, and its process."""
    with process("-m", "nested_dask", "dashboard", store, stdout=subprocess.PIPE) as server:
        address = server.stdout.readline().strip()
        assert address, "the dashboard did not start"
        yield address, server


@contextmanager
def jupyterlab(folder, cells):
    """Yield the address of a notebook of these cells, in a JupyterLab that never calls out."""
    home, token = folder / ".jupyter", secrets.token_hex(16)
    for plugin, settings in _LAB_SETTINGS.items():
        path = home / "settings" / "@jupyterlab" / f"{plugin}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    _write_notebook(folder / "desk.ipynb", cells)
    places = {
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTER_DATA_DIR": "data",
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
        "IPYTHONDIR": "ipython",
    }
    environment = os.environ | {name: str(home / place) for name, place in places.items()}
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    options = (
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--log-level=ERROR"),
        f"--IdentityProvider.token={token}",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--ServerApp.tornado_settings={'page_config_data': {'buildCheck': False}}",
        "--LanguageServerManager.autodetect=False",
    )
    with process("-m", "jupyterlab", *options, cwd=folder, env=environment) as server:
        port = until(lambda: _listening_port(server))
        yield f"http://127.0.0.1:{port}/lab/tree/desk.ipynb?token={token}"


def run_cell(page, index):
    """Run a cell as a person would, and return it."""
    expect(page.get_by_text("(ipykernel) | Idle")).to_be_visible()
    cell = page.locator(".jp-Notebook .jp-Cell").nth(index)
    cell.locator(".cm-content").click()
    page.keyboard.press("Control+Enter")
    return cell


def restart_kernel(page):
    expect(page.get_by_text("(ipykernel) | Idle")).to_be_visible()
    page.locator('[data-command="notebook:restart-kernel"]').first.click()
    with page.expect_response(lambda response: "/restart" in response.url):
        page.locator(".jp-Dialog .jp-mod-accept").click()


def button(within, label):
    return within.get_by_role("button", name=label, exact=True)


def see_status(view, word):
    expect(view.locator(".heading .status:visible")).to_have_text(word)


def see_progress(view):
    """Wait until the run is running, and its count of draws has been seen to rise twice."""
    see_status(view, "Running")
    draws = view.locator('[data-fact="Inner draws"] b')
    for _ in range(2):
        before = draws.text_content()
        expect(draws).not_to_have_text(before)
        assert float(draws.text_content().replace(",", "")) > float(before.replace(",", ""))


def tighten(view, target):
    expect(button(view, "Tighten")).to_be_disabled()
    view.get_by_label("New target rmse").fill(target)
    expect(view.get_by_text("Projected extra cost")).to_be_visible()
    button(view, "Tighten").click()


def _listening_port(server):
    assert server.poll() is None, "JupyterLab has exited"
    sockets = psutil.Process(server.pid).net_connections()
    return next((each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN), None)


def _write_notebook(path, cells):
    blank = {"cell_type": "code", "metadata": {}, "outputs": [], "execution_count": None}
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = {
        "cells": [blank | {"id": f"cell-{i}", "source": code} for i, code in enumerate(cells)],
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    path.write_text(json.dumps(notebook))
