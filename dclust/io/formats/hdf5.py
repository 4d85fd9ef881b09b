"""This reader takes a range of rows from an array in an HDF5 or NetCDF-4 file.

`open_hdf5` chooses the array and follows links to it. It also checks that the source files of a virtual
dataset are all there, since HDF5 would read an absent one as the fill value without an error.
"""

import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from dclust.data.options import Notify, choose_array
from dclust.data.views import helper_names, unpacked
from dclust.engine.block import Array, StoredArray
from dclust.engine.grid import Box
from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location
from dclust.io.cache import seekable
from dclust.io.other_formats import HEAD_BYTES, refuse_other_format

_NETCDF_DEFAULT_FILL = 9.969209968386869e36  # what NetCDF reads where no float was written
_ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset")


@dataclass(frozen=True)
class Hdf5Rows:
    """An array in an HDF5 file. Each read opens the file anew, so this object can be sent to workers."""

    location: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    other_files: tuple[str, ...] = ()  # the source files of a virtual dataset
    snapshots: tuple[Snapshot, ...] = ()
    lease: object = None  # keeps a downloaded copy in the cache

    @property
    def chunk_rows(self) -> int:
        return self.chunks[0]

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`."""
        return self.read_box((slice(start, stop),))

    def read_box(self, box: Box) -> Array:
        """Return the values in a range along each axis."""
        for path in self.other_files:
            if not os.path.isfile(path):  # HDF5 would read the fill value
                raise InputError(
                    f"{self.location}: a worker cannot reach {path}; use a place that all workers share"
                )
        with opened(self.location) as file:
            return np.asarray(file[self.name][box])


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    """Open an HDF5 file for reading, and turn h5py's errors into InputError."""
    try:
        with ExitStack() as stack:
            source = stack.enter_context(location.open()) if location.is_url else location.url
            yield stack.enter_context(_open_file(source))
    except BlockingIOError as error:
        raise InputError(f"{location}: another program is writing it; try again when it is closed") from error
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{location}: not a complete HDF5 file ({location.hide(error)}); "
            "copy it again, to a place that all workers share"
        ) from error


def _open_file(source: Any) -> Any:
    try:
        return h5py.File(source, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" not in str(error).lower():
            raise
    return h5py.File(source, "r", locking=False)  # the file system has no locks


def open_hdf5(location: Location, name: str | None, default: str | None, notify: Notify) -> StoredArray:
    """Open the array `name`, or choose one, with a preference for `default`. CF attributes are applied."""
    place, is_remote = str(location), location.is_url
    head = location.head(HEAD_BYTES)
    # MATLAB's newer files are HDF5, but with rows and columns exchanged. A user who names one knows.
    if name is None or not head.startswith(b"MATLAB 7.3"):
        refuse_other_format(head, place)
    location, lease = seekable(location)
    snapshot = location.snapshot()
    with opened(location) as file:
        name = name and name.strip("/")
        if name is None or not isinstance(_follow(file, name, place, is_remote), h5py.Dataset):
            name = _choose(file, name, place, default, notify, is_remote)
        array = file[name]
        if not array.shape:
            raise InputError(f"{place}: {name!r} is a single value; choose an array with --array NAME")
        if is_remote and (array.external or any(each.file_name != "." for each in _virtual_sources(array))):
            raise _needs_other_files(place, name)
        others = sorted(set(_files_behind(array, f"{place}/{name}")) - {file.filename})
        snapshots = (snapshot, *(replace(Location.of(path).snapshot(), linked_path=path) for path in others))
        chunks = array.chunks or (1,) * array.ndim
        rows = Hdf5Rows(location, name, array.shape, array.dtype, chunks, tuple(others), snapshots, lease)
        attributes = {key: array.attrs[key] for key in _ATTRIBUTES if key in array.attrs}
        if array.dtype.kind == "f" and float(array.fillvalue) == _NETCDF_DEFAULT_FILL:
            attributes.setdefault("_FillValue", _NETCDF_DEFAULT_FILL)
        return unpacked(rows, attributes, f"{place}/{name}")


def has_dimensions(location: Location, group: str) -> bool:
    """Tell whether the arrays in a group of the file have named dimensions, as those of NetCDF do."""
    with opened(location) as file:
        items = file.get(group or "/")
        arrays = (items.get(name) for name in items) if isinstance(items, h5py.Group) else ()
        return any(isinstance(array, h5py.Dataset) and "DIMENSION_LIST" in array.attrs for array in arrays)


def _choose(
    file: Any, name: str | None, place: str, default: str | None, notify: Notify, is_remote: bool
) -> str:
    """Return the path of the array to read. Coordinates of other arrays are not candidates."""
    if name is None and default and isinstance(_follow(file, default, place, is_remote), h5py.Dataset):
        return default
    items = _items(file, place, is_remote)
    if any("pandas_type" in item.attrs for item in items.values()) and name is None:
        raise InputError(f"{place}: pandas wrote it in a layout of its own; save the frame as Parquet")
    arrays = {path: item for path, item in items.items() if isinstance(item, h5py.Dataset) and item.shape}
    coordinates = {path for path, array in arrays.items() if array.is_scale and array.ndim == 1}
    for path, array in arrays.items():
        coordinates |= {posixpath.join(posixpath.dirname(path), own) for own in helper_names(array.attrs)}
    shapes = {path: array.shape for path, array in arrays.items()}
    return choose_array(shapes, name, place, None, notify, coordinates)


def _items(file: Any, place: str, is_remote: bool) -> dict[str, Any]:
    """Return each group and dataset that links lead to, once, by a path of hard links if it has one."""
    paths = {file: ""}
    waiting = [(False, key) for key in sorted(file, reverse=True)]
    while waiting:
        is_linked, path = waiting.pop()
        if not is_linked and not isinstance(file.get(path, getlink=True), h5py.HardLink):
            waiting.insert(0, (True, path))
        elif (item := _follow(file, path, place, is_remote)) is not None and item not in paths:
            paths[item] = path
            if isinstance(item, h5py.Group):
                waiting += [(False, f"{path}/{key}") for key in sorted(item, reverse=True)]
    return {path: item for item, path in paths.items() if path}


def _follow(file: Any, path: str, place: str, is_remote: bool, depth: int = 0) -> Any:
    """Return what a path names, or None if it names nothing. A link that leads nowhere is an error."""
    item = file
    for key in filter(None, path.split("/")):
        if not isinstance(item, h5py.Group) or (link := item.get(key, getlink=True)) is None:
            return None
        # In a file that is read through Python, HDF5 would take the same file for the other one.
        if is_remote and isinstance(link, h5py.ExternalLink):
            raise _needs_other_files(place, path)
        if is_remote and isinstance(link, h5py.SoftLink) and depth < 16:
            _follow(file, posixpath.join(item.name, link.path), place, is_remote, depth + 1)
        try:
            item = item[key]
        except (KeyError, OSError, RuntimeError) as error:
            if isinstance(link, h5py.HardLink):
                raise
            target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
            raise InputError(
                f"{place}: {path!r} is a link to {target}, which cannot be opened; "
                "restore that, or choose another array with --array NAME"
            ) from error
    return item


def _needs_other_files(place: str, name: str) -> InputError:
    return InputError(
        f"{place}: {name!r} lies in other files, which cannot be followed from a URL; download them all"
    )


def _virtual_sources(array: Any) -> list[Any]:
    return list(array.virtual_sources()) if array.is_virtual else []


def _files_behind(array: Any, place: str, above: tuple[Any, ...] = ()) -> Iterator[str]:
    """Yield the files that hold a dataset's values. HDF5 reads an absent virtual source as the fill value."""
    if array in above:
        raise InputError(f"{place}: the virtual dataset is its own source; write it again")
    yield (own := array.file.filename)
    for source in _virtual_sources(array):
        if "%b" in source.file_name + source.dset_name:  # a numbered series, which is as long as it is found
            continue
        file_name, name = (text.replace("%%", "%") for text in (source.file_name, source.dset_name))
        with ExitStack() as stack:
            path = own if file_name == "." else _find_source(file_name, own)
            file = array.file if file_name == "." else path and stack.enter_context(opened(Location.of(path)))
            if not isinstance(found := file.get(name) if file else None, h5py.Dataset):
                raise InputError(
                    f"{place}: its rows come from {name} in {path or file_name}, which is absent; "
                    "copy the source files of a virtual dataset along with it"
                )
            if _is_too_small(found, source):
                raise InputError(f"{place}: its source {name} in {path} lacks rows; copy that file again")
            yield from _files_behind(found, place, (*above, array))


def _is_too_small(found: Any, source: Any) -> bool:
    """Tell whether a source dataset lacks some of the values that a virtual dataset takes from it."""
    try:
        if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(found.size < source.vspace.get_select_npoints())
        _, last = source.src_space.get_select_bounds()
    except (RuntimeError, ValueError, TypeError):  # a selection without an end
        return False
    return any(length <= index < 2**62 for index, length in zip(last, found.shape, strict=False))


def _find_source(name: str, virtual_file: str) -> str | None:
    """Look for a source file where HDF5 does."""
    folder = os.path.dirname(virtual_file)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    relative = os.path.basename(name) if os.path.isabs(name) else name
    paths = [name] * os.path.isabs(name) + [os.path.join(prefix, relative) for prefix in prefixes if prefix]
    paths += [os.path.join(folder, relative), relative]
    paths.append(os.path.join(os.path.dirname(os.path.realpath(virtual_file)), relative))
    return next((os.path.abspath(path) for path in paths if os.path.isfile(path)), None)
