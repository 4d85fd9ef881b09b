"""The checks that come before any write: an output must spare the inputs, and the files of every run."""

import fnmatch
import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dclust.errors import InputError
from dclust.files.layout import (
    CHECKPOINT,
    DESCRIPTION,
    EVIDENCE,
    MANIFEST,
    MODEL,
    PAGE,
    PARTS,
    ROW_ARRAYS,
    STEP,
    STEPS,
    SUMMARY,
    begins_as,
    read_marked,
    whole_run,
)
from dclust.files.manifest import is_run, owned_files, store_author

SUFFIXES = (".csv", ".parquet", ".zarr")
Place = str | os.PathLike[str]
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_BOOKKEEPING = (SUMMARY, MANIFEST, CHECKPOINT, "log.jsonl", ".lock")


def check_output(
    out: Place,
    overwrite: bool,
    suffixes: tuple[str, ...] = SUFFIXES,
    inputs: Iterable[Place] = (),
    *,
    author: str = "export",
) -> Path:
    """Refuse a file or a Zarr store that cannot or must not be written, and return its path.

    `inputs` are files, folders, globs or runs. A store is replaced only if it is by the same `author`.
    """
    path = local_path(out)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name must end in {' or '.join(suffixes)}, which sets the format")
    target, is_store = _real(path), path.suffix.lower() == ".zarr"
    _check_writable(out, target.parent)
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{out}: it exists already; choose another name, or use --overwrite")
    _check_spares_inputs(out, [target], inputs, is_data=path.suffix.lower() in (".csv", ".parquet", ".npy"))
    _check_spares_runs(out, target)
    if target.is_dir():
        if not is_store or (any(target.iterdir()) and store_author(target) != author):
            raise InputError(
                f"{out}: it is a folder with files that this command did not write; "
                "remove it, or choose another name"
            )
    elif os.path.lexists(target) and not target.is_file():
        raise InputError(f"{out}: it is a pipe, a device or a loop of links; choose another name")
    return path


def check_run_folder(out: Place, inputs: Iterable[Place]) -> None:
    """Refuse a folder for a run if the run would replace an input, or be a store or a part of another run.

    The folder may hold inputs of the user's, and may lie in a folder of inputs, whose reader skips runs.
    """
    folder = _real(local_path(out))
    _check_writable(out, folder)
    own = [folder / name for name in (*_BOOKKEEPING, *(owned_files(folder) if is_run(folder) else ()))]
    # A search of all subfolders skips the files of runs.
    _check_spares_inputs(out, own, (each for each in inputs if "**" not in os.fspath(each)))
    _check_spares_runs(out, folder)
    _check_is_no_store(out, folder)
    if begins_as(folder / DESCRIPTION, "dclust model"):
        raise InputError(f"{out}: a saved model is there; choose another --out")


def check_model_folder(out: Place) -> Path:
    """Refuse a folder for a saved model if the model would replace or hide that of a run."""
    folder = _real(path := local_path(out))
    if folder.is_file():
        raise InputError(f"{out}: a model is a folder, and this is a file; choose another path")
    if CHECKPOINT not in folder.parts:  # there a run is saving its own
        _check_writable(out, folder)
        if is_run(folder):
            raise InputError(f"{out}: a run is there, with a model of its own; choose another path")
        _check_spares_runs(out, folder)
        _check_is_no_store(out, folder)
    return path


def check_page(out: Place, run: Path) -> Path:
    """Refuse a place for the report of a run, and return its path."""
    if _real(local_path(out)) == _real(run / PAGE):
        return local_path(out)
    return check_output(out, True, (".html", ".htm"), [run])


def check_apart(out: Place, other: Place, what: str) -> None:
    """Refuse two outputs of one command if one would be, or lie in, the other."""
    first, second = _real(local_path(out)), _real(local_path(other))
    if first.is_relative_to(second) or second.is_relative_to(first):
        raise InputError(f"{out}: {what} names the same file, or one within it; choose another")


def is_same_file(first: Place, second: Place) -> bool:
    """Tell whether two paths lead to one file or folder that exists."""
    with suppress(OSError, ValueError):
        return os.path.samefile(os.path.expanduser(first), os.path.expanduser(second))
    return False


def local_path(out: Place) -> Path:
    """Return an output's path, or raise InputError if no file could have it."""
    if "://" in os.fspath(out):
        raise InputError("the output must be a local path, not a URL; write it here, then copy it")
    check_path(out)
    return Path(os.path.expanduser(out))


def check_path(path: Place) -> None:
    """Raise InputError if a path holds a character that no path can."""
    with suppress(UnicodeError):
        if b"\0" not in os.fsencode(path):
            return
    raise InputError(f"{os.fspath(path)[:200]!r} holds a character that no path can; remove it")


def recorded_files(recipe: dict[str, Any]) -> list[str]:
    """Return the paths in the record that a dataset or a run keeps of its input."""
    return [file["path"] for file in recipe.get("files") or ()]


def _check_writable(out: Place, folder: Path) -> None:
    try:
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        local_path(out).exists()
    except OSError as error:
        raise InputError(f"{os.fspath(out)[:200]}: {error.strerror}; choose another place") from error
    if not nearest.is_dir():
        raise InputError(f"{out}: {nearest.name} is a file, not a folder; choose another place")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{out}: you may not write to {nearest}; choose another place")


def _check_spares_inputs(
    out: Place, replaced: list[Path], inputs: Iterable[Place], *, is_data: bool = False
) -> None:
    """`is_data` says that a folder or a glob of inputs would take the output for one of them next time."""
    # Files are compared by device and inode, which sees through links, mounts and the case of letters.
    targets = {_identity(path) for path in replaced} - {None}
    around = {_identity(parent) for parent in {parent for path in replaced for parent in path.parents}}
    for given in _local_inputs(inputs):
        is_glob = glob.has_magic(given) and not os.path.lexists(given)
        is_inside = is_glob and is_data and any(_matches(path, given) for path in replaced)
        for source in map(_real, glob.iglob(given, recursive=True) if is_glob else [given]):
            if (identity := _identity(source)) is None:
                continue
            if targets and not targets.isdisjoint(map(_identity, (source, *source.parents))):
                raise InputError(f"{out}: this would write over the input {source}; choose another name")
            if identity in around:
                is_inside |= _is_store(source) or (is_data and not _holds_results(source))
        if is_inside:
            raise InputError(f"{out}: this would write into the input {given}; choose a place outside it")


def _local_inputs(inputs: Iterable[Place]) -> Iterator[str]:
    """Yield absolute paths and globs. A run also stands for the files that it was fitted on."""
    for given in dict.fromkeys(os.fspath(each).removeprefix("file://") for each in inputs):
        if "://" in given:
            continue
        check_path(given)
        yield (path := os.path.abspath(os.path.expanduser(given)))
        if os.path.isdir(path):
            run = whole_run(os.path.dirname(path) if os.path.basename(path) == MODEL else path)
            if summary := read_marked(run / SUMMARY, "dclust run"):
                yield from (file for file in recorded_files(summary["input"]) if "://" not in file)


def _matches(path: Path, pattern: str) -> bool:
    """Tell whether a glob would find a file, or a folder around it, that need not exist yet."""
    pattern = os.path.realpath(pattern)
    if "**" in pattern:
        return fnmatch.fnmatchcase(str(path), pattern.replace("**/", "*"))
    return any(place.match(pattern) for place in (path, *path.parents))


def _check_spares_runs(out: Place, target: Path) -> None:
    """A run keeps its names to itself even where it has no such file, since readers would take it for one."""
    for run in filter(is_run, target.parents):
        name = target.relative_to(run).as_posix()
        parts, top = name.split("/"), {*PARTS, *_BOOKKEEPING, PAGE, EVIDENCE}
        if parts[0] == STEPS and len(parts) > 1 and os.path.isfile(run / STEPS / parts[1] / STEP):
            parts, top = parts[2:], {*PARTS, STEP}
        is_reserved = not parts or parts[0] in (*ROW_ARRAYS, CHECKPOINT) or "/".join(parts) in top
        if is_reserved or any(f"{file}/".startswith(f"{name}/") for file in owned_files(run)):
            raise InputError(f"{out}: this would write over a part of the run {run}; choose another name")


def _check_is_no_store(out: Place, folder: Path) -> None:
    if _is_store(folder):
        raise InputError(f"{out}: it is a Zarr store; choose another folder")


def _is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in _ZARR_METADATA)


def _holds_results(folder: Path) -> bool:
    return is_run(whole_run(folder)) or begins_as(folder / DESCRIPTION, "dclust model")


def _real(path: Place) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None
