"""Mirkin's worked examples, and optima found by enumerating every partition."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.vq import kmeans2
from sklearn.metrics import adjusted_rand_score

from dclust import Consensus
from tests.methods.consensus.definitions import METHODS, criterion
from tests.support import FIXTURES, book_table, partition, plain_lloyd, squared_distances

COLLEGES = pd.read_csv(FIXTURES / "colleges_partitions.csv", index_col=0).to_numpy()
DIGITS = pd.read_csv(FIXTURES / "digits.csv", index_col=0)


def fitted(members, method, count):
    return Consensus(method, count if method == "ensemble" else None).fit(members)


@pytest.mark.parametrize(
    ("method", "whole", "with_gaps"),
    [
        ("combined", 46.333333, 35),
        ("concordant", 88, 54),
        ("squared_independence", 125.125, 73.444444),
        ("jordan", 124, 71.5),
        ("belson", 122.875, 69.555556),
        ("ensemble", 80.666667, 62),
    ],
)
def test_colleges(method, whole, with_gaps):
    gapped = np.where(np.indices(COLLEGES.shape).sum(axis=0) % 4 == 0, -1, COLLEGES)
    first, second = fitted(COLLEGES, method, 3), fitted(gapped, method, 3)
    assert first.labels_.tolist() == second.labels_.tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    assert [first.objective_, second.objective_] == pytest.approx([whole, with_gaps], abs=1e-6)
    expected = [0.7917, 0.8333, 0.7083, 0.7083, 0.5417, 0.75, 0.8333, 0.8333]
    assert first.confidence_ == pytest.approx(expected, abs=5e-5)
    assert first.stability_ == pytest.approx([0.7778, 0.6667, 0.8333], abs=5e-5)
    expected = [0.75, 0.75, 0.6667, 0.5833, 0.5833, 0.8333, 0.8333, 0.8333]
    assert second.confidence_ == pytest.approx(expected, abs=5e-5)


def test_colleges_by_vote_and_at_other_counts():
    assert Consensus("vote").fit(COLLEGES).labels_.tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    two, four = (Consensus(n_clusters=count).fit(COLLEGES) for count in (2, 4))
    assert partition(two.labels_) == [[1, 2, 3], [4, 5, 6, 7, 8]]
    assert partition(four.labels_) == [[1, 2, 3], [4, 6], [5], [7, 8]]
    assert [two.objective_, four.objective_] == pytest.approx([61.866667, 87.666667], abs=1e-6)
    assert two.inertia_ == pytest.approx(COLLEGES.size - 61.866667, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "clusters", "value"),
    [
        ("combined", "147 23 56890", 11.765079),
        ("jordan", "147 23 56890", 48.8),
        ("belson", "147 23 56890", 46.04),
        ("ensemble", "147 23 56890", 57.6),
        ("squared_independence", "147 2 356890", 54.52),
        ("concordant", "147 2356890", 103),
        ("ensemble", "147 2356890", 53.428571),
        ("ensemble", "147 2 359 680", 60.666667),
    ],
)
def test_digits(method, clusters, value):
    model = fitted(DIGITS, method, len(clusters.split()))
    names = ["".join(map(str, DIGITS.index[model.labels_ == label])) for label in range(model.n_clusters_)]
    assert names == clusters.split()
    assert model.objective_ == pytest.approx(value, abs=1e-6)


def test_iris():
    rows = book_table("iris").to_numpy()
    rows = rows / np.ptp(rows, axis=0)
    seeds = pd.read_csv(FIXTURES / "iris_seed_triplets.csv", index_col=0).to_numpy() - 1
    members = np.column_stack(
        [squared_distances(rows, plain_lloyd(rows, rows[own], 40)).argmin(axis=1) for own in seeds]
    )
    taxa = np.repeat([0, 1, 2], 50)
    strays = [56, 63, 70, 113, 115, 117, 118, 119, 121, 125, 126, 127, 133, 136, 138, 139, 148]
    models = {method: fitted(members, method, 3) for method in METHODS}
    for model in models.values():
        main = np.array([np.bincount(model.labels_[taxa == taxon]).argmax() for taxon in range(3)])
        assert (np.flatnonzero(model.labels_ != main[taxa]) + 1).tolist() == strays
        assert adjusted_rand_score(taxa, model.labels_) == pytest.approx(0.716342, abs=1e-6)
    assert models["combined"].objective_ == pytest.approx(4164.120595, abs=1e-6)
    assert models["ensemble"].objective_ == pytest.approx(7035.184262, abs=1e-6)


@pytest.mark.parametrize(
    ("sizes", "method", "value", "count"),
    [
        ([2] * 3, "combined", 6, 3),
        ([2] * 3, "concordant", 18, 3),
        ([2] * 3, "belson", 16, 3),
        ([2] * 4, "jordan", 24, 4),
        ([2] * 4, "concordant", 32, None),
        ([2] * 5, "combined", 10, 5),
        ([2] * 5, "concordant", 90, 1),
        ([2] * 5, "squared_independence", 32, 5),
        ([50, 30, 10, 5, 5], "combined", 93.9010, 5),
        ([50, 30, 10, 5, 5], "concordant", 12100, 1),
        ([50, 30, 10, 5, 5], "squared_independence", 4579.5, 5),
        ([50, 30, 10, 5, 5], "jordan", 4035, 5),
        ([50, 30, 10, 5, 5], "belson", 3598, 3),
        ([50, 30, 10, 5, 5], "ensemble", 500, 5),
        ([8, 1, 1], "combined", 6.044444, 2),
    ],
)
def test_muchnik(sizes, method, value, count):
    """Each member is one class against the rest."""
    members = np.repeat(np.eye(len(sizes), dtype=int), sizes, axis=0)
    model = fitted(members, method, len(sizes))
    assert model.objective_ == pytest.approx(value, abs=5e-5)
    assert criterion(members, method)(model.labels_) == pytest.approx(value, abs=5e-5)
    assert count in (None, model.n_clusters_)


@pytest.mark.filterwarnings("ignore:One of the clusters is empty")
def test_the_combined_consensus_beats_its_members_on_gaussian_clusters():
    """After the book's Table 5.27."""
    rng, agreed, single = np.random.default_rng(0), [], []
    for _ in range(30):
        truth = np.repeat(np.arange(5), 10 + rng.multinomial(250, rng.dirichlet(np.ones(5))))
        centers, spreads = rng.uniform(-2.5, 2.5, (5, 8)), rng.uniform(0, 0.25, (5, 8))
        rows = rng.normal(centers[truth], spreads[truth])
        starts = [rows[rng.choice(300, 5, replace=False)] for _ in range(50)]
        members = np.column_stack([kmeans2(rows, start, 15, minit="matrix")[1] for start in starts])
        agreed.append(adjusted_rand_score(truth, Consensus("combined").fit(members).labels_))
        single += [adjusted_rand_score(truth, own) for own in members.T[:5]]
    assert np.mean(agreed) >= max(0.78, np.mean(single) + 0.05)
