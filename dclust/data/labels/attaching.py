"""Labels ride with a table's rows as more columns of codes, which are split off when a block is formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.arrays.views import NoColumns, as_column, row_ranges
from dclust.data.labels.coding import Labels
from dclust.engine.block import Array, Block, frozen
from dclust.engine.table import AnyArray, Form, StoredArray, Table
from dclust.errors import InputError

_CHUNK_ROWS = 2**20


@dataclass(frozen=True)
class Attached:
    """A row function: the codes of one of the attached labellings."""

    position: int

    def __call__(self, block: Block) -> Array:
        return np.ascontiguousarray(block.own_labels[:, self.position])


def with_labels(table: Table, labellings: Sequence[Labels]) -> Table:
    for labels in labellings:
        if labels.codes.shape[0] != table.n_rows:
            raise InputError(
                f"{labels.place}: there are {labels.codes.shape[0]:,} labels, but {table.form.place} has "
                f"{table.n_rows:,} rows; give one for each row, with -1 where there is none"
            )
    own = [table.codes] if table.n_categorical else []
    codes = side_by_side([*own, *(as_column(labels.codes) for labels in labellings)])
    return replace(
        table, codes=codes, form=replace(table.form, adapt=_Split(len(labellings), table.form.adapt))
    )


def labels_alone(labellings: Sequence[Labels]) -> Table:
    codes = labellings[0].codes
    chunk_rows = max(codes.chunks[0]) if hasattr(codes, "dask") else getattr(codes, "chunk_rows", 1)
    numbers = NoColumns((codes.shape[0], 0), min(chunk_rows, _CHUNK_ROWS))
    return with_labels(Table(numbers, form=Form(labellings[0].place)), labellings)


@dataclass(frozen=True)
class _Split:
    count: int
    then: Callable[[Block], Block] | None

    def __call__(self, block: Block) -> Block:
        block = replace(
            block, codes=frozen(block.codes[:, : -self.count]), labels=block.codes[:, -self.count :]
        )
        return self.then(block) if self.then else block


@dataclass(frozen=True)
class _SideBySide:
    arrays: tuple[StoredArray, ...]
    dtype: np.dtype[Any] = np.dtype(np.int32)  # noqa: RUF009 (immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[0].shape[0], sum(array.shape[1] for array in self.arrays)

    @property
    def chunk_rows(self) -> int:
        return max(array.chunk_rows for array in self.arrays)

    def read(self, start: int, stop: int) -> Array:
        return np.hstack([array.read(start, stop) for array in self.arrays])


def side_by_side(matrices: list[AnyArray]) -> AnyArray:
    if len(matrices) == 1:
        return matrices[0]
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.hstack(matrices)
    if all(isinstance(matrix, StoredArray) for matrix in matrices):
        return _SideBySide(tuple(matrices))
    import dask.array as da

    return da.concatenate([_as_dask(matrix) for matrix in matrices], axis=1)


def _as_dask(matrix: AnyArray) -> Any:
    import dask.array as da

    if hasattr(matrix, "dask"):
        return matrix
    chunks = tuple(stop - start for start, stop in row_ranges(matrix, _CHUNK_ROWS)), (matrix.shape[1],)
    if isinstance(matrix, np.ndarray):
        return da.from_array(matrix, chunks, name=False)
    return da.map_blocks(_read, matrix, chunks=chunks, dtype=np.int32, meta=np.empty((0, 0), np.int32))


def _read(matrix: StoredArray, block_info: Any = None) -> Array:
    return matrix.read(*block_info[None]["array-location"][0])
