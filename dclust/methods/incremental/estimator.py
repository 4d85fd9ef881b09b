"""IncrementalKMeans."""

from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

from dclust.data.batches import first_batch, revised
from dclust.data.dataset import Dataset
from dclust.data.frames import as_frame
from dclust.data.geometry import Geometry
from dclust.data.inputs import as_dataset
from dclust.data.scaling import SCALES, standardised
from dclust.data.survey import survey
from dclust.engine.folding import fold
from dclust.engine.job import Job
from dclust.engine.reduction import Plan
from dclust.engine.strips import strip_rows
from dclust.errors import InputError
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer, found_centres
from dclust.methods.columns import Columns
from dclust.methods.incremental.batches import labelled_batch, state_after
from dclust.methods.incremental.epochs import ORDERS, Visiting
from dclust.methods.incremental.fitting import Fitting
from dclust.methods.incremental.late_columns import ready_for, schema_for
from dclust.methods.incremental.starting import Start
from dclust.methods.incremental.stream import Arrival, Stream
from dclust.methods.kmeans.choosing import choose_on_sample, largest_count
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import sample_size
from dclust.methods.kmeans.seeding import SEEDINGS
from dclust.methods.parameters import (
    CENTRES,
    MISSING,
    NOT_NEGATIVE,
    SEED,
    Rule,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates
from dclust.methods.storage import Saved

_HALF_LIFE = Rule(lambda value: NOT_NEGATIVE.allows(value) and value >= 1, "a number of rows from 1")
_WEIGHT = Rule(lambda value: NOT_NEGATIVE.allows(value) and value <= 1e30, "a number from 0 to 1e30")


class IncrementalKMeans(CentroidClusterer):
    """Mirkin's incremental K-Means: each row joins its nearest centre, which moves at once.

    `fit` starts on a sample of all the rows. `partial_fit` takes rows as they arrive, also after a `fit`.

    Parameters
    ----------
    n_clusters : int; for `fit` also a range, text such as "2:20", or "auto"
    init : "auto", "k-means++", "random", "maxmin", "anomalous", "build" or an array of centres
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
        The weight that each centre has taken in so far, less what has faded.
    n_rows_seen_ : int
    labels_, cluster_sizes_, inertia_
        Of the latest rows given, against the centres as they ended.
    cluster_centers_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    _method = "incremental"
    _rules: ClassVar[dict[str, Rule]] = {
        "n_clusters": CLUSTER_COUNTS,
        "init": one_of("auto", *SEEDINGS) | CENTRES,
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
        self._check()
        start, stream = self._resume()
        X = as_frame(X)
        if stream is None:
            centers = None if isinstance(self.init, str) else self.init
            X = first_batch(X, centers, keep_empty=self.missing != "refuse")
            dataset = as_dataset(X, sample_weight, self)
            schema = dataset._schema
            stream = Stream.new(schema, start)
            if centers is not None:
                stream = stream.reading(revised(schema, centers, growing=schema.categorical))
                dataset = as_dataset(dataset, None, self, stream.reading_schema)
        else:
            dataset = as_dataset(X, sample_weight, self, schema_for(stream, X, start))
            stream = ready_for(stream, dataset, start, self.half_life)
        stream = self._after(stream, start, dataset)
        if stream.schema != dataset._schema:
            dataset = as_dataset(dataset, None, self, stream.schema)
        columns = Columns(stream.schema, refuse_gaps=self.missing == "refuse")
        if not stream.opening:  # until it ends, new categories are learnt
            columns.read_new(dataset._table)
        labels, totals = labelled_batch(dataset._table, stream.centres, self._work_per_row(columns))
        self._become(columns, state_after(stream, start, totals), passes=2)
        self.labels_ = labels
        return self

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            raise InputError("init is an array of centres, so there is no K to choose; give their number")

    def _resume(self) -> tuple[Start, Stream | None]:
        if not hasattr(self, "_stream"):
            if not isinstance(self.n_clusters, Integral):
                raise InputError(
                    f"n_clusters is {self.n_clusters!r}, but partial_fit cannot choose K for rows to come; "
                    "give a number, or call fit first"
                )
            return self._start(int(self.n_clusters), seed_of(self.random_state)), None
        begun = self._state.description["results"]["start"]
        if isinstance(self.n_clusters, Integral) and self.n_clusters != begun["n_clusters"]:
            raise InputError(
                f"n_clusters is {self.n_clusters}, but the model has begun with {begun['n_clusters']}; "
                "set it back, or call fit"
            )
        clusters = replace(self._stream.begun, centres=self._current_centres())
        return self._start(begun["n_clusters"], begun["seed"]), replace(self._stream, clusters=clusters)

    def _start(self, n_clusters: int, seed: int) -> Start:
        return Start(n_clusters, self.init, self.seed_weight, self.scale, seed)

    def _after(self, stream: Stream, start: Start, dataset: Dataset) -> Stream:
        table = super()._read_columns(dataset)[0].read(dataset._table)
        stream = fold(table, Arrival(dataset._schema, start, self.half_life), stream)
        if stream.clusters is None:
            raise InputError(
                f"{table.form.place}: no row has a value and a weight above zero; begin with one"
            )
        return stream

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        """The job does not count a pass in order."""
        return super()._read_columns(dataset)[0], int(self.half_life is not None)

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        table, width = job.table, len(columns.schema.columns)
        start = self._start((candidates(self.n_clusters) or [1])[0], seed_of(self.random_state))
        if self.half_life is not None and (self.max_epochs, self.order) != (1, "rows"):
            raise InputError("half_life needs one sweep in the rows' order; leave out max_epochs and order")
        refuse_too_few_rows(table, start.n_clusters)
        given = start.given(columns)
        size = max(sample_size(largest_count(self.n_clusters), width), strip_rows(width))
        profile, sample = yield from survey(table, columns.category_counts, size, start.seed)
        geometry = Geometry(standardised(profile, self.scale), profile, modal=False)
        points = None if given is None else geometry.points_at(given)
        if not isinstance(self.n_clusters, Integral):
            chosen = choose_on_sample(geometry, sample, self.n_clusters, start.seed)
            start, points = replace(start, n_clusters=len(chosen)), chosen if start.is_solved else None
        if self.half_life is None:
            stop = Stop(self.max_epochs, self.tol)
            fitting = Fitting(geometry, sample, start, Visiting(self.order, start.seed), stop)
            clusters, n_epochs = yield from fitting.run(points)
            stream = Stream(columns.schema, clusters, table.n_rows)
        else:
            start, n_epochs = replace(start, space=geometry.space), 1
            stream = Stream.new(columns.schema, start, profile.n_counted)
            stream = fold(table, Arrival(columns.schema, start, self.half_life), stream)
        results, arrays = stream.stored(start, n_epochs)
        return found_centres(geometry, stream.centres, stream.centres.labels, results, **arrays)

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self._stream: Stream = Stream.restored(self._columns.schema, self._centres, state)
        self.cluster_weights_ = self._stream.begun.weights
