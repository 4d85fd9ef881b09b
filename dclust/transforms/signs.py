"""Signs are what a profile and a sample show of columns that would spoil a clustering as they are.

`prepare="auto"` acts on the `Diagnosis`, and the report of a fit without it names the same signs. No pass is
made here. The limits are loose on purpose: columns that are merely not normal must show no sign.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dclust import wording
from dclust.data.dataset import Schema
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block
from dclust.io.text import words_of
from dclust.transforms.fitting import Distribution

MIN_ROWS = 20  # fewer show no distribution
MIN_DISTINCT = 10  # fewer values are codes or ratings, not amounts
TAIL = 0.01  # of the rows at each end, beyond which lies no part of a column's bulk
MIN_RATIO = 5.0  # of an amount's large values to its small ones
MIN_SKEWNESS = 0.5
MIN_GAIN = 0.1  # in log-likelihood for each row, of a lognormal distribution over a normal one
MAX_NEGATIVE = 0.1  # of the rows of an amount, such as refunds
OUTLIER_FENCE, CLIP_FENCE = 1.0, 0.25  # beyond the bulk, in widths of the bulk
RARE = 0.2  # of the share that each of a column's values would have if all were equally common
_CODES = re.compile(r"-?9{2,}(\.9+)?|-?9{2,}[78]|-9(\.9+)?|-[1-9]0{2,}|-999\.25|-32768|-?32767|65535")
_LATITUDES, _LONGITUDES = {"lat", "latitude"}, {"lon", "lng", "long", "longitude"}
LABEL_WORDS = {
    "category",
    "channel",
    "class",
    "code",
    "country",
    "group",
    "region",
    "status",
    "type",
    "zone",
}

Kind = Literal["missing code", "skewed", "outliers", "rare values", "dates", "coordinates"]


class Sign(NamedTuple):
    """One finding about some columns."""

    kind: Kind
    columns: tuple[str, ...]
    text: str  # a sentence that says what was seen


class Skew(NamedTuple):
    """How a column of amounts is skewed."""

    unit: float  # for its logarithm, below nearly all of its positive values
    skewness: float
    gain: float
    median: float
    largest: float


class Outliers(NamedTuple):
    """The bounds to which a column is clipped, and its most extreme value."""

    low: float
    high: float
    extreme: float


@dataclass
class Diagnosis:
    """What the columns need, by their names."""

    codes: dict[str, list[float]] = field(default_factory=dict)
    skews: dict[str, Skew] = field(default_factory=dict)
    outliers: dict[str, Outliers] = field(default_factory=dict)
    rare: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # whose numbers may be codes, which only the user knows
    dates: list[str] = field(default_factory=list)
    coordinates: list[tuple[str, str]] = field(default_factory=list)

    def columns_by_code(self) -> dict[float, tuple[str, ...]]:
        """Return the columns in which each code stands for a missing value."""
        codes = sorted({code for own in self.codes.values() for code in own})
        return {code: tuple(name for name, own in self.codes.items() if code in own) for code in codes}

    def example_of_skew(self) -> str:
        """Describe the most skewed column, in a clause."""
        name, skew = max(self.skews.items(), key=lambda entry: entry[1].skewness)
        median, largest = wording.number(skew.median), wording.number(skew.largest)
        return f"{wording.name(name)} has a median of {median}, but reaches {largest}"

    def example_of_outlier(self) -> str:
        """Name an outlier and its column."""
        name, found = next(iter(self.outliers.items()))
        return f"{wording.number(found.extreme)} in {wording.name(name)}"

    def signs(self) -> Iterator[Sign]:
        """Yield the findings in words."""
        for code, names in self.columns_by_code().items():
            text = (
                f"The value {code:.10g} in {names_of(names)} stands apart, like a code for a missing value."
            )
            yield Sign("missing code", names, text)
        if self.dates:
            verb = "holds" if len(self.dates) == 1 else "hold"
            yield Sign("dates", tuple(self.dates), f"{_columns(self.dates)} {verb} dates or times.")
        for pair in self.coordinates:
            text = f"{_columns(pair)} are coordinates, whose degrees are not of one length."
            yield Sign("coordinates", pair, text)
        if self.skews:
            text = f"The amounts in {names_of(self.skews)} are skewed: {self.example_of_skew()}."
            yield Sign("skewed", tuple(self.skews), text)
        if self.outliers:
            example = self.example_of_outlier()
            text = f"There are extreme outliers in {names_of(self.outliers)}, such as {example}."
            yield Sign("outliers", tuple(self.outliers), text)
        if self.rare:
            text = f"Some values of {names_of(self.rare)} are so rare that z-scores put their rows far apart."
            yield Sign("rare values", tuple(self.rare), text)


def names_of(names: Collection[str]) -> str:
    """Join the names of columns for a sentence."""
    return wording.series([wording.name(name) for name in names])


def _columns(names: Collection[str]) -> str:
    return f"Column{'s' * (len(names) > 1)} {names_of(names)}"


def signs_of(
    schema: Schema, profile: Profile, sample: Block, dates: Sequence[str] = (), scale: str | None = "zscore"
) -> list[Sign]:
    """Return the signs that these columns need preparing. `dates` names the columns of dates left out."""
    diagnosis = diagnose(schema, profile, sample)
    diagnosis.dates += dates
    return [sign for sign in diagnosis.signs() if sign.kind != "rare values" or scale == "zscore"]


def diagnose(schema: Schema, profile: Profile, sample: Block, reserved: Collection[str] = ()) -> Diagnosis:
    """Find what each column needs. The `reserved` ones are searched only for codes of missing values."""
    found, columns, weights = Diagnosis(), {}, sample.row_weights
    for at, name in enumerate(schema.numeric):
        low, high = float(profile.low[at]), float(profile.high[at])
        if name in schema.dates:
            found.dates += [name] * (name not in reserved and low < high)
            continue
        values = Distribution.of(sample.numeric[:, at], weights)
        while (code := _missing_code(values)) is not None:
            found.codes.setdefault(name, []).append(float(f"{code:.7g}"))
            values = values.where(values.values != code)
            low, high = values.values[0] if low == code else low, values.values[-1] if high == code else high
        if name not in reserved and len(values.values):
            columns[name] = values, low, high

    found.coordinates = coordinates_among({name: (low, high) for name, (_, low, high) in columns.items()})
    for name in (name for pair in found.coordinates for name in pair):
        del columns[name]
    columns = {name: own for name, own in columns.items() if own[0].weights.sum() >= MIN_ROWS}

    amounts = {name: skew for name, (values, _, high) in columns.items() if (skew := _skew(values, high))}
    plain = [name for name, own in amounts.items() if own.skewness >= MIN_SKEWNESS and own.gain >= MIN_GAIN]
    # Where most amounts are plainly skewed, the others are of their kind, and only look less so by chance.
    found.skews = amounts if 2 * len(plain) >= len(amounts) else {name: amounts[name] for name in plain}

    for name, (values, low, high) in columns.items():
        unit = found.skews[name].unit if name in found.skews else None
        is_few = len(values.values) < MIN_DISTINCT and (values.values == np.floor(values.values)).all()
        if is_few and low >= 1 and LABEL_WORDS.intersection(words_of(name)[-1:]):
            found.labels.append(name)
        if len(values.values) == 2:
            found.rare += [name] * _has_rare_value(values.weights)
        elif outliers := _outliers(values, low, high, unit):
            found.outliers[name] = outliers
    if profile.weight >= MIN_ROWS or profile.n_counted >= MIN_ROWS:
        pairs = zip(schema.categorical, profile.shares, strict=True)
        found.rare += [name for name, shares in pairs if _has_rare_value(shares[shares > 0])]
    return found


def _missing_code(column: Distribution) -> float | None:
    """Return the least or the largest value if it repeats, is spelled like a code, and stands apart."""
    values, weights = column
    if len(values) < 4:
        return None
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        code, others = float(values[end]), values[rest]
        if weights[end] < 2:
            continue
        if end == 0 and code == -1:
            # Counts and scores may well reach -1, but are not piled up there.
            if len(others) >= MIN_DISTINCT and others[0] >= 0 and weights[0] >= 3 * weights[1:4].max():
                return code
        elif _CODES.fullmatch(f"{code:.7g}") and np.mean(np.abs(others) % 10 == 9) < 0.5:  # not like prices
            gap, width = min(abs(code - others[0]), abs(code - others[-1])), others[-1] - others[0]
            if (code < 0 <= others[0] or gap > width / 2) if end == 0 else (code > 0 and gap > width):
                return code
    return None


def coordinates_among(ranges: dict[str, tuple[float, float]]) -> list[tuple[str, str]]:
    """Return the pairs of columns that are named as a latitude and its longitude, and lie in their ranges."""

    def by_other_words(marks: set[str], limit: float) -> dict[tuple[str, ...], str]:
        return {
            tuple(word for word in words if word not in marks): name
            for name, (low, high) in ranges.items()
            if marks & set(words := words_of(name)) and max(-low, high) <= limit
        }

    latitudes, longitudes = by_other_words(_LATITUDES, 90), by_other_words(_LONGITUDES, 360)
    return [(name, longitudes[words]) for words, name in latitudes.items() if words in longitudes]


def _skew(column: Distribution, largest: float) -> Skew | None:
    """Measure a column, if it holds amounts that a lognormal distribution fits better than a normal one."""
    values, weights = column
    positive = column.where(values > 0)
    if len(positive.values) < MIN_DISTINCT or weights[values < 0].sum() > MAX_NEGATIVE * weights.sum():
        return None
    least, small, large = positive.quantiles([TAIL, 0.05, 1 - TAIL])
    if large < MIN_RATIO * small:
        return None
    # Outliers must not decide, and an amount's zeros have no logarithm.
    bulk, shares = positive.values.clip(least, large) / large, positive.weights / positive.weights.sum()
    _, deviation, skewness = _moments(bulk, shares)
    mean_of_logs, deviation_of_logs, _ = _moments(np.log(bulk), shares)
    gain = math.log(deviation / deviation_of_logs) - mean_of_logs
    if gain <= 0:
        return None
    unit = 1.0 if small <= 2 and (values == np.floor(values)).all() else float(f"{small / 2:.0e}")
    return Skew(unit, skewness, gain, float(column.quantiles(0.5)), largest)


def _moments(values: Array, shares: Array) -> tuple[float, float, float]:
    """Return the mean, the standard deviation and the skewness."""
    mean = (values * shares).sum()
    deviations = values - mean
    squares = deviations * deviations * shares
    return mean, math.sqrt(squares.sum()), (squares * deviations).sum() / squares.sum() ** 1.5


def _outliers(column: Distribution, low: float, high: float, unit: float | None) -> Outliers | None:
    """Return bounds for a column whose extremes lie far beyond its bulk, even after any logarithm."""
    tail = max(TAIL, 2 / column.weights.sum())
    values = np.array([*column.quantiles([tail, 1 - tail]), low, high, *column.values])
    seen = values if unit is None else np.sign(values) * np.log1p(np.abs(values) / unit)
    (first, last, lowest, highest), width = seen[:4], seen[1] - seen[0]
    below, above = first - lowest, highest - last
    if width == 0 or max(below, above) <= OUTLIER_FENCE * width:
        return None
    kept = column.values[(seen[4:] >= first - CLIP_FENCE * width) & (seen[4:] <= last + CLIP_FENCE * width)]
    return Outliers(float(kept[0]), float(kept[-1]), float(low if below > above else high))


def _has_rare_value(weights: Array) -> bool:
    return len(weights) > 1 and bool(weights.min() < RARE * weights.mean())
