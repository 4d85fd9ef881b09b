import tracemalloc

import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust import TransferClustering
from dclust.methods.transfer.criterion import Thresholds
from tests.methods.transfer.definitions import CRITERIA, deviations, directions, objective
from tests.support import assert_same_fit, blobs, mixed_frame

ROWS = blobs(24_000, 6, 9, spread=1.5, dtype=np.float32)[0]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_it_comes_near_the_exact_objective(criterion):
    frame = mixed_frame(3000, gaps=0.05)[0].dropna(how="all")
    model = TransferClustering(criterion, sample_size=600).fit(frame)
    true = objective(frame, criterion, model.labels_)
    assert model.algorithm_ == "scalable"
    assert true > 0.99 * TransferClustering(criterion).fit(frame).objective_
    assert model.objective_ == pytest.approx(true, rel=0.002)
    np.testing.assert_array_equal(model.predict(frame), model.labels_)


@pytest.mark.parametrize("name", ["large/pendigits", "uci/landsat"])
def test_public_data(shared, name):
    frame = pd.read_csv(shared / "public" / f"{name}.csv").drop(columns="class")
    model = TransferClustering(sample_size=len(frame) // 5).fit(frame)
    assert model.objective_ > 0.99 * TransferClustering().fit(frame).objective_


def test_more_passes_never_lose_and_no_merge_would_gain():
    rows = np.random.default_rng(0).normal(size=(1200, 40))
    models = [TransferClustering(sample_size=60, max_iter=count).fit(rows) for count in (1, 2, 4, 8, 16)]
    values = [model.objective_ for model in models]
    assert values == sorted(values)
    assert values[-1] > max(values[0], 0)
    members = np.eye(models[-1].n_clusters_)[models[-1].labels_]
    assert (np.triu(members.T @ deviations(rows, "J+")[0] @ members, 1) <= 0).all()


def test_orphans_open_a_cluster_that_the_sample_misses():
    rng = np.random.default_rng(0)
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    rows = corners[rng.integers(4, size=30_000)] + rng.normal(0, 0.05, (30_000, 3))
    few = rng.choice(len(rows), 6, replace=False)
    rows[few] = -corners[0] + rng.normal(0, 0.005, (6, 3))
    first, last = (TransferClustering("E+", sample_size=50, max_iter=n).fit(rows).labels_ for n in (1, 10))
    assert np.count_nonzero(first == first[few[0]]) > 100
    assert set(np.flatnonzero(last == last[few[0]])) == set(few)


def test_thresholds_outlive_a_read_and_may_vanish(monkeypatch, tmp_path):
    stored, measured, measure = (
        zarr.create_array(tmp_path / "rows", data=ROWS, chunks=(2000, 6)),
        [],
        Thresholds.__call__,
    )
    monkeypatch.setattr(
        Thresholds, "__call__", lambda self, block: measured.append(len(block)) or measure(self, block)
    )
    with dclust.settings(memory="1MiB"):
        kept = TransferClustering(sample_size=500).fit(stored)
        assert len(ROWS) <= sum(measured) < 2 * len(ROWS)
        monkeypatch.setattr("dclust.engine.cache.BlockCache.put", lambda *_: None)
        lost = TransferClustering(sample_size=500).fit(stored)
    assert sum(measured) > 3 * len(ROWS)
    assert lost.objective_ == kept.objective_
    assert_same_fit(lost, kept)


def test_many_categories_need_no_one_hot_matrix():
    frame = mixed_frame(12_000)[0]
    frame["shop"] = pd.Categorical([f"s{code}" for code in np.arange(len(frame)) % 5000])
    model = TransferClustering(sample_size=2000, max_iter=2)
    model.fit(frame[:2500])  # compiles
    tracemalloc.start()
    model.fit(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.n_features_in_ == 5
    assert peak < 2048 * 5000 * 4  # the reference rows alone, in float32


def test_a_rare_flag_does_not_spoil_the_estimates():
    frame = pd.DataFrame(blobs(2500, 3)[0]).add_prefix("x")
    frame["flag"] = np.where(np.arange(len(frame)) == 7, "rare", "usual")
    weights = np.where(frame["flag"] == "rare", 1e-6, 1.0)
    model = TransferClustering(algorithm="scalable").fit(frame, sample_weight=weights)
    assert np.abs(directions(frame, weights)[7, 3:]).min() > 0.7
    assert model.objective_ == pytest.approx(objective(frame, "J+", model.labels_, weights), rel=0.002)
