"""A journal on disk: one file for each pass, written atomically."""

import dataclasses
import hashlib
import io
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dclust.engine.journal import Entry
from dclust.files.atomic import write_atomically
from dclust.files.stored_json import MISMATCH_ERRORS

_DIGEST_BYTES = 32
_PLAIN = {
    "builtins": {"bytearray", "complex", "frozenset", "range", "set", "slice"},
    "fractions": {"Fraction"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "dclust.data.centres": {"Centres"},
    "dclust.data.sums": {"unpacked_sums"},
}
_RECORD_PACKAGES = (
    "dclust.algorithms.",
    "dclust.data.",
    "dclust.engine.",
    "dclust.kernels.",
    "dclust.methods.",
    "dclust.metrics.",
)


class Checkpoints:
    """A file that is missing or damaged only costs its pass again: the later ones still hold."""

    def __init__(self, folder: Path, on_pass: Callable[[int, bool], None]) -> None:
        self.folder, self.on_pass = folder, on_pass
        self.count, self._branch = 0, ""
        self._next: Entry | None = None

    def upcoming(self) -> Entry | None:
        if self._next is None and self._path.exists():
            self._next = _decode(self._path.read_bytes())
        return self._next

    def advance(self, entry: Entry) -> None:
        was_kept = self._next is not None
        if not was_kept:
            content = pickle.dumps(entry, protocol=5)
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, [hashlib.sha256(content).digest(), content])
        self.count, self._next = self.count + 1, None
        self.on_pass(entry.rows_visited, was_kept)

    def branch(self, name: str) -> None:
        """The passes from here on differ with a choice that the next attempt may make otherwise."""
        self._branch, self._next = name, None

    @property
    def _path(self) -> Path:
        return self.folder / f"{self.count}{self._branch}"


class _Records(pickle.Unpickler):
    """Builds arrays and dclust's own records only, so that a folder from elsewhere runs no code."""

    def find_class(self, module: str, name: str) -> Any:
        if name in _PLAIN.get(module, ()):
            return super().find_class(module, name)
        kind = getattr(sys.modules.get(module), name, None) if module.startswith(_RECORD_PACKAGES) else None
        is_ours = isinstance(kind, type) and kind.__module__ == module
        if not is_ours or not (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
            raise pickle.UnpicklingError(f"{module}.{name} is not a record")
        return kind


def _decode(stored: bytes) -> Entry | None:
    content = stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
        return None
    try:
        entry = _Records(io.BytesIO(content)).load()
    except (pickle.UnpicklingError, EOFError, *MISMATCH_ERRORS):
        return None
    return entry if isinstance(entry, Entry) else None
