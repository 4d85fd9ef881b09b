"""Frames of other libraries, and the files that pandas writes, read as the pandas frame does."""

import gc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import dclust
from dclust import InputError, KMeans, metrics, proximity
from dclust.data.views import slice_of

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
GROUPS = np.arange(90) % 3
ROWS = np.random.default_rng(0).normal(size=(90, 3)) + 10 * np.eye(3)[GROUPS]
NUMBERS = pd.DataFrame(ROWS, columns=["a", "b", "c"])
MIXED = NUMBERS.assign(
    plan=np.array(["basic", "pro", "team"])[GROUPS],
    region=pd.Categorical(np.array(["n", "s"])[np.arange(90) % 2]),
    member=GROUPS == 1,
    visits=pd.array([None, *np.arange(89) % 5], "Int64"),
    recency=pd.to_timedelta(GROUPS, unit="s"),
    day=pd.date_range("2024-01-01", periods=90),
)


class OneShot:
    def __init__(self, table):
        self.reader = table.to_reader(7)

    def __arrow_c_stream__(self, requested_schema=None):
        reader, self.reader = self.reader, None
        return reader.__arrow_c_stream__(requested_schema)


FORMS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "table": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "reader": lambda frame: pa.table(frame).to_reader(11),
    "one-shot": lambda frame: OneShot(pa.table(frame)),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def numbers_of(dataset):
    return slice_of(dataset.table.numeric, 0, len(dataset))


def assert_same(first, second):
    assert (first.columns, first.categories) == (second.columns, second.categories)
    np.testing.assert_array_equal(numbers_of(first), numbers_of(second))
    if first.categories:
        codes = [slice_of(each.table.categorical, 0, len(each)) for each in (first, second)]
        np.testing.assert_array_equal(*codes)


@each_form
@pytest.mark.parametrize("frame", [NUMBERS.assign(n=MIXED.visits, on=MIXED.member), MIXED])
def test_a_fit_is_that_of_the_pandas_frame(form, frame):
    assert_same(dclust.open(form(frame)), dclust.open(frame))
    expected, model = KMeans(3).fit(frame), KMeans(3)
    np.testing.assert_array_equal(model.fit_transform(form(frame)), expected.transform(frame))
    assert list(model.feature_names_in_) == list(expected.feature_names_in_)
    assert adjusted_rand_score(GROUPS, model.predict(form(frame.iloc[:, ::-1]))) == 1
    np.testing.assert_array_equal(model.predict(form(frame.iloc[:, ::-1])), expected.labels_)


@pytest.mark.parametrize("form", [FORMS["polars"], FORMS["one-shot"]])
def test_the_other_entry_points(form):
    streams = [dclust.IncrementalKMeans(3) for _ in range(2)]
    for part in (MIXED[:20], MIXED[20:]):
        streams[0].partial_fit(part), streams[1].partial_fit(form(part))
    np.testing.assert_array_equal(*(stream.cluster_centers_ for stream in streams))
    labels = form(pd.DataFrame({"cluster": MIXED.plan}))
    assert metrics.silhouette(form(MIXED), labels) == metrics.silhouette(MIXED, GROUPS)
    distances = proximity.dissimilarities(form(NUMBERS), form(NUMBERS[["c", "a", "b"]]))
    np.testing.assert_allclose(distances, np.linalg.norm(ROWS[:, None] - ROWS, axis=2), atol=1e-12)
    matrix = form(pd.DataFrame(distances, columns=[f"n{at}" for at in range(90)]))
    medoids = dclust.KMedoids(3, metric="precomputed").fit(matrix)
    assert (adjusted_rand_score(GROUPS, medoids.labels_), medoids.entity_names_[2]) == (1, "n2")
    members = form(pd.DataFrame({"first": MIXED.plan, "second": GROUPS}))
    assert adjusted_rand_score(GROUPS, dclust.Consensus().fit(members).labels_) == 1


@pytest.mark.parametrize("series", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
def test_labels_and_weights_as_series(series):
    weights = [1 + at % 4 for at in range(90)]
    expected = KMeans(3).fit(ROWS, sample_weight=weights).cluster_centers_
    np.testing.assert_array_equal(KMeans(3).fit(ROWS, None, series(weights)).cluster_centers_, expected)
    score = metrics.silhouette(ROWS, [-1, *GROUPS[1:]])
    for labels in (MIXED.plan.tolist(), (GROUPS + 2**60).tolist()):
        assert metrics.silhouette(ROWS, series([None, *labels[1:]])) == score


def test_a_long_stream_goes_to_the_cache(monkeypatch):
    monkeypatch.setattr("dclust.io.formats.arrow_streams.memory_budget", lambda: 4000)
    for frame in (NUMBERS, MIXED):
        model = KMeans(3).fit(FORMS["one-shot"](frame))
        gc.collect()
        np.testing.assert_array_equal(model.labels_.compute(), KMeans(3).fit(frame).labels_)


def test_a_stream_that_was_read_is_refused():
    dclust.open(reader := pa.table(NUMBERS).to_reader())
    with pytest.raises(InputError, match="read before"):
        dclust.open(reader)


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather, None])
@pytest.mark.parametrize("index", ["customer", ["customer", "plan"], "day"])
def test_what_pandas_stored_reads_as_its_frame(index, write, tmp_path):
    frame = MIXED.assign(customer=np.arange(90) * 37 % 91 + 1000, size=pd.Categorical(GROUPS * 10))
    source = pa.Table.from_pandas(frame := frame.set_index(index))
    if write:
        write(source, tmp_path / "frame")
        source = tmp_path / "frame"
    assert_same(dclust.open(source), dclust.open(frame))
    assert dclust.open(source).categories["size"] == ["0", "10", "20"]


def test_a_stored_index_can_be_named_and_is_exported(command):
    NUMBERS.set_axis(pd.Index(GROUPS + 5, name="shop")).to_parquet("frame.parquet")
    assert dclust.open("frame.parquet", columns=["a", "shop"]).columns == ["a", "shop"]
    assert dclust.open("frame.parquet", categorical="shop").categories == {"shop": ["5", "6", "7"]}
    command("fit", "frame.parquet", "-k", 3, "--no-report", "--out", "run")
    command("export", "run", "--out", "labeled.csv")
    assert pd.read_csv("labeled.csv").shop.tolist() == list(GROUPS + 5)


def test_a_feather_file_that_is_cut_short(tmp_path):
    MIXED.to_feather(path := tmp_path / "frame.feather")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        dclust.open(path)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_are_seconds(unit, tmp_path):
    seconds = [86_400 * 3001 + 1, -90, np.nan, 0]
    frame = pd.DataFrame({"wait": pd.to_timedelta(seconds, unit="s").as_unit(unit)})
    frame.to_parquet(tmp_path / "waits.parquet")
    for source in (frame, frame.astype(object), pl.from_pandas(frame), tmp_path / "waits.parquet"):
        np.testing.assert_array_equal(numbers_of(dclust.open(source))[:, 0], seconds)


def test_sql_intervals_are_seconds():
    waits = pa.array([(0, 0, 0), (1, 2, 1_500_000_000), None, (0, -1, 0)], pa.month_day_nano_interval())
    read = numbers_of(dclust.open(pa.table({"wait": waits[1:]})))
    np.testing.assert_array_equal(read[:, 0], [32 * 86_400 + 1.5, np.nan, -86_400])


def test_tensors_and_other_lists_are_vectors(tmp_path):
    table = pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.reshape(90, 1, 3))})
    pq.write_table(table, tmp_path / "tensors.parquet")
    views = pa.table({"v": pa.array(ROWS.tolist(), pa.list_view(pa.float64()))})
    for source in (table, tmp_path / "tensors.parquet", views, pl.Series("v", ROWS)):
        dataset = dclust.open(source)
        assert dataset.columns == ["v[0]", "v[1]", "v[2]"]
        np.testing.assert_array_equal(numbers_of(dataset), ROWS)


def write_spark_vectors(path, sparse_rows=()):
    lists = [("indices", pa.list_(pa.int32())), ("values", pa.list_(pa.float64()))]
    kind = pa.struct([("type", pa.int8()), ("size", pa.int32()), *lists])
    cells = [{"type": 1, "values": list(row)} for row in ROWS]
    for at in sparse_rows:
        cells[at] = {"type": 0, "size": 9, "indices": [0, 4, 5], "values": [1, 2, 3]}
    pq.write_table(pa.table({"a": ROWS[:, 0], "v": pa.array(cells, kind)}), path, row_group_size=30)
    return path


def test_spark_dense_vectors(tmp_path):
    path = write_spark_vectors(tmp_path / "dense.parquet")
    for source, name in ((path, "v"), (path, "v.values"), (pd.read_parquet(path), "v")):
        dataset = dclust.open(source, columns=name)
        assert dataset.columns == ["v[0]", "v[1]", "v[2]"]
        np.testing.assert_array_equal(numbers_of(dataset), ROWS)
    earlier = KMeans(3).fit(NUMBERS.set_axis([f"v.values[{at}]" for at in range(3)], axis=1))
    np.testing.assert_array_equal(earlier.predict(path), earlier.labels_)


@pytest.mark.parametrize("sparse_rows", [range(90), [80]])
def test_spark_sparse_vectors_are_the_features_unless_left_out(sparse_rows, tmp_path):
    path = write_spark_vectors(tmp_path / "sparse.parquet", sparse_rows)
    assert dclust.open(path).columns[:2] == ["v[0]", "v[1]"]
    with pytest.raises(InputError, match="column 'v' holds Spark ML's sparse vectors"):
        dclust.open(pq.read_table(path))
    assert dclust.open(path, ignore="v").columns == dclust.open(path, columns="a").columns == ["a"]


def test_a_pipeline_names_its_output_though_columns_are_left_out():
    steps = make_pipeline(FunctionTransformer(feature_names_out="one-to-one"), KMeans(2)).fit(MIXED)
    assert list(steps.get_feature_names_out()) == ["kmeans0", "kmeans1"]
    assert len(steps[-1].feature_names_in_) == steps[-1].cluster_centers_.shape[1] == MIXED.shape[1] - 1
    with pytest.raises(ValueError, match="input_features"):
        steps[-1].get_feature_names_out(MIXED.columns[1:])
