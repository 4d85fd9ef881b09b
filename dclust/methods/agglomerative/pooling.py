"""Pooling the rows and the columns of a square table together, with the least loss of X^2 each time."""

import numpy as np

from dclust.engine.block import Array
from dclust.methods.hierarchy.tree import Tree

MOST_POOLED = 200  # the work grows with the fourth power
_TIED = 1e-12


def pooled_jointly(counts: Array) -> Tree:
    table, names = counts / counts.sum(), list(range(len(counts)))
    pairs, losses = [], []
    while len(table) > 1:
        loss = _losses(table)
        loss[np.tril_indices(len(table))] = np.inf
        a, b = divmod(int((loss <= loss.min() + _TIED * abs(loss.min())).argmax()), len(table))
        pairs.append((names[a], names.pop(b)))
        losses.append(max(loss[a, b], 0))
        table[a] += table[b]
        table[:, a] += table[:, b]
        table = np.delete(np.delete(table, b, axis=0), b, axis=1)
    return Tree.of_merges(pairs, np.sqrt(2 * np.array(losses)))


def _losses(table: Array) -> Array:
    """For each pair: in its two rows, in its two columns, and in the four cells where those cross."""
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    terms = _over(table**2, np.outer(rows, columns))
    pooled = _over(_corner(table) ** 2, np.add.outer(rows, rows) * np.add.outer(columns, columns))
    return np.asarray(_in_rows(table) + _in_rows(table.T) + _corner(terms) - pooled)


def _corner(cells: Array) -> Array:
    return np.asarray(np.add.outer(cells.diagonal(), cells.diagonal()) + cells + cells.T)


def _in_rows(table: Array) -> Array:
    """Ward's distance between two profiles, over the columns that are not the pair's own."""
    rows = table.sum(axis=1)
    points = _over(table, np.outer(rows, np.sqrt(table.sum(axis=0))))
    distances = np.empty(table.shape)
    for own, point in enumerate(points):
        squares = np.square(points - point)
        squares[:, own] = 0
        np.fill_diagonal(squares, 0)
        distances[own] = squares.sum(axis=1)
    return np.asarray(distances * _over(np.outer(rows, rows), np.add.outer(rows, rows)))


def _over(above: Array, below: Array) -> Array:
    """An empty row or column adds nothing."""
    return np.asarray(above / np.where(below > 0, below, np.inf))
