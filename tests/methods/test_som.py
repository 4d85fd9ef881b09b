import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dclust import InputError, KMeans, SelfOrganizingMap
from tests.support import blobs, mixed_frame, partition

X7 = np.array([(1, 1), (1.5, 2), (3, 4), (5, 7), (3.5, 5), (4.5, 5), (3.5, 4.5)])


def test_a_chain_of_three_nodes():
    first, last = (SelfOrganizingMap(3, radius=1, init=X7[[0, 2, 3]], max_iter=n).fit(X7) for n in (1, 100))
    others = [(3.1429, 4.0714), (3.9, 5.1)]
    np.testing.assert_allclose(first.cluster_centers_, [(2.8333, 3.5833), *others], atol=6e-5)
    np.testing.assert_allclose(last.cluster_centers_, [(2.25, 2.875), *others], atol=6e-5)
    assert last.objective_ == pytest.approx(12.102985)
    sharp = SelfOrganizingMap(3, radius=0, init=last.cluster_centers_).fit(X7)
    assert (partition(sharp.labels_), sharp.objective_) == (
        [[1, 2], [3, 5, 7], [4, 6]],
        pytest.approx(3.416667),
    )


@pytest.mark.parametrize("neighborhood", ["bubble", "gaussian"])
def test_it_follows_the_definition_as_the_radius_falls(neighborhood):
    rows, weights = blobs(500, spread=2)[0], np.random.default_rng(0).exponential(size=500)
    nodes, places = rows[:12], np.indices((3, 4)).reshape(2, -1).T
    steps = cdist(places, places, "cityblock")
    for radius in (3, 2, 1, 1):
        pulls = steps <= radius if neighborhood == "bubble" else np.exp(-(steps**2) / (2 * radius**2))
        shares = pulls[:, cdist(rows, nodes).argmin(axis=1)] * weights
        nodes = shares @ rows / shares.sum(axis=1, keepdims=True)
    options = {"radius": 3, "shrink_iter": 3, "max_iter": 4, "neighborhood": neighborhood, "init": rows[:12]}
    fit = SelfOrganizingMap(grid="3x4", **options).fit(rows, sample_weight=weights)
    np.testing.assert_allclose(fit.cluster_centers_, nodes)


def test_radius_0_is_kmeans_with_gaps_and_categories_too():
    frame = mixed_frame(gaps=0.1)[0]
    options = {"init": frame.dropna()[:4], "scale": "zscore"}
    ours, kmeans = SelfOrganizingMap(4, radius=0, **options).fit(frame), KMeans(4, **options).fit(frame)
    np.testing.assert_array_equal(ours.cluster_centers_, kmeans.cluster_centers_)
    np.testing.assert_array_equal(ours.labels_, kmeans.labels_)


def test_the_map_unfolds_along_the_data():
    rows = np.random.default_rng(0).random((4000, 3)) * [2, 5, 0.1]
    fit = SelfOrganizingMap(grid=(4, 9)).fit(rows)
    nodes = fit.cluster_centers_.reshape(*fit.grid_, 3)
    assert (np.diff(nodes[..., 0], axis=0) > 0).all()
    assert (np.diff(nodes[..., 1], axis=1) > 0).all()


@pytest.mark.filterwarnings("error")
def test_empty_nodes_are_normal_and_a_small_grid_does_not_collapse():
    rows = blobs(count=2, spread=50)[0]
    assert not SelfOrganizingMap().fit(rows).cluster_sizes_.all()
    assert SelfOrganizingMap(2).fit(rows).cluster_sizes_.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": "3x"}, "such as 4x6"),
        ({"grid": (2, 3), "n_clusters": 5}, "6 nodes, but n_clusters is 5"),
        ({"grid": (2, 2), "radius": 2}, "spans the whole grid"),
        ({"radius": 1, "final_radius": 2}, "cannot exceed"),
        ({"n_clusters": 10**18}, "at most 4,096"),
    ],
)
def test_a_wrong_grid_or_radius_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        SelfOrganizingMap(**options).fit(X7)


def test_a_map_that_would_swing_between_two_states_comes_to_rest():
    rows = blobs(3000, 16, 8, spread=1)[0]
    fit = SelfOrganizingMap(max_iter=300).fit(rows)
    again = SelfOrganizingMap(radius=1, init=fit.cluster_centers_, max_iter=1).fit(rows)
    assert np.abs(again.cluster_centers_ - fit.cluster_centers_).max() < 0.1
