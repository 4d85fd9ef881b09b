"""This module computes all internal indices of a partition in two shared passes over labeled blocks.

`IndexPasses` says what each pass collects, and `indices` is the plan that runs them. The silhouettes and the
Davies-Bouldin index are in `silhouette.py`, and the indices that follow from the scatter in `moments.py`.

Lerman's criterion is here, in its linear form (equation 29) and its classical one (equation 10) of I. Lerman,
J. Pinto da Costa and H. Silva, "Validation of Very Large Data Sets Clustering by Means of a Nonparametric
Linear Criterion". As there, q is a row's squared distance to the grand center, and over the n rows q has the
sum T, the mean mu and the standard deviation lambda.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dclust.algorithms.mean_scatter import sparse_scatter
from dclust.algorithms.moments import ClusterMoments, PartitionMoments, Scatter, counted_labels
from dclust.algorithms.silhouette import (
    Radii,
    SquaredSilhouette,
    StratifiedSample,
    davies_bouldin,
    estimate,
    sample_rows,
)
from dclust.data.centers import Centers, MetricContext
from dclust.data.profile import Profile
from dclust.data.row_form import RowForm, sparse_if_mostly_zero
from dclust.data.scaling import FeatureScaling, grand_mean
from dclust.engine.accumulators import CROSS_PRODUCTS, as_float, exact_sum
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Fused, Plan, Reduction, together
from dclust.kernels.cross_products import STRIP, add_cross_products

INDICES = (
    "lerman",
    "lerman_exact",
    "calinski_harabasz",
    "davies_bouldin",
    "squared_silhouette",
    "silhouette",
    "silhouette_error",
    "explained_scatter",
    "within_scatter",
)
_TWO_PASSES = {"lerman_exact", "davies_bouldin", "squared_silhouette"}  # these need the clusters' centers

# The classical criterion multiplies every two columns: it is left out where that would outweigh the rest.
_CHEAP_COLUMNS, _CHEAP_PRODUCTS, MAX_EXACT_COLUMNS = 64, 2**31, 2048
_DENSE_VALUES = 2**22  # of sparse rows that are made dense at a time
_NOISE = 1e-12  # a relative deviation below this is rounding error
_UNIT_BITS = 20  # the precision to which the unit of `Dispersion` is rounded

Indices = dict[str, float | None]  # by name, with None for an index that is undefined
Requests = dict[str, Reduction[Any, Any]]  # the reductions that share a pass, by name


# Lerman's criteria.


def mismatch_scaling(scaling: FeatureScaling, modal: bool) -> FeatureScaling:
    """Return the scaling for Lerman's criterion, which counts the categories that differ.

    Each counts 1, unless the method has its own gamma, which `modal` says.
    """
    return (
        scaling
        if modal
        else FeatureScaling(
            scaling.factors,
            np.full_like(scaling.share_weights, 0.5),
            scaling.category_counts,
            is_sparse=scaling.is_sparse,
        )
    )


@dataclass(frozen=True)
class Dispersion(Reduction[int, float]):
    """This reduction sums w (q / unit - 1)^2 over the rows, from which the variance of q follows."""

    center: Centers
    unit: float  # near the mean of q, so that nothing overflows or cancels

    @classmethod
    def about(cls, scaling: FeatureScaling, center: Array, mean: float) -> Self:
        """Build the reduction for a grand center, with the mean of q rounded to make the unit."""
        fraction, exponent = math.frexp(mean or 1.0)
        rounded = math.ldexp(round(fraction * 2**_UNIT_BITS), exponent - _UNIT_BITS)
        return cls(Centers(scaling, center[None]), rounded)

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        """Build the reduction from the scatter that a first pass found."""
        return cls.about(scatter.scaling, scatter.grand_center, scatter.total / scatter.partition.weight)

    @classmethod
    def predicted(cls, scaling: FeatureScaling, profile: Profile) -> Self:
        """Predict from the profile what `of` will give, so that it can run in the first pass.

        The prediction holds if the labeled rows turn out to be those of the profile.
        """
        numeric = (np.sqrt(profile.variances) * scaling.factors) ** 2 * profile.present_weights
        mismatches = [as_float(sums.sum() - sums.max()) for sums in profile.category_sums]
        total = numeric.sum() + (2 * scaling.share_weights[scaling.offsets] * mismatches).sum()
        return cls.about(scaling, scaling.modal(grand_mean(profile)), float(total) / profile.weight)

    def matches(self, other: "Dispersion") -> bool:
        """Return whether the two reductions give the same sum."""
        return self.unit == other.unit and np.array_equal(self.center.points, other.center.points)

    def map(self, block: Block) -> int:
        labels = np.minimum(counted_labels(block), 0)
        excess = np.where(labels < 0, 0, self.center.to_own(block.labeled(labels)) / self.unit - 1)
        return exact_sum(block.row_weights * excess * excess)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial)


def relative_variance(scatter: Scatter, dispersion: float) -> float:
    """Return (lambda / mu)^2, from the result of `Dispersion`."""
    n = scatter.partition.weight
    ratio = scatter.total / n / Dispersion.of(scatter).unit
    return max(dispersion / n - (ratio - 1) ** 2, 0.0) / ratio**2


def lerman_linear(scatter: Scatter, dispersion: float) -> float | None:
    """Return the linear criterion, or None if it is undefined.

    Sizes are taken as fractions of n and scatters as fractions of T, so that nothing overflows.
    """
    deviation = math.sqrt(relative_variance(scatter, dispersion))
    fractions = scatter.partition.clusters.sizes / scatter.partition.weight
    r, s = _sum(fractions * fractions), _apart(fractions)
    if deviation < _NOISE or not s:
        return None
    return _sum(fractions * (scatter.within / scatter.total - fractions)) / (math.sqrt(r * s) * deviation)


@dataclass(frozen=True)
class CrossProducts(Reduction[Array, float]):
    """This reduction finds |Y'Y|^2 / T^2 for the centered and scaled data Y."""

    center: Array
    reach: Array
    shares: Array  # each column's reach, scaled, over the root of T

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        reach = scatter.partition.reach
        return cls(scatter.grand_center, reach, reach * scatter.scaling.factors / math.sqrt(scatter.total))

    def map(self, block: Block) -> Array:
        width = len(self.center)
        roots = np.sqrt(block.row_weights) * (counted_labels(block) >= 0)
        scales = np.divide(1, self.reach, out=np.zeros(width), where=self.reach > 0)
        sums = CROSS_PRODUCTS.zeros(width * (width + 1) // 2)
        step = max(_DENSE_VALUES // width, 1) if block.is_sparse else len(block)
        for part in (slice(first, first + step) for first in range(0, len(block), step)):
            numeric = block.take(part).numeric
            add_cross_products(
                numeric, roots[part], frozen(self.center), scales, sums, np.empty((width, STRIP))
            )
        return CROSS_PRODUCTS.carried(sums)

    def combine(self, first: Array, second: Array) -> Array:
        return CROSS_PRODUCTS.carried(CROSS_PRODUCTS.merge(first, second))

    def finish(self, partial: Array) -> float:
        rows, columns = np.tril_indices(len(self.center))
        products = CROSS_PRODUCTS.to_float(partial)
        products *= self.shares[rows] * self.shares[columns]
        return float((products * products * np.where(rows == columns, 1, 2)).sum())


def lerman_classical(scatter: Scatter, dispersion: float, cross_products: float) -> float | None:
    """Return the classical criterion over all pairs of rows, or None if it is undefined.

    Of the f pairs, r lie within a cluster and s do not; their squared distances have the mean m and the
    variance v. Squared distances are in units of mu, so that T = n.
    """
    sizes = scatter.partition.clusters.sizes / scatter.partition.unit
    n = _sum(sizes)
    f, r, s = n * (n - 1) / 2, _sum(sizes * (sizes - 1)) / 2, _apart(sizes) / 2
    if min(f, r, s) <= 0:
        return None
    m = n * n / f
    v = m * (2 + relative_variance(scatter, dispersion) + 2 * cross_products - m)
    if v < _NOISE:
        return None
    return (n * _sum(sizes * (scatter.within / scatter.total)) - r * m) / math.sqrt(v * r * (s / f))


def _apart(sizes: Array) -> float:
    """Return the square of the sizes' sum minus the sum of their squares, without the subtraction."""
    return 2 * _sum(sizes[1:] * np.cumsum(sizes)[:-1])


def _sum(values: Array) -> float:
    return math.fsum(values.tolist())


# The passes that compute all indices.


def indices(
    context: MetricContext, n_clusters: int, seed: int = 0, *, wanted: Collection[str] | None = None
) -> Plan[Indices]:
    """Compute the wanted indices, by default all. An index that is undefined is None.

    The plan takes two passes if `lerman_exact`, `davies_bouldin` or `squared_silhouette` is wanted, and
    otherwise one. `lerman` takes the second pass too when the labeled rows are not those of the profile,
    because their center is then unknown.
    """
    passes = IndexPasses(n_clusters, context.scaling.category_counts, context.scaling.n_columns, seed, wanted)
    return (yield from passes.run(context))[0]


def run_requests(requests: Requests) -> Plan[dict[str, Any]]:
    """Run the reductions in one pass, or in none if there are none, and return their results by name."""
    return dict(zip(requests, (yield Fused(list(requests.values()))), strict=True)) if requests else {}


class IndexPasses:
    """This class says what the two passes must collect for the wanted indices, and computes them.

    The first pass needs no distance, so the profile that sets the scaling can share it.
    """

    def __init__(
        self,
        n_clusters: int,
        category_counts: tuple[int, ...],
        n_columns: int,
        seed: int,
        wanted: Collection[str] | None,
        sample_size: int | None = None,
    ) -> None:
        if unknown := sorted(set(wanted or ()) - set(INDICES)):
            raise ValueError(f"there is no index {unknown[0]!r}")
        self.wanted = [name for name in INDICES if wanted is None or name in wanted]
        self._is_explicit = wanted is not None
        self._moments = ClusterMoments(n_clusters, category_counts)
        self.sample = StratifiedSample(sample_size or sample_rows(n_columns), seed, n_clusters)

    def first_requests(self) -> Requests:
        """Return the reductions of the first pass: the clusters' moments, and perhaps a sample."""
        sampled = "silhouette" in self.wanted or "silhouette_error" in self.wanted
        return {"moments": self._moments, **({"sample": self.sample} if sampled else {})}

    def run(self, context: MetricContext) -> Plan[tuple[Indices, PartitionMoments]]:
        """Make both passes over rows whose profile is known, in the form that suits them."""
        if context.profile.is_sparse:  # an empty direction is the only sparse row that lacks values
            context = sparse_if_mostly_zero(context, are_directions=True)
        form = RowForm.of(context)
        return form.running(self._run(form.narrowed(context)))

    def _run(self, context: MetricContext) -> Plan[tuple[Indices, PartitionMoments]]:
        requests, predicted = self.first_requests(), None
        if "lerman" in self.wanted and _TWO_PASSES.isdisjoint(self.wanted):
            scaling = mismatch_scaling(context.scaling, context.modal)
            requests["dispersion"] = predicted = Dispersion.predicted(scaling, context.profile)
        if context.scaling.is_sparse:
            del requests["moments"]
            first: list[Plan[Any]] = [
                sparse_scatter(context, self._moments.n_clusters),
                run_requests(requests),
            ]
            scatter, results = yield from together(first)
        else:
            results = yield from run_requests(requests)
            scatter = Scatter(PartitionMoments.of(results["moments"]), context.scaling, context.modal)
        return (yield from self.finish(scatter, results, predicted)), scatter.partition

    def finish(
        self, scatter: Scatter, results: dict[str, Any], predicted: Dispersion | None = None
    ) -> Plan[Indices]:
        """Compute the indices from the results of the first pass, with a second if it is needed.

        `predicted` is the `Dispersion` that ran in the first pass, if one did.
        """
        found: Indices = {}
        if len(scatter.partition):
            found = {"within_scatter": scatter.within_scatter, "explained_scatter": scatter.explained()}
        if len(scatter.partition) > 1:
            found["calinski_harabasz"] = scatter.calinski_harabasz()
            if "sample" in results:
                found["silhouette"], found["silhouette_error"] = estimate(
                    scatter, results["sample"], self.sample.count
                )
            found |= yield from self._second_pass(scatter, results, predicted)
        return {name: finite(found.get(name)) for name in self.wanted}

    def _second_pass(
        self, scatter: Scatter, results: dict[str, Any], predicted: Dispersion | None
    ) -> Plan[Indices]:
        partition, scaling = scatter.partition, scatter.scaling
        of_mismatches = Scatter(partition, mismatch_scaling(scaling, scatter.modal), modal=True)
        linear = "lerman" in self.wanted and of_mismatches.total > 0
        classical = (
            "lerman_exact" in self.wanted
            and scatter.total > 0
            and self._can_compute_classical(partition, scaling)
        )
        requests: Requests = {}
        if (linear or classical) and not (predicted and predicted.matches(Dispersion.of(of_mismatches))):
            requests["dispersion"] = Dispersion.of(of_mismatches)
        if classical:
            requests["products"] = CrossProducts.of(scatter)
        if "davies_bouldin" in self.wanted:
            requests["radii"] = Radii(Centers(scaling, scatter.centers), partition.numbering)
        if "squared_silhouette" in self.wanted:
            requests["widths"] = SquaredSilhouette.of(partition, scaling)
        results = results | (yield from run_requests(requests))

        found: Indices = {"squared_silhouette": results.get("widths")}
        if linear:
            found["lerman"] = lerman_linear(of_mismatches, results["dispersion"])
        if classical:
            found["lerman_exact"] = lerman_classical(
                of_mismatches, results["dispersion"], results["products"]
            )
        if "radii" in results:
            found["davies_bouldin"] = davies_bouldin(scatter, results["radii"])
        return found

    def _can_compute_classical(self, partition: PartitionMoments, scaling: FeatureScaling) -> bool:
        """Return whether the classical criterion is possible and worth its time.

        It has its closed form only on numeric columns with no missing values.
        """
        width = scaling.n_numeric
        if scaling.category_counts or partition.has_missing or width > MAX_EXACT_COLUMNS:
            return False
        products = (int(partition.rows.sum()) + 1000) * width * width // 2  # a sum costs 1,000 rows
        return self._is_explicit or width <= _CHEAP_COLUMNS or products <= _CHEAP_PRODUCTS


def finite(value: float | None) -> float | None:
    """Return an index as a float, or None if it is undefined."""
    return float(value) if value is not None and math.isfinite(value) else None
