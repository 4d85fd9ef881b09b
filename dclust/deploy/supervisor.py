"""The supervisor checks each worker before its results count, and gives up on workers that will never
come.
"""

import asyncio
import hashlib
import os
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dclust._version import __version__
from dclust.deploy.backend import Workers
from dclust.engine.cluster import (
    isolate_tls_failures,
    retried,
    supervised_by,
    threads_by_worker,
    worker_details,
)
from dclust.engine.progress import current_progress
from dclust.errors import DclustWarning, InputError
from dclust.io.locations import ZARR_MARKS, Location

# What is asked of a worker before its results count: the same dclust, the same input, the same output.


MAX_INPUTS = 32  # of thousands of files, a sample shows whether their disk is there
COMPARED_BYTES = 2**16  # of each end of a file
SETTLE_SECONDS = 3  # a network file system may show a new file late


class Probe:
    def __init__(self, inputs: Sequence[str | Location], output: Path | None) -> None:
        every = max(-(-len(inputs) // MAX_INPUTS), 1)
        places = [each if isinstance(each, Location) else Location.of(each) for each in inputs[::every]]
        self.inputs = [(place, mark) for place in places if (mark := _mark_of(place))]
        self.output = output

    def check_scheduler(self, client: Any, name: str) -> None:
        isolate_tls_failures()
        version = retried(client, lambda: client.run_on_scheduler(_version_reporter()))
        _check_version(name, "the scheduler", version)
        retried(client, lambda: client.run_on_scheduler(_prepare_process))

    def check_workers(self, client: Any, name: str, workers: list[str]) -> list[str]:
        """Returns those that answered. One that has just died is no fault."""
        versions = _answers(client, workers, _version_reporter())
        for worker, version in versions.items():
            _check_version(name, f"worker {worker}", version)
        if versions:
            _answers(client, list(versions), _prepare_process)
        if not versions or not (self.inputs or self.output):
            return list(versions)
        with ExitStack() as stack:
            token = None
            if self.output and self.output.is_dir():
                token = stack.enter_context(
                    tempfile.NamedTemporaryFile(prefix=".probe-", dir=self.output)
                ).name
            faults = _answers(client, list(versions), _find_fault, self.inputs, token)
        for worker, fault in faults.items():
            if fault:
                raise InputError(f"{name}: worker {worker} {fault}")
        return list(faults)


def _answers(client: Any, workers: list[str], question: Any, *arguments: Any) -> dict[str, Any]:
    answers = retried(client, lambda: client.run(question, *arguments, workers=workers, on_error="return"))
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _prepare_process() -> None:
    isolate_tls_failures()


def _version_reporter() -> Any:
    def installed() -> str:  # local, so that it travels whole to a machine that lacks dclust
        try:
            return f"dclust {__import__('dclust').__version__}"
        except (ImportError, AttributeError):
            return "no dclust"

    return installed


def _check_version(name: str, machine: str, version: str) -> None:
    if version != f"dclust {__version__}":
        raise InputError(f"{name}: {machine} has {version}; install dclust {__version__} there")


async def _find_fault(inputs: list[tuple[Location, str]], token: str | None) -> str | None:
    """Runs on a worker's event loop, which must stay free for its heartbeat."""
    deadline = time.monotonic() + SETTLE_SECONDS
    while (fault := await asyncio.to_thread(_fault, inputs, token)) and time.monotonic() < deadline:
        await asyncio.sleep(0.5)
    return fault


def _fault(inputs: list[tuple[Location, str]], token: str | None) -> str | None:
    for place, expected in inputs:
        if (found := _mark_of(place)) is None and place.is_url:
            return f"cannot read {place}; give the workers the driver's packages and credentials for it"
        if found is None:
            return (
                f"cannot read {place.url}; keep the input and DCLUST_CACHE on a disk that all machines share"
            )
        if found != expected:
            return f"has other contents at {place} than the driver; keep the input on a disk that they share"
    if token is None:
        return None
    folder = os.path.dirname(token)
    with suppress(OSError):
        if os.path.basename(token) in os.listdir(folder):
            tempfile.TemporaryFile(dir=folder).close()
            return None
    return f"cannot write to the driver's {folder}; put the output on a disk that all machines share"


def _mark_of(place: Location) -> str | None:
    """Equal on two machines that see the same thing. None if it cannot be read."""
    with suppress(OSError, InputError):
        for file in (place, *(place / mark for mark in ZARR_MARKS)):
            if file.is_file():
                return "a remote file" if file.is_url else _digest(file.url)
        if not place.is_url:
            os.scandir(place.url).close()
            return "a folder"
    return None


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        head, size = file.read(COMPARED_BYTES), os.fstat(file.fileno()).st_size
        file.seek(max(size - COMPARED_BYTES, 0))
        return f"{size} {hashlib.sha256(head + file.read(COMPARED_BYTES)).hexdigest()}"


# Keeping an eye on a cluster: Dask alone would wait for ever for workers that will never come.


STRAGGLER_SECONDS = 60  # rows that stay in memory are dealt to those who are there for the first pass


class Supervisor:
    def __init__(self, workers: Workers, probe: Probe) -> None:
        self.workers, self.probe = workers, probe
        self.names: dict[str, str] = {}  # of the workers that passed the probe, by address
        self.present = 0
        self.last_staffed = time.monotonic()

    @contextmanager
    def on_duty(self) -> Iterator[None]:
        try:
            self._wait_for_workers()
            with supervised_by(self.look):
                yield
        except InputError:
            raise
        except Exception:
            self._addresses()  # Dask has many exceptions for a scheduler that is gone
            raise

    def _wait_for_workers(self) -> None:
        self.probe.check_scheduler(self.workers.client, self.workers.name)
        self.look()
        if self.present < self.workers.expected:
            current_progress().begin("Waiting for workers", None)
        deadline = time.monotonic() + STRAGGLER_SECONDS
        while self.present < self.workers.expected and (not self.present or time.monotonic() < deadline):
            if not self.present:
                deadline = time.monotonic() + STRAGGLER_SECONDS
            time.sleep(0.2)
            self.look()
        if self.present < self.workers.expected:
            warnings.warn(
                f"{self.workers.name}: starting with {self.present} of {self.workers.expected} workers",
                DclustWarning,
                stacklevel=2,
            )

    def look(self) -> None:
        """Probe newcomers, let the back end mend what it can, and raise if work cannot go on."""
        workers = self.workers
        addresses = self._addresses()
        if new := [address for address in addresses if address not in self.names]:
            known = worker_details(workers.client)
            passed = self.probe.check_workers(workers.client, workers.name, new)
            self.names |= {address: str(known[address]["name"]) for address in passed if address in known}
        self.present = sum(address in self.names for address in addresses)
        workers.tend({self.names[address] for address in addresses if address in self.names})
        if self.present:
            self.last_staffed = time.monotonic()
        elif workers.patience and time.monotonic() > self.last_staffed + workers.patience:
            raise InputError(
                f"{workers.name}: there has been no worker for {workers.patience:g} s; {workers.remedy}"
            )

    def _addresses(self) -> list[str]:
        with suppress(OSError, AttributeError):  # a client that is reconnecting has no `scheduler`
            if self.workers.client.status == "running":
                return list(threads_by_worker(self.workers.client))
        raise InputError(
            f"{self.workers.name}: the connection to the scheduler was lost; restart it, and run again"
        )
