"""Proximities against SciPy's, and what it takes to read and check a matrix."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from measuring import GIB, blobs, blobs_store, race, run_measured, run_parts

# isort: split
import numpy as np
import pandas as pd
from scipy import io, sparse
from scipy.spatial.distance import cdist

from dclust import proximity

PEERS = {"euclidean": "euclidean", "manhattan": "cityblock", "cosine": "cosine", "jaccard": "jaccard"}


def pairs(_):
    rows = blobs(5000, 32, 8, spread=1)[0].astype(np.float64)
    for ours, theirs in PEERS.items():
        given = rows > 0 if ours == "jaccard" else rows
        contenders = {
            "dclust": partial(proximity.dissimilarities, given, metric=ours),
            "scipy": partial(cdist, given, given, theirs),
        }
        proximity.dissimilarities(given[:9], metric=ours)
        seconds, _ = race(contenders)
        print(f"{ours}: {seconds['dclust']:.2f} s, {seconds['scipy'] / seconds['dclust']:.1f}x cdist's speed")


def _measured(title, code):
    seconds, peak = run_measured([sys.executable, "-c", f"import dclust, numpy; {code}"])
    print(f"{title}: {seconds:.1f} s, {peak / GIB:.2f} GiB", flush=True)


def targets(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        blobs_store(path := f"{scratch}/rows.zarr", 20_000_000, 16, 16, None)
        lazy = f"dclust.proximity.dissimilarities({path!r}, numpy.eye(16))"
        _measured("20M x 16 against 16 targets", f"{lazy}.min(axis=1).mean().compute()")


def reading(options):
    count, rng = 10**6, np.random.default_rng(0)
    graph = sparse.coo_array((np.ones(5 * count), rng.integers(count, size=(2, 5 * count))), (count, count))
    graph = (graph + graph.T).tocoo()
    once = sparse.triu(graph)
    writers = {
        "graph.npz": partial(sparse.save_npz, matrix=graph.tocsr()),
        "graph.mtx": partial(io.mmwrite, a=graph),
        "edges.csv": partial(pd.DataFrame({"source": once.row, "target": once.col}).to_csv, index=False),
        "dense.csv": pd.DataFrame(proximity.dissimilarities(rng.random((3000, 2))).round(5)).to_csv,
    }
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        for name, write in writers.items():
            write(path := str(Path(scratch, name)))
            _measured(name, f"dclust.proximity.laplacian({path!r})")


def largest(_):
    matrix = "dclust.proximity.dissimilarities(numpy.random.default_rng(0).random((20_000, 16)))"
    _measured("all pairs of 20,000 rows", matrix)
    _measured("and K-medoids on them", f"dclust.KMedoids(16, metric='precomputed').fit({matrix})")


if __name__ == "__main__":
    run_parts({"pairs": pairs, "targets": targets, "reading": reading, "largest": largest}, __doc__)
