"""Agglomeration: Ward through micro-clusters against exact Ward, speed against scipy, and peak memory."""

import json
import tempfile
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, np, race, run_measured, run_parts
from pandas import read_csv
from scipy.cluster import hierarchy

from dclust import AgglomerativeClustering
from dclust.methods.agglomerative import LINKAGES

COUNTS, SEEDS = (2, 5, 10, 26, 50, 100), range(5)


def quality(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in ("letter", "pendigits"):
        rows = read_csv(options.data / f"public/large/{name}.csv").drop(columns="class").to_numpy(float)
        exact = AgglomerativeClustering(algorithm="exact").fit(rows)
        for count in COUNTS:
            models = (AgglomerativeClustering(count, algorithm="scalable", random_state=s) for s in SEEDS)
            ratios = np.array([model.fit(rows).inertia_ for model in models]) / exact.cut(count).inertia_
            print(
                f"{name}, K={count}: {ratios[0]:.3f} of exact Ward's error; "
                f"{ratios.min():.3f} to {ratios.max():.3f} over {len(SEEDS)} seeds",
                flush=True,
            )


def speed(_):
    rows = blobs(10_000, 16, 16, spread=1)[0].astype(float)
    for linkage in LINKAGES:
        model = AgglomerativeClustering(16, linkage=linkage)
        model.fit(rows[:100])  # compiles the kernels
        contenders = {"dclust": partial(model.fit, rows), "scipy": partial(hierarchy.linkage, rows, linkage)}
        seconds, results = race(contenders, rounds=2)
        is_same = np.array_equal(model.linkage_[:, :2], results["scipy"][:, :2])
        print(
            f"{linkage}: {seconds['dclust']:.2f} s, {seconds['scipy'] / seconds['dclust']:.2f}x scipy's "
            f"speed; {'the same' if is_same else 'other'} merges",
            flush=True,
        )


def memory(linkages, metric, sizes, options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        fit = [*DCLUST, "fit", path, "-k", 16, "--method", "agglomerative", "--memory", "1GiB", "--out", run]
        for rows in sizes:
            run_measured(
                [*DCLUST, "generate", path, "--columns", 16, "-k", 16, "--overwrite", "--rows", rows]
            )
            for linkage in linkages:
                flags = ["--overwrite", f"--param=linkage={linkage}", f"--param=metric={metric}"]
                seconds, peak = run_measured([*fit, *flags])
                passes = json.loads((run / "summary.json").read_text())["passes"]
                print(
                    f"{linkage}, {rows} x 16: {seconds:.1f} s, peak {peak / GIB:.2f} GiB, {passes} passes",
                    flush=True,
                )


if __name__ == "__main__":
    parts = {
        "quality": quality,
        "speed": speed,
        "memory": partial(memory, LINKAGES, "euclidean", ("10k", "20M")),  # 10k: the most pairs that it holds
        "sampled": partial(memory, ["average"], "manhattan", ("20M",)),
    }
    run_parts(parts, __doc__)
