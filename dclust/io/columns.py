"""The options or a fitted model select the columns of an input by name, without reading a row.

`assign_roles` decides what is wanted of each column, for the table readers and for `matched`, which applies
that to a Dataset. `aligned` matches the columns of a precomputed matrix with its rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dclust.data.dataset import Dataset, Schema
from dclust.data.matrix import Values
from dclust.data.options import ReadOptions, listed, quoted
from dclust.data.views import column_of, recoded
from dclust.engine.block import AnyArray
from dclust.errors import InputError
from dclust.io.text import codes_among, look_up, matches, tidy


@dataclass(frozen=True)
class Roles:
    """This is what the options, or a fitted model, ask of each column. Names are spelled as in the input."""

    chosen: frozenset[str] | None = None  # used whatever they hold; None leaves the choice to dclust
    ignored: frozenset[str] = frozenset()
    categorical: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()
    weights: str | None = None
    for_model: dict[str, str] = field(default_factory=dict)  # the input's name for each column of the model
    dates: dict[str, str] = field(default_factory=dict)  # the numeric columns that hold dates, as in Schema

    def needs(self, name: str) -> bool:
        """Tell whether a column has to be read."""
        return name == self.weights or (
            name not in self.ignored and (self.chosen is None or name in self.chosen)
        )

    def insists_on(self, name: str) -> bool:
        """Tell whether a needed column must be used even if it looks unfit, as an identifier does."""
        return self.chosen is not None or name in self.categorical


def assign_roles(
    names: Sequence[str],
    named: bool,
    options: ReadOptions,
    like: Schema | None,
    place: str,
    strict: bool = True,
) -> Roles:
    """Look up the columns that the options or a fitted model name, among those of an input.

    `named` says whether the input has names of its own. Unless `strict`, names that are not found are passed
    over, because more columns may yet turn up.
    """

    def found(requested: Sequence[str], strict: bool = strict) -> frozenset[str]:
        # The name of a vector or a record stands for all of its columns.
        groups: dict[str, list[str]] = {name: [name] for name in names}
        for name in names if requested else ():
            for mark in "[.":
                if (whole := name.partition(mark)[0]) != name and whole not in groups.get(whole, ()):
                    groups.setdefault(whole, []).append(name)
        return frozenset(
            name for key in look_up(requested, list(groups), place, strict=strict) for name in groups[key]
        )

    weights = (
        next(iter(look_up([options.weights], names, place, strict=strict)), None) if options.weights else None
    )
    numeric = frozenset([weights] if weights else [])
    chosen = None if options.columns is None else found(options.columns)
    if like is None and options.text is not None:  # the documents are read later, by themselves
        found([options.text, *options.ignore])
        return Roles(frozenset(), numeric=numeric, weights=weights)
    if like is None:
        categorical = found(options.categorical)
        if weights in categorical:
            raise InputError(
                f"{place}: {quoted(weights)} cannot hold both weights and categories; drop one option"
            )
        ignored = found(options.ignore)
        dates = {name: order for key, order in (options.dates or {}).items() for name in found([key])}
        dates = {name: order for name, order in dates.items() if name not in categorical | numeric}
        return Roles(chosen, ignored, categorical, numeric | set(dates), weights, dates=dates)
    offered = Roles(chosen, found(options.ignore, strict=False) | numeric)
    for_model = _match_model(
        names, [name for name in names if offered.needs(name)], named, like, place, strict
    )
    categorical = frozenset(name for column, name in for_model.items() if column in like.categories)
    used = frozenset(for_model.values())
    dates = {name: like.dates[column] for column, name in for_model.items() if column in like.dates}
    return Roles(used, frozenset(), categorical, numeric | (used - categorical), weights, for_model, dates)


def _match_model(
    names: Sequence[str], offered: list[str], named: bool, like: Schema, place: str, strict: bool
) -> dict[str, str]:
    """Return the input's name for each column of a model: by name if both have names, else by position."""
    found = matches(like.columns, names)
    if like.named and named:
        if strict and (absent := [name for name in like.columns if name not in found]):
            raise InputError(
                f"{place}: it lacks {listed(absent)}, which the model was fitted on; "
                f"add or rename columns (it has {listed(list(names))})"
            )
        return found
    has_vectors = any("[" in column for column in like.columns)  # their items shift the positions
    if not like.named and has_vectors and len(found) == len(like.columns):
        return found
    by_position = not like.named and not has_vectors
    if by_position and len(offered) == len(names) == like.source_width:
        return {column: names[at] for column, at in zip(like.columns, like.positions(place), strict=True)}
    if len(offered) == len(like.columns):
        return dict(zip(like.columns, offered, strict=True))
    if not like.named and named and len(found) == len(like.columns):
        return found
    if by_position and len(offered) == like.source_width:
        return {column: offered[at] for column, at in zip(like.columns, like.positions(place), strict=True)}
    if not strict:
        return {}
    raise InputError(
        f"{place}: it has {len(offered)} columns, but the model was fitted on {len(like.columns)}; "
        + ("add a header with their names" if like.named else "give the same columns in the same order")
    )


def roles_in(dataset: Dataset, options: ReadOptions, like: Schema | None) -> Roles:
    """Return the roles that the options or a fitted model give to the columns of a Dataset."""
    schema, place = dataset.schema, dataset.table.form.place
    return assign_roles(schema.columns, schema.named, options, like, place)


def changes_kinds(schema: Schema, roles: Roles) -> bool:
    """Tell whether a numeric column is wanted as categories or as dates, or a categorical one as numbers."""
    if set(roles.dates) - set(schema.dates):
        return True
    return bool(roles.categorical - set(schema.categorical) or roles.numeric & set(schema.categorical))


def matched(dataset: Dataset, roles: Roles, like: Schema | None) -> Dataset:
    """Return a view of the dataset with the wanted columns, and with `like` in a model's order and codes."""
    own, table = dataset.schema, dataset.table
    if like is None:
        kept = tuple(name for name in own.columns if roles.needs(name) and name != roles.weights)
        if not kept:
            raise InputError(f"{table.form.place}: no column is left to cluster; ignore fewer columns")
        categories = {name: own.categories[name] for name in kept if name in own.categories}
        dates = {name: own.dates[name] for name in kept if name in own.dates}
        schema = replace(own, columns=kept, categories=categories, dates=dates)
        origins = {name: name for name in kept}
    else:
        schema, origins = like, roles.for_model
    positions = dict(zip(own.numeric, table.form.picked or range(len(own.numeric)), strict=True))
    picked = tuple(positions[origins[name]] for name in schema.numeric)
    is_whole = picked == tuple(range(table.numeric.shape[1]))
    form = replace(table.form, names=schema.numeric, picked=None if is_whole else picked, adapt=None)
    weights = column_of(table.numeric, positions[roles.weights]) if roles.weights else table.weights
    codes = _codes(dataset, schema, origins) if schema.categories else None
    return replace(
        dataset, table=replace(table, categorical=codes, weights=weights, form=form), schema=schema
    )


def _codes(dataset: Dataset, schema: Schema, origins: dict[str, str]) -> AnyArray:
    """Return the dataset's category codes, translated into those of another schema."""
    own = dataset.schema
    positions = tuple(own.categorical.index(origins[name]) for name in schema.categorical)
    pairs = [(schema.categories[name], own.categories[origins[name]]) for name in schema.categorical]
    if positions == tuple(range(len(own.categorical))) and all(new == old for new, old in pairs):
        return dataset.table.categorical
    # After the old categories come the old code for an unseen one, and that for an empty cell.
    tables = tuple(
        np.array([*codes_among(new, old), len(new), schema.empty_code(name)], np.int32)
        for name, (new, old) in zip(schema.categorical, pairs, strict=True)
    )
    return recoded(dataset.table.categorical, positions, tables)


class Named(NamedTuple):
    """This is a precomputed matrix as it was read, with its entities' names, before it is checked."""

    values: Values
    names: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()


def aligned(read: Named, of_rows: Sequence[str], of_columns: Sequence[str], place: str) -> Named:
    """Return the matrix with the names of its rows.

    Columns that have the same names in another order are put in the order of the rows.
    """
    rows, columns = tuple(map(tidy, of_rows)), tuple(map(tidy, of_columns))
    if not rows or not columns or rows == columns:
        return read._replace(names=rows or columns)
    position = {name: at for at, name in enumerate(columns)}
    if len(position) == len(rows) and set(position) == set(rows):
        values = read.values.take([position[name] for name in rows], axis=1)
        notice = "its columns were put in the order of its rows, by their names"
    else:
        row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
        values = read.values
        notice = (
            f"the row {quoted(row)} is taken to be the column {quoted(column)}: their names differ, so rows "
            "and columns are matched by position"
        )
    return Named(values, rows, (*read.notices, f"{place}: {notice}."))
