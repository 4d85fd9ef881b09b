import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet

import dclust
from dclust.files.guard import check_output
from tests.io.exporting import write_labeled
from tests.io.tables.tables import as_csv, customers, saved


def exported(source, out, **options):
    data = dclust.open(source, **options)
    write_labeled(data, np.arange(data.n_rows, dtype=np.int32), out, False)
    if out.suffix == ".parquet":
        return parquet.read_table(out).to_pydict()
    with out.open(newline="", encoding="utf-8") as file:
        return {name: list(cells) for name, *cells in zip(*csv.reader(file), strict=True)}


def test_text_that_looks_like_a_formula_stays_text(tmp_path):
    texts = ["=1+1", "+cmd", "-a", "@SUM(A1)", " =2", "-5", 'say "x",\ny']
    path = saved(tmp_path, as_csv([["=note", "n"], *([text, -row - 1] for row, text in enumerate(texts))]))
    written = exported(path, tmp_path / "out.csv", ignore="=note")
    assert written["'=note"] == ["'=1+1", "'+cmd", "'-a", "'@SUM(A1)", "' =2", "-5", 'say "x",\ny']
    assert written["n"] == [str(-row - 1) for row in range(7)]
    assert exported(path, tmp_path / "out.parquet", ignore="=note")["=note"] == texts


def test_numbers_are_made_plain_and_codes_are_kept(tmp_path):
    text = "id;zip;price;n;cluster\n12345678901234567891;01234;1.200,50 €;-200;a\n"
    text += "2;20000;-3,25 €;7;b\n3;30000;;8;a\n"
    kept = {
        "id": ["12345678901234567891", "2", "3"],
        "zip": ["01234", "20000", "30000"],
        "cluster.1": ["a", "b", "a"],
    }
    in_csv = {"price": ["1200.5", "-3.25", ""], "n": ["-200", "7", "8"], "cluster": ["0", "1", "2"]}
    in_parquet = {"price": [1200.5, -3.25, None], "n": [-200, 7, 8], "cluster": [0, 1, 2]}
    assert exported(saved(tmp_path, text), tmp_path / "out.csv", na=-200) == kept | in_csv
    assert exported(saved(tmp_path, text), tmp_path / "out.parquet", na=-200) == kept | in_parquet


def test_a_fractional_missing_code_is_not_rounded(tmp_path):
    assert exported(saved(tmp_path, "n\n1\n-99.9\n3\n"), tmp_path / "out.parquet", na=-99.9)["n"] == [
        1,
        -99.9,
        3,
    ]


def test_parquet_keeps_its_types(tmp_path):
    table = pa.table(
        {"at": pa.array([1, 2], pa.timestamp("ms")), "v": [[1.0, 2.0], [3.0, 5.0]], "n": np.float32([1, 2])}
    )
    parquet.write_table(table, tmp_path / "t.parquet")
    exported(tmp_path / "t.parquet", tmp_path / "out.parquet", columns="n")
    assert (
        parquet.read_table(tmp_path / "out.parquet")
        .drop_columns("cluster")
        .equals(parquet.read_table(tmp_path / "t.parquet"))
    )


def test_many_batches_stay_aligned_with_stored_labels(tmp_path):
    frame = customers(5000)
    labels = zarr.create_array(tmp_path / "labels.zarr", data=frame.id.to_numpy(np.int32), chunks=(700,))
    with dclust.settings(memory="1MiB"):
        data = dclust.open(saved(tmp_path, frame.to_csv(index=False).replace("\n2", "\n\n,,,,,,,,\n2")))
        for name in ("out.csv", "out.zarr"):
            write_labeled(data, labels, tmp_path / name, False)
    written, stored = pd.read_csv(tmp_path / "out.csv"), zarr.open_array(tmp_path / "out.zarr", mode="r")
    assert written.cluster.tolist() == written.id.tolist() == stored[:].tolist() == frame.id.tolist()
    assert (stored.dtype, stored.fill_value) == (np.int32, -1)


def test_outputs_that_are_refused(tmp_path):
    path = saved(tmp_path, "a\n1\n2\n")
    zarr.create_array(tmp_path / "theirs.zarr", data=np.ones(2))
    for out, overwrite, phrase in (
        (tmp_path / "out.xlsx", True, "must end in"),
        (path, False, "--overwrite"),
        (tmp_path / "theirs.zarr", True, "did not write"),
        (path / "out.csv", True, "not a folder"),
    ):
        with pytest.raises(dclust.InputError, match=phrase):
            check_output(out, overwrite)
    with pytest.raises(dclust.InputError, match="write over the input"):
        write_labeled(dclust.open(path), np.zeros(2, np.int32), path, True)


def test_a_failure_leaves_the_old_output(tmp_path):
    path, out = saved(tmp_path, "a\n1\n2\n"), saved(tmp_path, "old", "out.csv")
    data = dclust.open(path)
    path.write_text("a\n1\n2\n3\n")
    with pytest.raises(dclust.InputError, match="changed"):
        write_labeled(data, np.zeros(2, np.int32), out, True)
    assert (out.read_text(), set(tmp_path.iterdir())) == ("old", {path, out})


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_labels_are_not_written_beside_as_many_other_rows(tmp_path, name):
    path = saved(tmp_path, "a\n1\n9\n")
    data = dclust.open(path)
    path.write_text("a\n9\n1\n")
    with pytest.raises(dclust.InputError, match="changed after it was read"):
        write_labeled(data, np.arange(2, dtype=np.int32), tmp_path / name)
    assert list(tmp_path.iterdir()) == [path]
