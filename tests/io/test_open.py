import json
import os
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.data.dataset import Schema
from dclust.data.options import ReadOptions
from dclust.files.credentials import without_secrets
from dclust.io.frames import is_frame
from dclust.io.open import open_dataset, open_frame, remembered_options, reopen
from tests.io.tables.tables import contents, customers, expected, saved, whole

FRAME = customers()


def test_arrays_need_no_library_for_tables(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((2, 2)))
    script = "import sys, dclust; dclust.open(sys.argv[1]); "
    script += "print({'pyarrow', 'pandas', 'zarr'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "x.npy"], text=True).strip()
        == "set()"
    )


@pytest.mark.parametrize("name", ["absent.csv", "absent.zarr", "absent*.csv", "."])
def test_a_mistyped_path_creates_nothing(tmp_path, name):
    with pytest.raises(dclust.InputError, match=r"no such file|no file matches|holds no file with"):
        dclust.open(tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(dclust.InputError, match="save it to a file"):
        dclust.open(tmp_path / "pipe")


def test_a_folder_with_brackets_in_its_name_and_a_run_inside(tmp_path):
    folder = tmp_path / "sales [2024]"
    (folder / "run").mkdir(parents=True)
    run = {"run/centers.csv": "n\n9\n", "run/summary.json": '{"format": "dclust run"}'}
    for name, text in {"a.csv": "n\n1\n5\n", **run}.items():
        saved(folder, text, name)
    for source in (folder, folder / "a.csv", folder / "*.csv", tmp_path / "**" / "a.csv"):
        assert contents(dclust.open(source)) == {"n": [1, 5]}


def test_urls_lose_their_secrets():
    assert without_secrets("https://me:word@host/t.csv?token=1") == "https://host/t.csv"


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, npartitions=2)])
def test_a_numeric_frame_is_taken_whole(wrap):
    frame = wrap(
        pd.DataFrame({"id": [1, 2, 3], "same": 1.0, "flag": [True, False, True], "n": pd.array([1, None, 2])})
    )
    data = open_frame(frame)
    assert is_frame(frame)
    assert data.table.in_memory == isinstance(frame, pd.DataFrame)
    assert contents(data) == {"id": [1, 2, 3], "same": [1, 1, 1], "flag": [1, 0, 1], "n": [1, None, 2]}
    assert contents(open_frame(frame, Schema(("n", "id")))) == {"n": [1, None, 2], "id": [1, 2, 3]}


def test_frames_without_names_or_with_text():
    unnamed = open_frame(pd.DataFrame(np.eye(2, dtype=np.float32)))
    assert (unnamed.columns, unnamed.schema.named, unnamed.table.numeric.dtype) == (
        ["x0", "x1"],
        False,
        np.float32,
    )
    assert contents(open_frame(FRAME)) == expected(FRAME)
    assert not is_frame(np.eye(2))


@pytest.mark.parametrize("stored", [False, True])
def test_a_dataset_is_matched_again(tmp_path, stored):
    data, table = (
        dclust.open(saved(tmp_path, FRAME.to_csv(index=False)) if stored else FRAME),
        expected(FRAME),
    )
    like = Schema(("share", "city", "age"), {"city": ("Oslo", "Paris")})
    cities = [city if city in ("Paris", None) else "?" for city in table["city"]]
    assert contents(open_dataset(data, ReadOptions(), like)) == {
        "share": table["share"],
        "city": cities,
        "age": table["age"],
    }
    narrowed = dclust.open(data, columns=["member"], weights="share")
    assert contents(narrowed) == {"member": table["member"]}
    assert whole(narrowed.table.weights).tolist() == table["share"]
    assert list(dclust.open(data, categorical="age").categories) == ["age", "city", "member"]


def test_a_model_reads_one_row_and_files_without_a_header(tmp_path):
    like = Schema(("n", "zip"), {"zip": ("10", "20")})
    for text in ("zip,extra,n\n20.0,word,5\n", "5,20\n"):
        assert contents(open_dataset(saved(tmp_path, text), ReadOptions(), like)) == {"n": [5], "zip": ["20"]}
    with pytest.raises(dclust.InputError, match="line 2: 'many' in column 'n' is not a number"):
        open_dataset(saved(tmp_path, "n,zip\nmany,10\n"), ReadOptions(), like)


def test_a_new_file_is_read_as_the_runs_was_unless_it_shows_otherwise(tmp_path):
    fitted = dclust.open(
        saved(tmp_path, "a;b\n1,5;-9\n2;3\n4;5\n".encode("cp1250")), na=-9, encoding="cp1250", ignore="b"
    )
    options = remembered_options(json.loads(json.dumps(fitted.recipe)), ReadOptions())
    for text, values in (("a;b\n1,250;0\n-9;0\n", [1.25, None]), ("b,a\nŁ,1.250\nŁ,2\n", [1.25, 2])):
        assert contents(open_dataset(saved(tmp_path, text, "new.csv"), options, fitted.schema)) == {
            "a": values
        }
    assert remembered_options(fitted.recipe, ReadOptions(na=("x",))).na == ("x",)


def test_a_recipe_opens_the_same_input_from_elsewhere(tmp_path, monkeypatch):
    path = saved(tmp_path, "a,b\n1,2\n3,5\n")
    monkeypatch.chdir(tmp_path)
    recipe = json.loads(json.dumps(dclust.open("*.csv", ignore="a").recipe))
    monkeypatch.chdir(tmp_path.parent)
    path.touch()
    assert contents(reopen(recipe)) == {"b": [2, 5]}
    path.write_text("a,b\n1,2\n3,6\n")
    with pytest.raises(dclust.InputError, match="changed since the run"):
        reopen(recipe)
