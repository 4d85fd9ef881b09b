"""Giving labels other numbers."""

import numpy as np

from dclust.engine.block import Array


def by_first_row(labels: Array) -> Array:
    """The same partition, numbered from 0 as its clusters appear."""
    firsts = np.full(int(labels.max()) + 1, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    return np.asarray(np.argsort(np.argsort(firsts)).astype(np.int32)[labels])


def clusters_of(labels: Array, clusters: Array) -> Array:
    """The cluster of each label. The label -1 stays."""
    return np.asarray(np.append(clusters, np.int32(-1))[labels])


def heaviest_first(labels: Array, weights: Array) -> Array:
    """The same groups, numbered by falling weight; among equals, by their first nodes."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.lexsort((firsts, -np.bincount(groups, weights))))[groups])
