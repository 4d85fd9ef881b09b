"""Output that appears whole or not at all, and never replaces what it should not."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dclust.data.dataset import Dataset
from dclust.errors import InputError

SUFFIXES = (".csv", ".parquet", ".zarr")
Out = str | os.PathLike[str]


def check_output(out: Out, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES) -> Path:
    """Refuse, before any work, an output that could not be written."""
    if "://" in os.fspath(out):
        raise InputError("the output must be a local path, not a URL; write it here, then copy it")
    path = Path(out).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name must end in {' or '.join(suffixes)}, which sets the format")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{out}: {folder} is not a folder that can be written to; choose another place")
    if path.exists() and not overwrite:
        raise InputError(f"{out}: it exists already; choose another name, or use --overwrite")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_ours(path)):
        raise InputError(
            f"{out}: it is a folder with files that dclust did not write; remove it, or choose another name"
        )
    return path


def _is_ours(store: Path) -> bool:
    if not (names := {path.name for path in store.iterdir()}):
        return True
    try:
        attributes = json.loads((store / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return "dclust" in attributes and names <= {"zarr.json", "c", "numbers", "codes", "weights"}


def check_apart(path: Path, dataset: Dataset) -> None:
    target = path.resolve()
    for file in dataset._recipe.get("files", ()):
        source = Path(file["path"]).resolve()
        if target.is_relative_to(source) or source.is_relative_to(target):
            raise InputError(f"{path}: this would write over the input; choose another name")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write, which becomes `path` if all goes well."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".dclust-", dir=path.parent) as scratch:
        partial = Path(scratch, "partial")
        yield partial
        if path.is_dir() or (partial.is_dir() and path.exists()):
            path.rename(Path(scratch, "replaced"))
        partial.replace(path)
