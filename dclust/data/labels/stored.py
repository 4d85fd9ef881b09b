"""The arrays of a run that have one entry for each row: its labels and its confidences."""

from dataclasses import replace
from pathlib import Path

import zarr

from dclust.data.arrays.zarr_store import ZarrRows, open_node, zarr_rows
from dclust.data.locations import Location
from dclust.errors import InputError


def stored_rows(place: Path | Location, n_rows: int | None) -> ZarrRows:
    """Open one of a run's vectors, so that reading it stops at a chunk that was lost."""
    location = place if isinstance(place, Location) else Location.of(place)
    array = open_node(location)
    is_vector = isinstance(array, zarr.Array) and array.ndim == 1 and array.dtype.name in ("int32", "float32")
    if not isinstance(array, zarr.Array) or not is_vector or n_rows not in (None, array.shape[0]):
        raise InputError(f"{location}: it does not hold a value for each row of the run; fit again")
    return replace(zarr_rows(array, str(location)), has_every_chunk=True)
