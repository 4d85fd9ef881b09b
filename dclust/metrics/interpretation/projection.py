"""Two axes on which the clusters lie well apart."""

import math
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block
from dclust.metrics.interpretation.decomposition import Decomposition, ratio

_MOST_FEATURES = 800
_WITHIN = 0.05  # the scatter within clusters counts this much, so that it settles what the centres leave open
_DIGITS = 4  # LAPACK's last bits differ between machines


class Projection(NamedTuple):
    features: Array
    loadings: Array  # axes x those features
    shares: Array  # of the scatter, on each axis
    rows: Array  # rows x 2
    centres: Array
    is_plain: bool  # the axes are the columns, in their own units


def project(parts: Decomposition, centres: Array, block: Block, weights: Array) -> Projection:
    """Of labelled rows. A gap takes the value of the row's centre."""
    space, between = parts.space, parts.between.sum(axis=0)
    is_plain = space.n_numeric == space.n_columns <= 2
    interest = between + _WITHIN * (parts.totals - between)
    features = np.sort(np.argsort(-interest, kind="stable")[:_MOST_FEATURES])
    points, centres = _coordinates(parts, block, features), centres[:, features]
    points = np.where(np.isnan(points), centres[block.own_labels], points)
    if is_plain:
        shares = ratio(parts.totals, parts.total)
        return Projection(features, np.eye(len(features)), shares, *_rounded(points, centres), is_plain)

    unit = math.sqrt(parts.total / parts.partition.weight) or 1.0
    mean, factors = np.nan_to_num(parts.mean[features]), space.point_factors[features]
    points, centres = (points - mean) * factors, (centres - mean) * factors
    apart = centres / unit * np.sqrt(parts.partition.clusters.sizes / parts.partition.weight)[:, None]
    around = (points - centres[block.own_labels]) / unit * np.sqrt(weights / weights.sum())[:, None]
    axes = np.linalg.eigh(apart.T @ apart + _WITHIN * (around.T @ around))[1].T[:-3:-1].round(_DIGITS + 2)
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    shares = np.minimum(np.square(np.vstack([apart, around]) @ axes.T).sum(axis=0), 1).round(_DIGITS)
    return Projection(features, axes, shares, *_rounded(points @ axes.T, centres @ axes.T), is_plain)


def _coordinates(parts: Decomposition, block: Block, features: Array) -> Array:
    width = parts.space.n_numeric
    dummies = features[features >= width]
    columns = np.searchsorted(parts.starts, dummies, side="right") - 1
    codes = block.codes[:, columns - width]
    held = np.where(codes < 0, np.nan, codes == dummies - parts.starts[columns])
    return np.hstack([block.numbers[:, features[features < width]], held])


def _rounded(points: Array, centres: Array) -> tuple[Array, Array]:
    both = np.zeros((len(points) + len(centres), 2))
    for axis, values in enumerate(np.vstack([points, centres]).T):
        low, high = np.quantile(values, [0.25, 0.75])
        extent = (high - low) or np.ptp(values) or 1
        both[:, axis] = values.round(min(_DIGITS - 1 - math.floor(math.log10(extent)), 150))
    return both[: len(points)], both[len(points) :]
