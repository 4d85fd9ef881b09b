"""`predict` and `export` to a folder of shards: what it holds, who can read it, and what survives a kill."""

import datetime
import decimal
import json
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.spatial.distance import cdist

import dclust
from dclust.files import shard_folder
from dclust.files.locations import Location
from dclust.files.shard_folder import ShardFolder
from dclust.io import partitions, shards
from dclust.io.shards import MAX_SHARD_ROWS, MIN_SHARDS
from dclust.pipeline.log import locked
from tests.support import STORED

N_ROWS = 3000
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(N_ROWS, 3)) + 6 * RANDOM.integers(2, size=(N_ROWS, 3))
FEATURES = pd.DataFrame(POINTS, columns=["a", "b", "c"])
IDS = 2**50 + np.arange(N_ROWS)
BY_CLUSTER = ("--partition-by", "cluster")
layouts = pytest.mark.parametrize("layout", [(), BY_CLUSTER], ids=["in order", "by cluster"])


@pytest.fixture(scope="module")
def model():
    return dclust.KMeans(5, random_state=0).fit(FEATURES)


@pytest.fixture(autouse=True)
def predict(command, model, monkeypatch):
    """Saves the model and the rows, and makes shards of a few hundred rows."""
    monkeypatch.setattr(shards, "MAX_SHARD_ROWS", 400)
    monkeypatch.setattr(shards, "MIN_SHARDS", 1)
    model.save("model")
    FEATURES.assign(id=IDS).to_parquet("rows.parquet", row_group_size=250)

    def run(*flags, out="out/", source="rows.parquet", exit_code=0):
        return command("predict", "model", source, "--out", out, *flags, exit_code=exit_code)

    return run


def files_in(folder="out"):
    return {path.relative_to(folder).as_posix(): path for path in Path(folder).rglob("*") if path.is_file()}


def contents(folder="out"):
    """The rows of each shard, and None for each other file."""
    return {
        name: parquet.ParquetFile(path).read().to_pydict() if name.endswith(".parquet") else None
        for name, path in files_in(folder).items()
    }


def shard_times(folder="out"):
    return {
        name: path.stat().st_mtime_ns for name, path in files_in(folder).items() if name.endswith(".parquet")
    }


class Killed(BaseException):
    pass


@contextmanager
def killed_at(*moments):
    """Make the command inside seem to die at a function of an owner, after so many calls of it."""

    def dying(original, calls, n_calls):
        def call(*arguments, **options):
            if next(calls) >= n_calls:
                raise Killed
            return original(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name, n_calls in moments:
            patch.setattr(owner, name, dying(getattr(owner, name), count(), n_calls))
        with pytest.raises(Killed):
            yield


@layouts
@pytest.mark.parametrize("source", ["rows.parquet", "rows.csv"])
def test_pandas_and_duckdb_read_each_row_once_with_its_results(predict, model, layout, source):
    FEATURES.assign(id=IDS).to_csv("rows.csv", index=False)
    predict("--keep", "id", "--add", "distance,nearest:3,row", *layout, source=source)
    distances = cdist(POINTS, model.cluster_centers_)
    query = "select * from read_parquet('out/**/*.parquet', hive_partitioning = true)"
    for frame in (pd.read_parquet("out"), duckdb.sql(query).df()):
        assert set(frame) == {"id", "cluster", "distance", "nearest", "row"}
        assert layout or frame.id.tolist() == IDS.tolist()
        rows = frame.sort_values("row")
        assert rows.id.tolist() == IDS.tolist()
        assert rows.cluster.astype(int).tolist() == distances.argmin(axis=1).tolist()
        np.testing.assert_allclose(rows.distance, distances.min(axis=1))
        np.testing.assert_array_equal(np.stack(rows.nearest), np.argsort(distances, axis=1)[:, :3])
    assert len(shard_times()) > 5
    assert set(files_in()) - set(shard_times()) == {"_SUCCESS", ".dclust-export.json"}
    assert Path("out/_SUCCESS").stat().st_mtime_ns >= max(shard_times().values())


@pytest.mark.parametrize(
    "flags", [("--out", "out/"), ("--out", "out/", *BY_CLUSTER), ("--out", "out.parquet")]
)
def test_kept_columns_keep_their_types_and_values(command, flags):
    numbers = np.arange(N_ROWS)
    kept = pa.table(
        {
            "id": pa.array(2**64 - 1 - numbers.astype(np.uint64)),
            "small": pa.array(numbers % 100, pa.int8(), mask=numbers % 7 == 0),
            "at": pa.array(numbers, pa.timestamp("ns", "Europe/Oslo")),
            "day": [datetime.date(2020, 1, 1 + at % 28) for at in range(N_ROWS)],
            "price": pa.array([decimal.Decimal(at) / 100 for at in range(N_ROWS)], pa.decimal128(20, 2)),
            "text": pa.array(["NA", "", None, "=1", " 007 "] * (N_ROWS // 5), pa.string_view()),
            "blob": [bytes([at % 256]) for at in range(N_ROWS)],
            "vector": pa.FixedSizeListArray.from_arrays(POINTS.astype(np.float16).ravel(), 3),
            "tags": [["x"] * (at % 3) for at in range(N_ROWS)],
            "record": [{"p": at, "q": str(at)} for at in range(N_ROWS)],
            "kind": pa.array(["u", "v", None] * (N_ROWS // 3)).dictionary_encode(),
        }
    )
    whole = pa.table([*kept.columns, *map(pa.array, POINTS.T)], [*kept.column_names, *FEATURES])
    parquet.write_table(whole, "typed.parquet", row_group_size=700)
    command(
        "predict", "model", "typed.parquet", "--keep", ",".join(kept.column_names), "--add", "row", *flags
    )
    written = parquet.read_table(flags[1])
    assert (
        written.select(kept.column_names).schema.types
        == parquet.read_table("typed.parquet").schema.types[:-3]
    )
    order = np.argsort(written["row"].to_numpy())
    for name in kept.column_names:
        values, expected = (
            each[name].cast(pa.int64()) if name == "at" else each[name] for each in (written, kept)
        )
        values = values.to_pylist()
        assert [values[at] for at in order] == expected.to_pylist(), name


@layouts
def test_files_that_each_have_their_own_categories(predict, layout):
    Path("parts").mkdir()
    frame = FEATURES.assign(id=IDS, site=[f"site {at // 2}" for at in range(N_ROWS)])
    for first in range(0, N_ROWS, 200):
        frame[first : first + 200].astype({"site": "category"}).to_parquet(
            f"parts/{first}.parquet", index=False
        )
    predict("--keep", "id,site", *layout, source="parts")
    written = {
        row: site
        for own in contents().values()
        if own
        for row, site in zip(own["id"], own["site"], strict=True)
    }
    assert written == dict(zip(frame.id, frame.site, strict=True))


@layouts
def test_the_shards_are_the_same_for_any_budget_and_workers(predict, client, layout):
    flags = ("--add", "distance", *layout)
    predict(*flags)
    predict(*flags, "--memory", "1MiB", "--threads", 1, out="small")
    with client.as_current():
        predict(*flags, out="workers")
    assert contents() == contents("small") == contents("workers")


@layouts
@pytest.mark.parametrize("n_written", [3, 9])
def test_an_interrupted_export_goes_on_where_it_was(predict, layout, n_written):
    predict(*layout, out="whole")
    with killed_at((ShardFolder, "writing", n_written), (ShardFolder, "commit", 0)):
        predict(*layout, "--threads", 1)
    before = shard_times()
    assert "_SUCCESS" not in files_in()
    assert before or (layout and n_written == 3)
    assert "unfinished export of other" in predict(*layout, "--keep", "id", exit_code=2).stderr
    predict(*layout, "--memory", "1MiB")
    assert contents() == contents("whole")
    assert shard_times().items() >= before.items()


def test_a_killed_process_resumes(predict, monkeypatch):
    monkeypatch.setattr(shards, "MAX_SHARD_ROWS", MAX_SHARD_ROWS)  # as in the other process
    monkeypatch.setattr(shards, "MIN_SHARDS", MIN_SHARDS)
    rows = np.tile(POINTS, (200, 1))
    np.save("many.npy", rows)
    arguments = ["predict", "model", "many.npy", "--out", "out", "--add", "row,nearest:2", "--threads", "1"]
    with subprocess.Popen([sys.executable, "-m", "dclust", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(Path("out").glob("*.parquet")):
            time.sleep(0.002)
        process.kill()
    before = shard_times()
    assert before
    assert "_SUCCESS" not in files_in()
    predict("--add", "row,nearest:2", "--memory", "16MiB", source="many.npy")
    assert shard_times().items() > before.items()
    assert pd.read_parquet("out").row.tolist() == list(range(len(rows)))
    assert set(files_in()) - set(shard_times()) == {"_SUCCESS", ".dclust-export.json"}


@pytest.mark.parametrize(
    ("owner", "name", "call", "is_old_whole"),
    [
        (ShardFolder, "writing", 7, True),
        (ShardFolder, "_remove_shards", 0, False),
        (shard_folder, "copy_file", 2, False),
        (shard_folder, "remove_abandoned", 0, False),
    ],
)
def test_a_replaced_export_stays_whole_until_the_new_one_is(predict, owner, name, call, is_old_whole):
    new = ("--keep", "id", *BY_CLUSTER)
    predict(*new, out="new")
    predict()
    old = contents()
    assert "exists already" in predict(*new, exit_code=2).stderr
    with killed_at((owner, name, call)):
        predict(*new, "--overwrite", "--threads", 1)
    visible = {name: rows for name, rows in contents().items() if rows or not name.startswith("_temporary")}
    assert visible == old if is_old_whole else "_SUCCESS" not in visible
    predict(*new, "--overwrite")
    assert contents() == contents("new")


def test_the_shards_of_an_abandoned_replacement_never_join_another_export(predict):
    predict()
    old = contents()
    with killed_at((ShardFolder, "_remove_shards", 0)):
        predict("--keep", "id", "--overwrite")
    predict()
    assert contents() == old


@pytest.mark.parametrize("name", ["notes.txt", "part-00099.parquet", "cluster=0/part-00000.parquet"])
@pytest.mark.parametrize("has_export", [False, True])
def test_a_folder_with_a_users_file_is_left_alone(predict, name, has_export):
    if has_export:
        predict()
    Path("out", name).parent.mkdir(parents=True, exist_ok=True)
    Path("out", name).write_text("mine")
    before = {name: path.read_bytes() for name, path in files_in().items()}
    assert "did not write" in predict("--overwrite", exit_code=2).stderr
    assert {name: path.read_bytes() for name, path in files_in().items()} == before


def test_shards_go_neither_over_nor_into_their_input(predict):
    predict()
    assert "write over the input" in predict("--overwrite", source="out", exit_code=2).stderr
    assert "into the input" in predict(source="out", out="out/again/", exit_code=2).stderr
    assert "is a file" in predict(out="rows.parquet/", exit_code=2).stderr


def test_a_second_driver_is_refused(predict):
    Path("out").mkdir()
    with locked(Location.of("out"), "out"):
        assert "wait for it" in predict(exit_code=2).stderr


def test_an_unfinished_export_is_no_input(predict, command):
    predict(*BY_CLUSTER)
    assert dclust.open("out", columns=["a", "b"]).n_rows == N_ROWS
    Path("out/_SUCCESS").unlink()
    assert "unfinished" in command("inspect", "out", exit_code=2).stderr


def test_an_input_that_changes_leaves_no_shards(predict, monkeypatch):
    write = shards.write_parquet

    def changing(*arguments):
        write(*arguments)
        FEATURES[::-1].assign(id=IDS).to_csv("rows.csv", index=False)

    FEATURES.assign(id=IDS).to_csv("rows.csv", index=False)
    monkeypatch.setattr(shards, "write_parquet", changing)
    assert "changed" in predict("--threads", 1, source="rows.csv", exit_code=2).stderr
    assert not Path("out").exists()


def test_one_large_row_group_is_still_shared_out(predict, monkeypatch):
    monkeypatch.setattr(shards, "MIN_SHARDS", MIN_SHARDS)
    FEATURES.assign(id=IDS).to_parquet("rows.parquet")
    predict("--keep", "id")
    predict("--keep", "id", "--memory", "1MiB", out="one.parquet")
    assert len(shard_times()) == 8
    assert pd.read_parquet("out").id.tolist() == IDS.tolist()
    assert pd.read_parquet("out").equals(pd.read_parquet("one.parquet"))


def test_many_clusters_make_one_file_each(predict, monkeypatch):
    many = dclust.KMeans(600, init=POINTS[:600], max_iter=1).fit(FEATURES)
    many.save("model")
    monkeypatch.setattr(partitions, "_MIN_BATCH_BYTES", 100)
    predict("--keep", "id", *BY_CLUSTER, "--memory", "1MiB")
    labels = many.predict(FEATURES)
    assert {name: rows["id"] for name, rows in contents().items() if rows} == {
        f"cluster={label}/part-00000.parquet": IDS[labels == label].tolist() for label in set(labels)
    }
    monkeypatch.setattr(partitions, "MAX_PARTITIONS", 599)
    assert "too many partitions" in predict(*BY_CLUSTER, out="more", exit_code=2).stderr
    assert not Path("more").exists()


@layouts
def test_a_failing_object_store_gets_the_same_shards(predict, store, layout):
    flags = ("--keep", "id", "--add", "distance", *layout)
    predict(*flags)
    predict("--keep", "a", out=f"{store.url}/out/")
    with store.failing(one_in=20, seed=0):
        predict(*flags, "--overwrite", out=f"{store.url}/out/")
    for name, content in store.files("out").items():
        Path("copy", name).parent.mkdir(parents=True, exist_ok=True)
        Path("copy", name).write_bytes(content)
    assert contents("copy") == contents()


def test_a_newer_manifest_is_refused(predict):
    predict()
    manifest = Path("out/.dclust-export.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert "upgrade dclust" in predict("--overwrite", exit_code=2).stderr


def test_a_stored_export_of_version_1_is_read_and_replaced(predict):
    shutil.copytree(STORED / "export-v1", "out")
    assert dclust.open("out", columns=["a", "b"]).n_rows == 6
    predict("--overwrite")
    predict(out="fresh")
    assert contents() == contents("fresh")
