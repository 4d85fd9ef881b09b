"""Estimators whose result is a centre for each cluster."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dclust.data.centres import Centres
from dclust.data.frames import as_frame
from dclust.data.geometry import Geometry
from dclust.data.scaling import Space
from dclust.data.sums import ClusterSums, ClusterWeights
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Together
from dclust.errors import DclustWarning, InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.kmeans.errors import Inertia
from dclust.methods.storage import Saved


def too_few_distinct_rows(empty: int, count: int) -> str:
    return (
        f"{empty:,} of the {count:,} clusters are empty, most likely because the data have "
        f"only {count - empty:,} distinct rows; ask for fewer clusters"
    )


def found_centres(
    geometry: Geometry,
    centres: Centres,
    label: RowFunction,
    results: dict[str, Any],
    explain_empty: Callable[[int, int], str | None] = too_few_distinct_rows,
    /,
    **arrays: Array,
) -> Found:
    """`results` become attributes, in JSON's types. They and the arrays are saved with the model."""

    def conclusion() -> Plan[Saved]:
        weighing = [ClusterWeights(len(centres))] if geometry.profile.weight_range else []
        (inertia, sizes), *weights = yield Together([Inertia(centres), *weighing])
        if (empty := int(np.count_nonzero(sizes == 0))) and (doubt := explain_empty(empty, len(centres))):
            warnings.warn(doubt, DclustWarning, stacklevel=2)
        space = {"factors": centres.space.factors, "share_weights": centres.space.share_weights}
        own = {"points": centres.points, "sizes": sizes} | ({"fitted_weights": weights[0]} if weights else {})
        return Saved({"results": results | {"inertia_": inertia}}, arrays | space | own)

    return Found(label, len(centres), geometry, conclusion())


def found_partition(
    geometry: Geometry,
    label: RowFunction,
    count: int,
    results: dict[str, Any],
    explain_empty: Callable[[int, int], str | None] = too_few_distinct_rows,
    /,
    **arrays: Array,
) -> Found:
    """For a method that labels rows in its own way. The centres only describe its clusters."""

    def conclusion() -> Plan[Saved]:
        sums = yield ClusterSums(geometry.summing, count)
        centres = geometry.centres(geometry.best_points(sums, geometry.grand_centre))
        return (
            yield from found_centres(geometry, centres, label, results, explain_empty, **arrays).conclusion
        )

    return Found(label, count, geometry, conclusion())


class CentroidClusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Clusterer):  # type: ignore[misc]
    _transform_is_squared: ClassVar[bool] = False

    def _adopt(self, state: Saved) -> None:
        arrays, columns = state.arrays, self._columns
        space = Space(arrays["factors"], arrays["share_weights"], columns.category_counts)
        n_numeric, n_shares = len(columns.numeric), sum(count + 1 for count in space.category_counts)
        widths = (space.n_numeric, len(space.share_weights), arrays["points"].shape[1])
        if widths != (n_numeric, n_shares, n_numeric + n_shares):
            raise ValueError("its columns are not those of its arrays")
        self._centres = Centres(space, arrays["points"])
        self.n_clusters_ = self._n_features_out = len(self._centres)
        self.cluster_sizes_ = arrays["sizes"]
        self.cluster_centers_ = columns.rows_of(self._centres.points, space)

    def _current_centres(self) -> Centres:
        """As in scikit-learn, a user may change the numeric centres of a fitted model."""
        fitted = self._columns.rows_of(self._centres.points, self._centres.space)
        if np.array_equal(self.cluster_centers_, fitted, equal_nan=fitted.dtype != object):
            return self._centres
        if self._columns.category_counts:
            raise InputError(
                "cluster_centers_ was changed, which categories do not allow; fit with it as init"
            )
        return Centres(
            self._centres.space, self._columns.block_of(self.cluster_centers_, "cluster_centers_").numbers
        )

    def _labeller(self) -> RowFunction:
        return self._current_centres().labels

    def _points(self) -> tuple[Space, Array]:
        centres = self._current_centres()
        return centres.space, centres.points

    def transform(self, X: Any) -> Any:
        """Each row's distance to each centre, after scaling; NaN for a row with no values."""
        table, centres = self._table_of(X), self._current_centres()
        if self._columns.as_directions:  # the cosine of a row with no direction is 0
            distances = _Distances(centres, squared=True, if_empty=1)
        else:
            distances = _Distances(centres, self._transform_is_squared)
        return self._per_row(table, distances, np.float64, len(centres))

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> Any:
        """Fit, and return the distances of the same rows. An Arrow stream is read once for both."""
        return super().fit_transform(as_frame(X), y, **fit_params)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns of `transform`. `input_features` may hold columns that the fit left out."""
        check_is_fitted(self)
        is_known = input_features is not None and self._columns.are_among(input_features)
        return super().get_feature_names_out(None if is_known else input_features)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Minus the inertia of these rows."""
        table, centres = self._table_of(X, sample_weight), self._current_centres()
        with Job(table, self._work_per_row(self._columns), single_pass=True) as job:
            return -job.reduce(Labelled(self._labeller(), Inertia(centres))).inertia

    def _current_state(self) -> Saved:
        return self._state._replace(arrays=self._state.arrays | {"points": self._current_centres().points})


@dataclass(frozen=True)
class _Distances:
    centres: Centres
    squared: bool
    if_empty: float = np.nan

    def __call__(self, block: Block) -> Array:
        distances = np.ascontiguousarray(self.centres.to_all(block))
        distances[~block.has_values()] = self.if_empty
        return distances if self.squared else np.sqrt(distances, out=distances)
