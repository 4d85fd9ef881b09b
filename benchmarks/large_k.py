"""Reads, memory and the dry run where clusters overlap or K is large. The races are in `peers`."""

import json
import tempfile
from functools import partial
from pathlib import Path

import zarr
from measuring import DCLUST, GIB, embeddings, np, race, run_measured, run_parts

import dclust


def _stored(path, rows):
    zarr.create_array(path, data=rows, chunks=(2**22 // rows.shape[1], rows.shape[1]), compressors=None)
    return path


def reads(options):
    """The default out of core, against the fit that converges."""
    uniform = np.random.default_rng(0).random((5_000_000, 16), np.float32)
    cases = [("uniform", uniform, 64), ("uniform", uniform[:1_000_000], 1000)]
    vectors = embeddings(500_000, 128)
    cases += [("embeddings", vectors, count) for count in (64, 256, 1000)]
    for kind, rows, count in cases:
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch, dclust.settings(memory="128MiB"):
            default = dclust.KMeans(count).fit(dclust.open(_stored(Path(scratch, "rows.zarr"), rows)))
        full = dclust.KMeans(count, effort="full").fit(rows)
        print(
            f"{kind}, {len(rows):,} x {rows.shape[1]}, K={count}: {default.n_passes_} reads against "
            f"{full.n_passes_} passes, error {default.inertia_ / full.inertia_ - 1:+.2%}",
            flush=True,
        )


def memory(options):
    """The command at K=65,536 in 2 GiB, on threads and on two workers, beside its dry run."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        rows, found = _stored(Path(scratch, "rows.zarr"), embeddings(2_000_000, 128)), {}
        plan = _plan(rows, 65_536, memory="2GiB")
        print(f"dry run: {plan['peak_bytes'] / GIB:.2f} GiB, passes {plan['passes']}", flush=True)
        for cluster in ("threads", "local"):
            run = Path(scratch, cluster)
            flags = ["-k", 65_536, "--memory", "2GiB", "--cluster", cluster, "--out", run]
            seconds, peak = run_measured([*DCLUST, "fit", rows, *flags])
            summary = json.loads((run / "summary.json").read_text())
            found[cluster] = dclust.load(run).cluster_centers_, zarr.open_array(run / "labels.zarr")[:]
            print(
                f"{cluster}: {seconds:.0f} s, {peak / GIB:.2f} GiB in the largest process, "
                f"{summary['passes']} passes, {summary['sizes'].count(0)} empty clusters",
                flush=True,
            )
    print("the same bits:", all(map(np.array_equal, *found.values())))


def dry_run(options):
    """The plan for 100M x 768 rows at K=100,000. No row exists."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path = Path(scratch, "rows.zarr")
        zarr.create_array(path, shape=(10**8, 768), chunks=(8192, 768), dtype="float32")
        plan = _plan(path, 100_000)
    print(f"{plan['peak_bytes'] / GIB:.2f} GiB in each process, passes {plan['passes']}")


def _plan(path, count, **keys):
    steps = {"kmeans": {"use": "kmeans", "n_clusters": count}}
    return dclust.Pipeline({"input": str(path), "steps": steps, **keys}).plan()


def minkowski(_):
    """The stopping rule in another centroid method."""
    rows = embeddings(300_000, 64)[:, :16]
    fits = {effort: dclust.MinkowskiKMeans(16, effort=effort) for effort in ("default", "full")}
    seconds, _ = race({effort: partial(model.fit, rows) for effort, model in fits.items()}, rounds=1)
    for effort, model in fits.items():
        print(
            f"{effort}: {model.n_passes_} passes, {seconds[effort]:.1f} s, objective {model.objective_:.6g}"
        )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (reads, memory, dry_run, minkowski)}, __doc__)
