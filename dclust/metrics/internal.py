"""All internal indices of a partition, as plans over labelled blocks."""

import math
from collections.abc import Collection
from typing import Any

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.scaling import Space
from dclust.engine.reduction import Plan, Reduction, Together
from dclust.metrics import lerman_criteria
from dclust.metrics.lerman_criteria import CrossProducts, Dispersion, mismatch_space
from dclust.metrics.moments import ClusterMoments
from dclust.metrics.sampled_silhouette import StratifiedSample, estimate, sample_rows
from dclust.metrics.scatter import Partition, Scatter
from dclust.metrics.separation import Radii, SquaredSilhouette, davies_bouldin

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
_TWO_PASSES = {"lerman_exact", "davies_bouldin", "squared_silhouette"}

# The classical criterion multiplies every two columns: it is left out where that would outweigh the rest.
_CHEAP_COLUMNS, _CHEAP_PRODUCTS, MOST_EXACT_COLUMNS = 64, 2**31, 2048

Indices = dict[str, float | None]
Requests = dict[str, Reduction[Any, Any]]


def indices(
    geometry: Geometry, n_clusters: int, seed: int = 0, *, wanted: Collection[str] | None = None
) -> Plan[Indices]:
    """The wanted indices, by default all; None where one is undefined.

    Two passes if `lerman_exact`, `davies_bouldin` or `squared_silhouette` is wanted, else one. `lerman` takes
    the second too when the labelled rows are not those of the profile, for their centre is then unknown.
    """
    passes = IndexPasses(n_clusters, geometry.space.category_counts, geometry.space.n_columns, seed, wanted)
    requests = passes.first()
    foreseen = None
    if "lerman" in passes.wanted and _TWO_PASSES.isdisjoint(passes.wanted):
        space = mismatch_space(geometry.space, geometry.modal)
        requests["dispersion"] = foreseen = Dispersion.foreseen(space, geometry.profile)
    answers = yield from ask(requests)
    scatter = Scatter(Partition.of(answers["moments"]), geometry.space, geometry.modal)
    return (yield from passes.conclude(scatter, answers, foreseen))


def ask(requests: Requests) -> Plan[dict[str, Any]]:
    """One pass, or none if nothing is asked."""
    return dict(zip(requests, (yield Together(list(requests.values()))), strict=True)) if requests else {}


class IndexPasses:
    """The first pass needs no distance, so the profile that sets the scaling can share it."""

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
        self._insists = wanted is not None
        self._moments = ClusterMoments(n_clusters, category_counts)
        self.sample = StratifiedSample(sample_size or sample_rows(n_columns), seed, n_clusters)

    def first(self) -> Requests:
        sampled = "silhouette" in self.wanted or "silhouette_error" in self.wanted
        return {"moments": self._moments, **({"sample": self.sample} if sampled else {})}

    def conclude(
        self, scatter: Scatter, answers: dict[str, Any], foreseen: Dispersion | None = None
    ) -> Plan[Indices]:
        found: Indices = {}
        if len(scatter.partition):
            found = {"within_scatter": scatter.within_scatter, "explained_scatter": scatter.explained()}
        if len(scatter.partition) > 1:
            found["calinski_harabasz"] = scatter.calinski_harabasz()
            if "sample" in answers:
                found["silhouette"], found["silhouette_error"] = estimate(
                    scatter, answers["sample"], self.sample.count
                )
            found |= yield from self._second_pass(scatter, answers, foreseen)
        return {name: _finite(found.get(name)) for name in self.wanted}

    def _second_pass(
        self, scatter: Scatter, answers: dict[str, Any], foreseen: Dispersion | None
    ) -> Plan[Indices]:
        partition, space = scatter.partition, scatter.space
        counting = Scatter(partition, mismatch_space(space, scatter.modal), modal=True)
        linear = "lerman" in self.wanted and counting.total > 0
        classical = "lerman_exact" in self.wanted and scatter.total > 0 and self._affords(partition, space)
        requests: Requests = {}
        if (linear or classical) and not (foreseen and foreseen.matches(Dispersion.of(counting))):
            requests["dispersion"] = Dispersion.of(counting)
        if classical:
            requests["products"] = CrossProducts.of(scatter)
        if "davies_bouldin" in self.wanted:
            requests["radii"] = Radii(Centres(space, scatter.centres), partition.numbering)
        if "squared_silhouette" in self.wanted:
            requests["widths"] = SquaredSilhouette.of(partition, space)
        answers = answers | (yield from ask(requests))

        found: Indices = {"squared_silhouette": answers.get("widths")}
        if linear:
            found["lerman"] = lerman_criteria.linear(counting, answers["dispersion"])
        if classical:
            found["lerman_exact"] = lerman_criteria.classical(
                counting, answers["dispersion"], answers["products"]
            )
        if "radii" in answers:
            found["davies_bouldin"] = davies_bouldin(scatter, answers["radii"])
        return found

    def _affords(self, partition: Partition, space: Space) -> bool:
        """The classical criterion has its closed form only on numbers without gaps."""
        width = space.n_numeric
        if space.category_counts or partition.has_gaps or width > MOST_EXACT_COLUMNS:
            return False
        products = (int(partition.rows.sum()) + 1000) * width * width // 2  # holding a sum costs as many rows
        return self._insists or width <= _CHEAP_COLUMNS or products <= _CHEAP_PRODUCTS


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
