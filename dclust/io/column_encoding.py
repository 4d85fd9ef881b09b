"""A column encoding says how a model reads the columns of a dataset, and how its centers translate back.

Most models read the columns as they are. Some read numeric columns as categories, whose distinct values are
called levels; some read rows at unit length; and some refuse missing values. New rows are also checked for
categories that the fit never saw. Before any of this, a preparation may transform the numeric columns.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dclust.data.dataset import Schema
from dclust.data.matrix import Matrix
from dclust.data.names import are_listed
from dclust.data.options import quoted
from dclust.data.preparation import Preparation
from dclust.data.profile import first_missing
from dclust.data.scaling import FeatureScaling, directions
from dclust.data.views import row_ranges, slice_of
from dclust.engine.block import LARGEST_VALUE, Array, Block, Table, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Partition
from dclust.engine.reduction import Adapted, ArraySum, Plan, Reduction, Result, wrapping
from dclust.engine.sparse import SparseRows, is_sparse_matrix
from dclust.errors import DclustWarning, InputError
from dclust.io.frames import as_frame
from dclust.io.text import distinct_names, iso_days

MAX_LEVELS = 10_000
MAX_COLUMNS_NAMED = 20
_CODES_PER_READ = 2**20


@dataclass(frozen=True)
class ColumnEncoding:
    """A column encoding is a model's schema, with the way in which the model reads those columns."""

    schema: Schema  # the columns that the method sees, which are the prepared ones
    levels: tuple[Array, ...] = ()  # if the numeric columns are read as categories, the values of each
    refuse_gaps: bool = False  # whether a missing value is an error; saved models store it under this name
    as_directions: bool = False  # rows are read at unit length
    preparation: Preparation | None = None  # it turns the input's columns into those of `schema`
    densifies: bool = False  # the method takes only dense rows. That is the method's to say, and is not saved

    @property
    def input_schema(self) -> Schema:
        """The columns that an input must have."""
        return self.schema if self.preparation is None else self.preparation.schema

    @property
    def unprepared(self) -> "ColumnEncoding":
        """The encoding of `Block.unprepared`, which is this one if there are no transforms."""
        return ColumnEncoding(self.input_schema) if self.preparation and self.preparation.transforms else self

    @property
    def numeric(self) -> tuple[str, ...]:
        """The names of the columns that the model reads as numbers."""
        return () if self.levels else self.schema.numeric

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The categories of each column that the model reads as categorical, in the order of its codes."""
        leveled = {
            name: values.tolist() for name, values in zip(self.schema.numeric, self.levels, strict=False)
        }
        return leveled | {name: list(self.schema.categories[name]) for name in self.schema.categorical}

    @property
    def category_counts(self) -> tuple[int, ...]:
        """The number of categories of each column that the model reads as categorical."""
        return tuple(map(len, self.levels)) + self.schema.category_counts

    def read(self, table: Table) -> Table:
        """Return the table with this encoding applied to each block as it is formed."""
        preparation = self.preparation if self.preparation and self.preparation.transforms else None
        table = preparation.read(table) if preparation else table
        if self.densifies and table.is_sparse:
            table = replace(table, form=replace(table.form, densifies=True))
        if not (self.levels or self.refuse_gaps or self.as_directions):
            return table
        names = self.schema.numeric + self.schema.categorical
        adapt = _Adaptation(
            self.levels,
            names if self.refuse_gaps else None,
            table.form.place,
            self.as_directions,
            preparation,
        )
        return replace(table, form=replace(table.form, adapt=adapt))

    def read_new(self, table: Table) -> Table:
        """Read rows that the fit has not seen, with a warning for each column that has new categories."""
        table = self.read(table)
        names = (self.schema.numeric if self.levels else ()) + self.schema.categorical
        for notice in unseen_notices(table, dict(zip(names, self.category_counts, strict=True))):
            warnings.warn(notice, DclustWarning, stacklevel=4)
        return table

    def are_among(self, input_features: Any) -> bool:
        """Tell whether these could be the fitted input's names, with those of the columns left out."""
        schema = self.input_schema
        if not schema.named:
            return len(input_features) == schema.source_width
        names = distinct_names(map(str, input_features))
        if len(names) == len(schema.columns) and set(names) == set(schema.columns):
            return names == schema.columns
        given = set(names)
        return all(
            name in given or any(name[: part.start()] in given for part in re.finditer(r"[.\[]", name))
            for name in schema.columns
        )

    def reading(self, table: Table, plan: Plan[Result]) -> Plan[Result]:
        """Return the plan with this encoding applied anew in each pass, to blocks that are cached as is."""
        adapt = self.read(table).form.adapt
        return plan if adapt is None else wrapping(plan, partial(Adapted, adapt))

    def rows_of(self, points: Array, scaling: FeatureScaling) -> Array:
        """Return points as rows in the input's units and order, with each column's commonest category.

        Millions of columns that a PCA has reduced come back as a SciPy CSR array.
        """
        if (
            self.preparation
            and not self.preparation.keeps_sparse
            and not are_listed(self.input_schema.columns)
        ):
            return self.preparation.invert_to_sparse(points).to_scipy()  # type: ignore[no-any-return]
        if not self.category_counts:
            return self.preparation.invert(points) if self.preparation else points.copy()
        values = dict(zip(self.numeric, points.T, strict=False))
        for (name, categories), shares in zip(self.categories.items(), scaling.share_columns, strict=True):
            values[name] = np.array([*categories, None], object)[points[:, shares].argmax(axis=1)]
        if self.preparation and self.schema.numeric:
            prepared = np.array([values[name] for name in self.schema.numeric], np.float64).T
            values |= dict(zip(self.input_schema.numeric, self.preparation.invert(prepared).T, strict=True))
        names = self.input_schema.columns
        rows = np.full((len(points), len(names)), np.nan, object if self.schema.categories else np.float64)
        for position, name in ((at, name) for at, name in enumerate(names) if name in values):
            rows[:, position] = values[name]
        return rows

    def block_of(self, rows: Any, what: str) -> Block:
        """Return a user's centers as a block, which reverses `rows_of`. `what` names them in errors."""
        if self.preparation and self.preparation.transforms:
            return replace(self, preparation=None).block_of(_prepared(self.preparation, rows, what), what)
        names = self.schema.columns
        rows = _as_rows(rows, self.schema, what, has_categories=bool(self.category_counts))
        position = {name: at for at, name in enumerate(names)} if self.category_counts else {}
        numbers = _as_numbers(rows[:, [position[name] for name in self.numeric]] if position else rows, what)
        if not (np.abs(numbers) <= LARGEST_VALUE).all():
            raise InputError(f"{what} holds a missing, infinite or huge value; give finite centers")
        if self.as_directions and np.isnan(numbers := directions(numbers)).any():
            raise InputError(f"{what} holds a row of zeros, which has no direction; give another center")
        codes = np.empty((len(rows), len(self.category_counts)), np.int32)
        for column, (name, categories) in enumerate(self.categories.items()):
            known = {category: code for code, category in enumerate(categories)}
            for row, value in enumerate(rows[:, position[name]]):
                if (code := known.get(value, known.get(str(value)))) is None:
                    raise InputError(
                        f"{what}: row {row} has {value!r}, which is not a category of {name!r}; "
                        "use one of its categories"
                    )
                codes[row, column] = code
        return Block(0, frozen(numbers), frozen(codes))

    @property
    def point_width(self) -> int:
        """The number of coordinates of a center: one for each numeric column, and one for each category."""
        return len(self.numeric) + sum(count + 1 for count in self.category_counts)


def _as_rows(rows: Any, schema: Schema, what: str, *, has_categories: bool) -> Array:
    """Return a user's centers as an array with the schema's columns."""
    rows = SparseRows.of(rows, what).dense() if is_sparse_matrix(rows) else as_frame(rows)
    names = schema.columns
    if schema.named and set(names) <= set(getattr(rows, "columns", ())):
        rows = rows[list(names)]
    cells = np.asarray(rows, object if has_categories else None)
    if cells.ndim != 2 or cells.shape[1] != len(names):
        raise InputError(
            f"{what} has shape {cells.shape}; give a row for each cluster, of {len(names)} columns"
        )
    return cells


def _as_numbers(cells: Array, what: str) -> Array:
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} does not hold numbers ({error}); give centers in the input's units"
        ) from error


def _prepared(preparation: Preparation, rows: Any, what: str) -> Array:
    """Return a user's centers, which are in the input's columns and units, in the prepared ones."""
    schema, prepared = preparation.schema, preparation.output_schema
    rows = _as_rows(rows, schema, what, has_categories=True)
    values = dict(zip(schema.columns, rows.T, strict=True))
    for name in schema.dates:
        values[name] = np.array([_as_day(cell) for cell in values[name]], object)
    numbers = _as_numbers(np.array([values[name] for name in schema.numeric]).reshape(-1, len(rows)).T, what)
    values |= dict(zip(prepared.numeric, preparation.apply(numbers).T, strict=True))
    return np.array([values[name] for name in prepared.columns], object).T


def _as_day(cell: Any) -> Any:
    """Return a date as days since 1970, and anything else as it is."""
    with suppress(ValueError):
        return iso_days(cell)
    return cell


class FitInput(NamedTuple):
    """This is what a method's plan is given. Its reductions get the table's blocks, encoded by `columns`."""

    table: Table
    columns: ColumnEncoding
    matrix: Matrix | None = None  # if the input is a precomputed matrix; the table then only counts its rows
    start: Partition | None = None  # the clusters of an earlier run, in place of the method's own start

    @property
    def place(self) -> str:
        """What messages call the input."""
        return self.table.form.place


def all_as_categories(columns: ColumnEncoding, table: Table) -> tuple[ColumnEncoding, int]:
    """Return an encoding that reads numeric columns as categories, and the passes taken to find them."""
    if not columns.numeric:
        return columns, 0
    with Executor(table, single_pass=True) as executor:
        levels = executor.reduce(Levels(columns.numeric, executor.table.form.place))
    return replace(columns, levels=levels), executor.passes


@dataclass(frozen=True)
class _Adaptation:
    """This applies a column encoding to one block."""

    levels: tuple[Array, ...]
    complete: tuple[str, ...] | None  # the columns' names, if none may have a missing value
    place: str
    as_directions: bool
    preparation: Preparation | None

    def __call__(self, block: Block) -> Block:
        block = self.preparation(block) if self.preparation else block
        if self.complete is not None and not block.is_sparse and (cell := first_missing(block)):
            raise InputError(
                f"{self.place}: row {cell[0]} (counting from 0), column {self.complete[cell[1]]}: the value "
                "is missing (NaN); fill it, or set missing to partial"
            )
        if self.as_directions:
            return block.as_directions()
        if not self.levels:
            return block
        block = block.densified()
        codes = [_codes(values, levels) for values, levels in zip(block.numeric.T, self.levels, strict=True)]
        all_codes = frozen(np.column_stack([*codes, block.categorical]), np.int32)
        return replace(block, numeric=frozen(block.numeric[:, :0]), categorical=all_codes)


def _codes(values: Array, levels: Array) -> Array:
    """Return the position of each value among the levels: -1 if it is missing, and their number if unseen."""
    codes = np.searchsorted(levels, values)
    codes[np.append(levels, np.nan)[codes] != values] = len(levels)
    return np.where(np.isnan(values), -1, codes)


@dataclass(frozen=True)
class Levels(Reduction[list[Array], tuple[Array, ...]]):
    """This reduction finds the distinct values of each numeric column, in the rows with a positive weight."""

    names: tuple[str, ...]
    place: str

    def map(self, block: Block) -> list[Array]:
        numbers = block.numeric[block.weights > 0] if len(block.weights) else block.numeric
        return self._checked([np.unique(values[~np.isnan(values)]) for values in numbers.T])

    def combine(self, first: list[Array], second: list[Array]) -> list[Array]:
        return self._checked([np.union1d(a, b) for a, b in zip(first, second, strict=True)])

    def finish(self, partial: list[Array]) -> tuple[Array, ...]:
        return tuple(values.astype(np.float64) + 0.0 for values in partial)  # adding zero turns -0.0 into 0.0

    def _checked(self, levels: list[Array]) -> list[Array]:
        for name, values in zip(self.names, levels, strict=True):
            if len(values) > MAX_LEVELS:
                raise InputError(
                    f"{self.place}: column {name} has over {MAX_LEVELS:,} distinct numbers, too many for "
                    "categories; ignore it, or use k-prototypes"
                )
        return levels


def unseen_notices(table: Table, categories: dict[str, int]) -> list[str]:
    """Return a sentence for each column with unseen categories. `categories` has the model's counts."""
    if not categories:
        return []
    counts, n_rows = _count(table, _Unseen(tuple(categories.values())))
    found = [(name, count) for name, count in zip(categories, counts.tolist(), strict=True) if count]
    found.sort(key=lambda entry: -entry[1])
    notices = [
        f"Column {quoted(name)}: {count:,} of {n_rows:,} rows ({_percent(count / n_rows)}) have a category "
        "that the fit never saw, and which matches no cluster; check the spelling, or fit again."
        for name, count in found[:MAX_COLUMNS_NAMED]
    ]
    if others := len(found[MAX_COLUMNS_NAMED:]):
        notices.append(f"Fewer rows have categories that the fit never saw in {others:,} more columns.")
    return notices


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%" if fraction >= 1e-4 else "under 0.01%"


@dataclass(frozen=True)
class _Unseen(ArraySum[Array]):
    """This reduction counts each column's unseen categories, whose code is its number of categories."""

    category_counts: tuple[int, ...]

    def among(self, codes: Array) -> Array:
        return np.asarray(np.count_nonzero(codes == np.array(self.category_counts), axis=0))

    def map(self, block: Block) -> Array:
        return self.among(block.categorical)


def _count(table: Table, unseen: _Unseen) -> tuple[Array, int]:
    """Return the counts and the number of rows. The numbers are read only if they stand for categories."""
    if table.n_categorical == len(unseen.category_counts):
        ranges = row_ranges(table.categorical, max(_CODES_PER_READ // table.n_categorical, 1))
        return np.sum(
            [unseen.among(slice_of(table.categorical, *span)) for span in ranges], axis=0
        ), table.n_rows
    with Executor(table, single_pass=True) as executor:
        return executor.reduce(unseen), executor.table.n_rows
