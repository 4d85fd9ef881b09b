"""Labels are encoded as dense integers, and travel beside the rows of a table as further columns.

A labeling gives each row a class, which may be a number or a word. `coded_columns` numbers the classes from
0, with -1 for a row that has none. `with_labels` appends such codes to a table's categorical columns, from
which they are split off again when a block is formed.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dclust.data.options import quoted
from dclust.data.views import NoColumns, as_column, row_ranges
from dclust.engine.block import AnyArray, Array, Block, BlockFormat, StoredArray, Table, frozen
from dclust.errors import InputError
from dclust.io.text import PLACEHOLDERS

MAX_CLASSES = 1_000_000  # of labels that are not in memory
_CHUNK_ROWS = 2**20
_RANGE_VALUES = 2**22
_TABLE_ENTRIES = 2**16
_DASK_BLOCKS = 256  # at a time, so that labels with too many classes are refused before they fill the memory
_NUMBER = re.compile(r"[-+]?(\d{1,99}[.,]?\d{0,99}|[.,]\d{1,99})([eE][-+]?\d{1,3})?", re.ASCII)


ClassNames = tuple[int | str, ...]


class Labels(NamedTuple):
    """This is one labeling: a code for each row, and the class that each code stands for."""

    codes: AnyArray  # one for each row: NumPy, a StoredArray or Dask
    classes: ClassNames  # the name of each code, in order
    place: str
    column: str


class LabelColumns(NamedTuple):
    """These are several labelings of the same rows, one in each column."""

    codes: AnyArray  # rows x columns
    classes: tuple[ClassNames, ...]
    names: tuple[str, ...]
    place: str


def classes_of(values: Sequence[Any], place: str) -> tuple[ClassNames, Array]:
    """Return the sorted classes among distinct values, and the code of each value.

    A last code of -1 is added, so that looking up the position -1 gives "no label".
    """
    names = [_name(value, place) for value in values]
    words = [name for name in names if isinstance(name, str) and name.lower() not in PLACEHOLDERS]
    if all(map(_NUMBER.fullmatch, words)) and (words or any(isinstance(name, int) for name in names)):
        names = [_number(name, place) if isinstance(name, str) else name for name in names]
    known = {name for name in names if name is not None} - {-1, "-1", ""}
    classes = tuple(sorted(known, key=lambda name: (isinstance(name, str), name)))
    codes: dict[Any, int] = {name: code for code, name in enumerate(classes)}
    return classes, np.array([*(codes.get(name, -1) for name in names), -1], np.int32)


def _name(value: Any, place: str) -> int | str | None:
    """Return the class that a value stands for, or None if it is missing."""
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if isinstance(value, Real | Decimal):
        if np.isnan(float(value)):
            return None
        if np.isinf(float(value)) or value % 1:
            raise _fractional(str(value), place)
        return int(value)  # type: ignore[arg-type]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if value is None else str(value)


def _number(text: str, place: str) -> int | None:
    if not _NUMBER.fullmatch(text):
        return None
    if (value := Decimal(text.replace(",", "."))) != int(value):
        raise _fractional(text, place)
    return int(value)


def _fractional(text: str, place: str) -> InputError:
    return InputError(
        f"{place}: the label {quoted(text)} is not a whole number; give classes, not measurements"
    )


@dataclass(frozen=True)
class LabelEncoder:
    """A label encoder turns some columns of raw labels into codes."""

    positions: tuple[int, ...]
    values: tuple[Array, ...]  # the distinct ones of each
    codes: tuple[Array, ...]

    def __call__(self, raw: Array) -> Array:
        coded = np.empty((len(raw), len(self.positions)), np.int32)
        for column, at, values, codes in zip(coded.T, self.positions, self.values, self.codes, strict=True):
            column[:] = _encoded(_unmasked(raw[:, at]), values, codes)
        return coded


def _encoded(raw: Array, values: Array, codes: Array) -> Array:
    if raw.dtype.kind not in "biuf" or values.dtype != raw.dtype:
        import pandas as pd

        return np.asarray(codes[pd.Index(values, object).get_indexer(pd.Index(raw.astype(object), object))])
    if _is_narrow(values):
        table = np.empty(2 * _TABLE_ENTRIES, np.int32)
        table[values] = codes[:-1]
        return np.asarray(table[raw])
    return np.asarray(codes[np.searchsorted(values, raw)])


def _is_narrow(values: Array) -> bool:
    """Tell whether the values are integers small enough to index a lookup table."""
    if values.dtype.kind not in "iu" or not len(values):
        return False
    return int(values.min()) >= -_TABLE_ENTRIES and int(values.max()) < _TABLE_ENTRIES


def _unmasked(raw: Array) -> Array:
    if isinstance(raw, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(raw), np.array(None), raw.data.astype(object))
    return raw


def distinct_values(raw: Array) -> Array:
    """Return the distinct values in a vector of raw labels."""
    raw = _unmasked(raw)
    if raw.dtype.kind not in "biuf":
        import pandas as pd

        return np.asarray(pd.unique(raw[~pd.isna(raw)].astype(object)))
    if _is_narrow(raw):
        counts = np.bincount(np.add(raw, -int(raw.min()), dtype=np.int64, casting="unsafe"))
        return (np.flatnonzero(counts) + int(raw.min())).astype(raw.dtype)
    return np.unique(raw)


@dataclass(frozen=True)
class Coded:
    """This is a stored array of raw labels, which are encoded as they are read."""

    array: StoredArray
    coder: LabelEncoder
    dtype: np.dtype[Any] = np.dtype(np.int32)  # noqa: RUF009 (immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[0], len(self.coder.positions)

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return self.coder(self.array.read(start, stop))


def coded_columns(matrix: AnyArray, chosen: dict[str, int], place: str) -> LabelColumns:
    """Encode the chosen columns of a matrix, given by name and position. This reads the labels once."""
    if is_dask := hasattr(matrix, "dask"):
        matrix = matrix.rechunk({1: -1})
    positions = tuple(chosen.values())
    places = [place if matrix.shape[1] == 1 else f"{place}, column {name}" for name in chosen]
    values: list[Array] = []
    for found in _distinct_by_range(matrix, positions):
        values = [distinct_values(np.concatenate(pair)) for pair in zip(values or found, found, strict=True)]
        for own, where in zip(values, places, strict=True):
            if len(own) > MAX_CLASSES and not isinstance(matrix, np.ndarray):
                classes_of(own[:1000].tolist(), where)  # measurements get their own message
                raise InputError(f"{where}: it has over {MAX_CLASSES:,} classes; check that these are labels")
    classes, codes = zip(*map(classes_of, (own.tolist() for own in values), places), strict=True)
    coder = LabelEncoder(positions, tuple(values), codes)
    if is_dask:
        chunks, meta = (matrix.chunks[0], (len(chosen),)), np.empty((0, 0), np.int32)
        coded = matrix.map_blocks(coder, chunks=chunks, dtype=np.int32, meta=meta)
    else:
        coded = coder(matrix) if isinstance(matrix, np.ndarray) else Coded(matrix, coder)
    return LabelColumns(coded, classes, tuple(chosen), place)


def _distinct_by_range(matrix: AnyArray, positions: tuple[int, ...]) -> Iterator[list[Array]]:
    """Yield the distinct values of the chosen columns, for one range of rows after another."""
    if isinstance(matrix, np.ndarray):
        yield _distinct_in(matrix, positions)
    elif isinstance(matrix, StoredArray):
        for start, stop in row_ranges(matrix, max(_RANGE_VALUES // matrix.shape[1], 1)):
            yield _distinct_in(matrix.read(start, stop), positions)
    else:
        from dask.delayed import delayed

        tasks = [delayed(_distinct_in)(block, positions) for block in matrix.to_delayed().ravel()]
        for first in range(0, len(tasks), _DASK_BLOCKS):
            yield from delayed(tasks[first : first + _DASK_BLOCKS]).compute()


def _distinct_in(raw: Array, positions: Iterable[int]) -> list[Array]:
    return [distinct_values(raw[:, at]) for at in positions]


@dataclass(frozen=True)
class Attached:
    """This row function returns the codes of one of the labelings that `with_labels` attached."""

    position: int

    def __call__(self, block: Block) -> Array:
        return np.ascontiguousarray(block.own_labels[:, self.position])


def with_labels(table: Table, labelings: Sequence[Labels]) -> Table:
    """Return the table with labelings attached, so that each block has them as columns of its `labels`."""
    for labels in labelings:
        if labels.codes.shape[0] != table.n_rows:
            raise InputError(
                f"{labels.place}: there are {labels.codes.shape[0]:,} labels, but {table.form.place} has "
                f"{table.n_rows:,} rows; give one for each row, with -1 where there is none"
            )
    own = [table.categorical] if table.n_categorical else []
    codes = side_by_side([*own, *(as_column(labels.codes) for labels in labelings)])
    return replace(
        table, categorical=codes, form=replace(table.form, adapt=_Split(len(labelings), table.form.adapt))
    )


def labels_alone(labelings: Sequence[Labels]) -> Table:
    """Return a table with no columns, whose blocks carry these labelings."""
    codes = labelings[0].codes
    chunk_rows = max(codes.chunks[0]) if hasattr(codes, "dask") else getattr(codes, "chunk_rows", 1)
    numbers = NoColumns((codes.shape[0], 0), min(chunk_rows, _CHUNK_ROWS))
    return with_labels(Table(numbers, form=BlockFormat(labelings[0].place)), labelings)


@dataclass(frozen=True)
class _Split:
    """This moves the last `count` categorical columns of a block to its labels, and then applies `then`."""

    count: int
    then: Callable[[Block], Block] | None

    def __call__(self, block: Block) -> Block:
        codes, labels = frozen(block.categorical[:, : -self.count]), block.categorical[:, -self.count :]
        block = Block.of(block.start, block.values, codes, block.weights, labels, block.cache, block.source)
        return self.then(block) if self.then else block


@dataclass(frozen=True)
class _SideBySide:
    """This shows stored matrices of codes as one, with the columns of each after those of the last."""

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
    """Join matrices of codes by their columns, without reading those that are stored or lazy."""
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
