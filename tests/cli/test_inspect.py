import json

import numpy as np
import pytest
from click.testing import CliRunner

from dclust.cli import main
from tests.io.tables.tables import customers, saved


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


def test_json_describes_every_column(tmp_path):
    frame = customers()
    described = json.loads(
        inspect(saved(tmp_path, frame.to_csv(index=False, sep=";", decimal=",")), "--json").stdout
    )
    columns = {column["name"]: column for column in described["columns"]}
    assert described["n_rows"] == len(frame)
    assert {name: column["missing"] for name, column in columns.items()} == frame.isna().sum().to_dict()
    assert [columns[name]["kind"] for name in ("id", "age", "city", "joined")] == [
        "identifier",
        "numeric",
        "categorical",
        "datetime",
    ]
    assert (columns["age"]["mean"], columns["city"]["mean"]) == (pytest.approx(frame.age.mean()), None)
    assert (described["files"][0]["delimiter"], described["decimal"]) == (";", ",")


def test_an_array(tmp_path):
    np.save(tmp_path / "x.npy", [[1, np.nan], [2, 5]])
    columns = json.loads(inspect(tmp_path / "x.npy", "--json").stdout)["columns"]
    assert [(column["missing"], column["mean"]) for column in columns] == [(0, 1.5), (1, 5)]


def test_flags_take_lists_and_names_with_commas(tmp_path):
    path = saved(tmp_path, '"net, 2024",b,c,d\n1,2,-9,x\n3,4,5,7\n6,7,8,9\n')
    result = inspect(
        path, "--ignore", "net, 2024,b", "--na", "-9,x", "--categorical", "d", "--header", "1", "--json"
    )
    described = json.loads(result.stdout)
    assert described["ignored"] == ["net, 2024", "b"]
    assert [(column["kind"], column["missing"]) for column in described["columns"]] == [
        ("numeric", 1),
        ("categorical", 1),
    ]


def test_the_text_is_readable_and_has_no_control_codes(tmp_path):
    text = inspect(saved(tmp_path, "id\t\x1b[2Ja\n1\t1.5\n2\t2.5\n")).stdout
    assert "delimiter '\\t', header on line 1" in text
    assert "2 rows; 1 of 2 columns used" in text
    assert "\\x1b[2Ja" in text


def test_a_fault_is_one_line_and_exit_2(tmp_path):
    result = inspect(saved(tmp_path, "a,b\n1,2\n3\n4,5\n"))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "table.csv, line 3" in result.stderr.splitlines()[-1]
