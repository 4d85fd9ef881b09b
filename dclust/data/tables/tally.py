"""What one column holds over the whole input."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dclust.data.tables.examining import Finding
from dclust.data.tables.vocabulary import Vocabulary
from dclust.engine.block import Array

_HEAD = 1000  # numbers kept, to see whether they repeat
_NO_UNIT = frozenset([""])


@dataclass(frozen=True)
class Spot:
    place: str
    text: str


@dataclass(slots=True)
class Tally:
    name: str
    unlabelled: bool = False
    n_numbers: int = 0
    n_words: int = 0
    n_dates: int = 0
    n_gaps: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    counts_up: bool = True  # each number is one more than the last
    head: Array = field(default_factory=lambda: np.empty(0))
    units: frozenset[str] = frozenset()
    currencies: frozenset[str] = frozenset()
    zero_padded: bool = False
    says_na: bool = False
    nested: bool = False
    lost_text: bool = False  # some cells were kept as numbers only
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    first_word: Spot | None = None
    first_infinity: Spot | None = None
    n_flagged: int = 0
    flags: frozenset[str] = frozenset()
    first_flagged: str | None = None
    office_missing: str | None = None

    @property
    def n_texts(self) -> int:
        """The cells that are present if this is a column of text."""
        return self.n_numbers + self.n_words + self.n_gaps

    @property
    def distinct_in_head(self) -> int:
        return len(np.unique(self.head))

    def add(self, finding: Finding, where: Callable[[int], str]) -> None:
        before = self.n_texts
        self.n_words += finding.n_words
        self.n_dates += finding.n_dates
        self.n_gaps += finding.n_gaps
        self.zero_padded |= finding.zero_padded
        self.says_na |= finding.says_na
        self.nested |= finding.nested
        self.office_missing = self.office_missing or finding.office_missing
        if finding.n_flagged:
            self.n_flagged += finding.n_flagged
            self.flags |= finding.flags
            self.first_flagged = self.first_flagged or finding.first_flagged
        if finding.first_word and not self.first_word:
            self.first_word = Spot(where(finding.first_word[0]), finding.first_word[1])
        if finding.numbers and self._add_numbers(finding.numbers.values, where):
            # The columns of a wide table share these sets, unless they have something to add.
            units = finding.numbers.units or _bare_unit(finding.numbers.values)
            self.units = units if self.units <= units else self.units | units
            if finding.numbers.currencies:
                self.currencies |= finding.numbers.currencies
        if finding.texts:
            self.vocabulary.add(finding.texts.spellings, finding.counts)
        else:
            self.lost_text |= self.n_texts > before

    def _add_numbers(self, cells: Array, where: Callable[[int], str]) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            values, total = cells, float(cells.sum())
            if math.isnan(total):
                values = cells[~np.isnan(cells)]
                total = float(values.sum())
            if not len(values):
                return False
            low, high = float(values.min()), float(values.max())
            self.whole = self.whole and bool((values == np.floor(values)).all())
            follows = not self.n_numbers or values[0] == self.high + 1
            self.counts_up = self.counts_up and self.whole and follows and bool((np.diff(values) == 1).all())
        if (math.isinf(low) or math.isinf(high)) and not self.first_infinity:
            row = int(np.isinf(cells).argmax())
            self.first_infinity = Spot(where(row), str(cells[row]))
        if len(self.head) < _HEAD:
            self.head = np.concatenate([self.head, values[: _HEAD - len(self.head)]])
        self.n_numbers += len(values)
        self.total += total
        self.low, self.high = min(self.low, low), max(self.high, high)
        return True


def _bare_unit(values: Array) -> frozenset[str]:
    """A zero needs no unit."""
    return _NO_UNIT if abs(values[0]) > 0 or (np.abs(values) > 0).any() else frozenset()
