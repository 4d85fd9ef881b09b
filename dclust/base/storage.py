"""A saved model: a folder with model.json and one .npz file of plain arrays. Never a pickle."""

import hashlib
import io
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dclust._version import __version__
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.guard import check_model_folder, check_path
from dclust.files.layout import DESCRIPTION, MODEL, SCHEMA_SHAPE, begins_as
from dclust.files.stored_json import Optional, blaming, check_shape, parse_json

FORMAT_VERSION = 1
_ARRAYS = re.compile(r"arrays-([0-9a-f]{16})\.npz")
_SHAPE = {
    "method": str,
    "parameters": dict,
    "results": dict,
    "schema": SCHEMA_SHAPE,
    "n_levelled": range(2**31),
    "refuse_gaps": bool,
    "as_directions": Optional(bool),
    "matrix": Optional({"kind": str, "is_sparse": bool, "metrics": {str: int | float | None}}),
}
REMEDY = "copy or save the model again"


class Saved(NamedTuple):
    description: dict[str, Any]
    arrays: dict[str, Array]


def write_model(path: str | os.PathLike[str], saved: Saved) -> None:
    """Arrays are named by their content and the description comes last, so a crash leaves the old model."""
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **saved.arrays)
    name = f"arrays-{_digest(packed.getvalue())}.npz"
    head = {"format": "dclust model", "format_version": FORMAT_VERSION, "dclust": __version__, "arrays": name}
    text = json.dumps(head | saved.description | head, indent=1, allow_nan=False)
    folder = check_model_folder(path)
    outdated = _describe(folder)["arrays"] if (folder / DESCRIPTION).exists() else name
    folder.mkdir(parents=True, exist_ok=True)
    remove_abandoned(folder)
    write_atomically(folder / name, packed.getvalue())
    write_atomically(folder / DESCRIPTION, f"{text}\n".encode())
    if outdated != name:
        (folder / outdated).unlink(missing_ok=True)


def read_model(folder: Path) -> Saved:
    check_path(folder)
    if os.path.exists(folder / MODEL / DESCRIPTION) and not begins_as(folder / DESCRIPTION, "dclust model"):
        folder /= MODEL
    description = _describe(folder)
    with blaming(folder / DESCRIPTION, REMEDY):
        check_shape(description, _SHAPE)
    path = folder / description["arrays"]
    packed = path.read_bytes() if path.is_file() else b""
    if path.name != f"arrays-{_digest(packed)}.npz":
        raise InputError(f"{path}: the file is missing or damaged; copy or save the model again")
    try:
        with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:  # zipfile, zlib and NumPy each have exceptions of their own
        raise InputError(f"{path}: the file is damaged ({type(error).__name__}); {REMEDY}") from error
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{path}: it holds something other than arrays; {REMEDY}")
    return Saved(description, arrays)


def _describe(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not os.path.isfile(path):
        raise InputError(f"{folder}: there is no saved model or run here; check the path")
    try:
        description: dict[str, Any] = parse_json(path.read_bytes())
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


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
