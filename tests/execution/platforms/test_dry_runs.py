"""What would be sent, with the scripts run by Bash against a Python that reports its arguments."""

import json
import os
import re
import subprocess

import pytest
import yaml
from execution.platforms.runs import AWKWARD, MODEL, NOISE, Project

BATCH = 'max_workers = 8\ncores = 4\nmemory = "8GB"\nwalltime = "01:00:00"\nqueue = "short"\n'
PODS = 'kind = "kubernetes"\nimage = "nd"\nmax_workers = 4\n'


def scripts_of(cli, project):
    before = set(project.folder.rglob("*"))
    status, output, errors = cli("submit", project.path, "--dry-run")
    assert status == 0, errors
    assert set(project.folder.rglob("*")) == before
    return re.split(r"(?m)^# ==> \w+\.sh <==\n", output)[1:]


@pytest.mark.parametrize(("kind", "job_id"), [("slurm", "SLURM_JOB_ID"), ("pbs", "PBS_JOBID")])
@pytest.mark.posix
def test_awkward_paths_and_arguments_reach_python_as_they_were_written(cli, tmp_path, kind, job_id):
    python = tmp_path / f"python {AWKWARD}"
    python.write_text(
        '#!/bin/sh\nprintf "%s\\n" "$PWD" "$PLATFORM $OMP_NUM_THREADS" "$@"\nexit 9\n'
    )
    python.chmod(0o755)
    options = {
        "kind": kind,
        "python": str(python),
        "local_directory": f"$SCRATCH/{AWKWARD}",
        "worker_extra_args": ["--resources", AWKWARD],
        "job_script_prologue": ["export PLATFORM=$(echo loaded)"],
    }
    cluster = BATCH + "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    project = Project(tmp_path / AWKWARD, cluster)
    driver, worker = scripts_of(cli, project)
    work = project.folder / "nested-dask-jobs" / re.search(r"nd-run-\w+", driver)[0]
    (work / "ended").mkdir(parents=True)
    (work / "scheduler").write_text("tls://127.0.0.1:1")
    env = {"PATH": os.environ["PATH"], "SCRATCH": "/my scratch", job_id: "12.server"}
    env["OMP_NUM_THREADS"] = "4"  # As PBS sets it.
    for script in (driver, worker):
        assert subprocess.run(["bash", "-c", script], env=env).returncode == 9

    folder, site, *words = (work / "driver.log").read_text().splitlines()
    assert (folder, site, words[-1]) == (str(project.folder), "loaded 4", str(project.path))
    folder, site, *words = (work / "worker-12.log").read_text().splitlines()
    assert (folder, site, words[2]) == (str(project.folder), "loaded 1", "tls://127.0.0.1:1")
    assert words[words.index("--local-directory") + 1] == f"/my scratch/{AWKWARD}"
    assert words[-2:] == ["--resources", AWKWARD]
    assert {f"--tls-key={work}/tls.key", "--lifetime=3300s"} <= set(words)
    assert (work / "ended" / "12").read_text() == "9\n"
    assert not list(tmp_path.rglob("hacked"))


def test_the_driver_takes_the_workers_site_options_but_not_their_size(cli, tmp_path):
    own = 'job_extra_directives = ["--qos=low"]\ndriver.walltime = "2-00"\n'
    driver, worker = scripts_of(cli, Project(tmp_path, f'kind = "slurm"\n{BATCH}{own}'))
    driver, worker = (set(re.findall(r"#SBATCH (.*)", script)) for script in (driver, worker))
    assert {"-p short", "--qos=low", "-t 2-00", "--cpus-per-task=2"} <= driver
    assert {"-p short", "--qos=low", "-t 01:00:00", "--cpus-per-task=4"} <= worker


def test_a_sites_dask_configuration_fills_in_what_the_file_leaves_out(cli, tmp_path):
    import dask
    import dask_jobqueue  # noqa: F401  Its defaults must be in place first.

    site = {"cores": 3, "memory": "3GB", "account": "risk", "job-script-prologue": ["module x"]}
    with dask.config.set({f"jobqueue.pbs.{key}": value for key, value in site.items()}):
        _, worker = scripts_of(cli, Project(tmp_path, 'kind = "pbs"\nmax_workers = 6'))
    assert all(text in worker for text in ("ncpus=3", "-A risk", "\nmodule x\n", "--nworkers 3"))


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize(("kind", "directive"), [("slurm", "--qos=low"), ("pbs", "-l place=excl")])
def test_a_sites_configuration_means_what_it_does_to_dask_jobqueue(cli, tmp_path, kind, directive):
    import dask
    import dask_jobqueue  # noqa: F401

    site = {
        "job-extra": [directive],
        "env-extra": ["module x"],
        "extra": ["--resources GPU=$GPUS"],
        "python": "apptainer exec a.sif python",
    }
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
        driver, worker = scripts_of(cli, Project(tmp_path, f'kind = "{kind}"\n{BATCH}'))
    for text in (f" {directive}\n", "\nmodule x\n", "apptainer exec a.sif python -"):
        assert text in driver
        assert text in worker
    assert worker.rstrip().endswith(" --resources GPU=$GPUS")


@pytest.mark.parametrize(
    ("kind", "directive", "status"),
    [
        *(("slurm", text, 2) for text in ("--array=1-9", "-a 1-9", "--qos=low --wait")),
        *(("pbs", text, 2) for text in ("-J 1-9", "-t 1-9", "-W block=true")),
        ("slurm", "--wait-all-nodes=1 --account=a-a", 0),
        ("pbs", "-W group_list=a-team", 0),
    ],
)
def test_directives_that_multiply_a_job_or_wait_for_it_are_refused(
    cli, tmp_path, kind, directive, status
):
    project = Project(tmp_path, f'kind = "{kind}"\n{BATCH}job_extra_directives = ["{directive}"]')
    found, _, errors = cli("submit", project.path, "--dry-run")
    assert (found, directive in errors) == (status, bool(status))


def test_pods_get_the_model_and_its_modules_and_no_text_is_expanded(tmp_path):
    cluster = PODS + 'env.A = "$(HOME)"\nworker_extra_args = ["$(A)"]\n'
    cluster += 'env.PYTHONPATH = "/opt/desk"\nenv.TOLERANCE = "1e-3"\nenv.CHECK = "y"'
    project = Project(tmp_path / AWKWARD, cluster, store="s3://bucket/a: b $(x)")
    output = project.submit("--dry-run").stdout  # In this process, tests are local modules too.
    objects = {manifest["kind"]: manifest for manifest in yaml.safe_load_all(output)}
    pod = objects["Job"]["spec"]["template"]["spec"]
    (items,) = [volume["configMap"]["items"] for volume in pod["volumes"] if "configMap" in volume]
    files = {item["path"]: objects["ConfigMap"]["data"][item["key"]] for item in items}
    own = {"model.py": MODEL, "helpers/noise.py": NOISE, "run.toml": project.path.read_text()}
    assert files == own
    (worker,) = objects["DaskCluster"]["spec"]["worker"]["spec"]["containers"]
    assert {"name": "A", "value": "$$(HOME)"} in worker["env"]
    assert worker["command"][-1] == "$$(A)"
    paths = [entry["value"] for entry in worker["env"] if entry["name"] == "PYTHONPATH"]
    assert paths == ["/run/nested-dask/files:/opt/desk"]
    assert {'value: "1e-3"', 'value: "y"'} <= {line.strip() for line in output.splitlines()}
    assert "PRIVATE KEY" not in output


@pytest.mark.parametrize(("name", "words"), [("large", "over 1 MB"), ("../large", "move ../large")])
def test_files_that_pods_cannot_be_given_are_refused(cli, tmp_path, name, words):
    project = Project(tmp_path / "project", f'{PODS}files = ["{name}"]', store="s3://bucket/run")
    (project.folder / name).write_bytes(bytes(2_000_000))
    status, _, errors = cli("submit", project.path, "--dry-run")
    assert status == 2
    assert words in errors
