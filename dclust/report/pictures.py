"""Rows that are square pictures, pixel by pixel, are best described by drawing them."""

import base64
import math
import re
import struct
import zlib
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.report.means import Means

SIDES = range(8, 65)
_SMOOTH = 0.5  # neighbours differ at most this much, against any two pixels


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


def canvas_of(means: Means) -> Canvas | None:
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
