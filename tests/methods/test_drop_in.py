"""Code that was written for scikit-learn gives the same results with dclust's classes."""

import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn import cluster, mixture
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import dclust
from dclust import AgglomerativeClustering, DclustWarning, GaussianMixture, InputError, KMeans

ROWS = make_blobs(300, 4, centers=5, cluster_std=3, random_state=1)[0]
FRAME = pd.DataFrame(ROWS, columns=list("abcd"), index=np.arange(300) + 1000)


def drawn_rows(X, n_clusters, random_state):
    return X[random_state.choice(len(X), n_clusters, replace=False)]


def assert_same_partition(ours, theirs):
    assert adjusted_rand_score(ours, theirs) == 1


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (KMeans, cluster.KMeans),
        (GaussianMixture, mixture.GaussianMixture),
        (AgglomerativeClustering, cluster.AgglomerativeClustering),
    ],
)
def test_all_of_scikit_learn_s_parameters_are_taken_with_its_defaults(ours, theirs):
    parameters = theirs(3).get_params()
    assert len(set(ours(**parameters).fit_predict(ROWS))) == 3


# KMeans


@pytest.mark.parametrize("n_init", [1, 3, "auto"])
@pytest.mark.parametrize("seed", [lambda: 7, lambda: np.random.RandomState(7)])
def test_a_function_as_init_gives_scikit_learn_s_fit(n_init, seed):
    ours, theirs = (
        kind(7, init=drawn_rows, n_init=n_init, random_state=seed(), algorithm="elkan").fit(ROWS)
        for kind in (KMeans, cluster.KMeans)
    )
    assert np.array_equal(ours.labels_, theirs.labels_)
    assert ours.cluster_centers_ == pytest.approx(theirs.cluster_centers_)
    assert (ours.inertia_, ours.n_iter_) == (pytest.approx(theirs.inertia_), theirs.n_iter_)


@pytest.mark.parametrize("parameters", [{}, {"prepare": "pca:2"}, {"metric": "cosine"}])
def test_the_function_gets_the_input_s_rows_wherever_they_are(parameters, tmp_path):
    FRAME.to_parquet(tmp_path / "rows.parquet", index=False)
    expected = KMeans(5, init=ROWS[10:15], **parameters).fit(ROWS).cluster_centers_
    for rows in (ROWS, FRAME, da.from_array(ROWS, (70, 4)), dclust.open(tmp_path / "rows.parquet")):
        model = KMeans(5, init=lambda X, k, random_state: X[10 : 10 + k], n_init=1, **parameters).fit(rows)
        assert np.array_equal(model.cluster_centers_, expected)
    model.save(tmp_path / "model")
    assert np.array_equal(dclust.load(tmp_path / "model").predict(ROWS), model.predict(ROWS))


@pytest.mark.parametrize("width", [20, 5000])
def test_the_function_gets_sparse_rows_as_they_are(width):
    def seeds(X, n_clusters, random_state):
        assert sparse.issparse(X)
        return cluster.kmeans_plusplus(X, n_clusters, random_state=random_state)[0]

    rows = sparse.csr_array(sparse.hstack([ROWS, sparse.csr_array((300, width))]))
    ours, theirs = (kind(5, init=seeds, n_init=2, random_state=0, tol=0) for kind in (KMeans, cluster.KMeans))
    assert np.array_equal(ours.fit_predict(rows), theirs.fit_predict(rows))
    picked = KMeans(5, init=lambda X, k, random_state: X[:k], n_init=1, verbose=1).fit(rows)
    assert picked.inertia_ == KMeans(5, init=rows[:5].toarray()).fit(rows).inertia_
    with pytest.raises(InputError, match="only if they are in memory"):
        ours.fit(da.from_array(rows, (100, -1), asarray=False))


def test_the_function_cannot_change_the_input():
    def shuffled(X, n_clusters, random_state):
        random_state.shuffle(X)
        return X[:n_clusters].copy()

    rows = ROWS.copy()
    ours, theirs = (kind(5, init=shuffled, n_init=1, random_state=0) for kind in (KMeans, cluster.KMeans))
    assert ours.fit(rows).inertia_ == pytest.approx(theirs.fit(rows).inertia_)
    with pytest.raises(ValueError, match="read-only"):
        ours.set_params(copy_x=False).fit(rows)
    assert np.array_equal(rows, ROWS)
    assert rows.flags.writeable


def test_each_restart_keeps_what_the_function_returned_for_it():
    calls = []

    def overwriting(X, n_clusters, random_state):
        X[:n_clusters] = ROWS[:n_clusters] if not calls else 0
        calls.append(1)
        return X[:n_clusters]

    found = KMeans(5, init=overwriting, n_init=2, max_iter=1).fit(ROWS)
    assert found.inertia_ == KMeans(5, init=ROWS[:5], max_iter=1).fit(ROWS).inertia_


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"init": lambda X, k, random_state: X[:2]}, ROWS, "init has 2 centers"),
        ({"init": lambda X, k, random_state: None}, ROWS, r"init has shape \(\)"),
        ({"init": drawn_rows, "n_clusters": "2:5"}, ROWS, "a function that returns centers"),
        ({"init": drawn_rows}, FRAME.assign(e=["x", "y"] * 150), "column e holds categories"),
        ({"algorithm": "elkon"}, ROWS, "did you mean 'elkan'"),
        ({"verbose": -1}, ROWS, "verbose is -1"),
    ],
)
def test_bad_keywords_of_kmeans(parameters, rows, message):
    with pytest.raises(InputError, match=message):
        KMeans(**parameters).fit(rows)


@pytest.mark.parametrize("tol", [0, 0.01])
def test_verbose_prints_the_lines_of_scikit_learn(tol, capsys):
    printed = []
    for kind in (KMeans, cluster.KMeans):
        kind(5, init=ROWS[:5], tol=tol, verbose=1).fit(ROWS)
        printed.append(re.split(r"(\d+\.\d+(?:e-\d+)?)", capsys.readouterr().out))
    ours, theirs = printed
    assert ours[::2] == theirs[::2]
    assert list(map(float, ours[1::2])) == pytest.approx(list(map(float, theirs[1::2])))


@pytest.mark.parametrize("parameters", [{}, {"n_init": 2, "init": "random", "max_iter": 4}])
def test_verbose_changes_no_result(parameters, capsys):
    rows = np.random.default_rng(0).normal(size=(40_000, 4))
    silent = KMeans(3, **parameters).fit(rows)
    assert capsys.readouterr().out == ""
    verbose = KMeans(3, verbose=True, **parameters).fit(rows)
    assert np.array_equal(verbose.cluster_centers_, silent.cluster_centers_)
    last = f"Iteration {verbose.n_iter_ - 1}, inertia"
    assert capsys.readouterr().out.count(last) == parameters.get("n_init", 1)
    dclust.metrics.stability(ROWS, verbose)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("category", [ConvergenceWarning, DclustWarning])
@pytest.mark.parametrize(
    ("model", "rows"), [(KMeans(3), np.eye(2).repeat(5, axis=0)), (GaussianMixture(5, max_iter=1), ROWS)]
)
def test_filters_of_either_library_catch_the_warnings(category, model, rows):
    with pytest.warns(category):
        model.fit(rows)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", category)
        model.fit(rows)


def test_results_have_scikit_learn_s_types_and_names():
    ours, theirs = (
        kind(5, init=ROWS[:5]).set_output(transform="pandas").fit(FRAME) for kind in (KMeans, cluster.KMeans)
    )
    pd.testing.assert_frame_equal(ours.transform(FRAME), theirs.transform(FRAME))
    pd.testing.assert_frame_equal(ours.fit_transform(FRAME), theirs.fit_transform(FRAME))
    for name in (name for name in vars(theirs) if name.endswith("_") and not name.startswith("_")):
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert (type(found), np.asarray(found).dtype) == (type(expected), np.asarray(expected).dtype), name
    assert ours.predict(FRAME).dtype == theirs.predict(FRAME).dtype
    assert ours.score(FRAME, sample_weight=2) == pytest.approx(theirs.score(FRAME, sample_weight=2))


def test_a_subclass_or_a_pickle_from_before_these_keywords_still_works():
    class Own(KMeans):
        def __init__(self, n_clusters=2, algorithm="own"):
            super().__init__(n_clusters)
            self.algorithm = algorithm

    assert Own().fit(ROWS).n_clusters_ == 2
    for model in (KMeans(2), GaussianMixture(2), AgglomerativeClustering(2)):
        for name in model._added_parameters:
            del vars(model)[name]
        assert pickle.loads(pickle.dumps(model)).fit(ROWS).get_params() == type(model)(2).get_params()


# GaussianMixture


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_warm_starts_take_scikit_learn_s_steps_and_converge_with_it(covariance_type):
    precisions = {
        "full": [np.eye(4)] * 3,
        "tied": np.eye(4),
        "diag": np.ones((3, 4)),
        "spherical": np.ones(3),
    }
    start = {
        "means_init": ROWS[:3],
        "weights_init": [1 / 3] * 3,
        "precisions_init": precisions[covariance_type],
    }
    ours, theirs = (
        kind(
            3, covariance_type=covariance_type, warm_start=True, max_iter=1, tol=0.01, reg_covar=1e-6, **start
        )
        for kind in (GaussianMixture, mixture.GaussianMixture)
    )
    for _ in range(30):
        assert ours.fit(ROWS).converged_ == theirs.fit(ROWS).converged_
        assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_)
        if ours.converged_:
            break
    assert ours.converged_
    assert ours.fit(ROWS[:200]).covariances_ == pytest.approx(theirs.fit(ROWS[:200]).covariances_)


def test_a_warm_start_keeps_the_chosen_count_and_the_transforms(tmp_path):
    model = GaussianMixture("2:4", prepare="quantile", warm_start=True).fit(FRAME)
    model.save(tmp_path)
    again = dclust.load(tmp_path).set_params(max_iter=1).fit(FRAME[:200])
    prepared = dclust.transforms.Quantile().fit(FRAME).transform(FRAME[:200])
    start = {"weights_init": model.weights_, "means_init": model.means_, "precisions_init": model.precisions_}
    expected = GaussianMixture(max_iter=1, **start).fit(np.asarray(prepared))
    assert again.weights_ == pytest.approx(expected.weights_)


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"n_components": 3}, FRAME, "2 components"),
        ({"covariance_type": "diag"}, FRAME, "another covariance_type"),
        ({"prepare": "pca:2"}, FRAME, "other transforms"),
        ({}, FRAME[list("bacd")], "other columns"),
        ({}, ROWS[:, :3], "other columns"),
    ],
)
def test_a_warm_start_refuses_what_it_cannot_continue(parameters, rows, message):
    model = GaussianMixture(2, warm_start=True).fit(FRAME)
    with pytest.raises(InputError, match=f"warm_start continues the last fit, which had {message}"):
        model.set_params(**parameters).fit(rows)


@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_a_verbose_mixture_prints_every_so_many_iterations(verbose, capsys):
    model = GaussianMixture(5, means_init=ROWS[:5], verbose=verbose, verbose_interval=3).fit(ROWS)
    printed = capsys.readouterr().out
    expected = list(map(str, range(3, model.n_iter_ + 1, 3))) if verbose else []
    assert re.findall(r"Iteration (\d+)", printed) == expected
    assert ("Initialization converged." in printed) == (verbose > 0)
    assert (f"lower bound {model.lower_bound_:.5f}" in printed) == (verbose == 2)


# AgglomerativeClustering


@pytest.mark.parametrize("linkage", ["ward", "single", "complete", "average"])
@pytest.mark.parametrize("connected", [False, True])
def test_the_tree_and_its_cut_at_a_threshold_are_scikit_learn_s(linkage, connected):
    graph = kneighbors_graph(ROWS, 60) if connected else None
    for threshold in (0, 3.5, 1e9):
        ours, theirs = (
            kind(None, linkage=linkage, distance_threshold=threshold, connectivity=graph).fit(ROWS)
            for kind in (AgglomerativeClustering, cluster.AgglomerativeClustering)
        )
        assert ours.n_clusters_ == theirs.n_clusters_
        assert_same_partition(ours.labels_, theirs.labels_)
    assert np.array_equal(np.sort(ours.children_), np.sort(theirs.children_))
    assert ours.distances_ == pytest.approx(theirs.distances_)


def test_a_merge_at_the_threshold_is_not_made():
    rows = [[0.0], [1.0], [3.0], [3.0]]
    labels = AgglomerativeClustering(None, linkage="single", distance_threshold=2).fit_predict(rows)
    assert labels.tolist() == [0, 0, 1, 1]


def test_a_low_merge_after_one_that_is_too_high_is_not_made():
    triangle = np.array([[0, 0], [2, 0], [1, 1.8]])
    assert hierarchy.linkage(triangle, "centroid")[:, 2] == pytest.approx([2, 1.8])
    model = AgglomerativeClustering(None, linkage="centroid", distance_threshold=1.9)
    assert model.fit(triangle).n_clusters_ == 3


def test_a_threshold_on_a_matrix_is_saved_and_gives_way_to_a_later_cut(tmp_path):
    parameters = {"metric": "precomputed", "linkage": "average", "distance_threshold": 9}
    matrix = squareform(pdist(ROWS))
    model = AgglomerativeClustering(None, **parameters).fit(matrix)
    assert_same_partition(
        model.labels_, cluster.AgglomerativeClustering(None, **parameters).fit_predict(matrix)
    )
    model.save(tmp_path)
    assert dclust.load(tmp_path).get_params() == model.get_params()
    assert model.cut(3).fit(matrix).n_clusters_ == 3


def test_a_threshold_on_micro_clusters_warns():
    with pytest.warns(DclustWarning, match="applied to 20 groups of rows"):
        assert (
            AgglomerativeClustering(None, distance_threshold=0, n_micro_clusters=20).fit(ROWS).n_clusters_
            == 20
        )


def test_the_command_needs_only_the_threshold(command):
    np.save("rows.npy", ROWS)
    command(
        *["fit", "rows.npy", "--method", "agglomerative", "--param", "distance_threshold=40", "--out", "run"]
    )
    expected = cluster.AgglomerativeClustering(None, distance_threshold=40).fit(ROWS)
    assert dclust.load("run").n_clusters_ == expected.n_clusters_
    command(*["fit", "rows.npy", "--like", "run", "-k", "2", "--no-report", "--out", "next"])
    assert dclust.load("next").n_clusters_ == 2


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_equal_rows_that_are_no_neighbors_stay_apart(metric, tmp_path):
    rows, chain = np.array([[0.0], [0], [5], [5], [0], [0]]), np.eye(6, k=1)
    model = AgglomerativeClustering(3, linkage="average", metric=metric, connectivity=lambda X: chain).fit(
        rows
    )
    assert model.labels_.tolist() == [0, 0, 1, 1, 2, 2]
    model.save(tmp_path)
    assert dclust.load(tmp_path).predict([[0.1], [4]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"distance_threshold": 1}, ROWS, "set n_clusters to None"),
        ({"n_clusters": None}, ROWS, "or a distance_threshold"),
        ({"n_clusters": None, "distance_threshold": -1}, ROWS, "distance_threshold is -1"),
        ({"connectivity": np.eye(3)}, ROWS, "connectivity cannot be used"),
        ({"connectivity": np.eye(300), "linkage": "median"}, ROWS, "does not go with linkage 'median'"),
        ({"connectivity": np.eye(300), "metric": "cosine"}, ROWS, "needs the metric 'euclidean'"),
        ({"connectivity": np.eye(300)}, np.where(ROWS > 9, np.nan, ROWS), "no missing values"),
        ({"connectivity": np.eye(300)}, FRAME.assign(e=["x", "y"] * 150), "numeric rows without weights"),
    ],
)
def test_bad_keywords_of_agglomerative_clustering(parameters, rows, message):
    with pytest.raises(InputError, match=message):
        AgglomerativeClustering(**parameters).fit(rows)
