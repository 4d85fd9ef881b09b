"""Sparse matrices are read from scipy's objects, from its .npz files and from Matrix Market files."""

import zipfile
import zlib
from typing import Any

import numpy as np
from scipy import io, sparse

from dclust.data.matrix import MatrixLimits, Values, check_shape
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.cache import seekable
from dclust.io.formats.npy import SPARSE_MEMBERS
from dclust.io.formats.streams import Payload


def as_graph(given: Any, limits: MatrixLimits, place: str) -> Values:
    """Check a scipy sparse matrix, and return it in the form that methods take: CSR, with float64 values.

    Repeated entries add up, as everywhere in scipy.
    """
    check_shape(given.shape, place)
    limits.check(given.shape[0], place, is_sparse=True)
    _check_real(given.dtype, place)
    try:
        if given.format in ("csr", "csc", "bsr"):  # nothing else checks their indices
            (given := given.copy()).check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"{place}: the sparse matrix is damaged ({error}); make it again") from error
    graph = sparse.csr_array(given.astype(np.float64, copy=False).tocsr())
    graph.sum_duplicates()
    return graph


def _check_real(dtype: np.dtype[Any], place: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{place}: the matrix holds {dtype}, not real numbers; convert it")


def read_npz(file: Location, limits: MatrixLimits) -> Values | None:
    """Read a file that `scipy.sparse.save_npz` wrote. Return None for any other .npz archive."""
    copy, _lease = seekable(file)
    try:
        with copy.open() as stream:
            with zipfile.ZipFile(stream) as archive:
                if not SPARSE_MEMBERS.issubset(archive.namelist()):
                    return None
                with archive.open("shape.npy") as member:
                    count = int(np.load(member, allow_pickle=False).max())
            limits.check(count, str(file), is_sparse=True)
            stream.seek(0)
            stored = sparse.load_npz(stream)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file}: not a complete .npz archive ({error}); save or copy it again") from error
    return as_graph(stored, limits, str(file))


def read_market(payload: Payload, limits: MatrixLimits) -> Values:
    """Read a Matrix Market file. The result is a dense array if the file is dense."""
    place = str(payload)
    try:
        with payload.open() as stream:
            sizes = next(line for line in iter(stream.readline, b"") if line.strip()[:1] not in b"%").split()
        shape = int(sizes[0]), int(sizes[1])
        check_shape(shape, place)
        limits.check(shape[0], place, is_sparse=len(sizes) > 2)
        with payload.open() as stream:
            stored = io.mmread(stream)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError, StopIteration, MemoryError) as error:
        raise InputError(
            f"{place}: not a complete Matrix Market file ({error}); correct it, or write it again"
        ) from error
    _check_real(stored.dtype, place)
    return as_graph(stored, limits, place) if sparse.issparse(stored) else stored.astype(np.float64)
