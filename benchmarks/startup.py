"""How long small jobs take: the command on 344 penguins, and `predict` on one row.

    python benchmarks/startup.py [command] [predict] --data FOLDER

The yardstick for the command is a fresh process that reads the same file with pandas and fits scikit-learn's
KMeans. The first fit starts with no compiled kernel and an empty parse cache.
"""

import os
import statistics
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

from measuring import DCLUST, blobs, run_measured, run_parts

YARDSTICK = """
import sys
import pandas as pd
from sklearn.cluster import KMeans
KMeans(3, random_state=0).fit(pd.read_csv(sys.argv[1]).select_dtypes("number").dropna())
"""
FIRST_FITS, LATER_FITS = 3, 3  # the later ones follow each first one


def command(options):
    if options.data is None:
        print("skipped: give --data")
        return
    penguins = options.data / "public" / "mixed" / "penguins.csv"
    yardstick, first, later, new_file = [], [], [], []

    def seconds_of_fit(kernels, parsed):
        caches = os.environ | {"NUMBA_CACHE_DIR": str(kernels), "DCLUST_CACHE": str(parsed)}
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            return run_measured([*DCLUST, "fit", penguins, "--out", Path(folder, "run")], env=caches)[0]

    for _ in range(FIRST_FITS):
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            kernels, parsed = Path(scratch, "kernels"), Path(scratch, "parsed")
            first.append(seconds_of_fit(kernels, parsed))
            new_file.append(seconds_of_fit(kernels, Path(scratch, "empty")))
            for _ in range(LATER_FITS):
                yardstick.append(run_measured([sys.executable, "-c", YARDSTICK, penguins])[0])
                later.append(seconds_of_fit(kernels, parsed))
    unit = statistics.median(yardstick)
    print(f"yardstick: {unit:.2f} s")
    for name, times in {
        "first fit (bar: 5x)": first,
        "later fits (bar: 1.25x)": later,
        "later fits of a file that is not in the parse cache": new_file,
    }.items():
        print(f"{name}: {statistics.median(times):.2f} s, {statistics.median(times) / unit:.2f}x")
    print(f"--help: {statistics.median(run_measured([*DCLUST, '--help'])[0] for _ in range(5)):.2f} s")


def predict(options):
    import pandas as pd
    from sklearn.cluster import KMeans

    import dclust

    rows = blobs(5000, 32, 64, spread=2)[0]
    inputs = {
        "float32": rows,
        "float64": rows.astype("f8"),
        "frame": pd.DataFrame(rows.astype("f8")).add_prefix("column"),
    }
    for kind, X in inputs.items():
        models = [each(64, random_state=0).fit(X) for each in (dclust.KMeans, KMeans)]
        for method in ("predict", "transform"):
            calls = [partial(getattr(model, method), X[:1]) for model in models]
            rounds = [[timeit.timeit(call, number=100) / 100 for call in calls] for _ in range(7)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            print(
                f"{method} of one row, {kind}: {ours * 1e6:.0f} µs, "
                f"scikit-learn {theirs * 1e6:.0f} µs, {ours / theirs:.2f}x its time"
            )


if __name__ == "__main__":
    run_parts({"command": command, "predict": predict}, __doc__)
