import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import dclust
from dclust.cli import main
from tests.io.tables.tables import contents, customers, expected, saved, whole

VERSION_1 = Path(__file__).parents[1] / "stored" / "converted-v1.zarr"


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_the_store_stands_alone(tmp_path):
    frame, out = customers(), tmp_path / "out.zarr"
    path = saved(tmp_path, frame.to_csv(index=False))
    assert "60 rows, 5 columns" in run("convert", path, out).stdout
    assert run("convert", path, out).exit_code == 2
    assert run("convert", path, out, "--overwrite").exit_code == 0
    path.unlink()
    assert contents(dclust.open(out)) == expected(frame)
    np.testing.assert_array_equal(
        zarr.open_group(out, mode="r")["numbers"][:], frame[["age", "income", "share"]]
    )
    described = json.loads(run("inspect", out, "--json", "--ignore", "share").stdout)
    assert [column["name"] for column in described["columns"]] == ["age", "city", "income", "member"]


def test_a_faulty_input_leaves_no_store(tmp_path):
    path = saved(tmp_path, "a,b\n1,2\n3\n4,5\n")
    assert run("convert", path, tmp_path / "out.zarr").exit_code == 2
    assert list(tmp_path.iterdir()) == [path]


def test_version_1_is_still_read():
    data = dclust.open(VERSION_1)
    assert contents(data) == {"size": [1.5, None, 4], "colour": ["red", "blue", None]}
    assert whole(data.table.weights).tolist() == [1, 2, 0.5]


def test_a_newer_version_is_refused(tmp_path):
    group = zarr.open_group(shutil.copytree(VERSION_1, tmp_path / "new.zarr"))
    group.attrs["dclust"] = {"format_version": 2}
    with pytest.raises(dclust.InputError, match=r"format 2.*upgrade dclust"):
        dclust.open(tmp_path / "new.zarr")


def test_a_lost_chunk_is_not_read_as_missing_values(tmp_path):
    (shutil.copytree(VERSION_1, tmp_path / "cut.zarr") / "codes" / "c" / "0" / "0").unlink()
    with pytest.raises(dclust.InputError, match="missing or damaged"):
        dclust.open(tmp_path / "cut.zarr")
