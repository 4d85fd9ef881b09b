"""The soft methods: an EM iteration beside scikit-learn's, and time and memory on large stores."""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, np, race, run_measured, run_parts
from sklearn import mixture

import dclust

KINDS = ("full", "tied", "diag", "spherical")
# Rows, columns, components, and the spread of the centers: at 0.3 every row has a share in every component.
SHAPES = [(200_000, 16, 8, 2), (200_000, 16, 8, 0.3), (300_000, 2, 5, 3), (40_000, 64, 10, 0.15)]
STORED_ROWS = (20_000, 2_000_000, 20_000_000)  # the first compiles the kernels
FEW, MORE = 1, 6  # iterations


def start_of(kind, means):
    count, width = means.shape
    unit = {
        "full": np.tile(np.eye(width), (count, 1, 1)),
        "tied": np.eye(width),
        "diag": np.ones(means.shape),
    }
    return {
        "n_components": count,
        "covariance_type": kind,
        "init_params": "random_from_data",  # else the peer runs a K-Means that it does not use
        "weights_init": np.full(count, 1 / count),
        "means_init": means,
        "precisions_init": unit.get(kind, np.ones(count)),
        "tol": 0,
    }


def iteration(_):
    """A long fit less a short one, so that neither side pays for its first and last pass."""
    warnings.simplefilter("ignore")
    sides = {"dclust": dclust.GaussianMixture, "peer": mixture.GaussianMixture}
    for n_rows, width, count, spread in SHAPES:
        rows, centers, _ = blobs(n_rows, width, count, spread)
        rows, means = (
            rows.astype(np.float64),
            centers + np.random.default_rng(1).normal(0, 0.1, centers.shape),
        )
        for kind in KINDS:
            start = start_of(kind, means)
            dclust.GaussianMixture(**start, max_iter=1).fit(rows)  # compiles, and touches the memory
            fits = {
                (name, length): partial(side(**start, max_iter=length).fit, rows)
                for name, side in sides.items()
                for length in (FEW, MORE)
            }
            seconds, models = race(fits)
            ours, theirs = ((seconds[name, MORE] - seconds[name, FEW]) / (MORE - FEW) for name in sides)
            apart = abs(models["dclust", MORE].lower_bound_ / models["peer", MORE].lower_bound_ - 1)
            print(
                f"{n_rows:,} x {width}, K={count}, spread {spread}, {kind}: {1000 * ours:.1f} ms, peer "
                f"{1000 * theirs:.0f} ms, {theirs / ours:.1f}x; whole fit of {MORE} iterations "
                f"{seconds['peer', MORE] / seconds['dclust', MORE]:.1f}x; likelihoods {apart:.0e} apart",
                flush=True,
            )


def store(method, options):
    """The whole command, with its report. Stores in --scratch are kept for the next time."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        taken, run = [], Path(scratch, "run")
        for n_rows in STORED_ROWS:
            path = stored(options.scratch or Path(scratch), n_rows, method == "fuzzy-kmodes")
            command = ["fit", path, "-k", 8, "--method", method, "--memory", "1GiB", "--out", run]
            seconds, peak = run_measured([*DCLUST, *command, "--overwrite"])
            passes = json.loads((run / "summary.json").read_text())["passes"]
            taken.append(seconds)
            print(f"{n_rows:,} x 16: {seconds:.1f} s, {passes} passes, peak {peak / GIB:.2f} GiB", flush=True)
        print(f"ten times the rows take {taken[2] / taken[1]:.1f} times as long")


def stored(folder, n_rows, as_categories):
    import zarr  # NumPy must load after `measuring`

    path = folder / f"{'categories' if as_categories else 'numbers'}-{n_rows}.zarr"
    if path.exists():
        return path
    rng, chunk = np.random.default_rng(0), min(n_rows, 250_000)
    centers = rng.standard_normal((8, 16), np.float32) * 2
    array = zarr.create_array(
        path, shape=(n_rows, 16), chunks=(chunk, 16), dtype="i1" if as_categories else "f4"
    )
    for first in range(0, n_rows, chunk):
        rows = centers[rng.integers(8, size=chunk)] + rng.standard_normal((chunk, 16), np.float32)
        array[first : first + chunk] = np.rint(rows / 2) if as_categories else rows
    return path


if __name__ == "__main__":
    stores = {method: partial(store, method) for method in ("mixture", "fuzzy", "fuzzy-kmodes")}
    run_parts({"iteration": iteration} | stores, __doc__)
