"""The test for structure: how often it is wrong on single clouds and on separated groups, and its cost."""

import time
import warnings
import zlib

from measuring import run_parts
from verdict_cases import CLOUDS, GROUPS, case

import dclust

SEEDS = 20  # for each kind of data
TABLES = ["uci/iris", "mixed/penguins", "mixed/zoo", "mixed/house-votes"]
warnings.simplefilter("ignore", dclust.DclustWarning)


def has_structure(rows, weights=None, scale="zscore"):
    return dclust.KMeans("2:3", scale=scale).fit(rows, sample_weight=weights).selection_["has_structure"]


def count_errors(generators, expected):
    started, total = time.process_time(), 0
    for name, generator in generators.items():
        seeds = range(first := zlib.crc32(name.encode()), first + SEEDS)
        scales = ("zscore", "none")
        wrong = sum(has_structure(*case(generator, seed), scales[seed % 2]) != expected for seed in seeds)
        print(f"{name}: {wrong} of {SEEDS} wrong")
        total += wrong
    count = SEEDS * len(generators)
    seconds = (time.process_time() - started) / count
    print(f"{total} of {count} wrong ({total / count:.1%}); {seconds:.2f} s of CPU for each whole fit")


def clouds(_):
    count_errors(CLOUDS, expected=False)


def groups(_):
    count_errors(GROUPS, expected=True)


def tables(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in TABLES:
        print(name, has_structure(dclust.open(options.data / "public" / f"{name}.csv", ignore=["class"])))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (clouds, groups, tables)}, __doc__)
