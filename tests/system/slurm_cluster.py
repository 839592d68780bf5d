"""A real Slurm of one node, in a sandbox. Import the ``slurm`` fixture into a test module."""

import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from execution.platforms.runs import Project, wait_until
from system.sandbox import Sandbox

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
MinJobAge=3600
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=gated Nodes=localhost State=DOWN
"""
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Slurm:
    def __init__(self, sandbox, folder):
        self.sandbox = sandbox
        self.env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder))
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(secrets.token_bytes(128))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()]
        sandbox.start(["munged", "--foreground", *options], **_QUIET)
        wait_until((folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            sandbox.start([daemon, "-D"], env=self.env, **_QUIET)
        wait_until(lambda: self.run("sinfo", "-h", "-p", "main", "-o", "%t").strip() == "idle")

    def run(self, *command):
        return self.sandbox.run(*command, env=self.env)

    def project(self, folder, cluster, **options):
        return Project(folder, cluster, prefix=self.sandbox.prefix, env=self.env, **options)

    def jobs(self, project, role, *states):
        """Return the states of a project's drivers or workers, by id."""
        name = project.work.name + {"driver": "", "worker": "-w"}[role]
        wanted = ",".join(states) or "PENDING,RUNNING,COMPLETING"
        lines = self.run("squeue", "-h", "-n", name, "-t", wanted, "-o", "%i %T", "-S", "i")
        return dict(map(str.split, lines.splitlines()))

    def until_no_job_is_left(self, project):
        wait_until(
            lambda: not self.jobs(project, "driver") and not self.jobs(project, "worker"),
            lambda: self.run("squeue") + project.logs(),
        )

    def open_gate(self, is_open):
        self.run(
            "scontrol", "update", "PartitionName=gated", f"State={'UP' if is_open else 'DOWN'}"
        )

    def drain(self):
        """End the jobs, whose processes are no descendants of the daemons."""

        def is_empty():
            if ids := self.run("squeue", "-h", "-o", "%i").split():
                self.run("scancel", "--quiet", *ids)
            return not ids

        wait_until(is_empty)


@pytest.fixture(scope="module")
def slurm():
    sandbox = Sandbox()
    # Not pytest's folder: a socket's path must be short, and munge wants it open to all.
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    folder.chmod(0o755)
    try:
        cluster = Slurm(sandbox, folder)
        yield cluster
        cluster.drain()
    finally:
        sandbox.close()
        shutil.rmtree(folder, ignore_errors=True)
