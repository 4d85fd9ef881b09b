import pickle

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import Consensus, Ensemble, InputError, KMeans, KModes, KPrototypes
from dclust.engine.sampling import uniform
from tests.support import STORED, assert_same_fit, blobs, mixed_frame, squared_distances

ROWS, CENTERS, TRUTH = blobs(3000, 6, 5, spread=3)
VARIED = {"n_members": 6, "member_clusters": "4:9", "row_fraction": 0.5, "column_fraction": 0.7}


def members_of(model):
    return model.get_model().members


def test_it_is_the_consensus_of_its_members_and_ends_with_the_clusters_means():
    model = Ensemble(5, **VARIED).fit(ROWS)
    members = members_of(model)
    assert [member.estimator.n_clusters_ for member in members] == [4, 5, 6, 7, 8, 9]
    assert {int(used.sum()) for _, used in members} == {4}
    assert len({tuple(used) for _, used in members}) > 1
    labels = [
        squared_distances(ROWS[:, used], each.cluster_centers_[:, used]).argmin(axis=1)
        for each, used in members
    ]
    direct = Consensus(n_clusters=5).fit(np.column_stack(labels))
    np.testing.assert_array_equal(model.labels_, direct.labels_)
    np.testing.assert_array_equal(model.confidence_, direct.confidence_)
    np.testing.assert_array_equal(model.stability_, direct.stability_)
    assert adjusted_rand_score(TRUTH, model.labels_) > np.mean(
        [adjusted_rand_score(TRUTH, own) for own in labels]
    )
    means = np.array([ROWS[model.labels_ == label].mean(axis=0) for label in range(5)])
    np.testing.assert_allclose(model.cluster_centers_, means)
    assert model.inertia_ == pytest.approx(((ROWS - means[model.labels_]) ** 2).sum())


def test_members_that_draw_no_row_end_at_once_with_their_starts():
    """Each then has only one sampled row for each cluster, and no pass can move its centers."""
    model = Ensemble(5, n_members=4, row_fraction=1e-320, max_iter=1000).fit(ROWS)
    for member, _ in members_of(model):
        assert member.n_iter_ <= 2
        np.testing.assert_allclose(squared_distances(ROWS, member.cluster_centers_).min(axis=0), 0, atol=1e-9)
    assert set(model.labels_) == set(range(5))


def test_a_member_s_centers_are_the_means_of_the_rows_drawn_for_it():
    model = Ensemble(5, n_members=2, row_fraction=0.3, tol=0, max_iter=50).fit(ROWS)
    for number, (member, _) in enumerate(members_of(model)):
        drawn = ROWS[uniform(0, f"rows of member {number}", 0, len(ROWS)) < 0.3]
        labels = squared_distances(drawn, member.cluster_centers_).argmin(axis=1)
        np.testing.assert_allclose(
            member.cluster_centers_, [drawn[labels == k].mean(axis=0) for k in range(5)]
        )


def test_members_share_their_passes():
    assert Ensemble(5, n_members=12, init="random", max_iter=3).fit(ROWS).n_passes_ <= 8


def test_a_member_abstains_where_its_columns_are_missing():
    rows = np.column_stack([np.repeat([0.0, 9], 20), np.tile([0.0, 9], 20), np.ones(40)])
    model = Ensemble(4, member_clusters=2, column_fraction=0.5, n_members=8).fit(rows)
    assert not any(used[2] for _, used in members_of(model))
    assert model.predict([[np.nan, np.nan, 1]]).tolist() == [-1]
    assert model.predict([[9, np.nan, 1]])[0] in model.labels_[20:]


def test_mixed_data_and_a_criterion_that_finds_k(tmp_path):
    frame, group = mixed_frame(gaps=0.03)
    model = Ensemble(method="jordan", member_clusters=3, n_members=8, column_fraction=0.75, scale="zscore")
    assert model.fit(frame).n_clusters_ == 3
    assert adjusted_rand_score(group, model.labels_) > 0.7
    assert set(model.cluster_centers_[:, 1]) == {"basic", "plus", "pro"}
    model.save(tmp_path)
    for loaded in (dclust.load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(loaded.predict(frame), model.labels_)
        assert_same_fit(loaded.fit(frame), model)


def test_fitted_estimators_of_any_method_can_be_members(tmp_path):
    frame = mixed_frame(600, gaps=0.03)[0].round({"income": -3, "age": -1})
    inner = Ensemble(3, n_members=2, scale="range")
    members = [each.fit(frame) for each in (KMeans(4, scale="zscore"), KModes(3), KPrototypes(3), inner)]
    model = Ensemble.of_members(members, n_clusters=3, scale="zscore").fit(frame)
    direct = Consensus(n_clusters=3).fit(np.column_stack([member.labels_ for member in members]))
    np.testing.assert_array_equal(model.labels_, direct.labels_)
    model.save(tmp_path)
    np.testing.assert_array_equal(dclust.load(tmp_path).predict(frame), direct.labels_)
    assert_same_fit(dclust.load(tmp_path).fit(frame), model)
    with pytest.raises(InputError, match="fitted on other columns"):
        model.fit(frame.drop(columns="age"))


def test_one_member_and_duplicate_rows():
    rows = np.repeat([[0.0, 0], [1, 1], [5, 5]], 4, axis=0)
    assert Ensemble(3, n_members=1).fit(rows).labels_.tolist() == np.repeat([0, 1, 2], 4).tolist()
    assert Ensemble(row_fraction=0.01, n_members=3).fit(rows).n_clusters_ == 3


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"n_members": 0}, ROWS, "n_members is 0"),
        ({"row_fraction": 1.5}, ROWS, "row_fraction is 1.5"),
        ({"column_fraction": 0}, ROWS, "column_fraction is 0"),
        ({"member_clusters": "9:2"}, ROWS, "member_clusters is '9:2'"),
        ({"member_clusters": "auto"}, ROWS, "member_clusters is 'auto'"),
        ({"n_clusters": "2:9"}, ROWS, "n_clusters is '2:9'.*member_clusters"),
        ({"n_clusters": 9}, ROWS[:5], "cannot be made of 5 rows"),
        ({}, np.ones((20, 3)), "every column is constant"),
        ({"n_clusters": 1, "column_fraction": 0.5}, np.ones((20, 3)), "every column is constant"),
        ({"missing": "refuse"}, np.vstack([ROWS, np.full(6, np.nan)]), "row 3000 .* missing"),
    ],
)
def test_bad_input(parameters, rows, message):
    with pytest.raises(InputError, match=message):
        Ensemble(**parameters).fit(rows)


def test_an_ensemble_stored_in_format_1_still_predicts():
    model = dclust.load(STORED / "ensemble-v1")
    assert model.predict([[0.2, 0.1, 0], [9, 9.5, 10], [-10, np.nan, -9]]).tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["s1", "s3", "a2", "r15"])
def test_the_consensus_beats_its_mean_member(name, shared):
    table = np.loadtxt(shared / "public" / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
    rows, truth = table[:, :-1], table[:, -1]
    model = Ensemble(len(set(truth)), init="random").fit(rows)
    mean = np.mean([adjusted_rand_score(truth, member.predict(rows)) for member, _ in members_of(model)])
    assert adjusted_rand_score(truth, model.labels_) >= mean + 0.05
