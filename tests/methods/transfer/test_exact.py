import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.metrics.cluster import contingency_matrix

from dclust import TransferClustering
from tests.methods.transfer.definitions import CRITERIA, algorithm_1, deviations, objective, z_scores
from tests.support import blobs, book_table, mixed_frame, partition

each_criterion = pytest.mark.parametrize("criterion", CRITERIA)


@pytest.mark.parametrize(
    ("load", "criterion", "value", "count"),
    [
        (load_breast_cancer, "B+", 8110.5224, 8),
        (load_breast_cancer, "E+", 12206.2947, 22),
        (load_breast_cancer, "J+", 9492.9507, 13),
        (load_wine, "B+", 734.9493, 10),
        (load_wine, "E+", 1322.7931, 15),
        (load_wine, "J+", 1002.9493, 10),
    ],
)
def test_known_answers(load, criterion, value, count):
    model = TransferClustering(criterion).fit(load().data)
    assert (round(model.objective_, 4), model.n_clusters_) == (value, count)
    assert (model.algorithm_, model.n_passes_) == ("exact", 2)


@pytest.mark.parametrize(("criterion", "index", "count"), [("B+", 36.4, 24), ("E+", 57.8, 7)])
def test_the_paper_s_iris(criterion, index, count):
    rows = load_iris().data
    rows[[34, 37]] = 4.9, 3.1, 1.5, 0.1  # as UCI has them
    labels = TransferClustering(criterion).fit_predict(rows)
    table = contingency_matrix(labels, np.arange(150) // 50) / 150
    both, u, c = (table**2).sum(), (table.sum(axis=1) ** 2).sum(), (table.sum(axis=0) ** 2).sum()
    assert (round(100 * (both - c * u) / ((c + u) / 2 - c * u), 1), len(table)) == (index, count)


@st.composite
def tables(draw):
    """Numbers, categories, gaps, copies of rows and weights, in any mixture."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows = draw(st.integers(8, 45))
    frame = pd.DataFrame(rng.normal(50, 9, (n_rows, draw(st.integers(0, 5))))).add_prefix("x")
    for column in range(draw(st.integers(0 if frame.shape[1] else 1, 3))):
        codes = rng.geometric(rng.uniform(0.2, 0.8), n_rows)
        frame[f"c{column}"] = pd.Categorical([f"v{code}" for code in [1, 2, *codes[2:]]])
    if draw(st.booleans()):
        frame = frame.iloc[[0, 1, *rng.integers(n_rows, size=n_rows)]].reset_index(drop=True)
    gaps = rng.random(frame.shape) < draw(st.sampled_from([0, 0.2]))
    gaps[:2] = gaps[:, 0] = False
    return frame.mask(gaps), rng.integers(1, 40, len(frame)) / 8 if draw(st.booleans()) else None


@given(tables(), st.sampled_from(CRITERIA))
def test_it_is_the_paper_s_algorithm(table, criterion):
    frame, weights = table
    model = TransferClustering(criterion).fit(frame, sample_weight=weights)
    assert partition(model.labels_) == partition(algorithm_1(frame, criterion, weights))
    assert model.objective_ == pytest.approx(objective(frame, criterion, model.labels_, weights), abs=1e-8)


@pytest.mark.filterwarnings("error::dclust.DclustWarning")
@given(tables(), st.sampled_from(CRITERIA), st.integers(1, 50))
def test_the_scalable_objective_is_that_of_its_labels(table, criterion, size):
    frame, weights = table
    model = TransferClustering(criterion, algorithm="scalable", sample_size=size)
    labels = model.fit_predict(frame, sample_weight=weights)
    assert model.objective_ == pytest.approx(objective(frame, criterion, labels, weights), abs=1e-8)
    assert set(labels) == set(range(model.n_clusters_))


@pytest.mark.parametrize("sweeps", [1, 2])
def test_max_iter_counts_sweeps(sweeps):
    rows = blobs(150, 12, spread=0.3)[0]
    model = TransferClustering(max_iter=sweeps).fit(rows)
    assert partition(model.labels_) == partition(algorithm_1(rows, "J+", sweeps=sweeps))
    assert model.n_iter_ == sweeps


@each_criterion
def test_predict_takes_the_best_gain(criterion):
    frame, new = (mixed_frame(300, seed, gaps=0.1)[0].dropna(how="all") for seed in (0, 1))
    new.loc[new.index[:30], "plan"] = "never seen"
    weights = np.random.default_rng(0).random(len(frame))
    model = TransferClustering(criterion).fit(frame, sample_weight=weights)
    members = (model.labels_[:, None] == np.arange(model.n_clusters_)) * weights[:, None]
    gains = deviations(frame, criterion, weights, new)[0] @ members
    np.testing.assert_allclose(gains[np.arange(len(new)), model.predict(new)], gains.max(axis=1), atol=1e-9)


def test_labels_leave_a_row_out_of_its_cluster_and_predict_leaves_it_in():
    """This is the contract's one exception on `predict`. Both answers are checked on all N x N cosines."""
    rows = book_table("iris").to_numpy()
    model = TransferClustering("B+", max_iter=100).fit(rows)
    labels, predicted, each = model.labels_, model.predict(rows), np.arange(len(rows))
    assert model.n_iter_ < 100
    assert (predicted != labels).any()

    pairs, members = deviations(rows, "B+")[0], labels[:, None] == np.arange(model.n_clusters_)
    left_in = pairs @ members
    left_out = left_in - members * pairs.diagonal()[:, None]
    np.testing.assert_allclose(left_in[each, predicted], left_in.max(axis=1), atol=1e-9)
    # The fit may also open a cluster, which gains 0.
    np.testing.assert_allclose(left_out[each, labels], left_out.max(axis=1).clip(0), atol=1e-9)
    assert (pairs.diagonal()[predicted != labels] < 0).all()  # only rows that repel their own copy differ


def test_lazy_labels_are_the_partition_even_where_predict_differs():
    rows = book_table("iris").to_numpy()
    model = TransferClustering("B+").fit(da.from_array(rows, chunks=(17, 3)))
    assert isinstance(model.labels_, da.Array)
    assert partition(model.labels_) == partition(algorithm_1(rows, "B+"))
    assert (model.predict(rows) != model.labels_.compute()).any()


@given(tables(), st.sampled_from(["E+", "J+"]), st.integers(0, 2**32))
def test_whole_weights_are_copies(table, criterion, seed):
    """Not so under B+, where the copies of a row may repel each other."""
    frame, weights = table[0], np.random.default_rng(seed).integers(5, size=len(table[0]))
    weights[:2] += 1
    model = TransferClustering(criterion).fit(frame, sample_weight=weights)
    copied = TransferClustering(criterion).fit(frame.iloc[np.arange(len(frame)).repeat(weights)])
    np.testing.assert_array_equal(model.labels_.repeat(weights), copied.labels_)
    assert model.objective_ == pytest.approx(copied.objective_, abs=1e-8)


@each_criterion
def test_rows_of_no_weight_are_only_labeled(criterion):
    frame = mixed_frame(200, gaps=0.1)[0].dropna(how="all")
    weights = np.random.default_rng(0).integers(4, size=len(frame))
    model = TransferClustering(criterion).fit(frame, sample_weight=weights)
    without = TransferClustering(criterion).fit(frame[weights > 0], sample_weight=weights[weights > 0])
    np.testing.assert_array_equal(model.labels_[weights > 0], without.labels_)
    np.testing.assert_array_equal(model.labels_[weights == 0], model.predict(frame[weights == 0]))
    assert model.objective_ == pytest.approx(objective(frame, criterion, model.labels_, weights))


@pytest.mark.parametrize("algorithm", ["exact", "scalable"])
def test_centers_are_means_and_the_heaviest_cluster_is_first(algorithm):
    frame = mixed_frame(400, gaps=0.1)[0].dropna(how="all").reset_index(drop=True)
    weights = np.random.default_rng(0).random(len(frame))
    model = TransferClustering(algorithm=algorithm).fit(frame, sample_weight=weights)
    scores, ages, inertia = (
        np.ma.masked_invalid(z_scores(frame, weights)),
        np.ma.masked_invalid(frame["age"]),
        0,
    )
    for cluster, center in enumerate(model.cluster_centers_):
        own = weights * (model.labels_ == cluster)
        inertia += ((scores - np.ma.average(scores, 0, own)) ** 2 * own[:, None]).sum()
        if own[~ages.mask].any():
            assert center[2] == pytest.approx(np.ma.average(ages, weights=own))
    assert model.cluster_centers_[0, 1] == frame["plan"][model.labels_ == 0].mode()[0]
    assert model.inertia_ == pytest.approx(inertia)
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_))
    assert (np.diff(np.bincount(model.labels_, weights)) <= 0).all()
