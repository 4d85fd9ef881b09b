"""A transformer is a scikit-learn shell around the parameters of a transform, and a plan that fits it.

In an estimator's `prepare` it is only a description, and is left unfitted. Alone, it reads the same inputs as
an estimator, and holds a preparation of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.names import are_listed
from dclust.data.options import ReadOptions, comma_separated
from dclust.data.preparation import Preparation
from dclust.engine.block import Array, Block, Table, densified
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather, lazily
from dclust.engine.ranges import RangeReader
from dclust.engine.reduction import Plan, together
from dclust.engine.sources import with_known_lengths
from dclust.engine.sparse import MAX_DENSIFIED_COLUMNS, SparseRows, as_sparse
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.io.dates import DatesWanted, open_with_dates
from dclust.io.frames import as_frame
from dclust.io.inputs import as_dataset
from dclust.io.open import warn_of_notices
from dclust.transforms.fitted import FittedDrop
from dclust.transforms.fitting import Fitting

WORK_PER_COLUMN = 32  # roughly the multiply-adds that preparing a value takes


class Transformer(TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """The base of every transformer. A subclass sets `name`, and writes `check_parameters` and `plan`."""

    name: ClassVar[str]  # in specs and pipeline files
    leading_number: ClassVar[str | None] = None  # the parameter that a number after the colon sets
    takes_sparse: ClassVar[bool] = False  # whether it has `plan_sparse`

    columns: Any = None

    @abstractmethod
    def plan(self, fitting: Fitting) -> Plan[None] | None:
        """Add the fitted transform to the chain. Return a plan if that needs the rows, and else None."""

    def plan_sparse(self, fitting: Fitting) -> Plan[None] | None:
        """Do as `plan` does, for all columns of sparse rows."""
        raise NotImplementedError

    def check_parameters(self) -> None:
        """Raise InputError if a parameter is not allowed."""
        requested = self.requested if isinstance(self.columns, Iterable | Integral | None) else ()
        if requested is not None and not (
            requested and all(isinstance(k, str | Integral) for k in requested)
        ):
            raise self._bad("columns", "a list of names or positions")

    @classmethod
    def parameters_in(cls, items: list[str]) -> dict[str, Any]:
        """Return the parameters that the items after the colon of a spec stand for."""
        parameters: dict[str, Any] = {}
        if cls.leading_number and items and (number := number_in(items[0])) is not None:
            parameters[cls.leading_number], items = number, items[1:]
        return parameters | ({"columns": items} if items else {})

    def reserve(self, fitting: Fitting) -> None:
        """Before any transform is fitted, mark the input's columns that `auto` must leave to this one."""
        schema = fitting.dataset.schema
        if self.requested is None:
            fitting.reserved.update(name for name in schema.numeric if name not in schema.dates)
        else:
            fitting.reserved.update(fitting.in_input(self.requested))

    def dates_wanted(self) -> DatesWanted:
        """Return which columns the readers must read as dates for it."""
        return DatesWanted()

    @property
    def requested(self) -> list[Any] | None:
        """The names or positions in `columns`, or None for all columns."""
        if isinstance(self.columns, str):
            return split_names(self.columns)
        if isinstance(self.columns, Integral):
            return [self.columns]
        return None if self.columns is None else list(self.columns)

    def _bad(self, parameter: str, wanted: str) -> InputError:
        shown = " ".join(repr(getattr(self, parameter)).split())[:60]
        return InputError(f"{self.name}: {parameter} is {shown}; give {wanted}")

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Learn the transform's parameters from the rows.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            A NumPy, Dask or Zarr array, a data frame of pandas, Dask, polars or Arrow, or what `dclust.open`
            returns.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, from 0. A weight of 2 counts as two copies of the row.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        self.check_parameters()
        dataset = as_dataset(with_dates_for([self], X), sample_weight, self)
        if isinstance(weights := dataset.table.weights, np.ndarray) and not weights.any():
            raise InputError(f"{dataset.table.form.place}: every weight is zero; give some a positive weight")
        self._preparation = preparation = fit_preparations(dataset, [([self], None)])[0][0]
        self.__dict__.pop("feature_names_in_", None)
        if preparation.schema.named and are_listed(preparation.schema.columns):
            self.feature_names_in_ = np.array(preparation.schema.columns, object)
        self.n_features_in_ = len(preparation.schema.columns)
        self.preparation_ = list(preparation.notes)
        self.__dict__.update(self._fitted_attributes(preparation))
        return self

    def _fitted_attributes(self, preparation: Preparation) -> dict[str, Any]:
        """Return the attributes that this kind of transformer shows beside those that all do."""
        return {}

    def transform(self, X: Any) -> Any:
        """Transform rows. The columns that the transform does not change pass through.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        rows : array of shape (n_samples, n_features_out)
            The columns that `get_feature_names_out` names, as float64, or as objects if some hold categories.
            It is a NumPy array for input in memory, and otherwise a Dask array. Sparse rows that the
            transform keeps sparse come back as a SciPy CSR array, or as a Dask array of those.
        """
        check_is_fitted(self)
        columns = ColumnEncoding(self._preparation.output_schema, preparation=self._preparation)
        table = columns.read_new(as_dataset(X, None, self, columns.input_schema).table)
        return _sparse_rows_of(table) if table.is_sparse else _rows_of(table, _Rows(columns.schema))

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> Any:
        """Learn the transform's parameters from the rows, and transform them.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows in any form that `fit` takes.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        **fit_params : dict
            Further arguments of `fit`, such as `sample_weight`.

        Returns
        -------
        rows : array of shape (n_samples, n_features_out)
            What `transform` returns.
        """
        X = as_frame(X)  # an Arrow stream can be read only once
        return self.fit(X, **fit_params).transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """Turn transformed rows back into the input's columns and units, as far as that is possible.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features_out)
            Rows as `transform` returns them.

        Returns
        -------
        rows : array of shape (n_samples, n_features)
            The rows, with dates as days since 1970. It is a Dask array if `X` is one.
        """
        check_is_fitted(self)
        inverse = _Inverse(self._preparation)
        X = X if hasattr(X, "map_blocks") else np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        if X.ndim != 2 or X.shape[1] != (width := len(self._preparation.output_schema.columns)):
            raise InputError(
                f"X has shape {X.shape}; give rows of {width} columns, as transform returns them"
            )
        if isinstance(X, np.ndarray):
            return inverse(X)
        chunks, meta = (X.chunks[0], (self.n_features_in_,)), inverse(np.empty((0, width)))
        return X.rechunk({1: -1}).map_blocks(inverse, chunks=chunks, meta=meta)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input's columns. They stand in for x0, x1 and so on if the fit saw no names, and
            are otherwise only checked.

        Returns
        -------
        names : ndarray of str of shape (n_features_out,)
            The names.
        """
        check_is_fitted(self)
        schema, names = self._preparation.schema, self._preparation.output_schema.columns
        if input_features is not None and not ColumnEncoding(schema).are_among(input_features):
            raise InputError(
                "input_features is not equal to feature_names_in_; give the names of the fitted columns"
                if schema.named
                else f"input_features should have length equal to {schema.source_width}; name each column"
            )
        if input_features is not None and not schema.named:
            given = dict(zip(positional_names(schema.source_width), input_features, strict=True))
            names = tuple(given.get(name, name) for name in names)
        return np.array(names, object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas, and strip each name."""
    return [name.strip() for name in comma_separated(text)]


def number_in(text: str) -> float | None:
    """Return the whole or real number that a text spells, or None."""
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return None


def with_dates_for(transformers: Sequence[Transformer], X: Any) -> Any:
    """Return an estimator's input as it is, or opened with the dates that these transformers use."""
    X = as_frame(X)
    dataset = open_with_dates(X, ReadOptions(), dates_wanted_by(transformers))
    return X if dataset is None else warn_of_notices(dataset, X)


def dates_wanted_by(transformers: Sequence[Transformer]) -> DatesWanted:
    """Return which columns the readers must read as dates for these transformers."""
    return DatesWanted.of_all([each.dates_wanted() for each in transformers])


def fit_preparations(
    dataset: Dataset, chains: Sequence[tuple[Sequence[Transformer], str | None]]
) -> tuple[list[Preparation], int]:
    """Fit chains of transformers, each for a scaling, on shared passes. Return them and the passes made."""
    table = dataset.table
    for transformers, _ in chains:
        table = densified(table) if _needs_dense_rows(Fitting(dataset, None), transformers) else table
    work = WORK_PER_COLUMN * math.ceil(table.values_per_row or len(dataset.schema.columns))
    with Executor(table, work) as executor:
        form = replace(executor.table.form, densifies=dataset.table.form.densifies)
        opened = replace(dataset, table=replace(executor.table, form=form))
        plans = [plan_preparation(Fitting(opened, scale), transformers) for transformers, scale in chains]
        preparations = executor.run(together(plans))
    return preparations, executor.passes


def plan_preparation(fitting: Fitting, transformers: Sequence[Transformer]) -> Plan[Preparation]:
    """Fit transformers in order, but `missing` and `auto` first, as they judge the values as read."""
    if _needs_dense_rows(fitting, transformers):
        fitting.dataset = replace(fitting.dataset, table=densified(fitting.dataset.table))
    for each in transformers if are_listed(fitting.schema.columns) else ():
        each.reserve(fitting)
    for each in _in_order(transformers):
        yield from (each.plan_sparse if fitting.is_sparse else each.plan)(fitting) or ()
    if unused := tuple(fitting.schema.dates):
        if len(unused) == len(fitting.schema.columns):
            raise fitting.error("prepare", "only dates are left to cluster; add the transform date")
        fitting.add(FittedDrop(unused))
    return fitting.preparation


def _in_order(transformers: Sequence[Transformer]) -> list[Transformer]:
    return sorted(transformers, key=lambda each: (each.name != "missing", each.name != "auto"))


def _needs_dense_rows(fitting: Fitting, transformers: Sequence[Transformer]) -> bool:
    """Tell whether sparse rows must be made dense for a chain. Raise InputError if they are too wide."""
    for each in _in_order(transformers) if fitting.is_sparse else ():
        if each.takes_sparse and each.requested is None:
            if each.name == "pca":
                break
        elif (width := len(fitting.schema.columns)) <= MAX_DENSIFIED_COLUMNS:
            return True
        else:
            why = (
                "takes sparse rows only whole" if each.takes_sparse else "works on dense columns, one by one"
            )
            remedy = "name no columns" if each.takes_sparse else "use log or normalize, or put pca before it"
            raise fitting.error(
                each.name,
                f"it {why}, and sparse rows are made dense only up to {MAX_DENSIFIED_COLUMNS:,} columns, not "
                f"{width:,}; {remedy}",
            )
    return False


def _sparse_rows_of(table: Table) -> Any:
    """Return a table of sparse blocks as a CSR array if it is in memory, and else as a Dask array of such."""
    reader = RangeReader.of(table := with_known_lengths(table), WORK_PER_COLUMN, 0)
    if table.in_memory:
        return _read_sparse(reader, 0, table.n_rows)
    import dask.array as da
    from dask.delayed import delayed

    width, shared = table.form.n_prepared or table.n_numeric, delayed(reader, traverse=False)
    meta = SparseRows.from_dense(np.empty((0, 1))).to_scipy()
    chunks = [
        da.from_delayed(delayed(_read_sparse)(shared, start, stop), (stop - start, width), meta=meta)
        for start, stop in reader.spans(reader.block_rows)
    ]
    return da.concatenate(chunks)


def _read_sparse(reader: RangeReader, start: int, stop: int) -> Any:
    parts = [as_sparse(block.values) for block in reader.blocks(start, stop)]
    return SparseRows.stacked(parts).to_scipy().astype(np.float64, copy=True)


def _rows_of(table: Table, rows: "_Rows") -> Any:
    """Return the table's rows as one array: at once if they are in memory, and otherwise lazily."""
    width = len(rows.schema.columns)
    if not table.in_memory:
        return lazily(table, rows, np.object_ if rows.schema.categories else np.float64, width)
    with Executor(table, WORK_PER_COLUMN * table.n_numeric, single_pass=True) as executor:
        return executor.reduce(Gather(rows))


def _positions(schema: Schema, names: Sequence[str]) -> Iterator[int]:
    positions = {name: at for at, name in enumerate(schema.columns)}
    return (positions[name] for name in names)


@dataclass(frozen=True)
class _Rows:
    """This row function lays out a block in the order of a schema, with the texts of its categories."""

    schema: Schema

    def __call__(self, block: Block) -> Array:
        schema = self.schema
        if not schema.categories:
            return block.numeric.astype(np.float64)
        rows = np.empty((len(block), len(schema.columns)), object)
        rows[:, list(_positions(schema, schema.numeric))] = block.numeric
        for at, codes in zip(_positions(schema, schema.categorical), block.categorical.T, strict=True):
            rows[:, at] = np.array([*schema.categories[schema.columns[at]], None], object)[codes]
        return rows


@dataclass(frozen=True)
class _Inverse:
    """This turns an array of prepared rows back into the columns of the input."""

    preparation: Preparation

    def __call__(self, rows: Array) -> Array:
        schema, prepared = self.preparation.schema, self.preparation.output_schema
        restored = np.empty((len(rows), len(schema.columns)), object if schema.categories else np.float64)
        numeric = self.preparation.invert(rows[:, list(_positions(prepared, prepared.numeric))])
        restored[:, list(_positions(schema, schema.numeric))] = numeric
        categories = rows[:, list(_positions(prepared, prepared.categorical))]
        restored[:, list(_positions(schema, schema.categorical))] = categories
        return restored
