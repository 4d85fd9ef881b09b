"""This module opens the input of `dclust consensus`, which is run folders and files of labels.

Each clustering among them is a member. The members become the categorical columns of one dataset, and their
rows are matched by position.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dclust.data.dataset import Schema, positional_names
from dclust.data.options import ReadOptions, listed, quoted
from dclust.data.views import NoColumns, as_column
from dclust.engine.block import BlockFormat, Table
from dclust.errors import InputError
from dclust.files.guard import is_run
from dclust.files.layout import read_summary
from dclust.files.locations import Location
from dclust.io.column_encoding import MAX_LEVELS
from dclust.io.labels.codes import LabelColumns, side_by_side
from dclust.io.labels.open import open_label_columns, open_labels
from dclust.io.text import distinct_names
from dclust.kernels.label_rows import LABEL_LIMIT
from dclust.methods.consensus.estimator import CodedMembers


def open_members(sources: list[str], options: ReadOptions) -> CodedMembers:
    """Open the labels of all sources as one dataset, with a column for each member."""
    if options.weights or options.categorical:
        raise InputError("--weights and --categorical are for features, and these are labels; drop them")
    notices: list[str] = []
    parts = [_open(source, options, len(sources) == 1, notices) for source in sources]
    for part in parts:
        _check(part, parts[0])
    codes = side_by_side([part.codes for part in parts])
    place = parts[0].place + (f" and {len(parts) - 1:,} more" if len(parts) > 1 else "")
    nothing = NoColumns((codes.shape[0], 0), getattr(codes, "chunk_rows", 1))
    schema, levels = _schema(parts)
    recipe = _input_of_runs([Location.of(each, options.storage_options) for each in sources], notices)
    return CodedMembers(
        Table(nothing, codes, form=BlockFormat(place)), schema, False, tuple(notices), recipe, levels
    )


def _is_run(source: Location) -> bool:
    return not (source.is_web and (source.suffix or "?" in source.url)) and is_run(source)


def _open(source: str, options: ReadOptions, is_alone: bool, notices: list[str]) -> LabelColumns:
    """Open the members of one source. A column in which all labels differ names the rows, and is left out.

    Every other column is a member. But beside other sources, a table with a column `cluster` gives only that.
    """
    if _is_run(Location.of(source, options.storage_options)):
        return open_label_columns(source, options=ReadOptions(storage_options=options.storage_options))
    if options.columns is None and not is_alone:
        with suppress(InputError):  # if it is not for want of such a column, it comes again below
            labels = open_labels(source, options=options)
            return LabelColumns(as_column(labels.codes), (labels.classes,), (labels.column,), labels.place)
    part = open_label_columns(source, options=options)
    n_rows = part.codes.shape[0]
    naming = [name for name, classes in zip(part.names, part.classes, strict=True) if len(classes) == n_rows]
    if options.columns is not None or len(naming) in (0, len(part.names)):
        return part
    notices.append(f"{part.place}: left out {listed(naming)}, in which no two rows have the same label")
    return open_label_columns(source, options=replace(options, ignore=(*options.ignore, *naming)))


def _check(part: LabelColumns, first: LabelColumns) -> None:
    """Raise InputError if a source has another length than the first, or holds what cannot be labels."""
    if (count := part.codes.shape[0]) != (expected := first.codes.shape[0]):
        header = ", and check whether a first line is a name" * (abs(count - expected) == 1)
        raise InputError(
            f"{part.place}: it has {count:,} labels, but {first.place} has {expected:,}; members must be of "
            f"equal length, so give -1 for a row that one did not label{header}"
        )
    for name, classes in zip(part.names, part.classes, strict=True):
        place = part.place if len(part.names) == 1 else f"{part.place}, column {quoted(name)}"
        if len(classes) > MAX_LEVELS:
            raise InputError(
                f"{place}: it has over {MAX_LEVELS:,} classes; if these are not labels, leave them out"
            )
        if below := [label for label in classes if isinstance(label, int) and label < 0]:
            raise InputError(
                f"{place}: the label {below[0]} is below -1; give whole numbers from 0, and -1 for no label"
            )


def _schema(parts: list[LabelColumns]) -> tuple[Schema, tuple[Any, ...]]:
    """Return the members' schema, and the distinct labels of each member if all are whole numbers.

    The columns are then numeric, so that the fitted model can also label a plain array.
    """
    classes = [own for part in parts for own in part.classes]
    names = parts[0].names
    if len(parts) > 1:
        names = distinct_names(
            part.place if len(part.names) == 1 else f"{part.place}:{name}"
            for part in parts
            for name in part.names
        )
    schema = Schema(names, {}, names != positional_names(len(names)), len(names))
    if all(isinstance(label, int) and label < LABEL_LIMIT for own in classes for label in own):
        return schema, tuple(np.array(own, np.float64) for own in classes)
    categories = {name: tuple(map(str, own)) for name, own in zip(names, classes, strict=True)}
    return replace(schema, categories=categories), ()


def _input_of_runs(sources: list[Location], notices: list[str]) -> dict[str, Any]:
    """Return the input that the runs among the members share, so that `dclust export` can write its rows."""
    recipes = {source: read_summary(source).get("input") for source in sources if _is_run(source)}
    known = [(source, recipe) for source, recipe in recipes.items() if recipe and recipe.get("files")]
    for source, recipe in known[1:]:
        if recipe["files"] != known[0][1]["files"]:
            notices.append(
                f"{known[0][0]} and {source} were fitted on different files; rows are matched by position"
            )
            return {}
    return dict(known[0][1]) if known else {}
