"""The run folder. A run is built aside and moved in, summary.json last, so a failure changes nothing."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from dclust.errors import InputError

FORMAT_VERSION = 1
SUMMARY, LABELS, CENTRES, MODEL = "summary.json", "labels.zarr", "centers.csv", "model"
_REPLACED = ".summary.replaced"  # the old summary, while its run is being replaced
_PARTS = (LABELS, CENTRES, MODEL)
_OUR_FILES = re.compile(
    r"centers\.csv|labels\.zarr/(zarr\.json|c/\d+)|model/(model\.json|arrays-[0-9a-f]{16}\.npz)"
)


class NewRun:
    """Nothing is created until `staging` is first asked for, by when the input has been checked."""

    def __init__(self, out: str, overwrite: bool) -> None:
        if "://" in out or not out:
            raise InputError(f"--out is {out!r}; give a folder on a local or shared disk")
        self.given, self.folder, self.overwrite = out, Path(out).expanduser().absolute(), overwrite
        self._staging: Path | None = None
        self._check()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._staging is not None:
            shutil.rmtree(self._staging, ignore_errors=True)

    @property
    def staging(self) -> Path:
        if self._staging is None:
            self._staging = _nearest_existing(self.folder) / f".dclust-{uuid.uuid4().hex[:12]}.partial"
            self._staging.mkdir()
        return self._staging

    def finish(self, summary: dict[str, Any]) -> None:
        head = {"format": "dclust run", "format_version": FORMAT_VERSION}
        (self.staging / SUMMARY).write_text(json.dumps(head | summary, indent=1, allow_nan=False) + "\n")
        self._check()  # another run may have ended here meanwhile
        self.folder.mkdir(parents=True, exist_ok=True)
        if (self.folder / SUMMARY).exists():
            (self.folder / SUMMARY).replace(self.folder / _REPLACED)
        else:
            shutil.copyfile(self.staging / SUMMARY, self.folder / _REPLACED)
        for path in list(_our_files(self.folder)):
            path.unlink()
        for path in list(_our_files(self.staging)):
            target = self.folder / path.relative_to(self.staging)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        (self.staging / SUMMARY).replace(self.folder / SUMMARY)
        (self.folder / _REPLACED).unlink()

    def _check(self) -> None:
        nearest = _nearest_existing(self.folder)
        if not nearest.is_dir():
            raise InputError(f"{self.given}: {nearest.name} is a file, not a folder; choose another --out")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{self.given}: you may not write to {nearest}; choose another --out")
        was_cut_off = _is_summary(self.folder / _REPLACED) and not (self.folder / SUMMARY).exists()
        if _is_summary(self.folder / SUMMARY) or was_cut_off:
            if not self.overwrite:
                raise InputError(
                    f"{self.given}: a run is there already; add --overwrite, or choose another --out"
                )
            foreign = [name for name in _PARTS if (self.folder / name).is_symlink()]
        else:
            foreign = [name for name in (SUMMARY, *_PARTS) if os.path.lexists(self.folder / name)]
        if foreign:
            raise InputError(
                f"{self.given}: it holds {foreign[0]}, which dclust did not write; choose another --out"
            )


def read_summary(run: str) -> dict[str, Any]:
    path = Path(run).expanduser() / SUMMARY
    if not _is_summary(path):
        raise InputError(f"{run}: there is no finished run here; check the path")
    summary: dict[str, Any] = json.loads(path.read_bytes())
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{run}: a newer dclust wrote it (format {summary['format_version']}); upgrade dclust"
        )
    return summary


def _is_summary(path: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads(path.read_bytes())
        return summary["format"] == "dclust run" and isinstance(summary["format_version"], int)
    return False


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if place.exists())


def _our_files(folder: Path) -> Iterator[Path]:
    for part in _PARTS:
        for path in (folder / part, *(folder / part).rglob("*")):
            if path.is_file() and _OUR_FILES.fullmatch(path.relative_to(folder).as_posix()):
                yield path
