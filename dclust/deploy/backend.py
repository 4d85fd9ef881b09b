"""Every kind of cluster provides a backend. Those that start workers elsewhere host a scheduler with
TLS in the driver.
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

# The kinds of value in a cluster config. No message here repeats a value, which might be a secret.


MIN_WORKER_MEMORY = 2**28  # a worker needs this before it has read a row

config_folder: ContextVar[str] = ContextVar("config_folder", default=".")


class ConfigSection(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


def matching(pattern: str, remedy: str) -> AfterValidator:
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
        raise ValueError("there is no such file to read; give its path, absolute or from this file's folder")
    return path


def _program(path: str) -> str:
    return _beside_config(path) if "/" in path else path


def _digits_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _fixed(count: Any) -> Any:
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
Place = Annotated[Line, AfterValidator(_beside_config)]
File = Annotated[Place, AfterValidator(_readable)]
Program = Annotated[Line, AfterValidator(_program)]
# For places where nothing can be quoted, or where a leading dash would make an option.
Word = Annotated[
    str,
    BeforeValidator(_digits_as_text),
    matching(r"\w[\w.,:@+/-]*", "give one word of letters, digits and . , : @ + / _ -"),
]


class Range(ConfigSection):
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


Tend = Callable[[set[str]], None]


@dataclass
class Workers:
    """A cluster that has been asked for. Its workers may not have come yet."""

    name: str
    client: Any
    expected: int
    patience: float | None  # the seconds for which it may be without a worker
    remedy: str  # for when that has run out
    tend: Tend = lambda names: None  # is told who is there; resizes, and raises if none will come


class Backend(ConfigSection):
    kind: str
    _file: str = PrivateAttr("")

    @property
    def name(self) -> str:
        """The place that messages begin with."""
        return self._file or self.kind

    def check(self) -> None:
        """Raise if this machine lacks something that `start` needs."""

    def check_commands(self) -> None:
        """The part of the checks that a dry run on a laptop should do without."""

    def driver_script(self, output: str, preamble: list[str], arguments: list[str]) -> list[str]:
        """The lines of a script that runs Python with the arguments. A batch job logs to `output`."""
        return ["#!/bin/sh", *preamble, shlex.join(["exec", sys.executable, *arguments])]

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def machines(self) -> Machines: ...

    @abstractmethod
    def start(self, stack: ExitStack) -> Workers | None:
        """Put all that must be released on the stack. None means that passes run in this process."""

    def _require(self, extra: str, *modules: str) -> None:
        if missing := [module for module in modules if find_spec(module) is None]:
            raise InputError(
                f"{self.name}: kind {self.kind} needs the package {missing[0].replace('_', '-')}; "
                f"run pip install 'dclust[{extra}]'"
            )


def machines_of(workers: int, threads: int | None, limit: int | None) -> Machines:
    """As the engine will see workers that have this memory limit."""
    from dclust.engine.cluster import worker_budget

    return Machines(workers, threads or 1, worker_budget(memory_budget(), [limit]))


def sizes(workers: object, threads: int | None, memory: int | None) -> str:
    parts = [counted(threads, "thread") if threads else "", format_bytes(memory) if memory else ""]
    each = " and ".join(filter(None, parts))
    return counted(workers, "worker") + (f" of {each}" if each else "")


def counted(count: object, noun: str) -> str:
    return f"{count} {noun}{'' if str(count) == '1' else 's'}"


def silence_dask(stack: ExitStack) -> None:
    """A fault reaches the user once, as an exception."""
    from distributed.utils import silence_logging_cmgr

    stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))


# Adaptive size: how many jobs or pods a cluster should have now.


ASK_SECONDS = 2
SHRINK_SECONDS = 60  # workers are idle between passes, and a new one must queue, start and read rows


class Sizer:
    """Grows as soon as tasks queue up, and shrinks only to what has been enough for a while."""

    def __init__(self, size: Range, client: Any) -> None:
        self.size, self.client = size, client
        self.needs: list[tuple[float, int]] = []

    def wanted(self) -> int:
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


DASHBOARD = "127.0.0.1:0"  # Dask's default, for schedulers and workers, listens on every interface
ORPHAN_SECONDS = 60  # a worker that finds no scheduler for so long exits


class RunCertificate(NamedTuple):
    """A self-signed certificate that is made for one run, and that all its processes show each other."""

    cert: str
    key: str

    def __repr__(self) -> str:
        return "Keys(...)"

    def security(self) -> Any:
        from distributed import Security

        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{part}": text for role in roles for part, text in self._asdict().items()}
        return Security(require_encryption=True, tls_ca_file=self.cert, **files)


def new_keys() -> RunCertificate:
    from distributed import Security

    made = Security.temporary()
    return RunCertificate(made.tls_worker_cert, made.tls_worker_key)


class Hosted(Backend):
    tls: bool = True
    interface: Word | None = None
    scheduler_host: Word | None = None
    scheduler_port: Port | None = None

    @abstractmethod
    def _default_host(self) -> str:
        """The driver's address, as the workers are likely to reach it."""

    def _secured(self) -> str:
        return "over TLS" if self.tls else "without TLS"

    def _host_scheduler(self, stack: ExitStack) -> tuple[Any, RunCertificate | None]:
        """Returns its client."""
        from distributed import Client, LocalCluster

        from dclust.engine.cluster import isolate_tls_failures

        isolate_tls_failures()
        keys = new_keys() if self.tls else None
        if keys is None:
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
            protocol="tls://" if keys else "tcp://",
            security=keys and keys.security(),
            dashboard_address=DASHBOARD,
            silence_logs=False,
        )
        return stack.enter_context(Client(stack.enter_context(cluster))), keys

    def _interface_address(self) -> str:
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
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            socket.create_server((host, self.scheduler_port or 0), family=family).close()
        except OSError as error:
            raise InputError(
                f"{self.name}: the scheduler cannot listen on {host} ({error.strerror}); "
                "check scheduler_host and scheduler_port"
            ) from error


def own_address() -> str:
    """That of this machine's name, which is how the nodes of a batch system know each other."""
    from distributed.utils import get_ip

    with suppress(OSError):
        if not ipaddress.ip_address(address := socket.gethostbyname(socket.gethostname())).is_loopback:
            return address
    return str(get_ip())
