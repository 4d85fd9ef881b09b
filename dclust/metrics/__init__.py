"""These functions say how good a partition is, how far two partitions agree, and what the clusters mean."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dclust.metrics.external import (
    adjusted_rand,
    chi_squared,
    contingency_table,
    external_indices,
    fowlkes_mallows,
    gini_gain,
    jaccard,
    janson_vegelius,
    mirkin_distance,
    mirkin_mismatch,
    normalised_entropy,
    normalised_mutual_information,
    normalized_entropy,
    normalized_mutual_information,
    pair_counts,
    phi,
    quetelet,
    rand,
    russel_rao,
    tchouproff,
)
from dclust.metrics.internal import (
    calinski_harabasz,
    davies_bouldin,
    dbcv,
    explained_scatter,
    internal_indices,
    lerman,
    lerman_exact,
    silhouette,
    squared_silhouette,
)

if TYPE_CHECKING:
    from dclust.explain.descriptions import cluster_rules, decision_tree
    from dclust.explain.stability import stability
    from dclust.explain.tables import (
        category_indices,
        cluster_centers,
        contributions,
        distinguishing_features,
        typical_rows,
    )
    from dclust.explain.taxonomy import lift, lift_clusters

__all__ = [
    "adjusted_rand",
    "calinski_harabasz",
    "category_indices",
    "chi_squared",
    "cluster_centers",
    "cluster_rules",
    "contingency_table",
    "contributions",
    "davies_bouldin",
    "dbcv",
    "decision_tree",
    "distinguishing_features",
    "explained_scatter",
    "external_indices",
    "fowlkes_mallows",
    "gini_gain",
    "internal_indices",
    "jaccard",
    "janson_vegelius",
    "lerman",
    "lerman_exact",
    "lift",
    "lift_clusters",
    "mirkin_distance",
    "mirkin_mismatch",
    "normalised_entropy",
    "normalised_mutual_information",
    "normalized_entropy",
    "normalized_mutual_information",
    "pair_counts",
    "phi",
    "quetelet",
    "rand",
    "russel_rao",
    "silhouette",
    "squared_silhouette",
    "stability",
    "tchouproff",
    "typical_rows",
]

# The module of `dclust.explain` that holds each function. It is imported on first use, so that a fit does
# not wait for it.
_EXPLAIN_MODULES = {
    "category_indices": "tables",
    "cluster_centers": "tables",
    "cluster_rules": "descriptions",
    "contributions": "tables",
    "decision_tree": "descriptions",
    "distinguishing_features": "tables",
    "lift": "taxonomy",
    "lift_clusters": "taxonomy",
    "stability": "stability",
    "typical_rows": "tables",
}


def __getattr__(name: str) -> Any:
    if name not in _EXPLAIN_MODULES:
        raise AttributeError(f"module 'dclust.metrics' has no attribute {name!r}")
    return getattr(import_module(f"dclust.explain.{_EXPLAIN_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
