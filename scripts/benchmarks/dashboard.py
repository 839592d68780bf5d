"""What an open dashboard costs: the slowdown of a run, and memory over a long one.

It serves the page and opens it in headless Chromium on the machine that does the sampling, which
is the worst case. It needs the ``dashboard`` and ``system`` extras, and ``chromium`` on PATH.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from headless import chromium
from playwright.sync_api import Browser, Page

import nested_dask as nd
from nested_dask._storage.run_store import RunStore

SETTLING_SECONDS = 65  # A view slows to its lasting pace a minute after the last click.
# The server, made to redraw everything as fast as the page takes it: hours of updates in minutes.
HURRIED = """
import sys
from nested_dask._interface.dashboard import app, run_view
from nested_dask._interface.cli.main import run_command
app._BRISK_PAUSE = app._CALM_PAUSE = app._LONGEST_PAUSE = 0.25
run_view._LEAST_CHART_SECONDS = run_view._MOST_CHART_SECONDS = 0.0
run_command(sys.argv[1:])
"""


def main(window: float = 20.0, pairs: int = 4, soak: float = 180.0) -> None:
    """Print the slowdown over ``pairs`` of windows, and memory over ``soak`` seconds."""
    limit = SETTLING_SECONDS + 2 * pairs * (window + 5) + soak + 300
    print(f"{os.cpu_count()} cores; load average before starting {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        store = Path(folder, "run.zarr")
        model = nd.problems.get("gaussian").model
        risks = {"var": nd.Quantile(0.995), "es": nd.ExpectedShortfall(0.99)}
        options = {"rmse": 5e-5, "sampling": "random", "max_time": limit, "seed": 1}
        run = nd.start(model, risks, **options, store=store, progress=False)
        try:
            if pairs:
                with viewing(browser, store, "-m", "nested_dask") as (_, server):
                    slowdown(store, [server, *browser_processes(browser)], window, pairs)
            if soak:
                with viewing(browser, store, "-c", HURRIED) as (page, server):
                    memory(page, server, soak)
        finally:
            run.stop()
            run.wait()


@contextmanager
def viewing(browser: Browser, store: Path, *program: str) -> Iterator[tuple[Page, psutil.Process]]:
    command = [sys.executable, *program, "dashboard", str(store)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=quiet, text=True) as server:
        try:
            with browser.new_page(viewport={"width": 1280, "height": 1000}) as page:
                page.goto(server.stdout.readline().strip(), timeout=120_000)
                page.get_by_text("Upper tail").wait_for(timeout=120_000)
                yield page, psutil.Process(server.pid)
        finally:
            server.terminate()


def browser_processes(browser: Browser) -> list[psutil.Process]:
    listed = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    return [psutil.Process(each["id"]) for each in listed]


def slowdown(store: Path, viewers: list[psutil.Process], window: float, pairs: int) -> None:
    """Compare windows with the server and browser running, and with both frozen."""
    describe_cpu("first minute", cpu_shares(viewers, lambda: time.sleep(SETTLING_SECONDS)))
    ratios, shares = [], []
    for pair in range(pairs):
        rates = {}
        for is_open in (True, False) if pair % 2 else (False, True):  # Drift favours neither.
            if is_open:
                time.sleep(3)  # It catches up on what it missed.
                shares.append(
                    cpu_shares(viewers, lambda r=rates: r.update(open=pace(store, window)))
                )
            else:
                with frozen(viewers):
                    rates["closed"] = pace(store, window)
        ratios.append(1 - rates["open"] / rates["closed"])
    describe_cpu("left open", tuple(map(statistics.fmean, zip(*shares, strict=True))))
    spread = statistics.stdev(ratios) / pairs**0.5 if pairs > 1 else float("nan")
    print(f"slowdown in draws a second: {statistics.fmean(ratios):.1%} +- {spread:.1%}")


def cpu_shares(viewers: list[psutil.Process], work) -> tuple[float, float]:
    """Return the share of one core that the server, and the browser, take during some work."""

    def spent() -> list[float]:
        return [sum(each.cpu_times()[:2]) if each.is_running() else 0.0 for each in viewers]

    began, before = time.monotonic(), spent()
    work()
    seconds = time.monotonic() - began
    used = [max(now - then, 0) / seconds for now, then in zip(spent(), before, strict=True)]
    return used[0], sum(used[1:])


def describe_cpu(when: str, shares: tuple[float, ...]) -> None:
    print(
        f"CPU, {when}: server {shares[0]:.1%} and browser {shares[1]:.1%} of one core, "
        f"or {sum(shares) / os.cpu_count():.1%} of this machine"
    )


def pace(store: Path, seconds: float) -> float:
    """Return the draws a second, by the driver's own count and clock."""
    first = RunStore(store).read(ledgers=False)
    time.sleep(seconds)
    last = RunStore(store).read(ledgers=False)
    draws = last.estimate.cost - first.estimate.cost
    return draws / (last.activity.elapsed - first.activity.elapsed)


@contextmanager
def frozen(processes: list[psutil.Process]) -> Iterator[None]:
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def memory(page: Page, server: psutil.Process, seconds: float) -> None:
    tools = page.context.new_cdp_session(page)
    print("under constant redrawing:\nseconds  server MB  page heap MB  page nodes")
    began = time.monotonic()
    for _ in range(6):
        page.wait_for_timeout(1000 * seconds / 6)
        tools.send("HeapProfiler.collectGarbage")
        heap = tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
        nodes = tools.send("Memory.getDOMCounters")["nodes"]
        resident = server.memory_info().rss / 1e6
        print(f"{time.monotonic() - began:7.0f}  {resident:9.1f}  {heap:12.1f}  {nodes:10}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--window", type=float, default=20.0, help="seconds of each timing")
    parser.add_argument("--pairs", type=int, default=4, help="timings with it open and frozen")
    parser.add_argument("--soak", type=float, default=180.0, help="seconds to watch memory for")
    main(**vars(parser.parse_args()))
