"""Adaptive, Minkowski and regression K-Means and the self-organizing map: quality, speed and memory."""

import json
import tempfile
from functools import partial
from pathlib import Path

import zarr
from measuring import DCLUST, GIB, blobs, np, race, run_measured, run_parts
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust.algorithms.lloyd import StoppingRule, lloyd, new_cache_key
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.methods.minkowski.weighting import AdaptiveWeighting

SHAPES = [(2_000_000, 16, 8), (2_000_000, 16, 64), (4_000_000, 4, 16), (500_000, 128, 256)]
METHODS = {
    "adaptive": ["--method", "adaptive", "-k", 8],
    "medians": ["--method", "adaptive", "-k", 8, "--param", "r=1"],
    "minkowski": ["--method", "minkowski", "-k", 8, "--param", "p=1.5"],
    "regression": ["--method", "regression", "-k", 8],
    "som": ["--method", "som"],
}


def monte_carlo(_):
    """De Carvalho, Lechevallier and de Souza's design, in which they have 0.64 and 0.61."""
    means, spreads = [(0, 0), (0, 3), (4, 3)], [[[4, 1.7], [1.7, 1]], np.eye(2) / 4, [[4, -1.7], [-1.7, 1]]]
    rng, classes, scores = np.random.default_rng(0), np.repeat([0, 1, 2], 50), []
    for seed in range(100):
        rows = np.vstack([rng.multivariate_normal(*each, 50) for each in zip(means, spreads, strict=True)])
        options = {"init": "random", "n_init": 50, "random_state": seed}
        fits = [dclust.AdaptiveKMeans(3, 2, adaptive, **options) for adaptive in (True, False)]
        scores.append([adjusted_rand_score(classes, fit.fit_predict(rows)) for fit in fits])
    print(
        "corrected Rand in 100 replications: {:.3f} adaptive, {:.3f} plain".format(*np.mean(scores, axis=0))
    )


def iteration(_):
    """K-Means is unpruned in its first iteration, for which no bounds are kept."""
    for n_rows, width, count in SHAPES:
        for dtype in (np.float32, np.float64):
            rows = blobs(n_rows, width, count, spread=1)[0].astype(dtype)
            with Executor(Table(rows), count * width) as executor:
                seconds, _ = race(_first_iterations(executor, rows[:count].astype(float)), rounds=5)
            ours, plain = seconds["adaptive"], seconds["kmeans"]
            print(
                f"{n_rows:,} x {width} {dtype.__name__}, K={count}: "
                f"{ours * 1e3:.0f} ms against {plain * 1e3:.0f} ms, {ours / plain:.2f}x"
            )


def _first_iterations(executor, points):
    profile = executor.reduce(Profiling(()))
    context = MetricContext(standardized(profile, "none"), profile, modal=False)
    method = AdaptiveWeighting(context, 0, 2.0, profile.low < profile.high, adaptive=True)
    model = executor.run(method.step(executor.run(method.start(points)))).model
    return {
        "adaptive": lambda: executor.run(method.step(model)),
        "kmeans": lambda: executor.run(lloyd(context, model.points, StoppingRule(1, 0), new_cache_key())),
    }


def _blobs(path, n_rows):
    run_measured([*DCLUST, "generate", path, "--rows", n_rows, "--columns", 16, "-k", 8, "--spread", 1])


def _planes(path, n_rows, chunk=250_000):
    """The last column follows one of eight planes through the same cloud."""
    rng = np.random.default_rng(0)
    slopes = rng.standard_normal((8, 15), np.float32)
    store = zarr.create_array(path, shape=(n_rows, 16), chunks=(chunk, 16), dtype=np.float32)
    for first in range(0, n_rows, chunk):
        rows = rng.standard_normal((chunk, 16), np.float32)
        rows[:, -1] = rows[:, -1] / 10 + (rows[:, :-1] * slopes[rng.integers(8, size=chunk)]).sum(axis=1)
        store[first : first + chunk] = rows


def scaling(name, options):
    """Stores that are made in a given scratch folder stay there, for the next run."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        run, times = Path(scratch, "run"), []
        for size in (2_000_000, 20_000_000):
            make = _planes if name == "regression" else _blobs
            path = Path(options.scratch or scratch, f"variants{make.__name__}-{size}.zarr")
            if not path.exists():
                make(path, size)
            flags = [*METHODS[name], "--memory", "1GiB", "--out", run, "--overwrite"]
            seconds, peak = run_measured([*DCLUST, "fit", path, *flags])
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(f"{size:,} x 16: {seconds:.1f} s, {passes} passes, {peak / GIB:.2f} GiB", flush=True)
            times.append(seconds)
        print(f"{times[1] / times[0]:.1f}x the time for 10x the rows")


if __name__ == "__main__":
    sizes = {name: partial(scaling, name) for name in METHODS}
    run_parts({"monte_carlo": monte_carlo, "iteration": iteration} | sizes, __doc__)
