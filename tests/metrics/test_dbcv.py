"""The density-based index, against the paper's definitions written out pair by pair."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import haversine_distances

from dclust import InputError, metrics


def validities_by_definition(distances, labels, dimension):
    """Each cluster's validity, with Kruskal's algorithm. Of edges that tie, that to the densest row wins."""
    clusters = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    core = {
        a: np.mean([distances[a, b] ** -dimension for b in own if b != a]) ** (-1 / dimension)
        for own in clusters
        for a in own
    }

    def reach(a, b):
        return max(core[a], core[b], distances[a, b])

    sparseness, internal = [], []
    for own in clusters:
        part, edges = {a: a for a in own}, []
        for a, b in sorted(itertools.combinations(own, 2), key=lambda e: (reach(*e), min(map(core.get, e)))):
            if (ours := part[a]) != (theirs := part[b]):
                part = {row: ours if old == theirs else old for row, old in part.items()}
                edges.append((a, b))
        internal.append({a for a in own if sum(a in edge for edge in edges) > 1})
        sparseness.append(max(reach(*edge) for edge in edges if internal[-1].issuperset(edge)))
    separations = [
        min(reach(a, b) for other in internal if other is not own for a in own for b in other)
        for own in internal
    ]
    return [(gap - inside) / max(gap, inside) for gap, inside in zip(separations, sparseness, strict=True)]


def dbcv_by_definition(distances, labels, dimension):
    sizes = np.unique(labels[labels >= 0], return_counts=True)[1]
    return np.dot(sizes, validities_by_definition(distances, labels, dimension)) / len(labels)


def groups(seed, width=2, n_rows=150):
    rng = np.random.default_rng(seed)
    labels = rng.integers(-1, 3, n_rows)
    return rng.normal(size=(n_rows, width)) + 5 * rng.normal(size=(4, width))[labels], labels


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "cosine"])
@pytest.mark.parametrize(("seed", "width"), [(0, 2), (1, 3), (2, 12)])
def test_it_equals_its_definition(metric, seed, width):
    rows, labels = groups(seed, width)
    distances = cdist(rows, rows, metric.replace("manhattan", "cityblock"))
    assert metrics.dbcv(rows, labels, metric=metric) == pytest.approx(
        dbcv_by_definition(distances, labels, width), abs=1e-6
    )


def test_places_are_measured_across_the_date_line():
    rng, labels = np.random.default_rng(0), np.arange(150) % 3
    places = rng.normal(size=(150, 2)) + np.array([[-20, 180], [60, 170], [60, -170]])[labels]
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    expected = dbcv_by_definition(haversine_distances(np.radians(places)), labels, 2)
    named = pd.DataFrame({"lon": places[:, 1], "depth": rng.random(150), "lat": places[:, 0]})
    assert metrics.dbcv(named, labels, metric="haversine", scale="zscore") == pytest.approx(expected)
    assert metrics.dbcv(np.radians(places), labels, metric="haversine") == pytest.approx(expected)
    assert metrics.dbcv(places, labels) < expected - 0.3


def test_columns_are_scaled_and_categories_count_as_dummies():
    rows, labels = groups(3)
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    assert metrics.dbcv(rows * [1, 1000], labels, scale="zscore") == pytest.approx(
        metrics.dbcv(scaled, labels)
    )
    frame = pd.DataFrame({"x": rows[:, 0], "kind": np.array(["a", "b", "c", "a"])[labels]})
    dummies = pd.get_dummies(frame).to_numpy(float)
    assert metrics.dbcv(frame, labels) == pytest.approx(
        dbcv_by_definition(cdist(dummies, dummies), labels, 2)
    )


def test_noise_counts_as_zero_but_rows_without_values_do_not_count():
    rows, labels = groups(4)
    clustered = labels >= 0
    alone = metrics.dbcv(rows[clustered], labels[clustered])
    assert metrics.dbcv(rows, labels) == pytest.approx(alone * clustered.mean())
    rows[~clustered] = np.nan
    assert metrics.dbcv(rows, labels) == pytest.approx(alone)


def test_weights_count_as_repeated_rows():
    rows, labels = groups(5)
    repeats = np.random.default_rng(0).integers(0, 4, len(rows))
    weighted = metrics.dbcv(rows, labels, sample_weight=repeats)
    assert weighted == pytest.approx(metrics.dbcv(rows.repeat(repeats, axis=0), labels.repeat(repeats)))
    assert weighted != pytest.approx(metrics.dbcv(rows, labels))


def test_clusters_of_equal_rows_are_perfect_and_single_rows_score_nothing():
    assert metrics.dbcv([[0.0], [0.0], [5.0], [5.0]], [0, 0, 1, 1]) == 1
    assert metrics.dbcv([[0.0], [0.0], [0.0], [5.0]], [0, 0, 0, 1]) == 0.75
    assert metrics.dbcv([[1.0]] * 4, [0, 0, 1, 1]) == 0
    assert metrics.dbcv([[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]) == 0.75  # gaps of 1 inside and 4 between


def test_hundreds_of_columns_overflow_nothing():
    rows, labels = groups(6, width=500)
    found = [metrics.dbcv(rows * unit, labels) for unit in (1e-6, 1, 1e6)]
    assert found == pytest.approx([found[1]] * 3)
    assert 0.5 < found[1] < 1


def test_a_sample_gives_one_answer_for_any_chunks_and_prefers_the_rings_to_halves():
    rows, rings = make_circles(20_000, factor=0.4, noise=0.03, random_state=0)
    found = metrics.dbcv(rows, rings, sample_size=800)
    assert found == metrics.dbcv(da.from_array(rows, chunks=(3001, 2)), rings, sample_size=800)
    assert found != metrics.dbcv(rows, rings, sample_size=800, random_state=1)
    assert found > 0 > metrics.dbcv(rows, rows[:, 0] > 0, sample_size=800)


@pytest.mark.parametrize(
    ("rows", "labels", "metric", "message"),
    [
        ([[0.0], [1.0], [2.0]], [0, 0, -1], "euclidean", "at least two clusters"),
        ([[0.0], [1.0], [2.0]], [-1, -1, -1], "euclidean", "at least two clusters"),
        ([[0.0], [1.0]], [0, 1], "precomputed", "give one of "),
        ([[0.0], [1.0]], [0, 1], "haversine", "one latitude and one longitude"),
        ([[120.0, 10.0], [1.0, 2.0]], [0, 1], "haversine", "holds 120"),
        (np.arange(20_000.0)[:, None], np.arange(20_000) // 2, "euclidean", "too many clusters"),
    ],
)
def test_bad_input_is_refused(rows, labels, metric, message):
    with pytest.raises(InputError, match=message):
        metrics.dbcv(rows, labels, metric=metric)


def test_external_indices_leave_noise_out_unless_it_is_to_count():
    found, truth = np.array([0, 0, -1, -1, 1, 1, -1, -1]), np.array([0, 0, 0, 0, 1, 1, 1, -1])
    assert metrics.adjusted_rand(found, truth) == 1
    expected = pytest.approx(adjusted_rand_score(truth, found))
    assert metrics.adjusted_rand(found, truth, noise="cluster") == expected
    assert metrics.external_indices(found, truth, noise="cluster")["adjusted_rand"] == expected
    with pytest.raises(InputError, match="give 'ignore' or 'cluster'"):
        metrics.adjusted_rand(found, truth, noise="keep")
