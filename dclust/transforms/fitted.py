"""The fitted transforms: frozen records of their parameters, with their formulas and inverses.

An array has an entry for each of a transform's `columns`, unless a comment says otherwise. The formulas use
only the basic operations, whose results every CPU rounds alike, and the kernels of `kernels.transforms`.
Inverses serve to show centers, and may use any library.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dclust.data.options import quoted
from dclust.data.preparation import SparseTransform, Transform
from dclust.data.profile import ScaleRule
from dclust.data.scaling import directions
from dclust.engine.block import Array, frozen
from dclust.engine.sparse import RawRows, SparseRows, column_numbers
from dclust.errors import InputError
from dclust.kernels.sparse_products import multiply
from dclust.kernels.transforms import PANEL, center, interpolate, project, signed_log
from dclust.kernels.vector_math import TILE

EARTH_RADIUS = 6371.0088  # the mean one, in kilometers
PERIODS = {"year": 365.2425, "week": 7.0, "day": 1.0}  # in days
_SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1))
_COSINE_SERIES = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))


@dataclass(frozen=True, eq=False)
class FittedMissing(Transform):
    """Makes a value missing where it equals its column's code."""

    name = "missing"
    only_cleans = True
    codes: Array

    def apply(self, values: Array) -> Array:
        # A code such as -99.9 is another number once it has been stored in single precision.
        with np.errstate(over="ignore"):
            values[(values == self.codes) | (values == self.codes.astype(np.float32))] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class FittedLog(Transform):
    """Takes sign(x) log(1 + |x| / unit)."""

    name = "log"
    units: Array

    def apply(self, values: Array) -> Array:
        if (self.units != 1).any():
            values /= self.units
        signed_log(values.reshape(-1), np.empty(TILE))
        return values

    def invert(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.sign(values) * np.expm1(np.abs(values)) * self.units)


@dataclass(frozen=True, eq=False)
class FittedClip(Transform):
    """Moves a value that lies outside its column's bounds to the nearer one."""

    name = "clip"
    low: Array
    high: Array

    def apply(self, values: Array) -> Array:
        return np.clip(values, self.low, self.high, out=values)


@dataclass(frozen=True, eq=False)
class FittedQuantile(Transform):
    """Replaces a value by the fraction of the fitted rows that lie below it."""

    name = "quantile"
    quantiles: Array  # levels x columns, at evenly spaced levels from 0 to 1

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        if not np.isfinite(self.quantiles).all():  # the kernel's search would run past its knots
            raise ValueError("its quantiles are not finite")
        return {"quantiles": (max(len(self.quantiles), 2), len(self.columns))}

    @cached_property
    def _levels(self) -> Array:
        return np.arange(len(self.quantiles)) / (len(self.quantiles) - 1)

    def knots(self, column: int) -> tuple[Array, Array, Array, Array]:
        """Return a column's distinct quantiles, and the result just below, at and just above each."""
        values, firsts, counts = np.unique(self.quantiles[:, column], return_index=True, return_counts=True)
        below, above = self._levels[firsts], self._levels[firsts + counts - 1]
        at = (below + above) / 2
        at[-1] = above[-1] = 1
        at[0] = 0
        return values, below, at, above

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        tables = [np.column_stack(self.knots(column)) for column in range(len(self.columns))]
        return frozen(np.vstack(tables)), frozen(np.cumsum([0, *map(len, tables)]), np.int64)

    def apply(self, values: Array) -> Array:
        interpolate(values, *self._knots)
        return values

    def invert(self, values: Array) -> Array:
        for levels, quantiles in zip(values.T, self.quantiles.T, strict=True):
            levels[:] = np.interp(levels, self._levels, quantiles)
        return values


@dataclass(frozen=True, eq=False)
class FittedNormalize(Transform):
    """Divides each row by its length. The length is lost, so there is no inverse."""

    name = "normalize"
    has_inverse = False  # the lengths of the rows are lost

    def apply(self, values: Array) -> Array:
        return np.where(np.isnan(values), np.nan, np.nan_to_num(directions(values)))

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        group = f"normalize {self.columns[0]}"
        return {name: rules[name]._replace(group=group, share=1.0) for name in self.columns}


@dataclass(frozen=True, eq=False)
class FittedWeight(Transform):
    """Multiplies columns by their weights. Categories cannot be multiplied, so theirs go into the scaling."""

    name = "weight"
    weights: Array
    categorical: tuple[str, ...] = ()
    category_weights: tuple[float, ...] = ()  # one for each of `categorical`

    def apply(self, values: Array) -> Array:
        return np.multiply(values, self.weights, out=values)

    def invert(self, values: Array) -> Array:
        return np.asarray(values / self.weights)

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        pairs = zip(self.columns + self.categorical, (*self.weights, *self.category_weights), strict=True)
        return {name: rules[name]._replace(weight=rules[name].weight * float(own)) for name, own in pairs}


@dataclass(frozen=True, eq=False)
class FittedScale(Transform):
    """Changes no value, but has some columns of either kind scaled in another way than the estimator's."""

    name = "scale"
    scaled: tuple[str, ...]
    scale: str

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        return {name: rules[name]._replace(scale=self.scale) for name in self.scaled}


@dataclass(frozen=True, eq=False)
class FittedPCA(Transform):
    """Projects the centered and scaled rows on their principal components. A missing value is the mean."""

    name = "pca"
    names: tuple[str, ...]  # of the components
    means: Array
    factors: Array
    components: Array  # components x columns
    variances: Array  # of each component
    total_variance: float

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.names

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"components": (len(self.names), len(self.columns)), "variances": (len(self.names),)}

    @cached_property
    def _panels(self) -> Array:
        padded = np.pad(self.components, ((0, -len(self.names) % PANEL), (0, 0)))
        return frozen(padded.reshape(-1, PANEL, len(self.columns)).transpose(0, 2, 1), np.float64)

    def apply(self, values: Array) -> Array:
        is_empty = np.empty(len(values), bool)
        center(values, frozen(self.means), frozen(self.factors), is_empty)
        scores = np.empty((len(values), len(self._panels) * PANEL))
        project(values, self._panels, scores)
        scores[is_empty] = np.nan
        return scores[:, : len(self.names)]

    def invert(self, values: Array) -> Array:
        # Unlike a matrix product, einsum gives the same bits for any number of threads.
        return np.asarray(np.einsum("rk,kc->rc", values, self.components) / self.factors + self.means)

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        return dict.fromkeys(self.names, ScaleRule(scale="none"))


@dataclass(frozen=True, eq=False)
class FittedGeo(Transform):
    """Turns a latitude and a longitude in degrees into a point in space, in kilometers."""

    name = "geo"
    names: tuple[str, ...]  # of x, y and z

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.names

    def apply(self, values: Array) -> Array:
        for row, column in np.argwhere(np.abs(values) > (90, 360))[:1]:
            raise InputError(
                f"geo: column {quoted(self.columns[column])} holds {values[row, column]:g}, which is no "
                f"{('latitude', 'longitude')[column]}; give the latitude and then the longitude, in degrees"
            )
        sines, cosines = sine_and_cosine(values / 360)
        points = np.column_stack([cosines[:, 0] * cosines[:, 1], cosines[:, 0] * sines[:, 1], sines[:, 0]])
        points[np.isnan(values).any(axis=1)] = np.nan
        return np.asarray(points * EARTH_RADIUS)

    def invert(self, values: Array) -> Array:
        x, y, z = values.T
        return np.column_stack([np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))])

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        scale = rules[self.columns[0]].scale
        return dict.fromkeys(self.names, ScaleRule(scale, group=self.names[0], share=2 / 3))


@dataclass(frozen=True, eq=False)
class FittedDate(Transform):
    """Turns one column of days since 1970 into an age in days, and a sine and a cosine for each cycle."""

    name = "date"
    names: tuple[str, ...]
    reference: float  # the day whose age is 0
    has_age: bool
    cycles: tuple[str, ...]

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.names

    def apply(self, values: Array) -> Array:
        waves = (wave for cycle in self.cycles for wave in sine_and_cosine(values / PERIODS[cycle]))
        return np.hstack([*[self.reference - values] * self.has_age, *waves])

    def invert(self, values: Array) -> Array:
        """Without an age, return the latest day that lies at this point of the first cycle."""
        if self.has_age:
            return np.asarray(self.reference - values[:, :1])
        period = PERIODS[self.cycles[0]]
        days = np.arctan2(values[:, :1], values[:, 1:2]) / math.tau * period
        return np.asarray(self.reference - (self.reference - days) % period)

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        own, waves = rules[self.columns[0]], self.names[self.has_age :]
        pairs = {name: own._replace(group=waves[at - at % 2], share=0.5) for at, name in enumerate(waves)}
        return dict.fromkeys(self.names, own) | pairs


@dataclass(frozen=True, eq=False)
class FittedDrop(Transform):
    """Leaves out columns of dates that were read only for another step of a pipeline."""

    name = "drop"

    @property
    def outputs(self) -> tuple[str, ...]:
        return ()

    def apply(self, values: Array) -> Array:
        return values[:, :0]

    def invert(self, values: Array) -> Array:
        return np.full((len(values), len(self.columns)), np.nan)


# The transforms of sparse rows.


@dataclass(frozen=True, eq=False)
class FittedSparseLog(SparseTransform):
    """Takes sign(x) log(1 + |x| / unit) of every column, which leaves the zeros as they are."""

    name = "sparse log"
    unit: float

    @property
    def _dense(self) -> FittedLog:
        return FittedLog((), np.array([self.unit]))

    def apply(self, values: Array) -> Array:
        return self._dense.apply(values)

    def apply_sparse(self, rows: SparseRows) -> SparseRows:
        logs = self._dense.apply(rows.data.astype(np.float64))
        return SparseRows.of(RawRows(rows.indptr, rows.indices, logs, rows.width))  # a tiny value may vanish

    def invert(self, values: Array) -> Array:
        positions = np.flatnonzero(values)
        values.flat[positions] = self._dense.invert(values.flat[positions])
        return values


@dataclass(frozen=True, eq=False)
class FittedSparseNormalize(SparseTransform):
    """Divides each row by its length. A row of zeros stays as it is."""

    name = "sparse normalize"
    has_inverse = False

    def apply(self, values: Array) -> Array:
        return FittedNormalize(()).apply(values)

    def apply_sparse(self, rows: SparseRows) -> SparseRows:
        return replace(rows.as_directions(), are_directions=False)

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        return dict.fromkeys(rules, ScaleRule(group="normalize"))


@dataclass(frozen=True, eq=False)
class FittedTruncatedSVD(SparseTransform):
    """Projects the scaled rows on their leading singular vectors, without centering them."""

    name = "truncated svd"
    keeps_sparse = False
    names: tuple[str, ...]  # of the components
    width: int  # of the rows
    positions: Array  # of the columns that held a value, to which the next two arrays belong
    factors: Array
    components: Array  # components x those columns
    variances: Array  # of each component
    singular_values: Array
    total_variance: float

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.names

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        count, n_used = len(self.names), self.positions.size
        of_components = dict.fromkeys(("variances", "singular_values"), (count,))
        return {"positions": (n_used,), "factors": (n_used,), "components": (count, n_used)} | of_components

    def check(self, width: int) -> None:
        if width != self.width or (np.diff(self._positions, prepend=-1, append=width) < 1).any():
            raise ValueError("its components are not those of its columns")

    @property
    def _positions(self) -> Array:
        return self.positions.astype(np.intp)  # a model's file holds them as floats

    @cached_property
    def _matrix(self) -> Array:
        return frozen((self.components * self.factors).T)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_matrix"}

    def apply(self, values: Array) -> Array:
        return self._scores(SparseRows.from_dense(values.take(self._positions, axis=1)))

    def apply_sparse(self, rows: SparseRows) -> Array:
        return self._scores(rows.renumbered(column_numbers(self._positions, self.width), self.positions.size))

    def _scores(self, used: SparseRows) -> Array:
        scores = np.empty((len(used), len(self.names)))
        multiply(used.indptr, used.indices, frozen(used.data, np.float64), self._matrix, scores)
        return scores

    def in_all_columns(self, values: Array) -> Array:
        """Spread rows of the columns that held a value over all columns."""
        rows = np.zeros((len(values), self.width))
        rows[:, self._positions] = values
        return rows

    def invert(self, values: Array) -> Array:
        return self.in_all_columns(self.invert_in_used(values)[1])

    def invert_in_used(self, values: Array) -> tuple[Array, Array]:
        return self._positions, np.einsum("rk,kc->rc", values, self.components) / self.factors

    def scale_rules(self, rules: Mapping[str, ScaleRule]) -> dict[str, ScaleRule]:
        return dict.fromkeys(self.names, ScaleRule(scale="none"))


FITTED: dict[str, type[Transform]] = {
    kind.name: kind
    for kind in (
        FittedMissing,
        FittedLog,
        FittedClip,
        FittedQuantile,
        FittedNormalize,
        FittedWeight,
        FittedScale,
        FittedPCA,
        FittedGeo,
        FittedDate,
        FittedDrop,
        FittedSparseLog,
        FittedSparseNormalize,
        FittedTruncatedSVD,
    )
}


def sine_and_cosine(turns: Array) -> tuple[Array, Array]:
    """Return the sines and cosines of angles that are given in whole turns.

    NumPy's own may differ in their last bit between CPUs, so these are Taylor series within an eighth of a
    turn of the nearest axis.
    """
    quarters = np.rint(4 * turns)
    angles = (turns - quarters / 4) * math.tau
    squares, sines, cosines = angles * angles, np.zeros(turns.shape), np.zeros(turns.shape)
    for of_sine, of_cosine in zip(_SINE_SERIES, _COSINE_SERIES, strict=True):
        sines, cosines = sines * squares + of_sine, cosines * squares + of_cosine
    sines *= angles
    quadrants = quarters % 4
    is_odd, signs = quadrants % 2 == 1, np.where(quadrants < 2, 1.0, -1.0)
    return signs * np.where(is_odd, cosines, sines), signs * np.where(is_odd, -sines, cosines)
