"""IncrementalKMeans fits centers a row at a time, and can continue with new rows."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, Self

from dclust.algorithms.choose_k import candidates, choose_on_sample, largest_count
from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.sample import sample_size
from dclust.algorithms.seeding import SEEDINGS
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import Estimator
from dclust.base.model import FitResult, required, shaped
from dclust.base.parameters import (
    CENTERS,
    CLUSTER_COUNTS,
    MISSING,
    NOT_NEGATIVE,
    SEED,
    Constraint,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import SCALES, standardized
from dclust.engine.block import Array, Block, frozen
from dclust.engine.executor import reduce_in_order
from dclust.engine.reduction import Plan, strip_rows
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.frames import as_frame
from dclust.io.inputs import as_dataset, first_batch, revised
from dclust.io.open import open_dataset
from dclust.methods.incremental.epochs import ORDERS, IncrementalSearch, RunningClusters, Start, Visiting
from dclust.methods.incremental.stream import Arrival, Opening, Stream, labeled_batch, ready_for, schema_for

_HALF_LIFE = Constraint(lambda value: NOT_NEGATIVE.allows(value) and value >= 1, "a number of rows from 1")
_WEIGHT = Constraint(lambda value: NOT_NEGATIVE.allows(value) and value <= 1e30, "a number from 0 to 1e30")


@record
class IncrementalModel(CentroidModel):
    """The centers of a stream, with all that it needs to go on."""

    n_rows_seen_: int
    start: dict[str, int]  # the n_clusters and the seed with which the stream began
    masses: Array  # the weight behind each center and each of its columns, times `boost`
    boost: float
    # While the stream is at its opening: how many rows that takes, their categories, and the rows so far.
    opening: dict[str, Any] | None = None
    opening_numeric: Array | None = stored("opening_numbers", default=None)
    opening_categorical: Array | None = stored("opening_codes", default=None)
    opening_weights: Array | None = None

    @classmethod
    def of(cls, columns: ColumnEncoding, stream: Stream, start: Start, n_epochs: int = 1) -> Self:
        """Return the model of a stream that has had at least one row."""
        model = cls(
            columns=columns,
            n_clusters_=len(stream.centers),
            centers=stream.centers,
            n_iter_=n_epochs,
            n_rows_seen_=stream.n_rows,
            start={"n_clusters": start.n_clusters, "seed": start.seed},
            masses=stream.begun.masses,
            boost=stream.begun.boost,
        )
        if stream.opening is None:
            return model
        rows, schema, length = stream.opening
        return replace(
            model,
            opening={"length": length, "categories": schema.categories},
            opening_numeric=rows.numeric,
            opening_categorical=rows.categorical,
            opening_weights=rows.row_weights,
        )

    @cached_property
    def stream(self) -> Stream:
        """The state from which the next batch goes on."""
        centers, schema = required(self.centers), self.columns.schema
        masses = shaped(self.masses, len(centers), 1 + centers.scaling.n_columns)
        stream = Stream(schema, RunningClusters(centers, masses, float(self.boost)), self.n_rows_seen_)
        if not (held := self.opening):
            return stream
        wide = replace(
            schema, categories={name: tuple(held["categories"][name]) for name in schema.categories}
        )
        parts = self.opening_numeric, self.opening_categorical, self.opening_weights
        numbers, codes, weights = (frozen(required(part)) for part in parts)
        if numbers.shape[1] != len(wide.numeric) or (codes > wide.category_counts).any():
            raise ValueError("its columns are not those of its first rows")
        return replace(stream, opening=Opening(Block(0, numbers, codes, weights), wide, held["length"]))

    @property
    def cluster_weights_(self) -> Array:
        return self.stream.begun.weights


class IncrementalKMeans(CentroidEstimator[IncrementalModel]):
    """Mirkin's incremental K-Means: each row joins its nearest center, which moves at once.

    `fit` starts on a sample of all the rows. `partial_fit` takes rows as they arrive, also after a `fit`.

    Parameters
    ----------
    n_clusters : int; for `fit` also a range, text such as "2:20", or "auto"
    init : "auto", "k-means++", "random", "maxmin", "anomalous", "build" or an array of centers
        "auto" solves a sample, as `KMeans` does.
    max_epochs : int
        The most sweeps of `fit` over the rows.
    order : "rows", "shuffled" or "nearest"
        In which `fit` visits the rows of a strip. `partial_fit` keeps their order.
    half_life : float or None
        The number of rows after which a row counts half. With it, `fit` is one sweep in the rows' order.
    seed_weight : float or None
        How many rows a seed counts for. At 0, the first row that joins it takes its place. None is 0 in a
        stream; in `fit`, a seed that is not itself a row then counts for the rows nearest to it.
    tol : float
        On more than a strip of rows, epochs stop as the iterations of `KMeans` do; else when no row moves.
    random_state, scale, missing
        As for `KMeans`.

    Attributes
    ----------
    cluster_weights_ : array
        The weight that each center has taken in so far, less what has faded.
    n_rows_seen_ : int
    labels_, cluster_sizes_, inertia_
        Of the latest rows given, against the centers as they ended.
    cluster_centers_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = IncrementalModel

    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": CLUSTER_COUNTS,
        "init": one_of("auto", *SEEDINGS) | CENTERS,
        "max_epochs": whole(1),
        "order": one_of(*ORDERS),
        "half_life": _HALF_LIFE | one_of(None),
        "seed_weight": _WEIGHT | one_of(None),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "scale": one_of(*SCALES),
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        init: Any = "auto",
        max_epochs: int = 1,
        order: str = "rows",
        half_life: float | None = None,
        seed_weight: float | None = None,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_epochs = max_epochs
        self.order = order
        self.half_life = half_life
        self.seed_weight = seed_weight
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def partial_fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Take in more rows, in their order: any input of `fit`, from one row up. `y` is ignored."""
        self.check_parameters()
        start, stream = self._resume()
        X = as_frame(X)
        if stream is None:
            centers = None if isinstance(self.init, str) else self.init
            X = first_batch(X, centers, keep_empty=self.missing != "refuse")
            dataset = as_dataset(X, sample_weight, self)
            schema = dataset.schema
            stream = Stream.new(schema, start)
            if centers is not None:
                stream = stream.reading(revised(schema, centers, growing=schema.categorical))
                dataset = as_dataset(dataset, None, self, stream.reading_schema)
        else:
            dataset = as_dataset(X, sample_weight, self, schema_for(stream, X, start))
            stream = ready_for(stream, dataset, start, self.half_life)
        stream = self._after(stream, start, dataset)
        if stream.schema != dataset.schema:
            dataset = as_dataset(dataset, None, self, stream.schema)
        model = self._model_of(stream, start)
        if not stream.opening:  # until it ends, new categories are learned
            model.columns.read_new(dataset.table)
        labels, totals = labeled_batch(dataset.table, stream.centers, self.work_per_row(model.columns))
        self.set_model(replace(model, sizes=totals.sizes, inertia_=totals.inertia, n_passes_=2))
        self.labels_ = labels
        return self

    def check_parameters(self) -> None:
        super().check_parameters()
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            raise InputError("init is an array of centers, so there is no K to choose; give their number")

    def _resume(self) -> tuple[Start, Stream | None]:
        if not hasattr(self, "_model"):
            if not isinstance(self.n_clusters, Integral):
                raise InputError(
                    f"n_clusters is {self.n_clusters!r}, but partial_fit cannot choose K for rows to come; "
                    "give a number, or call fit first"
                )
            return self._start(int(self.n_clusters), seed_of(self.random_state)), None
        begun = (model := self.get_model()).start
        if isinstance(self.n_clusters, Integral) and self.n_clusters != begun["n_clusters"]:
            raise InputError(
                f"n_clusters is {self.n_clusters}, but the model has begun with {begun['n_clusters']}; "
                "set it back, or call fit"
            )
        return self._start(begun["n_clusters"], begun["seed"]), model.stream

    def _start(self, n_clusters: int, seed: int) -> Start:
        return Start(n_clusters, self.init, self.seed_weight, self.scale, seed)

    def _after(self, stream: Stream, start: Start, dataset: Dataset) -> Stream:
        table = super().encode_columns(dataset)[0].read(dataset.table)
        stream = reduce_in_order(table, Arrival(dataset.schema, start, self.half_life), stream)
        if stream.clusters is None:
            raise InputError(
                f"{table.form.place}: no row has a value and a weight above zero; begin with one"
            )
        return stream

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        """The job does not count a pass in order."""
        return super().encode_columns(dataset)[0], int(self.half_life is not None)

    def plan(self, data: FitInput) -> Plan[FitResult[IncrementalModel]]:
        table, columns, width = data.table, data.columns, len(data.columns.schema.columns)
        start = self._start((candidates(self.n_clusters) or [1])[0], seed_of(self.random_state))
        if self.half_life is not None and (self.max_epochs, self.order) != (1, "rows"):
            raise InputError("half_life needs one sweep in the rows' order; leave out max_epochs and order")
        refuse_too_few_rows(table, start.n_clusters)
        given = start.given(columns)
        size = max(sample_size(largest_count(self.n_clusters), width), strip_rows(width))
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, start.seed)
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        points = None if given is None else context.points_at(given)
        if not isinstance(self.n_clusters, Integral):
            chosen = choose_on_sample(context, sample, self.n_clusters, start.seed)
            start, points = replace(start, n_clusters=len(chosen)), chosen if start.is_solved else None
        if self.half_life is None:
            stop = StoppingRule(self.max_epochs, self.tol)
            fitting = IncrementalSearch(context, sample, start, Visiting(self.order, start.seed), stop)
            clusters, n_epochs = yield from fitting.run(points)
            stream = Stream(columns.schema, clusters, table.n_rows)
        else:
            start, n_epochs = replace(start, scaling=context.scaling), 1
            stream = Stream.new(columns.schema, start, profile.n_counted)
            stream = reduce_in_order(table, Arrival(columns.schema, start, self.half_life), stream)
        return IncrementalModel.of(columns, stream, start, n_epochs).fit_result(context)

    def _model_of(self, stream: Stream, start: Start) -> IncrementalModel:
        return IncrementalModel.of(
            ColumnEncoding(stream.schema, refuse_gaps=self.missing == "refuse"), stream, start
        )

    @classmethod
    def continuing(cls, earlier: Estimator[Any], half_life: float | None) -> Self:
        """Return a stream that goes on from a fitted stream, or from the centers of a K-Means model."""
        model = earlier.get_model()
        if isinstance(model, IncrementalModel):
            estimator = cls(**earlier.get_params())
        else:
            estimator = cls(
                model.n_clusters_,
                random_state=earlier.random_state,
                scale=earlier.scale,
                missing=earlier.missing,
            )
            weights = model.sizes if model.fitted_weights is None else model.fitted_weights
            stream = Stream(
                model.columns.schema, RunningClusters.weighing(model.centers, weights), int(model.sizes.sum())
            )
            model = estimator._model_of(
                stream, estimator._start(model.n_clusters_, seed=0)
            )  # its start is past
        estimator.half_life = estimator.half_life if half_life is None else half_life
        estimator.check_parameters()
        estimator.set_model(model)
        return estimator

    def take_in(self, dataset: Dataset) -> Dataset:
        """Move the centers by these rows without labeling them, and return them in the model's columns.

        The columns may change while a stream is at its opening.
        """
        start, stream = self._resume()
        stream = self._after(required(stream), start, dataset)
        ColumnEncoding(dataset.schema).read_new(dataset.table)  # it warns of categories that are new
        self.set_model(self._model_of(stream, start))
        return open_dataset(dataset, ReadOptions(), stream.schema)
