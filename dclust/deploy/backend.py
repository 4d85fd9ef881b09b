"""A `Backend` is one kind of cluster: its fields are the keys of its config, and it starts the workers.

This module has what the backends share: the types of the values in a config, the base classes, adaptive
sizing, and the scheduler with TLS that the driver hosts for workers on other machines.
"""

import ipaddress
import logging
import math
import os
import re
import shlex
import socket
import sys
import time
import warnings
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Annotated, Any, NamedTuple, Self

import psutil
from dask.utils import format_bytes, parse_bytes, parse_timedelta
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    model_validator,
)

from dclust.engine.memory import Machines
from dclust.engine.settings import memory_budget
from dclust.errors import DclustWarning, InputError

MIN_WORKER_MEMORY = 2**28  # a worker needs this before it has read a row

# The folder of the config that is being read, at which its relative paths start.
config_folder: ContextVar[str] = ContextVar("config_folder", default=".")

Maintain = Callable[[set[str]], None]

ASK_SECONDS = 2  # between two questions to the scheduler about the size that it needs
SHRINK_SECONDS = 60  # workers are idle between passes, and a new one must queue, start and read rows

DASHBOARD = "127.0.0.1:0"  # Dask's default, for schedulers and workers, listens on every interface
ORPHAN_SECONDS = 60  # a worker that finds no scheduler for so long exits


# The types of the values in a config. No message here repeats a value, which might be a secret.


class ConfigSection(BaseModel):
    """The base of every mapping in a config. It refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


def matching(pattern: str, remedy: str) -> AfterValidator:
    """Return a validator that refuses text which does not match the pattern, and advises `remedy`."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(remedy)
        return text

    return AfterValidator(check)


def _bytes(size: Any) -> int:
    with suppress(ValueError, TypeError, OverflowError):
        if (count := parse_bytes(size)) >= MIN_WORKER_MEMORY:
            return count
    raise ValueError("give a size of 256MiB or more, with its unit, such as 16GiB")


def _seconds(duration: Any) -> float:
    with suppress(ValueError, TypeError, KeyError, IndexError):
        if 0 < (seconds := float(parse_timedelta(duration))) < math.inf:
            return seconds
    raise ValueError("give a time such as 30s, 10m or 2h")


def _beside_config(path: str) -> str:
    return os.path.abspath(os.path.join(config_folder.get(), os.path.expanduser(path)))


def _readable(path: str) -> str:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        raise ValueError(
            "there is no such file to read; give its path, absolute or relative to this file's folder"
        )
    return path


def _program(path: str) -> str:
    """Resolve a program's path from the config's folder. A bare name is left for the shell to find."""
    return _beside_config(path) if "/" in path else path


def _digits_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _fixed(count: Any) -> Any:
    """Turn a plain number of workers into a range with equal ends."""
    if type(count) is int and count >= 1:
        return {"minimum": count, "maximum": count}
    if not isinstance(count, dict):
        raise ValueError("give a number from 1 up, or a range such as {minimum: 1, maximum: 8}")
    return count


Count = Annotated[int, Field(ge=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Bytes = Annotated[int, BeforeValidator(_bytes)]
Seconds = Annotated[float, BeforeValidator(_seconds)]
Line = Annotated[str, matching(r"[^\x00-\x1f\x7f]+", "give one line of text")]
ConfigPath = Annotated[Line, AfterValidator(_beside_config)]
File = Annotated[ConfigPath, AfterValidator(_readable)]
Program = Annotated[Line, AfterValidator(_program)]
# For places where nothing can be quoted, or where a leading dash would make an option.
Word = Annotated[
    str,
    BeforeValidator(_digits_as_text),
    matching(r"\w[\w.,:@+/-]*", "give one word of letters, digits and . , : @ + / _ -"),
]


class Range(ConfigSection):
    """The minimum and maximum number of workers. If they differ, the cluster adapts to the work."""

    minimum: Count = 1
    maximum: Count

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.minimum > self.maximum:
            raise ValueError("the minimum is above the maximum; lower it")
        return self

    def __str__(self) -> str:
        return str(self.minimum) if self.minimum == self.maximum else f"{self.minimum} to {self.maximum}"


Size = Annotated[Range, BeforeValidator(_fixed)]


# What every kind of cluster provides.


@dataclass
class Workers:
    """A cluster that has been started, with what its supervisor needs. Its workers may not have come yet."""

    name: str
    client: Any
    expected: int
    timeout: float | None  # the seconds for which the cluster may be without a worker
    remedy: str  # what the error advises when that time is up
    # Called often with the names of the present workers. It resizes the cluster, and raises if none can come.
    maintain: Maintain = lambda names: None


class Backend(ConfigSection):
    """The base of every kind of cluster. Its fields are the keys of the config file."""

    kind: str
    _file: str = PrivateAttr("")

    @property
    def name(self) -> str:
        """What messages call this cluster: its config file, or else its kind."""
        return self._file or self.kind

    def set_file(self, path: str) -> None:
        """Note the config file that this backend was read from, so that messages can name it."""
        self._file = path

    def check(self) -> None:
        """Raise InputError if this machine lacks something that `start` needs."""

    def check_commands(self) -> None:
        """Raise InputError if a batch system's commands are missing. A dry run on a laptop skips this."""

    def driver_script(self, output: str, preamble: list[str], arguments: list[str]) -> list[str]:
        """Return the lines of a script that runs Python with the arguments. A batch job logs to `output`."""
        return ["#!/bin/sh", *preamble, shlex.join(["exec", sys.executable, *arguments])]

    @abstractmethod
    def describe(self) -> str:
        """Return one line that describes the cluster, for the dry run."""

    @abstractmethod
    def machines(self) -> Machines:
        """Return the processes, threads and memory that the memory plan should expect."""

    @abstractmethod
    def start(self, stack: ExitStack) -> Workers | None:
        """Start the cluster, and put all that must be released on the stack.

        Return None if the passes run in this process.
        """

    def _require(self, *modules: str) -> None:
        """Raise an InputError that names the packages of those modules that are not installed."""
        if missing := [module.replace("_", "-") for module in modules if find_spec(module) is None]:
            needed, command = " and ".join(missing), " ".join(["pip install", *missing])
            raise InputError(f"{self.name}: kind {self.kind} needs {needed}; run `{command}`")


def machines_of(workers: int, threads: int | None, limit: int | None) -> Machines:
    """Return the machines that the engine will see, for workers that have this memory limit."""
    from dclust.engine.cluster import worker_budget

    return Machines(workers, threads or 1, worker_budget(memory_budget(), [limit]))


def describe_workers(workers: object, threads: int | None, memory: int | None) -> str:
    """Return a text such as "4 workers of 2 threads and 8.00 GiB"."""
    parts = [counted(threads, "thread") if threads else "", format_bytes(memory) if memory else ""]
    each = " and ".join(filter(None, parts))
    return counted(workers, "worker") + (f" of {each}" if each else "")


def counted(count: object, noun: str) -> str:
    """Return a count with its noun. Unlike in `dclust.wording`, the count may be a `Range`."""
    return f"{count} {noun}{'' if str(count) == '1' else 's'}"


def silence_dask(stack: ExitStack) -> None:
    """Turn off Dask's logging until the stack closes, so that a fault is shown once, as an exception."""
    from distributed.utils import silence_logging_cmgr

    stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))


class Autoscaler:
    """Decides how many workers an adaptive cluster should have.

    It grows as soon as tasks queue up, and shrinks only to what has been enough for a while.
    """

    def __init__(self, size: Range, client: Any) -> None:
        self.size, self.client = size, client
        self.needs: list[tuple[float, int]] = []

    def wanted(self) -> int:
        """Return the largest number of workers that the scheduler has lately needed, within the range."""
        now = time.monotonic()
        if self.size.minimum < self.size.maximum and not (
            self.needs and now < self.needs[-1][0] + ASK_SECONDS
        ):
            self.needs = [(when, need) for when, need in self.needs if when > now - SHRINK_SECONDS]
            self.needs.append((now, self._target()))
        return min(max([self.size.minimum, *(need for _, need in self.needs)]), self.size.maximum)

    def _target(self) -> int:
        from dclust.engine.cluster import retried

        return int(retried(self.client, lambda: self.client.sync(self.client.scheduler.adaptive_target)))


# A scheduler in the driver, for workers that dclust starts on other machines. It dies with the driver.


class RunCertificate(NamedTuple):
    """A self-signed certificate that is made for one run, and that all its processes show each other."""

    cert: str
    key: str

    def __repr__(self) -> str:
        return "RunCertificate(...)"  # the key must not reach a log or a traceback

    def security(self) -> Any:
        """Return Dask's settings for TLS with this certificate, for the client, scheduler and workers."""
        from distributed import Security

        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{part}": text for role in roles for part, text in self._asdict().items()}
        return Security(require_encryption=True, tls_ca_file=self.cert, **files)


def new_certificate() -> RunCertificate:
    """Make a certificate and its key for one run."""
    from distributed import Security

    made = Security.temporary()
    return RunCertificate(made.tls_worker_cert, made.tls_worker_key)


class HostedBackend(Backend):
    """A backend whose scheduler runs in the driver, and whose workers connect from other machines."""

    tls: bool = True
    interface: Word | None = None
    scheduler_host: Word | None = None
    scheduler_port: Port | None = None

    @abstractmethod
    def _default_host(self) -> str:
        """Return the driver's address, as the workers are likely to reach it."""

    def _secured(self) -> str:
        return "over TLS" if self.tls else "without TLS"

    def _host_scheduler(self, stack: ExitStack) -> tuple[Any, RunCertificate | None]:
        """Start a scheduler in this process. Return its client, and the certificate unless TLS is off."""
        from distributed import Client, LocalCluster

        from dclust.engine.cluster import isolate_tls_failures

        isolate_tls_failures()
        certificate = new_certificate() if self.tls else None
        if certificate is None:
            warnings.warn(
                f"{self.name}: tls is off, so anyone who can reach the cluster can run code as you",
                DclustWarning,
                stacklevel=2,
            )
        host = self.scheduler_host or (self._interface_address() if self.interface else self._default_host())
        self._try_port(host)
        silence_dask(stack)
        cluster = LocalCluster(
            n_workers=0,
            host=host,
            scheduler_port=self.scheduler_port or 0,
            protocol="tls://" if certificate else "tcp://",
            security=certificate and certificate.security(),
            dashboard_address=DASHBOARD,
            silence_logs=False,
        )
        return stack.enter_context(Client(stack.enter_context(cluster))), certificate

    def _interface_address(self) -> str:
        """Return the IPv4 address of the network interface that the config names."""
        addresses = {
            name: str(entry.address)
            for name, entries in psutil.net_if_addrs().items()
            for entry in reversed(entries)
            if entry.family == socket.AF_INET
        }
        if self.interface not in addresses:
            raise InputError(
                f"{self.name}: {socket.gethostname()} has no interface {self.interface}; "
                f"choose from {', '.join(addresses)}"
            )
        return addresses[self.interface]

    def _try_port(self, host: str) -> None:
        """Raise InputError if the scheduler could not listen on this host and the configured port."""
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            socket.create_server((host, self.scheduler_port or 0), family=family).close()
        except OSError as error:
            raise InputError(
                f"{self.name}: the scheduler cannot listen on {host} ({error.strerror}); "
                "check scheduler_host and scheduler_port"
            ) from error


def own_address() -> str:
    """Return the address of this machine's name, which is how the nodes of a batch system know each other."""
    from distributed.utils import get_ip

    with suppress(OSError):
        if not ipaddress.ip_address(address := socket.gethostbyname(socket.gethostname())).is_loopback:
            return address
    return str(get_ip())
