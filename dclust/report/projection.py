"""The plane of the map, and where centres and sampled rows lie on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dclust.engine.block import Array, Block
from dclust.report.means import Means

MAP_ROWS = 4000
_STRIP_VALUES = 2**21
_AXIS_FEATURES = 3
_FLAT = 1e-9  # a direction with less of the scatter than this is rounding


def map_rows(n_features: int) -> int:
    return min(MAP_ROWS, max(4 * _STRIP_VALUES // n_features, 100))


def map_of(means: Means, sample: Block | None) -> dict[str, Any]:
    """Two numeric columns are the axes themselves; else the plane is that in which centres differ most."""
    space = means.space
    if space.n_columns == space.n_numeric <= 2:
        units = np.where(means.spreads > 0, means.spreads, 1)
        plane = np.eye(space.n_numeric, 2) / units[:, None]
        axes = [means.feature(at) | {"unit": unit} for at, unit in enumerate(units)]
        kept = 1.0
    else:
        directions = _directions(means, sample)
        scatter = means.shares @ means.squared_lengths
        kept = means.shares @ ((means.scaled @ directions) ** 2).sum(axis=1) / scatter if scatter else 1.0
        plane = directions * space.point_factors[:, None]
        plane /= np.sqrt(means.variances @ plane**2).max() or 1
        axes = [{"features": _leading(means, direction)} for direction in directions.T if direction.any()]
    found = {"axes": axes, "kept": kept, "centres": ((means.points - means.overall) @ plane).round(4)}
    if sample is None or not len(sample):
        return found | {"points": None, "shapes": None}
    places = np.vstack([strip @ plane for strip in _centred(means, sample)]).round(4)
    groups = [places[sample.own_labels == cluster] for cluster in range(len(means.points))]
    shapes = [np.cov(group.T).round(8) if len(group) > 2 else np.zeros((2, 2)) for group in groups]
    return found | {"points": groups, "shapes": shapes}


def _centred(means: Means, rows: Block) -> Iterator[Array]:
    """A gap takes the mean of the row's cluster, or the row would be drawn far from those like it."""
    step = max(_STRIP_VALUES // len(means.overall), 1)
    for start in range(0, len(rows), step):
        strip = rows.take(slice(start, start + step))
        points = means.space.points(strip, np.full(len(means.overall), np.nan))
        yield np.where(np.isnan(points), means.points[strip.own_labels], points) - means.overall


def _directions(means: Means, sample: Block | None) -> Array:
    """Features x 2. Centres on a line leave the second to the rows' own widest spread."""
    # A small cluster far out would take an axis for itself and squeeze all others, so it is drawn in.
    lengths = np.sqrt(means.squared_lengths)
    usual = np.quantile(lengths, 0.75, weights=means.shares, method="inverted_cdf")
    damping = usual / np.maximum(lengths, usual) if usual > _FLAT**0.25 * lengths.max() else 1
    found = _principal(means.scaled * (damping * np.sqrt(means.shares))[:, None])
    if len(found) < 2 and sample is not None and len(sample):
        rows = next(_centred(means, sample.take(slice(400)))) * means.space.point_factors
        size = np.square(rows).sum()
        for direction in found:
            rows -= np.outer(rows @ direction, direction)
        found += _principal(rows) if np.square(rows).sum() > _FLAT * size else []
    return np.column_stack([*found, *np.zeros((2, len(means.overall)))][:2])


def _principal(rows: Array) -> list[Array]:
    """The first two axes, or fewer if the rows span fewer. The rows are rescaled in place."""
    rows /= max(rows.max(), -rows.min()) or 1
    is_wide = rows.shape[1] > len(rows)
    sizes, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    axes = []
    for size, vector in zip(sizes[::-1][:2], vectors.T[::-1], strict=False):
        if size > _FLAT * sizes.sum():
            axis = vector @ rows / np.sqrt(size) if is_wide else vector
            axes.append(axis * np.sign(axis[np.abs(axis).round(9).argmax()]))
    return axes


def _leading(means: Means, direction: Array) -> list[dict[str, Any]]:
    """The features that rise or fall most along an axis."""
    pulls = direction * means.space.point_factors * np.sqrt(means.variances)
    order = np.lexsort((-pulls, -(np.abs(pulls) / (np.abs(pulls).max() or 1)).round(9)))
    firsts = np.sort(np.unique(means.column_of[order], return_index=True)[1])[:_AXIS_FEATURES]
    return [
        means.feature(at) | {"rises": bool(pulls[at] > 0)}
        for at in order[firsts].tolist()
        if abs(pulls[at]) > 0.3 * abs(pulls[order[0]])
    ]
