"""Tables and arrays on S3 and web servers that listen on loopback."""

import gzip
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest
import s3fs
import zarr
from moto.server import ThreadedMotoServer

import dclust
from dclust.io.convert import write_converted
from dclust.io.open import reopen
from tests.io.tables.tables import contents, customers, expected, whole

FRAME = customers()


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        options = {"key": "dummy", "secret": "dummy-secret"}
        options["endpoint_url"] = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        system = s3fs.S3FileSystem(**options)
        system.mkdir("bucket")
        yield system, options
        server.stop()


@pytest.mark.parametrize("pattern", ["parts", "parts/", "parts/*", "par*/p[0-9]*"])
def test_folders_and_globs(s3, pattern):
    system, options = s3
    system.pipe("bucket/parts/p2.csv.gz", gzip.compress(FRAME[:20].to_csv(index=False).encode()))
    system.pipe("bucket/parts/p10.parquet", FRAME[20:].to_parquet())
    assert contents(dclust.open(f"s3://bucket/{pattern}", storage_options=options)) == expected(FRAME)


def test_a_changed_object_is_noticed_and_no_secret_is_kept(s3):
    system, options = s3
    system.pipe("bucket/t.csv", b"a\n1\n2\n")
    recipe = dclust.open("s3://bucket/t.csv", storage_options=options).recipe
    assert "dummy" not in json.dumps(recipe)
    assert contents(reopen(recipe, options)) == {"a": [1, 2]}
    system.pipe("bucket/t.csv", b"a\n1\n3\n")
    assert contents(dclust.open("s3://bucket/t.csv", storage_options=options)) == {"a": [1, 3]}
    with pytest.raises(dclust.InputError, match="changed since the run"):
        reopen(recipe, options)


def test_stores(s3, tmp_path):
    system, options = s3
    values = np.arange(12.0).reshape(6, 2)
    zarr.create_array(tmp_path / "plain", data=values, chunks=(4, 2))
    write_converted(dclust.open(FRAME), tmp_path / "table.zarr")
    for name in ("plain", "table.zarr"):
        system.put(str(tmp_path / name), f"bucket/{name}", recursive=True)
    np.testing.assert_array_equal(
        whole(dclust.open("s3://bucket/plain", storage_options=options).table.numeric), values
    )
    assert contents(dclust.open("s3://bucket/table.zarr", storage_options=options)) == expected(FRAME)


@pytest.mark.parametrize("as_object", [False, True])
def test_a_store_that_loses_a_chunk_after_it_is_opened(s3, as_object):
    system, options = s3
    url = f"s3://bucket/losing-{as_object}.zarr"
    array = zarr.create_array(url, data=np.arange(12.0).reshape(6, 2), chunks=(4, 2), storage_options=options)
    data = dclust.open(array if as_object else url, storage_options=options)
    dclust.KMeans(2).fit(data)
    system.rm_file(f"{url}/c/1/0")
    with pytest.raises(dclust.InputError, match="changed after it was opened"):
        dclust.KMeans(2).fit(data)


def test_arrays_and_partitions_however_they_are_named(s3, tmp_path):
    system, options = s3
    with h5py.File(tmp_path / "x", "w") as file:
        file["x"] = np.eye(2)
    system.put(str(tmp_path / "x"), "bucket/x.bin")
    assert contents(dclust.open("s3://bucket/x.bin", storage_options=options)) == {"x0": [1, 0], "x1": [0, 1]}
    parts = [f"s3://bucket/hive/{folder}/0.csv" for folder in ("land=a", "land=b", "_temporary/land=b")]
    system.pipe(dict.fromkeys(parts, b"n\n1\n5\n"))
    for source in ("s3://bucket/hive", "s3://bucket/hive/**/*.csv", parts):
        assert contents(dclust.open(source, storage_options=options)) == {
            "n": [1, 5] * 2,
            "land": list("aabb"),
        }


@pytest.mark.parametrize(
    "url", ["s3://bucket/absent.csv", "s3://absent/t.csv", "s3://bucket/absent*", "s3://bucket/no.zarr"]
)
def test_what_is_not_there(s3, url):
    with pytest.raises(dclust.InputError, match="check the pat"):
        dclust.open(url, storage_options=s3[1])


@pytest.fixture
def site(tmp_path):
    """A plain web server, which cannot send a range of a file."""
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_web_server(tmp_path, site):
    frame = customers(100_000)
    frame.to_csv(tmp_path / "big.csv", index=False)
    FRAME.to_csv(tmp_path / "t.csv.gz", index=False)
    FRAME.to_parquet(tmp_path / "t.parquet")
    FRAME.to_excel(tmp_path / "t.xlsx", index=False)
    assert contents(dclust.open(f"{site}/big.csv")) == expected(frame)
    for name in ("t.csv.gz", "t.parquet", "t.xlsx"):
        data = dclust.open(f"{site}/{name}?token=hush")
        assert contents(data) == expected(FRAME)
        assert "hush" not in json.dumps(data.recipe) + repr(data)
    with pytest.raises(dclust.InputError, match=r"absent\.csv: no such file"):
        dclust.open(f"{site}/absent.csv?token=hush")
