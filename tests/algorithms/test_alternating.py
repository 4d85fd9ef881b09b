"""The driver, under the smallest method that it can run: K-Means, which has a reference."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import dclust
from dclust.algorithms.alternating import Method, Prototypes, objective
from dclust.algorithms.iteration import UpdateStep, ready
from dclust.base.prototypes import IterativeEstimator, PrototypeModel
from dclust.data.centers import Centers, ClusterSums
from dclust.data.scaling import FeatureScaling
from dclust.engine.per_row import Labeled, labeled
from tests.support import blobs, missed, mixed_frame, plain_lloyd


@dataclass(frozen=True)
class Means(Prototypes):
    scaling: FeatureScaling

    def labels(self, block):
        return Centers(self.scaling, self.points).labels(block)

    def to_all(self, block):
        return Centers(self.scaling, self.points).to_all(block)

    def to_own(self, block):
        return Centers(self.scaling, self.points).to_own(block)


@dataclass(frozen=True)
class Lloyd(Method):
    def start(self, points):
        return ready(Means(points, self.context.scaling))

    def step(self, model):
        sums = yield Labeled(model.labels, ClusterSums(self.context.summing, len(model)))
        loss = yield from labeled(model.labels, objective(model))
        points = self.context.best_points(sums, model.points)
        return UpdateStep(
            replace(model, points=points), loss, self.context.shift(model.points, points), sums.empty
        )


class PlainModel(PrototypeModel):
    @property
    def prototypes(self):
        return Means(self.centers.points, self.centers.scaling)


class Plain(IterativeEstimator):
    model_class = PlainModel
    tol, random_state, scale, missing = 0, 0, "none", "partial"

    def __init__(self, n_clusters=5, init="auto", n_init=1, max_iter=100):
        self.n_clusters, self.init, self.n_init, self.max_iter = n_clusters, init, n_init, max_iter

    def _method_on(self, context, columns):
        return Lloyd(context, self.tol)

    def _model_of(self, run, shared):
        return PlainModel(**shared)


def test_given_centers_are_followed_step_for_step():
    rows, _, _ = blobs(spread=1)
    fit = Plain(init=rows[:5], max_iter=3).fit(rows)
    np.testing.assert_allclose(fit.cluster_centers_, plain_lloyd(rows, rows[:5], 3))
    assert (fit.n_iter_, fit.converged_) == (3, False)
    assert fit.objective_ == -fit.score(rows) == pytest.approx(fit.transform(rows).min(axis=1).sum())


def test_a_partition_is_a_start():
    rows, centers, labels = blobs(spread=20)
    np.testing.assert_allclose(Plain(init=labels).fit(rows).cluster_centers_, centers, atol=0.2)


def test_restarts_keep_the_best():
    rows, centers, _ = blobs(spread=20)
    assert missed(centers, Plain(init="random", n_init=20).fit(rows).cluster_centers_) == 0


def test_a_small_far_cluster_outside_the_sample_is_found():
    rows, _, _ = blobs(200_000, count=4, spread=20)
    rows[[5, 70_000]] += 1e4
    assert Plain(n_init=2).fit(rows).cluster_sizes_.min() == 2


def test_an_emptied_cluster_is_given_a_row_unless_there_is_none():
    rows, _, _ = blobs()
    assert Plain(init=[rows[0]] * 5).fit(rows).cluster_sizes_.all()
    with pytest.warns(dclust.DclustWarning, match="only 2 distinct rows"):
        assert Plain().fit(np.repeat(rows[:2], 9, axis=0)).converged_


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ([0, 1], "2 labels, but there are 2,000 rows"),
        (np.arange(2000), "from 0 to 4"),
        (np.zeros((2, 3)), "2 centers, but there are 5"),
    ],
)
def test_a_wrong_start_is_refused(init, message):
    with pytest.raises(dclust.InputError, match=message):
        Plain(init=init).fit(blobs()[0])


def test_categories_are_refused_with_a_method_that_takes_them():
    with pytest.raises(dclust.InputError, match=r"column plan holds categories.*kprototypes"):
        Plain().fit(mixed_frame()[0])
