"""Sparse blocks, from every kind of array, against SciPy's own dense rows."""

import pickle
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from dclust.engine.block import BlockFormat, Table, densified, joined
from dclust.engine.executor import Checkpoint, Executor
from dclust.engine.per_row import Gather, lazily
from dclust.engine.sampling import InPieces, Sample, distinct
from dclust.engine.sparse import MAX_DENSIFIED_COLUMNS, RawRows, SparseRows, raw_rows
from dclust.engine.tasks import form_block
from dclust.errors import InputError
from dclust.pipeline.run_folder import _decode, _encode


def untidy(n_rows=200, width=300, dtype=np.float64, seed=0):
    """Return a matrix with unsorted and repeated 64-bit indices, stored zeros and empty rows."""
    rng = np.random.default_rng(seed)
    indptr = np.append(0, np.cumsum(rng.integers(0, 20, n_rows) * (rng.random(n_rows) < 0.9)))
    matrix = sparse.csr_array((n_rows, width), dtype=dtype)
    matrix.indptr, matrix.indices = indptr, rng.integers(0, width, indptr[-1])
    matrix.data = rng.integers(-2, 3, indptr[-1]).astype(dtype)
    return matrix


def block_of(matrix, **form):
    return form_block(BlockFormat(**form), 0, (matrix, None, None), check=True)


@dataclass(frozen=True)
class Stored:
    matrix: object
    chunk_rows: int
    values_per_row: float = 10.0

    shape = property(lambda self: self.matrix.shape)
    dtype = property(lambda self: self.matrix.dtype)

    def read(self, start, stop):
        return raw_rows(self.matrix, start, stop)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int8, bool])
def test_untidy_rows_become_canonical_and_the_input_stays(dtype):
    matrix = untidy(dtype=dtype)
    before = pickle.dumps((matrix.indptr, matrix.indices, matrix.data))
    rows = SparseRows.of(matrix)
    assert pickle.dumps((matrix.indptr, matrix.indices, matrix.data)) == before
    np.testing.assert_array_equal(rows.dense(), matrix.toarray())
    for ours, expected in zip(rows.arrays, SparseRows.from_dense(rows.dense()).arrays, strict=True):
        np.testing.assert_array_equal(ours, expected, strict=True)
    assert not any(array.flags.writeable for array in pickle.loads(pickle.dumps(rows, 4)).arrays)


def test_rows_and_columns_are_taken_as_numpy_takes_them():
    rows, dense = SparseRows.of(untidy()), untidy().toarray()
    mask = dense[:, :30].any(axis=1)
    for which in slice(5, 50), slice(0), slice(9, 3), slice(None, None, 7), np.array([4, 4, -1, 0]), mask:
        np.testing.assert_array_equal(rows[which].dense(), dense[which])
    for which in [3, 8, 299], [200, 7, 100], []:
        np.testing.assert_array_equal(rows.columns(which).to_scipy().toarray(), dense[:, which])


@pytest.mark.parametrize("size", [1, 1e-250, 1e100])
def test_directions_have_the_bits_of_dense_ones(size):
    dense = untidy(width=45).toarray() * np.random.default_rng(0).random(45) * size
    ours, theirs = (block_of(rows).as_directions() for rows in (sparse.csr_array(dense), dense))
    np.testing.assert_array_equal(ours.numeric, theirs.numeric)
    np.testing.assert_array_equal(ours.has_values(), dense.any(axis=1))


@pytest.mark.parametrize(
    "stored",
    [
        lambda matrix: matrix,
        lambda matrix: Stored(matrix, 1),
        lambda matrix: Stored(matrix, 170),
        lambda matrix: da.from_array(matrix.toarray(), (7, 300)).map_blocks(sparse.csr_matrix),
        lambda matrix: da.from_array(matrix.toarray(), ((150, 0, 50), 128)).map_blocks(sparse.coo_array),
    ],
)
def test_every_kind_of_array_gives_the_same_rows_and_sample(stored):
    dense, table = untidy().toarray(), Table(stored(untidy()))
    assert table.is_sparse
    assert not densified(table).is_sparse
    with Executor(table, block_bytes=4000) as executor:
        assert executor.memory.n_blocks > 2
        assert executor.reduce(Gather(lambda block: np.full(len(block), block.is_sparse))).all()
        np.testing.assert_array_equal(executor.reduce(Gather(lambda block: block.numeric)), dense)
        sample = executor.reduce(InPieces(Sample(30, 0, 200)))
    assert sample.block.is_sparse
    np.testing.assert_array_equal(sample.rows, Sample(30, 0, 200).map(block_of(dense)).rows)
    np.testing.assert_array_equal(sample.block.numeric, dense[sample.rows])
    sums = lazily(densified(table), lambda block: block.values.sum(axis=1), np.float64)
    np.testing.assert_array_equal(sums.compute(), dense.sum(axis=1))


def test_a_sample_survives_a_checkpoint():
    sample = Sample(30, 0, 200).map(block_of(untidy()))
    stored = _decode(b"".join(_encode(Checkpoint(sample, 200))))
    np.testing.assert_array_equal(stored.result.block.values.dense(), untidy().toarray()[sample.rows])


def test_equal_rows_are_merged():
    block = block_of(untidy())
    merged = distinct(joined(block, block))
    assert merged.is_sparse
    assert merged.weights.sum() == 400
    assert len(merged) == len(np.unique(block.numeric, axis=0))


@pytest.mark.parametrize(
    ("indptr", "indices", "data", "message"),
    [
        ([0, 1, 3], [0, 1, 5], [1, 2, 3], r"row 1 \(counting from 0\): the column index 5 is out of range"),
        ([0, 1, 3], [-1, 1, 2], [1, 2, 3], "row 0 .* index -1 is out of range"),
        ([0, 1, 3], [0, 1, 2**32 + 2], [1, 2, 3], "row 1 .* index 4294967298 is out of range"),
        ([0, 0, 3], [0, 1, 4], [1, 2, np.nan], "row 1 .*, column 4: the value is NaN"),
        ([0, 1, 3], [0, 1, 4], [-np.inf, 2, 3], "row 0 .*, column 0: the value is infinite"),
        ([0, 1, 3], [0, 1, 4], [1, 1e200, 3], "row 1 .*, column 1: 1e\\+200 is too large"),
        ([0, 2, 1], [0], [1], "row 0 .* damaged"),
        ([0, 1, 2], [0, 1, 2], [1, 2, 3], "row 1 .* damaged"),
        ([0, 1, 1], [0], [1j], "not real numbers"),
    ],
)
def test_bad_values_are_refused_with_their_place(indptr, indices, data, message):
    with pytest.raises(InputError, match=f"^x.npz: .*{message}"):
        block_of(RawRows(*map(np.array, (indptr, indices, data)), 5), place="x.npz")


def test_wide_rows_are_not_made_dense():
    matrix = untidy(width=MAX_DENSIFIED_COLUMNS + 1)
    for densify in lambda: block_of(matrix).numeric, lambda: densified(Table(matrix)):
        with pytest.raises(InputError, match="pca"):
            densify()
