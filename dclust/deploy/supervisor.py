"""The supervisor checks each worker before its results count, and gives up on workers that never come.

Dask alone would wait for ever. A `Supervisor` watches the cluster while a run lasts, and its `Probe` checks
that each new worker has the same dclust, sees the same input, and can write to the same output folder.
"""

import asyncio
import hashlib
import os
import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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
from dclust.files.atomic import write_atomically
from dclust.files.locations import ZARR_MARKS, AnyPath, Location

MAX_INPUTS = 32  # of thousands of files, a sample shows whether their disk is there
COMPARED_BYTES = 2**16  # of each end of a file
SETTLE_SECONDS = 3  # a network file system may show a new file late

STRAGGLER_SECONDS = 60  # rows that stay in memory are dealt to those who are there for the first pass


class Supervisor:
    """Watches a cluster's workers from the driver."""

    def __init__(self, workers: Workers, probe: "Probe") -> None:
        self.workers, self.probe = workers, probe
        self.names: dict[str, str] = {}  # of the workers that passed the probe, by address
        self.present = 0
        self.last_seen_worker = time.monotonic()

    @contextmanager
    def supervising(self) -> Iterator[None]:
        """Wait for the workers, and then have the engine call `check` regularly during the work inside."""
        try:
            self._wait_for_workers()
            with supervised_by(self.check):
                yield
        except InputError:
            raise
        except Exception:
            self._addresses()  # Dask has many exceptions for a scheduler that is gone
            raise

    def _wait_for_workers(self) -> None:
        """Wait for the expected workers. Once the first is there, the others have a limited time."""
        self.probe.check_scheduler(self.workers.client, self.workers.name)
        self.check()
        if self.present < self.workers.expected:
            current_progress().begin("Waiting for workers", None)
        deadline = time.monotonic() + STRAGGLER_SECONDS
        while self.present < self.workers.expected and (not self.present or time.monotonic() < deadline):
            if not self.present:
                deadline = time.monotonic() + STRAGGLER_SECONDS
            time.sleep(0.2)
            self.check()
        if self.present < self.workers.expected:
            warnings.warn(
                f"{self.workers.name}: starting with {self.present} of {self.workers.expected} workers",
                DclustWarning,
                stacklevel=2,
            )

    def check(self) -> None:
        """Probe new workers, let the backend mend what it can, and raise InputError if work cannot go on."""
        workers = self.workers
        addresses = self._addresses()
        if new := [address for address in addresses if address not in self.names]:
            known = worker_details(workers.client)
            passed = self.probe.check_workers(workers.client, workers.name, new)
            self.names |= {address: str(known[address]["name"]) for address in passed if address in known}
        self.present = sum(address in self.names for address in addresses)
        workers.maintain({self.names[address] for address in addresses if address in self.names})
        if self.present:
            self.last_seen_worker = time.monotonic()
        elif workers.timeout and time.monotonic() > self.last_seen_worker + workers.timeout:
            raise InputError(
                f"{workers.name}: there has been no worker for {workers.timeout:g} s; {workers.remedy}"
            )

    def _addresses(self) -> list[str]:
        """Return the addresses of the connected workers, or raise InputError if the scheduler is gone."""
        with suppress(OSError, AttributeError):  # a client that is reconnecting has no `scheduler`
            if self.workers.client.status == "running":
                return list(threads_by_worker(self.workers.client))
        raise InputError(
            f"{self.workers.name}: the connection to the scheduler was lost; restart it, and run again"
        )


class Probe:
    """The checks that a worker must pass: it has the driver's dclust, inputs and output folder."""

    def __init__(self, inputs: Sequence[str | Location], output: AnyPath | None) -> None:
        every = max(-(-len(inputs) // MAX_INPUTS), 1)
        locations = [each if isinstance(each, Location) else Location.of(each) for each in inputs[::every]]
        self.inputs = [(location, mark) for location in locations if (mark := _fingerprint(location))]
        self.output = None if output is None else Location.of(output)

    def check_scheduler(self, client: Any, name: str) -> None:
        """Raise InputError if the scheduler has another version of dclust, or none."""
        isolate_tls_failures()
        version = retried(client, lambda: client.run_on_scheduler(_version_reporter()))
        _check_version(name, "the scheduler", version)
        retried(client, lambda: client.run_on_scheduler(_prepare_process))

    def check_workers(self, client: Any, name: str, workers: list[str]) -> list[str]:
        """Raise InputError if a worker fails a check, and return those that answered.

        A worker that has just died is no fault.
        """
        versions = _answers(client, workers, _version_reporter())
        for worker, version in versions.items():
            _check_version(name, f"worker {worker}", version)
        if versions:
            _answers(client, list(versions), _prepare_process)
        if not versions or not (self.inputs or self.output):
            return list(versions)
        with ExitStack() as stack:
            token = None
            if self.output and (self.output.is_url or self.output.is_folder()):
                write_atomically(token := self.output / f".probe-{secrets.token_hex(8)}", b"", sync=False)
                stack.callback(token.unlink)
            faults = _answers(client, list(versions), _find_fault, self.inputs, token)
        for worker, fault in faults.items():
            if fault:
                raise InputError(f"{name}: worker {worker} {fault}")
        return list(faults)


def _answers(client: Any, workers: list[str], question: Any, *arguments: Any) -> dict[str, Any]:
    """Call a function on these workers, and return the results of those that could be reached."""
    answers = retried(client, lambda: client.run(question, *arguments, workers=workers, on_error="return"))
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _prepare_process() -> None:
    isolate_tls_failures()


def _version_reporter() -> Any:
    """Return a function that says which dclust is installed where it runs."""

    def installed() -> str:  # local, so that it travels whole to a machine that lacks dclust
        try:
            return f"dclust {__import__('dclust').__version__}"
        except (ImportError, AttributeError):
            return "no dclust"

    return installed


def _check_version(name: str, machine: str, version: str) -> None:
    if version != f"dclust {__version__}":
        raise InputError(f"{name}: {machine} has {version}; install dclust {__version__} there")


async def _find_fault(inputs: list[tuple[Location, str]], token: Location | None) -> str | None:
    """Run `_fault` on a worker until it passes or time is up, in a thread so that heartbeats go on."""
    deadline = time.monotonic() + SETTLE_SECONDS
    while (fault := await asyncio.to_thread(_fault, inputs, token)) and time.monotonic() < deadline:
        await asyncio.sleep(0.5)
    return fault


def _fault(inputs: list[tuple[Location, str]], token: Location | None) -> str | None:
    """Return what is wrong with this machine's view of the inputs and the output, or None if nothing is.

    `token` is a file that the driver has just made in the output folder.
    """
    for location, expected in inputs:
        if (found := _fingerprint(location)) is None and location.is_url:
            return f"cannot read {location}; give the workers the driver's packages and credentials for it"
        if found is None:
            return (
                f"cannot read {location.url}; "
                "keep the input and DCLUST_CACHE on a disk that all machines share"
            )
        if found != expected:
            return (
                f"has other contents at {location} than the driver; keep the input on a disk that they share"
            )
    if token is None:
        return None
    folder, cause = token.parent, ""
    try:
        if token.name in folder.names():
            write_atomically(token, b"", sync=False)
            return None
    except (OSError, InputError) as error:
        cause = f" ({str(error).partition(': ')[2].rpartition(';')[0]})" * folder.is_url
    if folder.url.startswith("memory://"):
        return (
            f"cannot write to {folder}, which only the driver's process sees; use threads, or another --out"
        )
    if folder.is_url:
        return (
            f"cannot write to {folder}{cause}; give the workers the driver's packages and credentials for it"
        )
    return f"cannot write to the driver's {folder}; put the output on a disk that all machines share"


def _fingerprint(location: Location) -> str | None:
    """Return a text that is equal on two machines that see the same input, or None if it cannot be read."""
    with suppress(OSError, InputError):
        for file in (location, *(location / mark for mark in ZARR_MARKS)):
            if file.is_file():
                return "a remote file" if file.is_url else _digest(file.url)
        if not location.is_url:
            os.scandir(location.url).close()
            return "a folder"
    return None


def _digest(path: str) -> str:
    """Return a file's size, and a hash of its two ends."""
    with open(path, "rb") as file:
        head, size = file.read(COMPARED_BYTES), os.fstat(file.fileno()).st_size
        file.seek(max(size - COMPARED_BYTES, 0))
        return f"{size} {hashlib.sha256(head + file.read(COMPARED_BYTES)).hexdigest()}"
