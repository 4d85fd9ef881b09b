"""The engine beside its limits: the CPU's peak, the store's speed, one thread, a tenth of the rows."""

import os
import pickle
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numba
import zarr
from measuring import GIB, SHAPES, blobs, blobs_store, np, race, run_measured, run_parts

import dclust
from dclust.algorithms.lloyd import Assignment
from dclust.data.centers import MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.deploy.connect import running_on
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.reduction import Reduction
from dclust.engine.sampling import Sample
from dclust.kernels.simd import LANES, load, multiply_add, sum_of


@numba.njit(nogil=True)
def _multiply_adds(values, steps):
    """Twelve chains keep both of a core's units busy."""
    x, y = load(values, 0, LANES), load(values, 1, LANES)
    a, b, c = load(values, 2, LANES), load(values, 3, LANES), load(values, 4, LANES)
    d, e, f = a + x, b + x, c + x
    g, h, i, j, k, m = a + y, b + y, c + y, d + y, e + y, f + y
    for _ in range(steps):
        a, b, c = multiply_add(a, x, y), multiply_add(b, x, y), multiply_add(c, x, y)
        d, e, f = multiply_add(d, x, y), multiply_add(e, x, y), multiply_add(f, x, y)
        g, h, i = multiply_add(g, x, y), multiply_add(h, x, y), multiply_add(i, x, y)
        j, k, m = multiply_add(j, x, y), multiply_add(k, x, y), multiply_add(m, x, y)
    return sum_of(a + b + c + d + e + f + g + h + i + j + k + m)


def kernel(_):
    """Labels with no earlier bounds, on one core, timed with rounding, arg-min and re-check."""
    steps, values = 10**8, np.full(32, 0.5, np.float32)
    _multiply_adds(values, 1)
    for n_rows, width, count in SHAPES:
        rows = blobs(n_rows // 2, width, count, spread=1)[0]
        model = dclust.KMeans(count, init=rows[:count], max_iter=2).fit(rows[: 40 * count])
        with Executor(Table(rows)) as executor:
            block = executor.reduce(Sample(len(rows), 0, len(rows), "all")).block
        runs = {
            "kernel": partial(model.get_model().predictor(), block),
            "predict": partial(model.predict, rows),
        }
        with dclust.settings(threads=1):
            seconds, _ = race({"peak": partial(_multiply_adds, values, steps), **runs}, 5)
        peak = steps * 12 * LANES / seconds["peak"]
        shares = (f"{name} {rows.size * count / seconds[name] / peak:.0%}" for name in runs)
        print(f"{width} x {count}, of a peak of {peak / 5e8:.0f} GFLOP/s:", ", ".join(shares))


class Nothing(Reduction):
    def map(self, block):
        return 0

    def combine(self, first, second):
        return 0

    def finish(self, partial):
        return 0


def _uncache(store):
    for path in store.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.fdatasync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _read_by_zarr(path):
    array, step = zarr.open_array(path, mode="r"), 2**18
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return sum(pool.map(lambda first: len(array[first : first + step]), range(0, array.shape[0], step)))


def reading(options):
    """An assignment of every row and its sums, from no bounds, beside zarr's read on all cores."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        for name, compressors in (("plain", None), ("zstd", "auto")):
            path = Path(scratch, f"{name}.zarr")
            truth = blobs_store(path, 8_000_000, 32, 64, compressors)
            with Executor(dclust.open(path).table, single_pass=True) as executor:
                profile = executor.run(profile_and_sample(executor.table, (), 0, 0)).profile
                context = MetricContext(standardized(profile, "none"), profile, False)
                passes = {
                    "zarr": partial(_read_by_zarr, path),
                    "our read": partial(executor.reduce, Nothing()),
                }
                for count in (8, 64):
                    assignment = Assignment(context.centers(truth[:count]), context.summing, "slot")
                    passes[f"K={count}"] = partial(executor.reduce, assignment)
                for place, before in (("memory", None), ("disk", partial(_uncache, path))):
                    seconds, _ = race(passes, before=before)
                    shown = (
                        f"{key} {own:.2f} s, {own / seconds['zarr']:.2f}x" for key, own in seconds.items()
                    )
                    print(f"1 GB, {name}, from {place}:", "; ".join(shown))


def _two_workers():
    from distributed import Client

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=1, set_as_default=False, **places)


def workers(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch, running_on("local"):
        path = Path(scratch, "rows.zarr")
        blobs_store(path, 8_000_000, 32, 64, "auto")
        data = dclust.open(path)
        model = dclust.KMeans(64, init=zarr.open_array(path, mode="r")[:64], max_iter=20, tol=0)

        def on_threads(count):
            with dask.config.set(scheduler="threads"), dclust.settings(threads=count):
                return model.fit(data).inertia_

        fits = {count: partial(on_threads, count) for count in (1, 2)}
        fits["workers"] = lambda: model.fit(data).inertia_
        fits["workers"]()
        seconds, inertias = race(fits)
    assert len(set(inertias.values())) == 1
    print(
        f"20 iterations on 1 GB: one thread {seconds[1]:.1f} s, two {seconds[2]:.1f} s, two processes "
        f"{seconds['workers']:.1f} s: {seconds['workers'] / seconds[2]:.2f}x the time of two threads, and "
        f"{seconds[1] / seconds['workers']:.2f}x the speed of one"
    )


LAZY_FIT = """
import sys, time, dask.array as da, numpy as np, dclust
centers = np.random.default_rng(0).standard_normal((16, 4), np.float32) * 8

def rows(block_id):
    rng = np.random.default_rng(block_id)
    return centers.take(rng.integers(16, size=10**6), axis=0) + rng.random((10**6, 4), np.float32)

lazy = da.map_blocks(rows, chunks=((10**6,) * (int(sys.argv[1]) // 10**6), (4,)), dtype=np.float32)
dclust.KMeans(16).fit(rows((0,))[:9999])
with dclust.settings(memory="1GiB"):
    began = time.perf_counter()
    model = dclust.KMeans(16).fit(lazy)
assert abs(model.inertia_ / len(lazy) - 4 / 12) < 1e-3  # the variance of the noise
open(sys.argv[2], "w").write(f"{time.perf_counter() - began:.1f} s, {model.n_passes_} passes")
"""


def billion(options):
    with tempfile.NamedTemporaryFile("r", dir=options.scratch) as outcome:
        for n_rows in (10**8, 10**9):
            _, peak = run_measured([sys.executable, "-c", LAZY_FIT, n_rows, outcome.name])
            print(f"{n_rows:,} x 4 in 1 GiB: {Path(outcome.name).read_text()}, peak {peak / GIB:.2f} GiB")


def small(_):
    from sklearn.cluster import KMeans as PeerKMeans

    noise = np.random.default_rng(0).random((1000, 10))
    for name, rows in (("blobs", blobs(1000, 10, 8, spread=3)[0].astype(float)), ("noise", noise)):
        times = {dclust.KMeans: [], partial(dclust.KMeans, init="k-means++"): [], PeerKMeans: []}
        for kind, own in times.items():
            for seed in range(21):
                began = time.perf_counter()
                kind(8, random_state=seed).fit(rows)
                own.append(1000 * (time.perf_counter() - began))
        ours, plain, peer = map(statistics.median, times.values())
        print(f"1,000 x 10, {name}: {ours:.1f} ms, from k-means++ {plain:.1f} ms; scikit-learn {peer:.1f} ms")


class Zeros:
    """As a store of very many chunks."""

    shape, dtype, chunk_rows = (400_000, 1), np.dtype(np.float32), 1

    def read(self, start, stop):
        return np.zeros((stop - start, 1), self.dtype)


def overhead(options):
    """What a projection needs: the scheduler's time for a task, and the bytes that a task returns."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch, _two_workers() as client:
        path = Path(scratch, "rows.zarr")
        truth = blobs_store(path, 1000 * 16, 32, 64, None, chunk_rows=16)
        with (
            client.as_current(),
            Executor(dclust.open(path).table, single_pass=True, block_bytes=2048) as executor,
        ):
            profile = executor.run(profile_and_sample(executor.table, (), 0, 0)).profile
            context = MetricContext(standardized(profile, "none"), profile, False)
            assignment = Assignment(context.centers(truth), context.summing, "slot")
            spent = []
            for _ in range(3):
                began = time.process_time()  # the scheduler and the driver share this process
                sums = executor.reduce(assignment)
                spent.append((time.process_time() - began) / executor.memory.n_blocks)
        with client.as_current(), Executor(Table(Zeros()), single_pass=True, block_bytes=4) as many:
            began = time.process_time()
            many.reduce(Nothing())
            print(f"{many.memory.n_blocks:,} blocks: {time.process_time() - began:.1f} s on the scheduler")
    print(
        f"{executor.memory.n_blocks} tasks: {1000 * statistics.median(spent):.2f} ms each on the scheduler; "
        f"{len(pickle.dumps(assignment)) / 1024:.0f} KiB to each worker, "
        f"{len(pickle.dumps(sums)) / 1024:.0f} KiB from each task"
    )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (kernel, reading, workers, billion, small, overhead)}, __doc__)
