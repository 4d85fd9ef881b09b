"""The rows of a table may be the cells of a grid, such as the pixels of a raster, counted in C order.

`boxes` finds the cells of a range of rows, and `Grid.shaped` turns a result for each row back into a map.
"""

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

Box = tuple[slice, ...]  # a range along each axis, with its start and its stop

LABEL = "cluster"


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """Yield the few boxes that hold the cells from `start` up to `stop`, in order."""
    while start < stop:
        corner = [int(at) for at in np.unravel_index(start, shape)]
        for axis, size in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            if start % stride == 0 and (count := min((stop - start) // stride, size - corner[axis])):
                break
        lengths = (*[1] * axis, count, *shape[axis + 1 :])
        yield tuple(slice(at, at + length) for at, length in zip(corner, lengths, strict=True))
        start += count * stride


def shape_of(box: Box) -> tuple[int, ...]:
    """Return the length of a box along each axis."""
    return tuple(side.stop - side.start for side in box)


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid has the dimensions of a labeled array that became rows, and their coordinates."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Any  # xarray's
    attributes: Mapping[str, str]  # that a map inherits, such as the name of its projection

    @property
    def coordinate_names(self) -> list[str]:
        """The dimensions, and then the other coordinates that vary along them."""
        others = (name for name, own in self.coordinates.items() if own.ndim and name not in self.dims)
        return [*self.dims, *others]

    def shaped(self, values: Any, name: str | None = None, last_dim: str = LABEL) -> Any:
        """Return a NumPy or Dask array with an entry for each row as a DataArray on this grid.

        If the entries are vectors, they lie along `last_dim`.
        """
        import xarray as xr

        is_eager = isinstance(values, np.ndarray)
        cells = values.reshape(*self.shape, *values.shape[1:]) if is_eager else self._reshaped(values)
        last_dim += "_" * (last_dim in self.dims or last_dim in self.coordinates)
        dims = (*self.dims, *[last_dim] * (values.ndim - 1))
        return xr.DataArray(cells, self.coordinates, dims, name, dict(self.attributes))

    def _reshaped(self, values: Any) -> Any:
        """Reshape a Dask array. Dask's own reshape would make a chunk of each whole plane, however large."""
        import dask.array as da
        from dask.array.core import normalize_chunks
        from dask.core import flatten

        size, trailing = max(values.chunks[0]), values.shape[1:]
        steps = [min(max(size // math.prod(self.shape[at + 1 :]), 1), n) for at, n in enumerate(self.shape)]
        chunks = normalize_chunks((*steps, *trailing), (*self.shape, *trailing))
        shapes = list(product(*chunks))
        lengths = tuple(math.prod(shape[: len(self.shape)]) for shape in shapes)
        rows = values.rechunk((lengths, *trailing), method="tasks")
        # The name keeps the start of the values' own, which says whether they hold their input.
        name, graph = f"{values.name}-{uuid.uuid4().hex}", dict(rows.dask)
        indexes = product(*(range(len(own)) for own in chunks))
        for index, key, shape in zip(indexes, flatten(rows.__dask_keys__()), shapes, strict=True):
            graph[name, *index] = Task((name, *index), np.reshape, TaskRef(key), shape)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), values.dtype))

    def to_json(self) -> dict[str, Any]:
        """Describe each dimension by its name, its size, and its first and last coordinates if it has any."""

        def ends(dim: str) -> list[Any]:
            values = self.coordinates[dim].values[[0, -1]] if dim in self.coordinates else np.empty(0)
            is_number = values.dtype.kind in "iuf" and np.isfinite(values).all()
            return values.tolist() if is_number else list(map(coordinate_text, values))

        return {"dims": list(self.dims), "shape": list(self.shape), "ends": list(map(ends, self.dims))}


def coordinate_text(value: Any) -> str:
    """Return one coordinate as short text: a date without its midnight, a whole number without a point."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):.10g}h"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)
