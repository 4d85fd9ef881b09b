"""K-Means on sparse rows: beside scikit-learn, with hashed columns, and on more rows than memory holds."""

import json
import shutil
import tempfile
import zipfile
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, race, run_measured, run_parts  # isort: skip

import numpy as np
import zarr
from scipy import sparse
from sklearn import cluster
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score

import dclust

OWN_WORDS = 0.35  # the fraction of a document's words that come from its topic


def words_of(topics, vocabulary, rng):
    """A word for each of these topics. Ranks follow Zipf's law, and each topic has its own first rank."""
    ranks = (10 * (vocabulary / 10 + 1) ** rng.random(topics.shape, np.float32) - 10).astype(np.int32)
    firsts = np.random.default_rng(0).integers(vocabulary, size=topics.max() + 1, dtype=np.int32)
    return (ranks + firsts[topics] * (rng.random(topics.shape, np.float32) < OWN_WORDS)) % vocabulary


def tfidf(n_rows, width, n_topics, vocabulary=None, length=100):
    """Documents of uneven length and their topics. Their indices are unsorted, as a vectorizer's are."""
    rng, vocabulary = np.random.default_rng(1), vocabulary or width
    topics = rng.integers(n_topics, size=n_rows)
    rows = np.repeat(np.arange(n_rows), rng.lognormal(np.log(length), 0.6, n_rows).astype(int) + 1)
    counts = sparse.csr_matrix(
        (np.ones(len(rows)), (rows, words_of(topics[rows], vocabulary, rng))), (n_rows, vocabulary)
    )
    weights = TfidfTransformer().fit_transform(counts)
    columns = rng.permutation(width).astype(np.int32)[weights.indices]
    return sparse.csr_matrix((weights.data, columns, weights.indptr), (n_rows, width)), topics


def compare(title, matrix, topics, make, rounds):
    fits = {"dclust": dclust.KMeans, "scikit-learn": cluster.KMeans}
    make(dclust.KMeans).fit(matrix[:5000])  # so that no compilation is timed
    seconds, models = race({name: partial(make(kind).fit, matrix) for name, kind in fits.items()}, rounds)
    ours, theirs = models.values()
    scores = (f"{normalized_mutual_info_score(topics, model.labels_):.3f}" for model in (ours, theirs))
    print(
        f"{title}: {seconds['dclust']:.2f} s against {seconds['scikit-learn']:.2f} s, "
        f"{seconds['scikit-learn'] / seconds['dclust']:.1f}x; "
        f"error ratio {ours.inertia_ / theirs.inertia_:.9f}; "
        f"{ours.n_iter_} and {theirs.n_iter_} iterations; NMI {' and '.join(scores)}",
        flush=True,
    )


def lloyd(_):
    matrix, topics = tfidf(200_000, 50_000, 50, length=60)
    for count, rounds in (20, 2), (200, 1):
        options = {
            "n_clusters": count,
            "init": matrix[:count].toarray(),
            "n_init": 1,
            "max_iter": 20,
            "tol": 0,
        }
        title = f"200,000 x 50,000 with {matrix.nnz / 200_000:.0f} values a row, K={count}"
        compare(title, matrix, topics, lambda kind, options=options: kind(**options), rounds)


def default(_):
    for width, vocabulary in (50_000, None), (2**22, 300_000):
        matrix, topics = tfidf(50_000, width, 20, vocabulary)
        compare(f"50,000 x {width:,}, K=20", matrix, topics, lambda kind: kind(20, random_state=0), 1)


def write_npz(path, n_rows, width, n_values=50, step=100_000):
    """Write a CSR matrix as `scipy.sparse.save_npz` would without compression, a part at a time."""
    rng = np.random.default_rng(1)

    def indices():
        topics = rng.integers(50, size=(step, 1)).repeat(n_values, axis=1)
        return np.sort(words_of(topics, width - n_values, rng)) + np.arange(n_values, dtype=np.int32)

    def values():
        return rng.random(step * n_values, np.float32) + np.float32(0.5)

    np.savez(path, format=b"csr", shape=[n_rows, width], indptr=np.arange(n_rows + 1) * n_values)
    with zipfile.ZipFile(path, "a") as archive:
        for name, dtype, part in ("indices", "<i4", indices), ("data", "<f4", values):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": (n_rows * n_values,)}
                np.lib.format.write_array_header_1_0(member, header)
                for _ in range(n_rows // step):
                    member.write(part().tobytes())


def out_of_core(options, n_rows=10_000_000, others=()):
    folder = Path(tempfile.mkdtemp(dir=options.scratch))
    try:
        write_npz(folder / "rows.npz", n_rows, 100_000)
        results = []
        for at, flags in enumerate([("--memory", "1GiB"), *others]):
            run = folder / f"run{at}"
            seconds, peak = run_measured(
                [*DCLUST, "fit", folder / "rows.npz", "-k", 50, "--out", run, *flags]
            )
            results.append(
                (zarr.open(run / "labels.zarr")[:].tobytes(), dclust.load(run).cluster_centers_.tobytes())
            )
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(
                f"{n_rows:,} x 100,000, {' '.join(flags)}: {seconds:.0f} s, {passes} passes, largest process "
                f"{peak / GIB:.2f} GiB, {'the same' if results[-1] == results[0] else 'OTHER'} bits",
                flush=True,
            )
    finally:
        shutil.rmtree(folder)


def same_bits(options):
    others = ("--memory", "8GiB", "--threads", "1"), ("--cluster", "local", "--memory", "2GiB")
    out_of_core(options, 1_000_000, others)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (lloyd, default, out_of_core, same_bits)}, __doc__)
