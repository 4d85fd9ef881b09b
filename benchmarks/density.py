"""HDBSCAN and DBSCAN: partitions against scikit-learn, speed against fast_hdbscan, micro-clusters, and size.

The peer of the part `race` comes from `pip install fast_hdbscan`.
"""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import zarr
from measuring import DCLUST, GIB, np, race, run_measured, run_parts
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score

from dclust import DBSCAN, HDBSCAN

NOISE = 0.1  # the share of rows that are spread evenly


def blobs_in_noise(n_rows, width, seed=0, spreads=(1, 1)):
    """Ten clusters, whose spreads lie between two values, and their labels. Noise has the label -1."""
    layout, rng = np.random.default_rng(width), np.random.default_rng([seed, n_rows])
    side = 50 if width == 2 else 15
    centers, labels = layout.uniform(-0.8 * side, 0.8 * side, (10, width)), rng.integers(10, size=n_rows)
    rows = centers[labels] + rng.normal(size=(n_rows, width)) * np.geomspace(*spreads, 10)[labels, None]
    return with_noise(rows, labels, side, rng)


def rings_in_noise(n_rows):
    rng = np.random.default_rng(0)
    labels, angles = rng.integers(3, size=n_rows), rng.uniform(0, 2 * np.pi, n_rows)
    radii = 1 + labels + rng.normal(0, 0.07, n_rows)
    return with_noise(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]), labels, 3.5, rng)


def with_specks(n_rows, width):
    """The blobs, and ten tight clusters of 200 rows each."""
    (rows, labels), rng = blobs_in_noise(n_rows, width), np.random.default_rng(1)
    specks = np.arange(10).repeat(200)
    places = rng.uniform(rows.min(), rows.max(), (10, width))[specks]
    rows[: len(specks)], labels[: len(specks)] = places + rng.normal(0, 0.05, places.shape), 10 + specks
    return rows, labels


def with_noise(rows, labels, side, rng):
    is_noise = rng.random(len(rows)) < NOISE
    rows[is_noise], labels[is_noise] = rng.uniform(-side, side, (is_noise.sum(), rows.shape[1])), -1
    return rows, labels


def n_found(truth, labels):
    """The true clusters that share over half of their rows with a found one, and over half of its rows."""
    shared = np.zeros((truth.max() + 2, labels.max() + 2))
    np.add.at(shared, (truth + 1, labels + 1), 1)
    is_match = 2 * shared > np.maximum.outer(shared.sum(axis=1), shared.sum(axis=0))
    return int(is_match[1:, 1:].sum())


def exact(_):
    """Ties make scikit-learn's HDBSCAN differ from itself on shuffled rows, which is the yardstick."""
    for width, eps in ((2, 0.7), (8, 2.5)):
        rows, order = blobs_in_noise(5000, width)[0], np.random.default_rng(0).permutation(5000)
        for ours, theirs in (
            (HDBSCAN(), cluster.HDBSCAN(copy=True)),
            (HDBSCAN(50), cluster.HDBSCAN(50, copy=True)),
            (DBSCAN(eps), cluster.DBSCAN(eps)),
        ):
            expected = theirs.fit_predict(rows)
            found = adjusted_rand_score(expected, ours.fit_predict(rows))
            itself = adjusted_rand_score(expected[order], theirs.fit_predict(rows[order]))
            print(f"5,000 x {width}, {ours}: adjusted Rand {found:.4f}; scikit-learn shuffled {itself:.4f}")


def against_fast_hdbscan(_):
    from fast_hdbscan import HDBSCAN as Peer

    for n_rows, width in ((1_000_000, 2), (200_000, 8)):
        rows, truth = blobs_in_noise(n_rows, width)
        options = {"min_cluster_size": n_rows // 1000, "min_samples": 20}
        Peer(**options).fit(rows[:5000])  # both compile their kernels
        HDBSCAN(**options, n_micro_clusters=1000).fit(rows[:5000])
        models = {"dclust": HDBSCAN(**options), "fast_hdbscan": Peer(**options)}
        seconds, found = race({who: partial(model.fit_predict, rows) for who, model in models.items()}, 1)
        each = (
            f"{who} {seconds[who]:.1f} s, adjusted Rand {adjusted_rand_score(truth, found[who]):.3f}"
            for who in models
        )
        ratio = seconds["fast_hdbscan"] / seconds["dclust"]
        print(f"{n_rows:,} x {width}: {'; '.join(each)}; {ratio:.1f}x", flush=True)


def micro_clusters(_):
    """The default micro-clusters against the exact algorithm, on the same million rows."""
    tasks = {
        "blobs of unequal spread": (partial(blobs_in_noise, width=2, spreads=(0.1, 2)), 0.2),
        "rings": (rings_in_noise, 0.02),
        "blobs and specks in 2 columns": (partial(with_specks, width=2), 0.2),
        "blobs and specks in 4 columns": (partial(with_specks, width=4), 0.7),
    }
    for name, (make, eps) in tasks.items():
        rows, truth = make(1_000_000)
        for model in (HDBSCAN(150, 20), DBSCAN(eps, min_samples=50)):
            found = {how: model.set_params(algorithm=how).fit_predict(rows) for how in ("exact", "scalable")}
            each = (
                f"{how} {adjusted_rand_score(truth, labels):.3f}, {n_found(truth, labels)} of "
                f"{truth.max() + 1} found among {labels.max() + 1}"
                for how, labels in found.items()
            )
            print(f"{name}, {type(model).__name__}: {'; '.join(each)}", flush=True)


def size(options, n_rows=50_000_000, step=1_000_000):
    methods = {
        "hdbscan": ["min_cluster_size=10000", "min_samples=20"],
        "dbscan": ["eps=0.4", "min_samples=100"],
    }
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run, workers = (Path(scratch, name) for name in ("rows.zarr", "run", "workers"))
        store = zarr.create_array(path, shape=(n_rows, 4), chunks=(step // 4, 4), dtype="float32")
        for first in range(0, n_rows, step):
            store[first : first + step], truth = blobs_in_noise(step, 4, seed=first)
        for method, parameters in methods.items():
            fit = [*DCLUST, "fit", path, "--method", method, "--memory", "1GiB", "--overwrite"]
            fit += [f"--param={each}" for each in parameters]
            seconds, peak = run_measured([*fit, "--out", run])
            run_measured([*fit, "--cluster", "local", "--no-report", "--out", workers])
            labels, passes = (
                zarr.open_array(run / "labels.zarr"),
                json.loads((run / "summary.json").read_text())["passes"],
            )
            is_same = all(
                np.array_equal(*(zarr.open_array(folder / name)[:] for folder in (run, workers)))
                for name in ("labels.zarr", "probabilities.zarr")
            )
            print(
                f"{method} on {n_rows:,} x 4: {seconds:.0f} s, peak {peak / GIB:.2f} GiB, {passes} passes, "
                f"adjusted Rand {adjusted_rand_score(truth, labels[-step:]):.3f}; "
                f"the same on workers: {is_same}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=FutureWarning)
    run_parts({"exact": exact, "race": against_fast_hdbscan, "micro": micro_clusters, "size": size}, __doc__)
