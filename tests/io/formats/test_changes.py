"""An input that changes between passes stops the job."""

import os
from contextlib import nullcontext

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dclust
from dclust.engine.block import BlockFormat, Table
from dclust.engine.executor import Executor, reduce_in_order
from dclust.engine.reduction import Reduction
from dclust.files import faults
from dclust.files.faults import Snapshot
from dclust.io.convert import write_converted
from dclust.io.formats.npy import NpyRows
from tests.io.exporting import write_labeled

VALUES = np.random.default_rng(0).normal(size=(400, 3))


class Count(Reduction):
    def map(self, block):
        return len(block)

    def combine(self, first, second):
        return first + second

    def finish(self, partial):
        return partial


def store(folder):
    return zarr.create_array(folder / "x.zarr", data=VALUES, chunks=(100, 3))


def lose_chunk(folder):
    (folder / "x.zarr/c/2/0").unlink()


def rewrite_chunk(folder):
    zarr.open_array(folder / "x.zarr")[150] = 0


def npy(folder, values=VALUES, name="x.npy"):
    np.save(folder / name, values)
    return folder / name


def hdf5(folder, values=VALUES):
    with h5py.File(folder / "new.h5", "w") as file:
        file["x"] = values
    return (folder / "new.h5").replace(folder / "x.h5")


def lazy_xarray(folder, kind, chunks):
    data = xr.Dataset({"x": (("row", "column"), VALUES)})
    if kind == "zarr":
        data.chunk(row=100).to_zarr(folder, consolidated=False, mode="w")
        return xr.open_zarr(folder, consolidated=False, chunks=chunks)["x"]
    data.to_netcdf(folder / "x.h5", engine="h5netcdf")
    return xr.open_dataset(folder / "x.h5", engine="h5netcdf", chunks=chunks)["x"]


CASES = {
    "chunk deleted": (lambda folder: store(folder).store.root, lose_chunk),
    "chunk rewritten": (lambda folder: store(folder).store.root, rewrite_chunk),
    "zarr object": (store, lose_chunk),
    "dask over zarr": (lambda folder: da.from_zarr(store(folder)) * 2, lose_chunk),
    "npy rewritten": (npy, lambda folder: npy(folder, VALUES[::-1])),
    "npy cut": (npy, lambda folder: os.truncate(folder / "x.npy", 500)),
    "npy deleted": (npy, lambda folder: (folder / "x.npy").unlink()),
    "one of several": (
        lambda folder: [npy(folder, name="a.npy"), npy(folder)],
        lambda own: npy(own, -VALUES),
    ),
    "hdf5 replaced": (hdf5, lambda folder: hdf5(folder, -VALUES)),
    "xarray over zarr": (lambda own: lazy_xarray(own, "zarr", None), lambda own: (own / "x/c/2/0").unlink()),
    "xarray and dask": (lambda own: lazy_xarray(own, "zarr", {}), lambda own: (own / "x/c/2/0").unlink()),
    "xarray over netcdf": (lambda own: lazy_xarray(own, "netcdf", None), lambda own: hdf5(own, -VALUES)),
}


def two_passes(data, between):
    with Executor(data.table, block_bytes=2400) as executor:
        first = executor.reduce(Count())
        between()
        return first, executor.reduce(Count())


@pytest.mark.parametrize("case", CASES)
def test_a_change_between_passes(tmp_path, case):
    write, change = CASES[case]
    data = dclust.open(write(tmp_path), na=-9)
    assert two_passes(data, lambda: None) == (data.n_rows, data.n_rows)
    with pytest.raises(dclust.InputError, match="changed after it was opened"):
        two_passes(data, lambda: change(tmp_path))


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_fit_stops(tmp_path, request, on_workers):
    data = dclust.open(store(tmp_path).store.root)
    lose_chunk(tmp_path)
    where = request.getfixturevalue("client").as_current() if on_workers else nullcontext()
    with where, pytest.raises(dclust.InputError, match=r"x\.zarr: it changed"):
        dclust.KMeans(2).fit(data)


def test_what_leaves_the_values_alone_does_not_stop_it(tmp_path):
    group = zarr.open_group(tmp_path / "g.zarr")
    group["x"] = VALUES
    data = dclust.open(tmp_path / "g.zarr")
    assert two_passes(data, lambda: group.create_array("labels", data=np.ones(400))) == (400, 400)
    data = dclust.open(path := npy(tmp_path))
    assert two_passes(data, lambda: path.chmod(0o400)) == (400, 400)


def test_a_slow_listing_is_made_seldom_but_always_at_the_end(monkeypatch):
    class Clock:
        now = 0

        def monotonic(self):
            return self.now

    def listing():
        times.append(clock.now)
        clock.now += 1
        return ""

    clock, times = Clock(), []
    monkeypatch.setattr(faults, "time", clock)
    with Executor(Table(VALUES, form=BlockFormat(snapshots=(Snapshot(listing, "", ""),)))) as executor:
        for _ in range(30):
            executor.reduce(Count())
            clock.now += 1
    assert times == [0, 21, 32]


def test_lazy_labels_are_not_computed_from_other_rows(tmp_path):
    labels = dclust.KMeans(2).fit(store(tmp_path)).labels_
    assert labels.compute().shape == (400,)
    lose_chunk(tmp_path)
    with pytest.raises(dclust.InputError, match="changed after it was opened"):
        labels.compute()


READERS = {
    "in order": lambda data, _: reduce_in_order(data.table, lambda count, block: count + len(block), 0),
    "convert": lambda data, folder: write_converted(data, folder / "out.zarr"),
    "export": lambda data, folder: write_labeled(data, np.zeros(data.n_rows, int), folder / "out.csv"),
    "matrix": lambda data, _: dclust.KMedoids(2, metric="precomputed").fit(data),
    "as categories": lambda data, _: dclust.open(data, categorical="x0"),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_rewrite_during_a_read_without_passes(tmp_path, monkeypatch, reader):
    distances = np.abs(np.subtract.outer(np.arange(9.0), np.arange(9.0)))
    data, read = dclust.open(npy(tmp_path, distances)), NpyRows.read

    def rewrite_and_read(rows, start, stop):
        npy(tmp_path, 2 * distances)
        return read(rows, start, stop)

    monkeypatch.setattr(NpyRows, "read", rewrite_and_read)
    with pytest.raises(dclust.InputError, match="changed after it was opened"):
        READERS[reader](data, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]
