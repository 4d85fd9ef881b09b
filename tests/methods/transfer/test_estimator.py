import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust import DclustWarning, InputError, TransferClustering
from dclust.base.storage import read_model, write_model
from tests.methods.transfer.definitions import CRITERIA, algorithm_1, objective
from tests.support import STORED, blobs, book_table, mixed_frame, partition

each_algorithm = pytest.mark.parametrize("algorithm", ["exact", "scalable"])
FRAME = mixed_frame(2200, gaps=0.05)[0]


@each_algorithm
@pytest.mark.parametrize(
    "rows",
    [np.full((9, 3), 0.1), np.ones((1, 3)), pd.DataFrame({"a": [2.0, None, 2.0], "b": ["x", "x", None]})],
)
def test_only_constant_columns(rows, algorithm):
    with pytest.raises(InputError, match="constant"):
        TransferClustering(algorithm=algorithm).fit(rows)


def test_constant_columns_are_dropped_for_new_rows_too():
    frame = mixed_frame(200)[0]
    expected = TransferClustering().fit(frame)
    model = TransferClustering().fit(frame.assign(year=2024.0, country="FR"))
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    np.testing.assert_array_equal(
        model.predict(frame.assign(year=1.0, country="DE")), expected.predict(frame)
    )


@each_algorithm
@pytest.mark.parametrize("criterion", CRITERIA)
def test_rows_at_the_exact_center(criterion, algorithm):
    half = np.random.default_rng(0).integers(-9, 9, (20, 3))
    rows = np.vstack([half, -half, np.zeros((2, 3))]) + 7
    model = TransferClustering(criterion, algorithm=algorithm).fit(rows)
    assert model.objective_ == pytest.approx(objective(rows, criterion, model.labels_))
    assert model.labels_.min() == 0
    if algorithm == "exact":
        assert partition(model.labels_) == partition(algorithm_1(rows, criterion))


@each_algorithm
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("factors", [[1], [1, -0.3, 7]])
def test_rows_on_a_line_fall_into_its_two_halves(factors, criterion, algorithm):
    """Every gain within a half is zero, so rounding must not decide."""
    values = np.random.default_rng(0).normal(size=2500)
    labels = TransferClustering(criterion, algorithm=algorithm).fit_predict(np.outer(values, factors))
    assert partition(labels) == partition(values > values.mean())


@each_algorithm
def test_duplicate_rows_stay_together(algorithm):
    labels = TransferClustering(algorithm=algorithm).fit_predict(blobs(12, 4)[0].repeat(200, axis=0))
    assert (labels.reshape(12, 200) == labels[::200, None]).all()
    assert labels.max() > 1


@each_algorithm
@pytest.mark.parametrize("cap", [1, 4])
def test_the_cap_warns_and_holds(cap, algorithm):
    rows = blobs(400, 12, spread=0.1)[0]
    with pytest.warns(DclustWarning, match=rf"max_clusters \({cap}\)"):
        model = TransferClustering(algorithm=algorithm, max_clusters=cap, sample_size=100).fit(rows)
    assert model.n_clusters_ == len(set(model.labels_)) == cap
    assert model.objective_ == pytest.approx(objective(rows, "J+", model.labels_))


@each_algorithm
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scale", "weight"), [(2.0**300, 2.0**90), (2.0**-300, 2.0**-300)])
def test_units_do_not_matter(scale, weight, algorithm):
    rows = blobs(300)[0]
    expected = TransferClustering(algorithm=algorithm).fit(rows)
    model = TransferClustering(algorithm=algorithm).fit(rows * scale, sample_weight=np.full(300, weight))
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    assert model.objective_ == expected.objective_ * weight**2


def test_gaps():
    frame = mixed_frame(300, gaps=0.4)[0]
    model = TransferClustering().fit(frame)
    assert frame.isna().all(axis=1).any()
    for labels in (model.labels_, model.predict(frame)):
        np.testing.assert_array_equal(labels == -1, frame.isna().all(axis=1))
    with pytest.raises(InputError, match="missing"):
        TransferClustering(missing="refuse").fit(frame)


@pytest.mark.parametrize(
    "option", [{"criterion": "J"}, {"algorithm": "fast"}, {"max_clusters": 0}, {"sample_size": 0.2}]
)
def test_bad_parameters(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} is .*; give"):
        TransferClustering(**option).fit(blobs(50)[0])


@each_algorithm
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_saved_model_is_the_same_model(criterion, algorithm, tmp_path):
    model, new = TransferClustering(criterion, algorithm=algorithm).fit(FRAME), mixed_frame(300, 1, 0.1)[0]
    model.save(tmp_path)
    for loaded in (dclust.load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(loaded.predict(new), model.predict(new))
        for name, value in vars(model).items():
            if name.endswith("_") and name != "labels_":
                np.testing.assert_array_equal(getattr(loaded, name), value)


@pytest.mark.parametrize("name", ["summaries", "reference_numbers", "reference_codes"])
def test_a_damaged_model_is_refused(name, tmp_path):
    TransferClustering().fit(FRAME[:100]).save(tmp_path)
    saved = read_model(tmp_path)
    write_model(tmp_path, saved._replace(arrays=saved.arrays | {name: saved.arrays[name][:, 1:]}))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)


@each_algorithm
def test_a_stored_model_still_predicts(algorithm):
    rows = pd.read_csv(STORED / "transfer-v1" / "rows.csv")
    model = dclust.load(STORED / "transfer-v1" / algorithm)
    np.testing.assert_array_equal(model.predict(rows[list(model.feature_names_in_)]), rows[algorithm])


def test_the_commands(command):
    frame = book_table("iris")
    frame.to_csv("iris.csv", index=False)
    expected = TransferClustering("B+").fit(frame)
    command("fit", "iris.csv", "--method", "transfer", "--param", "criterion=B+", "--out", "run")
    command("predict", "run", "iris.csv", "--out", "labeled.csv")
    assert json.loads(Path("run/summary.json").read_text())["n_clusters"] == expected.n_clusters_
    np.testing.assert_array_equal(zarr.open_array("run/labels.zarr")[:], expected.labels_)
    np.testing.assert_allclose(pd.read_csv("run/centers.csv"), frame.groupby(expected.labels_).mean())
    np.testing.assert_array_equal(pd.read_csv("labeled.csv")["cluster"], expected.predict(frame))
