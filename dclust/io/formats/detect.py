"""The first bytes of a file decide which reader it needs, since file names often mislead."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa

from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.formats.statistics_files import StatisticsSource, statistics_format
from dclust.io.formats.streams import FileSource, Payload, damaged_archive, wide_encoding
from dclust.io.listing import data_files, is_named_as_dense_table, is_named_as_table
from dclust.io.other_formats import refuse_other_archive, refuse_other_format
from dclust.io.tables.batch import Part, ReadRequest, TableSource

if TYPE_CHECKING:
    from dclust.io.formats.parquet import ParquetSource

Source = TypeVar("Source", bound=FileSource)

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\0": "xz"}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_ARFF = re.compile(r"(?i)(?:\s*+%[^\r\n]*+)*+\s*@relation\b")
_SVMLIGHT_NAME = re.compile(r"\.(svm|svmlight|libsvm)(\.(gz|bz2|xz|zst))?$")
# The line must end in a space.
_SVMLIGHT_LINE = re.compile(r"\s*+(?:[-+.,\deE]+\s++)?(?:qid:\d+\s+)?(?:\d+:[-+.\w]+\s+)*+")
_PAIR_BUT_NO_TIME = re.compile(r"(?<!\d)(?![012]?\d:[0-5]\d\s)\d+:")
_HEAD = 2**16


class MarketFile(FileSource):
    """A Matrix Market file. It refuses to be read as a table, though it looks like one of three columns."""

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        raise InputError(f"{self.place}: it is a Matrix Market file, but a table is needed here")


class SvmlightFile(FileSource):
    """An svmlight file. It refuses to be read as a table, whose lines would differ in length."""

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        raise InputError(f"{self.place}: it is an svmlight file, but a table is needed here")


def sources_of(location: Location, options: ReadOptions) -> list[TableSource]:
    """Return a reader for the table in a file, or one for each table if the file is a zip archive."""
    whole = _downloaded(location) if location.is_web else Payload(location)
    members = _members(whole) if whole.head(4) in (b"PK\3\4", b"PK\5\6") else []
    sources: list[TableSource] = []
    for payload, head in map(_with_head, [replace(whole, member=member) for member in members] or [whole]):
        reader = _sparse_reader(head, payload, options) or _reader(head, payload)
        source = reader(str(payload), options, payload)
        source.size = whole.location.size() // max(len(members), 1)
        if packed := "zip" if payload.member else payload.compression:
            source.details["compression"] = packed
        sources.append(_in_partition(source, location))
    return sources


def _with_head(payload: Payload) -> tuple[Payload, bytes]:
    """Return the payload with the compression that it turns out to have, and its first bytes."""
    head = payload.head(_HEAD)
    if compression := _compression(head):
        payload = replace(payload, compression=compression)
        head = payload.head(_HEAD)
    return payload, head


def sparse_reader(location: Location, options: ReadOptions) -> type[FileSource] | None:
    """Return the class of a text file of sparse rows, or None for any other file. Nothing is downloaded."""
    payload, head = _with_head(Payload(location))
    if head.startswith(b"PK\3\4") and not location.is_web and (members := _members(payload)):
        payload, head = _with_head(replace(payload, member=members[0]))
    return _sparse_reader(head, payload, options)


def _sparse_reader(head: bytes, payload: Payload, options: ReadOptions) -> type[FileSource] | None:
    text, name = head.decode("utf-8-sig", "replace"), (payload.member or payload.location.name).lower()
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return MarketFile
    if _SVMLIGHT_NAME.search(name):
        return SvmlightFile
    if options.delimiter or options.header is not None or is_named_as_dense_table(payload.location):
        return None
    if len(head) == _HEAD:  # its last word may be cut
        text = text.rpartition(" ")[0]
    lines = [f"{own} " for line in text.splitlines()[:200] if (own := line.partition("#")[0]).strip()]
    fitting = list(filter(_SVMLIGHT_LINE.fullmatch, lines))
    # One malformed line must get the svmlight reader's error. A header, or times of day, mean a table.
    if not any(map(_PAIR_BUT_NO_TIME.search, fitting)) or 2 * len(fitting) < len(lines):
        return None
    return SvmlightFile if lines[0] in fitting or ":" in lines[0] else None


def parquet_source(location: Location, options: ReadOptions) -> "ParquetSource | None":
    """Return the reader of a Parquet file that can be read where it lies, or None for any other file.

    A file's name is trusted, since a look at each of a table's many parts would be slow.
    """
    from dclust.io.formats.parquet import MARK, ParquetSource

    is_named = location.suffix in (".parquet", ".pq")
    if not is_named and (location.is_web or is_named_as_table(location) or location.head(len(MARK)) != MARK):
        return None
    if not location.can_seek():
        return None
    return _in_partition(ParquetSource(str(location), options, Payload(location)), location)


def _in_partition(source: Source, location: Location) -> Source:
    """Give a source the values of the partition columns that a Delta table's log has for its file."""
    if location.partition is not None:
        source.partition = {name: pa.scalar(value).cast(pa.string()) for name, value in location.partition}
        source.open_ended = True  # a Delta table's older files lack the columns that were added later
    return source


def _downloaded(location: Location) -> Payload:
    """Copy a file from the web, since the readers must seek and many servers do not allow that."""
    copy, lease = cache.downloaded(location)
    return Payload(copy, lease=lease)


def _compression(head: bytes) -> str | None:
    if re.match(rb"BZh\d1AY&SY", head):
        return "bzip2"
    return next((name for mark, name in _COMPRESSIONS.items() if head.startswith(mark)), None)


def _members(whole: Payload) -> list[str]:
    """Return the names of the tables in a zip archive, or none if the archive is itself a workbook."""
    try:
        with whole.open() as file, zipfile.ZipFile(file) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise damaged_archive(str(whole), error) from error
    if _WORKBOOK_MEMBERS & set(names):
        return []
    refuse_other_archive(names, str(whole))
    return data_files(names, str(whole))


def _reader(head: bytes, payload: Payload) -> type[FileSource]:
    """Return the class that reads a file with these first bytes. Delimited text is the default."""
    # Each reader is imported only when it is needed, with the library behind it.
    name = (payload.member or str(payload)).lower()
    if head.startswith(b"PAR1") or name.endswith((".parquet", ".pq")):
        from dclust.io.formats.parquet import ParquetSource

        return ParquetSource
    if re.match(rb"(?s)ARROW1\0\0|\xff{4}..\0\0", head):
        from dclust.io.formats.parquet import FeatherSource

        return FeatherSource
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        from dclust.io.formats.excel import WorkbookSource

        return WorkbookSource
    if statistics_format(head):
        return StatisticsSource
    refuse_other_format(head, str(payload))
    text = head.decode(wide_encoding(head) or "utf-8", "ignore").lstrip("\ufeff \t\r\n")
    if _ARFF.match(text) or name.endswith(".arff"):
        from dclust.io.formats.arff import ArffSource

        return ArffSource
    if re.match(r'\{\s*["}]|\[\s*\{', text) or name.endswith((".jsonl", ".ndjson")):
        from dclust.io.formats.json_lines import JsonLinesSource

        return JsonLinesSource
    refuse_other_format(text.encode(), str(payload))  # markup in UTF-16
    from dclust.io.formats.csv import TextSource

    return TextSource
