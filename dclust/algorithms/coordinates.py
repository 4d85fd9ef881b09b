"""The test for structure sees a sample as a few dense coordinates of equally weighted rows.

`observations` draws those rows. `numeric_columns` is the one place that reads their numbers, and the other
functions make a column normal or less skewed, fill its gaps, and reduce many columns to a few.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from dclust.data.centers import MetricContext
from dclust.engine.block import NO_WEIGHTS, Array, Block
from dclust.engine.sampling import RNG
from dclust.engine.sparse import SparseRows

MAX_ROWS, MIN_ROWS, MAX_VALUES = 4096, 512, 2**19  # wide rows are fewer
BLUR = 0.7  # of equal values, relative to their spread over their ranks
HEAVIEST = 0.02  # the weights of this fraction of the rows are cut down to that of the next heaviest
SKEWED = 0.5  # the skewness from which logarithms are tried
DONORS, NEAR_DONORS = 1024, 12  # the rows that may lend a value, and those that may lend it to one row
MAX_COLUMNS = 2048  # if there are more columns, those that vary most are read


def numeric_columns(context: MetricContext, rows: Block) -> Array:
    """Return the numeric columns that vary, as rows x columns, scaled as in the distance.

    Of sparse rows, these are only the columns in which most rows have a value. See `cooccurrence`.
    """
    factors = context.scaling.factors
    spreads = np.sqrt(context.profile.variances) * factors
    if isinstance(values := rows.values, SparseRows):
        spreads[2 * np.bincount(values.indices, minlength=values.width) <= len(rows)] = 0
    used = np.sort(np.argsort(-spreads, kind="stable")[: min(np.count_nonzero(spreads), MAX_COLUMNS)])
    columns = values.columns(used).dense() if isinstance(values, SparseRows) else rows.numeric[:, used]
    return np.asarray(columns * (factors[used] / spreads.max(initial=0)), np.float64)


def observations(context: MetricContext, rows: Block, may_repeat: bool) -> Block:
    """Draw from distinct weighted rows, by weight, as many as count as independent observations.

    Copies of a row are further observations only if `may_repeat`, as where values are counts or categories.
    Otherwise a heavy row would pass for a dense group.
    """
    profile, weights = context.profile, rows.weights
    if not may_repeat:  # or a few very heavy rows would leave no room for the others
        weights = weights.clip(max=np.quantile(weights, 1 - HEAVIEST, method="lower"))
    shares = weights / weights.sum()
    count = 1 / np.square(shares).sum()  # Kish's effective sample size
    if may_repeat:
        count = max(count, profile.weight / (profile.weight_range or (1, 1))[1])
    count = min(count, np.clip(MAX_VALUES // context.values_per_row, MIN_ROWS, MAX_ROWS))
    count = round(float(count))
    drawn = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count).clip(max=len(rows) - 1)
    return rows.take(drawn if may_repeat else np.unique(drawn)).weighted(NO_WEIGHTS)


def normal_scores(column: Array, rng: RNG) -> Array:
    """Return the values that a standard normal column would have at the same ranks.

    Equal values are spread over their ranks at random, and then blurred a little. Without the blur,
    correlated ratings would form a staircase of blocks.
    """
    ordered, quantiles = np.sort(column), _normal_quantiles()
    low, high = (np.searchsorted(ordered, column, side) / len(column) for side in ("left", "right"))
    first, second, third = (
        quantiles[((low + rng.uniform(len(column)) * (high - low)) * (MAX_ROWS - 1)).astype(np.intp)]
        for _ in range(3)
    )
    return np.asarray(first + BLUR * (second - third) * ((high - low) * len(column) > 1.5))


@lru_cache(1)
def _normal_quantiles() -> Array:
    return np.array(list(map(NormalDist().inv_cdf, ((np.arange(MAX_ROWS) + 0.5) / MAX_ROWS).tolist())))


def less_skewed(values: Array) -> Array:
    """Return skewed positive values as logarithms with the same deviation, and any others as they are."""

    def skewness(each: Array) -> float:
        return float((((each - each.mean()) / (each.std() or 1)) ** 3).mean())

    if (
        values.min() <= 0
        or skewness(values) < SKEWED
        or abs(skewness(logs := np.log(values))) > skewness(values)
    ):
        return values
    return np.asarray(logs * (values.std() / logs.std()))


def filled(columns: Array, rng: RNG) -> Array:
    """Return centered rows x columns in which each missing value is drawn from a similar row that has it.

    Any one value in its place would make a ridge, and a value from just any row would fill the valleys.
    """
    is_present = ~np.isnan(columns)
    incomplete = np.flatnonzero(~is_present.all(axis=1))
    if not len(incomplete):
        return columns
    known, has = np.nan_to_num(columns), is_present.astype(np.float64)
    ours, donors = incomplete, slice(None, None, -(-len(columns) // DONORS))
    squares = known[ours] ** 2 @ has[donors].T + has[ours] @ (known[donors] ** 2).T
    shared = has[ours] @ has[donors].T
    distances = np.where(shared, (squares - 2 * known[ours] @ known[donors].T) / shared.clip(1), np.inf)
    count = min(NEAR_DONORS, distances.shape[1])
    nearest, result = np.argpartition(distances, count - 1, axis=1)[:, :count], columns.copy()
    for at in np.flatnonzero(~is_present.all(axis=0)):
        lacks = ~is_present[ours, at]
        offers, anywhere = columns[donors, at][nearest[lacks]], columns[is_present[:, at], at]
        draws = rng.uniform(offers.size).reshape(offers.shape) * ~np.isnan(offers)
        drawn = offers[np.arange(len(offers)), draws.argmax(axis=1)]
        otherwise = anywhere[(rng.uniform(len(drawn)) * len(anywhere)).astype(np.intp)]
        result[ours[lacks], at] = np.where(np.isnan(drawn), otherwise, drawn)
    return result


def principal_coordinates(columns: Array, count: int) -> Array:
    """Return the rows along their first `count` principal axes, or along all that have any variance."""
    centered = columns - columns.mean(axis=0)
    is_wide = centered.shape[1] > len(centered)
    values, vectors = np.linalg.eigh(centered @ centered.T if is_wide else centered.T @ centered)
    kept = np.flatnonzero(values > 1e-10 * values.max(initial=0))[::-1][:count]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]) if is_wide else centered @ vectors[:, kept])
