"""Whatever the methods of an estimator are given, whole or in batches, becomes a Dataset here.

`as_dataset` is the way in for `fit`, `predict` and the metrics. `first_batch` and `revised` serve
`partial_fit`, where the first batch of a table may not show its columns as they really are.
"""

import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array

from dclust.data.dataset import NOT_TICKED, Dataset, Schema, positional_names
from dclust.data.options import ReadOptions, listed, quoted
from dclust.data.views import slice_of
from dclust.engine.arrays import is_lazy
from dclust.engine.block import StoredArray
from dclust.engine.sparse import is_sparse_matrix
from dclust.errors import DclustWarning, InputError
from dclust.io.arrays import is_instance, load_h5py, rows_of_xarray
from dclust.io.frames import as_frame, holds_only_numbers, is_frame
from dclust.io.open import open_dataset, open_frame, read_again, warn_of_notices
from dclust.io.sparse.open import is_sparse_object
from dclust.io.text import Missing, codes_among, distinct_names, is_date, is_number, matches

_BY_CHOICE = ("ignored", "weights")  # reasons for leaving a column out that the user gave
MIN_ROWS_TO_JUDGE = 50  # in fewer, any column may look like an identifier
MANY_VALUES = 20  # a column with more different numbers than this, and than words, is numeric

# Rows as users give them: an array or a frame, an opened Dataset, or the paths or URLs of files.
DataLike = ArrayLike | Dataset | os.PathLike[str] | list[os.PathLike[str]]


def as_dataset(
    X: Any, sample_weight: Any, estimator: Any, like: Schema | None = None, *, of_counts: bool = False
) -> Dataset:
    """Open any input: with `like` in a fitted model's columns, and with `of_counts` as a table of counts."""
    X = as_frame(X)
    dataset = _open(X, estimator, like)
    if of_counts:
        dataset = with_all_counts(dataset, X, ReadOptions())
    dataset = warn_of_notices(dataset, X)
    if sample_weight is None:
        return dataset
    if dataset.table.weights is not None:
        raise InputError(
            "sample_weight is given, but the dataset has a column of weights; drop one of the two"
        )
    return replace(dataset, table=replace(dataset.table, weights=_weights(as_frame(sample_weight), dataset)))


def _open(X: Any, estimator: Any, like: Schema | None) -> Dataset:
    """Open an estimator's input. An array in memory is checked as scikit-learn checks it."""
    if isinstance(X, Dataset) and like is None:
        return X
    if like is not None and isinstance(X, Dataset) and (again := _with_left_out_columns(X, like)):
        return again
    if is_instance(X, "h5py", "Dataset") and X.dtype.kind in "biuf":
        X = load_h5py(X)  # programs count on NumPy results for it; `dclust.open` streams it instead
    if is_frame(X):
        return open_frame(X, like)
    if is_sparse_object(X):
        _check_width(X.shape if is_sparse_matrix(X) else (), like, estimator)
        return open_dataset(X, ReadOptions(), like)
    if like and like.vocabulary and not isinstance(X, Dataset | str | os.PathLike):
        from dclust.io.documents.open import open_texts

        return open_texts(X, like)
    is_cube = like is not None and like.feature_dims and getattr(X, "ndim", 0) > 2
    if isinstance(X, Dataset | str | os.PathLike | np.ma.MaskedArray) or _is_stored(X) or is_cube:
        return open_dataset(X, ReadOptions(), like)
    try:
        array = _checked(X, estimator)
    except ValueError as error:
        if (frame := frame_of_text(X)) is not None:
            return open_frame(frame, like)
        raise InputError(" ".join(str(error).split())) from error
    _check_width(array.shape, like, estimator)
    return open_dataset(array, ReadOptions(), like)


def _check_width(shape: tuple[int, ...], like: Schema | None, estimator: Any) -> None:
    """Raise an InputError in scikit-learn's words if rows of this shape cannot be those of a model."""
    if like is not None and len(shape) == 2 and shape[1] not in (len(like.columns), like.source_width):
        raise InputError(
            f"X has {shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{len(like.columns)} features as input; give the columns that it was fitted on"
        )


def _checked(X: Any, estimator: Any) -> Any:
    """Return rows in memory as an array of numbers, or raise scikit-learn's ValueError."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X  # the check would find nothing, and takes longer than labeling a row
    return check_array(X, dtype="numeric", ensure_all_finite=False, estimator=estimator)


def _with_left_out_columns(dataset: Dataset, like: Schema) -> Dataset | None:
    """Read a table again if opening it left out a column of the model, say as constant in these rows."""
    described = dataset.parse_report.get("columns", ())
    left_out = [column["name"] for column in described if column["left_out"] not in (None, *_BY_CHOICE)]
    if not left_out or dataset.schema == like:
        return None
    found = matches(like.columns, dataset.columns)
    if not matches([name for name in like.columns if name not in found], left_out):
        return None
    return read_again(dataset, like)


def _is_stored(X: Any) -> bool:
    """Tell whether an array's values lie outside memory, so that it must not be converted as a whole."""
    return is_lazy(X) or is_instance(X, "zarr", "Array") or is_instance(X, "zarr", "Group")


def frame_of_text(X: Any) -> Any:
    """Return an array that holds text as a frame with numbered columns, or None for any other input."""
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
    """Return `sample_weight` as a vector, which stays lazy if it is."""
    if (grid := dataset.table.grid) and (is_instance(given, "xarray", "DataArray") or np.ndim(given) > 1):
        from dclust.io.cubes.sources import values_on

        return values_on(grid, given, "sample_weight")
    if hasattr(given, "to_dask_array"):
        given = given.to_dask_array()
    if is_instance(given, "zarr", "Array"):
        from dclust.io.formats.zarr import values_of, zarr_rows

        given = values_of(zarr_rows(given, "sample_weight"))
    if is_instance(given, "xarray", "DataArray"):
        given = rows_of_xarray(given)
    if is_lazy(given) or isinstance(given, StoredArray):
        return given
    try:
        weights = np.asanyarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"sample_weight does not hold numbers ({error}); give one number for each row"
        ) from error
    return weights if weights.ndim else np.broadcast_to(weights, dataset.n_rows)


def with_all_counts(dataset: Dataset, source: Any, options: ReadOptions) -> Dataset:
    """Return a contingency table with all its columns of numbers, reading the source again if need be.

    Opening it as an ordinary table may have left some out. Columns of text name the rows, and so may the
    first column.
    """
    described = dataset.parse_report.get("columns")
    if not described or options.columns is not None or isinstance(source, Dataset):
        return dataset
    offered = [column for column in described if column["left_out"] not in ("ignored", "weights", "empty")]
    counts = [column["name"] for column in offered if column["mean"] is not None]
    if described[0]["name"] in counts[:1] and _names_rows(described[0], dataset):
        del counts[0]
    if not counts or counts == dataset.columns:
        return dataset
    kept = open_dataset(source, replace(options, columns=tuple(counts)))
    names = [column["name"] for column in offered if column["name"] not in counts]
    notices = [f"Left out {listed(names)}, as the names of the rows."] * bool(names)
    return kept.with_notices(kept.notices + notices)


def _names_rows(first: dict[str, Any], dataset: Dataset) -> bool:
    """Tell whether the first column names the rows: as an identifier, or by repeating the header."""
    if first["kind"] == "identifier":
        return True
    numeric = dataset.schema.numeric
    if not first["used"] or dataset.n_rows != len(numeric) - 1:
        return False
    values = slice_of(dataset.table.numeric, 0, dataset.n_rows)[:, 0]
    return {f"{value:.15g}" for value in values} == set(numeric[1:])


def first_batch(X: Any, centers: Any = None, *, keep_empty: bool = True) -> Any:
    """Return the batch with the columns that a fit would leave out only because they have not varied yet.

    An empty column counts as numeric for now. With `centers`, it is kept if they name it, and has their kind.
    """
    table = _as_table(X)
    if not _may_hold_text(table):
        return X
    dataset = table if isinstance(table, Dataset) else _open_batch(table)
    reasons = ["constant", *["empty"] * keep_empty]
    if is_instance(table, "pandas", "DataFrame") and len(table) < MIN_ROWS_TO_JUDGE:
        reasons += ["identifier", "row number", "free text"]
    described = dataset.parse_report.get("columns", ())
    added = {column["name"]: column for column in described if column["left_out"] in reasons}
    empty = [name for name, column in added.items() if column["left_out"] == "empty"]
    if centers is not None:
        named = set(getattr(as_frame(centers), "columns", ()))
        added = {name: column for name, column in added.items() if name not in empty or name in named}
    if not added:
        return dataset
    texts = [
        name
        for name, column in added.items()
        if column["kind"] == "categorical" or (column["mean"] is None and name not in empty)
    ]
    used = {*dataset.columns, *added}
    schema = replace(
        dataset.schema,
        columns=tuple(column["name"] for column in described if column["name"] in used),
        categories=dataset.schema.categories | dict.fromkeys(texts, ()),
    )
    schema = revised(schema, dataset, growing=texts)
    if centers is not None:
        schema = revised(schema, centers, empty=[name for name in empty if name in added], growing=())
    if (wider := read_again(dataset, schema)) is None:
        return dataset
    outdated = tuple(f"Left out as {reason}" for reason in reasons)
    notices = () if dataset is X else (note for note in dataset.notices if not note.startswith(outdated))
    return wider.with_notices(notices)


def _open_batch(table: Any) -> Dataset:
    """Open a first batch, with all columns but dates if the readers would leave none."""
    try:
        return open_dataset(table, ReadOptions())
    except InputError:  # in a few rows, every column may look unfit
        if not is_instance(table, "pandas", "DataFrame"):
            raise
        named = all(isinstance(label, str) for label in table.columns)
        names = distinct_names(table.columns) if named else positional_names(len(table.columns))
        columns = zip(names, table.head().items(), strict=True)
        wanted = [name for name, (_, cells) in columns if not any(is_date(str(cell)) for cell in cells)]
        with suppress(InputError):
            return open_dataset(table, ReadOptions.of(columns=wanted))
        raise


def revised(
    schema: Schema,
    X: Any,
    *,
    growing: Collection[str],
    empty: Collection[str] = (),
    constant: Mapping[str, str] = MappingProxyType({}),
) -> Schema:
    """Return the schema with what a batch adds. What is wrong with the batch is left for its reading to tell.

    The `growing` columns take its new categories. If it has text in a column that was `empty` so far, or in
    one that held a `constant` number, that column becomes categorical. An empty column that turns out to hold
    dates, identifiers or vectors is left out, with a warning.
    """
    names = [*growing, *empty, *constant]
    if not names or not (schema.categories or _may_hold_text(_as_table(X))):
        return schema
    offered, n_rows = _texts_in(_as_table(X), list(dict.fromkeys(names)))
    found = matches(names, list(offered))
    categories, dropped = dict(schema.categories), []
    for name in dict.fromkeys(names):
        texts = [text for text in offered.get(found.get(name, ""), ()) if text != NOT_TICKED]
        if name in empty and name not in categories:
            is_split = not texts and any(other.startswith((f"{name}[", f"{name}.")) for other in offered)
            if is_split or _are_dates_or_identifiers(texts, n_rows):
                dropped.append(name)
            elif _are_categories(texts):
                categories[name] = ()
        elif name in constant and _are_categories([text for text in texts if text not in ("true", "false")]):
            categories[name] = (constant[name],)
        if name in categories and texts:
            old = categories[name]
            new = np.array(texts, object)[codes_among(old, texts) == len(old)]
            # A column that gains a second label was no tick box.
            categories[name] = tuple(sorted({*old, *new} - {NOT_TICKED})) if len(new) else old
    for name in dropped:
        message = f"Left out {quoted(name)}: it was empty, and now holds dates, identifiers or vectors."
        warnings.warn(message, DclustWarning, stacklevel=4)
    columns = tuple(name for name in schema.columns if name not in dropped)
    return replace(schema, columns=columns, categories=categories)


def _texts_in(table: Any, names: list[str]) -> tuple[dict[str, list[str]], int]:
    """Return the different texts of each of these columns that has any, and the number of rows."""
    with suppress(InputError):
        requested: dict[str, Any] = {"columns": tuple(names), "categorical": tuple(names), "ignore": ()}
        is_partial = isinstance(table, Dataset) and len(matches(names, table.columns)) < len(names)
        again = read_again(table, None, weights=None, **requested) if is_partial else None
        dataset = again or open_dataset(table, ReadOptions(**requested))
        return dataset.categories, dataset.n_rows
    return {}, 0


def _words_among(texts: list[str]) -> list[str]:
    missing = Missing.of(())
    return [text for text in texts if not is_number(text) and not missing.covers(text)]


def _are_categories(texts: list[str]) -> bool:
    """Tell whether these are a categorical column's values. A few words among many numbers are faults."""
    n_words = len(_words_among(texts))
    return n_words > 0 and len(texts) - n_words <= max(MANY_VALUES, n_words)


def _are_dates_or_identifiers(texts: list[str], n_rows: int) -> bool:
    words = _words_among(texts)
    seldom_repeat = n_rows >= MIN_ROWS_TO_JUDGE and len(words) > n_rows / 2
    return seldom_repeat or sum(map(is_date, words)) > len(texts) / 2


def _may_hold_text(table: Any) -> bool:
    if is_frame(table):
        return not holds_only_numbers(table)
    if isinstance(table, Dataset):
        return table.tabular
    return isinstance(table, str | os.PathLike)


def _as_table(X: Any) -> Any:
    """Return the input as a frame if it is one of any library, or an array that holds text."""
    frame = frame_of_text(X) if isinstance(X, list | tuple | np.ndarray) else None
    has_text = frame is not None and any(isinstance(value, str) for value in frame.to_numpy().flat)
    return frame if has_text else as_frame(X)
