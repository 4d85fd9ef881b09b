"""The statistics of a scan decide the type of each column, whether it is used, and the user's notices.

`infer_type` applies the rules to one column. `next_hints` decides whether the table must be scanned again,
and `choose_columns` combines the inferred types with the user's options into a schema. `describe_columns` and
`notices_of` report the result.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from dclust.data.dataset import NOT_TICKED, Schema
from dclust.data.options import listed, quoted
from dclust.errors import InputError
from dclust.io.tables.batch import too_many_categories
from dclust.io.tables.cells import LARGEST_EXACT_INTEGER, item_names
from dclust.io.tables.scan import ParseHints, TableScan
from dclust.io.tables.statistics import ColumnStatistics
from dclust.io.tables.text_vectors import lengths_in_names
from dclust.io.text import BARE_MARKS, Missing, UnreadDatesError, is_number, words_of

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
_FEW = 20  # about this many different values may be codes, and fewer rows show no pattern

_MAX_OF_A_KIND = 6  # further notices of one kind are not shown
# How a notice names each reason for leaving columns out.
_LEFT_OUT = {
    "identifier": "as identifiers: {}; to use one, name it in --columns or --categorical",
    "row number": "as row numbers: {}; to use one, name it in --columns",
    "free text": "as free text: {}; name one in --text to cluster it, or in --describe",
    "date": "as dates or times: {}",
    "constant": "as constant: {}",
    "empty": "as empty: {}",
    "nested": "as lists that are not vectors of one length: {}",
}


# The type of one column.


@dataclass(frozen=True)
class ColumnType:
    """The kind of a column, and the reason to leave it out of the clustering, if there is one."""

    kind: Kind
    left_out: Reason | None = None


def holds_numbers(stats: ColumnStatistics) -> bool:
    """Tell whether a column has no words, and has either numbers or nothing at all."""
    return not stats.n_words and (stats.n_numbers > 0 or not len(stats.vocabulary.spellings))


def infer_type(stats: ColumnStatistics) -> ColumnType:
    """Infer a column's type from its cells and its name, without regard to the user's options."""
    if stats.nested:
        return ColumnType("identifier", "nested")
    if holds_numbers(stats):
        return _type_of_numbers(stats)
    if stats.n_dates > (stats.n_words + stats.n_numbers) / 2:
        return ColumnType("datetime", "date")
    return _type_of_texts(stats)


def _type_of_numbers(stats: ColumnStatistics) -> ColumnType:
    """Tell measurements from dates, identifiers, row numbers and constants."""
    if not stats.n_numbers:
        return ColumnType("numeric", "empty")
    words = words_of(stats.name)
    if _DATE_WORDS & set(words) and any(
        low <= stats.low and stats.high <= high for low, high in _DATE_RANGES
    ):
        return ColumnType("datetime", "date")
    if stats.whole and stats.low >= 0 and is_named_id(words):
        return ColumnType("identifier", "identifier")
    if stats.low == stats.high:
        return ColumnType("numeric", "constant")
    # Being distinct is no sign of an identifier: incomes and populations are, too.
    if stats.whole and (stats.unlabeled or _is_named_serial(words)):
        never_repeats = stats.n_numbers >= _FEW and stats.distinct_in_head == len(stats.head)
        if stats.counts_up or (never_repeats and stats.low >= 0):
            return ColumnType("identifier", "identifier")
    if stats.counts_up and stats.low in (0, 1) and stats.n_numbers >= _FEW:
        return ColumnType("identifier", "row number")
    return ColumnType("numeric")


def is_named_id(words: list[str]) -> bool:
    """Tell whether a name, split into words, says that its column is an identifier."""
    return bool(words) and (words[-1] in _ID_WORDS or words[0] in _ID_WORDS)


def _is_named_serial(words: list[str]) -> bool:
    """Tell whether a name, split into words, suggests an identifier if the values agree."""
    # CUSTOMERID has no word break, and neither has 'humid': the values must decide.
    last = words[-1] if words else ""
    glued = re.fullmatch(r"\w{4,}id", last) and not last.endswith(
        ("acid", "lipid", "liquid", "paid", "solid")
    )
    return last in _SERIAL_WORDS or " ".join(words) in _ROW_NAMES or bool(glued)


def _type_of_texts(stats: ColumnStatistics) -> ColumnType:
    """Tell categories from identifiers, free text and constants."""
    if stats.vocabulary.overflowed:
        return ColumnType("identifier", "identifier")
    categories, words = stats.vocabulary.categories, words_of(stats.name)
    distinct, present = len(categories), stats.n_texts
    if distinct == 1:
        return ColumnType("categorical", "constant")
    length = sum(category.count(" ") + 1 for category in categories) / max(distinct, 1)
    if (length >= 3 and _NOTE_WORDS & set(words)) or (length >= 8 and distinct > min(5 * _FEW, present / 2)):
        return ColumnType("identifier", "free text")
    named = is_named_id(words) or _is_named_serial(words)
    if (
        (distinct == present and (present >= 5 or named))
        or (distinct >= 0.9 * present and present >= 10)
        or (distinct > _FEW and distinct > present / 2)
        or (distinct > 5 * _FEW and is_named_id(words))
    ):
        return ColumnType("identifier", "identifier")
    return ColumnType("categorical")


def has_stray_words(stats: ColumnStatistics) -> bool:
    """Tell whether this is a column of numbers with a few words in it, rather than codes or categories."""
    if not stats.first_word or stats.n_dates > stats.n_numbers:
        return False
    if is_number(stats.first_word.text) and stats.first_word.text[-1].isdigit():
        return True  # written with the other decimal mark
    words = words_of(stats.name)
    if not stats.n_numbers or is_named_id(words):
        return False
    if stats.n_words <= min(2, stats.n_numbers):
        return True
    if _is_named_serial(words):
        return False
    if stats.n_words <= 0.05 * stats.n_numbers:
        return True
    if stats.vocabulary.overflowed:
        return not stats.whole and stats.n_words <= stats.n_numbers
    if stats.distinct_in_head <= (_FEW + 5 if stats.whole else 5):
        return False
    different_words = sum(not is_number(text) for text in stats.vocabulary.spellings.to_pylist())
    return different_words <= 5 or (not stats.whole and stats.n_words <= stats.n_numbers)


def false_flags(statistics: Sequence[ColumnStatistics]) -> set[str]:
    """Name the columns in which the letters after numbers belong to labels, as in the flat number '12 b'."""
    flagged = [stats for stats in statistics if stats.n_flagged]
    labels = {stats.name for stats in flagged if _holds_labels(stats)}
    doubtful = {stats.name for stats in flagged if _resembles_codes(stats)}
    from_office = len(flagged) > len(labels | doubtful) or any(
        stats.office_missing and stats.office_missing[0] in ":[" for stats in statistics if not stats.n_words
    )
    return labels if from_office else labels | doubtful


def _holds_labels(stats: ColumnStatistics) -> bool:
    """Tell whether a column's other words, or its name, show that its lettered numbers are labels."""
    if stats.first_word and (stats.first_word.text[0].isdigit() or not has_stray_words(stats)):
        return True
    words = words_of(stats.name)
    named = is_named_id(words) or bool(words and words[-1] in _LABEL_WORDS)
    return stats.whole and (named or (_is_named_serial(words) and len(words) > 1))


def _resembles_codes(stats: ColumnStatistics) -> bool:
    """Tell whether a column's lettered numbers look like codes, unless a statistics office made the table."""
    if not stats.whole or not any(flag.isalpha() for flag in stats.flags):
        return False
    all_lettered = stats.n_flagged == stats.n_numbers and len(stats.flags) > 1
    return all_lettered or stats.distinct_in_head <= min(_FEW + 5, len(stats.head) / 2)


def tick_boxes(statistics: Sequence[ColumnStatistics], n_rows: int) -> set[str]:
    """Name the columns that hold one label where a box was ticked, and nothing where it was not.

    A constant with a few missing values looks the same, so something else must speak for a tick box: its
    label, many empty cells, or other boxes of the same question.
    """
    labels = {stats.name: label for stats in statistics if (label := _only_value(stats, n_rows))}
    boxes = {
        stats.name
        for stats in statistics
        if stats.name in labels and _is_box(stats, labels[stats.name], n_rows)
    }
    questions = {_question(name) for name in boxes} - {""}
    return boxes | {name for name in labels if _question(name) in questions}


def _only_value(stats: ColumnStatistics, n_rows: int) -> str | None:
    """Return the one value of a column whose other cells are empty, or None for any other column."""
    if not 0 < stats.n_texts < n_rows or stats.nested or stats.n_dates:
        return None
    if holds_numbers(stats):
        is_option = stats.whole and 0 < stats.low == stats.high < 100 and not stats.n_placeholders
        is_vector_item = re.search(r"\[\d+\]$", stats.name)
        return f"{stats.low:.0f}" if is_option and not is_vector_item else None
    is_single = not stats.n_numbers and not stats.lost_text and len(stats.vocabulary.groups) == 1
    return stats.vocabulary.categories[0] if is_single else None


def _is_box(stats: ColumnStatistics, label: str, n_rows: int) -> bool:
    """Tell whether a column's only label, or its many empty cells, mark it as a tick box."""
    if n_rows - stats.n_texts < 2:  # a single empty cell is far likelier a missing value
        return False
    name, words = words_of(stats.name), words_of(label)
    if holds_numbers(stats) and label != "1":
        return False
    is_named = words and name and (set(words) <= set(name) or set(name) <= set(words))
    if label.lower() in _TICKS or (is_named and not label.isdecimal()):
        return True
    return 1 < stats.n_texts <= 0.9 * n_rows and not _NOTE_WORDS & set(name)


def _question(name: str) -> str:
    """Return what the boxes of one question share: the first word of their names, as in Q3_1 and Q3_2."""
    words = words_of(name)
    return words[0] if len(words) > 1 else ""


def stray_word(stats: ColumnStatistics, *, for_model: bool = False) -> InputError:
    """Return the error for the first word in a column of numbers."""
    assert stats.first_word
    place, text = stats.first_word.place, quoted(stats.first_word.text)
    others = f" (the first of {stats.n_words:,} such cells)" if stats.n_words > 1 else ""
    if is_number(stats.first_word.text) and stats.first_word.text[-1].isdigit():
        cause, remedy = "has a different decimal mark from the rest", "correct it, or check --decimal"
    else:
        cause, remedy = f"is not a number{others}", f"correct it, or call it missing with --na {text}"
    if not for_model:
        remedy += ", or name the column in --categorical or --ignore"
    return InputError(f"{place}: {text} in column {quoted(stats.name)} {cause}; {remedy}")


def check_numbers(stats: ColumnStatistics, place: str) -> None:
    """Raise InputError if a numeric column holds an infinity, or several currencies."""
    if cell := stats.first_infinity:
        raise InputError(
            f"{cell.place}: column {quoted(stats.name)} holds an infinity; "
            f"correct it, or call it missing with --na {cell.text}"
        )
    if len(stats.currencies) > 1:
        raise InputError(
            f"{place}: column {quoted(stats.name)} mixes {listed(sorted(stats.currencies))}; "
            "convert it to one currency, or leave it out with --ignore"
        )


def mean_of(stats: ColumnStatistics) -> float | None:
    """Return the mean of a column of numbers, or None if it has words or no finite mean."""
    mean = stats.total / stats.n_numbers if stats.n_numbers and not stats.n_words else math.nan
    return mean if math.isfinite(mean) else None


# The choice of columns for the whole table.


@dataclass(frozen=True)
class ColumnChoice:
    """The columns that are used and their types, which is all that encoding needs to know."""

    schema: Schema
    origins: dict[str, str]  # the input's name for each column of the schema
    column_types: dict[str, ColumnType]  # of the columns that were not ignored, by the input's names


def next_hints(scan: TableScan) -> ParseHints:
    """Return the hints for a further scan. They equal this scan's own if no further scan is needed.

    A stray word in a column of numbers raises InputError.
    """
    if scan.cut_short_by:
        return scan.cut_short_by
    known, statistics = scan.hints, scan.statistics
    mixed_units = {
        name for name, stats in statistics.items() if len(stats.units) > 1 and scan.roles.needs(name)
    }
    if mixed_units - known.without_units:
        return replace(known, without_units=known.without_units | mixed_units)
    needed = [stats for name, stats in statistics.items() if scan.roles.needs(name)]
    if marked := _bare_marked(needed, scan) - known.with_bare_marks:
        return replace(known, with_bare_marks=known.with_bare_marks | marked)
    if labels := false_flags(needed) - scan.roles.numeric:
        return replace(known, without_flags=known.without_flags | labels)
    numeric = {stats.name for stats in needed if holds_numbers(stats)}
    marks = scan.decimals.corrections(scan.sources, numeric) | known.marks
    textual = scan.declared | scan.roles.categorical | known.as_text
    for stats in needed:
        must_be_numeric = stats.name in scan.roles.numeric
        if stats.first_word and (must_be_numeric or has_stray_words(stats)) and stats.name not in textual:
            raise stray_word(stats, for_model=must_be_numeric)
    as_text = {
        stats.name
        for stats in needed
        if stats.lost_text and stats.name not in numeric and stats.n_words and not stats.vocabulary.overflowed
        if not stats.nested and infer_type(stats).kind != "datetime"
    }
    as_text |= _tick_boxes(scan) & numeric
    return replace(known, as_text=known.as_text | as_text, marks=marks)


def _bare_marked(statistics: Sequence[ColumnStatistics], scan: TableScan) -> set[str]:
    """Name the columns of numbers in which a stray 'x' is a statistics office's mark for a missing value.

    One such column may hold a typing error, so it takes a second one, or other marks or flags.
    """
    if "" in scan.options.na:
        return set()
    marked = {
        stats.name
        for stats in statistics
        if stats.n_numbers and stats.first_word and stats.first_word.text in BARE_MARKS
        if stats.name in scan.roles.numeric or has_stray_words(stats)
    }
    from_office = len(marked) > 1 or any(
        (stats.office_missing or stats.n_flagged) and (holds_numbers(stats) or stats.name in marked)
        for stats in statistics
    )
    return marked if from_office else set()


def _tick_boxes(scan: TableScan) -> set[str]:
    """Name the tick boxes among the columns whose type is not settled already."""
    roles = scan.roles
    free = [
        stats
        for name, stats in scan.statistics.items()
        if roles.needs(name) and name not in roles.numeric and name not in scan.hints.faulty_vectors
    ]
    return set() if scan.like else tick_boxes(free, scan.n_rows)


def choose_columns(scan: TableScan) -> ColumnChoice:
    """Choose the columns and their types, from a finished scan, the user's options and any model."""
    roles = scan.roles
    statistics = {name: stats for name, stats in scan.statistics.items() if not _is_padding(stats, scan)}
    column_types = {
        name: _chosen_type(stats, scan) for name, stats in statistics.items() if roles.needs(name)
    }
    boxes = _tick_boxes(scan)
    column_types |= dict.fromkeys(boxes, ColumnType("categorical"))
    if scan.options.text is None and all(column_type.left_out for column_type in column_types.values()):
        column_types = _last_resort(column_types, scan)
    for name, column_type in column_types.items():
        if column_type.kind == "numeric" and column_type.left_out in (None, "weights"):
            check_numbers(statistics[name], scan.place)
    if scan.like:
        _check_vector_lengths(scan, scan.like)
        return ColumnChoice(scan.like, roles.for_model, column_types)
    used = [name for name, column_type in column_types.items() if not column_type.left_out]
    categories = {
        name: (NOT_TICKED,) * (name in boxes) + statistics[name].vocabulary.categories
        for name in used
        if column_types[name].kind != "numeric"
    }
    dates = {name: roles.dates[name] for name in used if name in roles.dates}
    schema = Schema(tuple(used), categories, scan.named, len(statistics), dates=dates)
    return ColumnChoice(schema, {name: name for name in used}, column_types)


def _check_vector_lengths(scan: TableScan, like: Schema) -> None:
    """Refuse vectors that are longer than the model's, whose first items would pass for its columns."""
    lengths = {name: length for name, found in scan.list_lengths.items() for _, length in found}
    lengths |= scan.hints.text_vectors
    for name, used in lengths_in_names(like.columns, list(lengths)).items():
        # The fit may have left out items, but no more of them than it left out columns.
        if lengths[name] > used + like.source_width - len(like.columns):
            raise InputError(
                f"{scan.place}: the vectors in column {quoted(name)} have {lengths[name]:,} numbers, but "
                f"the model was fitted on {used:,}; give vectors that were made in the same way"
            )
        if lengths[name] > used and len(scan.statistics) != like.source_width:
            scan.notices.append(
                f"Column {quoted(name)} holds vectors of {lengths[name]:,} numbers, and the model uses none "
                f"past the first {used:,}."
            )


def _is_padding(stats: ColumnStatistics, scan: TableScan) -> bool:
    """Tell whether a column has no name and no values, as those that trailing separators make."""
    return stats.unlabeled and not stats.n_texts and stats.name not in (scan.roles.chosen or ())


def _chosen_type(stats: ColumnStatistics, scan: TableScan) -> ColumnType:
    """Return a column's type: the one that the options or the model require, or else the inferred one."""
    roles, name = scan.roles, stats.name
    if name == roles.weights and name not in roles.for_model.values():
        return ColumnType("numeric", "weights")
    if name in roles.numeric:
        return ColumnType("numeric")
    if name in roles.categorical:
        return ColumnType("categorical", None if stats.n_texts or scan.like else "empty")
    column_type = infer_type(stats)
    fault = scan.hints.faulty_vectors.get(name)
    if fault and (column_type.left_out or not fault.may_be_categories):
        if roles.insists_on(name):
            raise fault.error()
        return ColumnType("identifier", "nested")
    if not roles.insists_on(name) or column_type.left_out in (None, "empty"):
        return column_type
    if holds_numbers(stats):
        return ColumnType("numeric")
    if column_type.left_out in ("date", "nested"):
        contents = "dates" if column_type.left_out == "date" else "lists"
        raise UnreadDatesError(
            f"{scan.place}: column {quoted(name)} holds {contents}, "
            "which have no distance; drop it from --columns, or name it in --categorical too"
            + f", or add --prepare date:{name}"
            * (contents == "dates"),
            [name] * (contents == "dates"),
        )
    if stats.vocabulary.overflowed:
        raise too_many_categories(name, scan.place)
    return ColumnType("categorical")


def _last_resort(column_types: dict[str, ColumnType], scan: TableScan) -> dict[str, ColumnType]:
    """Use constants and row numbers after all if the table has nothing else, as an array would.

    Any other table without a usable column is refused.
    """
    features = {
        name: column_type for name, column_type in column_types.items() if column_type.left_out != "weights"
    }
    doubtful = (ColumnType("numeric", "constant"), ColumnType("identifier", "row number"))
    if features and all(column_type in doubtful for column_type in features.values()):
        return column_types | dict.fromkeys(features, ColumnType("numeric"))
    for fault in scan.hints.faulty_vectors.values():
        raise fault.error()
    reasons: dict[str, list[str]] = {}
    for name, column_type in features.items():
        reasons.setdefault(str(column_type.left_out), []).append(name)
    causes = (
        "; ".join(f"{reason}: {listed(names, 3)}" for reason, names in reasons.items()) or "all are ignored"
    )
    documents = "name a column of documents in --text, " * ("free text" in reasons)
    raise UnreadDatesError(
        f"{scan.place}: no column can be clustered ({causes}); {documents}"
        "name some in --columns or --categorical, or check --delimiter and --header",
        reasons.get("date", ()),
    )


# The description of the columns, and the notices.


def describe_columns(scan: TableScan, choice: ColumnChoice) -> list[dict[str, Any]]:
    """Return what `inspect` prints about each column, and what `export` needs to write it again."""
    described = []
    whole_codes = all(code.is_integer() for code in Missing.of(scan.options.na).numbers)
    boxes = {choice.origins[name] for name, known in choice.schema.categories.items() if NOT_TICKED in known}
    items = {item for vector in scan.hints.text_vectors.items() for item in item_names(*vector)}
    for name, stats in scan.statistics.items():
        if _is_padding(stats, scan):
            continue
        column_type = choice.column_types.get(name) or infer_type(stats)
        as_numbers = holds_numbers(stats) and column_type.kind != "categorical"
        unread = name not in choice.column_types and any(source.skips_columns for source in scan.sources)
        column = {
            "name": name,
            "kind": column_type.kind,
            "missing": scan.n_rows - (stats.n_numbers if as_numbers else stats.n_texts),
            "mean": mean_of(stats) if as_numbers else None,
            "used": name in choice.column_types and not column_type.left_out,
            "left_out": column_type.left_out if name in choice.column_types else "ignored",
            "cells": _form_of_cells(stats, whole_codes) if as_numbers and not unread else "text",
        }
        if not scan.has_counts:
            column["missing"] = None
        if column_type.kind == "categorical":
            column["n_categories"] = len(stats.vocabulary.groups)
        if name in scan.hints.with_bare_marks or name in scan.roles.dates:
            column["cells"] = "text"
        if name in items:
            column["cells"] = "item of text"
        if name in boxes:
            column |= {"missing": 0, "n_categories": 2}
        if as_numbers and (signs := (stats.units | stats.currencies) - {""}):
            column["unit"] = min(signs)
        described.append(column)
    return described


def _form_of_cells(stats: ColumnStatistics, whole_codes: bool) -> str:
    """Name the type that holds a column's cells without loss, the user's missing-value codes included."""
    exact = max(-stats.low, stats.high) < LARGEST_EXACT_INTEGER
    if len(stats.units) > 1 or len(stats.currencies) > 1 or stats.n_flagged or not stats.n_numbers:
        return "text"
    if stats.whole and (stats.zero_padded or not exact):
        return "text"
    return "integer" if stats.whole and whole_codes else "real"


def notices_of(scan: TableScan, choice: ColumnChoice) -> tuple[str, ...]:
    """Return what the user should know about how the table was read, in one sentence for each matter."""
    notices = [notice for source in scan.sources for notice in source.notices] + scan.notices
    if len(notices) > _MAX_OF_A_KIND + 1:
        notices[_MAX_OF_A_KIND:] = [f"{len(notices) - _MAX_OF_A_KIND:,} more such notices are not shown."]
    if scan.empty_rows:
        notices.append(f"Skipped {scan.empty_rows:,} empty row{'s' * (scan.empty_rows > 1)}.")
    for reason, sentence in _LEFT_OUT.items():
        if names := [
            name for name, column_type in choice.column_types.items() if column_type.left_out == reason
        ]:
            notices.append(f"Left out {sentence.format(listed(names, 20))}.")
    for fault in list(scan.hints.faulty_vectors.values())[:_MAX_OF_A_KIND]:
        notices.append(f"{fault.description}; the column is not read as numbers.")
    if scan.like and scan.like.named and not scan.named:
        notices.append("The input has no column names, so its columns are taken in the model's order.")
    notices += list(scan.decimals.notices.values())[:_MAX_OF_A_KIND]
    notices += _office_notices([scan.statistics[choice.origins[name]] for name in choice.schema.numeric])
    boxes = [name for name, known in choice.schema.categories.items() if NOT_TICKED in known]
    if boxes and not scan.like:
        notices.append(f"Read as tick boxes, in which an empty cell means not ticked: {listed(boxes, 20)}.")
    first = next(iter(scan.statistics))
    for column, name in choice.origins.items():
        stats = scan.statistics[name]
        if scan.like or scan.roles.insists_on(name):
            notices += _merged_spellings(stats) if column in choice.schema.categories else []
        elif column in choice.schema.categories:
            notices += [*_merged_spellings(stats), *_doubts_about_categories(stats, scan)]
        elif name == first and not scan.named and _resembles_identifier(stats):
            notices.append(
                f"Column {quoted(name)} is used, but may be an identifier; if so, use --ignore {name}."
            )
    return tuple(notices)


def _office_notices(numeric: list[ColumnStatistics]) -> Iterator[str]:
    """Yield notices of the missing-value marks and the flags that statistics offices write."""
    if marked := {stats.name: stats.office_missing for stats in numeric if stats.office_missing}:
        yield f"Read {listed(sorted(set(marked.values())))} as missing in {listed(list(marked))}."
    if flagged := [stats for stats in numeric if stats.n_flagged]:
        count, example = sum(stats.n_flagged for stats in flagged), quoted(flagged[0].first_flagged or "")
        yield (
            f"Read {count:,} cell{'s' * (count > 1)} such as {example} as a number with a flag, in "
            f"{listed([stats.name for stats in flagged])}; if they are labels, use --categorical."
        )


def _merged_spellings(stats: ColumnStatistics) -> Iterator[str]:
    """Yield a notice if several spellings in a column are read as one category."""
    if merged := [group for group in stats.vocabulary.groups if len(group) > 1]:
        others = f", and likewise {len(merged) - 1:,} more" if len(merged) > 1 else ""
        yield f"Column {quoted(stats.name)}: {listed(merged[0], 4)} are read as one category{others}."


def _doubts_about_categories(stats: ColumnStatistics, scan: TableScan) -> Iterator[str]:
    """Yield notices of numbers among a column's words, and of an 'NA' that may be a real code."""
    name, categories = quoted(stats.name), stats.vocabulary.categories
    mixed = stats.n_numbers or stats.name in scan.hints.as_text
    if mixed and stats.first_word and any(re.fullmatch(r"-?[\d.,]+", text) for text in categories):
        yield f"Column {name} is read as categories, since it has both numbers and words, such as " + (
            f"{quoted(next((text for text in categories if not re.fullmatch(r'-?[0-9.,]+', text)), ''))}."
        )
    codes = sum(bool(re.fullmatch("[A-Z][A-Z]", text)) for text in categories)
    if stats.says_na and codes > 1 and "" not in scan.options.na:
        yield f"Column {name}: 'NA' is read as missing; if it is a category, use --na ''."


def _resembles_identifier(stats: ColumnStatistics) -> bool:
    """Tell whether a column holds long integers that seldom repeat."""
    long_integers = stats.whole and stats.low >= 10_000
    return long_integers and stats.distinct_in_head >= max(20, 0.9 * len(stats.head))
