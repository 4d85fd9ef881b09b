"""The columns of a stream, whose first batch may be too short to show them as they are."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dclust.data.arrays.opening import is_instance
from dclust.data.inputs import frame_of_text
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions
from dclust.data.schema import Schema, positional_names
from dclust.data.tables.names import codes_among, distinct_names, matches
from dclust.engine.block import Block, frozen
from dclust.errors import InputError

FEWEST_TO_JUDGE = 50  # rows: in fewer, any column may look like an identifier


def first_batch(X: Any) -> Any:
    """With the columns that a fit would leave out only because they have not varied yet."""
    frame = _as_frame(X)
    if not is_instance(frame, "pandas", "DataFrame") or all(kind.kind in "biuf" for kind in frame.dtypes):
        return X
    named = all(isinstance(label, str) for label in frame.columns)
    names = distinct_names(frame.columns) if named else positional_names(frame.shape[1])
    wanted = {
        name
        for name, (_, column) in zip(names, frame.items(), strict=True)
        if column.dtype.kind not in "mM"
        and (len(frame) < FEWEST_TO_JUDGE or column.astype(str).nunique() < 2)
    }
    if not wanted:
        return X
    if len(frame) >= FEWEST_TO_JUDGE and len(wanted) < len(names):
        wanted |= set(open_dataset(frame, ReadOptions()).columns)
    return open_dataset(frame, ReadOptions.of(columns=[name for name in names if name in wanted]))


def widened(schema: Schema, X: Any) -> Schema:
    """With the categories that X adds. What is wrong with X is left for its reading to tell."""
    if not schema.categories:
        return schema
    with suppress(InputError):
        names = list(schema.categorical)
        offered = open_dataset(_as_frame(X), ReadOptions.of(columns=names, categorical=names)).categories
        categories = dict(schema.categories)
        for name, spelling in matches(names, list(offered)).items():
            old, seen = categories[name], offered[spelling]
            categories[name] += tuple(np.array(seen, object)[codes_among(old, seen) == len(old)])
        return _with_categories(schema, categories)
    return schema


def narrowed(schema: Schema, blocks: Iterable[Block]) -> Schema:
    """With only the categories that these rows have."""
    codes = np.vstack([block.codes for block in blocks])
    categories = {}
    for name, column in zip(schema.categorical, codes.T, strict=True):
        known = schema.categories[name]
        categories[name] = tuple(known[code] for code in np.unique(column) if 0 <= code < len(known))
    return _with_categories(schema, categories)


def recoded(rows: Block, old: Schema, new: Schema) -> Block:
    if old.categories == new.categories:
        return rows
    columns = []
    for name, codes in zip(old.categorical, rows.codes.T, strict=True):
        known = {category: code for code, category in enumerate(new.categories[name])}
        # After the old categories come the old code for an unseen one, and -1.
        table = [*(known.get(category, len(known)) for category in old.categories[name]), len(known), -1]
        columns.append(np.array(table)[codes])
    return replace(rows, codes=frozen(np.column_stack(columns), np.int32))


def _with_categories(schema: Schema, categories: Mapping[str, Iterable[str]]) -> Schema:
    return replace(schema, categories={name: tuple(sorted(values)) for name, values in categories.items()})


def _as_frame(X: Any) -> Any:
    """An array that holds text is a table."""
    frame = frame_of_text(X) if isinstance(X, list | tuple | np.ndarray) else None
    has_text = frame is not None and any(isinstance(value, str) for value in frame.to_numpy().flat)
    return frame if has_text else X
