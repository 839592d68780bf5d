"""Keeping a number of worker jobs in a batch queue, whatever becomes of each.

Dask's own scaling does not replace a job that has ended, and cannot tell why it did. Here a job
leaves its exit status in a file, which is quick to see, and the queue is asked now and then
about those that could not.
"""

import os
import re
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms.batch.job_scripts import ENDINGS
from nested_dask._execution.platforms.batch.queue import JOB_ID, Queue, number_of
from nested_dask._execution.platforms.private import make_private, write_private

_RECORD = "workers"  # The ids of the jobs, for the next driver.
_POLL_SECONDS = 15.0  # Shorter replaces a vanished job sooner, and loads the controller.
_SUBMITTING_SECONDS = 1.0  # At a stretch, so that workers who have arrived get their work.
_LONGEST_PAUSE = 60.0  # After a setback. Shorter recovers sooner, and loads it too.
# Higher values of these four outlast more trouble that passes, and report a lasting fault later.
_OUTAGE_SECONDS = 3600.0
_FIRST_REFUSALS = 8  # About a minute of them, before any job has been accepted.
_FAILED_STARTS = 3
_VANISHED_JOBS = 20
_KEPT_LOGS = 200  # More help to trace an old fault, and fill the folder.
_TAKEN_AWAY = ("0", "129", "130", "137", "143")  # The statuses of a job that is cancelled.
_COMPLAINT = re.compile(r"error|no module|not found|no such|denied|timed out", re.IGNORECASE)


class WorkerJobs:
    """The worker jobs of one driver. One thread at a time may call it."""

    def __init__(self, queue: Queue, name: str, script: Path) -> None:
        self._queue, self._name, self._script = queue, name, script
        self._work = script.parent
        self.ids: dict[str, str] = {}  # By number, oldest first.
        self._arrived: set[str] = set()
        self._ended: deque[str] = deque()
        self._failed_starts = self._vanished = self._refusals = 0
        self._refused_since: float | None = None
        self._has_submitted = False
        self._next_submission = 0.0
        self._next_poll = time.monotonic() + _POLL_SECONDS
        make_private(self._work / ENDINGS)

    def note_arrival(self, worker_name: str) -> None:
        """Hear that a worker has reached the scheduler. Any thread may call this."""
        self._arrived.add(worker_name.partition("-")[0])
        self._failed_starts = self._vanished = 0

    def take_over(self) -> None:
        """Adopt an earlier driver's jobs that still wait, and cancel those that have started.

        Otherwise a queue that is longer than a driver's walltime would starve the run.
        """
        with suppress(ClusterError):
            self.ids = {
                number_of(job): job for job in _recorded(self._queue, self._name, self._work)
            }
            self.close(keep_waiting=True)

    def keep(self, wanted: int) -> None:
        """Take a step toward this many jobs, or raise if workers cannot be had."""
        before = list(self.ids)
        try:
            with suppress(OSError):  # A shared file system has its bad moments.
                for number in os.listdir(self._work / ENDINGS):
                    self._read_ending(number)
            self._poll()
            self._shrink(wanted)
            self._grow(wanted)
        finally:
            if list(self.ids) != before:
                self._record()

    def close(self, *, keep_waiting: bool = False) -> None:
        # A job makes its log as it starts, and only then reads the scheduler's address.
        ending = [number for number in self.ids if not keep_waiting or self._log(number).exists()]
        with suppress(ClusterError):  # Workers also leave when they find no scheduler.
            self._cancel(ending)

    def _record(self) -> None:
        with suppress(ClusterError):
            write_private(self._work / _RECORD, "\n".join(self.ids.values()))

    def _read_ending(self, number: str) -> None:
        path, status = self._work / ENDINGS / number, ""
        with suppress(OSError):
            if status := path.read_text().strip():
                path.unlink()
        if status and number in self.ids:
            self._end(number, status)

    def _poll(self) -> None:
        if not self.ids or time.monotonic() < self._next_poll:
            return
        try:
            live = self._queue.live(self._name, list(self.ids.values()))
        except ClusterError:
            live = set(self.ids.values())  # A busy controller says nothing about the jobs.
        self._next_poll = time.monotonic() + _POLL_SECONDS
        for number in [number for number, job in self.ids.items() if job not in live]:
            self._read_ending(number)  # A cached listing may not have shown it.
            if number in self.ids:
                self._end(number, None)

    def _end(self, number: str, status: str | None) -> None:
        has_arrived = number in self._arrived
        self._forget(number)
        if has_arrived or status in _TAKEN_AWAY:
            return
        if status is None:
            self._vanished += 1
            if self._vanished >= _VANISHED_JOBS and not self._is_working():
                raise ClusterError(
                    f"worker jobs keep ending before their script starts, the last being "
                    f"{number}; check that compute nodes can write to {self._work}"
                )
            return
        self._failed_starts += 1
        if self._failed_starts >= _FAILED_STARTS and not self._is_working():
            log = self._log(number)
            raise ClusterError(
                f"workers cannot start: job {number} ended with status {status} "
                f"({_complaint_in(log)}); its log is {log}"
            )
        self._pause(self._failed_starts)

    def _is_working(self) -> bool:
        return any(number in self._arrived for number in self.ids)

    def _shrink(self, wanted: int) -> None:
        # Jobs that are still waiting go first, and the newest of those.
        by_worth = sorted(self.ids, key=lambda number: number not in self._arrived)
        with suppress(ClusterError):
            self._cancel(by_worth[wanted:])

    def _grow(self, wanted: int) -> None:
        began = time.monotonic()
        while len(self.ids) < wanted:
            if not self._next_submission <= time.monotonic() < began + _SUBMITTING_SECONDS:
                return
            try:
                job = self._queue.submit(self._script)
            except ClusterError as error:
                self._note_refusal(error)
                return
            self.ids[number_of(job)] = job
            self._has_submitted, self._refusals, self._refused_since = True, 0, None

    def _note_refusal(self, error: ClusterError) -> None:
        # With some jobs in the queue, a refusal is likely to be the site's limit on their number.
        self._refusals += 1
        self._pause(self._refusals)
        if self.ids:
            return
        self._refused_since = self._refused_since or time.monotonic()
        is_hopeless = not self._has_submitted and self._refusals >= _FIRST_REFUSALS
        if is_hopeless or time.monotonic() - self._refused_since > _OUTAGE_SECONDS:
            raise ClusterError(f"worker jobs cannot be submitted: {error}")

    def _pause(self, setbacks: int) -> None:
        pause = min(0.5 * 2 ** min(setbacks - 1, 10), _LONGEST_PAUSE)
        self._next_submission = time.monotonic() + pause

    def _cancel(self, numbers: Collection[str]) -> None:
        if numbers:
            self._queue.cancel([self.ids[number] for number in numbers])
        for number in numbers:
            self._forget(number)

    def _forget(self, number: str) -> None:
        del self.ids[number]
        self._arrived.discard(number)
        self._ended.append(number)
        if len(self._ended) > _KEPT_LOGS:
            with suppress(OSError):  # An old log is no reason to fail the run.
                self._log(self._ended.popleft()).unlink()

    def _log(self, number: str) -> Path:
        return self._work / f"worker-{number}.log"


def cancel_recorded(queue: Queue, name: str, work: Path) -> None:
    """Cancel the jobs that the last driver left for a successor."""
    with suppress(ClusterError):
        if jobs := _recorded(queue, name, work):
            queue.cancel(jobs)


def _recorded(queue: Queue, name: str, work: Path) -> list[str]:
    try:
        ids = list(filter(JOB_ID.fullmatch, (work / _RECORD).read_text().split()))
    except OSError:
        return []
    live = queue.live(name, ids) if ids else set()
    return [job for job in ids if job in live]


def _complaint_in(log: Path) -> str:
    """Return one line, since the error is stored, and a log may hold what must not be."""
    try:
        lines = log.read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    complaints = [line for line in lines if _COMPLAINT.search(line) and not line.startswith("+")]
    return complaints[-1].strip()[-300:] if complaints else "it gave no reason"
