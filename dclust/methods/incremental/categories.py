"""The categories of a stream's opening, which grow from batch to batch."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dclust.data.schema import Schema
from dclust.engine.block import Block, frozen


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
