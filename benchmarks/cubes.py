"""The memory of a fit on a lazy cube of six bands, and its time against the same rows stacked by hand.

Each fit runs in a process of its own with a budget of 1 GiB, and then computes its whole map.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from measuring import GIB, run_measured  # isort: skip

import numpy as np
import zarr

BANDS, CLUSTERS, LINES = 6, 8, 2048
# The chunks along band, y and x, and what is given to dclust.open.
CASES = {
    "dask-tiles": ((6, 512, 512), "xr.open_zarr(path, consolidated=False).scene"),
    "dask-large-tiles": ((1, 2048, 2048), "xr.open_zarr(path, consolidated=False).scene"),
    "dask-lines": ((6, 64, None), "xr.open_zarr(path, consolidated=False).scene"),
    "zarr-tiles": ((1, 1024, 1024), "path"),
}
FIT = """
import sys, dclust, numpy as np, xarray as xr, zarr
path, out = sys.argv[1:]
with dclust.settings(memory="1GiB"):
    labels = dclust.KMeans({clusters}).fit({source}).labels_
    np.save(out, labels.values if hasattr(labels, 'dims') else labels.compute())
"""


def strips(side):
    """The scene, a strip of lines at a time, as bands x lines x columns. Its corner is masked."""
    spectra = np.random.default_rng(0).normal(0, 3, (BANDS, CLUSTERS)).astype(np.float32)
    for first in range(0, side, LINES):
        down, across = np.ogrid[first : min(first + LINES, side), :side]
        values = spectra[:, (down // 300 + across // 200) % CLUSTERS]
        values += np.random.default_rng([1, first]).standard_normal(values.shape, np.float32)
        values[:, down + across < side // 10] = np.nan
        yield first, values


def write_cube(path, side, chunks):
    array = zarr.create_group(path).create_array(
        "scene",
        shape=(BANDS, side, side),
        chunks=[size or side for size in chunks],
        dtype="float32",
        dimension_names=("band", "y", "x"),
        compressors=None,
    )
    for first, values in strips(side):
        array[:, first : first + LINES] = values


def write_rows(path, side):
    rows = zarr.create_array(
        path, shape=(side**2, BANDS), chunks=(2**18, BANDS), dtype="float32", compressors=None
    )
    for first, values in strips(side):
        rows[first * side : (first + LINES) * side] = values.reshape(BANDS, -1).T


def measured(path, source):
    """The seconds, the peak memory and the labels of a fit. The store is removed."""
    out = path.with_suffix(".npy")
    seconds, peak = run_measured(
        [sys.executable, "-c", FIT.format(clusters=CLUSTERS, source=source), path, out]
    )
    shutil.rmtree(path)
    return seconds, peak / GIB, np.load(out)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--scratch", type=Path, help="a folder for large temporary files")
    options = parser.parse_args()
    side = int((options.gigabytes * 1e9 / (4 * BANDS)) ** 0.5)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        write_rows(path := Path(folder, "input.zarr"), side)
        base, peak, by_hand = measured(path, "zarr.open_array(path, mode='r')")
        print(f"{side:,} x {side:,} pixels stacked by hand: {base:.1f} s, {peak:.2f} GiB", flush=True)
        for name in options.cases or CASES:
            chunks, source = CASES[name]
            write_cube(path, side, chunks)
            seconds, peak, labels = measured(path, f"dclust.open({source}, feature_dims=['band'])")
            is_equal = np.array_equal(labels, by_hand.reshape(side, side))
            print(
                f"{name}: {seconds / base:.2f}x the time, {peak:.2f} GiB, equal map: {is_equal}", flush=True
            )


if __name__ == "__main__":
    main()
