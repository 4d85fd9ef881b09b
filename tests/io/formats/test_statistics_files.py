"""The files of SPSS, Stata and SAS."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dclust
from dclust import InputError
from dclust.data.options import ReadOptions
from dclust.io.formats import statistics_files
from dclust.io.open import open_dataset
from tests.io.tables.tables import cells, contents

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")

WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "por": pyreadstat.write_por,
    "dta": pyreadstat.write_dta,
    "old.dta": lambda *given: pyreadstat.write_dta(*given, version=10),
    "xpt": pyreadstat.write_xport,
}
LABELS = {"sex": {1: "male", 2: "female"}, "trust": {1: "none at all", 5: "complete"}, "age": {99: "refused"}}


@pytest.mark.parametrize("n_rows", [32, 41])
@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_is_read_in_chunks(tmp_path, monkeypatch, suffix, n_rows):
    monkeypatch.setattr(statistics_files, "memory_budget", lambda: 1)
    frame = pd.DataFrame(
        {
            "SIZE": np.random.default_rng(0).integers(0, 999, n_rows) / 4,
            "TOWN": np.resize(["Bern", "Oslo", "Rome"], n_rows),
            "SEEN": [datetime.date(2020, 1, 1 + row % 28) for row in range(n_rows)],
        }
    )
    frame.loc[3, "SIZE"] = np.nan
    WRITERS[suffix](frame, str(tmp_path / f"t.{suffix}"))
    data = dclust.open(tmp_path)
    assert contents(data) == {"SIZE": cells(frame.SIZE), "TOWN": cells(frame.TOWN)}
    assert "Left out as dates or times: 'SEEN'." in data.notices


def survey(path, **columns):
    columns = columns or {"sex": [1, 2, 9, 2, 1], "trust": [1, 3, 5, 2, 4], "age": [30, 99, 41, -1, 52]}
    missing = {"sex": [9], "age": [{"lo": -9, "hi": -1}]}
    pyreadstat.write_sav(
        pd.DataFrame(columns), str(path), variable_value_labels=LABELS, missing_ranges=missing
    )
    return path


def test_value_labels_and_declared_missing_values(tmp_path):
    data = dclust.open(survey(tmp_path / "t.sav"))
    assert contents(data) == {
        "sex": ["male", "female", None, "female", "male"],
        "trust": [1, 3, 5, 2, 4],
        "age": [30, 99, 41, None, 52],
    }
    assert any("only some values of 'trust'" in notice and "'age'" in notice for notice in data.notices)
    assert contents(dclust.open(tmp_path / "t.sav", na=99))["age"] == [30, None, 41, None, 52]


def test_the_lettered_missing_values_of_stata(tmp_path):
    frame = pd.DataFrame({"sex": [1, "a", 2, 2], "pay": [1.5, 2.5, "b", 7.0]})
    labels = {"sex": {1: "male", 2: "female", "a": "refused"}}
    missing = {"sex": ["a"], "pay": ["b"]}
    pyreadstat.write_dta(
        frame, str(tmp_path / "t.dta"), variable_value_labels=labels, missing_user_values=missing
    )
    found = contents(dclust.open(tmp_path / "t.dta"))
    assert found == {"sex": ["male", None, "female", "female"], "pay": [1.5, 2.5, None, 7]}


def test_new_rows_are_read_as_the_model_needs(tmp_path, command):
    fitted = dclust.open(survey(tmp_path / "t.sav"))
    new = survey(tmp_path / "new.sav", sex=[2, 7], trust=[1, 5], age=[99, 99])
    found = contents(open_dataset(new, ReadOptions(), fitted.schema))
    assert found == {"sex": ["female", "?"], "trust": [1, 5], "age": [99, 99]}
    command("fit", "t.sav", "-k", 2, "--out", "run")
    command("predict", "run", "new.sav", "--out", "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.trust.tolist() == [1, 5]
    assert written.sex.tolist() == ["female", "7"]


def test_a_packed_file_and_a_cut_one(tmp_path):
    whole = survey(tmp_path / "t.sav").read_bytes()
    (tmp_path / "t.sav.gz").write_bytes(gzip.compress(whole))
    assert contents(dclust.open(tmp_path / "t.sav.gz")) == contents(dclust.open(tmp_path / "t.sav"))
    for size in (100, len(whole) - 24, len(whole) - 30):
        (tmp_path / f"{size}.sav").write_bytes(whole[:size])
        with pytest.raises(InputError, match="the SPSS file cannot be read"):
            dclust.open(tmp_path / f"{size}.sav")


def test_the_extra_is_named_when_it_is_absent(tmp_path, monkeypatch):
    path = survey(tmp_path / "t.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        dclust.open(path)


@pytest.mark.parametrize("name", ["iris.sav", "iris.dta"])
def test_real_files(shared, name):
    from sklearn.datasets import load_iris

    *numbers, species = contents(dclust.open(shared / "public/raw" / name)).values()
    np.testing.assert_allclose(np.transpose(numbers), load_iris().data, atol=1e-6)
    assert species == ["setosa"] * 50 + ["versicolor"] * 50 + ["virginica"] * 50
