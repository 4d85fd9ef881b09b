"""The counts of a scan decide the type of each column, whether it is used, and what the user is told."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from dclust.data.dataset import NOT_TICKED, Schema
from dclust.data.options import listed, quoted
from dclust.errors import InputError
from dclust.io.tables.batch import too_many_categories
from dclust.io.tables.cells import LARGEST_EXACT_INTEGER
from dclust.io.tables.scan import ParseHints, TableScan
from dclust.io.tables.statistics import ColumnStatistics
from dclust.io.tables.text_vectors import item_names, lengths_in_names
from dclust.io.text import Missing, is_number, words_of

# What kind of column a tally describes, and whether it is of use for clustering.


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


def holds_numbers(tally: ColumnStatistics) -> bool:
    return not tally.n_words and (tally.n_numbers > 0 or not len(tally.vocabulary.spellings))


def judge(tally: ColumnStatistics) -> Verdict:
    if tally.nested:
        return Verdict("identifier", "nested")
    if holds_numbers(tally):
        return _judge_numbers(tally)
    if tally.n_dates > (tally.n_words + tally.n_numbers) / 2:
        return Verdict("datetime", "date")
    return _judge_texts(tally)


def _judge_numbers(tally: ColumnStatistics) -> Verdict:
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
    if tally.whole and (tally.unlabeled or _is_named_serial(words)):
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


def _judge_texts(tally: ColumnStatistics) -> Verdict:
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


def has_stray_words(tally: ColumnStatistics) -> bool:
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


def false_flags(tallies: Sequence[ColumnStatistics]) -> set[str]:
    """Name the columns in which the letters after numbers belong to labels, as in the flat number '12 b'."""
    flagged = [tally for tally in tallies if tally.n_flagged]
    labels = {tally.name for tally in flagged if _holds_labels(tally)}
    doubtful = {tally.name for tally in flagged if _resembles_codes(tally)}
    from_office = len(flagged) > len(labels | doubtful) or any(
        tally.office_missing and tally.office_missing[0] in ":[" for tally in tallies if not tally.n_words
    )
    return labels if from_office else labels | doubtful


def _holds_labels(tally: ColumnStatistics) -> bool:
    if tally.first_word and (tally.first_word.text[0].isdigit() or not has_stray_words(tally)):
        return True
    words = words_of(tally.name)
    named = _is_named_id(words) or bool(words and words[-1] in _LABEL_WORDS)
    return tally.whole and (named or (_is_named_serial(words) and len(words) > 1))


def _resembles_codes(tally: ColumnStatistics) -> bool:
    """Tell whether the column would pass for codes, if nothing else shows that an office made the table."""
    if not tally.whole or not any(flag.isalpha() for flag in tally.flags):
        return False
    all_lettered = tally.n_flagged == tally.n_numbers and len(tally.flags) > 1
    return all_lettered or tally.distinct_in_head <= min(_FEW + 5, len(tally.head) / 2)


def tick_boxes(tallies: Sequence[ColumnStatistics], n_rows: int) -> set[str]:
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


def _only_value(tally: ColumnStatistics, n_rows: int) -> str | None:
    if not 0 < tally.n_texts < n_rows or tally.nested or tally.n_dates:
        return None
    if holds_numbers(tally):
        is_option = tally.whole and 0 < tally.low == tally.high < 100 and not tally.n_gaps
        is_vector_item = re.search(r"\[\d+\]$", tally.name)
        return f"{tally.low:.0f}" if is_option and not is_vector_item else None
    is_single = not tally.n_numbers and not tally.lost_text and len(tally.vocabulary.groups) == 1
    return tally.vocabulary.categories[0] if is_single else None


def _is_box(tally: ColumnStatistics, label: str, n_rows: int) -> bool:
    if n_rows - tally.n_texts < 2:  # a single empty cell is far likelier a missing value
        return False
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


def stray_word(tally: ColumnStatistics, *, for_model: bool = False) -> InputError:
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


def check_numbers(tally: ColumnStatistics, place: str) -> None:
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


def mean_of(tally: ColumnStatistics) -> float | None:
    mean = tally.total / tally.n_numbers if tally.n_numbers and not tally.n_words else math.nan
    return mean if math.isfinite(mean) else None


# From a survey to the columns that are used, and how.


@dataclass(frozen=True)
class ColumnPlan:
    schema: Schema
    origins: dict[str, str]  # the input's name for each column of the schema
    verdicts: dict[str, Verdict]  # of the columns that were not ignored, by the input's names


def lessons_of(survey: TableScan) -> ParseHints:
    """What a further pass must do otherwise. Equal to the survey's own lessons when it needs none."""
    if survey.cut_short_by:
        return survey.cut_short_by
    known, tallies = survey.lessons, survey.tallies
    if uneven := {name for name, lengths in survey.list_lengths.items() if len(lengths) > 1 or -1 in lengths}:
        return replace(known, uneven_lists=known.uneven_lists | uneven)
    mixed_units = {
        name for name, tally in tallies.items() if len(tally.units) > 1 and survey.roles.needs(name)
    }
    if mixed_units - known.without_units:
        return replace(known, without_units=known.without_units | mixed_units)
    needed = [tally for name, tally in tallies.items() if survey.roles.needs(name)]
    if labels := false_flags(needed) - survey.roles.numeric:
        return replace(known, without_flags=known.without_flags | labels)
    numeric = {tally.name for tally in needed if holds_numbers(tally)}
    marks = survey.decimals.corrections(survey.sources, numeric) | known.marks
    textual = survey.declared | survey.roles.categorical | known.as_text
    for tally in needed:
        insisted = tally.name in survey.roles.numeric
        if tally.first_word and (insisted or has_stray_words(tally)) and tally.name not in textual:
            raise stray_word(tally, for_model=insisted)
    as_text = {
        tally.name
        for tally in needed
        if tally.lost_text and tally.name not in numeric and tally.n_words and not tally.vocabulary.overflowed
        if not tally.nested and judge(tally).kind != "datetime"
    }
    as_text |= _tick_boxes(survey) & numeric
    return replace(known, as_text=known.as_text | as_text, marks=marks)


def _tick_boxes(survey: TableScan) -> set[str]:
    roles = survey.roles
    free = [
        tally
        for name, tally in survey.tallies.items()
        if roles.needs(name) and name not in roles.numeric and name not in survey.lessons.faulty_vectors
    ]
    return set() if survey.like else tick_boxes(free, survey.n_rows)


def make_plan(survey: TableScan) -> ColumnPlan:
    roles = survey.roles
    tallies = {name: tally for name, tally in survey.tallies.items() if not _is_padding(tally, survey)}
    verdicts = {name: _verdict(tally, survey) for name, tally in tallies.items() if roles.needs(name)}
    boxes = _tick_boxes(survey)
    verdicts |= dict.fromkeys(boxes, Verdict("categorical"))
    if all(verdict.unfit for verdict in verdicts.values()):
        verdicts = _last_resort(verdicts, survey)
    for name, verdict in verdicts.items():
        if verdict.kind == "numeric" and verdict.unfit in (None, "weights"):
            check_numbers(tallies[name], survey.place)
    if survey.like:
        _check_vector_lengths(survey, survey.like)
        return ColumnPlan(survey.like, roles.for_model, verdicts)
    used = [name for name, verdict in verdicts.items() if not verdict.unfit]
    categories = {
        name: (NOT_TICKED,) * (name in boxes) + tallies[name].vocabulary.categories
        for name in used
        if verdicts[name].kind != "numeric"
    }
    schema = Schema(tuple(used), categories, survey.named, len(tallies))
    return ColumnPlan(schema, {name: name for name in used}, verdicts)


def _check_vector_lengths(survey: TableScan, like: Schema) -> None:
    """Refuse vectors that are longer than the model's, whose first items would pass for its columns."""
    lengths = {name: max(found) for name, found in survey.list_lengths.items()} | survey.lessons.text_vectors
    for name, used in lengths_in_names(like.columns, list(lengths)).items():
        # The fit may have left out items, but no more of them than it left out columns.
        if lengths[name] > used + like.source_width - len(like.columns):
            raise InputError(
                f"{survey.place}: the vectors in column {quoted(name)} have {lengths[name]:,} numbers, but "
                f"the model was fitted on {used:,}; give vectors that were made in the same way"
            )
        if lengths[name] > used and len(survey.tallies) != like.source_width:
            survey.notices.append(
                f"Column {quoted(name)} holds vectors of {lengths[name]:,} numbers, and the model uses none "
                f"past the first {used:,}."
            )


def _is_padding(tally: ColumnStatistics, survey: TableScan) -> bool:
    """Trailing separators make columns with no name and no values."""
    return tally.unlabeled and not tally.n_texts and tally.name not in (survey.roles.chosen or ())


def _verdict(tally: ColumnStatistics, survey: TableScan) -> Verdict:
    roles, name = survey.roles, tally.name
    if name == roles.weights and name not in roles.for_model.values():
        return Verdict("numeric", "weights")
    if name in roles.numeric:
        return Verdict("numeric")
    if name in roles.categorical:
        return Verdict("categorical", None if tally.n_texts or survey.like else "empty")
    verdict = judge(tally)
    fault = survey.lessons.faulty_vectors.get(name)
    if fault and (verdict.unfit or not fault.may_be_categories):
        if roles.insists_on(name):
            raise fault.error()
        return Verdict("identifier", "nested")
    if not roles.insists_on(name) or verdict.unfit in (None, "empty"):
        return verdict
    if holds_numbers(tally):
        return Verdict("numeric")
    if verdict.unfit in ("date", "nested"):
        raise InputError(
            f"{survey.place}: column {quoted(name)} holds {'dates' if verdict.unfit == 'date' else 'lists'}, "
            "which have no distance; drop it from --columns, or name it in --categorical too"
        )
    if tally.vocabulary.overflowed:
        raise too_many_categories(name, survey.place)
    return Verdict("categorical")


def _last_resort(verdicts: dict[str, Verdict], survey: TableScan) -> dict[str, Verdict]:
    """Plain numbers are used after all if the table has nothing else, as they would be in an array."""
    features = {name: verdict for name, verdict in verdicts.items() if verdict.unfit != "weights"}
    doubtful = (Verdict("numeric", "constant"), Verdict("identifier", "row number"))
    if features and all(verdict in doubtful for verdict in features.values()):
        return verdicts | dict.fromkeys(features, Verdict("numeric"))
    for fault in survey.lessons.faulty_vectors.values():
        raise fault.error()
    reasons: dict[str, list[str]] = {}
    for name, verdict in features.items():
        reasons.setdefault(str(verdict.unfit), []).append(name)
    causes = (
        "; ".join(f"{reason}: {listed(names, 3)}" for reason, names in reasons.items()) or "all are ignored"
    )
    raise InputError(
        f"{survey.place}: no column can be clustered ({causes}); "
        "name some in --columns or --categorical, or check --delimiter and --header"
    )


def describe_columns(survey: TableScan, plan: ColumnPlan) -> list[dict[str, Any]]:
    """What `inspect` prints about each column, and what `export` needs to write it again."""
    described = []
    whole_codes = all(code.is_integer() for code in Missing.of(survey.options.na).numbers)
    boxes = {plan.origins[name] for name, known in plan.schema.categories.items() if NOT_TICKED in known}
    items = {item for vector in survey.lessons.text_vectors.items() for item in item_names(*vector)}
    for name, tally in survey.tallies.items():
        if _is_padding(tally, survey):
            continue
        verdict = plan.verdicts.get(name) or judge(tally)
        as_numbers = holds_numbers(tally) and verdict.kind != "categorical"
        unread = name not in plan.verdicts and any(source.skips_columns for source in survey.sources)
        column = {
            "name": name,
            "kind": verdict.kind,
            "missing": survey.n_rows - (tally.n_numbers if as_numbers else tally.n_texts),
            "mean": mean_of(tally) if as_numbers else None,
            "used": name in plan.verdicts and not verdict.unfit,
            "left_out": verdict.unfit if name in plan.verdicts else "ignored",
            "cells": _form_of_cells(tally, whole_codes) if as_numbers and not unread else "text",
        }
        if verdict.kind == "categorical":
            column["n_categories"] = len(tally.vocabulary.groups)
        if name in items:
            column["cells"] = "item of text"
        if name in boxes:
            column |= {"missing": 0, "n_categories": 2}
        if as_numbers and (signs := (tally.units | tally.currencies) - {""}):
            column["unit"] = min(signs)
        described.append(column)
    return described


def _form_of_cells(tally: ColumnStatistics, whole_codes: bool) -> str:
    """The type that holds them without loss, the user's codes for a missing value included."""
    exact = max(-tally.low, tally.high) < LARGEST_EXACT_INTEGER
    if len(tally.units) > 1 or len(tally.currencies) > 1 or tally.n_flagged or not tally.n_numbers:
        return "text"
    if tally.whole and (tally.zero_padded or not exact):
        return "text"
    return "integer" if tally.whole and whole_codes else "real"


# What the user should know about how a table was read, a sentence each.


_MAX_OF_A_KIND = 6
_LEFT_OUT = {
    "identifier": "as identifiers: {}; to use one, name it in --columns or --categorical",
    "row number": "as row numbers: {}; to use one, name it in --columns",
    "free text": "as free text: {}; to use one, name it in --categorical",
    "date": "as dates or times: {}",
    "constant": "as constant: {}",
    "empty": "as empty: {}",
    "nested": "as lists that are not vectors of one length: {}",
}


def notices_of(survey: TableScan, plan: ColumnPlan) -> tuple[str, ...]:
    notices = [notice for source in survey.sources for notice in source.notices] + survey.notices
    if len(notices) > _MAX_OF_A_KIND + 1:
        notices[_MAX_OF_A_KIND:] = [f"{len(notices) - _MAX_OF_A_KIND:,} more such notices are not shown."]
    if survey.empty_rows:
        notices.append(f"Skipped {survey.empty_rows:,} empty row{'s' * (survey.empty_rows > 1)}.")
    for reason, sentence in _LEFT_OUT.items():
        if names := [name for name, verdict in plan.verdicts.items() if verdict.unfit == reason]:
            notices.append(f"Left out {sentence.format(listed(names, 20))}.")
    for fault in list(survey.lessons.faulty_vectors.values())[:_MAX_OF_A_KIND]:
        notices.append(f"{fault.description}; the column is not read as numbers.")
    if survey.like and survey.like.named and not survey.named:
        notices.append("The input has no column names, so its columns are taken in the model's order.")
    notices += list(survey.decimals.notices.values())[:_MAX_OF_A_KIND]
    notices += _office_notices([survey.tallies[plan.origins[name]] for name in plan.schema.numeric])
    boxes = [name for name, known in plan.schema.categories.items() if NOT_TICKED in known]
    if boxes and not survey.like:
        notices.append(f"Read as tick boxes, in which an empty cell means not ticked: {listed(boxes, 20)}.")
    first = next(iter(survey.tallies))
    for column, name in plan.origins.items():
        tally = survey.tallies[name]
        if survey.like or survey.roles.insists_on(name):
            notices += _merged_spellings(tally) if column in plan.schema.categories else []
        elif column in plan.schema.categories:
            notices += [*_merged_spellings(tally), *_doubts_about_categories(tally, survey)]
        elif name == first and not survey.named and _resembles_identifier(tally):
            notices.append(
                f"Column {quoted(name)} is used, but may be an identifier; if so, use --ignore {name}."
            )
    return tuple(notices)


def _office_notices(numeric: list[ColumnStatistics]) -> Iterator[str]:
    if marked := {tally.name: tally.office_missing for tally in numeric if tally.office_missing}:
        yield f"Read {listed(sorted(set(marked.values())))} as missing in {listed(list(marked))}."
    if flagged := [tally for tally in numeric if tally.n_flagged]:
        count, example = sum(tally.n_flagged for tally in flagged), quoted(flagged[0].first_flagged or "")
        yield (
            f"Read {count:,} cell{'s' * (count > 1)} such as {example} as a number with a flag, in "
            f"{listed([tally.name for tally in flagged])}; if they are labels, use --categorical."
        )


def _merged_spellings(tally: ColumnStatistics) -> Iterator[str]:
    if merged := [group for group in tally.vocabulary.groups if len(group) > 1]:
        others = f", and likewise {len(merged) - 1:,} more" if len(merged) > 1 else ""
        yield f"Column {quoted(tally.name)}: {listed(merged[0], 4)} are read as one category{others}."


def _doubts_about_categories(tally: ColumnStatistics, survey: TableScan) -> Iterator[str]:
    name, categories = quoted(tally.name), tally.vocabulary.categories
    mixed = tally.n_numbers or tally.name in survey.lessons.as_text
    if mixed and tally.first_word and any(re.fullmatch(r"-?[\d.,]+", text) for text in categories):
        yield f"Column {name} is read as categories, since it has both numbers and words, such as " + (
            f"{quoted(next((text for text in categories if not re.fullmatch(r'-?[0-9.,]+', text)), ''))}."
        )
    codes = sum(bool(re.fullmatch("[A-Z][A-Z]", text)) for text in categories)
    if tally.says_na and codes > 1 and "" not in survey.options.na:
        yield f"Column {name}: 'NA' is read as missing; if it is a category, use --na ''."


def _resembles_identifier(tally: ColumnStatistics) -> bool:
    long_integers = tally.whole and tally.low >= 10_000
    return long_integers and tally.distinct_in_head >= max(20, 0.9 * len(tally.head))
