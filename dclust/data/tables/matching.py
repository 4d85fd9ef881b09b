"""A Dataset with other columns, or with the columns and codes of a model. No row is read."""

from dataclasses import replace

import numpy as np

from dclust.data.arrays.views import column_of, recoded
from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions
from dclust.data.schema import Schema
from dclust.data.tables.names import codes_among
from dclust.data.tables.roles import Roles, assign_roles
from dclust.engine.table import AnyArray, Form, Table
from dclust.errors import InputError


def roles_in(dataset: Dataset, options: ReadOptions, like: Schema | None) -> Roles:
    schema, place = dataset._schema, dataset._table.form.place
    return assign_roles(schema.columns, schema.named, options, like, place)


def changes_kinds(schema: Schema, roles: Roles) -> bool:
    return bool(roles.categorical - set(schema.categorical) or roles.numeric & set(schema.categorical))


def matched(dataset: Dataset, roles: Roles, like: Schema | None) -> Dataset:
    own, table = dataset._schema, dataset._table
    if like is None:
        kept = tuple(name for name in own.columns if roles.needs(name) and name != roles.weights)
        if not kept:
            raise InputError(f"{table.form.place}: no column is left to cluster; ignore fewer")
        categories = {name: own.categories[name] for name in kept if name in own.categories}
        schema, origins = replace(own, columns=kept, categories=categories), {name: name for name in kept}
    else:
        schema, origins = like, roles.for_model
    positions = dict(zip(own.numeric, table.form.picked or range(len(own.numeric)), strict=True))
    picked = tuple(positions[origins[name]] for name in schema.numeric)
    is_whole = picked == tuple(range(table.numbers.shape[1]))
    form = Form(
        table.form.place, schema.numeric, None if is_whole else picked, partitions=table.form.partitions
    )
    weights = column_of(table.numbers, positions[roles.weights]) if roles.weights else table.weights
    codes = _codes(dataset, schema, origins) if schema.categories else None
    return replace(dataset, _table=Table(table.numbers, codes, weights, form), _schema=schema)


def _codes(dataset: Dataset, schema: Schema, origins: dict[str, str]) -> AnyArray:
    own = dataset._schema
    positions = tuple(own.categorical.index(origins[name]) for name in schema.categorical)
    pairs = [(schema.categories[name], own.categories[origins[name]]) for name in schema.categorical]
    if positions == tuple(range(len(own.categorical))) and all(new == old for new, old in pairs):
        return dataset._table.codes
    # After the old categories come the old code for an unseen one, and that for an empty cell.
    tables = tuple(
        np.array([*codes_among(new, old), len(new), schema.empty_code(name)], np.int32)
        for name, (new, old) in zip(schema.categorical, pairs, strict=True)
    )
    return recoded(dataset._table.codes, positions, tables)
