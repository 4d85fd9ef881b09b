"""A saved model: a folder with model.json and one .npz file of plain arrays. Never a pickle."""

import hashlib
import io
import json
import os
import re
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dclust._version import __version__
from dclust.engine.block import Array
from dclust.errors import InputError

FORMAT_VERSION = 1
DESCRIPTION = "model.json"
_ARRAYS = re.compile(r"arrays-([0-9a-f]{16})\.npz")


class Saved(NamedTuple):
    description: dict[str, Any]
    arrays: dict[str, Array]


def write_model(folder: Path, saved: Saved) -> None:
    """Arrays are named by their content and the description comes last, so a crash leaves the old model."""
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **saved.arrays)
    name = f"arrays-{_digest(packed.getvalue())}.npz"
    head = {"format": "dclust model", "format_version": FORMAT_VERSION, "dclust": __version__, "arrays": name}
    text = json.dumps(head | saved.description | head, indent=1, allow_nan=False)
    if folder.is_file():
        raise InputError(f"{folder}: a model is a folder, and this is a file; choose another path")
    outdated = _describe(folder)["arrays"] if (folder / DESCRIPTION).exists() else name
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / name, packed.getvalue())
    write_atomically(folder / DESCRIPTION, f"{text}\n".encode())
    if outdated != name:
        (folder / outdated).unlink(missing_ok=True)


def read_model(folder: Path) -> Saved:
    if not (folder / DESCRIPTION).exists() and (folder / "model" / DESCRIPTION).exists():
        folder /= "model"
    description = _describe(folder)
    path = folder / description["arrays"]
    packed = path.read_bytes() if path.is_file() else b""
    if path.name != f"arrays-{_digest(packed)}.npz":
        raise InputError(f"{path}: the file is missing or damaged; copy or save the model again")
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return Saved(description, dict(arrays))


def _describe(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise InputError(f"{folder}: there is no saved model or run here; check the path")
    try:
        description: dict[str, Any] = json.loads(path.read_bytes())
        is_newer = description["format"] == "dclust model" and description["format_version"] > FORMAT_VERSION
        is_ours = is_newer or (
            description["format"] == "dclust model" and _ARRAYS.fullmatch(description["arrays"])
        )
    except (ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path}: not a dclust model, or a damaged one; check the path")
    if is_newer:
        raise InputError(
            f"{path}: a newer dclust wrote it (format {description['format_version']}); upgrade dclust"
        )
    return description


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
