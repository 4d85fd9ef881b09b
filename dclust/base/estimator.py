"""An estimator is a scikit-learn shell around two things: parameters, and a plan that fits a model.

`Estimator.fit` opens the input, runs the plan through `SharedPasses`, and shows the model's fields as fitted
attributes. A pipeline runs the same plans, those of several estimators at once.
"""

import json
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from inspect import signature
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from dclust.algorithms.alternating import AUTO_TOL
from dclust.algorithms.effort import FAST, FULL, Effort, effort_of
from dclust.algorithms.k_range import largest_count
from dclust.base.convergence import ConvergenceWarning
from dclust.base.model import FitResult, Model, required
from dclust.base.parameters import (
    Constraint,
    check_parameters,
    parameter_as_json,
    parameter_from_json,
    refuse_too_few_rows,
    seed_of,
)
from dclust.base.pickling import FittedRows, PickledWithoutInput
from dclust.base.registry import MethodSpec, spec_of
from dclust.base.storage import Saved, write_model
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset, Schema
from dclust.data.matrix import COUNTS, PROXIMITIES, SIMILARITIES, MatrixLimits
from dclust.data.names import are_listed
from dclust.data.options import ReadOptions
from dclust.data.preparation import Preparation
from dclust.engine.block import Table
from dclust.engine.executor import Executor, as_one_block
from dclust.engine.grid import LABEL
from dclust.engine.memory import MIN_BLOCK_WORK
from dclust.engine.per_row import (
    Gather,
    RowFunction,
    labeled,
    labels_of,
    lazily,
    shaped_like,
)
from dclust.engine.reduction import Plan, Result, once, together
from dclust.engine.sparse import MAX_DENSIFIED_COLUMNS
from dclust.errors import InputError
from dclust.explain.drift import warn_of_gross_drift
from dclust.files.locations import Location
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.inputs import as_dataset
from dclust.io.matrices import ENTITY, MatrixDataset, open_matrix, weighted
from dclust.io.open import warn_of_notices
from dclust.io.parsed import SPARSE_FRAME
from dclust.wording import counted

if TYPE_CHECKING:
    from dclust.explain.resampling import Copy, CopyFit, Fitter
    from dclust.report.rendering import Plot
    from dclust.transforms.transformer import Transformer


M = TypeVar("M", bound=Model)


class MemoryNeeds(NamedTuple):
    """What the dry run must know of a fit to estimate its memory."""

    max_clusters: int  # of any one model
    model_values: int  # in all the models that one pass updates, counted in coordinates of a center
    driver_bytes: int = 0  # that the driver holds beyond a sample and the models, such as all pairs
    chooses_k: bool = False
    likely_clusters: int | None = None  # if the search for K usually ends far below max_clusters
    # Set for K-Means with thousands of clusters, which holds a single copy of a sample of so many rows.
    many_clusters_sample: int | None = None


class Estimator(PickledWithoutInput, ClusterMixin, BaseEstimator, ABC, Generic[M]):  # type: ignore[misc]
    """The base of every method. A subclass sets `model_class` and `parameter_constraints`, and writes `plan`.

    Only `fit`, `fit_predict`, `predict`, `to_sql`, `save`, `plot` and `report` are for users. The other
    methods are how the pipeline and the report talk to an estimator, and may change between releases.
    """

    model_class: ClassVar[type[Model]]
    parameter_constraints: ClassVar[dict[str, Constraint]]
    _keeps_fitted_rows: ClassVar[bool] = False  # for attributes that are computed on request
    # The parameters that were added after 0.1.0 to match scikit-learn. Each has its default as an attribute
    # of the class, for older pickles and subclasses, and is saved only if it has another value.
    _added_parameters: ClassVar[tuple[str, ...]] = ()

    # What an estimator does if it has no such parameter.
    random_state: Any = 0
    scale: Any = None
    missing = "partial"
    effort: Any = "full"
    prepare: Any = None

    _kept_preparation: Preparation | None = None
    _spec: MethodSpec | None = None
    _model: M

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Another package's subclass, if written for 0.1.0, may mean something else by a later parameter.
        has_own_parameters = "__init__" in vars(cls) and "parameter_constraints" not in vars(cls)
        if has_own_parameters and not cls.__module__.startswith("dclust."):
            inherited, later = getattr(cls, "parameter_constraints", {}), ("effort", *cls._added_parameters)
            cls.parameter_constraints = {name: rule for name, rule in inherited.items() if name not in later}

    @abstractmethod
    def plan(self, data: FitInput) -> Plan[FitResult[M]]:
        """Fit a model: yield a reduction for each pass over the rows, and return the result."""

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        """Return how the method reads the dataset's columns, and the number of passes needed to find it."""
        return ColumnEncoding(dataset.schema, refuse_gaps=self.missing == "refuse"), 0

    def transformers(self) -> "list[Transformer]":
        """Return the checked transformers that `prepare` names."""
        if self.prepare is None:
            return []
        from dclust.transforms.specs import transformers_of

        return transformers_of(self.prepare)

    def keep_preparation(self, preparation: Preparation | None) -> None:
        """Have later fits use this fitted preparation as it is, in place of fitting `prepare` anew."""
        self._kept_preparation = preparation

    def kept_preparation(self) -> Preparation | None:
        """Return the preparation that a fit takes over, or None if it fits its own."""
        return self._kept_preparation

    def fit_preparation(self, dataset: Dataset) -> tuple[Preparation | None, int]:
        """Return the preparation for these rows, or None if there is none, and the passes made for it."""
        [preparation], passes = _preparations([self], dataset)
        return preparation, passes

    def scale_of_prepared(self) -> str | None:
        """Return how the prepared columns will be scaled, or None if the method takes them as they are."""
        return self.scale if self.takes_scale() else None

    def scale_for(self, dataset: Dataset) -> str | None:
        """Return the scaling that transforms of these rows go by. Sparse rows get none that is not asked for.

        Z-scores would make the rarest of sparse columns the most important.
        """
        return self.scale if dataset.table.is_sparse else self.scale_of_prepared()

    def with_dates(self, X: Any) -> Any:
        """Return the input as it is, or opened with the columns of dates that the transforms use."""
        if not (transformers := self.transformers()):
            return X
        from dclust.transforms.transformer import with_dates_for

        return with_dates_for(transformers, X)

    def input_kind(self) -> str | None:
        """Return what the method takes in place of features with these parameters, or None for features."""
        return None

    def matrix_limits(self) -> MatrixLimits:
        """Return the sizes of the largest precomputed matrices that the method takes."""
        return MatrixLimits(sparse=None if self.input_kind() == SIMILARITIES else 0)

    def takes_sparse(self) -> bool:
        """Return whether the plan takes sparse blocks with these parameters."""
        return self.method_spec().takes_sparse

    def check_sparse(self, dataset: Dataset) -> None:
        """Raise InputError if the method needs dense rows, and would get sparse ones that are too wide."""
        width, kept = len(dataset.schema.columns), self.kept_preparation()
        if not dataset.table.is_sparse or width <= MAX_DENSIFIED_COLUMNS or self.takes_sparse():
            return
        is_reduced = not kept.keeps_sparse if kept else any(own.name == "pca" for own in self.transformers())
        # 0.1.0 read a sparse frame as a dense table.
        is_table = getattr(dataset, "format", "") == SPARSE_FRAME and are_listed(dataset.schema.columns)
        if not is_reduced and not is_table:
            raise InputError(
                f"{dataset.table.form.place}: {self.method_spec().name} needs dense rows, and sparse ones "
                f"are made dense only up to {MAX_DENSIFIED_COLUMNS:,} columns, not {width:,}; reduce them "
                'with --prepare pca:50 (prepare="pca:50" in Python), or use kmeans, which needs no pca'
            )

    def takes_scale(self) -> bool:
        """Return whether the scaling that a command or a pipeline gives all its steps applies to this one."""
        return self.input_kind() is None and "scale" in self.get_params(deep=False)

    def finds_any_shape(self) -> bool:
        """Return whether clusters need not be round, so that the silhouette may underrate them."""
        return self.method_spec().finds_any_shape

    def given_k(self) -> int | None:
        """Return the number of clusters, or None if the fit is to find it."""
        return int(self._n_clusters) if isinstance(self._n_clusters, Integral) else None

    @property
    def _n_clusters(self) -> Any:
        # scikit-learn's checks take an attribute n_clusters for a parameter, so the class cannot have one.
        return getattr(self, "n_clusters", None)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        """Return roughly how many multiply-adds a pass spends on a row."""
        count = self.given_k() or 16
        return count * (len(columns.schema.columns) + 8)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        """Return what a fit of this input will hold in memory. No row is read."""
        count = largest_count(self._n_clusters or "auto")
        return MemoryNeeds(count, count * data.columns.point_width, chooses_k=self.given_k() is None)

    def chosen_effort(self) -> Effort:
        """Return how hard the fit works. Only the default start takes shortcuts, in a method that has them.

        A tolerance below the default asks for convergence, which overrides the default effort.
        """
        parameters, declared = self.get_params(deep=False), signature(type(self)).parameters
        init, tol = parameters.get("init", "auto"), parameters.get("tol")
        usual = declared["tol"].default if "tol" in declared else None
        is_strict = isinstance(tol, Real) and float(tol) < (usual if isinstance(usual, float) else AUTO_TOL)
        if "effort" not in parameters or not isinstance(init, str) or init != "auto":
            return FULL
        return FULL if is_strict and self.effort != FAST.name else effort_of(self.effort, self.given_k() or 1)

    def expected_passes(self, data: FitInput) -> tuple[int, int]:
        """Return the fewest and the most passes that a run usually takes, with its last two."""
        return self.method_spec().passes

    def check_parameters(self) -> None:
        """Raise InputError if a parameter is not allowed, or contradicts another."""
        check_parameters(self.get_params(), self.parameter_constraints)
        if (kind := self.input_kind()) and self.scale not in (None, "none"):
            raise InputError(f"scale is {self.scale!r}, but {kind} are taken as they are; leave out scale")
        if self.transformers() and kind:
            raise InputError(f"prepare changes features, but {kind} are taken as they are; leave out prepare")

    def warnings_about(self, model: M, context: MetricContext) -> Iterator[str]:
        """Yield what a user must be warned of, once the clusters of a fit on features have been counted."""
        if empty := int(np.count_nonzero(model.sizes == 0)):
            yield from self._explain_empty(model, empty)

    def _explain_empty(self, model: M, empty: int) -> Iterator[str]:
        """Yield the warning for so many empty clusters, or none if the method expects them."""
        yield too_few_distinct_rows(empty, model.n_clusters_)

    def plan_statistics(self, fit: FitResult[M]) -> Plan[M]:
        """Return the model with its statistics, and warn of what they show. It needs labeled blocks."""
        model = yield from fit.statistics()
        for message in self.warnings_about(model, fit.context) if fit.context else ():
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return model

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster the rows.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            A NumPy, Dask or Zarr array, a data frame of pandas, Dask, polars or Arrow, or what `dclust.open`
            returns. It is a square matrix if the metric or the affinity is "precomputed".
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, from 0. A weight of 2 counts as two copies of the row.

        Returns
        -------
        self : object
            The fitted estimator. A fit that fails leaves it as it was.

        Notes
        -----
        The fit never changes its input. It runs on the active Dask client, or else on threads.

        If the input is not in memory, `labels_` is a lazy Dask array, which reads the input again when it is
        computed. Leave the files as they are until then. For a Dask frame it has the frame's partitions, so
        ``frame.assign(cluster=model.labels_)`` works. A pickle holds no input, and so lacks a lazy `labels_`
        unless that needs only the location of a stored array; call `predict` after loading it.

        Where a fit samples the rows, a weight counts as copies on average, and not to the last bit. A row of
        weight 0 gets a label, but does not affect the clusters.

        An infinity, a value beyond 1e130 or a weight above 1e30 is an error that names its place. Integers
        beyond 2^53 are rounded to float64. Differences below about 1e-150 vanish when they are squared, so
        rescale such data.
        """
        self.check_parameters()
        with SharedPasses.of([self], self._open(X, sample_weight)) as passes:
            [(model, rows)] = passes.run([self._plan_with_rows(passes.inputs[0])])
        self.set_model(replace(model, n_passes_=passes.count))
        self.__dict__.update(rows)
        if self._keeps_fitted_rows:
            self._fitted_rows = FittedRows(model.columns.read(passes.executor.table))
        return self

    def _open(self, X: Any, sample_weight: Any) -> Dataset:
        """Open the input of a fit, as features or as whatever else the method takes."""
        if (kind := self.input_kind()) in PROXIMITIES:
            warn_of_notices(dataset := open_matrix(X, ReadOptions(), kind, self.matrix_limits()), X)
            return replace(dataset, matrix=weighted(dataset.matrix, sample_weight))
        return as_dataset(self.with_dates(X), sample_weight, self, of_counts=kind == COUNTS)

    def _plan_with_rows(self, data: FitInput) -> Plan[tuple[M, dict[str, Any]]]:
        """Fit, and return the model and the attributes that have a value for each row.

        Those are NumPy arrays if the input is in memory, and otherwise Dask arrays that read it on request.
        """
        fit = yield from self.plan(data)
        outputs = {f"{name}_": output for name, output in fit.outputs.items() if output.is_attribute}
        plans: list[Plan[Any]] = [self.plan_statistics(fit)]
        if data.table.in_memory:
            plans += [once(Gather(labels_of)), *(once(Gather(each.function)) for each in outputs.values())]
            model, labels, *values = yield from labeled(fit.label, together(plans))
        else:
            [model] = yield from labeled(fit.label, together(plans))
            table = data.columns.read(data.table)
            labels = lazily(table, fit.label, np.int32)
            values = [lazily(table, each.function, each.dtype, each.width) for each in outputs.values()]
        shaped = {name: shaped_like(data.table, own) for name, own in zip(outputs, values, strict=True)}
        return model, {"labels_": shaped_like(data.table, labels, LABEL), **shaped}

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> Any:
        """Cluster the rows, and return their labels.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            A NumPy, Dask or Zarr array, a data frame of pandas, Dask, polars or Arrow, or what `dclust.open`
            returns. It is a square matrix if the metric or the affinity is "precomputed".
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, from 0. A weight of 2 counts as two copies of the row.

        Returns
        -------
        labels : array of shape (n_samples,)
            Each row's cluster, or -1 if it has no values. It is a NumPy array for input in memory, and
            otherwise a Dask array. For a labeled array it is an xarray DataArray that holds one of those.
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Any:
        """Assign new rows to the clusters.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        labels : array of shape (n_samples,)
            Each row's cluster, or -1 if it has no values. It is a NumPy array for input in memory, and
            otherwise a Dask array. For a labeled array it is an xarray DataArray that holds one of those.
        """
        table, model = self._table_of(X), self.get_model()
        labels = self._as_rows(table, model.predictor(), np.int32)
        if table.in_memory and (watching := model.drift_reference.watching(table.n_rows)):
            warn_of_gross_drift(model.drift_reference, watching.in_memory(table, labels))
        return shaped_like(table, labels, LABEL)

    def to_sql(self, dialect: str = "duckdb", table: str = "input", *, names: Any = None) -> str:
        """Write a query that labels the rows of a database's table, as `predict` would. It needs sqlglot.

        Parameters
        ----------
        dialect : str, default="duckdb"
            The database, under its name in sqlglot, such as "postgres", "sqlite", "bigquery" or "snowflake".
        table : str, default="input"
            The table or view, as "name" or "schema.name". It must have the columns of the fit.
        names : dict of int to str, or list of str, default=None
            The names of the clusters. With them the query also returns `cluster_name`.

        Returns
        -------
        sql : str
            A SELECT that returns the table's columns and `cluster`, which is -1 for a row with no values.

        Raises
        ------
        InputError
            If SQL cannot express the model's rule, as for spectral clustering.

        Notes
        -----
        The query applies the scaling and every transform, skips missing values, and handles categories that
        the fit did not see. It can differ from `predict` only where two clusters are equally near but for
        rounding. It does not know a run's `--na`, whereas `dclust export` does.

        - Names are quoted as the fit spelled them, so where case matters, a view may have to rename the
          columns. "v[0]", "v[1]" and so on are the items of an array column v, in dialects that have arrays.
        - Numbers must be stored as numbers, without currency signs. Categories match whatever their case and
          spacing.
        - Dates may be dates, timestamps in UTC, or text and numbers as in a file, but without weekdays or
          endings such as "1st". Text that is no date stops the query, except in SQLite, where it counts as
          missing. In "trino", "spark", "oracle", "tsql" and rarer dialects they must be dates, timestamps, or
          digits with a four-digit year.
        - SQLite needs its mathematical functions for logarithms, roots and coordinates.
        - The clusters times the columns may be up to 100,000. Full covariances take up to 40 columns.
        """
        from dclust.sql.scoring import to_sql

        return to_sql(self.get_model(), dialect, table, names)

    def save(self, path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> None:
        """Write the fitted model to a folder, from which `dclust.load` reads it.

        Labels are saved only if the model needs them, as after a fit on a matrix.

        Parameters
        ----------
        path : str or path-like
            The folder, or its URL. It is made if need be, and a model that it holds is replaced.
        storage_options : dict, default=None
            The fsspec settings for a URL, such as credentials.
        """
        write_model(Location.of(path, storage_options), self.to_saved())

    def plot(self, X: Any = None) -> "Plot":
        """Draw a map of the clusters, with a disc for each center.

        Parameters
        ----------
        X : array-like, data frame or Dataset, default=None
            Rows of which the map shows a sample, colored as `predict` labels them.

        Returns
        -------
        plot : Plot
            A picture that a notebook shows, and that `plot.save("map.svg")` writes to a file.
        """
        from dclust.report.rendering import plot_of

        model = self.get_model()
        model.require_features("has no centers to map", "see report.html, or its display in a notebook")
        return plot_of(model, None if X is None else self._table_of(X))

    def report(
        self,
        X: Any,
        path: str | os.PathLike[str],
        *,
        describe: str | Iterable[str] | None = None,
        names: Mapping[int, str] | Iterable[str] | None = None,
        hide_rows: bool = False,
        sample_weight: Any = None,
    ) -> None:
        """Write the page that describes the clusters of these rows, as the command does for a run.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            The rows of the fit, or others with its columns. They are labeled as `predict` labels them, in
            three passes. After a fit on a precomputed matrix it is not used, and may be None.
        path : str or path-like
            The .html file, or its URL. A report that is there is replaced, but no other file.
        describe : str or list of str, default=None
            Further columns of `X`, by which the page describes the clusters too.
        names : dict of int to str, or list of str, default=None
            Names for the clusters, by their numbers. The others are named by their traits.
        hide_rows : bool, default=False
            Whether to leave out of the page all that would show a row.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Notes
        -----
        These rules and limits hold for the report of a run too.

        - The overview lists the 12 largest clusters, and the 200 largest get a card. Past 256 clusters there
          is no decision tree, and only 24 get a rule and a neighbor. The maps show about 4,000 rows, and the
          heat map 24 features of 48 to 200 clusters. The table of described columns has up to 60 lines and 48
          clusters. The last 8 steps of a pipeline are compared, and 30 members of a consensus are listed.
        - A column is shown by its medians if its skewness is beyond 1, or beyond 0.5 for an amount that
          varies by 70% of its mean. It also needs 20 different values, none of them in half of the rows. Up
          to 64 columns and 256 clusters get medians. They are exact for up to 16,384 rows of up to 128
          columns, and beyond that are interpolated in a fine histogram of all rows.
        - A trait is "high" or "low" from 0.5 standard deviations off the mean of all rows, and "very" so from
          1.5. A skewed column is measured by the normal scores of its ranks, and categories and columns of 0
          and 1 by Cohen's h. A cluster is named by its place on the Earth, or by its first two traits.
        - A described column may have up to 10,000 categories. Years, coordinates and amounts whose signs
          nearly cancel get no share of the total. Nor do whole numbers that lie within a range of 12, or
          whose name ends in a word such as "code" or "id", unless the name says that they count something.
        - The identifier of a typical row is looked up in the input's first 100 million cells, or anywhere if
          `describe` names its column.
        - Rows are drawn as pictures if their columns are numbered like the pixels of a square, 8 to 64 a
          side, and the centers are smooth.
        """
        from dclust.report.of_rows import write_report

        write_report(self, X, path, describe, names, hide_rows, sample_weight)

    def get_model(self) -> M:
        """Return the fitted model, or raise NotFittedError."""
        self._require_fitted()
        return self._model

    def _require_fitted(self) -> None:
        """Raise NotFittedError unless there is a model."""
        if "_model" not in self.__dict__:  # scikit-learn's check takes longer than labeling a row
            check_is_fitted(self)

    def set_model(self, model: M) -> None:
        """Become fitted with this model. The attributes of an earlier fit are removed."""
        if model.columns.densifies == self.takes_sparse():
            model = replace(model, columns=replace(model.columns, densifies=not self.takes_sparse()))
        attributes = model.fitted_attributes()
        for outdated in [name for name in self.__dict__ if name.endswith("_") and not name.startswith("_")]:
            delattr(self, outdated)
        self._model = model
        self.__dict__.update(attributes)

    def method_spec(self) -> MethodSpec:
        """Return the registry's entry for this estimator."""
        return self._spec or spec_of(type(self))

    def register_as(self, spec: MethodSpec) -> Self:
        """Take the entry under which another package offers this estimator."""
        self._spec = spec
        return self

    def json_params(self) -> dict[str, Any]:
        """Return the parameters in JSON's types, as they are saved."""
        parameters = self.get_params(deep=False)
        saved = {name: value for name, value in parameters.items() if self._is_saved(name, value)}
        return {name: parameter_as_json(value) for name, value in saved.items()} | self._prepare_as_json()

    def _is_saved(self, name: str, value: Any) -> bool:
        """Tell whether a parameter is saved as it is. One that is left out has its default after loading."""
        if name in self._added_parameters:
            return not np.array_equal(value, signature(type(self)).parameters[name].default)
        return name != "prepare"

    def _prepare_as_json(self) -> dict[str, Any]:
        """Return `prepare` as it is saved. An empty one is left out, so that 0.1.0 reads the model."""
        if not self.transformers():
            return {}
        from dclust.transforms.specs import specs_as_json

        return {"prepare": specs_as_json(self.prepare)}

    def to_saved(self) -> Saved:
        """Return the method's name, its parameters and the model, as JSON and arrays."""
        description, arrays = self.get_model().to_saved()
        return Saved(description | self.saved_identity(), arrays)

    def saved_identity(self) -> dict[str, Any]:
        """Return the entries of a saved model that say which estimator it belongs to."""
        own: dict[str, Any] = {"method": self.method_spec().name, "parameters": self.json_params()}
        return own | ({"is_built_in": True} if self.method_spec().yields_name else {})

    @classmethod
    def from_saved(cls, saved: Saved) -> Self:
        """Build a fitted estimator from what `to_saved` returned."""
        estimator = cls.with_saved_parameters(saved)
        estimator.set_model(cls.model_class.from_saved(saved))  # type: ignore[arg-type]
        return estimator

    @classmethod
    def with_saved_parameters(cls, saved: Saved) -> Self:
        """Build an estimator that has the parameters of a saved one, but is not fitted."""
        parameters = saved.description["parameters"]
        return cls(**{name: parameter_from_json(value) for name, value in parameters.items()})

    def estimator_of(self, model: M) -> "Estimator[Any]":
        """Return the estimator whose method made a model: this one, unless it chose another method."""
        return self

    def fitted_method(self) -> "Estimator[Any]":
        """Return the fitted estimator whose method made this one's model, by which a run is continued."""
        return self

    def copy_for_refit(self, seed: int) -> Self:
        """Return a copy that fits other rows with this seed, silently and regardless of an earlier fit."""
        twin = copy(self)
        twin.random_state = seed
        for name in {"verbose", "warm_start"}.intersection(self._added_parameters):
            setattr(twin, name, False)
        return twin

    def run_refits(self, dataset: Dataset, plan_of: Callable[["Fitter"], Plan[Result]]) -> Result:
        """Run a plan of `dclust.metrics.stability`, whose fits leave this estimator as it is."""
        from dclust.explain.resampling import CopyFit

        self.check_parameters()
        if self.input_kind() in PROXIMITIES:
            raise InputError(
                "stability resamples rows of features, which a precomputed matrix lacks; give those"
            )
        seed = seed_of(self.random_state)

        def fitter(rows: "Copy | None") -> "Plan[CopyFit]":
            twin = self.copy_for_refit(seed + (rows.number + 1 if rows else 0))
            fit = yield from twin.plan(passes.inputs[0])
            return CopyFit(fit.label, fit.model.n_clusters_, required(fit.context))

        with SharedPasses.of([self], self.with_dates(dataset)) as passes:
            return passes.run([plan_of(fitter)])[0]

    def _table_of(self, X: Any, sample_weight: Any = None) -> Table:
        """Open new rows in the columns of the fit."""
        self._require_fitted()
        self._model.require_features()
        columns = self._model.columns
        return columns.read_new(as_dataset(X, sample_weight, self, columns.input_schema).table)

    def _single_pass(self, table: Table) -> Executor:
        """Return an executor for one pass over new rows."""
        return Executor(table, self.work_per_row(self._model.columns), single_pass=True)

    def _per_row(
        self, table: Table, function: RowFunction, dtype: type[np.generic], width: int | None = None
    ) -> Any:
        """Return a function's result for each row, as a map if the rows are those of a labeled array."""
        return shaped_like(table, self._as_rows(table, function, dtype, width))

    def _as_rows(
        self, table: Table, function: RowFunction, dtype: type[np.generic], width: int | None = None
    ) -> Any:
        """Apply a function to the rows: at once if they are in memory, and otherwise lazily."""
        if not table.in_memory:
            return lazily(table, function, dtype, width)
        work = table.n_rows * self.work_per_row(self._model.columns)
        if work < MIN_BLOCK_WORK and (block := as_one_block(table)) is not None:
            return function(block)
        with self._single_pass(table) as executor:
            return executor.reduce(Gather(function))

    def _fitted_table(self, attribute: str, instead: str) -> Table:
        """Return the rows of the fit, from which an attribute is computed on request."""
        table: Table | None = self.__dict__.get("_fitted_rows", FittedRows()).table
        if table is None:
            raise AttributeError(f"{attribute} come with a fit and are not saved; call {instead}")
        return table

    def _repr_html_inner(self) -> str:
        """Return the display in a notebook. scikit-learn's `_repr_html_` calls this."""
        return str(self._repr_mimebundle_()["text/html"])

    def _repr_mimebundle_(self, **options: Any) -> Any:
        has_display = "_model" in self.__dict__ and (self._model.has_centers or self._model.matrix)
        if not has_display or get_config()["display"] != "diagram":
            return super()._repr_mimebundle_(**options)
        from dclust.report.rendering import display_of

        html = display_of(repr(self), self.get_model(), self._prepare_as_json().get("prepare"))
        return {"text/plain": repr(self), "text/html": html}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "refuse"
        tags.input_tags.sparse = True  # a method that needs dense rows gets narrow sparse ones as such
        if self.input_kind() in PROXIMITIES:
            tags.input_tags.pairwise, tags.input_tags.allow_nan = True, False
            tags.input_tags.sparse = self.matrix_limits().sparse != 0
        return tags


class SharedPasses:
    """Runs one plan for each of several estimators over a dataset, so that they share its reads."""

    def __init__(
        self,
        dataset: Dataset,
        encodings: Sequence[ColumnEncoding],
        work_per_row: int,
        earlier_passes: int = 0,
    ) -> None:
        self._matrix = dataset.matrix if isinstance(dataset, MatrixDataset) else None
        self._earlier_passes = earlier_passes
        # With a single encoding, blocks are encoded once and cached so. Rows that are normalized for the
        # cosine are the exception, because they would be a copy of the data in float64.
        self._is_encoded = len(encodings) == 1 and not encodings[0].as_directions
        # A preparation that all share is applied once in any case.
        first = encodings[0].preparation
        self._shared = first if all(each.preparation is first for each in encodings) else None
        table = self._shared.read(dataset.table) if self._shared else dataset.table
        table = encodings[0].read(dataset.table) if self._is_encoded else table
        if table.is_sparse and any(own.read(dataset.table).form.densifies for own in encodings):
            table = replace(table, form=replace(table.form, densifies=True))
        self.executor = Executor(table, work_per_row, is_sample=self._matrix is not None)
        table = self.executor.table
        self._unadapted = replace(table, form=replace(table.form, adapt=dataset.table.form.adapt))
        self.inputs = [
            FitInput(
                own.preparation.read(table) if own.preparation and not self._shared else table,
                own,
                self._matrix,
            )
            for own in encodings
        ]

    @classmethod
    def of(cls, estimators: Sequence[Estimator[Any]], dataset: Dataset) -> Self:
        """Prepare to fit these estimators, each with its own encoding of the columns."""
        if isinstance(dataset, MatrixDataset):
            for count in filter(None, (each.given_k() for each in estimators)):
                refuse_too_few_rows(dataset.table, count, "entities")
            return cls(dataset, [ColumnEncoding(Schema((ENTITY,), named=False))] * len(estimators), 1)
        for estimator in estimators:
            estimator.check_sparse(dataset)
        preparations, passes = _preparations(estimators, dataset)
        encodings = []
        for estimator, preparation in zip(estimators, preparations, strict=True):
            rows, densifies = prepared(dataset, preparation), not estimator.takes_sparse()
            rows = replace(rows, table=ColumnEncoding(rows.schema, densifies=densifies).read(rows.table))
            columns, own_passes = estimator.encode_columns(rows)
            encodings.append(replace(columns, preparation=preparation, densifies=densifies))
            passes += own_passes
        work = sum(each.work_per_row(own) for each, own in zip(estimators, encodings, strict=True))
        return cls(dataset, encodings, work, passes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.executor.__exit__(*exception)

    @property
    def count(self) -> int:
        """The number of passes so far. A precomputed matrix is read once."""
        return 1 if self._matrix is not None else self._earlier_passes + self.executor.passes

    def run(self, plans: Sequence[Plan[Result]]) -> list[Result]:
        """Run the plans, one for each of `inputs`, and return their results."""
        if not self._is_encoded:
            rest = (
                replace(data.columns, preparation=None) if self._shared else data.columns
                for data in self.inputs
            )
            plans = [own.reading(self._unadapted, plan) for own, plan in zip(rest, plans, strict=True)]
        return [self.executor.run(plans[0])] if len(plans) == 1 else self.executor.run(together(plans))


def _preparations(
    estimators: Sequence[Estimator[Any]], dataset: Dataset
) -> tuple[list[Preparation | None], int]:
    """Return each estimator's preparation, and the passes made. Equal ones are fitted only once."""
    keys = [
        json.dumps([each.json_params().get("prepare"), each.scale_for(dataset)])
        if each.kept_preparation() is None and (each.transformers() or dataset.schema.dates)
        else None
        for each in estimators
    ]
    fitted, passes = dict[str | None, Preparation](), 0
    if wanted := {key: each for key, each in zip(keys, estimators, strict=True) if key}:
        from dclust.transforms.transformer import fit_preparations

        chains = [(each.transformers(), each.scale_for(dataset)) for each in wanted.values()]
        preparations, passes = fit_preparations(dataset, chains)
        fitted.update(zip(wanted, preparations, strict=True))
    return [
        fitted.get(key, each.kept_preparation()) for key, each in zip(keys, estimators, strict=True)
    ], passes


def prepared(dataset: Dataset, preparation: Preparation | None) -> Dataset:
    """Return the dataset as a method sees it after the preparation. No row is read."""
    if preparation is None:
        return dataset
    if preparation.schema != dataset.schema:
        raise InputError(
            f"{dataset.table.form.place}: the transforms were fitted on other columns; fit them anew"
        )
    return replace(dataset, table=preparation.read(dataset.table), schema=preparation.output_schema)


def too_few_distinct_rows(empty: int, count: int) -> str:
    """Return the usual warning for `empty` clusters among `count`."""
    return (
        f"{empty:,} of the {count:,} clusters are empty, most likely because the data have "
        f"only {counted(count - empty, 'distinct row')}; ask for fewer clusters"
    )
