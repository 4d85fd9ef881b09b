"""From bytes in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from dclust.data.tables.batch import Source
from dclust.data.tables.limits import MAX_LINE_BYTES, line_too_long
from dclust.data.tables.sources.streams import count_lines, last_line_end
from dclust.errors import InputError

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


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by zeros in every other byte."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = (head[start:512:2].count(0) / max(len(head[start:512:2]), 1) for start in (0, 1))
    if len(head) >= 4 and min(even, odd) < 0.05 and max(even, odd) > 0.5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def as_utf8(chunks: Iterator[bytes], source: Source) -> Iterator[bytes]:
    """Chunks of whole lines, without a byte-order mark."""
    first = next(chunks, b"")
    encoding = wide_encoding(first) or source.options.encoding
    if first.startswith(codecs.BOM_UTF8):
        first, encoding = first.removeprefix(codecs.BOM_UTF8), None
    source.details["encoding"] = encoding or "utf-8"
    chunks = chain([first], chunks)
    if encoding:
        return _whole_lines(_transcoded(chunks, encoding, source.place), source.place)
    return _guessed(_whole_lines(chunks, source.place), source)


def _whole_lines(chunks: Iterator[bytes], place: str) -> Iterator[bytes]:
    rest, started = b"", False
    for chunk in chunks:
        end = last_line_end(chunk, len(chunk))
        if end:
            yield b"".join((rest, memoryview(chunk)[:end]))
            rest, started = chunk[end:], True
        elif len(rest := rest + chunk) > MAX_LINE_BYTES:
            if not started:
                raise line_too_long(place, 1)
            yield rest  # the reader knows the number of this line, and will refuse it
            rest = b""
    if rest:
        yield rest


def _transcoded(chunks: Iterator[bytes], encoding: str, place: str) -> Iterator[bytes]:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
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


def _guessed(chunks: Iterator[bytes], source: Source) -> Iterator[bytes]:
    """UTF-8 for as long as that is valid. Only text, never a number, depends on the guess made after that."""
    page = None
    for chunk in chunks:
        if chunk.isascii() or (page in (None, _WESTERN) and _is_utf8(chunk)):
            yield chunk
            continue
        if page is None:
            page = source.details["encoding"] = source.options.habits.encoding or _code_page(chunk)
            source.note(f"it is not UTF-8, so it is read as {page}; if letters look wrong, use --encoding.")
        try:
            yield (_western(chunk) if page == _WESTERN else chunk.decode(page)).encode()
        except UnicodeError as error:
            raise InputError(
                f"{source.place}: the text is neither UTF-8 nor {page}; name its encoding with --encoding"
            ) from error


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _western(data: bytes) -> str:
    """A file that was edited on two systems has UTF-8 letters beside the others."""
    if data.decode(errors="ignore").isascii():
        return codecs.charmap_decode(data, "strict", _WESTERN_LETTERS)[0]
    return data.decode(errors="surrogateescape").translate(_ESCAPED_TO_WESTERN)


def _code_page(data: bytes) -> str:
    """Accented Latin letters come singly among plain ones; those of other scripts come in runs."""
    start = next(re.finditer(rb"[\x80-\xff]", data)).start()
    sample = data[start : start + 2**18]
    invalid = re.findall("[\udc80-\udcff]", sample.decode(errors="surrogateescape"))
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if len(invalid) < sum(runs) / 10 or sum(run for run in runs if run >= 3) < sum(runs) / 3:
        return _WESTERN
    from charset_normalizer import from_bytes

    words = dict.fromkeys(
        re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample[: last_line_end(sample, len(sample)) or None])
    )
    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS, threshold=1.0).best()
    return best.encoding if best else _WESTERN
