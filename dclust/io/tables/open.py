"""This module turns files and frames into a Dataset: it scans the table, chooses its columns and encodes
them.

`open_files` and `open_source` are the entry points, and `read_table` is the work that they share. Wherever it
appears, `like` is the schema of a fitted model, whose columns and categories the table must then take.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dclust._version import __version__
from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions, warn
from dclust.engine.block import Table
from dclust.engine.process import process_memory
from dclust.engine.progress import current_progress
from dclust.engine.schedulers import scheduler_for_opening
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.faults import UnreachableError
from dclust.files.locations import Location
from dclust.io import cache, remote_cache
from dclust.io.formats.detect import parquet_source, sources_of
from dclust.io.formats.zarr import open_node
from dclust.io.parsed import ParsedDataset
from dclust.io.states import FileStates, ask_each
from dclust.io.tables.arrow_types import index_columns
from dclust.io.tables.batch import TableSource, part_bytes
from dclust.io.tables.encoding import RowEncoder
from dclust.io.tables.in_place import (
    ParquetFiles,
    check_stored_types,
    complete_from_footers,
    footers_of,
    table_in_place,
)
from dclust.io.tables.inference import ColumnChoice, choose_columns, describe_columns, next_hints, notices_of
from dclust.io.tables.parallel import ParallelScan
from dclust.io.tables.scan import ParseHints, TableScan, release_memory
from dclust.io.tables.sharing import store_by_workers, unseen_by_workers
from dclust.io.tables.spill import Spill
from dclust.io.tables.store import (
    Contents,
    EncodedRows,
    NewStore,
    gather,
    parsed_dataset,
    read_store,
    write_store,
)
from dclust.io.text import look_up

_MAX_GROWTH = 20  # the memory that parsing may take, as a multiple of the size of the files
_MIN_PARTS = 4  # a smaller table is parsed sooner than its tasks are handed out
_STORE = "table.zarr"
_PLACES = "places.json"  # of a cache entry: what its notices call each file


def open_files(
    files: list[Location], fingerprints: list[str], place: str, options: ReadOptions, like: Schema | None
) -> Dataset:
    """Return the Dataset of these files, which are read in place if they are all Parquet, and else parsed."""
    states = FileStates(tuple(files), tuple(fingerprints))
    dataset = _open_in_place(states, place, options, like) or open_through_cache(states, place, options, like)
    return replace(dataset, files=tuple(files), options=options)


def _open_in_place(
    states: FileStates, place: str, options: ReadOptions, like: Schema | None
) -> ParsedDataset | None:
    """Have the workers scan Parquet files. Return None if the files must go through the cache."""
    if parquet_source(states.files[0], options) is None:
        return None
    found = ask_each(partial(parquet_source, options=options), states.files)
    sources: list[TableSource] = [source for source in found if source]
    if len(sources) < len(found):
        return None
    scheduler_for_opening()
    if unseen := unseen_by_workers(states.files):
        if not _is_cache_shared(options):
            raise InputError(
                f"{unseen}: a worker cannot read it; keep the input on a disk or at a URL that all machines "
                "share, or set DCLUST_CACHE to such a place"
            )
        return None
    with _blaming_changes(states):
        parallel = ParallelScan.of(sources)
        if len(footers := footers_of(sources)) < len(sources):
            return None
        files = ParquetFiles.of(states, footers, parallel.limits)
        parallel = parallel.within_memory(files.open_bytes(lambda _: True))
        run = partial(parallel.run, suffices=partial(complete_from_footers, footers))
        scan, choice, contents = _scan_table(sources, place, options, like, None, run)
        check_stored_types(scan, choice, footers)
    release_memory()
    table, own_columns = table_in_place(scan, choice, files)
    return replace(parsed_dataset(contents, table), source_columns=own_columns)


@contextmanager
def _blaming_changes(states: FileStates) -> Iterator[None]:
    """After an error, report a change of the files instead if there is one, as that is its likely cause."""
    try:
        yield
    except (InputError, FileNotFoundError):
        with suppress(UnreachableError):
            states.check()
        raise


def open_through_cache(
    states: FileStates, place: str, options: ReadOptions, like: Schema | None
) -> ParsedDataset:
    """Parse files, unless the cache holds them as they are now.

    If there is no room on disk for the parsed copy, a small table is parsed into memory instead.
    """
    files = states.files

    def sources() -> list[TableSource]:
        return [source for own in ask_each(partial(sources_of, options=options), files) for source in own]

    def check_unchanged() -> None:
        for file, before, now in zip(
            files, states.fingerprints, ask_each(Location.state, files), strict=True
        ):
            if now != before:
                raise InputError(f"{file}: it changed while it was being read; try again when it is complete")

    def build(folder: Location) -> None:
        found = sources()
        parse = _parse_by_workers if _workers_can_parse(found, files, options) else _parse_to_folder
        parse(found, place, options, like, folder)
        write_atomically(folder / _PLACES, json.dumps(list(map(str, files))).encode(), sync=False)
        check_unchanged()

    # How the paths were typed is no part of this, so `export`, which has them in full, finds the fit's copy.
    reading = [
        [(file.url, file.inside, file.partition) for file in files],
        options.to_json(),
        like and asdict(like),
    ]
    state = json.dumps([reader_version(), states.fingerprints, [file.change_time() for file in files]])
    subject = json.dumps(reading)
    if root := remote_cache.remote_root(options.storage_options, list(files)):
        return _dataset_in(remote_cache.entry(root, subject, state, build), files, place)
    try:
        entry = cache.entry(subject, state, lambda path: build(Location.of(path)))
    except cache.NoRoomError:
        found = sources()
        if _MAX_GROWTH * sum(source.size for source in found) > process_memory() / 2:
            raise
        contents, table = _parse_in_memory(found, place, options, like)
        check_unchanged()
        return parsed_dataset(contents, table)
    return _dataset_in(entry, files, place)


def _dataset_in(
    entry: cache.CacheEntry | remote_cache.RemoteEntry, files: Sequence[Location], place: str
) -> ParsedDataset:
    """Return the parsed copy of these files, with notices that call them as the user does this time."""
    contents, table = _open_entry(entry, place)
    earlier = json.loads((Location.of(entry.folder) / _PLACES).read_bytes())
    if renamed := {old: str(file) for old, file in zip(earlier, files, strict=True) if old != str(file)}:
        names = "|".join(map(re.escape, sorted(renamed, key=len, reverse=True)))
        rename = partial(re.compile(rf"^({names})(?=[,:/]|$)").sub, lambda name: renamed[name[0]])
        described = [file | {"path": rename(file["path"])} for file in contents.report["files"]]
        notices = tuple(map(rename, contents.notices))
        contents = replace(contents, notices=notices, report=contents.report | {"files": described})
    return parsed_dataset(contents, table)


def reader_version() -> str:
    """Return a version that changes with the code too, since installs from git share a version number."""
    return f"{__version__} {sum(path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob('*.py'))}"


def open_source(source: TableSource, like: Schema | None, *, in_memory: bool) -> ParsedDataset:
    """Return the Dataset of a frame or of another source whose changes cannot be noticed."""
    return replace(
        open_sources([source], source.place, source.options, like, in_memory=in_memory), source=source
    )


def open_sources(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, *, in_memory: bool
) -> ParsedDataset:
    """Parse the sources of one table anew, into memory or into a temporary entry of the cache."""
    if in_memory:
        contents, table = _parse_in_memory(sources, place, options, like)
    else:
        build = partial(_parse_to_folder, sources, place, options, like)
        if root := remote_cache.remote_root(options.storage_options, []):
            contents, table = _open_entry(remote_cache.scratch_entry(root, build), place)
        else:
            contents, table = _open_entry(cache.scratch_entry(lambda path: build(Location.of(path))), place)
    return replace(parsed_dataset(contents, table), options=options)


def _parse_in_memory(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None
) -> tuple[Contents, Table]:
    reading = read_table(sources, place, options, like, Spill())
    return reading.contents, gather(reading.contents, reading.rows, place)


def _parse_to_folder(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, folder: Location
) -> None:
    """Parse the sources in this process, into a Zarr store in the folder of a new cache entry."""
    scratch = (
        cache.scratch_entry(lambda _: None) if folder.is_url else None
    )  # a spill is faster on a local disk
    try:
        spill = Spill(Location.of(scratch.folder) if scratch else folder)
        reading = read_table(sources, place, options, like, spill)
        if spill.on_disk:
            current_progress().begin("Storing the parsed table", reading.contents.n_rows)
        write_store(folder / _STORE, reading.contents, reading.rows, compress=folder.is_url)
    finally:
        release_memory()


def _workers_can_parse(sources: list[TableSource], files: Sequence[Location], options: ReadOptions) -> bool:
    """Tell whether there are workers that see the files and the cache, and enough for them to do."""
    # A file from the web has been downloaded to this machine.
    if sum(source.size for source in sources) < _MIN_PARTS * part_bytes(1) or any(
        file.is_web for file in files
    ):
        return False
    if scheduler_for_opening().shares_memory or unseen_by_workers(files):
        return False
    if not (is_shared := _is_cache_shared(options)):
        warn(
            f"The workers cannot see the cache, {cache.cache_folder()}, so they can neither parse the table "
            "nor read it afterwards; set DCLUST_CACHE to a folder or URL that all machines share."
        )
    return is_shared


def _is_cache_shared(options: ReadOptions) -> bool:
    """Tell whether all workers see the cache."""
    if root := remote_cache.remote_root(options.storage_options, []):
        return not root.url.startswith("memory://")
    return unseen_by_workers([cache.lease_of(_entry := cache.scratch_entry(lambda _: None))]) is None


def _parse_by_workers(
    sources: list[TableSource], place: str, options: ReadOptions, like: Schema | None, folder: Location
) -> None:
    """Have the workers parse the sources into a Zarr store in the folder of a new cache entry."""
    (waiting := folder / "batches").mkdir()
    spill = Spill(waiting, shared=True)
    scan, choice, contents = _scan_table(sources, place, options, like, spill, ParallelScan.of(sources).run)
    store = NewStore.create(folder / _STORE, contents, compress=folder.is_url)
    store_by_workers(store, spill, RowEncoder.of(scan, choice))
    waiting.remove_tree()


def _open_entry(entry: cache.CacheEntry | remote_cache.RemoteEntry, place: str) -> tuple[Contents, Table]:
    """Open the Zarr store of a cache entry, which then stays in the cache while its arrays are in use."""
    location = Location.of(entry.folder) / _STORE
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
    """Scan the sources in this process, and return their description and their encoded rows."""
    scan, choice, contents = _scan_table(sources, place, options, like, spill)
    encoder = RowEncoder.of(scan, choice)
    return TableReading(contents, (encoder.encode(*batch) for batch in spill.drain()))


def _scan_table(
    sources: list[TableSource],
    place: str,
    options: ReadOptions,
    like: Schema | None,
    spill: Spill | None,
    run: Callable[[TableScan], None] = TableScan.run,
) -> tuple[TableScan, ColumnChoice, Contents]:
    """Scan the sources with `run`, and choose the columns and their types.

    One scan is the rule. Another follows only when later rows change the meaning of earlier ones.
    """
    options, hints = _without_index(options, sources[0]), ParseHints()
    while True:
        run(scan := TableScan(sources, place, options, like, hints, spill))
        if (hints := next_hints(scan)) == scan.hints:
            break
        if spill is not None:
            spill.clear()
    choice = choose_columns(scan)
    report: dict[str, Any] = {
        "columns": describe_columns(scan, choice),
        "decimal": options.decimal or scan.decimals.only_mark,
        "decimal_commas": scan.decimals.commas(sources),
        "expected": scan.request.expected,
        "files": [{"path": source.place, **source.details} for source in sources],
    }
    weighted = scan.roles.weights is not None
    contents = Contents(scan.n_rows, choice.schema, weighted, True, notices_of(scan, choice), report)
    return scan, choice, contents


def _without_index(options: ReadOptions, source: TableSource) -> ReadOptions:
    """Add a stored pandas index to the ignored columns, unless an option names it. Exports keep it."""
    if options.columns is not None or (schema := source.schema()) is None:
        return options
    index = index_columns(schema)
    named = look_up([*options.categorical, options.weights or ""], index, source.place, strict=False)
    return replace(options, ignore=(*options.ignore, *(name for name in index if name not in named)))
