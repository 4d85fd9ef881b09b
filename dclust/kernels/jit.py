"""The compile options of every kernel, set once."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, which would cost a locked add at each call.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. It is cached on disk where that is possible."""
    if os.environ.get("DCLUST_KERNEL_CACHE") != "0":
        # numba notices a change to this function's file, but not to the files of those that it calls.
        function.__qualname__ += f"_{_DIGEST}"
        try:
            return cast(Function, njit(cache=True, **_OPTIONS)(function))
        except RuntimeError:  # no folder is writable
            pass
    return cast(Function, njit(**_OPTIONS)(function))


def part(function: Function) -> Function:
    """A compiled function that only kernels call."""
    return cast(Function, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    return cast(Function, njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
