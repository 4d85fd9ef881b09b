"""The first bytes of a file decide which reader it needs, since file names often mislead."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa

from dclust.data.matrix import not_features
from dclust.data.options import ReadOptions
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.formats.statistics_files import StatisticsSource, statistics_format
from dclust.io.formats.streams import FileSource, Payload, damaged_archive, wide_encoding
from dclust.io.listing import data_files, is_named_as_table
from dclust.io.other_formats import refuse_other_archive, refuse_other_format
from dclust.io.tables.batch import Part, ReadRequest, TableSource

if TYPE_CHECKING:
    from dclust.io.formats.parquet import ParquetSource

Source = TypeVar("Source", bound=FileSource)

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\0": "xz"}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_ARFF = re.compile(r"(?i)(?:\s*+%[^\r\n]*+)*+\s*@relation\b")
_HEAD = 2**16


class MarketFile(FileSource):
    """A Matrix Market file. It refuses to be read as a table, though it looks like one of three columns."""

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        raise not_features(self.place, "a Matrix Market file")


def sources_of(location: Location, options: ReadOptions) -> list[TableSource]:
    """Return a reader for the table in a file, or one for each table if the file is a zip archive."""
    whole = _downloaded(location) if location.is_web else Payload(location)
    members = _members(whole) if whole.head(4) in (b"PK\3\4", b"PK\5\6") else []
    sources: list[TableSource] = []
    for payload in [replace(whole, member=member) for member in members] or [whole]:
        head = payload.head(_HEAD)
        if compression := _compression(head):
            payload = replace(payload, compression=compression)
            head = payload.head(_HEAD)
        source = _reader(head, payload)(str(payload), options, payload)
        source.size = whole.location.size() // max(len(members), 1)
        if packed := "zip" if payload.member else compression:
            source.details["compression"] = packed
        sources.append(_in_partition(source, location))
    return sources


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
    if text.lower().startswith("%%matrixmarket"):
        return MarketFile
    if _ARFF.match(text) or name.endswith(".arff"):
        from dclust.io.formats.arff import ArffSource

        return ArffSource
    if re.match(r'\{\s*["}]|\[\s*\{', text) or name.endswith((".jsonl", ".ndjson")):
        from dclust.io.formats.json_lines import JsonLinesSource

        return JsonLinesSource
    refuse_other_format(text.encode(), str(payload))  # markup in UTF-16
    from dclust.io.formats.csv import TextSource

    return TextSource
