"""What one column of one batch holds. It depends on no other batch, so threads can share the work."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.tables.batch import Cells
from dclust.data.tables.cells import (
    as_floats,
    as_mask,
    as_text,
    bytes_of,
    is_numeric,
    trimmed,
    truth_as_digits,
)
from dclust.data.tables.numbers import (
    Marks,
    Numbers,
    dressed_numbers,
    plain_columns,
    plain_numbers,
    split_flags,
)
from dclust.data.tables.spellings import DATE, FLAGGED, OFFICE_MISSING, Missing, is_date, is_number
from dclust.engine.block import Array

_FEW_SPELLINGS = 300
_NO_COUNTS = np.empty(0, np.int64)
_GROUP_CELLS = 2**14  # of the short columns that are examined together
_MIN_GROUP_COLUMNS = 16


@dataclass(frozen=True, slots=True)
class Manner:
    """How to read a column, where the user or an earlier look has settled it."""

    as_text: bool = False
    as_numbers: bool = False
    mark: str | None = None
    with_units: bool = True
    with_flags: bool = False  # whether '123 p' is the number 123


@dataclass(frozen=True)
class Texts:
    spellings: Cells  # trimmed; null for those that mean a missing value
    positions: Array  # for each row, the position of its spelling


@dataclass(frozen=True, slots=True)
class Finding:
    numbers: Numbers | None = None  # a value for each row, NaN where it has no number
    texts: Texts | None = None  # unless every cell is a number or missing
    counts: Array = field(default_factory=lambda: _NO_COUNTS)  # rows with each spelling
    n_words: int = 0  # cells that are neither numbers nor missing
    n_dates: int = 0  # of those
    n_gaps: int = 0  # cells that are missing only if this is a column of numbers
    first_word: tuple[int, str] | None = None
    zero_padded: bool = False  # 007 is a number, but would lose something if it were written as one
    says_na: bool = False
    nested: bool = False
    n_flagged: int = 0  # numbers that carry a flag
    flags: frozenset[str] = frozenset()
    first_flagged: str | None = None
    office_missing: str | None = None  # the first mark such as ':' that stands for a missing value

    @property
    def piece(self) -> Array | Texts | None:
        """All that is needed to encode these cells once the column's kind is known."""
        return self.texts or (self.numbers.values if self.numbers else None)


def examine_columns(columns: list[Cells], manners: list[Manner], missing: Missing) -> list[Finding]:
    """Examine the columns of a batch. Short ones are tried in groups, since each call has a fixed cost."""
    found: dict[int, Finding] = {}
    plain = [
        at
        for at, (cells, manner) in enumerate(zip(columns, manners, strict=True))
        if types.is_string(cells.type) and cells.null_count < len(cells)
        if not manner.as_text and manner.mark != ","
    ]
    size = _GROUP_CELLS // len(columns[plain[0]]) if plain else 0
    for start in range(0, len(plain), size) if min(size, len(plain)) >= _MIN_GROUP_COLUMNS else ():
        group = plain[start : start + size]
        found.update(zip(group, _examine_group([columns[at] for at in group], missing), strict=False))
    return [found.get(at) or examine(cells, manners[at], missing) for at, cells in enumerate(columns)]


def _examine_group(columns: list[Cells], missing: Missing) -> list[Finding]:
    """Return a finding for each column if all hold plain numbers, and none otherwise."""
    texts, n_columns = pa.concat_arrays(columns), len(columns)
    read = plain_columns(texts, n_columns) or plain_columns(cleaned(texts, missing), n_columns) or []
    padded = np.asarray(_zero_padded(texts).reshape(n_columns, -1)[:, :256].any(axis=1)).tolist()
    return [
        Finding(without_codes(numbers, missing), zero_padded=is_padded and not numbers.marks.used)
        for numbers, is_padded in zip(read, padded, strict=False)
    ]


def examine(cells: Cells, manner: Manner, missing: Missing) -> Finding:
    if cells.null_count == len(cells):
        return Finding()
    present = len(cells) - cells.null_count
    if types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if not (manner.as_text or manner.as_numbers):
        if types.is_temporal(cells.type):
            return Finding(n_words=present, n_dates=present)
        if types.is_nested(cells.type):
            return Finding(n_words=present, nested=True)
    if not manner.as_text and (
        is_numeric(cells.type) or (manner.as_numbers and types.is_boolean(cells.type))
    ):
        return Finding(without_codes(Numbers(as_floats(cells)), missing))
    texts = as_text(cells)
    if not manner.as_text and (numbers := _quick_numbers(texts, manner.mark, missing)):
        return Finding(
            without_codes(numbers, missing), zero_padded=not numbers.marks.used and _is_zero_padded(texts)
        )
    return _examine_spellings(truth_as_digits(texts) if manner.as_numbers else texts, manner, missing)


def _quick_numbers(texts: Cells, mark: str | None, missing: Missing) -> Numbers | None:
    if numbers := plain_numbers(texts, mark):
        return numbers
    if plain_numbers(cleaned(texts[:32], missing), mark):
        return plain_numbers(cleaned(texts, missing), mark)
    return None


def cleaned(texts: Cells, missing: Missing) -> Cells:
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
    return bool(_zero_padded(texts[:256]).any())


def _zero_padded(texts: Cells) -> Array:
    bounds, data = bytes_of(texts)
    padded = np.diff(bounds) > 1
    starts = bounds[:-1][padded]
    padded[padded] = (data[starts] == ord("0")) & (data[starts + 1] - np.uint8(ord("0")) < 10)
    return np.asarray(padded)


def _examine_spellings(texts: Cells, manner: Manner, missing: Missing) -> Finding:
    """Each different text is looked at once."""
    encoded = texts.dictionary_encode(null_encoding="encode")
    positions = encoded.indices.to_numpy()
    spellings = cleaned(encoded.dictionary, missing)
    counts = np.bincount(positions, minlength=len(spellings))
    is_gap = as_mask(pc.is_in(pc.utf8_lower(spellings), pa.array(missing.gaps, pa.string())))
    is_office_missing = np.zeros(len(spellings), bool)
    if missing.gaps and as_mask(pc.less(pc.binary_length(spellings), 12)).any():
        is_office_missing = as_mask(pc.match_substring_regex(spellings, OFFICE_MISSING))
    is_gap = is_gap | is_office_missing
    is_word = as_mask(spellings.is_valid()) & ~is_gap
    numbers, is_flagged, flags = None, np.zeros(len(spellings), bool), frozenset[str]()
    # Arrow compiles a pattern anew for each call, which costs more than Python's match on a few texts.
    few = spellings.drop_null().to_pylist() if len(spellings) <= _FEW_SPELLINGS else None
    is_dated = np.zeros(len(spellings), bool)
    if few is None or any(map(is_date, few)):
        is_dated = as_mask(pc.match_substring_regex(spellings, DATE))
    if not manner.as_text and (few is None or any(map(_may_be_number, few))):
        bare = spellings
        if manner.with_flags:
            bare, is_flagged, flags = split_flags(spellings, with_units=manner.with_units)
        read = dressed_numbers(bare, manner.mark, with_units=manner.with_units)
        is_word &= np.isnan(read.values)
        is_flagged = is_flagged & ~is_word
        numbers = without_codes(_for_each_row(read, positions), missing)
    finding = Finding(
        numbers,
        counts=counts,
        n_words=int(counts[is_word].sum()),
        n_dates=int(counts[is_word & is_dated].sum()),
        n_gaps=int(counts[is_gap].sum()),
        zero_padded=numbers is not None and _is_zero_padded(texts),
        says_na=bool(as_mask(pc.equal(encoded.dictionary, "NA")).any()),
        n_flagged=int(counts[is_flagged].sum()),
        flags=flags,
        first_flagged=_first(spellings, is_flagged),
        office_missing=_first(spellings, is_office_missing),
    )
    if finding.n_words:
        row = int(is_word[positions].argmax())
        finding = replace(finding, first_word=(row, spellings[int(positions[row])].as_py()))
    if finding.n_words or manner.as_text:
        finding = replace(finding, texts=Texts(spellings, positions))
    return finding


def _may_be_number(text: str) -> bool:
    return is_number(text) or (len(text) < 400 and bool(re.match(FLAGGED, text)))


def _first(spellings: Cells, chosen: Array) -> str | None:
    return spellings[int(chosen.argmax())].as_py() if chosen.any() else None


def _for_each_row(read: Numbers, positions: Array) -> Numbers:
    marks = read.marks
    if marks.doubtful:
        spelling, text = marks.doubtful
        marks = Marks(marks.proved, marks.used, (int((positions == spelling).argmax()), text))
    return replace(read, values=read.values[positions], marks=marks)
