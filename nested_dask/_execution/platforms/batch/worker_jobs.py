"""Keeping a number of worker jobs in a batch queue, whatever becomes of each.

Dask's own scaling does not replace a job that has ended, and cannot tell why it did. Here a job
leaves its exit status in a file, which is quick to see, and the queue is asked now and then
about those that could not.

The queue may be wrong, so nothing that it says can multiply the jobs: one whose worker is
connected is alive, one that is not listed is cancelled before it is replaced, and only so many
may come to nothing.
"""

import logging
import os
import re
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms.batch.job_scripts import ENDINGS
from nested_dask._execution.platforms.batch.queue import JOB_ID, Queue, Unanswered, number_of
from nested_dask._execution.platforms.private import make_private, write_private

_RECORD = "workers"  # The ids of the jobs, for the next driver.
_POLL_SECONDS = 15.0  # Shorter replaces a vanished job sooner, and loads the controller.
_SUBMITTING_SECONDS = 1.0  # At a stretch, so that workers who have arrived get their work.
_LONGEST_PAUSE = 60.0  # After a setback. Shorter recovers sooner, and loads it too.
# Higher values of these four outlast more trouble that passes, and report a lasting fault later.
_OUTAGE_SECONDS = 3600.0
_FIRST_REFUSALS = 8  # About a minute of them, before any job has been accepted.
_FAILED_STARTS = 3
_SPARE_JOBS = 20  # That may bring no worker, beyond one whole set of the jobs that are wanted.
_KEPT_LOGS = 200  # More help to trace an old fault, and fill the folder.
_TAKEN_AWAY = ("0", "129", "130", "137", "143")  # The statuses of a job that is cancelled.
_COMPLAINT = re.compile(r"error|no module|not found|no such|denied|timed out", re.IGNORECASE)


class WorkerJobs:
    """The worker jobs of one driver. One thread at a time may call it."""

    def __init__(self, queue: Queue, script: Path) -> None:
        self._queue, self._script = queue, script
        self._work = script.parent
        self.ids: dict[str, str] = {}  # By number, oldest first.
        self._connected: dict[str, str] = {}  # The number of each worker's job, by its address.
        self._arrivals: deque[str] = deque()
        self._arrived: set[str] = set()
        self._ended: deque[str] = deque()
        self._in_vain = self._failed_starts = 0  # Since a job last brought a worker.
        self._last_loss = ""
        self._most_wanted = self._refusals = 0
        self._has_warned = False
        self._refused_since: float | None = None
        self._has_submitted = False
        self._next_submission = 0.0
        self._next_poll = time.monotonic() + _POLL_SECONDS
        make_private(self._work / ENDINGS)

    def note_arrival(self, address: str, worker_name: str) -> None:
        """Hear that a worker has reached the scheduler. Any thread may call this."""
        self._connected[address] = number = worker_name.partition("-")[0]
        self._arrivals.append(number)

    def note_departure(self, address: str) -> None:
        """Hear that a worker has left the scheduler. Any thread may call this."""
        self._connected.pop(address, None)

    def take_over(self) -> None:
        """Adopt an earlier driver's jobs that still wait, and cancel those that have started.

        Otherwise a queue that is longer than a driver's walltime would starve the run.
        """
        with suppress(ClusterError):
            self.ids = {number_of(job): job for job in _recorded(self._queue, self._work)}
            self.close(keep_waiting=True)

    def keep(self, wanted: int) -> None:
        """Take a step toward this many jobs, or raise if workers cannot be had."""
        before = list(self.ids)
        self._most_wanted = max(self._most_wanted, wanted)
        self._count_arrivals()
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

    def _count_arrivals(self) -> None:
        while self._arrivals:
            number = self._arrivals.popleft()
            if number in self.ids and number not in self._arrived:
                self._arrived.add(number)
                self._in_vain = self._failed_starts = 0
                self._has_warned = False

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
            live = self._queue.live(list(self.ids.values()))
        except ClusterError:
            live = set(self.ids.values())  # A busy controller says nothing about the jobs.
        self._next_poll = time.monotonic() + _POLL_SECONDS
        connected = set(self._connected.copy().values())
        missing = [n for n, job in self.ids.items() if job not in live and n not in connected]
        for number in missing:
            self._read_ending(number)  # A cached listing may not have shown it.
        if missing := [number for number in missing if number in self.ids]:
            with suppress(ClusterError):
                self._queue.cancel([self.ids[number] for number in missing])
        for number in missing:
            self._end(number, None)

    def _end(self, number: str, status: str | None) -> None:
        self._count_arrivals()
        has_arrived, log = number in self._arrived, self._log(number)
        self._forget(number)
        if has_arrived:  # It has earned its replacement.
            self._in_vain = min(self._in_vain, self._most_in_vain - 1)
        elif status is None:
            self._note_loss(
                f"job {number} left the queue with no word from its script; check that "
                f"{self._queue.title} lists your jobs, and that compute nodes can write to "
                f"{self._work}"
            )
        else:
            self._note_loss(
                f"job {number} ended with status {status} ({_complaint_in(log)}); its log is {log}"
            )
            if status not in _TAKEN_AWAY:
                self._failed_starts += 1
                if self._failed_starts >= _FAILED_STARTS and not self._is_working():
                    raise ClusterError(f"workers cannot start: {self._last_loss}")
                self._pause(self._failed_starts)

    def _note_loss(self, reason: str) -> None:
        self._in_vain += 1
        self._last_loss = reason

    @property
    def _most_in_vain(self) -> int:
        return self._most_wanted + _SPARE_JOBS

    def _is_working(self) -> bool:
        return any(number in self._arrived for number in self.ids)

    def _shrink(self, wanted: int) -> None:
        # Jobs that are still waiting go first, and the newest of those.
        by_worth = sorted(self.ids, key=lambda number: number not in self._arrived)
        with suppress(ClusterError):
            self._cancel(by_worth[wanted:])

    def _grow(self, wanted: int) -> None:
        began = time.monotonic()
        # The jobs of submissions that went unanswered are known only by their workers.
        unknown = set(self._connected.copy().values()).difference(self.ids, self._ended)
        while len(self.ids) + len(unknown) < wanted:
            if self._in_vain >= self._most_in_vain:
                self._give_up(is_fatal=not self.ids and not unknown)
                return
            if not self._next_submission <= time.monotonic() < began + _SUBMITTING_SECONDS:
                return
            try:
                job = self._queue.submit(self._script)
            except ClusterError as error:
                self._note_refusal(error)
                return
            self.ids[number_of(job)] = job
            self._has_submitted, self._refusals, self._refused_since = True, 0, None

    def _give_up(self, *, is_fatal: bool) -> None:
        reason = f"{self._in_vain} worker jobs in a row brought no worker: {self._last_loss}"
        if is_fatal:
            raise ClusterError(reason)
        if not self._has_warned:
            self._has_warned = True
            logging.getLogger(__name__).warning("no more jobs are submitted for now; %s", reason)

    def _note_refusal(self, error: ClusterError) -> None:
        if isinstance(error, Unanswered):
            self._note_loss(f"{error}, so look in the queue for jobs that are left")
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


def cancel_recorded(queue: Queue, work: Path) -> None:
    """Cancel the jobs that the last driver left for a successor."""
    with suppress(ClusterError):
        if jobs := _recorded(queue, work):
            queue.cancel(jobs)


def _recorded(queue: Queue, work: Path) -> list[str]:
    try:
        ids = list(filter(JOB_ID.fullmatch, (work / _RECORD).read_text().split()))
    except OSError:
        return []
    live = queue.live(ids, work.name)
    return [job for job in ids if job in live]


def _complaint_in(log: Path) -> str:
    """Return one line, since the error is stored, and a log may hold what must not be."""
    try:
        lines = log.read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    complaints = [line for line in lines if _COMPLAINT.search(line) and not line.startswith("+")]
    return complaints[-1].strip()[-300:] if complaints else "it gave no reason"
