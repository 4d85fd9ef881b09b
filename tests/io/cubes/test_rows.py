"""The rows of a cube are those that NumPy stacks, whatever the chunks and the order of the dimensions."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dclust
from dclust.data.views import row_ranges, slice_of
from dclust.engine.grid import Grid
from dclust.io.cubes import rows as cube_rows
from dclust.io.formats.zarr import ZarrRows


@st.composite
def layouts(draw):
    shape = draw(st.lists(st.integers(1, 6), min_size=2, max_size=4))
    chunks = tuple(draw(st.integers(1, size)) for size in shape)
    features = draw(st.permutations(range(len(shape))))[: draw(st.integers(1, len(shape) - 1))]
    return tuple(shape), chunks, features


@pytest.mark.parametrize("kind", ["numpy", "zarr", "dask", "dask in parts", "npy", "fortran"])
@settings(max_examples=20)
@given(layouts(), st.data())
def test_any_range_of_any_layout(tmp_path_factory, kind, layout, data):
    shape, chunks, features = layout
    source = values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    if kind == "zarr":
        source = zarr.create_array({}, data=values, chunks=chunks)
    elif kind.startswith("dask"):
        source = da.from_array(values, chunks)
    elif kind != "numpy":
        source = tmp_path_factory.mktemp("cube") / "x.npy"
        np.save(source, np.asfortranarray(values) if kind == "fortran" else values)
    moved = np.moveaxis(values, features, range(-len(features), 0))
    expected = moved.reshape(np.prod(moved.shape[: -len(features)]), -1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cube_rows, "PIECE_BYTES", 64)
        if kind == "dask in parts":
            patch.setattr(cube_rows, "MAX_BLOCK_BYTES", 0)
        rows = dclust.open(source, feature_dims=features).table.numeric
        start = data.draw(st.integers(0, len(expected) - 1))
        for span in ((start, data.draw(st.integers(start + 1, len(expected)))), (0, len(expected))):
            np.testing.assert_array_equal(slice_of(rows, *span), expected[slice(*span)])


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 30), st.sampled_from([(), (2,)]))
def test_a_lazy_result_takes_the_shape_of_the_grid(shape, size, trailing):
    values = np.arange(np.prod([*shape, *trailing])).reshape(-1, *trailing)
    grid = Grid(tuple("abc"[: len(shape)]), tuple(shape), xr.Coordinates(), {})
    shaped = grid.shaped(da.from_array(values, (size, *trailing)))
    np.testing.assert_array_equal(shaped.compute(scheduler="sync"), values.reshape(*shape, *trailing))
    assert np.prod(shaped.data.chunksize[: len(shape)]) <= size


@pytest.mark.parametrize(("chunks", "decodings"), [((1, 8, 10), 1), ((1, 64, 10), 4), ((3, 32, 50), 2)])
def test_a_read_is_bounded_and_decodes_chunks_no_more_than_it_must(monkeypatch, chunks, decodings):
    values = np.random.default_rng(0).random((3, 64, 50), np.float32)
    array, limit, decoded = zarr.create_array({}, data=values, chunks=chunks), 16 * 50 * 12, []
    monkeypatch.setattr(cube_rows, "MAX_READ_BYTES", limit)

    def counted(self, box):
        assert values[box].nbytes <= limit
        ranges = (
            (side.stop - 1) // size - side.start // size + 1 for side, size in zip(box, chunks, strict=True)
        )
        decoded.append(np.prod(list(ranges)))
        return values[box]

    monkeypatch.setattr(ZarrRows, "read_box", counted)
    rows = dclust.open(array, feature_dims=0).table.numeric
    for span in row_ranges(rows, 1):
        rows.read(*span)
    assert sum(decoded) == decodings * array.nchunks
