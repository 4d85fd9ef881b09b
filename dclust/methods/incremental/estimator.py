"""`IncrementalKMeans` moves its centers a row at a time, and can go on with new rows.

`fit` runs the epochs of `epochs`, and `partial_fit` advances a `stream.Stream`. Either way the model holds
the stream's whole state, so that a saved model goes on exactly as an unsaved one would.
"""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, Self

from dclust.algorithms.choose_k import choose_on_sample
from dclust.algorithms.continuation import centers_of
from dclust.algorithms.k_range import candidates, largest_count, sample_seed
from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.sample import sample_size, sized_columns
from dclust.algorithms.seeding import SEEDINGS
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import Estimator, prepared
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
from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.data.preparation import Preparation
from dclust.data.profile import profile_and_sample
from dclust.data.row_form import RowForm, sparse_if_mostly_zero
from dclust.data.scaling import SCALES, standardized
from dclust.engine.block import Array, Block, Values, frozen
from dclust.engine.executor import reduce_in_order
from dclust.engine.grid import LABEL
from dclust.engine.per_row import shaped_like
from dclust.engine.reduction import Plan, strip_rows
from dclust.engine.sparse import RawRows, SparseRows
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.frames import as_frame
from dclust.io.inputs import as_dataset, first_batch, revised
from dclust.io.open import open_dataset
from dclust.kernels.sparse_incremental import ScaledCenters
from dclust.methods.incremental.epochs import (
    ORDERS,
    IncrementalSearch,
    RunningClusters,
    Start,
    VisitOrder,
    n_masses,
)
from dclust.methods.incremental.sparse_sweeps import are_those_of
from dclust.methods.incremental.stream import (
    Arrival,
    Opening,
    Stream,
    input_schema,
    labeled_batch,
    ready_for,
    schema_for,
)

MIN_ROWS_TO_PREPARE = 100  # in a first batch from which transforms must learn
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
    # If those rows are sparse, `opening_numeric` holds their stored values, and these say where they lie.
    opening_indptr: Array | None = None
    opening_indices: Array | None = None
    scaled_centers: dict[str, Array] = stored("scaled_centers_*", default_factory=dict)  # for sparse rows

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
            scaled_centers=stream.begun.scaled._asdict() if stream.begun.scaled else {},
        )
        if stream.opening is None:
            return model
        rows, schema, length = stream.opening
        if isinstance(values := rows.values, SparseRows):
            model = replace(model, opening_indptr=values.indptr, opening_indices=values.indices)
        return replace(
            model,
            opening={"length": length, "categories": schema.categories},
            opening_numeric=values.data if isinstance(values, SparseRows) else rows.numeric,
            opening_categorical=rows.categorical,
            opening_weights=rows.row_weights,
        )

    @cached_property
    def stream(self) -> Stream:
        """The state from which the next batch goes on."""
        centers, schema = required(self.centers), self.columns.schema
        masses = shaped(self.masses, len(centers), n_masses(centers.scaling))
        scaled = ScaledCenters(**self.scaled_centers) if self.scaled_centers else None
        scaled = scaled if scaled and are_those_of(scaled, centers) else None
        stream = Stream(
            schema, RunningClusters(centers, masses, float(self.boost), scaled), self.n_rows_seen_
        )
        if not (held := self.opening):
            return stream
        wide = replace(
            schema, categories={name: tuple(held["categories"][name]) for name in schema.categories}
        )
        parts = self.opening_numeric, self.opening_categorical, self.opening_weights
        numbers, codes, weights = (frozen(required(part)) for part in parts)
        values: Values = numbers
        if self.opening_indptr is not None:
            raw = RawRows(self.opening_indptr, required(self.opening_indices), numbers, len(wide.numeric))
            values = SparseRows.of(raw, "its first rows")
        if values.shape != (len(weights), len(wide.numeric)) or (codes > wide.category_counts).any():
            raise ValueError("its columns are not those of its first rows")
        return replace(stream, opening=Opening(Block.of(0, values, codes, weights), wide, held["length"]))

    @property
    def cluster_weights_(self) -> Array:
        """The weight that each center has taken in, less what has faded."""
        return self.stream.begun.weights


class IncrementalKMeans(CentroidEstimator[IncrementalModel]):
    """Mirkin's incremental K-Means, which can take rows as they arrive.

    Each row joins its nearest center, which moves toward it at once [1]_. `fit` takes rows that are all
    there, and starts from a sample of them. `partial_fit` takes them in batches, also after a `fit`.

    `fit` cuts large data into strips of up to 16,384 consecutive rows, which it sweeps in parallel.

    Parameters
    ----------
    n_clusters : int, range, str or "auto", default=8
        The number of clusters. `fit` also takes a range, text such as "2:20", or "auto", and then chooses the
        number on a sample.
    init : str or array-like of shape (n_clusters, n_features), default="auto"
        How the first centers are found. "auto" searches a sample thoroughly, by adding and removing centers.
        "k-means++", "random", "maxmin", "anomalous" and "build" only pick seeds from the sample. An array
        gives the centers, in the form of `cluster_centers_`.
    max_epochs : int, default=1
        The largest number of sweeps that `fit` makes over the rows.
    order : {"rows", "shuffled", "nearest"}, default="rows"
        The order in which `fit` visits the rows of a strip: as given, at random, or those nearest to a center
        first. `partial_fit` always takes them as given.
    half_life : float, default=None
        The number of later rows after which a row counts half, so that the centers follow data that drift.
        With it, `fit` makes one sweep in the rows' order. By default no row fades.
    seed_weight : float, default=None
        How many rows each initial center counts as. At 0, the first row that joins a center takes its place.
        By default it is 0 in `partial_fit`. In `fit`, an initial center that is not itself a row counts by
        default as the rows nearest to it.
    tol : float, default=1e-4
        On more than one strip of rows, the epochs stop when the squared shifts of the centers add up to at
        most `tol` times the mean variance of a column. On fewer rows they stop when no row changes its
        cluster.
    random_state : int, numpy.random.Generator, RandomState or None, default=0
        The seed for the sample and the start. None gives another result each time.
    scale : {"none", "zscore", "range"}, default="none"
        Whether each column is divided by its standard deviation or its range before rows are compared.
        Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        With "partial", a row with missing values is measured on the values that it has. With "refuse", a
        missing value is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers, in the input's units. With categorical columns it is an object array, which holds each
        cluster's commonest category.
    cluster_weights_ : ndarray of shape (n_clusters,)
        The weight that each center has taken in so far, less what has faded.
    n_rows_seen_ : int
        The number of rows in the fit and in all batches.
    labels_ : array of shape (n_samples,)
        The cluster of each row in the latest fit or batch, by the centers as they ended.
    inertia_ : float
        The weighted sum of the squared distances from those rows to their centers, after scaling.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of those rows in each cluster.
    n_clusters_ : int
        The number of clusters, whether given or chosen.
    n_iter_ : int
        The number of epochs of the fit. It is 1 after `partial_fit`.
    n_passes_ : int
        How many times the latest fit or batch went over its rows.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in the fit.
    feature_names_in_ : ndarray of str
        The names of the columns in use. It is set only if the input names its columns.

    Notes
    -----
    **A fit.** Up to one strip of rows, the method is Mirkin's. A seed that is a row starts as its cluster's
    first member, and in later sweeps a row moves only to a strictly nearer center. The order "nearest" is
    exact up to 2,048 dense rows; otherwise the rows are sorted once in each sweep. Wide rows have shorter
    strips, of 2^20 values but at least 256 rows. Beyond one strip, the epochs after the first are steps of
    Lloyd's iteration, because no row's cluster is stored for it to leave.

    **A stream.** Unless `fit` came before, the model holds its first 1,024 rows, or 64 for each cluster if
    that is more, also when it is saved. It starts afresh on them as they grow, and with fewer rows than
    clusters each row is a center. These rows fix the scaling, the categories, and whether rows are measured
    as sparse ones.

    A column that is empty or constant in the first batch is kept. If text arrives in it later, it becomes
    categorical. If an empty one turns out to hold dates, identifiers or vectors, it is left out with a
    warning. A column that is empty in all the held rows takes its scale and categories from the first later
    batch that has values in it, and only there does the cut into batches matter. Of a first frame with under
    50 rows, every column but dates is used; pass a dataset from `dclust.open` to choose. Columns that the
    model does not use are ignored.

    With `half_life`, rows age by their number, so two copies of a row age the others more than a weight of 2
    does.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", CRC Press.

    Examples
    --------
    >>> from dclust import IncrementalKMeans
    >>> model = IncrementalKMeans(n_clusters=2)
    >>> model = model.partial_fit([[0.0, 0.0], [0.0, 2.0], [10.0, 0.0]])
    >>> model = model.partial_fit([[10.0, 2.0]])
    >>> model.cluster_centers_
    array([[ 0.,  1.],
           [10.,  1.]])
    >>> model.n_rows_seen_
    4
    """

    model_class = IncrementalModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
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
        prepare: Any = None,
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
        self.prepare = prepare

    def partial_fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Move the centers by one more batch of rows, taken in their order.

        The centers depend on the rows so far, not on how they were cut into batches. A bad batch raises
        `InputError` and changes nothing. The transforms of `prepare` are fitted on the first batch, unless
        `fit` came before, and then stay as they are.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            The new rows, in any form that `fit` takes. A single row is enough.
        y : None, default=None
            Ignored. It is there for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row. By default every row has the weight 1.

        Returns
        -------
        IncrementalKMeans
            This estimator, whose `labels_` are now those of the batch.
        """
        self.check_parameters()
        start, stream = self._resume()
        X = as_frame(X)
        if stream is None:
            centers = None if isinstance(self.init, str) else self.init
            X = first_batch(self.with_dates(X), centers, keep_empty=self.missing != "refuse")
            dataset = as_dataset(X, sample_weight, self)
            start = replace(start, preparation=self._first_preparation(dataset))
            stream = Stream.new(_prepared(dataset, start).schema, start)
            if centers is not None:
                wider = revised(dataset.schema, centers, growing=dataset.schema.categorical)
                dataset = as_dataset(dataset, None, self, wider)
                stream = stream.reading(_prepared(dataset, start).schema)
        else:
            dataset = as_dataset(X, sample_weight, self, schema_for(stream, X, start))
            stream = ready_for(stream, _prepared(dataset, start), start, self.half_life)
        stream = self._after(stream, start, dataset)
        if (schema := input_schema(stream.schema, start)) != dataset.schema:
            dataset = as_dataset(dataset, None, self, schema)
        model = self._model_of(stream, start)
        if not stream.opening:  # until it ends, new categories are learned
            model.columns.read_new(dataset.table)
        table = _prepared(dataset, start).table
        labels, totals = labeled_batch(table, stream.centers, self.work_per_row(model.columns))
        self.set_model(replace(model, sizes=totals.sizes, inertia_=totals.inertia, n_passes_=2))
        self.labels_ = shaped_like(dataset.table, labels, LABEL)
        return self

    def check_parameters(self) -> None:
        super().check_parameters()
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            raise InputError(
                "init is an array of centers, so there is no K to choose; set n_clusters to the number of "
                "centers"
            )

    def _resume(self) -> tuple[Start, Stream | None]:
        """Return the start and the stream from which a batch goes on. The stream is None before any fit."""
        if not hasattr(self, "_model"):
            if not isinstance(self.n_clusters, Integral):
                raise InputError(
                    f"n_clusters is {self.n_clusters!r}, but partial_fit cannot choose K before it has seen "
                    "all rows; give a number, or call fit first"
                )
            return self._start(int(self.n_clusters), seed_of(self.random_state)), None
        begun = (model := self.get_model()).start
        if isinstance(self.n_clusters, Integral) and self.n_clusters != begun["n_clusters"]:
            raise InputError(
                f"n_clusters is {self.n_clusters}, but the model has begun with {begun['n_clusters']}; "
                "set it back, or call fit"
            )
        return self._start(begun["n_clusters"], begun["seed"], model.columns.preparation), model.stream

    def _start(self, n_clusters: int, seed: int, preparation: Preparation | None = None) -> Start:
        return Start(n_clusters, self.init, self.seed_weight, self.scale, seed, preparation=preparation)

    def _first_preparation(self, batch: Dataset) -> Preparation | None:
        """Fit the transforms on a stream's first batch."""
        preparation, passes = self.fit_preparation(batch)
        if passes and batch.n_rows < MIN_ROWS_TO_PREPARE:
            raise InputError(
                f"{batch.table.form.place}: prepare is learned from the first batch, which has too few rows; "
                f"begin with at least {MIN_ROWS_TO_PREPARE}"
            )
        return preparation

    def _columns(self, schema: Schema, start: Start) -> ColumnEncoding:
        """Return the encoding of a stream whose clusters have these columns."""
        preparation = start.preparation and start.preparation.with_categories_of(schema)
        return ColumnEncoding(schema, refuse_gaps=self.missing == "refuse", preparation=preparation)

    def _after(self, stream: Stream, start: Start, dataset: Dataset) -> Stream:
        """Return the stream after it has taken in the rows of a dataset."""
        schema = _prepared(dataset, start).schema
        table = self._columns(schema, start).read(dataset.table)
        stream = reduce_in_order(table, Arrival(schema, start, self.half_life), stream)
        if stream.clusters is None:
            raise InputError(
                f"{table.form.place}: no row has a value and a weight above zero; begin with one"
            )
        return stream

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        """Return the columns, counting the pass in row order that a half-life needs and no executor sees."""
        return super().encode_columns(dataset)[0], int(self.half_life is not None)

    def plan(self, data: FitInput) -> Plan[FitResult[IncrementalModel]]:
        table, columns, width = data.table, data.columns, len(data.columns.schema.columns)
        start = self._start(
            (candidates(self.n_clusters) or [1])[0], seed_of(self.random_state), columns.preparation
        )
        if self.half_life is not None and (self.max_epochs, self.order) != (1, "rows"):
            raise InputError("half_life needs one sweep in the rows' order; leave out max_epochs and order")
        refuse_too_few_rows(table, start.n_clusters)
        given = start.given(columns)
        top, drawing_seed = largest_count(self.n_clusters), sample_seed(self.n_clusters, start.seed)
        size = max(sample_size(top, width), strip_rows(width))
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, drawing_seed)
        context = sparse_if_mostly_zero(
            MetricContext(standardized(profile, self.scale), profile, modal=False)
        )
        points = None if given is None else context.points_at(given)
        if data.start:
            points = yield from centers_of(context, data.start)
            start = replace(start, n_clusters=len(points))
        form = RowForm.of(context, [] if points is None else [points])
        size = max(sample_size(top, sized_columns(context)), strip_rows(context.values_per_row))
        sample = yield from form.sample(sample, size, drawing_seed, profile)
        narrowed = form.narrowed(context)
        if points is not None:
            points = form.narrowed_points(points)
        elif not isinstance(self.n_clusters, Integral):
            chosen = choose_on_sample(narrowed, sample, self.n_clusters)
            start, points = replace(start, n_clusters=len(chosen)), chosen if start.is_solved else None
        if self.half_life is None:
            stop = StoppingRule(self.max_epochs, form.tolerance(self.tol))
            search = IncrementalSearch(narrowed, sample, start, VisitOrder(self.order, start.seed), stop)
            clusters, n_epochs = yield from form.running(search.run(points))
            stream = Stream(columns.schema, clusters.widened(form, context.scaling), table.n_rows)
        else:
            start, n_epochs = replace(start, scaling=context.scaling), 1
            stream = Stream.new(columns.schema, start, profile.n_counted)
            stream = reduce_in_order(table, Arrival(columns.schema, start, self.half_life), stream)
        return IncrementalModel.of(columns, stream, start, n_epochs).fit_result(context)

    def _model_of(self, stream: Stream, start: Start) -> IncrementalModel:
        return IncrementalModel.of(self._columns(stream.schema, start), stream, start)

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
                prepare=earlier.prepare,
            )
            weights = model.sizes if model.fitted_weights is None else model.fitted_weights
            stream = Stream(
                model.columns.schema,
                RunningClusters.with_weights(model.centers, weights),
                int(model.sizes.sum()),
            )
            # The stream is past its start, so the seed does not matter.
            start = Start(model.n_clusters_, estimator.init, estimator.seed_weight, estimator.scale, seed=0)
            columns = replace(model.columns, refuse_gaps=estimator.missing == "refuse")
            model = IncrementalModel.of(columns, stream, start)
        estimator.half_life = estimator.half_life if half_life is None else half_life
        estimator.check_parameters()
        estimator.set_model(model)
        return estimator

    def reading_schema(self) -> Schema:
        """Return the columns in which `take_in` expects its rows."""
        start, stream = self._resume()
        return input_schema(required(stream).reading_schema, start)

    def take_in(self, dataset: Dataset) -> Dataset:
        """Move the centers by these rows without labeling them, and return them in the model's columns.

        The columns may change while a stream is at its opening.
        """
        start, stream = self._resume()
        stream = self._after(required(stream), start, dataset)
        ColumnEncoding(dataset.schema).read_new(dataset.table)  # it warns of categories that are new
        self.set_model(self._model_of(stream, start))
        return open_dataset(dataset, ReadOptions(), input_schema(stream.schema, start))


def _prepared(batch: Dataset, start: Start) -> Dataset:
    """Return a batch as the stream sees it, after any transforms."""
    return prepared(batch, start.preparation and start.preparation.with_categories_of(batch.schema))
