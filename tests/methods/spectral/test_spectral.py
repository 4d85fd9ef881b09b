"""Spectral clustering of features, on the rows themselves and through landmarks."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import dclust
from dclust import DclustWarning, InputError, SpectralClustering
from dclust.methods.spectral.graph import others_near
from tests.support import STORED, blobs

LANDMARKS = {"algorithm": "scalable", "n_micro_clusters": 200}
WAYS = [{}, {"assign_labels": "sweep"}, {"affinity": "rbf"}, LANDMARKS, LANDMARKS | {"affinity": "rbf"}]


def agreement(rows, truth, **options):
    return adjusted_rand_score(truth, SpectralClustering(len(set(truth)), **options).fit(rows).labels_)


def test_neighbors_are_those_of_brute_force_with_ties_to_the_earlier():
    points = np.random.default_rng(0).integers(3, size=(90, 9)) * 1.0
    points[:8] = 0
    distances = cdist(points, points, "sqeuclidean") + np.diag(np.full(90, np.inf))
    positions, found = others_near(points, 5)
    np.testing.assert_array_equal(positions, np.argsort(distances, axis=1, kind="stable")[:, :5])
    np.testing.assert_array_equal(found, np.sort(distances, axis=1)[:, :5])


@pytest.mark.parametrize("options", WAYS)
def test_moons_are_told_apart_despite_stray_rows(options):
    rows, truth = make_moons(700, noise=0.06, random_state=0)
    rows[:3] = [[40, 0], [-300, 9], [0, 1e4]]
    assert agreement(rows, truth, **options) > 0.98


def test_circles_through_landmarks_and_new_rows():
    rows, truth = make_circles(20_000, factor=0.4, noise=0.05, random_state=0)
    model = SpectralClustering(2, n_micro_clusters=200).fit(rows)
    new, new_truth = make_circles(500, factor=0.4, noise=0.05, random_state=1)
    assert (
        adjusted_rand_score(truth, model.labels_) == adjusted_rand_score(new_truth, model.predict(new)) == 1
    )
    assert model.algorithm_ == "scalable"
    assert f"{model.n_micro_clusters_} micro-clusters" in model._repr_html_()


def test_the_landmarks_eigenvalues_are_those_of_the_graph_of_all_rows():
    rows = np.random.default_rng(0).random((500, 2))
    model = SpectralClustering(4, algorithm="scalable", n_micro_clusters=15, n_neighbors=6).fit(rows)
    distances = cdist(rows, model.get_model().representatives.points, "sqeuclidean")
    is_near = distances <= np.sort(distances, axis=1)[:, 2:3]
    own = distances.argmin(axis=1)
    radii = np.array([rows[own == landmark].var(axis=0).sum() for landmark in range(15)])[own]
    widths = distances[is_near].mean() * np.maximum(radii / radii.mean(), 1)
    z = np.exp(-distances / widths[:, None]) * is_near
    z /= z.sum(axis=1, keepdims=True)
    with threadpool_limits(1):
        expected = 1 - np.linalg.eigvalsh(z / z.sum(axis=0) @ z.T)[::-1]
    np.testing.assert_allclose(model.eigenvalues_, expected[:4], atol=1e-10)


def test_a_small_far_group_that_the_sample_misses_is_a_cluster():
    rows, truth = make_moons(400_000, noise=0.05, random_state=0)
    rows[:20], truth[:20] = rows[:20] / 100 + 30, 2
    model = SpectralClustering(3, n_micro_clusters=64).fit(rows)
    assert adjusted_rand_score(truth, model.labels_) > 0.999
    assert model.cluster_sizes_[2] == 20


def test_the_tails_of_many_rows_take_no_cluster():
    rows, truth = make_moons(600_000, noise=0, random_state=0)
    rows += np.random.default_rng(0).standard_t(3, rows.shape) * 0.03
    assert agreement(rows, truth, n_micro_clusters=200) > 0.98


def test_the_lightest_pieces_join_their_nearest():
    line = np.concatenate([np.arange(40), 100 + np.arange(12), 130 + np.arange(30), -50 + np.arange(15)])
    with pytest.warns(DclustWarning, match="4 unlinked pieces for 2 clusters"):
        model = SpectralClustering(2).fit(line[:, None])
    assert model.labels_.tolist() == [0] * 40 + [1] * 42 + [0] * 15


@pytest.mark.parametrize("options", WAYS[:3])
def test_a_shuffle_of_a_grid_with_copies_changes_no_label(options):
    rows = np.random.default_rng(0).integers(12, size=(600, 2))
    order = np.random.default_rng(1).permutation(600)
    labels, shuffled = (SpectralClustering(3, **options).fit(each).labels_ for each in (rows, rows[order]))
    np.testing.assert_array_equal(labels[order], shuffled)


def test_copies_under_the_gaussian_are_as_in_the_matrix_of_all_rows():
    rows = blobs(40, 2, 3, spread=2)[0].repeat(np.arange(40) % 3 + 1, axis=0)
    model = SpectralClustering(3, affinity="rbf", gamma=0.5).fit(rows)
    links = np.exp(-0.5 * cdist(rows, rows, "sqeuclidean")) - np.eye(len(rows))
    given = SpectralClustering(3, affinity="precomputed").fit(links)
    np.testing.assert_allclose(model.eigenvalues_, given.eigenvalues_, atol=1e-12)
    shares = [links[own][:, ~own].sum() / links[own].sum() for own in model.labels_ == np.c_[:3]]
    assert model.normalized_cut_ == pytest.approx(sum(shares))
    assert model.normalised_cut_ == model.normalized_cut_  # the released spelling


@pytest.mark.parametrize("options", [{}, LANDMARKS])
def test_a_table_with_categories_and_gaps(options):
    """Two moons for each plan. Rows that lack a value must not tie them together."""
    rows, moon = make_moons(2000, noise=0.04, random_state=0)
    plan = np.arange(2000) % 2
    frame = pd.DataFrame({"x": rows[:, 0], "y": rows[:, 1] * 1000, "plan": np.array(["basic", "pro"])[plan]})
    frame.loc[::51, "y"] = frame.loc[7::61, "plan"] = np.nan
    model, is_whole = SpectralClustering(4, scale="zscore", **options).fit(frame), frame.notna().all(axis=1)
    assert adjusted_rand_score((2 * moon + plan)[is_whole], model.labels_[is_whole]) > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "exact"}, "at most 50,000 rows.*'scalable'"),
        ({"n_clusters": "auto"}, "give a number of clusters"),
        ({"gamma": 2.0}, "set affinity to 'rbf'"),
        ({"n_micro_clusters": 6000}, "from 8 to 5,000"),
    ],
)
def test_refusals_come_before_any_row_is_read(options, message):
    with pytest.raises(InputError, match=message):
        SpectralClustering(**options).fit(da.full((10**9, 2), np.inf, chunks=(10**7, 2)))


def test_a_stored_model_still_opens():
    model = dclust.load(STORED / "spectral-v1")
    assert model.predict([[0, 1], [1, -0.5], [-1, 0], [2, 0.5]]).tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
    assert (model.algorithm_, len(model.eigenvalues_)) == ("scalable", 2)


@pytest.mark.parametrize(
    ("name", "options"), [("jain", {}), ("aggregation", {}), ("spiral", {"n_neighbors": 5})]
)
def test_public_shapes(name, options, shared):
    frame = pd.read_csv(shared / f"public/sipu/{name}.csv")
    assert agreement(frame[["x", "y"]], frame["class"], **options) >= 0.95
