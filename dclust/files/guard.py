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
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import (
    CENTERS,
    CHECKPOINT,
    CLAIM,
    CONFIDENCE,
    DESCRIPTION,
    LABELS,
    LOCK,
    LOG,
    MANIFEST,
    MEMBERSHIPS,
    MISMATCH_ERRORS,
    MODEL,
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
    marked,
    parse_json,
    read_checked,
    read_marked,
    whole_run,
)

_KIND = "dclust manifest"
_REPORT = (PAGE, REPORT_DATA)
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
AnyPath = str | os.PathLike[str]
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_BOOKKEEPING = (SUMMARY, MANIFEST, CHECKPOINT, LOG, LOCK)


# Checking the place of an output.


def check_output(
    out: AnyPath,
    overwrite: bool,
    suffixes: tuple[str, ...] = SUFFIXES,
    inputs: Iterable[AnyPath] = (),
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


def check_run_folder(out: AnyPath, inputs: Iterable[AnyPath]) -> None:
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


def check_model_folder(out: AnyPath) -> Path:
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


def check_page(out: AnyPath, run: Path) -> Path:
    """Refuse a place for the report of a run, and return its path."""
    if _real(local_path(out)) == _real(run / PAGE):
        return local_path(out)
    return check_output(out, True, (".html", ".htm"), [run])


def check_apart(out: AnyPath, other: AnyPath, what: str) -> None:
    """Refuse two outputs of one command if one would be, or lie in, the other."""
    first, second = _real(local_path(out)), _real(local_path(other))
    if first.is_relative_to(second) or second.is_relative_to(first):
        raise InputError(f"{out}: {what} names the same file, or one within it; choose another")


def is_same_file(first: AnyPath, second: AnyPath) -> bool:
    """Tell whether two paths lead to one file or folder that exists."""
    with suppress(OSError, ValueError):
        return os.path.samefile(os.path.expanduser(first), os.path.expanduser(second))
    return False


def local_path(out: AnyPath) -> Path:
    """Return an output's path, or raise InputError if no file could have it."""
    if "://" in os.fspath(out):
        raise InputError("the output must be a local path, not a URL; write it here, then copy it")
    check_path(out)
    return Path(os.path.expanduser(out))


def check_path(path: AnyPath) -> None:
    """Raise InputError if a path holds a character that no path can."""
    with suppress(UnicodeError):
        if b"\0" not in os.fsencode(path):
            return
    raise InputError(f"{os.fspath(path)[:200]!r} holds a character that no path can; remove it")


def recorded_files(recipe: dict[str, Any]) -> list[str]:
    """Return the paths in the record that a dataset or a run keeps of its input."""
    return [file["path"] for file in recipe.get("files") or ()]


def _check_writable(out: AnyPath, folder: Path) -> None:
    """Raise InputError if `folder` cannot be created or written to."""
    try:
        nearest = next(each for each in (folder, *folder.parents) if each.exists())
        local_path(out).exists()
    except OSError as error:
        raise InputError(f"{os.fspath(out)[:200]}: {error.strerror}; choose another place") from error
    if not nearest.is_dir():
        raise InputError(f"{out}: {nearest.name} is a file, not a folder; choose another place")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{out}: you may not write to {nearest}; choose another place")


def _check_spares_inputs(
    out: AnyPath, replaced: list[Path], inputs: Iterable[AnyPath], *, is_data: bool = False
) -> None:
    """Raise InputError if an output, which replaces these paths, would overwrite an input or lie in one.

    `is_data` says that a folder or a glob of inputs would take the output for one of them next time.
    """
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


def _local_inputs(inputs: Iterable[AnyPath]) -> Iterator[str]:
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
    return any(each.match(pattern) for each in (path, *path.parents))


def _check_spares_runs(out: AnyPath, target: Path) -> None:
    """Raise InputError if the target is a part of a run that lies around it.

    A run's names are reserved even where it has no such file, since readers would take the output for one.
    """
    for run in filter(is_run, target.parents):
        name = target.relative_to(run).as_posix()
        parts, top = name.split("/"), {*PARTS, *_BOOKKEEPING, PAGE, REPORT_DATA}
        if parts[0] == STEPS and len(parts) > 1 and os.path.isfile(run / STEPS / parts[1] / STEP):
            parts, top = parts[2:], {*PARTS, STEP}
        is_reserved = not parts or parts[0] in (*ROW_ARRAYS, CHECKPOINT) or "/".join(parts) in top
        if is_reserved or any(f"{file}/".startswith(f"{name}/") for file in owned_files(run)):
            raise InputError(f"{out}: this would write over a part of the run {run}; choose another name")


def _check_is_no_store(out: AnyPath, folder: Path) -> None:
    if _is_store(folder):
        raise InputError(f"{out}: it is a Zarr store; choose another folder")


def _is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in _ZARR_METADATA)


def _holds_results(folder: Path) -> bool:
    """Return whether a folder is a run, a step of one, or a saved model."""
    return is_run(whole_run(folder)) or begins_as(folder / DESCRIPTION, "dclust model")


def _real(path: AnyPath) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | None:
    """Return a file's device and inode, or None if it does not exist."""
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


# The files that dclust wrote.


def is_run(folder: Path) -> bool:
    """Tell whether a folder holds a run, whether finished or not."""
    return folder.name != CHECKPOINT and (
        os.path.isfile(folder / MANIFEST)
        or begins_as(folder / SUMMARY, "dclust run")
        or begins_as(folder / CHECKPOINT / CLAIM, "dclust checkpoint")
    )


def owned_files(run: Path) -> set[str]:
    """Return the results in a run folder that dclust wrote, as paths relative to it."""
    manifest = read_checked(run / MANIFEST, _KIND, "remove it, and try again")
    names = manifest["files"] if manifest else list(_files_without_manifest(run))
    real = Path(os.path.realpath(run))
    arrays = {name.partition(".zarr/")[0] for name in names if ".zarr/" in name and _RESULT.fullmatch(name)}
    foreign_arrays = {array for array in arrays if not _is_row_array(real / f"{array}.zarr")}
    # A link was made by the user, and what lies behind it is not in this folder.
    return {
        name
        for name in names
        if _RESULT.fullmatch(name)
        and name.partition(".zarr/")[0] not in foreign_arrays
        and os.path.isfile(real / name)
        and os.path.realpath(real / name) == str(real / name)
    } | _report_files(run)


def _is_row_array(store: Path) -> bool:
    """Tell whether a store holds a run's labels or another per-row output that a model declared.

    A store without metadata counts too, since a removal that was cut off leaves it so.
    """
    if store.name in ROW_ARRAYS or not os.path.lexists(store / "zarr.json"):
        return True
    return bool(_json_in(store / "zarr.json").get("attributes") == {"dclust": {"holds": store.stem}})


def add_results(staging: Path, run: Path, part: str) -> None:
    """Link the results below `part` into the run folder, beside those that it has."""
    owned, new = owned_files(run), {name for name in _staged_files(staging) if name.startswith(f"{part}/")}
    _check_free(run, new, owned)
    _write_manifest(run, owned | new)
    _link(staging, run, new)


def replace_results(staging: Path, run: Path) -> None:
    """Put the staged results in place of the run's own, and leave it without a summary.

    The manifest covers the old and the new files meanwhile, so this can be done again after a crash.
    """
    owned = owned_files(run)
    new = {name for name in _staged_files(staging) if name not in _REPORT or not is_foreign(run / name)}
    _check_free(run, new, owned)
    _write_manifest(run, owned | new | {SUMMARY})
    (run / SUMMARY).unlink(missing_ok=True)
    _remove(run, owned)
    _link(staging, run, new)
    _write_manifest(run, new | {SUMMARY})


def remove_results(run: Path) -> None:
    """Remove the results that dclust wrote in a run folder, and their manifest."""
    _remove(run, owned_files(run))
    (run / MANIFEST).unlink(missing_ok=True)


def link_staged(source: Path, target: Path, *, but: str = "") -> None:
    """Link the results of one staging folder into another. Such folders hold no files of the user's."""
    _link(source, target, _staged_files(source) - {but})


def _check_free(run: Path, names: set[str], owned: set[str]) -> None:
    """Raise InputError if a file or a link of the user's is where one of these files must go."""
    folders = {str(parent) for name in names for parent in PurePosixPath(name).parents[:-1]}
    taken = [name for name in names if name not in owned and os.path.lexists(run / name)]
    taken += [name for name in folders if (run / name).is_symlink() or (run / name).is_file()]
    if taken:
        raise InputError(
            f"{run / min(taken)}: dclust did not write it, and the run needs its place; "
            "move it, and give the command again"
        )


def store_author(store: Path) -> str | None:
    """Return "generate" or "export" for a Zarr store that holds only what that kind of command wrote."""
    metadata = _json_in(store / "zarr.json")
    if not isinstance(attributes := metadata.get("attributes"), dict):
        return None
    arrays = [""]
    if isinstance(mark := attributes.get("dclust"), dict) and metadata.get("node_type") == "group":
        arrays = ["numbers", "codes", *["weights"] * bool(mark.get("weighted"))]
    elif attributes != {"generator": "dclust"} and not (isinstance(mark, dict) and "holds" in mark):
        return None
    ours = {store / "zarr.json"}
    ours |= {store / array / name for array in arrays for name in _array_files(store / array)}
    if any(path.is_symlink() or not (path in ours or path.is_dir()) for path in store.rglob("*")):
        return None
    return "export" if mark else "generate"


def _array_files(array: Path) -> Iterator[str]:
    """Yield the metadata of a Zarr array that is chunked by rows, and the chunks that it accounts for."""
    metadata = _json_in(array / "zarr.json")
    with suppress(OSError, *MISMATCH_ERRORS):
        n_rows, *trailing = metadata["shape"]
        n_chunks = -(-n_rows // metadata["chunk_grid"]["configuration"]["chunk_shape"][0])
        yield "zarr.json"
        for name in os.listdir(array / "c"):
            if re.fullmatch("0|[1-9][0-9]*", name) and int(name) < n_chunks:
                yield f"c/{name}" + "/0" * len(trailing)


def _files_without_manifest(run: Path) -> Iterator[str]:
    """Yield the files of a run of dclust 0.1.0: those that its summary or its checkpoint accounts for."""
    if summary := read_marked(run / SUMMARY, "dclust run"):
        yield SUMMARY
        for name, result in summary["steps"].items():
            files = (STEP, *_step_files(run / STEPS / name, result["use"]))
            yield from (f"{STEPS}/{name}/{file}" for file in files)
        yield from _step_files(run, result["use"])  # the last step's results are also at the top
    for file in _staged_files(run / CHECKPOINT):
        with suppress(OSError):
            if filecmp.cmp(run / CHECKPOINT / file, run / file, shallow=False):
                yield file


def _step_files(folder: Path, method: str) -> Iterator[str]:
    """Yield the files that dclust 0.1.0 wrote for a step of this method."""
    yield CENTERS
    for array in ROW_ARRAYS:
        if array == LABELS or method in _METHODS_WITH[array]:
            yield from (f"{array}/{name}" for name in ("zarr.json", *_array_files(folder / array)))
    yield from (f"{MODEL}/{DESCRIPTION}", f"{MODEL}/{_json_in(folder / MODEL / DESCRIPTION).get('arrays')}")
    if method in _METHODS_WITH[TREE]:
        yield from (f"{TREE}/{name}" for name in _TREE_FILES)


def _staged_files(staging: Path) -> set[str]:
    """Return the results in a staging folder, as paths relative to it."""
    parts = {*PARTS, STEP, *(array.name for array in staging.glob("*.zarr"))}
    paths = (path for part in parts for path in (staging / part, *(staging / part).rglob("*")))
    names = (path.relative_to(staging).as_posix() for path in paths if path.is_file())
    return set(filter(_RESULT.fullmatch, names)) | _report_files(staging)


def _report_files(folder: Path) -> set[str]:
    """Return a folder's report files. No manifest lists them, as `dclust report` may add them later."""
    return {name for name in _REPORT if (folder / name).exists() and not is_foreign(folder / name)}


def _write_manifest(run: Path, names: set[str]) -> None:
    write_atomically(run / MANIFEST, marked(_KIND, {"files": sorted(names - {*_REPORT})}))


def _remove(folder: Path, names: set[str]) -> None:
    """Remove these files from a folder, and then the subfolders that this leaves empty."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # not empty
            (folder / parent).rmdir()


def _link(source: Path, target: Path, names: set[str]) -> None:
    """Hard-link these files, or else copy them. The source stays whole, so a crash allows another try."""
    for name in sorted(names):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).unlink(missing_ok=True)
        try:
            os.link(source / name, target / name)
        except OSError:
            shutil.copyfile(source / name, target / name)


def _json_in(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty one if the file is absent or damaged."""
    with suppress(OSError, ValueError):
        if path.is_file() and isinstance(content := parse_json(path.read_bytes()), dict):
            return content
    return {}
