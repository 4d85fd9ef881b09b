"""This module adds up what each column holds over the whole table.

The parsed batches of a column are added, in the order of the rows, to a `ColumnStatistics`, whose
`Vocabulary` counts the different texts.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.engine.block import Array
from dclust.io.tables.batch import MAX_CATEGORIES, MAX_CATEGORY_BYTES, Cells
from dclust.io.tables.cells import (
    Numbers,
)
from dclust.io.tables.parsing import ParsedColumn, Texts
from dclust.io.text import (
    category_key,
    category_label,
    codes_among,
)

_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)

_HEAD = 1000  # this many numbers of a column are kept, to see whether they repeat
_NO_UNIT = frozenset([""])
_PROBE_ROWS = 16  # these show of most columns that their numbers are not whole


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


class Vocabulary:
    """The different texts of a column and their counts, until there are too many to be categories."""

    # These are shared until something is added, since each column of numbers has a vocabulary too.
    spellings: Cells = pa.nulls(0, pa.string())  # pa.array would import pandas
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
