"""These checks keep dclust from replacing an input, or any file that it did not write.

The first part checks the place of an output before anything is written. The second knows which files are
dclust's own, and alone removes or replaces them: a run lists its files in a manifest, and a Zarr store needs
none, since its metadata names every chunk.
"""

import filecmp
import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from dclust.errors import InputError
from dclust.files.atomic import UNFINISHED, copy_files, is_partial, write_atomically
from dclust.files.credentials import without_secrets
from dclust.files.faults import UnreachableError
from dclust.files.layout import (
    CENTERS,
    CHECKPOINT,
    CLAIM,
    CONFIDENCE,
    DESCRIPTION,
    LABELS,
    LEASE,
    LOCK,
    LOG,
    MANIFEST,
    MEMBERSHIPS,
    MISMATCH_ERRORS,
    MODEL,
    NAMES,
    PAGE,
    PARTS,
    REPORT_DATA,
    ROW_ARRAYS,
    STEP,
    STEP_NAME,
    STEPS,
    SUMMARY,
    TREE,
    begins_as,
    is_foreign,
    is_report,
    marked,
    parse_json,
    read_checked,
    read_marked,
    whole_run,
)
from dclust.files.locations import ZARR_MARKS, AnyPath, Location
from dclust.files.portable import reserved_name_in

MAP_ARRAYS = "dclust_arrays"  # the attribute in which a map in Zarr lists the arrays that dclust wrote
_KIND = "dclust manifest"
_REPORT = (PAGE, REPORT_DATA, NAMES)
_TREE_FILES = ("linkage.csv", "leaves.csv", "tree.nwk")
# The methods of dclust 0.1.0 that wrote more than labels, centers and a model.
_METHODS_WITH = {
    TREE: ("agglomerative", "divisive"),
    CONFIDENCE: ("mixture", "fuzzy", "fuzzy-kmodes", "ensemble", "consensus"),
    MEMBERSHIPS: ("additive",),
}
# A manifest that came with a folder from elsewhere can claim no other names than these.
_RESULT = re.compile(
    rf"summary\.json|(steps/{STEP_NAME}/)?(step\.json|centers\.csv"
    r"|\w+\.zarr/(zarr\.json|c/\d+(/0)?)"
    r"|tree/(linkage\.csv|leaves\.csv|tree\.nwk)"
    r"|model/(model\.json|arrays-[0-9a-f]{16}\.npz))"
)

SUFFIXES = (".csv", ".parquet", ".zarr")
_BOOKKEEPING = (SUMMARY, MANIFEST, CHECKPOINT, LOG, LOCK, LEASE)
_ZARR_FILE = re.compile(r"(.+/)?(zarr\.json|c(/\d+)*)")
_SYNONYMS = {"s3a": "s3", "gcs": "gs", "abfss": "az", "abfs": "az"}


# Checking the place of an output.


def check_output(
    out: AnyPath,
    overwrite: bool,
    suffixes: tuple[str, ...] = SUFFIXES,
    inputs: Iterable[AnyPath] = (),
    *,
    author: str = "export",
) -> Location:
    """Refuse a file or a Zarr store that cannot or must not be written, and return its location.

    `inputs` are files, folders, globs or runs. A store is replaced only if it is by the same `author`.
    """
    out = output_location(out)
    if out.suffix not in suffixes:
        raise InputError(f"{out}: the name must end in {' or '.join(suffixes)}, which sets the format")
    target = _real(out)
    _check_writable(out, target.parent)
    is_folder = target.is_folder()
    # All that a killed writer leaves in a remote folder may be a partial.
    is_empty = is_folder and all(target.is_url and is_partial(name) for name in target.names())
    if target.exists() and not overwrite and not (is_empty and target.is_url):
        raise InputError(f"{out}: it exists already; choose another name, or use --overwrite")
    _check_spares_inputs(out, [target], inputs, is_data=out.suffix in (".csv", ".parquet", ".npy", ".nc"))
    _check_spares_runs(out, target)
    if is_folder:
        if out.suffix != ".zarr" or not (
            is_empty or _is_unfinished(target) or store_author(target) == author
        ):
            raise InputError(
                f"{out}: it is a folder with files that this command did not write; "
                "remove it, or choose another name"
            )
    elif not target.is_url and target.exists() and not target.is_file():
        raise InputError(f"{out}: it is a pipe, a device or a loop of links; choose another name")
    return out


def check_folder_output(out: AnyPath, inputs: Iterable[AnyPath]) -> None:
    """Refuse a folder for shards if it would hold an input, or lie in an input or in a part of a run."""
    folder = _real(out := output_location(out))
    if folder.is_file():
        raise InputError(f"{out}: it is a file, not a folder; choose another name")
    _check_writable(out, folder)
    # A shard stands for the folder, which may not exist yet.
    _check_spares_inputs(out, [folder, folder / "part-00000.parquet"], inputs, is_data=True)
    _check_spares_runs(out, folder)


def check_run_folder(out: AnyPath, inputs: Iterable[AnyPath]) -> None:
    """Refuse a folder for a run if the run would replace an input, or be a store or a part of another run.

    The folder may hold inputs of the user's, and may lie in a folder of inputs, whose reader skips runs.
    """
    folder = _real(out := output_location(out))
    _check_writable(out, folder)
    check_run_spares_inputs(out, inputs)
    _check_spares_runs(out, folder)
    _check_is_no_store(out, folder)
    if begins_as(folder / DESCRIPTION, "dclust model"):
        raise InputError(f"{out}: a saved model is there; choose another --out")


def check_run_spares_inputs(out: Location, inputs: Iterable[AnyPath]) -> None:
    """Raise InputError if a run in this folder would replace one of the inputs, or lie in one."""
    folder = _real(out)
    own = [folder / name for name in (*_BOOKKEEPING, *(owned_files(folder) if is_run(folder) else ()))]
    # A search of all subfolders skips the files of runs.
    _check_spares_inputs(out, own, (each for each in inputs if "**" not in Location.of(each).given))


def check_model_folder(out: AnyPath) -> Location:
    """Refuse a folder for a saved model if the model would replace or hide that of a run."""
    folder = _real(out := output_location(out))
    if CHECKPOINT not in folder.url.split("/"):  # there a run is saving its own
        if folder.is_file():
            raise InputError(f"{out}: a model is a folder, and this is a file; choose another path")
        _check_writable(out, folder)
        if is_run(folder):
            raise InputError(f"{out}: a run is there, with a model of its own; choose another path")
        _check_spares_runs(out, folder)
        _check_is_no_store(out, folder)
    return out


def check_page(out: AnyPath, run: AnyPath) -> Location:
    """Refuse a place for the report of a run, and return its location."""
    if _real(output_location(out)).url == _real(Location.of(run) / PAGE).url:
        return Location.of(out)
    return check_output(out, True, (".html", ".htm"), [run])


def check_apart(out: AnyPath, other: AnyPath, what: str) -> None:
    """Refuse two outputs of one command if one would be, or lie in, the other."""
    first, second = (f"{_address(_real(output_location(each)))}/" for each in (out, other))
    if first.startswith(second) or second.startswith(first):
        raise InputError(f"{out}: {what} names the same file, or one within it; choose another")


def is_same_file(first: AnyPath, second: AnyPath) -> bool:
    """Tell whether two URLs name one place, or two paths lead to one file or folder that exists."""
    one, other = Location.of(first), Location.of(second)
    if one.is_url or other.is_url:
        return _address(one) == _address(other)
    with suppress(ValueError):
        return (identity := _identity(one)) is not None and identity == _identity(other)
    return False


def output_location(out: AnyPath) -> Location:
    """Return an output's location, or raise InputError if nothing could be written there."""
    location = Location.of(out)
    check_path(location)
    if not location.is_url:
        if name := reserved_name_in(location.given.removeprefix("file://")):
            raise InputError(f"{location}: Windows allows no file called {name!r}; choose another name")
        return location
    protocol, _, path = location.url.partition("://")
    if location.is_web:
        raise InputError(f"{location}: a web server takes no output; give a path, or a URL such as s3://...")
    if "::" in protocol or "::" in path:
        raise InputError(f"{location}: an output cannot be a chain of URLs; give the store's own URL")
    if "?" in path and "=" in path:
        raise InputError(f"{location}: an output's URL cannot have a query; use --storage-option")
    parts = path.removeprefix("/").removesuffix("/").split("/")
    if {"", ".", ".."} & set(parts):  # an object store would take them for names
        raise InputError(f"{location}: a part of its path is empty, . or ..; write the URL without it")
    return location


def check_path(path: AnyPath) -> None:
    """Raise InputError if a path holds a character that no path can."""
    text = str(path) if isinstance(path, Location) else os.fspath(path)
    with suppress(UnicodeError):
        if b"\0" not in os.fsencode(text):
            return
    raise InputError(f"{text[:200]!r} holds a character that no path can; remove it")


def recorded_files(recipe: dict[str, Any]) -> list[str]:
    """Return the paths in the record that a dataset or a run keeps of its input."""
    return [file["path"] for file in recipe.get("files") or ()]


def _check_writable(out: Location, folder: Location) -> None:
    """Raise InputError if `folder` cannot be created or written to. A store says so at the first write."""
    if folder.is_url:
        if folder.is_file():
            raise InputError(f"{out}: {folder.name} is a file, not a folder; choose another place")
        return
    try:
        nearest = next(path for each in (folder, *folder.parents) if (path := Path(each)).exists())
        Path(out).exists()
    except OSError as error:
        raise InputError(f"{str(out)[:200]}: {error.strerror}; choose another place") from error
    if not nearest.is_dir():
        raise InputError(f"{out}: {nearest.name} is a file, not a folder; choose another place")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{out}: you may not write to {nearest}; choose another place")


def _check_spares_inputs(
    out: Location, replaced: list[Location], inputs: Iterable[AnyPath], *, is_data: bool = False
) -> None:
    """Raise InputError if an output, which replaces these places, would overwrite an input or lie in one.

    `is_data` says that a folder or a glob of inputs would take the output for one of them next time.
    """
    targets = {_identity(place) for place in replaced} - {None}
    folders = {place.parent for place in replaced}
    around = {_identity(each) for each in folders.union(*(folder.parents for folder in folders))}
    for given in _inputs_beside(out, inputs):
        is_glob = glob.has_magic(given.url) and (given.is_url or not given.exists())
        is_inside = is_glob and is_data and any(_matches(place, given) for place in replaced)
        for source in _sources(given, replaced) if is_glob else [_real(given)]:
            if (identity := _identity(source)) is None:
                continue
            if targets and not targets.isdisjoint(map(_identity, (source, *source.parents))):
                raise InputError(f"{out}: this would write over the input {source}; choose another name")
            if identity in around:
                is_inside |= _is_store(source) or (is_data and not _holds_results(source))
        if is_inside:
            raise InputError(f"{out}: this would write into the input {given}; choose a place outside it")


def _inputs_beside(out: Location, inputs: Iterable[AnyPath]) -> Iterator[Location]:
    """Yield the inputs and globs that are local, or remote, as the output is.

    A local run also stands for the files that it was fitted on.
    """
    for given in dict.fromkeys(map(Location.of, inputs)):
        check_path(given)
        found = [given.url]
        if not given.is_url and given.is_folder():
            run = whole_run(given.parent if given.name == MODEL else given)
            if summary := read_marked(run / SUMMARY, "dclust run"):
                found += recorded_files(summary["input"])
        # An input is only looked at if it lies around the output, and so in the same store.
        yield from (Location.of(url, out.storage_options) for url in found if ("://" in url) == out.is_url)


def _sources(pattern: Location, replaced: list[Location]) -> Iterator[Location]:
    """Yield what a glob finds. A store is not listed: there only the replaced places are tried."""
    if not pattern.is_url:
        yield from map(_real, glob.iglob(pattern.url, recursive=True))
        return
    places = {each for place in replaced for each in (place, *place.parents)}
    for place in places:
        if _matches(place, pattern) and not _matches(place.parent, pattern) and place.exists():
            yield place


def _matches(place: Location, glob_pattern: Location) -> bool:
    """Tell whether a glob would find a file, or a folder around it, that need not exist yet."""
    path, pattern = (PurePosixPath("/", _address(each)) for each in (place, _real(glob_pattern)))
    if "**" in str(pattern):
        return fnmatch.fnmatchcase(str(path), str(pattern).replace("**/", "*"))
    return any(each.match(str(pattern)) for each in (path, *path.parents))


def _check_spares_runs(out: Location, target: Location) -> None:
    """Raise InputError if the target is a part of a run that lies around it.

    A run's names are reserved even where it has no such file, since readers would take the output for one.
    """
    for run in target.parents:
        name = target.url.removeprefix(run.url).strip("/")
        parts, top = name.split("/"), {*PARTS, *_BOOKKEEPING, *_REPORT}
        # Most names are no run's, and a user of a store may have no right to read the folders above.
        if (parts[0] not in top and not parts[0].endswith(".zarr")) or not _is_visibly_run(run):
            continue
        if parts[0] == STEPS and len(parts) > 1 and (run / STEPS / parts[1] / STEP).is_file():
            parts, top = parts[2:], {*PARTS, STEP}
        is_reserved = not parts or parts[0] in (*ROW_ARRAYS, CHECKPOINT, LEASE) or "/".join(parts) in top
        if is_reserved or any(f"{file}/".startswith(f"{name}/") for file in owned_files(run)):
            raise InputError(f"{out}: this would write over a part of the run {run}; choose another name")


def _is_visibly_run(folder: Location) -> bool:
    try:
        return is_run(folder)
    except UnreachableError as error:
        if isinstance(error.__cause__, PermissionError):
            return False
        raise


def _check_is_no_store(out: Location, folder: Location) -> None:
    if _is_store(folder):
        raise InputError(f"{out}: it is a Zarr store; choose another folder")


def _is_store(folder: Location) -> bool:
    return any((folder / name).read_if_present(1) is not None for name in ZARR_MARKS)


def _holds_results(folder: Location) -> bool:
    """Return whether a folder is a run, a step of one, or a saved model."""
    return is_run(whole_run(folder)) or begins_as(folder / DESCRIPTION, "dclust model")


def _real(place: AnyPath) -> Location:
    """Return a location with its symbolic links resolved."""
    location = Location.of(place)
    return location if location.is_url else Location.of(os.path.realpath(location))


def _address(location: Location) -> str:
    """Return a path, or a URL in the one spelling by which it is compared."""
    if not location.is_url:
        return location.url
    protocol, _, path = without_secrets(location.url).partition("://")
    return f"{_SYNONYMS.get(protocol, protocol)}://{path.strip('/')}"


def _identity(place: Location) -> str | tuple[int, int] | None:
    """Return what tells a file from all others, or None for a local one that does not exist.

    A device and an inode see through links, mounts and the case of letters.
    """
    if place.is_url:
        return _address(place)
    with suppress(OSError):
        status = os.stat(place)
        # Some network drives of Windows give every file the inode 0.
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(place))
    return None


# The files that dclust wrote.


def is_run(place: AnyPath) -> bool:
    """Tell whether a folder holds a run, whether finished or not."""
    folder = Location.of(place)
    return folder.name != CHECKPOINT and (
        begins_as(folder / SUMMARY, "dclust run")
        or begins_as(folder / CHECKPOINT / CLAIM, "dclust checkpoint")
        or (folder / MANIFEST).is_file()
    )


def owned_files(place: AnyPath) -> set[str]:
    """Return the results in a run folder that dclust wrote, as paths relative to it."""
    run = Location.of(place)
    manifest = read_checked(run / MANIFEST, _KIND, "remove it, and try again")
    names = set(filter(_RESULT.fullmatch, manifest["files"] if manifest else _files_without_manifest(run)))
    arrays = {name.partition(".zarr/")[0] for name in names if ".zarr/" in name}
    foreign_arrays = {array for array in arrays if not _is_row_array(run / f"{array}.zarr")}
    names = {name for name in names if name.partition(".zarr/")[0] not in foreign_arrays}
    return _regular_files(run, names) | _report_files(run)


def _regular_files(folder: Location, names: set[str]) -> set[str]:
    """Return those of these paths in a folder at which there is a file."""
    if folder.is_url:  # a listing answers for a thousand files at once
        return names & _files_of_parts(folder, {name.partition("/")[0] for name in names})
    real = _real(folder)
    # A link was made by the user, and what lies behind it is not in this folder.
    return {name for name in names if (real / name).is_file() and _real(real / name) == real / name}


def _files_of_parts(folder: Location, parts: set[str]) -> set[str]:
    """Return the files that are, or lie below, these entries of a folder. Its other entries may be vast."""
    found = set()
    for part in parts and parts.intersection(folder.names()):
        is_folder = not part.endswith((".json", ".csv")) and (folder / part).is_folder()
        found |= {f"{part}/{name}" for name in (folder / part).files()} if is_folder else {part}
    return found


def _is_row_array(store: Location) -> bool:
    """Tell whether a store holds a run's labels or another per-row output that a model declared.

    A store without metadata counts too, since a removal that was cut off leaves it so.
    """
    if store.name in ROW_ARRAYS or not (store / "zarr.json").exists():
        return True
    return bool(_json_in(store / "zarr.json").get("attributes") == {"dclust": {"holds": store.stem}})


def add_results(staging: Location, run: Location, part: str) -> set[str]:
    """Link the results below `part` into the run folder, beside those that it has, and return their names."""
    owned, new = owned_files(run), {name for name in _staged_files(staging) if name.startswith(f"{part}/")}
    _check_free(run, new, owned)
    _write_manifest(run, owned | new)
    copy_files(staging, run, new)
    return new


def replace_results(staging: Location, run: Location, added: set[str]) -> None:
    """Put the staged results in place of the run's own, and leave it without a summary.

    The manifest covers the old and the new files meanwhile, so this can be done again after a crash.
    `added` are the staged files that are in place already.
    """
    owned = owned_files(run)
    new = {name for name in _staged_files(staging) if name not in _REPORT or not is_foreign(run / name)}
    _check_free(run, new, owned)
    _write_manifest(run, owned | new | {SUMMARY})
    (run / SUMMARY).unlink()
    run.remove(owned - added)
    copy_files(staging, run, new - (owned & added))
    _write_manifest(run, new | {SUMMARY})


def remove_results(run: Location) -> None:
    """Remove the results that dclust wrote in a run folder, and their manifest."""
    run.remove(owned_files(run))
    (run / MANIFEST).unlink()


def link_staged(source: Location, target: Location, *, but: str = "") -> None:
    """Link the results of one staging folder into another. Such folders hold no files of the user's."""
    copy_files(source, target, _staged_files(source) - {but})


def _check_free(run: Location, names: set[str], owned: set[str]) -> None:
    """Raise InputError if a file or a link of the user's is where one of these files must go."""
    folders = {str(parent) for name in names for parent in PurePosixPath(name).parents[:-1]}
    if run.is_url:
        taken = list(_regular_files(run, (names - owned) | folders))
    else:
        taken = [name for name in names if name not in owned and (run / name).exists()]
        taken += [name for name in folders if (run / name).is_link() or (run / name).is_file()]
    if taken:
        raise InputError(
            f"{run / min(taken)}: dclust did not write it, and the run needs its place; "
            "move it, and give the command again"
        )


def _is_unfinished(store: Location) -> bool:
    """Tell whether a remote folder holds nothing but a Zarr store whose writer was cut off."""
    return (store / UNFINISHED).is_file() and all(
        name == UNFINISHED or _ZARR_FILE.fullmatch(name) for name in store.files(skip=is_partial)
    )


def store_author(place: AnyPath) -> str | None:
    """Return "generate" or "export" for a Zarr store that holds only what that kind of command wrote."""
    store = Location.of(place)
    metadata = _json_in(store / "zarr.json")
    if not isinstance(attributes := metadata.get("attributes"), dict):
        return None
    arrays, mark = [""], attributes.get("dclust")
    if is_map := isinstance(attributes.get(MAP_ARRAYS), list):
        arrays = []
    elif isinstance(mark, dict) and metadata.get("node_type") == "group":
        arrays = ["indptr", "indices", "data"] if mark.get("sparse") else ["numbers", "codes"]
        arrays += ["weights"] * bool(mark.get("weighted"))
    elif attributes != {"generator": "dclust"} and not (isinstance(mark, dict) and "holds" in mark):
        return None
    ours = {"zarr.json"} | {
        f"{array}/{name}".lstrip("/")
        for array in arrays
        for name in _array_files(store / array if array else store)
    }
    if is_map:  # its arrays have any number of dimensions
        names = "|".join(re.escape(str(name)) for name in attributes[MAP_ARRAYS])
        ours |= {name for name in store.files() if re.fullmatch(rf"({names})/(zarr\.json|c(/\d+)*)", name)}
    has_link = not store.is_url and any(path.is_symlink() for path in Path(store).rglob("*"))
    if has_link or not ours.issuperset(store.files(skip=is_partial)):
        return None
    return "export" if mark or is_map else "generate"


def _array_files(array: Location) -> Iterator[str]:
    """Yield the metadata of a Zarr array that is chunked by rows, and the chunks that it accounts for."""
    metadata, names = _json_in(array / "zarr.json"), (array / "c").names()
    with suppress(*MISMATCH_ERRORS):
        n_rows, *trailing = metadata["shape"]
        n_chunks = -(-n_rows // metadata["chunk_grid"]["configuration"]["chunk_shape"][0])
        yield "zarr.json"
        for name in names:
            if re.fullmatch("0|[1-9][0-9]*", name) and int(name) < n_chunks:
                yield f"c/{name}" + "/0" * len(trailing)


def _files_without_manifest(run: Location) -> Iterator[str]:
    """Yield the files of a run of dclust 0.1.0: those that its summary or its checkpoint accounts for."""
    if summary := read_marked(run / SUMMARY, "dclust run"):
        yield SUMMARY
        for name, result in summary["steps"].items():
            files = (STEP, *_step_files(run / STEPS / name, result["use"]))
            yield from (f"{STEPS}/{name}/{file}" for file in files)
        yield from _step_files(run, result["use"])  # the last step's results are also at the top
    for file in () if run.is_url else _staged_files(run / CHECKPOINT):
        with suppress(OSError):
            if filecmp.cmp(run / CHECKPOINT / file, run / file, shallow=False):
                yield file


def _step_files(folder: Location, method: str) -> Iterator[str]:
    """Yield the files that dclust 0.1.0 wrote for a step of this method."""
    yield CENTERS
    for array in ROW_ARRAYS:
        if array == LABELS or method in _METHODS_WITH[array]:
            yield from (f"{array}/{name}" for name in ("zarr.json", *_array_files(folder / array)))
    yield from (f"{MODEL}/{DESCRIPTION}", f"{MODEL}/{_json_in(folder / MODEL / DESCRIPTION).get('arrays')}")
    if method in _METHODS_WITH[TREE]:
        yield from (f"{TREE}/{name}" for name in _TREE_FILES)


def _staged_files(staging: Location) -> set[str]:
    """Return the results in a staging folder, as paths relative to it."""
    names = staging.files() if staging.is_url or staging.is_folder() else ()
    return {name for name in names if name in _REPORT or _RESULT.fullmatch(name)} - {SUMMARY}


def _report_files(folder: Location) -> set[str]:
    """Return a folder's report and names. No manifest lists them, as commands may add them later."""
    return {name for name in _REPORT if is_report(folder / name)}


def _write_manifest(run: Location, names: set[str]) -> None:
    write_atomically(run / MANIFEST, marked(_KIND, {"files": sorted(names - {*_REPORT})}))


def _json_in(path: Location) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty one if the file is absent or damaged."""
    with suppress(OSError):
        text = path.read_if_present()  # outside the next block, since a store's fault is a ValueError too
        with suppress(ValueError):
            if text and isinstance(content := parse_json(text), dict):
                return content
    return {}
