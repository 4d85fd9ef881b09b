"""These settings limit the memory and the threads that passes and linear algebra may use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from dclust.engine.process import current_worker
from dclust.errors import InputError

# Limits for the passes that run inside a `with` block. They live in Dask's configuration.


MIB = 2**20
MIN_MEMORY = MIB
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
    if not MIN_MEMORY <= size <= MAX_MEMORY:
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


# The last bits of BLAS and LAPACK depend on their number of threads.


_lock = Lock()
_limits: list[Any] = []  # one for each caller that is inside; the first knows the original numbers

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the process's, so it lasts until the last caller has left."""
    libraries = _libraries()
    with _lock:
        _limits.append(libraries.limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them is slow, and finds only those that are loaded. SciPy has its own."""
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


DEFAULT_SHARE = 0.6  # of the machine's memory, when the user sets no budget
