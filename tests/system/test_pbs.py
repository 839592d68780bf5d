"""PBS's commands as Slurm's wrappers provide them. This is no real PBS."""

from execution.platforms.runs import AWKWARD, bits, wait_until
from system import slurm_cluster

slurm = slurm_cluster.slurm

CLUSTER = 'kind = "pbs"\nmax_workers = 2\ncores = 1\nmemory = "2GB"\nwalltime = "01:00:00"\n'


def test_a_run_outlasts_the_deletion_of_its_workers_and_its_driver(slurm, tmp_path):
    project = slurm.project(tmp_path / AWKWARD, CLUSTER)
    expected = project.local_bits()
    project.switch("slow")
    assert "PBS job" in project.submit().stdout
    project.until(lambda state: state.activity.workers == 2)

    deleted = slurm.jobs(project, "worker")
    slurm.run("qdel", *deleted)
    wait_until(lambda: slurm.jobs(project, "worker", "RUNNING").keys() - deleted.keys())
    project.until_progress()

    holder = project.store.holder()
    slurm.run("qdel", *slurm.jobs(project, "driver", "RUNNING"))
    wait_until(lambda: (project.store.holder() or holder).token != holder.token, project.logs)
    project.switch("slow", on=False)
    assert bits(project.watch()) == expected
    slurm.until_no_job_is_left(project)
    assert not list(tmp_path.rglob("hacked"))


def test_a_job_that_waits_is_told_from_one_that_was_deleted(slurm, tmp_path):
    project = slurm.project(tmp_path, CLUSTER + 'queue = "gated"')
    project.submit()
    assert project.status()["status"] == "queued"
    slurm.run("qdel", *slurm.jobs(project, "driver"))
    assert project.status()["status"] == "driver_gone"
