"""The decorators that compile kernels, so that the compiler's options are set in one place."""

import hashlib
import math
import re
from collections.abc import Callable
from ctypes import addressof, c_char
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from dclust.kernels import disk_cache
from dclust.kernels.compiler import KernelCompiler, PartCompiler

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a function anew for each constant and each kind of integer that it is called with.
as_index = cast(Callable[[Any], int], np.int64)

# Kernels allocate nothing, so they need no reference counts, which would cost a locked add at each call.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PART_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": PartCompiler}
_IMPORT = re.compile(r"^from dclust\.kernels\.(\w+) import", re.MULTILINE)


@cache
def _digest(module: str) -> str:
    """Return a hash of a module's source and of the kernel modules that it imports."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    return hashlib.sha256("".join([source, *map(_digest, _IMPORT.findall(source))]).encode()).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # The cache knows a kernel by this name, so the name must change with the functions that it calls.
    function.__qualname__ += "_" + _digest(function.__module__.rpartition(".")[2])
    dispatcher: Any = njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = disk_cache.KernelCache(function)  # noqa: SLF001 - numba has no public hook
    # Before the first call numba would import every package that extends it, and no kernel uses one.
    dispatcher._compilation_chain_init_hook = lambda: None  # noqa: SLF001
    return cast(Function, dispatcher)


def part(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, njit(**_PART_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function whose code is copied into each kernel that calls it."""
    return cast(Function, njit(forceinline=True, **_PART_OPTIONS)(function))


def aligned(*shape: int, dtype: type[np.generic] = np.float64, zeros: bool = False) -> Array:
    """Return an array that starts on a cache line, since a vector across two lines takes two loads."""
    size = math.prod(shape)
    space = (np.zeros if zeros else np.empty)(size + 16, dtype)
    first = -addressof(c_char.from_buffer(space.data)) % 64 // space.itemsize
    return space[first : first + size].reshape(shape)
