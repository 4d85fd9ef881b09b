"""A cache of compiled kernels on disk. If it is damaged, full, read-only or shared, only time is lost."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class KernelCache(FunctionCache):  # type: ignore[misc]
    """This is numba's cache of one function, but whatever cannot be loaded is compiled and saved anew."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own method would first import the whole compiler, which machine code does not need.
        with suppress(Exception):  # a damaged pickle can raise any error
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CheckedFiles:
    """Keeps an index and a data file for each key, which names the argument types and the CPU.

    numba numbers the entries of an index without a lock, so two processes that shared one could be handed
    each other's machine code. The data carries a checksum, since damaged machine code loads and runs.
    """

    def __init__(self, folder: str, function_name: str, source_stamp: Any) -> None:
        self.folder, self.function_name, self.source_stamp = folder, function_name, source_stamp

    def load(self, key: Any) -> Any:
        if (entry := self._files(key).load(self.function_name)) is None:
            return None
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:
            return None
        saved_key, compiled = pickle.loads(content)
        return compiled if saved_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        files, content = self._files(key), dumps((key, compiled))
        files.flush()  # replaces an index that is damaged
        files.save(self.function_name, (hashlib.sha256(content).digest(), content))

    def _files(self, key: Any) -> Any:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self.folder, f"{self.function_name}.{digest}", self.source_stamp)
