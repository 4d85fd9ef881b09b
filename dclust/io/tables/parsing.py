"""`parse_columns` turns each column of one batch into a `ParsedColumn`: its numbers, its texts or both.

That depends on no other batch, so threads share the work.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.io.tables.batch import Cells
from dclust.io.tables.cells import (
    DecimalMarks,
    Numbers,
    as_mask,
    as_stored_floats,
    as_text,
    bytes_of,
    formatted_numbers,
    is_numeric,
    plain_columns,
    plain_numbers,
    split_flags,
    trimmed,
    truth_as_digits,
)
from dclust.io.tables.dates import as_days
from dclust.io.text import (
    BARE_MARKS,
    DATE,
    FLAGGED,
    OFFICE_MISSING,
    DateError,
    Missing,
    is_date,
    is_number,
)

_FEW_SPELLINGS = 300  # up to this many are matched in Python
_NO_COUNTS = np.empty(0, np.int64)
_GROUP_CELLS = 2**14  # the cells of the short columns that are parsed together
_MIN_GROUP_COLUMNS = 16


@dataclass(frozen=True, slots=True)
class ColumnOptions:
    """How to parse a column, as far as the user, the source or an earlier scan has settled it."""

    as_text: bool = False
    as_numbers: bool = False
    mark: str | None = None  # the decimal mark
    with_units: bool = True  # whether '5 kg' is the number 5
    with_flags: bool = False  # whether '123 p' is the number 123
    with_bare_marks: bool = False  # whether 'x' stands for a missing number
    holds_periods: bool = False  # pandas Periods, which count as dates
    as_dates: tuple[str, str] | None = None  # the column's name and its order of day and month


@dataclass(frozen=True)
class Texts:
    """The text cells of one column of a batch, with each different spelling stored once."""

    spellings: Cells  # trimmed; null for those that mean a missing value
    positions: Array  # for each row, the position of its spelling


@dataclass(frozen=True, slots=True)
class ParsedColumn:
    """One column of one batch, as numbers, as texts or as both, with counts of what its cells are."""

    numbers: Numbers | None = None  # a value for each row, NaN where it has no number
    texts: Texts | None = None  # unless every cell is a number or missing
    counts: Array = field(default_factory=lambda: _NO_COUNTS)  # rows with each spelling
    n_words: int = 0  # cells that are neither numbers nor missing
    n_dates: int = 0  # words that are dates
    n_placeholders: int = 0  # cells that are missing only if this is a column of numbers
    first_word: tuple[int, str] | None = None  # its row and its text
    zero_padded: bool = False  # 007 is a number, but would lose something if it were written as one
    says_na: bool = False  # whether a cell is 'NA', which may also be a code, such as Namibia's
    nested: bool = False  # whether the cells are lists or records
    n_flagged: int = 0  # numbers that carry a flag
    flags: frozenset[str] = frozenset()
    first_flagged: str | None = None
    office_missing: str | None = None  # the first mark such as ':' that stands for a missing value

    @property
    def cells(self) -> Array | Texts | None:
        """All that is needed to encode this column once its type is known, or None if it is empty."""
        return self.texts or (self.numbers.values if self.numbers else None)


def parse_columns(
    columns: list[Cells], column_options: list[ColumnOptions], missing: Missing
) -> list[ParsedColumn]:
    """Parse the columns of a batch. Short ones are tried in groups, since each call has a fixed cost."""
    found: dict[int, ParsedColumn] = {}
    plain = [
        at
        for at, (cells, options) in enumerate(zip(columns, column_options, strict=True))
        if types.is_string(cells.type) and cells.null_count < len(cells)
        if not (options.as_text or options.holds_periods or options.as_dates) and options.mark != ","
    ]
    size = _GROUP_CELLS // len(columns[plain[0]]) if plain else 0
    for start in range(0, len(plain), size) if min(size, len(plain)) >= _MIN_GROUP_COLUMNS else ():
        group = plain[start : start + size]
        found.update(zip(group, _parse_group([columns[at] for at in group], missing), strict=False))
    return [
        found.get(at) or parse_column(cells, column_options[at], missing) for at, cells in enumerate(columns)
    ]


def _parse_group(columns: list[Cells], missing: Missing) -> list[ParsedColumn]:
    """Parse columns of text together if they all hold plain numbers. Otherwise return an empty list."""
    texts, n_columns = pa.concat_arrays(columns), len(columns)
    read = plain_columns(texts, n_columns) or plain_columns(cleaned(texts, missing), n_columns) or []
    padded = np.asarray(_zero_padded(texts).reshape(n_columns, -1)[:, :256].any(axis=1)).tolist()
    return [
        ParsedColumn(without_codes(numbers, missing), zero_padded=is_padded and not numbers.marks.used)
        for numbers, is_padded in zip(read, padded, strict=False)
    ]


def parse_column(cells: Cells, options: ColumnOptions, missing: Missing) -> ParsedColumn:
    """Parse one column of a batch, by the fastest way that its cells allow."""
    if cells.null_count == len(cells):
        return ParsedColumn()
    present = len(cells) - cells.null_count
    if types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if options.as_dates:
        return ParsedColumn(Numbers(_days(cells, *options.as_dates, options.holds_periods, missing)))
    if not (options.as_text or options.as_numbers):
        if types.is_temporal(cells.type) or options.holds_periods:
            return ParsedColumn(n_words=present, n_dates=present)
        if types.is_nested(cells.type):
            return ParsedColumn(n_words=present, nested=True)
    if not options.as_text and (
        is_numeric(cells.type) or (options.as_numbers and types.is_boolean(cells.type))
    ):
        return ParsedColumn(without_codes(Numbers(as_stored_floats(cells)), missing))
    texts = as_text(cells)
    if not options.as_text and (numbers := _quick_numbers(texts, options.mark, missing)):
        return ParsedColumn(
            without_codes(numbers, missing), zero_padded=not numbers.marks.used and _is_zero_padded(texts)
        )
    return _parse_spellings(truth_as_digits(texts) if options.as_numbers else texts, options, missing)


def _days(cells: Cells, name: str, order: str, holds_periods: bool, missing: Missing) -> Array:
    """Return a column of dates as days since 1970."""
    if holds_periods:
        raise DateError.of(
            f"column {quoted(name)} holds pandas Periods; convert them with to_timestamp", name
        )
    if not types.is_temporal(cells.type):
        cells = cleaned(as_text(cells), missing)
        cells = pc.if_else(
            pc.is_in(pc.utf8_lower(cells), pa.array(missing.placeholders, pa.string())), None, cells
        )
    return as_days(cells, order, name)


def _quick_numbers(texts: Cells, mark: str | None, missing: Missing) -> Numbers | None:
    """Return the numbers if every cell is a plain number or missing, and None otherwise."""
    if numbers := plain_numbers(texts, mark):
        return numbers
    if plain_numbers(cleaned(texts[:32], missing), mark):
        return plain_numbers(cleaned(texts, missing), mark)
    return None


def cleaned(texts: Cells, missing: Missing) -> Cells:
    """Trim the texts, and put null for those that are missing in a column of any type."""
    texts = trimmed(texts)
    absent = pc.is_in(texts, pa.array(missing.texts))
    if missing.chosen:
        absent = pc.or_(absent, pc.is_in(pc.utf8_lower(texts), pa.array(missing.chosen)))
    return pc.if_else(absent, None, texts)


def without_codes(numbers: Numbers, missing: Missing) -> Numbers:
    """Put NaN for the numbers that the user has named as codes for a missing value."""
    if not missing.numbers:
        return numbers
    # A float32 column holds the nearest float32 to a code such as -99.9.
    with np.errstate(over="ignore"):
        codes = [*missing.numbers, *np.array(missing.numbers, np.float32).tolist()]
    return replace(numbers, values=np.where(np.isin(numbers.values, codes), np.nan, numbers.values))


def _is_zero_padded(texts: Cells) -> bool:
    """Tell whether one of the first cells has a leading zero, as 007 does."""
    return bool(_zero_padded(texts[:256]).any())


def _zero_padded(texts: Cells) -> Array:
    """Return a mask of the cells that start with a zero and another digit."""
    bounds, data = bytes_of(texts)
    padded = np.diff(bounds) > 1
    starts = bounds[:-1][padded]
    padded[padded] = (data[starts] == ord("0")) & (data[starts + 1] - np.uint8(ord("0")) < 10)
    return np.asarray(padded)


def _parse_spellings(texts: Cells, options: ColumnOptions, missing: Missing) -> ParsedColumn:
    """Parse a column that has words or formatted numbers. Each different text is parsed only once."""
    encoded = texts.dictionary_encode(null_encoding="encode")
    positions = encoded.indices.to_numpy()
    spellings = cleaned(encoded.dictionary, missing)
    counts = np.bincount(positions, minlength=len(spellings))
    is_placeholder = as_mask(pc.is_in(pc.utf8_lower(spellings), pa.array(missing.placeholders, pa.string())))
    is_office_missing = np.zeros(len(spellings), bool)
    if missing.placeholders and as_mask(pc.less(pc.binary_length(spellings), 12)).any():
        is_office_missing = as_mask(pc.match_substring_regex(spellings, OFFICE_MISSING))
    if options.with_bare_marks:
        is_office_missing = is_office_missing | as_mask(pc.is_in(spellings, pa.array(BARE_MARKS)))
    is_placeholder = is_placeholder | is_office_missing
    is_word = as_mask(spellings.is_valid()) & ~is_placeholder
    numbers, is_flagged, flags = None, np.zeros(len(spellings), bool), frozenset[str]()
    # Arrow compiles a pattern anew for each call, which costs more than Python's match on a few texts.
    few = spellings.drop_null().to_pylist() if len(spellings) <= _FEW_SPELLINGS else None
    is_dated = np.zeros(len(spellings), bool)
    if few is None or any(map(is_date, few)):
        is_dated = as_mask(pc.match_substring_regex(spellings, DATE))
    if not options.as_text and (few is None or any(map(_may_be_number, few))):
        bare = spellings
        if options.with_flags:
            bare, is_flagged, flags = split_flags(spellings, with_units=options.with_units)
        read = formatted_numbers(bare, options.mark, with_units=options.with_units)
        is_word &= np.isnan(read.values)
        is_flagged = is_flagged & ~is_word
        numbers = without_codes(_for_each_row(read, positions), missing)
    parsed = ParsedColumn(
        numbers,
        counts=counts,
        n_words=int(counts[is_word].sum()),
        n_dates=int(counts[is_word & is_dated].sum()),
        n_placeholders=int(counts[is_placeholder].sum()),
        zero_padded=numbers is not None and _is_zero_padded(texts),
        says_na=bool(as_mask(pc.equal(encoded.dictionary, "NA")).any()),
        n_flagged=int(counts[is_flagged].sum()),
        flags=flags,
        first_flagged=_first(spellings, is_flagged),
        office_missing=_first(spellings, is_office_missing),
    )
    if parsed.n_words:
        row = int(is_word[positions].argmax())
        parsed = replace(parsed, first_word=(row, spellings[int(positions[row])].as_py()))
    if parsed.n_words or options.as_text:
        parsed = replace(parsed, texts=Texts(spellings, positions))
    return parsed


def _may_be_number(text: str) -> bool:
    return is_number(text) or (len(text) < 400 and bool(re.match(FLAGGED, text)))


def _first(spellings: Cells, chosen: Array) -> str | None:
    return spellings[int(chosen.argmax())].as_py() if chosen.any() else None


def _for_each_row(read: Numbers, positions: Array) -> Numbers:
    """Expand the numbers of the different spellings to one number for each row."""
    marks = read.marks
    if marks.doubtful:
        spelling, text = marks.doubtful
        marks = DecimalMarks(marks.proved, marks.used, (int((positions == spelling).argmax()), text))
    return replace(read, values=read.values[positions], marks=marks)
