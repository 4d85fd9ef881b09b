"""What all estimators share: taking input, the last pass of a fit, labelling new rows, and saving."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from numbers import Integral
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.inputs import as_dataset
from dclust.data.matrices.matrix import DISSIMILARITIES, PROXIMITIES, SIMILARITIES, Limits, Matrix
from dclust.data.matrices.opening import ENTITY, open_matrix, weighted
from dclust.data.opening import told
from dclust.data.options import ReadOptions
from dclust.data.scaling import Space
from dclust.data.schema import Schema
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, RowFunction, labelled, labels_of, lazily
from dclust.engine.reduction import Plan, Result, once, together
from dclust.engine.sampling import Sample
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.methods.columns import Columns
from dclust.methods.matrices import Partition, entities_in, state_of
from dclust.methods.parameters import Rule, check_parameters, seed_of
from dclust.methods.pickles import PickledWithoutInput
from dclust.methods.storage import Saved, write_model
from dclust.report.matrices import Entities
from dclust.report.means import Means, Names
from dclust.report.sections import Section

if TYPE_CHECKING:
    from dclust.metrics.interpretation.resampling import Copy, Fitter
    from dclust.report.notebook import Plot


class Found(NamedTuple):
    """A clustering, before the last passes."""

    label: RowFunction  # it may use what earlier passes left on the shelf
    n_clusters: int
    geometry: Geometry
    conclusion: Plan[Saved]  # over labelled blocks; its "results" become attributes of the estimator
    per_row: Mapping[str, RowFunction] = MappingProxyType({})  # of labelled blocks: more for a run folder


# What a caller wants from the last passes of a fit: a plan over labelled blocks.
Finale = Callable[[Job, Found], Plan[Result]]


class Clusterer(PickledWithoutInput, ClusterMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """A fit ends in the state that `save` writes, adopted as `load` would: a failure changes nothing."""

    _method: str  # in the registry
    _rules: ClassVar[dict[str, Rule]]
    _columns: Columns
    _state: Saved
    _centres_are_rows = False  # then a report that hides the input's rows must not show them
    _entities: Entities | None = None  # after a fit on a matrix

    @abstractmethod
    def _find(self, job: Job, columns: Columns) -> Plan[Found]: ...

    @abstractmethod
    def _adopt(self, state: Saved) -> None:
        """Set what the arrays hold. Kernels check no index, so raise ValueError if their shapes are wrong."""

    @abstractmethod
    def _labeller(self) -> RowFunction: ...

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        """And the passes that this took."""
        return Columns(dataset._schema, refuse_gaps=getattr(self, "missing", None) == "refuse"), 0

    def _reads(self) -> str | None:
        """What it takes in place of features, by the names in `data.matrices.matrix`."""
        if getattr(self, "metric", None) == "precomputed":
            return DISSIMILARITIES
        return SIMILARITIES if getattr(self, "affinity", None) == "precomputed" else None

    def _matrix_limits(self) -> Limits:
        return Limits(sparse=None if self._reads() == SIMILARITIES else 0)

    def _cluster_matrix(self, matrix: Matrix) -> Partition:
        """In place of `_find`."""
        raise InputError(f"{self._method} takes no precomputed matrix; give it features")

    def _adopt_matrix(self, state: Saved) -> None:
        """In place of `_adopt`."""

    def _work_per_row(self, columns: Columns) -> int:
        """Roughly, in multiply-adds."""
        count = getattr(self, "n_clusters", None)
        return (int(count) if isinstance(count, Integral) else 16) * (len(columns.schema.columns) + 8)

    def _most_clusters(self) -> int | None:
        """Of any one model, if `n_clusters` alone does not tell."""
        return None

    def _model_values(self, count: int, width: int) -> int:
        """The size of the models that one pass updates, in values of a K-Means centre."""
        return count * width

    def _held_bytes(self, table: Table, columns: Columns) -> int:
        """The most that the driver holds beyond K-Means' sample and centres, such as all pairs."""
        return 0

    def _takes_scale(self) -> bool:
        """Whether the scaling that a command or a pipeline gives all its steps applies to this one."""
        return self._reads() is None and "scale" in self.get_params(deep=False)

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster a NumPy, Dask or Zarr array, a pandas or Dask frame, or a Dataset. `y` is ignored."""
        self._check()
        if (kind := self._reads()) in PROXIMITIES:
            told(dataset := open_matrix(X, ReadOptions(), kind, self._matrix_limits()), X)
            self._fit_matrix(weighted(dataset._matrix, sample_weight))
            return self
        labels = self._fit(as_dataset(X, sample_weight, self), _labels_or_table)
        if isinstance(labels, Table):
            labels = lazily(self._columns.read(labels), self._labeller(), np.int32)
        self.labels_ = labels
        return self

    def _fit(self, dataset: Dataset, finale: Finale[Result]) -> Result:
        columns, passes = self._read_columns(dataset)
        # Directions that stayed in memory between passes would be a copy of the rows, in float64.
        table = dataset._table if columns.as_directions else columns.read(dataset._table)
        with Job(table, self._work_per_row(columns)) as job:
            plan = self._whole_plan(job, columns, finale)
            state, wanted = job.run(columns.reading(job.table, plan) if columns.as_directions else plan)
        self._become(columns, state, passes + job.passes)
        return wanted

    def _fit_matrix(self, matrix: Matrix) -> Partition:
        if isinstance(count := getattr(self, "n_clusters", None), Integral) and int(count) > len(matrix):
            raise InputError(
                f"{matrix.place}: {count:,} clusters cannot be made of {len(matrix):,} entities; "
                "ask for fewer clusters"
            )
        partition = self._cluster_matrix(matrix)
        self._become(Columns(Schema((ENTITY,), named=False)), state_of(matrix, partition), passes=1)
        return partition

    def _refit(self, dataset: Dataset, plan_of: Callable[["Fitter"], Plan[Result]]) -> Result:
        """Runs a plan of `metrics.stability`, whose fits leave this estimator as it is."""
        self._check()
        if self._reads() in PROXIMITIES:
            raise InputError(
                "stability resamples rows of features, which a precomputed matrix lacks; give those"
            )
        columns, _ = self._read_columns(dataset)
        seed = seed_of(getattr(self, "random_state", 0))

        def fitter(rows: "Copy | None") -> Plan[Found]:
            twin = copy(self)
            twin.random_state = seed + (rows.number + 1 if rows else 0)
            return twin._find(job, columns)

        with Job(dataset._table, self._work_per_row(columns)) as job:
            return job.run(columns.reading(job.table, plan_of(fitter)))

    def _whole_plan(self, job: Job, columns: Columns, finale: Finale[Result]) -> Plan[tuple[Saved, Result]]:
        found = yield from self._find(job, columns)
        last: list[Plan[Any]] = [found.conclusion, finale(job, found)]
        state, wanted = yield from labelled(found.label, together(last))
        return state, wanted

    def _become(self, columns: Columns, state: Saved, passes: int | None = None) -> None:
        if passes is not None:
            state.description["results"]["n_passes_"] = passes
        for outdated in [name for name in self.__dict__ if name.endswith("_") and not name.startswith("_")]:
            delattr(self, outdated)
        self._columns, self._state = columns, state
        self.n_features_in_ = len(columns.schema.columns)
        if columns.schema.named:
            self.feature_names_in_ = np.array(columns.schema.columns, object)
        self.__dict__.update(
            {name: value for name, value in state.description["results"].items() if name.endswith("_")}
        )
        self._entities = entities = entities_in(state)
        if entities is None:
            self._adopt(state)
            return
        self.labels_, self.cluster_sizes_ = entities.labels.copy(), entities.sizes
        self.n_features_in_, self.n_clusters_ = len(entities.labels), len(entities.sizes)
        if entities.names:
            self.entity_names_ = np.array(entities.names, object)
        self._adopt_matrix(state)

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Any:
        """Each row's cluster, or -1 if it has no values: NumPy for input in memory, else a Dask array."""
        return self._per_row(self._table_of(X), self._labeller(), np.int32)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a folder, for `dclust.load`. Labels are saved only after a fit on a matrix."""
        write_model(path, self._as_saved())

    def plot(self, X: Any = None) -> "Plot":
        """A map of the clusters, which a notebook shows and `.save("map.svg")` writes.

        It has a disc for each centre; or with `X`, a sample of its rows, coloured as `predict` labels them.
        """
        from dclust.report.notebook import plot_of
        from dclust.report.projection import map_rows

        check_is_fitted(self)
        means = self._means()
        if X is None:
            return plot_of(means, None)
        with Job(self._table_of(X), single_pass=True) as job:
            rows = job.reduce(Sample(map_rows(len(means.overall)), 0, job.table.n_rows, "map")).block
        if not len(rows):
            return plot_of(means, None)
        labels = self._labeller()(rows)
        return plot_of(means, rows.labelled(labels).take(np.flatnonzero(labels >= 0)))

    def _points(self) -> tuple[Space, Array]:
        """The centres, and the space in which their distances are measured."""
        counts = self._columns.category_counts
        space = Space(np.ones(len(self._columns.numeric)), np.ones(sum(counts) + len(counts)), counts)
        centres = self._columns.block_of(self.cluster_centers_, "cluster_centers_")
        return space, space.points(centres, np.zeros(len(space.point_factors)))

    def _sections(self) -> Sequence[Section]:
        """What the report and a notebook show of this method in particular, from the saved state alone."""
        return ()

    def _means(self) -> Means:
        self._check_features("has no centres to map", "see report.html, or its display in a notebook")
        weights: Any = self._state.arrays.get("fitted_weights", self.cluster_sizes_)
        names = Names(self._columns.numeric, self._columns.categories)
        inertia = getattr(self, "inertia_", None) or 0.0
        return Means.of_centres(names, *self._points(), self.cluster_sizes_, weights, inertia)

    def _repr_html_inner(self) -> str:
        """What scikit-learn's `_repr_html_` calls."""
        return str(self._repr_mimebundle_()["text/html"])

    def _repr_mimebundle_(self, **options: Any) -> Any:
        if not hasattr(self, "cluster_sizes_") or get_config()["display"] != "diagram":
            return super()._repr_mimebundle_(**options)
        from dclust.report.notebook import display_of

        clusters = self._entities or self._means()
        shown = display_of(repr(self), clusters, self._state.description["results"], self._sections())
        return {"text/plain": repr(self), "text/html": shown}

    def _as_saved(self) -> Saved:
        check_is_fitted(self)
        description, arrays = self._state if self._entities else self._current_state()
        columns = self._columns
        common = {
            "method": self._method,
            "parameters": self._parameters_json(),
            "schema": asdict(columns.schema),
            "n_levelled": len(columns.levels),
            "refuse_gaps": columns.refuse_gaps,
            "as_directions": columns.as_directions,
        }
        levels = {f"levels_{column}": values for column, values in enumerate(columns.levels)}
        return Saved(description | common, arrays | levels)

    @classmethod
    def _restore(cls, saved: Saved) -> Self:
        description, arrays = saved
        estimator = cls(**{name: _from_json(value) for name, value in description["parameters"].items()})
        levels = tuple(arrays[f"levels_{column}"] for column in range(description["n_levelled"]))
        reading = description["refuse_gaps"], description.get("as_directions", False)
        columns = Columns(Schema.from_json(description["schema"]), levels, *reading)
        estimator._method = description["method"]  # another package may offer a subclass
        estimator._become(columns, saved)
        return estimator

    def _current_state(self) -> Saved:
        return self._state

    def _parameters_json(self) -> dict[str, Any]:
        return {name: _as_json(value) for name, value in self.get_params().items()}

    def _check(self) -> None:
        check_parameters(self.get_params(), self._rules)
        if (kind := self._reads()) and (scale := getattr(self, "scale", "none")) != "none":
            raise InputError(f"scale is {scale!r}, but {kind} are taken as they are; leave out scale")

    def _check_features(
        self, lack: str = "cannot measure new rows", remedy: str = "fit a matrix that includes them"
    ) -> None:
        if self._entities:
            raise InputError(f"the model was fitted on a precomputed matrix, so it {lack}; {remedy}")

    def _table_of(self, X: Any, sample_weight: Any = None) -> Table:
        check_is_fitted(self)
        self._check_features()
        return self._columns.read_new(as_dataset(X, sample_weight, self, self._columns.schema)._table)

    def _per_row(
        self, table: Table, function: RowFunction, dtype: type[np.generic], width: int | None = None
    ) -> Any:
        if not table.in_memory:
            return lazily(table, function, dtype, width)
        with Job(table, self._work_per_row(self._columns), single_pass=True) as job:
            return job.reduce(Gather(function))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self, "missing", None) != "refuse"
        if self._reads() in PROXIMITIES:
            tags.input_tags.pairwise, tags.input_tags.allow_nan = True, False
            tags.input_tags.sparse = self._matrix_limits().sparse != 0
        return tags


def _labels_or_table(job: Job, _: Found) -> Plan[Array | Table]:
    """The job's table knows the lengths of all chunks, which saves lazy labels a pass."""
    return (yield from once(Gather(labels_of))) if job.table.in_memory else job.table


def _as_json(value: Any) -> Any:
    """A generator's state is not kept: the loaded estimator has None for it."""
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, Mapping):
        return {"mapping": [[_as_json(key), _as_json(item)] for key, item in value.items()]}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return value
    return [_as_json(item) for item in np.asarray(value, object)]


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return range(*value["range"]) if "range" in value else dict(value["mapping"])
