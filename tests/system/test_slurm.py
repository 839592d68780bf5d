import json
import re
import stat

import pytest
from execution.platforms.runs import AWKWARD, PLAN, bits, wait_until
from system import slurm_cluster

slurm = slurm_cluster.slurm

CLUSTER = 'kind = "slurm"\nmax_workers = 2\ncores = 1\nmemory = "2GB"\n'


@pytest.fixture(autouse=True)
def _empty_queue(slurm):
    yield
    slurm.drain()
    slurm.open_gate(False)


def test_a_run_outlasts_every_cancellation_and_ends_with_the_bits_of_a_local_one(slurm, tmp_path):
    project = slurm.project(tmp_path / AWKWARD, CLUSTER)
    expected = project.local_bits()
    project.switch("slow")
    preview = project.submit("--dry-run").stdout
    project.submit()
    project.until(lambda state: state.activity.workers == 2)

    for role in ("driver", "worker"):
        job = next(iter(slurm.jobs(project, role, "RUNNING")))
        assert slurm.run("scontrol", "write", "batch_script", job, "-").strip() in preview
    assert (project.work / "scheduler").read_text().startswith("tls://127.")
    key = (project.work / "tls.key").read_text().splitlines()[1].encode()
    assert stat.S_IMODE(project.work.stat().st_mode) == 0o700
    assert stat.S_IMODE((project.work / "tls.key").stat().st_mode) == 0o600
    assert "already submitted" in project.submit(status=1).stderr

    for _ in range(5):  # Dask gives a task up when it has lost four workers.
        cancelled = slurm.jobs(project, "worker")
        assert 0 < len(cancelled) <= 2
        slurm.run("scancel", *cancelled)
        wait_until(lambda gone=cancelled: not gone.keys() & slurm.jobs(project, "worker").keys())
        project.until_progress()
        project.until_progress()

    for signal in ([], ["--signal=KILL", "--batch"]):
        (driver,) = slurm.jobs(project, "driver", "RUNNING")
        holder = project.store.holder()
        slurm.run("scancel", *signal, driver)
        assert project.status()["status"] in ("queued", "running")
        wait_until(lambda old=holder: (project.store.holder() or old).token != old.token)
        project.until_progress()

    project.switch("slow", on=False)
    assert bits(project.watch()) == expected
    slurm.until_no_job_is_left(project)
    assert len(slurm.jobs(project, "driver", "all")) == 4  # The last was called off.
    assert not list(tmp_path.rglob("hacked"))
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and key in p.read_bytes()]


def test_waiting_is_shown_and_requests_work_from_a_machine_without_slurm(slurm, tmp_path):
    cluster = CLUSTER + 'queue = "gated"\ndriver.queue = "main"'
    project = slurm.project(tmp_path, cluster, goal="[target]\nrmse = 1e-6\n")
    project.submit()
    project.env = project.env | {"PATH": str(tmp_path)}
    project.prefix = []
    project.until(lambda state: state.activity.queued_workers == 1)
    assert project.status()["status"] == "queued"
    assert "1 queued" in project.command("status", project.location).stdout

    project.store.request(rmse=2e-6)
    project.until(lambda state: state.goal.rmse == 2e-6)
    (driver,) = slurm.jobs(project, "driver", "RUNNING")
    waiting, holder = slurm.jobs(project, "worker"), project.store.holder()
    slurm.run("scancel", driver)
    wait_until(lambda: (project.store.holder() or holder).token != holder.token)
    project.until(lambda state: state.activity.queued_workers == 1)
    assert slurm.jobs(project, "worker") == waiting  # It keeps its place in the queue.
    slurm.open_gate(True)
    assert project.until_progress().goal.rmse == 2e-6  # The next driver has kept the new target.

    project.command("stop", project.location)
    assert project.watch()["status"] == "stopped"
    slurm.until_no_job_is_left(project)


def test_a_run_whose_driver_still_waits_can_be_stopped_and_submitted_again(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER + 'queue = "gated"')
    project.submit()
    assert project.status()["status"] == "queued"
    assert "Stopped" in project.command("stop", project.location).stdout
    assert (project.status()["status"], slurm.jobs(project, "driver")) == ("stopped", {})

    project.submit()
    slurm.run("scancel", *slurm.jobs(project, "driver"))
    assert project.status()["status"] == "driver_gone"

    project.submit()
    project.path.write_text("This is no longer a run file.")
    slurm.open_gate(True)
    assert project.watch()["status"] == "finished"


def test_cancelling_both_drivers_ends_the_run_and_releases_its_workers(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER)
    project.switch("slow")
    project.submit()
    project.until_progress()
    slurm.run("scancel", *reversed(slurm.jobs(project, "driver")))
    slurm.until_no_job_is_left(project)
    result = project.status()
    assert (result["status"], result["stop_reason"]) == ("stopped", "interrupted")


def test_stopping_releases_workers_that_still_wait(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER + 'queue = "gated"\ndriver.queue = "main"')
    project.submit()
    project.until(lambda state: state.activity.queued_workers == 1)
    project.command("stop", project.location)
    slurm.until_no_job_is_left(project)


def test_the_drivers_of_one_submission_share_its_max_time(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER, goal=f"{PLAN}[target]\nmax_time = 20\n")
    project.switch("slow")
    project.submit()
    project.until(lambda state: state.activity.elapsed > 5)
    slurm.run("scancel", *slurm.jobs(project, "driver", "RUNNING"))
    assert project.watch()["stop_reason"] == "max_time"
    state = project.state()
    assert state.goal.max_time < 15  # What the second driver was allowed.
    assert state.activity.elapsed >= 20


def failure_of(slurm, project):
    """Return the error of a run that fails with one driver, and leaves no job."""
    assert project.watch()["status"] == "failed", project.logs()
    slurm.until_no_job_is_left(project)
    assert list(slurm.jobs(project, "driver", "all").values()) == ["FAILED", "CANCELLED"]
    error = project.state().activity.error
    assert error.splitlines()[0][:40] in project.command("status", project.location).stdout
    return error


@pytest.mark.parametrize(
    ("switch", "words"), [("raise", "the curve is missing"), ("crash", "killed its worker")]
)
def test_a_bad_model_fails_the_run_at_a_named_block_and_is_not_requeued(
    slurm, tmp_path, switch, words
):
    goal = "[plan]\ninner = 4\nsamples = [256]\n"
    project = slurm.project(tmp_path, CLUSTER, goal=goal)
    project.switch(switch)
    project.submit()
    error = failure_of(slurm, project)
    assert words in error
    assert "block 0" in error


@pytest.mark.parametrize(
    ("difference", "words"),
    [
        ("import sys; sys.modules['distributed'] = None", "workers cannot start.*distributed"),
        ("import sys; sys.modules['numba'] = None", "cannot import.*numba"),
        ("import numpy; numpy.__version__ = '2.0.0'", "has numpy 2.0.0 and the driver"),
    ],
)
def test_workers_with_other_packages_are_an_error(slurm, tmp_path, difference, words):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(difference)
    prologue = 'job_script_prologue = ["export PYTHONPATH=site"]\ndriver.job_script_prologue = []'
    project = slurm.project(tmp_path, CLUSTER + prologue)
    project.submit()
    assert re.search(words, failure_of(slurm, project))


def test_a_model_that_breaks_while_its_job_waits_fails_the_run(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER + 'queue = "gated"')
    project.submit()
    (tmp_path / "model.py").write_text("import no_such_package")
    slurm.open_gate(True)
    assert "no_such_package" in failure_of(slurm, project)


def test_what_slurm_would_refuse_is_refused_before_anything_is_submitted(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER + 'queue = "nowhere"\ndriver.queue = "main"')
    assert "invalid partition" in project.submit(status=1).stderr.lower()
    assert slurm.jobs(project, "driver", "all") == {}
    assert not (tmp_path / "run.zarr").exists()


def test_run_drives_in_the_foreground_with_jobs_of_several_workers(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER.replace("cores = 1", "cores = 2"))
    result = json.loads(project.command("run", project.path, "--json").stdout)
    assert bits(result) == project.local_bits()
    slurm.until_no_job_is_left(project)
    assert len(slurm.jobs(project, "worker", "all")) == 1
