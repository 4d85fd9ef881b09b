"""A raster goes through the commands, and comes out as a map, a table and a picture."""

import base64
import json
import re
import runpy
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dclust
from dclust.data.views import NoColumns
from dclust.report import raster
from tests.io.cubes.scenes import BANDS, by_hand, scene

PIPELINES = Path(__file__).parents[3] / "pipelines"
SCENE = scene()


@pytest.fixture
def labels(command):
    """The map of a run in the working folder, which has been fitted on scene.nc."""
    SCENE.to_netcdf("scene.nc", engine="h5netcdf")
    command("fit", "scene.nc", "--feature-dims", "band", "-k", 3, "--out", "run", "--no-report")
    values = dclust.KMeans(3).fit(by_hand(SCENE)).labels_.reshape(13, 17)
    return xr.DataArray(values, SCENE.isel(band=0, drop=True).coords, ("y", "x"))


@pytest.mark.parametrize("out", ["map.nc", "map.zarr"])
def test_a_map_has_the_coordinates_of_its_input(command, labels, out):
    command("export", "run", "--out", out)
    written = xr.load_dataset(out)
    xr.testing.assert_equal(written.cluster, labels)
    assert (written.cluster.dtype, int(written.cluster[2, 3]), written.y.units) == (np.int32, -1, "m")
    command("predict", "run", "scene.nc", "--out", out, "--overwrite", "--add", "distance,nearest:2")
    written = xr.load_dataset(out)
    xr.testing.assert_equal(written.cluster, labels)
    np.testing.assert_array_equal(written.nearest[..., 0], labels)
    np.testing.assert_allclose(written.distance, dclust.load("run").transform(SCENE).min("cluster"), 1e-6)
    scored = command("score", "scene.nc", "--feature-dims", "band", "--labels", "run", "--json").stdout
    assert command("score", "scene.nc", "--feature-dims", "band", "--labels", out, "--json").stdout == scored


def test_a_fit_like_an_earlier_one_takes_its_feature_dimensions(command, labels):
    command("fit", "scene.nc", "--like", "run", "--out", "next", "--no-report")
    command("export", "next", "--out", "map.nc")
    xr.testing.assert_equal(xr.load_dataset("map.nc").cluster, labels)


def test_a_store_with_a_users_array_is_not_replaced(command, labels):
    command("export", "run", "--out", "map.zarr")
    labels.rename("mine").to_zarr("map.zarr", mode="a", consolidated=False)
    command("export", "run", "--out", "map.zarr", "--overwrite", exit_code=2)
    assert Path("map.zarr/mine").exists()


@pytest.mark.parametrize("out", ["rows.csv", "rows.parquet", "rows/"])
def test_a_table_has_the_coordinates_as_columns(command, labels, out):
    command("export", "run", "--out", out)
    expected = SCENE.to_dataset("band").assign(cluster=labels).to_dataframe(["y", "x"]).reset_index()
    table = pd.read_csv(out) if out.endswith(".csv") else pd.read_parquet(out)
    pd.testing.assert_frame_equal(table, expected[["y", "x", "lat", *BANDS, "cluster"]], check_dtype=False)


def test_times_and_a_store_at_a_url(command):
    days = pd.date_range("2024-05-01", periods=2, name="time")
    series = xr.concat([scene(seed) for seed in (1, 2)], days).assign_coords(band=[1, 2, 3, 4])
    series.to_zarr("memory://cubes/series.zarr", mode="w", consolidated=False)
    command("fit", "memory://cubes/series.zarr", "--feature-dims", "band", "-k", 3, "--out", "run")
    assert "first time of 2, 2024-05-01" in Path("run/report.html").read_text()
    command("export", "run", "--out", "map.nc")
    command("export", "run", "--out", "rows.parquet", "--keep", "time,band_4")
    written, table = xr.load_dataset("map.nc").cluster, pd.read_parquet("rows.parquet")
    xr.testing.assert_equal(written, dclust.load("run").predict(series))
    assert (table.time == days.repeat(13 * 17)).all()
    np.testing.assert_array_equal(table.band_4, series.sel(band=4).values.ravel())


def test_a_changed_input_is_refused(command, labels):
    SCENE[:, ::-1].to_netcdf("scene.nc", engine="h5netcdf")
    assert "changed since the run" in command("export", "run", "--out", "map.nc", exit_code=2).stderr
    assert not Path("map.nc").exists()


def test_bad_input_gets_one_line(command):
    SCENE.to_netcdf("scene.nc", engine="h5netcdf")
    Path("cut.nc").write_bytes(Path("scene.nc").read_bytes()[:3000])
    Path("t.csv").write_text("a\n1\n")
    for arguments, words in [
        (["scene.nc", "--feature-dims", "time"], "scene.nc: there is no dimension 'time'"),
        (["scene.nc"], "--feature-dims"),
        (["cut.nc", "--feature-dims", "band"], "not a complete"),
        (["t.csv", "--feature-dims", "a"], "it is a table"),
    ]:
        [line] = command("fit", *arguments, "--out", "run", exit_code=2).stderr.splitlines()
        assert words in line


def pixels_in(page):
    """The entries of the palette in the report's picture."""
    png = base64.b64decode(re.search(r'image/png;base64,([^"]+)', page)[1])
    width, height = np.frombuffer(png, ">u4", 2, 16)
    lines = zlib.decompressobj().decompress(png.partition(b"IDAT")[2])
    return np.frombuffer(lines, np.uint8).reshape(height, width + 1)[:, 1:]


def test_the_worked_pipeline_finds_the_cover_and_draws_it(command):
    command("run", PIPELINES / "raster.yaml", "--out", "run")
    command("export", "run", "--out", "cover.nc")
    source, truth = runpy.run_path(str(PIPELINES / "data" / "make_scene.py"))["landscape"]()
    written = xr.load_dataset("cover.nc", decode_coords="all").cluster
    assert written.crs.attrs == source.crs.attrs
    assert written.encoding["grid_mapping"] == "crs"
    assert dclust.metrics.adjusted_rand(truth.ravel(), written) > 0.99
    np.testing.assert_array_equal(written < 0, truth < 0)
    pixels = pixels_in(Path("run/report.html").read_text())
    assert dclust.metrics.adjusted_rand(pixels.ravel(), written.values.ravel() + 1) == 1
    assert "--feature-dims band" in json.loads(Path("run/summary.json").read_text())["command"]
    command("report", "run", "--hide-rows")
    assert "image/png" not in Path("run/report.html").read_text()


class RowNumbers(NoColumns):
    def read(self, start, stop):
        return np.arange(start, stop)


@pytest.mark.parametrize(
    ("dims", "ends", "expected"),
    [
        (["y", "x"], [[90, 10], []], [[0, 2, 4], [10, 12, 14]]),
        (["y", "x"], [[0, 2], []], [[0, 2, 4], [10, 12, 14]]),
        (["lat", "lon"], [[-60, 60], []], [[10, 12, 14], [0, 2, 4]]),
        (["lon", "lat"], [[], [-60, 60]], [[4, 14], [2, 12], [0, 10]]),
    ],
)
def test_a_large_grid_is_thinned_and_north_is_up(monkeypatch, dims, ends, expected):
    monkeypatch.setattr(raster, "MAX_PIXELS", 3)
    data = raster.raster_data({"dims": dims, "shape": [3, 5], "ends": ends}, RowNumbers((15,), 1))
    pixels = np.frombuffer(zlib.decompress(base64.b64decode(data["labels"])), "<i4")
    assert pixels.reshape(-1, data["width"]).tolist() == expected
