"""Which files a folder, a glob or a list stands for, and the columns that their folders hold."""

import gzip
import json
import os
import pickle
import socket
import sqlite3
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from deltalake import DeltaTable, write_deltalake
from pyarrow import feather, orc

import dclust
from dclust.data.options import ReadOptions
from dclust.files.credentials import without_secrets
from dclust.io.open import open_dataset, reopen
from tests.io.exporting import write_labeled
from tests.io.tables.tables import contents, saved

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "json": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


def part(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.name.partition(".")[2]](pd.DataFrame({"n": values}), path)
    return path


def numbers(source):
    return contents(dclust.open(source))["n"]


NAMINGS = {
    "folder": lambda root, suffix: root,
    "glob of folders": lambda root, suffix: root / "*",
    "glob of files": lambda root, suffix: root / "*" / "*",
    "**": lambda root, suffix: root / "**",
    "** and a suffix": lambda root, suffix: root / "**" / f"*.{suffix}",
    "list of folders": lambda root, suffix: sorted(root.glob("*")),
    "list of files": lambda root, suffix: sorted(path for path in root.rglob("*") if path.is_file()),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("naming", NAMINGS)
def test_what_spark_writes(tmp_path, naming, suffix):
    root = tmp_path / "seed=1" / "table"
    part(root / f"land=a%20b/part-0.{suffix}", 1, 5)
    part(root / f"land=c/part-0.{suffix}", 2)
    part(root / f"land=__HIVE_DEFAULT_PARTITION__/part-0.{suffix}", 7)
    part(root / f"_temporary/0/land=c/part-0.{suffix}", 2)
    part(root / f"_temporary/part-0.{suffix}", 2)
    for name in ("_SUCCESS", "_metadata", "_common_metadata", "land=c/_started_1", "land=c/.part-0.crc"):
        saved(root, b"PAR1", name)
    found = contents(dclust.open(NAMINGS[naming](root, suffix)))
    assert found == {"n": [7, 1, 5, 2], "land": [None, "a b", "a b", "c"]}


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather"])
def test_a_partition_that_is_spelled_out_can_be_kept(command, tmp_path, kind):
    (folder := tmp_path / "t/land=de/year=2024").mkdir(parents=True)
    rows = pd.DataFrame({"x": [0.5, 1.5, 9.5]})
    getattr(rows, f"to_{kind}")(folder / f"a.{kind}", **({"index": False} if kind == "csv" else {}))
    command("fit", folder, "-k", 2, "--no-report", "--out", "run")
    command("export", "run", "--out", "all/")
    assert list(pd.read_parquet("all")) == ["x", "cluster"]
    command("predict", "run", folder, "--keep", "x,land,year", "--out", "kept/")
    assert pd.read_parquet("kept").drop(columns="cluster").equals(rows.assign(land="de", year=2024))


def test_a_model_finds_the_column_of_one_partition_and_export_writes_it(tmp_path):
    part(tmp_path / "t/land=a/0.parquet", 1, 5)
    alone = part(tmp_path / "t/land=b/0.parquet", 2, 9)
    assert dclust.open(alone).notices == []
    data = open_dataset(alone, ReadOptions(), dclust.open(tmp_path / "t").schema)
    assert contents(data) == {"n": [2, 9], "land": ["b", "b"]}
    write_labeled(data, np.arange(2), tmp_path / "out.parquet", False)
    assert pd.read_parquet(tmp_path / "out.parquet")["land"].tolist() == ["b", "b"]


def test_partitions_without_a_header_and_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("land=a/0.csv", "1,2\n5,3\n")
        archive.writestr("land=b/0.csv", "2,9\n")
    assert contents(dclust.open(tmp_path / "t.zip")) == {
        "x0": [1, 5, 2],
        "x1": [2, 3, 9],
        "land": list("aab"),
    }


def test_a_hidden_folder_that_is_asked_for_is_read(tmp_path):
    part(tmp_path / "_raw/a.csv", 1, 5)
    for pattern in ("_raw", "_raw/*.csv", "_r*/*.csv", "**/_raw/*.csv"):
        assert numbers(tmp_path / pattern) == [1, 5]


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**/*.csv"])
def test_links(tmp_path, pattern):
    part(tmp_path / "t/year=2/a.csv", 1, 5)
    part(tmp_path / "archive/a.csv", 9)
    (tmp_path / "t/year=1").symlink_to("../archive")
    (tmp_path / "archive/loop").symlink_to(".")
    (tmp_path / "t/year=2/up").symlink_to("../..")
    source = tmp_path / "t" / pattern
    assert contents(dclust.open(source)) == {"n": [9, 1, 5], "year": [1, 2, 2]}
    (tmp_path / "t/latest").symlink_to("year=2")
    with pytest.warns(dclust.DclustWarning, match="links to files that are read anyway"):
        assert numbers(source) == [9, 1, 5]
    for target in ("../unmounted", "year=0"):
        (tmp_path / "t/year=0").symlink_to(target)
        with pytest.raises(dclust.InputError, match=f"year=0: it is a link to {target}"):
            dclust.open(source)
        (tmp_path / "t/year=0").unlink()


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**/*.csv"])
def test_a_folder_that_cannot_be_listed(tmp_path, monkeypatch, pattern):
    def scandir(path):  # permissions would not stop root
        if os.path.basename(str(path)) in locked:  # rmtree gives a descriptor
            raise PermissionError(13, "Permission denied", path)
        return listing(path)

    for folder in ("a", "b", "_temporary"):
        part(tmp_path / folder / "0.csv", 1, 5)
    listing, locked = os.scandir, {"_temporary"}
    monkeypatch.setattr(os, "scandir", scandir)
    assert numbers(tmp_path / pattern) == [1, 5, 1, 5]
    locked.add("b")
    with pytest.raises(dclust.InputError, match=r"b: the folder cannot be listed \(Permission denied"):
        dclust.open(tmp_path / pattern)


@pytest.mark.parametrize("pattern", [".", "*.csv", "**/*.csv"])
@pytest.mark.parametrize("kind", ["pipe", "socket", "device"])
def test_what_is_no_regular_file(tmp_path, monkeypatch, kind, pattern):
    monkeypatch.chdir(tmp_path)
    part(tmp_path / "a.csv", 1, 5)
    os.mkfifo("progress.log")
    assert numbers(pattern) == [1, 5]
    if kind == "pipe":
        os.mkfifo("z.csv")
    elif kind == "device":
        os.symlink(os.devnull, "z.csv")
    else:
        with socket.socket(socket.AF_UNIX) as own:
            own.bind("z.csv")
    with pytest.raises(dclust.InputError, match=r"z\.csv: it is a pipe, a socket or a device"):
        dclust.open(pattern)


def test_data_of_another_kind_in_a_folder_gets_a_notice(tmp_path):
    part(tmp_path / "a.csv", 1, 5)
    saved(tmp_path, b"", "b.orc")
    (tmp_path / "c.zarr").mkdir()
    saved(tmp_path, "{}", "c.zarr/zarr.json")
    with pytest.warns(dclust.DclustWarning, match=r"left out 'b\.orc', 'c\.zarr'"):
        assert numbers(tmp_path) == [1, 5]


@pytest.fixture
def delta(tmp_path):
    """A table that was overwritten, checkpointed, given a column and deleted from."""
    root = tmp_path / "lake" / "table"
    write_deltalake(root, pa.table({"n": [99], "land": ["old"]}), partition_by="land")
    write_deltalake(root, pa.table({"n": [1, 5, 8], "land": ["a/b %", "c", "c"]}), mode="overwrite")
    DeltaTable(root).create_checkpoint()
    write_deltalake(root, pa.table({"n": [2], "land": ["c"], "m": [4]}), mode="append", schema_mode="merge")
    write_deltalake(root, pa.table({"n": [3], "land": ["d"], "m": [6]}), mode="append")
    DeltaTable(root).delete("n = 8")
    (root / "_delta_log" / f"{0:020}.json").unlink()
    return root


def in_order(data):
    return sorted(zip(*(contents(data)[name] for name in ("n", "land", "m")), strict=True))


DELTA_ROWS = [(1, "a/b %", None), (2, "c", 4), (3, "d", 6), (5, "c", None)]


def test_a_delta_table_is_read_by_its_log(delta, tmp_path):
    for source in (delta, delta.parent, delta / "*", delta / "**" / "*.parquet"):
        assert in_order(dclust.open(source)) == DELTA_ROWS
    assert sorted(numbers(delta / "land=c")) == [2, 5]
    recipe = json.loads(json.dumps(dclust.open(delta).recipe))
    write_deltalake(delta, pa.table({"n": [0], "land": ["e"], "m": [0]}), mode="append")
    write_labeled(reopen(recipe), np.arange(4), tmp_path / "out.csv", False)
    assert pd.read_csv(tmp_path / "out.csv")["land"].tolist() == ["a/b %", "c", "c", "d"]
    with pytest.warns(dclust.DclustWarning, match="its log is not followed"):
        dclust.open(sorted(delta.glob("land=[ao]*/*.parquet")))


def test_a_delta_table_whose_path_looks_like_a_url(delta):
    assert in_order(dclust.open(delta.rename(delta.with_name("a%20b #1")))) == DELTA_ROWS


def test_a_remote_delta_table(delta):
    import fsspec

    fsspec.filesystem("memory").put(str(delta), "/delta-test", recursive=True)
    assert in_order(dclust.open("memory://delta-test")) == DELTA_ROWS
    assert in_order(dclust.open("memory://delta-test/*/*.parquet")) == DELTA_ROWS


def test_a_delta_table_without_its_library_or_a_file(delta, monkeypatch):
    next(delta.glob("land=d/*.parquet")).unlink()
    with pytest.raises(dclust.InputError, match="log lists it, but it is gone"):
        dclust.open(delta)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(dclust.InputError, match="pip install deltalake"):
        dclust.open(delta)


def commit(root, *actions):
    saved(root / "_delta_log", "\n".join(map(json.dumps, actions)), f"{1:020}.json")


def first_action(root, kind):
    lines = (root / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_deletion_vectors_are_refused_once_there_is_one(tmp_path):
    write_deltalake(tmp_path, pa.table({"n": [1, 5]}), configuration={"delta.enableDeletionVectors": "true"})
    assert numbers(tmp_path) == [1, 5]
    added = first_action(tmp_path, "add")
    vector = {
        "storageType": "u",
        "pathOrInlineDv": "0" * 20,
        "offset": 1,
        "sizeInBytes": 34,
        "cardinality": 1,
    }
    removed = {"path": added["path"], "dataChange": True}
    commit(tmp_path, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    with pytest.raises(dclust.InputError, match="uses deletion vectors"):
        dclust.open(tmp_path)


def test_column_mapping_is_refused(tmp_path):
    write_deltalake(tmp_path, pa.table({"n": [1, 5]}))
    metadata = first_action(tmp_path, "metaData")
    schema = json.loads(metadata["schemaString"])
    schema["fields"][0]["metadata"] = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "c-1"}
    metadata |= {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": "name"}}
    commit(tmp_path, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": metadata})
    with pytest.raises(dclust.InputError, match="uses column mapping"):
        dclust.open(tmp_path)


@pytest.mark.parametrize("pattern", ["", "data", "**/*.parquet", "data/*/*.parquet"])
@pytest.mark.parametrize(("kind", "mark"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/x")])
def test_other_tables_with_a_log(tmp_path, kind, mark, pattern):
    part(tmp_path / "data/land=a/0.parquet", 1, 5)
    (tmp_path / mark).parent.mkdir()
    (tmp_path / mark).touch()
    with pytest.raises(dclust.InputError, match=f"Apache {kind} table"):
        dclust.open(tmp_path / pattern)


def netcdf3(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("row", 2)


def sqlite(path):
    (connection := sqlite3.connect(path)).execute("create table t (n)")
    connection.close()


def torch(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x/data.pkl", b"")


def starting(head):
    return lambda path: path.write_bytes(head + bytes(64))


OTHER_FORMATS = {
    "x.nc": (netcdf3, "NetCDF3"),
    "x.cdf": (netcdf3, "NetCDF3"),
    "x.mat": (lambda path: scipy.io.savemat(path, {"x": np.eye(2)}), "MATLAB"),
    "x.orc": (lambda path: orc.write_table(pa.table({"n": [1, 5]}), path), "ORC"),
    "x.feather": (lambda path: feather.write_feather(pa.table({"n": [1, 5]}), path, version=1), "Feather"),
    "x.npy": (lambda path: path.write_bytes(pickle.dumps(np.eye(2))), "pickle"),
    "x.pkl": (lambda path: path.write_bytes(pickle.dumps({"n": 1}, 2)), "pickle"),
    "x.db": (sqlite, "SQLite"),
    "x.pt": (torch, "PyTorch"),
    "x.RData": (starting(gzip.compress(b"RDX3\nX\n\0\0\0\3")), "RData"),
    "x.rds": (starting(gzip.compress(b"X\n\0\0\0\3")), "RDS"),
    "x.grb": (starting(b"GRIB\0\0\0\2"), "GRIB"),
    "x.tif": (starting(b"II*\0"), "GeoTIFF"),
    "x.avro": (starting(b"Obj\1"), "Avro"),
    "x.hdf": (starting(b"\x0e\x03\x13\x01"), "HDF4"),
    "x.pdf": (starting(b"%PDF-1.7"), "PDF"),
    "x.csv": (starting(b"\x89PNG\r\n"), "PNG"),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
@pytest.mark.filterwarnings("ignore:Feather V1 files are deprecated")
def test_a_format_that_is_not_read_is_named(tmp_path, name):
    write, words = OTHER_FORMATS[name]
    write(tmp_path / name)
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(dclust.InputError, match=f"{name}: this is .*{words}.*, not a format"):
            dclust.open(source)


@pytest.mark.parametrize("first", ["ORCID", "CDF", "GRIB", "BMI", "Obj", "X", "RIFF", "ID3", "FEA1"])
def test_text_that_starts_like_such_a_format(tmp_path, first):
    assert dclust.open(saved(tmp_path, f"{first}\n1.5\n2.5\n"), columns=first).n_rows == 2


@pytest.mark.parametrize(
    ("url", "kept"),
    [
        ("abfss://sales@firm.dfs.example/t.csv?sig=hush", "abfss://sales@firm.dfs.example/t.csv"),
        ("wasbs://$web@firm.blob.example/t.csv", "wasbs://$web@firm.blob.example/t.csv"),
        ("abfs://me:hush@firm.dfs.example/t.csv", "abfs://firm.dfs.example/t.csv"),
        ("https://hush@host.example/t.csv", "https://host.example/t.csv"),
    ],
)
def test_a_container_is_no_secret(url, kept):
    assert without_secrets(url) == kept
