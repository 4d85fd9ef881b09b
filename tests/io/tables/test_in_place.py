"""Parquet is read where it lies, and gives what the parse cache would."""

import pickle
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import dataset as datasets
from pyarrow import parquet

import dclust
from dclust.data.options import ReadOptions
from dclust.engine.row_groups import runs_of
from dclust.io.formats.parquet import ParquetSource
from dclust.io.formats.remote_ranges import RemoteRanges
from dclust.io.states import FileStates
from dclust.io.tables import in_place
from dclust.io.tables.open import open_through_cache
from tests.io.tables.tables import contents, whole

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")

N_ROWS = 6000


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def embeddings(n_rows=N_ROWS, width=12, dtype=np.float16):
    random = np.random.default_rng(0)
    centers = 3 * random.normal(size=(4, width))
    return (centers[random.integers(4, size=n_rows)] + random.normal(size=(n_rows, width))).astype(dtype)


def as_lists(matrix, missing=()):
    return pa.array([None if at in missing else row for at, row in enumerate(matrix)])


def fixed(matrix):
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])


def sharded(folder, table, cuts=(0, 700, 700, 4100), row_group_size=900, **options):
    """Write files of uneven length, one of them empty."""
    folder.mkdir(exist_ok=True)
    for at, (start, stop) in enumerate(zip(cuts, [*cuts[1:], len(table)], strict=True)):
        parquet.write_table(table[start:stop], folder / f"part-{at}.parquet", row_group_size, **options)
    return folder


def mixed():
    random, rows = np.random.default_rng(1), np.arange(N_ROWS)
    cities = random.choice(["Paris", "paris ", "Köln", "NA"], N_ROWS)
    cities[-3:] = "Oslo"  # a category that only the last row group has
    # Only a few rows prove that the comma is the decimal mark.
    prices = [f"{row % 7},5" if row % 1500 == 5 else f"{1 + row % 7},250" for row in rows]
    return pa.table(
        {
            "id": rows + 5,
            "position": rows,
            "text": [f"text number {row}" for row in rows],
            "small": pa.array(random.integers(-99, 99, N_ROWS), pa.int8(), mask=rows % 13 == 0),
            "real": random.normal(size=N_ROWS).astype(np.float32),
            "amount": [Decimal(int(cents)) / 100 for cents in random.integers(10**6, size=N_ROWS)],
            "price": prices,
            "city": cities,
            "plan": pa.array(np.resize(["a", "b", "c"], N_ROWS)).dictionary_encode(),
            "member": random.random(N_ROWS) < 0.3,
            "ticked": pa.array(np.ones(N_ROWS, int), mask=rows % 3 > 0),
            "joined": rows.astype("datetime64[D]"),
            "wait": (rows % 50).astype("timedelta64[ms]"),
            "same": np.full(N_ROWS, 7),
            "v": as_lists(embeddings(width=3), missing={0, 4500}),
            "place": pa.StructArray.from_arrays([pa.array(rows % 9 / 2), pa.array(rows % 4 / 3)], ["x", "y"]),
            "tags": [[1] * (row % 3) for row in rows],
            "w": random.integers(0, 4, N_ROWS).astype(np.float32),
        }
    )


def from_cache(dataset, **options):
    states = FileStates(dataset.files, tuple(file.fingerprint() for file in dataset.files))
    return open_through_cache(states, dataset.table.form.place, ReadOptions.of(**options), None)


def same_fits(first, second, **parameters):
    one, other = (dclust.KMeans(4, n_init=1, max_iter=5, **parameters).fit(data) for data in (first, second))
    assert np.array_equal(np.asarray(one.labels_), np.asarray(other.labels_))
    assert one.cluster_centers_.tolist() == other.cluster_centers_.tolist()
    assert one.inertia_ == other.inertia_


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "ignore": ["v", "text"], "na": ["-5"]},
        {"columns": ["v[1]", "city", "small", "place"], "categorical": ["small"]},
        {"columns": ["plan"]},
    ],
)
def test_every_kind_of_column_is_read_as_from_the_cache(tmp_path, cache, options):
    folder = sharded(tmp_path / "table", mixed())
    with dclust.settings(memory="2MiB", threads=2):  # several segments, and batches within row groups
        data = dclust.open(folder, **options)
    assert not list(cache.rglob("*"))
    cached = from_cache(data, **options)
    assert (data.schema, data.notices) == (cached.schema, cached.notices)
    assert contents(data) == contents(cached)
    for own, other in zip(data.parse_report["columns"], cached.parse_report["columns"], strict=True):
        assert own == pytest.approx(other) or own["left_out"] == other["left_out"] == "ignored"
    if not options:
        assert contents(data)["price"][4:6] == [5.25, 5.5]
        assert [city.lower() for city in data.categories["city"]] == ["köln", "oslo", "paris"]
    if "weights" in options:
        assert whole(data.table.weights).tolist() == mixed()["w"].to_pylist()
        with dclust.settings(memory="2MiB", threads=2):
            same_fits(data, cached)


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        (as_lists, np.float16),
        (fixed, np.float16),
        (fixed, np.float32),
        (lambda matrix: pa.FixedShapeTensorArray.from_numpy_ndarray(matrix.reshape(-1, 3, 4)), np.float32),
        (lambda matrix: as_lists(matrix).cast(pa.large_list(pa.float64())), np.float64),
    ],
)
def test_vectors_keep_their_stored_type(tmp_path, column, dtype):
    matrix = embeddings(dtype=dtype)
    data = dclust.open(sharded(tmp_path / "table", pa.table({"id": np.arange(N_ROWS), "v": column(matrix)})))
    rows = data.table.numeric
    assert rows.dtype == dtype
    for start, stop in np.sort(np.random.default_rng(0).integers(N_ROWS + 1, size=(12, 2))).tolist():
        assert np.array_equal(rows.read(start, stop), matrix[start:stop])
    assert np.array_equal(whole(pickle.loads(pickle.dumps(rows))), matrix)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_on_float16_is_that_of_the_float64_copy(tmp_path, metric):
    data = dclust.open(sharded(tmp_path / "table", pa.table({"v": fixed(embeddings())})))
    with dclust.settings(memory="1MiB", threads=2):
        same_fits(data, from_cache(data), metric=metric)


def test_weights_in_memory_go_with_the_row_groups(tmp_path):
    matrix, weights = embeddings(), np.arange(N_ROWS) % 3
    data = dclust.open(sharded(tmp_path / "table", pa.table({"v": fixed(matrix)})))
    with dclust.settings(memory="1MiB", threads=2):
        fits = [dclust.KMeans(4, n_init=1).fit(X, sample_weight=weights) for X in (data, matrix)]
        assert np.array_equal(np.asarray(fits[0].labels_), fits[1].labels_)


def test_one_huge_row_group_is_decoded_in_small_batches_and_about_once(tmp_path, monkeypatch):
    parquet.write_table(pa.table({"v": fixed(embeddings(60_000))}), tmp_path / "one.parquet")
    sizes, batch = [], ParquetSource._batch
    monkeypatch.setattr(ParquetSource, "_batch", lambda *own: sizes.append(own[3]) or batch(*own))
    with dclust.settings(memory="8MiB", threads=2):
        data = dclust.open(tmp_path / "one.parquet")
        model = dclust.KMeans(4, n_init=1).fit(embeddings(500))
        sizes.clear()
        assert len(np.asarray(model.predict(data))) == 60_000
    assert max(sizes) < 2000
    assert 60_000 <= sum(sizes) <= 2 * 60_000  # the second thread decodes its way to the middle


def test_runs_end_with_row_groups_unless_threads_would_be_idle():
    class Groups:
        group_starts = np.array([0, 250, 260, 700])

    assert runs_of(Groups, 100, range(10), threads=1) == [[0, 1, 2], [3, 4, 5, 6], [7, 8, 9]]
    assert runs_of(Groups, 10, range(12), threads=3) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]


def test_partitions_are_columns_of_the_table_and_of_the_source(tmp_path):
    table = pa.table({"v": fixed(embeddings()), "name": list(map(str, range(N_ROWS)))})
    for year, kind, rows in ((2023, "a", table[:2500]), (2024, "b", table[2500:])):
        (tmp_path / "table" / f"year={year}").mkdir(parents=True)
        sharded(tmp_path / "table" / f"year={year}" / f"kind={kind}", rows, (0, 1000))
    data = dclust.open(tmp_path / "table", ignore="name")
    assert contents(data)["year"] == [2023] * 2500 + [2024] * 3500
    assert contents(data)["kind"] == ["a"] * 2500 + ["b"] * 3500
    own = pickle.loads(pickle.dumps(data.source_columns))
    assert own.schema.names == ["v", "name", "year", "kind"]
    assert own.group_starts[:4].tolist() == [0, 900, 1000, 1900]
    assert own.read(2499, 2501, ["kind", "name"]).to_pydict() == {
        "kind": ["a", "b"],
        "name": ["2499", "2500"],
    }
    assert own.read(950, 4000, ["v"]).equals(table.select(["v"])[950:4000])
    assert own.read(0, 3, ["year"]).to_pydict() == {"year": [2023] * 3}


def test_source_columns_take_a_type_that_fits_every_file(tmp_path):
    first = {"x": [1.5, 2.5], "n": pa.array([1, 2], pa.int8()), "code": [7, 8], "v": fixed(embeddings(2))}
    second = {"X": [3.5], "n": [300], "code": ["a"], "v": as_lists(embeddings(1))}
    for name, columns in (("a", first), ("b", second)):
        parquet.write_table(pa.table(columns), tmp_path / f"{name}.parquet")
    own = dclust.open(tmp_path / "*.parquet", columns="x").source_columns
    expected = {"x": [1.5, 2.5, 3.5], "n": [1, 2, 300], "code": ["7", "8", "a"]}
    assert own.read(0, 3, ["x", "n", "code"]).to_pydict() == expected
    assert own.read(0, 3, ["v"])["v"].to_pylist() == [*embeddings(2).tolist(), *embeddings(1).tolist()]


def test_a_delta_table_with_an_added_column(tmp_path, cache):
    deltalake = pytest.importorskip("deltalake")
    old, new = {"x": [1.5, 2.5], "part": ["a", "b"]}, {"x": [9.5], "part": ["b"], "y": [4.5]}
    deltalake.write_deltalake(tmp_path / "table", pa.table(old), partition_by=["part"])
    deltalake.write_deltalake(tmp_path / "table", pa.table(new), mode="append", schema_mode="merge")
    data = dclust.open(tmp_path / "table", columns=["x", "y", "part"])
    assert contents(data) == {"x": [1.5, 2.5, 9.5], "part": ["a", "b", "b"], "y": [None, None, 4.5]}
    assert data.source_columns.read(1, 3, ["y"]).to_pydict() == {"y": [None, 4.5]}
    assert not list(cache.rglob("*"))


@pytest.mark.parametrize("kind", ["parquet", "feather", "delta"])
def test_an_export_keeps_partitions_of_integers_as_integers(command, kind):
    codes = ["7", "8", "9"] if kind == "delta" else ["007", "8", "9"]
    rows = pa.table({"x": [0.5, 1.5, 9.5], "year": [2023, 2024, None], "code": codes})
    if kind == "delta":
        pytest.importorskip("deltalake").write_deltalake("table", rows, partition_by=["year", "code"])
    else:
        datasets.write_dataset(
            rows, "table", format=kind, partitioning=["year", "code"], partitioning_flavor="hive"
        )
    command("fit", "table", "-k", 2, "--columns", "x", "--no-report", "--out", "run")
    for out in ("shards/", "one.parquet"):
        command("export", "run", "--keep", "x,year,code", "--out", out)
        assert parquet.read_table(out).drop_columns("cluster").sort_by("x").equals(rows)


def test_an_export_does_not_read_the_vectors_that_it_does_not_need(command, tmp_path, monkeypatch):
    sharded(tmp_path / "table", pa.table({"id": np.arange(N_ROWS), "v": fixed(embeddings())}))
    command("fit", "table", "-k", 2, "--no-report", "--out", "run")
    ends, complete = [], in_place.complete_from_footers
    monkeypatch.setattr(
        "dclust.io.tables.open.complete_from_footers",
        lambda *given: ends.append(complete(*given)) or ends[-1],
    )
    command("export", "run", "--keep", "id", "--out", "shards/")
    assert ends == [True]
    written = parquet.read_table("shards")
    assert written["id"].to_pylist() == list(range(N_ROWS))
    np.testing.assert_array_equal(written["cluster"], dclust.load("run").predict("table"))


def test_a_later_file_that_declares_categories_or_respells_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr("dclust.io.tables.parallel._MAX_SEGMENTS_IN_A_TASK", 1)
    codes = pa.array(["1", "2"])
    for at, columns in enumerate([{"c": codes}, {"C ": codes.dictionary_encode()}, {"c": codes}]):
        parquet.write_table(pa.table({"x": [at, 0.5], **columns}), tmp_path / f"{at}.parquet")
    data = dclust.open(tmp_path / "*.parquet")
    assert contents(data)["c"] == ["1", "2"] * 3
    assert data.schema == from_cache(data).schema


# Bad input.


def test_a_column_of_numbers_is_not_dropped_for_a_shard_of_dates(tmp_path):
    numbers = np.random.default_rng(0).normal(size=200)
    for at, cells in enumerate([numbers, np.arange(200).astype("datetime64[D]").astype("datetime64[us]")]):
        parquet.write_table(pa.table({"x": numbers, "w": cells}), tmp_path / f"{at}.parquet")
    with pytest.raises(
        dclust.InputError, match=r"1.parquet: its column 'w' is stored as timestamp.*0.parquet"
    ):
        dclust.open(tmp_path / "*.parquet")
    assert dclust.open(tmp_path / "*.parquet", ignore="w").columns == ["x"]


@pytest.mark.parametrize("missing", [{0, 17, N_ROWS - 1}, set(range(700)), set(range(4100, N_ROWS))])
def test_a_null_vector_gets_no_cluster(tmp_path, missing):
    table = pa.table({"id": np.arange(N_ROWS), "v": as_lists(embeddings(), missing)})
    folder = sharded(tmp_path / "table", table)
    if 4100 in missing:  # as pandas stores a column of nothing but None
        parquet.write_table(table[4100:].set_column(1, "v", pa.nulls(1900)), folder / "part-3.parquet")
    labels = np.asarray(dclust.KMeans(4, n_init=1).fit(dclust.open(folder, columns="v")).labels_)
    assert set(np.flatnonzero(labels == -1).tolist()) == missing


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (
            {"v": fixed(embeddings(9, 11))},
            r"part-3.parquet: the vectors in column 'v' have 11 .*part-0.* have 12",
        ),
        ({"v": as_lists(embeddings(9, 13))}, r"part-3.parquet: the vectors in column 'v' have 13 numbers"),
        ({}, r"part-3.parquet: it lacks 'v', unlike .*part-0.parquet; give files with the same columns"),
        ({"v": np.arange(9.0)}, r"part-3.parquet: its column 'v' holds no vectors, unlike .*part-0.parquet"),
        ({"v": fixed(embeddings(9)), "extra": np.arange(9.0)}, r"part-3.parquet: it has 'extra', unlike"),
        (
            {"v": fixed(embeddings(9)), "x": ["tbd"] * 9},
            r"part-3.parquet, row 1: 'tbd' in column 'x' is not a",
        ),
    ],
)
def test_shards_that_disagree_are_named(tmp_path, last, message):
    folder = sharded(tmp_path / "table", pa.table({"x": np.arange(N_ROWS) / 7, "v": fixed(embeddings())}))
    parquet.write_table(pa.table({"x": np.arange(9) / 7} | last), folder / "part-3.parquet")
    with dclust.settings(memory="2MiB"), pytest.raises(dclust.InputError, match=message):
        dclust.open(folder)


def test_a_short_vector_is_named_by_its_row(tmp_path):
    vectors = embeddings(dtype=np.float32).tolist()
    del vectors[5000][-1]
    folder = sharded(tmp_path / "table", pa.table({"id": np.arange(N_ROWS), "v": vectors}))
    for options in ({}, {"columns": "v"}):
        with pytest.raises(
            dclust.InputError, match=r"part-3.parquet, row 901: .* 'v' has 11 numbers, where .* 12"
        ):
            dclust.open(folder, **options)


def test_a_model_of_numbers_reads_new_rows_only_once_and_still_checks_them(tmp_path, monkeypatch):
    table = pa.table({"x": np.arange(N_ROWS) % 5, "v": as_lists(embeddings())})
    data = dclust.open(folder := sharded(tmp_path / "table", table))
    model = dclust.KMeans(4, n_init=1).fit(data)
    monkeypatch.delattr("dclust.io.tables.scan.TableScan.read")
    assert np.array_equal(np.asarray(model.predict(folder)), np.asarray(model.labels_))
    for vectors in (as_lists(embeddings(2, 13)), as_lists([*embeddings(2), *embeddings(1, 13)])):
        parquet.write_table(pa.table({"x": np.arange(len(vectors)), "v": vectors}), folder / "part-4.parquet")
        with pytest.raises(
            dclust.InputError, match=r"part-4.parquet, row \d: .* has 13 numbers, .* 12; save"
        ):
            np.asarray(model.predict(folder))


def test_columns_that_are_not_needed_are_not_read(tmp_path):
    table = pa.table({"text": [f"text {row}" for row in range(N_ROWS)], "v": fixed(embeddings())})
    folder = sharded(tmp_path / "table", table, (0, 3000))
    for path in folder.iterdir():
        metadata, stored = parquet.read_metadata(path), bytearray(path.read_bytes())
        for group in range(metadata.num_row_groups):
            start = metadata.row_group(group).column(0).dictionary_page_offset
            stored[start : start + 200] = b"\xff" * 200
        path.write_bytes(stored)
    for options in ({"columns": "v"}, {"ignore": "text"}):
        assert np.array_equal(whole(dclust.open(folder, **options).table.numeric), embeddings())
    with pytest.raises(dclust.InputError, match=r"part-0\.parquet: the Parquet file is cut short or damaged"):
        dclust.open(folder)


@pytest.mark.parametrize("change", ["other values", "fewer rows", "deleted"])
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_file_that_is_replaced_stops_the_fit(tmp_path, request, change, is_remote):
    folder = source = sharded(tmp_path / "table", pa.table({"v": fixed(embeddings())}), (0, 3000))
    if is_remote:
        store = request.getfixturevalue("store")
        store.system.put(f"{folder}/", source := f"{store.url}/table", recursive=True)
    data = dclust.open(source, storage_options=store.options if is_remote else None)
    other = -embeddings()[3000 : N_ROWS if change == "other values" else 4000]
    parquet.write_table(pa.table({"v": fixed(other)}), path := folder / "part-1.parquet", 900)
    if change == "deleted":
        store.system.rm(f"{source}/part-1.parquet") if is_remote else path.unlink()
    elif is_remote:
        store.system.put(str(path), f"{source}/part-1.parquet")
    with pytest.raises(dclust.InputError, match=r"part-1\.parquet: it changed after it was opened; start"):
        dclust.KMeans(4, n_init=1).fit(data)


# Object stores and clusters.


def test_only_the_needed_bytes_come_from_a_store_that_sometimes_fails(tmp_path, store, cache, monkeypatch):
    blobs = np.random.default_rng(0).bytes(400 * N_ROWS)
    table = pa.table({"image": [blobs[400 * row :][:400] for row in range(N_ROWS)], "v": fixed(embeddings())})
    store.system.put(
        f"{sharded(tmp_path / 'table', table, (0, 3000))}/", f"{store.url}/table", recursive=True
    )
    fetched, fetch = [], RemoteRanges._fetch
    monkeypatch.setattr(RemoteRanges, "_fetch", lambda *own: fetched.append(own[2] - own[1]) or fetch(*own))
    with store.failing(one_in=15) as failed:
        data = dclust.open(f"{store.url}/table", columns="v", storage_options=store.options)
        assert np.array_equal(whole(data.table.numeric), embeddings())
    assert failed
    assert 0 < sum(fetched) < len(blobs) / 2
    assert not list(cache.rglob("*"))
    with store.expired(), pytest.raises(dclust.InputError, match=r"part-\d\.parquet: .*credentials.*expired"):
        dclust.KMeans(4, n_init=1).fit(data)


def test_workers_scan_and_read_and_the_driver_does_not(tmp_path, store, client, monkeypatch):
    folder = sharded(tmp_path / "table", mixed().select(["id", "city", "v", "real"]))
    store.system.put(f"{folder}/", f"{store.url}/table", recursive=True)
    local = dclust.open(folder)
    expected = np.asarray(dclust.KMeans(4, n_init=1, max_iter=3).fit(local).labels_)
    monkeypatch.delattr(ParquetSource, "_batch")
    with client.as_current(), dclust.settings(memory="4MiB"):
        data = dclust.open(f"{store.url}/table", storage_options=store.options)
        labels = dclust.KMeans(4, n_init=1, max_iter=3).fit(data).labels_.compute()
    assert (data.schema, data.notices) == (local.schema, local.notices)
    assert np.array_equal(labels, expected)
