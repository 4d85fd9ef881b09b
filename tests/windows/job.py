"""An analyst's commands, in one process and in the present folder. On Windows, run it in an empty one."""

import json
import os
import shlex
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.cli import main
from dclust.pipeline.log import locked
from dclust.pipeline.run_folder import NewRun


def command(line):
    """Run a command, with its paths in the system's own spelling."""
    main([word.replace("/", os.sep) for word in shlex.split(line)], standalone_mode=False)


def write_input():
    groups = np.arange(600) % 3
    numbers = np.random.default_rng(0).normal(size=(600, 2)) + 10 * groups[:, None]
    frame = pd.DataFrame(numbers, columns=["größe", "収入"]).assign(
        city=np.array(["Łódź", "東京", "Köln"])[groups]
    )
    for year, part in (("2024", frame[:300]), ("2025", frame[300:])):
        Path(f"données/year={year}").mkdir(parents=True)
        part.to_csv(f"données/year={year}/rows.csv", index=False)
    return groups


def fit_and_resume():
    fit = "fit données/*/*.csv --ignore year -k 3 --out 'runs/first run'"
    note_pass = NewRun._note_pass

    def interrupt(run, *arguments):
        note_pass(run, *arguments)
        raise KeyboardInterrupt

    with patch.object(NewRun, "_note_pass", interrupt), pytest.raises(click.ClickException, match="stopped"):
        command(fit)
    with locked("runs/first run", "run"), pytest.raises(click.ClickException, match="is writing"):
        command(fit)
    command(fit)
    events = map(json.loads, Path("runs/first run/log.jsonl").read_bytes().splitlines())
    assert any(event.get("from_checkpoint") for event in events)
    assert "東京" in Path("runs/first run/report.html").read_text("utf-8")
    command(f"{fit} --overwrite")
    command("status 'runs/first run'")


def predict_and_export(groups):
    for _ in range(2):  # the second time replaces each output
        command("predict 'runs/first run' données --out out/predicted.parquet --overwrite")
        for out in ("rows.csv", "rows.xlsx", "labels.zarr", "shards/ --partition-by cluster"):
            command(f"export 'runs/first run' --overwrite --out out/{out}")
    labels = pd.read_csv("out/rows.csv")["cluster"]
    assert len(set(labels)) == len(set(zip(labels, groups, strict=True))) == 3
    assert pd.read_parquet("out/predicted.parquet")["cluster"].tolist() == labels.tolist()
    assert len(pd.read_parquet("out/shards")) == len(groups)
    with pytest.raises(click.ClickException, match="would write over the input"):
        command("export 'runs/first run' --overwrite --out données/year=2024/rows.csv")


def other_commands():
    for name in ("made.csv", "made.parquet", "made.npy", "made.zarr"):
        command(f"generate other/{name} --rows 200 --columns 2 -k 2")
    command("convert other/made.csv other/converted.zarr")
    with closing(sqlite3.connect("other/shop.db")) as database:
        pd.read_csv("other/made.csv").to_sql("made", database, index=False)
    command("inspect other/shop.db --query 'select * from made'")
    command("name 'runs/first run' 0=Żuraw")
    command("report 'runs/first run'")


def fit_on_workers():
    Path("workers.yaml").write_text("kind: local\nworkers: 1\n", "utf-8")
    command("fit données --ignore year -k 3 --cluster workers.yaml --no-report --out runs/workers")
    on_threads, on_workers = (
        dclust.load(f"runs/{name}").cluster_centers_ for name in ("first run", "workers")
    )
    assert np.array_equal(on_threads, on_workers)


if __name__ == "__main__":
    os.environ["DCLUST_CACHE"] = os.path.abspath("cache")
    groups = write_input()
    fit_and_resume()
    predict_and_export(groups)
    other_commands()
    fit_on_workers()
    assert [path for pattern in ("*.partial", ".lock", ".checkpoint") for path in Path().rglob(pattern)] == []
    assert [path.name for path in Path("cache").glob("scratch-*")] == []
    print("All commands worked.", file=sys.stderr)
