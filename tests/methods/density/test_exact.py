"""The exact algorithms against scikit-learn, and what they say about bad input."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import radius_neighbors_graph

import dclust
from dclust import DBSCAN, HDBSCAN, DclustWarning, InputError
from tests.support import STORED, book_table


def noisy_rows(seed=0, width=3, n_rows=400):
    """Five clusters of unequal spread, two pairs of which lie close together, and some noise."""
    rng = np.random.default_rng(seed)
    centers = np.array([2, 4.5, 14, 16.5, 30])[:, None] * np.ones(width) + rng.normal(size=(5, width)) / 3
    groups = rng.integers(5, size=n_rows)
    rows = centers[groups] + rng.normal(size=(n_rows, width)) * (0.3 + groups[:, None] / 10)
    rows[: n_rows // 10] = rng.uniform(0, 32, (n_rows // 10, width))
    return rows


def assert_same_partition(found, expected):
    np.testing.assert_array_equal(found < 0, expected < 0)
    assert adjusted_rand_score(found, expected) == 1


def findings_of(model):
    return " ".join(model.get_model().findings)


SELECTIONS = [
    {},
    {"cluster_selection_method": "leaf"},
    {"max_cluster_size": 60},
    {"allow_single_cluster": True},
    {"metric": "manhattan"},
    {"metric": "sqeuclidean"},
    {"metric": "cosine"},
    {"metric": "minkowski", "metric_params": {"p": 3}},
]


@pytest.mark.parametrize("options", SELECTIONS, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_without_ties_hdbscan_is_scikit_learn_s(seed, options):
    """With min_samples=2 no edge is as long as a core distance but by its own length."""
    rows, options = noisy_rows(seed), options | {"min_cluster_size": 8, "min_samples": 2, "copy": True}
    ours, theirs = HDBSCAN(**options).fit(rows), cluster.HDBSCAN(**options).fit(rows)
    assert_same_partition(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.probabilities_, theirs.probabilities_, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"min_samples": 6, "alpha": 0.6}, {"min_samples": 30}], ids=str)
@pytest.mark.parametrize("width", [1, 3, 30])
def test_with_ties_hdbscan_differs_from_scikit_learn_in_a_row_or_two(width, options):
    rows = noisy_rows(2, width)
    ours, theirs = (kind(20, copy=True, **options).fit(rows) for kind in (HDBSCAN, cluster.HDBSCAN))
    assert ours.n_clusters_ == theirs.labels_.max() + 1
    assert adjusted_rand_score(ours.labels_, theirs.labels_) > 0.98
    assert np.median(np.abs(ours.probabilities_ - theirs.probabilities_)) < 1e-9


@pytest.mark.parametrize(
    ("epsilon", "allows_one", "sizes"),
    [
        (1, False, [10] * 4),
        (3, False, [20, 10, 10]),
        (7, False, [20, 20]),
        (99, False, [20, 20]),
        (99, True, [40]),
    ],
)
def test_clusters_that_are_closer_than_epsilon_are_one(epsilon, allows_one, sizes):
    rows = (np.array([0, 3, 40, 46])[:, None] + np.linspace(0, 1, 10) ** 1.1).reshape(
        -1, 1
    )  # gaps of 2, 36 and 5
    model = HDBSCAN(6, 2, epsilon, cluster_selection_method="leaf", allow_single_cluster=allows_one)
    assert model.fit(rows).cluster_sizes_.tolist() == sizes


def test_centroids_and_medoids_are_scikit_learn_s():
    rows = noisy_rows()
    ours, theirs = (
        kind(20, 2, store_centers="both", copy=True).fit(rows) for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    order = [theirs.labels_[ours.labels_ == label][0] for label in range(ours.n_clusters_)]
    np.testing.assert_allclose(ours.centroids_, theirs.centroids_[order])
    np.testing.assert_array_equal(ours.medoids_, theirs.medoids_[order])


@pytest.mark.parametrize(
    ("eps", "options"),
    [
        (0.5, {}),
        (0.45, {"min_samples": 9}),
        (0.6, {"min_samples": 1}),
        (0.25, {"metric": "sqeuclidean"}),
        (2e-4, {"metric": "cosine"}),
        (0.75, {"metric": "l1"}),
        (0.45, {"metric": "minkowski", "p": 3}),
    ],
)
@pytest.mark.parametrize("step", [2.0**-30, 0.25])
def test_dbscan_is_scikit_learn_s_even_at_shared_borders_and_on_a_lattice(eps, options, step):
    rows, weights = (noisy_rows() / step).round() * step, np.random.default_rng(0).integers(1, 3, 400)
    ours, theirs = (
        kind(eps, **options).fit(rows, sample_weight=weights) for kind in (DBSCAN, cluster.DBSCAN)
    )
    assert_same_partition(ours.labels_, theirs.labels_)
    np.testing.assert_array_equal(ours.core_sample_indices_, theirs.core_sample_indices_)
    if options.get("metric") != "cosine":  # whose rows are read at unit length
        np.testing.assert_array_equal(ours.components_, theirs.components_)


@pytest.mark.parametrize("model", [HDBSCAN(8, 2), DBSCAN(0.5)], ids=str)
def test_a_matrix_gives_what_its_features_do(model, tmp_path):
    rows, weights = noisy_rows(), np.random.default_rng(0).integers(3, size=400)
    expected = model.set_params(metric="euclidean").fit(rows, sample_weight=weights)
    labels, probabilities = expected.labels_, expected.probabilities_
    for matrix in (cdist(rows, rows), radius_neighbors_graph(rows, 40, mode="distance")):
        model.set_params(metric="precomputed").fit(matrix, sample_weight=weights).save(tmp_path)
        np.testing.assert_array_equal(dclust.load(tmp_path).labels_, model.labels_)
        assert_same_partition(model.labels_, labels)
        np.testing.assert_allclose(model.probabilities_, probabilities)
        assert model.n_noise_ == np.count_nonzero(labels < 0)


def test_the_parts_of_a_sparse_matrix_are_clusters_and_a_lone_entity_is_noise():
    rows = np.r_[np.arange(10), np.arange(8) + 100, 500][:, None] * 1.0
    graph = radius_neighbors_graph(rows, 3, mode="distance")
    assert HDBSCAN(5, 2, metric="precomputed").fit_predict(graph).tolist() == [0] * 10 + [1] * 8 + [-1]


def test_new_rows_are_judged_by_themselves_and_noise_can_be_assigned():
    rows = noisy_rows()
    plain, assigning = HDBSCAN(20).fit(rows), HDBSCAN(20, assign_noise=True).fit(rows)
    last = plain.labels_[cdist([[30, 30, 30]], rows).argmin()]
    assert plain.predict([[30, 30, 30], [90, 90, 90], [np.nan] * 3]).tolist() == [last, -1, -1]
    assert assigning.predict([[30, 30, 30], [90, 90, 90], [np.nan] * 3]).tolist() == [last, last, -1]
    assert (plain.n_noise_ > 0, assigning.n_noise_) == (True, 0)
    np.testing.assert_array_equal(assigning.labels_[plain.labels_ >= 0], plain.labels_[plain.labels_ >= 0])
    np.testing.assert_array_equal(assigning.probabilities_, plain.probabilities_)


@pytest.mark.parametrize("metric", ["euclidean", "gower"])
def test_categories_part_rows_and_missing_values_build_no_bridge(metric):
    rng, groups = np.random.default_rng(0), np.arange(300) % 3
    frame = pd.DataFrame(rng.normal(size=(300, 2)) / 20 + (groups == 2)[:, None] * 3, columns=["x", "y"])
    frame["plan"] = np.where(groups == 0, "free", "pro")
    frame.loc[::7, "x"] = np.nan
    assert adjusted_rand_score(groups, HDBSCAN(20, metric=metric).fit_predict(frame)) == 1


@pytest.mark.parametrize(
    ("model", "n_rows", "words"),
    [
        (HDBSCAN(250), 400, "never split.*allow_single_cluster"),
        (HDBSCAN(20, max_cluster_size=5), 400, "max_cluster_size"),
        (DBSCAN(1e-3), 400, r"raise eps.*At an eps of 0\.\d"),
        (HDBSCAN(allow_single_cluster=True), 3, "fewer than min_samples"),
        (HDBSCAN(), 1, "fewer than min_samples"),
        (DBSCAN(), 4, "fewer than min_samples"),
    ],
)
def test_all_noise_is_a_result_that_says_why(model, n_rows, words, tmp_path):
    rows = noisy_rows()[:n_rows]
    with pytest.warns(DclustWarning, match=words):
        model.fit(rows).save(tmp_path)
    assert (model.n_clusters_, model.n_noise_, model.cluster_centers_.shape) == (0, n_rows, (0, 3))
    assert set(model.labels_) == set(dclust.load(tmp_path).predict(rows)) == {-1}
    assert not model.probabilities_.any()


@pytest.mark.parametrize("model", [HDBSCAN(allow_single_cluster=True), DBSCAN()], ids=str)
def test_copies_of_one_row_are_one_cluster_that_says_so(model):
    model.fit(np.ones((50, 2)))
    assert (model.cluster_sizes_.tolist(), set(model.probabilities_)) == ([50], {1})
    assert "single cluster" in findings_of(model)
    assert "100% of the rows are duplicates" in findings_of(model)


def test_equal_distances_make_no_clusters_of_their_own():
    square = np.stack(np.meshgrid(np.arange(12.0), np.arange(12.0)), axis=-1).reshape(-1, 2)
    assert (
        HDBSCAN(5, 2, cluster_selection_method="leaf").fit(np.vstack([square, square + 50])).n_clusters_ == 2
    )


def places():
    """Degrees of latitude and longitude: a town on the date line, one at the pole and one elsewhere."""
    rng = np.random.default_rng(0)
    fiji, quito = rng.normal([-17, 180], 0.1, (90, 2)), rng.normal([0, -78], 0.1, (70, 2))
    pole = np.column_stack([90 - rng.uniform(0, 0.2, 50), rng.uniform(-180, 180, 50)])
    rows = np.vstack([fiji, quito, pole, rng.uniform([-60, -180], [60, 180], (20, 2))])
    rows[:, 1] = (rows[:, 1] + 180) % 360 - 180
    return rows


@pytest.mark.parametrize("kind", ["HDBSCAN", "DBSCAN"])
def test_places_in_radians_in_degrees_and_in_a_table_give_scikit_learn_s_clusters(kind):
    degrees, options = places(), {"metric": "haversine"}
    options |= (
        {"eps": 0.002} if kind == "DBSCAN" else {"min_cluster_size": 30, "min_samples": 2, "copy": True}
    )
    expected, model = (
        getattr(cluster, kind)(**options).fit_predict(np.radians(degrees)),
        getattr(dclust, kind)(**options),
    )
    assert_same_partition(model.fit_predict(np.radians(degrees)), expected)
    with pytest.raises(InputError, match=r"latitude in radians.*'unit': 'degrees'"):
        model.predict(degrees)
    with pytest.warns(DclustWarning, match="read as degrees"):
        assert_same_partition(model.fit_predict(degrees), expected)
    table = pd.DataFrame(
        {"depth": np.arange(230) % 7 * 99.5, "lng": degrees[:, 1], "lat": degrees[:, 0], "by": "a"}
    )
    assert_same_partition(model.fit_predict(table), expected)
    assert "2 clusters lie on both sides of the date line" in findings_of(model)
    assert abs(model.cluster_centers_[0, 1]) == pytest.approx(180, abs=10)  # the plain mean is near 0


def test_eps_may_be_a_length_on_the_earth():
    table = pd.DataFrame({"lat": 0.0, "lon": [50, 50.009, 50.02]})  # steps of 1,001 and 1,223 meters
    for eps, expected in (("1.1km", [0, 0, -1]), ("1230 m", [0, 0, 0]), ("0.7mi", [0, 0, -1])):
        assert DBSCAN(eps, min_samples=2, metric="haversine").fit_predict(table).tolist() == expected
    accra = pd.DataFrame({"lat": [5.6, 5.609, 5.62], "lon": -0.2})  # too far north for radians
    assert DBSCAN("1.1km", min_samples=2, metric="haversine").fit_predict(accra).tolist() == [0, 0, -1]
    with pytest.warns(DclustWarning, match="3,186 km"):
        DBSCAN(0.5, min_samples=2, metric="haversine").fit(table)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (places()[:, ::-1], {}, "latitude in degrees lies between -90 and 90; give the latitude first"),
        (np.radians(places()[:, ::-1]), {}, "latitude in radians"),
        (places(), {"metric_params": {"unit": "radians"}}, "'unit': 'degrees'"),
        (pd.DataFrame({"lat": [1.0, 2.0], "lon": [3.0, 999.0]}), {}, "lon.* holds 999"),
        (noisy_rows(), {}, "one latitude and one longitude"),
        (places(), {"scale": "zscore"}, "leave out scale"),
        (places(), {"metric": "euclidean", "eps": "2km"}, "set metric to 'haversine'"),
        (places(), {"metric": "euclidean", "p": 1}, "set metric to 'minkowski'"),
    ],
)
def test_bad_coordinates_and_options_get_the_remedy(rows, options, words):
    with pytest.raises(InputError, match=words):
        DBSCAN(**{"metric": "haversine"} | options).fit(rows)


@pytest.mark.parametrize("name", ["hdbscan", "dbscan", "micro-clusters"])
def test_a_stored_model_labels_its_rows_as_it_did(name):
    model = dclust.load(STORED / "density-v1" / name)
    assert np.bincount(model.predict(book_table("iris")) + 1).tolist() == [
        model.n_noise_,
        *model.cluster_sizes_,
    ]


def test_a_model_whose_metric_is_not_that_of_its_arrays_is_refused(tmp_path):
    path = shutil.copytree(STORED / "density-v1" / "dbscan", tmp_path / "model") / "model.json"
    description = json.loads(path.read_text())
    description["results"]["metric"] = "haversine"
    path.write_text(json.dumps(description))
    with pytest.raises(InputError, match=r"model\.json"):
        dclust.load(path.parent)
