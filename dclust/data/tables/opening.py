"""From files, frames and converted stores to a Dataset."""

import json
from dataclasses import asdict, replace
from pathlib import Path

from dclust._version import __version__
from dclust.data import cache
from dclust.data.arrays.zarr_store import open_node
from dclust.data.dataset import Dataset
from dclust.data.locations import Location
from dclust.data.options import ReadOptions
from dclust.data.schema import Schema
from dclust.data.tables.batch import Source
from dclust.data.tables.parsed import parsed_dataset
from dclust.data.tables.reading import read_table
from dclust.data.tables.sources.formats import sources_of
from dclust.data.tables.spill import Spill, release_memory
from dclust.data.tables.store import Contents, gather, read_store, write_store
from dclust.engine.progress import watcher
from dclust.engine.system import process_memory
from dclust.engine.table import Table
from dclust.errors import InputError

_MAX_GROWTH = 20  # the memory that parsing may take, as a multiple of the size of the files


def open_files(
    files: list[Location], fingerprints: list[str], place: str, options: ReadOptions, like: Schema | None
) -> Dataset:
    """Parse the files, unless the cache holds them as they are now."""

    def sources() -> list[Source]:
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
    return replace(parsed_dataset(contents, table), _files=tuple(files), _options=options)


def _reader_version() -> str:
    """Changes with the code as well, since installs from git share a version number."""
    return f"{__version__} {sum(path.stat().st_mtime_ns for path in Path(__file__).parent.rglob('*.py'))}"


def open_source(source: Source, like: Schema | None, *, in_memory: bool) -> Dataset:
    """For frames and Datasets, whose changes cannot be noticed: they are parsed anew each time."""
    place, options = source.place, source.options
    if in_memory:
        contents, table = _parse_in_memory([source], place, options, like)
    else:
        entry = cache.scratch_entry(lambda folder: _parse([source], place, options, like, folder))
        contents, table = _read(entry, place)
    return replace(parsed_dataset(contents, table), _source=source, _options=options)


def _parse_in_memory(
    sources: list[Source], place: str, options: ReadOptions, like: Schema | None
) -> tuple[Contents, Table]:
    reading = read_table(sources, place, options, like, Spill())
    return reading.contents, gather(reading.contents, reading.rows, place)


def _parse(
    sources: list[Source], place: str, options: ReadOptions, like: Schema | None, folder: Path
) -> None:
    try:
        spill = Spill(folder)
        reading = read_table(sources, place, options, like, spill)
        if spill.on_disk:
            watcher().begin("Storing the parsed table", reading.contents.n_rows)
        write_store(folder / "table.zarr", reading.contents, reading.rows, compress=False)
    finally:
        release_memory()


def _read(entry: cache.Entry, place: str) -> tuple[Contents, Table]:
    location = Location.of(entry.folder / "table.zarr")
    return read_store(open_node(location), location, place, entry)
