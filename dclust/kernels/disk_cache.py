"""A cache of compiled code on disk. If it is damaged, full, read-only or shared, only time is lost."""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

NAME = "dclust-kernels"  # of our folder, within one that other packages use too


class Folders(NamedTuple):
    """Where compiled code is looked for, and where it is saved."""

    readable: tuple[Path, ...]
    writable: Path | None


def folders() -> Folders:
    """Return the folders of the cache.

    Code is saved in the first folder that can be written: NUMBA_CACHE_DIR, the package's own, or the user's.
    Those before it are read too, since they may have been filled when a read-only image was built.
    """
    if os.environ.get("DCLUST_KERNEL_CACHE") == "0":
        return Folders((), None)
    return _folders(numba.config.CACHE_DIR)


@cache
def _folders(chosen: str) -> Folders:
    usual = Path(__file__).with_name("__pycache__"), Path(user_cache_dir("numba", False), NAME)
    candidates = (Path(chosen, NAME).absolute(), *usual) if chosen else usual
    for count, folder in enumerate(candidates, 1):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return Folders(candidates[:count], folder)
    return Folders(candidates, None)


def count() -> int:
    """Return the number of saved kernels."""
    pattern = "*.*.*.nbi"  # a kernel's name has a dot, after its module
    return sum(1 for folder in folders().readable for _ in folder.glob(pattern))


def load(name: str, key: Any) -> Any:
    """Return what was saved under this name and key, or None if it is absent or damaged."""
    for folder in folders().readable:
        with suppress(Exception):  # a damaged pickle can raise any error
            checksum, content = _files(folder, name, key).load(name)
            # Damaged machine code would load and run.
            if hashlib.sha256(content).digest() == checksum:
                saved_key, value = pickle.loads(content)
                if saved_key == key:
                    return value
    return None


def save(name: str, key: Any, value: Any) -> None:
    """Save a value under a name, which starts the names of its files, and a key, if that is possible."""
    if folder := folders().writable:
        files, content = _files(folder, name, key), dumps((key, value))
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            files.flush()  # replaces an index that is damaged
            files.save(name, (hashlib.sha256(content).digest(), content))


def _files(folder: Path, name: str, key: Any) -> Any:
    """Return an index and a data file that hold this key alone.

    numba numbers the entries of an index without a lock, so two processes that shared one could be handed
    each other's machine code.
    """
    versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
    digest = hashlib.sha256(repr((versions, key)).encode()).hexdigest()[:16]
    return IndexDataCacheFile(str(folder), f"{name}.{digest}", None)


class KernelCache(NullCache):  # type: ignore[misc]
    """This takes the place of numba's cache of one function.

    numba's own would import the whole compiler before it loads any machine code, would not read a folder that
    it cannot write, and would not notice a change to the functions that this one calls.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # The qualified name ends in a digest of the source.
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__.rpartition('.')[2]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        saved = load(self.name, (signature, context.codegen().magic_tuple()))
        return saved and CompileResult._rebuild(context, *saved)  # noqa: SLF001 - numba has no public hook

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # which are addresses in this process
            save(self.name, (signature, compiled.codegen.magic_tuple()), compiled._reduce())  # noqa: SLF001
