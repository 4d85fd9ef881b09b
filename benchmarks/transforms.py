"""Transforms: the quality of `prepare="auto"`, the memory of log and PCA, and PCA against dask-ml.

The part `peer` needs dask-ml. Set ROWS to try the large parts on fewer than 20 million rows.
"""

import os
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

from measuring import DCLUST, GIB, blobs_store, race, run_measured, run_parts

# isort: split
import numpy as np
from sklearn.metrics import adjusted_rand_score

import dclust

ROWS = int(os.environ.get("ROWS", 20_000_000))


def lognormal_segments(seed, n_rows=20_000, width=6, count=5):
    """Segments whose amounts differ by factors, with one row in a thousand that is far too large."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(count, size=n_rows)
    rows = np.exp(rng.uniform(3, 8, (count, width))[labels] + 0.4 * rng.standard_normal((n_rows, width)))
    wild = rng.choice(n_rows, n_rows // 1000, replace=False)
    rows[wild] *= 10 ** rng.uniform(2, 6, (len(wild), width))
    return rows, labels


def planted(_):
    print("adjusted Rand index over 20 seeds: least, median")
    for prepare, scale in ((None, "zscore"), ("auto", "none"), ("auto", "zscore")):
        model = dclust.KMeans(5, prepare=prepare, scale=scale)
        sets = map(lognormal_segments, range(20))
        scores = [adjusted_rand_score(labels, model.fit_predict(rows)) for rows, labels in sets]
        print(f"prepare={prepare}, scale={scale}: {min(scores):.3f}, {np.median(scores):.3f}")


def franti(options):
    print("adjusted Rand index without and with auto")
    for path in sorted((options.data / "public" / "sipu").glob("*.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        rows, labels = table[:, :-1], table[:, -1]
        fits = (dclust.KMeans(len(set(labels)), prepare=own).fit_predict(rows) for own in (None, "auto"))
        print(path.stem, *(f"{adjusted_rand_score(labels, found):.3f}" for found in fits))


@contextmanager
def large_store(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        blobs_store(path := Path(folder) / "rows.zarr", ROWS, 64, 16, compressors=None)
        yield path


def memory(options):
    with large_store(options) as path:
        flags = ["--prepare", "log", "--prepare", "pca:16", "-k", 16, "--memory", "1GiB"]
        seconds, peak = run_measured([*DCLUST, "fit", path, *flags, "--out", path.with_name("run")])
    print(f"{ROWS:,} x 64, log and pca:16 within 1 GiB: {peak / GIB:.2f} GiB at the peak, {seconds:.0f} s")


def peer(options):
    import dask.array as da
    from dask_ml.decomposition import PCA

    def ours(path):
        with dclust.settings(memory="1GiB"):
            return dclust.transforms.PCA(16).fit(dclust.open(path))

    dclust.transforms.PCA(2).fit(np.eye(4, dtype=np.float32))  # it compiles the kernels
    with large_store(options) as path:
        contenders = {
            "dclust": lambda: ours(path),
            "dask-ml": lambda: PCA(16, random_state=0).fit(da.from_zarr(path)),
        }
        seconds, fits = race(contenders, rounds=1)
    for name, fit in fits.items():
        print(f"{name}: {seconds[name]:.1f} s, {fit.explained_variance_ratio_.sum():.4f} of the variance")
    print(f"{ROWS:,} x 64: {seconds['dask-ml'] / seconds['dclust']:.1f} times as fast")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dclust.DclustWarning)
    run_parts({"planted": planted, "franti": franti, "memory": memory, "peer": peer}, __doc__)
