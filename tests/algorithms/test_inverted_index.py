"""The approximate search for the nearest center, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dclust.algorithms.inverted_index import InvertedIndex, index_for
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from tests.support import block_of


def context_of(rows, scale="none", weights=None):
    profile = Profiling(()).map(block_of(rows, weights=weights))
    return MetricContext(standardized(profile, scale), profile, modal=False)


def on_a_surface(n_rows, width, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n_rows, min(width, 4))) @ rng.standard_normal((min(width, 4), width)) + 50


@pytest.mark.parametrize(("width", "count"), [(1, 70), (3, 500), (17, 333), (130, 900)])
def test_a_search_of_all_lists_finds_the_nearest_but_for_rounding(width, count):
    rows = on_a_surface(5000, width) * np.linspace(1, 1000, width)
    context = context_of(rows, "zscore")
    index = replace(InvertedIndex.of(context, context.centers(rows[:count] + 0.01)), reach=1e20)
    distances = cdist(rows / rows.std(axis=0), index.centers.points / rows.std(axis=0))
    found = distances[np.arange(len(rows)), index.labels(block_of(rows))]
    assert (found - distances.min(axis=1)).max() < 2e-3 * np.sqrt(width)

    between = cdist(*[index.centers.points / rows.std(axis=0)] * 2) + np.diag(np.full(count, np.inf))
    others = np.concatenate([index.nearest_others(slice(0, 50)), index.nearest_others(slice(50, count))])
    assert (between[np.arange(count), others] - between.min(axis=1)).max() < 2e-3 * np.sqrt(width)


def test_a_label_does_not_depend_on_the_other_rows_of_its_block():
    rows = on_a_surface(7000, 20).astype(np.float32)
    context = context_of(rows)
    index = replace(InvertedIndex.of(context, context.centers(rows[:2500])), reach=0.05)
    whole = index.labels(block_of(rows))
    pieces = [index.labels(block_of(part.astype(np.float64))) for part in np.split(rows, [1, 50, 2100])]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)
    assert (whole != index.centers.labels(block_of(rows))).any()


def test_rows_that_cannot_be_rounded_get_their_exact_label():
    rows = on_a_surface(3000, 6)
    context = context_of(rows)
    index = InvertedIndex.of(context, context.centers(rows[:400]))
    odd = rows[400:460].copy()
    odd[:20, 2], odd[20:40], odd[40:] = np.nan, np.nan, odd[40:] * 1e60
    np.testing.assert_array_equal(index.labels(block_of(odd)), index.centers.labels(block_of(odd)))


def test_the_tuned_index_keeps_its_excess_on_other_rows():
    rows = on_a_surface(24_000, 24)
    context = context_of(rows)
    centers, unseen = context.centers(rows[:8000]), block_of(rows[12_000:])
    index = index_for(context, centers, block_of(rows[8000:]), 0.02)
    found, least = (centers.to_own(unseen.labeled(each.labels(unseen))).sum() for each in (index, centers))
    assert found < 1.04 * least


def test_no_index_is_made_where_it_would_have_to_search_most_lists():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((2100, 64))
    rows = points[rng.integers(2100, size=3000)] + 1.5 * rng.standard_normal((3000, 64))
    context = context_of(rows)
    assert index_for(context, context.centers(points), block_of(rows), 0.005) is None
