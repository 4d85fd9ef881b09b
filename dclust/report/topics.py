"""These functions make the parts of the report data that describe clusters by terms, and not by columns.

Each cluster gets `terms`, its keywords, and if there are documents a few typical ones. The map is drawn from
products of rows, so it costs nothing for the columns in which no sampled row has a value.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from dclust.base.model import Model, required
from dclust.data.records import Record
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block
from dclust.engine.sparse import SparseRows, as_sparse
from dclust.explain.keywords import MAX_KEYWORDS, Keyword, best, membership, scores
from dclust.explain.profile import MAX_CLUSTERS

if TYPE_CHECKING:
    from dclust.explain.topics import Topics

TYPICAL_DOCUMENTS = 3
MAX_DOCUMENT_LENGTH = 300
_CANDIDATES = 30  # the typical documents are among so many that are nearest to the center
_MAX_OVERLAP = 0.3  # the Jaccard index of the words of two typical documents
_MAX_TERM_LENGTH = 200
# So many rows, with this weight between them, give the map a second axis if the centers lie on a line.
_SPANNING_ROWS, _SPANNING_WEIGHT = 200, 1e-3
_MAP_ROWS, _MIN_MAP_ROWS = 4000, 8
_FLAT = 1e-9  # a direction with less of the scatter than this is rounding


def term_records(keywords: list[Keyword]) -> list[Record]:
    """Return a cluster's keywords as the report data hold them."""
    return [
        {"term": each.term[:_MAX_TERM_LENGTH], "rows": each.n_rows}
        | {"share": each.fraction, "share_of_others": each.fraction_of_others}
        | {"mean": each.mean, "mean_of_others": each.mean_of_others}
        for each in keywords
    ]


def keywords_of_centers(model: Model, weights: Array) -> dict[int, list[Keyword]]:
    """Return the keywords that the centers alone tell, given each cluster's weight. They have no phrases."""
    schema, is_prepared = model.columns.input_schema, model.columns.unprepared is not model.columns
    centers = required(model.cluster_centers_ if is_prepared else required(model.centers).points)
    totals, found = weights @ centers, {}
    for cluster in np.flatnonzero(weights).tolist():
        center = as_sparse(centers[cluster : cluster + 1])
        is_kept = ~np.isin(center.indices, schema.vocabulary.stop_words if schema.vocabulary else ())
        columns, means, weight = center.indices[is_kept], center.data[is_kept], weights[cluster]
        others = (totals[columns] - weight * means) / max(weights.sum() - weight, weights.sum() * 1e-9)
        found[cluster] = [
            Keyword(schema.columns[int(columns[at])], float(means[at]), float(others[at]))
            for at in best(scores(means, others), MAX_KEYWORDS).tolist()
        ]
    return found


class Layout(NamedTuple):
    """These are the clusters' centers and some of their rows, scaled as the method measures them.

    Both are dense arrays, or CSR arrays without the columns in which they have no value.
    """

    centers: Any
    fractions: Array  # each cluster's of the total weight
    rows: Any | None = None
    labels: Array | None = None

    @classmethod
    def of_topics(cls, topics: "Topics", n_clusters: int) -> Self:
        """Return the sample of the topics, with its means as the centers."""
        strata, weights = topics.strata, np.zeros(n_clusters)
        rows, labels = _scaled(strata.block, strata.scatter.scaling), topics.labels[strata.block.own_labels]
        weights[topics.labels] = strata.scatter.partition.clusters.sizes
        if sparse.issparse(rows):
            used, columns = np.unique(rows.indices, return_inverse=True)
            rows = sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], max(len(used), 1)))
        means = membership(labels, strata.weights / weights[labels], n_clusters) @ rows
        return cls(means, weights / weights.sum(), rows, labels)

    @classmethod
    def of_model(cls, model: Model, sample: Block | None) -> Self:
        """Return a model's centers, with a labeled sample if there is one."""
        weights = model.sizes if model.fitted_weights is None else model.fitted_weights
        weights = weights if weights.any() else np.ones(len(weights))
        centers = required(model.centers)
        points = sparse.csr_array(centers.points)
        points.data = points.data * centers.scaling.point_factors[points.indices]
        if sample is None or not len(sample):
            return cls(points, weights / weights.sum())
        rows = sparse.csr_array(_scaled(sample, centers.scaling))
        return cls(points, weights / weights.sum(), rows, sample.own_labels)

    @property
    def _heaviest(self) -> Array:
        order = np.argsort(-self.fractions, kind="stable")[:MAX_CLUSTERS]
        return np.asarray(order[self.fractions[order] > 0])

    def map(self) -> Record:
        """Return the map of the report data: the plane in which the centers differ most."""
        directions, kept = self._plane()
        centers = np.asarray(self.centers @ directions)
        origin = self.fractions @ centers
        centers = (centers - origin) * (self.fractions > 0)[:, None]
        unit = np.sqrt(self.fractions @ centers**2).max() or 1
        axes: list[Record] = [{"features": []} for direction in directions.T if direction.any()]
        found = {
            "axes": axes,
            "kept": kept,
            "centres": (centers / unit).round(4),
            "points": None,
            "shapes": None,
        }
        if self.rows is None or self.labels is None:
            return found
        positions = ((self.rows @ directions - origin) / unit).round(4)
        counts = np.maximum(np.ceil(self.fractions * _MAP_ROWS), _MIN_MAP_ROWS).astype(int)
        groups = [positions[self.labels == cluster][:count] for cluster, count in enumerate(counts.tolist())]
        shapes = [np.cov(group.T).round(8) if len(group) > 2 else np.zeros((2, 2)) for group in groups]
        return found | {"points": groups, "shapes": shapes}

    def _plane(self) -> tuple[Array, float]:
        """Return two principal axes as columns x 2, and the fraction of the centers' scatter along them."""
        points, weights = self.centers[self._heaviest], self.fractions[self._heaviest]
        n_centers, weights = len(weights), weights / weights.sum()
        if self.rows is not None:
            some = self.rows[:: self.rows.shape[0] // _SPANNING_ROWS + 1]
            points = (sparse.vstack if sparse.issparse(some) else np.vstack)([points, some])
            weights = np.append(weights, np.full(some.shape[0], _SPANNING_WEIGHT / some.shape[0]))
        mean = np.where(np.arange(len(weights)) < n_centers, weights, 0)
        centering = np.sqrt(weights)[:, None] * (np.eye(len(weights)) - mean)
        products = _dense(points @ points.T)
        gram = centering @ products @ centering.T
        sizes, vectors = np.linalg.eigh(gram)
        combinations = np.zeros((len(weights), 2))
        for axis, (size, vector) in enumerate(zip(sizes[::-1][:2], vectors.T[::-1], strict=False)):
            if size > _FLAT * products.diagonal().max():
                combinations[:, axis] = (
                    vector * np.sign(vector[np.abs(vector).round(9).argmax()]) / np.sqrt(size)
                )
        between, along = gram.diagonal()[:n_centers].sum(), np.square(gram[:n_centers] @ combinations).sum()
        return points.T @ (centering.T @ combinations), min(along / between, 1) if between > _FLAT else 1.0

    def by_distance(self, cluster: int) -> Array:
        """Return the positions of a cluster's rows, the nearest to its center first."""
        own = np.flatnonzero(self.labels == cluster)
        rows = required(self.rows)[own]
        distances = (rows * rows).sum(axis=1) - 2 * _dense(rows @ self.centers[[cluster]].T)[:, 0]
        return np.asarray(own[np.argsort(distances.astype(np.float32), kind="stable")])

    def neighbors(self, n_clusters: int, *, by_cosine: bool) -> dict[int, int]:
        """Return the nearest other center to that of each heavy cluster, among the first `n_clusters`."""
        clusters = self._heaviest[self._heaviest < n_clusters]
        products = _dense(self.centers[clusters] @ self.centers[clusters].T)
        squares = products.diagonal()
        distances = (
            -products / np.sqrt(np.where(squares > 0, squares, 1)) if by_cosine else squares - 2 * products
        )
        np.fill_diagonal(distances, np.inf)
        nearest = clusters[distances.astype(np.float32).argmin(axis=1)] if len(clusters) > 1 else ()
        return dict(zip(clusters.tolist(), map(int, nearest), strict=False))


def _scaled(rows: Block, scaling: FeatureScaling) -> Any:
    """Return rows as scaled points. A missing value takes the mean of the others in its column."""
    if isinstance(values := rows.values, SparseRows):
        scaled = values.data * scaling.factors[values.indices]
        return sparse.csr_array((scaled, values.indices, values.indptr), values.shape, copy=True)
    points = scaling.points(rows, np.full(len(scaling.point_factors), np.nan))
    is_known = ~np.isnan(points)
    means = points.sum(axis=0, where=is_known) / np.maximum(is_known.sum(axis=0), 1)
    return np.where(is_known, points, means) * scaling.point_factors


def _dense(values: Any) -> Array:
    return np.asarray(values.toarray() if sparse.issparse(values) else values)


def add_terms(data: Record, topics: "Topics", columns: Sequence[str], *, is_alone: bool) -> None:
    """Give each cluster of the report data its keywords, and its typical documents from these columns."""
    layout = Layout.of_topics(topics, len(data["sizes"])) if topics.texts else None
    for cluster in data["clusters"]:
        keywords = topics.keywords.get(cluster["number"], [])
        documents = _typical_documents(topics, layout.by_distance(cluster["number"])) if layout else []
        cluster |= {"terms": term_records(keywords), "documents": documents}
    data["topics"] = {"columns": list(columns), "is_alone": is_alone}


def _typical_documents(topics: "Topics", nearest: Array) -> list[Record]:
    """Return the first few of these sampled documents, passing over those that repeat an earlier one."""
    texts = {at: " ".join(required(topics.texts)[at].split()) for at in nearest[:_CANDIDATES].tolist()}
    words = {
        at: {word.strip(".,;:!?") for word in text.casefold().split()} for at, text in texts.items() if text
    }
    chosen: list[int] = []
    for overlap in (_MAX_OVERLAP, 1):  # alike documents are better than too few
        for at, own in words.items():
            is_new = all(len(own & words[other]) < overlap * len(own | words[other]) for other in chosen)
            chosen += [at] * (is_new and len(chosen) < TYPICAL_DOCUMENTS)
    return [{"row": int(topics.strata.rows[at]), "text": _shortened(texts[at])} for at in chosen]


def _shortened(text: str) -> str:
    return text if len(text) <= MAX_DOCUMENT_LENGTH else f"{text[: MAX_DOCUMENT_LENGTH - 3]}..."
