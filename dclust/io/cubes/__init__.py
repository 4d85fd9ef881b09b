"""A cube is an array of any number of dimensions, or a set of such variables, with names for the dimensions.

The user's *feature dimensions* and the variables become columns, and the cells of the other dimensions become
rows, in C order. So a fit gives the labels that the same rows would get if they were stacked by hand.

1. `sources` brings xarray's objects, plain arrays and files to one form, a `Cube`.
2. `open` chooses its variables, names the columns, and makes the Dataset, whose table has a `Grid`.
3. `rows` reads a range of rows from the variables, whatever their chunks, and their coordinates.
4. `maps` writes results back on the grid, as NetCDF or Zarr.

xarray reads and writes names and coordinates. The values in a file are read by `dclust.io.formats`.
"""
