"""These functions lay out the report's colors, axes, curves and map."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.wording import brief, feature, name, number

# A color for each cluster, and those of the heat map.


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
_LOW, _HIGH = np.array([40, 105, 190]), np.array([205, 70, 40])
FULL_HEAT = 2  # standard deviations


def colors_in(evidence: dict[str, Any]) -> list[str]:
    if "matrix" in evidence:  # it has no map
        return [PALETTE[cluster % len(PALETTE)] for cluster in range(len(evidence["sizes"]))]
    return cluster_colors(evidence["map"]["centres"])


def cluster_colors(centers: list[list[float]]) -> list[str]:
    """With more clusters than colors, each takes the one whose nearest use on the map is farthest."""
    spreads = np.std(centers, axis=0)
    places = centers / np.where(spreads > 0, spreads, 1)
    chosen = np.arange(len(places)) % len(PALETTE)
    for cluster in range(len(PALETTE), len(places)):
        nearest = np.full(len(PALETTE), np.inf)
        np.minimum.at(nearest, chosen[:cluster], np.hypot(*(places[:cluster] - places[cluster]).T))
        chosen[cluster] = nearest.argmax()
    return [PALETTE[at] for at in chosen]


def heat_color(effect: float) -> str:
    """Blue below the mean, red above it."""
    strength = min(abs(effect) / FULL_HEAT, 1)
    mixed = 246 + strength * ((_HIGH if effect > 0 else _LOW) - 246)
    return "#" + bytes(mixed.round().astype(np.uint8)).hex()


def ink_on(color: str) -> str:
    """Black or white, whichever reads better."""
    red, green, blue = ((value / 255) ** 2.2 for value in bytes.fromhex(color[1:]))
    return "#000" if 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.2 else "#fff"


# From values to positions in a drawing, and round values to mark.


LETTER = 8  # pixels: at least the width of a digit in a drawing


class Axis(NamedTuple):
    low: float
    high: float
    start: float  # in pixels
    stop: float

    def at(self, values: Any) -> Any:
        if self.low == self.high:
            return values * 0 + (self.start + self.stop) / 2
        return self.start + (values - self.low) / (self.high - self.low) * (self.stop - self.start)


def ticks(low: float, high: float, most: int, *, whole: bool = False) -> list[tuple[float, str]]:
    """Multiples of 1, 2 or 5 times a power of ten, with their texts."""
    if high - low <= 1e-13 * max(abs(low), abs(high), 1e-280):
        return [(low, brief(low))]
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    step = max(step, 1) if whole else step
    values = [multiple * step for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
    is_coarse = step > max(abs(low), abs(high)) / 20
    return [(value, brief(value) if is_coarse else number(value, step * 10)) for value in values]


# Laying out the curves behind the choice of K.


WIDTH, HEIGHT = 300, 170
_MAX_DOTS = 30
# Each rule's name, and how to read its curve.
RULES = {
    "calinski_harabasz": (
        "Calinski-Harabasz",
        "Scatter between clusters over that within. Higher is better.",
    ),
    "silhouette": ("Silhouette", "How much nearer rows are to their own cluster. Higher is better."),
    "lerman": ("Lerman", "Distances within clusters, against chance. Lower is better."),
    "inertia": ("Inertia", "The scatter left unexplained. It always falls: look for a bend."),
    "hartigan": ("Hartigan", "What one more cluster would gain. Look for where it drops."),
    "jump": ("Jump", "What the last cluster gained. Higher is better."),
    "gap": ("Gap", "The fit, against that of uniform rows. Look for where it stops rising."),
    "average_distance": ("Average distance", "How much fits from other starts differ. Lower is better."),
    "stability": ("Stability", "How well some rows foretell the clusters of the rest. Higher is better."),
    "bic": ("BIC", "The misfit, plus a charge for each parameter. Lower is better."),
}


def rule_name(rule: str) -> str:
    return RULES[rule][0] if rule in RULES else rule.replace("_", " ")


def curves_of(selection: dict[str, Any]) -> list[dict[str, Any]]:
    """The deciding rule comes first."""
    curves, counts = selection["curves"], selection["k"]
    rules = dict.fromkeys([selection["criterion"], *RULES, *curves])
    return [
        _curve(rule, points, selection)
        for rule in rules
        if rule in curves and not rule.endswith("_deviation")
        if (points := {k: value for k, value in zip(counts, curves[rule], strict=True) if value is not None})
    ]


def _curve(rule: str, points: dict[int, float], selection: dict[str, Any]) -> dict[str, Any]:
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
    places = {k: (round(x.at(k), 1), round(y.at(value), 1)) for k, value in points.items()}
    pick = selection["picks"].get(rule)
    return {
        "title": rule_name(rule),
        "reading": RULES.get(rule, ("", ""))[1],
        "pick": pick,
        "pick_place": places.get(pick),
        "chosen_x": round(x.at(selection["chosen"]), 1),
        "line": " ".join(f"{x},{y}" for x, y in places.values()),
        "dots": list(places.values()) if len(places) <= _MAX_DOTS else [],
        "x_ticks": [(round(x.at(k)), text) for k, text in ticks(counts[0], counts[-1], 6, whole=True)],
        "y_ticks": [(round(y.at(value)), text) for value, text in y_ticks],
        "left": left,
        "width": WIDTH,
        "height": HEIGHT,
    }


# Laying out the map: its frame, the dots, and labels that keep clear of each other.


WIDE, NARROW, THUMBNAIL, PLOT = (1000, 560), (340, 400), (104, 76), (720, 480)
MAX_LABELS = 200
_LAYERS = 8  # clusters take turns at being on top, so that none hides another
_REACH = 2.5  # standard deviations of a cluster that the frame holds
_LABEL_HEIGHT = 17


class Drawing:
    """Of the evidence's map, at a size in pixels."""

    def __init__(self, evidence: dict[str, Any], size: tuple[int, int], *, is_bare: bool = False) -> None:
        self._map, (self.width, self.height) = evidence["map"], size
        self._centers, self._sizes = np.array(self._map["centres"], float), np.array(evidence["sizes"])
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
        low, high = (self._centers - reach)[large].min(axis=0), (self._centers + reach)[large].max(axis=0)
        edges = self._groups or [(self._centers + side * reach)[shown] for side in (-1, 1)]
        everything = np.vstack([self._centers[shown], *edges])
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
            else self._centers[self._shown]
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
        return not self._is_inside(self._pixels(np.vstack([self._centers[self._shown], *self._groups]))).all()

    def center(self, cluster: int, margin: float = 4) -> tuple[float, float]:
        """One beyond the frame is put at its edge."""
        corners = np.array([self.left, self.top]) + margin, np.array([self.width, self.bottom]) - margin
        x, y = self._pixels(self._centers[[cluster]])[0].clip(*corners).round(1).tolist()
        return x, y

    def outlines(self) -> Iterator[dict[str, Any]]:
        """Ellipses of two standard deviations, or if those are unknown, discs by the clusters' sizes."""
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
        """Larger clusters choose first. A label that finds no room near its center is left out."""
        boxes = np.empty((0, 3))
        rings = [(0, 1), *((radius, 12) for radius in (12, 20, 30, 42, 56))]
        turns = np.concatenate([r * np.exp(2j * np.pi * np.arange(count) / count) for r, count in rings])
        for cluster in self._shown[:MAX_LABELS]:
            width, center = max(LETTER * len(str(cluster)) + 4, _LABEL_HEIGHT), self.center(cluster)
            xs = (center[0] + turns.real).clip(self.left + width / 2, self.width - 1 - width / 2).round()
            ys = (center[1] + turns.imag).clip(self.top + 9, self.bottom - 9).round()
            beside = np.abs(xs[:, None] - boxes[:, 0]) >= (width + boxes[:, 2]) / 2 + 2
            free = (beside | (np.abs(ys[:, None] - boxes[:, 1]) >= _LABEL_HEIGHT + 2)).all(axis=1)
            if free.any():
                x, y = float(xs[free.argmax()]), float(ys[free.argmax()])
                boxes = np.vstack([boxes, [x, y, width]])
                yield {"cluster": cluster, "x": x, "y": y, "width": width, "center": center}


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
