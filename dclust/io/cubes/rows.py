"""The variables of a cube are read as rows here, with no shuffle, and in bounded memory for any chunks.

Consecutive rows run across the stored chunks: one line of a raster touches every tile at its height. A *slab*
is the run of rows that shares the same chunks. A slab that fits the budget is read at once, so that each
chunk is decoded once. A larger one is read in parts, and its chunks are decoded again for each part.
"""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef

from dclust.data.views import Unpacked
from dclust.engine.arrays import is_lazy
from dclust.engine.block import AnyArray, Array
from dclust.engine.grid import Box, Grid, boxes, coordinate_text, shape_of
from dclust.engine.memory import MAX_BLOCK_BYTES
from dclust.engine.settings import MIB, memory_budget, thread_count

MAX_READ_BYTES = 128 * MIB  # of the rows that are read at once
READ_FRACTION = 0.16  # of the budget, for one such read on each thread
PIECE_BYTES = 8 * MIB  # of the stored chunks that one request decodes


def chunks_of(array: AnyArray) -> tuple[int, ...]:
    """Return the shape of the largest part of an array that is decoded as a whole."""
    if isinstance(array, np.ndarray):
        return (1,) * array.ndim
    if is_lazy(array):
        return tuple(map(max, array.chunks))
    chunks: tuple[int, ...] = chunks_of(array.array) if isinstance(array, Unpacked) else array.chunks
    return tuple(map(min, chunks, array.shape))


def _piece_shape(array: AnyArray) -> list[int]:
    """Return the shape of a piece of whole chunks that is worth one request, as long as can be in C order."""
    steps = list(chunks_of(array))
    for axis in reversed(range(len(steps))):
        fitting = max(PIECE_BYTES // (math.prod(steps) * array.dtype.itemsize), 1)
        steps[axis] = min(steps[axis] * fitting, array.shape[axis])
    return steps


def _pieces(box: Box, steps: list[int]) -> Iterator[Box]:
    """Cut a box wherever a piece of the array ends."""
    cuts = (
        [side.start, *range((side.start // step + 1) * step, side.stop, step), side.stop]
        for side, step in zip(box, steps, strict=True)
    )
    return product(*([slice(*ends) for ends in pairwise(own)] for own in cuts))


def as_dask(array: AnyArray) -> Any:
    """Return a stored array as a Dask array, and any other as it is."""
    if isinstance(array, np.ndarray) or is_lazy(array):
        return array
    import dask.array as da
    from dask.array.core import normalize_chunks, slices_from_chunks

    name, chunks = f"read-{uuid.uuid4().hex}", normalize_chunks(tuple(_piece_shape(array)), array.shape)
    keys = product([name], *(range(len(own)) for own in chunks))
    graph = {
        key: Task(key, array.read_box, DataNode(None, box))
        for key, box in zip(keys, slices_from_chunks(chunks), strict=True)
    }
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), array.dtype))


@dataclass(frozen=True)
class _Target:
    """This wraps the array into which Dask stores chunks, since Dask would first hash a bare one."""

    values: AnyArray

    def __setitem__(self, box: Box, chunk: Array) -> None:
        self.values[..., *box] = chunk

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a cube. A stored one has `chunks` and `read_box` besides what a `StoredArray` has."""

    array: AnyArray
    dims: tuple[str, ...]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.array.shape, strict=True))

    def read_into(self, target: AnyArray, sides: dict[str, slice]) -> None:
        """Fill an array that has an axis for each of `sides`. Values repeat along those that it lacks."""
        names = list(sides)
        order = [*(dim for dim in names if dim not in self.dims), *self.dims]
        target = target.transpose([names.index(dim) for dim in order])
        box = tuple(sides[dim] for dim in self.dims)
        if isinstance(self.array, np.ndarray):
            target[...] = self.array[box]
        elif is_lazy(self.array):
            # On this thread alone, Dask holds one chunk at a time.
            self.array[box].store(_Target(target), lock=False, scheduler=get_sync)
        else:
            for piece in _pieces(box, _piece_shape(self.array)):
                within = (slice(p.start - b.start, p.stop - b.start) for p, b in zip(piece, box, strict=True))
                target[..., *within] = self.array.read_box(piece)


@dataclass(frozen=True, eq=False)
class CubeRows:
    """This shows variables as one stored matrix, each with the columns of its own feature dimensions."""

    variables: tuple[Variable, ...]
    row_sizes: dict[str, int]  # of the dimensions that are rows, in order
    feature_dims: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        widths = (math.prod(self._feature_sizes(own).values()) for own in self.variables)
        return math.prod(self.row_sizes.values()), sum(widths)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{own.dtype for own in self.arrays})

    @property
    def arrays(self) -> tuple[AnyArray, ...]:
        return tuple(own.array for own in self.variables)

    @property
    def lease(self) -> bool | None:
        """Set if the values last only as long as this process, as those in the cache do."""
        held = (
            isinstance(own, np.ndarray) or is_lazy(own) or getattr(own, "lease", None) for own in self.arrays
        )
        return any(held) or None

    @property
    def slab_rows(self) -> int:
        """The number of consecutive rows that share the same stored chunks."""
        return math.prod(self._slab())

    @property
    def chunk_rows(self) -> int:
        length, stride = self._slab()
        share = READ_FRACTION * memory_budget() / max(thread_count(), 2)
        n_parts = math.ceil(length * stride / max(min(MAX_READ_BYTES, share) / self._row_bytes, 1))
        # Parts that divide a slab evenly never reach into the next one.
        evenly = (count for count in (n_parts, n_parts + 1) if length % count == 0)
        n_parts = next(evenly, n_parts)
        return max(length // n_parts * stride or length * stride // n_parts, 1)

    @property
    def _row_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    def _slab(self) -> tuple[int, int]:
        """Return the size of a slab as two factors: a number of steps along a dimension, and rows per step.

        That dimension is the first one of the rows along which a chunk is longer than 1.
        """
        slabs, sizes = [(1, 1)], list(self.row_sizes.values())
        for variable in self.variables:
            chunks = dict(zip(variable.dims, chunks_of(variable.array), strict=True))
            steps = (
                (chunks.get(dim, 1), math.prod(sizes[at + 1 :])) for at, dim in enumerate(self.row_sizes)
            )
            slabs += [step for step in steps if step[0] > 1][:1]
        return max(slabs, key=math.prod)

    def _feature_sizes(self, variable: Variable) -> dict[str, int]:
        return {dim: variable.sizes[dim] for dim in self.feature_dims if dim in variable.dims}

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`."""
        shape = tuple(self.row_sizes.values())
        # Each further box would decode the same chunks again, so a read is widened to whole lines.
        strides = (math.prod(shape[at:]) for at in range(1, len(shape)))
        line = next((stride for stride in strides if 8 * stride <= stop - start), 1)
        low, high = start - start % line, stop + -stop % line
        rows, first = np.empty((high - low, self.shape[1]), self.dtype), 0
        for box in boxes(shape, low, high):
            count, column = math.prod(shape_of(box)), 0
            for variable in self.variables:
                features = self._feature_sizes(variable)
                width = math.prod(features.values())
                # Splitting axes never copies, so this is a view of the rows.
                cells = rows[first : first + count, column : column + width]
                sides = dict(zip(self.row_sizes, box, strict=True))
                sides |= {dim: slice(0, size) for dim, size in features.items()}
                variable.read_into(cells.reshape(*shape_of(box), *features.values()), sides)
                column += width
            first += count
        return rows[start - low : stop - low]

    def as_matrix(self) -> AnyArray:
        """Return the rows in the form that suits the engine best: in memory, as a Dask array, or stored."""
        if all(isinstance(own, np.ndarray) for own in self.arrays):
            is_alone = len(self.variables) == 1 and self.variables[0].dims == (
                *self.row_sizes,
                *self.feature_dims,
            )
            return self.arrays[0].reshape(self.shape) if is_alone else self.read(0, self.shape[0])
        if not all(map(is_lazy, self.arrays)):
            return self
        # Within a pass's own graph, what chunks share is computed once, but a whole slab is held at once.
        # Chunks that lie on a cluster can be reached in no other way.
        is_small = self.slab_rows * self._row_bytes <= MAX_BLOCK_BYTES
        return self._stacked() if is_small or any(map(_lies_on_cluster, self.arrays)) else self

    def _stacked(self) -> Any:
        """Return the rows of Dask arrays as a Dask array, with a chunk for each slab."""
        import dask.array as da

        shape, slab, parts = tuple(self.row_sizes.values()), self.slab_rows, []
        steps = [min(max(slab // math.prod(shape[at + 1 :]), 1), size) for at, size in enumerate(shape)]
        for variable in self.variables:
            sizes = self.row_sizes | (features := self._feature_sizes(variable))
            array = variable.array.transpose(
                [variable.dims.index(dim) for dim in sizes if dim in variable.dims]
            )
            array = array[tuple(slice(None) if dim in variable.dims else None for dim in sizes)]
            array = da.broadcast_to(array, tuple(sizes.values()))
            slabs = array.rechunk((*steps, *features.values()), method="tasks").astype(self.dtype)
            parts.append(_flattened(slabs, len(shape)))
        return da.concatenate(parts, axis=1)


def coordinate_columns(grid: Grid, start: int, stop: int) -> Iterator[Any]:
    """Yield each coordinate of a range of rows as an Arrow array. A dimension without one gives positions."""
    import pyarrow as pa

    def as_arrow(values: Array) -> Any:
        if values.dtype.kind in "biufmM":
            return pa.array(values.astype(values.dtype.newbyteorder("=")), from_pandas=True)
        return pa.array(list(map(coordinate_text, values)), pa.string())

    positions = dict(zip(grid.dims, np.unravel_index(np.arange(start, stop), grid.shape), strict=True))
    for name in grid.coordinate_names:
        if name not in grid.coordinates:
            yield pa.array(positions[name])
        elif (own := grid.coordinates[name].variable).ndim == 1:
            used, at = np.unique(positions[own.dims[0]], return_inverse=True)
            yield as_arrow(own.to_base_variable()[used].compute(scheduler=get_sync).values).take(at)
        else:
            rows = CubeRows((Variable(own.data, own.dims),), dict(zip(grid.dims, grid.shape, strict=True)))
            yield as_arrow(rows.read(start, stop)[:, 0])


def _flattened(slabs: Any, n_row_dims: int) -> Any:
    """Turn each chunk of a Dask array into rows. Its chunks must follow each other in C order."""
    import dask.array as da
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    name, width = f"rows-{uuid.uuid4().hex}", math.prod(slabs.shape[n_row_dims:])
    layer: dict[Any, Any] = {
        (name, at, 0): Task((name, at, 0), np.reshape, TaskRef(key), (-1, width))
        for at, key in enumerate(flatten(slabs.__dask_keys__()))
    }
    lengths = tuple(map(math.prod, product(*slabs.chunks[:n_row_dims])))
    graph = HighLevelGraph.from_collections(name, layer, [slabs])
    return da.Array(graph, name, (lengths, (width,)), meta=np.empty((0, 0), slabs.dtype))


def _lies_on_cluster(array: Any) -> bool:
    """Tell whether a Dask array has been persisted on a cluster."""
    from distributed import futures_of

    return bool(futures_of(array))
