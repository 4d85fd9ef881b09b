"""Spectral clustering: shapes against scikit-learn, speed against dask-ml, and size.

The peer of the part `race` comes from `pip install dask-ml`.
"""

import json
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, np, race, run_measured, run_parts
from pandas import read_csv
from sklearn import cluster
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

from dclust import SpectralClustering

SEEDS = range(5)
PUBLIC = [("jain", 10), ("aggregation", 10), ("spiral", 10), ("spiral", 5), ("flame", 10), ("unbalance", 10)]
DRAWN = {
    "moons, noise 0.05": partial(make_moons, noise=0.05),
    "moons, noise 0.1": partial(make_moons, noise=0.1),
    "circles, noise 0.08": partial(make_circles, noise=0.08, factor=0.4),
}


def agreement(model, rows, truth):
    return adjusted_rand_score(truth, model.fit(rows).labels_)


def compare(name, samples, n_neighbors=10, with_peer=True):
    ours, theirs = [], []
    for seed, (rows, truth) in enumerate(samples):
        options = {"n_clusters": len(np.unique(truth)), "n_neighbors": n_neighbors, "random_state": seed}
        ours.append(agreement(SpectralClustering(**options), rows, truth))
        if with_peer:
            theirs.append(
                agreement(cluster.SpectralClustering(affinity="nearest_neighbors", **options), rows, truth)
            )
    peer = f"; scikit-learn {min(theirs):.3f} to {max(theirs):.3f}" if theirs else ""
    print(f"{name}: adjusted Rand {min(ours):.3f} to {max(ours):.3f}{peer}", flush=True)


def shapes(options):
    warnings.filterwarnings("ignore", "Graph is not fully connected")
    for name, n_neighbors in PUBLIC if options.data else ():
        frame = read_csv(options.data / f"public/sipu/{name}.csv")
        samples = [(frame[["x", "y"]].to_numpy(float), frame["class"]) for _ in SEEDS]
        compare(f"{name}, {n_neighbors} neighbors", samples, n_neighbors)
    for name, make in DRAWN.items():
        for n_rows in (2000, 100_000):
            samples = (make(n_rows, random_state=seed) for seed in SEEDS)
            compare(f"{n_rows:,} rows of {name}", samples, with_peer=n_rows < 10_000)


def moons(_):
    SpectralClustering(2).fit(make_moons(20_000, noise=0.05)[0])  # compiles the kernels
    for noise in (0.05, 0.1):
        rows, truth = make_moons(10**7, noise=noise, random_state=0)
        began = time.perf_counter()
        model = SpectralClustering(2).fit(rows)
        seconds, score = time.perf_counter() - began, adjusted_rand_score(truth, model.labels_)
        print(f"10M rows, noise {noise}: adjusted Rand {score:.4f}, {seconds:.1f} s", flush=True)


def against_dask_ml(_):
    import dask.array as da
    from dask_ml.cluster import SpectralClustering as Peer

    def labels(model, rows):
        return np.asarray(model.fit(rows).labels_)

    # The peer's Gaussian does not choose its width, so it is given one on the scale of the data.
    wide, _, groups = blobs(10**5, 16, 8, spread=3)
    tasks = {
        "100,000 x 2 moons": (*make_moons(10**5, noise=0.05, random_state=0), 2, 20),
        "100,000 x 16 blobs": (wide, groups, 8, 1 / 32),
    }
    labels(Peer(2, gamma=1 / 32, random_state=0), da.from_array(wide[:500]))  # it compiles too
    for name, (rows, truth, count, gamma) in tasks.items():
        SpectralClustering(count).fit(rows[:20_000])  # compiles the kernels
        lazy = da.from_array(rows, chunks=(min(len(rows) // 2, 2**17), -1), name=False)
        models = {"dclust": SpectralClustering(count), "dask-ml": Peer(count, gamma=gamma, random_state=0)}
        seconds, found = race({who: partial(labels, model, lazy) for who, model in models.items()}, rounds=1)
        each = (
            f"{who} {seconds[who]:.1f} s, adjusted Rand {adjusted_rand_score(truth, found[who]):.3f}"
            for who in models
        )
        print(f"{name}: {'; '.join(each)}; {seconds['dask-ml'] / seconds['dclust']:.1f}x", flush=True)


def size(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        generate = [*DCLUST, "generate", path, "--columns", 16, "-k", 16, "--overwrite", "--rows"]
        fit = [*DCLUST, "fit", path, "-k", 16, "--method", "spectral", "--memory", "1GiB", "--out", run]
        for rows in ("50000", "2M", "20M"):  # the first compiles the kernels
            run_measured([*generate, rows])
            seconds, peak = run_measured([*fit, "--overwrite"])
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(f"{rows} x 16: {seconds:.1f} s, peak {peak / GIB:.2f} GiB, {passes} passes", flush=True)


if __name__ == "__main__":
    run_parts({"shapes": shapes, "moons": moons, "race": against_dask_ml, "size": size}, __doc__)
