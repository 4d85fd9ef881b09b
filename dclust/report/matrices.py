"""What is shown of the clusters of a matrix, which has no columns: their members and mean proximities."""

import numpy as np

from dclust.base.model import MatrixClusters, Model
from dclust.data.matrices.matrix import DISSIMILARITIES
from dclust.engine.block import Array
from dclust.report.colours import FULL_HEAT
from dclust.report.evidence import MOST_CARDS, Record, evidence_of, plain
from dclust.report.means import Means

LISTED_MEMBERS = 12


def evidence_of_matrix(entities: MatrixClusters) -> Record:
    sizes, means = entities.sizes, entities.means
    largest = np.argsort(-sizes, kind="stable")[:MOST_CARDS]
    clusters = [
        {
            "number": cluster,
            "rows": sizes[cluster],
            "share": sizes[cluster] / max(sizes.sum(), 1),
            "members": members,
            "picture": None,
            "stability": None,
            **{name: means[name][cluster] if means else None for name in ("within", "outward")},
        }
        for cluster, members in zip(
            largest.tolist(), entities.central_members(LISTED_MEMBERS, largest), strict=True
        )
    ]
    matrix = {
        "kind": entities.description["kind"],
        "is_sparse": entities.description["is_sparse"],
        "is_named": bool(entities.names),
    }
    evidence: Record = plain(
        {
            "saw_rows": True,
            "hides_rows": False,
            "matrix": matrix,
            "sizes": sizes,
            "clusters": clusters,
            "between": _between(entities.description["kind"], means["paired"], means["between"])
            if means
            else None,
        }
    )
    return evidence


def _between(kind: str, clusters: Array, means: Array) -> Record | None:
    """The nearer two clusters are, the more heat."""
    nearness = -means if kind == DISSIMILARITIES else means
    if not len(known := nearness[~np.isnan(nearness)]):
        return None
    heats = np.nan_to_num(FULL_HEAT * (nearness - known.min()) / (np.ptp(known) or 1))
    return {"clusters": clusters, "means": means, "heats": heats}


def evidence_of_model(model: Model) -> Record:
    """Return what can be shown of a model without its input."""
    return evidence_of_matrix(model.matrix) if model.matrix else evidence_of(Means.of_model(model))
