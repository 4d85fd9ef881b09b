"""The report of a labeled array draws its labels as a picture, with a pixel for each cell of the grid.

`raster_data` takes the pixels from a run's labels for report.json, and `picture_of` colors them for the page.
"""

import base64
import math
import struct
import zlib
from typing import Any

import numpy as np

from dclust.data.views import row_ranges
from dclust.engine.block import Array, StoredArray

MAX_PIXELS = 600  # along each side
MAX_WIDTH, MAX_HEIGHT, MIN_SIDE = 1000, 620, 120  # of the picture on the page
_ACROSS = {"x", "lon", "long", "longitude", "rlon", "easting"}
_UPWARD = {"y", "lat", "latitude", "rlat", "northing"}


def raster_data(grid: dict[str, Any] | None, labels: StoredArray) -> dict[str, Any] | None:
    """Return evenly spaced cells of a grid's first plane, or None if it has fewer than two dimensions."""
    sides = zip(grid["dims"], grid["shape"], grid["ends"], strict=True) if grid else ()
    axes = [{"name": name, "size": size, "ends": ends} for name, size, ends in sides if size > 1]
    if len(axes) < 2:
        return None
    # A map shows space, wherever its dimensions lie among the others.
    by_use = sorted(range(len(axes)), key=lambda at: axes[at]["name"].lower() in _ACROSS | _UPWARD)
    drawn = sorted(by_use[-2:])
    step = math.ceil(max(axes[at]["size"] for at in drawn) / MAX_PIXELS)
    strides = [math.prod(axis["size"] for axis in axes[at + 1 :]) for at in range(len(axes))]
    lines, columns = (strides[at] * np.arange(0, axes[at]["size"], step) for at in drawn)
    pixels, (down, across) = _labels_at(labels, np.add.outer(lines, columns)), (axes[at] for at in drawn)
    if down["name"].lower() in _ACROSS or across["name"].lower() in _UPWARD:
        pixels, down, across = pixels.T, across, down
    # North is up. Coordinates that only count the lines are those of an image, which starts at the top.
    ends = down["ends"]
    is_image = not ends or (
        down["name"].lower() == "y" and ends[0] in (0, 0.5) and ends[1] - ends[0] == down["size"] - 1
    )
    if down["name"].lower() in _UPWARD and not is_image and ends[0] < ends[1]:
        pixels, down = pixels[::-1], down | {"ends": ends[::-1]}
    return {
        "down": down,
        "across": across,
        "fixed": [axis for at, axis in enumerate(axes) if at not in drawn],
        "step": step,
        "width": pixels.shape[1],
        "labels": base64.b64encode(zlib.compress(pixels.astype("<i4").tobytes())).decode(),
    }


def _labels_at(labels: StoredArray, rows: Array) -> Array:
    """Return the labels of these rows, which are in rising order, reading a chunk at a time."""
    wanted, found = rows.ravel(), []
    for start, stop in row_ranges(labels, 2**20):
        if len(own := wanted[slice(*np.searchsorted(wanted, [start, stop]))]):
            found.append(labels.read(start, stop)[own - start])
    return np.concatenate(found).reshape(rows.shape)


def picture_of(raster: dict[str, Any], colors: list[str]) -> dict[str, Any]:
    """Return a raster as a PNG image in a URL, with its size on the page and the clusters that it shows."""
    packed = zlib.decompressobj().decompress(base64.b64decode(raster["labels"]), 4 * MAX_PIXELS**2)
    labels = np.frombuffer(packed, "<i4").reshape(-1, raster["width"])
    palette, entries = np.unique(colors, return_inverse=True)
    pixels = np.append(entries + 1, 0)[labels].astype(np.uint8)  # entry 0, for the label -1, is transparent
    height, width = labels.shape
    zoom = min(MAX_WIDTH / width, MAX_HEIGHT / height)
    return {
        "url": "data:image/png;base64," + base64.b64encode(_png(pixels, ["#ffffff", *palette])).decode(),
        "width": max(round(zoom * width), MIN_SIDE),
        "height": max(round(zoom * height), MIN_SIDE),
        "clusters": np.unique(labels).tolist(),
    }


def _png(pixels: Array, palette: list[str]) -> bytes:
    """Encode indexes into a palette as PNG. The first color is transparent."""
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 3, 0, 0, 0),
        b"PLTE": b"".join(bytes.fromhex(color[1:]) for color in palette),
        b"tRNS": b"\0",
        b"IDAT": zlib.compress(
            np.pad(pixels, ((0, 0), (1, 0))).tobytes()
        ),  # each line names its filter: none
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
