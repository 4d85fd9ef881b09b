import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import Consensus, InputError
from dclust.errors import DclustWarning
from dclust.methods.consensus import criteria
from tests.methods.consensus.definitions import METHODS, companionship, criterion, planted
from tests.support import STORED, partition

SHARES = (0.4, 0.25, 0.15, 0.1, 0.07, 0.03)
MEMBERS, TRUTH = planted(3000, 15, SHARES, noise=0.3, gaps=0.2)
SMALL = MEMBERS[:200]


@pytest.fixture
def sampled(monkeypatch):
    """So that a few thousand rows take the way of many millions."""
    monkeypatch.setattr(criteria, "MAX_DISTINCT_ROWS", 400)


@pytest.mark.parametrize("method", ["ensemble", "squared_independence", "jordan", "vote"])
def test_a_planted_partition_is_found_from_a_sample(method, sampled):
    model = Consensus(method).fit(MEMBERS)
    assert adjusted_rand_score(TRUTH, model.labels_) > 0.98
    assert model.n_passes_ <= 8
    assert "sample" in model.get_model().findings[0]
    np.testing.assert_array_equal(model.predict(MEMBERS), model.labels_)
    assert pd.unique(model.labels_).tolist() == list(range(model.n_clusters_))


@pytest.mark.parametrize("method", METHODS[:-1])
def test_results_from_a_sample_are_of_all_rows(method, monkeypatch):
    monkeypatch.setattr(criteria, "MAX_DISTINCT_ROWS", 50)
    model = Consensus(method).fit(SMALL)
    assert model.objective_ == pytest.approx(criterion(SMALL, method)(model.labels_))
    joined, compared = (each.sum(axis=1) for each in companionship(SMALL, model.labels_))
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(model.confidence_, joined / compared)


def test_more_atoms_than_are_kept():
    members, truth = planted(90_000, 15, SHARES, noise=0.3, gaps=0.2)
    model = Consensus().fit(members)
    assert model.n_iter_ > 1
    assert adjusted_rand_score(truth, model.labels_) > 0.99


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("copies", [1, 4])
def test_one_member_or_identical_ones_are_their_own_consensus(method, copies):
    labels = np.array([7, 7, 3, 3, 3, 90, 90, 7, 0, 0])
    model = Consensus(method).fit(np.tile(labels[:, None], copies))
    assert partition(model.labels_) == partition(labels)
    assert model.confidence_.tolist() == [1] * 10
    assert model.cluster_centers_[:, 0].tolist() == [7, 3, 90, 0]


@pytest.mark.parametrize("method", METHODS)
def test_members_of_one_class_give_one_cluster(method):
    assert Consensus(method).fit(np.full((5, 3), 2)).labels_.tolist() == [0] * 5


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_member_changes_nothing_and_an_empty_row_has_no_cluster(method):
    padded = np.pad(SMALL, 1, constant_values=-1)
    model = Consensus(method).fit(padded)
    assert model.labels_.tolist() == [-1, *Consensus(method).fit(SMALL).labels_, -1]
    assert np.isnan(model.confidence_[[0, -1]]).all()


def test_every_form_of_the_same_labels_gives_the_same_consensus():
    frame = pd.DataFrame(SMALL).add_prefix("run ")
    text = frame.map(lambda label: None if label < 0 else f"class {label}")
    forms = [
        SMALL.tolist(),
        np.where(SMALL < 0, np.nan, SMALL),
        np.ma.masked_less(SMALL, 0),
        frame.astype("Int64").mask(frame < 0),
        frame.astype("category"),
        text,
        frame.assign(**{"run 3": text["run 3"].fillna("-1")})[["run 3", *frame.columns.drop("run 3")]],
    ]
    expected = Consensus().fit(SMALL)
    for form in forms:
        model = Consensus().fit(form)
        np.testing.assert_array_equal(model.labels_, expected.labels_)
        np.testing.assert_array_equal(model.confidence_, expected.confidence_)
        np.testing.assert_array_equal(model.predict(form), expected.labels_)


def test_small_and_large_labels_may_lie_in_different_blocks():
    labels = np.repeat([3, 10**12, -1, 3], 5000)[:, None]
    with dclust.settings(memory="1MiB"):
        model = Consensus().fit(labels)
    assert model.labels_.tolist() == np.repeat([0, 1, -1, 0], 5000).tolist()


def test_a_frame_with_text_keeps_a_member_of_one_class():
    frame = pd.DataFrame({0: list("aabb"), 1: ["all"] * 4, 2: [1] * 4})
    for members in (frame, frame.to_numpy(str), frame.to_numpy().tolist()):
        assert Consensus("concordant").fit(members).labels_.tolist() == [0] * 4


def test_a_vector_is_one_member():
    for member in (np.array([4, -1, 2, 4]), [4, None, 2, 4], ["b", np.nan, "a", "b"]):
        assert Consensus().fit(member).labels_.tolist() == [0, -1, 1, 0]


def test_by_default_there_are_as_many_clusters_as_the_median_member_has():
    members = np.column_stack([np.arange(60) // size for size in (30, 20, 15, 5, 2)])
    assert Consensus().fit(members).n_clusters_ == 4


def test_small_weights_give_a_confidence_between_0_and_1():
    even, plain = Consensus().fit(SMALL, sample_weight=np.full(200, 1 / 200)), Consensus().fit(SMALL)
    np.testing.assert_allclose(even.confidence_, plain.confidence_)
    np.testing.assert_allclose(even.stability_, plain.stability_)


def test_a_class_that_the_fit_did_not_see_is_a_gap():
    model = Consensus().fit(np.array([[0, 5], [0, 5], [2, 6], [2, 6]]))
    assert model.predict([[1, 6], [0, 99], [1, 4], [-1, -1]]).tolist() == [1, 0, -1, -1]
    with pytest.raises(InputError, match="fractional"):
        model.predict([[0.5, 5]])


@pytest.mark.parametrize("method", METHODS[1:])
def test_reaching_the_cap_warns(method):
    members = planted(300, 9, [0.2] * 5, noise=0.05)[0]
    with pytest.warns(DclustWarning, match="cap of 3 clusters; raise n_clusters"):
        assert Consensus(method, 3).fit(members).n_clusters_ == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["jordan", "vote"])
def test_a_cap_that_is_not_passed_is_silent(method):
    members = planted(300, 9, [0.2] * 5, noise=0.05)[0]
    assert [Consensus(method, cap).fit(members).n_clusters_ for cap in (5, 50)] == [5, 5]


def test_noise_among_many_rows_is_held_at_the_default_cap(monkeypatch):
    monkeypatch.setattr(criteria, "DEFAULT_CAP", 20)
    with pytest.warns(DclustWarning, match="cap of 20 clusters; raise n_clusters"):
        assert Consensus("concordant").fit(MEMBERS).n_clusters_ == 20


def test_more_clusters_than_atoms_gives_the_atoms():
    with pytest.warns(DclustWarning, match="n_clusters is 9, but .* only 3"):
        assert Consensus(n_clusters=9).fit([[0, 0], [0, 1], [1, 1], [0, 0]]).labels_.tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([np.zeros(4), np.zeros(5)], r"unequal length \(4 to 5\)"),
        ([[0, 1], [1, 2.5]], r"row 1 \(counting from 0\), member x1: the label 2.5 is fractional"),
        (da.from_array(np.random.default_rng(0).random((20_000, 2))), "is fractional"),
        (pd.DataFrame({"a": list("xy"), "b": [0.5, 1]}), "member b: the label 0.5 is fractional"),
        ([[0, -2]], "below -1"),
        ([[0, np.inf]], "infinite"),
        (np.array([[2**60], [2**60 + 1]]), "too large"),
        (np.arange(20_000)[:, None], "over 10,000 classes"),
        (np.tile(np.arange(9000)[:, None], 2), "too many for 9,000 clusters"),
        ([], "no members"),
        (np.empty((5, 0)), "no members"),
        (pd.DataFrame(index=range(3)), "no members"),
        (np.full((3, 2), -1), "every value is missing"),
    ],
)
def test_bad_members(members, message):
    with pytest.raises(InputError, match=message):
        Consensus().fit(members)


@pytest.mark.parametrize("parameters", [{"method": "median"}, {"n_clusters": 0}, {"n_clusters": 2.5}])
def test_bad_parameters(parameters):
    with pytest.raises(InputError, match=f"{next(iter(parameters))} is"):
        Consensus(**parameters).fit(SMALL)


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_consensus_is_the_same(method, tmp_path):
    model = Consensus(method).fit(SMALL * 3 + 2 * (SMALL < 0))
    model.save(tmp_path)
    loaded, new = dclust.load(tmp_path), np.maximum(MEMBERS * 3, -1)
    np.testing.assert_array_equal(loaded.predict(new), model.predict(new))
    np.testing.assert_array_equal(loaded.stability_, model.stability_)
    assert (loaded.objective_, loaded.get_params()) == (model.objective_, clone(model).get_params())


def test_a_model_with_other_members_than_its_arrays_is_refused(tmp_path):
    Consensus().fit(pd.DataFrame({"a": list("xxyz")})).save(tmp_path)
    description = json.loads((tmp_path / "model.json").read_text())
    description["schema"]["categories"]["a"] = ["x"]
    (tmp_path / "model.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)


def test_a_consensus_stored_in_format_1_still_predicts():
    new = [[1, 2, 2, 2, 3, 3, 2, 2, 1, 1, 2, 1], [3, 1, 3, 1, 2, 1, -1, -1, 9, 2, 1, 2], [2] + [-1] * 11]
    assert dclust.load(STORED / "consensus-v1").predict(new).tolist() == [0, 2, 1]
