"""Plain arrays as input: NumPy, Dask, Zarr, .npy, .npz and HDF5."""
