"""The public internal indices say how well given labels fit the rows.

`Scorer` runs the passes, for these functions and for `dclust score`. There are at most two in all, since the
profile that sets the scaling shares the first. The formulas are in `dclust.algorithms.indices`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dclust.algorithms.contingency import Contingency, CrossTabulation
from dclust.algorithms.indices import MAX_EXACT_COLUMNS, IndexPasses, Indices, Requests, run_requests
from dclust.algorithms.moments import PartitionMoments, Scatter
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset, Schema
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import SCALES, FeatureScaling, by_mismatch, standardized
from dclust.distance.catalog import FEATURE_METRICS, metric_for
from dclust.engine.executor import Executor
from dclust.engine.per_row import LabelCounts, NoiseAsCluster, labeled
from dclust.engine.reduction import Fused, Plan, once, together
from dclust.engine.sources import with_known_lengths
from dclust.engine.sparse import MIN_COLUMNS
from dclust.errors import InputError
from dclust.io.inputs import DataLike, as_dataset
from dclust.io.labels.codes import Attached, Labels, labels_alone, with_labels
from dclust.io.labels.open import LabelsLike, open_labels

if TYPE_CHECKING:
    from dclust.algorithms.density_validity import ValiditySample

# Why each index may be undefined, and what to do about it.
_UNDEFINED = {
    "lerman": "all rows are equally far from their center; use another index",
    "lerman_exact": (
        f"it needs at most {MAX_EXACT_COLUMNS:,} columns, all numeric and complete, a cluster of "
        "several rows, and distances that differ; use lerman"
    ),
    "calinski_harabasz": (
        "the rows within each cluster are all equal, or the rows' number or total weight is no more than the "
        "number of clusters; use another index"
    ),
    "davies_bouldin": "two clusters have the same center; use another index",
    "dbcv": "there are too many clusters for a sample to hold some rows of each; use another index",
    "explained_scatter": "all rows are equal; check the input",
}


class Scores(NamedTuple):
    """This is all that `Scorer` found, with the number of passes that it took."""

    indices: Indices
    partition: PartitionMoments
    agreement: Contingency | None  # the table of the labels against the true ones, if those were given
    passes: int
    agreement_with_noise: Contingency | None = None  # the same, with the noise as one more cluster
    n_noise: int = 0  # the rows that have values but no label, if they were counted


@dataclass(frozen=True)
class Scorer:
    """This class holds the settings for scoring given labels, and runs the passes.

    With `gamma` the distance is that of k-prototypes, and otherwise that of K-Means. `wanted` names the
    indices to compute, by default all. DBCV is computed if a `metric` is given for it, or with
    `judges_noise` if any row is noise.
    """

    scale: str = "none"
    gamma: float | None = None
    seed: int = 0
    sample_size: int | None = None
    wanted: Collection[str] | None = None
    metric: str | None = None
    metric_params: Mapping[str, Any] = field(default_factory=dict)
    judges_noise: bool = False

    def __post_init__(self) -> None:
        if self.metric is not None:
            self._check_metric()
        if self.scale not in SCALES:
            raise InputError(f"scale is {self.scale!r}; give one of {', '.join(SCALES)}")
        if self.gamma is not None and not (isinstance(self.gamma, Real) and 0 < self.gamma <= 1e100):
            raise InputError(f"gamma is {self.gamma!r}; give a positive number, up to 1e100")
        if not isinstance(self.seed, Integral):
            raise InputError(f"random_state is {self.seed!r}; give a whole number")
        if self.sample_size is not None and not (
            isinstance(self.sample_size, Integral) and self.sample_size > 1
        ):
            raise InputError(f"sample_size is {self.sample_size!r}; give a whole number of at least 2")

    def score(self, dataset: Dataset, labels: Labels, truth: Labels | None = None) -> Scores:
        """Compute the indices of the labels, and in the same passes their table against `truth`."""
        table = with_labels(dataset.table, [labels, truth] if truth else [labels])
        _check_count(len(labels.classes), labels.place, "")
        plans: list[Plan[Any]] = [labeled(Attached(0), self._plan(dataset, labels))]
        if truth:
            clusters = Attached(0), NoiseAsCluster(len(labels.classes), Attached(0))
            plans += [once(CrossTabulation(each, Attached(1))) for each in clusters]
        with Executor(table, (len(labels.classes) + 16) * (len(dataset.schema.columns) + 8)) as executor:
            (indices, partition, n_noise), *tables = executor.run(together(plans))
        agreement, with_noise = tables or (None, None)
        return Scores(indices, partition, agreement, executor.passes, with_noise, n_noise)

    def _check_metric(self) -> None:
        from dclust.algorithms.spaces import ALIASES, TURNS

        known, options = (*FEATURE_METRICS, "haversine", *ALIASES), self.metric_params
        if self.metric not in known:
            raise InputError(f"metric is {self.metric!r}; give one of {', '.join(known)}")
        is_known = isinstance(options, Mapping) and set(options) <= {"p", "unit"}
        if not is_known or options.get("unit") not in (None, *TURNS) or not _is_power(options.get("p", 2)):
            raise InputError(
                f"metric_params is {options!r}; give a dict with 'p', which is a number from 1, or with "
                "'unit', which is 'degrees' or 'radians'"
            )

    def _plan(self, dataset: Dataset, labels: Labels) -> Plan[tuple[Indices, PartitionMoments, int]]:
        counts, width = dataset.schema.category_counts, len(dataset.schema.columns)
        passes = IndexPasses(
            len(labels.classes), counts, width, int(self.seed), self.wanted, self.sample_size
        )
        if dataset.table.is_sparse and width >= MIN_COLUMNS and not self.metric:
            return (yield from self._plan_for_sparse_rows(passes, labels))
        requests = passes.first_requests()
        if self.metric or self.judges_noise:
            requests |= self._density_sample(dataset, labels).requests()
            requests |= {"profile": Profiling(counts), "counts": LabelCounts(len(labels.classes))}
        partition, scaling, results = yield from self.first_pass(dataset.schema, requests)
        _check_count(len(partition), labels.place, " with values and weight")
        indices = yield from passes.finish(Scatter(partition, scaling, self.gamma is not None), results)
        n_noise = int(results["counts"][0]) if "counts" in results else 0
        if self.metric or n_noise:
            indices["dbcv"] = self._dbcv(dataset, labels, partition, scaling, results)
        return indices, partition, n_noise

    def _density_sample(self, dataset: Dataset, labels: Labels) -> "ValiditySample":
        from dclust.algorithms.density_validity import ValiditySample  # a plain fit does without its kernels

        width = len(dataset.schema.columns) + sum(dataset.schema.category_counts)
        return ValiditySample(len(labels.classes), width, int(self.seed), self.sample_size)

    def _dbcv(
        self,
        dataset: Dataset,
        labels: Labels,
        partition: PartitionMoments,
        scaling: FeatureScaling,
        results: dict[str, Any],
    ) -> float | None:
        """Compute the density-based index from the results of the first pass."""
        from dclust.algorithms.spaces import ALIASES, space_for

        if (sample := results.get("density sample")) is None:
            return None
        metric, place = ALIASES.get(self.metric or "l2", self.metric or ""), dataset.table.form.place
        if metric not in ("euclidean", "sqeuclidean", "haversine"):
            metric_for(metric, dataset.schema, place)
        if metric == "cosine":
            results = results | {"density sample": sample._replace(block=sample.block.as_directions())}
        context = MetricContext(scaling, results["profile"], modal=False)
        space = space_for(metric, self.metric_params, dataset.schema, context, sample.block, place)
        return self._density_sample(dataset, labels).finish(partition, scaling, results, space).dbcv

    def _plan_for_sparse_rows(
        self, passes: IndexPasses, labels: Labels
    ) -> Plan[tuple[Indices, PartitionMoments, int]]:
        """Profile the rows first, since the sums of sparse rows need their ranges. DBCV is left out."""
        profile, counts = yield Fused([Profiling(()), LabelCounts(len(labels.classes))])
        if not profile.n_counted:
            _check_count(0, labels.place, " with values and weight")
        indices, partition = yield from passes.run(
            MetricContext(self._scaling(profile), profile, modal=False)
        )
        _check_count(len(partition), labels.place, " with values and weight")
        n_noise = int(counts[0]) if self.judges_noise else 0
        return indices | ({"dbcv": None} if n_noise else {}), partition, n_noise

    def first_pass(
        self, schema: Schema, requests: Requests
    ) -> Plan[tuple[PartitionMoments, FeatureScaling, dict[str, Any]]]:
        """Run the requests, which must include "moments", and the profile if the scaling needs it.

        The plan returns the partition's moments, the scaling, and all results by name.
        """
        needs_profile = schema.categories or self.scale != "none"
        results = yield from run_requests(
            requests | ({"profile": Profiling(schema.category_counts)} if needs_profile else {})
        )
        plain = FeatureScaling.of_numbers(np.ones(len(schema.columns)))
        return (
            PartitionMoments.of(results["moments"]),
            self._scaling(results["profile"]) if needs_profile else plain,
            results,
        )

    def _scaling(self, profile: Profile) -> FeatureScaling:
        if self.gamma is None:
            return standardized(profile, self.scale)
        return by_mismatch(profile, self.scale, float(self.gamma))


def open_labeled(X: DataLike, labels: LabelsLike, sample_weight: ArrayLike | None) -> tuple[Dataset, Labels]:
    """Open a user's rows and labels, and check that they have the same length."""
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, table=with_known_lengths(dataset.table))
    return dataset, open_labels(labels, n_rows=dataset.n_rows)


def cross_tabulate(first: Labels, second: Labels, *, counts_noise: bool = False) -> Contingency:
    """Count the contingency table of two labelings, in one pass."""
    with Executor(labels_alone([first, second]), single_pass=True) as executor:
        return executor.reduce(CrossTabulation(Attached(0), Attached(1), counts_noise))


def _is_power(value: Any) -> bool:
    return isinstance(value, Real) and float(value) >= 1


def _check_count(n_clusters: int, place: str, which: str) -> None:
    if n_clusters < 2:
        cause = f"all labeled rows{which} are in one cluster" if n_clusters else f"no row{which} has a label"
        raise InputError(f"{place}: {cause}; an index needs at least two clusters")


# The public functions.


def internal_indices(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> Indices:
    """Compute all internal indices in two passes over the rows.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.
    sample_size : int, default=None
        The number of rows in the silhouette's sample. By default it is 2,000, or fewer for very wide data.
    random_state : int, default=0
        The seed of the sample.

    Returns
    -------
    dict of str to float or None
        Each index under the name of its function, or None if it is undefined. There are also
        "within_scatter", and "silhouette_error", which is the standard error of the sampled silhouette.

    Notes
    -----
    These notes hold for the single indices too.

    - A row with missing values is measured on the values that it has. A row with none is left out.
    - The scaling is found from all rows, whether or not they have a label, as in a fit.
    - Weights that average under 0.1 are taken as shares, and the mean weight then stands for one row.
    - Categories are measured as standardized dummy columns, or with `gamma` by their mismatches with the
      modes.

    `calinski_harabasz`, `explained_scatter`, `silhouette` and `dbcv` need one pass each, and the others two.
    Past 64 columns, "lerman_exact" is left out once the rows times the squared number of columns exceed about
    4e9. The function `lerman_exact` still computes it. DBCV is not included: call `dbcv`.

    References
    ----------
    .. [1] I. Lerman, J. Pinto da Costa and H. Silva, "Validation of Very Large Data Sets Clustering by Means
       of a Nonparametric Linear Criterion".
    .. [2] L. Kaufman and P. Rousseeuw, "Finding Groups in Data", Wiley, 1990.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> found = metrics.internal_indices(X, [0, 0, 1, 1])
    >>> round(found["within_scatter"], 3), round(found["silhouette"], 3)
    (4.0, 0.798)
    """
    return _indices(X, labels, sample_weight, Scorer(scale, gamma, random_state, sample_size))


def lerman(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
) -> float:
    """Compute the linear form of Lerman's criterion.

    It compares the scatter within the clusters with what rows grouped by chance would have, in standard
    deviations.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, which is 1 by default.

    Returns
    -------
    float
        The criterion. Lower is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or all rows are equally far from their mean.

    Notes
    -----
    Let cluster l have n_l of the n rows and the scatter W_l. Let mu and lambda be the mean and the standard
    deviation of the rows' squared distances to the center of all rows. The criterion is ``sum(n_l (W_l - n_l
    mu)) / (lambda sqrt(r s))``, where r is the sum of the squares of n_l, and s is n^2 - r. Centers always
    hold the modes of categorical columns.

    It is lowest at the true number of clusters if they are about equally far from one another. Otherwise it
    prefers a coarser grouping. With k-prototypes and `gamma=1` on the Statlog sets australian, segment and
    shuttle, it picks 2, 4 and 2 clusters, or 3, 6 and 3 after z-scoring, where the paper gives 2, 7 and 7.
    Shuttle is here the test part of 14,500 rows, whereas the paper has the other 43,500.
    `benchmarks/choosing.py` computes those curves.

    References
    ----------
    .. [1] I. Lerman, J. Pinto da Costa and H. Silva, "Validation of Very Large Data Sets Clustering by Means
       of a Nonparametric Linear Criterion", equation 29.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.lerman(X, [0, 0, 1, 1]), 3)
    -2.5
    """
    return _index("lerman", X, labels, sample_weight, Scorer(scale, gamma))


def lerman_exact(
    X: DataLike, labels: LabelsLike, *, sample_weight: ArrayLike | None = None, scale: str = "none"
) -> float:
    """Compute the classical Lerman criterion, which is defined on all pairs of rows, in linear time.

    It sums the standardized squared distances of the pairs within clusters. That sum has a closed form, so no
    pair is visited.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.

    Returns
    -------
    float
        The criterion. Lower is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or `X` has categories, missing values or over 2,048 columns.

    Notes
    -----
    Of the f pairs of rows in all, r lie within clusters and s between them. The sum is divided by ``sqrt(r s
    / f)``.

    References
    ----------
    .. [1] I. Lerman, J. Pinto da Costa and H. Silva, "Validation of Very Large Data Sets Clustering by Means
       of a Nonparametric Linear Criterion", equation 10.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.lerman_exact(X, [0, 0, 1, 1]), 3)
    -2.19
    """
    return _index("lerman_exact", X, labels, sample_weight, Scorer(scale))


def calinski_harabasz(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
) -> float:
    """Compute the Calinski-Harabasz index.

    It is the scatter between the clusters divided by the scatter within them, each per degree of freedom.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.

    Returns
    -------
    float
        The index. Higher is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or there is no scatter within them.

    Notes
    -----
    For n rows in K clusters, with the total scatter T and the scatter W within the clusters, the index is
    ``((T - W) / (K - 1)) / (W / (n - K))``. Where W is 0, scikit-learn returns a number, and this function
    raises an error.

    References
    ----------
    .. [1] T. Calinski and J. Harabasz, "A dendrite method for cluster analysis", Communications in Statistics
       3, 1974.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.calinski_harabasz(X, [0, 0, 1, 1]), 3)
    50.0
    """
    return _index("calinski_harabasz", X, labels, sample_weight, Scorer(scale, gamma))


def davies_bouldin(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
) -> float:
    """Compute the Davies-Bouldin index.

    For two clusters, the sum of their radii is divided by the distance between their centers. The index is
    the mean, over the clusters, of the largest such ratio.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.

    Returns
    -------
    float
        The index, from 0. Lower is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or two of them have the same center.

    Notes
    -----
    Where two centers coincide, scikit-learn returns a number, and this function raises an error.

    References
    ----------
    .. [1] scikit-learn's `sklearn.metrics.davies_bouldin_score`, which computes the same index.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.davies_bouldin(X, [0, 0, 1, 1]), 3)
    0.2
    """
    return _index("davies_bouldin", X, labels, sample_weight, Scorer(scale, gamma))


def squared_silhouette(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
) -> float:
    """Compute the mean silhouette width under squared distances, exactly and on all rows.

    Mean squared distances follow from the clusters' centers and scatters, so this needs no pairs of rows.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.

    Returns
    -------
    float
        The mean width, from -1 to 1. Higher is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters.

    References
    ----------
    .. [1] L. Kaufman and P. Rousseeuw, "Finding Groups in Data", Wiley, 1990.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.squared_silhouette(X, [0, 0, 1, 1]), 3)
    0.959
    """
    return _index("squared_silhouette", X, labels, sample_weight, Scorer(scale, gamma))


def silhouette(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> float:
    """Estimate the mean silhouette width from a sample that is stratified by cluster.

    The result is exact if there are at most `sample_size` rows. `internal_indices` also gives its standard
    error.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.
    sample_size : int, default=None
        The number of rows in the silhouette's sample. By default it is 2,000, or fewer for very wide data.
    random_state : int, default=0
        The seed of the sample.

    Returns
    -------
    float
        The mean width, from -1 to 1. Higher is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters.

    Notes
    -----
    The sample is drawn by weight, and is topped up to between 8 and 50 rows of each cluster. Past 134 columns
    it shrinks, to no fewer than 250 rows. The standard error covers both roles of a sampled row: its own
    width, and its part in the mean distances of the others.

    With hundreds of clusters the estimate is a little too low, by more than its standard error, because each
    row's nearest cluster is picked from noisy means. Raise `sample_size`, or use `squared_silhouette`.

    References
    ----------
    .. [1] L. Kaufman and P. Rousseeuw, "Finding Groups in Data", Wiley, 1990.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.silhouette(X, [0, 0, 1, 1]), 3)
    0.798
    """
    return _index("silhouette", X, labels, sample_weight, Scorer(scale, gamma, random_state, sample_size))


def explained_scatter(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    gamma: float | None = None,
) -> float:
    """Compute the fraction of the data's scatter that the clusters' centers account for.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Noise (-1) and missing labels are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    gamma : float, default=None
        The cost of each category that differs, as in `KPrototypes`. By default categories are measured as in
        `KMeans`.

    Returns
    -------
    float
        The fraction, from 0 to 1. Higher is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or all rows are equal.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 7.2.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import metrics
    >>> X = np.array([[0.0], [2.0], [10.0], [12.0]])
    >>> round(metrics.explained_scatter(X, [0, 0, 1, 1]), 3)
    0.962
    """
    return _index("explained_scatter", X, labels, sample_weight, Scorer(scale, gamma))


def dbcv(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    metric: str = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    scale: str = "none",
    sample_size: int | None = None,
    random_state: int = 0,
) -> float:
    """Compute the density-based validity index, DBCV, which suits clusters of any shape and allows for noise.

    Each cluster's validity compares the narrowest gap to another cluster with the widest gap inside it. The
    index is the mean over all rows, in which noise and clusters of a single row count as 0. It is exact if
    there are at most `sample_size` rows. Otherwise it is computed on a sample that has some rows of each
    cluster. Gaps depend on the number of rows, so compare only indices of the same sample size.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes. Under the Euclidean distance, a missing value counts
        as its cluster's mean.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. A row that is labeled -1, or has no label, is
        noise. Rows without values are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats. Equal rows count as one that has the
        weight of them all.
    metric : str, default="euclidean"
        The distance between rows: any that `HDBSCAN` takes for features, such as "manhattan", "cosine",
        "gower" or "haversine". Give the one that the fit used.
    metric_params : dict, default=None
        The options of the metric, as in `HDBSCAN`: "p" for "minkowski", and "unit" for "haversine".
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used. It has no effect on
        a metric that takes no scaling, such as "cosine" or "haversine".
    sample_size : int, default=None
        The number of rows in the sample. By default it is 4,000, or fewer past 33 columns.
    random_state : int, default=0
        The seed of the sample.

    Returns
    -------
    float
        The index, from -1 to 1. Higher is better.

    Raises
    ------
    InputError
        If there are fewer than two clusters, or too many: over about 7,000 in two columns, or 2,000 in 100.

    Notes
    -----
    The index expects empty space between clusters. Round clusters that touch get a negative value, however
    real they are. It depends on the number of columns, so a precomputed matrix has no DBCV.

    The paper leaves ties in a cluster's spanning tree open. Here a row is joined to the densest of its
    equally near neighbors, so other programs may give somewhat different values.

    References
    ----------
    .. [1] D. Moulavi, P. Jaskowiak, R. Campello, A. Zimek and J. Sander, "Density-Based Clustering
       Validation", SIAM International Conference on Data Mining, 2014.

    Examples
    --------
    Two rings are good clusters by density, although their silhouette is low.

    >>> from sklearn.datasets import make_circles
    >>> from dclust import metrics
    >>> X, rings = make_circles(500, factor=0.4, noise=0.03, random_state=0)
    >>> metrics.dbcv(X, rings) > 0.5, metrics.silhouette(X, rings) < 0.2
    (True, True)
    """
    scorer = Scorer(scale, None, random_state, sample_size, (), str(metric), metric_params or {})
    return _defined("dbcv", _indices(X, labels, sample_weight, scorer))


def _index(
    name: str, X: DataLike, labels: LabelsLike, sample_weight: ArrayLike | None, scorer: Scorer
) -> float:
    """Compute one index, and raise InputError with the reason if it is undefined."""
    return _defined(name, _indices(X, labels, sample_weight, replace(scorer, wanted=[name])))


def _defined(name: str, indices: Indices) -> float:
    if (value := indices[name]) is None:
        raise InputError(
            f"{name} is undefined here: {_UNDEFINED.get(name, 'it overflows; rescale the columns')}"
        )
    return value


def _indices(X: DataLike, labels: LabelsLike, sample_weight: ArrayLike | None, scorer: Scorer) -> Indices:
    return scorer.score(*open_labeled(X, labels, sample_weight)).indices
