"""The races against all peers. Each yields a title, and what each contender did."""

import os
import statistics
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import zarr
from arena import contest
from contenders import Task
from measuring import (
    SHAPES,
    blobs,
    blobs_store,
    embeddings,
    error,
    error_and_imbalance,
    missed,
    np,
    patches,
    token_vectors,
)

EXACT = ["scikit-learn", "Elkan", "intelex", "faiss", "superkmeans", "dask-ml", "Spark"]  # use all rows
PLAIN = ["dclust", "mini-batch", *EXACT]
SCIKIT_LEARN = ["dclust", "scikit-learn", "Elkan"]
DISTRIBUTED = ["dask-ml", "Spark"]
STORE_CAPS = {"dask-ml": 22, "Spark": 12}  # times our own time
WARM_UP_K = 4096
MIN_CAP, DEFAULT_CAP = 12, 150  # seconds
AVX2_ONLY = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma",
}


def _fashion(data):
    return np.load(data / "public" / "large" / "fashion-mnist.npz")["X"].astype(np.float32)


@contextmanager
def _saved(scratch, rows, count, start):
    """A task, and a small one like it, on which a contender loads and compiles what it needs."""
    paths = [Path(scratch, f"{name}.npy") for name in ("rows", "few")]
    np.save(paths[0], rows)
    np.save(paths[1], rows[: max(4 * min(count, WARM_UP_K), 5000)])
    yield Task(paths[0], count, start), Task(paths[1], min(count, WARM_UP_K), start)
    for path in paths:
        path.with_suffix(".parquet").unlink(missing_ok=True)


def _scored(results, rows, truth=None):
    for own in results.values():
        if fits := own.pop("centers"):
            own["error"] = statistics.median(error(rows, centers) for centers in fits)
            if truth is not None:
                own["missed"] = max(missed(truth, centers) for centers in fits)
    return results


def _iterated(scratch, rows, count, names=PLAIN):
    with _saved(scratch, rows, count, rows[:count].copy()) as tasks:
        results = contest(names, *tasks, lambda _, ours: max(8 * ours, MIN_CAP), EXACT)
    for own in results.values():
        del own["centers"][1:]  # every run has the same start
    return _scored(results, rows)


def _title(rows, count):
    return f"{len(rows):,} x {rows.shape[1]}, K={count}"


def lloyd(scratch, data):
    for n_rows, width, count in SHAPES:
        rows = blobs(n_rows, width, count, spread=3 if width == 4 else 1)[0]
        yield _title(rows, count), _iterated(scratch, rows, count)
    if data:
        yield "Fashion-MNIST, K=100", _iterated(scratch, _fashion(data), 100)


def hard(scratch, _):
    for n_rows, width, count in ((1_000_000, 32, 64), (100_000, 128, 256)):
        rows = np.random.default_rng(0).random((n_rows, width), np.float32)
        yield f"uniform noise, {_title(rows, count)}", _iterated(scratch, rows, count, SCIKIT_LEARN[:2])
    rows = blobs(1_000_000, 32, 64, spread=1)[0]
    yield f"float64, {_title(rows, 64)}", _iterated(scratch, rows.astype(float), 64, SCIKIT_LEARN)
    with patch.dict(os.environ, AVX2_ONLY):
        results = _iterated(scratch, rows, 64, SCIKIT_LEARN[:2])
    yield f"ours for AVX2 only, {_title(rows, 64)}", results


def default(scratch, data):
    rows, truth, _ = blobs(4_000_000, 32, 64, spread=1)
    cases = [(_title(rows, 64), rows, 64, truth)]
    cases += [("Fashion-MNIST, K=100", _fashion(data), 100, None)] if data else []
    names = ["dclust", "dclust, fast", *(name for name in PLAIN[1:] if name not in ("Elkan", *DISTRIBUTED))]
    for title, rows, count, truth in cases:
        with _saved(scratch, rows, count, None) as tasks:
            results = contest(names, *tasks, lambda *_: DEFAULT_CAP, ["scikit-learn"])
        yield title, _scored(results, rows, truth)


def large(scratch, data):
    cases = [
        ("embeddings", lambda: embeddings(500_000, 128), 4096),
        ("embeddings", lambda: embeddings(300_000, 384), 1024),
        ("embeddings", lambda: embeddings(1_000_000, 256), 16_384),
        ("BERT's tokens", token_vectors, 1024),
    ]
    if data:
        cases.append(("patches", lambda: patches(_fashion(data), 500_000), 4096))
        cases.append(("Fashion-MNIST", lambda: _fashion(data), 100))
    for kind, make, count in cases:
        rows = make()
        names = ["dclust", "dclust, fast", "superkmeans", "ten Lloyd iterations"]
        names += ["faiss"] * (count <= 4096)  # beyond that it takes a quarter of an hour
        with _saved(scratch, rows, count, None) as tasks:
            results = contest(names, *tasks, lambda *_: DEFAULT_CAP, ["superkmeans"])
        for own in results.values():
            for centers in own.pop("centers")[:1]:
                own["error"], own["imbalance"] = error_and_imbalance(rows, centers)
        yield f"{kind}, {_title(rows, count)}", results


def store(scratch, _):
    paths = Path(scratch, "large.zarr"), Path(scratch, "small.zarr")
    truth = blobs_store(paths[0], 32_000_000, 32, 64, "auto")
    blobs_store(paths[1], 5000, 32, 64, "auto", chunk_rows=2500)
    tasks = (Task(path, 64) for path in paths)
    results = contest(["dclust", *DISTRIBUTED], *tasks, lambda name, ours: STORE_CAPS[name] * ours, [])
    yield "32,000,000 x 32 in Zarr, K=64", _scored(results, zarr.open_array(paths[0])[: 2**20], truth)


RACES = {race.__name__: race for race in (lloyd, hard, default, large, store)}
