"""Reading files of sparse rows, and their truncated SVD, against scikit-learn and SciPy.

python benchmarks/sparse_sources.py FOLDER [--rows 200000] [--memory 1GiB]
"""

import argparse
import os
import shutil
from pathlib import Path

from measuring import DCLUST, race, run_measured

# isort: split
import numpy as np
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer

import dclust
from dclust.transforms import PCA


def documents(n_rows, width=50_000, n_words=60, n_topics=100):
    """TF-IDF rows whose words follow Zipf's law. Half of a row's words are ranked by its topic."""
    rng = np.random.default_rng(0)
    ranks = (width ** rng.random((n_rows, n_words))).astype(np.int32) - 1
    ranks[:, ::2] += rng.integers(width, size=n_topics, dtype=np.int32)[
        rng.integers(n_topics, size=(n_rows, 1))
    ]
    indptr = np.arange(n_rows + 1, dtype=np.int32) * n_words
    counts = sparse.csr_array((np.ones(ranks.size), ranks.ravel() % width, indptr), (n_rows, width))
    counts.sum_duplicates()
    return TfidfTransformer().fit_transform(counts)


def reading(folder, rows):
    dump_svmlight_file(rows, np.zeros(rows.shape[0]), str(folder / "rows.svm"))
    io.mmwrite(folder / "rows.mtx", rows.tocsc())
    peers = {"rows.svm": load_svmlight_file, "rows.mtx": lambda path: io.mmread(path).tocsr()}
    for name, peer in peers.items():
        path = str(folder / name)
        seconds, _ = race(
            {"ours": lambda path=path: dclust.open(path), "peer": lambda path=path, peer=peer: peer(path)},
            rounds=1,
            before=lambda: shutil.rmtree(os.environ["DCLUST_CACHE"], ignore_errors=True),
        )
        print(f"{name}: {seconds['ours']:.1f} s, {seconds['peer'] / seconds['ours']:.2f}x the peer's speed")


def components(rows, count=50):
    PCA(2).fit(rows[:2000])
    seconds, fitted = race(
        {"ours": lambda: PCA(count).fit(rows), "peer": lambda: TruncatedSVD(count).fit(rows)}, 1
    )
    kept = {name: own.explained_variance_ratio_.sum() for name, own in fitted.items()}
    print(
        f"pca:{count}: {seconds['ours']:.1f} s, {seconds['peer'] / seconds['ours']:.2f}x the peer's speed, "
        f"keeping {kept['ours'] / kept['peer']:.4f}x its variance"
    )


def whole_runs(folder, rows, memory):
    sparse.save_npz(folder / "rows.npz", rows, compressed=False)
    for name in ("rows.npz", "rows.svm", "rows.mtx"):
        shutil.rmtree(os.environ["DCLUST_CACHE"], ignore_errors=True)
        flags = ["-k", 20, "--memory", memory, "--out", folder / "run", "--overwrite"]
        seconds, peak = run_measured([*DCLUST, "fit", folder / name, *flags])
        print(f"dclust fit {name} --memory {memory}: {seconds:.1f} s, {peak / 2**20:,.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--memory", help="Also fit each file by the command, within this budget.")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    os.environ["DCLUST_CACHE"] = str(arguments.folder / "cache")
    matrix = documents(arguments.rows)
    print(f"{matrix.shape[0]:,} x {matrix.shape[1]:,} with {matrix.nnz:,} values")
    reading(arguments.folder, matrix)
    components(matrix)
    if arguments.memory:
        whole_runs(arguments.folder, matrix, arguments.memory)
