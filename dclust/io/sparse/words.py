"""The text formats of sparse rows are lines of words, which Arrow splits and converts a chunk at a time."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.options import quoted
from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.formats.streams import Payload
from dclust.io.tables.batch import MAX_LINE_BYTES, Cells, part_bytes

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|infinity))"


def chunks_of_lines(payload: Payload, advance: Callable[[int], None]) -> Iterator[tuple[int, bytes]]:
    """Yield a file in chunks of whole lines, each with the number of its first line, counted from 1."""
    line, held = 1, b""
    for count, chunk in enumerate(payload.chunks(part_bytes(1), advance)):
        held += chunk if count else chunk.removeprefix(codecs.BOM_UTF8)
        if b"\r" in held:  # a last one stays, as its line feed may be in the next chunk
            held = re.sub(rb"\r\n|\r(?!\Z)", b"\n", held)
        if end := held.rfind(b"\n") + 1:
            yield line, held[:end]
            line, held = line + held.count(b"\n"), held[end:]
        elif len(held) > MAX_LINE_BYTES:
            raise InputError(
                f"{payload}, line {line}: the line is longer than the limit of {MAX_LINE_BYTES // 2**20} "
                "MiB; check its line ends, or save the matrix with scipy.sparse.save_npz"
            )
    if held:
        yield line, held + b"\n"


@dataclass(frozen=True)
class SplitLines:
    """The words of the lines of a chunk that have any, once comments are set aside."""

    place: str
    words: Cells  # of all lines, one after another
    starts: Array  # of each line among the words, and then their number
    lines: Array  # the number of each line in the file
    comments: Cells | None  # of each line, or None if the chunk has no comment

    @classmethod
    def of(cls, chunk: bytes, first_line: int, comment_mark: str, place: str) -> Self:
        """Split a chunk of whole lines."""
        chunk = chunk if chunk.isascii() else chunk.decode(errors="replace").encode()
        ends = np.append(0, np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n")) + 1).astype(np.int32)
        texts = pa.StringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(chunk))
        comments = None
        if comment_mark.encode() in chunk:
            halves = pc.split_pattern(texts, comment_mark, max_splits=1)
            offsets = halves.offsets.to_numpy()
            texts = halves.values.take(offsets[:-1])
            comments = halves.values.take(pa.array(offsets[:-1] + 1, mask=np.diff(offsets) < 2))
        texts = pc.ascii_trim_whitespace(texts)
        filled = np.flatnonzero(pc.binary_length(texts).to_numpy())
        split = pc.ascii_split_whitespace(texts if len(filled) == len(texts) else texts.take(filled))
        starts = offsets_of(pc.list_value_length(split).to_numpy())
        comments = None if comments is None else pc.ascii_trim_whitespace(comments.take(filled))
        return cls(place, split.flatten(), starts, first_line + filled, comments)

    def fault(self, word: Any, cause: str) -> InputError:
        """Return the error for the word at this position, which `cause` goes on to describe."""
        line = self.lines[np.searchsorted(self.starts, word, "right") - 1]
        return InputError(f"{self.place}, line {line}: {quoted(self.words[int(word)].as_py())} {cause}")

    def converted(self, texts: Cells, kind: Any, positions: Array, cause: str) -> Array:
        """Convert texts to an Arrow type of numbers. `positions` are those of the words that they are in."""
        try:
            return np.asarray(texts.cast(kind))
        except pa.ArrowInvalid:
            pass
        first, end = 0, len(texts)
        while end - first > 1:  # Arrow does not say where it failed, so the fault is found by halving
            middle = (first + end) // 2
            try:
                texts[first:middle].cast(kind)
                first = middle
            except pa.ArrowInvalid:
                end = middle
        raise self.fault(positions[first], cause)

    def values(self, texts: Cells, positions: Array) -> Array:
        """Convert texts to finite numbers. `positions` are those of the words that they are in."""
        values = self.converted(
            texts, pa.float64(), positions, "holds a value that is not a number; correct it"
        )
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            cause = "missing (NaN), which sparse rows cannot hold" if np.isnan(values[at]) else "infinite"
            raise self.fault(positions[at], f"holds a value that is {cause}; give a number, or leave it out")
        return values
