"""Beyond the contract of all methods: the same bits from every form in which rows may come."""

import dask.array as da
import numpy as np
import pytest
import zarr

import dclust
from dclust import KMeans, KModes, KPrototypes
from tests.support import assert_same_fit, blobs, mixed_frame

ROWS = blobs(60_000, 6, 9, spread=1.5, dtype=np.float32)[0] + np.float32(1000)
WEIGHTS = np.random.default_rng(0).random(len(ROWS))
ROWS.flags.writeable = False


@pytest.fixture(scope="module", params=["default", "restarts"])
def fit(request):
    def fitted(rows):
        if request.param == "default":
            return KMeans(9).fit(rows)
        return KMeans(9, init="random", n_init=3, max_iter=12, scale="zscore").fit(
            rows, sample_weight=WEIGHTS
        )

    expected = fitted(ROWS)
    return lambda rows: assert_same_fit(fitted(rows), expected)


@pytest.mark.parametrize(("chunks", "threads", "memory"), [(1, 2, "4MiB"), (7, 1, "4MiB"), (100, 2, "1GiB")])
def test_chunks_threads_and_memory(fit, chunks, threads, memory):
    with dclust.settings(threads=threads, memory=memory):
        fit(da.from_array(ROWS, chunks=(-(-len(ROWS) // chunks), -1)))


@pytest.mark.parametrize("memory", ["1GiB", "4MiB"])
@pytest.mark.parametrize("form", ["numpy", "dask", "persisted", "zarr"])
def test_worker_processes(fit, client, form, memory, tmp_path):
    forms = {
        "numpy": lambda: ROWS,
        "dask": lambda: da.from_array(ROWS, chunks=(9000, 4)),
        "persisted": lambda: client.persist(da.from_array(ROWS, chunks=(9000, 4))),
        "zarr": lambda: zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(5000, 6)),
    }
    with client.as_current(), dclust.settings(memory=memory):
        fit(forms[form]())


def test_a_table_with_categories_on_workers(client, tmp_path):
    frame = mixed_frame(40_000, gaps=0.1)[0].round({"income": -3, "age": 0})
    frame.to_parquet(tmp_path / "table.parquet")
    for kind in (KMeans, KPrototypes, KModes):
        expected = kind(5).fit(frame)
        with client.as_current(), dclust.settings(memory="1MiB"):
            assert_same_fit(kind(5).fit(dclust.open(tmp_path / "table.parquet")), expected)


def unknown_lengths():
    padded = da.from_array(np.vstack([np.zeros((700, 6), np.float32), ROWS]), chunks=(600, 6))
    return padded[padded[:, 0] > 0]


@pytest.mark.parametrize(
    "form",
    [
        lambda: ROWS.astype(np.float64),
        lambda: ROWS.astype(">f4"),
        lambda: np.asfortranarray(ROWS),
        lambda: np.repeat(ROWS, 2, axis=1)[:, ::2],
        lambda: ROWS.tolist(),
        lambda: np.ma.masked_array(ROWS),
        lambda: da.from_array(ROWS, chunks=((0, 11, 0, 59_989, 0), (1, 5))),
        unknown_lengths,
    ],
)
def test_forms_in_memory(fit, form):
    fit(form())


@pytest.mark.parametrize(
    "options",
    [{"zarr_format": 2, "chunks": (7000, 2), "order": "F"}, {"chunks": (1000, 3), "shards": (8000, 6)}],
)
def test_zarr_stores(fit, options, tmp_path):
    fit(zarr.create_array(tmp_path / "rows.zarr", data=ROWS, **options))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64, np.uint64, np.float16, np.longdouble])
def test_any_numeric_dtype(dtype):
    rows = (np.random.default_rng(0).integers(40, size=(500, 7)) // 10).astype(dtype)
    model = KMeans(4).fit(rows)
    assert_same_fit(model, KMeans(4).fit(rows.astype(np.float64)))
    np.testing.assert_array_equal(model.predict(rows.astype(np.float32)), model.labels_)


def test_boundary_rows_save_passes_and_change_nothing(tmp_path):
    rows, truth, _ = blobs(200_000, 8, 6, spread=1, dtype=np.float32)
    model = KMeans(6, init=truth + 0.05, tol=0)
    expected = KMeans(**model.get_params()).fit(rows)
    with dclust.settings(memory="8MiB"):
        model.fit(zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(4000, 8)))
    assert_same_fit(model, expected)
    assert model.n_iter_ == expected.n_iter_ > 8
    assert model.n_passes_ <= 5


def test_results_are_lazy_unless_the_input_is_in_memory():
    model = KMeans(9).fit(ROWS)
    lazy = da.from_array(ROWS, chunks=(7000, 3))
    assert isinstance(model.labels_, np.ndarray)
    assert isinstance(KMeans(9).fit_predict(lazy), da.Array)
    np.testing.assert_array_equal(model.predict(lazy).compute(), model.labels_)
    np.testing.assert_array_equal(model.transform(lazy).compute(), model.transform(ROWS))
    assert model.score(lazy) == -model.inertia_
