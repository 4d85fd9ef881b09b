"""Bisecting K-Means against scikit-learn's, and every splitter on 20M rows."""

import itertools
import json
import statistics
import tempfile
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, np, race, run_measured, run_parts
from pandas import read_csv
from sklearn.cluster import BisectingKMeans

from dclust import DivisiveClustering
from dclust.methods.divisive.splitters import SPLITTERS

SHAPES = [(100_000, 16, 16), (4_000_000, 4, 16), (1_000_000, 16, 8), (1_000_000, 32, 64), (200_000, 128, 256)]
TABLES = {"pendigits": 10, "letter": 26, "shuttle-full": 7}


def error_of(rows, labels):
    """About each cluster's mean, in float64."""
    order = np.argsort(labels, kind="stable")
    clusters = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return sum(rows[own].var(axis=0, dtype=np.float64).sum() * len(own) for own in clusters)


def compare(name, rows, count, rounds):
    """Each round has another seed. Both have their defaults and all cores."""
    labels = {DivisiveClustering: [], BisectingKMeans: []}

    def fit(kind, seeds):
        labels[kind].append(kind(count, random_state=next(seeds)).fit(rows).labels_)

    for kind in labels:  # compiles the kernels, and starts the threads
        kind(2).fit(rows[:2000])
    DivisiveClustering(2, sample_size=64).fit(rows[:200])
    seconds, _ = race({kind: partial(fit, kind, itertools.count()) for kind in labels}, rounds)
    ours, theirs = seconds.values()
    own, other = (statistics.mean(error_of(rows, each) for each in found) for found in labels.values())
    print(
        f"{name}, {rows.shape[0]:,} x {rows.shape[1]}, K={count}: {ours:.3f} s against {theirs:.3f} s, "
        f"{theirs / ours:.1f} times as fast; {own / other:.3f} of its mean error",
        flush=True,
    )


def generated(_):
    for n_rows, width, count in SHAPES:
        compare("blobs", blobs(n_rows, width, count, spread=2)[0], count, 3)
    compare("one normal cloud", blobs(1_000_000, 16, 1, spread=0)[0], 16, 3)


def real(options):
    if options.data is None:
        print("skipped: give --data")
        return
    folder = options.data / "public" / "large"
    for name, count in TABLES.items():
        rows = read_csv(folder / f"{name}.csv").drop(columns="class").to_numpy(float)
        compare(name, np.ascontiguousarray(rows), count, 9)
    with np.load(folder / "fashion-mnist.npz") as arrays:
        images = max(arrays.values(), key=lambda array: array.size).astype(np.float32)
    for count in (10, 100):
        compare("fashion-mnist", images, count, 3)


def size(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        run_measured([*DCLUST, "generate", path, "--columns", 16, "-k", 16, "--rows", "20M"])
        fit = [*DCLUST, "fit", path, "-k", 16, "--method", "divisive", "--memory", "1GiB", "--out", run]
        for splitter in (*SPLITTERS, "diana"):
            seconds, peak = run_measured([*fit, "--overwrite", "--param", f"splitter={splitter}"])
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(f"{splitter}: {seconds:.1f} s, peak {peak / GIB:.2f} GiB, {passes} passes", flush=True)


if __name__ == "__main__":
    run_parts({"generated": generated, "real": real, "size": size}, __doc__)
