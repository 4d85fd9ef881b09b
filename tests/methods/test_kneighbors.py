import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import dclust
from dclust.errors import InputError
from tests.support import block_of


def grid_rows(gaps=True):
    """Rows of small whole numbers, of which some are equal and one has no values."""
    rng = np.random.default_rng(0)
    rows = rng.integers(1, 5, (300, 4)).astype(float)
    if gaps:
        rows[rng.random(rows.shape) < 0.1], rows[7] = np.nan, np.nan
    return rows


def mixed_frame():
    frame = pd.DataFrame(grid_rows(), columns=list("abcd"))
    return frame.astype({"c": "category", "d": "category"})


CASES = {
    "kmeans": (dclust.KMeans(9), grid_rows()),
    "cosine": (dclust.KMeans(9, metric="cosine"), grid_rows()),
    "mixed": (dclust.KMeans(9, scale="zscore"), mixed_frame()),
    "kprototypes": (dclust.KPrototypes(9), mixed_frame()),
    "kmodes": (dclust.KModes(9), grid_rows()),
    "fuzzy": (dclust.FuzzyKMeans(9, max_iter=3), grid_rows()),
    "medoids": (dclust.KMedoids(9, metric="manhattan"), grid_rows()),
    "tree": (dclust.AgglomerativeClustering(9), grid_rows(gaps=False)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_neighbors_are_the_least_of_transform(name):
    estimator, rows = CASES[name]
    everything = estimator.fit(rows).transform(rows)
    is_empty = estimator.predict(rows) < 0
    for count in (1, 4, 9):
        distances, labels = estimator.kneighbors(rows, count)
        assert (distances.dtype, labels.dtype) == (np.float64, np.int32)
        np.testing.assert_array_equal(distances, np.sort(everything)[:, :count])
        np.testing.assert_array_equal(np.take_along_axis(everything, labels, axis=1), distances)
        assert (labels[is_empty] == -1).all()
        assert (np.diff(np.sort(labels[~is_empty])) > 0).all()
        if name in ("kmodes", "medoids"):  # their distances tie exactly, and no root is taken
            expected = np.argsort(everything, kind="stable")[:, :count]
            np.testing.assert_array_equal(labels[~is_empty], expected[~is_empty])
        if name != "tree":
            np.testing.assert_array_equal(labels[:, 0], estimator.predict(rows))


@pytest.mark.parametrize("name", ["kmeans", "fuzzy"])
def test_the_distance_to_the_own_cluster_is_that_of_transform(name):
    estimator, rows = CASES[name]
    labels = estimator.fit(rows).labels_
    own = estimator.distances().to_own(block_of(rows).labeled(labels))
    np.testing.assert_array_equal(own, estimator.transform(rows)[np.arange(len(rows)), labels])


def test_lazy_input_gives_lazy_neighbors_from_one_read():
    rows, reads = grid_rows(), []
    model = dclust.KMeans(9).fit(rows)

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    lazy = model.kneighbors(da.from_array(rows, chunks=(70, 4)).map_blocks(read, meta=rows[:0]), 3)
    assert not reads
    for found, expected in zip(dask.compute(*lazy), model.kneighbors(rows, 3), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert sum(reads) == len(rows)


@pytest.mark.parametrize("count", [0, -1, 2.0, True, "2", None, 10])
def test_an_impossible_number_of_neighbors_is_refused(count):
    with pytest.raises(InputError, match="n_neighbors"):
        dclust.KMeans(9).fit(grid_rows()).kneighbors(grid_rows(), count)


def test_neighbors_need_a_fit_on_features():
    with pytest.raises(NotFittedError):
        dclust.KMeans(2).kneighbors(grid_rows())
    matrix = 1 - np.eye(4)
    with pytest.raises(InputError, match="precomputed"):
        dclust.KMedoids(2, metric="precomputed").fit(matrix).kneighbors(matrix, 1)
