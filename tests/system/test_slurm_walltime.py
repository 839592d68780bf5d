"""Walltimes of one real minute. The runs go on side by side."""

import pytest
from execution.platforms.runs import bits, wait_until
from system import slurm_cluster

slurm = slurm_cluster.slurm

CLUSTER = 'kind = "slurm"\nmax_workers = 1\ncores = 1\nmemory = "2GB"\n'
WALLTIMES = {
    "known": 'walltime = "00:01:00"',
    "workers": 'walltime = "00:01:00"\ndriver.walltime = "01:00:00"',
    # The later directive wins, so the limit comes as a surprise.
    "unknown": 'walltime = "01:00:00"\njob_extra_directives = ["--time=1"]',
}


@pytest.fixture(scope="module")
def projects(slurm, tmp_path_factory):
    made = {}
    for name, walltime in WALLTIMES.items():
        made[name] = slurm.project(tmp_path_factory.mktemp(name), CLUSTER + walltime)
        made[name].switch("slow")
        made[name].submit()
    return made


def finish(slurm, project):
    project.until_progress()
    project.switch("slow", on=False)
    assert bits(project.watch()) == project.local_bits()
    slurm.until_no_job_is_left(project)


def test_a_driver_near_its_walltime_saves_and_makes_way_for_the_next(slurm, projects):
    project = projects["known"]
    wait_until(lambda: slurm.jobs(project, "driver", "COMPLETED"), project.logs)
    finish(slurm, project)
    assert "the next driver will carry on" in project.logs()
    assert len(slurm.jobs(project, "driver", "COMPLETED")) >= 2
    assert not slurm.jobs(project, "driver", "TIMEOUT") | slurm.jobs(project, "worker", "TIMEOUT")


def test_a_worker_retires_before_its_walltime_and_is_replaced(slurm, projects):
    project = projects["workers"]
    wait_until(lambda: slurm.jobs(project, "worker", "COMPLETED"), project.logs)
    wait_until(lambda: slurm.jobs(project, "worker", "RUNNING"), project.logs)
    finish(slurm, project)
    assert not slurm.jobs(project, "worker", "TIMEOUT")
    assert len(slurm.jobs(project, "driver", "COMPLETED")) == 1


def test_a_run_outlasts_the_expiry_of_a_walltime(slurm, projects):
    project = projects["unknown"]
    wait_until(lambda: slurm.jobs(project, "driver", "TIMEOUT"), project.logs)
    finish(slurm, project)
