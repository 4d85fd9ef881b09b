"""The count forms against the definitions on rows x rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage

from dclust import Consensus
from dclust.algorithms.partitions import agglomerate
from dclust.engine.sampling import RNG
from tests.methods.consensus.definitions import METHODS, PAIR_SUMS, companionship, criterion, partitions
from tests.support import partition

pytestmark = pytest.mark.filterwarnings("ignore::dclust.errors.DclustWarning")
SEEDS = st.integers(0, 10**6)


def random_members(seed, n_rows=None):
    rng = np.random.default_rng(seed)
    shape = n_rows or rng.integers(8, 40), rng.integers(1, 8)
    members = rng.integers(rng.integers(2, 6, shape[1]), size=shape)
    members[1:][rng.random(shape)[1:] < rng.choice([0, 0.25])] = -1
    return members


def fitted(members, method, weights=None):
    return Consensus(method, 3 if method == "ensemble" else None).fit(members, sample_weight=weights)


@given(SEEDS, st.sampled_from(["ensemble", *PAIR_SUMS]))
def test_the_value_is_the_definition_s_and_no_row_would_rather_move(seed, method):
    members = random_members(seed)
    model, value_of = fitted(members, method), criterion(members, method)
    assert model.objective_ == pytest.approx(value_of(model.labels_), abs=1e-9)
    assert (model.labels_ == -1).tolist() == (members < 0).all(axis=1).tolist()
    for row in np.flatnonzero(model.labels_ >= 0)[:8]:
        copies = (members == members[row]).all(axis=1)
        for cluster in range(model.n_clusters_ + (method != "ensemble")):
            assert value_of(np.where(copies, cluster, model.labels_)) <= model.objective_ + 1e-9


@given(SEEDS, st.sampled_from(METHODS))
def test_confidence_and_stability_count_pairs(seed, method):
    members = random_members(seed)
    model = fitted(members, method)
    joined, compared = (each.sum(axis=1) for each in companionship(members, model.labels_))
    clusters = model.labels_ == np.arange(model.n_clusters_)[:, None]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(model.confidence_, joined / compared, atol=1e-12)
        np.testing.assert_allclose(model.stability_, clusters @ joined / (clusters @ compared), atol=1e-12)
    np.testing.assert_array_equal(model.predict(members), model.labels_)
    np.testing.assert_array_equal(model.cluster_sizes_, clusters.sum(axis=1))
    assert (np.diff(clusters.argmax(axis=1)) > 0).all()


@pytest.mark.parametrize("method", ["ensemble", *PAIR_SUMS])
def test_the_search_nearly_always_finds_the_optimum(method):
    every, hits = partitions(6), 0
    every = every[every.max(axis=1) == 2] if method == "ensemble" else every
    for seed in range(25):
        members = random_members(seed, 6)
        best = max(map(criterion(members, method), every))
        hits += fitted(members, method).objective_ == pytest.approx(best, abs=1e-9)
    assert hits >= 24


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(METHODS))
def test_the_names_of_labels_do_not_matter(seed, method):
    members, rng = random_members(seed), np.random.default_rng(seed)
    renamed = np.column_stack([np.append(rng.choice(2**50, 5, replace=False), -1)[own] for own in members.T])
    first, second = fitted(members, method), fitted(renamed, method)
    np.testing.assert_array_equal(first.labels_, second.labels_)
    np.testing.assert_array_equal(first.confidence_, second.confidence_)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(METHODS))
def test_a_weight_is_so_many_copies(seed, method):
    members = random_members(seed)
    weights = np.append(1, np.random.default_rng(seed).integers(4, size=len(members) - 1))
    weighted, copied = fitted(members, method, weights), fitted(np.repeat(members, weights, axis=0), method)
    np.testing.assert_array_equal(np.repeat(weighted.labels_, weights), copied.labels_)
    np.testing.assert_array_equal(np.repeat(weighted.confidence_, weights), copied.confidence_)
    assert weighted.objective_ == copied.objective_


@settings(max_examples=20)
@given(SEEDS, st.integers(1, 30))
def test_merging_the_best_pair_is_scipy_s_complete_linkage(seed, count):
    points = RNG(seed, "points").uniform(60).reshape(30, 2)
    gains = -np.linalg.norm(points[:, None] - points, axis=2)
    owners = agglomerate(gains, lambda a, b: np.minimum(gains[a], gains[b]), lambda a, b, left: left > count)
    assert partition(owners) == partition(fcluster(linkage(points, "complete"), count, "maxclust"))
