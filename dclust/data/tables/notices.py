"""What the user should know about how a table was read, a sentence each."""

import re
from collections.abc import Iterator

from dclust.data.options import listed, quoted
from dclust.data.schema import NOT_TICKED
from dclust.data.tables.plan import Plan
from dclust.data.tables.survey import Survey
from dclust.data.tables.tally import Tally

_MOST_OF_A_KIND = 6
_LEFT_OUT = {
    "identifier": "as identifiers: {}; to use one, name it in --columns or --categorical",
    "row number": "as row numbers: {}; to use one, name it in --columns",
    "free text": "as free text: {}; to use one, name it in --categorical",
    "date": "as dates or times: {}",
    "constant": "as constant: {}",
    "empty": "as empty: {}",
    "nested": "as lists that are not vectors of one length: {}",
}


def notices_of(survey: Survey, plan: Plan) -> tuple[str, ...]:
    notices = [notice for source in survey.sources for notice in source.notices] + survey.notices
    if len(notices) > _MOST_OF_A_KIND + 1:
        notices[_MOST_OF_A_KIND:] = [f"{len(notices) - _MOST_OF_A_KIND:,} more such notices are not shown."]
    if survey.empty_rows:
        notices.append(f"Skipped {survey.empty_rows:,} empty row{'s' * (survey.empty_rows > 1)}.")
    for reason, sentence in _LEFT_OUT.items():
        if names := [name for name, verdict in plan.verdicts.items() if verdict.unfit == reason]:
            notices.append(f"Left out {sentence.format(listed(names, 20))}.")
    for fault in list(survey.lessons.faulty_vectors.values())[:_MOST_OF_A_KIND]:
        notices.append(f"{fault.description}; the column is not read as numbers.")
    if survey.like and survey.like.named and not survey.named:
        notices.append("The input has no column names, so its columns are taken in the model's order.")
    notices += list(survey.decimals.notices.values())[:_MOST_OF_A_KIND]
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


def _office_notices(numeric: list[Tally]) -> Iterator[str]:
    if marked := {tally.name: tally.office_missing for tally in numeric if tally.office_missing}:
        yield f"Read {listed(sorted(set(marked.values())))} as missing in {listed(list(marked))}."
    if flagged := [tally for tally in numeric if tally.n_flagged]:
        count, example = sum(tally.n_flagged for tally in flagged), quoted(flagged[0].first_flagged or "")
        yield (
            f"Read {count:,} cell{'s' * (count > 1)} such as {example} as a number with a flag, in "
            f"{listed([tally.name for tally in flagged])}; if they are labels, use --categorical."
        )


def _merged_spellings(tally: Tally) -> Iterator[str]:
    if merged := [group for group in tally.vocabulary.groups if len(group) > 1]:
        others = f", and likewise {len(merged) - 1:,} more" if len(merged) > 1 else ""
        yield f"Column {quoted(tally.name)}: {listed(merged[0], 4)} are read as one category{others}."


def _doubts_about_categories(tally: Tally, survey: Survey) -> Iterator[str]:
    name, categories = quoted(tally.name), tally.vocabulary.categories
    mixed = tally.n_numbers or tally.name in survey.lessons.as_text
    if mixed and tally.first_word and any(re.fullmatch(r"-?[\d.,]+", text) for text in categories):
        yield f"Column {name} is read as categories, since it has both numbers and words, such as " + (
            f"{quoted(next((text for text in categories if not re.fullmatch(r'-?[0-9.,]+', text)), ''))}."
        )
    codes = sum(bool(re.fullmatch("[A-Z][A-Z]", text)) for text in categories)
    if tally.says_na and codes > 1 and "" not in survey.options.na:
        yield f"Column {name}: 'NA' is read as missing; if it is a category, use --na ''."


def _resembles_identifier(tally: Tally) -> bool:
    long_integers = tally.whole and tally.low >= 10_000
    return long_integers and tally.distinct_in_head >= max(20, 0.9 * len(tally.head))
