"""Transforms are fitted one after another, each on the rows that those before it produce.

`Fitting` holds the chain so far. It gives each transform the columns that the user named, and the statistics
that it asks for. All transforms of a chain share one sample, so together they need one pass; only PCA
needs passes of its own.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.dataset import Dataset, Schema
from dclust.data.names import are_listed
from dclust.data.options import listed, no_such, quoted
from dclust.data.preparation import Preparation, Transform
from dclust.data.profile import Profile, ProfiledSample, Profiling, profile_and_sample
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Adapted, Plan, Result, once, wrapping
from dclust.errors import InputError
from dclust.io.text import matches
from dclust.transforms.components import Components, principal_components
from dclust.transforms.truncated_svd import SingularVectors, truncated_svd

MAX_SAMPLE_ROWS, MIN_SAMPLE_ROWS = 100_000, 2_000
MAX_SAMPLE_VALUES = 2**22
_SEED = 0  # not the estimator's, so that fits with different seeds share their preparation


class Fitting:
    """The state of a preparation while it is being fitted."""

    def __init__(self, dataset: Dataset, scale: str | None) -> None:
        """`scale` is how an estimator will scale the columns, or None if nothing will."""
        self.dataset, self.scale = dataset, scale
        self.preparation = Preparation(dataset.schema)
        self.reserved: set[str] = set()  # the input's columns that `auto` leaves to other transforms
        self.coordinates: set[str] = set()  # those that only `geo` may change
        self._first_pass: ProfiledSample | None = None

    @property
    def schema(self) -> Schema:
        """The columns that the next transform gets."""
        return self.preparation.output_schema

    @property
    def is_sparse(self) -> bool:
        """Whether the next transform gets sparse rows."""
        return self.dataset.table.is_sparse and self.preparation.keeps_sparse

    def add(self, transform: Transform) -> None:
        """Append a fitted transform to the chain."""
        self.preparation = self.preparation.then(transform)

    def say(self, note: str) -> None:
        """Record a sentence about what was done."""
        self.preparation = replace(self.preparation, notes=(*self.preparation.notes, note))

    def error(self, transform: str, message: str) -> InputError:
        """Return an error that names the input and the transform."""
        return InputError(f"{self.dataset.table.form.place}: {transform}: {message}")

    def first_pass(self) -> Plan[ProfiledSample]:
        """Return the profile and a sample of the unprepared rows. Only the first call makes a pass."""
        if self._first_pass is None:
            schema = self.dataset.schema
            size = max(min(MAX_SAMPLE_VALUES // len(schema.columns), MAX_SAMPLE_ROWS), MIN_SAMPLE_ROWS)
            self._first_pass = yield from profile_and_sample(
                self.dataset.table, schema.category_counts, size, _SEED
            )
        return self._first_pass

    def distributions(self, columns: Sequence[str]) -> Plan[list["Distribution"]]:
        """Return the values that these columns have in the sample, after the transforms so far."""
        sample = self.preparation((yield from self.first_pass()).sample.block)
        positions = {name: at for at, name in enumerate(self.schema.numeric)}
        return [Distribution.of(sample.numeric[:, positions[name]], sample.row_weights) for name in columns]

    def on_columns(self, columns: Sequence[str], plan: Plan[Result]) -> Plan[Result]:
        """Return the plan, with blocks that hold only these columns, after the transforms so far."""
        picked = None
        if columns != self.schema.numeric:
            positions = {name: at for at, name in enumerate(self.schema.numeric)}
            picked = [positions[name] for name in columns]
        return wrapping(plan, partial(Adapted, partial(_prepared_columns, self.preparation, picked)))

    def profile(self, columns: Sequence[str]) -> Plan[Profile]:
        """Return the profile of these columns after the transforms so far, which takes a pass."""
        profile = yield from self.on_columns(columns, once(Profiling(())))
        rules = self.preparation.scale_rules
        return replace(profile, scale_rules=tuple(rules[name] for name in columns) if rules else ())

    def components(
        self, columns: Sequence[str], profile: Profile, factors: Array, count: int
    ) -> Plan[Components]:
        """Return the principal components of these columns after the transforms so far."""
        return self.on_columns(columns, principal_components(profile, factors, count))

    def singular_vectors(self, profile: Profile, factors: Array, count: int) -> Plan[SingularVectors]:
        """Return the leading singular vectors of the sparse rows after the transforms so far."""
        return self.on_columns(self.schema.numeric, truncated_svd(profile, factors, count))

    def in_input(self, requested: Sequence[Any]) -> list[str]:
        """Return those of the input's columns that the user's names or positions stand for."""
        schema = self.dataset.schema
        return [name for key in requested for name in _columns_called(key, schema.columns, schema)]

    def named(self, transform: str, requested: Sequence[Any]) -> tuple[str, ...]:
        """Return the columns that the user's names or positions stand for now, each of them once."""
        return tuple(dict.fromkeys(name for key in requested for name in self._stand_for(transform, key)))

    def _stand_for(self, transform: str, key: Any) -> Sequence[str]:
        if found := _columns_called(key, self.schema.columns, self.dataset.schema):
            return found
        for name in self.in_input([key]):
            earlier = next(
                each
                for each in self.preparation.transforms
                if name in each.columns and name not in each.outputs
            )
            if earlier.name in ("date", "geo") and set(earlier.outputs) <= set(self.schema.columns):
                return earlier.outputs
            raise self.error(
                transform, f"{earlier.name} has replaced column {quoted(name)}; put {transform} before it"
            )
        described = {column["name"]: column for column in self.dataset.parse_report.get("columns", ())}
        for name in matches([str(key)], list(described)).values():
            if described[name]["kind"] == "datetime":
                raise self._holds_dates(transform, name)
            reason = described[name]["left_out"] or "ignored"
            raise self.error(
                transform, f"column {quoted(name)} is left out ({reason}); name it in --columns, or not here"
            )
        place = f"{self.dataset.table.form.place}: {transform}"
        raise no_such("column", str(key), list(self.schema.columns), place)

    def numeric(
        self, transform: str, requested: Sequence[Any] | None, *, keeps_shapes: bool = False
    ) -> tuple[str, ...]:
        """Return the numeric columns that a transform is to change: those requested, or else all that suit.

        Only a transform that `keeps_shapes` suits the axes of a place or a cycle.
        """
        schema, rules = self.schema, self.preparation.scale_rules
        if requested is None:
            unsuited = {*schema.dates, *self.coordinates}
            names = tuple(
                name
                for name in schema.numeric
                if name not in unsuited and (keeps_shapes or rules[name].share == 1)
            )
            if not names:
                raise self.error(transform, f"there is no column of numbers for it; leave out {transform}")
            return names
        names = self.named(transform, requested)
        for name in names:
            if name in schema.dates:
                raise self._holds_dates(transform, name)
        self.refuse_categories(transform, names)
        return names

    def refuse_categories(self, transform: str, names: Collection[str]) -> None:
        """Raise InputError if any of these columns is categorical."""
        if wrong := [name for name in names if name in self.schema.categories]:
            raise self.error(
                transform, f"{listed(wrong)} holds categories, not numbers; name only numeric columns"
            )

    def _holds_dates(self, transform: str, name: str) -> InputError:
        return self.error(transform, f"column {quoted(name)} holds dates; put date:{name} before {transform}")

    def new_names(self, wanted: Sequence[str]) -> tuple[str, ...]:
        """Return names for new columns, with underscores after any that another column has or had."""
        schemas = self.dataset.schema, self.schema
        taken = {name for schema in schemas if are_listed(schema.columns) for name in schema.columns}
        suffix = ""
        while any(name + suffix in taken for name in wanted):
            suffix += "_"
        return tuple(name + suffix for name in wanted)


def _columns_called(key: Any, names: Sequence[str], schema: Schema) -> list[str]:
    """Return those of `names` that a user's name stands for: one column, or all the items of a vector.

    A whole number is a position in `schema`.
    """
    if isinstance(key, Integral):
        return [name for name in schema.columns[int(key) :][:1] if name in names]
    if key in names:
        return [key]
    if found := matches([key], names):
        return [found[key]]
    if not schema.named and key.isdecimal():
        return [name for name in [f"x{key}"] if name in names]
    return [name for name in names if name.startswith(f"{key}[")]


def _prepared_columns(preparation: Preparation, picked: list[int] | None, block: Block) -> Block:
    block = preparation(block) if preparation.transforms else block
    if block.is_sparse and picked is None:
        return block
    numeric = block.numeric if picked is None else block.numeric.take(picked, axis=1)
    return Block(block.start, frozen(numeric), frozen(block.categorical[:, :0]), block.weights)


class Distribution(NamedTuple):
    """The distinct values of a column in rising order, with the weight of each."""

    values: Array
    weights: Array  # in units of one row, so that a row of weight 2 counts as two rows

    @classmethod
    def of(cls, values: Array, weights: Array) -> Self:
        """Tally a column of a sample, without its missing values and its rows of weight zero."""
        counted = ~np.isnan(values) & (weights > 0)
        distinct, positions = np.unique(values[counted].astype(np.float64), return_inverse=True)
        one_row = weights[counted].min(initial=1.0)
        return cls(distinct + 0.0, np.bincount(positions, weights[counted] / one_row, len(distinct)))

    def where(self, chosen: Array) -> Self:
        """Return the distribution of some of the values."""
        return type(self)(self.values[chosen], self.weights[chosen])

    def quantiles(self, levels: Any) -> Array:
        """Return quantiles as NumPy does by default, interpolating between neighboring rows."""
        totals = np.cumsum(self.weights)
        ranks = np.asarray(levels) * (totals[-1] - 1)
        whole = np.floor(ranks)
        below, above = (
            self.values[np.searchsorted(totals, rank, side="right").clip(max=len(totals) - 1)]
            for rank in (whole, whole + 1)
        )
        return np.asarray(np.minimum(below + (ranks - whole) * (above - below), above))
