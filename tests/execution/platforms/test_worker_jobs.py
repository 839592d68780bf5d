"""Scaling, and the upkeep of worker jobs in cases that a real Slurm does not produce on demand."""

import math
from types import SimpleNamespace

import pytest

from nested_dask import ClusterError
from nested_dask._execution.driver.throughput import Throughput
from nested_dask._execution.platforms.batch import worker_jobs
from nested_dask._execution.platforms.batch.queue import Unanswered, id_in
from nested_dask._execution.platforms.batch.worker_jobs import WorkerJobs, cancel_recorded
from nested_dask._execution.platforms.cluster import Demand
from nested_dask._execution.platforms.pbs.platform import live_in
from nested_dask._execution.platforms.scaling import Scaler
from nested_dask._execution.platforms.slurm import platform as slurm
from nested_dask._execution.runners.base import Outcome, Task


def test_units_follow_the_work_up_at_once_and_down_after_a_minute():
    scaler = Scaler(least=1, most=42, workers=4, threads=4)
    history = [(0, 0), (1, 400), (2, math.inf), (30, 160), (61, 160), (63, 0), (200, 0)]
    assert [scaler.units(Demand(work), now) for now, work in history] == [1, 5, 10, 10, 10, 2, 1]
    assert [scaler.units(Demand(0, workers=n), 201) for n in (0, 5, 99)] == [0, 2, 10]


@pytest.mark.parametrize(
    ("threads", "block", "blocks", "is_coarse"),
    [(256, 36, 1300, True), (256, 36, 10**5, False), (256, 0.5, 100, False), (2, 36, 10, False)],
)
def test_blocks_are_coarse_if_a_large_cluster_has_few_long_ones(threads, block, blocks, is_coarse):
    throughput = Throughput()
    for count in (1, blocks):
        throughput.add([Outcome(Task(0, None, 0, count), [], block * count)], threads=1)
    assert throughput.blocks_are_coarse(threads) == is_coarse


class FakeQueue:
    title = "Slurm"

    def __init__(self):
        self.jobs, self.limit, self.is_down = set(), math.inf, False
        self.is_blind = self.is_mute = False
        self.submitted = 0

    def submit(self, script):
        if self.is_down or len(self.jobs) >= self.limit:
            raise ClusterError("sbatch failed: limit")
        self.submitted += 1
        self.jobs.add(job := f"{self.submitted}.server")
        if self.is_mute:
            raise Unanswered("sbatch failed: Socket timed out")
        return job

    def live(self, ids, run=""):
        if self.is_down:
            raise ClusterError("squeue failed")
        return set() if self.is_blind else self.jobs & set(ids)

    def cancel(self, ids):
        self.jobs -= set(ids)


@pytest.fixture
def batch(tmp_path, monkeypatch):
    batch = SimpleNamespace(now=1.0, queue=FakeQueue())
    monkeypatch.setattr(worker_jobs, "time", SimpleNamespace(monotonic=lambda: batch.now))
    batch.jobs = WorkerJobs(batch.queue, tmp_path / "worker.sh")

    def keep(wanted, minutes=1):
        for _ in range(minutes):
            batch.now += 61
            batch.jobs.keep(wanted)
        return sorted(int(job.partition(".")[0]) for job in batch.queue.jobs)

    def end(number, status):
        batch.jobs.note_departure(f"tls://{number}")
        batch.queue.jobs.remove(f"{number}.server")
        (tmp_path / "ended" / str(number)).write_text(f"{status}\n")

    batch.keep, batch.end = keep, end
    batch.arrive = lambda number: batch.jobs.note_arrival(f"tls://{number}", f"{number}-0")
    return batch


def test_jobs_that_still_wait_are_the_first_to_go(batch):
    batch.keep(4)
    batch.arrive(3)
    assert batch.keep(2) == [1, 3]
    batch.jobs.close()
    assert not batch.queue.jobs


def test_a_limit_on_jobs_and_a_passing_outage_are_sat_out(batch):
    batch.queue.limit = 2
    assert batch.keep(5, minutes=30) == [1, 2]
    batch.queue.is_down = True
    assert batch.keep(5, minutes=30) == [1, 2]
    batch.queue.is_down, batch.queue.limit = False, 9
    assert batch.keep(5) == [1, 2, 3, 4, 5]


def test_a_queue_that_never_accepts_a_job_is_an_error(batch):
    batch.queue.limit = 0
    with pytest.raises(ClusterError, match="cannot be submitted: sbatch failed: limit"):
        batch.keep(1, minutes=8)


def test_cancellations_do_not_end_a_run_and_a_bad_node_only_if_it_is_alone(batch, tmp_path):
    for number in range(1, 30):
        assert batch.keep(1) == [number]
        if number % 10 == 0:
            batch.arrive(number)
        batch.end(number, 143)
    batch.keep(2)
    batch.arrive(30)
    for number in range(31, 40):
        batch.end(number, 1)
        assert batch.keep(2, minutes=2) == [30, number + 1]
    batch.end(30, 0)
    batch.jobs.keep(1)
    batch.end(40, 1)
    (tmp_path / "worker-40.log").write_text("KEY=secret\nImportError: no libm\n+ echo error\n")
    with pytest.raises(ClusterError, match=r"job 40 ended with status 1 \(ImportError: no libm\)"):
        batch.keep(1)


@pytest.mark.parametrize("status", [0, 137, 143])
def test_jobs_that_are_always_ended_before_they_bring_a_worker_are_an_error(batch, status):
    for number in range(1, 22):
        assert batch.keep(1) == [number]
        batch.end(number, status)
    with pytest.raises(ClusterError, match=f"21 worker jobs in a row .* with status {status} "):
        batch.keep(1)


def test_a_queue_that_lists_nothing_never_holds_more_jobs_than_are_wanted(batch):
    batch.queue.is_blind = True
    for _ in range(5):
        assert len(batch.keep(5)) == 5
    with pytest.raises(ClusterError, match="check that Slurm lists your jobs"):
        batch.keep(5)
    assert (batch.queue.submitted, batch.queue.jobs) == (25, set())


def test_a_job_whose_worker_is_connected_is_alive_whatever_the_queue_says(batch):
    batch.queue.is_blind = True
    for number in batch.keep(2):
        batch.arrive(number)
    assert batch.keep(2, minutes=100) == [1, 2]
    batch.jobs.note_departure("tls://1")
    assert batch.keep(2) == [2, 3]


def test_one_working_job_does_not_excuse_endless_failures_and_is_still_replaced(batch, caplog):
    batch.keep(1)
    batch.arrive(1)
    for _ in range(100):
        for number in batch.keep(2)[1:]:
            batch.end(number, 1)
    assert batch.queue.submitted == 1 + 22
    assert caplog.text.count("no more jobs are submitted for now") == 1
    batch.end(1, 0)
    assert batch.keep(2) == [24, 25]


def test_submissions_that_go_unanswered_count_and_so_do_their_workers(batch):
    batch.keep(1)
    batch.queue.is_mute = True
    assert batch.keep(2) == [1, 2]
    batch.arrive(2)
    assert batch.keep(2, minutes=100) == [1, 2]
    assert len(batch.keep(3, minutes=100)) == 1 + 23


def test_the_next_driver_keeps_the_jobs_that_wait_and_cancels_the_rest(batch, tmp_path):
    batch.keep(3)
    (tmp_path / "worker-1.log").touch()
    batch.jobs = WorkerJobs(batch.queue, tmp_path / "worker.sh")
    batch.jobs.take_over()
    assert batch.keep(3) == [2, 3, 4]
    batch.queue.jobs.add("99.server")
    cancel_recorded(batch.queue, tmp_path)
    assert batch.queue.jobs == {"99.server"}


def test_answers_of_batch_systems_are_read_among_their_noise():
    assert id_in("You have 300 hours left\n4711;cluster\n") == "4711;cluster"
    assert id_in("12.pbs-01.example\n") == "12.pbs-01.example"
    jobs = [(1, "ours", "R"), (2, "ours", "F"), (3, "theirs", "Q"), (4, "ours", "H")]
    report = "\n".join(
        f"Job Id: {number}.pbs\n    Job_Name = {name}\n    job_state = {state}\n"
        for number, name, state in jobs
    )
    report += "Job Id: 5.pbs\n    job_state = Q\n    Variable_List = PBS_O_WORKDIR=/ou\n\trs,A=1\n"
    assert live_in(report, "ours") == {"1", "4", "5"}
    assert live_in(report, "") == {"1", "3", "4", "5"}


def test_an_old_log_that_cannot_be_removed_does_not_end_the_run(batch, tmp_path, monkeypatch):
    monkeypatch.setattr(worker_jobs, "_KEPT_LOGS", 0)
    (tmp_path / "worker-1.log").mkdir()
    (tmp_path / "worker-2.log").touch()
    assert batch.keep(2) == [1, 2]
    batch.end(1, 143)
    batch.end(2, 143)
    assert batch.keep(2) == [3, 4]
    assert not (tmp_path / "worker-2.log").exists()


def test_a_job_on_another_slurm_cluster_is_asked_after_and_cancelled_there(monkeypatch, tmp_path):
    commands = []

    def call(command, **_):
        commands.append(command)
        is_there = "--clusters=far" in command
        listing = "CLUSTER: far\n7 PENDING a b c\n" if is_there else "7 FAILED a b c\n"
        return "8;far\n" if command[0] == "sbatch" else listing

    monkeypatch.setattr(slurm, "call", call)
    queue = slurm.SlurmQueue()
    assert queue.live(["7", "7;far"]) == {"7;far"}
    queue.cancel(["7;far"])
    assert commands[-1] == ["scancel", "--quiet", "--clusters=far", "7"]
    assert queue.submit(tmp_path / "driver.sh", after="7;far") == "8;far"
    assert {"--dependency=afterany:7", "--clusters=far"} <= set(commands[-1])
