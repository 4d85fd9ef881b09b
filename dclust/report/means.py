"""The clusters' means beside those of all rows: what the traits, the heat map and the map are made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.base.model import Model
from dclust.data.scaling import Space
from dclust.data.sparse_shares import by_strips
from dclust.engine.block import Array
from dclust.errors import InputError


class Names(NamedTuple):
    """In the order of a block's numbers and codes."""

    numeric: tuple[str, ...]
    categories: Mapping[str, Sequence[Any]]

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.categories]


@dataclass(frozen=True)
class Means:
    """A feature is a numeric column or a category, in the layout of a point of the space."""

    names: Names
    space: Space
    rows: Array
    weights: Array
    points: Array  # clusters x features; the overall mean where a cluster has no value
    overall: Array
    spreads: Array  # the standard deviation of each numeric column
    deviations: Array | None = None  # and within each cluster, if the rows were seen
    is_modal: bool = False  # points mark the commonest categories, whose shares are unknown

    @classmethod
    def of_model(cls, model: Model) -> Self:
        """Estimate the means from a model's centres, as if each column had an equal part of the inertia."""
        if model.centres is None:
            raise InputError("the model has no centres, so only its input can describe the clusters")
        names, sizes = Names(model.columns.numeric, model.columns.categories), model.sizes
        space, points, inertia = model.centres.space, model.centres.points, model.inertia_ or 0.0
        weights = sizes if model.fitted_weights is None else model.fitted_weights
        weights = weights if weights.any() else np.ones(len(points))
        overall, width = np.average(points, 0, weights), space.n_numeric
        between = np.average((points - overall)[:, :width] ** 2, 0, weights)
        within = np.sqrt(max(inertia, 0) / weights.sum() / space.n_columns)
        spreads = np.hypot(np.sqrt(between), within / np.where(space.factors > 0, space.factors, np.inf))
        is_modal = bool(np.isin(points[:, width:], (0, 1)).all())
        return cls(names, space, sizes, weights, points, overall, spreads, None, is_modal)

    @cached_property
    def shares(self) -> Array:
        return np.asarray(self.weights / (self.weights.sum() or 1))

    @cached_property
    def scaled(self) -> Array:
        """The points as the distance sees them, about the overall mean."""
        scaled = self.points - self.overall
        return np.asarray(np.multiply(scaled, self.space.point_factors, out=scaled))

    @cached_property
    def squared_lengths(self) -> Array:
        """Of the scaled points."""
        return by_strips(self.points.shape, lambda strip: np.square(self.scaled[strip]).sum(axis=1))

    @cached_property
    def column_of(self) -> Array:
        """For each feature."""
        counts = [1] * self.space.n_numeric + [count + 1 for count in self.space.category_counts]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def effects(self) -> Array:
        """How far each mean is from the overall one, in standard deviations.

        For shares it is Cohen's h, which unlike a z-score stays modest for a rare category.
        """
        width = self.space.n_numeric
        spreads, usual = np.where(self.spreads > 0, self.spreads, np.inf), _angles(self.overall[width:])

        def of_clusters(strip: slice) -> Array:
            numbers = (self.points[strip, :width] - self.overall[:width]) / spreads
            return np.hstack([numbers, _angles(self.points[strip, width:]) - usual])

        return by_strips(self.points.shape, of_clusters)

    @cached_property
    def variances(self) -> Array:
        shares = self.overall[self.space.n_numeric :]
        return np.concatenate([self.spreads**2, shares * (1 - shares)])

    def by_column(self, values: Array) -> Array:
        return np.bincount(self.column_of, values, self.space.n_columns)

    def feature(self, at: int) -> dict[str, Any]:
        column = self._columns[self.column_of[at]]
        known = {"column": column, "overall": float(self.overall[at])}
        if at < self.space.n_numeric:
            return known | {"category": None, "spread": float(self.spreads[at])}
        code = at - int(np.searchsorted(self.column_of, self.column_of[at]))
        return known | {"category": [*self.names.categories[column], "another"][code], "spread": None}

    @cached_property
    def _columns(self) -> list[str]:
        return self.names.columns


def _angles(shares: Array) -> Array:
    return np.asarray(2 * np.arcsin(np.sqrt(np.clip(shares, 0, 1))))
