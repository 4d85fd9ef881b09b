"""Views select, join and decode the rows and columns of stored arrays, reading only what is asked for.

Each class here is a `StoredArray` that wraps others. Each function takes a NumPy or Dask array as well,
unless its annotation says otherwise.
"""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dclust.engine.block import AnyArray, Array, StoredArray, working_dtype
from dclust.engine.grid import Box
from dclust.errors import InputError


def slice_of(array: AnyArray, start: int, stop: int) -> Array:
    """Return a range of rows of any kind of array, as a NumPy array."""
    return array.read(start, stop) if isinstance(array, StoredArray) else np.asarray(array[start:stop])


def row_ranges(array: AnyArray, size: int) -> list[tuple[int, int]]:
    """Return ranges of about `size` rows, or of whole chunks if those are larger, to decode each once."""
    if hasattr(array, "dask"):
        return [
            (start, stop) for start, stop in pairwise(accumulate(array.chunks[0], initial=0)) if stop > start
        ]
    chunk = getattr(array, "chunk_rows", 1)
    step = max(size // chunk, 1) * chunk
    return [(start, min(start + step, array.shape[0])) for start in range(0, array.shape[0], step)]


def column_of(array: AnyArray, position: int) -> AnyArray:
    """Return one column of a matrix as a vector, without reading it."""
    return ColumnView(array, position) if isinstance(array, StoredArray) else array[:, position]


def as_column(vector: AnyArray) -> AnyArray:
    """Return a vector as a matrix of one column, without reading it."""
    return ColumnView(vector, None) if isinstance(vector, StoredArray) else vector[:, None]


@dataclass(frozen=True)
class ColumnView:
    """This shows one column of a stored matrix as a vector or, with no position, a vector as a matrix."""

    array: StoredArray
    position: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.array.shape[0], 1) if self.position is None else self.array.shape[:1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return self.array.read(start, stop)[:, self.position]


@dataclass(frozen=True)
class NoColumns:
    """This empty array stands for the numeric columns of a table that has only categorical ones."""

    shape: tuple[int, ...]
    chunk_rows: int
    dtype: np.dtype[Any] = np.dtype(np.float64)  # noqa: RUF009 (immutable)

    def read(self, start: int, stop: int) -> Array:
        return np.empty((stop - start, 0))


@dataclass(frozen=True)
class Recoded:
    """This shows some columns of stored category codes, each translated by a table of new codes."""

    array: StoredArray
    positions: tuple[int, ...]
    tables: tuple[Array, ...]  # the last entry of each is for -1
    dtype: np.dtype[Any] = np.dtype(np.int32)  # noqa: RUF009 (immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[0], len(self.positions)

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return _recode(self.array.read(start, stop), self.positions, self.tables)


def recoded(codes: AnyArray, positions: tuple[int, ...], tables: tuple[Array, ...]) -> AnyArray:
    """Return the columns of codes at these positions, each translated by its table."""
    if isinstance(codes, StoredArray):
        return Recoded(codes, positions, tables)
    return _recode(np.asarray(codes), positions, tables)


def _recode(codes: Array, positions: tuple[int, ...], tables: tuple[Array, ...]) -> Array:
    return np.stack([table[codes[:, at]] for at, table in zip(positions, tables, strict=True)], axis=1)


@dataclass(frozen=True)
class Stacked:
    """This shows stored arrays of one width as one array, each below the last."""

    arrays: tuple[StoredArray, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def chunk_rows(self) -> int:
        return max(array.chunk_rows for array in self.arrays)

    def read(self, start: int, stop: int) -> Array:
        rows, first = np.empty((stop - start, *self.shape[1:]), self.dtype), 0
        for array in self.arrays:
            low, high = max(start, first), min(stop, first + array.shape[0])
            if low < high:
                rows[low - start : high - start] = array.read(low - first, high - first)
            first += array.shape[0]
        return rows


@dataclass(frozen=True)
class WithMissing:
    """This shows a stored array with NaN in place of the numbers that stand for a missing value."""

    array: StoredArray
    codes: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return working_dtype(self.array.dtype)

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return _replace_by_nan(self.array.read(start, stop), self.codes)


def with_missing(array: AnyArray, codes: tuple[float, ...]) -> AnyArray:
    """Return the array with NaN in place of these numbers."""
    if isinstance(array, StoredArray):
        return WithMissing(array, codes)
    if hasattr(array, "dask"):
        return array.map_blocks(_replace_by_nan, codes, dtype=working_dtype(array.dtype))
    return _replace_by_nan(array, codes)


def _replace_by_nan(values: Array, codes: tuple[float, ...]) -> Array:
    values = values.astype(working_dtype(values.dtype))
    values[np.isin(values, np.array(codes, values.dtype))] = np.nan
    return values


# The CF conventions, by which NetCDF and xarray store missing values and pack real numbers into integers.


@dataclass(frozen=True)
class Unpacked:
    """This shows a stored array with its CF attributes applied, in the same types and steps as xarray."""

    array: StoredArray
    integers: np.dtype[Any] | None  # the type that _Unsigned says the stored integers really have
    missing: tuple[Any, ...]  # as they are stored
    scale: Any
    offset: Any
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return self.decode(self.array.read(start, stop))

    def read_box(self, box: Box) -> Array:
        return self.decode(self.array.read_box(box))  # type: ignore[attr-defined]

    def decode(self, stored: Array) -> Array:
        """Return the real values of some stored ones."""
        values = (stored if self.integers is None else stored.astype(self.integers)).astype(self.dtype)
        for code in self.missing:
            values[stored == code] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values


def unpacked(array: StoredArray, attributes: Mapping[str, Any], place: str) -> StoredArray:
    """Apply _FillValue, missing_value, _Unsigned, scale_factor and add_offset, if the array has any."""
    stored = array.dtype
    if stored.kind not in "iuf":
        return array
    sign = {"true": "u", "false": "i"}.get(_text(attributes.get("_Unsigned")).lower(), stored.kind)
    integers = np.dtype(f"{sign}{stored.itemsize}") if stored.kind not in ("f", sign) else None
    codes = [code for name in ("_FillValue", "missing_value") for code in _numbers(attributes, name, place)]
    missing = tuple(own for code in codes if (own := _as_stored(code, stored, integers)) is not None)
    scale, offset = (_factor(attributes, name, place) for name in ("scale_factor", "add_offset"))
    if not missing and integers is None and scale is None and offset is None:
        return array
    if scale is None and offset is None:
        dtype = working_dtype(stored)
    else:
        is_single = all(isinstance(own, np.float32) for own in (scale, offset) if own is not None)
        is_enough = is_single and scale is not None and working_dtype(stored) == np.float32
        dtype = np.dtype(np.float32 if is_enough else np.float64)
    return Unpacked(array, integers, missing, scale, offset, dtype)


def helper_names(attributes: Mapping[str, Any]) -> set[str]:
    """Return the names of the variables that a variable's attributes call its coordinates or bounds."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    return {name for key in keys for name in _text(attributes.get(key)).split()}


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)


def _numbers(attributes: Mapping[str, Any], name: str, place: str) -> list[Any]:
    """Return the numbers in an attribute, which may be absent, or be written as text."""
    if (value := attributes.get(name)) is None:
        return []
    values = np.ravel(value)
    if values.dtype.kind in "iuf":
        return list(values)
    try:
        return [_from_text(_text(each)) for each in values]
    except (ValueError, struct.error) as error:
        raise InputError(
            f"{place}: its attribute {name} is {_text(value)[:40]!r}, not a number; correct or remove it"
        ) from error


def _from_text(text: str) -> np.float64:
    """Parse a number. In Zarr 3, xarray writes a real _FillValue as its eight bytes in base64."""
    if text.endswith("="):
        return np.float64(struct.unpack("<d", base64.standard_b64decode(text))[0])
    return np.float64(text)


def _factor(attributes: Mapping[str, Any], name: str, place: str) -> Any:
    values = _numbers(attributes, name, place)
    if len(values) > 1 or not np.isfinite(values).all():
        raise InputError(f"{place}: its attribute {name} is not one finite number; correct or remove it")
    return values[0] if values else None


def _as_stored(code: Any, stored: np.dtype[Any], integers: np.dtype[Any] | None) -> Any:
    """Return a missing value's code in the stored type, or None if it is NaN or no value can equal it."""
    if np.isnan(code):
        return None
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return stored.type(code)
    for kind in (stored, stored if integers is None else integers):
        if np.isfinite(code) and code == int(code) and np.iinfo(kind).min <= int(code) <= np.iinfo(kind).max:
            return np.array(int(code), kind).astype(stored)[()]
    return None
