"""These settings limit the memory and the threads that passes and linear algebra may use.

The user's limits live in Dask's configuration.
"""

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

MIB = 2**20
MIN_MEMORY = MIB
MAX_MEMORY = 2**80  # far beyond any machine
DEFAULT_MEMORY_FRACTION = 0.6  # of the machine's memory, when the user sets no budget


def settings(*, memory: int | str | None = None, threads: int | None = None) -> AbstractContextManager[Any]:
    """Limit the memory of each process, and the threads used when there is no Dask client.

    Use it in a ``with`` block. Neither setting changes a result.

    Parameters
    ----------
    memory : int or str, default=None
        The memory that each process may use, in bytes or as text such as ``"512MiB"`` or ``"4GB"``; at least
        1 MiB. Rows that do not fit are read again in each pass. None keeps the present budget, which at
        first is 60% of the memory that the process may use, or 75% of a Dask worker's limit.
    threads : int, default=None
        The number of threads. None keeps the present number, which at first is one for each core.

    Returns
    -------
    context manager
        It restores the earlier settings when its block ends.

    Notes
    -----
    The memory that a process may use is the least of the physical memory, the limits of its cgroups, the
    allowance of its SLURM job, and ``ulimit -m``, ``-v`` and ``-d``. The budget covers the rows and their
    state. A model's sums and its sample come on top.

    A fit, a prediction or a metric that is called inside a Dask task, as under joblib's Dask backend, runs in
    that worker's process, on the task's share of its threads and memory. It uses the whole cluster inside
    ``worker_client()``, and for a persisted Dask array. A forked process uses its own threads, not its
    parent's client.

    Examples
    --------
    >>> import numpy as np
    >>> import dclust
    >>> X = np.array([[0.0, 0.0], [0.0, 1.0], [9.0, 9.0], [9.0, 10.0]])
    >>> with dclust.settings(memory="1GiB", threads=2):
    ...     model = dclust.KMeans(2).fit(X)
    >>> round(float(model.inertia_), 3)
    1.0
    """
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more")
    chosen = {"dclust.memory": None if memory is None else parse_memory(memory), "num_workers": threads}
    return dask.config.set({key: value for key, value in chosen.items() if value is not None})


def parse_memory(memory: int | str) -> int:
    """Return the bytes in a size such as "512MiB", or raise an InputError if it is no usable size."""
    try:
        size = parse_bytes(memory)
    except (ValueError, OverflowError):
        size = 0
    if not MIN_MEMORY <= size <= MAX_MEMORY:
        raise InputError(f"memory is {memory!r}; give a real size of 1MiB or more, such as 512MiB or 4GB")
    return size


def memory_budget() -> float:
    """Return the bytes that the user allows each process, or infinity if the user has not said."""
    memory = dask.config.get("dclust.memory", None)
    return math.inf if memory is None else parse_memory(memory)


def release_freed_memory() -> None:
    """Return to the system the freed memory that glibc keeps for threads which no longer need it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def thread_count() -> int:
    """Return the threads to use: the user's choice, a Dask task's part of its worker's, or one a core."""
    if chosen := dask.config.get("num_workers", None):
        return int(chosen)
    if worker := current_worker():
        return max(int(worker.state.nthreads) // max(len(worker.state.executing), 1), 1)
    return int(CPU_COUNT)


_lock = Lock()
_limits: list[Any] = []  # one for each caller that is inside; the first knows the original numbers

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS and LAPACK to one thread, because their last bits depend on the number of threads.

    The limit applies to the whole process, so it lasts until the last caller has left.
    """
    libraries = _libraries()
    with _lock, _from_any_thread(libraries):
        _limits.append(libraries.limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                with _from_any_thread(libraries):
                    limit.restore_original_limits()


@contextmanager
def _from_any_thread(libraries: ThreadpoolController) -> Iterator[None]:
    """Let this thread change the limits, and leave them open to the next one.

    threadpoolctl 3.8 gives OpenBLAS to the first thread that limits it, and silently ignores all others.
    """

    def release() -> None:
        for library in libraries.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    release()
    try:
        yield
    finally:
        release()


@cache
def _libraries() -> ThreadpoolController:
    """Find the BLAS libraries, once, because that is slow. SciPy's own must be loaded to be found."""
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")
