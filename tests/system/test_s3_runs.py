"""Whole runs with their store on a moto server."""

import json
import subprocess
import sys
import time

import pytest
from execution.platforms.runs import PATIENCE, Project, bits, wait_until
from system import s3_server
from system.s3_server import ACCESS_KEY, SECRET_KEY
from system.test_s3_store import contents

s3 = s3_server.s3


@pytest.fixture
def project(s3, tmp_path):
    made = Project(tmp_path, "workers = 1", store=s3.url("team/run.zarr"))
    made.expected = made.local_bits()
    made.switch("slow")
    return made


@pytest.fixture
def start(project):
    drivers = []

    def start_one():
        command = [sys.executable, "-m", "nested_dask", "run", project.path, "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        drivers.append(subprocess.Popen(command, **pipes))
        return drivers[-1]

    yield start_one
    for driver in drivers:
        driver.kill()
        driver.communicate()


def result_of(driver):
    output, errors = driver.communicate(timeout=PATIENCE)
    assert driver.returncode == 0, errors
    return json.loads(output)


def test_a_killed_run_is_resumed_from_the_bucket(project, start):
    driver = start()
    saved = project.until_progress().estimate.cost
    driver.kill()
    driver.wait()
    found = project.status()
    assert found["status"] == "driver_gone"
    assert found["cost"] >= saved
    project.switch("slow", on=False)
    resumed = json.loads(
        project.command("resume", project.location, "--workers=1", "--json").stdout
    )
    assert bits(resumed) == project.expected


def test_of_two_drivers_that_race_one_is_refused(project, start):
    drivers = [start(), start()]
    loser, *others = wait_until(lambda: [each for each in drivers if each.poll() is not None])
    assert not others, [(each.returncode, *each.communicate()) for each in drivers]
    (winner,) = set(drivers) - {loser}
    assert f"being driven by process {winner.pid}" in loser.communicate()[1]
    assert loser.returncode == 1
    project.switch("slow", on=False)
    assert bits(result_of(winner)) == project.expected


def test_a_submitted_run_sits_out_outages_and_keeps_its_credentials_to_itself(project, s3):
    project.submit()
    try:
        holder = project.until_progress() and project.store.holder()
        for status in (503, None):
            with s3.outage(status):
                time.sleep(6)  # Several checkpoints and a renewal of the lease fall in it.
            project.until_progress()
        assert project.store.holder().token == holder.token
    finally:
        project.switch("slow", on=False)
    assert bits(project.watch()) == project.expected
    local = [path.read_bytes() for path in project.folder.rglob("*") if path.is_file()]
    for data in (*contents(project.location).values(), *local):
        assert ACCESS_KEY.encode() not in data
        assert SECRET_KEY.encode() not in data
