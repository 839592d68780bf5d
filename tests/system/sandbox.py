"""A private host: its own loopback network, name and mounts, and no way out."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

_SETUP = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Or getaddrinfo thinks that there is no network.
hostname localhost
"""
_LISTEN = """
import socket, sys
server = socket.create_server(("127.0.0.1", int(sys.argv[1])))
socket.send_fds(socket.socket(fileno=int(sys.argv[2])), [b"."], [server.fileno()])
"""


class Sandbox:
    """``setup`` is shell commands to run inside it first."""

    def __init__(self, setup=""):
        if os.geteuid() != 0:
            pytest.skip("namespaces and Slurm's daemons need root")
        script = f"{_SETUP}\n{setup}\necho ready\nexec cat"
        self._keeper = subprocess.Popen(
            ["unshare", "--net", "--uts", "--mount", "sh", "-ec", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._keeper.stdout.readline() == b"ready\n"
        self.prefix = ["nsenter", f"--target={self._keeper.pid}", "--net", "--uts", "--mount"]
        self._started = []

    def start(self, command, **options):
        process = subprocess.Popen([*self.prefix, *map(str, command)], **options)
        self._started.append(process)
        return process

    def run(self, *command, env=None):
        words = [*self.prefix, *map(str, command)]
        done = subprocess.run(words, env=env, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def listen(self, port):
        """Return a socket of this process that listens on the sandbox's loopback."""
        ours, theirs = socket.socketpair()
        with ours, theirs:
            command = [sys.executable, "-c", _LISTEN, port, theirs.fileno()]
            assert self.start(command, pass_fds=[theirs.fileno()]).wait() == 0
            return socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])

    def link(self, other, name, network):
        """Join two sandboxes by an interface. This one is ``network``.1, and the other .2."""
        peer = ["peer", name, "netns", other._keeper.pid]
        self.run("ip", "link", "add", name, "type", "veth", *peer)
        for host, sandbox in enumerate((self, other), start=1):
            sandbox.run("ip", "address", "add", f"{network}.{host}/24", "dev", name)
            sandbox.run("ip", "link", "set", name, "up")

    def close(self):
        for process in reversed(self._started):
            kill_tree(process)
        self._keeper.communicate()


def kill_tree(process):
    """End a process that a test started, and all that it has started in turn."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for member in [*psutil.Process(process.pid).children(recursive=True)]:
                with suppress(psutil.Error):
                    member.kill()
        process.kill()
    process.wait()
