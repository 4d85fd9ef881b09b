"""`dclust name`, and where the names then appear."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from dclust.files.names import read_names
from tests.support import FIXTURES, STORED, labels_in, mixed_frame


@pytest.fixture
def run(command):
    mixed_frame(200)[0].to_csv("rows.csv", index=False)
    command("fit", "rows.csv", "-k", 3, "--out", "run")


def test_names_reach_the_report_and_every_export(command, run):
    command("export", "run", "--out", "plain.csv")
    assert "cluster_name" not in pd.read_csv("plain.csv")
    command("name", "run", "0=Loyal <b>", "2=O'Neil = gone")
    assert "Loyal &lt;b&gt;" in Path("run/report.html").read_text()
    lines = command("name", "run").stdout.splitlines()
    assert [line.endswith("(automatic)") for line in lines[1:]] == [False, True, False]

    command("export", "run", "--out", "rows.parquet")
    command("predict", "run", "rows.csv", "--out", "new.csv")
    command("export", "run", "--out", "model.sql", "--dialect", "sqlite")
    with closing(sqlite3.connect(":memory:")) as connection:
        pd.read_csv("rows.csv").to_sql("rows", connection, index=False)
        queried = pd.read_sql(Path("model.sql").read_text(), connection)
    for table in (pd.read_parquet("rows.parquet"), pd.read_csv("new.csv"), queried):
        assert table["cluster"].tolist() == labels_in("run").tolist()
        [first], [second], [third] = table.groupby("cluster")["cluster_name"].unique()
        assert (first, third) == ("Loyal <b>", "O'Neil = gone")
        assert f"{second}  (automatic)" in lines[2]


def test_names_are_added_removed_passed_on_and_replaced_with_their_run(command, run):
    command("name", "run", "0=A", "1=B")
    command("name", "run", "0=", "2=A")
    assert read_names("run") == {1: "B", 2: "A"}
    command("update", "run", "rows.csv", "--out", "updated", "--no-report")
    assert read_names("updated") == {1: "B", 2: "A"}
    command("fit", "rows.csv", "-k", 2, "--out", "run", "--overwrite", "--no-report")
    assert not Path("run/names.json").exists()


def test_bad_names_change_nothing(command, run):
    command("name", "run", "0=A")
    for arguments, message in [
        (["run", "1=B", "3=C"], "no cluster 3; give a number from 0 to 2"),
        (["run", "Loyal"], "NUMBER=NAME"),
        (["run", "1=B", "1=C"], "named twice"),
        (["run", "1=A"], "0 and 1 would both be named 'A'"),
        (["run", "1=two\nlines"], "one line"),
        (["run", "1=" + "x" * 201], "up to 200"),
        (["run/steps/kmeans", "1=B"], "last step"),
        (["nowhere", "1=B"], "no finished run"),
    ]:
        assert message in command("name", *arguments, exit_code=2).stderr
    assert read_names("run") == {0: "A"}
    Path("run/names.json").write_text('{"mine": 1}')
    assert "did not write it" in command("name", "run", "1=B", exit_code=2).stderr
    assert Path("run/names.json").read_text() == '{"mine": 1}'


def test_a_run_of_the_first_release_and_the_stored_sample(command):
    shutil.copytree(STORED / "run-v1", "old")
    command("name", "old", "0=Science", "2=Arts & crafts")
    assert Path("old/names.json").read_bytes() == (STORED / "names-v1.json").read_bytes()
    command("predict", "old", FIXTURES / "colleges.csv", "--out", "named.csv")
    assert pd.read_csv("named.csv").query("cluster == 2")["cluster_name"].tolist()[0] == "Arts & crafts"
    newer = Path("old/names.json").read_text().replace('"format_version": 1', '"format_version": 99')
    Path("old/names.json").write_text(newer)
    assert "upgrade dclust" in command("name", "old", exit_code=2).stderr


def test_a_run_at_a_url(command, tmp_path):
    url = f"memory://{tmp_path.name}"
    mixed_frame(200)[0].to_csv("rows.csv", index=False)
    command("fit", "rows.csv", "-k", 3, "--out", f"{url}/first")
    command("name", f"{url}/first", "1=Loyal")
    command("fit", "rows.csv", "--like", f"{url}/first", "--out", f"{url}/second", "--no-report")
    assert read_names(f"{url}/second") == {1: "Loyal"}
    assert "Loyal" in command("drift", f"{url}/second", "rows.csv").stdout
