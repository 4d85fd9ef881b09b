"""Keeping an eye on a cluster: Dask alone would wait for ever for workers that will never come."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dclust.engine.cluster import supervised_by
from dclust.engine.connections import threads_by_worker, worker_details
from dclust.engine.progress import watcher
from dclust.errors import DclustWarning, InputError
from dclust.pipeline.clusters.backend import Workers
from dclust.pipeline.clusters.probing import Probe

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
            watcher().begin("Waiting for workers", None)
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
