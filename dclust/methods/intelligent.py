"""Intelligent K-Means, or iK-Means, takes its number of clusters and its start from anomalous patterns.

The patterns are found on a sample, to which the outermost rows have been added. Those that are large enough
start Lloyd's iteration on all rows, whose first pass also lists the rows of the small ones as anomalies. The
method is from Mirkin's *Clustering: A Data Recovery Approach*.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.continuation import centers_of
from dclust.algorithms.effort import FULL, early_stop_of
from dclust.algorithms.lloyd import AcceleratedLloyd, StoppingRule, lloyd
from dclust.algorithms.outliers import Outliers, join_outliers
from dclust.algorithms.sample import in_row_order, sample_size
from dclust.algorithms.seeding import Patterns, anomalous_patterns, completed
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.model import FitResult
from dclust.base.parameters import (
    EFFORT,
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
from dclust.data.centers import Centers, MetricContext
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import SCALES, standardized
from dclust.engine.block import Array, Block
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.engine.sampling import SampledRows
from dclust.errors import DclustWarning
from dclust.io.column_encoding import FitInput
from dclust.kernels.distances import first_takers

MAX_LISTED = 1000  # anomalies in `anomalies_`
MAX_SMALL_PATTERNS = 64  # all rows are tried against at most this many small patterns, the heaviest
OUTERMOST_ROWS = 1024  # outliers added to the sample
DEFAULT_FRACTION = 1 / 200  # of the total weight, which a pattern needs to be a cluster
MAX_NAMED = 10  # anomalies named in the findings
_PROPER_FRACTION = Constraint(
    lambda value: NOT_NEGATIVE.allows(value) and 0 < value < 1, "a share between 0 and 1"
)


@record
class IntelligentModel(CentroidModel):
    """The centers of iK-Means, and the anomalous patterns from which they started."""

    n_anomalies_: int
    anomalies_: Array = stored("anomalies")
    pattern_sizes_: Array = stored("pattern_sizes")
    pattern_contributions_: Array = stored("pattern_contributions")


class IntelligentKMeans(CentroidEstimator[IntelligentModel]):
    """Mirkin's intelligent K-Means, which finds the number of clusters and lists anomalous rows.

    Groups of rows that lie far from the grand mean, called anomalous patterns, are peeled off the data one by
    one [1]_. The large ones start K-Means, and the rows of the small ones are listed as anomalies.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        The number of clusters, which start from that many of the largest patterns. "auto" keeps every pattern
        of at least `min_size`.
    min_size : int, float or "auto", default="auto"
        A pattern smaller than this is set aside as anomalous. An integer counts rows, by their weight, and a
        number below 1 is a fraction of all rows. "auto" means 2 rows, or one row in 200 if that is more.
    max_clusters : int, default=100
        The largest number of clusters that `n_clusters="auto"` keeps.
    effort : {"fast", "default", "full"}, default="default"
        When the iteration on all rows stops, as in `KMeans`. "full" runs until it
        converges, and the others stop when another pass no longer pays.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    tol : float, default=1e-4
        The fit stops when the squared shifts of the centers in one iteration add up to at most `tol` times
        the mean variance of a column.
    random_state : int, numpy.random.Generator, RandomState or None, default=0
        The seed for the sample in which patterns are sought. It has no effect if the sample holds all rows.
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
        The weighted sum of the squared distances from the rows to their centers, after scaling.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters, whether given or chosen.
    anomalies_ : ndarray of int64
        The numbers of the rows that were set aside, counting from 0 and in order. At most the 1,000 farthest
        from the grand mean are listed. They start no cluster, but are labeled like any other row.
    n_anomalies_ : int
        The number of rows that were set aside, whether listed or not.
    pattern_sizes_ : ndarray of shape (n_patterns,)
        The weight of each pattern, in the order in which they were found.
    pattern_contributions_ : ndarray of shape (n_patterns,)
        The fraction of the scatter about the grand mean that each pattern explains.
    n_iter_ : int
        The number of iterations on all rows.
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
    A pattern starts at the row farthest from the grand mean. It holds the rows that are nearer to its center
    than to the grand mean, and its center moves to their mean until they no longer change. At most 4,096
    patterns are sought, and fewer on wide rows.

    If the sample does not hold all rows, one more pass adds the 1,024 rows farthest from the grand mean to
    it, and the patterns' sizes are estimates. Every other row then belongs to the first pattern that would
    take it, among the large ones and the 64 heaviest small ones. A row that none takes is set aside too.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", CRC Press.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import IntelligentKMeans
    >>> X = np.array([[-9, 0], [-10, 1], [-11, 0], [9, 0], [10, 1], [11, 0], [0, 14]])
    >>> model = IntelligentKMeans().fit(X)
    >>> model.n_clusters_
    2
    >>> model.anomalies_.tolist()
    [6]
    """

    model_class = IntelligentModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1) | one_of("auto", None),
        "min_size": whole(1) | _PROPER_FRACTION | one_of("auto"),
        "max_clusters": whole(1),
        "effort": EFFORT,
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "scale": one_of(*SCALES),
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: Any = "auto",
        *,
        min_size: Any = "auto",
        max_clusters: int = 100,
        effort: str = "default",
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.min_size = min_size
        self.max_clusters = max_clusters
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def plan(self, data: FitInput) -> Plan[FitResult[IntelligentModel]]:
        table, columns = data.table, data.columns
        requested = int(self.n_clusters) if isinstance(self.n_clusters, Integral) else 0
        refuse_too_few_rows(table, requested)
        size = sample_size(requested or 1, len(columns.schema.columns))
        profile, sample = yield from profile_and_sample(
            table, columns.category_counts, size, seed_of(self.random_state)
        )
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        # Where the sample holds all rows, they are so few that converging costs little.
        effort = FULL if size >= profile.n_counted else self.chosen_effort()
        steps = AcceleratedLloyd(context, self.tol, sample=sample, effort=effort)
        if len(sample.rows) < profile.n_counted:
            sample = yield from with_outermost(context, sample)
        current_progress().begin("Peeling off patterns", None)
        rows = in_row_order(sample)
        patterns = anomalous_patterns(context, rows)

        is_small = patterns.weights < self._min_weight(profile) * (1 - 1e-12)
        n_large = int(np.count_nonzero(~is_small))
        kept = patterns.heaviest(requested or min(max(n_large, 1), self.max_clusters))
        is_small[kept] = False
        if data.start:
            seeds = yield from centers_of(context, data.start)
        else:
            seeds = completed(context, rows, patterns.points[kept], requested)
        plans: list[Plan[Any]] = [
            lloyd(context, seeds, StoppingRule(self.max_iter, self.tol))
            if effort.converges
            else steps.run(seeds, min(self.max_iter, effort.max_passes)),
            once(FindAnomalies.of(context, patterns, is_small, np.sort(sample.rows))),
        ]
        run, anomalies = yield from together(plans)

        doubts = [] if requested else _doubts(patterns, n_large, self.max_clusters)
        for doubt in doubts:
            warnings.warn(doubt, DclustWarning, stacklevel=2)
        nearest = run.model
        model = IntelligentModel(
            columns=columns,
            n_clusters_=len(nearest.centers),
            centers=nearest.centers,
            n_iter_=run.n_iter,
            findings=[*_findings(patterns, len(kept), anomalies), *doubts],
            early_stop=early_stop_of(run, effort, self.max_iter),
            n_anomalies_=anomalies.n_rows,
            anomalies_=np.sort(anomalies.rows),
            pattern_sizes_=patterns.weights,
            pattern_contributions_=patterns.contributions,
        )
        return model.fit_result(context, nearest)

    def _min_weight(self, profile: Profile) -> float:
        """Return the weight that `min_size` stands for."""
        if self.min_size == "auto":
            two_rows = 2 * min(profile.weight / profile.n_counted, 1)  # weights may add up to 1
            return max(two_rows, DEFAULT_FRACTION * profile.weight)
        return float(self.min_size * (profile.weight if self.min_size < 1 else 1))


def with_outermost(context: MetricContext, sample: SampledRows) -> Plan[SampledRows]:
    """Add to a sample the rows farthest from the grand mean, which it would miss. They are in no order."""
    origin = context.centers(context.grand_center[np.newaxis])
    outliers = yield Outliers(OUTERMOST_ROWS, partial(_distances_from, origin))
    block, rows, _ = join_outliers(sample.block, sample.rows, outliers)
    return SampledRows(block, rows, np.ones(len(rows)))


def _distances_from(origin: Centers, block: Block) -> Array:
    return np.asarray(origin.to_all(block)[:, 0] * (block.row_weights > 0))


class Anomalies(NamedTuple):
    """The number of rows that are set aside, and a list of the most anomalous."""

    n_rows: int
    rows: Array  # global numbers of those farthest from the grand mean, the farthest first
    distances: Array

    @classmethod
    def of(cls, n_rows: int, rows: Array, distances: Array) -> Self:
        """Keep only the rows that are to be listed."""
        farthest = np.lexsort((rows, -distances))[:MAX_LISTED]
        return cls(n_rows, rows[farthest], distances[farthest])


@dataclass(frozen=True)
class FindAnomalies(Reduction[Anomalies, Anomalies]):
    """Finds the rows of the patterns that are too small to be clusters.

    A sampled row has its pattern already. Any other row belongs to the first pattern whose center is nearer
    to it than the grand mean is.
    """

    centers: Centers  # those of the patterns in their order, and last the grand mean
    is_small: Array  # for each center; the last entry is for a row that no pattern takes
    seen: Array  # global numbers of the sampled rows, in order
    seen_is_anomalous: Array

    @classmethod
    def of(cls, context: MetricContext, patterns: Patterns, is_small: Array, seen: Array) -> Self:
        """Prepare the pass from the patterns of a sample, whose sorted global row numbers are `seen`."""
        small = np.flatnonzero(is_small)
        heaviest = small[np.argsort(-patterns.weights[small], kind="stable")[:MAX_SMALL_PATTERNS]]
        tried = np.union1d(np.flatnonzero(~is_small), heaviest)
        centers = context.centers(np.vstack([patterns.points[tried], context.grand_center]))
        is_complete = bool((patterns.labels >= 0).all())
        seen_is_anomalous = np.append(is_small, False)[patterns.labels]
        return cls(centers, np.append(is_small[tried], is_complete), seen, seen_is_anomalous)

    def map(self, block: Block) -> Anomalies:
        takers, distances = np.empty(len(block), np.int32), np.empty(len(block))
        first_takers(block.numeric, block.categorical, self.centers.targets, takers, distances)
        is_anomalous = self.is_small[takers] & block.has_values() & (block.row_weights > 0)
        seen = slice(*np.searchsorted(self.seen, [block.start, block.start + len(block)]))
        is_anomalous[self.seen[seen] - block.start] = self.seen_is_anomalous[seen]
        rows = np.flatnonzero(is_anomalous)
        return Anomalies.of(len(rows), block.start + rows, distances[rows])

    def combine(self, first: Anomalies, second: Anomalies) -> Anomalies:
        rows, distances = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return Anomalies.of(first.n_rows + second.n_rows, rows, distances)

    def finish(self, partial: Anomalies) -> Anomalies:
        return partial


def _findings(patterns: Patterns, n_kept: int, anomalies: Anomalies) -> list[str]:
    """Return the sentences that tell the user of the patterns and the anomalies."""
    findings = [f"Anomalous patterns: {len(patterns.points):,} found, {n_kept:,} kept as seeds."]
    if anomalies.n_rows:
        named = ", ".join(map(str, np.sort(anomalies.rows[:MAX_NAMED])))
        which = "They are" if anomalies.n_rows <= MAX_NAMED else f"The {MAX_NAMED} farthest out are"
        findings.append(
            f"Rows set aside as anomalous: {anomalies.n_rows:,}. {which} {named} (counting from 0)."
        )
    return findings


def _doubts(patterns: Patterns, n_large: int, max_clusters: int) -> list[str]:
    """Return a warning for each reason to doubt the number of clusters that was found."""
    doubts = []
    if not n_large:
        doubts.append(
            "No pattern is large enough for a cluster, so all rows form one cluster; lower min_size, or "
            "give n_clusters."
        )
    if n_large > max_clusters:
        doubts.append(f"{n_large:,} patterns are large enough, but max_clusters keeps {max_clusters:,}.")
    if (patterns.labels < 0).any():
        doubts.append(
            f"The search ended after {len(patterns.points):,} patterns, before every row belonged to one; "
            "the data may have no clusters that lie apart from their mean."
        )
    return doubts
