"""xarray's objects, plain arrays and array files all become a `Cube` here. No values are read."""

import posixpath
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from dclust.data.options import Notify, ReadOptions, warn
from dclust.data.views import Unpacked, column_of, unpacked
from dclust.engine.arrays import is_lazy
from dclust.engine.block import AnyArray, working_dtype
from dclust.engine.grid import Grid
from dclust.errors import InputError
from dclust.files.credentials import hide
from dclust.files.faults import Snapshot, snapshots_in
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.arrays import (
    XarrayRows,
    array_of,
    is_instance,
    open_array_file,
    rows_of_xarray,
    snapshots_behind,
)
from dclust.io.cubes.rows import CubeRows, Variable, as_dask

_UNNAMED = "values"  # stands for an array that has no name


@dataclass(frozen=True)
class Cube:
    """A cube as it was found, before its variables are chosen."""

    place: str
    described: Any  # an xarray Dataset, for the dimensions, the coordinates and the attributes
    variables: dict[
        str, Variable
    ]  # those that hold numbers, with their fill values and scale factors applied
    snapshots: tuple[Snapshot, ...] = ()  # of the stores behind lazy arrays
    is_lone_array: bool = False
    has_dim_names: bool = True


def load_xarray(place: str) -> Any:
    """Import xarray, or say that it is missing."""
    try:
        import xarray
    except ImportError as error:
        raise InputError(f"{place}: labeled arrays need xarray; pip install xarray") from error
    return xarray


def netcdf_engine(place: str) -> str:
    """Return the name of an installed library with which xarray reads and writes NetCDF-4."""
    if library := next(filter(find_spec, ("h5netcdf", "netCDF4")), None):
        return library.lower()
    raise InputError(f"{place}: NetCDF needs one more package; pip install h5netcdf")


def cube_of_object(source: Any, options: ReadOptions, notify: Notify) -> Cube:
    """Return the cube in an object of xarray, Zarr, NumPy, Dask or h5py."""
    if is_instance(source, "xarray", "DataArray"):
        is_free = source.name is not None and source.name not in source.coords
        return _of_dataset(source.to_dataset(name=source.name if is_free else _UNNAMED), "input")
    if is_instance(source, "xarray", "Dataset"):
        return _of_dataset(source, "input")
    if is_instance(source, "zarr", "Group") and (cube := _of_group(source, None, options, notify)):
        return cube
    return _of_array(*array_of(source, options, notify))


def cube_of_files(files: list[Location], place: str, options: ReadOptions, notify: Notify) -> Cube:
    """Return the cube in one file, or in several that are joined by their coordinates."""
    cubes = [_of_file(file, options, notify) for file in files]
    if len(cubes) == 1:
        return cubes[0]
    xr, parts = load_xarray(place), []
    for cube in cubes:
        own = {name: each for name, each in cube.variables.items() if name in cube.described.data_vars}
        lazy = {
            name: cube.described[name].variable.copy(data=as_dask(each.array)) for name, each in own.items()
        }
        parts.append(xr.Dataset(lazy, cube.described.coords))
    # A file for each date often has that date as a single value.
    single = [name for name in parts[0].coords if all(name in part and not part[name].ndim for part in parts)]
    varying = [
        name
        for name in single
        if not all(part[name].variable.equals(parts[0][name].variable) for part in parts)
    ]
    try:
        joined = xr.combine_by_coords(
            [part.expand_dims(varying[:1]) for part in parts],
            compat="override",
            data_vars="minimal",
            coords="minimal",
            join="exact",
            combine_attrs="drop_conflicts",
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{place}: the files cannot be joined by their coordinates ({hide(error)}); "
            "give files that lie side by side on one grid"
        ) from error
    snapshots = (
        own for cube in cubes for own in (*cube.snapshots, *snapshots_in(tuple(cube.variables.values())))
    )
    return replace(_of_dataset(joined, place), snapshots=tuple(snapshots))


def values_on(grid: Grid, source: Any, place: str) -> AnyArray:
    """Return a map's values as a vector in the order of a grid's rows. It may lack some named dimensions."""
    cube = cube_of_object(source, ReadOptions(), warn)
    name = next(iter(cube.described.data_vars))
    if name not in cube.variables:
        raise InputError(f"{place} is not an array of numbers; give one number for each cell")
    variable, sizes = cube.variables[name], dict(zip(grid.dims, grid.shape, strict=True))
    if not cube.has_dim_names and len(variable.dims) == len(sizes):
        variable = replace(variable, dims=grid.dims)
    if not variable.sizes.items() <= sizes.items():
        raise InputError(f"{place} has the dimensions {variable.sizes}; give those of the rows, {sizes}")
    for dim in set(cube.described.indexes) & set(grid.coordinates.indexes):
        if not cube.described.indexes[dim].equals(grid.coordinates.indexes[dim]):
            raise InputError(f"{place} has other coordinates along {dim!r} than the data; align the two")
    return column_of(CubeRows((variable,), sizes).as_matrix(), 0)


def _numeric(dataset: Any) -> dict[str, Any]:
    """Return the variables and coordinates of an xarray Dataset that are arrays of real numbers."""
    variables = dataset.variables.items()
    return {name: own for name, own in variables if own.ndim and getattr(own.dtype, "kind", "O") in "biuf"}


def _of_dataset(dataset: Any, place: str) -> Cube:
    variables, snapshots = {}, list[Snapshot]()
    dataset = dataset.rename(
        {name: str(name) for name in (*dataset.dims, *dataset.variables) if name != str(name)}
    )
    for name, own in _numeric(dataset).items():
        array = rows_of_xarray(dataset[name])
        if isinstance(array, XarrayRows) or is_lazy(array):
            snapshots += snapshots_behind(array)
        variables[name] = Variable(_decoded(array, own.attrs, f"{place}/{name}"), own.dims)
    return Cube(place, dataset, variables, tuple(snapshots))


def _decoded(array: AnyArray, attributes: dict[str, Any], place: str) -> AnyArray:
    """Apply a mask, and the CF attributes that xarray has left unapplied, as readers of GeoTIFF do."""
    if is_lazy(array) and isinstance(array._meta, np.ma.MaskedArray):  # noqa: SLF001 (Dask has no public name for it)
        dtype = working_dtype(array.dtype)
        array = array.astype(dtype).map_blocks(np.ma.filled, np.nan, meta=np.empty((0,) * array.ndim, dtype))
    view = unpacked(array, {"missing_value": attributes.get("nodata")} | attributes, place)
    if not isinstance(view, Unpacked) or isinstance(array, XarrayRows):
        return view
    if isinstance(array, np.ndarray):
        return view.decode(array)
    return array.map_blocks(replace(view, array=np.empty(0)).decode, dtype=view.dtype)  # type: ignore[arg-type]


def _of_array(array: AnyArray, place: str) -> Cube:
    """Return the cube of a lone array. As in xarray, dimensions without names are dim_0, dim_1 and so on."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place}: the array holds {array.dtype}, not real numbers; convert it")
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    named = getattr(array.array if isinstance(array, Unpacked) else array, "dims", None)
    dims = named or tuple(f"dim_{at}" for at in range(len(array.shape)))
    stand_in = np.broadcast_to(np.zeros((), array.dtype), array.shape)
    described = load_xarray(place).Dataset({_UNNAMED: (dims, stand_in)})
    snapshots = snapshots_behind(array) if is_lazy(array) else ()
    variable = Variable(_decoded(array, {}, place) if is_lazy(array) else array, dims)
    return Cube(
        place, described, {_UNNAMED: variable}, snapshots, is_lone_array=True, has_dim_names=bool(named)
    )


def _of_file(file: Location, options: ReadOptions, notify: Notify) -> Cube:
    if file.is_zarr():
        from dclust.io.formats.zarr import open_node

        node = open_node(file)
        cube = _of_group(node, file, options, notify) if is_instance(node, "zarr", "Group") else None
    elif (head := file.head(4)).startswith(b"CDF"):
        cube = _of_netcdf3(file)
    else:
        cube = _of_hdf5(file, options, notify) if head == b"\x89HDF" else None
    return cube or _of_array(open_array_file(file, options, notify), str(file))


def _group_of(options: ReadOptions) -> str:
    return posixpath.dirname((options.array or options.hints.array or "").strip("/"))


def _of_group(root: Any, file: Location | None, options: ReadOptions, notify: Notify) -> Cube | None:
    """Return the cube in a Zarr group, or None if its arrays do not all have names for their dimensions."""
    from dclust.io.formats.zarr import values_of, zarr_rows

    place, group = str(file or "input"), root.get(_group_of(options)) if _group_of(options) else root
    if not is_instance(group, "zarr", "Group"):
        return None
    arrays = {name: zarr_rows(array, f"{place}/{name}") for name, array in group.arrays()}
    if not arrays or not all(own.dims or not own.shape for own in arrays.values()):
        return None
    consolidated = root.metadata.consolidated_metadata is not None
    with _opened(group.store, place, engine="zarr", group=group.path, consolidated=consolidated) as described:
        return _with_readers(described, place, lambda name: values_of(arrays[name], notify, file))


def _of_hdf5(file: Location, options: ReadOptions, notify: Notify) -> Cube | None:
    """Return the cube in a NetCDF-4 file, or None for an HDF5 file without names for its dimensions."""
    from dclust.io.formats.hdf5 import has_dimensions, open_hdf5

    place, group = str(file), _group_of(options)
    copy, _lease = cache.seekable(file)
    if not has_dimensions(copy, group):
        return None
    engine = netcdf_engine(place)
    extras = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    with ExitStack() as stack:
        source = stack.enter_context(copy.open()) if copy.is_url else copy.url
        described = stack.enter_context(_opened(source, place, engine=engine, group=group or None, **extras))
        return _with_readers(described, place, lambda name: open_hdf5(file, f"{group}/{name}", None, notify))


def _of_netcdf3(file: Location) -> Cube:
    """Return the cube in a file of NetCDF's classic format, whose values xarray reads too."""
    if file.is_url:
        raise InputError(f"{file}: NetCDF3 is read only from a disk; download it, or convert it to NetCDF4")
    snapshot = file.snapshot()
    with _opened(file.url, str(file), engine="scipy") as described:
        return replace(_of_dataset(described, str(file)), snapshots=(snapshot,))


@contextmanager
def _opened(source: Any, place: str, **how: Any) -> Iterator[Any]:
    """Open a file with xarray. Times that it cannot decode stay numbers, and keep their units."""
    xr = load_xarray(place)
    how |= {"decode_timedelta": False, "cache": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            try:
                described = xr.open_dataset(source, **how)
            except (ValueError, ImportError):
                described = xr.open_dataset(source, decode_times=False, **how)
        except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
            raise InputError(
                f"{place}: its coordinates cannot be read ({hide(error)}); check that it is whole"
            ) from error
        with described:
            yield described


def _with_readers(described: Any, place: str, reader_of: Any) -> Cube:
    """Give each variable a reader of dclust's own, and load what else is needed before the file is closed."""
    variables = {name: Variable(reader_of(name), own.dims) for name, own in _numeric(described).items()}
    loaded = {}
    for name, own in described.variables.items():
        if name in described.coords and name in variables and own.ndim > 1:  # as large as a band
            loaded[name] = own.copy(data=as_dask(variables[name].array))
        elif name in described.coords or not own.ndim:
            own.load()
    return Cube(place, described.assign_coords(loaded), variables)
