"""The SQL of a model runs in real databases, and gives the labels of `predict`."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import dclust
from dclust import DclustWarning, InputError
from tests.support import STORED, blobs, book_table, mixed_frame


def in_sqlite(frame, sql, table):
    with closing(sqlite3.connect(":memory:")) as connection:
        frame.to_sql(table, connection, index=False)
        return pd.read_sql(sql, connection)


def in_duckdb(frame, sql, table):
    with duckdb.connect() as connection:
        connection.register(table, pa.Table.from_pandas(frame, preserve_index=False))
        return connection.execute(sql).df()


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def scored(request):
    """Returns what a model's SQL makes of a frame, in one of the databases."""
    dialect = request.param
    if dialect == "postgres":
        server = request.getfixturevalue("postgres")

        def run(frame, sql, table):
            server.load(table, pa.Table.from_pandas(frame, preserve_index=False))
            return server.query(sql).to_pandas()
    else:
        run = in_sqlite if dialect == "sqlite" else in_duckdb

    def score(model, frame, table="scored", **options):
        return run(frame, model.to_sql(dialect=dialect, table=table, **options), table)

    score.dialect, score.run = dialect, run
    return score


def assert_as_predict(scored, model, frame, **options):
    result = scored(model, frame, **options)
    assert list(result.columns) == [*frame.columns, "cluster"]
    np.testing.assert_array_equal(result["cluster"], model.predict(frame))


def with_gaps(frame, seed=0):
    frame = frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.15)
    frame.iloc[0] = None
    return frame


def numeric_frame(seed=0, width=4):
    rows = blobs(300, width, 4, spread=1.2)[0] + np.random.default_rng(seed).normal(size=(300, width))
    return pd.DataFrame(rows * 10.0 ** (np.arange(width) % 3) + 5, columns=[f"c{at}" for at in range(width)])


Z = {"scale": "zscore"}
NUMERIC = {
    "kmeans": dclust.KMeans(5, **Z),
    "one cluster": dclust.KMeans(1),
    "cosine": dclust.KMeans(5, metric="cosine"),
    "incremental": dclust.IncrementalKMeans(4, scale="range"),
    "som": dclust.SelfOrganizingMap(6, **Z),
    "fuzzy": dclust.FuzzyKMeans(3, **Z),
    "adaptive": dclust.AdaptiveKMeans(3, r=1, n_init=1, **Z),
    "minkowski": dclust.MinkowskiKMeans(3, n_init=1, **Z),
    "regression": dclust.RegressionKMeans(3, n_init=1),
    **{
        f"mixture {kind}": dclust.GaussianMixture(3, covariance_type=kind, **Z)
        for kind in ("full", "tied", "diag", "spherical")
    },
    **{
        f"medoids {metric}": dclust.KMedoids(4, metric=metric, p=3 if metric == "minkowski" else 2)
        for metric in ("euclidean", "manhattan", "chebyshev", "minkowski", "cosine", "mahalanobis")
    },
}
MIXED = {
    "kmeans": dclust.KMeans(5, **Z),
    "kprototypes": dclust.KPrototypes(5, **Z),
    "medoids": dclust.KMedoids(4, metric="gower"),
    "planes": dclust.DivisiveClustering(5, **Z),
    "conditions": dclust.DivisiveClustering(6, splitter="conceptual", **Z),
    "weighted": dclust.KMeans(4, prepare=["log:income", "weight:plan=3,age=0.5"], **Z),
}
PREPARED = ["log", "quantile", "clip", "normalize", "pca:2", "weight:c1=3", "missing:-200"]


def fitted(estimator, frame):
    return estimator if hasattr(estimator, "n_clusters_") else estimator.fit(frame)


@pytest.mark.parametrize("name", NUMERIC)
def test_numeric_methods(scored, name):
    assert_as_predict(scored, fitted(NUMERIC[name], numeric_frame()), with_gaps(numeric_frame(1)))


@pytest.mark.parametrize("name", MIXED)
def test_categories_that_are_missing_unseen_or_spelled_otherwise(scored, name):
    model, new = fitted(MIXED[name], mixed_frame(400, gaps=0.05)[0]), mixed_frame(400, seed=1)[0]
    new["income"] = np.random.default_rng(0).permutation(new["income"])
    for at, spelling in enumerate(["gold", " PRO ", "Plus.", "", "NA", "na", "basic\t"]):
        new.loc[at::12, "plan"] = spelling
    new.loc[::5, "member"] = "TRUE"
    assert_as_predict(scored, model, with_gaps(new))


def test_k_modes_compares_numbers_and_breaks_ties_as_predict_does(scored):
    rng = np.random.default_rng(0)
    old, new = (
        pd.DataFrame(
            {"a": rng.integers(top, size=200), "b": rng.integers(top, size=200) / 10}
            | {"c": rng.choice(list("xyzw")[:top], 200), "d": rng.random(200) < 0.5}
        )
        for top in (3, 4)
    )
    assert_as_predict(scored, dclust.KModes(5).fit(old), new)


@pytest.mark.parametrize("spec", [*PREPARED, PREPARED[::-1][:2] + PREPARED[:5]], ids=str)
def test_transforms(scored, spec):
    old, new = numeric_frame(), numeric_frame(1) * 1.3
    for frame in (old, new):
        frame["c0"] = frame["c0"].round()  # whole numbers, with ties among the quantiles
        frame.loc[::9, "c2"] = -200
    assert_as_predict(scored, dclust.KMeans(12, prepare=spec, **Z).fit(old), with_gaps(new))


@pytest.mark.parametrize("written", ["timestamp", "%Y-%m-%d", "%d-%m-%Y", "%-m/%-d/%Y"])
def test_dates_and_coordinates(scored, written):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(1500, size=300), "D")
    frame = pd.DataFrame({"lat": rng.uniform(-80, 80, 300), "lon": rng.uniform(-180, 180, 300)})
    frame["joined"] = days + pd.Timedelta("7h") if written == "timestamp" else days.strftime(written)
    prepare = [dclust.transforms.Date("joined", cycles=["year", "week"]), "geo:lat,lon"]
    assert_as_predict(scored, dclust.KMeans(9, prepare=prepare, **Z).fit(frame), with_gaps(frame))


def test_dates_are_read_in_the_spellings_of_the_file(scored):
    rng = np.random.default_rng(0)
    moments = pd.Timestamp("1995-01-01") + pd.to_timedelta(rng.integers(15_000_000, size=150), "min")
    seconds = (moments - pd.Timestamp("1970-01-01")) // pd.Timedelta("1s")
    spellings = ["%d.%m.%y", "%-m/%-d/%Y %-H:%M", "%-m/%-d/%Y %-I:%M %p", "%Y/%-m/%-d", "%Y-%m", "%d-%b-%y"]
    spellings += ["%B %-d, %Y", "%b %Y", "%Y-%m-%dT%H:%M:%SZ", "%-H:%M:%S"]
    columns = [moments.strftime(spelling) for spelling in spellings]
    columns += [moments.year, moments.strftime("%Y%m%d").astype(int), seconds // 86_400 + 25_569]
    columns += [seconds, 1000 * seconds]
    # Each column has the dates in another order, so that one that is misread changes labels.
    frame = with_gaps(pd.DataFrame({f"d{at}": rng.permutation(each) for at, each in enumerate(columns)}))
    prepare = dclust.transforms.Date(list(frame))
    assert_as_predict(scored, dclust.KMeans(6, prepare=prepare, n_init=1, **Z).fit(frame), frame)


def test_integers_booleans_and_close_centers(scored):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"large": 2**31 - rng.integers(1, 9, 200), "small": rng.integers(-3, 4, 200)})
    frame = frame.astype(np.int32).assign(flag=rng.random(200) < 0.5, fine=1 + rng.random(200) * 1e-11)
    assert_as_predict(scored, dclust.KMeans(7, **Z).fit(frame), frame)


def test_quotes_stay_text_and_no_name_clashes(scored):
    texts = [
        "O'Brien",
        'say "hi"',
        "'); DROP TABLE t; --",
        "back\\slash\\",
        "50% /* off",
        "Éte  Über",
        "a\nb",
    ]
    names = ['it\'s "x"', "select", "dclust_number0", "a.b", "DCLUST_xrows", "d0"]
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.normal(size=140) / 9 for name in names[1:]} | {names[0]: texts * 20})
    model, table = dclust.KPrototypes(7, gamma=9).fit(frame), "dclust_step1'; -- x"
    result = scored(model, frame, table, names=texts[:6])
    assert list(result.columns) == [*frame.columns, "cluster", "cluster_name"]
    np.testing.assert_array_equal(result["cluster"], model.predict(frame))
    assert result["cluster"].nunique() == 7
    assert result["cluster_name"].fillna("").tolist() == [[*texts[:6], ""][at] for at in result["cluster"]]


def test_more_terms_or_clusters_than_an_expression_or_a_select_takes(scored):
    width, count = {"sqlite": (1020, 2), "postgres": (1, 1700), "duckdb": (2, 200)}[scored.dialect]
    rows = np.random.default_rng(0).normal(size=(count + 20, width))
    frame = pd.DataFrame(rows, columns=[f"c{at}" for at in range(width)])
    model = dclust.KMeans(count, init=rows[:count], max_iter=1).fit(frame)
    assert_as_predict(scored, model, frame[-30:])


def test_a_column_named_cluster_is_kept_and_the_label_comes_last(scored):
    frame = numeric_frame().rename(columns={"c0": "cluster"})
    model = dclust.KMeans(3).fit(frame)
    with pytest.warns(DclustWarning, match="column cluster too"):
        result = scored(model, frame)
    np.testing.assert_array_equal(result.iloc[:, :4], frame)
    np.testing.assert_array_equal(result.iloc[:, -1], model.predict(frame))


def test_a_model_of_the_first_release(scored):
    assert_as_predict(scored, dclust.load(STORED / "run-v1/steps/kprototypes"), book_table("colleges"))


def test_the_items_of_an_array(scored):
    if scored.dialect != "sqlite":
        frame = pd.DataFrame({"v": list(blobs(100)[0])})
        assert_as_predict(scored, dclust.KMeans(4, metric="cosine").fit(frame), frame)


def test_empty_text_and_nan_are_missing():
    model = dclust.KMeans(2, init=[[0, 0], [9, 1]]).fit(pd.DataFrame({"a": [0, 9.0], "b": [0, 1.0]}))
    texts = pd.DataFrame({"a": ["", "NA", "0"], "b": ["1", "1", "1"]})
    assert in_sqlite(texts, model.to_sql("sqlite", "t"), "t")["cluster"].tolist() == [1, 1, 0]
    with duckdb.connect() as connection:
        connection.execute("create table t as select 'NaN'::double a, 1 b")
        assert connection.execute(model.to_sql("duckdb", "t")).fetchone()[-1] == 1


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "databricks", "mysql", "trino"])
def test_other_dialects_mean_the_same(dialect):
    """No server of theirs runs here, so sqlglot reads the statement back and writes it for DuckDB."""
    model = fitted(MIXED["weighted"], mixed_frame(400, gaps=0.05)[0])
    frame = with_gaps(mixed_frame(200, seed=1)[0])
    [sql] = sqlglot.transpile(model.to_sql(dialect, "t"), read=dialect, write="duckdb")
    np.testing.assert_array_equal(in_duckdb(frame, sql, "t")["cluster"], model.predict(frame))


@pytest.mark.parametrize("dialect", ["snowflake", "trino"])
def test_other_dialects_read_the_day_first(dialect):
    frame = pd.DataFrame({"seen": pd.date_range("2024-01-01", periods=200).strftime("%-d.%-m.%Y")})
    model = dclust.KMeans(2, prepare="date", n_init=1).fit(frame)
    [sql] = sqlglot.transpile(model.to_sql(dialect, "t"), read=dialect, write="duckdb")
    np.testing.assert_array_equal(in_duckdb(frame, sql, "t")["cluster"], model.predict(frame))


def test_tables_in_a_schema():
    model = fitted(NUMERIC["kmeans"], numeric_frame())
    assert 'FROM "shop"."a.b ""c"""' in model.to_sql("postgresql", 'shop."a.b ""c"""')
    assert "FROM `p`.`d`.`t`" in model.to_sql("bigquery", "p.d.t")


def test_bad_requests_get_a_remedy():
    frame = numeric_frame()
    model = fitted(NUMERIC["kmeans"], frame)
    huge = np.random.default_rng(0).normal(size=(500, 500))
    for call, message in [
        (lambda: model.to_sql("postgress"), "did you mean 'postgres'"),
        (lambda: model.to_sql("duckdb", "a..b"), "SCHEMA.TABLE"),
        (lambda: model.to_sql(names={5: "x"}), "clusters 0 to 4"),
        (dclust.AgglomerativeClustering(3).fit(frame).to_sql, "stored points.*dclust predict"),
        (dclust.KMedoids(2, metric="precomputed").fit(1 - np.eye(4)).to_sql, "precomputed matrix"),
        (dclust.KMeans(500, init=huge, max_iter=1).fit(huge).to_sql, "too long.*fewer clusters"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
