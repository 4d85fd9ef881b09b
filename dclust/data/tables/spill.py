"""Parsed cells, kept between the survey and their encoding so that the source is read once."""

import pickle
from collections.abc import Iterator
from typing import IO, Any

Pieces = dict[str, Any]  # by column: floats, Texts, or None where every cell is missing


class Spill:
    """Holds batches in a private temporary file, or in memory without one."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self._file = file
        self._batches: list[tuple[int, Pieces] | None] = []

    def clear(self) -> None:
        self._batches.clear()
        if self._file:
            self._file.seek(0)
            self._file.truncate()

    def add(self, n_rows: int, pieces: Pieces) -> None:
        if self._file:
            pickle.dump((n_rows, pieces), self._file, pickle.HIGHEST_PROTOCOL)
        self._batches.append(None if self._file else (n_rows, pieces))

    def __iter__(self) -> Iterator[tuple[int, Pieces]]:
        if self._file:
            self._file.seek(0)
        for batch in self._batches:
            yield pickle.load(self._file) if self._file else batch or (0, {})
