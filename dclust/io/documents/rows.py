"""Documents are presented to the engine as a stored array of sparse rows, which are made as they are read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from dclust.data.dataset import Schema
from dclust.engine.block import Array
from dclust.files.locations import Location
from dclust.io.documents.storage import Documents, ParquetDocuments
from dclust.io.documents.words import Texts, words_in

_BYTES_PER_TERM = 6  # a word and a space; a long document has fewer terms, as its words repeat


@dataclass(frozen=True, eq=False)
class TermRows:
    """These are the TF-IDF rows of some documents.

    A term that a document has n times gets 1 + ln(n) times its weight in the vocabulary, and the row is then
    brought to unit length. A document without a term is a row of zeros.
    """

    documents: Documents
    terms: Texts
    weights: Array
    chunk_rows = 1
    dtype = np.dtype(np.float32)

    @classmethod
    def of(cls, documents: Documents, schema: Schema) -> "TermRows":
        """Return the rows of the documents in the terms of a schema that has a vocabulary."""
        assert schema.vocabulary
        kind: type[TermRows] = TermRowsInGroups if isinstance(documents, ParquetDocuments) else cls
        return kind(documents, pa.array(schema.columns, pa.string()), np.array(schema.vocabulary.weights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.documents.n_rows, len(self.terms)

    @property
    def values_per_row(self) -> float:
        """About how many terms a document has."""
        return min(max(self.documents.row_bytes / _BYTES_PER_TERM, 1), len(self.terms))

    @property
    def locations(self) -> tuple[Location, ...]:
        """What every worker must be able to read."""
        return self.documents.locations

    @property
    def lease(self) -> object:
        """What keeps the documents in the parse cache, or None if they lie elsewhere."""
        return getattr(self.documents, "lease", None)

    def read(self, start: int, stop: int) -> Any:
        """Return the rows from `start` up to `stop`, as a CSR array."""
        pieces = list(map(self._weighed, self.documents.pieces(start, stop)))
        return sparse.vstack(pieces or [sparse.csr_array((0, len(self.terms)), dtype=self.dtype)], "csr")

    def _weighed(self, texts: Texts) -> Any:
        counts = words_in(texts).counts(self.terms)
        # Rounding the logarithm to float32 hides its last bits, in which machines differ.
        values = (1 + np.log(counts.data, dtype=np.float64)).astype(np.float32) * self.weights[counts.indices]
        rows = np.repeat(np.arange(len(texts)), np.diff(counts.indptr))
        values /= np.sqrt(np.bincount(rows, values * values))[rows]
        return sparse.csr_array((values.astype(self.dtype), counts.indices, counts.indptr), counts.shape)


@dataclass(frozen=True, eq=False)
class TermRowsInGroups(TermRows):
    """These are the rows of documents in Parquet files, which are best read from the start of a row group."""

    documents: ParquetDocuments

    @property
    def group_starts(self) -> Array:
        return self.documents.starts[:-1]

    @property
    def open_bytes(self) -> int:
        return self.documents.open_bytes
