"""Speed, memory and accuracy of the indices."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, race, run_measured, run_parts

# isort: split
import numpy as np
from sklearn import metrics as peer

import dclust
from dclust import metrics


def store(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        rows, labels = Path(scratch, "rows.zarr"), Path(scratch, "labels.zarr")
        run_measured(
            [*DCLUST, "generate", rows, "--rows", "32M", "--columns", 32, "-k", 64, "--truth", labels]
        )
        score = [*DCLUST, "score", rows, "--labels", labels, "--memory", "1GiB", "--json"]
        for flags in ([], ["--scale", "zscore", "--truth", labels]):
            seconds, peak = run_measured([*score, *flags])
            print(f"32M x 32, K = 64 {flags[:3]}: peak {peak / GIB:.2f} GiB, {seconds:.1f} s")
        print("passes:", json.loads(subprocess.check_output([*score, *flags]))["passes"])


def speed(_):
    for n_rows, width, count in ((150, 4, 3), (20_000, 8, 10), (1_000_000, 32, 64), (200_000, 32, 5000)):
        rows, centers, labels = blobs(n_rows, width, count, 3)
        model = dclust.KMeans(count, init=centers, max_iter=1).fit(centers)
        contenders = {
            "predict": partial(model.predict, rows),
            "all indices": partial(metrics.internal_indices, rows, labels),
            "lerman": partial(metrics.lerman, rows, labels),
            "squared_silhouette": partial(metrics.squared_silhouette, rows, labels),
            "calinski_harabasz": partial(metrics.calinski_harabasz, rows, labels),
            "scikit-learn's": partial(peer.calinski_harabasz_score, rows, labels),
        }
        seconds, _ = race(contenders)
        print(f"{n_rows:,} x {width}, K = {count}:", ", ".join(f"{k} {s:.3f} s" for k, s in seconds.items()))


def agreement(_):
    a, b = np.random.default_rng(0).integers(64, size=(2, 10_000_000))
    seconds, _ = race(
        {
            "ours": partial(metrics.adjusted_rand, a, b),
            "scikit-learn's": partial(peer.adjusted_rand_score, a, b),
        }
    )
    print("adjusted_rand of 10M rows:", ", ".join(f"{name} {s:.2f} s" for name, s in seconds.items()))


def sampling(_):
    """The sampled silhouette against that of all pairs, over seeds."""
    for width, count, spread in ((2, 5, 5), (32, 20, 1), (8, 100, 3), (8, 500, 3)):
        rows, _, labels = blobs(20_000, width, count, spread)
        exact = peer.silhouette_score(rows, labels)
        runs = [metrics.internal_indices(rows, labels, random_state=seed) for seed in range(20)]
        misses = np.array([run["silhouette"] - exact for run in runs])
        stated = np.mean([run["silhouette_error"] for run in runs])
        print(
            f"20,000 x {width}, K = {count}: exact {exact:.4f}, mean miss {misses.mean():+.4f}, "
            f"root mean square {np.sqrt(np.mean(misses**2)):.4f}, stated error {stated:.4f}"
        )


if __name__ == "__main__":
    run_parts({"store": store, "speed": speed, "agreement": agreement, "sampling": sampling}, __doc__)
