"""What the benchmarks share: fair timing, peak memory, and scoring in float64."""

import os
import statistics
import subprocess
import sys
import time

# These would hold a peer's BLAS to an older CPU. They must go before NumPy loads.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

import numpy as np  # noqa: E402
from scipy.spatial.distance import cdist  # noqa: E402

GIB = 2**30
DCLUST = [sys.executable, "-m", "dclust"]
SHAPES = [(4_000_000, 4, 16), (2_000_000, 32, 64), (500_000, 128, 256), (100_000, 768, 512)]  # and K


def race(contenders, rounds=3, before=None):
    """Alternate the contenders. Returns each one's median seconds and last result."""
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(rounds):
        for name, work in contenders.items():
            if before:
                before()
            time.sleep(0.2)  # a peer's threads spin for a moment after their work
            began = time.perf_counter()
            results[name] = work()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def run_measured(command, **options):
    """A command's seconds and peak resident bytes. A small process starts it: a parent's peak counts too."""
    wrapper = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", wrapper, *map(str, command)], capture_output=True, text=True, **options
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = done.stdout.split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def blobs(n_rows, width, count, spread, seed=0):
    """Rows, their centers and their labels."""
    rng = np.random.default_rng(seed)
    centers = rng.standard_normal((count, width), np.float32) * spread
    labels = rng.integers(count, size=n_rows)
    return centers[labels] + rng.standard_normal((n_rows, width), np.float32), centers, labels


def embeddings(n_rows, n_columns, seed=0):
    """Unit vectors from 2,000 overlapping topics of unequal size, with a decaying spectrum."""
    rng, rank = np.random.default_rng(seed), 64
    spectrum = (np.arange(1, rank + 1) ** -0.5).astype("f4")
    topics = rng.standard_normal((2000, rank), "f4") * spectrum
    shares = 1 / np.arange(1, 2001) ** 0.7
    latent = topics[rng.choice(2000, n_rows, p=shares / shares.sum())]
    latent += 0.7 * rng.standard_normal((n_rows, rank), "f4") * spectrum
    rows = latent @ np.linalg.qr(rng.standard_normal((n_columns, rank)))[0].T.astype("f4")
    rows += 0.04 * rng.standard_normal((n_rows, n_columns), "f4")
    return np.ascontiguousarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def patches(images, n_rows, side=12, seed=0):
    """Real overlapping rows: random squares cut from Fashion-MNIST's images."""
    rng = np.random.default_rng(seed)
    windows = np.lib.stride_tricks.sliding_window_view(images.reshape(-1, 28, 28), (side, side), (1, 2))
    picked = windows[tuple(rng.integers(size, size=n_rows) for size in windows.shape[:3])]
    return np.ascontiguousarray(picked.reshape(n_rows, -1), "f4")


def blobs_store(path, n_rows, width, count, compressors, chunk_rows=2**16):
    """The same, with a spread of 1, in Zarr. Returns the centers."""
    from concurrent.futures import ThreadPoolExecutor

    import zarr

    centers, step = blobs(0, width, count, spread=1)[1], 2**18
    array = zarr.create_array(
        path, shape=(n_rows, width), chunks=(chunk_rows, width), dtype="float32", compressors=compressors
    )

    def write(first):
        rng, size = np.random.default_rng([1, first]), min(step, n_rows - first)
        noise = rng.standard_normal((size, width), np.float32)
        array[first : first + size] = centers[rng.integers(count, size=size)] + noise

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, range(0, n_rows, step)))
    return centers


def error(rows, centers):
    centers = np.asarray(centers, np.float64)
    total = 0.0
    for start in range(0, len(rows), 20_000):
        part = np.asarray(rows[start : start + 20_000], np.float64)
        nearest = ((centers**2).sum(axis=1) - 2 * part @ centers.T).argmin(axis=1)
        total += ((part - centers[nearest]) ** 2).sum()
    return total


def error_and_imbalance(rows, centers, n_scored=100_000):
    """The mean squared error, and faiss's imbalance factor, from evenly spaced rows.

    The factor is K times the chance that two rows share a cluster: 1 if all sizes are equal.
    """
    rows, centers = rows[:: max(len(rows) // n_scored, 1)], np.asarray(centers, np.float64)
    norms, total, sizes = (centers**2).sum(axis=1), 0.0, np.zeros(len(centers))
    for start in range(0, len(rows), 1000):
        part = np.asarray(rows[start : start + 1000], np.float64)
        nearest = (norms - 2 * part @ centers.T).argmin(axis=1)
        total += ((part - centers[nearest]) ** 2).sum()
        sizes += np.bincount(nearest, minlength=len(centers))
    return total / len(rows), len(centers) * (sizes * (sizes - 1)).sum() / len(rows) / (len(rows) - 1)


def token_vectors():
    """Real embeddings: the 119,547 x 768 token vectors of multilingual BERT, from Hugging Face."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    path = hf_hub_download("google-bert/bert-base-multilingual-cased", "model.safetensors")
    with safe_open(path, "np") as tensors:
        return tensors.get_tensor("bert.embeddings.word_embeddings.weight")


def missed(truth, centers):
    """Fränti's centroid index: true centers that no found center has as its nearest, or the reverse."""
    distances = cdist(truth, centers)
    return max(
        len(truth) - len(set(distances.argmin(axis=0))), len(centers) - len(set(distances.argmin(axis=1)))
    )


def run_parts(parts, description):
    """The command line of a benchmark: which parts, and where the data are."""
    import argparse
    from pathlib import Path

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder that holds public/")
    parser.add_argument("--scratch", type=Path, help="a folder for large temporary files")
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n## {name}", flush=True)
        parts[name](options)
