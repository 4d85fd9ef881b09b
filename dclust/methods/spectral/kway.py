"""Ng, Jordan and Weiss: K-Means on the directions of the nodes in the first K eigenvectors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, once
from dclust.methods.kmeans.fitting import Fitting
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import MOST_ITERATIONS, sample_size
from dclust.methods.spectral.graph import Graph, members_of
from dclust.methods.spectral.neighbours import as_rows
from dclust.methods.spectral.spectrum import spectrum_of

GRID = 2.0**20  # directions are rounded to it, so that the last bits of eigenvectors seldom steer K-Means


class Cut(NamedTuple):
    labels: Array
    eigenvalues: Array  # one for each cluster


class Embedding:
    """The eigenvectors of the `count` least eigenvalues, and some rough ones. No more pieces than `count`."""

    def __init__(self, graph: Graph, count: int, seed: int, n_rough: int = 0) -> None:
        self.graph, self.seed, self.pieces = graph, seed, members_of(graph.pieces)
        self.spectra = [
            spectrum_of(graph.part(nodes), count - len(self.pieces), seed, n_rough) for nodes in self.pieces
        ]

    @cached_property
    def _rising(self) -> tuple[Array, Array]:
        """All eigenvalues, and the piece of each."""
        values = np.concatenate([np.append(0, spectrum.values) for spectrum in self.spectra])
        owners = np.repeat(np.arange(len(self.pieces)), [1 + len(each.values) for each in self.spectra])
        is_further = np.diff(owners, prepend=-1) == 0
        order = np.lexsort((values.round(12), is_further))
        return values[order], owners[order]

    def coordinates(self, count: int) -> Array:
        """In the first vectors. Pieces share columns, so only nodes of one piece can be compared."""
        shares = np.bincount(self._rising[1][:count]) - 1
        coordinates = np.zeros((len(self.graph), shares.max()))
        for nodes, spectrum, share in zip(self.pieces, self.spectra, shares, strict=True):
            coordinates[nodes, :share] = spectrum.coordinates[:, :share]
        return coordinates

    def k_way(self, count: int, init: str = "auto") -> Cut:
        """Each piece gets a cluster for each of the least eigenvalues that it has."""
        values, owners = (each[:count] for each in self._rising)
        labels = self.graph.pieces * count
        for nodes, spectrum, share in zip(self.pieces, self.spectra, np.bincount(owners), strict=True):
            if share > 1:
                points = np.column_stack([np.ones(len(nodes)), spectrum.coordinates[:, : share - 1]])
                directions = points / np.sqrt(np.square(points).sum(axis=1, keepdims=True))
                rows = as_rows(np.round(directions * GRID) / GRID).weighted(self.graph.weights[nodes])
                with Job.on_sample(rows, share**2) as job:
                    labels[nodes] += job.run(_k_means(job, int(share), init, self.seed))
        return Cut(np.unique(labels, return_inverse=True)[1], values)


def _k_means(job: Job, count: int, init: str, seed: int) -> Plan[Array]:
    profile, sample = yield from survey(job.table, (), sample_size(count, count), seed)
    geometry = Geometry(standardised(profile, "none"), profile, modal=False)
    fit = yield from Fitting(geometry, sample, Stop(MOST_ITERATIONS, 0), seed).best_of(1, count, init)
    return (yield from once(Gather(fit.nearest)))
