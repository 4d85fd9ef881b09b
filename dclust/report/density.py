"""These functions say how well clusters of any shape are separated, by density and not by the silhouette.

They read the DBCV index and each cluster's validity from a run's summary. See
`dclust.algorithms.density_validity` for what those are.
"""

from dclust.data.records import Record
from dclust.wording import counted, percent

_CLEAR, _NARROW = 0.3, 0.0
# The words for a validity of at least so much: that of one cluster, and the mean of all.
_GAPS = ((_CLEAR, "clearly separated"), (_NARROW, "narrowly separated"), (-1, "touches another cluster"))
_SEPARATIONS = (
    (_CLEAR, "Sparse regions clearly separate the clusters."),
    (_NARROW, "Sparse regions separate the clusters, but they are narrow."),
    (-1, "Many clusters touch: the gaps between them are narrower than gaps inside them."),
)
_MEANING = (
    "Density-based cluster validity. It compares the narrowest gap between a cluster and the others with the "
    "widest gap inside it, so clusters may have any shape. It runs from -1 to 1, and above 0 the gap between "
    "is the wider. Noise counts as 0, so it lowers the index. It is computed on a sample."
)


def is_judged_by_density(summary: Record) -> bool:
    """Return whether the clusters of a run or a step may have any shape, so that DBCV is their index."""
    return "dbcv" in summary["metrics"]


def separation_of(validity: float) -> str:
    """Return the words for one cluster's validity."""
    return next(words for threshold, words in _GAPS if validity >= threshold)


def how_separate(summary: Record) -> list[str]:
    """Return sentences on how far sparse regions separate the clusters."""
    pairs = zip(summary["sizes"], summary["cluster_dbcv"], strict=True)
    scored = [(size, validity) for size, validity in pairs if validity is not None]
    if not scored:
        if sum(map(bool, summary["sizes"])) > 1:
            return ["There are too many clusters for their separation to be measured."]
        return ["It takes two clusters to measure a separation."]
    n_rows = sum(size for size, _ in scored)
    mean = sum(size * validity for size, validity in scored) / n_rows
    sentences = [next(words for threshold, words in _SEPARATIONS if mean >= threshold)]
    touching = [size for size, validity in scored if validity < _NARROW]
    if 0 < len(touching) < len(scored):
        sentences.append(
            f"Of the {counted(len(scored), 'cluster')}, {len(touching):,} touch{'es' * (len(touching) == 1)} "
            f"another, with {percent(sum(touching) / n_rows)} of the clustered rows."
        )
    return [*sentences, "This is judged by density, because these clusters need not be round."]


def measures(summary: Record) -> list[tuple[str, str, str]]:
    """Return the name, the value and the meaning of the index, or nothing if it is unknown."""
    index = summary["metrics"].get("dbcv")
    return [] if index is None else [("DBCV", f"{index:z.2f}", _MEANING)]
