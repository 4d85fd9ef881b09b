"""The report's stability, against real refits on other rows."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dclust
from tests.report.pages import evidence_in, said
from tests.support import blobs, labels_in


def fitted(rows, **step):
    np.save("rows.npy", rows)
    dclust.Pipeline({"input": "rows.npy", "steps": {"a": {"use": "kmeans"} | step}}).run("run")
    data = evidence_in("run")
    return data["stability"], [cluster["stability"] for cluster in data["clusters"]]


def test_real_clusters_are_stable(command):
    overall, each = fitted(blobs(3000, 6, 3, spread=8)[0], n_clusters=3)
    assert (overall["adjusted_rand"], each) == ([1, 1], [1, 1, 1])
    assert "the same clusters come back" in said("run", "findings")


@pytest.mark.parametrize("step", [{"use": "kmeans"}, {"use": "agglomerative"}])
def test_it_is_what_refits_of_the_method_on_more_rows_reach(command, step):
    rng = np.random.default_rng(0)
    rows = rng.lognormal(size=(600, 4))
    overall, _ = fitted(rows, n_clusters=6, **step)
    model, real = dclust.load("run"), []
    for _ in range(8):
        more = np.vstack([rows, rng.lognormal(size=(300, 4))])
        real.append(adjusted_rand_score(labels_in("run"), model.fit(more).predict(rows)))
    assert np.mean(real) - 0.25 < np.mean(overall["adjusted_rand"]) < np.mean(real) + 0.05


def test_refits_do_not_start_from_the_solution(command):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 4000)  # any turn of the cuts of a ring is as good
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    _, each = fitted(ring, n_clusters=3, init=[[1, 0], [-0.5, 0.9], [-0.5, -0.9]])
    assert max(each) < 0.85
    assert ": stable" not in said("run", "clusters")


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
def test_refits_choose_the_number_again(command):
    rows = blobs(300, 3, 3, spread=8)[0]
    rows[0] = 1000  # it is a cluster, in the halves that have it
    overall, each = fitted(rows, n_clusters="2:6")
    assert (len(each), min(overall["n_clusters"]) < 4) == (4, True)
    assert each[-1] < 0.1
    assert "Those fits found" in said("run", "findings")


def test_what_was_not_measured_is_not_claimed(command):
    overall, each = fitted(blobs(5, 2, 2)[0], n_clusters=4)
    assert (overall, each) == (None, [None] * 4)
    assert "This was not measured" in said("run", "findings")
