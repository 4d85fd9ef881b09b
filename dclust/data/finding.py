"""The files that a glob, a folder or an archive stands for."""

import glob
import os
import re
from dataclasses import replace
from functools import cache
from pathlib import PurePosixPath

from dclust.data.locations import ZARR_MARKS, Location, not_found
from dclust.errors import InputError

_PACKED = {".gz", ".zst", ".bz2", ".xz"}
# A folder's notes are often .txt files, so those count only where there is nothing better.
_DATA_SUFFIXES = (
    {
        ".csv",
        ".tsv",
        ".tab",
        ".parquet",
        ".pq",
        ".jsonl",
        ".ndjson",
        ".xlsx",
        ".xlsm",
        ".xls",
        ".ods",
        ".arff",
    }
    | {".data", ".zip", ".npy", ".npz", ".h5", ".hdf5"},
    {".txt", ".dat", ".json", ""},
)
_RUN_MARKS = {"summary.json": b'"format": "dclust run"', "log.jsonl": b'"event": "started", "pid"'}
_RESULTS = {*_RUN_MARKS, "centers.csv", "labels.zarr", "confidence.zarr", "model", "steps"}
_RESULTS |= {"report.html", "report.json", "submitted.json"}


def expand(location: Location) -> list[Location]:
    """The files and Zarr stores that it stands for, in natural order."""
    if location.is_file():
        return [location]
    if (
        location.is_web
        or not glob.has_magic(location.url)
        or (not location.is_url and os.path.exists(location.url))
    ):
        return _expand_folder(location)
    found = [each for match in _matches(location) for each in _expand_within(match, match.inside)]
    if not found:
        raise InputError(f"{location}: no file matches; check the pattern")
    return found


def _expand_within(location: Location, inside: str) -> list[Location]:
    files = [location] if location.is_file() else _expand_folder(location)
    return [replace(file, inside=inside if file is location else f"{inside}/{file.inside}") for file in files]


def _expand_folder(location: Location) -> list[Location]:
    if not location.is_url and not os.path.isdir(location.url):
        if os.path.exists(location.url):
            raise InputError(
                f"{location}: it is a pipe or a device, which can be read only once; save it to a file"
            )
        raise not_found(location)
    if location.is_zarr():
        return [location]
    names = [] if location.is_web else location.files()
    if location.is_url and not names:
        raise not_found(location)
    # The chunks of a store inside it would pass for tables.
    stores = {path.parent for name in names if (path := PurePosixPath(name)).name in ZARR_MARKS}
    names = _without_results(
        location, [name for name in names if stores.isdisjoint(PurePosixPath(name).parents)]
    )
    return [replace(location / name, inside=name) for name in data_files(names, str(location))]


def _without_results(base: Location, names: list[str]) -> list[str]:
    """What dclust wrote into a run folder is not data. A user's own files there still are."""

    @cache
    def is_run(folder: PurePosixPath) -> bool:
        for name, mark in _RUN_MARKS.items():
            if (file := base / str(folder / name)).is_file():
                with file.open() as content:
                    if mark in content.read(200):
                        return True
        return False

    def is_result(path: PurePosixPath) -> bool:
        return any(part.name in _RESULTS and is_run(part.parent) for part in (path, *path.parents))

    return [name for name in names if not is_result(PurePosixPath(name))]


def _matches(location: Location) -> list[Location]:
    # A folder that exists is meant as it is written, even with brackets in its name.
    folders = [location.given[: slash.end()] for slash in re.finditer("/", location.given)]
    fixed = max(
        (each for each in folders if not glob.has_magic(each) or os.path.isdir(each)), key=len, default=""
    )
    base = Location.of(fixed or ".", location.storage_options)
    if location.is_url:
        with base.remote() as (system, path):
            found = system.glob(f"{path.rstrip('/')}/{location.given[len(fixed) :]}")
            names = [name.removeprefix(path.rstrip("/") + "/") for name in found]
    else:
        names = glob.glob(location.given[len(fixed) :], root_dir=base.url, recursive=True)
    names = [name for name in names if not PurePosixPath(name).name.startswith((".", "~$", "_SUCCESS"))]
    if "**" in location.given:
        names = _without_results(base, names)
    matches = [replace(base / name, given=fixed + name, inside=name) for name in sorted(names, key=_natural)]
    # ** matches folders as well as the files in them.
    return [
        each for each in matches if "**" not in location.given or each.is_file() or each.suffix == ".zarr"
    ]


def data_files(names: list[str], place: str) -> list[str]:
    """Those of a folder's or an archive's files that hold data, in natural order: part2 before part10."""
    shown = [
        name for name in names if not re.search(r"(^|/)([._]|~\$)|(?i:(^|/)(readme|licen[cs]e)[^/]*$)", name)
    ]
    for suffixes in _DATA_SUFFIXES:
        if found := [name for name in shown if _data_suffix(name) in suffixes]:
            return sorted(found, key=_natural)
    if len(shown) == 1:
        return shown
    raise InputError(
        f"{place}: it holds no table or array that dclust knows by name; give the files themselves"
    )


def _data_suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return path.with_suffix("").suffix if path.suffix in _PACKED else path.suffix


def _natural(name: str) -> tuple[list[str | int], str]:
    return [
        int(part) if at % 2 else part.casefold() for at, part in enumerate(re.split(r"([0-9]+)", name))
    ], name
