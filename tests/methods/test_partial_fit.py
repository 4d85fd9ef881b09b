import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import IncrementalKMeans, InputError, KMeans
from tests.support import STORED, blobs, mixed_frame, squared_distances

ROWS = blobs(3000, 9, 5, spread=2)[0]
FRAME, GROUPS = mixed_frame(1300, gaps=0.05)


def fed(model, rows, cuts, weights=None):
    for first, stop in zip([0, *cuts], [*cuts, len(rows)], strict=True):
        model.partial_fit(rows[first:stop], sample_weight=None if weights is None else weights[first:stop])
    return model


def assert_same_state(first, second):
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)
    np.testing.assert_array_equal(first.cluster_weights_, second.cluster_weights_)
    assert first.n_rows_seen_ == second.n_rows_seen_


def plain_stream(rows, weights, seeds, seed_weight, half_life):
    centers, masses = seeds.copy(), np.full(seeds.shape, float(seed_weight))
    for row, weight in zip(rows, weights, strict=True):
        k, has = squared_distances([row], centers).argmin(), ~np.isnan(row)
        masses *= 0.5 ** (1 / half_life) if half_life else 1
        masses[k, has] += weight
        centers[k, has] += weight * (row - centers[k])[has] / masses[k, has]
    return centers, masses[:, 0]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0, 3]), st.sampled_from([None, 7, 500]))
def test_a_stream_equals_the_plain_method(seed, seed_weight, half_life):
    rng = np.random.default_rng(seed)
    rows, weights = blobs(1200, 10, spread=1, seed=seed)[0], rng.random(1200)
    seeds = rng.standard_normal((6, 10))
    rows[:, 1:][rng.random((1200, 9)) < 0.1] = np.nan
    model = IncrementalKMeans(6, init=seeds, seed_weight=seed_weight, half_life=half_life)
    fed(model, rows, [1, 5, 100], weights)
    centers, masses = plain_stream(rows, weights, seeds, seed_weight, half_life)
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-9)
    np.testing.assert_allclose(model.cluster_weights_, masses, rtol=1e-9)
    distances = squared_distances(rows[100:], model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx(distances.min(axis=1) @ weights[100:])


@settings(max_examples=12)
@given(
    st.sampled_from([3, 50, 700, 3000]),
    st.sets(st.integers(1, 12) | st.integers(1, 2999), min_size=1, max_size=6),
    st.sampled_from(
        [{}, {"scale": "zscore", "half_life": 30}, {"init": "maxmin"}, {"init": ROWS[-5:], "scale": "range"}]
    ),
)
def test_cuts_do_not_matter(n_rows, cuts, options):
    rows, weights = ROWS[:n_rows], (np.arange(n_rows) + 1) % 5
    whole = fed(IncrementalKMeans(5, **options), rows, [], weights)
    cuts = sorted(cut for cut in cuts if cut < n_rows)
    assert_same_state(fed(IncrementalKMeans(5, **options), rows, cuts, weights), whole)


def test_one_row_at_a_time():
    model = IncrementalKMeans(5)
    for count in range(1, 5):
        model.partial_fit(ROWS[count - 1 : count])
        np.testing.assert_array_equal(model.cluster_centers_, ROWS[:count])
        assert model.predict(ROWS[:count]).tolist() == list(range(count))
    fed(model, ROWS[4:], list(range(1, 1200)))
    assert_same_state(model, IncrementalKMeans(5).partial_fit(ROWS))
    assert -model.score(ROWS) < 1.01 * KMeans(5).fit(ROWS).inertia_


def test_lazy_batches(client):
    expected, lazy = IncrementalKMeans(5).partial_fit(ROWS), da.from_array(ROWS, chunks=(350, 4))
    with dclust.settings(memory="1MiB"):
        assert_same_state(IncrementalKMeans(5).partial_fit(lazy), expected)
        with client.as_current():
            model = IncrementalKMeans(5).partial_fit(lazy)
    assert_same_state(model, expected)
    np.testing.assert_array_equal(model.labels_.compute(), expected.labels_)


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.to_numpy()])
def test_categories_are_learned_from_a_first_batch_of_one_row(form):
    rows = form(pd.concat([FRAME.dropna()[:1], FRAME]))
    model = fed(IncrementalKMeans(3, scale="zscore"), rows, [1, 2, 3, 9, 600])
    assert_same_state(model, IncrementalKMeans(3, scale="zscore").partial_fit(rows))
    assert sorted(model.cluster_centers_[:, 1]) == ["basic", "plus", "pro"]
    assert adjusted_rand_score(GROUPS, model.predict(rows[1:])) > 0.8


def test_given_centers_may_hold_categories_that_have_yet_to_come():
    seeds = FRAME.dropna().drop_duplicates("plan")
    model = IncrementalKMeans(3, init=seeds).partial_fit(seeds[:1])
    assert model.cluster_centers_.tolist() == seeds.to_numpy().tolist()


def test_a_late_category_is_unseen():
    late = pd.concat([FRAME, FRAME[:100].assign(plan="gold")])
    model = fed(IncrementalKMeans(3, scale="zscore"), late, [1300])
    assert_same_state(model, IncrementalKMeans(3, scale="zscore").partial_fit(late))
    gold, other = (model.transform(FRAME[:9].assign(plan=plan)) for plan in ("gold", "never met"))
    np.testing.assert_array_equal(gold, other)


def test_a_column_that_is_constant_at_first_is_kept():
    first = FRAME[:100].assign(member="no", id=range(100))
    assert IncrementalKMeans(3).partial_fit(first).feature_names_in_.tolist() == list(FRAME)


@pytest.mark.parametrize("cut", [2, 70, 1200])
def test_saving_mid_stream(cut, tmp_path):
    def new():
        return IncrementalKMeans(3, scale="range", half_life=9.5, random_state=np.random.default_rng(1))

    model = new().partial_fit(FRAME[:cut])
    model.save(tmp_path)
    expected = new().partial_fit(FRAME)
    for loaded in (dclust.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert_same_state(loaded.partial_fit(FRAME[cut:]), expected)


def test_a_stream_goes_on_from_a_fit():
    model = IncrementalKMeans(5).fit(ROWS[:2000])
    model.partial_fit(ROWS[2000:])
    np.testing.assert_allclose(model.cluster_weights_ @ model.cluster_centers_, ROWS.sum(axis=0))
    assert model.cluster_weights_.sum() == model.n_rows_seen_ == 3000


@pytest.mark.parametrize("seen", [40, 1200])
@pytest.mark.parametrize(
    ("batch", "weights", "message"),
    [
        (FRAME.drop(columns="age"), None, "it lacks 'age'"),
        (FRAME.rename(columns={"plan": "tariff"}), None, "it lacks 'plan'"),
        (np.zeros((5, 3)), None, "X has 3 features"),
        (FRAME.assign(plan="gold", age=[1] * 1299 + [np.inf]), None, "infinit"),
        (FRAME.assign(age="old"), None, "not a number"),
        (FRAME.assign(plan="gold"), [1] * 1299 + [-1], "weight is negative"),
        (FRAME, [1, 2], "one weight for each row"),
        (FRAME[:0], None, "no rows"),
    ],
)
def test_a_bad_batch_changes_nothing(seen, batch, weights, message):
    model, spared = (IncrementalKMeans(3, scale="zscore").partial_fit(FRAME[:seen]) for _ in range(2))
    with pytest.raises(InputError, match=message):
        model.partial_fit(batch, sample_weight=weights)
    assert_same_state(model.partial_fit(FRAME[seen:]), spared.partial_fit(FRAME[seen:]))


def test_what_a_stream_cannot_do():
    model = IncrementalKMeans(3)
    with pytest.raises(InputError, match="no row has a value"):
        model.partial_fit([[np.nan, np.nan]])
    assert not hasattr(model, "cluster_centers_")
    assert model.partial_fit([[1, 2]]).partial_fit([[np.nan, np.nan]]).labels_.tolist() == [-1]
    with pytest.raises(InputError, match="has begun with 3"):
        model.set_params(n_clusters=4).partial_fit([[1, 2]])
    with pytest.raises(InputError, match="cannot choose K"):
        IncrementalKMeans("auto").partial_fit(ROWS)
    with pytest.raises(InputError, match="is missing"):
        IncrementalKMeans(3, missing="refuse").partial_fit(FRAME)


def test_a_stored_model_predicts_and_goes_on():
    """It was saved after the first five rows, in its opening."""
    rows = pd.DataFrame({"size": [1.0, 10, 2, 12, 3, 14], "colour": ["red", "blue"] * 3})
    model = dclust.load(STORED / "incremental-v1")
    assert model.predict(rows).tolist() == [0, 1] * 3
    assert model.partial_fit(rows[5:]).cluster_centers_.tolist() == [[2, "red"], [12, "blue"]]
