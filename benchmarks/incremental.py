"""One incremental epoch beside the batch fit and scikit-learn's MiniBatchKMeans; streams; memory."""

import json
import tempfile
from copy import deepcopy
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, error, np, race, run_measured, run_parts
from sklearn.cluster import MiniBatchKMeans

import dclust

SHAPES = [
    (50_000, 8, 10, 3),
    (200_000, 16, 20, 2),
    (200_000, 128, 100, 0.5),
    (1_000_000, 4, 16, 3),
    (2_000_000, 32, 64, 1),
]
MAX_PEER_ROWS = 200_000  # beyond, its fit may take minutes
SIPU = ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance", "birch1"]


def in_both_orders(rows, labels):
    yield "shuffled", rows[np.random.default_rng(0).permutation(len(rows))]
    yield "sorted", rows[np.argsort(labels, kind="stable")]


def peer_epoch(rows, count):
    """Batches in order, after a start on a sample. Each step of the peer's `fit` costs time in all rows."""
    model = MiniBatchKMeans(count, random_state=0)
    model.partial_fit(rows[np.random.default_rng(0).choice(len(rows), 8192, replace=False)])
    for first in range(0, len(rows), 1024):
        model.partial_fit(rows[first : first + 1024])
    return model


def epoch(_):
    for n_rows, width, count, spread in SHAPES:
        made, _, labels = blobs(n_rows, width, count, spread)
        batch = dclust.KMeans(count).fit(made).inertia_
        dclust.IncrementalKMeans(count).fit(made[:20_000])
        for order, rows in in_both_orders(made, labels):
            contenders = {
                "dclust": partial(dclust.IncrementalKMeans(count).fit, rows),
                "peer's partial_fit": partial(peer_epoch, rows, count),
            }
            if n_rows <= MAX_PEER_ROWS:
                contenders["peer's fit"] = partial(MiniBatchKMeans(count, random_state=0).fit, rows)
            seconds, models = race(contenders, rounds=1)
            figures = [
                f"{name} {seconds[name]:.2f} s, error {error(rows, model.cluster_centers_) / batch:.4f}"
                for name, model in models.items()
            ]
            print(f"{n_rows:,} x {width}, K={count}, {order}: {'; '.join(figures)}", flush=True)


def quality(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in SIPU:
        table = np.loadtxt(options.data / "public" / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
        count = len(np.unique(table[:, -1]))
        batch = dclust.KMeans(count).fit(table[:, :-1]).inertia_
        tenth = np.random.default_rng(0).permutation(table[:, :-1])[::10]
        start = dclust.IncrementalKMeans(count).fit(tenth)
        for order, rows in in_both_orders(table[:, :-1], table[:, -1]):
            models = {
                "fit": dclust.IncrementalKMeans(count).fit(rows),
                "seeds": dclust.IncrementalKMeans(count, init=start.cluster_centers_).fit(rows),
                "a tenth, then partial_fit": deepcopy(start).partial_fit(rows),
                "partial_fit alone": dclust.IncrementalKMeans(count).partial_fit(rows),
                "peer": MiniBatchKMeans(count, random_state=0).fit(rows),
            }
            figures = [
                f"{key} {error(rows, model.cluster_centers_) / batch:.4f}" for key, model in models.items()
            ]
            print(f"{name}, {order}: error over the batch fit's: {', '.join(figures)}")


def stream(_):
    rows, _, _ = blobs(200_000, 32, 64, spread=1)

    def feed(model, batches):
        for batch in batches:
            model.partial_fit(batch)

    for size in (1, 100, 10_000):
        batches = np.split(rows[: min(200 * size, len(rows))], min(200, len(rows) // size))
        models = {"dclust": dclust.IncrementalKMeans(64), "peer": MiniBatchKMeans(64, random_state=0)}
        seconds, _ = race(
            {name: partial(feed, model.partial_fit(rows[:5000]), batches) for name, model in models.items()}
        )
        figures = [f"{name} {1000 * taken / len(batches):.2f} ms" for name, taken in seconds.items()]
        print(f"partial_fit of {size:,} x 32, K=64: {', '.join(figures)}")


def store(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        run_measured([*DCLUST, "generate", path, "--rows", "8M", "--columns", 32, "-k", 64])
        commands = {
            "incremental": ["fit", path, "-k", 64, "--method", "incremental"],
            "update": ["update", run, path],
            "ikmeans": ["fit", path, "--method", "ikmeans"],
        }
        for name, command in commands.items():
            seconds, peak = run_measured(
                [*DCLUST, *command, "--memory", "512MiB", "--out", run, "--overwrite"]
            )
            summary = json.loads((run / "summary.json").read_text())
            print(
                f"{name}, 8M x 32 (0.95 GiB), --memory 512MiB: peak {peak / GIB:.2f} GiB, "
                f"{summary['n_clusters']} clusters, {summary['passes']} passes, {seconds:.1f} s"
            )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (epoch, quality, stream, store)}, __doc__)
