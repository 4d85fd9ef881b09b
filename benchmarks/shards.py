"""Writing per-row results as Parquet shards: time against one pass plus pyarrow, and peak memory.

    python benchmarks/shards.py [speed] [partitions] [--scratch FOLDER]

`speed` runs all sides in this process, in turn, with the same threads. `partitions` runs the command.
"""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

from measuring import DCLUST, GIB, blobs, race, run_measured, run_parts  # isort: skip

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import dclust
from dclust.cli import main
from dclust.engine.settings import thread_count

N_FILES = 20


def write_input(folder, n_rows, width, count, dtype):
    """Files with an id and a vector, and a saved model with the true centers."""
    (folder / "rows").mkdir()
    centers, size = blobs(0, width, count, spread=1)[1], n_rows // N_FILES
    for number in range(N_FILES):
        rng = np.random.default_rng([1, number])
        rows = centers[rng.integers(count, size=size)] + rng.standard_normal((size, width), np.float32)
        vectors = pa.FixedSizeListArray.from_arrays(rows.astype(dtype).ravel(), width)
        table = pa.table({"id": rng.integers(2**62, size=size), "vector": vectors})
        parquet.write_table(table, folder / "rows" / f"{number}.parquet", use_dictionary=False)
    first = pa.table({"vector": pa.FixedSizeListArray.from_arrays(centers.ravel(), width)})
    model = dclust.KMeans(count, init=centers, max_iter=1).fit(dclust.open(first, columns="vector"))
    model.save(folder / "model")
    return model


def speed(options, n_rows=20_000_000, width=16, count=64):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        folder = Path(scratch)
        model = write_input(folder, n_rows, width, count, np.float32)
        opened = dclust.open(folder / "rows", columns="vector")

        def predict():
            arguments = ["predict", folder / "model", folder / "rows", "--out", folder / "out"]
            with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                main([*map(str, arguments), "--keep", "id", "--add", "distance"], standalone_mode=False)

        def write():
            (folder / "out").mkdir()
            with ThreadPoolExecutor(thread_count()) as pool:
                list(pool.map(lambda name: parquet.write_table(output[name], folder / "out" / name), output))

        predict()
        output = {path.name: parquet.read_table(path) for path in (folder / "out").glob("*.parquet")}
        assert sum(map(len, output.values())) == n_rows
        seconds, _ = race(
            {"predict to shards": predict, "one pass": lambda: model.score(opened), "pyarrow writing": write},
            before=lambda: shutil.rmtree(folder / "out", ignore_errors=True),
        )
    print(f"{n_rows:,} x {width}, K = {count}:", *(f"{name} {own:.2f} s," for name, own in seconds.items()))
    print(f"ratio {seconds['predict to shards'] / (seconds['one pass'] + seconds['pyarrow writing']):.2f}")


def partitions(options, n_rows=3_000_000, width=256, count=4096):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        folder = Path(scratch)
        write_input(folder, n_rows, width, count, np.float16)
        print(f"{n_rows:,} x {width} in float16, K = {count}, --memory 1GiB")
        for name, flags in (("in order", []), ("by cluster", ["--partition-by", "cluster"])):
            command = [*DCLUST, "predict", folder / "model", folder / "rows", "--out", folder / "out"]
            seconds, peak = run_measured([*command, "--add", "distance", "--memory", "1GiB", *flags])
            n_files = len(list((folder / "out").rglob("*.parquet")))
            print(f"{name}: {seconds:.1f} s, {peak / GIB:.2f} GiB, {n_files:,} files")
            shutil.rmtree(folder / "out")


if __name__ == "__main__":
    run_parts({"speed": speed, "partitions": partitions}, __doc__)
