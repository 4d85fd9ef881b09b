"""The last bits of BLAS and LAPACK depend on their number of threads."""

from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[Any]:
    limited: AbstractContextManager[Any] = _libraries().limit(limits=1)
    return limited


@cache
def _libraries() -> ThreadpoolController:
    """Finding them is slow, and finds only those that are loaded. SciPy has its own."""
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")
