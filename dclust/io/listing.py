"""A glob, a folder or a list of paths stands for several files, which are listed here.

`files_of` is the way in. Hidden files, notes, Spark's bookkeeping and dclust's own results are passed over.
Of a Delta table only the files that its log lists are taken (see `delta`). `recipe_of` records the files that
were found, so that a run can open them again.
"""

import fnmatch
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any

from dclust.data.options import ReadOptions, listed
from dclust.engine.block import Table
from dclust.errors import InputError
from dclust.files.faults import snapshots_in
from dclust.files.locations import (
    ZARR_MARKS,
    Location,
    is_folder_entry,
    natural_order,
    not_a_file,
    not_found,
)
from dclust.files.shard_folder import refuse_unfinished_exports
from dclust.io.captures import STANDARD_INPUT, Capture, captured, needs_capture
from dclust.io.delta import LOG, delta_files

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
    {".nc", ".nc4", ".hdf", ".he5", ".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt"}
    | {".feather", ".arrow"},
    {".h5ad", ".svm", ".svmlight", ".libsvm", ".mtx"},
    {".txt", ".dat", ".json", ""},
)
# These hold data too: leaving them out is worth a notice, and alone they get the error that names them.
_UNREAD_SUFFIXES = {".orc", ".avro", ".grib", ".grib2", ".grb", ".tif", ".tiff", ".mat"}
_UNREAD_SUFFIXES |= {".rds", ".rda", ".rdata", ".pkl", ".pickle", ".sqlite", ".lz4", ".snappy", ".deflate"}
# What Spark and Hadoop write beside a table's parts.
_SPARK_FILE = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_\w+|.*\.crc|.*_\$folder\$|.*\._COPYING_"
)
_SPARK_FOLDER = re.compile(r"_temporary|_spark_metadata|\.(spark|hive)-staging.*")
_RUN_MARKS = {"summary.json": b'"format": "dclust run"', "log.jsonl": b'"event": "started", "pid"'}
_RESULTS = {*_RUN_MARKS, "centers.csv", "labels.zarr", "confidence.zarr", "model", "steps"}
_RESULTS |= {"report.html", "report.json", "submitted.json"}


def files_of(source: Any, options: ReadOptions) -> tuple[list[Location], str] | None:
    """Return the files that a source stands for and what messages call them, or None if it is not paths."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths:
        raise InputError("input: the list is empty; give at least one file")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return None
    if paths.count(STANDARD_INPUT) > 1:
        raise InputError("standard input can be read only once; give - once")
    given = [
        captured(path, options)
        if needs_capture(path, options)
        else Location.of(path, options.storage_options)
        for path in paths
    ]
    place = str(given[0]) + (f" and {len(given) - 1:,} more" if len(given) > 1 else "")
    return expand_all(given), place


def recipe_of(files: list[Location], fingerprints: list[str], options: ReadOptions) -> dict[str, Any]:
    """Return the JSON from which `open.reopen` opens these files again. It holds no credentials."""
    described = [
        {"path": file.recorded, "fingerprint": fingerprint}
        | ({"captured": True} if isinstance(file, Capture) else {})
        | ({"inside": file.inside} if file.inside else {})
        | ({} if file.partition is None else {"partition": dict(file.partition)})
        for file, fingerprint in zip(files, fingerprints, strict=True)
    ]
    return {"files": described, "options": options.to_json()}


def linked_files_of(table: Table) -> dict[str, Any]:
    """Return the part of a recipe that records the files which HDF5 links lead to, if there are any."""
    linked = {own.linked_path: own.state for own in snapshots_in(table) if own.linked_path}
    files = [{"path": path, "fingerprint": fingerprint} for path, fingerprint in linked.items()]
    return {"linked_files": files} if files else {}


def expand(location: Location) -> list[Location]:
    """Return the files and Zarr stores that a path or a glob stands for, in natural order."""
    if location.is_file():
        return [location]
    if (
        location.is_web
        or not glob.has_magic(location.url)
        or (not location.is_url and os.path.lexists(location.url))
    ):
        found = _expand_folder(location)
    else:
        found = [each for match in _matches(location) for each in _expand_within(match, match.inside)]
    if not found:
        raise InputError(f"{location}: no file matches; check the pattern")
    if not (found := _by_logs(found)):
        raise InputError(
            f"{location}: its files have all been removed from their Delta table; check the path"
        )
    return _each_once(found)


def expand_all(locations: list[Location]) -> list[Location]:
    """Expand a list, which a shell or a glob may have made, and so may name Spark's own files too."""
    if len(locations) == 1:
        return expand(locations[0])
    levels = zip(*(each.url.split("/") for each in locations), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))

    def is_data(location: Location) -> bool:
        parts = location.url.split("/")[shared:]
        is_log = bool(parts) and (LOG in parts or _SPARK_FILE.fullmatch(parts[-1]))
        return not is_log and not any(map(_SPARK_FOLDER.fullmatch, parts))

    files = [file for each in list(filter(is_data, locations)) or locations for file in expand(each)]
    return _with_notices(files, _notices_of_logs(files))


def _expand_within(location: Location, inside: str) -> list[Location]:
    """Expand one match of a glob, whose path below the glob's fixed folder is `inside`."""
    files = [location] if location.is_file() else _expand_folder(location)
    return [replace(file, inside=inside if file is location else f"{inside}/{file.inside}") for file in files]


def _expand_folder(location: Location) -> list[Location]:
    """Return the data files below a folder, or the folder itself if it is a Zarr store."""
    if not location.is_url and not os.path.isdir(location.url):
        raise not_a_file(location)
    if location.is_zarr():
        return [location]
    if location.is_web:
        location.size()  # raises what the server answers
        raise not_found(location)
    if (kind := _table_format(location)) is not None:
        return _table_files(location, kind)
    names = location.files(skip=_is_hidden_folder)
    if location.is_url and not names:
        raise not_found(location)
    refuse_unfinished_exports(location, names)
    # The chunks of a store inside it would pass for tables.
    stores = {path.parent for name in names if (path := PurePosixPath(name)).name in ZARR_MARKS}
    names = [name for name in names if stores.isdisjoint(PurePosixPath(name).parents)]
    outermost = [str(store) for store in stores if stores.isdisjoint(store.parents)]
    names, outermost = _without_results(location, names), _without_results(location, outermost)
    if outermost and not _visible(names):
        raise InputError(
            f"{location}: it holds no table, but the Zarr stores {listed(sorted(outermost))}; "
            "give one of them, or several with a glob"
        )
    if not location.is_url:
        _check_links(location, names)
    chosen = data_files(names, str(location))
    files = [replace(location / name, inside=name) for name in chosen]
    if not location.is_url and (odd := next((file for file in files if not file.is_file()), None)):
        raise not_a_file(odd)
    others = _DATA_SUFFIXES[1] | _UNREAD_SUFFIXES
    passed = {name for name in _visible(names) if _data_suffix(name) in others}.union(outermost) - set(chosen)
    notice = f"{location}: left out {listed(sorted(passed))}, as only files of one kind are read together."
    return _with_notices(files, [notice] if passed else [])


def _with_notices(files: list[Location], notices: list[str]) -> list[Location]:
    """Return the files with more notices, which the first of them carries for all."""
    return [replace(files[0], notices=(*files[0].notices, *notices)), *files[1:]] if notices else files


def _is_hidden_folder(name: str) -> bool:
    """Tell whether a folder is hidden. As in Spark, a leading underscore hides all but a partition."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name == "lost+found"


def _check_links(folder: Location, names: list[str]) -> None:
    """Stop at a broken link that may have led to a folder of data."""
    for name in _visible(names):
        path = PurePosixPath(name)
        if (not path.suffix or "=" in path.name) and not os.path.exists((folder / name).url):
            raise not_a_file(folder / name)


def _each_once(files: list[Location]) -> list[Location]:
    """Drop a file that a link such as latest/ leads to a second time, unless it is another partition."""
    if files[0].is_url or len(files) == 1:
        return files
    real_folder = cache(os.path.realpath)
    groups: dict[str, list[Location]] = defaultdict(list)
    for file in files:
        folder, name = os.path.split(file.url)
        is_link = os.path.islink(file.url)
        groups[os.path.realpath(file.url) if is_link else os.path.join(real_folder(folder), name)].append(
            file
        )

    def partitions(file: Location) -> set[str]:
        return {folder for folder in file.inside.split("/")[:-1] if "=" in folder}

    repeats = set()
    for real, group in groups.items():
        kept: list[Location] = []
        for file in sorted(group, key=lambda file: (-len(partitions(file)), not real.endswith(file.inside))):
            if any(partitions(file) <= partitions(other) for other in kept):
                repeats.add(file)
            else:
                kept.append(file)
    if not repeats:
        return files
    notice = f"Left out as links to files that are read anyway: {listed(sorted(map(str, repeats)))}."
    notices = [notice, *(own for file in repeats for own in file.notices)]
    return _with_notices([file for file in files if file not in repeats], notices)


def _table_format(folder: Location) -> str | None:
    """Name the format of a table whose log, not its folder, says which files belong to it."""
    if (folder / LOG).is_folder():
        return "Delta"
    if (folder / ".hoodie").is_folder():
        return "Hudi"
    metadata = folder / "metadata"
    if metadata.is_folder() and any(".metadata.json" in name for name in metadata.files()):
        return "Iceberg"
    return None


def _table_files(root: Location, kind: str) -> list[Location]:
    """Return the current files of a Delta table, or refuse a table in another format that has a log."""
    if kind == "Delta":
        return delta_files(root)
    raise InputError(
        f"{root}: it is an Apache {kind} table, whose folder also holds rows that were deleted or replaced; "
        "write its rows to Parquet with the engine that made it"
    )


def _logged_tables(files: list[Location]) -> Iterator[tuple[Location, str, list[Location]]]:
    """Yield the root, the format and the files of each such table that some of the files lie in."""
    table_format = cache(_table_format)
    tables: dict[Location, list[Location]] = defaultdict(list)
    for file in files:
        if file.partition is None and file.suffix == ".parquet" and not file.is_web:
            root = next(filter(table_format, _possible_roots(file)), None)
            if root is not None:
                tables[root].append(file)
    for root, own in tables.items():
        yield root, str(table_format(root)), own


def _possible_roots(file: Location) -> Iterator[Location]:
    """Yield the folders above a file up to the one that was given, and on through those of partitions."""
    url, depth = file.url, file.inside.count("/")
    while (url := url.rpartition("/")[0]) and not url.endswith(":/"):
        name = url.rpartition("/")[2]
        # Asking a remote store about each of thousands of partitions would be slow.
        if "=" not in name or not file.is_url:
            yield Location(url, url, file.storage_options)
        if depth <= 0 and "=" not in name and name != "data":
            return
        depth -= 1


def _by_logs(files: list[Location]) -> list[Location]:
    """Of the files that lie in a Delta table, keep those that its latest version has."""
    current: dict[str, Location | None] = {}
    for root, kind, own in _logged_tables(files):
        logged = {file.url: file for file in _table_files(root, kind)}
        current |= {file.url: logged.get(file.url) for file in own}
    return [
        replace(file, partition=entry.partition) for file in files if (entry := current.get(file.url, file))
    ]


def _notices_of_logs(files: list[Location]) -> list[str]:
    """Return a notice for each table with a log whose files were named one by one.

    Such files are read all the same, since they may be an earlier version that was meant.
    """
    return [
        f"{root}: files of this {kind} table were given one by one, so its log is not followed, and rows "
        "that were deleted may be among them."
        for root, kind, _ in _logged_tables(files)
    ]


def _without_results(base: Location, names: list[str]) -> list[str]:
    """Leave out what dclust wrote into run folders. A user's own files there are still data."""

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
    """Return the files and folders that a glob matches, in natural order."""
    # A folder that exists is meant as it is written, even with brackets in its name.
    folders = [location.given[: slash.end()] for slash in re.finditer("/", location.given)]
    fixed = max(
        (each for each in folders if not glob.has_magic(each) or os.path.isdir(each)), key=len, default=""
    )
    base = Location.of(fixed or ".", location.storage_options)
    pattern = location.given[len(fixed) :]
    if location.is_url:
        names = base.ask(
            lambda system, path: [
                name.removeprefix(path.rstrip("/") + "/")
                for name in system.glob(f"{path.rstrip('/')}/{pattern}")
            ]
        )
    else:
        names = list(set(_local_matches(base, pattern.split("/")))) if base.is_folder() else []
    names = [name for name in names if not _is_passed_over(name, pattern)]
    if "**" in pattern:
        names = _without_results(base, names)
    names.sort(key=natural_order)
    matches = [replace(base / name, given=fixed + name, inside=name) for name in names]
    # ** matches folders as well as the files in them.
    return [each for each in matches if "**" not in pattern or each.suffix == ".zarr" or not each.is_folder()]


def _local_matches(folder: Location, parts: list[str]) -> Iterator[str]:
    """Yield what a pattern matches below a folder.

    The glob module would pass over a folder that cannot be listed, and go round a loop of links.
    """
    part, *rest = parts
    if part == "**":
        pattern = "/".join(parts)
        names = folder.files(skip=lambda name: _is_hidden_folder(name) and not _is_spelled(name, pattern))
        _check_links(folder, names)
        paths = {str(path) for name in names for path in (name, *PurePosixPath(name).parents[:-1])}
        yield from (path for path in paths if _is_match(path.split("/"), [each for each in parts if each]))
        return
    if not part:  # a doubled or closing slash
        yield from _local_matches(folder, rest) if rest else [""]
        return
    if glob.has_magic(part):
        entries = [entry for entry in folder.entries() if fnmatch.fnmatchcase(entry.name, part)]
        found = {entry.name: is_folder_entry(entry) for entry in entries}
    else:
        path = (folder / part).url
        if not os.path.lexists(path) and not os.access(folder.url, os.X_OK):
            raise not_a_file(folder / part)
        found = {part: os.path.isdir(path)} if os.path.lexists(path) else {}
    for name, is_folder in found.items():
        if not rest:
            yield name
        elif _is_hidden_folder(name) and not _is_spelled(name, part):
            continue
        elif is_folder:
            yield from (f"{name}/{below}".rstrip("/") for below in _local_matches(folder / name, rest))
        else:
            _check_links(folder, [name])


def _is_match(names: list[str], parts: list[str]) -> bool:
    """Tell whether the names along a path fit the parts of a pattern, where ** stands for any number."""
    if not parts or not names:
        return not parts and not names
    if parts[0] == "**":
        return len(parts) == 1 or any(_is_match(names[at:], parts[1:]) for at in range(len(names)))
    return fnmatch.fnmatchcase(names[0], parts[0]) and _is_match(names[1:], parts[1:])


def _is_spelled(name: str, pattern: str) -> bool:
    """Tell whether a pattern asks for a hidden name, by spelling at least its first character."""
    return any(part[:1] == name[0] and fnmatch.fnmatchcase(name, part) for part in pattern.split("/"))


def _is_passed_over(path: str, pattern: str) -> bool:
    """Tell whether a match is hidden, or is bookkeeping that lies beside the data."""
    *folders, name = path.split("/")
    if name.startswith((".", "~$")) or _SPARK_FILE.fullmatch(name):
        return True
    if _data_suffix(name) not in _DATA_SUFFIXES[0] | {".zarr", ".txt"}:
        folders.append(name)
    return any(_is_hidden_folder(folder) and not _is_spelled(folder, pattern) for folder in folders)


def data_files(names: list[str], place: str) -> list[str]:
    """Return those of a folder's or an archive's files that hold data, with part2 before part10."""
    shown = _visible(names)
    for suffixes in (*_DATA_SUFFIXES, _UNREAD_SUFFIXES):
        if found := [name for name in shown if _data_suffix(name) in suffixes]:
            return sorted(found, key=natural_order)
    if len(shown) == 1:
        return shown
    raise InputError(
        f"{place}: it holds no file with the suffix of a table or an array; list the files themselves"
    )


def is_named_as_table(location: Location) -> bool:
    """Tell whether a file's suffix is that of a table, packed or not."""
    return location.suffix in _PACKED | _DATA_SUFFIXES[0] - {".data", ".npy", ".npz", ".h5", ".hdf5"}


def is_named_as_dense_table(location: Location) -> bool:
    """Tell whether a file's suffix, below that of any compression, rules out a format of sparse rows."""
    return _data_suffix(location.name) in _DATA_SUFFIXES[0] - {".data", ".zip"} | _DATA_SUFFIXES[1]


def _visible(names: list[str]) -> list[str]:
    """Leave out hidden files, notes, and the files that Spark keeps for itself."""

    def is_visible(path: str) -> bool:
        *folders, name = path.split("/")
        is_aside = re.match(r"(?i)[._]|~\$|readme|licen[cs]e", name) or _SPARK_FILE.fullmatch(name)
        return not is_aside and not any(map(_is_hidden_folder, folders))

    return list(filter(is_visible, names))


def _data_suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return path.with_suffix("").suffix if path.suffix in _PACKED else path.suffix
