"""What an estimator's methods accept, as a Dataset."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from dclust.data import opening
from dclust.data.arrays.lazy_arrays import rows_of_xarray
from dclust.data.arrays.opening import is_instance
from dclust.data.dataset import Dataset
from dclust.data.frames import as_frame, is_frame, parse_frame
from dclust.data.matrices.counts import with_all_counts
from dclust.data.options import ReadOptions
from dclust.data.schema import Schema
from dclust.data.tables.names import matches
from dclust.engine.sources import is_lazy
from dclust.engine.table import StoredArray
from dclust.errors import InputError

_BY_CHOICE = ("ignored", "weights")  # reasons for leaving a column out that the user gave


def as_dataset(
    X: Any, sample_weight: Any, estimator: Any, like: Schema | None = None, *, of_counts: bool = False
) -> Dataset:
    """Open any input: with `like` in a fitted model's columns, and with `of_counts` as a table of counts."""
    X = as_frame(X)
    dataset = _open(X, estimator, like)
    if of_counts:
        dataset = with_all_counts(dataset, X, ReadOptions())
    dataset = opening.told(dataset, X)
    if sample_weight is None:
        return dataset
    if dataset._table.weights is not None:
        raise InputError(
            "sample_weight is given, but the dataset has a column of weights; drop one of the two"
        )
    return replace(
        dataset, _table=replace(dataset._table, weights=_weights(as_frame(sample_weight), dataset))
    )


def _open(X: Any, estimator: Any, like: Schema | None) -> Dataset:
    if isinstance(X, Dataset) and like is None:
        return X
    if like is not None and isinstance(X, Dataset) and (again := _with_left_out_columns(X, like)):
        return again
    if is_frame(X):
        return opening.open_frame(X, like)
    if isinstance(X, Dataset | str | os.PathLike | np.ma.MaskedArray) or _is_stored(X):
        return opening.open_dataset(X, ReadOptions(), like)
    try:
        array = check_array(X, dtype="numeric", ensure_all_finite=False, estimator=estimator)
    except ValueError as error:
        if (frame := frame_of_text(X)) is not None:
            return opening.open_frame(frame, like)
        raise InputError(" ".join(str(error).split())) from error
    if like is not None and array.shape[1] not in (len(like.columns), like.source_width):
        raise InputError(
            f"X has {array.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{len(like.columns)} features as input; give the columns that it was fitted on"
        )
    return opening.open_dataset(array, ReadOptions(), like)


def _with_left_out_columns(dataset: Dataset, like: Schema) -> Dataset | None:
    """Read a table again if opening it left out a column of the model, say as constant in these rows."""
    described = getattr(dataset, "_report", {}).get("columns", ())
    left_out = [column["name"] for column in described if column["left_out"] not in (None, *_BY_CHOICE)]
    if not left_out or dataset._schema == like:
        return None
    found = matches(like.columns, dataset.columns)
    if not matches([name for name in like.columns if name not in found], left_out):
        return None
    return read_again(dataset, like)


def read_again(dataset: Dataset, like: Schema | None, **changes: Any) -> Dataset | None:
    """Read a Dataset's files or frame for a model, or with other options. Return None if it has neither."""
    before = getattr(dataset, "_options", ReadOptions())
    options = replace(before, **changes)
    if (frame := getattr(getattr(dataset, "_source", None), "frame", None)) is not None:
        return parse_frame(frame, options, like)
    if getattr(dataset, "_files", ()) and dataset._recipe.get("options") == before.to_json():
        return opening.reopen(dataset._recipe | {"options": options.to_json()}, options.storage_options, like)
    return None


def _is_stored(X: Any) -> bool:
    return is_lazy(X) or is_instance(X, "zarr", "Array") or is_instance(X, "zarr", "Group")


def frame_of_text(X: Any) -> Any:
    """An array that holds text is a table with numbered columns."""
    try:
        array = np.asarray(X)
    except ValueError:
        return None
    if array.dtype.kind not in "OU" or array.ndim != 2 or not array.size:
        return None
    try:
        import pandas as pd
    except ImportError as error:
        raise InputError(
            "input: an array that holds text is read through pandas; pip install pandas"
        ) from error
    return pd.DataFrame(array).infer_objects()


def _weights(given: Any, dataset: Dataset) -> Any:
    if hasattr(given, "to_dask_array"):
        given = given.to_dask_array()
    if is_instance(given, "zarr", "Array"):
        from dclust.data.arrays.zarr_store import values_of, zarr_rows

        given = values_of(zarr_rows(given, "sample_weight"))
    if is_instance(given, "xarray", "DataArray"):
        given = rows_of_xarray(given)
    if is_lazy(given) or isinstance(given, StoredArray):
        return given
    try:
        weights = np.asanyarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight is not numbers ({error}); give one number for each row") from error
    return weights if weights.ndim else np.broadcast_to(weights, dataset.n_rows)
