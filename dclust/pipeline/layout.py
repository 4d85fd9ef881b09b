"""What a run folder holds, and which of its files are dclust's."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dclust.errors import InputError

FORMAT_VERSION = 1
SUMMARY, LABELS, CENTRES, MODEL, STEPS = "summary.json", "labels.zarr", "centers.csv", "model", "steps"
CHECKPOINT = ".checkpoint"  # the run in the making
CONFIDENCE, PAGE, EVIDENCE = "confidence.zarr", "report.html", "report.json"
TREE, MEMBERSHIPS = "tree", "memberships.zarr"
PARTS = (LABELS, CONFIDENCE, MEMBERSHIPS, CENTRES, MODEL, TREE, STEPS)
STEP_NAME = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}"
_OUR_FILES = re.compile(
    rf"(steps/{STEP_NAME}/)?(step\.json|centers\.csv|(labels|confidence)\.zarr/(zarr\.json|c/\d+)"
    r"|memberships\.zarr/(zarr\.json|c/\d+/0)"
    r"|tree/(linkage\.csv|leaves\.csv|tree\.nwk)"
    r"|model/(model\.json|arrays-[0-9a-f]{16}\.npz))"
)
# A user may well have files of these names, so ours are known by how they begin.
_MARKS = {".html": b'<meta name="generator" content="dclust ', ".json": b'{"format": "dclust report"'}


def read_summary(run: str | os.PathLike[str]) -> dict[str, Any]:
    summary = read_marked(Path(run).expanduser() / SUMMARY, "dclust run")
    if summary is None:
        raise InputError(f"{run}: there is no finished run here; check the path, or ask `dclust status`")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{run}: a newer dclust wrote it (format {summary['format_version']}); upgrade dclust"
        )
    return summary


def read_marked(path: Path, kind: str) -> dict[str, Any] | None:
    """The file's contents, if it says that it is of this format."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content: dict[str, Any] = json.loads(path.read_bytes())
        if content["format"] == kind and isinstance(content["format_version"], int):
            return content
    return None


def marked(kind: str, content: dict[str, Any], indent: int | None = 1) -> bytes:
    head = {"format": kind, "format_version": FORMAT_VERSION}
    return (json.dumps(head | content, indent=indent, allow_nan=False) + "\n").encode()


def is_foreign(path: Path) -> bool:
    """Whether something other than a part of our report is there."""
    if path.is_symlink() or not path.is_file():
        return os.path.lexists(path)
    with suppress(OSError), path.open("rb") as file:
        return _MARKS[".json" if path.name == EVIDENCE else ".html"] not in file.read(200)
    return True


def our_files(folder: Path) -> Iterator[Path]:
    """Relative to the folder."""
    yield from (
        Path(name) for name in (PAGE, EVIDENCE) if (folder / name).exists() and not is_foreign(folder / name)
    )
    for part in (*PARTS, "step.json"):
        for path in (folder / part, *(folder / part).rglob("*")):
            if path.is_file() and _OUR_FILES.fullmatch(path.relative_to(folder).as_posix()):
                yield path.relative_to(folder)


def remove_ours(folder: Path) -> None:
    for name in list(our_files(folder)):
        (folder / name).unlink()
        for parent in name.parents[:-1]:
            with suppress(OSError):  # not empty
                (folder / parent).rmdir()


def link_ours(source: Path, target: Path, *, but: str = "") -> None:
    """The source stays whole, so this can be done again after a crash. Links take no room."""
    for name in our_files(source):
        if str(name) != but and not (str(name) in (PAGE, EVIDENCE) and is_foreign(target / name)):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).unlink(missing_ok=True)
            try:
                os.link(source / name, target / name)
            except OSError:
                shutil.copyfile(source / name, target / name)
