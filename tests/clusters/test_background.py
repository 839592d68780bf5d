"""Submitting to a background process of this machine."""

import os
import stat
from contextlib import suppress

import psutil
import pytest
from clusters.runs import AWKWARD, PATIENCE, Project, bits, wait_until
from distributed import LocalCluster

import nested_dask as nd
from nested_dask._interface.submission import starts
from nested_dask._interface.submission.terms import Terms
from nested_dask._interface.submit import was_submitted

PLAN = "[plan]\ninner = 4\nsamples = [200_000]\n"


@pytest.fixture
def project_with(tmp_path):
    made = []

    def make(cluster="workers = 0", goal=PLAN):
        made.append(Project(tmp_path / AWKWARD, cluster, goal=goal))
        return made[0]

    yield make
    if made and made[0].state() and (holder := made[0].store.holder()):
        with suppress(psutil.Error):
            psutil.Process(holder.pid).kill()


def test_a_run_is_killed_stopped_and_finished_from_outside(project_with):
    project = project_with()
    project.switch("slow")
    run = nd.submit(project.path)
    assert run.snapshot().status in ("queued", "running")
    project.until_progress()
    driver = psutil.Process(project.store.holder().pid)
    assert os.getsid(driver.pid) == driver.pid
    assert run.snapshot().status == "running"
    with pytest.raises(nd.StoreError, match=f"process {driver.pid}"):
        nd.submit(project.path)
    driver.kill()
    assert run.wait(PATIENCE).status == "driver_gone"

    assert "Submitted as process" in project.submit().stdout
    project.until_progress()
    run.stop()
    assert run.wait(PATIENCE).status == "stopped"

    project.switch("slow", on=False)
    assert bits(nd.submit(project.path).wait(PATIENCE).to_dict()) == project.local_bits()
    assert "finished already" in project.submit().stdout
    assert stat.S_IMODE(project.work.stat().st_mode) == 0o700
    assert not list(project.folder.rglob("hacked"))


def test_a_run_on_an_existing_scheduler_can_be_tightened_after_its_end(project_with, tmp_path):
    project = project_with('scheduler_file = "dask.json"', "[target]\nrmse = 3e-2\n")
    with pytest.raises(nd.InputError, match="there is no file"):
        nd.submit(project.path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    found = {"scheduler_file": str(project.folder / "dask.json"), "dashboard": False}
    with LocalCluster(1, 1, processes=False, scheduler_kwargs=found, **options):
        run = nd.submit(project.path)
        assert run.wait(PATIENCE).converged
        assert was_submitted(project.store)
        run.tighten(8e-3)
        assert run.wait(PATIENCE).rmse <= 8e-3


def test_a_failure_says_why_and_another_problem_is_refused(project_with):
    project = project_with()
    project.switch("raise")
    with pytest.raises(nd.NestedDaskError, match="the curve is missing"):
        nd.submit(project.path).wait(PATIENCE)
    assert "the curve is missing" in project.command("status", project.location).stdout
    project.path.write_text(project.path.read_text().replace("scale = 2.0", "scale = 3.0"))
    with pytest.raises(nd.StoreError, match="holds a different run"):
        nd.submit(project.path)


def test_the_drivers_of_one_submission_share_its_max_time(project_with):
    project = project_with(goal="[target]\nmax_time = 2\n")
    result = nd.submit(project.path).wait(PATIENCE)
    assert result.stop_reason == "max_time"
    wait_until(lambda: not project.store.driver_is_alive())
    assert Terms.read(project.store).goal_left(project.state()).max_time < 1e-3


def test_a_line_of_drivers_that_get_nowhere_is_ended(project_with):
    store = project_with().store
    for _ in range(starts.MOST_IN_VAIN):
        starts.count_start(store, None)
    with pytest.raises(nd.ClusterError, match="10 drivers in a row"):
        starts.count_start(store, None)
