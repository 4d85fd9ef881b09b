"""Arrays as xarray and h5py write them: CF attributes, links, virtual datasets and lazy variables."""

import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dclust
from dclust.data.matrix import DISSIMILARITIES, WIDEST
from dclust.data.options import ReadOptions
from dclust.io.matrices import open_matrix
from dclust.io.open import reopen
from tests.io.tables.tables import whole

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

VALUES = np.random.default_rng(0).uniform(200, 250, (30, 3)).round()
WITH_MISSING = np.where(np.arange(90).reshape(30, 3) % 7 == 3, np.nan, VALUES)
ENCODINGS = {
    "plain": {},
    "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 225.0, "_FillValue": -9999},
    "packed in float32": {
        "dtype": "i2",
        "scale_factor": np.float32(0.3),
        "add_offset": np.float32(7),
        "_FillValue": 32767,
    },
    "real fill value": {"dtype": "f4", "_FillValue": -999.9},
    "missing_value": {"dtype": "f8", "missing_value": 1e20, "_FillValue": None},
    "unsigned": {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1},
    "scale alone": {"dtype": "i4", "scale_factor": 0.5, "_FillValue": -1},
}


def written(folder, kind, encoding=None, values=WITH_MISSING):
    """Write one variable with coordinates and their bounds. Return the path and xarray's engine for it."""
    rows = np.arange(len(values), dtype=float)
    data = xr.Dataset(
        {"t": (("row", "column"), values), "edges": (("row", "end"), np.stack([rows, rows + 1], 1))},
        {"row": ("row", rows, {"bounds": "edges"}), "height": ("row", rows * 2)},
    )
    data["t"].encoding = dict(encoding or {})
    if kind == "netcdf":
        data.to_netcdf(folder / "t.nc", engine="h5netcdf")
        return folder / "t.nc", "h5netcdf"
    data.to_zarr(folder / "t.zarr", zarr_format=int(kind[-1]))
    return folder / "t.zarr", "zarr"


def read(source, **options):
    return whole(dclust.open(source, **options).table.numeric)


@pytest.mark.parametrize("kind", ["netcdf", "zarr 2", "zarr 3"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_values_are_those_that_xarray_decodes(tmp_path, kind, encoding):
    path, engine = written(tmp_path, kind, ENCODINGS[encoding])
    with xr.open_dataset(path, engine=engine) as decoded:
        np.testing.assert_array_equal(read(path), decoded["t"].values, strict=True)
    np.testing.assert_allclose(read(path), WITH_MISSING, atol=0.2)
    assert dclust.open(path).notices == []


def test_the_fill_value_of_a_plain_zarr_array_is_a_number(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=np.eye(3), zarr_format=2, fill_value=0)
    np.testing.assert_array_equal(read(tmp_path / "x.zarr"), np.eye(3))


def test_attributes_of_a_zarr_object(tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", data=np.array([[1, 2], [3, 4]], "u1"))
    array.attrs.update({"missing_value": [2, 3, -1], "add_offset": 10})
    np.testing.assert_array_equal(read(array), [[11, np.nan], [np.nan, 14]])
    array.attrs["scale_factor"] = "tenths"
    with pytest.raises(dclust.InputError, match="scale_factor is 'tenths', not a number"):
        dclust.open(array)


@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.zarr"])
def test_picking_one_of_several_arrays_is_told(tmp_path, name):
    arrays, path = {"calibration": np.eye(2), "images": np.ones((5, 2, 2))}, tmp_path / name
    if name == "x.npz":
        np.savez(path, **arrays)
    elif name == "x.h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        zarr.save_group(path, **arrays)
    with pytest.warns(dclust.DclustWarning, match="'calibration' is read.* not 'images'"):
        assert len(dclust.open(path).notices) == 1
    assert dclust.open(path, array="calibration").notices == []


@pytest.fixture
def linked(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["group/rows"] = VALUES
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["external"] = h5py.ExternalLink("raw.h5", "/group")
        file["soft"], file["loop"] = h5py.SoftLink("/external/rows"), h5py.SoftLink("/")
    return tmp_path / "linked.h5"


@pytest.mark.parametrize("name", [None, "soft", "/external/rows", "loop/soft"])
def test_links_are_followed(linked, name):
    np.testing.assert_array_equal(read(linked, array=name), VALUES)


def test_a_linked_array_is_a_candidate_and_a_second_name_is_not(linked):
    with h5py.File(linked, "a") as file:
        file["own"] = np.eye(2)
        file["second"] = file["own"]
    np.testing.assert_array_equal(read(linked, array="second"), np.eye(2))
    with pytest.raises(dclust.InputError, match=r"several arrays \('external/rows', 'own'\)"):
        dclust.open(linked)


@pytest.mark.parametrize("name", [None, "external/rows"])
def test_a_broken_link(linked, name):
    linked.with_name("raw.h5").unlink()
    with pytest.raises(dclust.InputError, match=r"'external.*' is a link to /group in raw\.h5"):
        dclust.open(linked, array=name)


@pytest.mark.parametrize("part", [slice(None), slice(0, 15)])
@pytest.mark.parametrize("fault", ["no file", "no dataset", "fewer rows"])
def test_virtual_sources(tmp_path, fault, part):
    layout = h5py.VirtualLayout((30, 3), "f8")
    for at in range(2):
        with h5py.File(tmp_path / f"{at}.h5", "w") as file:
            file["rows"] = VALUES[15 * at :][:15]
        source = h5py.VirtualSource(f"{at}.h5", "rows", shape=(15, 3))
        layout[15 * at : 15 * at + 15] = source if part.stop is None else source[part]
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("rows", layout)
    data = dclust.open(tmp_path / "virtual.h5")
    np.testing.assert_array_equal(whole(data.table.numeric), VALUES)
    (tmp_path / "1.h5").unlink()
    if fault != "no file":
        with h5py.File(tmp_path / "1.h5", "w") as file:
            file["rows" if fault == "fewer rows" else "other"] = VALUES[:5]
    with pytest.raises(dclust.InputError, match=r"1\.h5(, which is absent| lacks rows)"):
        dclust.open(tmp_path / "virtual.h5")
    with pytest.raises(dclust.InputError, match=r"1\.h5: it changed"):
        dclust.KMeans(2).fit(data)


@pytest.mark.parametrize("kind", ["netcdf", "zarr 3"])
@pytest.mark.parametrize("chunks", [None, {"row": 5000}])
@pytest.mark.filterwarnings("ignore:The specified chunks separate the stored chunks")
def test_a_lazy_data_array_is_not_loaded(tmp_path, kind, chunks):
    values = np.random.default_rng(0).normal(size=(20_000, 50))
    path, engine = written(tmp_path, kind, values=values)
    with xr.open_dataset(path, engine=engine, chunks=chunks) as stored:
        dclust.open(stored["t"][:9])  # so that imports are not counted
        tracemalloc.start()
        data = dclust.open(stored["t"])
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < values.nbytes / 4
        np.testing.assert_array_equal(whole(data.table.numeric), values)
        assert len(pickle.dumps(data.table)) < values.nbytes / 8
        np.testing.assert_array_equal(read(stored, array="t"), values)
        weights = abs(stored["t"][:500, 0])
        fits = [
            dclust.KMeans(2).fit(stored["t"][:500], sample_weight=weights),
            dclust.KMeans(2).fit(values[:500], sample_weight=weights.values),
        ]
        np.testing.assert_array_equal(fits[0].cluster_centers_, fits[1].cluster_centers_)


@pytest.mark.parametrize("where", ["read only", "being written", "memory", "file object"])
def test_an_h5py_dataset_is_unpacked(tmp_path, where):
    target = tmp_path / "x.h5"
    with (tmp_path / "handle").open("w+b") as handle:
        options = {"driver": "core", "backing_store": False} if where == "memory" else {}
        file = h5py.File(handle if where == "file object" else target, "w", **options)
        file["x"] = np.nan_to_num((WITH_MISSING - 200) * 2, nan=-1).astype("i2")
        file["x"].attrs.update({"_FillValue": -1, "scale_factor": 0.5, "add_offset": 200.0})
        if where == "read only":
            file.close()
            file = h5py.File(target)
        with file:
            np.testing.assert_array_equal(read(file["x"]), WITH_MISSING)
            fitted, expected = dclust.KMeans(2).fit(file["x"]), dclust.KMeans(2).fit(WITH_MISSING)
    np.testing.assert_array_equal(fitted.cluster_centers_, expected.cluster_centers_)
    np.testing.assert_array_equal(fitted.labels_, expected.labels_)
    assert isinstance(fitted.labels_, np.ndarray)


@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("is_virtual", [False, True])
def test_a_recipe_records_linked_files(tmp_path, is_virtual, is_matrix):
    distances, path = 1 - np.eye(3), tmp_path / "top.h5"
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["rows"] = distances
    with h5py.File(path, "w") as file:
        if is_virtual:
            layout = h5py.VirtualLayout((3, 3), "f8")
            layout[:] = h5py.VirtualSource("raw.h5", "rows", shape=(3, 3))
            file.create_virtual_dataset("rows", layout)
        else:
            file["rows"] = h5py.ExternalLink("raw.h5", "/rows")
    data = open_matrix(path, ReadOptions(), DISSIMILARITIES, WIDEST) if is_matrix else dclust.open(path)
    assert reopen(data.recipe).recipe == data.recipe
    with h5py.File(tmp_path / "raw.h5", "r+") as file:
        file["rows"][:] = 2 * distances
    with pytest.raises(dclust.InputError, match=r"raw\.h5: it has changed since the run"):
        reopen(data.recipe)
    as_in_first_release = {key: value for key, value in data.recipe.items() if key != "linked_files"}
    assert reopen(as_in_first_release).n_rows == 3
