import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# A test is slow if its path starts with one of these, or if it uses one of `SLOW_FIXTURES`.
SLOW_SUITES = (
    # Every method, each in many ways.
    "methods/test_contract",
    "methods/test_one_answer",
    "methods/test_new_",
    "test_pinned",
    "test_interface",
    "methods/test_auto",
    "methods/test_mixture",
    "methods/transfer/test_exact",
    "methods/transfer/test_scal",
    # Whole commands, reports and the manual's examples.
    "cli/",
    "report/",
    "sql/",
    "windows/",
    "test_docs.py",
    "pipeline/test_faults",
    "pipeline/test_runner",
    # Other processes, servers and large inputs.
    "engine/test_executor",
    "engine/test_pooling",
    "methods/test_dask_frames",
    "pipeline/test_urls",
    "io/tables/test_cache",
    "io/tables/test_in_place",
    "io/tables/test_parallel",
    "io/tables/test_urls",
    "algorithms/test_split_merge",
    "kernels/test_assign.py::test_narrower",
    # Each input in hundreds of spellings.
    "io/formats/test_exports",
    "io/formats/test_dialects",
    "io/formats/test_conventions",
    "io/tables/test_cell_conventions",
    "io/tables/test_contract",
)
SLOW_FIXTURES = {"client", "postgres"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW_SUITES) or SLOW_FIXTURES & {*item.fixturenames}:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, which is not part of the repository."""
    folder = Path(os.environ.get("DCLUST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set DCLUST_DATA to the folder of public data sets")
    return folder


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DCLUST_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def client():
    """Two worker processes. Use them inside `with client.as_current():`."""
    from distributed import Client, LocalCluster

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **places) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def postgres():
    """A real PostgreSQL server: see `tests.postgres.Postgres`."""
    from tests.postgres import find_programs, running_postgres

    if (programs := find_programs()) is None:
        (pytest.fail if os.environ.get("DCLUST_NEEDS_POSTGRES") else pytest.skip)(
            "PostgreSQL is not installed"
        )
    with running_postgres(programs) as server:
        yield server


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `dclust` in an empty folder. Fails unless it ends as expected."""
    from click.testing import CliRunner

    from dclust.cli import main

    monkeypatch.chdir(tmp_path)
    # What a command prints must not depend on which kernels the earlier tests have compiled.
    monkeypatch.setattr("dclust.cli.compiling.SECONDS_BEFORE_NOTICE", 3600)

    def run(*arguments, exit_code=0):
        result = CliRunner().invoke(
            main, list(map(str, arguments)), catch_exceptions=False, prog_name="dclust"
        )
        assert result.exit_code == exit_code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def s3_server():
    from tests.stores import serving

    with serving() as server:
        yield server


@pytest.fixture
def store(s3_server, monkeypatch):
    """An empty S3 bucket on loopback, whose address and credentials are also in the environment."""
    bucket = s3_server.new_bucket()
    for name, value in bucket.environment.items():
        monkeypatch.setenv(name, value)
    return bucket


@pytest.fixture
def history(monkeypatch):
    """A folder at a memory:// URL that can record its state after each write."""
    from tests.stores import History

    yield (folder := History(monkeypatch))
    folder.restore({})
