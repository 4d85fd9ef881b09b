"""A fit inside a Dask task, or in a forked process, returns what the same fit gives outside."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, worker_client
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_info, threadpool_limits

import dclust
from dclust.engine.cluster import Cluster
from dclust.engine.schedulers import current_scheduler
from dclust.engine.settings import one_blas_thread
from tests.support import blobs

SECONDS = 120
ROWS = blobs(3000)[0]


def outcome(data):
    data = dclust.open(data) if isinstance(data, str) else data
    model = dclust.KMeans(3, n_init=1).fit(data)
    labels = np.asarray(model.predict(data))
    score = dclust.metrics.calinski_harabasz(data, labels)
    return model.cluster_centers_.tobytes(), labels.tobytes(), score


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    zarr.create_array(folder / "rows.zarr", data=ROWS, chunks=(1000, 3))
    pd.DataFrame(ROWS, columns=list("abc")).to_csv(folder / "rows.csv", index=False)
    return [ROWS, da.from_array(ROWS, chunks=1000), str(folder / "rows.zarr"), str(folder / "rows.csv")]


@pytest.fixture(scope="module")
def expected(inputs):
    return list(map(outcome, inputs))


@pytest.fixture
def one_thread(expected):
    """A cluster on which any task that waits for another would wait for ever."""
    places = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **places) as client:
        yield client


def test_fits_as_tasks(one_thread, inputs, expected):
    futures = [one_thread.submit(lambda data=data: outcome(data), pure=False) for data in inputs]
    assert [future.result(SECONDS) for future in futures] == expected


def test_a_task_fits_an_array_that_the_cluster_holds(one_thread, inputs, expected):
    held = (inputs[1] + 0).persist()
    assert one_thread.submit(lambda: outcome(held)).result(SECONDS) == expected[1]


def test_fits_under_joblib(one_thread, expected):
    with joblib.parallel_config(backend="dask"):
        found = joblib.Parallel(timeout=SECONDS)(joblib.delayed(lambda: outcome(ROWS))() for _ in range(2))
    assert found == [expected[0]] * 2


def test_a_task_keeps_to_its_share_until_it_gives_up_its_thread(one_thread):
    def look():
        threads = current_scheduler().machines().threads
        with worker_client():
            return threads, isinstance(current_scheduler(), Cluster)

    assert one_thread.submit(look).result(SECONDS) == (1, True)


@pytest.mark.parametrize("setting", ["pool", "scheduler"])
def test_a_fit_as_a_task_of_the_users_only_thread(setting, inputs, expected):
    pool = ThreadPoolExecutor(1)
    with dask.config.set({setting: pool}):
        assert pool.submit(lambda: dclust.KMeans(3, n_init=1).fit(inputs[1]).inertia_).result(SECONDS) == (
            dclust.KMeans(3, n_init=1).fit(ROWS).inertia_
        )


def in_fork(function):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()), daemon=True)
    child.start()
    sender.close()
    try:
        assert receiver.poll(SECONDS)
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def test_fits_in_a_fork_of_a_process_with_pools(inputs, expected):
    opened = dclust.open(inputs[2])
    assert in_fork(lambda: list(map(outcome, [*inputs, opened]))) == [*expected, expected[2]]


def test_a_fork_reads_a_remote_store_that_its_parent_opened(inputs, expected):
    handler = partial(SimpleHTTPRequestHandler, directory=Path(inputs[2]).parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        opened = dclust.open(f"http://127.0.0.1:{server.server_port}/rows.zarr")
        assert in_fork(lambda: outcome(opened)) == expected[2]
        server.shutdown()


def test_fits_in_a_fork_of_a_process_with_a_client(one_thread, inputs, expected):
    held = inputs[1].persist()

    def refusal():
        with pytest.raises(dclust.InputError, match="a fork cannot use its parent's"):
            outcome(held)
        return True

    assert in_fork(lambda: list(map(outcome, inputs))) == expected
    assert in_fork(refusal)
    assert isinstance(current_scheduler(), Cluster)


def test_a_fork_that_is_first_to_import_the_engine():
    script = """if True:
        import os, signal, dask.array as da
        from distributed import Client
        da.ones(4, chunks=1).sum().compute()
        client = Client(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        if os.fork() == 0:
            signal.alarm(100)
            import dclust.engine
            os._exit(int(da.ones(4, chunks=1).sum().compute()))
        os._exit(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert subprocess.run([sys.executable, "-c", script], timeout=SECONDS).returncode == 4


def test_a_fork_while_another_thread_compiles():
    has_begun = threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            has_begun.set()
            threading.Event().wait(0.3)

    def take_lock():
        with global_compiler_lock:
            return True

    threading.Thread(target=compile_slowly).start()
    has_begun.wait()
    assert in_fork(take_lock)


def test_blas_keeps_to_one_thread_on_whichever_thread_asks():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def threads_inside():
        with one_blas_thread():
            return threads()

    threads_inside()  # loads the libraries
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = threads()
        assert [threads_inside(), pool.submit(threads_inside).result(), threads_inside()] == [{1}] * 3
        assert threads() == before


def test_rows_drawn_from_a_wide_mixture_do_not_depend_on_the_threads_of_blas():
    rows = np.random.default_rng(0).standard_normal((900, 203))
    model = dclust.GaussianMixture(1, covariance_type="full", random_state=0).fit(rows)
    drawn = []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            drawn.append(model.sample(301)[0])
    np.testing.assert_array_equal(*drawn)


def test_blas_keeps_to_one_thread_until_the_last_of_overlapping_fits_ends():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with one_blas_thread():  # loads the libraries
        pass
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == before
