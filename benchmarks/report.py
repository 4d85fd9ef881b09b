"""What the report adds to a run: passes, seconds, memory and bytes. And whether its stability is honest."""

import json
import subprocess
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from measuring import DCLUST, GIB, race, run_measured, run_parts


def _compare(folder, source, flags, rounds):
    def fit(name, *more):
        command = [*DCLUST, "fit", source, *flags, "--out", folder / name, "--overwrite", *more]
        return lambda: run_measured(command)[1]

    seconds, peaks = race({"with": fit("with"), "without": fit("without", "--no-report")}, rounds)
    for name in seconds:
        passes = json.loads((folder / name / "summary.json").read_text())["passes"]
        print(f"{name} a report: {passes} passes, {seconds[name]:.2f} s, {peaks[name] / GIB:.2f} GiB")
    size = (folder / "with" / "report.html").stat().st_size
    print(f"ratio {seconds['with'] / seconds['without']:.2f}; report.html has {size / 1e6:.2f} MB")


def small(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        _compare(Path(folder), Path(__file__).parents[1] / "pipelines/data/customers.csv", ["-k", 4], 5)


def large(options):
    """32M rows of 32 columns, 4 GB. A store that is in the scratch folder already is used again."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store = (options.scratch or Path(folder)) / "report-rows.zarr"
        if not store.exists():
            subprocess.run([*DCLUST, "generate", store, "--rows=32M", "--columns=32", "-k64"], check=True)
        _compare(Path(folder), store, ["-k", 64, "--memory", "1GiB"], 1)


def many(options):
    """200,000 skewed rows of 256 columns, in 2,048 clusters."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        rng, path = np.random.default_rng(0), Path(folder) / "rows.npy"
        rows = rng.standard_normal((2048, 256), np.float32)[rng.integers(2048, size=200_000)]
        np.save(path, np.exp(rows / 2 + rng.standard_normal(rows.shape, np.float32) / 4))
        _compare(Path(folder), path, ["-k", 2048], 1)


def stability(options):
    """The report on two thirds of a customer file is set against a refit of all its rows."""
    import pandas as pd
    from sklearn.metrics import adjusted_rand_score

    import dclust

    if options.data is None:
        print("It needs --data.")
        return
    warnings.simplefilter("ignore", dclust.DclustWarning)
    business, found = options.data / "public" / "business", []
    wholesale = pd.read_csv(business / "wholesale.csv", encoding="cp1252").iloc[:, 2:8]
    marketing = pd.read_csv(business / "marketing_campaign.csv").drop(columns=["customer_id", "dt_customer"])
    for frame, prepare, count, seed in product(
        (wholesale, marketing), (None, "auto"), ("auto", 3, 4, 6, 8), (0, 1)
    ):
        rows = frame.sample(frac=1, random_state=seed)
        part, step = rows[: len(rows) * 2 // 3], {"n_clusters": count, "prepare": prepare}
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            part.to_csv(source := f"{folder}/part.csv", index=False)
            dclust.Pipeline({"input": source, "steps": {"a": {"use": "kmeans", **step}}}).run(
                run := f"{folder}/run"
            )
            data, labels = json.loads(Path(run, "report.json").read_text()), dclust.load(run).predict(part)
        real = adjusted_rand_score(labels, dclust.KMeans(scale="zscore", **step).fit(rows).predict(part))
        firm = sum(cluster["share"] for cluster in data["clusters"] if cluster["stability"] >= 0.85)
        found.append((np.mean(data["stability"]["adjusted_rand"]), real, firm))
    said, real, firm = np.array(found).T
    print(f"{len(found)} fits: on average reports say {said.mean():.2f}, and refits reach {real.mean():.2f}")
    print(f"{np.sum(said >= 0.8)} reports say 0.8 or more; least refit {real[said >= 0.8].min():.2f}")
    print(f"{np.sum(real < 0.6)} refits are below 0.6; rows called firm there: {firm[real < 0.6].max():.0%}")


if __name__ == "__main__":
    run_parts({"small": small, "large": large, "many": many, "stability": stability}, __doc__)
