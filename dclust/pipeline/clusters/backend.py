"""What every kind of cluster provides."""

import logging
import shlex
import sys
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from dask.utils import format_bytes
from pydantic import PrivateAttr

from dclust.engine.memory import Machines
from dclust.engine.settings import memory_budget
from dclust.errors import InputError
from dclust.pipeline.clusters.fields import Section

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


class Backend(Section):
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
