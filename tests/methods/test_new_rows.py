"""Rows that come after a fit: other spellings, unseen categories, and columns that fill late."""

from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import DclustWarning, IncrementalKMeans, InputError, KMeans, KModes
from dclust.io.text import codes_among

pytestmark = pytest.mark.filterwarnings("error::dclust.DclustWarning", "ignore:Left out as")
GROUPS = np.arange(120) % 3
NOISE = np.arange(120) % 7 / 70


def forms_of(frame, stem):
    frame.to_csv(csv := stem.with_suffix(".csv"), index=False)
    frame.to_parquet(parquet := stem.with_suffix(".parquet"))
    return [frame, csv, dclust.open(csv), dclust.open(parquet)]


@pytest.mark.parametrize("fitted", [(False, True), (0, 1), ("FALSE", "TRUE"), ("No", "Yes")])
def test_truth_values_match_in_any_spelling(fitted, tmp_path):
    def frame(pair):
        return pd.DataFrame({"member": np.array(pair)[GROUPS % 2], "noise": NOISE})

    models = [KMeans(2).fit(source) for source in forms_of(frame(fitted), tmp_path / "old")[:2]]
    for at, pair in enumerate([(False, True), (0, 1), (0.0, 1.0), ("false", "True"), ("no", "YES")]):
        for source in forms_of(frame(pair), tmp_path / f"new{at}"):
            for model in models:
                np.testing.assert_array_equal(model.predict(source), model.labels_)
                assert adjusted_rand_score(GROUPS % 2, model.labels_) == 1


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["007", "042", "100"], [7, 42, 100]),
        ([7, 42, 100], ["007", "042", "100"]),
        (["1.50", "2.00", "3"], [1.5, 2, 3]),
    ],
)
def test_codes_match_by_value(old, new, tmp_path):
    frames = [pd.DataFrame({"area": np.array(codes)[GROUPS], "noise": NOISE}) for codes in (old, new)]
    model = KMeans(3).fit(dclust.open(frames[0], categorical="area"))
    for source in forms_of(frames[1], tmp_path / "new"):
        assert adjusted_rand_score(GROUPS, model.labels_) == 1
        np.testing.assert_array_equal(model.predict(source), model.labels_)


def test_a_value_that_several_categories_have_matches_none():
    assert codes_among(["01", "001", "2"], ["1", "001", "02", "2,000", "x"]).tolist() == [3, 1, 2, 3, 3]
    assert codes_among(["1", "no", "yes"], ["true", "false", "yes", "n"]).tolist() == [3, 1, 2, 3]


def test_a_column_that_is_constant_in_the_new_file_is_read(tmp_path):
    frame = pd.DataFrame({"plan": np.array(["a", "b", "c"])[GROUPS], "noise": NOISE})
    model = KMeans(3).fit(frame)
    for source in forms_of(frame[GROUPS == 1], tmp_path / "new"):
        np.testing.assert_array_equal(model.predict(source), model.labels_[GROUPS == 1])


@pytest.mark.parametrize("values", [["S", "M", "L", "XL"], [10, 20, 30, 40]])
def test_unseen_categories_are_told(values, tmp_path):
    old = pd.DataFrame({"size": np.array(values)[GROUPS], "shop": np.arange(120) % 2})
    new = old.assign(size=np.array(values)[np.arange(120) % 4])
    model = KModes(3).fit(old)
    model.predict(old)
    for source in [*forms_of(new, tmp_path / "new"), dd.from_pandas(new, npartitions=3)]:
        with pytest.warns(DclustWarning, match=r"'size': 30 of 120 rows \(25%\)") as caught:
            model.predict(source)
        assert len(caught) == 1


@pytest.mark.filterwarnings("default::dclust.DclustWarning")
def test_the_commands_tell_of_unseen_categories(command):
    for name, sizes in (("old", "SML"), ("new", "SMX")):
        pd.DataFrame({"size": np.array([*sizes])[GROUPS], "noise": NOISE}).to_csv(f"{name}.csv", index=False)
    command("fit", "old.csv", "-k", 3, "--method", "kmeans", "--no-report", "--out", "run")
    for arguments in (("predict", "--out", "out.csv"), ("update", "--no-report", "--out", "next")):
        assert "'size': 40 of 120 rows (33.3%)" in command(*arguments, "run", "new.csv").output


def late(values, first, n_rows=120, before=None):
    cells = np.array(values, object)[np.arange(n_rows) % 3]
    cells[:first] = before
    return pd.DataFrame(
        {"noise": np.arange(n_rows) % 7 / 7, "late": cells, "shop": ["x", "y"] * (n_rows // 2)}
    )


@pytest.mark.parametrize("size", [20, 60])
@pytest.mark.parametrize("columns", [["noise", "late"], ["noise", "late", "shop"]])
@pytest.mark.parametrize(
    ("values", "before"), [([*"abc"], None), ([1.5, 20, 40], None), ([*"abc"], 0), ([1.5, 20, 40], 0)]
)
def test_a_column_that_fills_late_is_as_in_one_batch(values, before, columns, size, tmp_path):
    late(values, 70, before=before)[columns].to_csv(path := tmp_path / "stream.csv", index=False)
    whole = dclust.open(path, categorical=["late"] * (values[0] == "a"))
    expected, model = (IncrementalKMeans(3, scale="zscore") for _ in range(2))
    with pd.read_csv(path, chunksize=size) as batches:
        for batch in batches:
            model.partial_fit(batch).save(tmp_path / "model")
            model = dclust.load(tmp_path / "model")
    np.testing.assert_array_equal(model.cluster_centers_, expected.partial_fit(whole).cluster_centers_)
    assert (list(model.feature_names_in_), model.n_rows_seen_) == (columns, 120)


@pytest.mark.parametrize("form", range(4))
@pytest.mark.parametrize("before", [None, "a"])
def test_a_column_fills_late_in_any_input(before, form, tmp_path):
    frame, model = late([*"abc"], 60, before=before), IncrementalKMeans(3)
    for at in (0, 60):
        model.partial_fit(forms_of(frame[at : at + 60], tmp_path / f"part{at}")[form])
    np.testing.assert_array_equal(
        model.cluster_centers_, IncrementalKMeans(3).partial_fit(frame).cluster_centers_
    )


@pytest.mark.parametrize("values", [[*"abc"], [1000.0, 2000, 3000]])
def test_a_column_that_fills_after_the_opening(values, tmp_path):
    frame = late(values, 1200, 1500).assign(noise=lambda rows: 10 * (rows.index % 3) + rows.noise, shop="x")
    model = IncrementalKMeans(3, scale="zscore").partial_fit(frame[:1200].infer_objects())
    model.partial_fit(frame[1200:]).save(tmp_path)
    centers = dclust.load(tmp_path).cluster_centers_
    assert centers[np.argsort(centers[:, 0]), 1].tolist() == pytest.approx(values)
    with pytest.warns(DclustWarning, match=r"'shop': 9 of 9 rows \(100%\)"):
        model.partial_fit(frame[:9].assign(shop="z"))


@pytest.mark.parametrize("first", [60, 1200])
def test_an_empty_column_that_turns_out_to_hold_dates(first):
    frame = late(["2024-01-05", "2024-02-06", "2024-03-07"], first, first + 60)
    model = IncrementalKMeans(3).partial_fit(frame[:first])
    with pytest.warns(DclustWarning, match="Left out 'late'"):
        model.partial_fit(frame[first:])
    expected = IncrementalKMeans(3).partial_fit(frame.drop(columns="late"))
    np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)


def test_a_stray_word_in_a_late_column_is_refused():
    model = IncrementalKMeans(3).partial_fit(late([1, 2, 3], 120))
    with pytest.raises(InputError, match="'tbd' in column 'late' is not a number"):
        model.partial_fit(late([1, 2, 3], 0).assign(late=[*np.arange(119) / 2, "tbd"]))


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
@pytest.mark.parametrize("cuts", [[0, 60, 61, 120], [0, 61, 120], [0, 55, 61, 120]])
def test_a_column_with_one_label_so_far_is_no_tick_box(cuts):
    frame, model = late([*"xyz"], 60), IncrementalKMeans(3)
    for start, stop in pairwise(cuts):
        model.partial_fit(frame[start:stop])
    expected = IncrementalKMeans(3).partial_fit(frame)
    np.testing.assert_array_equal(model.transform(frame), expected.transform(frame))


def test_a_first_row_with_a_date_and_an_empty_cell():
    row = pd.DataFrame({"spend": [1.5], "day": ["2024-01-01"], "plan": ["a"], "coupon": [None]})
    assert list(IncrementalKMeans(3).partial_fit(row).feature_names_in_) == ["spend", "plan", "coupon"]
