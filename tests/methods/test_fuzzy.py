import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust import DclustWarning, FuzzyKMeans, FuzzyKModes, InputError
from dclust.methods.fuzzy import GuidedSearch
from dclust.metrics import adjusted_rand
from tests.support import STORED, blobs, book_table, mixed_frame, squared_distances

IRIS = book_table("iris").to_numpy()
X7 = np.array([[1, 1], [1.5, 2], [3, 4], [5, 7], [3.5, 5], [4.5, 5], [3.5, 4.5]])


def memberships_of(distances, fuzziness):
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (distances.min(axis=1, keepdims=True) / distances) ** (1 / (fuzziness - 1))
    shares[distances == 0] = 1
    return shares / shares.sum(axis=1, keepdims=True)


def test_known_answer_on_seven_points():
    model = FuzzyKMeans(2, init=X7[[0, 3]], tol=1e-20).fit(X7)
    np.testing.assert_allclose(
        model.cluster_centers_, [[1.304824, 1.579129], [3.931079, 5.119733]], atol=1e-6
    )
    np.testing.assert_allclose(
        model.memberships_[:, 0], [0.9835, 0.9864, 0.1954, 0.0980, 0.0120, 0.0152, 0.0409], atol=1e-4
    )
    assert model.objective_ == pytest.approx(7.636548, abs=1e-6)


def test_known_answer_on_iris():
    model = FuzzyKMeans(3, init=IRIS[[0, 50, 100]], tol=1e-20).fit(IRIS)
    assert model.objective_ == -model.score(IRIS) == pytest.approx(60.505711, abs=1e-6)
    np.testing.assert_allclose(model.cluster_centers_[0], [5.0040, 3.4141, 1.4828, 0.2535], atol=1e-4)
    assert model.cluster_sizes_.tolist() == [50, 60, 40]
    assert float((model.memberships_**2).sum()) / 150 == pytest.approx(0.783397, abs=1e-6)
    assert FuzzyKMeans(3).fit(IRIS).objective_ == pytest.approx(60.505711, abs=1e-5)


def test_known_answer_of_fuzzy_k_modes():
    frame = book_table("colleges")[["NS", "EL", "Course"]]
    seeds = frame.iloc[[1, 4, 6]]
    model = FuzzyKModes(3, init=seeds).fit(frame)
    assert model.cluster_centers_.tolist() == seeds.to_numpy().tolist()
    assert model.objective_ == pytest.approx(2.786147, abs=1e-6)
    np.testing.assert_allclose(model.memberships_[0], [0.6, 0.2, 0.2])


@pytest.mark.parametrize("fuzziness", [1.001, 1.3, 2, 4.5])
@pytest.mark.parametrize("width", [1, 11])
def test_follows_the_formulas_with_weights_and_gaps(fuzziness, width):
    rng = np.random.default_rng(0)
    rows, _, _ = blobs(2500, width, 4, spread=3)
    centers, weights = rows[:4].copy(), rng.integers(0, 4, len(rows)) / 3
    rows[4:, 1:][rng.random((2496, width - 1)) < 0.2] = np.nan
    model = FuzzyKMeans(4, fuzziness=fuzziness, init=centers, max_iter=3).fit(rows, sample_weight=weights)
    for _ in range(3):
        shares = memberships_of(squared_distances(rows, centers), fuzziness).T ** fuzziness * weights
        centers = shares @ np.nan_to_num(rows) / (shares @ ~np.isnan(rows))
    distances = squared_distances(rows, centers)
    memberships = memberships_of(distances, fuzziness)
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-10)
    np.testing.assert_allclose(model.predict_proba(rows), memberships, atol=1e-8)
    assert model.objective_ == pytest.approx(weights @ (memberships**fuzziness * distances).sum(axis=1))


@pytest.mark.parametrize("seed", range(4))
def test_fuzzy_k_modes_follows_the_formulas(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(4, size=(3, 12))[rng.integers(3, size=1200)]
    rows = np.where(rng.random(rows.shape) < 0.4, rng.integers(4, size=rows.shape), rows)
    modes = rows[:3]
    model = FuzzyKModes(3, fuzziness=1.2, init=modes).fit(rows)
    for _ in range(model.n_iter_):
        shares = memberships_of((rows[:, None] != modes).sum(axis=2), 1.2) ** 1.2
        modes = np.einsum("nk,njc->kjc", shares, rows[:, :, None] == np.arange(4)).argmax(axis=2)
    assert model.n_iter_ > 1
    np.testing.assert_array_equal(model.cluster_centers_, modes)


def test_categories_are_dummies():
    frame, _ = mixed_frame(500)
    frame = frame.assign(income=frame.income / 3000, age=frame.age / 6)
    dummies = pd.get_dummies(frame, dtype=float).drop(columns="member_no").to_numpy()
    mixed = FuzzyKMeans(3, init=frame[:3], max_iter=5).fit(frame)
    plain = FuzzyKMeans(3, init=dummies[:3], max_iter=5).fit(dummies)
    np.testing.assert_allclose(mixed.memberships_, plain.memberships_, atol=1e-10)


@pytest.mark.parametrize("fuzziness", [1.5, 2, 50])
def test_a_row_on_centers_belongs_to_them_alone(fuzziness):
    rows = np.array([[0, 0], [0, 9], [7, 7.0]]).repeat(4, axis=0)
    model = FuzzyKMeans(3, fuzziness=fuzziness, init=rows[::4]).fit(rows)
    memberships = model.predict_proba([[0, 9], [0, np.nan], [np.nan, np.nan]])
    np.testing.assert_array_equal(memberships, [[0, 1, 0], [0.5, 0.5, 0], [np.nan] * 3])
    assert model.objective_ == 0


def test_far_from_the_origin():
    rows = np.round(blobs(1500, 3, 3)[0] * 256) / 256
    near, far = (FuzzyKMeans(3, init=rows[:3] + shift).fit(rows + shift) for shift in (0, 2.0**30))
    np.testing.assert_allclose(far.cluster_centers_ - 2.0**30, near.cluster_centers_, atol=1e-6)


@pytest.mark.parametrize("is_misled", [False, True])
def test_the_sample_saves_passes_and_does_not_change_the_answer(is_misled, monkeypatch):
    if is_misled:
        monkeypatch.setattr(
            GuidedSearch, "_further", lambda _, model, *__: replace(model, points=model.points * 2)
        )
    rows = blobs(70_000, 4, 6, spread=2)[0]
    model = FuzzyKMeans(6, tol=1e-12).fit(rows)
    plain = FuzzyKMeans(6, tol=1e-12, init=model.cluster_centers_ + 0.03).fit(rows)
    np.testing.assert_allclose(model.cluster_centers_, plain.cluster_centers_, atol=1e-4)
    assert model.converged_
    assert (2 * model.n_iter_ > plain.n_iter_) == is_misled


@pytest.mark.filterwarnings("ignore:.*clusters are empty")
def test_merged_centers_are_reported():
    rows, _, labels = blobs(1000, 60, 4, spread=0.6)
    with pytest.warns(DclustWarning, match="merged.*lower fuzziness"):
        FuzzyKMeans(4).fit(rows)
    assert adjusted_rand(FuzzyKMeans(4, fuzziness=1.1).fit_predict(rows), labels) > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fuzziness": 1}, "fuzziness is 1.*kmeans"),
        ({"fuzziness": np.inf}, "at most"),
        ({"init": IRIS[[0, 0]]}, "equal centers"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        FuzzyKMeans(2, **options).fit(IRIS)


def test_memberships_are_lazy_and_stay_out_of_pickles():
    rows, _, _ = blobs(5000, 3, 3)
    model = FuzzyKMeans(3).fit(rows)
    assert isinstance(model.memberships_, da.Array)
    np.testing.assert_array_equal(model.memberships_.argmax(axis=1), model.labels_)
    assert len(pickle.dumps(model)) < rows.nbytes / 2


def test_the_command_chooses_k_and_writes_confidence(command):
    frame, _ = mixed_frame(600)
    frame[["income", "age"]].to_csv("people.csv", index=False)
    command("fit", "people.csv", "--method", "fuzzy", "--param", "fuzziness=1.5", "--out", "run")
    memberships = dclust.load("run").predict_proba(frame[["income", "age"]])
    assert memberships.shape == (600, 3)
    np.testing.assert_allclose(zarr.open_array("run/confidence.zarr")[:], memberships.max(axis=1), rtol=1e-6)


def test_opens_the_stored_model():
    model = dclust.load(STORED / "fuzzy-v1")
    assert model.score(book_table("iris")) == pytest.approx(-60.505711, abs=1e-5)
