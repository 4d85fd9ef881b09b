"""This backend starts workers with OpenSSH's client, so that ~/.ssh/config and the agent apply.

Dask's SSHCluster is not used: it puts the whole Dask configuration, unquoted, on the remote command line.
"""

import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from dclust.deploy.backend import (
    Bytes,
    Count,
    File,
    HostedBackend,
    Line,
    Port,
    Seconds,
    Workers,
    counted,
    describe_workers,
    machines_of,
    matching,
    own_address,
)
from dclust.deploy.shell import last_error_line
from dclust.engine.memory import Machines
from dclust.errors import DclustWarning, InputError

EXIT_SECONDS = 20
_OPTIONS = {
    "BatchMode": "yes",
    "StrictHostKeyChecking": "yes",
    "ConnectTimeout": 20,
    "ServerAliveInterval": 30,
}

Host = Annotated[str, matching(r"(\w[\w.-]*@)?\w[\w.-]*", "give a name or IPv4 address, or user@host")]


@dataclass
class _Login:
    """The `ssh` process for one host, and the file that takes its output."""

    host: str
    process: "subprocess.Popen[bytes]"
    log: Path


class SSH(HostedBackend):
    """Workers on a list of hosts. Each login runs `dclust.deploy.ssh_worker`."""

    hosts: Annotated[list[Host], Field(min_length=1)]
    workers_per_host: Count = 1
    threads: Count | None = None
    memory: Bytes | None = None
    python: Line = sys.executable
    port: Port | None = None
    identity_file: File | None = None
    ssh_config: File | None = None
    wait: Seconds = 120

    def check(self) -> None:
        if self.tls:
            self._require("cryptography")
        if not shutil.which("ssh"):
            raise InputError(f"{self.name}: there is no `ssh` command here; install OpenSSH's client")

    def describe(self) -> str:
        workers = describe_workers(self._count(), self.threads, self.memory)
        return f"ssh: {workers} on {counted(len(set(self.hosts)), 'host')}, {self._secured()}"

    def machines(self) -> Machines:
        return machines_of(self._count(), self.threads, self.memory)

    def start(self, stack: ExitStack) -> Workers:
        client, certificate = self._host_scheduler(stack)
        config = self.model_dump(include={"threads", "memory", "interface"}) | {
            "scheduler": client.scheduler.address,
            "count": self.workers_per_host,
            "keys": certificate,
        }
        logs = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dclust-")))
        logins: list[_Login] = []
        stack.callback(_log_out, logins)
        for index, host in enumerate(self.hosts):
            logins.append(login := self._log_in(host, logs / str(index)))
            assert login.process.stdin
            with suppress(OSError):  # if ssh has failed already, its log says why
                login.process.stdin.write(json.dumps(config).encode() + b"\n")
        remedy = f"check that the hosts can connect to {client.scheduler.address}, or set scheduler_host"
        return Workers(
            self.name, client, self._count(), self.wait, remedy, _LoginMonitor(self.name, logins).maintain
        )

    def command(self, host: str, *flags: str) -> list[str]:
        """Return the `ssh` command that starts the workers of a host."""
        chosen = {"-F": self.ssh_config, "-i": self.identity_file, "-p": self.port}
        options = [str(word) for pair in chosen.items() if pair[1] for word in pair]
        options += [f"-o{key}={value}" for key, value in _OPTIONS.items()]
        home, path = ("~/", self.python[2:]) if self.python.startswith("~/") else ("", self.python)
        remote = f"exec {home}{shlex.quote(path)} -P -m dclust.deploy.ssh_worker"
        return ["ssh", "-T", *flags, *options, "--", host, remote]

    def _count(self) -> int:
        return len(self.hosts) * self.workers_per_host

    def _log_in(self, host: str, log: Path) -> _Login:
        with log.open("wb") as file:
            process = subprocess.Popen(  # in its own session, Ctrl-C leaves it to be ended in order
                self.command(host), 0, stdin=subprocess.PIPE, stdout=file, stderr=file, start_new_session=True
            )
        return _Login(host, process, log)

    def _default_host(self) -> str:
        """Return this machine's end of the route to the first host. Finding it sends nothing."""
        resolved = subprocess.run(self.command(self.hosts[0], "-G"), capture_output=True, text=True).stdout
        name = re.search(r"^hostname (.+)", resolved, re.MULTILINE)
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect((name[1] if name else self.hosts[0].rpartition("@")[2], 22))
            address: str = route.getsockname()[0]
            if len(set(self.hosts)) == 1 or not address.startswith("127."):
                return address
        return own_address()


class _LoginMonitor:
    """Watches the logins. A host that fails at the start is an error; one that is lost later is a warning."""

    def __init__(self, name: str, logins: list[_Login]) -> None:
        self.name, self.open = name, list(logins)
        self.has_begun = False

    def maintain(self, workers: set[str]) -> None:
        """Report the logins that have ended, given the names of the workers that are present."""
        self.has_begun = self.has_begun or len(workers) >= len(self.open)
        for login in [login for login in self.open if login.process.poll() is not None]:
            self.open.remove(login)
            reason = last_error_line(login.log) or f"exit status {login.process.returncode}"
            message = f"{self.name}: the workers on {login.host} ended ({reason})"
            if not (self.has_begun and self.open):
                raise InputError(
                    f"{message}; check that `ssh {login.host}` works without a prompt, "
                    "and that `python` has dclust"
                )
            warnings.warn(f"{message}; going on without them", DclustWarning, stacklevel=2)


def _log_out(logins: list[_Login]) -> None:
    """End the logins by closing their input. The workers then exit, and ssh ends with the last of them."""
    for login in logins:
        assert login.process.stdin
        login.process.stdin.close()
    deadline = time.monotonic() + EXIT_SECONDS
    for login in logins:
        with suppress(subprocess.TimeoutExpired):
            login.process.wait(max(deadline - time.monotonic(), 0))
        login.process.kill()
        login.process.wait()
