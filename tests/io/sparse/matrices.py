"""Sparse matrices for tests, and writers of the formats that no library here writes."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

from dclust.engine.ranges import RangeReader
from dclust.engine.sources import with_known_lengths

# As `VectorUDT.sqlType` in Spark's source declares it.
SPARK_VECTOR = pa.struct(
    [
        pa.field("type", pa.int8(), nullable=False),
        pa.field("size", pa.int32()),
        pa.field("indices", pa.list_(pa.field("element", pa.int32(), nullable=False))),
        pa.field("values", pa.list_(pa.field("element", pa.float64(), nullable=False))),
    ]
)


def topics(n_rows, width, n_topics=3, per_row=8, seed=0):
    """Return counts in which each topic favors its own columns, and each row's topic.

    The first and the last column hold a value, so that a text file shows the width. Row 5 is empty.
    """
    rng, span = np.random.default_rng(seed), width // n_topics
    labels = rng.integers(n_topics, size=n_rows)
    columns = rng.integers(min(span, 12), size=(n_rows, per_row)) + span * labels[:, None]
    columns[0, :2] = 0, width - 1
    values = rng.integers(1, 4, columns.shape) * (np.arange(n_rows) != 5)[:, None]
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), per_row)
    matrix = sparse.coo_array(
        (values.ravel() * 1.0, (rows, columns.ravel().astype(np.int32))), (n_rows, width)
    )
    matrix = matrix.tocsr()
    matrix.eliminate_zeros()
    return matrix, labels


def rows_of(dataset, block_rows=37):
    """Return what a fit would read of a dataset, as a dense array."""
    table = with_known_lengths(dataset.table)
    blocks = RangeReader(table, block_rows, 0, 1, None).blocks(0, table.n_rows)
    return np.vstack([block.densified().numeric for block in blocks])


def spark_vectors(matrix, dense_every=0):
    """Return the rows as Spark serializes them, with some of them as dense vectors."""

    def vector(at):
        own = slice(matrix.indptr[at], matrix.indptr[at + 1])
        if dense_every and at % dense_every == 0:
            return {"type": 1, "values": matrix[[at]].toarray()[0]}
        return {
            "type": 0,
            "size": matrix.shape[1],
            "indices": matrix.indices[own],
            "values": matrix.data[own],
        }

    return [vector(at) for at in range(matrix.shape[0])]


def write_spark(path, vectors, row_group_size=50, **others):
    table = pa.table({**others, "features": pa.array(vectors, SPARK_VECTOR)})
    parquet.write_table(table, path, row_group_size=row_group_size)
