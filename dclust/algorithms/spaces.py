"""A space turns rows into the coordinates in which their neighbors are searched.

The Euclidean, cosine and haversine distances all grow with the length of a straight line between suitable
coordinates, so a k-d tree serves them. A search returns such *lengths*, and the space turns them into the
metric's *distances*. Under any other metric the two are the same, and every pair is measured.
"""

import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.kd_tree import KDTree, ScreenedSearch
from dclust.algorithms.reachability import AllPairs, NeighborSearch
from dclust.data.centers import MetricContext
from dclust.data.dataset import Schema
from dclust.data.options import quoted
from dclust.data.profile import Profile
from dclust.data.scaling import FeatureScaling, UnitSphere
from dclust.distance.catalog import fitted_metric, metric_from_arrays, metric_to_arrays
from dclust.distance.metric import Metric, summed, values_of
from dclust.engine.block import Array, Block
from dclust.errors import DclustWarning, InputError
from dclust.kernels.proximity import SQUARE
from dclust.transforms.fitted import EARTH_RADIUS, sine_and_cosine
from dclust.transforms.signs import coordinates_among

TREE_METRICS = ("euclidean", "sqeuclidean", "cosine", "haversine")
ALIASES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}
MIN_SCREENED_WIDTH = 24  # from this many columns a tree rules out too little to beat the screens of K-Means
TURNS = {"degrees": 360.0, "radians": math.tau}
_KILOMETERS = {"m": 0.001, "km": 1.0, "mi": 1.609344}
_LENGTH = re.compile(rf"(\d+\.?\d*|\.\d+) ?({'|'.join(_KILOMETERS)})")
_ROUNDING = 1 + 1e-6  # float32 rounds a right angle up


class Space(ABC):
    """The coordinates, the search and the distances of one metric."""

    power: ClassVar[int] = 1  # of a short length, that gives the distance

    @abstractmethod
    def coordinates(self, block: Block) -> Array:
        """Return the rows as an array of rows x coordinates, with NaN for what a row lacks."""

    def search(self, points: Array, is_summary: bool = False) -> NeighborSearch:
        """Return the search among points. That of a summary is mostly asked about other rows."""
        return (ScreenedSearch if is_summary and points.shape[1] >= MIN_SCREENED_WIDTH else KDTree).of(points)

    def distances(self, lengths: Array) -> Array:
        """Return the distances that these lengths stand for."""
        return lengths

    def between(self, queries: Array, points: Array) -> Array:
        """Return the distances from each query to each point."""
        return self.distances(np.sqrt(summed(SQUARE, queries.T, points.T)))

    def length(self, distance: float) -> float:
        """Return the length that stands for a distance."""
        return distance

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """Return what a model must save of the space."""


@dataclass(frozen=True)
class Euclidean(Space):
    """The scaled columns, with a coordinate for each category."""

    scaling: FeatureScaling

    def coordinates(self, block: Block) -> Array:
        factors = self.scaling.point_factors
        if not self.scaling.category_counts:
            return np.asarray(block.numeric * factors)
        return np.asarray(
            (self.scaling.points(block, np.full(len(factors), np.nan)) * factors)[:, factors > 0]
        )

    def to_arrays(self) -> dict[str, Array]:
        return {"factors": self.scaling.factors, "share_weights": self.scaling.share_weights}


class SquaredEuclidean(Euclidean):
    """The squared Euclidean distance. Between rows of unit length, half of it is the cosine distance."""

    power = 2

    def distances(self, lengths: Array) -> Array:
        return np.square(lengths)

    def length(self, distance: float) -> float:
        return math.nextafter(math.sqrt(distance), math.inf)  # so that its square is not below the distance


@dataclass(frozen=True)
class AnyMetric(Space):
    """A metric of the catalog that no tree serves."""

    metric: Metric

    def coordinates(self, block: Block) -> Array:
        return np.where(block.has_values()[:, None], self.metric.prepared(values_of(block)).T, np.nan)

    def search(self, points: Array, is_summary: bool = False) -> NeighborSearch:
        return AllPairs(points, partial(self.between, points=np.asfortranarray(points)))

    def between(self, queries: Array, points: Array) -> Array:
        return self.metric.between(queries.T, points.T)

    def to_arrays(self) -> dict[str, Array]:
        return metric_to_arrays(self.metric)


@dataclass(frozen=True)
class Globe(Space):
    """Latitudes and longitudes as points on the unit sphere. A distance is an angle in radians."""

    columns: tuple[int, int]  # the positions of the latitude and the longitude among the numeric columns
    names: tuple[str, str]
    unit: str  # of the coordinates

    @classmethod
    def of(cls, schema: Schema, profile: Profile, unit: str | None, place: str) -> Self:
        """Find the two columns and, unless it is given, their unit. Raise InputError if either is unclear."""
        named = coordinates_among(dict.fromkeys(schema.numeric, (0.0, 0.0)))
        if len(named) != 1 and len(schema.numeric) != 2:
            raise InputError(
                f"{place}: metric 'haversine' needs one latitude and one longitude, and there are "
                f"{len(schema.numeric):,} numeric columns; give only those two, in that order or named "
                "lat and lon, and do not prepare them"
            )
        latitude, longitude = named[0] if named else schema.numeric
        columns = schema.numeric.index(latitude), schema.numeric.index(longitude)
        ranges = np.nan_to_num([profile.low, profile.high], posinf=0, neginf=0)[:, columns]
        # Values that can be radians are taken so: as degrees they would be out at sea. Without names, a
        # latitude within a turn may be a longitude in the wrong place, which must not pass for degrees.
        limits = np.array([0.25 if named else 1, 1]) * math.tau * _ROUNDING
        guess = "radians" if (np.abs(ranges) <= limits).all() else "degrees"
        globe = cls(columns, (latitude, longitude), unit or guess)
        globe.check(ranges, f"{place}: ")
        if not unit and not named and guess == "degrees":
            warnings.warn(
                f"{place}: the values are too large for radians, so they are read as degrees, the latitude "
                "first; to confirm that, give metric_params={'unit': 'degrees'}, or convert them with "
                "numpy.radians",
                DclustWarning,
                stacklevel=2,
            )
        return globe

    def check(self, angles: Array, place: str = "") -> None:
        """Raise InputError if one of these pairs is no latitude and longitude."""
        limits = np.array([0.25, 1]) * TURNS[self.unit]
        for row, column in np.argwhere(np.abs(angles) > limits * _ROUNDING)[:1]:
            raise InputError(
                f"{place}column {quoted(self.names[column])} holds {angles[row, column]:g}, but a "
                f"{('latitude', 'longitude')[column]} in {self.unit} lies between {-limits[column]:.3g} and "
                f"{limits[column]:.3g}; give the latitude first and the longitude second, or name them "
                "lat and lon, and mend any wrong value"
                + "; for degrees, fit with metric_params={'unit': 'degrees'}"
                * (self.unit == "radians")
            )

    def coordinates(self, block: Block) -> Array:
        self.check(angles := block.numeric[:, self.columns].astype(np.float64))
        sines, cosines = sine_and_cosine(angles / TURNS[self.unit])
        points = np.column_stack([cosines[:, 0] * cosines[:, 1], cosines[:, 0] * sines[:, 1], sines[:, 0]])
        points[np.isnan(angles).any(axis=1)] = np.nan
        return points

    def angles(self, points: Array) -> Array:
        """Return the latitude and the longitude of the places that lie in the directions of these points."""
        x, y, z = points.T
        radians = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return np.asarray(radians * (TURNS[self.unit] / math.tau))

    def distances(self, lengths: Array) -> Array:
        return np.where(np.isinf(lengths), np.inf, 2 * np.arcsin(np.minimum(lengths / 2, 1)))

    def length(self, distance: float) -> float:
        return 2 * math.sin(distance / 2) if distance < math.pi else 3.0

    def to_arrays(self) -> dict[str, Array]:
        return {"columns": np.array(self.columns), "unit": np.array(self.unit)}


def space_for(
    metric: str, options: Mapping[str, Any], schema: Schema, context: MetricContext, sample: Block, place: str
) -> Space:
    """Build the space of a metric, with the options "p" and "unit". The cosine needs rows of length 1."""
    if metric == "haversine":
        return Globe.of(schema, context.profile, options.get("unit"), place)
    if metric == "cosine":
        return SquaredEuclidean(UnitSphere.of(len(schema.numeric)))
    if metric in TREE_METRICS:
        return (Euclidean if metric == "euclidean" else SquaredEuclidean)(context.scaling)
    return AnyMetric(fitted_metric(metric, schema, context, sample, place, options.get("p", 2)))


def restored_space(metric: str, arrays: dict[str, Array], schema: Schema) -> Space:
    """Return the space of a metric, from what `to_arrays` returned."""
    if metric == "haversine":
        (latitude, longitude), unit = arrays["columns"].tolist(), str(arrays["unit"])
        if unit not in TURNS or not {latitude, longitude} <= set(range(len(schema.numeric))):
            raise ValueError("its latitude and longitude are not among its columns")
        return Globe((latitude, longitude), (schema.numeric[latitude], schema.numeric[longitude]), unit)
    if metric in TREE_METRICS:
        scaling = FeatureScaling(arrays["factors"], arrays["share_weights"], schema.category_counts)
        return (Euclidean if metric == "euclidean" else SquaredEuclidean)(scaling)
    return AnyMetric(metric_from_arrays(metric, arrays))


def is_length_on_earth(value: object) -> bool:
    """Tell whether the value is a text such as "500m", for a length above 0."""
    return isinstance(value, str) and _LENGTH.fullmatch(value) is not None and as_distance(value) > 0


def as_distance(value: float | str) -> float:
    """Return a number as it is, and a length on the Earth as an angle in radians."""
    if isinstance(value, str) and (length := _LENGTH.fullmatch(value)):
        return float(length[1]) * _KILOMETERS[length[2]] / EARTH_RADIUS
    return float(value)
