"""What is shown of the clusters of a matrix, which has no columns: their members and mean proximities."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dclust.data.matrices.matrix import DISSIMILARITIES
from dclust.engine.block import Array
from dclust.report.colours import FULL_HEAT
from dclust.report.evidence import MOST_CARDS, Record, plain

LISTED_MEMBERS = 12


class Entities(NamedTuple):
    kind: str
    is_sparse: bool
    names: tuple[str, ...]  # or none
    labels: Array
    sizes: Array
    ranking: Array  # cluster by cluster; the most central first, if there are means
    means: Mapping[str, Array]  # of a `MatrixPortrait`; none if the clusters were made without the matrix

    def leading(self, most: int, clusters: Array) -> list[list[Any]]:
        """The first members of each: their names, or else their numbers."""
        starts = (self.sizes.cumsum() - self.sizes)[clusters]
        spans = zip(starts.tolist(), self.sizes[clusters].clip(max=most).tolist(), strict=True)
        members = (self.ranking[start : start + count].tolist() for start, count in spans)
        return [[self.names[at] for at in own] if self.names else own for own in members]

    def centre_table(self) -> list[list[Any]]:
        return [["entity"], *(own or [""] for own in self.leading(1, np.arange(len(self.sizes))))]


def evidence_of_matrix(entities: Entities) -> Record:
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
        for cluster, members in zip(largest.tolist(), entities.leading(LISTED_MEMBERS, largest), strict=True)
    ]
    matrix = {"kind": entities.kind, "is_sparse": entities.is_sparse, "is_named": bool(entities.names)}
    evidence: Record = plain(
        {
            "saw_rows": True,
            "hides_rows": False,
            "matrix": matrix,
            "sizes": sizes,
            "clusters": clusters,
            "between": _between(entities.kind, means["paired"], means["between"]) if means else None,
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
