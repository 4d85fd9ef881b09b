"""A self-organizing map moves each node of a grid to the mean of the rows in its neighborhood."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.alternating import AlternatingResult, Method, Prototypes, UpdateStep, ready
from dclust.algorithms.lloyd import Assignment, new_cache_key
from dclust.algorithms.sample import DEFAULT_ROWS
from dclust.base.model import required
from dclust.base.parameters import CENTERS, NOT_NEGATIVE, Constraint, one_of, whole
from dclust.base.prototypes import RULES, IterativeEstimator, PrototypeModel, SharedFields
from dclust.base.storage import record
from dclust.data.centers import Centers, MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding

# The nodes of a map, numbered row by row, and their neighborhoods.


_NO_RADIUS = 0.01  # a Gaussian is then 0 in float64 at the next node


class NodeGrid(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def squarest(cls, count: int) -> Self:
        rows = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
        return cls(rows, count // rows)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def diameter(self) -> int:
        return self.rows + self.columns - 2

    @property
    def places(self) -> Array:
        """2 x nodes."""
        return np.indices(self).reshape(2, -1)

    def pulls(self, nodes: slice, radius: float, neighborhood: str) -> Array:
        """How much the rows of every node count for each of these, by the length of the path between them."""
        steps = np.abs(self.places[:, nodes, None] - self.places[:, None]).sum(axis=0)
        if neighborhood == "bubble" or radius < _NO_RADIUS:
            return np.asarray(steps <= radius, float)
        return np.asarray(np.exp(-((np.arange(self.diameter + 1) / radius) ** 2) / 2)[steps])


# The start of a map: an even lattice on the first two principal axes of a sample.


MAX_ROWS, MAX_VALUES = 4096, 2**21
ITERATIONS = 40  # axes that these cannot tell apart are equally good


def lattice(context: MetricContext, sample: SampledRows, grid: NodeGrid) -> Array:
    """With the spread of the rows along each axis. The longer side lies along the first."""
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
        places = (2 * grid.places[side] + 1) / grid[side] - 1
        offsets += np.outer(places * np.sqrt(3 * (scores**2).sum()) * unit, axis)
    points = center + np.divide(offsets, factors, out=np.zeros_like(offsets), where=factors > 0)
    points[:, context.scaling.n_numeric :] = points[:, context.scaling.n_numeric :].clip(0, 1)
    return np.asarray(points)


def _first_axis(rows: Array) -> Array:
    """By the power method, which needs no matrix of columns x columns. Its largest entry is positive."""
    axis = rows[np.square(rows).sum(axis=1).argmax()]
    for _ in range(ITERATIONS):
        axis = (rows * (rows * axis).sum(axis=1, keepdims=True)).sum(axis=0)
        axis /= np.sqrt(np.square(axis).sum()) or 1
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]))


# Assign as K-Means does; then move each node to the mean of the rows of its neighborhood.


NODES_AT_ONCE = 128
MIN_PACE = 0.25


@dataclass(frozen=True)
class Nodes(Prototypes):
    centers: Centers
    age: int = 0  # iterations so far
    earlier: Array | None = None  # the points before the last of them
    pace: float = 1  # the share of a move that is made

    def labels(self, block: Block) -> Array:
        return self.centers.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centers.to_all(block)

    def to_own(self, block: Block) -> Array:
        return self.centers.to_own(block)


@dataclass(frozen=True)
class Organizing(Method[Nodes]):
    grid: NodeGrid
    neighborhood: str
    radii: Array  # of the first iterations; the last then holds
    slot: str = field(default_factory=new_cache_key)

    def start(self, points: Array) -> Plan[Nodes]:
        return ready(Nodes(points, self.context.centers(points)))

    def seeded(self, init: str, sample: SampledRows, count: int, draws: RNG) -> Plan[Nodes]:
        if init == "pca":
            return self.start(lattice(self.context, sample, self.grid))
        return super().seeded(init, sample, count, draws)

    def step(self, model: Nodes) -> Plan[UpdateStep[Nodes]]:
        context, radius = self.context, self.radii[min(model.age, len(self.radii) - 1)]
        sums, _ = yield Assignment(model.centers, context.summing, self.slot)
        means, weights = context.summing.means(sums), context.summing.weights(sums)
        points = self._smoothed(means, weights, radius, model.points)
        shift = context.shift(model.points, points)
        pace = self._pace(model, points, shift) if radius and model.age > len(self.radii) else 1
        points = points if pace == 1 else model.points + pace * (points - model.points)
        new = Nodes(points, context.centers(points), model.age + 1, model.points, pace)
        return UpdateStep(new, self._error(means, weights, points), shift / (context.mean_variance or 1))

    def settled(self, step: UpdateStep[Nodes], earlier_loss: float) -> bool:
        """Neighbors may push each other about for ever, which is not worth passes over many rows."""
        is_costly = self.radii[-1] > 0 and self.context.profile.n_counted > DEFAULT_ROWS
        is_level = is_costly and abs(step.loss - earlier_loss) <= self.tol * step.loss
        return step.model.age >= len(self.radii) and (step.change <= self.tol or is_level)

    def _pace(self, model: Nodes, points: Array, shift: float) -> float:
        """Whole moves can swing between two maps. Shorter ones have the same fixed points, and reach them."""
        swings = model.earlier is not None and self.context.shift(model.earlier, points) < shift / 2
        return max(model.pace / 2, MIN_PACE) if swings else model.pace

    def _smoothed(self, means: Array, weights: Array, radius: float, earlier: Array) -> Array:
        """As moves from each node's own mean, so that a node with no neighbors lands exactly on it."""
        present, own = ~np.isnan(means), np.where(np.isnan(means), earlier, means)
        origin, masses = self.context.grand_center, weights[:, None] * present
        points = own.copy()
        for first in range(0, len(points), NODES_AT_ONCE):
            nodes = slice(first, first + NODES_AT_ONCE)
            pulls = self.grid.pulls(nodes, radius, self.neighborhood)
            totals = np.einsum("tu,uv->tv", pulls, masses)
            moves = np.einsum("tu,uv->tv", pulls, masses * (own - origin)) - totals * (own[nodes] - origin)
            points[nodes] += moves / np.where(totals > 0, totals, 1)
        return points

    def _error(self, means: Array, weights: Array, points: Array) -> float:
        """The quantization error, from the sums. With gaps it is near enough to rank restarts."""
        context, factors = self.context, self.context.scaling.point_factors
        to_node, to_center = (means - points) * factors, (means - context.grand_center) * factors
        scatter = context.mean_variance * context.scaling.n_columns * context.profile.weight
        return float(scatter + np.nansum(weights[:, None] * (to_node**2 - to_center**2)))


DEFAULT_NODES, MAX_NODES = 25, 4096
_UNSET = one_of(None)


def _sides(grid: Any) -> list[Any]:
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
    """Kohonen's batch map: clusters on a grid, where neighbors are alike. They are numbered row by row.

    Parameters
    ----------
    n_clusters : int or None
        The number of nodes, which are laid on the squarest grid that they fill. By default 25.
    grid : (rows, columns), text such as "4x6", or None
    radius, final_radius : float or None
        Of a neighborhood, in steps along the grid. By default it falls from half the longer side to 1.
        Radius 0 is K-Means.
    shrink_iter : int
        The iterations over which it falls.
    neighborhood : "bubble" or "gaussian"
        Whether all nodes within the radius count alike, or all nodes by exp(-steps^2 / (2 radius^2)).
    init : "pca", "random", an array of centers, or a label for each row
        "pca" is a lattice on the first two principal axes.
    n_init, max_iter, tol, random_state, scale, missing
        As for `KMeans`.

    Attributes
    ----------
    grid_ : (rows, columns)
    objective_ : float
        The quantization error, which here is `inertia_`. `transform` gives squared distances.
    converged_ : bool
    cluster_centers_, labels_, inertia_, cluster_sizes_, n_clusters_, n_iter_, n_passes_
        As for `KMeans`. Nodes between groups are often empty.
    """

    model_class = MapModel

    _for_categories = None
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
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

    def check_parameters(self) -> None:
        super().check_parameters()
        self._radii(self._grid())

    def _grid(self) -> NodeGrid:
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
        """A bubble as wide as the grid would make all nodes equal."""
        widest = max(grid.diameter - 1, 0)
        for name, radius in (("radius", self.radius), ("final_radius", self.final_radius)):
            if self.neighborhood == "bubble" and (radius or 0) >= grid.diameter > 0:
                raise InputError(
                    f"{name} is {radius:g}, which spans the whole grid; give less than {grid.diameter}"
                )
        usual = max(min(max(grid) / 2, widest), self.final_radius or 0)
        first = usual if self.radius is None else self.radius
        last = min(first, 1) if self.final_radius is None else self.final_radius
        if last > first:
            raise InputError(f"final_radius is {last:g}, but the radius cannot grow; give at most {first:g}")
        return first, last

    def _counts(self) -> tuple[int, int]:
        return self._grid().size, self._grid().size

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Organizing:
        first, last = self._radii(grid := self._grid())
        count = min(self.shrink_iter, self.max_iter) if last < first else 1
        return Organizing(context, self.tol, grid, self.neighborhood, np.linspace(last, first, count)[::-1])

    def _explain_empty(self, model: MapModel, empty: int) -> Iterator[str]:
        yield from ()  # the nodes between clusters are often empty

    def _model_of(self, run: AlternatingResult[Nodes], shared: SharedFields) -> MapModel:
        return MapModel(**shared, grid_=tuple(self._grid()))
