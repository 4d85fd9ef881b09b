import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust.cli.derive import CONSENSUS_METHODS
from dclust.methods.consensus.criteria import CRITERIA
from tests.methods.consensus.definitions import planted
from tests.support import FIXTURES, blobs

MEMBERS = planted(300, 6, [0.5, 0.3, 0.2], noise=0.2, gaps=0.1)[0]
ROWS = blobs(400, 3, 4, spread=3)[0]


def part(run, name="labels"):
    return zarr.open_array(f"{run}/{name}.zarr", mode="r")[:]


def summary_of(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_every_method_is_offered():
    assert tuple(CRITERIA) == CONSENSUS_METHODS


def test_the_columns_of_a_table_are_members_but_for_its_row_names(command):
    result = command("consensus", FIXTURES / "colleges_partitions.csv", "--method", "jordan", "--out", "run")
    assert part("run").tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    assert "left out 'College'" in result.stderr
    assert "3 clusters by the jordan consensus of 12 members in 8 rows" in result.stdout
    assert "37.5%      0.778" in result.stdout
    command("predict", "run", FIXTURES / "colleges_partitions.csv", "--out", "again.csv")
    assert pd.read_csv("again.csv")["cluster"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2]


def test_runs_are_joined_and_their_input_can_be_exported(command):
    pd.DataFrame(ROWS, columns=list("abc")).to_csv("rows.csv", index=False)
    for count in (3, 4, 6):
        command("fit", "rows.csv", "-k", count, "--out", f"k{count}")
    command("consensus", "k3", "k4", "k6", "--out", "run")
    members = np.column_stack([part(f"k{count}") for count in (3, 4, 6)])
    expected, summary = dclust.Consensus().fit(members), summary_of("run")
    np.testing.assert_array_equal(part("run"), expected.labels_)
    np.testing.assert_array_equal(dclust.load("run").predict(members), expected.labels_)
    assert summary.keys() >= {"format_version", "n_rows", "inertia", "passes", "metrics", "steps"}
    assert (summary["columns"], summary["sizes"]) == (["k3", "k4", "k6"], expected.cluster_sizes_.tolist())
    assert summary["steps"]["consensus"]["stability"] == expected.stability_.tolist()
    command("export", "run", "--out", "out.csv")
    assert pd.read_csv("out.csv").columns.tolist() == [*"abc", "cluster"]
    refused = command("consensus", "k3", "k4", "--out", "k3", "--overwrite", exit_code=2)
    assert "one of the members" in refused.stderr


def test_label_files_of_any_kind_are_joined(command):
    np.save("first.npy", MEMBERS[:, :2] * 1.0)
    np.savetxt("second.txt", MEMBERS[:, 2], fmt="%d")
    words = np.array(["oak", "elm", "ash", None])[MEMBERS[:, 3]]
    pd.DataFrame({"height": np.linspace(0, 1, 300), "cluster": words}).to_csv("third.csv", index=False)
    pd.DataFrame({"id": np.arange(300), "label": MEMBERS[:, 4]}).to_parquet("fourth.parquet")
    zarr.create_array("fifth.zarr", data=MEMBERS[:, 5], chunks=(70,))
    files = ["first.npy", "second.txt", "third.csv", "fourth.parquet", "fifth.zarr"]
    command("consensus", *files, "-k", 3, "--memory", "1MiB", "--out", "run")
    expected = dclust.Consensus(n_clusters=3).fit(MEMBERS)
    np.testing.assert_array_equal(part("run"), expected.labels_)
    np.testing.assert_array_equal(dclust.load("run").stability_, expected.stability_)


def test_columns_can_be_chosen_and_a_cap_warns(command):
    pd.DataFrame(MEMBERS, columns=list("abcdef")).assign(size=0.5).to_csv("members.csv", index=False)
    arguments = ["consensus", "members.csv", "--out", "run", "--method", "combined", "-k", 2]
    assert "'0.5' is not a whole number" in command(*arguments, exit_code=2).stderr
    assert "raise n_clusters (-k)" in command(*arguments, "--ignore", "size").stderr
    assert "--overwrite" in command(*arguments, "--columns", "a,b", exit_code=2).stderr
    command(*arguments, "--columns", "a,b", "--overwrite")
    assert summary_of("run")["columns"] == ["a", "b"]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([0, 1, 1, 0, 1, 1], "second.npy: it has 6 labels, but first.npy has 4"),
        ([0, 1, 1.5, 0], "second.npy: the label '1.5' is not a whole number"),
        ([0, 1, -2, 0], "second.npy: the label -2 is below -1"),
        (None, "second.npy"),
    ],
)
def test_bad_members_leave_nothing_behind(command, second, message):
    np.save("first.npy", [0, 0, 1, 1])
    if second:
        np.save("second.npy", second)
    result = command("consensus", "first.npy", "second.npy", "--out", "run", exit_code=2)
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert {path.suffix for path in Path().iterdir()} == {".npy"}


def test_no_members(command):
    assert "LABELS" in command("consensus", "--out", "run", exit_code=2).stderr


def test_an_ensemble_is_one_command_and_predicts(command):
    np.save("rows.npy", ROWS)
    varied = ["--param", "n_members=5", "--param", "member_clusters=3:7", "--param", "row_fraction=0.8"]
    command("fit", "rows.npy", "--method", "ensemble", "-k", 4, *varied, "--out", "run")
    expected = dclust.Ensemble(4, n_members=5, member_clusters=range(3, 8), row_fraction=0.8).fit(ROWS)
    np.testing.assert_array_equal(part("run"), expected.labels_)
    command("predict", "run", "rows.npy", "--out", "again.zarr")
    np.testing.assert_array_equal(zarr.open_array("again.zarr")[:], expected.labels_)


def test_a_run_folder_holds_each_row_s_confidence(command):
    np.save("members.npy", MEMBERS)
    np.save("rows.npy", ROWS)
    command("consensus", "members.npy", "--out", "joined")
    command("fit", "rows.npy", "--method", "ensemble", "--param", "n_members=4", "--out", "fitted")
    models = {"joined": dclust.Consensus().fit(MEMBERS), "fitted": dclust.Ensemble(n_members=4).fit(ROWS)}
    for run, model in models.items():
        np.testing.assert_array_equal(
            part(run, "confidence"), model.confidence_.astype(np.float32), strict=True
        )
