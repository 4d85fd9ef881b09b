"""Where a command's passes run: `threads`, `local` processes, or a scheduler's address."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dclust._version import __version__
from dclust.engine.progress import watcher
from dclust.engine.settings import LEAST_MEMORY, memory_budget, settings, thread_count
from dclust.errors import InputError

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
_ADDRESS = re.compile(r"(\w+://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):\d{1,5}/?")


@contextmanager
def running_on(cluster: str) -> Iterator[None]:
    """The memory budget is for this machine as a whole, or for each worker of a scheduler that is there."""
    if cluster not in ("threads", "local") and not _ADDRESS.fullmatch(cluster):
        raise InputError(
            f"--cluster is {cluster!r}; give threads, local, or an address such as tcp://host:8786"
        )
    with ExitStack() as stack:
        if cluster == "local":
            _start_processes(stack)
        elif cluster != "threads":
            _connect(cluster, stack)
        yield


def _start_processes(stack: ExitStack) -> None:
    from distributed import Client, LocalCluster
    from distributed.deploy.utils import nprocesses_nthreads

    watcher().begin("Starting workers", None)
    processes, threads = nprocesses_nthreads(thread_count())
    if (budget := memory_budget()) < float("inf"):
        stack.enter_context(settings(memory=max(int(budget) // processes, LEAST_MEMORY)))
    cluster = LocalCluster(
        n_workers=processes,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # the default listens on every interface
        silence_logs=logging.CRITICAL,  # a task's fault reaches the user through its result
    )
    stack.enter_context(Client(stack.enter_context(cluster)))


def _connect(address: str, stack: ExitStack) -> None:
    from distributed import Client

    watcher().begin(f"Connecting to {address}", None)
    try:
        client = stack.enter_context(Client(address.rstrip("/"), timeout=CONNECT_SECONDS))
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there; check the address, or run `dask scheduler`"
        ) from error
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(f"{address}: the scheduler has no workers; start some with `dask worker`") from error
    _check_versions(client, address)


def _check_versions(client: Any, address: str) -> None:
    def installed() -> str:  # local, so that it travels whole to a machine that lacks dclust
        try:
            return f"dclust {__import__('dclust').__version__}"
        except ImportError:
            return "no dclust"

    found = {"the scheduler": client.run_on_scheduler(installed)}
    found |= {f"worker {worker}": version for worker, version in client.run(installed).items()}
    for machine, version in found.items():
        if version != f"dclust {__version__}":
            raise InputError(f"{address}: {machine} has {version}; install dclust {__version__} there")
