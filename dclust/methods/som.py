"""Kohonen's self-organizing map, in its batch form.

The clusters are the nodes of a grid (`NodeGrid`), which start on a lattice over the principal axes
(`pca_lattice`). An iteration (`BatchMap`) assigns rows as K-Means does, and then moves each node to the mean
of the rows of its neighborhood. The neighborhoods shrink as the fit goes on.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.alternating import Method, Prototypes
from dclust.algorithms.iteration import IterationResult, UpdateStep, ready
from dclust.algorithms.lloyd import Assignment, new_cache_key
from dclust.algorithms.sample import DEFAULT_ROWS
from dclust.base.model import required
from dclust.base.parameters import CENTERS, NOT_NEGATIVE, Constraint, one_of, whole
from dclust.base.prototypes import CONSTRAINTS, IterativeEstimator, PrototypeModel, SharedFields
from dclust.base.storage import record
from dclust.data.centers import Centers, MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding

_NO_RADIUS = 0.01  # below it, a Gaussian neighborhood is 0 in float64 at the next node

MAX_ROWS, MAX_VALUES = 4096, 2**21  # in the sample from which the principal axes are found
POWER_ITERATIONS = 40  # axes that so many cannot tell apart are equally good

NODES_AT_ONCE = 128
MIN_PACE = 0.25  # the shortest fraction of a move that a node makes

DEFAULT_NODES, MAX_NODES = 25, 4096
_UNSET = one_of(None)


class NodeGrid(NamedTuple):
    """The rectangular grid of a map, whose nodes are numbered row by row."""

    rows: int
    columns: int

    @classmethod
    def squarest(cls, count: int) -> Self:
        """Return the grid of exactly so many nodes that is closest to a square."""
        rows = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
        return cls(rows, count // rows)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def diameter(self) -> int:
        """The number of steps between opposite corners."""
        return self.rows + self.columns - 2

    @property
    def coordinates(self) -> Array:
        """The row and the column of each node, as an array of 2 x nodes."""
        return np.indices(self).reshape(2, -1)

    def influence(self, nodes: slice, radius: float, neighborhood: str) -> Array:
        """Return how much the rows of every node count for each of these, by the steps between them."""
        steps = np.abs(self.coordinates[:, nodes, None] - self.coordinates[:, None]).sum(axis=0)
        if neighborhood == "bubble" or radius < _NO_RADIUS:
            return np.asarray(steps <= radius, float)
        return np.asarray(np.exp(-((np.arange(self.diameter + 1) / radius) ** 2) / 2)[steps])


def pca_lattice(context: MetricContext, sample: SampledRows, grid: NodeGrid) -> Array:
    """Return the nodes' first points: an even lattice on the first two principal axes of a sample.

    The lattice has the spread of the rows along each axis, and its longer side lies along the first.
    """
    center, factors = context.grand_center, context.scaling.point_factors
    rows = distinct(reweighted(sample, max(min(MAX_ROWS, MAX_VALUES // len(center)), 3)).block)
    roots = np.sqrt(rows.weights / rows.weights.sum())
    deviations = (context.points_at(rows) - center) * factors * roots[:, None]
    unit = np.abs(deviations).max() or 1
    rest, offsets = deviations / unit, np.zeros((grid.size, len(center)))
    for side in np.argsort(np.negative(grid), kind="stable"):
        axis = _first_axis(rest)
        scores = (rest * axis).sum(axis=1)
        rest -= np.outer(scores, axis)
        positions = (2 * grid.coordinates[side] + 1) / grid[side] - 1
        offsets += np.outer(positions * np.sqrt(3 * (scores**2).sum()) * unit, axis)
    points = center + np.divide(offsets, factors, out=np.zeros_like(offsets), where=factors > 0)
    points[:, context.scaling.n_numeric :] = points[:, context.scaling.n_numeric :].clip(0, 1)
    return np.asarray(points)


def _first_axis(rows: Array) -> Array:
    """Return the first principal axis, with its largest entry positive.

    The power method finds it, and needs no matrix of columns x columns.
    """
    axis = rows[np.square(rows).sum(axis=1).argmax()]
    for _ in range(POWER_ITERATIONS):
        axis = (rows * (rows * axis).sum(axis=1, keepdims=True)).sum(axis=0)
        axis /= np.sqrt(np.square(axis).sum()) or 1
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]))


@dataclass(frozen=True)
class Nodes(Prototypes):
    """The nodes of a map, with what the next iteration must know of the earlier ones."""

    centers: Centers
    age: int = 0  # the number of iterations so far
    earlier: Array | None = None  # the points before the last iteration
    pace: float = 1  # the fraction of its move that a node makes

    def labels(self, block: Block) -> Array:
        return self.centers.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centers.to_all(block)

    def to_own(self, block: Block) -> Array:
        return self.centers.to_own(block)


@dataclass(frozen=True)
class BatchMap(Method[Nodes]):
    """Assigns rows as K-Means does, and moves each node to the mean of the rows of its neighborhood."""

    grid: NodeGrid
    neighborhood: str
    radii: Array  # of the first iterations; the last then holds
    cache_key: str = field(default_factory=new_cache_key)

    def start(self, points: Array) -> Plan[Nodes]:
        return ready(Nodes(points, self.context.centers(points)))

    def seeded(self, init: str, sample: SampledRows, count: int, rng: RNG) -> Plan[Nodes]:
        if init == "pca":
            return self.start(pca_lattice(self.context, sample, self.grid))
        return super().seeded(init, sample, count, rng)

    def step(self, model: Nodes) -> Plan[UpdateStep[Nodes]]:
        context, radius = self.context, self.radii[min(model.age, len(self.radii) - 1)]
        sums, _ = yield Assignment(model.centers, context.summing, self.cache_key)
        means, weights = context.summing.means(sums), context.summing.weights(sums)
        points = self._smoothed(means, weights, radius, model.points)
        shift = context.shift(model.points, points)
        pace = self._pace(model, points, shift) if radius and model.age > len(self.radii) else 1
        points = points if pace == 1 else model.points + pace * (points - model.points)
        new = Nodes(points, context.centers(points), model.age + 1, model.points, pace)
        return UpdateStep(new, self._error(means, weights, points), shift / (context.mean_variance or 1))

    def settled(self, step: UpdateStep[Nodes], earlier_loss: float) -> bool:
        """Stop only at the final radius; among many rows, already when the loss is level.

        Neighbors may push each other about forever, which is not worth passes over many rows.
        """
        is_costly = self.radii[-1] > 0 and self.context.profile.n_counted > DEFAULT_ROWS
        is_level = is_costly and abs(step.loss - earlier_loss) <= self.tol * step.loss
        return step.model.age >= len(self.radii) and (step.change <= self.tol or is_level)

    def _pace(self, model: Nodes, points: Array, shift: float) -> float:
        """Return the fraction of the move to make, which is halved when the map swings back.

        Whole moves can swing between two maps. Shorter ones have the same fixed points, and reach them.
        """
        swings = model.earlier is not None and self.context.shift(model.earlier, points) < shift / 2
        return max(model.pace / 2, MIN_PACE) if swings else model.pace

    def _smoothed(self, means: Array, weights: Array, radius: float, earlier: Array) -> Array:
        """Return the weighted mean of each node's neighborhood.

        It is computed as a move from the node's own mean, so that a node with no neighbors lands exactly
        there.
        """
        present, own = ~np.isnan(means), np.where(np.isnan(means), earlier, means)
        origin, present_weights = self.context.grand_center, weights[:, None] * present
        points = own.copy()
        for first in range(0, len(points), NODES_AT_ONCE):
            nodes = slice(first, first + NODES_AT_ONCE)
            influence = self.grid.influence(nodes, radius, self.neighborhood)
            totals = np.einsum("tu,uv->tv", influence, present_weights)
            moves = np.einsum("tu,uv->tv", influence, present_weights * (own - origin)) - totals * (
                own[nodes] - origin
            )
            points[nodes] += moves / np.where(totals > 0, totals, 1)
        return points

    def _error(self, means: Array, weights: Array, points: Array) -> float:
        """Return the quantization error, from the clusters' sums.

        With missing values it is approximate, but near enough to rank restarts.
        """
        context, factors = self.context, self.context.scaling.point_factors
        to_node, to_center = (means - points) * factors, (means - context.grand_center) * factors
        scatter = context.mean_variance * context.scaling.n_columns * context.profile.weight
        return float(scatter + np.nansum(weights[:, None] * (to_node**2 - to_center**2)))


def _sides(grid: Any) -> list[Any]:
    """Return the sides that the parameter `grid` gives, or an empty list if it is malformed."""
    if isinstance(grid, str):
        return [int(side) for side in grid.split("x")] if re.fullmatch(r"[0-9]{1,9}x[0-9]{1,9}", grid) else []
    return list(grid) if isinstance(grid, list | tuple) else []


@record
class MapModel(PrototypeModel):
    """The nodes of a self-organizing map."""

    grid_: tuple[int, ...]  # its rows and columns

    @cached_property
    def prototypes(self) -> Nodes:
        return Nodes(required(self.centers).points, required(self.centers))

    def validated(self) -> Self:
        if NodeGrid(*self.grid_).size != self.n_clusters_:
            raise ValueError("its grid is not that of its arrays")
        return super().validated()


class SelfOrganizingMap(IterativeEstimator[MapModel, Nodes]):
    """Kohonen's batch map, whose clusters lie on a grid on which neighbors are alike.

    The clusters, or nodes, are numbered row by row. Nodes between groups of rows are often empty.

    Parameters
    ----------
    n_clusters : int or None, default=None
        The number of nodes, which are laid on the squarest grid that they fill. Without `grid` it is 25.
    grid : tuple of two int, str or None, default=None
        The numbers of rows and columns of the grid, such as (4, 6) or "4x6".
    radius : float or None, default=None
        The first radius of a neighborhood, in steps along the grid. By default it is half the longer side.
    final_radius : float or None, default=None
        The radius to which it falls, by default 1. With the radius 0 the method is K-Means.
    shrink_iter : int, default=20
        The number of iterations over which the radius falls.
    neighborhood : {"bubble", "gaussian"}, default="bubble"
        Whether all nodes within the radius count alike, or every node by exp(-steps^2 / (2 radius^2)).
    init : {"pca", "random"} or array-like, default="pca"
        The start: a lattice on the first two principal axes, random rows, an array of centers, or a label for
        each row.
    n_init : int, default=1
        The number of starts.
    max_iter : int, default=100
        The largest number of iterations.
    tol : float, default=1e-4
        The fit stops when the nodes' total squared shift is at most this times the mean variance of a column.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is measured on the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    grid_ : tuple of two int
        The numbers of rows and columns of the grid.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The nodes, in the input's units.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
    objective_ : float
        The quantization error, which equals `inertia_`. `transform` gives the squared distances in it.
    converged_ : bool
        Whether the fit met its stopping rule within `max_iter` iterations.
    n_iter_ : int
        The number of iterations of the final run.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    ``cluster_centers_.reshape(*grid_, -1)`` is the map. Above 32,768 rows, the fit also stops when the error
    changes by at most the fraction `tol`. A map can swing between two states at its final radius. Its moves
    are then shortened, which leads to the same fixed points. With missing values, a neighbor counts by the
    weight of all its rows in each column for which it has a value.

    References
    ----------
    .. [1] T. Kohonen, "Self-Organizing Maps", Springer, 1995.
    .. [2] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.6.

    Examples
    --------
    >>> from dclust import SelfOrganizingMap
    >>> X = [[0], [1], [10], [11], [20], [21]]
    >>> model = SelfOrganizingMap(grid=(1, 3), final_radius=0).fit(X)
    >>> model.cluster_centers_.round(1).tolist()
    [[0.5], [10.5], [20.5]]
    """

    model_class = MapModel

    _for_categories = None
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "n_clusters": whole(1) | _UNSET,
        "grid": Constraint(
            lambda grid: len(_sides(grid)) == 2 and all(map(whole(1).allows, _sides(grid))),
            "rows and columns, such as 4x6",
        )
        | _UNSET,
        "radius": NOT_NEGATIVE | _UNSET,
        "final_radius": NOT_NEGATIVE | _UNSET,
        "shrink_iter": whole(1),
        "neighborhood": one_of("bubble", "gaussian"),
        "init": one_of("pca", "random") | CENTERS,
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        grid: Any = None,
        radius: float | None = None,
        final_radius: float | None = None,
        shrink_iter: int = 20,
        neighborhood: str = "bubble",
        init: Any = "pca",
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.grid = grid
        self.radius = radius
        self.final_radius = final_radius
        self.shrink_iter = shrink_iter
        self.neighborhood = neighborhood
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def check_parameters(self) -> None:
        super().check_parameters()
        self._radii(self._grid())

    def _grid(self) -> NodeGrid:
        """Return the grid that the parameters ask for, or raise InputError."""
        given = None if self.grid is None else NodeGrid(*map(int, _sides(self.grid)))
        count = given.size if given else int(self.n_clusters or DEFAULT_NODES)
        if self.n_clusters not in (None, count):
            raise InputError(
                f"grid has {count:,} nodes, but n_clusters is {self.n_clusters:,}; give only one"
            )
        if count > MAX_NODES:
            raise InputError(f"the grid has {count:,} nodes; give at most {MAX_NODES:,}, or use kmeans")
        return given or NodeGrid.squarest(count)

    def _radii(self, grid: NodeGrid) -> tuple[float, float]:
        """Return the first and the last radius. A bubble as wide as the grid would make all nodes equal."""
        widest = max(grid.diameter - 1, 0)
        for name, radius in (("radius", self.radius), ("final_radius", self.final_radius)):
            if self.neighborhood == "bubble" and (radius or 0) >= grid.diameter > 0:
                raise InputError(
                    f"{name} is {radius:g}, which spans the whole grid; give less than {grid.diameter}"
                )
        default_radius = max(min(max(grid) / 2, widest), self.final_radius or 0)
        first = default_radius if self.radius is None else self.radius
        last = min(first, 1) if self.final_radius is None else self.final_radius
        if last > first:
            raise InputError(
                f"final_radius is {last:g}, but it cannot exceed the first radius; give at most {first:g}"
            )
        return first, last

    def _counts(self) -> tuple[int, int]:
        return self._grid().size, self._grid().size

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> BatchMap:
        first, last = self._radii(grid := self._grid())
        count = min(self.shrink_iter, self.max_iter) if last < first else 1
        return BatchMap(context, self.tol, grid, self.neighborhood, np.linspace(last, first, count)[::-1])

    def _explain_empty(self, model: MapModel, empty: int) -> Iterator[str]:
        yield from ()  # the nodes between clusters are often empty

    def _model_of(self, run: IterationResult[Nodes], shared: SharedFields) -> MapModel:
        return MapModel(**shared, grid_=tuple(self._grid()))
