"""Limits for the passes that run inside a `with` block. They live in Dask's configuration."""

import ctypes
import math
import sys
from contextlib import AbstractContextManager
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dclust.engine.system import current_worker
from dclust.errors import InputError

MIB = 2**20
LEAST_MEMORY = MIB
MAX_MEMORY = 2**80  # far beyond any machine


def settings(*, memory: int | str | None = None, threads: int | None = None) -> AbstractContextManager[Any]:
    """Limit the memory of each process, and the threads used when there is no Dask client.

    Neither changes a result.

    >>> with dclust.settings(memory="1GiB", threads=2):
    ...     model = dclust.KMeans(8).fit(data)
    """
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more")
    chosen = {"dclust.memory": None if memory is None else parse_memory(memory), "num_workers": threads}
    return dask.config.set({key: value for key, value in chosen.items() if value is not None})


def parse_memory(memory: int | str) -> int:
    try:
        size = parse_bytes(memory)
    except (ValueError, OverflowError):
        size = 0
    if not LEAST_MEMORY <= size <= MAX_MEMORY:
        raise InputError(f"memory is {memory!r}; give a real size of 1MiB or more, such as 512MiB or 4GB")
    return size


def memory_budget() -> float:
    """The bytes that the user allows each process; infinite when they have not said."""
    memory = dask.config.get("dclust.memory", None)
    return math.inf if memory is None else parse_memory(memory)


def release_freed_memory() -> None:
    """Return to the system the freed memory that glibc keeps for threads which no longer need it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def thread_count() -> int:
    """Return the user's choice; else a Dask task's share of its worker's threads; else one for each core."""
    if chosen := dask.config.get("num_workers", None):
        return int(chosen)
    if worker := current_worker():
        return max(int(worker.state.nthreads) // max(len(worker.state.executing), 1), 1)
    return int(CPU_COUNT)
