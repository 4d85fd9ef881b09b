"""Parsed cells, kept between the survey and their encoding so that the source is read once."""

import pickle
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from dclust.engine.settings import release_freed_memory

Pieces = dict[str, Any]  # by column: floats, Texts, or None where every cell is missing

_KEPT_IN_MEMORY = 2  # batches; a small table never touches the disk


class Spill:
    """Holds batches in a private folder, or in memory without one."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._batches: deque[tuple[int, Pieces | Path]] = deque()

    @property
    def on_disk(self) -> bool:
        return any(isinstance(kept, Path) for _, kept in self._batches)

    def add(self, n_rows: int, pieces: Pieces) -> None:
        if not n_rows:
            return
        if self._folder is None or len(self._batches) < _KEPT_IN_MEMORY:
            self._batches.append((n_rows, pieces))
            return
        path = self._folder / f"batch-{len(self._batches)}"
        with path.open("wb") as file:
            pickle.dump(pieces, file, pickle.HIGHEST_PROTOCOL)
        self._batches.append((n_rows, path))

    def drain(self) -> Iterator[tuple[int, Pieces]]:
        """Each batch is dropped as it is read, so the table is never on the disk twice."""
        while self._batches:
            n_rows, kept = self._batches.popleft()
            if isinstance(kept, Path):
                with kept.open("rb") as file:
                    pieces = pickle.load(file)
                kept.unlink()
                yield n_rows, pieces
            else:
                yield n_rows, kept

    def clear(self) -> None:
        for _, kept in self._batches:
            if isinstance(kept, Path):
                kept.unlink()
        self._batches.clear()


def release_memory() -> None:
    """Return to the system what parsing has freed, which the allocators would keep through the whole fit."""
    pa.default_memory_pool().release_unused()
    release_freed_memory()
