"""What holds for every source of an array."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import dclust
from dclust.data.options import ReadOptions
from dclust.io.convert import write_converted
from dclust.io.open import open_dataset
from tests.io.exporting import write_labeled
from tests.io.tables.tables import contents, whole

VALUES = np.random.default_rng(0).integers(1, 99, (23, 3)).astype(np.float32)
COLUMNS = {f"x{at}": VALUES[:, at].tolist() for at in range(3)}


def npy(folder, values=VALUES, name="x.npy"):
    np.save(folder / name, values)
    return folder / name


def npz(folder):
    np.savez_compressed(folder / "x.npz", X=VALUES, y=VALUES[:, 0])
    return folder / "x.npz"


def hdf5(folder, name="x.h5"):
    with h5py.File(folder / name, "w") as file:
        file.create_dataset("group/X", data=VALUES, chunks=(5, 2), compression="gzip")
        file["y"], file["version"] = VALUES[:, 0], 1
    return folder / name


def store(folder, path="x.zarr", **options):
    zarr.create_array(folder / path, data=VALUES, chunks=(4, 2), **options)
    return folder / path


def several(folder):
    npy(folder, VALUES[:10].astype(np.uint8), "part2.npy")
    npy(folder, VALUES[10:], "part10.npy")
    return folder


SOURCES = {
    "numpy": lambda folder: VALUES,
    "lists": lambda folder: VALUES.tolist(),
    "dask": lambda folder: da.from_array(VALUES, chunks=(5, 2)),
    "npy": npy,
    "npy by column, big-endian": lambda folder: npy(folder, np.asfortranarray(VALUES.astype(">f8"))),
    "npz": npz,
    "hdf5": hdf5,
    "hdf5 by another name": lambda folder: hdf5(folder, "x.bin"),
    "zarr 2": lambda folder: store(folder, "plain", zarr_format=2),
    "zarr shards": lambda folder: store(folder, shards=(8, 4)),
    "zarr group": lambda folder: store(folder, name="inner/X"),
    "zarr object": lambda folder: zarr.open_array(store(folder), mode="r"),
    "several files": several,
}


@pytest.fixture(params=SOURCES)
def source(request, tmp_path_factory):
    return SOURCES[request.param](tmp_path_factory.mktemp("source"))


def test_reads_any_range_after_pickling(source):
    data = dclust.open(source)
    assert (contents(data), data.tabular) == (COLUMNS, False)
    numbers = pickle.loads(pickle.dumps(data.table)).numeric
    np.testing.assert_array_equal(
        numbers.read(7, 13) if hasattr(numbers, "read") else numbers[7:13], VALUES[7:13]
    )


def test_options_and_models_pick_columns(source):
    data = dclust.open(source, ignore="x0", weights=2, na=VALUES[0, 1].item())
    assert contents(data) == {"x1": [None if value == VALUES[0, 1] else value for value in COLUMNS["x1"]]}
    assert whole(data.table.weights)[:3].tolist() == COLUMNS["x2"][:3]
    assert contents(open_dataset(source, ReadOptions(), data.schema)) == {"x1": COLUMNS["x1"]}


def test_exports_and_converts(source, tmp_path):
    data = dclust.open(source, ignore="x1")
    write_labeled(data, np.arange(23, dtype=np.int32), tmp_path / "out.csv", False)
    written = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(written, np.column_stack([VALUES, np.arange(23)]))
    write_converted(data, tmp_path / "out.zarr")
    converted = dclust.open(tmp_path / "out.zarr")
    assert (contents(converted), converted.tabular) == (contents(data), False)


def test_an_array_is_chosen_by_name(tmp_path):
    for path in (npz(tmp_path), hdf5(tmp_path)):
        assert contents(dclust.open(path, array="y")) == {"x0": COLUMNS["x0"]}
        with pytest.raises(dclust.InputError, match="no array 'z'"):
            dclust.open(path, array="z")


@pytest.mark.parametrize("write", [npy, npz, hdf5])
def test_a_file_that_is_cut_short(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(dclust.InputError, match=path.name):
        dclust.open(path)


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (np.zeros((0, 2)), "no rows"),
        (np.zeros((2, 2, 2)), "reshape"),
        (np.zeros((2, 2), complex), "not real numbers"),
        (np.array([[None]]), "not real numbers"),
    ],
)
def test_arrays_that_are_no_matrices(tmp_path, values, phrase):
    with pytest.raises(dclust.InputError, match=phrase):
        dclust.open(npy(tmp_path, values))


def test_files_of_different_widths(tmp_path):
    with pytest.raises(dclust.InputError, match=r"b\.npy: it has 2 columns, but .*a\.npy has 3"):
        dclust.open([npy(tmp_path, VALUES, "a.npy"), npy(tmp_path, VALUES[:, :2], "b.npy")])
