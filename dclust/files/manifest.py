"""Which files of a folder dclust wrote. Nothing else is ever removed or replaced.

A run lists its files in a manifest. A Zarr store needs none, since its metadata names every chunk.
"""

import filecmp
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import (
    CENTRES,
    CHECKPOINT,
    CLAIM,
    CONFIDENCE,
    DESCRIPTION,
    EVIDENCE,
    LABELS,
    MANIFEST,
    MEMBERSHIPS,
    MODEL,
    PAGE,
    PARTS,
    ROW_ARRAYS,
    STEP,
    STEP_NAME,
    STEPS,
    SUMMARY,
    TREE,
    begins_as,
    is_foreign,
    marked,
    read_checked,
    read_marked,
)
from dclust.files.stored_json import MISMATCH_ERRORS, parse_json

_KIND = "dclust manifest"
_REPORT = (PAGE, EVIDENCE)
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
    r"|(labels|confidence)\.zarr/(zarr\.json|c/\d+)"
    r"|memberships\.zarr/(zarr\.json|c/\d+/0)"
    r"|tree/(linkage\.csv|leaves\.csv|tree\.nwk)"
    r"|model/(model\.json|arrays-[0-9a-f]{16}\.npz))"
)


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
    names = manifest["files"] if manifest else _files_without_manifest(run)
    real = Path(os.path.realpath(run))
    # A link was made by the user, and what lies behind it is not in this folder.
    return {
        name
        for name in names
        if _RESULT.fullmatch(name)
        and os.path.isfile(real / name)
        and os.path.realpath(real / name) == str(real / name)
    } | _report_files(run)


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
    _remove(run, owned_files(run))
    (run / MANIFEST).unlink(missing_ok=True)


def link_ours(source: Path, target: Path, *, but: str = "") -> None:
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
    yield CENTRES
    for array in ROW_ARRAYS:
        if array == LABELS or method in _METHODS_WITH[array]:
            yield from (f"{array}/{name}" for name in ("zarr.json", *_array_files(folder / array)))
    yield from (f"{MODEL}/{DESCRIPTION}", f"{MODEL}/{_json_in(folder / MODEL / DESCRIPTION).get('arrays')}")
    if method in _METHODS_WITH[TREE]:
        yield from (f"{TREE}/{name}" for name in _TREE_FILES)


def _staged_files(staging: Path) -> set[str]:
    paths = (path for part in (*PARTS, STEP) for path in (staging / part, *(staging / part).rglob("*")))
    names = (path.relative_to(staging).as_posix() for path in paths if path.is_file())
    return set(filter(_RESULT.fullmatch, names)) | _report_files(staging)


def _report_files(folder: Path) -> set[str]:
    """`dclust report` writes them at any time, so they carry a mark of their own."""
    return {name for name in _REPORT if (folder / name).exists() and not is_foreign(folder / name)}


def _write_manifest(run: Path, names: set[str]) -> None:
    write_atomically(run / MANIFEST, marked(_KIND, {"files": sorted(names - {*_REPORT})}))


def _remove(folder: Path, names: set[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # not empty
            (folder / parent).rmdir()


def _link(source: Path, target: Path, names: set[str]) -> None:
    """The source stays whole, so this can be done again after a crash. Links take no room."""
    for name in sorted(names):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).unlink(missing_ok=True)
        try:
            os.link(source / name, target / name)
        except OSError:
            shutil.copyfile(source / name, target / name)


def _json_in(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if path.is_file() and isinstance(content := parse_json(path.read_bytes()), dict):
            return content
    return {}
