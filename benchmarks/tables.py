"""Parsing a large CSV: time against pyarrow's own reader, and peak memory.

    python benchmarks/tables.py --data FOLDER [--gigabytes 2] [--style plain|european]

The file is generated in the folder if it is not there. Each side runs in a fresh process, in turn, and the
best of its times counts. Imports are not timed.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

STYLES = {"plain": (",", "."), "european": (";", ",")}
BATCH_ROWS = 200_000
MEMORY = "1GiB"


def generate(path: Path, size: float, style: str) -> None:
    """An identifier, 12 reals with 1% of gaps, 2 integers and 2 categorical columns."""
    delimiter, decimal = STYLES[style]
    random = np.random.default_rng(0)
    cities = pa.array([f"city {number}" for number in range(200)])
    plans = pa.array(["free", "basic", "plus", "business"])
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        first = 0
        while file.tell() < size:
            groups = random.integers(0, 4, BATCH_ROWS)
            columns = {"id": np.arange(first, first + BATCH_ROWS)}
            for at in range(12):
                values = np.round(random.normal(groups * (at % 3), 1) * 100, 4)
                texts = pa.array(values, mask=random.random(BATCH_ROWS) < 0.01).cast(pa.string())
                columns[f"measure{at}"] = pc.replace_substring(texts, ".", decimal)
            columns |= {name: random.integers(0, 1000, BATCH_ROWS) for name in ("visits", "orders")}
            columns |= {"city": cities.take(random.integers(0, 200, BATCH_ROWS)), "plan": plans.take(groups)}
            options = csv.WriteOptions(include_header=not first, delimiter=delimiter, quoting_style="none")
            csv.write_csv(pa.table(columns), file, options)
            first += BATCH_ROWS
    partial.rename(path)


def measure(side: str, path: Path, style: str) -> None:
    delimiter, decimal = STYLES[style]
    options = {
        "parse_options": csv.ParseOptions(delimiter=delimiter),
        "convert_options": csv.ConvertOptions(decimal_point=decimal),
    }
    if side == "dclust":
        import dclust.io.tables.open
    start = time.perf_counter()
    if side == "read_csv":
        n_rows = len(csv.read_csv(path, **options))
    elif side == "open_csv":
        n_rows = sum(map(len, csv.open_csv(path, **options)))
    else:
        with dclust.settings(memory=MEMORY):
            n_rows = dclust.open(path).n_rows
    print(json.dumps({"seconds": time.perf_counter() - start, "rows": n_rows, "peak": peak_gib()}))


def fit(path: Path, run: Path) -> None:
    from dclust.cli import main

    start = time.perf_counter()
    main(["fit", str(path), "-k", "4", "--memory", MEMORY, "--out", str(run)], standalone_mode=False)
    print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak_gib()}))


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def in_fresh_process(side: str, folder: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        command = [sys.executable, __file__, *sys.argv[1:], "--side", side]
        output = subprocess.check_output(command, env=os.environ | {"DCLUST_CACHE": cache})
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder with room for 3 times the file")
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--style", choices=STYLES, default="plain")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--fit", action="store_true", help="also run a whole fit, for its peak memory")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    given = parser.parse_args()
    path = given.data / f"table-{given.style}-{given.gigabytes:g}GB.csv"
    if given.side == "generate":
        generate(path, given.gigabytes * 1e9, given.style)
        print("{}")
    elif given.side == "fit":
        fit(path, Path(os.environ["DCLUST_CACHE"], "run"))
    elif given.side:
        measure(given.side, path, given.style)
    else:
        compare(path, given.repeats, with_fit=given.fit)


def compare(path: Path, repeats: int, *, with_fit: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        in_fresh_process("generate", path.parent)
    sides = ("read_csv", "open_csv", "dclust")
    rounds = [{side: in_fresh_process(side, path.parent) for side in sides} for _ in range(repeats)]
    (n_rows,) = {result["rows"] for results in rounds for result in results.values()}
    print(f"{path.name}: {path.stat().st_size / 1e9:.2f} GB, {n_rows:,} rows, {os.cpu_count()} cores")
    best = {side: min(results[side]["seconds"] for results in rounds) for side in sides}
    for side in sides:
        peak = max(results[side]["peak"] for results in rounds)
        ratio = "" if side == "dclust" else f"; dclust takes {best['dclust'] / best[side]:.2f}x as long"
        print(f"{side:9} {best[side]:5.1f} s, peak {peak:.2f} GiB{ratio}")
    if with_fit:
        result = in_fresh_process("fit", path.parent)
        print(f"dclust fit --memory {MEMORY}: {result['seconds']:.1f} s, peak {result['peak']:.2f} GiB")


if __name__ == "__main__":
    main()
