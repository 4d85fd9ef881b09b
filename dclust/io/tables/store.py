"""A parsed table is stored as a Zarr group, both in the parse cache and by `dclust convert`.

The group holds up to three arrays, each only if the table has such columns: `numbers` (NaN is missing),
`codes` (the int32 codes of categories; -1 is missing) and `weights`. A chunk holds whole rows. The group's
attribute `dclust` describes the arrays, and is written last, so a store without it is unfinished.
"""

import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Self, cast

import numpy as np
import zarr

from dclust.data.dataset import Schema
from dclust.data.views import NoColumns
from dclust.engine.block import Array, BlockFormat, Table
from dclust.engine.progress import current_progress
from dclust.engine.settings import MIB, memory_budget
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import MISMATCH_ERRORS, SCHEMA_SHAPE, Optional, check_shape
from dclust.files.locations import Location
from dclust.io.formats.zarr import ZarrRows, snapshot_of
from dclust.io.parsed import ParsedDataset
from dclust.io.tables.batch import in_order

FORMAT_VERSION = 1
# The shape that the attribute `dclust` must have, which is checked when a store is opened.
_COLUMN = {
    "name": str,
    "kind": str,
    "missing": int,
    "mean": int | float | None,
    "used": bool,
    "left_out": str | None,
    "n_categories": Optional(int),
    "unit": Optional(str),
}
_SHAPE = {
    "n_rows": range(1, 2**63),
    "schema": SCHEMA_SHAPE,
    "weighted": bool,
    "tabular": bool,
    "notices": [str],
    "report": {"columns": Optional([_COLUMN])},
}

EncodedRows = dict[str, Array]  # consecutive rows of each array


@dataclass(frozen=True)
class Contents:
    """The description of a parsed table, which is stored in the group's attribute `dclust`."""

    n_rows: int
    schema: Schema
    weighted: bool
    tabular: bool
    notices: tuple[str, ...] = ()
    report: dict[str, Any] = field(default_factory=dict)  # what `inspect` shows

    def forms(self, dtype: Any = np.float64) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        """Return the shape of a row and the dtype, for each array that the table has."""
        forms = {
            "numbers": ((len(self.schema.numeric),), np.dtype(dtype)),
            "codes": ((len(self.schema.categorical),), np.dtype(np.int32)),
            "weights": (() if self.weighted else (0,), np.dtype(np.float64)),
        }
        return {name: form for name, form in forms.items() if math.prod(form[0])}

    def table(self, arrays: dict[str, Any], place: str) -> Table:
        """Return the engine's Table of these arrays, which may be in memory or stored."""
        numbers, codes = arrays.get("numbers"), arrays.get("codes")
        if numbers is None:
            shape = (self.n_rows, 0)
            numbers = NoColumns(shape, codes.chunk_rows) if isinstance(codes, ZarrRows) else np.empty(shape)
        return Table(numbers, codes, arrays.get("weights"), BlockFormat(place, self.schema.numeric))


def gather(contents: Contents, batches: Iterable[EncodedRows], place: str) -> Table:
    """Collect the encoded batches into a Table in memory."""
    return contents.table(next(_regrouped(batches, contents.forms(), contents.n_rows), (0, {}))[1], place)


def write_store(
    location: Location,
    contents: Contents,
    batches: Iterable[EncodedRows],
    *,
    compress: bool,
    dtype: Any = np.float64,
) -> None:
    """Write the encoded batches as a new Zarr group."""
    store = NewStore.create(location, contents, compress=compress, dtype=dtype)
    for written in store.write(batches, 0, threads=2):
        current_progress().advance(written)
    store.finish()


@dataclass(frozen=True)
class NewStore:
    """A store whose rows are being written, by one process or by several."""

    location: Location
    contents: Contents
    arrays: dict[str, Any]
    chunk_rows: int

    @classmethod
    def create(
        cls, location: Location, contents: Contents, *, compress: bool, dtype: Any = np.float64
    ) -> Self:
        """Create the group and its arrays, with chunks of at most about 8 MiB."""
        forms = contents.forms(dtype)
        row_bytes = sum(math.prod(shape) * kind.itemsize for shape, kind in forms.values()) or 1
        chunk_rows = min(max(int(min(8 * MIB, memory_budget() / 32)) // row_bytes, 1), contents.n_rows)

        def create_arrays() -> dict[str, Any]:
            group = _open_group(location, "w")
            return {
                name: group.create_array(
                    name,
                    shape=(contents.n_rows, *shape),
                    dtype=kind,
                    chunks=(chunk_rows, *shape),
                    compressors="auto" if compress else None,
                    fill_value={"f": np.nan, "i": -1}.get(kind.kind, 0),
                    config={"write_empty_chunks": True},
                )
                for name, (shape, kind) in forms.items()
            }

        return cls(location, contents, location.retrying(create_arrays), chunk_rows)

    def write(self, batches: Iterable[EncodedRows], first: int, threads: int) -> Iterator[int]:
        """Write rows from `first` on, where a chunk starts, and yield the number of rows of each chunk."""
        forms = {name: (array.shape[1:], array.dtype) for name, array in self.arrays.items()}
        chunks = _regrouped(batches, forms, self.chunk_rows)
        return in_order((partial(self._write_chunk, first + start, rows) for start, rows in chunks), threads)

    def _write_chunk(self, start: int, rows: EncodedRows) -> int:
        """Write one chunk of each array, beginning at row `start`, and return its number of rows."""
        for name, values in rows.items():
            array, span = self.arrays[name], slice(start, start + len(values))
            is_raw = not array.compressors and values.shape == array.chunks and sys.byteorder == "little"
            if self.location.is_url or not is_raw:
                self.location.retrying(partial(array.__setitem__, span, values))
            else:  # such a chunk is its bytes, which Zarr would copy twice on the way
                index = (start // len(values), 0)[: values.ndim]
                file = self.location / name / array.metadata.encode_chunk_key(index)
                file.parent.mkdir()
                write_atomically(file, cast(bytes, values.data), sync=False)
        return len(values)

    def finish(self) -> None:
        """Write the description, which makes the store whole."""
        contents = self.contents
        described = {"format_version": FORMAT_VERSION, **vars(contents), "schema": vars(contents.schema)}
        self.location.retrying(lambda: _open_group(self.location, "r+").attrs.update(dclust=described))


def _open_group(location: Location, mode: Literal["w", "r+"]) -> zarr.Group:
    return zarr.open_group(
        location.url, mode=mode, zarr_format=3, storage_options=location.storage_options or None
    )


def _regrouped(
    batches: Iterable[EncodedRows], forms: dict[str, Any], size: int
) -> Iterator[tuple[int, EncodedRows]]:
    """Cut the batches anew into chunks of `size` rows, and yield each with the index of its first row."""
    start, filled, chunk = 0, 0, EncodedRows()
    for batch in batches:
        taken, length = 0, len(batch[next(iter(forms))]) if forms else 0  # a table of documents has none
        while taken < length:
            chunk = chunk or {name: np.empty((size, *shape), kind) for name, (shape, kind) in forms.items()}
            count = min(size - filled, length - taken)
            for name, values in chunk.items():
                values[filled : filled + count] = batch[name][taken : taken + count]
            taken, filled = taken + count, filled + count
            if filled == size:
                yield start, chunk
                start, filled, chunk = start + size, 0, EncodedRows()
    if filled:
        yield start, {name: values[:filled] for name, values in chunk.items()}


def is_table_store(node: Any) -> bool:
    """Tell whether a Zarr node is a table that dclust stored."""
    return isinstance(node, zarr.Group) and "dclust" in node.attrs


def read_store(group: Any, location: Location, place: str, lease: object = None) -> tuple[Contents, Table]:
    """Check a stored table, and return its description and its arrays, without reading their rows.

    `lease` is kept alive for as long as the arrays are, which keeps a cache entry from being evicted.
    """
    try:
        stored = group.attrs["dclust"]
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{place}: it is in format {version}, and this dclust reads up to {FORMAT_VERSION}; "
                "upgrade dclust, or convert the table again"
            )
        check_shape(stored, _SHAPE)
        schema = Schema.from_json(stored["schema"])
        flags = stored["weighted"], stored["tabular"]
        contents = Contents(stored["n_rows"], schema, *flags, tuple(stored["notices"]), stored["report"])
        arrays = {name: group[name] for name in contents.forms()}
        shapes = {name: (contents.n_rows, *shape) for name, (shape, _) in contents.forms().items()}
        whole = all(
            array.shape == shapes[name] and _has_all_chunks(array, location) for name, array in arrays.items()
        )
    except InputError:
        raise
    except (RecursionError, *MISMATCH_ERRORS):
        whole = False
    if not whole:
        raise InputError(
            f"{place}: parts of the converted table are missing or damaged; copy or convert it again"
        )
    changed = f"{place}: its parsed copy in the cache was deleted or changed while in use; start again"
    rows = {
        name: ZarrRows(
            array, place, lease, snapshot_of(array, place, location, changed if lease else None), True
        )
        for name, array in arrays.items()
    }
    return contents, contents.table(rows, place)


def _has_all_chunks(array: Any, location: Location) -> bool:
    """Tell whether no chunk file is lost. Zarr would read a lost one as rows without values."""
    if location.is_web:  # cannot be listed
        return True
    return bool(len((location / array.path / "c").files()) >= array.nchunks)


def parsed_dataset(contents: Contents, table: Table) -> ParsedDataset:
    """Return the Dataset of a parsed table."""
    return ParsedDataset(
        table, contents.schema, contents.tabular, contents.notices, parse_report=contents.report
    )
