"""Reading tables where they are: Parquet in place against pyarrow, and text parsed by one worker and by two.

    python benchmarks/reading.py [memory] [passes] [text] --scratch FOLDER [--gigabytes G]

The inputs are generated in the folder if they are not there: 4 GB of embeddings and 2 GB of CSV, unless
another size is given. Each is one file and 19 copies of it.
"""

import argparse
import os
import shutil
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from measuring import DCLUST, GIB, embeddings, race, run_measured
from pyarrow import dataset, parquet
from tables import generate

import dclust

N_FILES, WIDTH, N_CLUSTERS, MEMORY = 20, 768, 64, "1GiB"


def copies(folder, suffix, write):
    if not folder.exists():
        (partial := folder.with_name("partial")).mkdir(parents=True)
        write(first := partial / f"part-0{suffix}")
        for number in range(1, N_FILES):
            shutil.copyfile(first, partial / f"part-{number}{suffix}")
        partial.rename(folder)
    return folder


def shards(options):
    """Files as pyarrow writes them by default, each one row group of an id and a list of float16."""
    gigabytes = options.gigabytes or 4

    def write(path):
        rows = embeddings(int(gigabytes * 1e9 / N_FILES / (2 * WIDTH)), WIDTH).astype(np.float16)
        vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), WIDTH).cast(pa.list_(pa.float16()))
        parquet.write_table(pa.table({"id": np.arange(len(rows)), "embedding": vectors}), path)

    return copies(options.scratch / f"embeddings-{gigabytes:g}GB", ".parquet", write)


def memory(options):
    """The peak of a whole `dclust fit`, and what it leaves in the cache."""
    folder = shards(options)
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        flags = ["-k", N_CLUSTERS, "--effort", "fast", "--memory", MEMORY, "--out", f"{scratch}/run"]
        environment = os.environ | {"DCLUST_CACHE": f"{scratch}/cache"}
        seconds, peak = run_measured([*DCLUST, "fit", folder, *flags], env=environment)
        cached = sum(path.stat().st_size for path in Path(scratch, "cache").rglob("*"))
    print(f"fit --memory {MEMORY}: {seconds:.0f} s, peak {peak / GIB:.2f} GiB, {cached} bytes in the cache")


def passes(options):
    """A pass that labels every row, against the faster of two ways in which pyarrow only reads the column."""
    folder = shards(options)

    def read_file(path):
        batches = parquet.ParquetFile(path).iter_batches(4096, columns=["embedding"], use_threads=False)
        return sum(map(len, batches))

    def by_files():
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return sum(pool.map(read_file, folder.iterdir()))

    def by_scanner():
        return sum(map(len, dataset.dataset(folder).to_batches(columns=["embedding"], batch_size=4096)))

    with dclust.settings(memory=MEMORY):
        began = time.perf_counter()
        data = dclust.open(folder, columns="embedding")
        opening = time.perf_counter() - began
        sample = embeddings(5000, WIDTH).astype(np.float16)
        model = dclust.KMeans(N_CLUSTERS, init=sample[:N_CLUSTERS], max_iter=2).fit(sample)
        model.predict(sample)
        contenders = {
            "files": by_files,
            "scanner": by_scanner,
            "pass": lambda: len(np.asarray(model.predict(data))),
        }
        seconds, counts = race(contenders, options.rounds)
    (n_rows,), peer = set(counts.values()), min(seconds["files"], seconds["scanner"])
    print(
        f"{n_rows:,} rows; pyarrow {seconds['files']:.1f} s by files, {seconds['scanner']:.1f} s by a scanner"
    )
    for name, own in (("opening", opening), (f"a pass with K={N_CLUSTERS}", seconds["pass"])):
        print(f"{name}: {own:.1f} s, {own / peer:.2f}x pyarrow")


def text(options):
    """Parsing into an empty cache, on clusters of single-threaded workers that have done their imports."""
    from distributed import Client, LocalCluster

    gigabytes, seconds = options.gigabytes or 2, {}
    folder = copies(
        options.scratch / f"text-{gigabytes:g}GB",
        ".csv",
        lambda path: generate(path, gigabytes * 1e9 / N_FILES, "plain"),
    )
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for n_workers in (1, 2):
        with (
            LocalCluster(n_workers=n_workers, threads_per_worker=1, memory_limit=MEMORY, **places) as cluster,
            Client(cluster) as client,
            tempfile.TemporaryDirectory(dir=options.scratch) as os.environ["DCLUST_CACHE"],
        ):
            client.run(lambda: bool(__import__("dclust.io.tables.open") and __import__("pandas")))
            began = time.perf_counter()
            n_rows = dclust.open(folder).n_rows
            seconds[n_workers] = time.perf_counter() - began
    size = sum(path.stat().st_size for path in folder.iterdir()) / 1e9
    print(f"{size:.2f} GB, {n_rows:,} rows: one worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s")
    print(f"two are {seconds[1] / seconds[2]:.2f}x as fast")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, passes, text)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--scratch", type=Path, required=True, help="a folder with room for 12 GB")
    parser.add_argument("--gigabytes", type=float)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dclust.DclustWarning)
    for part in given.parts or parts:
        parts[part](given)
