"""Drift is a difference between new rows and those of a fit: in columns, cluster shares or distances.

`compare` is the full comparison behind `dclust drift`. It reports a difference only if it is both unlikely by
chance, which spares small samples, and large enough to matter, which spares huge ones. `predict` makes the
quick check `warn_of_gross_drift`, which looks only for what makes the labels worthless.

Numeric columns get the Kolmogorov-Smirnov test at 41 quantiles, and a difference matters from 0.05. Shares of
categories, unseen categories, missing values and clusters get Fisher's exact test each, and Pearson's
together. One share matters if it changes by 3 points, or by 1 point and a factor of two, and all together if
5% of the rows would have to move. Distances get both kinds of test, and matter from a tenth farther, or more
after a fit of few rows. Each of the three comparisons has a level of 0.5%. Each row counts once, whatever its
weight. The samples have up to 8,192 fitted rows, and four times as many new ones.

The quick check takes 256 rows and no further pass, and is not made on fewer than 30. It warns if a fifth of a
column lies outside the range of the fit, if a column has shrunk tenfold, or if one cluster gains over half of
the rows.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust import wording
from dclust.data.centers import Centers
from dclust.data.options import quoted
from dclust.data.records import Record
from dclust.engine.block import Array, Block
from dclust.engine.per_row import NoiseAsCluster
from dclust.errors import DclustWarning
from dclust.explain.baseline import (
    LEVELS,
    SPARSE_WIDTH,
    Baseline,
    Observed,
    Observing,
    Quantiles,
    count_categories,
    rounding,
    sample_rows,
)

# The chance of a false alarm in all the columns together, and likewise in the shares and in the distances.
SIGNIFICANCE = 0.005
# A difference matters if this fraction of the rows would have to change to undo it.
MIN_CHANGE = 0.05
# One share matters by itself if it changes by the first of these, or by the second and a factor of two.
MIN_SHARE_CHANGE, MIN_RARE_SHARE_CHANGE = 0.03, 0.01
MIN_MEAN_SHIFT = 0.2  # in standard deviations, for a model that has no baseline
MIN_DISTANCE_RATIO = 1.1
LISTED_CATEGORIES = 5

# The quick check samples up to so many rows and values, and is not made on fewer rows than the last.
WATCHED_ROWS, WATCHED_VALUES, MIN_WATCHED_ROWS = 256, 2**15, 30
GROSS_SIGNIFICANCE = 1e-4
GROSS_OUTSIDE = 0.2  # the quick check warns if more of the rows than this are out of range
GROSS_CHANGE = 0.5  # or if one cluster's share grows by more than this
GROSS_RATIO = 10  # a distance is out of range, or a value is tiny, if it is off by this factor

_MEDIAN = len(LEVELS) // 2


@dataclass(frozen=True)
class Reference:
    """What a model knows of the rows of its fit. Models of dclust 0.1.0 and streams have no baseline."""

    numeric: tuple[str, ...]  # the names of the columns, before any preparation
    categories: dict[str, list[Any]]
    dates: frozenset[str]  # the numeric columns that hold days
    sizes: Array
    centers: Centers | None
    baseline: Baseline | None
    mean_squared_distance: float | None  # of a row to its center
    centers_are_means: bool  # of the columns as they were read, but for any modes of categories
    as_directions: bool  # the columns are those of rows at unit length
    n_noise: int | None = None  # if the model can call a row noise
    sparse_columns: Sequence[str] = ()  # their names, after a fit on sparse rows; `numeric` is `ROW_MEASURES`

    @cached_property
    def sizes_with_noise(self) -> Array:
        """The number of rows in each cluster and, if the model can call a row noise, last in the noise."""
        return self.sizes if self.n_noise is None else np.append(self.sizes, self.n_noise)

    @property
    def category_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.categories.values()))

    @cached_property
    def n_columns(self) -> int:
        return len(self.numeric) + len(self.categories)

    def observing(self, n_rows: int, times: int = 1) -> Observing:
        """Return the reduction that samples rows for a baseline, or so many `times` more of them."""
        is_sparse = bool(self.sparse_columns)
        return Observing(
            times * sample_rows(SPARSE_WIDTH if is_sparse else self.n_columns), n_rows, is_sparse
        )

    def watching(self, n_rows: int) -> Observing | None:
        """Return the reduction that samples new rows for the quick check, or None if they are too few."""
        size = min(max(WATCHED_VALUES // self.n_columns, 64), WATCHED_ROWS)
        is_worthwhile = n_rows >= MIN_WATCHED_ROWS and self.sizes.any()
        return Observing(size, n_rows, bool(self.sparse_columns)) if is_worthwhile else None

    def written(self, column: str, value: float) -> str:
        """Format a value of a numeric column."""
        return wording.as_date(value) if column in self.dates else wording.number(value)

    @cached_property
    def limits(self) -> "_Limits | None":
        """The limits of the numeric columns, which every call of `predict` needs."""
        return _Limits.of(self.baseline) if self.baseline and self.numeric else None


# The full comparison.


def compare(fit: Reference, sample: Observed, sizes: Array) -> Record:
    """Compare new rows with the fit, given a sample of them and the number of them in each cluster.

    `sizes` end with that of the noise, if the model can call a row noise. The result is the JSON of
    `dclust drift`. It lists the columns that have drifted, the worst first, and all clusters.
    """
    significance = SIGNIFICANCE / (fit.n_columns + bool(fit.sparse_columns))
    new_counts = count_categories(sample, fit.category_counts)
    if fit.baseline:
        columns = _numeric_drift(fit, fit.baseline, sample, significance)
        columns += _sparse_drift(fit, fit.baseline, sample, significance)
        counts = fit.baseline.counts_by_column(fit.category_counts)
    else:
        columns, counts = _mean_drift(fit, sample, significance), _counts_in_centers(fit, new_counts)
    for (name, categories), before, after in zip(fit.categories.items(), counts, new_counts, strict=True):
        columns += _category_drift(name, categories, before, after, significance)
    clusters, distances = _cluster_drift(fit.sizes_with_noise, sizes), _distance_drift(fit, sample)
    return {
        "drifted": bool(columns) or distances["drifted"] or any(cluster["drifted"] for cluster in clusters),
        "columns": sorted(columns, key=lambda column: -column["change"]),
        "clusters": clusters[: len(fit.sizes)],
        **({} if fit.n_noise is None else {"noise": clusters[-1] | {"cluster": -1}}),
        "distances": distances,
    }


def _numeric_drift(fit: Reference, baseline: Baseline, sample: Observed, significance: float) -> list[Record]:
    """Compare each numeric column by the Kolmogorov-Smirnov distance, and by its missing values."""
    old, new = baseline.quantiles, Quantiles.of(sample.numeric)
    n_below, n_at_most = old.ranks_in(np.column_stack([sample.numeric, np.zeros(len(sample.rows))]))
    found = []
    for at, name in enumerate(fit.numeric):
        m, n = int(old.n_present[at]), int(new.n_present[at])
        before, after = np.array([baseline.n_sampled - m, m]), np.array([len(sample.rows) - n, n])
        missing = {"fit": float(before[0] / before.sum()), "new": float(after[0] / after.sum())}
        reasons, change = [], 0.0
        if m and n:
            gaps = (n_below[at] / n - old.n_below[at] / m, n_at_most[at] / n - old.n_at_most[at] / m)
            if (gap := float(np.abs(gaps).max())) >= max(MIN_CHANGE, _chance_gap(m, n, significance / 2)):
                reasons, change = [_how_values_changed(fit, name, old.values[at], new.values[at])], gap
        if _changed_shares(before, after, significance / 2)[0]:
            reasons.append(_share_change("missing", missing["fit"], missing["new"]))
            change = max(change, abs(missing["new"] - missing["fit"]))
        if reasons:
            medians = {"fit": _number(old.values[at, _MEDIAN]), "new": _number(new.values[at, _MEDIAN])}
            found.append(_column(name, "numeric", change, reasons) | {"median": medians, "missing": missing})
    return found


def _sparse_drift(fit: Reference, baseline: Baseline, sample: Observed, significance: float) -> list[Record]:
    """Compare the share of the rows in which each sparse column holds a value, by Fisher's exact test."""
    if baseline.stored_counts is None:
        return []
    from scipy.stats import hypergeom

    (fitted, counts), m, n = baseline.stored_counts, baseline.n_sampled, len(sample.rows)
    columns, places = np.unique(np.concatenate([fitted, sample.stored]), return_inverse=True)
    before = np.bincount(places[: len(fitted)], counts, len(columns))
    after = np.bincount(places[len(fitted) :], minlength=len(columns))
    found = []
    for at in np.flatnonzero(np.abs(after / n - before / m) >= MIN_CHANGE).tolist():
        old, new, both = float(before[at] / m), float(after[at] / n), int(before[at] + after[at])
        chance = (
            hypergeom.sf(after[at] - 1, m + n, both, n)
            if new > old
            else hypergeom.cdf(after[at], m + n, both, n)
        )
        if 2 * chance * len(columns) < significance:
            name, reason = fit.sparse_columns[int(columns[at])], _share_change("not zero", old, new)
            found.append(
                _column(name, "sparse", abs(new - old), [reason]) | {"nonzero": {"fit": old, "new": new}}
            )
    return found


def _column(name: str, kind: str, change: float, reasons: list[str]) -> Record:
    return {"column": name, "kind": kind, "drifted": True, "change": change, "reason": "; ".join(reasons)}


def _how_values_changed(fit: Reference, name: str, old: Array, new: Array) -> str:
    """Say how a column's quantiles have changed, and suggest another unit if all grew by one factor."""

    def written(values: Array) -> str:
        low, median, high = (fit.written(name, value) for value in values[[4, _MEDIAN, -5]].tolist())
        return f"{median} (most are {low} to {high})"

    text = (
        "with rows at unit length, " * fit.as_directions
        + f"the median is {written(new)}, and was {written(old)}"
    )
    is_large = np.abs(old) >= 0.05 * np.abs(old[2:-2]).max()  # near zero, a ratio is mostly noise
    is_large[:2] = is_large[-2:] = False
    if (ratios := new[is_large & (old != 0)] / old[is_large & (old != 0)]).size and name not in fit.dates:
        low, factor, high = np.quantile(ratios, [0.1, 0.5, 0.9]).tolist()
        if low > 0 and abs(math.log(factor)) > max(math.log(1.5), 3 * math.log(high / low)):
            times = max(factor, 1 / factor)
            power = 10.0 ** round(math.log10(times))
            times = power if abs(times / power - 1) < 0.15 else float(f"{times:.2g}")
            way = "larger" if factor > 1 else "smaller"
            return (
                f"{text}; values are about {wording.number(times)} times {way}, as if they were in another "
                "unit"
            )
    return text


def _category_drift(
    name: str, categories: list[Any], before: Array, after: Array, significance: float
) -> list[Record]:
    """Compare the counts of a column's missing values, its categories and its unseen categories."""
    # By Good and Turing, new rows bring unseen categories as often as the fit saw a category only once.
    expected = np.append(before[:-1], np.count_nonzero(before[1:-1] == 1))
    has_changed = _changed_shares(expected, after, significance, int(before.sum()))
    has_changed[-1] &= after[-1] * before.sum() > expected[-1] * after.sum()
    if not has_changed.any():
        return []
    old, new = before / before.sum(), after / after.sum()
    names = ["missing", *(quoted(wording.category(each)) for each in categories), "a new category"]
    listed = sorted(np.flatnonzero(has_changed).tolist(), key=lambda at: -abs(new[at] - old[at]))
    reasons = [_share_change(names[at], old[at], new[at]) for at in listed[:LISTED_CATEGORIES]]
    shares = [
        {"category": wording.category(categories[at - 1]), "fit": float(old[at]), "new": float(new[at])}
        for at in listed
        if 0 < at <= len(categories)
    ]
    details = {
        "shares": shares,
        "unseen": float(new[-1]),
        "missing": {"fit": float(old[0]), "new": float(new[0])},
    }
    return [_column(name, "categorical", float(np.abs(new - old).sum() / 2), reasons) | details]


def _share_change(what: str, old: float, new: float) -> str:
    return f"{what} in {wording.percent(new)} of the rows, was {wording.percent(old)}"


def _cluster_drift(before: Array, after: Array) -> list[Record]:
    """Compare the share of the rows that each cluster has."""
    has_changed = _changed_shares(before, after, SIGNIFICANCE).tolist()
    old, new = ((sizes / max(sizes.sum(), 1)).tolist() for sizes in (before, after))
    return [
        {"cluster": at, "drifted": has_changed[at], "rows": rows, "share": {"fit": old[at], "new": new[at]}}
        for at, rows in enumerate(after.tolist())
    ]


def _distance_drift(fit: Reference, sample: Observed) -> Record:
    """Find out whether the rows lie farther from their centers than those of the fit did."""
    distances = sample.distances(fit.centers)
    distances, m = np.sort(distances[~np.isnan(distances)]), int(fit.sizes.sum())
    n = len(distances)
    # The centers were placed to suit the fitted rows, so any others are somewhat farther from them.
    allowance = MIN_DISTANCE_RATIO * (1 + 4 * len(fit.sizes) / max(m, 1))
    if n and fit.baseline and (m := int(fit.baseline.quantiles.n_present[-1])):
        old = fit.baseline.quantiles
        before = m - old.n_at_most[-1]
        after = n - distances.searchsorted(allowance * old.values[-1], "right")
        is_farther = (after / n - before / m).max() >= max(MIN_CHANGE, _chance_gap(m, n, SIGNIFICANCE / 2))
        tails = np.array([before[-1], m - before[-1]]), np.array([after[-1], n - after[-1]])
        has_outliers = after[-1] / n > before[-1] / m and _changed_shares(*tails, SIGNIFICANCE / 2)[0]
        return {
            "drifted": bool(is_farther or has_outliers),
            "typical": {"fit": float(old.values[-1, _MEDIAN]), "new": float(distances[n // 2])},
            "far": {"fit": float(before[-1] / m), "new": float(after[-1] / n)},
        }
    if not n or fit.mean_squared_distance is None:
        return {"drifted": False, "typical": None, "far": None}
    # Capping the largest squares only lowers their mean, and keeps a few outliers from hiding the others.
    squares = np.minimum(distances, distances[int(0.95 * n)]) ** 2
    excess = squares.mean() - allowance**2 * fit.mean_squared_distance
    return {
        "drifted": bool(_is_beyond_chance(excess, float(squares.std()), m, n, SIGNIFICANCE) and excess > 0),
        "typical": {"fit": math.sqrt(fit.mean_squared_distance), "new": math.sqrt((distances**2).mean())},
        "far": None,
    }


# What the centers alone tell of the columns, for a model that has no baseline.


def _overall_point(fit: Reference) -> Array | None:
    """Return the mean of the fitted rows, or None if the centers do not give it."""
    if fit.centers is None or not fit.centers_are_means or not fit.sizes.any():
        return None
    return np.asarray(np.average(fit.centers.points, axis=0, weights=fit.sizes))


def _mean_drift(fit: Reference, sample: Observed, significance: float) -> list[Record]:
    """Compare the mean of each numeric column with that of the centers."""
    if (point := _overall_point(fit)) is None:
        return []
    found = []
    for at, name in enumerate(fit.numeric):
        old, column = float(point[at]), sample.numeric[:, at]
        if not len(values := column[~np.isnan(column)].astype(np.float64)):
            found.append(_column(name, "numeric", 1.0, ["every value is missing"]))
            continue
        new, spread = float(values.mean()), float(values.std())
        is_large = abs(new - old) > max(MIN_MEAN_SHIFT * spread, 1e-6 * abs(old))
        # A small sample may lack a column's rare large values, and then seems to have too little spread.
        spread = max(spread, _likely_spread(fit, at))
        if is_large and _is_beyond_chance(new - old, spread, int(fit.sizes.sum()), len(values), significance):
            reason = f"the mean is {wording.number(new)}, and was {wording.number(old)}"
            change = math.erf(abs(new - old) / (spread or abs(new - old)) / math.sqrt(8))  # if it is normal
            found.append(_column(name, "numeric", change, [reason]) | {"mean": {"fit": old, "new": new}})
    return found


def _likely_spread(fit: Reference, column: int) -> float:
    """Estimate a column's standard deviation in the fit, giving it an equal part of the inertia."""
    assert fit.centers is not None
    values, factor = fit.centers.points[:, column], float(fit.centers.scaling.factors[column])
    mean = float(np.average(values, weights=fit.sizes))
    between = np.average((values - mean) ** 2, weights=fit.sizes)
    spread = math.sqrt(between + (fit.mean_squared_distance or 0) / fit.n_columns / factor**2)
    # Without scaling, a small column has far less than an equal part, and spreads like an amount or a count.
    return spread if factor != 1 else min(spread, max(abs(mean), math.sqrt(abs(mean))))


def _counts_in_centers(fit: Reference, new_counts: list[Array]) -> list[Array]:
    """Return what `count_categories` would have given for the fitted rows, as far as the centers show it.

    What they do not show is taken from the new rows, and so is never found to have drifted.
    """
    point, counts = _overall_point(fit), []
    for at, new in enumerate(new_counts):
        missing, shares = new[0] / new.sum(), new[1:-1] / max(new[1:-1].sum(), 1)
        if fit.centers is not None and point is not None:
            span = fit.centers.scaling.share_columns[at]
            are_modes = np.isin(fit.centers.points[:, span], (0, 1)).all()
            shares = shares if are_modes else point[span][:-1]
        shares = shares if shares.any() else np.full(len(shares), 1 / max(len(shares), 1))
        counts.append(np.rint(np.r_[missing, (1 - missing) * shares, 0] * fit.sizes.sum()).astype(np.int64))
    return counts


# Tests of significance.


def _chance_gap(m: int, n: int, significance: float) -> float:
    """Return the largest gap that chance leaves between the distributions of two samples of these sizes.

    This is Smirnov's limit, and also Hoeffding's bound on the difference between two fractions.
    """
    return math.sqrt(math.log(2 / significance) / 2 * (1 / m + 1 / n))


def _is_beyond_chance(difference: float, spread: float, m: int, n: int, significance: float) -> bool:
    """Tell whether the means of two samples differ by more than chance, by Student's t."""
    from scipy.special import stdtrit

    return n > 2 and abs(difference) > -stdtrit(n - 1, significance / 2) * spread * math.sqrt(1 / m + 1 / n)


def _changed_shares(before: Array, after: Array, significance: float, n_before: int | None = None) -> Array:
    """Return which counts have changed their share, by an amount that matters and by more than chance.

    Each is put to Fisher's exact test. If none stands out but all have changed a little, Pearson's test finds
    it, and those that changed most are returned.
    """
    from scipy.special import chdtrc
    from scipy.stats import hypergeom

    m, n = n_before or int(before.sum()), int(after.sum())
    has_changed = np.zeros(len(before), bool)
    if not (m and n):
        return has_changed
    old, new, both = before / m, after / n, before + after
    gaps = np.abs(new - old)
    matters = (gaps >= MIN_SHARE_CHANGE) | ((gaps >= MIN_RARE_SHARE_CHANGE) & (gaps >= np.minimum(old, new)))
    for at in np.flatnonzero(matters).tolist():
        counts = hypergeom(m + n, both[at], n)
        chance = counts.sf(after[at] - 1) if new[at] > old[at] else counts.cdf(after[at])
        has_changed[at] = 2 * chance * np.count_nonzero(both) < significance / 2
    is_common = both * (min(m, n) / (m + n)) >= 5  # below that, Pearson's test does not hold
    if not has_changed.any() and gaps[is_common].sum() / 2 >= MIN_CHANGE:
        terms = np.where(is_common, gaps**2 / np.maximum(both, 1) * m * n, 0)
        if chdtrc(max(is_common.sum() - is_common.all(), 1), terms.sum()) < significance / 2:
            has_changed = terms >= terms.max() / 2
    return has_changed


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


# Gross drift.


class _Limits(NamedTuple):
    """For each numeric column, the range of nearly all fitted values, and the size of a tiny one."""

    low: Array
    high: Array
    tiny: Array
    tiny_fractions: Array  # of the fitted values

    @classmethod
    def of(cls, baseline: Baseline) -> "_Limits":
        values = baseline.quantiles.values[:-1]
        margins, tiny = rounding(values), np.abs(values[:, [4, -5]]).max(axis=1) / GROSS_RATIO
        fractions = (np.abs(values) < tiny[:, None]).mean(axis=1)
        return cls(values[:, 0] - margins[:, 0], values[:, -1] + margins[:, -1], tiny, fractions)


def warn_of_gross_drift(fit: Reference, sample: Observed) -> None:
    """Warn if a sample of new rows is nothing like the rows of the fit."""
    if (n := len(sample.rows)) < MIN_WATCHED_ROWS:
        return
    m = fit.baseline.n_sampled if fit.baseline else int(fit.sizes.sum())
    chance = _chance_gap(m, n, GROSS_SIGNIFICANCE / (fit.n_columns + 1))
    signs = [*_gross_columns(fit, sample, chance), *_gross_shares(fit, sample, chance)]
    if not fit.baseline and fit.mean_squared_distance:
        # By Markov's inequality, at most a hundredth of the fitted rows were so far.
        far = np.mean(sample.distances(fit.centers) > GROSS_RATIO * math.sqrt(fit.mean_squared_distance))
        if far > max(GROSS_OUTSIDE, chance):
            signs.append(f"{wording.percent(float(far))} of them are very far from every center")
    if signs:
        warnings.warn(
            f"The rows have drifted far from those of the fit: {'; '.join(signs)}. "
            "Check the units and the source; `dclust drift` compares every column.",
            DclustWarning,
            stacklevel=3,
        )


def _gross_columns(fit: Reference, sample: Observed, chance: float) -> list[str]:
    """Name the columns in which many values lie outside the fit's range, or nearly all have become tiny."""
    if (limits := fit.limits) is None or fit.baseline is None:
        return []
    values, least = sample.numeric, max(GROSS_OUTSIDE, chance)
    outside = ((values < limits.low) | (values > limits.high)).sum(axis=0) / len(values) - 2 * LEVELS[0]
    tiny = (np.abs(values) < limits.tiny).sum(axis=0) / len(values)
    changes = np.maximum(outside, np.where(tiny > 0.9, tiny - limits.tiny_fractions, 0))
    gross = sorted(np.flatnonzero(changes > least).tolist(), key=lambda at: -changes[at])
    if not gross:
        return []
    name, old = fit.numeric[gross[0]], fit.baseline.quantiles.values[gross[0]]
    how = _how_values_changed(fit, name, old, Quantiles.of(values[:, gross[:1]]).values[0])
    others = [quoted(fit.numeric[at]) for at in gross[1:]]
    return [f"in column {quoted(name)} {how}", *[f"{wording.series(others, 3)} changed too"] * bool(others)]


def _gross_shares(fit: Reference, sample: Observed, chance: float) -> list[str]:
    """Name a cluster that has taken most of the rows, or say that most have become noise."""
    sizes, labels = fit.sizes_with_noise, sample.labels
    if fit.n_noise is not None:
        labels = NoiseAsCluster(len(fit.sizes))(Block(0, sample.numeric, sample.categorical, labels=labels))
    counts = np.bincount(labels + 1, minlength=len(sizes) + 1)[1:]
    if (top := int(counts.argmax())) >= len(sizes):  # the user has added centers
        return []
    old, new = sizes[top] / sizes.sum(), counts[top] / len(labels)
    if new - old <= GROSS_CHANGE + chance / 2:
        return []
    if top == len(fit.sizes):
        return [f"{wording.percent(new)} of them are noise, against {wording.percent(old)} in the fit"]
    return [f"{wording.percent(new)} of them fall in cluster {top}, which had {wording.percent(old)}"]
