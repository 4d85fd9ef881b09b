"""This module turns a stored file into a stream of bytes, and text in any encoding into UTF-8.

`Payload` hides where a file lies and how it is compressed, and `FileSource` is the base of the readers that
take one. `as_utf8` cuts text into chunks of whole lines. It takes the encoding from a byte-order mark or from
the user, and otherwise assumes UTF-8 until a byte proves that wrong.
"""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa

from dclust.data.options import quoted
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.formats.remote_ranges import RemoteRanges
from dclust.io.tables.batch import MAX_LINE_BYTES, TableSource, line_too_long

_UNPACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": lambda file: gzip.GzipFile(fileobj=file),
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
    "bzip2": bz2.BZ2File,
    "xz": lzma.LZMAFile,
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
# Windows shows the five bytes that cp1252 leaves undefined as Latin-1 does.
_WESTERN_LETTERS = "".join(bytes([byte]).decode(_WESTERN, "ignore") or chr(byte) for byte in range(256))
_ESCAPED_TO_WESTERN = {0xDC00 + byte: _WESTERN_LETTERS[byte] for byte in range(128, 256)}
_SAMPLE_BYTES = 2**18
# Decoding with "surrogateescape" turns each byte that is not UTF-8 into one of these.
_STRAY = "[\udc80-\udcff]"
_VALID = "[^\0-\x7f\udc80-\udcff]"
# Two bytes of another encoding are often valid UTF-8 by chance. These patterns seldom are.
_SURELY_UTF8 = re.compile(
    f"{_VALID}{{4,}}"
    "|(?<=[A-Za-z])[\xc0-\u017f\u2010-\u2026]|[\xc0-\u017f](?=[a-z])"
    f"|(?<![^\0-\x7f])(?:{_VALID}{{3}}|(?:(?![\u0100-\u07ff]){_VALID})+)(?![^\0-\x7f])"
)


@dataclass(frozen=True)
class Payload:
    """The decompressed bytes of a file, or of one member of a zip archive."""

    location: Location
    compression: str | None = None
    member: str | None = None  # of a zip archive
    lease: object = None  # keeps a downloaded copy in the cache

    def __str__(self) -> str:
        return f"{self.location}/{self.member}" if self.member else str(self.location)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the decompressed bytes for reading."""
        with self.location.open() as file, self._unpacked(file) as stream:
            yield stream

    def head(self, size: int) -> bytes:
        """Return the first `size` decompressed bytes."""
        with self._in_ranges(0, None, 0) as file, self._unpacked(file) as stream:
            return stream.read(size)

    def range_of(self, start: int, stop: int | None, size: int) -> Iterator[bytes]:
        """Yield a range of an uncompressed file, cut where `chunks` of that size would be."""
        with self._in_ranges(start, stop, size) as file:
            file.seek(start)
            while chunk := file.read(min(size - start % size, size if stop is None else stop - start)):
                start += len(chunk)
                yield chunk

    def _in_ranges(self, start: int, stop: int | None, ahead: int) -> IO[bytes]:
        """Open the stored file for reading a range, with little read-ahead if it is remote."""
        if not self.location.is_url or self.location.is_web:
            return self.location.open()
        size = self.location.size()
        file = RemoteRanges(self.location, size)
        file.expect([(start, size if stop is None else stop)], ahead)
        return cast(IO[bytes], file)

    def chunks(self, size: int, advance: Callable[[int], None]) -> Iterator[bytes]:
        """Yield the decompressed bytes in chunks, and report progress in bytes of the stored file."""
        with self.location.open() as file, self._unpacked(file) as stream:
            done = file.tell() if self.member else 0
            while chunk := stream.read(size):
                advance(max(file.tell() - done, 0))
                done = file.tell()
                yield chunk

    @contextmanager
    def _unpacked(self, file: IO[bytes]) -> Iterator[IO[bytes]]:
        if not (self.member or self.compression):
            yield file
            return
        try:
            with ExitStack() as stack:
                if self.member:
                    file = stack.enter_context(self._open_member(stack.enter_context(zipfile.ZipFile(file))))
                yield stack.enter_context(_UNPACKERS[self.compression](file)) if self.compression else file
        except _DAMAGE as error:
            raise damaged_archive(str(self), error) from error

    def _open_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        try:
            return archive.open(str(self.member))
        except RuntimeError as error:
            raise InputError(
                f"{self}: it is encrypted or packed in an unknown way; unpack it first"
            ) from error


@dataclass
class FileSource(TableSource):
    """A source of a table that is one file, or one member of an archive."""

    payload: Payload
    # The values of its partition columns, where a table's log gives them in place of the folders' names.
    partition: dict[str, Any] | None = field(default=None, init=False)


def damaged_archive(place: str, error: Exception) -> InputError:
    """Return the error for a file that cannot be decompressed."""
    return InputError(f"{place}: the archive is cut short or damaged ({error}); copy or download it again")


def count_lines(data: bytes) -> int:
    """Count the line ends, whether they are LF, CR or CRLF."""
    raw = np.frombuffer(data, np.uint8)  # four times as fast as bytes.count, and other threads can run
    feeds = raw == ord("\n")
    if b"\r" in data:
        returns = raw == ord("\r")
        returns[:-1] &= ~feeds[1:]
        feeds |= returns
    return int(np.count_nonzero(feeds))


def last_line_end(data: bytes, stop: int) -> int:
    """Return the offset just past the last whole line before `stop`, or 0 if there is none."""
    newline = data.rfind(b"\n", 0, stop)
    # A carriage return at the very end may be half of a pair.
    return max(newline, data.rfind(b"\r", newline + 1, min(stop, len(data) - 1))) + 1


# Decoding text.


def wide_encoding(head: bytes) -> str | None:
    """Recognize UTF-16 or UTF-32, by a byte-order mark or by zeros in every other byte."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = (head[start:512:2].count(0) / max(len(head[start:512:2]), 1) for start in (0, 1))
    if len(head) >= 4 and min(even, odd) < 0.05 and max(even, odd) > 0.5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def as_utf8(chunks: Iterator[bytes], source: FileSource, line: int = 1) -> Iterator[bytes]:
    """Turn chunks of a source's bytes into chunks of whole UTF-8 lines, without a byte-order mark.

    They start at the line with this number. If that is not the first, all lines before it must be valid in
    the file's encoding, since an earlier guess would bear on these.
    """
    first = next(chunks, b"")
    start = first if line == 1 else source.payload.head(512)
    encoding = wide_encoding(start) or source.options.encoding
    if marked := start.startswith(codecs.BOM_UTF8):
        first, encoding = first.removeprefix(codecs.BOM_UTF8) if line == 1 else first, None
    source.details["encoding"] = encoding or "utf-8"
    chunks = chain([first], chunks)
    if encoding:
        return whole_lines(_transcoded(chunks, encoding, source.place, line), source.place, line)
    return _guessed(whole_lines(chunks, source.place, line), source, marked=marked)


def whole_lines(chunks: Iterator[bytes], place: str, line: int = 1) -> Iterator[bytes]:
    """Cut the chunks anew, so that each ends with a line. `line` is the number of the first."""
    rest, started = b"", False
    for chunk in chunks:
        end = last_line_end(chunk, len(chunk))
        if end:
            yield b"".join((rest, memoryview(chunk)[:end]))
            rest, started = chunk[end:], True
        elif len(rest := rest + chunk) > MAX_LINE_BYTES:
            if not started:
                raise line_too_long(place, line)
            yield rest  # the reader knows the number of this line, and will refuse it
            rest = b""
    if rest:
        yield rest


def _transcoded(chunks: Iterator[bytes], encoding: str, place: str, line: int) -> Iterator[bytes]:
    """Convert chunks from a known encoding to UTF-8."""
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in chain(chunks, [b""]):
        try:
            data = decoder.decode(chunk, final=not chunk).encode()
        except UnicodeError as error:
            before = chunk[: getattr(error, "start", 0)].decode(encoding, "ignore")
            raise _undecodable(place, line + count_lines(before.encode(errors="ignore")), encoding) from error
        line += count_lines(data)
        yield data


def _undecodable(place: str, line: int, encoding: str) -> InputError:
    return InputError(
        f"{place}, line {line}: the text is not valid {encoding}; name its encoding with --encoding"
    )


def _guessed(chunks: Iterator[bytes], source: FileSource, *, marked: bool) -> Iterator[bytes]:
    """Pass UTF-8 on, and guess the encoding at the first byte that is not UTF-8.

    `marked` says that the file starts with the byte-order mark of UTF-8.
    """
    encoding = None
    for chunk in chunks:
        if chunk.isascii() or (encoding in (None, "utf-8", _WESTERN) and is_utf8(chunk)):
            yield chunk
            continue
        if encoding is None:
            encoding = source.details["encoding"] = "utf-8" if marked else _guess_encoding(source)
            source.note(_notice_of_guess(encoding, chunk))
        try:
            yield (_western(chunk) if encoding in ("utf-8", _WESTERN) else chunk.decode(encoding)).encode()
        except UnicodeError as error:
            raise InputError(
                f"{source.place}: the text is neither UTF-8 nor {encoding}; name its encoding with --encoding"
            ) from error


def _notice_of_guess(encoding: str, chunk: bytes) -> str:
    remedy = "if letters look wrong, use --encoding."
    if encoding != "utf-8":
        return f"it is not UTF-8, so it is read as {encoding}; {remedy}"
    text = chunk.decode(errors="surrogateescape")
    end = next(re.finditer(_STRAY, text)).end()
    example = text[max(end - 20, 0) : end].splitlines()[-1].translate(_ESCAPED_TO_WESTERN)
    return f"it is UTF-8 with stray bytes, which are read as {_WESTERN}, as in {quoted(example)}; {remedy}"


def is_utf8(data: bytes) -> bool:
    """Tell whether the bytes are valid UTF-8."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _western(data: bytes) -> str:
    """Decode cp1252, but keep the UTF-8 letters that a file has if it was edited on two systems."""
    if data.decode(errors="ignore").isascii():
        return codecs.charmap_decode(data, "strict", _WESTERN_LETTERS)[0]
    return data.decode(errors="surrogateescape").translate(_ESCAPED_TO_WESTERN)


def _guess_encoding(source: FileSource) -> str:
    """Return the encoding of a file that is not all valid UTF-8. It is "utf-8" if only a few bytes stray."""
    sample = _non_ascii_words(source)
    text = sample.decode(errors="surrogateescape")
    n_sure = sum(map(len, _SURELY_UTF8.findall(text)))
    if len(re.findall(_STRAY, text)) <= 3 * n_sure:
        return "utf-8"
    earlier = source.options.hints.encoding
    page = earlier if earlier and not earlier.startswith("utf") else _code_page(sample)
    return "utf-8" if page == _WESTERN and len(re.findall(_STRAY, text)) <= 50 * n_sure else page


def _non_ascii_words(source: FileSource) -> bytes:
    """Collect the words that are not ASCII, one to a line, each with the letter before it.

    The file is read anew from its start, since the evidence may lie far from the first stray byte.
    """
    words, size = [], 0
    for chunk in whole_lines(source.payload.chunks(2**20, lambda _: None), source.place):
        for word in () if chunk.isascii() else re.finditer(rb"[\x80-\xff][\x40-\xff ]*", chunk):
            before = chunk[max(word.start() - 1, 0) : word.start()]
            words.append(before * before.isalpha() + word[0])
            if (size := size + len(word[0])) > _SAMPLE_BYTES:
                return b"\n".join(words)
    return b"\n".join(words)


def _code_page(sample: bytes) -> str:
    """Guess the Windows code page of a sample of words that are not ASCII.

    Accented Latin letters come singly among plain ones, and those of other scripts come in runs.
    """
    runs = re.findall(rb"[\x80-\xff]+", sample)
    in_words = sum(len(run) for run in runs if len(run) >= 3 and len(set(run)) > 1)
    if in_words <= sum(map(len, runs)) / 3:
        return _WESTERN
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample))
    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS, threshold=1.0).best()
    return best.encoding if best else _WESTERN
