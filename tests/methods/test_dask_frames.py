"""Lazy results fit the Dask frame that they came from, and stay out of pickles."""

import pickle
from copy import copy, deepcopy

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust import KMeans
from dclust.base.registry import METHODS
from tests.methods.contract import CASES
from tests.support import blobs

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
ROWS = blobs(160, 3, 4, spread=2)[0]
NUMBERS = pd.DataFrame(ROWS, columns=["a", "b", "c"])
MIXED = NUMBERS.assign(plan=[*"wxyz"] * 40)


def uneven(frame):
    """Its second partition is empty, and its graph cannot be pickled."""
    lazy = dd.from_pandas(frame, npartitions=4)
    return lazy.map_partitions(lambda part: part[(part.index < 33) | (part.index >= 85)])


def assigned(lazy, labels):
    return lazy.assign(cluster=labels).compute()["cluster"].to_numpy()


@pytest.mark.parametrize("name", METHODS)
def test_labels_join_their_frame_and_the_model_is_pickled(name):
    case = CASES[name]
    lazy = uneven(NUMBERS.rank().floordiv(50) if case.reads_categories else NUMBERS)
    model = case.estimator().fit(lazy)
    np.testing.assert_array_equal(assigned(lazy, model.labels_), model.labels_.compute())
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(assigned(lazy, loaded.predict(lazy)), model.predict(lazy.compute()))


@pytest.mark.parametrize("columns", [["a", "b"], ["b", "plan"]])
@pytest.mark.parametrize(("stored", "opened"), [(False, True), (True, False)])
def test_partitions_are_kept(stored, columns, opened, tmp_path):
    lazy = uneven(MIXED)
    if stored:  # Dask joins the partitions of Parquet files when few of their columns are read
        wide = MIXED.assign(**{f"other{at}": ROWS[:, 0] + at for at in range(12)})
        dd.from_pandas(wide, npartitions=6).to_parquet(tmp_path)
        lazy = dd.read_parquet(tmp_path)
    X = dclust.open(lazy[columns]) if opened else lazy[columns]
    model, expected = KMeans(4).fit(X), KMeans(4).fit(lazy[columns].compute()).labels_
    for labels in (model.labels_, model.predict(X), model.predict(lazy)):
        np.testing.assert_array_equal(assigned(lazy, labels), expected)
        np.testing.assert_array_equal(assigned(lazy[columns], labels), expected)
    stream = dclust.IncrementalKMeans(4).partial_fit(X)
    np.testing.assert_array_equal(assigned(lazy, stream.labels_), stream.labels_.compute())


def test_a_pickle_holds_no_input_but_a_copy_keeps_its_labels():
    rows = blobs(5000, 8, 3)[0]
    array = da.from_array(rows, chunks=(1000, 8))
    for source in (array, dclust.open(array), dd.from_pandas(pd.DataFrame(rows), npartitions=3)):
        model = KMeans(3).fit(source)
        assert len(pickle.dumps(model)) < rows.nbytes / 20
        assert copy(model).labels_ is deepcopy(model).labels_ is model.labels_


def test_labels_of_a_stored_array_are_pickled_as_its_location(tmp_path):
    zarr.save_array(tmp_path / "rows.zarr", ROWS)
    loaded = pickle.loads(pickle.dumps(KMeans(4).fit(tmp_path / "rows.zarr")))
    np.testing.assert_array_equal(loaded.labels_, KMeans(4).fit(ROWS).labels_)


def test_labels_of_a_frames_values_join_the_frame():
    lazy = uneven(NUMBERS)
    model = KMeans(3).fit(lazy.values)
    expected = KMeans(3).fit(lazy.compute()).labels_
    np.testing.assert_array_equal(assigned(lazy, model.labels_), expected)
    np.testing.assert_array_equal(assigned(lazy, model.predict(lazy.to_dask_array())), expected)
