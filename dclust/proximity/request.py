"""What a user asks to have measured, and the measure that this is for some rows."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from dclust.base.parameters import MEASURE_RULES, POSITIVE, SCALE, check_parameters, one_of, refuse_scaling
from dclust.data.profile import Profile, Profiling
from dclust.data.proximity.binary import FAMILIES, Family
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.proximity.choosing import ColumnNames, ColumnWeights, check_options, measure_of, metric_for
from dclust.data.proximity.measure import Measure
from dclust.data.proximity.numeric import InnerProduct, Mahalanobis
from dclust.data.scaling import numeric_factors
from dclust.data.schema import Schema
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.methods.regression.scatter import scatter

_RULES = MEASURE_RULES | {"scale": SCALE, "mismatch_weight": POSITIVE, "gamma": POSITIVE | one_of(None)}
_OF_NUMBERS = ("gaussian", "inner")
_FITTED = ("gower", "mahalanobis", "inner")  # the others need no pass, unless they are scaled
USUAL_GAMMA = 18  # over the number of columns: Mirkin's rule of thumb


@dataclass(frozen=True)
class Request:
    metric: str
    scale: str
    p: float
    mismatch_weight: float
    column_weights: ColumnWeights
    asymmetric: ColumnNames
    gamma: float | None
    is_similarity: bool

    def checked(self, metrics: tuple[str, ...]) -> Self:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        check_parameters(given, _RULES | {"metric": one_of("auto", *metrics)})
        check_options(self.metric, self.p, names_columns=self._names_columns)
        if self.metric in MEASURES and not MEASURES[self.metric].takes_scale:
            refuse_scaling(self.scale, self.metric)
        if self.mismatch_weight != 1 and self.metric not in FAMILIES:
            raise InputError(
                f"metric {self.metric!r} has no mismatch_weight; set metric to 'jaccard' or 'sokal_michener'"
            )
        return self

    @property
    def _names_columns(self) -> bool:
        return bool(self.column_weights or self.asymmetric)

    def settled(self, schema: Schema, place: str) -> Self:
        """With nothing left to choose."""
        metric = self.metric
        if metric not in _OF_NUMBERS:
            metric = metric_for(metric, schema, place, names_columns=self._names_columns)
            metric = "gaussian" if self.is_similarity and metric == "euclidean" else metric
        elif schema.categorical:
            raise InputError(
                f"{place}: column {schema.categorical[0]} holds categories, which metric {metric!r} cannot "
                "use; ignore it, or set metric to 'gower'"
            )
        if self.gamma is not None and metric != "gaussian":
            raise InputError(f"metric {metric!r} has no gamma; leave it out, or set metric to 'gaussian'")
        return replace(self, metric=metric, gamma=self.gamma or USUAL_GAMMA / len(schema.columns))

    def measure(self, schema: Schema, targets: Block) -> Plan[Measure]:
        profiling = Profiling(schema.category_counts)
        if self.metric == "mahalanobis":
            Mahalanobis.check_width(len(schema.numeric))
            return (yield from _mahalanobis((yield profiling)))
        if self.mismatch_weight != 1:
            return Family(schema.numeric + schema.categorical, self.metric, self.mismatch_weight)
        is_fitted = self.metric in _FITTED or self.scale != "none"
        profile = (yield profiling) if is_fitted else profiling.map(targets.take(slice(1)))
        factors = numeric_factors(profile, self.scale)
        if self.metric == "inner":
            return InnerProduct(profile.means, factors)
        metric = "sqeuclidean" if self.metric == "gaussian" else self.metric
        return measure_of(
            metric, schema, profile, factors, targets, self.p, self.column_weights, self.asymmetric
        )


def _mahalanobis(profile: Profile) -> Plan[Measure]:
    """Under the covariance of all rows, where a clustering makes do with a sample."""
    whole = yield from scatter(profile, _one_cluster, 1, profile.means)
    scales = whole.frame.scales[0]
    covariance = whole.matrices[0] / (whole.masses[0] or 1) / scales / scales[:, None]
    return Mahalanobis.of_covariance(profile.means, covariance)


def _one_cluster(block: Block) -> Array:
    return np.zeros(len(block), np.int32)
