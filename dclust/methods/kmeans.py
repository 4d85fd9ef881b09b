"""K-Means, k-prototypes and k-modes cluster numeric, mixed and categorical rows around centers.

The three are one fit, and differ only in how they measure categories. `KMeans.plan` profiles the columns and
draws a sample. It then hands over to `algorithms.restarts.KMeansSearch`, or to `algorithms.choose_k` if K is
to be chosen. With the cosine the fit is Dhillon and Modha's spherical K-Means, which is Lloyd's iteration
with rows and centers of unit length.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.choose_k import Choice, choose
from dclust.algorithms.continuation import centers_of
from dclust.algorithms.effort import early_stop_of
from dclust.algorithms.inverted_index import MIN_CENTERS
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_range import candidates, largest_count, sample_seed
from dclust.algorithms.lloyd import MAX_REFILLS, NearestCenter, StoppingRule
from dclust.algorithms.many_clusters import MANY_CLUSTERS
from dclust.algorithms.restarts import (
    MAX_OUTLIER_PASSES,
    STARTS,
    KMeansSearch,
    restarts_at_once,
    splits_and_merges,
)
from dclust.algorithms.sample import refining_size, sample_size, sized_columns, splitting_size
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import MemoryNeeds
from dclust.base.init_function import FUNCTION, starts_from
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    CENTERS,
    CLUSTER_COUNTS,
    CRITERION,
    EFFORT,
    MISSING,
    NOT_NEGATIVE,
    POSITIVE,
    SEED,
    SWITCH,
    VERBOSE,
    Constraint,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.row_form import RowForm, sparse_if_mostly_zero
from dclust.data.scaling import SCALES, FeatureScaling, UnitSphere, by_mismatch, numeric_factors, standardized
from dclust.distance.catalog import KMEANS_METRICS, SCALED_METRICS, UNIT_ROW_METRICS
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan
from dclust.engine.sampling import reweighted
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput, all_as_categories

RANDOM_RESTARTS = 10  # what n_init="auto" means for init="random", and for a function


@record
class KMeansModel(CentroidModel):
    """The centers of K-Means, k-prototypes or k-modes."""

    gamma_: float | None = None  # the cost of a category that differs, in k-prototypes
    converged_: bool | None = None  # None in a model of 0.1.0


class KMeans(CentroidEstimator[KMeansModel]):
    """K-Means clustering, for data of any size.

    K-Means puts each row in the cluster of its nearest center, and seeks the centers with the least sum of
    squared distances. It finds good centers on a sample [2]_ [3]_, checks them against the outliers among all
    rows, and finishes with Lloyd's iteration [1]_ [4]_.

    The rows need not fit in memory, and the result is the same for any chunking, number of threads or Dask
    cluster. Columns may have missing values. A categorical column counts as one 0/1 column for each category.
    Sparse rows are never made dense unless that is faster, and give the same result as dense ones.

    Parameters
    ----------
    n_clusters : int, range, str or "auto", default=8
        The number of clusters. Give a range, or text such as "2:20" in which both ends count, to have the
        best number in it chosen. "auto" takes the number that the data show, or else cuts them into three to
        eight segments, and gives outliers no clusters of their own. No seed changes the choice.
    metric : {"euclidean", "cosine"}, default="euclidean"
        How rows are compared. With "cosine" only a row's direction counts, as is usual for embeddings.
        Centers then have unit length, `inertia_`, `transform` and `score` are in terms of 1 - cosine, and a
        row of zeros gets the label -1.
    criterion : str or list of str, default="auto"
        How the number of clusters is chosen, if `n_clusters` leaves it open: "auto", "calinski_harabasz",
        "silhouette", "lerman", "hartigan", "jump", "gap", "average_distance" or "stability". The last three
        are slow, and are computed only when named. In a list the first decides, and "all" computes every one.
    init : str, callable or array-like of shape (n_clusters, n_features), default="auto"
        How the first centers are found. "auto" searches a sample thoroughly, by adding and removing centers,
        so that restarts are seldom needed. "k-means++", "random", "maxmin", "anomalous" and "build" only pick
        seeds from the sample. An array gives the centers, in the form of `cluster_centers_`. A function
        `init(X, n_clusters, random_state)` returns them for each restart. Its `X` has all rows, which must be
        numeric, and is a Dask array unless the input is in memory. The function is not saved with the model.
    n_init : int or "auto", default="auto"
        The number of restarts, of which the one with the least inertia is kept. They share their passes over
        the data. "auto" means 10 if `init` is "random" or a function, and otherwise 1.
    effort : {"fast", "default", "full"}, default="default"
        How hard the fit works if `init` is "auto". "full" iterates until it converges, which takes a hundred
        passes or more where clusters overlap. "default" stops when another pass no longer pays, after nine at
        most, and "fast" after three. The labels are always the exact nearest centers.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    tol : float, default=1e-4
        The fit stops when the squared shifts of the centers in one iteration add up to at most `tol` times
        the mean variance of a column.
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
    verbose : int or bool, default=0
        Whether to print the inertia of each iteration on all rows. It changes no result, but slows the fit,
        since no row can be skipped.
    copy_x : bool, default=True
        Whether a function that is given as `init` gets a copy of the rows, or a read-only view. The fit
        itself never changes its input.
    algorithm : {"lloyd", "elkan"}, default="lloyd"
        It is there for code that was written for scikit-learn, and has no effect. Both names stand for the
        same steps, and the fit always uses bounds like Elkan's where they save time.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers, in the input's units. With categorical columns it is an object array, which holds each
        cluster's commonest category.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a lazy Dask array.
    inertia_ : float
        The weighted sum of the squared distances from the rows to their centers, after scaling.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters, whether given or chosen.
    selection_ : dict
        Each criterion's values and its best K, and whether the data show any structure. It is set only if K
        was chosen.
    n_iter_ : int
        The number of iterations on all rows.
    converged_ : bool
        Whether the fit converged, and was not stopped by `effort` or `max_iter`.
    n_passes_ : int
        How many times the fit went over all rows.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in the fit.
    feature_names_in_ : ndarray of str
        The names of the columns in use. It is set only if the input names its columns.

    Notes
    -----
    **Starts.** "maxmin" takes the two rows that are farthest apart, and then always the row farthest from the
    seeds; it picks outliers, and ignores weights. "anomalous" takes the largest patterns of
    `IntelligentKMeans`, and "maxmin" adds any that are lacking. "build" takes the most central row, and then
    always the row that saves most error. Among equal rows these three take the earliest. Every start works on
    the sample, which holds all rows up to about 32,768. Any start but "auto" is followed by plain Lloyd
    iterations. A cluster that empties takes the farthest row.

    **Effort.** The default effort also converges if `tol` is below its default, and on up to 4,096 rows with
    up to 2,048 clusters. From 2,048 clusters, "fast" makes one or two iterations and "default" six. Those may
    assign rows approximately, within about 6% and 0.8% of the exact error. After an early stop, the centers
    are the means of the labels of one step earlier.

    **Categories.** The 0/1 columns are never built. Under "zscore" they are divided by their standard
    deviations, and under "zscore" and "range" by the root of the number of categories, as Mirkin does. Two
    categories count as one 0/1 column. Standard deviations divide by n, and constant columns are left alone.
    In `predict`, a new category is 0 in all these columns, and gets a warning. Values that only changed their
    spelling still match, such as True, "yes", 1 and 1.0, or "007" and 7 unless two categories have that
    value.

    **Missing values.** A center is the mean of the values that its rows have.

    **The cosine.** Given centers are brought to unit length, and `transform` gives 1 for a row of zeros.
    Scaling is refused, since centering would change every angle: the command does not z-score such a table,
    and a pipeline's `scale` skips the step. K is chosen on the rows at unit length. With only two or three
    columns, evenly spread directions can then pass for cluster structure. Under either metric, float16 rows
    take two bytes a value, and give the same fit as their float32 copy.

    **Sparse rows.** Rows with at least 256 columns, of which at most one in 16 holds a value, are measured as
    sparse rows even if they come in a dense array. All others are measured as dense rows. A value that is not
    stored is 0, and a stored NaN is an error. An empty row joins the center nearest to the origin, or under
    the cosine gets the label -1. `scale` divides, and subtracts nothing. The sample is searched by breathing
    for any number of clusters, unless `effort` is "fast", and drawing it may take one more pass. The criteria
    "gap" and "stability" compare with the same values, shuffled among the rows. The fit needs working memory
    only for the columns that occur in the rows.

    References
    ----------
    .. [1] S. Lloyd, "Least squares quantization in PCM", IEEE Transactions on Information Theory 28, 1982.
    .. [2] D. Arthur and S. Vassilvitskii, "k-means++: the advantages of careful seeding", SODA, 2007.
    .. [3] B. Fritzke, "Breathing K-Means", 2020.
    .. [4] G. Hamerly, "Making k-means even faster", SIAM International Conference on Data Mining, 2010.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import KMeans
    >>> X = np.array([[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]])
    >>> model = KMeans(n_clusters=2).fit(X)
    >>> model.labels_
    array([0, 0, 0, 1, 1, 1], dtype=int32)
    >>> model.cluster_centers_
    array([[ 1.,  2.],
           [10.,  2.]])
    >>> model.predict([[0, 0], [12, 3]])
    array([0, 1], dtype=int32)

    The number of clusters can be left to the fit:

    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(n_samples=600, n_features=5, centers=4, random_state=0)
    >>> KMeans(n_clusters="2:8").fit(X).n_clusters_
    4
    """

    model_class = KMeansModel

    metric = "euclidean"  # for the subclasses, which have no such parameter
    verbose: int = 0
    copy_x = True
    algorithm = "lloyd"
    _added_parameters = ("verbose", "copy_x", "algorithm")
    _modal: ClassVar[bool] = False  # whether a center holds the commonest category of each column
    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "n_clusters": CLUSTER_COUNTS,
        "metric": one_of(*KMEANS_METRICS),
        "criterion": CRITERION,
        "init": one_of(*STARTS) | CENTERS | FUNCTION,
        "n_init": whole(1) | one_of("auto"),
        "effort": EFFORT,
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "scale": one_of(*SCALES),
        "missing": MISSING,
        "gamma": POSITIVE | one_of(None),
        "verbose": VERBOSE,
        "copy_x": SWITCH,
        "algorithm": one_of("lloyd", "elkan"),
    }

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        metric: str = "euclidean",
        criterion: Any = "auto",
        init: Any = "auto",
        n_init: int | str = "auto",
        effort: str = "default",
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
        verbose: int = 0,
        copy_x: bool = True,
        algorithm: str = "lloyd",
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.criterion = criterion
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare
        self.verbose = verbose
        self.copy_x = copy_x
        self.algorithm = algorithm

    def _scaling(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        """Return how the columns are scaled, and the cost of a differing category if that was chosen."""
        if self.metric in UNIT_ROW_METRICS:
            return UnitSphere.of(len(profile.low)), None
        return standardized(profile, self.scale), None

    def takes_scale(self) -> bool:
        return super().takes_scale() and self.metric in SCALED_METRICS

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self.metric in UNIT_ROW_METRICS and (names := dataset.schema.categorical):
            raise InputError(
                f"{dataset.table.form.place}: column {names[0]} holds categories, which have no cosine; "
                "ignore it, or use kprototypes"
            )
        columns, passes = super().encode_columns(dataset)
        return replace(columns, as_directions=self.metric in UNIT_ROW_METRICS), passes

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.metric not in SCALED_METRICS:
            refuse_scaling(self.scale, self.metric)
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            given = "a function that returns" if callable(self.init) else "an array of"
            raise InputError(
                f"init is {given} centers, so there is no K to choose; set n_clusters to the number of "
                "centers"
            )

    def _is_saved(self, name: str, value: Any) -> bool:
        return not (name == "init" and callable(value)) and super()._is_saved(name, value)

    def plan(self, data: FitInput) -> Plan[FitResult[KMeansModel]]:
        """Draw a sample, find a start on it and K if need be, and run Lloyd's iteration on all rows."""
        table, columns = data.table, data.columns
        smallest_k = (candidates(self.n_clusters) or [1])[0]
        refuse_too_few_rows(table, smallest_k)
        given, seed = self._given_starts(data, smallest_k), seed_of(self.random_state)

        why_empty = "zero or missing" if columns.as_directions else "missing"
        drawing_seed = sample_seed(self.n_clusters, seed)
        sizes = self._sample_sizes(table.n_rows, columns)
        profile, sample = yield from profile_and_sample(
            table, columns.category_counts, max(sizes), drawing_seed, why_empty
        )
        scaling, gamma = self._scaling(profile)
        context = sparse_if_mostly_zero(MetricContext(scaling, profile, self._modal), columns.as_directions)
        starts = [context.points_at(centers) for centers in given]
        if data.start:
            starts = [(yield from centers_of(context, data.start))]

        form = RowForm.of(context, starts)
        if form.is_sparse:
            sizes = self._sample_sizes(table.n_rows, columns, sized_columns(context))
        sample = yield from form.sample(sample, max(sizes), drawing_seed, profile)
        search = KMeansSearch(
            form.narrowed(context),
            reweighted(sample, sizes[0]),
            StoppingRule(self.max_iter, form.tolerance(self.tol)),
            seed,
            sample if sizes[1] else None,
            self.chosen_effort(),
            bool(self.verbose),
        )
        starts = [form.narrowed_points(points) for points in starts]
        iteration, choice = yield from form.running(self._search(search, starts, columns.as_directions))

        nearest = iteration.model  # it labels the fitted rows from the bounds that the iterations cached
        centers = form.widened(nearest.centers, context.scaling)
        context = unconstrained(context) if columns.as_directions else context
        model = KMeansModel(
            columns=columns,
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=iteration.n_iter,
            gamma_=gamma,
            selection_=choice.selection,
            converged_=iteration.settled,
            findings=choice.findings,
            early_stop=early_stop_of(iteration, search.effort, self.max_iter),
        )
        return model.fit_result(context, label=form.labeler(nearest, centers))

    def _search(
        self, search: KMeansSearch, starts: list[Array], by_cosine: bool
    ) -> Plan[tuple[IterationResult[NearestCenter], Choice]]:
        """Fit from the first centers of each restart, or else from the start that `init` names."""
        if starts:
            return (yield from search.best_of(len(starts), len(starts[0]), starts)), Choice()
        if isinstance(self.n_clusters, Integral):
            return (yield from search.best_of(self._restarts(), int(self.n_clusters), self.init)), Choice()
        chooser = choose_by_cosine if by_cosine else choose
        return (yield from chooser(search, self.n_clusters, self.criterion, self.init, self._restarts()))

    def _given_starts(self, data: FitInput, count: int) -> list[Block]:
        """Return the first centers of each restart, or none if `init` names a start."""
        if isinstance(self.init, str):
            return []
        starts = [self.init]
        if callable(self.init):
            starts = starts_from(self.init, data, count, self._restarts(), self.random_state, self.copy_x)
        given = [data.columns.block_of(centers, "init") for centers in starts]
        for centers in given:
            if len(centers) != count:
                raise InputError(
                    f"init has {len(centers)} centers, but n_clusters is {count}; make them agree"
                )
        return given

    def _sample_sizes(self, n_rows: int, columns: ColumnEncoding, n_sparse: int = 0) -> tuple[int, int]:
        """Return the size of the sample, and of a larger one that refines the default start; 0 for none.

        Rows that are measured as sparse count as `n_sparse` columns.
        """
        if not isinstance(self.init, str):
            return 0, 0
        count = largest_count(self.n_clusters)
        n_columns = n_sparse or len(columns.schema.columns)
        effort = self.chosen_effort()
        is_default = self.init == "auto" and isinstance(self.n_clusters, Integral)
        if is_default and not n_sparse and splits_and_merges(effort, count, n_rows, columns.category_counts):
            return splitting_size(count, n_columns, effort.rows_per_cluster), 0
        size = sample_size(count, n_columns)
        larger = refining_size(n_rows, n_columns) if is_default else 0
        return size, larger if larger >= 2 * size else 0

    def _restarts(self) -> int:
        """Return the number of restarts that `n_init` stands for."""
        if not isinstance(self.init, str) and not callable(self.init):
            return 1
        if self.n_init == "auto":
            return RANDOM_RESTARTS if callable(self.init) or self.init == "random" else 1
        return int(self.n_init)

    def _explain_empty(self, model: KMeansModel, empty: int) -> Iterator[str]:
        if model.converged_ or (not model.inertia_ and required(model.n_iter_) < self.max_iter):
            yield from super()._explain_empty(model, empty)
        elif required(model.n_iter_) < self.max_iter:
            yield (
                f"{empty:,} of the {model.n_clusters_:,} clusters were empty when the fit stopped; "
                'set effort to "full", or ask for fewer clusters'
            )
        else:
            yield (
                f"{empty:,} of the {model.n_clusters_:,} clusters were empty when the fit reached max_iter; "
                "raise it, or if the data have few distinct rows, ask for fewer clusters"
            )

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        needs = super().memory_needs(data)
        at_once = min(self._restarts(), restarts_at_once(needs.model_values))
        needs = needs._replace(model_values=at_once * needs.model_values)
        if needs.chooses_k or needs.max_clusters <= MANY_CLUSTERS or data.columns.category_counts:
            return needs
        effort, count, n_rows = self.chosen_effort(), needs.max_clusters, data.table.n_rows
        if isinstance(self.init, str) and not (
            self.init == "auto" and splits_and_merges(effort, count, n_rows, ())
        ):
            return needs
        return needs._replace(many_clusters_sample=min(self._sample_sizes(n_rows, data.columns)[0], n_rows))

    def expected_passes(self, data: FitInput) -> tuple[int, int]:
        """Count the profile, the iterations, the last two passes, and those that look for missed clusters."""
        effort, fewest = self.chosen_effort(), self.method_spec().passes[0]
        iterations = max(min(self.max_iter + MAX_OUTLIER_PASSES, effort.max_passes), MAX_OUTLIER_PASSES)
        may_use_index = not effort.converges and largest_count(self.n_clusters) >= MIN_CENTERS
        return fewest, 3 + iterations + MAX_REFILLS * may_use_index + (self._restarts() > 1)


class KPrototypes(KMeans):
    """K-prototypes clustering, for a mix of numeric and categorical columns.

    A row's cost in a cluster is its squared distance on the numeric columns, plus `gamma` for each category
    that differs from the center's [1]_. A center holds means and modes. `transform` returns the cost itself,
    not its root. The fit is otherwise that of `KMeans`.

    Parameters
    ----------
    n_clusters : int, range, str or "auto", default=8
        The number of clusters. Give a range, or text such as "2:20" in which both ends count, to have the
        best number in it chosen. "auto" takes the number that the data show, or else cuts them into three to
        eight segments, and gives outliers no clusters of their own. No seed changes the choice.
    criterion : str or list of str, default="auto"
        How the number of clusters is chosen, if `n_clusters` leaves it open: "auto", "calinski_harabasz",
        "silhouette", "lerman", "hartigan", "jump", "gap", "average_distance" or "stability". The last three
        are slow, and are computed only when named. In a list the first decides, and "all" computes every one.
    gamma : float, default=None
        What a differing category adds to the squared distance. By default it is half the mean standard
        deviation of the numeric columns after scaling, or 1 if that is zero.
    init : str or array-like of shape (n_clusters, n_features), default="auto"
        How the first centers are found. "auto" searches a sample thoroughly, by adding and removing centers,
        so that restarts are seldom needed. "k-means++", "random", "maxmin", "anomalous" and "build" only pick
        seeds from the sample. An array gives the centers, in the form of `cluster_centers_`.
    n_init : int or "auto", default="auto"
        The number of restarts, of which the one with the least inertia is kept. They share their passes over
        the data. "auto" means 10 if `init` is "random", and otherwise 1.
    effort : {"fast", "default", "full"}, default="default"
        How hard the fit works if `init` is "auto". "full" iterates until it converges, which takes a hundred
        passes or more where clusters overlap. "default" stops when another pass no longer pays, after nine at
        most, and "fast" after three. The labels are always the exact nearest centers.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    tol : float, default=1e-4
        The fit stops when the squared shifts of the centers in one iteration add up to at most `tol` times
        the mean variance of a column.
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
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a lazy Dask array.
    inertia_ : float
        The weighted sum of the rows' costs in their clusters.
    gamma_ : float
        The value of `gamma` that was used.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters, whether given or chosen.
    selection_ : dict
        Each criterion's values and its best K, and whether the data show any structure. It is set only if K
        was chosen.
    n_iter_ : int
        The number of iterations on all rows.
    converged_ : bool
        Whether the fit converged, and was not stopped by `effort` or `max_iter`.
    n_passes_ : int
        How many times the fit went over all rows.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in the fit.
    feature_names_in_ : ndarray of str
        The names of the columns in use. It is set only if the input names its columns.

    Notes
    -----
    Of equally common categories, a center takes the first in sorted order. The default start also tries other
    categories for each center, because a mode holds on to the rows that share it.

    References
    ----------
    .. [1] Z. Huang, "Extensions to the k-means algorithm for clustering large data sets with categorical
       values", Data Mining and Knowledge Discovery 2, 1998.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import KPrototypes
    >>> people = pd.DataFrame({"age": [23, 25, 27, 61, 64, 67], "channel": ["app"] * 3 + ["shop"] * 3})
    >>> model = KPrototypes(n_clusters=2).fit(people)
    >>> sorted(model.cluster_centers_.tolist())
    [[25.0, 'app'], [64.0, 'shop']]
    """

    _modal = True
    _transform_is_squared = True

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        criterion: Any = "auto",
        gamma: float | None = None,
        init: Any = "auto",
        n_init: int | str = "auto",
        effort: str = "default",
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.criterion = criterion
        self.gamma = gamma
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def _scaling(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        deviations = np.sqrt(profile.variances) * numeric_factors(profile, self.scale)
        gamma = float(self.gamma or (deviations.mean() / 2 if deviations.any() else 1))
        return by_mismatch(profile, self.scale, gamma), gamma


class KModes(KMeans):
    """K-modes clustering, for categorical columns.

    A row's cost in a cluster is the number of columns in which it differs from the center, and a center holds
    the commonest category of each column [1]_. Every column is read as categories, numbers too. `transform`
    returns these counts. The fit is that of `KMeans`, and stops when no mode changes.

    Parameters
    ----------
    n_clusters : int, range, str or "auto", default=8
        The number of clusters. Give a range, or text such as "2:20" in which both ends count, to have the
        best number in it chosen. "auto" takes the number that the data show, or else cuts them into three to
        eight segments, and gives outliers no clusters of their own. No seed changes the choice.
    criterion : str or list of str, default="auto"
        How the number of clusters is chosen, if `n_clusters` leaves it open: "auto", "calinski_harabasz",
        "silhouette", "lerman", "hartigan", "jump", "gap", "average_distance" or "stability". The last three
        are slow, and are computed only when named. In a list the first decides, and "all" computes every one.
    init : str or array-like of shape (n_clusters, n_features), default="auto"
        How the first centers are found. "auto" searches a sample thoroughly, by adding and removing centers,
        so that restarts are seldom needed. "k-means++", "random", "maxmin", "anomalous" and "build" only pick
        seeds from the sample. An array gives the centers, in the form of `cluster_centers_`.
    n_init : int or "auto", default="auto"
        The number of restarts, of which the one with the least inertia is kept. They share their passes over
        the data. "auto" means 10 if `init` is "random", and otherwise 1.
    effort : {"fast", "default", "full"}, default="default"
        How hard the fit works if `init` is "auto". "full" iterates until it converges, which takes a hundred
        passes or more where clusters overlap. "default" stops when another pass no longer pays, after nine at
        most, and "fast" after three. The labels are always the exact nearest centers.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    random_state : int, numpy.random.Generator, RandomState or None, default=0
        The seed for the sample and the start. None gives another result each time.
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
        The commonest category of each column in each cluster, as an object array.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a lazy Dask array.
    inertia_ : float
        The weighted number of values that differ from their cluster's mode.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters, whether given or chosen.
    selection_ : dict
        Each criterion's values and its best K, and whether the data show any structure. It is set only if K
        was chosen.
    n_iter_ : int
        The number of iterations on all rows.
    converged_ : bool
        Whether the fit converged, and was not stopped by `effort` or `max_iter`.
    n_passes_ : int
        How many times the fit went over all rows.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in the fit.
    feature_names_in_ : ndarray of str
        The names of the columns in use. It is set only if the input names its columns.

    Notes
    -----
    Of equally common categories, a center takes the first in sorted order. With more than 4,096 rows and up
    to 64 clusters, the default start searches by Fränti's random swap, unless `effort` is "full". Since
    numbers are read as categories, the estimator fails scikit-learn's check on continuous blobs.

    References
    ----------
    .. [1] Z. Huang, "Extensions to the k-means algorithm for clustering large data sets with categorical
       values", Data Mining and Knowledge Discovery 2, 1998.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import KModes
    >>> colors = ["red", "red", "red", "blue", "blue", "green"]
    >>> shirts = pd.DataFrame({"color": colors, "size": ["S", "S", "M", "L", "L", "L"]})
    >>> model = KModes(n_clusters=2).fit(shirts)
    >>> sorted(model.cluster_centers_.tolist())
    [['blue', 'L'], ['red', 'S']]
    >>> model.inertia_
    2.0
    """

    _modal = True
    _transform_is_squared = True
    tol = 0.0

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        criterion: Any = "auto",
        init: Any = "auto",
        n_init: int | str = "auto",
        effort: str = "default",
        max_iter: int = 300,
        random_state: Any = 0,
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.criterion = criterion
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.missing = missing
        self.prepare = prepare

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset.table)

    def _scaling(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        return by_mismatch(profile, "none", 1), None


def unconstrained(context: MetricContext) -> MetricContext:
    """Return a context in which rows of unit length are plain points, whose centers are their means.

    Every index of quality supposes that the scatter is measured about the means.
    """
    plain = standardized(context.profile, "none")
    return replace(context, scaling=replace(plain, is_sparse=context.scaling.is_sparse))


def choose_by_cosine(
    search: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[IterationResult[NearestCenter], Choice]]:
    """Choose K with the rows as plain points, and then fit it with centers of unit length.

    The cosine error falls most with the first few clusters, so the criteria would stop too early on it.
    """
    plain = replace(search, context=unconstrained(search.context), stop=StoppingRule(0, 0))
    chosen, choice = yield from choose(plain, n_clusters, criterion, "auto", 1)
    points = search.context.scaling.allowed(chosen.model.points)
    start = points if init == "auto" and restarts == 1 else init
    return (yield from search.best_of(restarts, len(points), start)), choice
