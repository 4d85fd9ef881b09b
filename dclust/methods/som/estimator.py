"""SelfOrganizingMap."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dclust.base.fields import record
from dclust.base.model import required
from dclust.base.parameters import CENTRES, NOT_NEGATIVE, Rule, one_of, whole
from dclust.base.prototypes import RULES, IterativeEstimator, PrototypeModel, SharedFields
from dclust.data.encoding import Columns
from dclust.data.geometry import Geometry
from dclust.errors import InputError
from dclust.methods.alternating.loop import Run
from dclust.methods.som.grid import Grid
from dclust.methods.som.method import Nodes, Organizing

USUAL_NODES, MOST_NODES = 25, 4096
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
        return Nodes(required(self.centres).points, required(self.centres))

    def validated(self) -> Self:
        if Grid(*self.grid_).size != self.n_clusters_:
            raise ValueError("its grid is not that of its arrays")
        return super().validated()


class SelfOrganizingMap(IterativeEstimator[MapModel, Nodes]):
    """Kohonen's batch map: clusters on a grid, where neighbours are alike. They are numbered row by row.

    Parameters
    ----------
    n_clusters : int or None
        The number of nodes, which are laid on the squarest grid that they fill. By default 25.
    grid : (rows, columns), text such as "4x6", or None
    radius, final_radius : float or None
        Of a neighbourhood, in steps along the grid. By default it falls from half the longer side to 1.
        Radius 0 is K-Means.
    shrink_iter : int
        The iterations over which it falls.
    neighborhood : "bubble" or "gaussian"
        Whether all nodes within the radius count alike, or all nodes by exp(-steps^2 / (2 radius^2)).
    init : "pca", "random", an array of centres, or a label for each row
        "pca" is a lattice on the first two principal axes.
    n_init, max_iter, tol, random_state, scale, missing
        As for `KMeans`.

    Attributes
    ----------
    grid_ : (rows, columns)
    objective_ : float
        The quantisation error, which here is `inertia_`. `transform` gives squared distances.
    converged_ : bool
    cluster_centers_, labels_, inertia_, cluster_sizes_, n_clusters_, n_iter_, n_passes_
        As for `KMeans`. Nodes between groups are often empty.
    """

    model_class = MapModel

    _for_categories = None
    parameter_rules: ClassVar[dict[str, Rule]] = RULES | {
        "n_clusters": whole(1) | _UNSET,
        "grid": Rule(
            lambda grid: len(_sides(grid)) == 2 and all(map(whole(1).allows, _sides(grid))),
            "rows and columns, such as 4x6",
        )
        | _UNSET,
        "radius": NOT_NEGATIVE | _UNSET,
        "final_radius": NOT_NEGATIVE | _UNSET,
        "shrink_iter": whole(1),
        "neighborhood": one_of("bubble", "gaussian"),
        "init": one_of("pca", "random") | CENTRES,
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

    def _grid(self) -> Grid:
        given = None if self.grid is None else Grid(*map(int, _sides(self.grid)))
        count = given.size if given else int(self.n_clusters or USUAL_NODES)
        if self.n_clusters not in (None, count):
            raise InputError(
                f"grid has {count:,} nodes, but n_clusters is {self.n_clusters:,}; give only one"
            )
        if count > MOST_NODES:
            raise InputError(f"the grid has {count:,} nodes; give at most {MOST_NODES:,}, or use kmeans")
        return given or Grid.squarest(count)

    def _radii(self, grid: Grid) -> tuple[float, float]:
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

    def _method_on(self, geometry: Geometry, columns: Columns) -> Organizing:
        first, last = self._radii(grid := self._grid())
        count = min(self.shrink_iter, self.max_iter) if last < first else 1
        return Organizing(geometry, self.tol, grid, self.neighborhood, np.linspace(last, first, count)[::-1])

    def _explain_empty(self, model: MapModel, empty: int) -> Iterator[str]:
        yield from ()  # the nodes between clusters are often empty

    def _model_of(self, run: Run[Nodes], shared: SharedFields) -> MapModel:
        return MapModel(**shared, grid_=tuple(self._grid()))
