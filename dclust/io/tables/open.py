"""This module turns files and frames into a Dataset: it scans the table, chooses its columns and encodes
them.

`open_files` and `open_source` are the entry points, and `read_table` is the work that they share. Wherever it
appears, `like` is the schema of a fitted model, whose columns and categories the table must then take.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dclust._version import __version__
from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.engine.block import Table
from dclust.engine.process import process_memory
from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.formats.detect import sources_of
from dclust.io.formats.zarr import open_node
from dclust.io.parsed import ParsedDataset
from dclust.io.tables.arrow_types import SparseVectorsError, index_columns
from dclust.io.tables.batch import TableSource
from dclust.io.tables.inference import ColumnChoice, choose_columns, describe_columns, next_hints, notices_of
from dclust.io.tables.scan import ParseHints, Spill, TableScan, release_memory
from dclust.io.tables.statistics import CategoryEncoder, Texts
from dclust.io.tables.store import Contents, EncodedRows, gather, parsed_dataset, read_store, write_store
from dclust.io.text import column_key, look_up

_MAX_GROWTH = 20  # the memory that parsing may take, as a multiple of the size of the files


def open_files(
    files: list[Location], fingerprints: list[str], place: str, options: ReadOptions, like: Schema | None
) -> Dataset:
    """Return the Dataset of these files. They are parsed, unless the cache holds them as they are now.

    If there is no room on disk for the parsed copy, a small table is parsed into memory instead.
    """

    def sources() -> list[TableSource]:
        return [source for file in files for source in sources_of(file, options)]

    def check_unchanged() -> None:
        for file, before in zip(files, fingerprints, strict=True):
            if file.fingerprint() != before:
                raise InputError(f"{file}: it changed while it was being read; try again when it is whole")

    def build(folder: Path) -> None:
        _parse_to_folder(sources(), place, options, like, folder)
        check_unchanged()

    reading = [
        [(file.url, file.given, file.inside, file.partition) for file in files],
        options.to_json(),
        like and asdict(like),
    ]
    state = json.dumps([_reader_version(), fingerprints, [file.change_time() for file in files]])
    try:
        contents, table = _open_entry(cache.entry(json.dumps([place, *reading]), state, build), place)
    except cache.NoRoomError:
        found = sources()
        if _MAX_GROWTH * sum(source.size for source in found) > process_memory() / 2:
            raise
        contents, table = _parse_in_memory(found, place, options, like)
        check_unchanged()
    return replace(parsed_dataset(contents, table), files=tuple(files), options=options)


def _reader_version() -> str:
    """Return a version that changes with the code too, since installs from git share a version number."""
    return f"{__version__} {sum(path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob('*.py'))}"


def open_source(source: TableSource, like: Schema | None, *, in_memory: bool) -> ParsedDataset:
    """Return the Dataset of a frame or of another source whose changes cannot be noticed.

    Such a source is parsed anew each time, into memory or into a temporary entry of the cache.
    """
    place, options = source.place, source.options
    if in_memory:
        contents, table = _parse_in_memory([source], place, options, like)
    else:
        entry = cache.scratch_entry(lambda folder: _parse_to_folder([source], place, options, like, folder))
        contents, table = _open_entry(entry, place)
    return replace(parsed_dataset(contents, table), source=source, options=options)


def _parse_in_memory(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None
) -> tuple[Contents, Table]:
    reading = read_table(sources, place, options, like, Spill())
    return reading.contents, gather(reading.contents, reading.rows, place)


def _parse_to_folder(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, folder: Path
) -> None:
    """Parse the sources into a Zarr store in the folder of a new cache entry."""
    try:
        spill = Spill(folder)
        reading = read_table(sources, place, options, like, spill)
        if spill.on_disk:
            current_progress().begin("Storing the parsed table", reading.contents.n_rows)
        write_store(folder / "table.zarr", reading.contents, reading.rows, compress=False)
    finally:
        release_memory()


def _open_entry(entry: cache.CacheEntry, place: str) -> tuple[Contents, Table]:
    """Open the Zarr store of a cache entry, which then stays in the cache while its arrays are in use."""
    location = Location.of(entry.folder / "table.zarr")
    return read_store(open_node(location), location, place, entry)


# Scanning and encoding.


@dataclass(frozen=True)
class TableReading:
    """A scanned table: its description, and an iterator that encodes its rows and can be used once."""

    contents: Contents
    rows: Iterator[EncodedRows]


def read_table(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, spill: Spill
) -> TableReading:
    """Scan the sources, and choose the columns and their types.

    One scan is the rule. Another follows only when later rows change the meaning of earlier ones.
    """
    options, hints = _without_index(options, sources[0]), ParseHints()
    while True:
        scan = TableScan(sources, place, options, like, hints, spill)
        try:
            scan.run()
            hints = next_hints(scan)
        except SparseVectorsError as error:
            if _is_wanted(error.column, options, like):
                raise
            hints = replace(hints, uneven_lists=hints.uneven_lists | {error.column})
        if hints == scan.hints:
            break
        spill.clear()
    choice = choose_columns(scan)
    report: dict[str, Any] = {
        "columns": describe_columns(scan, choice),
        "decimal": options.decimal or scan.decimals.only_mark,
        "decimal_commas": scan.decimals.commas(sources),
        "expected": like.columns if like and like.named else (),
        "files": [{"path": source.place, **source.details} for source in sources],
    }
    weighted = scan.roles.weights is not None
    contents = Contents(scan.n_rows, choice.schema, weighted, True, notices_of(scan, choice), report)
    return TableReading(contents, _encoded(scan, choice))


def _without_index(options: ReadOptions, source: TableSource) -> ReadOptions:
    """Add a stored pandas index to the ignored columns, unless an option names it. Exports keep it."""
    if options.columns is not None or (schema := source.schema()) is None:
        return options
    index = index_columns(schema)
    named = look_up([*options.categorical, options.weights or ""], index, source.place, strict=False)
    return replace(options, ignore=(*options.ignore, *(name for name in index if name not in named)))


def _is_wanted(vector: str, options: ReadOptions, like: Schema | None) -> bool:
    """Tell whether the model or the options use a column of vectors, or any of its items."""

    def names_it(names: Iterable[str]) -> bool:
        return column_key(vector) in {column_key(name.partition("[")[0]) for name in names}

    if like and like.named:
        return names_it(like.columns)
    return not names_it(options.ignore) and (options.columns is None or names_it(options.columns))


def _encoded(scan: TableScan, choice: ColumnChoice) -> Iterator[EncodedRows]:
    """Yield the spilled batches as arrays of numbers, category codes and weights."""
    numeric = [choice.origins[column] for column in choice.schema.numeric]
    categories = {
        choice.origins[column]: choice.schema.categories[column] for column in choice.schema.categorical
    }
    encoders = {
        name: CategoryEncoder(known, scan.statistics[name].vocabulary) for name, known in categories.items()
    }
    empty_codes = np.array(
        [choice.schema.empty_code(column) for column in choice.schema.categorical], np.int32
    )
    for n_rows, spilled in scan.spill.drain():
        # Filled a column at a time; the writer's copy turns them into rows.
        numbers = np.empty((len(numeric), n_rows))
        for values, name in zip(numbers, numeric, strict=True):
            values[:] = cells if isinstance(cells := spilled.get(name), np.ndarray) else np.nan
        codes = np.empty((len(encoders), n_rows), np.int32)
        for column, (name, encoder) in zip(codes, encoders.items(), strict=True):
            column[:] = encoder.encode(cells) if isinstance(cells := spilled.get(name), Texts) else -1
        np.copyto(codes, empty_codes[:, None], where=codes < 0)
        weights = {"weights": spilled[scan.roles.weights]} if scan.roles.weights else {}
        yield {"numbers": numbers.T, "codes": codes.T, **weights}
