"""Weighted entities, the similarities between them, and what a cluster of them is worth."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from dclust.data.matrices.matrix import strips
from dclust.data.proximity.transforms import submatrix
from dclust.engine.block import Array, frozen
from dclust.kernels.similarities import Net

TIE = 1e-12  # of the largest similarity: gains that differ by less are equal


@dataclass(frozen=True)
class Graph:
    """An entity stands for some rows, and b(S, R) = a(S, R) - shift u(S) u(R) over their ordered pairs."""

    links: Any  # a between entities, dense or CSR. The diagonal has the pairs within each
    sizes: Array  # in rows
    masses: Array  # u: the sizes, or for modularity the degrees
    selves: Array  # the part of u^2 that is left out, since it pairs a row with itself
    shift: float = 0.0
    averaged: bool = False  # a cluster is worth its size times its mean b, and not the sum b(S, S)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def loops(self) -> Array:
        return frozen(self.links.diagonal())

    @cached_property
    def tie(self) -> float:
        largest = max(self.links.max(), -self.links.min(), abs(self.shift) * self.masses.max() ** 2)
        return float(TIE * largest / (self.sizes.max() if self.averaged else 1))

    @cached_property
    def net(self) -> Net:
        count, is_dense = len(self), not sparse.issparse(self.links)
        if is_dense:
            starts, columns, values = np.arange(count + 1) * count, np.arange(count), self.links.ravel()
        else:
            starts, columns, values = self.links.indptr, self.links.indices, self.links.data
        rows = frozen(starts, np.int64), frozen(columns, np.int32), frozen(values)
        entities = self.loops, frozen(self.masses), frozen(self.selves)
        return Net(*rows, is_dense, *entities, float(self.shift), self.averaged, self.tie)

    def row(self, entity: int) -> tuple[Array, Array]:
        """Its columns and values."""
        starts, columns, values, is_dense, *_ = self.net
        span = slice(starts[entity], starts[entity + 1])
        return columns if is_dense else columns[span], values[span]

    def times(self, vector: Array) -> Array:
        """Without BLAS, whose sums depend on its threads."""
        is_sparse = sparse.issparse(self.links)
        return np.asarray(self.links @ vector if is_sparse else np.einsum("ij,j->i", self.links, vector))

    def among(self, entities: Array) -> Self:
        """The entities are in rising order. The shift stays that of the whole."""
        if len(entities) == len(self):
            return self
        sizes, masses, selves = (each[entities] for each in (self.sizes, self.masses, self.selves))
        return replace(self, links=submatrix(self.links, entities), sizes=sizes, masses=masses, selves=selves)

    def contracted(self, labels: Array) -> Self:
        """With an entity for each cluster. No partition of those changes its worth."""
        count = int(labels.max()) + 1
        if count == len(self) and (labels == np.arange(count)).all():
            return self
        members = sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), (count, len(self)))
        links = members @ (members @ self.links).T
        if sparse.issparse(links):
            links = sparse.csr_array(links)
            links.sort_indices()
        sizes, masses, selves = (members @ each for each in (self.sizes, self.masses, self.selves))
        return replace(self, links=links, sizes=sizes, masses=masses, selves=selves)

    def within(self, labels: Array) -> Array:
        """a(S, S) of each cluster."""
        if sparse.issparse(self.links):
            owners = labels.repeat(np.diff(self.links.indptr))
            inside = self.links.data * (owners == labels[self.links.indices])
            return np.bincount(owners, inside, labels.max() + 1).astype(np.float64)
        sums = [(self.links[rows] * (labels[rows, None] == labels)).sum(axis=1) for rows in strips(len(self))]
        return np.bincount(labels, np.concatenate(sums))

    def pairs(self) -> Array:
        """Within each entity, weighted by u."""
        return np.asarray(self.masses**2 - self.selves)

    def worth(self, labels: Array) -> float:
        """The criterion. The semi-average is of a itself: a shift takes the same from every partition."""
        within, masses = self.within(labels), np.bincount(labels, self.masses)
        if self.averaged:
            return math.fsum(within / masses)
        return math.fsum(within - self.shift * (masses**2 - np.bincount(labels, self.selves)))
