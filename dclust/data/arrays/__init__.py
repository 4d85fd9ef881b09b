"""Plain arrays as input: NumPy, Dask, Zarr, .npy and .npz."""
