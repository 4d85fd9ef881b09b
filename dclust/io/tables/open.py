"""A table becomes a Dataset in three steps: scan it, choose its columns, and encode them."""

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
from dclust.io import cache
from dclust.io.formats.detect import sources_of
from dclust.io.formats.zarr import open_node
from dclust.io.locations import Location
from dclust.io.parsed import ParsedDataset
from dclust.io.tables.arrow_types import SparseVectorsError, index_columns
from dclust.io.tables.batch import TableSource
from dclust.io.tables.inference import ColumnPlan, describe_columns, lessons_of, make_plan, notices_of
from dclust.io.tables.scan import ParseHints, Spill, TableScan, release_memory
from dclust.io.tables.statistics import CategoryEncoder, Texts
from dclust.io.tables.store import Contents, EncodedRows, gather, parsed_dataset, read_store, write_store
from dclust.io.text import column_key, look_up

# From sources to arrays: survey the table, choose its columns, encode them.


@dataclass(frozen=True)
class TableReading:
    contents: Contents
    rows: Iterator[EncodedRows]


def read_table(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, spill: Spill
) -> TableReading:
    """One pass is the rule. Another follows only when later rows change the meaning of earlier ones."""
    options, lessons = _without_index(options, sources[0]), ParseHints()
    while True:
        survey = TableScan(sources, place, options, like, lessons, spill)
        try:
            survey.run()
            lessons = lessons_of(survey)
        except SparseVectorsError as error:
            if _is_wanted(error.column, options, like):
                raise
            lessons = replace(lessons, uneven_lists=lessons.uneven_lists | {error.column})
        if lessons == survey.lessons:
            break
        spill.clear()
    plan = make_plan(survey)
    report: dict[str, Any] = {
        "columns": describe_columns(survey, plan),
        "decimal": options.decimal or survey.decimals.only_mark,
        "decimal_commas": survey.decimals.commas(sources),
        "expected": like.columns if like and like.named else (),
        "files": [{"path": source.place, **source.details} for source in sources],
    }
    weighted = survey.roles.weights is not None
    contents = Contents(survey.n_rows, plan.schema, weighted, True, notices_of(survey, plan), report)
    return TableReading(contents, _encoded(survey, plan))


def _without_index(options: ReadOptions, source: TableSource) -> ReadOptions:
    """A pandas index that was stored with its frame is used only if an option names it. Exports keep it."""
    if options.columns is not None or (schema := source.schema()) is None:
        return options
    index = index_columns(schema)
    named = look_up([*options.categorical, options.weights or ""], index, source.place, strict=False)
    return replace(options, ignore=(*options.ignore, *(name for name in index if name not in named)))


def _is_wanted(vector: str, options: ReadOptions, like: Schema | None) -> bool:
    def names_it(names: Iterable[str]) -> bool:
        return column_key(vector) in {column_key(name.partition("[")[0]) for name in names}

    if like and like.named:
        return names_it(like.columns)
    return not names_it(options.ignore) and (options.columns is None or names_it(options.columns))


def _encoded(survey: TableScan, plan: ColumnPlan) -> Iterator[EncodedRows]:
    numeric = [plan.origins[column] for column in plan.schema.numeric]
    categories = {plan.origins[column]: plan.schema.categories[column] for column in plan.schema.categorical}
    coders = {
        name: CategoryEncoder(known, survey.tallies[name].vocabulary) for name, known in categories.items()
    }
    empty_codes = np.array([plan.schema.empty_code(column) for column in plan.schema.categorical], np.int32)
    for n_rows, pieces in survey.spill.drain():
        # Filled a column at a time; the writer's copy turns them into rows.
        numbers = np.empty((len(numeric), n_rows))
        for values, name in zip(numbers, numeric, strict=True):
            values[:] = piece if isinstance(piece := pieces.get(name), np.ndarray) else np.nan
        codes = np.empty((len(coders), n_rows), np.int32)
        for column, (name, coder) in zip(codes, coders.items(), strict=True):
            column[:] = coder.encode(piece) if isinstance(piece := pieces.get(name), Texts) else -1
        np.copyto(codes, empty_codes[:, None], where=codes < 0)
        weights = {"weights": pieces[survey.roles.weights]} if survey.roles.weights else {}
        yield {"numbers": numbers.T, "codes": codes.T, **weights}


# From files, frames and converted stores to a Dataset.


_MAX_GROWTH = 20  # the memory that parsing may take, as a multiple of the size of the files


def open_files(
    files: list[Location], fingerprints: list[str], place: str, options: ReadOptions, like: Schema | None
) -> Dataset:
    """Parse the files, unless the cache holds them as they are now."""

    def sources() -> list[TableSource]:
        return [source for file in files for source in sources_of(file, options)]

    def check_unchanged() -> None:
        for file, before in zip(files, fingerprints, strict=True):
            if file.fingerprint() != before:
                raise InputError(f"{file}: it changed while it was being read; try again when it is whole")

    def build(folder: Path) -> None:
        _parse(sources(), place, options, like, folder)
        check_unchanged()

    reading = [
        [(file.url, file.given, file.inside, file.partition) for file in files],
        options.to_json(),
        like and asdict(like),
    ]
    state = json.dumps([_reader_version(), fingerprints, [file.change_time() for file in files]])
    try:
        contents, table = _read(cache.entry(json.dumps([place, *reading]), state, build), place)
    except cache.NoRoomError:
        found = sources()
        if _MAX_GROWTH * sum(source.size for source in found) > process_memory() / 2:
            raise
        contents, table = _parse_in_memory(found, place, options, like)
        check_unchanged()
    return replace(parsed_dataset(contents, table), files=tuple(files), options=options)


def _reader_version() -> str:
    """Changes with the code as well, since installs from git share a version number."""
    return f"{__version__} {sum(path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob('*.py'))}"


def open_source(source: TableSource, like: Schema | None, *, in_memory: bool) -> ParsedDataset:
    """For frames and Datasets, whose changes cannot be noticed: they are parsed anew each time."""
    place, options = source.place, source.options
    if in_memory:
        contents, table = _parse_in_memory([source], place, options, like)
    else:
        entry = cache.scratch_entry(lambda folder: _parse([source], place, options, like, folder))
        contents, table = _read(entry, place)
    return replace(parsed_dataset(contents, table), source=source, options=options)


def _parse_in_memory(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None
) -> tuple[Contents, Table]:
    reading = read_table(sources, place, options, like, Spill())
    return reading.contents, gather(reading.contents, reading.rows, place)


def _parse(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, folder: Path
) -> None:
    try:
        spill = Spill(folder)
        reading = read_table(sources, place, options, like, spill)
        if spill.on_disk:
            current_progress().begin("Storing the parsed table", reading.contents.n_rows)
        write_store(folder / "table.zarr", reading.contents, reading.rows, compress=False)
    finally:
        release_memory()


def _read(entry: cache.CacheEntry, place: str) -> tuple[Contents, Table]:
    location = Location.of(entry.folder / "table.zarr")
    return read_store(open_node(location), location, place, entry)
