"""How good a partition is, how far two agree, and what the clusters mean."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dclust.metrics.agreement import (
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
    pair_counts,
    phi,
    quetelet,
    rand,
    russel_rao,
    tchouproff,
)
from dclust.metrics.quality import (
    calinski_harabasz,
    davies_bouldin,
    explained_scatter,
    internal_indices,
    lerman,
    lerman_exact,
    silhouette,
    squared_silhouette,
)

if TYPE_CHECKING:
    from dclust.metrics.interpretation.contributions import contributions
    from dclust.metrics.interpretation.descriptions import cluster_rules, decision_tree
    from dclust.metrics.interpretation.lifting import lift, lift_clusters
    from dclust.metrics.interpretation.stability import stability
    from dclust.metrics.interpretation.tables import (
        category_indices,
        cluster_centers,
        distinguishing_features,
        typical_rows,
    )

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

# Imported on first use, so that a fit does not wait for them.
_AIDS = {
    "category_indices": "tables",
    "cluster_centers": "tables",
    "cluster_rules": "descriptions",
    "contributions": "contributions",
    "decision_tree": "descriptions",
    "distinguishing_features": "tables",
    "lift": "lifting",
    "lift_clusters": "lifting",
    "stability": "stability",
    "typical_rows": "tables",
}


def __getattr__(name: str) -> Any:
    if name not in _AIDS:
        raise AttributeError(f"module 'dclust.metrics' has no attribute {name!r}")
    return getattr(import_module(f"dclust.metrics.interpretation.{_AIDS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
