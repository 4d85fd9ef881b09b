"""From sources to arrays: survey the table, choose its columns, encode them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.options import ReadOptions
from dclust.data.schema import Schema
from dclust.data.tables.arrow_types import SparseVectorsError, index_columns
from dclust.data.tables.batch import Source
from dclust.data.tables.examining import Texts
from dclust.data.tables.names import column_key, look_up
from dclust.data.tables.notices import notices_of
from dclust.data.tables.plan import Plan, describe_columns, lessons_of, make_plan
from dclust.data.tables.spill import Spill
from dclust.data.tables.store import Contents, Rows
from dclust.data.tables.survey import Lessons, Survey
from dclust.data.tables.vocabulary import Coder


@dataclass(frozen=True)
class Reading:
    contents: Contents
    rows: Iterator[Rows]


def read_table(
    sources: list[Source], place: str, options: ReadOptions, like: Schema | None, spill: Spill
) -> Reading:
    """One pass is the rule. Another follows only when later rows change the meaning of earlier ones."""
    options, lessons = _without_index(options, sources[0]), Lessons()
    while True:
        survey = Survey(sources, place, options, like, lessons, spill)
        try:
            survey.run()
            lessons = lessons_of(survey)
        except SparseVectorsError as error:
            if _is_wanted(error.column, options, like):
                raise
            lessons = replace(lessons, uneven_lists=lessons.uneven_lists | {error.column})
        if lessons == survey.lessons:
            break
        spill.clear()
    plan = make_plan(survey)
    report: dict[str, Any] = {
        "columns": describe_columns(survey, plan),
        "decimal": options.decimal or survey.decimals.only_mark,
        "decimal_commas": survey.decimals.commas(sources),
        "expected": like.columns if like and like.named else (),
        "files": [{"path": source.place, **source.details} for source in sources],
    }
    weighted = survey.roles.weights is not None
    contents = Contents(survey.n_rows, plan.schema, weighted, True, notices_of(survey, plan), report)
    return Reading(contents, _encoded(survey, plan))


def _without_index(options: ReadOptions, source: Source) -> ReadOptions:
    """A pandas index that was stored with its frame is used only if an option names it. Exports keep it."""
    if options.columns is not None or (schema := source.schema()) is None:
        return options
    index = index_columns(schema)
    named = look_up([*options.categorical, options.weights or ""], index, source.place, strict=False)
    return replace(options, ignore=(*options.ignore, *(name for name in index if name not in named)))


def _is_wanted(vector: str, options: ReadOptions, like: Schema | None) -> bool:
    def names_it(names: Iterable[str]) -> bool:
        return column_key(vector) in {column_key(name.partition("[")[0]) for name in names}

    if like and like.named:
        return names_it(like.columns)
    return not names_it(options.ignore) and (options.columns is None or names_it(options.columns))


def _encoded(survey: Survey, plan: Plan) -> Iterator[Rows]:
    numeric = [plan.origins[column] for column in plan.schema.numeric]
    categories = {plan.origins[column]: plan.schema.categories[column] for column in plan.schema.categorical}
    coders = {name: Coder(known, survey.tallies[name].vocabulary) for name, known in categories.items()}
    empty_codes = np.array([plan.schema.empty_code(column) for column in plan.schema.categorical], np.int32)
    for n_rows, pieces in survey.spill.drain():
        # Filled a column at a time; the writer's copy turns them into rows.
        numbers = np.empty((len(numeric), n_rows))
        for values, name in zip(numbers, numeric, strict=True):
            values[:] = piece if isinstance(piece := pieces.get(name), np.ndarray) else np.nan
        codes = np.empty((len(coders), n_rows), np.int32)
        for column, (name, coder) in zip(codes, coders.items(), strict=True):
            column[:] = coder.encode(piece) if isinstance(piece := pieces.get(name), Texts) else -1
        np.copyto(codes, empty_codes[:, None], where=codes < 0)
        weights = {"weights": pieces[survey.roles.weights]} if survey.roles.weights else {}
        yield {"numbers": numbers.T, "codes": codes.T, **weights}
