"""These functions bring Arrow columns of any type to a few plain forms, and parse text as numbers.

The plain forms are floats, text, and flat columns in place of records and vectors. A plain number has no more
than a sign, a decimal mark and an exponent, and `plain_numbers` reads it by a fast cast. `formatted_numbers`
uses patterns to read the rest: thousands separators, currencies, units and accountants' signs.
"""

import datetime
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.io import text as spellings
from dclust.io.tables.arrow_types import (
    UnevenVectorsError,
    dense_values,
    is_duration,
    is_spark_vector,
    plain_arrow,
    seconds,
)
from dclust.io.tables.batch import Batch, Cells, ColumnKey, check_width
from dclust.io.text import PADDING, distinct_names

LARGEST_EXACT_INTEGER = 2**53

_PROBE_CELLS = 32  # this many cells are tried first, since a cast that fails is slow
_OTHER_MARK = {".": ",", ",": "."}


# Converting Arrow columns.


def is_text(kind: Any) -> bool:
    """Tell whether an Arrow type holds strings."""
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_numeric(kind: Any) -> bool:
    """Tell whether an Arrow type holds integers, floats or decimals."""
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_list(kind: Any) -> bool:
    """Tell whether an Arrow type holds lists."""
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def as_mask(flags: Cells) -> Array:
    """Convert Arrow booleans to a NumPy mask, in which null is false."""
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


def as_floats(cells: Cells) -> Array:
    """Convert numbers to float64, with NaN for a missing value."""
    if types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # Arrow's direct cast is not correctly rounded
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def as_stored_floats(cells: Cells) -> Array:
    """Convert numbers to floats that are no wider than their type needs, with NaN for a missing value."""
    if types.is_integer(cells.type) and cells.type.bit_width <= 16:
        cells = cells.cast(pa.float32())
    return (
        np.asarray(cells.to_numpy(zero_copy_only=False))
        if types.is_floating(cells.type)
        else as_floats(cells)
    )


def as_text(cells: Cells) -> Cells:
    """Convert cells of any type to strings. A whole float is written as an integer."""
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
    """Return a Python value as the text of a cell, or None if it is missing."""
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
    """Convert Python values to a typed column if they agree in type, and to text otherwise."""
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
    """Return the texts without the whitespace and invisible characters around them."""
    return pc.utf8_trim(texts, PADDING)


def truth_as_digits(texts: Cells) -> Cells:
    """Return the texts with true and false or yes and no, in any case, written as 1 and 0."""
    found = pc.index_in(pc.utf8_lower(trimmed(texts)), pa.array(list(spellings.TRUTH_DIGITS)))
    return pc.coalesce(pa.array(list(spellings.TRUTH_DIGITS.values())).take(found), texts)


def bytes_of(texts: Cells) -> tuple[Array, Array]:
    """Return the offsets and the bytes of a column of strings, without a copy."""
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]]


@dataclass(frozen=True)
class Vectors:
    """A column of lists of numbers that have one length. Each position in them is a column of the table."""

    values: Cells  # of the lists that are present, end to end
    is_present: Array  # for each row
    length: int

    def items(self) -> list[Cells]:
        """Return a column for each position."""
        starts, is_absent = (np.cumsum(self.is_present) - 1) * self.length, ~self.is_present
        return [self.values.take(pa.array(starts + at, mask=is_absent)) for at in range(self.length)]

    def matrix(self) -> Array:
        """Return the numbers as rows x positions, without a copy if they are floats and none is missing."""
        present = as_stored_floats(self.values).reshape(-1, self.length)
        if len(present) == len(self.is_present):
            return present
        matrix = np.full((len(self.is_present), self.length), np.nan, present.dtype)
        matrix[self.is_present] = present
        return matrix


def flattened(batch: Batch, unsplit: frozenset[str], *, whole_vectors: bool = False) -> Batch:
    """Return a batch with flat columns in place of records and vectors, and with durations in seconds.

    A record becomes the columns `a.b`. A vector becomes `a[0]`, `a[1]` and so on, unless its column is named
    in `unsplit`. With `whole_vectors`, one `Vectors` stands for all those columns; see `keyed_columns`.
    """
    batch = replace(batch, columns=[_simplified(cells) for cells in batch.columns])
    if not any(types.is_nested(cells.type) for cells in batch.columns):
        return batch
    leaves: list[tuple[str, int | None]] = []  # each with its length if it holds vectors
    columns = []
    for name, cells in _members(batch.header.names, batch.columns):
        if name not in unsplit and is_spark_vector(cells.type):
            cells = dense_values(cells, name, batch.where(0).rpartition(", ")[0])
        if name in unsplit or not is_list(cells.type) or not is_numeric(cells.type.value_type):
            leaves.append((name, None))
            columns.append(cells)
            continue
        vectors = _vectors(cells, name, batch)
        leaves.append((name, vectors.length))
        if vectors.length:
            columns += [vectors] if whole_vectors else vectors.items()
    lengths = tuple((name, length) for name, length in leaves if length is not None)
    header = replace(batch.header, names=_flat_names(tuple(leaves)), vectors=lengths)
    return replace(batch, header=header, columns=columns)


def _vectors(lists: Cells, name: str, batch: Batch) -> Vectors:
    """Return a column of lists as vectors, or raise UnevenVectorsError. An empty list is a missing vector."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    length, is_present = int(lengths.max(initial=0)), lengths > 0
    if (lengths[is_present] != length).any():
        usual = int(np.bincount(lengths[is_present]).argmax())
        row = int((is_present & (lengths != usual)).argmax())
        error = UnevenVectorsError(other_length(batch.where(row), name, int(lengths[row]), usual))
        error.column = name
        raise error
    if length:
        check_width(length, batch.where(0))
    return Vectors(lists.flatten(), is_present, length)


def other_length(place: str, name: str, length: int, usual: int) -> str:
    """Describe a vector whose length differs from that of the others in its column."""
    numbers = f"{length:,} number{'s' * (length > 1)}"
    return f"{place}: the cell in column {quoted(name)} has {numbers}, where others have {usual:,}"


@lru_cache(4)  # most batches have the columns of the one before, and vectors have thousands
def _flat_names(leaves: tuple[tuple[str, int | None], ...]) -> tuple[str, ...]:
    return distinct_names(
        flat for name, length in leaves for flat in ([name] if length is None else item_names(name, length))
    )


def item_names(name: str, length: int) -> list[str]:
    """Name the columns that a column of vectors becomes."""
    return [f"{name}[{at}]" for at in range(length)]


def keyed_columns(batch: Batch) -> Iterator[tuple[ColumnKey, Any]]:
    """Yield each column of a batch with its name, and each `Vectors` with the names of its items."""
    names, at = batch.header.names, 0
    for cells in batch.columns:
        is_vectors = isinstance(cells, Vectors)
        yield names[at : at + cells.length] if is_vectors else names[at], cells
        at += cells.length if is_vectors else 1


def _members(names: Sequence[str], columns: Sequence[Cells]) -> Iterator[tuple[str, Cells]]:
    """Yield each column with its name, and the fields of a record in place of the record."""
    for name, cells in zip(names, columns, strict=True):
        if types.is_struct(cells.type) and not is_spark_vector(cells.type):
            members = [_simplified(member) for member in cells.flatten()]
            yield from _members([f"{name}.{member.name}" for member in cells.type], members)
        else:
            yield name, cells


def _simplified(cells: Cells) -> Cells:
    return seconds(cells) if is_duration(cells.type) else plain_arrow(cells)


# Parsing text as numbers.


@dataclass(frozen=True, slots=True)
class DecimalMarks:
    """What some numbers say about their decimal mark."""

    proved: str | None = None  # the mark of numbers that can be read only one way
    used: str | None = None  # the mark they were read with, if that made a difference
    doubtful: tuple[int, str] | None = None  # the position and text of one that can be read both ways


@dataclass(frozen=True, slots=True)
class Numbers:
    """The numbers in a column of cells, and what was written around them."""

    values: Array  # NaN for a cell that is missing or not a number
    marks: DecimalMarks = field(default_factory=DecimalMarks)
    units: frozenset[str] = frozenset()  # such as % and kg, and '' if a number other than 0 has none
    currencies: frozenset[str] = frozenset()


def plain_numbers(texts: Cells, mark: str | None) -> Numbers | None:
    """Return the numbers if every cell is a plain number or null, and None otherwise.

    Without a given decimal `mark`, both the point and the comma are tried.
    """
    has_comma = mark is None and ord(",") in bytes_of(texts)[1][:256]
    for tried in (mark,) if mark else (",",) if has_comma else (".", ","):
        try:
            _with_points(texts[:_PROBE_CELLS], tried).cast(pa.float64())
            values = as_floats(_with_points(texts, tried))
        except pa.ArrowInvalid:
            continue
        return Numbers(values, _plain_marks(texts, tried))
    return None


def plain_columns(texts: Cells, n_columns: int) -> list[Numbers] | None:
    """Read columns of one length that lie end to end, if all their cells are plain numbers with points."""
    try:
        texts[:: max(len(texts) // _PROBE_CELLS, 1)].cast(pa.float64())
        values = as_floats(texts).reshape(n_columns, -1)
    except pa.ArrowInvalid:
        return None
    doubtful = _matching(texts, spellings.EITHER_MARK).reshape(values.shape)
    proved = (as_mask(pc.match_substring(texts, ".")).reshape(values.shape) & ~doubtful).any(axis=1)
    marks = [DecimalMarks(".", ".")] * n_columns
    for at in np.flatnonzero(~proved).tolist():
        marks[at] = DecimalMarks()
        if doubtful[at].any():
            row = int(doubtful[at].argmax())
            marks[at] = DecimalMarks(None, ".", (row, texts[at * values.shape[1] + row].as_py()))
    return list(map(Numbers, values, marks))


def _with_points(texts: Cells, mark: str) -> Cells:
    """Return the texts with a point as their decimal mark, which is what Arrow's cast expects."""
    if mark == ".":
        return texts
    data = bytes_of(texts)[1]
    # The two marks swap places, so that a point makes the cast fail.
    swapped = data ^ (((data | 2) == ord(".")).view(np.uint8) << 1)
    buffers = [*texts.buffers()[:2], pa.py_buffer(swapped)]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers, offset=texts.offset)


def _plain_marks(texts: Cells, mark: str) -> DecimalMarks:
    """Return what plain numbers that were read with `mark` say about their decimal mark."""
    probe = texts[:8].to_pylist()
    if any(text and mark in text and not re.match(spellings.EITHER_MARK, text) for text in probe):
        return DecimalMarks(mark, mark)
    if not (bytes_of(texts)[1] == ord(mark)).any():
        return DecimalMarks()
    marked = as_mask(pc.match_substring(texts, mark))
    doubtful = _matching(texts, spellings.EITHER_MARK)
    if (marked & ~doubtful).any():
        return DecimalMarks(mark, mark)
    return DecimalMarks(None, mark, _first(texts, doubtful)) if doubtful.any() else DecimalMarks()


def formatted_numbers(texts: Cells, mark: str | None, *, with_units: bool) -> Numbers:
    """Parse trimmed cells that may have thousands separators, currencies, units or accountants' signs.

    A cell that is not a number gives NaN. So does a number with a unit, unless `with_units` is set.
    """
    texts = _with_plain_signs(texts)
    values = np.full(len(texts), np.nan)
    infinite = _matching(texts, spellings.INFINITY)
    values[infinite] = np.where(_matching(texts.filter(infinite), "^-"), -np.inf, np.inf)
    rows = np.flatnonzero(_matching(texts, spellings.NUMBER))
    if not len(rows):
        return Numbers(values)
    before, digits, exponent, after, end = pc.extract_regex(texts.take(rows), spellings.NUMBER).flatten()
    fits = {each: _matching(digits, f"^{pattern}$") for each, pattern in spellings.DIGITS.items()}
    marks = _formatted_marks(digits, fits, mark, rows)
    mark = marks.used or "."
    bracketed, closed, trailing = _matching(before, r"\("), _matching(end, r"\)"), _matching(end, "-")
    signs = pc.count_substring_regex(before, "[-+(]").to_numpy() + trailing
    has_unit = _matching(after, ".") & ~_matching(after, f"^{spellings.CURRENCY}$")
    valid = fits[mark] & (bracketed == closed) & (signs <= 1) & (with_units | ~has_unit)
    bare = pc.replace_substring(pc.replace_substring_regex(digits, f"[ '{_OTHER_MARK[mark]}]", ""), ",", ".")
    exponent = pc.replace_substring(exponent, "D", "e")  # as Fortran writes it
    sizes = as_floats(pc.binary_join_element_wise(bare, exponent, "").filter(valid))
    negative = _matching(before, "[-(]") | trailing
    values[rows[valid]] = np.where(negative[valid], -sizes, sizes)
    units = {unit.strip() for unit in after.filter(valid & has_unit).unique().to_pylist()}
    if ((sizes != 0) & ~has_unit[valid]).any():
        units.add("")
    affixes = before.filter(valid).unique().to_pylist() + after.filter(valid & ~has_unit).unique().to_pylist()
    currencies = {affix.strip("-+( ") for affix in affixes} - {""}
    return Numbers(values, marks, frozenset(units), frozenset(currencies))


def split_flags(texts: Cells, *, with_units: bool) -> tuple[Cells, Array, frozenset[str]]:
    """Return the texts without their flags, a mask of those that had one, and the different flags."""
    flagged = _matching(texts, spellings.FLAGGED)
    if not flagged.any():
        return texts, flagged, frozenset()
    numbers, suffixes = pc.extract_regex(texts, spellings.FLAGGED).flatten()
    flags = [
        suffix
        for suffix in suffixes.filter(flagged).unique().to_pylist()
        if spellings.is_flag(suffix) and not (with_units and re.fullmatch(spellings.UNIT, suffix))
    ]
    flagged = flagged & as_mask(pc.is_in(suffixes, pa.array(flags, pa.string())))
    return pc.if_else(flagged, numbers, texts), flagged, frozenset(flag.strip() for flag in flags)


def _formatted_marks(digits: Cells, fits: dict[str, Array], mark: str | None, rows: Array) -> DecimalMarks:
    """Find the decimal mark from the numbers that fit only one of the two."""
    only = {each: int((fits[each] & ~fits[other]).sum()) for each, other in _OTHER_MARK.items()}
    if any(only.values()):
        proved = max(only, key=only.__getitem__)
        return DecimalMarks(proved, mark or proved)
    doubtful = _first(digits, _matching(digits, "[.,]"))
    return (
        DecimalMarks(None, mark or ".", (int(rows[doubtful[0]]), doubtful[1])) if doubtful else DecimalMarks()
    )


def _with_plain_signs(texts: Cells) -> Cells:
    """Replace typographic and full-width signs, spaces and digits with those of ASCII."""
    if bytes_of(texts)[1].max(initial=0) < 0x80:
        return texts
    if _matching(texts, f"[{''.join(spellings.PLAIN_SIGNS)}]").any():
        for fancy, plain in spellings.PLAIN_SIGNS.items():
            texts = pc.replace_substring(texts, fancy, plain)
    return texts


def _matching(texts: Cells, pattern: str) -> Array:
    return as_mask(pc.match_substring_regex(texts, pattern))


def _first(texts: Cells, chosen: Array) -> tuple[int, str] | None:
    """Return the position and the text of the first chosen cell, if there is one."""
    return (int(chosen.argmax()), texts[int(chosen.argmax())].as_py()) if chosen.any() else None
