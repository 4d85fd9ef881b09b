"""The clusters' means give their distinguishing features, the heat map, pictures of pixels and the
plane of the map.
"""

import base64
import math
import re
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.base.model import Model
from dclust.data.scaling import FeatureScaling, by_tiles
from dclust.engine.block import Array, Block
from dclust.errors import InputError

# The clusters' means beside those of all rows: what the traits, the heat map and the map are made of.


class ColumnNames(NamedTuple):
    """In the order of a block's numbers and codes."""

    numeric: tuple[str, ...]
    categories: Mapping[str, Sequence[Any]]

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.categories]


@dataclass(frozen=True)
class ClusterMeans:
    """A feature is a numeric column or a category, in the layout of a point of the space."""

    names: ColumnNames
    scaling: FeatureScaling
    rows: Array
    weights: Array
    points: Array  # clusters x features; the overall mean where a cluster has no value
    overall: Array
    spreads: Array  # the standard deviation of each numeric column
    deviations: Array | None = None  # and within each cluster, if the rows were seen
    is_modal: bool = False  # points mark the commonest categories, whose shares are unknown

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

    @cached_property
    def shares(self) -> Array:
        return np.asarray(self.weights / (self.weights.sum() or 1))

    @cached_property
    def scaled(self) -> Array:
        """The points as the distance sees them, about the overall mean."""
        scaled = self.points - self.overall
        return np.asarray(np.multiply(scaled, self.scaling.point_factors, out=scaled))

    @cached_property
    def squared_lengths(self) -> Array:
        """Of the scaled points."""
        return by_tiles(self.points.shape, lambda strip: np.square(self.scaled[strip]).sum(axis=1))

    @cached_property
    def column_of(self) -> Array:
        """For each feature."""
        counts = [1] * self.scaling.n_numeric + [count + 1 for count in self.scaling.category_counts]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def effects(self) -> Array:
        """How far each mean is from the overall one, in standard deviations.

        For shares it is Cohen's h, which unlike a z-score stays modest for a rare category.
        """
        width = self.scaling.n_numeric
        spreads, usual = np.where(self.spreads > 0, self.spreads, np.inf), _angles(self.overall[width:])

        def of_clusters(strip: slice) -> Array:
            numbers = (self.points[strip, :width] - self.overall[:width]) / spreads
            return np.hstack([numbers, _angles(self.points[strip, width:]) - usual])

        return by_tiles(self.points.shape, of_clusters)

    @cached_property
    def variances(self) -> Array:
        shares = self.overall[self.scaling.n_numeric :]
        return np.concatenate([self.spreads**2, shares * (1 - shares)])

    def by_column(self, values: Array) -> Array:
        return np.bincount(self.column_of, values, self.scaling.n_columns)

    def feature(self, at: int) -> dict[str, Any]:
        column = self._columns[self.column_of[at]]
        known = {"column": column, "overall": float(self.overall[at])}
        if at < self.scaling.n_numeric:
            return known | {"category": None, "spread": float(self.spreads[at])}
        code = at - int(np.searchsorted(self.column_of, self.column_of[at]))
        return known | {"category": [*self.names.categories[column], "another"][code], "spread": None}

    @cached_property
    def _columns(self) -> list[str]:
        return self.names.columns


def _angles(shares: Array) -> Array:
    return np.asarray(2 * np.arcsin(np.sqrt(np.clip(shares, 0, 1))))


# The features that set a cluster apart, and those that the heat map shows.


MAX_TRAITS = 5
FEW_COLUMNS = 3  # with no more, a middling value also tells where a cluster is
MIN_EFFECT = 0.35  # against the other rows
HEAT_FEATURES = 24
HEAT_CATEGORIES = 4  # of one column
_ABSENCE = 0.4  # what a cluster lacks says less than what it has


def traits_of(means: ClusterMeans, cluster: int) -> list[dict[str, Any]]:
    """The strongest first, and one for a column at most."""
    effects, width = means.effects[cluster], means.scaling.n_numeric
    strengths = np.abs(effects)
    strengths[width:][effects[width:] < 0] *= 0 if means.is_modal else _ABSENCE
    # A large cluster is itself most of the overall mean.
    is_telling = strengths > MIN_EFFECT * max(1 - means.shares[cluster], 1e-6)
    if means.scaling.n_columns <= FEW_COLUMNS and np.count_nonzero(means.rows) > 1:
        is_telling[:width] = means.spreads > 0
        if width == means.scaling.n_columns:  # coordinates read best in one order
            strengths = np.ones(width)
    return [
        means.feature(at)
        | {
            "value": float(means.points[cluster, at]),
            "effect": float(effects[at]),
            "deviation": None if means.deviations is None or at >= width else means.deviations[cluster, at],
            "is_mode": means.is_modal and at >= width,
        }
        for at in _strongest(means, np.where(is_telling, strengths + 1, 0), MAX_TRAITS, 1)
    ]


def heat_of(means: ClusterMeans, clusters: Array) -> dict[str, Any]:
    """The features that differ most among these clusters, in the order of their columns."""
    effects = means.effects[clusters]
    # Small clusters count for more than their rows, or what marks them would never be shown.
    strengths = np.sqrt(means.shares[clusters]) @ effects**2
    for columns in means.scaling.share_columns:
        strengths[columns.stop - 1] = 0
        if columns.stop - columns.start == 3:  # of two categories, one tells all
            strengths[columns.start] = 0
    offsets = means.points - means.overall
    between = means.shares @ np.square(offsets, out=offsets)
    explained = between / np.where(means.variances > 0, means.variances, np.inf)
    features = [
        means.feature(at)
        | {
            "values": means.points[clusters, at],
            "effects": effects[:, at].round(2),
            "is_mode": means.is_modal and at >= means.scaling.n_numeric,
            "explained": None if means.deviations is None else min(float(explained[at]), 1),
        }
        for at in sorted(_strongest(means, strengths, HEAT_FEATURES, HEAT_CATEGORIES))
    ]
    return {"clusters": clusters, "features": features, "of": int(np.count_nonzero(strengths))}


def _strongest(means: ClusterMeans, strengths: Array, count: int, most_of_a_column: int) -> list[int]:
    chosen: list[int] = []
    taken = np.zeros(means.scaling.n_columns, int)
    order = np.argsort(-strengths.round(9), kind="stable")[: np.count_nonzero(strengths)]
    available = np.minimum(np.bincount(means.column_of[order]), most_of_a_column).sum()
    count = min(count, int(available))  # so that the loop does not go through all of a column's categories
    for at in order:
        taken[means.column_of[at]] += 1
        if taken[means.column_of[at]] <= most_of_a_column:
            chosen.append(int(at))
        if len(chosen) == count:
            break
    return chosen


# Rows that are square pictures, pixel by pixel, are best described by drawing them.


SIDES = range(8, 65)
_SMOOTH = 0.5  # neighbors differ at most this much, against any two pixels


class Canvas(NamedTuple):
    shape: tuple[int, int, int]  # height, width and channels
    places: Array  # of each column among the pixels: constant columns of a table were left out
    low: float
    high: float

    def pixels(self, values: Array) -> Array:
        """From 0 to 1."""
        flat = np.zeros(math.prod(self.shape))
        flat[self.places] = np.nan_to_num((values - self.low) / (self.high - self.low))
        return flat.clip(0, 1).reshape(self.shape)

    def png(self, values: Array) -> str:
        """In base 64. One channel is drawn as ink on white."""
        height, width, channels = self.shape
        shades = self.pixels(values) if channels == 3 else 1 - self.pixels(values)
        lines = np.pad((shades * 255).round().astype(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))
        head = struct.pack(">IIBBBBB", width, height, 8, 2 if channels == 3 else 0, 0, 0, 0)
        parts = (b"IHDR" + head, b"IDAT" + zlib.compress(lines.tobytes()), b"IEND")
        framed = (struct.pack(f">I{len(part)}sI", len(part) - 4, part, zlib.crc32(part)) for part in parts)
        return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(framed)).decode()


def canvas_of(means: ClusterMeans) -> Canvas | None:
    """If the columns are numbered like pixels, and the clusters' means are smooth both across and down."""
    numbered = [re.fullmatch(r"(\D*)(\d{1,5})", name) for name in means.names.numeric]
    if means.names.categories or not all(numbered) or len({match[1] for match in numbered if match}) != 1:
        return None
    places = np.array([int(match[2]) for match in numbered if match])
    points = means.points[means.rows > 0]
    if not len(points) or points.min() == points.max():
        return None
    for channels in (1, 3):
        side = math.ceil(math.sqrt(places.max() / channels))
        count = side * side * channels
        first = int(places.max() == count)  # names may count from 1
        if side in SIDES and len(places) > 0.8 * count and places.min() >= first:
            canvas = Canvas((side, side, channels), places - first, points.min(), points.max())
            if _is_smooth(np.stack([canvas.pixels(point) for point in points[:64]])):
                return canvas
    return None


def _is_smooth(pictures: Array) -> bool:
    anywhere = 2 * pictures.var(axis=(1, 2)).mean()
    down, across = (np.square(np.diff(pictures, axis=axis)).mean() for axis in (1, 2))
    # A curve, folded into lines, is far smoother along them than between them.
    return bool(min(down, across) < _SMOOTH * anywhere and max(down, across) < min(anywhere, 6 * across))


# The plane of the map, and where centers and sampled rows lie on it.


MAP_ROWS = 4000
_STRIP_VALUES = 2**21
_AXIS_FEATURES = 3
_FLAT = 1e-9  # a direction with less of the scatter than this is rounding


def map_rows(n_features: int) -> int:
    return min(MAP_ROWS, max(4 * _STRIP_VALUES // n_features, 100))


def map_of(means: ClusterMeans, sample: Block | None) -> dict[str, Any]:
    """Two numeric columns are the axes themselves; else the plane is that in which centers differ most."""
    scaling = means.scaling
    if scaling.n_columns == scaling.n_numeric <= 2:
        units = np.where(means.spreads > 0, means.spreads, 1)
        plane = np.eye(scaling.n_numeric, 2) / units[:, None]
        axes = [means.feature(at) | {"unit": unit} for at, unit in enumerate(units)]
        kept = 1.0
    else:
        directions = _directions(means, sample)
        scatter = means.shares @ means.squared_lengths
        kept = means.shares @ ((means.scaled @ directions) ** 2).sum(axis=1) / scatter if scatter else 1.0
        plane = directions * scaling.point_factors[:, None]
        plane /= np.sqrt(means.variances @ plane**2).max() or 1
        axes = [{"features": _leading(means, direction)} for direction in directions.T if direction.any()]
    found = {"axes": axes, "kept": kept, "centres": ((means.points - means.overall) @ plane).round(4)}
    if sample is None or not len(sample):
        return found | {"points": None, "shapes": None}
    places = np.vstack([strip @ plane for strip in _centered(means, sample)]).round(4)
    groups = [places[sample.own_labels == cluster] for cluster in range(len(means.points))]
    shapes = [np.cov(group.T).round(8) if len(group) > 2 else np.zeros((2, 2)) for group in groups]
    return found | {"points": groups, "shapes": shapes}


def _centered(means: ClusterMeans, rows: Block) -> Iterator[Array]:
    """A gap takes the mean of the row's cluster, or the row would be drawn far from those like it."""
    step = max(_STRIP_VALUES // len(means.overall), 1)
    for start in range(0, len(rows), step):
        strip = rows.take(slice(start, start + step))
        points = means.scaling.points(strip, np.full(len(means.overall), np.nan))
        yield np.where(np.isnan(points), means.points[strip.own_labels], points) - means.overall


def _directions(means: ClusterMeans, sample: Block | None) -> Array:
    """Features x 2. Centers on a line leave the second to the rows' own widest spread."""
    # A small cluster far out would take an axis for itself and squeeze all others, so it is drawn in.
    lengths = np.sqrt(means.squared_lengths)
    usual = np.quantile(lengths, 0.75, weights=means.shares, method="inverted_cdf")
    damping = usual / np.maximum(lengths, usual) if usual > _FLAT**0.25 * lengths.max() else 1
    found = _principal(means.scaled * (damping * np.sqrt(means.shares))[:, None])
    if len(found) < 2 and sample is not None and len(sample):
        rows = next(_centered(means, sample.take(slice(400)))) * means.scaling.point_factors
        size = np.square(rows).sum()
        for direction in found:
            rows -= np.outer(rows @ direction, direction)
        found += _principal(rows) if np.square(rows).sum() > _FLAT * size else []
    return np.column_stack([*found, *np.zeros((2, len(means.overall)))][:2])


def _principal(rows: Array) -> list[Array]:
    """The first two axes, or fewer if the rows span fewer. The rows are rescaled in place."""
    rows /= max(rows.max(), -rows.min()) or 1
    is_wide = rows.shape[1] > len(rows)
    sizes, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    axes = []
    for size, vector in zip(sizes[::-1][:2], vectors.T[::-1], strict=False):
        if size > _FLAT * sizes.sum():
            axis = vector @ rows / np.sqrt(size) if is_wide else vector
            axes.append(axis * np.sign(axis[np.abs(axis).round(9).argmax()]))
    return axes


def _leading(means: ClusterMeans, direction: Array) -> list[dict[str, Any]]:
    """The features that rise or fall most along an axis."""
    pulls = direction * means.scaling.point_factors * np.sqrt(means.variances)
    order = np.lexsort((-pulls, -(np.abs(pulls) / (np.abs(pulls).max() or 1)).round(9)))
    firsts = np.sort(np.unique(means.column_of[order], return_index=True)[1])[:_AXIS_FEATURES]
    return [
        means.feature(at) | {"rises": bool(pulls[at] > 0)}
        for at in order[firsts].tolist()
        if abs(pulls[at]) > 0.3 * abs(pulls[order[0]])
    ]
