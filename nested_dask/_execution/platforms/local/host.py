"""The parent of a local cluster's scheduler and workers. It ends them when the driver is gone.

It imports everything once and forks, so a worker starts, or is replaced, in milliseconds. It
has one thread, which makes that safe. The driver sends worker counts down a socket, and gets
back the scheduler's address and the TLS keys.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import dask
from distributed import Scheduler, Security, Worker

# macOS's system libraries do not survive a fork.
_PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_PLACE: dict[str, Any] = {
    "host": "127.0.0.1",
    "protocol": "tls",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",
}
_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": 0,  # The driver retries, and looks for the cause.
    "distributed.scheduler.worker-ttl": None,  # A model may hold the GIL for long.
    "distributed.scheduler.idle-timeout": None,
    # Dask always opens HTTP ports, without TLS. These have nothing behind them.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.tick.interval": "2s",
    "distributed.scheduler.active-memory-manager.start": False,
}
# No setting stops these. They serve time-outs and gauges that are off, on the workers' cores.
_NEEDLESS_TIMERS = {"heartbeat", "idle-timeout", "no-workers-timeout", "find-missing", "ticks"}
_CANNOT_START = 75
_FAILED_STARTS = 5  # In a row. More outlast a passing fault, and report a lasting one later.


async def _schedule(*lines: Connection) -> None:
    security = Security.temporary()
    async with Scheduler(port=0, security=security, **_PLACE) as scheduler:
        for line in lines:
            line.send((scheduler.address, security))
            line.close()
        await _attend(scheduler)


async def _work(address: str, security: Security, folder: str) -> None:
    try:
        worker = await Worker(
            address, nthreads=1, memory_limit=0, security=security, local_directory=folder, **_PLACE
        )
    except Exception as error:
        print(f"a local worker cannot start: {error.__cause__ or error}", file=sys.stderr)
        os._exit(_CANNOT_START)
    await _attend(worker)


async def _attend(server: Any) -> None:
    for name, timer in server.periodic_callbacks.items():
        if name in _NEEDLESS_TIMERS:
            timer.stop()
    await server.finished()


def _child(job: Callable[..., Coroutine[Any, Any, None]], *arguments: object) -> None:
    gc.enable()
    dask.config.set(_SETTINGS)
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(job(*arguments))
    os._exit(0)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(0)


def _start(*arguments: object) -> BaseProcess:
    process: BaseProcess = _PROCESSES.Process(target=_child, args=arguments)
    process.start()
    return process


def _load_sampler() -> None:
    """Load, or compile, what every worker would otherwise load for itself."""
    from nested_dask._execution.shipping.worker_side import warm_up

    warm_up()
    gc.freeze()  # Or each worker's collector would walk, and so copy, all of it.


def _serve(line: Connection, folder: str) -> None:
    driver = os.getppid()
    address_in, address_out = multiprocessing.Pipe(duplex=False)
    scheduler = _start(_schedule, line, address_out)
    address_out.close()
    if _PROCESSES.get_start_method() == "fork":
        _load_sampler()
    gc.enable()
    address, security = address_in.recv()
    workers: list[BaseProcess] = []
    wanted = failed_starts = 0
    # A process that the driver forked keeps the socket open, so watch the parent as well.
    while os.getppid() == driver and scheduler.is_alive():
        wait([line, scheduler.sentinel, *(worker.sentinel for worker in workers)], timeout=1)
        while line.poll():
            wanted = line.recv()
        for ended in [worker for worker in workers if not worker.is_alive()]:
            workers.remove(ended)
            failed_starts = failed_starts + 1 if ended.exitcode == _CANNOT_START else 0
            ended.close()
        if failed_starts >= _FAILED_STARTS:
            line.send("the local cluster's workers cannot start; try workers=0")
            return
        while len(workers) > wanted:
            workers[-1].kill()
            workers.pop().join()
        workers += [_start(_work, address, security, folder) for _ in range(wanted - len(workers))]


def main(descriptor: str, folder: str) -> None:
    try:
        _serve(Connection(int(descriptor)), folder)
    except (EOFError, ConnectionError):
        pass
    except Exception:
        logging.exception("the local cluster failed")
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.killpg(os.getpid(), signal.SIGKILL)
