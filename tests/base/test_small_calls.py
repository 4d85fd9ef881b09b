"""A few new rows skip the planning of a pass, and still get what a pass would give them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_array

import dclust
from dclust.base import estimator
from dclust.io import inputs
from tests.support import mixed_frame, squared_distances

ROWS = np.random.default_rng(0).normal(size=(300, 3)) * 4
CALLS = {
    "predict": lambda model, X: model.predict(X),
    "transform": lambda model, X: model.transform(X),
    "kneighbors": lambda model, X: model.kneighbors(X, 2),
}


def with_value(value):
    rows = ROWS[:4].copy()
    rows[2, 1] = value
    return rows


NEW_ROWS = {
    "one row": ROWS[:1],
    "float32": ROWS[:9].astype("f4"),
    "integers": ROWS[:9].astype(int),
    "booleans": ROWS[:9] > 0,
    "strided": np.asfortranarray(ROWS)[::7],
    "list": ROWS[:2].tolist(),
    "frame": pd.DataFrame(ROWS[:5]),
    "masked": np.ma.masked_greater(ROWS[:9], 2),
    "missing": with_value(np.nan),
    "infinite": with_value(np.inf),
    "huge": with_value(1e200),
    "complex": ROWS[:2] * 1j,
    "vector": ROWS[0],
    "no rows": ROWS[:0],
    "no columns": ROWS[:2, :0],
    "narrow": ROWS[:2, :2],
    "drifted": ROWS + 1000,
}


def outcome(call, model, X):
    """The result or the error of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(model, X)
        except dclust.InputError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


def assert_same_as_by_a_pass(call, model, X, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(estimator, "Executor", None)
        quick = outcome(call, model, X)
    with monkeypatch.context() as patch:
        patch.setattr(estimator, "as_one_block", lambda table: None)
        patch.setattr(inputs, "_checked", lambda X, by: check_array(X, ensure_all_finite=False, estimator=by))
        np.testing.assert_equal(quick, outcome(call, model, X))


@pytest.mark.parametrize("parameters", [{}, {"missing": "refuse"}, {"metric": "cosine"}], ids=str)
@pytest.mark.parametrize("call", CALLS)
def test_results_errors_and_warnings_are_those_of_a_pass(parameters, call, monkeypatch):
    model = dclust.KMeans(4, random_state=0, **parameters).fit(ROWS)
    for X in NEW_ROWS.values():
        assert_same_as_by_a_pass(CALLS[call], model, X, monkeypatch)


@pytest.mark.parametrize("call", CALLS)
def test_so_are_those_for_a_frame_with_a_new_category(call, monkeypatch):
    frame = mixed_frame(200)[0]
    model, new = dclust.KPrototypes(3, random_state=0).fit(frame), frame[:3].copy()
    new[frame.columns.difference(frame.select_dtypes("number").columns)[0]] = "never seen"
    assert "never saw" in outcome(CALLS[call], model, new)[1][0]
    assert_same_as_by_a_pass(CALLS[call], model, new, monkeypatch)


def test_one_row_at_a_time_gets_its_nearest_center():
    model = dclust.KMeans(6, random_state=0).fit(ROWS)
    nearest = squared_distances(ROWS[:40], model.cluster_centers_).argmin(axis=1)
    assert [model.predict(row[None])[0] for row in ROWS[:40]] == nearest.tolist()


def test_an_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError):
        dclust.KMeans().predict(ROWS[:1])
