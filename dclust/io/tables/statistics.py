"""This module parses the columns of each batch, and adds up what they hold over the whole table.

`parse_columns` turns each column of one batch into a `ParsedColumn`. That depends on no other batch, so
threads share the work. The results are added, in the order of the rows, to a `ColumnStatistics`, whose
`Vocabulary` counts the different texts. `DecimalEvidence` settles whether 1.234 is about one or about a
thousand, by the nearest numbers that leave no doubt.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.tables.batch import MAX_CATEGORIES, MAX_CATEGORY_BYTES, Cells, TableSource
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
    category_key,
    category_label,
    codes_among,
    is_date,
    is_number,
)

_FEW_SPELLINGS = 300  # up to this many are matched in Python
_NO_COUNTS = np.empty(0, np.int64)
_GROUP_CELLS = 2**14  # the cells of the short columns that are parsed together
_MIN_GROUP_COLUMNS = 16

_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)

_HEAD = 1000  # this many numbers of a column are kept, to see whether they repeat
_NO_UNIT = frozenset([""])
_PROBE_ROWS = 16  # these show of most columns that their numbers are not whole


# One column of one batch.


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


class NumberSummary(NamedTuple):
    """What the numbers in consecutive rows of a column come to. Those that are missing do not count."""

    n_numbers: int
    total: float
    low: float
    high: float
    whole: bool  # whether all are integers
    counts_up: bool  # each is one more than the last

    @classmethod
    def of(cls, cells: Array) -> Self:
        """Return the summary of one column."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = _widened(cells)
            if math.isnan(total := float(values.sum(dtype=np.float64))):
                values = values[~np.isnan(values)]
                total = float(values.sum(dtype=np.float64))
            if not len(values):
                return cls(0, 0.0, math.inf, -math.inf, True, True)
            low, high = float(values.min()), float(values.max())
            whole = low.is_integer() or math.isinf(low)
            whole = whole and bool((values == np.floor(values)).all())
            counts_up = whole and high - low == len(values) - 1 and bool((np.diff(values) == 1).all())
        return cls(len(values), total, low, high, whole, counts_up)

    @classmethod
    def of_matrix(cls, matrix: Array) -> list[Self]:
        """Return the summary of each column. Those that plainly hold fractions are done together."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = _widened(matrix)
            if np.isnan(totals := values.sum(axis=0, dtype=np.float64)).all():
                values = values[~np.isnan(values).all(axis=1)]  # without the missing vectors
                totals = values.sum(axis=0, dtype=np.float64)
            lows, highs = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
            is_plain = np.isfinite(totals) & (values[:_PROBE_ROWS] % 1 > 0).any(axis=0)
        found = zip(is_plain.tolist(), totals.tolist(), lows.tolist(), highs.tolist(), strict=True)
        return [
            cls(len(values), total, low, high, False, False) if plain else cls.of(values[:, at].copy())
            for at, (plain, total, low, high) in enumerate(found)
        ]


def _widened(values: Array) -> Array:
    """Return float16 values as float32, since NumPy computes slowly with them. Others stay as they are."""
    return _halves().take(values.view(np.uint16)) if values.dtype == np.float16 else values


@cache
def _halves() -> Array:
    """Return the value of each float16 by its bits. Looking them up is faster than NumPy's conversion."""
    return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)


# One column of the whole table.


class Vocabulary:
    """The different texts of a column and their counts, until there are too many to be categories."""

    # These are shared until something is added, since each column of numbers has a vocabulary too.
    spellings: Cells = pa.array([], pa.string())
    counts: Array = np.empty(0, np.int64)
    overflowed = False

    def add(self, spellings: Cells, counts: Array) -> None:
        """Add a batch's spellings and their counts. Past the limit, drop all and set `overflowed`."""
        if self.overflowed:
            return
        present = spellings.is_valid().to_numpy(zero_copy_only=False)
        merged = pa.concat_arrays([self.spellings, spellings.filter(present)]).dictionary_encode()
        self.spellings = merged.dictionary
        self.counts = np.bincount(merged.indices.to_numpy(), np.concatenate([self.counts, counts[present]]))
        size = pc.sum(pc.binary_length(self.spellings), min_count=0).as_py()
        if len(self.spellings) > MAX_CATEGORIES or size > MAX_CATEGORY_BYTES:
            self._overflow()

    def merge(self, other: "Vocabulary") -> None:
        """Add the vocabulary of other rows."""
        if other.overflowed:
            self._overflow()
        elif len(other.spellings):
            self.add(other.spellings, other.counts)

    def _overflow(self) -> None:
        self.spellings, self.counts = pa.array([], pa.string()), np.empty(0, np.int64)
        self.overflowed = True

    @cached_property
    def groups(self) -> list[list[str]]:
        """The spellings of each category, with the commonest first.

        The categories are sorted by their keys, so case and padding do not affect their order.
        """
        found: dict[str, Counter[str]] = {}
        for spelling, count in zip(self.spellings.to_pylist(), self.counts.tolist(), strict=True):
            label = category_label(spelling)
            found.setdefault(category_key(label), Counter())[label] += count
        keys = sorted(found)
        if all(_PLAIN_NUMBER.fullmatch(key) for key in keys):
            keys.sort(key=float)
        ranked = (sorted(found[key].items(), key=lambda pair: (-pair[1], pair[0])) for key in keys)
        return [[label for label, _ in group] for group in ranked]

    @property
    def categories(self) -> tuple[str, ...]:
        """The name of each category, which is its commonest spelling."""
        return tuple(group[0] for group in self.groups)


@dataclass(frozen=True)
class CategoryEncoder:
    """An encoder of a column's texts as their positions among `categories`."""

    categories: tuple[str, ...]
    vocabulary: Vocabulary

    @cached_property
    def _codes(self) -> Array:
        """The code of each spelling in the vocabulary, followed by -1 for a missing value."""
        return np.append(codes_among(self.categories, self.vocabulary.spellings.to_pylist()), np.int32(-1))

    def encode(self, texts: Texts) -> Array:
        """Return each row's code: -1 if it is missing, and the number of categories if it is unseen."""
        if self.vocabulary.overflowed:  # possible only with a model's categories, among many unseen ones
            present = texts.spellings.is_valid().to_numpy(zero_copy_only=False)
            codes = codes_among(self.categories, texts.spellings.fill_null("").to_pylist())
            return np.asarray(np.where(present, codes, -1)[texts.positions])
        found = pc.index_in(texts.spellings, self.vocabulary.spellings).fill_null(-1).to_numpy()
        return np.asarray(self._codes[found][texts.positions])


@dataclass(frozen=True)
class ExampleCell:
    """A cell that a message quotes, with its file and line."""

    place: str
    text: str


@dataclass(slots=True)
class ColumnStatistics:
    """What one column holds over the whole table, from which its type is inferred."""

    name: str
    unlabeled: bool = False  # whether its cell of the header is blank
    n_numbers: int = 0
    n_words: int = 0
    n_dates: int = 0
    n_placeholders: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    whole: bool = True  # whether all its numbers are integers
    counts_up: bool = True  # each number is one more than the last
    itemsize: int = 2  # the bytes of the narrowest float that holds every number of its stored types
    head: Array = field(default_factory=lambda: np.empty(0, np.float16))  # the first numbers
    units: frozenset[str] = frozenset()
    currencies: frozenset[str] = frozenset()
    zero_padded: bool = False
    says_na: bool = False
    nested: bool = False
    lost_text: bool = False  # whether some cells were kept as numbers only, without their text
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    first_word: ExampleCell | None = None
    first_infinity: ExampleCell | None = None
    n_flagged: int = 0
    flags: frozenset[str] = frozenset()
    first_flagged: str | None = None
    office_missing: str | None = None

    @property
    def n_texts(self) -> int:
        """The number of cells that are present if this is a column of text."""
        return self.n_numbers + self.n_words + self.n_placeholders

    @property
    def distinct_in_head(self) -> int:
        """The number of different values among the column's first numbers."""
        return len(np.unique(self.head))

    def add(self, parsed: ParsedColumn, where: Callable[[int], str]) -> None:
        """Add the column's next batch. `where` names a row of that batch for messages."""
        before = self.n_texts
        self.n_words += parsed.n_words
        self.n_dates += parsed.n_dates
        self.n_placeholders += parsed.n_placeholders
        self.zero_padded |= parsed.zero_padded
        self.says_na |= parsed.says_na
        self.nested |= parsed.nested
        self.office_missing = self.office_missing or parsed.office_missing
        if parsed.n_flagged:
            self.n_flagged += parsed.n_flagged
            self.flags |= parsed.flags
            self.first_flagged = self.first_flagged or parsed.first_flagged
        if parsed.first_word and not self.first_word:
            self.first_word = ExampleCell(where(parsed.first_word[0]), parsed.first_word[1])
        if numbers := parsed.numbers:
            self.add_numbers(numbers.values, NumberSummary.of(numbers.values), where, numbers)
        if parsed.texts:
            self.vocabulary.add(parsed.texts.spellings, parsed.counts)
        else:
            self.lost_text |= self.n_texts > before

    def add_numbers(
        self,
        cells: Array,
        summary: NumberSummary,
        where: Callable[[int], str],
        written: Numbers | None = None,
    ) -> None:
        """Add a batch's numbers. `written` says what stood around them, if they were parsed from text."""
        if not summary.n_numbers:
            return
        self._add_summary(summary)
        if (summary.low == -math.inf or summary.high == math.inf) and not self.first_infinity:
            row = int(np.isinf(cells).argmax())
            self.first_infinity = ExampleCell(where(row), str(cells[row]))
        if len(self.head) < _HEAD:
            self._add_to_head(cells[~np.isnan(cells)] if summary.n_numbers < len(cells) else cells)
        self.itemsize = max(self.itemsize, cells.itemsize)
        if written and written.currencies:
            self.currencies |= written.currencies
        if written and written.units:
            self._add_units(written.units)
        elif summary.low or summary.high:  # a zero needs no unit
            self._add_units(_NO_UNIT)

    def merge(self, later: "ColumnStatistics") -> None:
        """Add the statistics of the rows that follow, as if their batches had been added here."""
        if later.n_numbers:
            self._add_summary(NumberSummary(*(getattr(later, name) for name in NumberSummary._fields)))
            self._add_to_head(later.head)
            self._add_units(later.units)
        for name in ("n_words", "n_dates", "n_placeholders", "n_flagged"):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        for name in ("currencies", "flags", "zero_padded", "says_na", "nested", "lost_text"):
            if added := getattr(later, name):
                setattr(self, name, getattr(self, name) | added)
        for name in ("first_word", "first_infinity", "first_flagged", "office_missing"):
            setattr(self, name, getattr(self, name) or getattr(later, name))
        self.itemsize = max(self.itemsize, later.itemsize)
        self.vocabulary.merge(later.vocabulary)

    def _add_summary(self, summary: NumberSummary) -> None:
        n_numbers, total, low, high, whole, counts_up = summary
        self.counts_up = self.counts_up and counts_up and (not self.n_numbers or low == self.high + 1)
        self.whole = self.whole and whole
        self.n_numbers += n_numbers
        self.total += total
        self.low, self.high = min(self.low, low), max(self.high, high)

    def _add_to_head(self, values: Array) -> None:
        self.head = np.concatenate([self.head, values[: _HEAD - len(self.head)]])

    def _add_units(self, units: frozenset[str]) -> None:
        # The columns of a wide table share these sets, unless they have something to add.
        self.units = units if self.units <= units else self.units | units


# The decimal mark.


@dataclass(slots=True)
class _ColumnMarks:
    """What the numbers of one column of one file say about their decimal mark."""

    proved: dict[str, int] = field(default_factory=dict)  # the number of batches that prove each mark
    used: str = ""  # the marks that it was read with
    doubt: ExampleCell | None = None  # the first number that can be read both ways


class DecimalEvidence:
    """The evidence for the decimal mark of each column.

    It is kept for each file, since the files of one table may come from different countries.
    """

    def __init__(self) -> None:
        self.columns: dict[tuple[int, str], _ColumnMarks] = {}
        self.in_file: dict[int, set[str]] = {}
        self.in_column: dict[str, set[str]] = {}
        self.everywhere: set[str] = set()
        self.notices: dict[str, str] = {}

    @property
    def only_mark(self) -> str | None:
        """The decimal mark of the whole table, if its numbers prove exactly one."""
        return next(iter(self.everywhere)) if len(self.everywhere) == 1 else None

    def add(self, file: int, name: str, parsed: ParsedColumn, where: Callable[[int], str]) -> None:
        """Record what one column of a batch says about its decimal mark."""
        if parsed.numbers is None or (marks := parsed.numbers.marks).used is None:
            return
        column = self.columns.setdefault((file, name), _ColumnMarks())
        if marks.used not in column.used:
            column.used += marks.used
        if marks.proved:
            column.proved[marks.proved] = column.proved.get(marks.proved, 0) + 1
            if not parsed.n_words:
                self.in_file.setdefault(file, set()).add(marks.proved)
                self.in_column.setdefault(name, set()).add(marks.proved)
                self.everywhere.add(marks.proved)
        elif marks.doubtful and not column.doubt:
            column.doubt = ExampleCell(where(marks.doubtful[0]), marks.doubtful[1])

    def merge(self, later: "DecimalEvidence") -> None:
        """Add the evidence of the rows that follow."""
        for key, added in later.columns.items():
            column = self.columns.setdefault(key, _ColumnMarks())
            column.used += "".join(mark for mark in added.used if mark not in column.used)
            column.doubt = column.doubt or added.doubt
            for mark, count in added.proved.items():
                column.proved[mark] = column.proved.get(mark, 0) + count
        for file, marks in later.in_file.items():
            self.in_file.setdefault(file, set()).update(marks)
        for name, marks in later.in_column.items():
            self.in_column.setdefault(name, set()).update(marks)
        self.everywhere |= later.everywhere

    def used_marks(self) -> dict[tuple[int, str], str]:
        """Return the mark that each file's columns were read with, where there was one."""
        return {key: column.used for key, column in self.columns.items() if len(column.used) == 1}

    def corrections(self, sources: list[TableSource], names: set[str]) -> dict[tuple[int, str], str]:
        """Return the right mark for each file and column among `names` that was read with a wrong one.

        A mark that stays in doubt gets a notice, or an InputError if there is no safe guess.
        """
        wrong = {}
        for (file, name), column in self.columns.items():
            if name not in names:
                continue
            mark = self._mark(sources[file], file, name, column)
            if column.doubt and not column.proved and not sources[file].options.decimal:
                self._report_doubt(name, column.doubt, mark)
            if mark and column.used != mark:
                wrong[file, name] = mark
        return wrong

    def commas(self, sources: list[TableSource]) -> list[list[str]]:
        """Return, for each file, the columns whose decimal mark is the comma."""
        found: list[list[str]] = [[] for _ in sources]
        for (file, name), column in self.columns.items():
            if self._mark(sources[file], file, name, column) == ",":
                found[file].append(name)
        return found

    def _mark(self, source: TableSource, file: int, name: str, column: _ColumnMarks) -> str | None:
        """Choose a column's mark: the user's, or else by its own numbers, its file's, or other files'."""
        if source.options.decimal:
            return source.options.decimal
        if column.proved or column.doubt is None:
            return max(column.proved, key=column.proved.__getitem__)
        written = "," if "," in column.doubt.text else "."
        likely = source.likely_decimal(written)
        if file not in self.in_file and likely == written:
            return likely  # what other files do is no reason to doubt an ordinary one
        witnesses = self.in_file.get(file) or self.in_column.get(name) or self.everywhere
        if len(witnesses) == 1:
            return next(iter(witnesses))
        return likely if likely == written else source.options.hints.decimal or likely

    def _report_doubt(self, name: str, doubt: ExampleCell, mark: str | None) -> None:
        text, column = quoted(doubt.text), quoted(name)
        if mark is None:
            raise InputError(
                f"{doubt.place}: {text} in column {column} may have decimals or thousands; "
                "say which mark is the decimal one with --decimal point or --decimal comma"
            )
        if mark == "," or "," in doubt.text:
            meant = doubt.text.replace("." if mark == "," else ",", "").replace(",", ".")
            other = "point" if mark == "," else "comma"
            notice = f"Column {column}: {text} is read as {meant}; if that is wrong, use --decimal {other}."
            self.notices.setdefault(name, notice)
