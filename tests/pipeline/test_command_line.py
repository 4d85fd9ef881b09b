"""The command in a report, as a real shell reads it."""

import html
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dclust
from dclust.data.options import ReadOptions
from dclust.pipeline.command_line import command_to_repeat
from dclust.pipeline.steps import Definition, Step
from tests.support import labels_in, mixed_frame

FILE = "-it's $(touch ran) `touch ran`;\x1b.csv"
NAME = 'a, "b" $(touch ran)\''


def repeat(command, run):
    """The shell only tells its arguments, which spares the start of another Python."""
    script = html.unescape(re.search("<pre>(.*)</pre>", Path(run, "report.html").read_text(), re.DOTALL)[1])
    told = subprocess.run(
        ["sh", "-ec", f"dclust() {{ printf '%s\\0' \"$@\"; }}\n{script}"], capture_output=True
    )
    command(*os.fsdecode(told.stdout).split("\0")[:-1])
    np.testing.assert_array_equal(labels_in(f"{run}-again"), labels_in(run))
    assert dclust.load(f"{run}-again").inertia_ == dclust.load(run).inertia_
    assert not Path("ran").exists()


@pytest.fixture
def table(command):
    frame = mixed_frame(300, gaps=0.05)[0].assign(**{NAME: np.random.default_rng(0).random(300)})
    frame.to_csv(FILE, index=False, sep="\t", na_rep="-1")
    return f"./{FILE}"


def test_a_fit_an_update_and_a_consensus(command, table):
    reading = ["--ignore", '"{}"'.format(NAME.replace('"', '""')), "--na", "-1", "--delimiter", "tab"]
    flags = ["-k", "4:6", "--seed", -7, "--scale", "range", "--param", "init=random", "--param", "n_init=1"]
    command("fit", table, *reading, *flags, "--out", "my run")
    command("update", "my run", table, "--half-life", 50, "--out", "next")
    command("consensus", "my run", "next", "-k", 2, "--out", "both")
    for run in ("my run", "next", "both"):
        repeat(command, run)


def test_a_pipeline(command, table):
    steps = {
        "1e3": {"use": "kmeans", "n_clusters": range(2, 5), "tol": 1e-7},
        "END": {"use": "kprototypes", "n_clusters": np.int64(4), "gamma": 0.25},
        "no": {"use": "consensus", "of": ["1e3", "END"]},
    }
    source = {"path": table, "ignore": [NAME], "na": ["-1", "x,\nEND\ntouch ran"]}
    dclust.Pipeline({"input": source, "seed": 3, "steps": steps}).run("run")
    repeat(command, "run")


@pytest.mark.parametrize("n_steps", [1, 2])
def test_it_holds_no_credentials(n_steps):
    urls = ("https://me:hunter2@127.0.0.1/a.csv?sig=hunter2", "zip://a.csv::ftp://me:hunter2@127.0.0.1/a.zip")
    options = ReadOptions.of(storage_options={"client_kwargs": {"key": "hunter2"}})
    steps = tuple(Step(name, "kmeans", {"api_key": "hunter2"}) for name in "ab"[:n_steps])
    text = command_to_repeat(Definition(urls, options, steps), "run")
    assert "hunter2" not in text
    assert "https://127.0.0.1/a.csv" in text
    assert "add yours again" in text
