"""Noticing that a Zarr array of dclust's has lost a chunk.

Zarr reads an absent chunk as the fill value, and other writers rely on that. dclust writes every chunk, so in
its arrays an absent one was lost, and would pass for rows without a label or without values.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync

from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.files.layout import ROW_ARRAYS, STEP, SUMMARY, begins_as


def mark_of(path: Path) -> dict[str, Any]:
    """Return the attributes by which one of a run's arrays is known, wherever it is copied to."""
    return {"dclust": {"holds": path.stem}}


def is_by_dclust(array: zarr.Array[Any]) -> bool:
    """Tell whether dclust wrote an array, from its attributes or else from the folder that it lies in."""
    if "dclust" in array.attrs or array.attrs.get("generator") == "dclust":
        return True
    if not isinstance(array.store, zarr.storage.LocalStore):
        return False
    path = Path(os.path.realpath(array.store.root / array.path))
    if path.name in ROW_ARRAYS:  # dclust 0.1.0 gave them no attributes
        return begins_as(path.parent / SUMMARY, "dclust run") or begins_as(path.parent / STEP, "dclust step")
    if path.name in ("numbers", "codes", "weights") and (path.parent / "zarr.json").is_file():
        with (path.parent / "zarr.json").open("rb") as file:
            return b'"dclust": {' in file.read(200)
    return False


def check_chunks(array: zarr.Array[Any], start: int, rows: Array, place: str) -> None:
    """Raise InputError if some of the rows that were read from `start` on stand in for an absent chunk.

    The store is asked only about chunks that read as nothing but the fill value, so few reads cost a request.
    """
    size, fill = array.chunks[0], array.fill_value
    if array.chunks[1:] != array.shape[1:] or not rows.size:
        return
    for chunk in range(start // size, -(-(start + len(rows)) // size)):
        part = rows[max(chunk * size - start, 0) : (chunk + 1) * size - start]
        if (np.isnan(part) if fill != fill else part == fill).all():
            key = array.metadata.encode_chunk_key((chunk, *(0 for _ in array.shape[1:])))
            if not sync((array.store_path / key).exists()):
                last = min((chunk + 1) * size, array.shape[0]) - 1
                raise InputError(
                    f"{place}: its chunk {key}, with rows {chunk * size:,} to {last:,}, is missing; "
                    "copy the store again, or repeat the command that wrote it"
                )
