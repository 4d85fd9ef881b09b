"""A preparation is a chain of fitted transforms, which changes each block before a method sees it.

A `Transform` replaces some numeric columns by others. It treats each row by itself, and computes in float64
whatever the input's type, so its result does not depend on the blocks or on the file format. Categories pass
through unchanged. The transforms themselves, and the plans that fit them, are in `dclust.transforms`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dclust.data.dataset import Schema
from dclust.data.names import are_listed
from dclust.data.profile import ScaleRule
from dclust.data.scaling import TILE_VALUES
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.sparse import SparseRows, is_sparse, values_per_row


@dataclass(frozen=True, eq=False)
class Transform:
    """A fitted transform is a frozen record of its parameters. This base class changes nothing."""

    name: ClassVar[str]  # in saved models
    has_inverse: ClassVar[bool] = True  # whether `invert` leads back to the input's units
    only_cleans: ClassVar[bool] = False  # it corrects how the input was read, so reports show its result

    columns: tuple[str, ...]  # the numeric columns that it reads

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the columns that take the place of `columns`."""
        return self.columns

    def apply(self, values: Array) -> Array:
        """Turn rows x `columns` into rows x `outputs`. The values are a float64 copy that may be changed."""
        return values

    def invert(self, values: Array) -> Array:
        """Turn rows x `outputs` back into rows x `columns`, as far as that is possible."""
        return values

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of those of its arrays that do not have one entry for each column."""
        return {}

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        """Return the rules that it changes, given those of all columns before it."""
        return {}


@dataclass(frozen=True, eq=False)
class SparseTransform(Transform):
    """A transform that was fitted on sparse rows. It reads all columns, so its `columns` names none.

    These come first in a chain. They take dense rows too, since new rows may be given either way.
    """

    keeps_sparse: ClassVar[bool] = True  # its outputs are then the same columns, and `outputs` names none

    def apply_sparse(self, rows: SparseRows) -> SparseRows | Array:
        """Do as `apply` does, in time and memory that follow the stored values."""
        raise NotImplementedError

    def invert_in_used(self, values: Array) -> tuple[Array, Array]:
        """Return the positions of the columns that `invert` can fill, and those columns alone.

        Only a transform that does not keep rows sparse has this.
        """
        raise NotImplementedError

    def check(self, width: int) -> None:
        """Raise ValueError if its arrays, which were read from a file, do not fit so many columns."""


class _Placed(NamedTuple):
    """A transform, with the positions of its columns among the numeric columns that reach it."""

    transform: Transform
    inputs: Array
    others: Array
    first_output: int  # the outputs come after so many of the others
    takes_all: bool  # its columns are all of them, in their order
    keeps_names: bool

    def apply(self, values: Array) -> Array:
        if self.takes_all:
            return np.ascontiguousarray(self.transform.apply(values))
        result = self.transform.apply(values.take(self.inputs, axis=1))
        if self.keeps_names:
            values[:, self.inputs] = result
            return values
        before, after = np.split(values.take(self.others, axis=1), [self.first_output], axis=1)
        return np.ascontiguousarray(np.hstack([before, result, after]))

    def invert(self, values: Array) -> Array:
        if self.takes_all:
            return np.ascontiguousarray(self.transform.invert(values))
        if self.keeps_names:
            values[:, self.inputs] = self.transform.invert(values.take(self.inputs, axis=1))
            return values
        outputs = np.arange(len(self.transform.outputs)) + self.first_output
        restored = np.empty((len(values), len(self.inputs) + len(self.others)))
        restored[:, self.inputs] = self.transform.invert(values.take(outputs, axis=1))
        restored[:, self.others] = np.delete(values, outputs, axis=1)
        return restored


@dataclass(frozen=True, eq=False)
class Preparation:
    """The transforms that turn the columns of `schema` into those of `output_schema`, in order."""

    schema: Schema
    transforms: tuple[Transform, ...] = ()
    notes: tuple[str, ...] = ()  # what was done and why, a sentence each

    def then(self, transform: Transform) -> Self:
        """Return the preparation with one more transform at its end."""
        return replace(self, transforms=(*self.transforms, transform))

    def with_categories_of(self, schema: Schema) -> Self:
        """Return the same transforms for an input with other categories, as a stream's may come to have."""
        return replace(self, schema=replace(self.schema, categories=schema.categories))

    @cached_property
    def _schemas(self) -> list[Schema]:
        """The columns before each transform, and after the last."""
        schemas = [self.schema]
        for transform in self.transforms:
            schemas.append(_schema_after(transform, schemas[-1]))
        return schemas

    @property
    def output_schema(self) -> Schema:
        """The prepared columns."""
        return self._schemas[-1]

    @cached_property
    def _placed(self) -> list[_Placed]:
        placed = []
        for transform, schema in zip(self.transforms, self._schemas, strict=False):
            if isinstance(transform, SparseTransform):
                placed.append(_Placed(transform, np.empty(0), np.empty(0), 0, True, transform.keeps_sparse))
                continue
            positions = {name: at for at, name in enumerate(schema.numeric)}
            if inputs := [positions.pop(name) for name in transform.columns]:
                others = np.array(list(positions.values()), np.intp)
                flags = transform.columns == schema.numeric, transform.outputs == transform.columns
                placed.append(_Placed(transform, np.array(inputs), others, min(inputs), *flags))
        return placed

    @cached_property
    def scale_rules(self) -> dict[str, ScaleRule]:
        """How each prepared column is to be scaled: the numeric columns, and then the categorical ones.

        There are no rules for millions of sparse columns, which are each scaled by itself.
        """
        if not are_listed(self.output_schema.columns):
            return {}
        rules = dict.fromkeys(self.schema.columns if are_listed(self.schema.columns) else (), ScaleRule())
        for transform in self.transforms:
            rules = dict.fromkeys(transform.outputs, ScaleRule()) | rules | transform.scale_rules(rules)
        return {name: rules[name] for name in self.output_schema.numeric + self.output_schema.categorical}

    @property
    def keeps_sparse(self) -> bool:
        """Whether sparse rows are still sparse after all the transforms."""
        return all(isinstance(each, SparseTransform) and each.keeps_sparse for each in self.transforms)

    def apply(self, numeric: Array) -> Array:
        """Turn rows of the input's numeric columns into rows of the prepared ones."""
        return self._apply_from(0, numeric)

    def _apply_sparse(self, rows: SparseRows) -> SparseRows | Array:
        """Prepare sparse rows. A transform that needs dense ones gets them a few at a time."""
        values: SparseRows | Array = rows
        for at, placed in enumerate(self._placed):
            if not (isinstance(values, SparseRows) and isinstance(placed.transform, SparseTransform)):
                return frozen(self._apply_from(at, values))
            values = placed.transform.apply_sparse(values)
        if isinstance(values, SparseRows):
            return values if self.keeps_sparse else frozen(values.dense(), np.float64)
        return frozen(values)

    def _apply_from(self, start: int, numeric: SparseRows | Array) -> Array:
        """Apply the transforms from the one at `start` on."""
        prepared = np.empty((len(numeric), len(self.output_schema.numeric)))
        step = max(TILE_VALUES // max(numeric.shape[1], 1), 1)  # so many rows stay in the CPU's cache
        for first in range(0, len(numeric), step):
            tile = numeric[first : first + step]
            values = (tile.dense() if isinstance(tile, SparseRows) else tile).astype(np.float64, order="C")
            for placed in self._placed[start:]:
                values = placed.apply(values)
            prepared[first : first + step] = values
        return prepared

    @property
    def has_inverse(self) -> bool:
        """Whether `invert` leads back to the input's units."""
        return all(transform.has_inverse for transform in self.transforms)

    def invert(self, numeric: Array) -> Array:
        """Turn prepared rows back into the input's numeric columns and units, as far as inverses exist."""
        values = np.array(numeric, np.float64)
        for placed in reversed(self._placed):
            values = placed.invert(values)
        return values

    def invert_to_sparse(self, numeric: Array) -> SparseRows:
        """Do as `invert` does, for a chain that has reduced sparse rows, without filling in all columns."""
        values, width = np.array(numeric, np.float64), len(self.schema.columns)
        for placed in reversed(self._placed):
            if isinstance(own := placed.transform, SparseTransform) and not own.keeps_sparse:
                positions, values = own.invert_in_used(values)
            else:  # one that comes before the reduction treats all columns alike
                values = placed.invert(values)
        return SparseRows.from_dense(values).renumbered(positions, width)

    def __call__(self, block: Block) -> Block:
        """Return the prepared block, which remembers the rows that it was made from."""
        return self._prepared(block).with_source(partial(self._cleaned, block))

    def _prepared(self, block: Block) -> Block:
        if isinstance(values := block.values, SparseRows):
            return block.with_values(self._apply_sparse(values))
        return block.with_values(frozen(self.apply(block.numeric)))

    def _cleaned(self, block: Block) -> Block:
        """Return the rows as they were read, except that codes for a missing value are missing."""
        cleaning = self._cleaning
        return cleaning._prepared(block) if cleaning.transforms else block  # noqa: SLF001 (of this class)

    @cached_property
    def _cleaning(self) -> "Preparation":
        count = next((at for at, each in enumerate(self.transforms) if not each.only_cleans), None)
        return Preparation(self.schema, self.transforms[:count])

    def read(self, table: Table) -> Table:
        """Return the table with each block prepared as it is formed."""
        if not self.transforms:
            return table
        width, rules = len(self.output_schema.numeric), tuple(self.scale_rules.values())
        form = replace(table.form, adapt=self, n_prepared=width, scale_rules=rules)
        if self.keeps_sparse and is_sparse(table.numeric):
            rules = () if set(rules) == {ScaleRule()} else rules
            form = replace(form, prepared_values=values_per_row(table.numeric), scale_rules=rules)
        return replace(table, form=form)


def _schema_after(transform: Transform, schema: Schema) -> Schema:
    """Return the columns after a transform. Its outputs stand where the first of its columns stood."""
    if isinstance(transform, SparseTransform) and not transform.keeps_sparse:
        return replace(schema, columns=transform.outputs, is_sparse=False, vocabulary=None)
    if schema.is_sparse and not isinstance(transform, SparseTransform):
        schema = replace(schema, is_sparse=False)
    if transform.outputs == transform.columns:
        return schema
    replaced = set(transform.columns)
    first = next(at for at, name in enumerate(schema.columns) if name in replaced)
    rest = (name for name in schema.columns[first:] if name not in replaced)
    dates = {name: order for name, order in schema.dates.items() if name not in replaced}
    return replace(schema, columns=(*schema.columns[:first], *transform.outputs, *rest), dates=dates)
