"""K-medoids against FasterPAM, and how it and K-Means by the cosine grow with the rows.

The peer comes from `pip install kmedoids`.
"""

import json
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, cdist, run_measured, run_parts
from pandas import read_csv

from dclust import KMedoids

SEEDS = range(5)
FITS = {
    "kmedoids": ["--method", "kmedoids"],
    "clara": ["--method", "kmedoids", "--param", "algorithm=clara"],
    "clarans": ["--method", "kmedoids", "--param", "algorithm=clarans"],
    "cosine": ["--param", "metric=cosine"],
}


def timed(fit, *arguments):
    began = time.perf_counter()
    return fit(*arguments), time.perf_counter() - began


def pendigits(options):
    if options.data is None:
        print("skipped: give --data")
        return
    from kmedoids import fasterpam

    rows = read_csv(options.data / "public/large/pendigits.csv").drop(columns="class").to_numpy(float)
    KMedoids(2).fit(rows[:50])  # compiles the kernels
    distances, to_measure = timed(cdist, rows, rows)
    theirs = [timed(lambda seed: fasterpam(distances, 10, random_state=seed).loss, seed) for seed in SEEDS]
    best = min(loss for loss, _ in theirs)
    seconds = to_measure + statistics.median(seconds for _, seconds in theirs)
    print(f"FasterPAM, K=10: best loss {best:,.0f} of {len(SEEDS)} seeds; {seconds:.1f} s with its matrix")
    for algorithm in ("auto", "pam", "clara", "clarans"):
        models = [KMedoids(10, algorithm=algorithm, random_state=seed) for seed in SEEDS]
        fits = [timed(model.fit, rows) for model in models[: 1 if algorithm == "pam" else None]]
        ratios = [distances[model.medoid_indices_].min(axis=0).sum() / best for model, _ in fits]
        seconds = statistics.median(seconds for _, seconds in fits)
        print(
            f"{algorithm}: {min(ratios):.4f} to {max(ratios):.4f} of that loss; {seconds:.1f} s", flush=True
        )


def size(flags, options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run, times = Path(scratch, "rows.zarr"), Path(scratch, "run"), {}
        generate = [*DCLUST, "generate", path, "--columns", 16, "-k", 16, "--overwrite", "--rows"]
        fit = [*DCLUST, "fit", path, "-k", 16, *flags, "--memory", "1GiB", "--out", run, "--overwrite"]
        for rows in ("50000", "2M", "20M"):  # the first compiles the kernels
            run_measured([*generate, rows])
            times[rows], peak = run_measured(fit)
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(f"{rows} x 16: {times[rows]:.1f} s, peak {peak / GIB:.2f} GiB, {passes} passes", flush=True)
    print(f"ten times the rows take {times['20M'] / times['2M']:.1f} times as long")


if __name__ == "__main__":
    run_parts(
        {"pendigits": pendigits} | {name: partial(size, flags) for name, flags in FITS.items()}, __doc__
    )
