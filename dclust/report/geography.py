"""This module places clusters on the Earth, if two columns are a latitude and a longitude, and draws them.

`geography_of` makes the record that the report data hold, in the form of their other map. `WorldDrawing` lays
it out in an equirectangular projection, over the outlines of the land.
"""

import math
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array, Block
from dclust.report.charts import Drawing
from dclust.wording import degrees

_MIN_GAP = 20  # degrees of longitude without a row, at which the map may be cut in place of the date line
_CROWDED = 4  # so may it where the date line has this many times as many rows near it
_COMPACT = 0.7  # a cluster has a place if its rows are scattered at most this much, against all rows
_MIN_SPAN = 8  # degrees: on a smaller map the outlines are too coarse to be true
_MIN_HEIGHT = 0.42  # of a map, against its width


class Geography(NamedTuple):
    """This is where the clusters lie."""

    record: dict[str, Any]  # for the report data
    centers: Array  # each cluster's latitude and longitude, and last those of all rows; NaN if unknown
    places: dict[int, str]  # of the clusters that lie in one region


def geography_of(
    rows: Block, shown: Block, positions: Sequence[int], names: Sequence[str], count: int, unit: float = 1
) -> Geography | None:
    """Locate `count` clusters by a weighted sample of labeled rows. The map has a dot for those in `shown`.

    `positions` and `names` are those of the latitude and the longitude, and `unit` is the degrees in one of
    their values. Return None if no row has both.
    """
    (rows, latitudes, longitudes), (shown, *dots) = (
        _located(each, positions, unit) for each in (rows, shown)
    )
    if not len(rows):
        return None
    north, east = np.radians(latitudes), np.radians(longitudes)
    vectors = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north), 1
    sums = np.array([np.bincount(rows.own_labels, rows.row_weights * part, count) for part in vectors])
    sums = np.column_stack([sums, sums.sum(axis=1)])
    x, y, z = sums[:3] / np.where(sums[3] > 0, sums[3], np.nan)
    centers = np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    scatters = 1 - (x * x + y * y + z * z)
    # Enough digits to tell apart places that lie a tenth of the rows' spread apart.
    digits = int(np.clip(math.ceil(-math.log10(math.degrees(math.sqrt(max(scatters[-1], 1e-14))) / 3)), 0, 5))
    places = {
        cluster: f"{degrees(centers[cluster, 0], 'NS', digits)} {degrees(centers[cluster, 1], 'EW', digits)}"
        for cluster in np.flatnonzero(scatters[:-1] <= _COMPACT * scatters[-1]).tolist()
    }
    west = _western_edge(longitudes)
    filled = np.where(np.isnan(centers), centers[-1], centers)[:-1]
    spots = np.column_stack([(dots[1] - west) % 360 + west, dots[0]]).round(digits + 2)
    groups = [spots[shown.own_labels == cluster] for cluster in range(count)]
    record = {
        "axes": [
            {"column": name, "overall": 0, "unit": 1, "compass": compass}
            for name, compass in zip(names[::-1], ("EW", "NS"), strict=True)
        ],
        "centres": np.column_stack([(filled[:, 1] - west) % 360 + west, filled[:, 0]]).round(digits + 2),
        "points": groups,
        "shapes": [_shape(group, center) for group, center in zip(groups, filled[:, 1], strict=True)],
    }
    return Geography(record, centers, places)


def _located(rows: Block, positions: Sequence[int], unit: float) -> tuple[Block, Array, Array]:
    """Return the rows that have a place on the Earth, with their latitudes and longitudes."""
    latitudes, longitudes = rows.numeric[:, list(positions)].astype(np.float64).T * unit
    known = np.flatnonzero((np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 360))
    return rows.take(known), latitudes[known], longitudes[known]


def _western_edge(longitudes: Array) -> float:
    """Return the longitude at which to cut the globe: the date line, unless far fewer rows lie elsewhere."""
    ordered = np.sort((longitudes + 180) % 360 - 180)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps[widest := int(gaps.argmax())] > gaps[-1] + _MIN_GAP:
        return float(ordered[widest] + gaps[widest] / 2)
    cuts = np.arange(-180, 180, 10)
    near = np.count_nonzero(np.abs((ordered[:, None] - cuts + 180) % 360 - 180) < _MIN_GAP / 2, axis=0)
    return float(cuts[near.argmin()] if near[0] > _CROWDED * near.min() else -180)


def _shape(group: Array, longitude: float) -> Array:
    """Return the covariance of a cluster's places. It may lie across the cut, near this longitude."""
    if len(group) <= 2:
        return np.zeros((2, 2))
    return np.asarray(np.cov((group[:, 0] - longitude + 180) % 360, group[:, 1]).round(12))


class WorldDrawing(Drawing):
    """The layout of the geographic map. It is at most of the given size, and keeps the shapes of the land."""

    def __init__(self, data: dict[str, Any], size: tuple[int, int], *, is_bare: bool = False) -> None:
        self._is_bare = is_bare
        super().__init__(data | {"map": data["geography"]}, size, is_bare=is_bare)

    def _frame(self) -> tuple[Array, Array]:
        low, high = super()._frame()
        west = np.vstack([self._centers, *self._groups, self._noise])[:, 0].min(initial=360)
        low, high = np.maximum(low, (west - 180, -90)), np.minimum(high, (west + 360, 90))
        middle, (across, up) = (low + high) / 2, high - low
        narrowing = max(math.cos(math.radians(middle[1])), 0.2)  # of a degree of longitude
        margins = (2, 2) if self._is_bare else (56, 64)  # about what the axes take
        width, height = self.width - margins[0], self.height - margins[1]
        if not self._is_bare:
            height = int(np.clip(width * up / (across * narrowing), _MIN_HEIGHT * width, height))
            self.height = height + margins[1]
        step = max(across * narrowing / width, up / height)
        reach = np.array([width / narrowing, height]) * step / 2
        return middle - reach, middle + reach

    def land(self) -> str:
        """Return an SVG path of the land in the frame, or "" if the map is too small for its outlines."""
        if self.x.high - self.x.low < _MIN_SPAN:
            return ""
        corners, paths = np.array([(self.x.low, self.y.low), (self.x.high, self.y.high)]), []
        for ring in (ring + np.array([turn, 0]) for ring in _land() for turn in (-360, 0, 360)):
            if (ring.max(axis=0) > corners[0]).all() and (ring.min(axis=0) < corners[1]).all():
                pixels = self._pixels(ring.clip(*corners)).round().astype(int)
                steps = np.diff(pixels, axis=0)
                if len(steps := steps[steps.any(axis=1)]) > 2:
                    paths.append("M{} {}l{}z".format(*pixels[0], " ".join(map(str, steps.flat))))
        return "".join(paths).replace(" -", "-")


@cache
def _land() -> list[Array]:
    """Return the rings of the land's outlines, each as longitudes and latitudes."""
    lines = files("dclust.report").joinpath("land.txt").read_text(encoding="ascii").splitlines()
    steps = (np.array(line.split(), int).reshape(-1, 2) for line in lines if not line.startswith("#"))
    return [np.cumsum(ring, axis=0) / 10 for ring in steps]
