"""While one process compiles the kernels that a fit needs now, others compile those that it will need later.

numba holds a global lock, so only a second process can use a second core. `usual.json` lists the kernels of
the usual fits with their report, in the order of their first use. A fit meets them from the start of a list.
The other processes run this module: they work from its end, and leave their results in the cache, where the
fit finds them. Nobody waits for anybody, so a list that is out of date, or a process that fails, costs only
time.
"""

import gc
import json
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, Self

from numba import types

USUAL = Path(__file__).with_name("usual.json")
COMMONEST_FIT = "table"
# This kernel takes as long as ten others, so it is begun at once, to be ready when the fit comes to it.
_LONGEST = "dclust.kernels.assign", "_assign"


class Specialization(NamedTuple):
    """A kernel and the types of its arguments, in JSON's types."""

    module: str
    name: str
    arguments: list[Any]

    @classmethod
    def of(cls, kernel: Any, argument_types: Any) -> Self:
        """Describe a kernel for these numba types."""
        return cls(kernel.__module__, kernel.__name__, list(map(_type_as_json, argument_types)))

    def compile(self) -> None:
        """Compile the kernel into the cache, unless it is there already."""
        getattr(import_module(self.module), self.name).compile(tuple(map(_type_from_json, self.arguments)))


def _type_as_json(kind: Any) -> Any:
    """Return a scalar's type as "int64", an array's as "int64 2 C readonly", and a record's as a list."""
    if isinstance(kind, types.BaseNamedTuple):
        record = kind.instance_class
        return [record.__module__, record.__name__, *map(_type_as_json, kind)]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    return str(kind)


def _type_from_json(kind: Any) -> Any:
    if isinstance(kind, list):
        module, name, *fields = kind
        record = getattr(import_module(module), name)
        return types.BaseTuple.from_types(list(map(_type_from_json, fields)), record)
    name, *shape = kind.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else scalar


@cache
def usual_fits() -> dict[str, list[Specialization]]:
    """Return the kernels of each usual fit, in the order of their first use."""
    fits = json.loads(USUAL.read_text(encoding="utf-8"))
    return {fit: [Specialization(*entry) for entry in entries] for fit, entries in fits.items()}


def fit_that_needs(kernel: Specialization) -> str | None:
    """Return the usual fit that needs this kernel, or None unless there is just one."""
    fits = [fit for fit, kernels in usual_fits().items() if kernel in kernels]
    return fits[0] if len(fits) == 1 else None


def start_compiling(fit: str, count: int) -> list[subprocess.Popen[bytes]]:
    """Start so many processes that compile the kernels of a usual fit. The caller is to end them."""
    # With our path they import this very package. Without SciPy, numba loads no linear algebra.
    start = f"import sys; sys.path[:] = {sys.path!r}; sys.modules['scipy'] = None; import {__name__} as ahead"
    processes = []
    with suppress(OSError):
        for number in range(count):
            command = [sys.executable, "-c", f"{start}; ahead.compile_share({fit!r}, {number}, {count})"]
            nowhere = subprocess.DEVNULL
            processes.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))
    return processes


def compile_share(fit: str, number: int, count: int) -> None:
    """Compile the share of one of `count` processes in the kernels of a usual fit, from the last one."""
    gc.disable()  # the process is short-lived
    kernels = sorted(usual_fits()[fit], key=lambda kernel: kernel[:2] == _LONGEST)[::-1]
    for kernel in kernels[number::count]:
        with suppress(Exception):  # the fit compiles it, and reports any error
            kernel.compile()
