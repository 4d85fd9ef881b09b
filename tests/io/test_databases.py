"""Queries on real databases, whose rows must cluster as the same rows in Parquet do."""

import datetime
import json
import shutil
import sqlite3
import traceback
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import dclust
from dclust.data.views import slice_of
from dclust.io import databases
from dclust.io.query_results import write_result
from tests.postgres import PASSWORD, USER

ALL = "select * from people order by id"


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=300)
    return pa.table(
        {
            "id": np.arange(1000, 1300),
            "spend": pa.array(rng.normal(10 * group + 20), mask=rng.random(300) < 0.05),
            "visits": rng.poisson(3 * group + 1),
            "plan": np.array(["basic", "gold", "trial"])[(group + (rng.random(300) < 0.2)) % 3],
        }
    )


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_sqlite(path, *statements, people=None):
    with closing(sqlite3.connect(path)) as connection, connection:
        if people is not None:
            people.to_pandas().to_sql("people", connection, index=False)
        for statement in statements:
            connection.execute(statement)
    return path


def in_duckdb(path, people):
    with duckdb.connect(path) as connection:
        connection.from_arrow(people).create("people")
    return path


def numbers_of(dataset):
    return slice_of(dataset.table.numeric, 0, dataset.n_rows)


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def shop(request, people, tmp_path):
    if request.param == "postgres":
        (server := request.getfixturevalue("postgres")).load("people", people)
        return server.url
    path = tmp_path / "shop.db"
    in_duckdb(path, people) if request.param == "duckdb" else in_sqlite(path, people=people)
    return f"{request.param}:///shop.db"


def test_the_labels_are_those_of_the_same_rows_in_parquet(command, people, shop):
    parquet.write_table(people, "people.parquet")
    command("fit", "people.parquet", "-k", 3, "--out", "filed", "--no-report")
    command("export", "filed", "--out", "filed.parquet")
    command(
        "fit", shop, "--query", f"-- all of them;\n{ALL}; -- done", "-k", 3, "--out", "run", "--no-report"
    )
    command("export", "run", "--out", "run.parquet")
    command("predict", "run", shop, "--out", "again.parquet")
    for name in ("run.parquet", "again.parquet"):
        pd.testing.assert_frame_equal(pd.read_parquet(name), pd.read_parquet("filed.parquet"))


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("select * from nobody", "the query failed .*nobody"),
        ("select * from people where id < 0", "gives no rows"),
        ("delete from people", "one SELECT"),
        ("select 1; drop table people", "one SELECT"),
        ("with gone as (select 1) delete from people returning *", "the query failed"),
    ],
)
def test_a_bad_query_gets_one_line_and_changes_nothing(command, shop, query, words):
    with pytest.raises(dclust.InputError, match=words) as raised:
        dclust.open(shop, query=query)
    assert "\n" not in str(raised.value)
    assert dclust.open(shop, query=ALL).n_rows == 300


def test_sources_that_do_not_fit_the_query(command, people):
    Path("t.csv").write_text("a\n1\n2\n")
    in_sqlite("shop.db", people=people)
    for arguments, words in [
        (["shop.db"], "--query"),
        (["sqlite:///shop.db"], "--query"),
        (["sqlite:///absent.db", "--query", ALL], "no such file"),
        (["t.csv", "--query", ALL], "not an SQLite or DuckDB database"),
        (["-", "--query", ALL], "pipe"),
    ]:
        assert words in command("inspect", *arguments, exit_code=2).stderr
    assert not Path("absent.db").exists()
    assert dclust.open("duckdb://", query="from 't.csv'").n_rows == 2


def test_a_column_of_sqlite_may_change_its_type_in_any_row(tmp_path, monkeypatch):
    monkeypatch.setattr(databases, "part_rows", lambda width: 8)
    rows = "(null, 1, 1), (null, 2, 2), (3, 0.1, ''), (4, 4, '4.25'), (5, 5, 'n/a'), (6, null, 1e-7)"
    path = in_sqlite(
        tmp_path / "t?#.db", "create table t (late, wider, loose)", f"insert into t values {rows}"
    )
    expected = [[None, None, 3, 4, 5, 6], [1, 2, 0.1, 4, 5, None], [1, 2, None, 4.25, None, 1e-7]]
    np.testing.assert_array_equal(
        numbers_of(dclust.open(path, query="select * from t")).T, np.array(expected, float)
    )


def test_the_types_of_postgres(command, postgres):
    query = """
        select (i / 8.0)::numeric(6, 3) as price, case when i = 2 then 'NaN' else i / 4.0 end as share,
            (i * 1.25)::money as fee, array[i, i / 2.0] as v, i * interval '1 hour' as wait,
            case when i = 3 then 'infinity' else date '2024-01-01' + i end as joined,
            10::numeric ^ 20 + i as long_id, md5(i::text)::uuid as key, ('10.0.0.' || i)::inet as host
        from generate_series(1, 4) as i"""
    data = dclust.open(postgres.url, query=query, columns=["price", "share", "fee", "v", "wait"])
    i = np.arange(1, 5)
    expected = [i / 8, np.where(i == 2, np.nan, i / 4), i * 1.25, i, i / 2, i * 3600]
    np.testing.assert_array_equal(numbers_of(data).T, expected)
    query = query.replace("10::numeric ^ 20", "100000000000000000000")
    command("fit", postgres.url, "--query", query, "--columns", "fee", "-k", 2, "--out", "run", "--no-report")
    command("export", "run", "--out", "out.parquet")
    second, third = parquet.read_table("out.parquet").to_pylist()[1:3]
    assert (second["price"], second["joined"]) == (Decimal("0.250"), datetime.date(2024, 1, 3))
    assert (third["joined"], third["long_id"], third["host"]) == (None, str(10**20 + 3), "10.0.0.3/32")


def test_labels_never_land_on_other_rows(command, people, cache):
    in_sqlite("shop.db", people=people)
    command("fit", "shop.db", "--query", "select * from people", "-k", 3, "--out", "run", "--no-report")
    command("export", "run", "--out", "first.csv")
    shutil.rmtree(cache)
    command("export", "run", "--out", "queried.csv")
    in_sqlite("shop.db", "update people set rowid = -rowid")
    command("export", "run", "--out", "kept.csv")
    assert Path("first.csv").read_text() == Path("queried.csv").read_text() == Path("kept.csv").read_text()
    shutil.rmtree(cache)
    assert "another order" in command("export", "run", "--out", "lost.csv", exit_code=2).stderr
    assert not Path("lost.csv").exists()


def test_the_digest_follows_values_and_order_but_not_batches(tmp_path):
    rows = [
        {"n": 1, "t": "ab", "v": [1.0], "r": {"b": True}},
        {"t": "c", "v": []},
        {"n": 3, "v": [2.0, None]},
    ]

    def digest(rows, size):
        return write_result(pa.Table.from_pylist(rows).to_batches(size), tmp_path / "rows", "test")

    assert digest(rows, 1) == digest(rows, 2) == digest(rows, 3)
    changes = [{"n": 2}, {"t": "a"}, {"v": [1.0, 2.0]}, {"r": {"b": False}}, {}]
    others = [digest([rows[0] | change, *rows[1:]], 3) for change in changes]
    assert len({*others, digest([rows[0], rows[2], rows[1]], 3)}) == 6


def test_a_password_among_the_options_is_not_taken_for_the_stores(command, postgres, people, store):
    postgres.load("people", people)
    url, run = postgres.url.replace(f":{PASSWORD}", ""), f"{store.url}/run"
    option = ("--storage-option", f"password={PASSWORD}")
    command("fit", url, "--query", ALL, "-k", 3, "--no-report", "--out", run, *option)
    command("export", run, "--out", "x.csv", *option)
    assert pd.read_csv("x.csv")["id"].tolist() == people["id"].to_pylist()
    command("export", run, "--out", "model.sql")
    assert 'FROM "input"' in Path("model.sql").read_text()


def test_a_password_is_written_nowhere(command, postgres, people, cache, monkeypatch):
    postgres.load("people", people)
    Path("p.yaml").write_text(
        json.dumps(
            {
                "input": {"path": postgres.url, "query": ALL},
                "steps": {"k": {"use": "kmeans", "n_clusters": 3}},
            }
        )
    )
    said = (
        command("run", "p.yaml", "--out", "run").output
        + command("inspect", postgres.url, "--query", ALL).output
    )
    said += command("export", "run", postgres.url, "--out", "x.csv", exit_code=2).output
    said += command(
        "fit", postgres.url, "--query", "select nope", "--out", "run", "--overwrite", exit_code=2
    ).output
    assert Path("run/report.html").exists()
    for path in (*Path("run").rglob("*"), *cache.rglob("*")):
        said += str(path) + (path.read_text(errors="replace") if path.is_file() else "")
    assert PASSWORD not in said
    shutil.rmtree(cache)
    assert "PGPASSWORD" in command("export", "run", "--out", "x.csv", exit_code=2).stderr
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    command("export", "run", "--out", "x.csv")


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://{user}:hush/hush?hush#hush@hush %hush@127.0.0.1:{port}/postgres",
        "postgres://{user}@127.0.0.1:{port}/postgres?password=hush@hush&hush",
        "postgresql+psycopg2://{user}:hush@127.0.0.1:{port}/postgres?odd=1",
        "mysql://{user}:hush/hush@127.0.0.1:{port}/shop",
        "host=127.0.0.1 port={port} password=hush",
    ],
)
def test_a_password_is_in_no_error(postgres, url):
    with pytest.raises(dclust.InputError) as raised:
        dclust.open(url.format(user=USER, port=postgres.port), query=ALL)
    assert "hush" not in "".join(traceback.format_exception(raised.value))


def test_a_password_need_not_be_escaped(postgres):
    postgres.execute("create role odd login password 'a/b?c#d@e:f%'")
    for password in ("a/b?c#d@e:f%", "a%2Fb%3Fc%23d%40e%3Af%25"):
        url = f"postgresql://odd:{password}@127.0.0.1:{postgres.port}/postgres"
        assert dclust.open(url, query="values (1.5), (2.5)").n_rows == 2


def test_a_password_within_a_query_is_not_recorded(tmp_path):
    query = "select 1.5 as n, 'host=h password=hush' as a, 'postgres://me:hush@h/d' as b"
    data = dclust.open(in_sqlite(tmp_path / "t.db", "create table t (n)"), query=query, columns="n")
    assert "hush" not in json.dumps(data.recipe)


def test_a_pipeline_finds_its_database_beside_it(command, people):
    Path("job").mkdir()
    in_sqlite("job/shop.db", people=people)
    keys = {
        "input": {"path": "sqlite:///shop.db", "query": ALL},
        "steps": {"k": {"use": "kmeans", "n_clusters": 3}},
    }
    Path("job/p.yaml").write_text(json.dumps(keys))
    for exit_code in (0, 0, 2):  # it is done already, until the rows change
        if exit_code:
            in_sqlite("job/shop.db", "update people set visits = 99 where id = 1100")
        command("run", "job/p.yaml", "--out", "run", "--no-report", exit_code=exit_code)


def test_a_duckdb_file_that_this_process_has_open(tmp_path, people):
    with duckdb.connect(in_duckdb(tmp_path / "shop.duckdb", people)):
        query = "pivot people on plan using sum(spend) group by visits"
        assert dclust.open(tmp_path / "shop.duckdb", query=query).columns == [
            "visits",
            "basic",
            "gold",
            "trial",
        ]
