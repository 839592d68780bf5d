"""Slurm as sites and users set it up: with other names, defaults and networks."""

import os
import shlex
import shutil
import sys
from contextlib import closing

import pytest
from execution.platforms.runs import bits, wait_until
from system import slurm_cluster
from system.sandbox import Sandbox

from nested_dask._execution.platforms.batch import worker_jobs
from nested_dask._execution.platforms.batch.worker_jobs import WorkerJobs, cancel_recorded
from nested_dask._execution.platforms.slurm.platform import SlurmQueue

slurm = slurm_cluster.slurm

CLUSTER = 'kind = "slurm"\nmax_workers = 1\ncores = 1\nmemory = "2GB"\n'
HABITS = {
    "SBATCH_JOB_NAME": "mine",
    "SBATCH_ARRAY_INX": "1-3",
    "SBATCH_WAIT": "1",
    "SQUEUE_STATES": "RUNNING",
    "SQUEUE_PARTITION": "main",
    "SQUEUE_NAMES": "other",
    "SCANCEL_STATE": "RUNNING",
    "SCANCEL_PARTITION": "main",
}


@pytest.fixture(autouse=True)
def _empty_queue(slurm):
    yield
    slurm.drain()


def queued(slurm):
    return slurm.run("squeue", "-h", "-r", "-o", "%i", "-S", "i").split()


def write_command(path, line):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


def entering(sandbox):
    """Return the start of a command that runs on a sandbox's network, in the same folder."""
    return shlex.join(["exec", *(word for word in sandbox.prefix if word != "--mount")])


@pytest.fixture
def script(slurm, tmp_path, monkeypatch):
    """A job that waits for ever, and Slurm's commands for this process."""
    for name in ("sbatch", "squeue", "scancel"):
        line = f'{entering(slurm.sandbox)} {shutil.which(name)} "$@"'
        write_command(tmp_path / "bin" / name, line)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    write_command(path := tmp_path / "nd-run-1" / "worker.sh", "#SBATCH -p gated -J theirs\ntrue")
    return path


def test_a_users_names_and_filters_neither_multiply_jobs_nor_leave_any(slurm, script, monkeypatch):
    for name, value in HABITS.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(worker_jobs, "_POLL_SECONDS", 0)
    jobs = WorkerJobs(SlurmQueue(), script)
    wait_until(lambda: jobs.keep(2) or len(jobs.ids) == 2)
    first = queued(slurm)
    for _ in range(5):
        jobs.keep(2)
    assert queued(slurm) == first == list(jobs.ids)

    slurm.run("scancel", first[0])
    jobs.keep(2)
    assert queued(slurm) == [first[1], str(int(first[1]) + 1)]
    cancel_recorded(SlurmQueue(), script.parent)
    assert queued(slurm) == []


def test_a_forgotten_id_has_ended_and_one_that_another_job_now_has_is_left_alone(slurm, script):
    queue = SlurmQueue()
    job = queue.submit(script)
    assert queue.live(["99999"]) == set()
    assert queue.live(["99999", job], "nd-run-1") == {job}
    queue.cancel(["99999"])
    (other := script.parent.with_name("nd-run-2")).mkdir()
    (other / "workers").write_text(job)
    cancel_recorded(queue, other)
    assert queued(slurm) == [job]


def test_a_renamed_driver_is_seen_to_wait_and_can_be_stopped(slurm, tmp_path):
    directive = 'queue = "gated"\njob_extra_directives = ["--job-name=mine"]'
    project = slurm.project(tmp_path, CLUSTER + directive)
    project.submit()
    assert project.status()["status"] == "queued"
    project.command("stop", project.location)
    assert queued(slurm) == []


def test_another_node_reaches_a_driver_whose_host_name_is_loopback(slurm, tmp_path):
    with closing(Sandbox()) as node, closing(Sandbox()) as container:
        slurm.sandbox.link(container, "bridge0", "10.77.1")
        slurm.sandbox.link(node, "eth0", "10.77.2")
        slurm.sandbox.run("ip", "route", "add", "default", "via", "10.77.2.2")
        write_command(tmp_path / "python", f'{entering(node)} {sys.executable} "$@"')
        pythons = f'python = "{tmp_path}/python"\ndriver.python = "{sys.executable}"'
        project = slurm.project(tmp_path / "project", CLUSTER + pythons)
        project.submit()
        result = project.watch()
        assert result["status"] == "finished", project.logs()
        assert bits(result) == project.local_bits()
        assert (project.work / "scheduler").read_text().startswith("tls://10.77.2.1:")
        slurm.until_no_job_is_left(project)
