"""The scheduler and the workers of a local cluster, each of which is a process's whole life."""

import asyncio
import gc
import logging
import os
import pickle
import sys
from collections.abc import Callable, Coroutine
from typing import Any

import dask
from distributed import Scheduler, Security, Worker

from nested_dask._execution.platforms.local.folder import ClusterFolder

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


async def schedule(folder: ClusterFolder) -> None:
    security = Security.temporary()
    async with Scheduler(port=0, security=security, **_PLACE) as scheduler:
        folder.publish(scheduler.address, security)
        await _attend(scheduler)


async def work(folder: ClusterFolder, name: str, contact: bytes | None) -> None:
    while (contact := contact or folder.contact()) is None:
        await asyncio.sleep(0.01)
    address, security = pickle.loads(contact)
    options = {"nthreads": 1, "memory_limit": 0, "local_directory": str(folder.path), **_PLACE}
    try:
        worker = await Worker(address, security=security, **options)
    except Exception as error:
        print(f"a local worker cannot start: {error.__cause__ or error}", file=sys.stderr)
        os._exit(1)
    folder.note_arrival(name)
    await _attend(worker)


async def _attend(server: Any) -> None:
    for name, timer in server.periodic_callbacks.items():
        if name in _NEEDLESS_TIMERS:
            timer.stop()
    await server.finished()


def run(job: Callable[..., Coroutine[Any, Any, None]], *arguments: object) -> None:
    gc.enable()
    dask.config.set(_SETTINGS)
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    asyncio.run(job(*arguments))
    os._exit(0)
