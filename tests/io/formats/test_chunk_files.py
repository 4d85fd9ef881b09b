import numpy as np
import pytest
import zarr
from numcodecs import Zstd

import dclust
from dclust.io.formats.zarr import ChunkFiles, zarr_rows

ROWS = np.random.default_rng(0).integers(1, 100, (9001, 6))
BIG_ENDIAN = zarr.codecs.BytesCodec(endian="big")


def stored(path, rows=ROWS, dtype="f4", chunks=(1000, 6), **options):
    array = zarr.create_array(path, shape=rows.shape, dtype=dtype, chunks=chunks, **options)
    array[:] = rows
    return array


@pytest.mark.parametrize("compressors", [None, "auto"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "f8", "chunks": (3000, 6)},
        {"dtype": "u1", "chunks": (10, 6)},
        {"name": "in/group", "chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"rows": ROWS[:, 0], "chunks": (500,), "dtype": "i2"},
    ],
)
def test_files_give_what_zarr_gives(tmp_path, compressors, options):
    array = stored(tmp_path, compressors=compressors, **options)
    for start, stop in ((0, 3000), (3000, 9001)):
        np.testing.assert_array_equal(ChunkFiles.of(array).read(start, stop), array[start:stop], strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"chunks": (1000, 4)},
        {"shards": (3000, 6)},
        {"serializer": BIG_ENDIAN},
        {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"compressors": [zarr.codecs.GzipCodec()]},
        {"zarr_format": 2, "order": "F"},
        {},
    ],
)
def test_any_layout_and_range_is_read_right(tmp_path, options):
    rows = zarr_rows(stored(tmp_path, **options), "store")
    for start, stop in ((0, 2000), (500, 2500), (1000, 2001), (9000, 9001)):
        np.testing.assert_array_equal(rows.read(start, stop), ROWS[start:stop])


def test_an_absent_chunk_holds_the_fill_value(tmp_path):
    array = stored(tmp_path, fill_value=7)
    (tmp_path / "c/1/0").unlink()
    assert (zarr_rows(array, "store").read(0, 3000)[1000:2000] == 7).all()


@pytest.mark.parametrize(
    ("compressors", "content"),
    [
        (None, bytes(400)),
        (None, bytes(24004)),
        ("auto", Zstd().encode(bytes(400))),
        ("auto", Zstd().encode(bytes(24000))[:-3]),
        ("auto", b""),
    ],
    ids=["short", "long", "short frame", "cut frame", "empty"],
)
def test_a_damaged_chunk_is_refused(tmp_path, compressors, content):
    array = stored(tmp_path, compressors=compressors)
    (tmp_path / "c/1/0").write_bytes(content)
    with pytest.raises(dclust.InputError, match="cannot be read"):
        zarr_rows(array, "store").read(0, 3000)
