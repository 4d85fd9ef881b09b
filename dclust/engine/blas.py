"""The last bits of BLAS and LAPACK depend on their number of threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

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
