import json

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust import metrics
from dclust.algorithms.indices import indices
from dclust.explain.profile import MAX_CLUSTERS, indices_and_profile
from dclust.io.inputs import as_dataset
from tests.explain.reading import awkward, meeting
from tests.support import blobs, fit_and_score


def record_of(model, X, weights=None):
    _, cluster_profile = fit_and_score(model, as_dataset(X, weights, None), indices_and_profile)
    return json.loads(json.dumps(cluster_profile.record(model.get_model().columns), allow_nan=False))


def test_it_changes_no_index_and_adds_no_pass():
    dataset, model = as_dataset(blobs(20_000)[0], None, None), dclust.KMeans(5)
    alone, passes = fit_and_score(model, dataset, indices), model.n_passes_
    assert fit_and_score(model, dataset, indices_and_profile)[0] == alone
    assert model.n_passes_ == passes


def test_its_figures_are_those_of_all_rows():
    frame, _, weights = awkward(18_000)
    model = dclust.KMeans(4, scale="zscore")
    record, labels = record_of(model, frame, weights), model.predict(frame)
    explained = metrics.explained_scatter(frame, labels, sample_weight=weights, scale="zscore")
    assert sum(cluster["contribution"] for cluster in record["clusters"]) == pytest.approx(explained)
    for cluster, (typical,) in zip(record["clusters"], record["rows"]["typical"], strict=True):
        own, meets = weights * (labels == cluster["cluster"]), meeting(cluster["rule"]["text"], frame)
        assert cluster["rule"]["precision"] == pytest.approx(own[meets].sum() / weights[meets].sum())
        assert cluster["rule"]["coverage"] == pytest.approx(own[meets].sum() / own.sum())
        assert labels[typical["row"]] == cluster["cluster"]
        assert typical["values"] == frame.loc[typical["row"], record["rows"]["columns"]].tolist()
    for node in record["tree"]["root"]["children"]:
        assert node["size"] == pytest.approx(weights[meeting(node["condition"], frame)].sum())


def test_it_is_the_same_for_any_blocks():
    frame, _, weights = awkward(20_000)
    records = []
    for memory in ("4GiB", "8MiB"):
        with dclust.settings(memory=memory):
            records.append(record_of(dclust.KMeans(3, scale="range"), frame, weights))
    assert records[0] == records[1]


def test_cuts_of_a_cloud_have_borderline_rows_and_real_clusters_none():
    rows, _, _ = blobs(3000, 6, 3, spread=8)
    for cluster in record_of(dclust.KMeans(3), rows)["clusters"]:
        assert cluster["borderline"] == 0
    for cluster in record_of(dclust.KMeans(3), blobs(3000, 6, 1)[0])["clusters"]:
        assert cluster["borderline"] > 0.1


def test_it_is_bounded_for_many_clusters_and_columns():
    rows = blobs(300, 300)[0]
    record = record_of(dclust.KMeans(300, init=rows, max_iter=1), rows)
    assert (len(record["clusters"]), record["tree"]) == (MAX_CLUSTERS, None)
    assert len(record["rows"]["columns"]) == 256


@pytest.mark.filterwarnings("ignore:.*clusters are empty")
@pytest.mark.filterwarnings("error::RuntimeWarning", "error:the clusters could not")
@pytest.mark.parametrize(
    ("model", "X", "count"),
    [
        (dclust.KMeans(1), np.arange(6.0).reshape(3, 2), 1),
        (dclust.KMeans(3), np.ones((5, 3)), 1),
        (dclust.KMeans(3), np.array([[0.0], [0], [7], [7]]), 2),
        (dclust.KMeans(3), np.array([[1e100, np.nan, 0], [-1e100, np.nan, 1e-100], [0, np.nan, np.nan]]), 3),
        (dclust.KModes(2), pd.DataFrame({"n": [1.0, 1, 2, 2], "s": ["a", "a", "b", None]}), 2),
    ],
)
def test_degenerate_tables_have_one(model, X, count):
    record = record_of(model, X)
    assert len(record["clusters"]) == count
    assert all(cluster["rule"]["precision"] == 1 for cluster in record["clusters"] if count > 1)
