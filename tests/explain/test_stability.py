import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import metrics
from dclust.explain.resampling import Copy
from tests.support import blobs, mixed_frame


def test_a_copy_is_a_fit_with_its_weights():
    rows, _, _ = blobs(600, 3, 1)
    model = dclust.KMeans(4, init=rows[:4], tol=0)
    found = metrics.stability(rows, model, scheme="bootstrap", n_copies=2)
    assert not hasattr(model, "labels_")
    base, overlaps = model.fit_predict(rows), []
    for number, figures in found.copies.iterrows():
        repeats = Copy("bootstrap", 0, number, 2, 0).repeats(0, 600)
        a, b = base[repeats > 0], model.fit_predict(rows, sample_weight=repeats)[repeats > 0]
        assert figures["adjusted_rand"] == pytest.approx(adjusted_rand_score(a, b))
        overlaps.append(
            [
                max(((a == k) & (b == j)).sum() / ((a == k) | (b == j)).sum() for j in range(4))
                for k in range(4)
            ]
        )
    assert found.clusters["jaccard"].tolist() == pytest.approx(np.mean(overlaps, axis=0))
    assert found.clusters["size"].tolist() == np.bincount(base).tolist()


def test_the_schemes_draw_their_shares():
    def repeats(scheme, number=0):
        return Copy(scheme, 0, number, 4, 0.3).repeats(0, 100_000)

    assert repeats("subsample").mean() == pytest.approx(0.3, abs=0.01)
    drawn = repeats("bootstrap")
    assert [drawn.mean(), drawn.var(), (drawn == 0).mean()] == pytest.approx([1, 1, np.exp(-1)], abs=0.02)
    assert (sum(repeats("folds", number) for number in range(4)) == 3).all()


def test_real_clusters_beat_the_yardstick():
    frame, _ = mixed_frame(1100, gaps=0.02)
    found = metrics.stability(frame, dclust.KMeans(3, scale="range"), n_copies=3, size=300, yardstick=True)
    assert found.summary.loc["adjusted_rand", "mean"] > 0.9 > found.summary.loc["adjusted_rand", "uniform"]
    assert "uniform" in repr(found)


def test_it_has_one_answer():
    rows, model = blobs(3000, 2, 1)[0], dclust.KMeans(3, init="k-means++", max_iter=2, scale="zscore")
    expected = metrics.stability(rows, model, n_copies=2, yardstick=True)
    with dclust.settings(memory="1MiB"):
        found = metrics.stability(da.from_array(rows, 500), model, n_copies=2, yardstick=True)
    pd.testing.assert_frame_equal(found.summary, expected.summary, check_exact=True)


@pytest.mark.parametrize(
    "estimator",
    [
        cluster.KMeans(3, n_init=3, random_state=0),
        cluster.AgglomerativeClustering(3),
        lambda rows: rows[:, 0] // 20,
    ],
    ids=["predicting", "labeling", "function"],
)
def test_other_estimators_are_resampled(estimator):
    rows = blobs(90, 3, 1)[0] + np.arange(90)[:, None] % 3 * 20 + 10
    found = metrics.stability(rows, estimator, n_copies=2, scheme="bootstrap", yardstick=True)
    assert found.clusters[["size", "jaccard"]].to_numpy().tolist() == [[30, 1]] * 3
    assert found.yardstick.copies["centre_distance"].min() > found.copies["centre_distance"].max()
