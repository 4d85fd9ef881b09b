import json

import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

from dclust.cli import main
from tests.io.tables.tables import customers, saved

FRAME = customers()


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def fitted(source, folder):
    result = run("fit", source, "-k", 3, "--out", folder)
    assert result.exit_code == 0, result.output
    return zarr.open_array(folder / "labels.zarr", mode="r")[:].tolist()


@pytest.fixture
def labels(tmp_path):
    return fitted(saved(tmp_path, FRAME.to_csv(index=False, sep=";", decimal=",")), tmp_path / "run")


def test_each_format_holds_the_runs_labels(tmp_path, labels):
    for suffix in ("csv", "parquet", "zarr"):
        assert run("export", tmp_path / "run", "--out", tmp_path / f"out.{suffix}").exit_code == 0
    for table in (pd.read_csv(tmp_path / "out.csv"), pd.read_parquet(tmp_path / "out.parquet")):
        assert table.cluster.tolist() == labels
        assert table[["name", "income"]].to_dict("list") == FRAME[["name", "income"]].to_dict("list")
    assert zarr.open_array(tmp_path / "out.zarr", mode="r")[:].tolist() == labels


def test_every_format_of_a_table_gives_the_same_labels(tmp_path, labels):
    FRAME.to_parquet(tmp_path / "t.parquet")
    FRAME.to_excel(tmp_path / "t.xlsx", index=False)
    for number in range(10):
        FRAME[6 * number : 6 * number + 6].to_csv(tmp_path / f"part{number + 1}.csv", index=False)
    run("convert", tmp_path / "table.csv", tmp_path / "t.zarr")
    for number, name in enumerate(("t.parquet", "t.xlsx", "part*.csv", "t.zarr")):
        assert fitted(tmp_path / name, tmp_path / f"run{number}") == labels


def test_a_changed_input_gives_no_table_but_still_the_labels(tmp_path, labels):
    saved(tmp_path, FRAME[::-1].to_csv(index=False, sep=";", decimal=","))
    result = run("export", tmp_path / "run", "--out", tmp_path / "out.csv")
    assert (result.exit_code, "changed since the run" in result.stderr) == (2, True)
    assert run("export", tmp_path / "run", "--out", tmp_path / "out.zarr").exit_code == 0


def test_what_is_no_run_of_this_version(tmp_path):
    assert "not a finished run" in run("export", tmp_path, "--out", tmp_path / "out.csv").stderr
    saved(tmp_path, json.dumps({"format_version": 2}), "summary.json")
    assert "upgrade dclust" in run("export", tmp_path, "--out", tmp_path / "out.csv").stderr
