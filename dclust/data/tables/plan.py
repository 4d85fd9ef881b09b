"""From a survey to the columns that are used, and how."""

from dataclasses import dataclass, replace
from typing import Any

from dclust.data.options import listed, quoted
from dclust.data.schema import NOT_TICKED, Schema
from dclust.data.tables import kinds
from dclust.data.tables.cells import LARGEST_EXACT_INTEGER
from dclust.data.tables.kinds import Verdict
from dclust.data.tables.limits import too_many_categories
from dclust.data.tables.spellings import Missing
from dclust.data.tables.survey import Lessons, Survey
from dclust.data.tables.tally import Tally
from dclust.data.tables.text_vectors import item_names, lengths_in_names
from dclust.errors import InputError


@dataclass(frozen=True)
class Plan:
    schema: Schema
    origins: dict[str, str]  # the input's name for each column of the schema
    verdicts: dict[str, Verdict]  # of the columns that were not ignored, by the input's names


def lessons_of(survey: Survey) -> Lessons:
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
    if labels := kinds.false_flags(needed) - survey.roles.numeric:
        return replace(known, without_flags=known.without_flags | labels)
    numeric = {tally.name for tally in needed if kinds.holds_numbers(tally)}
    marks = survey.decimals.corrections(survey.sources, numeric) | known.marks
    textual = survey.declared | survey.roles.categorical | known.as_text
    for tally in needed:
        insisted = tally.name in survey.roles.numeric
        if tally.first_word and (insisted or kinds.has_stray_words(tally)) and tally.name not in textual:
            raise kinds.stray_word(tally, for_model=insisted)
    as_text = {
        tally.name
        for tally in needed
        if tally.lost_text and tally.name not in numeric and tally.n_words and not tally.vocabulary.overflowed
        if not tally.nested and kinds.judge(tally).kind != "datetime"
    }
    as_text |= _tick_boxes(survey) & numeric
    return replace(known, as_text=known.as_text | as_text, marks=marks)


def _tick_boxes(survey: Survey) -> set[str]:
    roles = survey.roles
    free = [
        tally
        for name, tally in survey.tallies.items()
        if roles.needs(name) and name not in roles.numeric and name not in survey.lessons.faulty_vectors
    ]
    return set() if survey.like else kinds.tick_boxes(free, survey.n_rows)


def make_plan(survey: Survey) -> Plan:
    roles = survey.roles
    tallies = {name: tally for name, tally in survey.tallies.items() if not _is_padding(tally, survey)}
    verdicts = {name: _verdict(tally, survey) for name, tally in tallies.items() if roles.needs(name)}
    boxes = _tick_boxes(survey)
    verdicts |= dict.fromkeys(boxes, Verdict("categorical"))
    if all(verdict.unfit for verdict in verdicts.values()):
        verdicts = _last_resort(verdicts, survey)
    for name, verdict in verdicts.items():
        if verdict.kind == "numeric" and verdict.unfit in (None, "weights"):
            kinds.check_numbers(tallies[name], survey.place)
    if survey.like:
        _check_vector_lengths(survey, survey.like)
        return Plan(survey.like, roles.for_model, verdicts)
    used = [name for name, verdict in verdicts.items() if not verdict.unfit]
    categories = {
        name: (NOT_TICKED,) * (name in boxes) + tallies[name].vocabulary.categories
        for name in used
        if verdicts[name].kind != "numeric"
    }
    schema = Schema(tuple(used), categories, survey.named, len(tallies))
    return Plan(schema, {name: name for name in used}, verdicts)


def _check_vector_lengths(survey: Survey, like: Schema) -> None:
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


def _is_padding(tally: Tally, survey: Survey) -> bool:
    """Trailing separators make columns with no name and no values."""
    return tally.unlabelled and not tally.n_texts and tally.name not in (survey.roles.chosen or ())


def _verdict(tally: Tally, survey: Survey) -> Verdict:
    roles, name = survey.roles, tally.name
    if name == roles.weights and name not in roles.for_model.values():
        return Verdict("numeric", "weights")
    if name in roles.numeric:
        return Verdict("numeric")
    if name in roles.categorical:
        return Verdict("categorical", None if tally.n_texts or survey.like else "empty")
    verdict = kinds.judge(tally)
    fault = survey.lessons.faulty_vectors.get(name)
    if fault and (verdict.unfit or not fault.may_be_categories):
        if roles.insists_on(name):
            raise fault.error()
        return Verdict("identifier", "nested")
    if not roles.insists_on(name) or verdict.unfit in (None, "empty"):
        return verdict
    if kinds.holds_numbers(tally):
        return Verdict("numeric")
    if verdict.unfit in ("date", "nested"):
        raise InputError(
            f"{survey.place}: column {quoted(name)} holds {'dates' if verdict.unfit == 'date' else 'lists'}, "
            "which have no distance; drop it from --columns, or name it in --categorical too"
        )
    if tally.vocabulary.overflowed:
        raise too_many_categories(name, survey.place)
    return Verdict("categorical")


def _last_resort(verdicts: dict[str, Verdict], survey: Survey) -> dict[str, Verdict]:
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


def describe_columns(survey: Survey, plan: Plan) -> list[dict[str, Any]]:
    """What `inspect` prints about each column, and what `export` needs to write it again."""
    described = []
    whole_codes = all(code.is_integer() for code in Missing.of(survey.options.na).numbers)
    boxes = {plan.origins[name] for name, known in plan.schema.categories.items() if NOT_TICKED in known}
    items = {item for vector in survey.lessons.text_vectors.items() for item in item_names(*vector)}
    for name, tally in survey.tallies.items():
        if _is_padding(tally, survey):
            continue
        verdict = plan.verdicts.get(name) or kinds.judge(tally)
        as_numbers = kinds.holds_numbers(tally) and verdict.kind != "categorical"
        unread = name not in plan.verdicts and any(source.skips_columns for source in survey.sources)
        column = {
            "name": name,
            "kind": verdict.kind,
            "missing": survey.n_rows - (tally.n_numbers if as_numbers else tally.n_texts),
            "mean": kinds.mean_of(tally) if as_numbers else None,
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


def _form_of_cells(tally: Tally, whole_codes: bool) -> str:
    """The type that holds them without loss, the user's codes for a missing value included."""
    exact = max(-tally.low, tally.high) < LARGEST_EXACT_INTEGER
    if len(tally.units) > 1 or len(tally.currencies) > 1 or tally.n_flagged or not tally.n_numbers:
        return "text"
    if tally.whole and (tally.zero_padded or not exact):
        return "text"
    return "integer" if tally.whole and whole_codes else "real"
