"""What kind of column a tally describes, and whether it is of use for clustering."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from dclust.data.options import listed, quoted
from dclust.data.tables.names import words_of
from dclust.data.tables.spellings import is_number
from dclust.data.tables.tally import Tally
from dclust.errors import InputError

Kind = Literal["numeric", "categorical", "datetime", "identifier"]
Reason = Literal["identifier", "row number", "free text", "date", "constant", "empty", "nested", "weights"]

_ID_WORDS = {"id", "uuid", "guid"}
_SERIAL_WORDS = {"no", "nr", "number", "key", "code", "#", "serial"}  # as the last word of a name
_ROW_NAMES = {"index", "idx", "row", "rownames", "name", "case", "unnamed 0"}
_NOTE_WORDS = {"comment", "comments", "note", "notes", "remark", "remarks", "description"}
_DATE_WORDS = {"date", "datum", "datetime", "timestamp", "dob", "created", "modified", "updated"}
# Spreadsheet day numbers, YYYYMMDD, and seconds and milliseconds since 1970.
_DATE_RANGES = ((20_000, 60_000), (19_000_101, 21_001_231), (5e8, 4e9), (5e11, 4e12))
# Under these names, '12 b' is a label and not a number with a flag.
_LABEL_WORDS = {"flat", "apartment", "apt", "house", "housenumber", "hausnummer", "address", "street", "door"}
_LABEL_WORDS |= {"room", "seat", "gate", "platform", "block", "class", "grade", "stage", "size", "section"}
_TICKS = {"x", "yes", "y", "true", "on", "checked", "selected", "ticked", "ja", "oui", "✓", "✔", "☑", "☒"}
_FEW = 20


@dataclass(frozen=True)
class Verdict:
    kind: Kind
    unfit: Reason | None = None


def holds_numbers(tally: Tally) -> bool:
    return not tally.n_words and (tally.n_numbers > 0 or not len(tally.vocabulary.spellings))


def judge(tally: Tally) -> Verdict:
    if tally.nested:
        return Verdict("identifier", "nested")
    if holds_numbers(tally):
        return _judge_numbers(tally)
    if tally.n_dates > (tally.n_words + tally.n_numbers) / 2:
        return Verdict("datetime", "date")
    return _judge_texts(tally)


def _judge_numbers(tally: Tally) -> Verdict:
    if not tally.n_numbers:
        return Verdict("numeric", "empty")
    words = words_of(tally.name)
    if _DATE_WORDS & set(words) and any(
        low <= tally.low and tally.high <= high for low, high in _DATE_RANGES
    ):
        return Verdict("datetime", "date")
    if tally.whole and tally.low >= 0 and _is_named_id(words):
        return Verdict("identifier", "identifier")
    if tally.low == tally.high:
        return Verdict("numeric", "constant")
    # Being distinct is no sign of an identifier: incomes and populations are, too.
    if tally.whole and (tally.unlabelled or _is_named_serial(words)):
        never_repeats = tally.n_numbers >= _FEW and tally.distinct_in_head == len(tally.head)
        if tally.counts_up or (never_repeats and tally.low >= 0):
            return Verdict("identifier", "identifier")
    if tally.counts_up and tally.low in (0, 1) and tally.n_numbers >= _FEW:
        return Verdict("identifier", "row number")
    return Verdict("numeric")


def _is_named_id(words: list[str]) -> bool:
    return bool(words) and (words[-1] in _ID_WORDS or words[0] in _ID_WORDS)


def _is_named_serial(words: list[str]) -> bool:
    # CUSTOMERID has no word break, and neither has 'humid': the values must decide.
    last = words[-1] if words else ""
    glued = re.fullmatch(r"\w{4,}id", last) and not last.endswith(
        ("acid", "lipid", "liquid", "paid", "solid")
    )
    return last in _SERIAL_WORDS or " ".join(words) in _ROW_NAMES or bool(glued)


def _judge_texts(tally: Tally) -> Verdict:
    if tally.vocabulary.overflowed:
        return Verdict("identifier", "identifier")
    categories, words = tally.vocabulary.categories, words_of(tally.name)
    distinct, present = len(categories), tally.n_texts
    if distinct == 1:
        return Verdict("categorical", "constant")
    length = sum(category.count(" ") + 1 for category in categories) / max(distinct, 1)
    if (length >= 3 and _NOTE_WORDS & set(words)) or (length >= 8 and distinct > min(5 * _FEW, present / 2)):
        return Verdict("identifier", "free text")
    named = _is_named_id(words) or _is_named_serial(words)
    if (
        (distinct == present and (present >= 5 or named))
        or (distinct >= 0.9 * present and present >= 10)
        or (distinct > _FEW and distinct > present / 2)
        or (distinct > 5 * _FEW and _is_named_id(words))
    ):
        return Verdict("identifier", "identifier")
    return Verdict("categorical")


def has_stray_words(tally: Tally) -> bool:
    """Whether this is a column of numbers with something else in it, rather than codes or categories."""
    if not tally.first_word or tally.n_dates > tally.n_numbers:
        return False
    if is_number(tally.first_word.text) and tally.first_word.text[-1].isdigit():
        return True  # written with the other decimal mark
    words = words_of(tally.name)
    if not tally.n_numbers or _is_named_id(words):
        return False
    if tally.n_words <= min(2, tally.n_numbers):
        return True
    if _is_named_serial(words):
        return False
    if tally.n_words <= 0.05 * tally.n_numbers:
        return True
    if tally.vocabulary.overflowed:
        return not tally.whole and tally.n_words <= tally.n_numbers
    if tally.distinct_in_head <= (_FEW + 5 if tally.whole else 5):
        return False
    different_words = sum(not is_number(text) for text in tally.vocabulary.spellings.to_pylist())
    return different_words <= 5 or (not tally.whole and tally.n_words <= tally.n_numbers)


def false_flags(tallies: Sequence[Tally]) -> set[str]:
    """Name the columns in which the letters after numbers belong to labels, as in the flat number '12 b'."""
    flagged = [tally for tally in tallies if tally.n_flagged]
    labels = {tally.name for tally in flagged if _holds_labels(tally)}
    doubtful = {tally.name for tally in flagged if _resembles_codes(tally)}
    from_office = len(flagged) > len(labels | doubtful) or any(
        tally.office_missing and tally.office_missing[0] in ":[" for tally in tallies if not tally.n_words
    )
    return labels if from_office else labels | doubtful


def _holds_labels(tally: Tally) -> bool:
    if tally.first_word and (tally.first_word.text[0].isdigit() or not has_stray_words(tally)):
        return True
    words = words_of(tally.name)
    named = _is_named_id(words) or bool(words and words[-1] in _LABEL_WORDS)
    return tally.whole and (named or (_is_named_serial(words) and len(words) > 1))


def _resembles_codes(tally: Tally) -> bool:
    """Tell whether the column would pass for codes, if nothing else shows that an office made the table."""
    if not tally.whole or not any(flag.isalpha() for flag in tally.flags):
        return False
    all_lettered = tally.n_flagged == tally.n_numbers and len(tally.flags) > 1
    return all_lettered or tally.distinct_in_head <= min(_FEW + 5, len(tally.head) / 2)


def tick_boxes(tallies: Sequence[Tally], n_rows: int) -> set[str]:
    """Name the columns that hold one label where a box was ticked, and nothing where it was not.

    A constant with a few missing values looks the same, so something else must speak for a tick box: its
    label, many empty cells, or other boxes of the same question.
    """
    labels = {tally.name: label for tally in tallies if (label := _only_value(tally, n_rows))}
    boxes = {
        tally.name for tally in tallies if tally.name in labels and _is_box(tally, labels[tally.name], n_rows)
    }
    questions = {_question(name) for name in boxes} - {""}
    return boxes | {name for name in labels if _question(name) in questions}


def _only_value(tally: Tally, n_rows: int) -> str | None:
    if not 0 < tally.n_texts < n_rows or tally.nested or tally.n_dates:
        return None
    if holds_numbers(tally):
        is_option = tally.whole and 0 < tally.low == tally.high < 100 and not tally.n_gaps
        is_vector_item = re.search(r"\[\d+\]$", tally.name)
        return f"{tally.low:.0f}" if is_option and not is_vector_item else None
    is_single = not tally.n_numbers and not tally.lost_text and len(tally.vocabulary.groups) == 1
    return tally.vocabulary.categories[0] if is_single else None


def _is_box(tally: Tally, label: str, n_rows: int) -> bool:
    name, words = words_of(tally.name), words_of(label)
    if holds_numbers(tally) and label != "1":
        return False
    is_named = words and name and (set(words) <= set(name) or set(name) <= set(words))
    if label.lower() in _TICKS or (is_named and not label.isdecimal()):
        return True
    return 1 < tally.n_texts <= 0.9 * n_rows and not _NOTE_WORDS & set(name)


def _question(name: str) -> str:
    """Return what the boxes of one question share: the first word of their names, as in Q3_1 and Q3_2."""
    words = words_of(name)
    return words[0] if len(words) > 1 else ""


def stray_word(tally: Tally, *, for_model: bool = False) -> InputError:
    assert tally.first_word
    place, text = tally.first_word.place, quoted(tally.first_word.text)
    others = f" (the first of {tally.n_words:,} such cells)" if tally.n_words > 1 else ""
    if is_number(tally.first_word.text) and tally.first_word.text[-1].isdigit():
        cause, remedy = "has another decimal mark than the rest", "correct it, or check --decimal"
    else:
        cause, remedy = f"is not a number{others}", f"correct it, or call it missing with --na {text}"
    if not for_model:
        remedy += ", or name the column in --categorical or --ignore"
    return InputError(f"{place}: {text} in column {quoted(tally.name)} {cause}; {remedy}")


def check_numbers(tally: Tally, place: str) -> None:
    if spot := tally.first_infinity:
        raise InputError(
            f"{spot.place}: column {quoted(tally.name)} holds an infinity; "
            f"correct it, or call it missing with --na {spot.text}"
        )
    if len(tally.currencies) > 1:
        raise InputError(
            f"{place}: column {quoted(tally.name)} mixes {listed(sorted(tally.currencies))}; "
            "convert it to one currency, or leave it out with --ignore"
        )


def mean_of(tally: Tally) -> float | None:
    mean = tally.total / tally.n_numbers if tally.n_numbers and not tally.n_words else math.nan
    return mean if math.isfinite(mean) else None
