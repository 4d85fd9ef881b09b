"""Arrow columns of any type, brought to the few forms that the survey knows."""

import datetime
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.tables.arrow_types import dense_values, is_duration, is_spark_vector, plain, seconds
from dclust.data.tables.batch import Batch, Cells
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import PADDING, distinct_names
from dclust.engine.block import Array

LARGEST_EXACT_INTEGER = 2**53


def is_text(kind: Any) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_numeric(kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_list(kind: Any) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def as_mask(flags: Cells) -> Array:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


def as_floats(cells: Cells) -> Array:
    """Typed numbers as float64, with NaN for missing."""
    if types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # Arrow's direct cast is not correctly rounded
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def as_text(cells: Cells) -> Cells:
    if types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if types.is_floating(cells.type):
        values = as_floats(cells)
        whole = (values == np.floor(values)) & (np.abs(values) < LARGEST_EXACT_INTEGER)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        fractions = pa.array(values) if types.is_float16(cells.type) else cells
        texts = pc.if_else(whole, integers, fractions.cast(pa.string()))
        return pc.if_else(np.isnan(values), None, texts)
    if not isinstance(cells.type, pa.BaseExtensionType):
        try:
            return cells.cast(pa.string())
        except pa.ArrowException:
            pass
    return pa.array([text_of(value) for value in cells.to_pylist()], pa.string())


def text_of(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        if value.is_integer() and abs(value) < LARGEST_EXACT_INTEGER:
            return str(int(value))
        return None if math.isnan(value) else str(value)
    if isinstance(value, list | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def from_objects(values: Sequence[Any]) -> Cells:
    """Python values as a typed column if they agree in type, else as text."""
    kinds = set(map(type, values)) - {type(None)}
    if any(kind.__name__ == "Timedelta" for kind in kinds):  # Arrow reads pandas 2's coarser units as zero
        values = [each.as_unit("us") if getattr(each, "unit", "") in ("s", "ms") else each for each in values]
    if len(kinds) == 1 or kinds == {int, float}:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    texts = (text_of(value) for value in values)
    return pa.array([text and text.encode(errors="replace") for text in texts], pa.string())


def trimmed(texts: Cells) -> Cells:
    return pc.utf8_trim(texts, PADDING)


def truth_as_digits(texts: Cells) -> Cells:
    """Return the texts with true and false, in any case, written as 1 and 0."""
    digits = pc.index_in(pc.utf8_lower(trimmed(texts)), pa.array(["false", "true"]))
    return pc.coalesce(digits.cast(pa.string()), texts)


def bytes_of(texts: Cells) -> tuple[Array, Array]:
    """The offsets and the bytes of a column of strings, without a copy."""
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]]


def flattened(batch: Batch, whole: frozenset[str]) -> Batch:
    """Records become the columns `a.b`; vectors, unless kept `whole`, become `a[0]`, `a[1]` and so on.

    Durations become seconds.
    """
    batch = replace(batch, columns=[_simplified(cells) for cells in batch.columns])
    if not any(types.is_nested(cells.type) for cells in batch.columns):
        return batch
    leaves, vectors = [], []
    for name, cells in _members(batch.header.names, batch.columns):
        if name not in whole and is_spark_vector(cells.type):
            cells = dense_values(cells, name, batch.where(0).rpartition(", ")[0])
        if name in whole or not is_list(cells.type) or not is_numeric(cells.type.value_type):
            leaves.append((name, cells))
            continue
        lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
        width = int(lengths.max(initial=0))
        if ((lengths != width) & (lengths != 0)).any():
            vectors.append((name, -1))
        elif width:
            check_width(width, batch.where(0))
            vectors.append((name, width))
            values, starts = cells.flatten(), np.cumsum(lengths) - lengths
            items = (values.take(pa.array(starts + at, mask=lengths == 0)) for at in range(width))
            leaves += [(f"{name}[{at}]", item) for at, item in enumerate(items)]
    header = replace(batch.header, names=distinct_names(name for name, _ in leaves), vectors=tuple(vectors))
    return replace(batch, header=header, columns=[cells for _, cells in leaves])


def _members(names: Sequence[str], columns: Sequence[Cells]) -> Iterator[tuple[str, Cells]]:
    for name, cells in zip(names, columns, strict=True):
        if types.is_struct(cells.type) and not is_spark_vector(cells.type):
            members = [_simplified(member) for member in cells.flatten()]
            yield from _members([f"{name}.{member.name}" for member in cells.type], members)
        else:
            yield name, cells


def _simplified(cells: Cells) -> Cells:
    return seconds(cells) if is_duration(cells.type) else plain(cells)
