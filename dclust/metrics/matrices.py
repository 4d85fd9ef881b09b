"""This module judges a partition from a precomputed matrix alone. Each entity counts once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dclust.algorithms.silhouette import MeanDistances
from dclust.data.matrix import DISSIMILARITIES, SIMILARITIES, Matrix, Values, matrix_tiles
from dclust.engine.block import Array

MAX_PAIRED = 24  # the mean between two clusters is kept only among this many of the largest


class MatrixProfile(NamedTuple):
    """This holds the mean proximities within and between clusters, and the indices that follow.

    Means leave out the diagonal, and for sparse dissimilarities they are taken over the edges. A mean of no
    pairs is NaN.
    """

    ranking: Array  # the labeled entities, cluster by cluster, with the most central first
    within: Array  # for each cluster, the mean proximity between its own entities
    outward: Array  # for each cluster, the mean proximity to the entities of other clusters
    paired: Array  # the labels of the largest clusters
    between: Array  # the mean proximity between each two of those
    indices: dict[str, float | None]


class _Totals(NamedTuple):
    """These are sums of a matrix's values, without its diagonal."""

    own: Array  # from each entity to the others of its cluster
    whole: Array  # from each entity to all other labeled entities
    paired: Array  # between each two of the largest clusters
    widths: Array  # each entity's silhouette width, which has a meaning only for dense dissimilarities


def matrix_profile(matrix: Matrix, labels: Array, n_clusters: int) -> MatrixProfile:
    """Summarize how the labels divide the matrix. An entity labeled -1 is left out."""
    members = np.flatnonzero(labels >= 0)
    own = labels[members]
    sizes = np.bincount(own, minlength=n_clusters)
    paired = np.sort(np.argsort(-sizes, kind="stable")[: min(MAX_PAIRED, np.count_nonzero(sizes))])
    sums = _totals(matrix.values, labels, sizes, paired)
    has_edges = matrix.is_sparse and matrix.kind == DISSIMILARITIES
    if has_edges:
        edges = sparse.csr_array(
            (np.ones(matrix.values.nnz), matrix.values.indices, matrix.values.indptr), matrix.values.shape
        )
        pairs = _totals(edges, labels, sizes, paired)
    else:
        counts = np.outer(sizes[paired], sizes[paired]) - np.diag(sizes[paired])
        pairs = _Totals(sizes[labels] - 1.0, np.full(len(labels), len(members) - 1.0), counts, np.empty(0))

    def by_cluster(totals: _Totals) -> Array:
        parts = totals.own, totals.whole - totals.own
        return np.stack([np.bincount(own, part[members], n_clusters) for part in parts])

    inside_and_out, counted = by_cluster(sums), by_cluster(pairs)
    within, outward = _means(inside_and_out, counted)
    overall = _means(inside_and_out.sum(axis=1), counted.sum(axis=1))
    indices: dict[str, Any] = {"mean_within": overall[0], "mean_between": overall[1]}
    if matrix.kind == SIMILARITIES and not matrix.first_cell(lambda values: values < 0):
        indices["modularity"] = _modularity(*inside_and_out)
    elif matrix.kind == DISSIMILARITIES and not has_edges and np.count_nonzero(sizes) > 1:
        indices["silhouette"] = sums.widths[members].mean()
    remoteness = sums.own[members] * (1 if matrix.kind == DISSIMILARITIES else -1)
    return MatrixProfile(
        members[np.lexsort((remoteness, -pairs.own[members], own))],
        within,
        outward,
        paired,
        _means(sums.paired, pairs.paired),
        {name: float(value) if np.isfinite(value) else None for name, value in indices.items()},
    )


def _totals(values: Values, labels: Array, sizes: Array, paired: Array) -> _Totals:
    """Sum the matrix by cluster. Sparse products do this, because their order of addition is fixed."""
    members, diagonal = np.flatnonzero(labels >= 0), values.diagonal() * (labels >= 0)
    belongs = sparse.csr_array((np.ones(len(members)), (members, labels[members])), (len(labels), len(sizes)))
    own, whole, widths = np.zeros((3, len(labels)))
    if sparse.issparse(values):
        to_clusters = values @ belongs
        own, whole = to_clusters.multiply(belongs).sum(axis=1), to_clusters.sum(axis=1)
        between = (belongs[:, paired].T @ to_clusters[:, paired]).toarray()
    else:
        to_paired = np.empty((len(labels), len(paired)))
        for rows in matrix_tiles(len(labels)):
            sums = values[rows] @ belongs
            cells = np.arange(len(sums)), labels[rows]
            own[rows], whole[rows], to_paired[rows] = sums[cells], sums.sum(axis=1), sums[:, paired]
            means = MeanDistances.from_sums([sums.T], labels[rows], sizes, sizes[labels[rows]] - 1.0)
            widths[rows] = means.widths
        between = belongs[:, paired].T @ to_paired
    between -= np.diag((belongs.T @ diagonal)[paired])
    return _Totals(own - diagonal, whole - diagonal, between, widths)


def _means(sums: Array, counts: Array) -> Array:
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _modularity(inside: Array, outside: Array) -> float:
    """Return Newman's Q, from each cluster's sums of similarities within it and to other clusters."""
    volumes = inside + outside
    if not (total := volumes.sum()):
        return np.nan
    return float(inside.sum() / total - np.square(volumes / total).sum())
