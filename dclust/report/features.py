"""These functions describe clusters by comparing their means with the mean of all rows.

A feature is a numeric column, or one category of a categorical column, whose mean is the fraction of rows
that have it. From `ClusterMeans` come the traits that set each cluster apart, the heat map, pictures of rows
that are pixels, and the plane of the map.
"""

import base64
import math
import re
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.base.model import Model
from dclust.data.scaling import FeatureScaling, by_tiles
from dclust.engine.block import Array, Block
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding

MAX_TRAITS = 5
FEW_COLUMNS = 3  # with no more, an average value also tells where a cluster is
MIN_EFFECT = 0.35  # of a trait, in standard deviations from the rows of the other clusters
HEAT_FEATURES = 24
HEAT_CATEGORIES = 4  # of one column
_CONTRAST = (
    0.6  # a trait that points against the first comes second, if it has this part of that one's effect
)
_ABSENCE = 0.4  # what a cluster lacks says less than what it has

SIDES = range(8, 65)  # of the pictures that are recognized, in pixels
_SMOOTH = 0.5  # neighbors differ at most this much, against any two pixels

MAP_ROWS = 4000
_TILE_VALUES = 2**21
_AXIS_FEATURES = 3
_SPREAD_STEPS = 32
_FLAT = 1e-9  # a direction with less of the scatter than this is rounding


class ColumnNames(NamedTuple):
    """The names of the numeric and the categorical columns, each in the order in which a block has them."""

    numeric: tuple[str, ...]
    categories: Mapping[str, Sequence[Any]]

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.categories]


class Skewed(NamedTuple):
    """What describes the clusters in a column whose means mislead."""

    medians: Array  # of each cluster; NaN where it is unknown
    overall: float  # the median of all rows
    scores: Array  # each cluster's mean normal score, which depends only on the ranks of the values
    deviations: Array  # of those scores within each cluster


@dataclass(frozen=True)
class ClusterMeans:
    """The mean of each feature in each cluster and in all rows, in the layout of a `FeatureScaling` point."""

    names: ColumnNames
    scaling: FeatureScaling
    sizes: Array  # the rows in each cluster
    weights: Array
    points: Array  # clusters x features; the overall mean where a cluster has no value
    overall: Array
    spreads: Array  # the standard deviation of each numeric column
    deviations: Array | None = None  # and within each cluster, if the rows were seen
    is_modal: bool = False  # points mark the commonest categories, whose fractions are unknown
    # These are by the position of a numeric column.
    skewed: Mapping[int, Skewed] = field(default_factory=dict)
    kinds: Mapping[int, str] = field(default_factory=dict)  # date, year, coordinate, or flag (0 or 1)
    prepared_effects: Mapping[int, Array] = field(default_factory=dict)  # if the rows were not seen
    places: Mapping[int, str] = field(default_factory=dict)  # by cluster: where on Earth, if in one region

    @classmethod
    def of_model(cls, model: Model) -> Self:
        """Estimate the means from a model's centers, as if each column had an equal part of the inertia."""
        if model.centers is None:
            raise InputError("the model has no centers, so only its input can describe the clusters")
        names, sizes = ColumnNames(model.columns.numeric, model.columns.categories), model.sizes
        scaling, points, inertia = model.centers.scaling, model.centers.points, model.inertia_ or 0.0
        weights = sizes if model.fitted_weights is None else model.fitted_weights
        weights = weights if weights.any() else np.ones(len(points))
        overall, width = np.average(points, 0, weights), scaling.n_numeric
        between = np.average((points - overall)[:, :width] ** 2, 0, weights)
        within = np.sqrt(max(inertia, 0) / weights.sum() / scaling.n_columns)
        spreads = np.hypot(np.sqrt(between), within / np.where(scaling.factors > 0, scaling.factors, np.inf))
        is_modal = bool(np.isin(points[:, width:], (0, 1)).all())
        return cls(names, scaling, sizes, weights, points, overall, spreads, None, is_modal)

    def unprepared(self, columns: ColumnEncoding) -> Self:
        """Return a model's means in the input's columns and units, as far as its transforms can be undone."""
        if (
            (preparation := columns.preparation) is None
            or not (preparation.transforms and preparation.has_inverse)
            or columns.levels
        ):
            return self
        schema, width = preparation.schema, self.scaling.n_numeric
        numbers = np.nan_to_num(preparation.invert(np.vstack([self.points, self.overall])[:, :width]))
        between = self.fractions @ (numbers[:-1] - numbers[-1]) ** 2
        # A step of one standard deviation in each prepared column shows how far the input's columns vary.
        # Its signs differ from step to step, since a component or a place mixes several columns.
        steps = np.random.default_rng(0).choice((-1, 1), (_SPREAD_STEPS, width)) * self.spreads
        above, below = (preparation.invert(self.overall[:width] + each) for each in (steps, -steps))
        variances = np.square(np.nan_to_num(above - below) / 2).mean(axis=0)
        positions = {name: at for at, name in enumerate(self.names.numeric)}
        return replace(
            self,
            names=ColumnNames(schema.numeric, self.names.categories),
            scaling=FeatureScaling(np.ones(len(between)), self.scaling.share_weights, schema.category_counts),
            points=np.hstack([numbers[:-1], self.points[:, width:]]),
            overall=np.append(numbers[-1], self.overall[width:]),
            spreads=np.sqrt(np.maximum(variances, between)),
            prepared_effects={
                at: self.effects[:, positions[name]]
                for at, name in enumerate(schema.numeric)
                if name in positions
            },
            kinds={at: "date" for at, name in enumerate(schema.numeric) if name in schema.dates},
        )

    @cached_property
    def fractions(self) -> Array:
        """Each cluster's fraction of the total weight."""
        return np.asarray(self.weights / (self.weights.sum() or 1))

    @cached_property
    def scaled(self) -> Array:
        """The points less the overall mean, scaled as the distance sees them."""
        scaled = self.points - self.overall
        return np.asarray(np.multiply(scaled, self.scaling.point_factors, out=scaled))

    @cached_property
    def squared_lengths(self) -> Array:
        """The squared distance of each cluster's mean from the overall mean."""
        return by_tiles(self.points.shape, lambda tile: np.square(self.scaled[tile]).sum(axis=1))

    @cached_property
    def column_of(self) -> Array:
        """The number of the column that each feature belongs to."""
        counts = [1] * self.scaling.n_numeric + [count + 1 for count in self.scaling.category_counts]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def effects(self) -> Array:
        """How far each mean is from the overall one, in standard deviations.

        For a category it is Cohen's h, which unlike a z-score stays modest if the category is rare. The
        same holds for a column of 0 and 1. For a skewed column it is the mean normal score.
        """
        width = self.scaling.n_numeric
        spreads, typical = np.where(self.spreads > 0, self.spreads, np.inf), _angles(self.overall[width:])

        def of_clusters(tile: slice) -> Array:
            numbers = (self.points[tile, :width] - self.overall[:width]) / spreads
            return np.hstack([numbers, _angles(self.points[tile, width:]) - typical])

        effects = by_tiles(self.points.shape, of_clusters)
        flags = [at for at, kind in self.kinds.items() if kind == "flag"]
        effects[:, flags] = _angles(self.points[:, flags]) - _angles(self.overall[flags])
        for at, column in self.skewed.items():
            effects[:, at] = column.scores
        for at, prepared in self.prepared_effects.items():
            effects[:, at] = prepared
        return effects

    @cached_property
    def variances(self) -> Array:
        """The variance of each feature over all rows."""
        fractions = self.overall[self.scaling.n_numeric :]
        return np.concatenate([self.spreads**2, fractions * (1 - fractions)])

    def by_column(self, values: Array) -> Array:
        """Sum values that are given for each feature over the features of each column."""
        return np.bincount(self.column_of, values, self.scaling.n_columns)

    def feature(self, at: int) -> dict[str, Any]:
        """Return a feature's column, category, overall mean and spread, as the report data hold them."""
        column = self._columns[self.column_of[at]]
        known = {"column": column, "overall": float(self.overall[at])}
        if at < self.scaling.n_numeric:
            known |= {"kind": self.kinds[at]} if at in self.kinds else {}
            known |= {"overall_median": self.skewed[at].overall} if at in self.skewed else {}
            return known | {"category": None, "spread": float(self.spreads[at])}
        code = at - int(np.searchsorted(self.column_of, self.column_of[at]))
        return known | {"category": [*self.names.categories[column], "another"][code], "spread": None}

    @cached_property
    def _columns(self) -> list[str]:
        return self.names.columns


def _angles(fractions: Array) -> Array:
    """Return the arcsine transform of fractions, whose differences are Cohen's h."""
    return np.asarray(2 * np.arcsin(np.sqrt(np.clip(fractions, 0, 1))))


# The features that set a cluster apart, and those that the heat map shows.


def traits_of(means: ClusterMeans, cluster: int) -> list[dict[str, Any]]:
    """Return the features that set a cluster apart: the strong ones first, and at most one for a column."""
    effects, width = means.effects[cluster], means.scaling.n_numeric
    strengths, shares = np.abs(effects), np.arange(len(effects)) >= width
    strengths[shares & (effects < 0)] *= 0 if means.is_modal else _ABSENCE
    for at, kind in means.kinds.items():
        strengths[at] *= _ABSENCE if kind == "flag" and effects[at] < 0 else 1
    # A large cluster is itself most of the overall mean.
    is_notable = strengths > MIN_EFFECT * max(1 - means.fractions[cluster], 1e-6)
    if means.scaling.n_columns <= FEW_COLUMNS and np.count_nonzero(means.sizes) > 1 and not means.places:
        is_notable[:width] = means.spreads > 0
        if width == means.scaling.n_columns:  # coordinates read best in one order
            # Of three, a line may have room for only two, so those near the average come last.
            strengths = 1.0 + (strengths >= 0.5) * (width > 2)
    if means.places:  # a place says it better, and a cluster without one is spread too far for a mean
        is_notable[[at for at, kind in means.kinds.items() if kind == "coordinate"]] = False
    chosen = _strongest(means, np.where(is_notable, strengths + 1, 0), MAX_TRAITS, 1)
    # "High Milk, low Fresh" says more than "high Milk and Grocery".
    bar = max(_CONTRAST * strengths[chosen[1]], 0.5) if chosen[2:] else np.inf
    opposite = [
        at for at in chosen if at < width and effects[at] * effects[chosen[0]] < 0 and strengths[at] >= bar
    ]
    if opposite and means.scaling.n_columns > FEW_COLUMNS:
        chosen = list(dict.fromkeys([chosen[0], opposite[0], *chosen]))
    return [_trait(means, cluster, at) for at in chosen]


def _trait(means: ClusterMeans, cluster: int, at: int) -> dict[str, Any]:
    """Return a feature with one cluster's figures in it."""
    is_numeric = at < means.scaling.n_numeric
    trait = means.feature(at) | {
        "value": float(means.points[cluster, at]),
        "effect": float(means.effects[cluster, at]),
        "deviation": means.deviations[cluster, at] if is_numeric and means.deviations is not None else None,
        "is_mode": means.is_modal and not is_numeric,
    }
    # A median that is unknown, or equals that of all rows, does not show the difference. The mean may.
    if (skewed := means.skewed.get(at)) is not None and abs(skewed.medians[cluster] - skewed.overall) > 0:
        trait |= {"median": float(skewed.medians[cluster]), "reach": float(skewed.deviations[cluster])}
    return trait


def heat_of(means: ClusterMeans, clusters: Array) -> dict[str, Any]:
    """Return the heat map: the features that differ most among these clusters, in their columns' order."""
    effects = means.effects[clusters]
    # Small clusters count for more than their rows, or what marks them would never be shown.
    strengths = np.sqrt(means.fractions[clusters]) @ effects**2
    for columns in means.scaling.share_columns:
        strengths[columns.stop - 1] = 0
        if columns.stop - columns.start == 3:  # of two categories, one tells all
            strengths[columns.start] = 0
    offsets = means.points - means.overall
    between = means.fractions @ np.square(offsets, out=offsets)
    explained = between / np.where(means.variances > 0, means.variances, np.inf)
    features = [
        means.feature(at)
        | {
            "values": means.points[clusters, at],
            "effects": effects[:, at].round(2),
            "is_mode": means.is_modal and at >= means.scaling.n_numeric,
            "explained": None if means.deviations is None else min(float(explained[at]), 1),
        }
        | ({"medians": means.skewed[at].medians[clusters]} if at in means.skewed else {})
        for at in sorted(_strongest(means, strengths, HEAT_FEATURES, HEAT_CATEGORIES))
    ]
    return {"clusters": clusters, "features": features, "of": int(np.count_nonzero(strengths))}


def _strongest(means: ClusterMeans, strengths: Array, count: int, max_per_column: int) -> list[int]:
    """Return up to `count` features of positive strength, the strongest first, within a limit per column."""
    chosen: list[int] = []
    taken = np.zeros(means.scaling.n_columns, int)
    order = np.argsort(-strengths.round(9), kind="stable")[: np.count_nonzero(strengths)]
    available = np.minimum(np.bincount(means.column_of[order]), max_per_column).sum()
    count = min(count, int(available))  # so that the loop does not go through all of a column's categories
    for at in order:
        taken[means.column_of[at]] += 1
        if taken[means.column_of[at]] <= max_per_column:
            chosen.append(int(at))
        if len(chosen) == count:
            break
    return chosen


# Rows that are square pictures, pixel by pixel, are best described by drawing them.


class Canvas(NamedTuple):
    """How to draw a row whose columns are the pixels of a square picture."""

    shape: tuple[int, int, int]  # height, width and channels
    positions: Array  # of each column among the pixels: constant columns of a table were left out
    low: float
    high: float

    def pixels(self, values: Array) -> Array:
        """Return a row as a picture, with values from 0 to 1."""
        flat = np.zeros(math.prod(self.shape))
        flat[self.positions] = np.nan_to_num((values - self.low) / (self.high - self.low))
        return flat.clip(0, 1).reshape(self.shape)

    def png(self, values: Array) -> str:
        """Return a row as a PNG file in base 64. A single channel is drawn as ink on white."""
        height, width, channels = self.shape
        shades = self.pixels(values) if channels == 3 else 1 - self.pixels(values)
        lines = np.pad((shades * 255).round().astype(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))
        head = struct.pack(">IIBBBBB", width, height, 8, 2 if channels == 3 else 0, 0, 0, 0)
        parts = (b"IHDR" + head, b"IDAT" + zlib.compress(lines.tobytes()), b"IEND")
        framed = (struct.pack(f">I{len(part)}sI", len(part) - 4, part, zlib.crc32(part)) for part in parts)
        return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(framed)).decode()


def canvas_of(means: ClusterMeans) -> Canvas | None:
    """Return a canvas if the columns are numbered like pixels and the means look like pictures; else None."""
    numbered = [re.fullmatch(r"(\D*)(\d{1,5})", name) for name in means.names.numeric]
    if means.names.categories or not all(numbered) or len({match[1] for match in numbered if match}) != 1:
        return None
    positions = np.array([int(match[2]) for match in numbered if match])
    points = means.points[means.sizes > 0]
    if not len(points) or points.min() == points.max():
        return None
    for channels in (1, 3):
        side = math.ceil(math.sqrt(positions.max() / channels))
        count = side * side * channels
        first = int(positions.max() == count)  # names may count from 1
        if side in SIDES and len(positions) > 0.8 * count and positions.min() >= first:
            canvas = Canvas((side, side, channels), positions - first, points.min(), points.max())
            if _is_smooth(np.stack([canvas.pixels(point) for point in points[:64]])):
                return canvas
    return None


def _is_smooth(pictures: Array) -> bool:
    """Return whether neighboring pixels are alike, both across and down."""
    anywhere = 2 * pictures.var(axis=(1, 2)).mean()
    down, across = (np.square(np.diff(pictures, axis=axis)).mean() for axis in (1, 2))
    # A curve, folded into lines, is far smoother along them than between them.
    return bool(min(down, across) < _SMOOTH * anywhere and max(down, across) < min(anywhere, 6 * across))


# The plane of the map, and where centers and sampled rows lie on it.


def map_rows(n_features: int) -> int:
    """Return how many rows to sample for the map. Wide rows get a smaller sample."""
    return min(MAP_ROWS, max(4 * _TILE_VALUES // n_features, 100))


def map_of(means: ClusterMeans, sample: Block | None) -> dict[str, Any]:
    """Choose the plane of the map, and return its axes and where the centers and the sample lie on it.

    One or two numeric columns are the axes themselves. Otherwise the plane is that in which the centers
    differ most.
    """
    scaling = means.scaling
    if scaling.n_columns == scaling.n_numeric <= 2:
        units = np.where(means.spreads > 0, means.spreads, 1)
        plane = np.eye(scaling.n_numeric, 2) / units[:, None]
        axes = [means.feature(at) | {"unit": unit} for at, unit in enumerate(units)]
        kept = 1.0
    else:
        directions = _directions(means, sample)
        scatter = means.fractions @ means.squared_lengths
        kept = means.fractions @ ((means.scaled @ directions) ** 2).sum(axis=1) / scatter if scatter else 1.0
        plane = directions * scaling.point_factors[:, None]
        plane /= np.sqrt(means.variances @ plane**2).max() or 1
        spreads = scaling.point_factors * np.sqrt(means.variances)
        axes = [{"features": _leading(means, each * spreads)} for each in directions.T if each.any()]
    found = {"axes": axes, "kept": kept, "centres": ((means.points - means.overall) @ plane).round(4)}
    if sample is None or not len(sample):
        return found | {"points": None, "shapes": None}
    positions = np.vstack([tile @ plane for tile in _centered(means, sample)]).round(4)
    groups = [positions[sample.own_labels == cluster] for cluster in range(len(means.points))]
    shapes = [np.cov(group.T).round(8) if len(group) > 2 else np.zeros((2, 2)) for group in groups]
    noise = positions[sample.own_labels < 0]
    return found | {"points": groups, "shapes": shapes} | ({"noise": noise} if len(noise) else {})


def _centered(means: ClusterMeans, rows: Block) -> Iterator[Array]:
    """Yield the rows as points less the overall mean, a tile at a time.

    A missing value takes the mean of the row's cluster, or the row would be drawn far from those like it.
    """
    step = max(_TILE_VALUES // len(means.overall), 1)
    for start in range(0, len(rows), step):
        tile = rows.take(slice(start, start + step))
        points = means.scaling.points(tile, np.full(len(means.overall), np.nan))
        fill = np.where(tile.own_labels[:, None] < 0, means.overall, means.points[tile.own_labels])
        yield np.where(np.isnan(points), fill, points) - means.overall


def _directions(means: ClusterMeans, sample: Block | None) -> Array:
    """Return the two principal axes of the centers, as a matrix of features x 2.

    If the centers lie on a line, the second is the direction in which the sampled rows spread most.
    """
    # A small cluster far out would take an axis for itself and squeeze all others, so it is drawn in.
    lengths = np.sqrt(means.squared_lengths)
    typical = np.quantile(lengths, 0.75, weights=means.fractions, method="inverted_cdf")
    damping = typical / np.maximum(lengths, typical) if typical > _FLAT**0.25 * lengths.max() else 1
    found = _principal(means.scaled * (damping * np.sqrt(means.fractions))[:, None])
    if len(found) < 2 and sample is not None and len(sample):
        rows = next(_centered(means, sample.take(slice(400)))) * means.scaling.point_factors
        size = np.square(rows).sum()
        for direction in found:
            rows -= np.outer(rows @ direction, direction)
        found += _principal(rows) if np.square(rows).sum() > _FLAT * size else []
    return np.column_stack([*found, *np.zeros((2, len(means.overall)))][:2])


def _principal(rows: Array) -> list[Array]:
    """Return two principal axes, or fewer if the rows span fewer. It rescales the rows in place."""
    rows /= max(rows.max(), -rows.min()) or 1
    is_wide = rows.shape[1] > len(rows)
    sizes, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    axes = []
    for size, vector in zip(sizes[::-1][:2], vectors.T[::-1], strict=False):
        if size > _FLAT * sizes.sum():
            axis = vector @ rows / np.sqrt(size) if is_wide else vector
            axes.append(axis * np.sign(axis[np.abs(axis).round(9).argmax()]))
    return axes


def axes_in(original: ClusterMeans, centers: Array) -> list[dict[str, Any]]:
    """Return the axes of a map of prepared columns, each named by the original features that follow it."""
    axes = []
    for positions in centers.T:
        if positions.any():
            pulls = (original.fractions * positions) @ original.effects
            axes.append({"features": _leading(original, pulls)})
    return axes


def _leading(means: ClusterMeans, pulls: Array) -> list[dict[str, Any]]:
    """Return the features that rise or fall most along an axis, given how much each does."""
    order = np.lexsort((-pulls, -(np.abs(pulls) / (np.abs(pulls).max() or 1)).round(9)))
    firsts = np.sort(np.unique(means.column_of[order], return_index=True)[1])[:_AXIS_FEATURES]
    return [
        means.feature(at) | {"rises": bool(pulls[at] > 0)}
        for at in order[firsts].tolist()
        if abs(pulls[at]) > 0.3 * abs(pulls[order[0]])
    ]
