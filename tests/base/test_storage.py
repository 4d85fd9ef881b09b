import json
import pickle

import numpy as np
import pytest

import dclust
from dclust import InputError, KMeans, KModes, KPrototypes
from dclust.base.storage import read_model, write_model
from tests.support import STORED, blobs, mixed_frame

FRAME = mixed_frame(gaps=0.05)[0].round({"income": -3, "age": 0})


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (KMeans(np.int64(5), init=blobs()[1], missing="refuse"), blobs()[0]),
        (KMeans(3, scale="zscore", init=FRAME.dropna()[:3]), FRAME),
        (KPrototypes(3, scale="range", random_state=np.random.default_rng(0)), FRAME),
        (KModes(3), FRAME),
    ],
)
def test_a_saved_model_is_the_same_model(model, rows, tmp_path):
    model.fit(rows).save(tmp_path / "deep" / "model")
    for loaded in (dclust.load(tmp_path / "deep" / "model"), pickle.loads(pickle.dumps(model))):
        assert type(loaded) is type(model)
        np.testing.assert_array_equal(loaded.predict(rows), model.labels_)
        np.testing.assert_array_equal(loaded.transform(rows), model.transform(rows))
        for name, value in vars(model).items():
            if name.endswith("_") and name != "labels_":
                np.testing.assert_array_equal(getattr(loaded, name), value)
        assert loaded.fit(rows).n_clusters_ == model.n_clusters_


def test_saving_again_replaces_only_the_model(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for count in (2, 3):
        KMeans(count).fit(blobs()[0]).save(tmp_path)
    assert dclust.load(tmp_path).n_clusters_ == 3
    assert len(list(tmp_path.iterdir())) == 3


def test_another_tool_s_model_is_not_replaced(tmp_path):
    (tmp_path / "model.json").write_text('{"layers": 3}')
    with pytest.raises(InputError, match="not a dclust model"):
        KMeans(2).fit(blobs()[0]).save(tmp_path)
    assert (tmp_path / "model.json").read_text() == '{"layers": 3}'


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade dclust"),
        ({"arrays": "../other.npz"}, "not a dclust model"),
        ({"arrays": f"arrays-{'0' * 16}.npz"}, "missing or damaged"),
        ({"method": "magic"}, "no method 'magic'"),
        ({"schema": {"columns": ["a"], "categories": {}, "named": True, "source_width": 1}}, "damaged"),
    ],
)
def test_a_damaged_model_is_refused(change, message, tmp_path):
    KMeans(2).fit(blobs()[0]).save(tmp_path)
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        dclust.load(tmp_path)


@pytest.mark.parametrize("count", [-1, 2**40])
def test_a_tree_with_an_impossible_number_of_copies_is_refused(count, tmp_path):
    saved = read_model(STORED / "divisive-v1" / "kmeans")
    write_model(tmp_path, saved._replace(arrays=saved.arrays | {"tree_copies": np.array(count)}))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)


SAMPLES = sorted(path.parent for path in STORED.rglob("model.json"))


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: str(folder.relative_to(STORED)))
def test_a_stored_sample_opens_whole(folder):
    """Saved again, it has every array and result that the released version wrote."""
    description, arrays = read_model(folder)
    again = dclust.load(folder).to_saved()
    assert again.arrays.keys() == arrays.keys()
    for name, values in arrays.items():
        np.testing.assert_array_equal(again.arrays[name], values, err_msg=name)
    results = json.loads(json.dumps(again.description["results"]))
    assert results == {"findings": []} | description["results"]
