"""The last passes over labeled rows score the clusters, and profile them for a report.

Round clusters are scored by the silhouette and the other usual indices. Those that may have any shape also
get the density-based index, and the clusters of a density method get only that.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

from dclust.algorithms.indices import INDICES, Indices, indices
from dclust.algorithms.many_clusters import has_many_clusters, indices_of_many
from dclust.base.model import Model, required
from dclust.base.parameters import seed_of
from dclust.base.summaries import SummaryModel
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profiling
from dclust.data.records import Record
from dclust.data.scaling import standardized
from dclust.distance.catalog import metric_from_arrays
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import NoiseAsCluster, RowFunction, labeled
from dclust.engine.reduction import Plan, together
from dclust.explain.profile import (
    ClusterProfile,
    ColumnProfile,
    attempted,
    described_profile,
    indices_and_profile,
)
from dclust.io.described import Described
from dclust.report.features import ClusterMeans

if TYPE_CHECKING:
    from dclust.algorithms.density_validity import Validity
    from dclust.base.estimator import Estimator
    from dclust.explain.topics import Topics


class Scores(NamedTuple):
    """These are the internal indices of a partition, and its cluster profile if one was made."""

    metrics: Indices
    cluster_profile: ClusterProfile | None = None
    validity: "Validity | None" = None  # if the clusters may have any shape
    topics: "Topics | None" = None  # if there are documents, or the rows are sparse
    described: ColumnProfile | None = None  # of further columns, if the topics stand in for a cluster profile

    @property
    def profiled_sizes(self) -> Array | None:
        """The rows of each cluster and then any of the noise, or None if the rows were not profiled."""
        if self.cluster_profile:
            return self.cluster_profile.statistics.moments.rows
        return self.topics.sizes if self.topics else None

    def to_summary(self) -> Record:
        """Return the entries that a step's summary gets."""
        if (validity := self.validity) is None:
            return {"metrics": self.metrics}
        by_cluster = {"cluster_dbcv": validity.clusters, "cluster_dbcv_trimmed": validity.trimmed}
        return {"metrics": self.metrics, **by_cluster}


def scores_of_matrix(model: Model) -> Scores:
    """Return the indices of a fit on a precomputed matrix. It has no dimension, which DBCV would need."""
    metrics = required(model.matrix).description["metrics"]
    return Scores(metrics | {"silhouette": None} if model.has_noise else metrics)


def scoring(
    estimator: "Estimator[Any]", model: Model, context: MetricContext, described: Described | None
) -> Plan[Scores]:
    """Find the indices and, unless `described` is None, all that a report says. It needs labeled blocks.

    Sparse rows, and embeddings that come with documents, get topics in place of a cluster profile.
    """
    is_sparse = model.columns.input_schema.is_sparse
    if described is None or not (is_sparse or described.documents):
        return (yield from _scores(estimator, model, context, described))
    # Imported late, because it loads Arrow, which a fit on an array does not need.
    from dclust.explain.topics import topics_of

    is_alone, seed = is_sparse or described.is_embedding, seed_of(estimator.random_state)
    count = model.n_clusters_ + model.has_noise
    plans: list[Plan[Any]] = [
        attempted(topics_of(model.columns, context.scaling, count, seed, described.documents))
    ]
    if is_alone and described.dataset:
        plans.append(described_profile(described.dataset, count, seed, context.profile))
    describing = (
        labeled(NoiseAsCluster(model.n_clusters_), together(plans)) if model.has_noise else together(plans)
    )
    plans = [_scores(estimator, model, context, None if is_alone else described), describing]
    results = yield from together(plans)
    scores: Scores = results[0]
    topics, *further = results[1]
    return scores._replace(topics=topics, described=further[0] if further else None)


def _scores(
    estimator: "Estimator[Any]", model: Model, context: MetricContext, described: Described | None
) -> Plan[Scores]:
    """Find the indices and, unless `described` is None, the cluster profile. Blocks must be labeled."""
    seed = seed_of(estimator.random_state)
    finds_any_shape = estimator.estimator_of(model).finds_any_shape()
    if not (finds_any_shape or model.has_noise):
        return Scores(*(yield from _of_clusters(model, context, seed, described, any_shape=False)))
    plans: dict[str, Plan[Any]] = {"density": _by_density(model, context, seed)}
    if not model.has_noise:
        plans["clusters"] = _of_clusters(model, context, seed, described, any_shape=True)
    elif not finds_any_shape:  # another package's method, or a consensus: its clusters may well be round
        plans["clusters"] = _of_clusters(model, context, seed, None, any_shape=True)
    # The usual indices leave noise out and a profile counts it, so the two cannot share their sums.
    if model.has_noise and described is not None:
        plans["with noise"] = _with_noise(model, context, seed, described)
    found = dict(zip(plans, (yield from together(list(plans.values()))), strict=True))
    metrics, cluster_profile = found.get("clusters", (dict.fromkeys(INDICES), None))
    if "with noise" in found:
        _, cluster_profile = found["with noise"]
    return Scores(metrics | {"dbcv": found["density"].dbcv}, cluster_profile, found["density"])


def _by_density(model: Model, context: MetricContext, seed: int) -> "Plan[Validity]":
    """Find the density-based index, under the metric of the fit."""
    from dclust.algorithms import spaces  # a plain fit does without their kernels
    from dclust.algorithms.density_validity import density_validity

    kept = model.representatives if isinstance(model, SummaryModel) else None
    space: spaces.Space = spaces.Euclidean(context.scaling)
    if isinstance(own := getattr(model, "space", None), spaces.Space):
        space = own
    elif kept is not None and kept.metric is not None:
        space = spaces.AnyMetric(metric_from_arrays(kept.metric, kept.metric_state))
    elif model.columns.as_directions:
        space = spaces.SquaredEuclidean(context.scaling)
    return density_validity(context.scaling, model.n_clusters_, seed, space)


def _of_clusters(
    model: Model, context: MetricContext, seed: int, described: Described | None, *, any_shape: bool
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    """Find the usual indices of the rows in clusters, and their profile unless `described` is None."""
    if described is not None:
        return (
            yield from _profiling(model, context, model.n_clusters_, seed, described, any_shape=any_shape)
        )
    if model.centers and has_many_clusters(model.centers):
        return (yield from indices_of_many(context, model.centers, seed)), None
    return (yield from indices(context, model.n_clusters_, seed)), None


def _with_noise(
    model: Model, context: MetricContext, seed: int, described: Described
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    """Profile the clusters, and the noise as one more. No index is computed."""
    count = model.n_clusters_
    plan = _profiling(model, context, count + 1, seed, described, any_shape=True, wanted=())
    return labeled(NoiseAsCluster(count), plan)


def _profiling(
    model: Model, context: MetricContext, count: int, seed: int, described: Described, **options: Any
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    original = None if model.columns.unprepared is model.columns else model.columns.input_schema
    return indices_and_profile(
        context, count, seed, original=original, described=described.dataset, **options
    )


def score_again(
    estimator: "Estimator[Any]", dataset: Dataset, label: RowFunction, described: Described
) -> Scores:
    """Score and profile the clusters of a fitted model, in rows that `label` labels."""
    model = estimator.get_model()
    columns = model.columns
    with Executor(columns.read(dataset.table), estimator.work_per_row(columns)) as executor:
        profile = executor.reduce(Profiling(columns.category_counts))
        if not model.centers:
            context = MetricContext(standardized(profile, estimator.scale or "none"), profile, modal=False)
        else:
            is_modal = not columns.input_schema.is_sparse and ClusterMeans.of_model(model).is_modal
            context = MetricContext(model.centers.scaling, profile, is_modal)
        return executor.run(labeled(label, scoring(estimator, model, context, described)))
