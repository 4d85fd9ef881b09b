import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import InputError, KMeans, KModes, KPrototypes
from tests.support import blobs, book_table, mixed_frame, partition, plain_lloyd, squared_distances

SUBJECTS = [[1, 2, 3], [4, 5, 6], [7, 8]]


def test_colleges_are_standardized_as_in_the_book():
    table = book_table("colleges")
    assert KMeans(1, scale="range").fit(table).inertia_ == pytest.approx(5.945677, abs=1e-6)
    model = KMeans(3, scale="range").fit(table)
    assert partition(model.labels_) == SUBJECTS
    assert model.inertia_ == pytest.approx(1.884713, abs=1e-6)
    assert model.feature_names_in_.tolist() == ["Stud", "Acad", "NS", "EL", "Course"]
    assert model.cluster_centers_[model.labels_[0]].tolist() == [4820, 1177 / 3, 8 / 3, "No", "MSc"]


def dense(frame, scale):
    """The standardized matrix that the estimator never builds. A binary column is one 0/1 column."""
    parts = []
    for _, column in frame.items():
        if column.dtype.kind == "f":
            part, count = column.to_frame(), 1
        else:
            part = pd.get_dummies(column, dtype=float, drop_first=column.nunique() == 2).mask(column.isna())
            count = part.shape[1]
        spreads = {
            "none": 1,
            "zscore": part.std(ddof=0) * count**0.5,
            "range": (part.max() - part.min()) * count**0.5,
        }
        parts.append(part / spreads[scale])
    return np.hstack(parts)


@pytest.mark.parametrize("scale", ["none", "zscore", "range"])
@pytest.mark.parametrize("gaps", [0, 0.25])
def test_kmeans_on_mixed_data_equals_kmeans_on_dummies(scale, gaps):
    frame, _ = mixed_frame(gaps=gaps)
    seeds = frame.dropna().index[:4]
    model = KMeans(4, init=frame.loc[seeds], scale=scale, max_iter=5, tol=0).fit(frame)
    rows = dense(frame, scale)
    distances = squared_distances(rows, plain_lloyd(rows, rows[seeds], 5))
    np.testing.assert_array_equal(
        model.labels_, np.where(frame.isna().all(axis=1), -1, distances.argmin(axis=1))
    )
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum())


def test_many_categories_need_no_one_hot_matrix():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.random(60_000), "shop": [f"s{n}" for n in rng.integers(3000, size=60_000)]}
    )
    data = dclust.open(frame, categorical=["shop"])
    KMeans(4).fit(mixed_frame()[0])
    tracemalloc.start()
    KMeans(4).fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 3000 / 4


def test_kmodes_on_colleges():
    table = book_table("colleges")[["NS", "EL", "Course"]]
    model = KModes(3, init=table.iloc[[1, 4, 6]]).fit(table)
    assert partition(model.labels_) == [[1, 2, 3, 4], [5, 6], [7, 8]]
    assert model.cluster_centers_.tolist() == [[2, "No", "MSc"], [2, "Yes", "BSc"], [4, "Yes", "Certif"]]
    assert model.inertia_ == 6


@pytest.mark.parametrize(("gamma", "used", "cost"), [(None, 0.155257, 1.306339), (0.5, 0.5, 1.995824)])
def test_kprototypes_on_colleges(gamma, used, cost):
    table = book_table("colleges")
    model = KPrototypes(3, gamma=gamma, init=table.iloc[[1, 4, 6]], scale="range").fit(table)
    assert partition(model.labels_) == SUBJECTS
    assert (model.gamma_, model.inertia_) == pytest.approx((used, cost), abs=1e-6)


def costs(frame, centers, gamma):
    total = np.zeros((len(frame), len(centers)))
    for (_, column), center in zip(frame.items(), centers.T, strict=True):
        values = column.to_numpy()[:, None]
        part = (
            (values - center.astype(float)) ** 2 if column.dtype.kind == "f" else gamma * (values != center)
        )
        total += np.where(column.isna().to_numpy()[:, None], 0, part)
    return total


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_prototypes_are_means_and_modes_and_rows_join_the_cheapest(gaps):
    frame, groups = mixed_frame(gaps=gaps)
    frame[["income", "age"]] /= [3000, 7]
    model = KPrototypes(3, gamma=0.4, tol=0).fit(frame)
    assert adjusted_rand_score(groups, model.labels_) > 0.8
    expected = costs(frame, model.cluster_centers_, 0.4)
    np.testing.assert_allclose(model.transform(frame), expected)
    np.testing.assert_array_equal(model.labels_, expected.argmin(axis=1))
    for label, rows in frame.groupby(model.labels_):
        center = [rows.income.mean(), rows.plan.mode()[0], rows.age.mean(), rows.member.mode()[0]]
        assert model.cluster_centers_[label].tolist() == pytest.approx(center)


@pytest.mark.parametrize("as_text", [False, True])
def test_kmodes_finds_planted_modes_in_an_array(as_text):
    rng = np.random.default_rng(0)
    modes = rng.integers(5, size=(8, 12)) * 10
    rows = np.where(
        rng.random((4000, 12)) < 0.3, rng.integers(5, size=(4000, 12)) * 10, modes[rng.integers(8, size=4000)]
    )
    if as_text:
        modes, rows = (np.char.add("v", part.astype(str)) for part in (modes, rows))
    model = KModes(8).fit(rows)
    assert sorted(model.cluster_centers_.tolist()) == sorted(modes.tolist())
    np.testing.assert_array_equal(
        model.transform(rows), (rows[:, None] != model.cluster_centers_).sum(axis=2)
    )
    rows[0, 0] = "v7" if as_text else 7
    np.testing.assert_array_equal(
        model.transform(rows[:1]), (rows[:1, None] != model.cluster_centers_).sum(axis=2)
    )


def test_kmodes_refuses_measurements():
    with pytest.raises(InputError, match="column x0 has over 10,000 distinct numbers"):
        KModes(2).fit(np.arange(20_000.0)[:, None])


@pytest.mark.parametrize("kind", [KMeans, KPrototypes])
def test_predict_matches_columns_by_name_and_takes_unseen_categories(kind):
    frame, _ = mixed_frame()
    model = kind(3, scale="zscore").fit(frame)
    shuffled = frame[["member", "age", "plan", "income"]].assign(extra=1)
    np.testing.assert_array_equal(model.predict(shuffled), model.labels_)
    assert (model.predict(frame.assign(plan="gold")) == model.labels_).mean() > 0.9
    with pytest.raises(InputError, match="age"):
        model.predict(frame.drop(columns="age"))


def test_an_unseen_category_is_all_dummies_zero():
    frame = pd.DataFrame({"c": ["a", "a", "b", "c"] * 3})
    model = KMeans(1).fit(frame)
    assert model.score(pd.DataFrame({"c": ["z"]})) == pytest.approx(-(0.5**2 + 2 * 0.25**2))


def test_a_missing_category_can_be_refused():
    frame, _ = mixed_frame()
    frame.loc[17, "plan"] = None
    with pytest.raises(InputError, match=r"row 17 .*column plan"):
        KPrototypes(3, missing="refuse").fit(frame)


@pytest.mark.parametrize(
    "labels", [["a", 2020, 2021], [10, 20, 30], [2, 0, 1], [0, 1, 2], [("a", 1), ("a", 2), ("b", 1)]]
)
def test_any_label_names_its_column(labels):
    frame = pd.DataFrame(blobs()[0], columns=pd.Index(labels))
    model = KMeans(5).fit(frame)
    np.testing.assert_array_equal(model.cluster_centers_, KMeans(5).fit(frame.to_numpy()).cluster_centers_)
    for order in ([2, 1, 0], [1, 2, 0]):
        np.testing.assert_array_equal(model.predict(frame.iloc[:, order]), model.labels_)


def test_a_column_that_is_left_out_is_warned_of():
    frame = mixed_frame()[0].assign(note="same")
    with pytest.warns(dclust.DclustWarning, match="note"):
        KMeans(3).fit(frame)
    with pytest.warns(dclust.DclustWarning, match="note") as caught:
        data = dclust.open(frame)
    assert data.notices == [str(warning.message) for warning in caught]


def test_changed_centers_are_followed_or_refused():
    rows = blobs()[0]
    for model, data in ((KMeans(3).fit(rows), rows), (KPrototypes(3).fit(mixed_frame()[0]), None)):
        model.cluster_centers_ = model.cluster_centers_[::-1].copy()
        if data is not None:
            np.testing.assert_array_equal(model.predict(data), 2 - model.labels_)
    with pytest.raises(InputError, match="cluster_centers_ was changed"):
        model.predict(mixed_frame()[0])
