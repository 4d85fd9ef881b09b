"""Laying out the map: its frame, the dots, and labels that keep clear of each other."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.report.axes import LETTER, Axis, ticks
from dclust.report.wording import feature, name

WIDE, NARROW, THUMBNAIL, PLOT = (1000, 560), (340, 400), (104, 76), (720, 480)
MOST_LABELS = 200
_LAYERS = 8  # clusters take turns at being on top, so that none hides another
_REACH = 2.5  # standard deviations of a cluster that the frame holds
_LABEL_HEIGHT = 17


class Drawing:
    """Of the evidence's map, at a size in pixels."""

    def __init__(self, evidence: dict[str, Any], size: tuple[int, int], *, is_bare: bool = False) -> None:
        self._map, (self.width, self.height) = evidence["map"], size
        self._centres, self._sizes = np.array(self._map["centres"], float), np.array(evidence["sizes"])
        self._shown = evidence["drawn"]
        self._groups = [np.array(group, float).reshape(-1, 2) for group in self._map["points"] or ()]
        (left, bottom), (right, top) = self._frame()
        axes: list[dict[str, Any]] = [*self._map["axes"], {}, {}]
        across, up = axes[:2]
        x_ticks = [] if is_bare else _ticks(across, left, right, self.width // 100)
        y_ticks = [] if is_bare else _ticks(up, bottom, top, 6)
        self.left = 1 + max((LETTER * len(text) + 10 for _, text in y_ticks), default=0)
        self.top = 1 if is_bare or not up else 22
        self.bottom = self.height - (1 if is_bare else 42 if x_ticks else 24)
        self.x = Axis(left, right, self.left, self.width - 1)
        self.y = Axis(bottom, top, self.bottom, self.top)
        self.y_ticks = [(round(self.y.at(value)), text) for value, text in y_ticks]
        self.x_ticks = [
            (round(x), text)
            for value, text in x_ticks
            if (half := LETTER * len(text) / 2 + 4) < (x := self.x.at(value)) < self.width - half
        ]
        self.x_title, self.y_title = (_title(axis, self.width // (LETTER - 1) - 4) for axis in (across, up))
        self.has_points = bool(self._groups)

    def _frame(self) -> tuple[Array, Array]:
        """A few far rows must not squeeze the rest into a corner."""
        shown = np.array(self._shown or [0])
        sizes = self._sizes[shown]
        large = shown[sizes >= min(sizes.sum() / 100, np.median(sizes))]
        shapes = np.array(self._map["shapes"] or np.zeros((len(self._sizes), 2, 2)), float)
        reach = _REACH * np.sqrt(shapes[:, (0, 1), (0, 1)])
        low, high = (self._centres - reach)[large].min(axis=0), (self._centres + reach)[large].max(axis=0)
        edges = self._groups or [(self._centres + side * reach)[shown] for side in (-1, 1)]
        everything = np.vstack([self._centres[shown], *edges])
        slack = np.where(high > low, (high - low) / 3, np.inf)
        low, high = (
            np.maximum(everything.min(axis=0), low - slack),
            np.minimum(everything.max(0), high + slack),
        )
        margin = np.where(high > low, (high - low) * (0.03 if self._map["shapes"] else 0.15), 1)
        return low - margin, high + margin

    def _pixels(self, places: Array) -> Array:
        return np.column_stack([self.x.at(places[:, 0]), self.y.at(places[:, 1])])

    def _is_inside(self, pixels: Array) -> Array:
        return np.asarray(
            ((pixels >= (self.left, self.top)) & (pixels <= (self.width, self.bottom))).all(axis=1)
        )

    def dots(self, cluster: int, most: int) -> str:
        return self._path(self._groups[cluster][:most])

    def backdrop(self) -> str:
        """All clusters, thinned out."""
        return self._path(
            np.vstack(self._groups)[:: self.n_points // 600 + 1]
            if self._groups
            else self._centres[self._shown]
        )

    def _path(self, places: Array) -> str:
        """To be drawn with round caps."""
        pixels = self._pixels(places)
        return "".join(f"M{x} {y}h0" for x, y in pixels[self._is_inside(pixels)].round().astype(int).tolist())

    def layers(self) -> Iterator[tuple[int, str]]:
        count = _LAYERS if len(self._shown) <= 32 else 1
        for layer in range(count):
            for cluster in self._shown:
                if path := self._path(self._groups[cluster][layer::count]):
                    yield cluster, path

    @property
    def n_points(self) -> int:
        return sum(map(len, self._groups))

    @property
    def is_cropped(self) -> bool:
        return not self._is_inside(self._pixels(np.vstack([self._centres[self._shown], *self._groups]))).all()

    def centre(self, cluster: int, margin: float = 4) -> tuple[float, float]:
        """One beyond the frame is put at its edge."""
        corners = np.array([self.left, self.top]) + margin, np.array([self.width, self.bottom]) - margin
        x, y = self._pixels(self._centres[[cluster]])[0].clip(*corners).round(1).tolist()
        return x, y

    def outlines(self) -> Iterator[dict[str, Any]]:
        """Ellipses of two standard deviations, or if those are unknown, discs by the clusters' sizes."""
        zoom = np.array([self.x.at(1) - self.x.at(0), self.y.at(1) - self.y.at(0)])
        largest = min(self.width, self.height) / max(2.5 * math.sqrt(len(self._sizes)), 10)
        for cluster in self._shown[:MOST_LABELS]:
            radii, angle = np.full(2, largest * math.sqrt(self._sizes[cluster] / self._sizes.max())), 0.0
            if self._map["shapes"]:
                sizes, vectors = np.linalg.eigh(self._map["shapes"][cluster] * np.outer(zoom, zoom))
                radii, angle = 2 * np.sqrt(sizes.clip(1)), math.degrees(math.atan2(*vectors[::-1, 0]))
            place = self.centre(cluster)
            yield {
                "cluster": cluster,
                "place": place,
                "radii": radii.round(1).tolist(),
                "angle": round(angle),
            }

    def labels(self) -> Iterator[dict[str, Any]]:
        """Larger clusters choose first. A label that finds no room near its centre is left out."""
        boxes = np.empty((0, 3))
        rings = [(0, 1), *((radius, 12) for radius in (12, 20, 30, 42, 56))]
        turns = np.concatenate([r * np.exp(2j * np.pi * np.arange(count) / count) for r, count in rings])
        for cluster in self._shown[:MOST_LABELS]:
            width, centre = max(LETTER * len(str(cluster)) + 4, _LABEL_HEIGHT), self.centre(cluster)
            xs = (centre[0] + turns.real).clip(self.left + width / 2, self.width - 1 - width / 2).round()
            ys = (centre[1] + turns.imag).clip(self.top + 9, self.bottom - 9).round()
            beside = np.abs(xs[:, None] - boxes[:, 0]) >= (width + boxes[:, 2]) / 2 + 2
            free = (beside | (np.abs(ys[:, None] - boxes[:, 1]) >= _LABEL_HEIGHT + 2)).all(axis=1)
            if free.any():
                x, y = float(xs[free.argmax()]), float(ys[free.argmax()])
                boxes = np.vstack([boxes, [x, y, width]])
                yield {"cluster": cluster, "x": x, "y": y, "width": width, "centre": centre}


def _ticks(axis: dict[str, Any], low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Only a column has units."""
    if "unit" not in axis:
        return []
    origin, unit = axis["overall"], axis["unit"]
    marks = ticks(origin + low * unit, origin + high * unit, most)
    return [((value - origin) / unit, text) for value, text in marks]


def _title(axis: dict[str, Any], letters: int) -> str:
    if "unit" in axis:
        return name(axis["column"], letters)
    parts = [f"{'more' if each['rises'] else 'less'} {feature(each)}" for each in axis.get("features", ())]
    while len(parts) > 1 and len(", ".join(parts)) > letters:
        parts.pop()
    return name(", ".join(parts), letters)
