"""These models label a row by its nearest center, and these estimators measure rows against centers."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dclust.algorithms.lloyd import Inertia
from dclust.base.distances import ClusterDistances
from dclust.base.estimator import Estimator, M
from dclust.base.model import Model, required
from dclust.base.storage import record
from dclust.data.centers import Centers
from dclust.engine.block import Array
from dclust.engine.per_row import Labeled, RowFunction, shaped_like
from dclust.errors import InputError
from dclust.io.frames import as_frame


@record
class CentroidModel(Model):
    """A model in which each row belongs to the cluster of its nearest center."""

    def predictor(self) -> RowFunction:
        return required(self.centers).labels


class CentroidEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator[M]):  # type: ignore[misc]
    """An estimator whose model has centers, which gives it `transform`, `kneighbors` and `score`."""

    _transform_is_squared: ClassVar[bool] = False

    def get_model(self) -> M:
        """Return the fitted model, with any change that the user has made to `cluster_centers_`.

        scikit-learn allows such changes, so they are honored for numeric columns.
        """
        model = super().get_model()
        fitted = model.cluster_centers_
        if (
            fitted is None
            or fitted is self.cluster_centers_
            or _are_equal(np.asarray(self.cluster_centers_), fitted)
        ):
            return model
        if model.columns.category_counts:
            raise InputError(
                "cluster_centers_ was changed, which categories do not allow; fit with it as init"
            )
        points = model.columns.block_of(self.cluster_centers_, "cluster_centers_").numeric
        return replace(
            model, centers=Centers(required(model.centers).scaling, points), n_clusters_=len(points)
        )

    @property
    def _n_features_out(self) -> int:
        return self._model.n_clusters_

    def transform(self, X: Any) -> Any:
        """Measure each row's distance to each center.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        distances : array of shape (n_samples, n_clusters)
            The distances after scaling, or NaN for a row with no values. It is a NumPy array for input in
            memory, and otherwise a Dask array.
        """
        table, distances = self._table_of(X), self.distances()
        return self._per_row(table, distances.to_all, np.float64, len(distances.clusters))

    def kneighbors(self, X: Any, n_neighbors: int = 5) -> tuple[Any, Any]:
        """Find the nearest clusters of each row, exactly, and without measuring all rows at once.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.
        n_neighbors : int, default=5
            How many clusters to find for each row. It is at most the number of clusters.

        Returns
        -------
        distances : array of shape (n_samples, n_neighbors)
            The least values that `transform` gives for each row, in rising order.
        labels : array of shape (n_samples, n_neighbors)
            The numbers of those clusters, the lower one first in a tie, or -1 for a row with no values. Both
            are NumPy arrays for input in memory. Otherwise they are Dask arrays, and
            `dask.compute(distances, labels)` reads the input once for both.
        """
        table, neighbors = self._table_of(X), self.distances().neighbors(n_neighbors)
        both = self._as_rows(table, neighbors, np.float64, 2 * int(n_neighbors))
        distances, labels = both[:, :n_neighbors].copy(), both[:, n_neighbors:].astype(np.int32)
        return shaped_like(table, distances, None, "neighbor"), shaped_like(table, labels, None, "neighbor")

    def distances(self) -> ClusterDistances:
        """Return how the fitted model measures a block's rows against its clusters."""
        model = self.get_model()
        model.require_features()
        if model.columns.as_directions:  # the cosine of a row with no direction is 0
            return ClusterDistances(required(model.centers), if_empty=1)
        return ClusterDistances(required(model.centers), takes_root=not self._transform_is_squared)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Return minus the inertia of these rows, so that higher is better.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, from 0. A weight of 2 counts as two copies of the row.

        Returns
        -------
        score : float
            Minus the weighted sum of squared distances from the rows to the centers of their clusters.
        """
        table, model = self._table_of(X, sample_weight), self.get_model()
        with self._single_pass(table) as executor:
            return -executor.reduce(Labeled(model.predictor(), Inertia(required(model.centers)))).inertia

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> Any:
        """Cluster the rows, and measure their distances to the centers.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            A NumPy, Dask or Zarr array, a data frame of pandas, Dask, polars or Arrow, or what `dclust.open`
            returns. It is a square matrix if the metric or the affinity is "precomputed".
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        **fit_params : dict
            Further arguments of `fit`, such as `sample_weight`.

        Returns
        -------
        distances : array of shape (n_samples, n_clusters)
            The distances after scaling, or NaN for a row with no values. It is a NumPy array for input in
            memory, and otherwise a Dask array.
        """
        X = as_frame(X)  # an Arrow stream can be read only once
        return super().fit_transform(X, y, **fit_params)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input's columns, which are only checked. They may include columns that the fit
            left out.

        Returns
        -------
        names : ndarray of str of shape (n_clusters,)
            Names such as "kmeans0", "kmeans1" and so on.
        """
        check_is_fitted(self)
        is_known = input_features is not None and self._model.columns.are_among(input_features)
        return super().get_feature_names_out(None if is_known else input_features)


def _are_equal(first: Array, second: Array) -> bool:
    """Tell whether two arrays of numbers or objects are equal, where NaN equals NaN."""
    if first.shape != second.shape:
        return False
    return bool(((first == second) | ((first != first) & (second != second))).all())
