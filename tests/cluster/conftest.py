import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import zarr

import dclust
from tests.cluster import hosts
from tests.support import blobs

if "IN_TEST_NAMESPACES" not in os.environ:
    collect_ignore_glob = ["test_*"]


@pytest.fixture(scope="session", autouse=True)
def network(tmp_path_factory):
    hosts.build_network(tmp_path_factory.mktemp("etc"))


@dataclass
class Work:
    """A store, a pipeline that clusters it, and the labels of a run on threads."""

    store: Path
    pipeline: Path
    labels: np.ndarray

    def fit(self):
        return np.asarray(dclust.KMeans(6, random_state=0).fit(dclust.open(self.store)).labels_)

    def check(self, run):
        np.testing.assert_array_equal(zarr.open_array(Path(run, "labels.zarr"), mode="r")[:], self.labels)


@pytest.fixture(scope="session")
def work(tmp_path_factory, own_cache):
    folder = tmp_path_factory.mktemp("work")
    work = Work(folder / "rows.zarr", folder / "pipeline.yaml", np.empty(0))
    zarr.create_array(work.store, data=blobs(60_000, 5, 6, spread=2)[0], chunks=(2500, 5))
    work.pipeline.write_text("input: {path: rows.zarr}\nsteps: {main: {use: kmeans, n_clusters: 6}}\n")
    work.labels = work.fit()
    assert len(set(work.labels)) == 6
    return work


@pytest.fixture
def leftovers():
    """The Python processes that were started since the test began."""
    before = hosts.pythons()
    return lambda: hosts.pythons() - before
