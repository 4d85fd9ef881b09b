"""The batches of a query's result become one Arrow file, with one type for each column, and a digest.

The types may change from batch to batch: in SQLite any cell may have any type, and PostgreSQL's NUMERIC holds
whole numbers and fractions of any length.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.errors import InputError
from dclust.io.tables.batch import Cells
from dclust.io.tables.cells import as_text, is_list, is_numeric


def write_result(batches: Iterable[Any], path: Path, place: str) -> str:
    """Write record batches as an Arrow file, and return a digest of its values in their order."""
    pieces, schemas = list[Path](), []
    for schema, alike in groupby(filter(len, batches), lambda batch: batch.schema):
        pieces.append(path.with_name(f"piece-{len(pieces)}"))
        schemas.append(schema)
        digest = _write(pieces[-1], schema, alike)
    if not pieces:
        raise InputError(f"{place}: the query gives no rows; check its conditions")
    if len(pieces) == 1:
        pieces[0].rename(path)
        return digest
    kinds = map(_common_type, zip(*(schema.types for schema in schemas), strict=True))
    common = pa.schema(zip(schemas[0].names, kinds, strict=True))
    return _write(path, common, (batch for piece in pieces for batch in _converted(piece, common)))


def _common_type(kinds: Iterable[Any]) -> Any:
    """Return a type that holds the values of all these. Text is later read as the cells of a CSV file are."""
    present = set(kinds) - {pa.null()}
    if len(present) > 1:
        return pa.float64() if all(map(is_numeric, present)) else pa.string()
    return next(iter(present), pa.null())


def _converted(piece: Path, schema: Any) -> Iterator[Any]:
    """Yield the batches of a file in these types, and then remove it."""
    with pa.OSFile(str(piece)) as file:
        reader = pa.ipc.open_file(file)
        for batch in map(reader.get_batch, range(reader.num_record_batches)):
            columns = [
                as_text(cells) if kind == pa.string() else cells.cast(kind, safe=False)
                for cells, kind in zip(batch.columns, schema.types, strict=True)
            ]
            yield pa.record_batch(columns, schema=schema)
    piece.unlink()


def _write(path: Path, schema: Any, batches: Iterable[Any]) -> str:
    digest = _Digest()
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.OSFile(str(path), "wb") as sink, pa.ipc.new_file(sink, schema, options=options) as writer:
        for batch in batches:
            writer.write_batch(batch)
            for position, cells in enumerate(batch.columns):
                digest.add(str(position), cells)
    return digest.finish(schema)


class _Digest:
    """A digest of a table's values. It depends neither on where batches end nor on what lies under a null."""

    def __init__(self) -> None:
        self._parts: dict[str, Any] = defaultdict(hashlib.sha256)

    def add(self, key: str, cells: Cells) -> None:
        """Add the next cells of the column that `key` stands for."""
        if isinstance(cells.type, pa.BaseExtensionType):
            cells = cells.storage
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        self._update(f"{key} nulls", cells.is_null())
        cells, kind = cells.drop_null(), cells.type
        if not len(cells):
            return
        if is_list(kind):
            self._update(f"{key} lengths", pc.list_value_length(cells))
            self.add(f"{key} items", cells.flatten())
        elif pa.types.is_struct(kind):
            for position, member in enumerate(cells.flatten()):
                self.add(f"{key}.{position}", member)
        elif pa.types.is_boolean(kind):
            self._update(key, cells)
        elif pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
            size = kind.byte_width
            self._parts[key].update(cells.buffers()[1].slice(size * cells.offset, size * len(cells)))
        else:
            texts = (as_text(cells) if pa.types.is_nested(kind) else cells).cast(pa.large_binary())
            bounds = np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
            self._parts[f"{key} lengths"].update(np.diff(bounds))
            self._parts[key].update(memoryview(texts.buffers()[2] or b"")[bounds[0] : bounds[-1]])

    def _update(self, key: str, cells: Cells) -> None:
        self._parts[key].update(cells.to_numpy(zero_copy_only=False).tobytes())

    def finish(self, schema: Any) -> str:
        """Return the digest of all that was added, with the names and types of the columns."""
        parts = sorted((key, part.hexdigest()) for key, part in self._parts.items())
        return hashlib.sha256(repr([schema.names, list(map(str, schema.types)), parts]).encode()).hexdigest()[
            :24
        ]
