"""Draw scene.nc: a synthetic landscape in six bands, packed as integers, with a masked cloud."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

BANDS = ["blue", "green", "red", "nir", "swir1", "swir2"]
SPECTRA = {
    "water": [0.06, 0.05, 0.03, 0.02, 0.01, 0.01],
    "field": [0.05, 0.10, 0.08, 0.48, 0.26, 0.13],
    "forest": [0.03, 0.05, 0.03, 0.28, 0.12, 0.05],
    "rock": [0.15, 0.19, 0.24, 0.29, 0.36, 0.31],
}
HEIGHT, WIDTH = 64, 96


def landscape():
    """Return the scene, and the true cover of each pixel, which is -1 under the cloud."""
    rng = np.random.default_rng(0)
    elevation = gaussian_filter(rng.normal(size=(HEIGHT, WIDTH)), 7)
    cover = np.digitize(elevation, np.quantile(elevation, [0.2, 0.55, 0.85]))
    values = np.array(list(SPECTRA.values()))[cover] + rng.normal(0, 0.015, (HEIGHT, WIDTH, len(BANDS)))
    down, across = np.indices(cover.shape)
    cloud = (down - 16) ** 2 + (across - 70) ** 2 / 3 < 40
    values[cloud], cover[cloud] = np.nan, -1
    coordinates = {
        "band": BANDS,
        "y": ("y", 5_200_000.0 - 30 * np.arange(HEIGHT), {"units": "m"}),
        "x": ("x", 400_000.0 + 30 * np.arange(WIDTH), {"units": "m"}),
    }
    variables = {
        "reflectance": (("band", "y", "x"), np.moveaxis(values, 2, 0), {"grid_mapping": "crs"}),
        "crs": ((), 0, {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 9.0}),
    }
    return xr.Dataset(variables, coordinates), cover


if __name__ == "__main__":
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -9999, "zlib": True, "shuffle": True}
    landscape()[0].to_netcdf(Path(__file__).with_name("scene.nc"), encoding={"reflectance": packing})
