"""A model is the result of a fit: a frozen, typed record that labels blocks of rows."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from dclust.algorithms.lloyd import Inertia
from dclust.base.preparation import restored_preparation, saved_preparation
from dclust.base.storage import Saved, decode, encode, fields_of, record, stored
from dclust.data.centers import Centers, ClusterSums, ClusterWeights, MetricContext
from dclust.data.dataset import Schema
from dclust.data.matrix import PROXIMITIES, Matrix
from dclust.data.names import are_listed
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling, standardized
from dclust.engine.block import Array, frozen
from dclust.engine.per_row import ByRowNumber, LabelCounts, RowFunction
from dclust.engine.reduction import Fused, Plan, Reduction, once, together
from dclust.errors import InputError
from dclust.explain.baseline import ROW_MEASURES, Baseline
from dclust.explain.drift import Reference
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.metrics.matrices import matrix_profile

M = TypeVar("M", bound="Model", covariant=True)
Part = TypeVar("Part")
_MEAN_PROXIMITIES = ("within", "outward", "paired", "between")


class RowOutput(NamedTuple):
    """A result that a model gives for each row beside its label, such as a confidence."""

    function: RowFunction
    dtype: type[np.generic]
    width: int | None = None  # None for one value a row
    in_run_folder: bool = True  # a run writes it as NAME.zarr
    is_attribute: bool = False  # `fit` sets it as NAME_


@record
class MatrixClusters:
    """The clusters of the entities of a precomputed matrix, and their mean proximities."""

    description: dict[str, Any] = stored("matrix", "description")  # its kind, is_sparse, and the metrics
    labels: Array
    sizes: Array
    ranking: Array = stored("entity_ranking")  # the entities by cluster, the most central first
    # The names are JSON in bytes, because one long name would widen every cell of an array of text.
    encoded_names: Array = stored("entity_names")
    means: dict[str, Array] = stored("matrix_*")  # empty if the labels have changed since the matrix was read

    @classmethod
    def of(cls, matrix: Matrix, labels: Array, n_clusters: int, medoids: Array | None = None) -> Self:
        """Measure a partition of the matrix. Any medoids come first in the ranking of their clusters."""
        labels = np.asarray(labels, np.int32)
        profile = matrix_profile(matrix, labels, max(n_clusters, 1))
        ranking = profile.ranking
        if medoids is not None:
            ranking = ranking[np.lexsort((~np.isin(ranking, medoids), labels[ranking]))]
        return cls(
            description={"kind": matrix.kind, "is_sparse": matrix.is_sparse, "metrics": profile.indices},
            labels=labels,
            sizes=np.bincount(labels[labels >= 0], minlength=n_clusters),
            ranking=ranking.astype(np.int32),
            encoded_names=np.frombuffer(json.dumps(matrix.names).encode(), np.uint8),
            means={name: getattr(profile, name) for name in _MEAN_PROXIMITIES},
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each entity, or none if the entities are only numbered."""
        return tuple(json.loads(self.encoded_names.tobytes()))

    def with_labels(self, labels: Array) -> Self:
        """Return another partition of the same entities, without the figures that need the matrix."""
        labels = np.asarray(labels, np.int32)
        members = np.flatnonzero(labels >= 0)
        return replace(
            self,
            description=self.description | {"metrics": {}},
            labels=labels,
            sizes=np.bincount(labels[members]),
            ranking=members[np.argsort(labels[members], kind="stable")].astype(np.int32),
            means={},
        )

    def central_members(self, count: int, clusters: Array) -> list[list[Any]]:
        """Return up to `count` of the most central members of each cluster, by name or else by number."""
        starts = (self.sizes.cumsum() - self.sizes)[clusters]
        spans = zip(starts.tolist(), self.sizes[clusters].clip(max=count).tolist(), strict=True)
        members = (self.ranking[start : start + length].tolist() for start, length in spans)
        return [[self.names[at] for at in own] if self.names else own for own in members]

    def check(self) -> None:
        """Raise ValueError if the parts that were read from a file do not fit together."""
        counted = np.bincount(self.labels[self.labels >= 0], minlength=len(self.sizes))
        is_whole = np.array_equal(counted, self.sizes) and len(self.ranking) == self.sizes.sum()
        is_named_right = len(self.names) in (0, len(self.labels))
        if not (is_whole and is_named_right and self.description["kind"] in PROXIMITIES):
            raise ValueError("its entities are not those of its labels")


@record
class Model(ABC):
    """What a fit has learned. A subclass adds its own fields, and `predictor`.

    The fields are all that is saved; `dclust.base.storage` says where. A field or property whose name ends in
    an underscore becomes a fitted attribute of the estimator, unless it is optional and None.

    A method's plan does not set `sizes`, `inertia_`, `fitted_weights` or `n_noise_`. `statistics` fills them
    in later, on the passes that also write the labels. If the plan sets no `centers` either, `statistics`
    takes the clusters' means for them.
    """

    has_centers: ClassVar[bool] = True  # after a fit on features
    has_noise: ClassVar[bool] = False  # the label -1 may also mean that a row is noise
    centers_are_rows: ClassVar[bool] = False  # then a report that hides the input's rows must hide them too
    centers_are_means: ClassVar[bool] = True  # of their clusters' rows, in the numeric columns

    columns: ColumnEncoding = stored(place="nowhere")
    n_clusters_: int = stored(place="nowhere")
    centers: Centers | None = stored(place="nowhere", default=None)
    matrix: MatrixClusters | None = None  # after a fit on a precomputed matrix
    sizes: Array = stored(default_factory=lambda: np.empty(0, np.int64))
    fitted_weights: Array | None = None  # of each cluster, if the rows had weights
    inertia_: float | None = None
    n_noise_: int | None = None
    n_iter_: int | None = None
    n_passes_: int | None = None
    selection_: dict[str, Any] | None = None  # how K was chosen
    method_choice: dict[str, Any] | None = None  # why `AutoCluster` took this method, and what else it tried
    findings: Sequence[str] = ()  # sentences for the summary and the report
    early_stop: str | None = None  # a sentence for the summary, if the effort ended the fit early
    baseline: Baseline | None = stored("baseline_*", default=None)  # how the fitted rows were distributed

    @abstractmethod
    def predictor(self) -> RowFunction:
        """Return the function that labels a block. It goes to workers, so it holds only what it needs."""

    def row_outputs(self) -> dict[str, RowOutput]:
        """Return, by name, the results that the model gives for each row beside its label."""
        return {}

    def fit_result(self, context: MetricContext, label: RowFunction | None = None) -> "FitResult[Self]":
        """Return what a plan returns after a fit on features.

        `label`, if given, labels the fitted rows in place of the predictor. It may be faster, by reusing what
        earlier passes cached, or give labels that the fit has settled.
        """
        return FitResult(self, context, label or self.predictor(), self.row_outputs())

    def matrix_result(self, matrix: Matrix, labels: Array, medoids: Array | None = None) -> "FitResult[Self]":
        """Return what a plan returns after a fit on a matrix, whose entities have these labels."""
        clusters = MatrixClusters.of(matrix, labels, self.n_clusters_, medoids)
        model = replace(self, matrix=clusters, sizes=clusters.sizes)
        return FitResult(model, None, ByRowNumber(clusters.labels), model.row_outputs())

    def result_on(self, data: FitInput) -> "Plan[FitResult[Self]]":
        """Return the result from which a run of these rows is written, for a model that is already fitted."""
        if data.matrix is not None:
            return self.matrix_result(data.matrix, required(self.matrix).labels)
        profile = yield Profiling(self.columns.category_counts)
        if not profile.n_counted:
            raise InputError(f"{data.place}: no row has a value and a weight; check the input")
        scaling = standardized(profile, "none") if self.centers is None else self.centers.scaling
        return self.fit_result(MetricContext(scaling, profile, modal=False))

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        """Measure the clusters on the labeled rows of the fit, and return the model with these figures."""
        centers, count = self.centers, self.n_clusters_
        if centers is None and self.has_centers:
            sums = yield ClusterSums(context.summing, count)
            centers = context.centers(context.best_points(sums, context.grand_center))
        wanted: dict[str, Reduction[Any, Any]] = {}
        if centers is not None:
            wanted["totals"] = Inertia(centers)
        if centers is None or self.has_noise:
            wanted["counts"] = LabelCounts(count)
        if context.profile.weight_range:
            wanted["weights"] = ClusterWeights(count)
        found = dict(zip(wanted, (yield Fused(list(wanted.values()))), strict=True))
        inertia, sizes = found.get("totals") or (None, found["counts"][1:])
        return replace(
            self,
            centers=centers,
            sizes=sizes,
            inertia_=inertia,
            fitted_weights=found.get("weights"),
            n_noise_=int(found["counts"][0]) if self.has_noise else None,
        )

    def renumbered(self, numbers: Array) -> Self:
        """Return the model of a plan in which cluster k has become `numbers[k]`. Subclasses add their parts.

        Only the methods that the registry says are renumbered need to support this.
        """
        if self.centers is None:
            return self
        return replace(self, centers=Centers(self.centers.scaling, self.centers.points[np.argsort(numbers)]))

    @cached_property
    def drift_reference(self) -> Reference:
        """What new rows are compared with, to find drift."""
        columns, schema = self.columns, self.columns.input_schema
        is_prepared = bool(columns.preparation and columns.preparation.transforms)
        is_plain = self.fitted_weights is None and not self.centers_are_rows and self.inertia_ is not None
        is_changed = is_prepared or columns.as_directions
        is_sparse = schema.is_sparse and not columns.levels
        return Reference(
            numeric=ROW_MEASURES if is_sparse else schema.numeric if is_prepared else columns.numeric,
            categories={name: list(schema.categories[name]) for name in schema.categorical}
            if is_prepared
            else columns.categories,
            dates=frozenset(schema.dates),
            sizes=self.sizes,
            centers=self.centers,
            baseline=self.baseline,
            mean_squared_distance=required(self.inertia_) / max(int(self.sizes.sum()), 1)
            if is_plain
            else None,
            centers_are_means=self.centers_are_means and is_plain and not (is_changed or is_sparse),
            as_directions=columns.as_directions and not is_prepared,
            n_noise=self.n_noise_,
            sparse_columns=schema.columns if is_sparse else (),
        )

    def require_features(
        self, lack: str = "cannot measure new rows", remedy: str = "fit a matrix that includes them"
    ) -> None:
        """Raise InputError if the model was fitted on a precomputed matrix."""
        if self.matrix:
            raise InputError(f"the model was fitted on a precomputed matrix, so it {lack}; {remedy}")

    @property
    def cluster_sizes_(self) -> Array:
        return self.sizes

    @property
    def cluster_centers_(self) -> Array | None:
        if self.centers is None:
            return None
        if not are_listed(self.columns.input_schema.columns):
            return self._shared_centers
        return self.columns.rows_of(self.centers.points, self.centers.scaling)

    @cached_property
    def _shared_centers(self) -> Array:
        """Centers of millions of columns are too large to copy for each reader, so they are read-only."""
        centers, preparation = required(self.centers), self.columns.preparation
        if not (preparation and preparation.transforms):
            return centers.points
        rows = self.columns.rows_of(centers.points, centers.scaling)
        return frozen(rows) if isinstance(rows, np.ndarray) else rows

    @property
    def labels_(self) -> Array | None:
        """The labels of the fit, if the model holds them. Most models do not, since rows may be too many."""
        return self.matrix.labels.copy() if self.matrix else None

    @property
    def entity_names_(self) -> Array | None:
        return np.array(self.matrix.names, object) if self.matrix and self.matrix.names else None

    @property
    def n_features_in_(self) -> int:
        return len(self.matrix.labels if self.matrix else self.columns.input_schema.columns)

    @property
    def feature_names_in_(self) -> Array | None:
        names = self.columns.input_schema.columns
        return np.array(names, object) if self.columns.schema.named and are_listed(names) else None

    @property
    def preparation_(self) -> list[str] | None:
        return None if self.columns.preparation is None else list(self.columns.preparation.notes)

    def fitted_attributes(self) -> dict[str, Any]:
        """Return the attributes that a fitted estimator shows, by name."""
        values = ((name, getattr(self, name), always) for name, always in _attribute_names(type(self)))
        return {name: value for name, value, always in values if always or value is not None}

    def to_saved(self) -> Saved:
        """Return the model as JSON and arrays."""
        (description, arrays), columns = encode(self), self.columns
        description |= {
            "schema": columns.input_schema.to_json(),
            "n_levelled": len(columns.levels),
            "refuse_gaps": columns.refuse_gaps,
            "as_directions": columns.as_directions,
        }
        arrays |= {f"levels_{column}": values for column, values in enumerate(columns.levels)}
        if columns.preparation is not None:
            own = saved_preparation(columns.preparation)
            description, arrays = description | own.description, arrays | own.arrays
        if self.centers is not None:
            scaling, points = self.centers.scaling, self.centers.points
            arrays |= {"factors": scaling.factors, "share_weights": scaling.share_weights, "points": points}
            if columns.schema.is_sparse and not columns.levels and 2 * np.count_nonzero(points) < points.size:
                arrays = _without_zeros(arrays)
            description |= {"measures_as_sparse": True} if scaling.is_sparse else {}
        return Saved(description, arrays)

    @classmethod
    def from_saved(cls, saved: Saved) -> Self:
        """Build the model from what `to_saved` returned. Damage raises KeyError, TypeError or ValueError."""
        description, arrays = saved
        levels = tuple(arrays[f"levels_{column}"] for column in range(description["n_levelled"]))
        flags = description["refuse_gaps"], description.get("as_directions", False)
        schema = Schema.from_json(description["schema"])
        preparation = restored_preparation(saved, schema) if "preparation" in description else None
        columns = ColumnEncoding(
            preparation.output_schema if preparation else schema, levels, *flags, preparation
        )
        centers = _centers_in(saved, columns) if cls.has_centers and "matrix" not in description else None
        count = len(arrays["sizes"] if centers is None else centers)
        model = decode(cls, saved, columns=columns, n_clusters_=count, centers=centers)
        if "matrix" in description:
            required(model.matrix).check()
        if model.baseline:
            fit = model.drift_reference
            model.baseline.check(len(fit.numeric), fit.category_counts, len(fit.sparse_columns))
        return model.validated()

    def validated(self) -> Self:
        """Return a model that was just loaded, or raise ValueError if the shapes of its arrays are wrong.

        Kernels check no index, so a subclass checks here whatever building its predictor does not.
        """
        if self.matrix is None:
            self.predictor()
        return self


@dataclass(frozen=True)
class FitResult(Generic[M]):
    """What a method's plan returns: the model, and what the last passes over the fitted rows need."""

    model: M
    context: MetricContext | None  # None for a precomputed matrix
    # For the fitted rows alone. It may use what earlier passes cached, or labels that the fit has settled.
    label: RowFunction
    outputs: Mapping[str, RowOutput]

    def statistics(self) -> Plan[M]:
        """Return the model with its sizes, inertia and baseline. The plan needs labeled blocks."""
        if self.context is None:
            return self.model
        fit = self.model.drift_reference
        observing = fit.observing(self.context.profile.n_rows)
        plans: list[Plan[Any]] = [self.model.statistics(self.context, self.outputs), once(observing)]
        model, sample = yield from together(plans)
        measured: M = replace(model, baseline=Baseline.of(sample, fit.category_counts, model.centers))
        return measured


def required(part: Part | None) -> Part:
    """Return a part of a model that only some fits have, or raise ValueError if a damaged file lacks it."""
    if part is None:
        raise ValueError("a part of it is missing")
    return part


def shaped(values: Array, *shape: int) -> Array:
    """Return a saved array as floats, or raise ValueError if it has another shape."""
    if values.shape != shape:
        raise ValueError(f"an array has shape {values.shape}, not {shape}")
    return np.asarray(values, np.float64)


def _without_zeros(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return a model's arrays without the zeros of its points, and without the usual factor."""
    kept = {name: values for name, values in arrays.items() if name not in ("points", "factors")}
    factor = np.median(arrays["factors"])  # that of every unused column, if most are unused
    for name, positions in (
        ("points", np.flatnonzero(arrays["points"])),
        ("factors", np.flatnonzero(arrays["factors"] != factor)),
    ):
        kept |= {f"{name}_positions": positions, f"{name}_values": arrays[name].flat[positions]}
    return kept | {"n_points": np.array(len(arrays["points"])), "usual_factor": np.array(factor)}


def _with_zeros(arrays: dict[str, Array], width: int) -> dict[str, Array]:
    """Undo `_without_zeros`."""
    count, factor = arrays["n_points"].item(), float(arrays["usual_factor"].item())
    whole = {"points": np.zeros((count, width)), "factors": np.full(width, factor)}
    for name, values in whole.items():
        if not ((positions := arrays[f"{name}_positions"]) < values.size).all():
            raise ValueError("its columns are not those of its arrays")
        values.flat[positions] = arrays[f"{name}_values"]
    return arrays | whole


def _centers_in(saved: Saved, columns: ColumnEncoding) -> Centers:
    """Return the saved centers, or raise ValueError if they do not fit the columns."""
    arrays, counts = saved.arrays, columns.category_counts
    if "points" not in arrays:
        arrays = _with_zeros(arrays, len(columns.numeric))
    is_sparse = saved.description.get("measures_as_sparse", False) and not counts
    scaling = FeatureScaling(arrays["factors"], arrays["share_weights"], counts, is_sparse=is_sparse)
    n_numeric, n_shares = len(columns.numeric), sum(count + 1 for count in scaling.category_counts)
    shapes = scaling.factors.shape, scaling.share_weights.shape, arrays["points"].shape[1:]
    if shapes != ((n_numeric,), (n_shares,), (n_numeric + n_shares,)):
        raise ValueError("its columns are not those of its arrays")
    return Centers(scaling, arrays["points"])


@cache
def _attribute_names(kind: type) -> list[tuple[str, bool]]:
    """Return the name of each fitted attribute, and whether it is shown even when it is None."""
    always = {field.name for field in fields_of(kind) if not field.has_default}
    names = sorted({*dir(kind), *(field.name for field in fields_of(kind))})
    return [(name, name in always) for name in names if name.endswith("_") and not name.startswith("_")]
