"""The estimator and the model of transfer clustering, which finds clusters and their number from cosines.

`criterion` defines what is maximized, and `search` holds the exact and the scalable algorithm.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.base.estimator import Estimator
from dclust.base.model import FitResult, Model, RowOutput, required
from dclust.base.parameters import MISSING, NOT_NEGATIVE, SEED, Constraint, one_of, seed_of, whole
from dclust.base.storage import record, stored
from dclust.data.centers import Centers, MetricContext, Sums
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, Reduction
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.transfer.criterion import (
    CATEGORY_VALUES,
    CRITERIA,
    REFERENCE_ROWS,
    BestGain,
    Reference,
    Sphere,
    Thresholds,
)
from dclust.methods.transfer.search import TransferProblem, exact, scalable

SAMPLE_ROWS = 20_000
SAMPLE_VALUES = 2**23  # wide rows make a smaller sample


@record
class TransferModel(Model):
    """The clusters' summaries, and the reference rows that give a new row its threshold.

    A new row joins the cluster where it gains most. The centers are the clusters' means, and label no row.
    """

    algorithm_: str
    objective_: float
    gains: dict[str, Any] = stored(place="description")  # the criterion, and how its thresholds are found
    origin: Array = stored("centre")  # the grand mean, from which directions are taken
    # The rows against which a new row's central tendency is measured.
    reference_numeric: Array = stored("reference_numbers")
    reference_categorical: Array = stored("reference_codes")
    reference_weights: Array
    summaries: Array
    summary_labels: Array

    @classmethod
    def of(
        cls, columns: ColumnEncoding, predictor: BestGain, *, algorithm: str, objective: float, n_iter: int
    ) -> Self:
        """Return the model that labels rows as `predictor` does."""
        thresholds, sphere = predictor.thresholds, predictor.sphere
        count = int(predictor.summary_labels.max()) + 1
        reference = thresholds.reference.rows.take(slice(0 if thresholds.is_constant else None))
        finding = (
            f"The {algorithm} algorithm brought the criterion {thresholds.criterion} to {objective:.6g}."
        )
        return cls(
            columns=columns,
            n_clusters_=count,
            # These stand in for the means until `statistics` finds them.
            centers=Centers(sphere.scaling, np.tile(sphere.center, (count, 1))),
            n_iter_=n_iter,
            findings=[finding],
            algorithm_=algorithm,
            objective_=objective,
            gains={
                "criterion": thresholds.criterion,
                "overall_tendency": thresholds.overall,
                "estimates": thresholds.reference.estimates,
                "orphans_by_mean": predictor.orphans_by_mean,
            },
            origin=sphere.center,
            reference_numeric=reference.numeric,
            reference_categorical=reference.categorical,
            reference_weights=reference.weights,
            summaries=predictor.summaries,
            summary_labels=predictor.summary_labels,
        )

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        points, sizes, inertia = yield MeansPass(context, self.n_clusters_)
        centers = Centers(required(self.centers).scaling, points)
        return replace(self, centers=centers, sizes=sizes, inertia_=inertia)

    def renumbered(self, numbers: Array) -> Self:
        return replace(self, summary_labels=np.append(numbers, np.int32(-1))[self.summary_labels])

    def predictor(self) -> RowFunction:
        return self._best_gain

    @cached_property
    def _best_gain(self) -> BestGain:
        scaling, gains = required(self.centers).scaling, self.gains
        counts, n_rows = scaling.category_counts, len(self.reference_weights)
        codes = frozen(self.reference_categorical, np.int32)
        shapes = self.origin.shape, self.reference_numeric.shape, codes.shape
        expected = scaling.point_factors.shape, (n_rows, scaling.n_numeric), (n_rows, len(counts))
        if shapes != expected or ((codes < -1) | (codes > counts)).any():
            raise ValueError("its columns are not those of its arrays")
        sphere = Sphere(scaling, self.origin)
        is_whole = self.summaries.shape == (len(self.summary_labels), len(sphere.summary_signs))
        if not is_whole or gains["criterion"] not in CRITERIA:
            raise ValueError("its clusters are not those of its arrays")
        rows = Block(0, frozen(self.reference_numeric), codes, frozen(self.reference_weights))
        reference = Reference(sphere, rows, bool(gains["estimates"]))
        thresholds = Thresholds(reference, gains["criterion"], float(gains["overall_tendency"]))
        return BestGain(thresholds, self.summaries, self.summary_labels, bool(gains["orphans_by_mean"]))


class TransferClustering(Estimator[TransferModel]):
    """Clustering by central tendencies, which finds the number of clusters itself.

    Columns are z-scored, and rows are compared by their cosine. Two rows belong together as far as their
    cosine exceeds a threshold, which is a mean of non-negative cosines. Rows are transferred between clusters
    while that raises the sum of these excesses.

    Parameters
    ----------
    criterion : {"J+", "B+", "E+"}, default="J+"
        The threshold of a pair of rows. With m the mean of a row's non-negative cosines and g the mean of all
        non-negative cosines, it is (m_i + m_j) / 2 for "J+", m_i + m_j - g for "B+", and g for "E+".
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" is the paper's algorithm, which takes quadratic time and holds all rows in memory. "scalable"
        takes linear time and works out of core. "auto" is exact for at most `sample_size` rows.
    max_clusters : int, default=1000
        The largest number of clusters. Reaching it gives a warning.
    sample_size : int or "auto", default="auto"
        The number of rows that the scalable algorithm starts from. "auto" is 20,000, or fewer for very wide
        rows.
    max_iter : int, default=10
        The largest number of sweeps (exact) or passes (scalable) over all rows.
    tol : float, default=1e-4
        The scalable algorithm stops when a pass changes the objective by at most this fraction.
    random_state : int, NumPy generator or None, default=0
        The seed of the scalable algorithm. The exact one makes no random choice.
    missing : {"partial", "refuse"}, default="partial"
        Whether a missing value adds nothing to a row's cosines, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array. Cluster 0 is the heaviest.
    objective_ : float
        The value of the criterion. The scalable algorithm estimates the thresholds in it.
    algorithm_ : {"exact", "scalable"}
        The algorithm that ran.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The means, in the input's units, with the commonest category of a categorical column.
    inertia_ : float
        The weighted sum of squared z-scored distances from the rows to those means.
    n_iter_ : int
        The number of sweeps or passes of the search.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    After an exact fit, `predict` on the fitted rows may differ from `labels_`. The fit takes a row out of its
    cluster before it compares gains, whereas `predict` treats every row as new and leaves the clusters as
    they are. This shows mainly under "B+", where a row can repel its own copy, and when `max_iter` ends the
    fit early. After a scalable fit the two agree.

    `predict` never opens a cluster, and neither does a fit that has reached `max_clusters`. A missing value
    stands at its column's mean. Categories are z-scored 0/1 columns, divided by the root of their number, and
    memory grows with the clusters times the categories. Both algorithms give the same bits on any CPU.

    With whole weights, the exact algorithm gives the partition of the repeated rows under "E+" and "J+".
    Under "B+" copies may repel each other, but a weighted row is never split. The scalable algorithm never
    splits equal rows.

    References
    ----------
    .. [1] J. Ah-Pine, "Cluster analysis based on the central tendency deviation principle", ADMA 2009.

    Examples
    --------
    >>> from dclust import TransferClustering
    >>> from sklearn.datasets import load_wine
    >>> model = TransferClustering().fit(load_wine().data)
    >>> model.n_clusters_, round(model.objective_, 1)
    (10, 1002.9)
    """

    model_class = TransferModel

    scale = "zscore"  # part of the method, and no parameter
    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "criterion": one_of(*CRITERIA),
        "algorithm": one_of("auto", "exact", "scalable"),
        "max_clusters": whole(1),
        "sample_size": whole(1) | one_of("auto"),
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "missing": MISSING,
    }

    def __init__(
        self,
        criterion: str = "J+",
        *,
        algorithm: str = "auto",
        max_clusters: int = 1000,
        sample_size: int | str = "auto",
        max_iter: int = 10,
        tol: float = 1e-4,
        random_state: Any = 0,
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.criterion = criterion
        self.algorithm = algorithm
        self.max_clusters = max_clusters
        self.sample_size = sample_size
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.missing = missing
        self.prepare = prepare

    def plan(self, data: FitInput) -> Plan[FitResult[TransferModel]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        default_size = _default_sample_size(columns)
        size = default_size if self.sample_size == "auto" else int(self.sample_size)
        drawn = table.n_rows if self.algorithm == "exact" else min(max(size, default_size), table.n_rows)
        profile, pool = yield from profile_and_sample(table, columns.category_counts, drawn, seed)
        context = MetricContext(standardized(profile, "zscore"), profile, modal=False)
        sphere = _checked(Sphere.of(context), profile.n_counted, table.form.place)
        cap = min(int(self.max_clusters), np.iinfo(np.int32).max)
        problem = TransferProblem(sphere, self.criterion, profile.weight, cap, int(self.max_iter))
        is_exact = self.algorithm == "exact" or (self.algorithm == "auto" and profile.n_counted <= size)
        current_progress().begin("Transferring rows" if is_exact else "Searching a sample", None)
        solution = (
            exact(problem, pool) if is_exact else (yield from scalable(problem, pool, size, self.tol, seed))
        )
        if solution.capped:
            warnings.warn(
                f"the number of clusters reached max_clusters ({cap:,}), so some rows may be in a cluster "
                "that they do not fit; raise max_clusters, or drop columns that are only noise",
                DclustWarning,
                stacklevel=2,
            )
        algorithm = "exact" if is_exact else "scalable"
        objective = math.ldexp(solution.objective, 2 * problem.exponent)
        model = TransferModel.of(
            columns, solution.predictor, algorithm=algorithm, objective=objective, n_iter=solution.n_iter
        )
        # These labels are the fit's own. `predict` does not take a row out of its cluster, and so may differ.
        return model.fit_result(context, solution.label)

    def _explain_empty(self, model: TransferModel, empty: int) -> Iterator[str]:
        yield from ()  # the user did not ask for this number of clusters

    def scale_of_prepared(self) -> str:
        """Return "zscore", since the method's result does not depend on the units of the columns."""
        return "zscore"

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return 256 * (len(columns.schema.columns) + 8)


def _default_sample_size(columns: ColumnEncoding) -> int:
    """Return the size of the sample for sample_size="auto"."""
    values = len(columns.numeric) + CATEGORY_VALUES * len(columns.category_counts)
    return min(SAMPLE_ROWS, max(SAMPLE_VALUES // values, REFERENCE_ROWS))


def _checked(sphere: Sphere, n_rows: int, place: str) -> Sphere:
    """Return the sphere, or raise InputError if every column is constant."""
    if not sphere.scaling.point_factors.any():
        why = " (there is only 1 sample)" if n_rows == 1 else ""
        raise InputError(
            f"{place}: every column is constant{why}, so no row has a direction; give rows that differ"
        )
    return sphere


class ClusterStatistics(NamedTuple):
    """The clusters' means, their sizes and the inertia."""

    points: Array
    sizes: Array  # in rows
    inertia: float


@dataclass(frozen=True)
class MeansPass(Reduction[tuple[Sums, Array], ClusterStatistics]):
    """Finds the clusters' means, sizes and inertia in one pass over labeled blocks."""

    context: MetricContext
    count: int

    def map(self, block: Block) -> tuple[Sums, Array]:
        sizes = np.bincount(block.own_labels + 1, minlength=self.count + 1)[1:]
        return self.context.summing.of_labeled(block, self.count), sizes

    def combine(self, first: tuple[Sums, Array], second: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return first[0].plus(second[0]), first[1] + second[1]

    def finish(self, partial: tuple[Sums, Array]) -> ClusterStatistics:
        """Take the inertia as the total scatter less the part that the means explain, which saves a pass."""
        (sums, sizes), context = partial, self.context
        scaling, center = context.scaling, context.grand_center
        points = context.best_points(sums, np.tile(center, (self.count, 1)))
        fractions = center[scaling.n_numeric :]
        deviations = np.sqrt(np.concatenate([context.profile.variances, fractions * (1 - fractions)]))
        unexplained = (deviations * scaling.point_factors) ** 2 - (
            (points - center) * scaling.point_factors
        ) ** 2
        present = self.context.summing.present_weights(sums)
        return ClusterStatistics(points, sizes, max(float((present * unexplained).sum()), 0.0))
