"""Labeled arrays in Python: labels come back as a map, equal to those of the rows stacked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dclust
from dclust import metrics
from dclust.data.views import slice_of
from dclust.io.cubes import rows as cube_rows
from tests.io.cubes.scenes import BANDS, by_hand, scene

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*(Zarr V3 specification|Consolidated metadata is)")
SCENE = scene()
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -9999}


@pytest.fixture(scope="module")
def expected():
    labels = dclust.KMeans(3).fit(by_hand(SCENE)).labels_.reshape(13, 17)
    assert labels[2, 3] == -1
    assert np.count_nonzero(labels < 0) == 1
    return xr.DataArray(labels, SCENE.isel(band=0, drop=True).coords, ("y", "x"), "cluster")


def rows_of(dataset):
    rows = slice_of(dataset.table.numeric, 0, dataset.n_rows)
    return rows if dataset.table.form.picked is None else rows[:, dataset.table.form.picked]


def saved(folder, kind, data=SCENE, **encoding):
    dataset, encoding = data.to_dataset(), {data.name: encoding}
    if kind.startswith("zarr"):
        encoding[data.name]["chunks"] = (1, 5, 6)
        dataset.to_zarr(folder / "scene.zarr", encoding=encoding, zarr_format=int(kind[-1]))
        return folder / "scene.zarr"
    dataset.to_netcdf(folder / "scene.nc", engine=kind, encoding=encoding)
    return folder / "scene.nc"


SOURCES = {
    "eager": lambda _: SCENE,
    "bands last": lambda _: SCENE.transpose("y", "x", "band"),
    "dask": lambda _: SCENE.chunk(band=1, y=4, x=5),
    "dataset": lambda _: SCENE.to_dataset(),
    "unloaded": lambda folder: xr.open_dataset(saved(folder, "zarr 3"), chunks=None),
    **{
        kind: lambda folder, kind=kind: saved(folder, kind)
        for kind in ("zarr 2", "zarr 3", "h5netcdf", "scipy")
    },
}


@pytest.mark.parametrize("name", SOURCES)
def test_the_map_is_that_of_the_rows_stacked_by_hand(tmp_path, expected, name):
    source = SOURCES[name](tmp_path)
    data = dclust.open(source, feature_dims=["band"])
    assert (data.shape, data.columns) == ((13 * 17, 4), BANDS)
    model = dclust.KMeans(3).fit(data)
    assert (model.labels_.chunks is None) == (name in ("eager", "bands last", "dataset"))
    xr.testing.assert_equal(model.labels_, expected)
    assert model.labels_.y.attrs["units"] == "m"
    xr.testing.assert_equal(model.predict(source), expected)


@pytest.mark.parametrize("is_in_parts", [False, True])
@pytest.mark.parametrize("is_persisted", [False, True])
def test_on_a_cluster(client, expected, monkeypatch, is_in_parts, is_persisted):
    if is_in_parts:
        monkeypatch.setattr(cube_rows, "MAX_BLOCK_BYTES", 0)
    lazy = SCENE.chunk(band=1, y=7)
    with client.as_current():
        lazy = lazy.copy(data=client.persist(lazy.data)) if is_persisted else lazy
        labels = dclust.KMeans(3).fit_predict(dclust.open(lazy, feature_dims="band"))
        np.testing.assert_array_equal(client.compute(labels.data).result(), expected)


@pytest.mark.parametrize("kind", ["zarr 2", "zarr 3", "h5netcdf", "scipy"])
def test_fill_values_and_scale_factors_are_applied_as_xarray_applies_them(tmp_path, kind):
    path = saved(tmp_path, kind, **PACKED)
    with xr.open_dataset(path) as decoded, xr.open_dataset(path, mask_and_scale=False) as raw:
        for source in (path, raw, raw.chunk(y=5), raw.compute()):
            np.testing.assert_array_equal(
                rows_of(dclust.open(source, feature_dims="band")), by_hand(decoded.reflectance)
            )


def test_masks_and_other_marks_of_missing_values():
    import dask.array as da

    whole = (100 * SCENE.fillna(-99)).round().astype(np.int16)
    masked = np.ma.masked_equal(whole.values, -9900)
    for source, options in [
        (masked, {}),
        (da.ma.masked_equal(da.from_array(whole.values, 5), -9900), {}),
        (whole.assign_attrs(nodata=-9900), {}),
        (whole, {"na": -9900}),
    ]:
        rows = rows_of(dclust.open(source, feature_dims=0, **options))
        np.testing.assert_array_equal(rows, by_hand(whole.where(whole != -9900)))


def test_variables_are_features(expected):
    variables = SCENE.to_dataset("band").assign(crs=0, note=("y", list("abcdefghijklm")))
    variables["red"] = variables.red.T.chunk(x=4)
    for dims in ([], "variable"):
        model = dclust.KMeans(3).fit(dclust.open(variables, feature_dims=dims))
        xr.testing.assert_equal(model.labels_, expected)
    xr.testing.assert_equal(model.predict(variables[BANDS[::-1]].assign(more=variables.blue)), expected)
    with pytest.raises(dclust.InputError, match="--feature-dims variable"):
        dclust.open(variables)


def test_which_variables_of_a_dataset_are_used():
    rng, time = np.random.default_rng(0), pd.date_range("2024-01-01", periods=2)
    climate = xr.Dataset(
        {
            "heat": (("time", "lat", "lon"), rng.random((2, 3, 4)), {"units": "K"}),
            "rain": (("lat", "lon", "time"), rng.random((3, 4, 2)), {"units": "mm"}),
            "height": (("lat", "lon"), rng.random((3, 4))),
            "time_bounds": (("time", "side"), np.ones((2, 2))),
        },
        {"time": ("time", time, {"bounds": "time_bounds"}), "area": ("lat", [1.0, 2, 3])},
    )
    data = dclust.open(climate, feature_dims="time", weights="area")
    assert data.columns == [f"{name}.time_2024-01-0{day}" for name in ("heat", "rain") for day in (1, 2)]
    assert "'height'" in data.notices[0]
    assert "different units" in data.notices[1]
    np.testing.assert_array_equal(data.table.weights, np.repeat([1, 2, 3], 4))
    rain = by_hand(climate.rain, ["time"])
    np.testing.assert_array_equal(rows_of(dclust.open(climate, feature_dims="time", array="rain")), rain)
    data = dclust.open(climate, feature_dims=["variable", "time"], ignore="heat")
    np.testing.assert_array_equal(rows_of(data), np.c_[rain, climate.height.values.ravel()])
    data = dclust.open(climate.chunk(lat=2), feature_dims="variable", columns=["heat", "height"])
    np.testing.assert_array_equal(
        rows_of(data), np.c_[climate.heat.values.ravel(), np.tile(climate.height.values.ravel(), 2)]
    )


def test_files_are_joined_by_their_coordinates(tmp_path):
    days = pd.date_range("2024-05-01", periods=3)
    scenes = [scene(seed).assign_coords(time=day) for seed, day in enumerate(days)]
    for name, each in zip("cab", scenes, strict=True):
        each.to_netcdf(tmp_path / f"{name}.nc", engine="h5netcdf")
    data = dclust.open(tmp_path / "*.nc", feature_dims=["time", "band"])
    np.testing.assert_array_equal(rows_of(data), by_hand(xr.concat(scenes, "time"), ["time", "band"]))
    scene(5, width=9).assign_coords(time=days[0]).to_netcdf(tmp_path / "d.nc", engine="h5netcdf")
    with pytest.raises(dclust.InputError, match="cannot be joined"):
        dclust.open(tmp_path / "*.nc", feature_dims="band")


def test_new_data_are_matched_to_the_model(tmp_path):
    dclust.KMeans(3).fit(dclust.open(SCENE, feature_dims="band", ignore="blue")).save(tmp_path / "model")
    model, other = dclust.load(tmp_path / "model"), scene(1, 6, 7)
    labels = model.predict(by_hand(other)[:, 1:]).reshape(6, 7)
    np.testing.assert_array_equal(
        model.predict(other.isel(band=[3, 2, 1, 0]).transpose("y", "band", "x")), labels
    )
    with pytest.warns(dclust.DclustWarning, match="taken in order"):
        np.testing.assert_array_equal(model.predict(other[1:].assign_coords(band=[2, 3, 4])), labels)
    with pytest.raises(dclust.InputError, match="lacks 'nir'"):
        model.predict(other[:3])
    with pytest.raises(dclust.InputError, match="no dimension 'band'"):
        model.predict(other.rename(band="channel"))


@pytest.mark.parametrize("source", [SCENE, SCENE.chunk(y=5)], ids=["eager", "lazy"])
def test_other_results_are_maps_too(source, expected):
    data, rows = dclust.open(source, feature_dims="band"), by_hand(SCENE)
    model = dclust.KMeans(3).fit(data)
    distances = model.transform(data)
    assert distances.dims == ("y", "x", "cluster")
    np.testing.assert_array_equal(distances.values.reshape(-1, 3), model.transform(rows))
    nearest = model.kneighbors(source, 2)[1]
    np.testing.assert_array_equal(nearest.isel(neighbor=0), expected)
    assert hasattr(pickle.loads(pickle.dumps(model)), "labels_") == (source is SCENE)
    assert metrics.calinski_harabasz(data, model.labels_) == metrics.calinski_harabasz(
        rows, expected.values.ravel()
    )
    cut, plain = (dclust.AgglomerativeClustering(4).fit(each).cut(2).labels_ for each in (data, rows))
    np.testing.assert_array_equal(cut, plain.reshape(13, 17))
    assert cut.dims == dclust.IncrementalKMeans(3).partial_fit(data).labels_.dims == ("y", "x")


def test_weights_may_be_a_map():
    data, weights = dclust.open(SCENE, feature_dims="band"), SCENE.y / 100
    centers = (
        dclust.KMeans(3).fit(by_hand(SCENE), sample_weight=np.repeat(weights.values, 17)).cluster_centers_
    )
    for given in (
        weights,
        (weights * xr.ones_like(SCENE.x)).T,
        np.repeat(weights.values, 17).reshape(13, 17),
    ):
        np.testing.assert_array_equal(
            dclust.KMeans(3).fit(data, sample_weight=given).cluster_centers_, centers
        )
    with pytest.raises(dclust.InputError, match="other coordinates along 'y'"):
        dclust.KMeans(3).fit(data, sample_weight=weights[::-1])


def test_a_variable_may_hold_categories():
    variables = SCENE.to_dataset("band").assign(soil=(SCENE.x > 100) + 2 * (SCENE.y > 450))
    data = dclust.open(variables, feature_dims="variable", categorical="soil")
    assert data.categories == {"soil": ["0", "1", "2", "3"]}
    model = dclust.KMeans(3).fit(data)
    xr.testing.assert_equal(model.predict(variables), model.labels_)


@pytest.mark.parametrize(
    ("source", "dims", "words"),
    [
        (SCENE, "bands", "no dimension 'bands'; choose --feature-dims from 'band', 'y', 'x'"),
        (SCENE, None, "--feature-dims"),
        (SCENE.values, 3, "no dimension '3'"),
        (SCENE, ["band", "x", "y"], "no dimension is left"),
        (SCENE[:, :0], "band", "'y' is empty"),
        (SCENE.astype(str), "band", "no variable of numbers"),
        (np.zeros((2, 400, 400), bool), [1, 2], "160,000 columns"),
        (pd.DataFrame({"a": [1, 2]}), "a", "is for arrays"),
    ],
)
def test_bad_input_gets_one_line(source, dims, words):
    with pytest.raises(dclust.InputError, match=words):
        dclust.open(source, feature_dims=dims)


@pytest.mark.parametrize("opened", [lambda path: path, xr.open_zarr])
def test_a_lost_chunk_is_noticed(tmp_path, opened):
    data = dclust.open(opened(path := saved(tmp_path, "zarr 3")), feature_dims="band", ignore="red")
    (path / "reflectance/c/0/1/1").unlink()
    with pytest.raises(dclust.InputError, match="changed"):
        dclust.KMeans(3).fit(data)
