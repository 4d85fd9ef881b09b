"""Segments from month to month: the numbers that --like keeps, the alarms of drift, and what they cost."""

import json
import tempfile
import warnings
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from measuring import DCLUST, blobs, race, run_measured, run_parts

import dclust
from dclust.cli import main

SAMPLES = 20
START = Path.cwd()


def command(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert not result.exit_code, result.output
    return result.stdout


def customers(n_rows, rng):
    """Four segments of skewed amounts, with outliers, missing values and a category."""
    segment = rng.choice(4, n_rows, p=[0.4, 0.3, 0.2, 0.1])
    means = np.array([[3, 5, 1], [5, 3, 2], [4, 6, 4], [6, 6, 1]])
    frame = pd.DataFrame(np.exp(means[segment] + rng.normal(0, 0.5, (n_rows, 3))), columns=["a", "b", "c"])
    frame.loc[rng.random(n_rows) < 0.001, "a"] *= 1000
    frame.loc[rng.random(n_rows) < 0.05, "b"] = np.nan
    plan = np.where(rng.random(n_rows) < 0.7, segment, rng.integers(4, size=n_rows))
    return frame.assign(plan=np.array(["basic", "plus", "pro", "team"])[plan])


def populations(options):
    """Each table, with the number of its segments. A month is a random half of its rows."""
    yield "generated", customers(6000, np.random.default_rng(0)), 4
    if options.data is None:
        return
    data = START / options.data / "public"
    wholesale = pd.read_csv(data / "business/wholesale.csv", encoding="latin1").iloc[:, :8]
    yield "wholesale", wholesale.assign(Region="r" + wholesale["Region"].astype(str)), 3
    marketing = pd.read_csv(data / "business/marketing_campaign.csv")
    yield "marketing", marketing.drop(columns=["customer_id", "dt_customer"]), 4


def months(frame, count, seed):
    """Fit one half as the run "first", and return the other."""
    rows = frame.sample(frac=1, random_state=seed)
    rows[: len(rows) // 2].to_csv("old.csv", index=False)
    command(
        "fit", "old.csv", "-k", count, "--prepare", "auto", "--out", "first", "--overwrite", "--no-report"
    )
    return rows[len(rows) // 2 :].reset_index(drop=True)


def like(options):
    """The share of a new sample's rows that --like leaves in the cluster of the earlier model."""
    for name, frame, count in populations(options):
        kept = []
        for seed in range(SAMPLES):
            months(frame, count, seed).to_csv("new.csv", index=False)
            command("fit", "new.csv", "--like", "first", "--out", "second", "--overwrite", "--no-report")
            with open("second/summary.json") as file:
                moves = json.load(file)["like"]
            kept.append(moves["n_stayed"] / moves["n_compared"])
        print(f"{name}: {np.median(kept):.1%} in the median of {SAMPLES} samples, {min(kept):.1%} at least")


def changed(frame, seed):
    """Change the unit of a column, the mix of the segments, or a tenth of the categories."""
    rng = np.random.default_rng(seed)
    amounts = [name for name in frame.select_dtypes("number") if frame[name].nunique() > 20]
    if seed % 3 == 0:
        name = rng.choice(amounts)
        return frame.assign(**{name: frame[name] * rng.choice([100, 0.001, 12, 2.2])})
    if seed % 3 == 1:  # the largest segment loses two thirds of its rows
        labels = dclust.load("first").predict(frame)
        return frame[(labels != np.bincount(labels).argmax()) | (rng.random(len(frame)) < 1 / 3)]
    name = frame.select_dtypes(exclude="number").columns[0]
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < 0.1, "other")})


def drift(options):
    """False alarms on samples of the same population, and misses on changed ones."""

    def has_drifted(rows):
        rows.to_csv("new.csv", index=False)
        return json.loads(command("drift", "first", "new.csv", "--json"))["drifted"]

    for name, frame, count in populations(options):
        alarms = misses = 0
        for seed in range(SAMPLES):
            new = months(frame, count, seed)
            alarms += has_drifted(new)
            misses += not has_drifted(changed(new, seed))
        print(f"{name}: {alarms} false alarms and {misses} misses in {SAMPLES} + {SAMPLES} samples")


def watching(_):
    """The time of predict, against that of a model with nothing to compare the rows with."""
    rows = blobs(1_000_000, 16, 8, 6)[0]
    watched = dclust.KMeans(8).fit(rows[:50_000])
    plain = dclust.KMeans(8)
    plain.set_model(replace(watched.get_model(), sizes=np.zeros(8, np.int64)))
    for count in (1, 100, 10_000, 1_000_000):
        calls, part = min(200, 5_000_000 // count), rows[:count]
        seconds, _ = race(
            {
                name: lambda model=model, calls=calls, part=part: [model.predict(part) for _ in range(calls)]
                for name, model in (("watched", watched), ("plain", plain))
            }
        )
        times = f"{1000 * seconds['watched'] / calls:.2f} ms against {1000 * seconds['plain'] / calls:.2f} ms"
        print(f"{count:,} rows: {times}, {seconds['watched'] / seconds['plain']:.2f} times as long")


def workbook(_):
    """The peak memory of a workbook, against that of the same rows as CSV."""
    for n_rows in (50_000, 400_000):
        customers(n_rows, np.random.default_rng(0)).to_parquet("rows.parquet")
        command("fit", "rows.parquet", "-k", 4, "--prepare", "log", "--out", "run", "--overwrite")
        (seconds, peak), (_, plain) = (
            run_measured([*DCLUST, "export", "run", "--out", out, "--overwrite"])
            for out in ("x.xlsx", "x.csv")
        )
        print(f"{n_rows:,} rows: {seconds:.0f} s and {peak / 2**20:.0f} MiB, {peak / plain:.2f} times CSV's")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dclust.DclustWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_parts({part.__name__: part for part in (like, drift, watching, workbook)}, __doc__)
