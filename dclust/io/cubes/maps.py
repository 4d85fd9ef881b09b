"""Results for the rows of a cube are written as a map, in NetCDF or Zarr.

A map's `cluster` has no fill value, so that a cell without a label is -1 there too, and not NaN.
"""

import re
import uuid
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.task_spec import DataNode, Task

from dclust.data.views import row_ranges, slice_of
from dclust.engine.block import AnyArray
from dclust.engine.grid import LABEL, Grid
from dclust.files.guard import MAP_ARRAYS
from dclust.io.cubes.sources import load_xarray, netcdf_engine

_CHUNK_VALUES = 2**20
_TIME_ENCODING = ("units", "calendar")
_LAST_DIMS = {"nearest": "rank"}
_DESCRIPTIONS = {
    LABEL: "cluster number, or -1 where there is none",
    "distance": "distance to the cluster's center",
}


def check_libraries(path: Path) -> None:
    """Raise InputError if a library that this output needs is missing, before any row is labeled."""
    load_xarray(path.name)
    if path.suffix.lower() != ".zarr":
        netcdf_engine(path.name)


def write_map(
    grid: Grid | None, results: Mapping[str, AnyArray], path: Path, names: Sequence[str | None] = ()
) -> None:
    """Write each result as a variable on the grid, or else along a dimension `row`.

    The suffix of the path sets the format. `names` are those of the clusters.
    """
    xr, n_rows = load_xarray(path.name), results[LABEL].shape[0]
    grid = grid or Grid(("row",), (n_rows,), xr.Coordinates(), {})
    maps = {
        name: grid.shaped(_lazy(values), last_dim=_LAST_DIMS.get(name, "component"))
        for name, values in results.items()
    }
    for name in maps.keys() & _DESCRIPTIONS.keys():
        maps[name].attrs["long_name"] = _DESCRIPTIONS[name]
    maps[LABEL].attrs |= _flags(names)
    dataset = xr.Dataset({name: own.variable for name, own in maps.items()}, _storable(grid, list(maps)))
    chunks = {name: tuple(map(max, own.chunks)) for name, own in maps.items()}
    # Only this process writes the file.
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(Zarr V3 specification|Consolidated metadata is)")
        if path.suffix.lower() == ".zarr":
            dataset.attrs[MAP_ARRAYS] = sorted(dataset.variables)
            encoding: dict[str, Any] = {name: {"chunks": own} for name, own in chunks.items()}
            encoding[LABEL] |= {"fill_value": -1}
            dataset.to_zarr(path, mode="w-", zarr_format=3, encoding=encoding, write_empty_chunks=True)
        else:
            packing = {
                name: {"chunksizes": own, "zlib": True, "complevel": 1} for name, own in chunks.items()
            }
            dataset.to_netcdf(path, engine=netcdf_engine(path.name), encoding=packing)


def _lazy(values: AnyArray) -> Any:
    """Return a NumPy or stored array as a Dask array with chunks of a moderate size."""
    import dask.array as da

    trailing, name = values.shape[1:], f"result-{uuid.uuid4().hex}"
    spans = row_ranges(values, max(_CHUNK_VALUES // int(np.prod(trailing)), 1))
    keys = [(name, at, *(0 for _ in trailing)) for at in range(len(spans))]
    graph = {
        key: Task(key, slice_of, DataNode(None, values), *span) for key, span in zip(keys, spans, strict=True)
    }
    chunks = (tuple(stop - start for start, stop in spans), *((size,) for size in trailing))
    return da.Array(graph, name, chunks, meta=np.empty((0, *trailing), values.dtype))


def _flags(names: Sequence[str | None]) -> dict[str, Any]:
    """Return the CF attributes that name the clusters. Each name must be one word there."""
    named = {at: re.sub(r"[^\w.+@-]+", "_", name) for at, name in enumerate(names) if name}
    flags = {"flag_values": np.array(list(named), np.int32), "flag_meanings": " ".join(named.values())}
    return flags if named else {}


def _storable(grid: Grid, taken: list[str]) -> Any:
    """Return the grid's coordinates without what tied them to their own file, such as its compression."""
    dataset = grid.coordinates.to_dataset().copy()
    dataset = dataset.rename(
        {name: f"{name}.1" for name in taken if name in dataset.coords and name not in grid.dims}
    )
    for own in dataset.variables.values():
        is_time = own.dtype.kind in "MO"
        own.encoding = {key: own.encoding[key] for key in _TIME_ENCODING if is_time and key in own.encoding}
        own.attrs = {key: value for key, value in own.attrs.items() if key != "bounds"}
        if own.dtype.kind == "f" and own.ndim == 1 and "_FillValue" not in own.attrs:
            own.encoding["_FillValue"] = None  # CF allows a coordinate no missing values
    return dataset.coords
