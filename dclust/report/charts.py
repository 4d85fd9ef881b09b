"""These functions choose the report's colors, and lay out its charts in pixels for the templates to draw.

The charts are the curves behind the choice of K, and the map: a plane on which the clusters' centers and a
sample of their rows are drawn.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.report.noise import NOISE, n_described
from dclust.wording import brief, degrees, feature, figure, name, number

# The first six stay apart under the common kinds of color blindness.
PALETTE = (
    "#1f6fc4",
    "#f08a00",
    "#0f9d76",
    "#c7254e",
    "#b58cf0",
    "#3c3c3c",
    "#46c3ee",
    "#8c5a2b",
    "#f27fc0",
    "#a3c626",
    "#6323a6",
    "#e6c800",
)
NOISE_COLOR = "#aab2bd"
_LOW, _HIGH = np.array([40, 105, 190]), np.array([205, 70, 40])
FULL_HEAT = 2  # the standard deviations at which the heat map's colors are strongest

LETTER = 8  # pixels: at least the width of a digit in a drawing

WIDTH, HEIGHT = 300, 170  # of a curve's chart
_MAX_DOTS = 30
# Each rule's name, and how to read its curve.
RULES = {
    "calinski_harabasz": (
        "Calinski-Harabasz",
        "The variance between clusters, divided by that within them. Higher is better.",
    ),
    "silhouette": (
        "Silhouette",
        "How much nearer rows are to their own cluster than to the next. Higher is better.",
    ),
    "lerman": ("Lerman", "The distances within clusters, compared with random groups. Lower is better."),
    "inertia": ("Inertia", "The sum of squared distances to the centers. It always falls: look for a bend."),
    "hartigan": ("Hartigan", "How much one more cluster would lower the inertia. Look for where it drops."),
    "jump": ("Jump", "How much the last added cluster improved the fit. Higher is better."),
    "gap": ("Gap", "How much better the fit is than on uniform random rows. Look for where it stops rising."),
    "average_distance": ("Average distance", "How much fits from other starts differ. Lower is better."),
    "stability": (
        "Stability",
        "How well a fit on some rows predicts the clusters of the rest. Higher is better.",
    ),
    "bic": ("BIC", "The lack of fit, plus a penalty for each parameter. Lower is better."),
}

WIDE, NARROW, THUMBNAIL, PLOT = (1000, 560), (340, 400), (104, 76), (720, 480)  # the sizes of maps
MAX_LABELS = 200
_LABELS_ON_SHAPES = 24  # of many clusters of any shape only so many are numbered, or numbers would hide them
MAX_SPREAD_COLORS = 2048  # further clusters take the colors in turn, since no map keeps so many apart
_LAYERS = 8  # clusters take turns at being on top, so that none hides another
_REACH = 2.5  # standard deviations of a cluster that the frame holds
_FAR_NOISE = 0.005  # this fraction of the noise at each end may lie outside the frame
_MARKED_AMONG = 100  # the dots of a cluster among which its number gets a place
_LABEL_HEIGHT = 17


# Colors.


def colors_in(data: dict[str, Any]) -> list[str]:
    """Return a color for each cluster of the report data, and last the gray of the noise."""
    if "matrix" in data or not data["sizes"]:  # it has no map
        return [*(PALETTE[cluster % len(PALETTE)] for cluster in range(len(data["sizes"]))), NOISE_COLOR]
    return [*cluster_colors(data["map"]["centres"]), NOISE_COLOR]


def cluster_colors(centers: list[list[float]]) -> list[str]:
    """Return a color for each center on the map.

    With more clusters than colors, each takes the color whose nearest use on the map is farthest away.
    """
    spreads = np.std(centers, axis=0)
    positions = centers / np.where(spreads > 0, spreads, 1)
    chosen = np.arange(len(positions)) % len(PALETTE)
    for cluster in range(len(PALETTE), min(len(positions), MAX_SPREAD_COLORS)):
        nearest = np.full(len(PALETTE), np.inf)
        np.minimum.at(nearest, chosen[:cluster], np.hypot(*(positions[:cluster] - positions[cluster]).T))
        chosen[cluster] = nearest.argmax()
    return [PALETTE[at] for at in chosen]


def heat_color(effect: float) -> str:
    """Return the color for so many standard deviations from the mean: blue below it, and red above it."""
    strength = min(abs(effect) / FULL_HEAT, 1)
    mixed = 246 + strength * ((_HIGH if effect > 0 else _LOW) - 246)
    return "#" + bytes(mixed.round().astype(np.uint8)).hex()


def ink_on(color: str) -> str:
    """Return black or white, whichever reads better on this color."""
    red, green, blue = ((value / 255) ** 2.2 for value in bytes.fromhex(color[1:]))
    return "#000" if 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.2 else "#fff"


# Axes.


class Axis(NamedTuple):
    """A linear map from the values `low` to `high` onto the positions `start` to `stop`."""

    low: float
    high: float
    start: float  # in pixels
    stop: float

    def at(self, values: Any) -> Any:
        """Return the position of a value, or of each value in an array."""
        if self.low == self.high:
            return values * 0 + (self.start + self.stop) / 2
        return self.start + (values - self.low) / (self.high - self.low) * (self.stop - self.start)


def ticks(low: float, high: float, max_count: int, *, whole: bool = False) -> list[tuple[float, str]]:
    """Return the values to mark on an axis, with texts: multiples of 1, 2 or 5 times a power of ten."""
    if high - low <= 1e-13 * max(abs(low), abs(high), 1e-280):
        return [(low, brief(low))]
    power = 10.0 ** math.floor(math.log10((high - low) / max_count))
    step = next(
        power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= max_count
    )
    step = max(step, 1) if whole else step
    values = [multiple * step for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
    is_coarse = step > max(abs(low), abs(high)) / 20
    return [(value, brief(value) if is_coarse else number(value, step * 10)) for value in values]


# The curves behind the choice of K.


def rule_name(rule: str) -> str:
    """Return what the report calls a rule for choosing K."""
    return RULES[rule][0] if rule in RULES else rule.replace("_", " ")


def curves_of(selection: dict[str, Any]) -> list[dict[str, Any]]:
    """Lay out a chart for each rule that scored the numbers of clusters. The deciding rule comes first."""
    curves, counts = selection["curves"], selection["k"]
    rules = dict.fromkeys([selection["criterion"], *RULES, *curves])
    return [
        _curve(rule, points, selection)
        for rule in rules
        if rule in curves and not rule.endswith("_deviation")
        if (points := {k: value for k, value in zip(counts, curves[rule], strict=True) if value is not None})
    ]


def _curve(rule: str, points: dict[int, float], selection: dict[str, Any]) -> dict[str, Any]:
    """Lay out one rule's chart. `points` holds its score for each K."""
    counts, low, high = selection["k"], min(points.values()), max(points.values())
    # On a plain scale, the first few values would flatten all the others.
    is_log = rule in ("inertia", "hartigan") and low > 0 and high > 100 * low
    if is_log:
        powers = ticks(math.log10(low), math.log10(high), 4, whole=True)
        y_ticks = [(power, ticks(10**power, 10**power, 1)[0][1]) for power, _ in powers]
        points = {k: math.log10(value) for k, value in points.items()}
    else:
        y_ticks = ticks(low, high, 5)
    left = 10 + LETTER * max((len(text) for _, text in y_ticks), default=0)
    x = Axis(counts[0], counts[-1], left + 8, WIDTH - 16)
    y = Axis(min(points.values()), max(points.values()), HEIGHT - 32, 10)
    positions = {k: (round(x.at(k), 1), round(y.at(value), 1)) for k, value in points.items()}
    pick = selection["picks"].get(rule)
    return {
        "title": rule_name(rule),
        "reading": RULES.get(rule, ("", ""))[1],
        "pick": pick,
        "pick_place": positions.get(pick),
        "chosen_x": round(x.at(selection["chosen"]), 1),
        "line": " ".join(f"{x},{y}" for x, y in positions.values()),
        "dots": list(positions.values()) if len(positions) <= _MAX_DOTS else [],
        "x_ticks": [(round(x.at(k)), text) for k, text in ticks(counts[0], counts[-1], 6, whole=True)],
        "y_ticks": [(round(y.at(value)), text) for value, text in y_ticks],
        "left": left,
        "width": WIDTH,
        "height": HEIGHT,
    }


# The map.


class Drawing:
    """The layout of the map at one size in pixels. A bare one, such as a thumbnail, has no ticks."""

    def __init__(self, data: dict[str, Any], size: tuple[int, int], *, is_bare: bool = False) -> None:
        self._map, (self.width, self.height) = data["map"], size
        self._centers, self._sizes = (
            np.array(self._map["centres"], float).reshape(-1, 2),
            np.array(data["sizes"]),
        )
        self._shown, self._noise = data["drawn"], np.array(self._map.get("noise") or (), float).reshape(-1, 2)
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
        self.n_rows, self.has_noise = n_described(data), len(self._noise) > 0
        self.has_points = bool(self._groups) or self.has_noise
        self.marks_rows = bool(data.get("any_shape") and self._groups)

    def _frame(self) -> tuple[Array, Array]:
        """Return the lower and upper corner of the map, so that a few outliers do not squeeze the rest."""
        corners = [*self._frame_of_clusters()] if len(self._sizes) else []
        if len(self._noise):
            corners += [*np.quantile(self._noise, [_FAR_NOISE, 1 - _FAR_NOISE], axis=0, method="nearest")]
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
        has_spread = self._map["shapes"] or len(self._noise)
        margin = np.where(high > low, (high - low) * (0.03 if has_spread else 0.15), 1)
        return low - margin, high + margin

    def _frame_of_clusters(self) -> tuple[Array, Array]:
        shown = np.array(self._shown or [0])
        sizes = self._sizes[shown]
        large = shown[sizes >= min(sizes.sum() / 100, np.median(sizes))]
        shapes = np.array(self._map["shapes"] or np.zeros((len(self._sizes), 2, 2)), float)
        reach = _REACH * np.sqrt(shapes[:, (0, 1), (0, 1)])
        low, high = (self._centers - reach)[large].min(axis=0), (self._centers + reach)[large].max(axis=0)
        edges = self._groups or [(self._centers + side * reach)[shown] for side in (-1, 1)]
        everything = np.vstack([self._centers[shown], *edges])
        slack = np.where(high > low, (high - low) / 3, np.inf)
        return np.maximum(everything.min(axis=0), low - slack), np.minimum(
            everything.max(axis=0), high + slack
        )

    def land(self) -> str:
        """Return an SVG path of what lies behind the dots. Only a geographic map has any."""
        return ""

    def _pixels(self, positions: Array) -> Array:
        return np.column_stack([self.x.at(positions[:, 0]), self.y.at(positions[:, 1])])

    def _is_inside(self, pixels: Array) -> Array:
        return np.asarray(
            ((pixels >= (self.left, self.top)) & (pixels <= (self.width, self.bottom))).all(axis=1)
        )

    def dots(self, cluster: int, max_count: int) -> str:
        """Return an SVG path with up to `max_count` of a cluster's sampled rows."""
        return self._path(self._groups[cluster][:max_count])

    def backdrop(self) -> str:
        """Return an SVG path with a thin sample of all clusters, or their centers if there is no sample."""
        return self._path(
            np.vstack([*self._groups, self._noise])[:: self.n_points // 600 + 1]
            if self.has_points
            else self._centers[self._shown]
        )

    def _path(self, positions: Array) -> str:
        """Return an SVG path of zero-length lines, which round caps turn into dots."""
        pixels = self._pixels(positions)
        return "".join(f"M{x} {y}h0" for x, y in pixels[self._is_inside(pixels)].round().astype(int).tolist())

    def layers(self) -> Iterator[tuple[int, str]]:
        """Yield (cluster, SVG path) for all sampled rows, in the order of drawing. Noise is first."""
        if self.has_noise:
            yield NOISE, self._path(self._noise)
        count = _LAYERS if len(self._shown) <= 32 else 1
        for layer in range(count):
            for cluster in self._shown:
                if path := self._path(self._groups[cluster][layer::count]):
                    yield cluster, path

    @property
    def n_points(self) -> int:
        return sum(map(len, self._groups)) + len(self._noise)

    @property
    def is_cropped(self) -> bool:
        """Whether any center or sampled row lies outside the frame."""
        everything = np.vstack([self._centers[self._shown], *self._groups, self._noise])
        return not self._is_inside(self._pixels(everything)).all()

    def center(self, cluster: int, margin: float = 4) -> tuple[float, float]:
        """Return where to mark a cluster: at its center, or at the edge if that lies beyond the frame.

        The center of a ring is not in it, so a cluster of any shape is marked at one of its dots.
        """
        position = self._centers[cluster]
        if self.marks_rows and len(dots := self._groups[cluster]):
            pixels = self._pixels(np.vstack([position, dots[:_MARKED_AMONG]]))
            gaps = np.linalg.norm(pixels[1:, None] - pixels, axis=2)
            to_neighbors = np.sort(gaps[:, 1:])[:, len(gaps) // 10]
            # Of the dots that are not strays, it is the nearest to the center.
            position = dots[np.where(to_neighbors <= np.median(to_neighbors), gaps[:, 0], np.inf).argmin()]
        corners = np.array([self.left, self.top]) + margin, np.array([self.width, self.bottom]) - margin
        x, y = self._pixels(position[None])[0].clip(*corners).round(1).tolist()
        return x, y

    def outlines(self) -> Iterator[dict[str, Any]]:
        """Yield each cluster's ellipse of two standard deviations or, if unknown, a disc by its size."""
        zoom = np.array([self.x.at(1) - self.x.at(0), self.y.at(1) - self.y.at(0)])
        largest = min(self.width, self.height) / max(2.5 * math.sqrt(len(self._sizes)), 10)
        for cluster in self._shown[:MAX_LABELS]:
            radii, angle = np.full(2, largest * math.sqrt(self._sizes[cluster] / self._sizes.max())), 0.0
            if self._map["shapes"]:
                sizes, vectors = np.linalg.eigh(self._map["shapes"][cluster] * np.outer(zoom, zoom))
                radii, angle = 2 * np.sqrt(sizes.clip(1)), math.degrees(math.atan2(*vectors[::-1, 0]))
            place = self.center(cluster)
            yield {
                "cluster": cluster,
                "place": place,
                "radii": radii.round(1).tolist(),
                "angle": round(angle),
            }

    def labels(self) -> Iterator[dict[str, Any]]:
        """Yield the positions of the clusters' numbers, clear of each other.

        Larger clusters choose first. A number that finds no room near its center is left out.
        """
        boxes = np.empty((0, 3))
        rings = [(0, 1), *((radius, 12) for radius in (12, 20, 30, 42, 56))]
        turns = np.concatenate([r * np.exp(2j * np.pi * np.arange(count) / count) for r, count in rings])
        is_crowded = self.marks_rows and len(self._shown) > 2 * _LABELS_ON_SHAPES
        for cluster in self._shown[: _LABELS_ON_SHAPES if is_crowded else MAX_LABELS]:
            width, center = max(LETTER * len(str(cluster)) + 4, _LABEL_HEIGHT), self.center(cluster)
            xs = (center[0] + turns.real).clip(self.left + width / 2, self.width - 1 - width / 2).round()
            ys = (center[1] + turns.imag).clip(self.top + 9, self.bottom - 9).round()
            beside = np.abs(xs[:, None] - boxes[:, 0]) >= (width + boxes[:, 2]) / 2 + 2
            free = (beside | (np.abs(ys[:, None] - boxes[:, 1]) >= _LABEL_HEIGHT + 2)).all(axis=1)
            if free.any():
                x, y = float(xs[free.argmax()]), float(ys[free.argmax()])
                boxes = np.vstack([boxes, [x, y, width]])
                yield {"cluster": cluster, "x": x, "y": y, "width": width, "center": center}


def _ticks(axis: dict[str, Any], low: float, high: float, max_count: int) -> list[tuple[float, str]]:
    """Return the ticks of one axis of the map. It has some only if it is a column, and so has units."""
    if "unit" not in axis:
        return []
    origin, unit = axis["overall"], axis["unit"]
    marks = ticks(origin + low * unit, origin + high * unit, max_count)
    if compass := axis.get("compass"):
        if marks[1:] and (step := marks[1][0] - marks[0][0]) >= 20:  # multiples of 30 suit a circle
            step = 30 * math.ceil(step / 30)
            marks = [(step * at, "") for at in range(math.ceil(low / step), math.floor(high / step) + 1)]
        digits = max(len(f"{value:.6f}".rstrip("0").partition(".")[2]) for value, _ in [(0, ""), *marks])
        on_earth = (value for value, _ in marks if compass == "EW" or abs(value) <= 90)
        marks = [(value, degrees(value, compass, digits)) for value in on_earth]
    elif axis.get("kind") == "date":
        marks = [(value, figure(axis, value)) for value, _ in marks]
    return [((value - origin) / unit, text) for value, text in marks]


def _title(axis: dict[str, Any], letters: int) -> str:
    """Return an axis's title in at most so many letters: its column, or the features that change along it."""
    if "unit" in axis:
        return name(axis["column"], letters)
    parts = [f"{'more' if each['rises'] else 'less'} {feature(each)}" for each in axis.get("features", ())]
    while len(parts) > 1 and len(", ".join(parts)) > letters:
        parts.pop()
    return name(", ".join(parts), letters)
