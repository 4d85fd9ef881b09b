"""Two methods as a contributor would add them. Each needs this module and one entry in the registry."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dclust.algorithms.seeding import SEEDINGS
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import Estimator
from dclust.base.model import Model, RowOutput
from dclust.base.parameters import NOT_NEGATIVE, SEED, refuse_too_few_rows, seed_of, whole
from dclust.base.storage import record
from dclust.data.centers import MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.sampling import RNG


class KCenter(CentroidEstimator):
    """Centers that lie as far apart as the rows of a sample allow."""

    model_class = CentroidModel
    parameter_constraints: ClassVar = {"n_clusters": whole(1), "random_state": SEED}

    def __init__(self, n_clusters=8, *, random_state=0):
        self.n_clusters = n_clusters
        self.random_state = random_state

    def plan(self, data):
        refuse_too_few_rows(data.table, self.n_clusters)
        seed = seed_of(self.random_state)
        profile, sample = yield from profile_and_sample(data.table, data.columns.category_counts, 1000, seed)
        context = MetricContext(standardized(profile, "none"), profile, modal=False)
        points = SEEDINGS["maxmin"](context, sample, self.n_clusters, RNG(seed, "centers"))
        model = CentroidModel(columns=data.columns, n_clusters_=len(points), centers=context.centers(points))
        return model.fit_result(context)


@record
class SidesModel(Model):
    has_centers = False
    has_noise = True

    middle_: float
    margin: float

    def predictor(self):
        return _Side(self.middle_, self.margin)

    def row_outputs(self):
        return {"clearance": RowOutput(_Side(self.middle_, self.margin).clearance, np.float64)}


@dataclass(frozen=True)
class _Side:
    middle: float
    margin: float

    def __call__(self, block):
        offsets = block.numeric[:, 0] - self.middle
        return np.where(np.abs(offsets) > self.margin, offsets > 0, -1).astype(np.int32)

    def clearance(self, block):
        return np.tanh(np.abs(block.numeric[:, 0] - self.middle))


class Sides(Estimator):
    """The rows below and above the first column's mean. Those within a margin of it are noise."""

    model_class = SidesModel
    parameter_constraints: ClassVar = {"margin": NOT_NEGATIVE}

    def __init__(self, margin=0.5):
        self.margin = margin

    def plan(self, data):
        profile, _ = yield from profile_and_sample(data.table, data.columns.category_counts, 0, 0)
        middle = float(profile.means[0])
        model = SidesModel(columns=data.columns, n_clusters_=2, middle_=middle, margin=self.margin)
        return model.fit_result(MetricContext(standardized(profile, "none"), profile, modal=False))
