"""A small raster with three kinds of cover, and its rows as one would stack them by hand."""

import numpy as np
import xarray as xr

BANDS = ["blue", "green", "red", "nir"]


def scene(seed=0, height=13, width=17):
    """The pixel at (2, 3) has no values, and that at (4, 5) lacks one."""
    rng = np.random.default_rng(seed)
    spectra = np.array([[1.0, 2, 1, 9], [5, 5, 6, 5], [2, 1, 0, 0]])
    values = (spectra[rng.integers(3, size=(height, width))] + rng.normal(0, 1.5, (height, width, 4))).round(
        2
    )
    values[2, 3], values[4, 5, 1] = np.nan, np.nan
    y, x = 500.0 - 10 * np.arange(height), 30.0 + 10 * np.arange(width)
    coordinates = {
        "band": BANDS,
        "y": ("y", y, {"units": "m"}),
        "x": x,
        "lat": (("y", "x"), y[:, None] + x / 100),
    }
    return xr.DataArray(values.transpose(2, 0, 1).copy(), coordinates, ("band", "y", "x"), "reflectance")


def by_hand(array, features=("band",)):
    values = array.transpose(..., *features).values
    return values.reshape(-1, np.prod([array.sizes[dim] for dim in features]))
