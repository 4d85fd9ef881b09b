"""Projection pursuit: the direction across long, parallel clusters, which K-Means would cut lengthwise.

Once the rows are whitened they have the same variance in every direction, and the direction that separates
clusters is the one in which they look least like a Gaussian: the one of least entropy.
"""

import math

import numpy as np

from dclust.engine.blas import one_blas_thread
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws

MAX_ROWS, MAX_COLUMNS = 2048, 64
MIN_ROWS_PER_COLUMN = 10  # with fewer, some direction shows clusters by chance
MAX_LEVELS = 5  # a column with no more distinct values is left out
RANDOM_DIRECTIONS = 24
FREQUENCIES = (1.0, 2.0)  # at which a projection's characteristic function is compared with a Gaussian's
ITERATIONS = 12
MIN_VARIANCE = 1e-10  # of a direction, as a share of the largest: below it, columns depend on each other
MAX_DEVIATIONS = 6  # a row that lies farther out in some column is left out of the search
GAUSSIAN_ENTROPY = math.log(2 * math.pi * math.e) / 2
MIN_NEGENTROPY = 0.1


def least_gaussian_projection(rows: Block, factors: Array, draws: Draws, rotate: bool) -> Array | None:
    """Project the rows on the direction that shows clusters most clearly; return None if none shows any.

    Without `rotate` the direction is one of the columns. A row that lacks too much to be placed gets NaN.
    """
    columns = np.flatnonzero(list(map(_is_continuous, rows.numbers.T)))
    sample, width = _typical_rows(rows, columns, draws), len(columns)
    if not width or len(sample) < 2 * MIN_ROWS_PER_COLUMN:
        return None
    origin = sample.mean(axis=0)
    sample = (sample - origin) * factors[columns]
    deviations = sample.std(axis=0)
    directions = np.divide(1, deviations, out=np.zeros(width), where=deviations > 0)
    with one_blas_thread():
        negentropies = _negentropies(sample * directions)
        best, direction = negentropies.max(), directions * (np.arange(width) == negentropies.argmax())
        if rotate and width <= min(MAX_COLUMNS, len(sample) // MIN_ROWS_PER_COLUMN) and deviations.any():
            candidates = directions[:, None] * _pursue(sample * directions, draws)
            negentropies = _negentropies(sample @ candidates)
            if negentropies.max() > best + 1e-6:
                best, direction = negentropies.max(), candidates[:, negentropies.argmax()]
    if best < MIN_NEGENTROPY:
        return None
    used = direction != 0
    centered = (rows.numbers[:, columns[used]] - origin[used]) * factors[columns[used]]
    return np.asarray((centered * direction[used]).sum(axis=1))


def _is_continuous(values: Array) -> bool:
    """Tell a measurement from a flag or a code, whose few values would look like perfect clusters."""
    present = values[~np.isnan(values)]
    return 2 * len(present) >= len(values) and len(np.unique(present)) > MAX_LEVELS


def _typical_rows(rows: Block, columns: Array, draws: Draws) -> Array:
    """Return a sample of the complete rows, by weight and without outliers, which would draw the search."""
    complete = np.flatnonzero(~np.isnan(rows.numbers)[:, columns].any(axis=1))
    drawn = np.argsort(draws.uniform(len(complete)) / rows.row_weights[complete], kind="stable")[:MAX_ROWS]
    sample = rows.numbers[np.ix_(complete[drawn], columns)].astype(np.float64)
    if not sample.size:
        return np.asarray(sample)
    low, middle, high = np.quantile(sample, [0.02, 0.5, 0.98], axis=0)
    return np.asarray(sample[(np.abs(sample - middle) <= MAX_DEVIATIONS * (high - low) / 4).all(axis=1)])


def _pursue(standardized: Array, draws: Draws) -> Array:
    """Return directions of unit variance, as columns: starting ones, and where FastICA's steps take them."""
    variances, axes = np.linalg.eigh(standardized.T @ standardized / len(standardized))
    kept = variances > MIN_VARIANCE * variances[-1]
    variances, axes = variances[kept], axes[:, kept]
    whitening = axes / np.sqrt(variances)
    white = standardized @ whitening
    # Drawn among the columns, so that the arbitrary signs of the principal axes do not matter.
    drawn = draws.uniform(len(axes) * RANDOM_DIRECTIONS).reshape(len(axes), -1) - 0.5
    found = [_unit_columns(np.hstack([np.eye(len(variances)), axes.T @ drawn]))]
    for frequency in FREQUENCIES:
        directions = found[0]
        for _ in range(ITERATIONS):
            directions = _fixed_point_step(white, directions, frequency)
        found.append(directions)
    return np.asarray(whitening @ np.hstack(found))


def _fixed_point_step(white: Array, directions: Array, frequency: float) -> Array:
    """Take Hyvärinen's step, for the distance of the characteristic function from a Gaussian's.

    Its real part tells of flat or peaked projections, and its imaginary part of lopsided ones.
    """
    angles = frequency * (white @ directions)
    cosines, sines = np.cos(angles), np.sin(angles)
    real, imaginary = cosines.mean(axis=0) - math.exp(-(frequency**2) / 2), sines.mean(axis=0)
    slopes = imaginary * cosines - real * sines
    curvatures = -frequency * (imaginary * sines + real * cosines).mean(axis=0)
    stepped = white.T @ slopes / len(white) - curvatures * directions
    return _unit_columns(np.where(stepped.any(axis=0), stepped, directions))


def _unit_columns(directions: Array) -> Array:
    return np.asarray(directions / np.sqrt(np.square(directions).sum(axis=0)))


def _negentropies(projections: Array) -> Array:
    """Estimate by Vasicek's spacings how far each column's entropy is below a Gaussian's of variance 1."""
    count = len(projections)
    ordered, step = np.sort(projections, axis=0), math.isqrt(count)
    spacings = np.maximum(ordered[step:] - ordered[:-step], 0.1 * step / count)  # ties must not count as -inf
    entropies = np.log(spacings * count / step).mean(axis=0)
    return np.where(ordered[0] < ordered[-1], GAUSSIAN_ENTROPY - entropies, -np.inf)
