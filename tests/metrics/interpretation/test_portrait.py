import json

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.data.inputs import as_dataset
from dclust.metrics.internal import indices
from dclust.metrics.interpretation.portrait import MOST_CLUSTERS, indices_and_portrait
from tests.metrics.interpretation.reading import awkward, meeting
from tests.support import blobs


def finale(plan):
    return lambda _, found: plan(found.geometry, found.n_clusters)


def record_of(model, X, weights=None):
    _, portrait = model._fit(as_dataset(X, weights, None), finale(indices_and_portrait))
    return json.loads(json.dumps(portrait.record(model._columns), allow_nan=False))


def test_it_changes_no_index_and_adds_no_pass():
    dataset, model = as_dataset(blobs(20_000)[0], None, None), dclust.KMeans(5)
    alone, passes = model._fit(dataset, finale(indices)), model.n_passes_
    assert model._fit(dataset, finale(indices_and_portrait))[0] == alone
    assert model.n_passes_ == passes


def test_its_figures_are_those_of_all_rows():
    frame, _, weights = awkward(25_000)
    model = dclust.KMeans(4, scale="zscore")
    record, labels = record_of(model, frame, weights), model.predict(frame)
    assert record["sample_rows"] < record["n_rows"] == np.count_nonzero(weights)
    assert sum(column["contribution"] for column in record["columns"]) == pytest.approx(record["explained"])
    age, plan = ([column["name"] for column in record["columns"]].index(name) for name in ("age", "plan"))
    for at in (age, plan):
        gaps = frame[record["columns"][at]["name"]].isna()
        assert record["columns"][at]["missing"] == pytest.approx(np.average(gaps, weights=weights))
    for cluster, typical in zip(record["clusters"], record["rows"]["typical"], strict=True):
        own, meets = weights * (labels == cluster["cluster"]), meeting(cluster["rule"]["text"], frame)
        assert cluster["rule"]["precision"] == pytest.approx(own[meets].sum() / weights[meets].sum())
        assert cluster["rule"]["coverage"] == pytest.approx(own[meets].sum() / own.sum())
        mean = np.average(frame["age"].fillna(0), weights=own * frame["age"].notna())
        assert cluster["columns"][age]["mean"] == pytest.approx(mean)
        share = np.average(
            frame["plan"] == cluster["columns"][plan]["mode"], weights=own * frame["plan"].notna()
        )
        assert cluster["columns"][plan]["mode_share"] == pytest.approx(share)
        assert labels[typical[0]["row"]] == cluster["cluster"]
        assert typical[0]["values"] == frame.loc[typical[0]["row"], record["rows"]["columns"]].tolist()
    sample = record["rows"]["sample"]
    assert labels[sample["row"]].tolist() == sample["cluster"]


def test_it_is_the_same_for_any_blocks():
    frame, _, weights = awkward(20_000)
    records = []
    for memory in ("4GiB", "2MiB"):
        with dclust.settings(memory=memory):
            records.append(record_of(dclust.KMeans(3, scale="range"), frame, weights))
    assert records[0] == records[1]


def test_it_trusts_real_clusters_and_doubts_cuts_of_a_cloud():
    rows, _, _ = blobs(3000, 6, 3, spread=8)
    for cluster in record_of(dclust.KMeans(3), rows)["clusters"]:
        assert (cluster["stability"], cluster["borderline"]) == (1, 0)
    for cluster in record_of(dclust.KMeans(3), blobs(3000, 6, 1)[0])["clusters"]:
        assert cluster["stability"] < 0.7
        assert cluster["borderline"] > 0.1


def test_the_map_keeps_clusters_apart():
    rows = blobs(2000, 20, 2, spread=1.5)[0] * np.append(np.ones(19), 3)
    record = record_of(dclust.KMeans(2), rows)
    sample, centres = record["rows"]["sample"], np.array(record["map"]["centres"])
    assert (np.abs(np.array(sample["x"])[:, None] - centres[:, 0]).argmin(axis=1) == sample["cluster"]).all()


def test_it_is_bounded_for_many_clusters_and_columns():
    rows, centres, _ = blobs(900, 100, 300)
    record = record_of(dclust.KMeans(300, init=centres, max_iter=1), rows)
    assert (record["n_clusters"], len(record["clusters"]), record["tree"]) == (300, MOST_CLUSTERS, None)
    assert len(json.dumps(record)) < 2**21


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
    assert record["n_clusters"] == len(record["clusters"]) == count
    assert all(cluster["rule"]["precision"] == 1 for cluster in record["clusters"] if count > 1)
