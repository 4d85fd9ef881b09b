"""A remote file can be fetched by ranges of its bytes, so that only what is needed crosses the network.

Arrow reads a little of each column of a Parquet file in turn. A request for each such read would be slow, and
fsspec's own read-ahead would fetch tens of megabytes of other columns at every turn.
"""

import os
from bisect import bisect_right
from typing import Any

from dclust.files.locations import Location
from dclust.files.remote_file import SeekableReader

_MIN_REQUEST = 2**17
_MAX_GAP = 2**14  # fetching this much in vain costs less than another request


class RemoteRanges(SeekableReader):
    """This remote file is told which ranges of it will be read, and fetches ahead only within those."""

    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size, self._position = location, size, 0
        self.expect([], 0)

    def expect(self, ranges: list[tuple[int, int]], memory: int) -> None:
        """Announce the ranges that will now be read, and the bytes that may be held of them at once."""
        self._ranges: list[tuple[int, int]] = []
        fits = sum(stop - start for start, stop in ranges) <= memory
        for start, stop in sorted(ranges):
            if fits and self._ranges and start - self._ranges[-1][1] <= _MAX_GAP:
                start = self._ranges.pop()[0]
            self._ranges.append((start, stop))
        total = max(sum(stop - start for start, stop in self._ranges), 1)
        self._fraction = 1.0 if fits else memory / total  # of each range, that is held at once
        self._held: dict[int, tuple[int, bytes]] = {}  # by range: where the fetched bytes start, and those

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        )
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._position + size, self._size)
        pieces = []
        while self._position < stop and (piece := self._piece(self._position, stop)):
            pieces.append(piece)
            self._position += len(piece)
        return b"".join(pieces)

    def _piece(self, start: int, stop: int) -> bytes | memoryview:
        """Return the bytes from `start` on, up to `stop` or the end of what is held."""
        index = bisect_right(self._ranges, (start, self._size)) - 1
        if index < 0 or start >= self._ranges[index][1]:
            return self._fetch(start, stop)
        first, data = self._held.get(index, (0, b""))
        if not first <= start < first + len(data):
            low, high = self._ranges[index]
            ahead = max(int(self._fraction * (high - low)), _MIN_REQUEST, stop - start)
            first = low if self._fraction == 1 else start
            data = self._fetch(first, min(first + ahead, high))
            self._held[index] = first, data
        return memoryview(data)[start - first : stop - first]

    def _fetch(self, start: int, stop: int) -> bytes:
        def request(system: Any, path: str) -> bytes:
            return bytes(system.cat_file(path, start=start, end=stop))

        return self._location.ask(request)[: stop - start]
