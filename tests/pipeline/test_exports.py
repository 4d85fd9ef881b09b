"""The key `export` of a pipeline, and the worked example that curates embeddings."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml

import dclust
from dclust.pipeline.definition import json_schema
from tests.support import labels_in

PIPELINES = Path(__file__).parents[2] / "pipelines"
JOB = """\
input: {path: rows.csv, ignore: [id]}
steps:
  main: {use: kmeans, n_clusters: 3}
report: false
output: run
export:
  - {path: shards.v1/, keep: [id], add: "distance,row"}
  - centers.npy
"""


@pytest.fixture
def job(command):
    rows = np.random.default_rng(0).normal(size=(200, 2))
    pd.DataFrame(rows, columns=["a", "b"]).assign(id=range(200)).to_csv("rows.csv", index=False)

    def run(text, *flags, exit_code=0):
        Path("job.yaml").write_text(text)
        return command("run", "job.yaml", *flags, exit_code=exit_code)

    return run


def test_the_embeddings_example_leaves_a_sample_of_each_topic_without_copies(command, monkeypatch):
    shutil.copytree(PIPELINES, "pipelines")
    for line in re.findall(r"^#   (.*)", Path("pipelines/embeddings.yaml").read_text(), re.MULTILINE):
        program, *arguments = shlex.split(line)
        if program == "dclust":
            command(*arguments)
        else:
            monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(arguments[0])
    documents = pd.read_parquet("runs/documents").assign(cluster=labels_in("runs/embeddings"))
    curated = pd.read_parquet("runs/curated.parquet").merge(documents, on=["id", "cluster"])
    assert curated.original.is_unique
    expected = documents.groupby("cluster").original.nunique().clip(upper=200)
    assert curated.cluster.value_counts().to_dict() == expected.to_dict()
    assert expected.min() < 200


def test_exports_are_written_with_the_run_and_left_alone_once_they_are_whole(job):
    jsonschema.validate(yaml.safe_load(JOB), json_schema())
    job(JOB)
    rows = pd.read_parquet("shards.v1")
    assert (list(rows), rows.cluster.tolist()) == (
        ["id", "cluster", "distance", "row"],
        labels_in("run").tolist(),
    )
    np.testing.assert_array_equal(np.load("centers.npy"), dclust.load("run").cluster_centers_)
    written = Path("shards.v1/_SUCCESS").stat().st_mtime_ns
    assert "left as it is" in job(JOB + "  - rows.parquet\n").stderr
    assert Path("shards.v1/_SUCCESS").stat().st_mtime_ns == written
    assert pd.read_parquet("rows.parquet").cluster.tolist() == rows.cluster.tolist()
    assert "--overwrite" in job(JOB.replace("[id], add", "[a], add"), exit_code=2).stderr
    job(JOB.replace("[id], add", "[a], add"), "--overwrite")
    assert list(pd.read_parquet("shards.v1"))[:2] == ["a", "cluster"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("keep:", "kep:", "line 7: export.0.kep: .*did you mean 'keep'"),
        ("centers.npy", "centers.txt", "line 8: export.1: .*must end in"),
        ("distance,row", "nearest", "line 7: export.0: .*as in nearest:5"),
        ("keep: [id]", "keep: [ids]", "no column 'ids'"),
        ("centers.npy", "rows.csv", "exists already"),
        ("centers.npy", "shards.v1/centers.npy", "another export"),
        ("centers.npy", "run", "the run folder"),
    ],
)
def test_a_wrong_export_is_refused_before_the_fit(job, old, new, message):
    assert re.search(message, job(JOB.replace(old, new), exit_code=2).stderr)
    assert {path.name for path in Path().iterdir()} == {"job.yaml", "rows.csv"}


def test_one_export_needs_no_list(job):
    text = JOB.partition("export:")[0]
    assert (
        "line 8: export.0.partition_by"
        in job(f"{text}export:\n  path: a/\n  partition_by: id\n", exit_code=2).stderr
    )
    job(f"{text}export: run/rows.csv\n")
    assert pd.read_csv("run/rows.csv").cluster.tolist() == labels_in("run").tolist()
