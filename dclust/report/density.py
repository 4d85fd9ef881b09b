"""These functions say how well clusters of any shape are separated, by density and not by the silhouette.

They read the DBCV index and each cluster's validity from a run's summary. See
`dclust.algorithms.density_validity` for what those are.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dclust.data.records import Record
from dclust.wording import counted, percent

_CLEAR, _NARROW = 0.3, 0.1  # a cut through a single cloud may reach a little above 0 by chance
# The words for a validity of at least so much: that of one cluster, and the mean of all.
_GAPS = ((_CLEAR, "clearly separated"), (_NARROW, "narrowly separated"), (-1, "not well separated"))
_SEPARATIONS = (
    (_CLEAR, "Sparse regions clearly separate the clusters."),
    (_NARROW, "Sparse regions separate the clusters, but they are narrow."),
    (-1, "The gaps between the clusters are mostly no wider than gaps inside them."),
)
_MEANING = (
    "Density-based cluster validity. It compares the narrowest gap between a cluster and the others with the "
    "widest gap inside it, so clusters may have any shape. It runs from -1 to 1, and above 0 the gap between "
    "is the wider. Noise counts as 0, and a few stray rows in a gap can lower the index a lot."
)


def is_judged_by_density(summary: Record) -> bool:
    """Return whether the clusters of a run or a step may have any shape, so that DBCV is their index."""
    return "dbcv" in summary["metrics"]


class Separation(NamedTuple):
    """How well one cluster is separated from the others."""

    validity: float
    trimmed: float  # without the sparsest rows of each cluster

    @property
    def best(self) -> float:
        """The figure that the words rest on, so that a few stray rows do not hide a clear gap."""
        return max(self.validity, self.trimmed)

    @property
    def words(self) -> str:
        return _words(_GAPS, self.best)

    @property
    def needs_trimming(self) -> bool:
        """Whether the words are true only without the sparsest rows."""
        return _words(_GAPS, self.validity) != self.words


def _words(levels: Sequence[tuple[float, str]], validity: float) -> str:
    return next(words for threshold, words in levels if validity >= threshold)


def separations_in(summary: Record) -> dict[int, Separation]:
    """Return the separation of each cluster that has one, by its number."""
    pairs = zip(summary.get("cluster_dbcv", ()), summary.get("cluster_dbcv_trimmed", ()), strict=True)
    return {cluster: Separation(*pair) for cluster, pair in enumerate(pairs) if pair[0] is not None}


def how_separate(summary: Record) -> list[str]:
    """Return sentences on how far sparse regions separate the clusters."""
    scored = [(summary["sizes"][cluster], own) for cluster, own in separations_in(summary).items()]
    if not scored:
        if sum(map(bool, summary["sizes"])) > 1:
            return ["There are too many clusters for their separation to be measured."]
        return ["It takes two clusters to measure a separation."]
    n_rows = sum(size for size, _ in scored)
    verdict = _words(_SEPARATIONS, sum(size * own.best for size, own in scored) / n_rows)
    sentences = [verdict]
    if verdict != _words(_SEPARATIONS, sum(size * own.validity for size, own in scored) / n_rows):
        sentences.append("That leaves out their sparsest rows, some of which lie in between.")
    if 0 < len(poor := [size for size, own in scored if own.best < _NARROW]) < len(scored):
        sentences.append(
            f"Of the {counted(len(scored), 'cluster')}, {len(poor):,} {'is' if len(poor) == 1 else 'are'} "
            f"not well separated, with {percent(sum(poor) / n_rows)} of the clustered rows."
        )
    return [*sentences, "This is judged by density, because these clusters need not be round."]


def measures(summary: Record) -> list[tuple[str, str, str]]:
    """Return the name, the value and the meaning of the index, or nothing if it is unknown."""
    index = summary["metrics"].get("dbcv")
    return [] if index is None else [("DBCV", f"{index:z.2f}", _MEANING)]
