"""Mirkin's intelligent K-Means takes its number of clusters and its start from anomalous patterns."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.lloyd import NearestCenter, StoppingRule, lloyd, new_cache_key
from dclust.algorithms.sample import in_row_order, sample_size
from dclust.algorithms.seeding import Patterns, anomalous_patterns, completed
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.model import FitResult
from dclust.base.parameters import (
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
from dclust.engine.block import Array, Block, joined
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.engine.sampling import SampledRows, TopK
from dclust.errors import DclustWarning
from dclust.io.column_encoding import FitInput
from dclust.kernels.patterns import first_takers

# The rows that intelligent K-Means sets aside: those of the patterns that are too small to be clusters.


MAX_LISTED = 1000
MAX_SMALL_PATTERNS = 64  # that all rows are tried against


class Aside(NamedTuple):
    n_rows: int
    rows: Array  # global numbers of those farthest from the grand mean, the farthest first
    distances: Array

    @classmethod
    def of(cls, n_rows: int, rows: Array, distances: Array) -> Self:
        farthest = np.lexsort((rows, -distances))[:MAX_LISTED]
        return cls(n_rows, rows[farthest], distances[farthest])


@dataclass(frozen=True)
class SettingAside(Reduction[Aside, Aside]):
    """A row that the search has not seen is in the first pattern that is nearer to it than the grand mean."""

    centers: Centers  # of patterns in their order, and last the grand mean
    is_small: Array  # for each of them; the last is for a row that none takes
    seen: Array  # global numbers of the rows that the search had, in order
    seen_aside: Array

    @classmethod
    def of(cls, context: MetricContext, patterns: Patterns, is_small: Array, seen: Array) -> Self:
        small = np.flatnonzero(is_small)
        heaviest = small[np.argsort(-patterns.weights[small], kind="stable")[:MAX_SMALL_PATTERNS]]
        tried = np.union1d(np.flatnonzero(~is_small), heaviest)
        centers = context.centers(np.vstack([patterns.points[tried], context.grand_center]))
        is_complete = bool((patterns.labels >= 0).all())
        seen_aside = np.append(is_small, False)[patterns.labels]
        return cls(centers, np.append(is_small[tried], is_complete), seen, seen_aside)

    def map(self, block: Block) -> Aside:
        takers, distances = np.empty(len(block), np.int32), np.empty(len(block))
        first_takers(block.numeric, block.categorical, self.centers.targets, takers, distances)
        is_aside = self.is_small[takers] & block.has_values() & (block.row_weights > 0)
        seen = slice(*np.searchsorted(self.seen, [block.start, block.start + len(block)]))
        is_aside[self.seen[seen] - block.start] = self.seen_aside[seen]
        rows = np.flatnonzero(is_aside)
        return Aside.of(len(rows), block.start + rows, distances[rows])

    def combine(self, first: Aside, second: Aside) -> Aside:
        rows, distances = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return Aside.of(first.n_rows + second.n_rows, rows, distances)

    def finish(self, partial: Aside) -> Aside:
        return partial


# A sample misses the few rows that are most anomalous, so a pass fetches them.


OUTERMOST_ROWS = 1024


def with_outermost(context: MetricContext, sample: SampledRows) -> Plan[SampledRows]:
    """The rows farthest from the grand mean stand only for themselves. The result is in no order."""
    far: SampledRows = yield _Outermost(OUTERMOST_ROWS, context.centers(context.grand_center[np.newaxis]))
    usual = np.flatnonzero(~np.isin(sample.rows, far.rows))
    rows = np.concatenate([sample.rows[usual], far.rows])
    return SampledRows(joined(sample.block.take(usual), far.block), rows, np.ones(len(rows)))


@dataclass(frozen=True)
class _Outermost(TopK[SampledRows]):
    origin: Centers

    def score(self, block: Block) -> Array:
        return np.asarray(self.origin.to_all(block)[:, 0] * (block.row_weights > 0))

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial


DEFAULT_SHARE = 1 / 200  # of the weight, for the least cluster
MAX_NAMED = 10
_SHARE = Constraint(lambda value: NOT_NEGATIVE.allows(value) and 0 < value < 1, "a share between 0 and 1")


@record
class IntelligentModel(CentroidModel):
    """The centers of iK-Means, and the anomalous patterns from which they started."""

    n_anomalies_: int
    anomalies_: Array = stored("anomalies")
    pattern_sizes_: Array = stored("pattern_sizes")
    pattern_contributions_: Array = stored("pattern_contributions")


class IntelligentKMeans(CentroidEstimator[IntelligentModel]):
    """Mirkin's iK-Means: anomalous patterns are peeled off the data, and the large ones start K-Means.

    Parameters
    ----------
    n_clusters : int or "auto"
        A number keeps that many of the largest patterns.
    min_size : int, float or "auto"
        A smaller pattern is set aside: in rows (by weight), or as a share of them. "auto" is 2 rows, or one
        row in 200 if that is more.
    max_clusters : int
        The most that "auto" keeps.
    max_iter, tol, random_state, scale, missing
        As for `KMeans`. The seed only picks the sample that is searched when the rows are many.

    Attributes
    ----------
    anomalies_ : int64 array
        Numbers of the rows set aside, from 0 and in order: at most the 1,000 farthest from the grand mean.
        They shape no seed, but are labeled like any row.
    n_anomalies_ : int
        Of all such rows.
    pattern_sizes_, pattern_contributions_ : arrays
        Each pattern's weight and share of the scatter, in the order found.
    cluster_centers_, labels_, inertia_, cluster_sizes_, n_clusters_, n_iter_, n_passes_
        As for `KMeans`.
    """

    model_class = IntelligentModel

    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1) | one_of("auto", None),
        "min_size": whole(1) | _SHARE | one_of("auto"),
        "max_clusters": whole(1),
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
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.min_size = min_size
        self.max_clusters = max_clusters
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def plan(self, data: FitInput) -> Plan[FitResult[IntelligentModel]]:
        table, columns = data.table, data.columns
        asked = int(self.n_clusters) if isinstance(self.n_clusters, Integral) else 0
        refuse_too_few_rows(table, asked)
        size = sample_size(asked or 1, len(columns.schema.columns))
        profile, sample = yield from profile_and_sample(
            table, columns.category_counts, size, seed_of(self.random_state)
        )
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        if len(sample.rows) < profile.n_counted:
            sample = yield from with_outermost(context, sample)
        current_progress().begin("Peeling off patterns", None)
        rows = in_row_order(sample)
        patterns = anomalous_patterns(context, rows)

        is_small = patterns.weights < self._least_weight(profile) * (1 - 1e-12)
        n_large = int(np.count_nonzero(~is_small))
        kept = patterns.heaviest(asked or min(max(n_large, 1), self.max_clusters))
        is_small[kept] = False
        seeds, slot = completed(context, rows, patterns.points[kept], asked), new_cache_key()
        plans: list[Plan[Any]] = [
            lloyd(context, seeds, StoppingRule(self.max_iter, self.tol), slot),
            once(SettingAside.of(context, patterns, is_small, np.sort(sample.rows))),
        ]
        run, aside = yield from together(plans)

        doubts = [] if asked else _doubts(patterns, n_large, self.max_clusters)
        for doubt in doubts:
            warnings.warn(doubt, DclustWarning, stacklevel=2)
        findings = [*_findings(patterns, len(kept), aside), *doubts]
        nearest = NearestCenter(context.centers(run.points), slot)
        model = IntelligentModel(
            columns=columns,
            n_clusters_=len(run.points),
            centers=nearest.centers,
            n_iter_=run.n_iter,
            findings=findings,
            n_anomalies_=aside.n_rows,
            anomalies_=np.sort(aside.rows),
            pattern_sizes_=patterns.weights,
            pattern_contributions_=patterns.contributions,
        )
        return model.fit_result(context, nearest)

    def _least_weight(self, profile: Profile) -> float:
        if self.min_size == "auto":
            two_rows = 2 * min(profile.weight / profile.n_counted, 1)  # weights may add up to 1
            return max(two_rows, DEFAULT_SHARE * profile.weight)
        return float(self.min_size * (profile.weight if self.min_size < 1 else 1))


def _findings(patterns: Patterns, n_kept: int, aside: Aside) -> list[str]:
    findings = [f"Anomalous patterns: {len(patterns.points):,} found, {n_kept:,} kept as seeds."]
    if aside.n_rows:
        named = ", ".join(map(str, np.sort(aside.rows[:MAX_NAMED])))
        which = "They are" if aside.n_rows <= MAX_NAMED else f"The {MAX_NAMED} farthest out are"
        findings.append(f"Rows set aside as anomalous: {aside.n_rows:,}. {which} {named} (counting from 0).")
    return findings


def _doubts(patterns: Patterns, n_large: int, max_clusters: int) -> list[str]:
    doubts = []
    if not n_large:
        doubts.append(
            "No pattern is large enough for a cluster, so there is just one; lower min_size or give K."
        )
    if n_large > max_clusters:
        doubts.append(f"{n_large:,} patterns are large enough, but max_clusters keeps {max_clusters:,}.")
    if (patterns.labels < 0).any():
        doubts.append(
            f"The search ended after {len(patterns.points):,} patterns, before all rows had one; "
            "the data may have no clusters that lie apart from their mean."
        )
    return doubts
