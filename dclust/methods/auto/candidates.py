"""A candidate is a method with its parameters, and the clusters that it finds in a sample.

`Trials` holds the sample, and proposes the candidates of four families: centroids, mixtures, densities and
graphs. Methods are reached through the registry, since no method imports another.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from dclust.algorithms.condensed_tree import CondensedTree
from dclust.algorithms.contingency import adjusted_rand, tabulate
from dclust.algorithms.k_range import CHOICE_SEED, FIRST_TOP
from dclust.algorithms.k_sweep import FEW_CLUSTERS, KSweep, sweep_rows
from dclust.algorithms.kd_tree import KDTree
from dclust.algorithms.partitions import heaviest_first
from dclust.algorithms.sample import sample_size
from dclust.algorithms.segmentation import segmentation
from dclust.base.model import Model
from dclust.base.registry import new_estimator
from dclust.data.centers import MetricContext
from dclust.data.dataset import Schema, positional_names
from dclust.engine.block import Array, frozen, points_as_rows
from dclust.engine.executor import Executor
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import DclustWarning
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.auto.borders import NEIGHBOR_COUNTS, Borders, Landscape

FAMILIES = {"kmeans": "centroid", "mixture": "mixture", "hdbscan": "density", "spectral": "graph"}
MAX_ROWS, MIN_ROWS = 10_000, 1000  # of the sample, unless the input has fewer
MAX_PAIR_WORK = 2**30  # rows x rows x coordinates: no tree helps to find neighbors among many columns
MAX_LEVELS = 10  # a column with no more values holds codes or ratings, whose gaps are no valleys
MAX_DISCRETE_FRACTION = 0.15  # of the columns, for a mixture: its components collapse on single values

# Segments are fitted with n_clusters="auto", which tries every K again. With more columns that is too slow.
MAX_GUARDED_COLUMNS = 64

MIXTURE_ROWS, MAX_MIXTURE_COLUMNS = 1500, 64
MAX_COMPONENTS, PATIENCE, ROWS_PER_COMPONENT = 12, 3, 10
# A component must raise the log-likelihood by this much for each of its parameters. Chance reaches about 1.
WORTHWHILE_GAIN = 2.0
# The ridge keeps a component from collapsing on rounded values. It is a fraction of each column's variance.
MIXTURE = {"scale": "zscore", "reg_covar": 0.002, "tol": 0.001}

MIN_SAMPLES, MIN_CLUSTER_FRACTIONS, MIN_CLUSTER_ROWS = (3, 8, 20), (0.004, 0.015, 0.05), 5
MAX_MODES, GAPS, MAX_PERSISTENCE = 70, 3, 3.0
MAX_GRAPH_CLUSTERS = 16
GRAPH_ROWS = 4000  # in one fit of spectral clustering
MAX_GRAPH_ROWS = 12_000  # in all the further fits of spectral clustering together
REFITS, REFIT_FRACTION, REFIT_ROWS = 2, 0.7, 2800  # for the stability


@dataclass(frozen=True, eq=False)
class Candidate:
    """A method, its parameters for all rows, and its partition of the sample."""

    method: str
    parameters: dict[str, Any]
    labels: Array  # numbered from the heaviest cluster
    borders: Borders
    # If the method needs other parameters on the sample than on all rows, these replace them.
    on_sample: dict[str, Any] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    def agreement(self, other: "Candidate") -> float:
        """Return the adjusted Rand index between the two partitions."""
        return adjusted_rand(tabulate(self.labels, other.labels)) if len(self.labels) > 1 else 1.0


def rows_to_draw(count: int | None, n_columns: int) -> int:
    """Return the size of the sample. K-Means uses all of it, and the other methods may use fewer rows."""
    return min(sample_size(count or FIRST_TOP, n_columns), max(MAX_ROWS, 64 * (count or 0)))


def rows_to_try(n_coordinates: int) -> int:
    """Return the number of rows on which the candidates are compared."""
    return min(max(math.isqrt(MAX_PAIR_WORK // n_coordinates), MIN_ROWS), MAX_ROWS)


class Trials:
    """Fits candidates to the distinct rows of a sample. `count` is the K of all of them, if it is given."""

    def __init__(self, context: MetricContext, sample: SampledRows, count: int | None) -> None:
        self.context, self.count, self._sample = context, count, sample
        scaling = context.scaling
        rows = distinct(reweighted(sample, rows_to_try(len(scaling.point_factors))).block)
        # The mean in place of missing values would make dense lines, which pass for clusters.
        is_missing = np.isnan(rows.numeric)
        is_complete = np.asarray(~is_missing[:, ~is_missing.all(axis=0)].any(axis=1))
        has_enough = 2 * np.count_nonzero(is_complete) >= len(rows)
        self.rows = rows = rows.take(is_complete) if has_enough else rows
        points = (scaling.points(rows, context.grand_center) - context.grand_center) * scaling.point_factors
        n_levels = np.array([len(np.unique(column)) for column in points.T])
        is_numeric = np.arange(len(n_levels)) < scaling.n_numeric
        is_continuous = is_numeric & (n_levels > MAX_LEVELS) & has_enough
        self.points = frozen(points[:, n_levels > 1])
        self.n_continuous = int(is_continuous.sum())
        is_measurable = self.n_continuous and len(rows) > 4 * NEIGHBOR_COUNTS[0]
        self.landscape = Landscape(frozen(points[:, is_continuous])) if is_measurable else None
        self._known_borders: dict[bytes, Borders] = {}
        self.stability = cache(self._stability)

    def _candidate(
        self, method: str, parameters: dict[str, Any], labels: Array, **on_sample: Any
    ) -> Candidate:
        labels = heaviest_first(np.unique(labels, return_inverse=True)[1], self.rows.weights)
        if (key := labels.tobytes()) not in self._known_borders:
            self._known_borders[key] = (
                self.landscape.borders(labels, self.rows.weights)
                if self.landscape
                else Borders(*np.empty((3, 0)))
            )
        return Candidate(method, parameters, labels, self._known_borders[key], on_sample)

    def _fit(self, method: str, parameters: dict[str, Any], subset: Array | slice = slice(None)) -> Model:
        """Fit a method to some of the points. They weigh 1 on average, since each is one observation."""
        weights = self.rows.weights[subset]
        rows = points_as_rows(self.points[subset]).weighted(weights / weights.mean())
        estimator = new_estimator(method).set_params(**parameters, random_state=CHOICE_SEED)
        columns = ColumnEncoding(Schema(positional_names(self.points.shape[1]), named=False))
        with warnings.catch_warnings(), Executor.on_sample(rows, estimator.work_per_row(columns)) as executor:
            warnings.simplefilter("ignore", DclustWarning)
            model: Model = executor.run(estimator.plan(FitInput(executor.table, columns))).model
        return model

    def _labels(self, model: Model) -> Array:
        return model.predictor()(points_as_rows(self.points))

    def _stability(self, candidate: Candidate) -> float | None:
        """Return the mean adjusted Rand index between a candidate and its refits to parts of the sample."""
        size = min(int(REFIT_FRACTION * len(self.points)), REFIT_ROWS)
        if not 1 < candidate.n_clusters <= size // 2:
            return None
        rng, parameters = RNG(CHOICE_SEED, "refits"), candidate.parameters | candidate.on_sample
        subsets = (np.argsort(rng.uniform(len(self.points)))[:size] for _ in range(REFITS))
        refits = (self._labels(self._fit(candidate.method, parameters, subset)) for subset in subsets)
        return float(np.mean([adjusted_rand(tabulate(candidate.labels, labels + 1)) for labels in refits]))

    # Centroids.

    @cached_property
    def sweep(self) -> KSweep:
        """K-Means at every K, which also holds the test for structure."""
        requested = [self.count] if self.count else None
        sweep = KSweep(self.context, self._sample, requested, ["auto"], has_all_curves=False)
        sweep.run(sweep_rows(self._sample, self.count or FIRST_TOP))
        return sweep

    def centroids(self, count: int) -> Candidate:
        """Return K-Means with one of the K of the sweep."""
        sweep = self.sweep
        labels = self.context.centers(sweep.points(count)).labels(self.rows)
        if self.count:  # the sample may have fewer distinct rows, but the fit must get the K that was given
            return self._candidate("kmeans", {"n_clusters": self.count}, labels, n_clusters=count)
        # Only the choice of K keeps outliers from taking a center, and segments from being tiny.
        is_guarded = count == sweep.chosen and (sweep.reason == "segments" or sweep.n_outliers)
        if is_guarded and (self.points.shape[1] <= MAX_GUARDED_COLUMNS or sweep.n_outliers):
            return self._candidate("kmeans", {"n_clusters": "auto"}, labels, n_clusters=count)
        return self._candidate("kmeans", {"n_clusters": count}, labels)

    @cached_property
    def segments(self) -> Candidate:
        """K-Means with three to eight stable segments."""
        if self.sweep.reason == "segments":
            return self.centroids(self.sweep.chosen)
        points = segmentation(self.context, self.rows)
        labels = self.context.centers(points).labels(self.rows)
        return self._candidate("kmeans", {"n_clusters": len(points)}, labels)

    def count_by_calinski_harabasz(self) -> int:
        """Return the K with the highest Calinski-Harabasz index, among a few clusters that are not tiny."""
        index, weights = self.sweep.curves["calinski_harabasz"], self.rows.weights
        for count in sorted((k for k in index if k <= FEW_CLUSTERS), key=lambda k: -index[k]):
            if np.bincount(self.centroids(count).labels, weights).min() >= 0.01 * weights.sum():
                return count
        return self.sweep.chosen

    # Mixtures.

    @cached_property
    def _mixtures(self) -> dict[int, Any]:
        """A mixture for each number of components, until a few in a row are not worth their parameters."""
        width, subset = self.points.shape[1], slice(MIXTURE_ROWS)
        if (
            self.context.scaling.category_counts
            or not 0 < width <= MAX_MIXTURE_COLUMNS
            or self.n_continuous < (1 - MAX_DISCRETE_FRACTION) * width
        ):
            return {}
        most = min(len(self.points), MIXTURE_ROWS) // max(ROWS_PER_COMPONENT, width + 1)
        counts = sorted({1, self.count}) if self.count else range(1, MAX_COMPONENTS + 1)
        models: dict[int, Any] = {}
        for count in (count for count in counts if count <= most):
            models[count] = self._fit("mixture", {"n_clusters": count} | MIXTURE, subset)
            if count - _most_worthwhile(self._likelihoods(models)) >= PATIENCE:
                break
        return models

    def _likelihoods(self, models: dict[int, Any]) -> dict[int, float]:
        """Return each mixture's log-likelihood, divided by the number of parameters of one component."""
        width = self.points.shape[1]
        per_row = min(len(self.points), MIXTURE_ROWS) / ((width + 1) * (width + 2) / 2)
        return {count: model.lower_bound_ * per_row for count, model in models.items()}

    @cached_property
    def gains(self) -> dict[int, float]:
        """What the last component of each mixture adds to the log-likelihood, for each of its parameters."""
        likelihoods = self._likelihoods(self._mixtures)
        gains = np.diff(np.maximum.accumulate(list(likelihoods.values()))) / np.diff(list(likelihoods))
        return dict(zip(list(likelihoods)[1:], gains.tolist(), strict=True))

    def likeliest_count(self) -> int:
        """Return the number of components that is best worth its parameters, or 1 if no mixture was tried."""
        return _most_worthwhile(self._likelihoods(self._mixtures)) if self._mixtures else 1

    def mixture(self, count: int) -> Candidate:
        """Return the mixture with one of the numbers of components in `gains`."""
        return self._candidate(
            "mixture", {"n_clusters": count} | MIXTURE, self._labels(self._mixtures[count])
        )

    # Densities.

    def densities(self) -> Iterator[Candidate]:
        """Yield HDBSCAN at several smoothings, each with the K after which the modes persist much less."""
        if self.landscape is None:
            return
        tree, n_points = KDTree.of(self.points), len(self.points)
        weights = self.rows.weights / self.rows.weights.mean()
        rows_per_point = self.context.profile.weight / n_points
        for min_samples in (each for each in MIN_SAMPLES if MIN_CLUSTER_ROWS * each <= n_points):
            edges = tree.spanning_tree(tree.radii(weights, min_samples)).connected()
            least = max(MIN_CLUSTER_ROWS, min_samples // 2)
            for size in sorted({max(int(each * n_points), least) for each in MIN_CLUSTER_FRACTIONS}):
                condensed = CondensedTree.of(edges, weights, size)
                on_sample = {"min_cluster_size": size, "min_samples": min_samples}
                if size * rows_per_point < 1.5:  # the weights are too small to be counted in whole rows
                    continue
                sizes = {name: max(round(each * rows_per_point), 1) for name, each in on_sample.items()}
                for count in self._counts_at_gaps(condensed.modes()[1]):
                    labels = edges.spread(condensed.labels(condensed.most_persistent(count))[0])
                    parameters = {"n_clusters": count, **sizes, "assign_noise": True}
                    yield self._candidate("hdbscan", parameters, labels, **on_sample)

    def _counts_at_gaps(self, persistences: Array) -> Sequence[int]:
        if self.count:
            return [self.count] if 1 < self.count <= len(persistences) else []
        roots = np.sqrt(np.append(persistences[1:], 0).clip(0, MAX_PERSISTENCE))[: MAX_MODES + 1]
        return list((np.argsort(np.diff(roots), kind="stable")[:GAPS] + 2).tolist())

    # Graphs.

    def graphs(self, suggested: Sequence[int]) -> list[Candidate]:
        """Return spectral clustering with the suggested K, that at the widest eigengap, and a few more."""
        most = min(MAX_GRAPH_CLUSTERS, len(self.points) // ROWS_PER_COMPONENT)
        if self.landscape is None or most < 3:
            return []
        counts = [self.count] if self.count else [*suggested, self._count_at_eigengap(most)]
        found = {count: self._graph(count) for count in sorted({*counts}) if 1 < count <= most}
        # A border with a valley often has another beside it, so K rises for as long as the borders hold.
        rows_per_fit = np.clip(len(self.points), GRAPH_ROWS // 2, GRAPH_ROWS)
        for _ in range(0 if self.count else MAX_GRAPH_ROWS // rows_per_fit):
            confirmed = max((k for k in found if found[k].borders.weakest >= 1), default=1)
            untried = [k for k in (confirmed + 1, confirmed + 2) if k not in found and k <= most]
            if not untried:
                break
            found[untried[0]] = self._graph(untried[0])
        return list(found.values())

    def _graph(self, count: int) -> Candidate:
        parameters = {"n_clusters": count}
        return self._candidate(
            "spectral", parameters, self._labels(self._fit("spectral", parameters, slice(GRAPH_ROWS)))
        )

    def _count_at_eigengap(self, most: int) -> int:
        model: Any = self._fit("spectral", {"n_clusters": most, "assign_labels": "kmeans"}, slice(GRAPH_ROWS))
        values = np.sqrt(model.eigenvalues_)
        return int(np.diff(values)[1:].argmax()) + 2


def _most_worthwhile(likelihoods: dict[int, float]) -> int:
    return max(likelihoods, key=lambda count: likelihoods[count] - WORTHWHILE_GAIN * count)
