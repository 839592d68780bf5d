"""Clearing a run's model and notes from a scheduler that outlives it, even if its driver dies."""

import asyncio
from contextlib import suppress
from typing import Any

from distributed import Client, SchedulerPlugin

GRACE_SECONDS = 60.0  # Longer lets a broken client come back, and holds a dead one's model.


def clear_if_killed(client: Client, run: str) -> None:
    """Have the scheduler itself clear the run away, should this client vanish."""
    driver, grace = client.id, GRACE_SECONDS

    # Defined here, so that it travels by value: the scheduler may lack this package.
    class Cleanup(SchedulerPlugin):
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == driver:
                self.waiting = asyncio.ensure_future(self.sweep(scheduler))

        async def sweep(self, scheduler: Any) -> None:
            await asyncio.sleep(grace)
            if driver not in scheduler.clients and run in scheduler.plugins:
                scheduler.remove_plugin(run)
                scheduler.task_metadata.pop(run, None)
                if run in scheduler.worker_plugins:
                    await scheduler.unregister_worker_plugin(comm=None, name=run)

    client.register_plugin(Cleanup(), name=run)


def clear(client: Client, run: str) -> None:
    """Clear the run away now. Any part of it may never have arrived."""
    with suppress(Exception):
        client.unregister_worker_plugin(run)
    with suppress(Exception):
        if client.get_metadata([run], default=None):
            client.set_metadata([run], None)
    with suppress(Exception):
        client.unregister_scheduler_plugin(run)
