"""The model of transfer clustering: the clusters' summaries, and the thresholds of new rows."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dclust.base.fields import record, stored
from dclust.base.model import Model, RowOutput, required
from dclust.data.centres import Centres
from dclust.data.encoding import Columns
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.methods.transfer.labelling import BestGain
from dclust.methods.transfer.means import Means
from dclust.methods.transfer.sphere import Sphere
from dclust.methods.transfer.tendencies import CRITERIA, Reference, Thresholds


@record
class TransferModel(Model):
    """A new row joins the cluster where it gains most. The centres are the clusters' means."""

    algorithm_: str
    objective_: float
    gains: dict[str, Any] = stored(place="description")  # the criterion, and how its thresholds are found
    origin: Array = stored("centre")  # of the directions
    # The rows against which a new row's central tendency is measured.
    reference_numeric: Array = stored("reference_numbers")
    reference_categorical: Array = stored("reference_codes")
    reference_weights: Array
    summaries: Array
    summary_labels: Array

    @classmethod
    def of(
        cls, columns: Columns, predictor: BestGain, *, algorithm: str, objective: float, n_iter: int
    ) -> Self:
        """Return the model that labels rows as `predictor` does."""
        thresholds, sphere, count = predictor.thresholds, predictor.sphere, int(predictor.numbers.max()) + 1
        reference = thresholds.reference.rows.take(slice(0 if thresholds.is_constant else None))
        finding = (
            f"The {algorithm} algorithm brought the criterion {thresholds.criterion} to {objective:.6g}."
        )
        return cls(
            columns=columns,
            n_clusters_=count,
            centres=Centres(
                sphere.space, np.tile(sphere.centre, (count, 1))
            ),  # until `statistics` finds them
            n_iter_=n_iter,
            findings=[finding],
            algorithm_=algorithm,
            objective_=objective,
            gains={
                "criterion": thresholds.criterion,
                "overall_tendency": thresholds.overall,
                "estimates": thresholds.reference.estimates,
                "orphans_by_mean": predictor.orphans_by_mean,
            },
            origin=sphere.centre,
            reference_numeric=reference.numbers,
            reference_categorical=reference.codes,
            reference_weights=reference.weights,
            summaries=predictor.summaries,
            summary_labels=predictor.numbers,
        )

    def statistics(self, geometry: Geometry, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        points, sizes, inertia = yield Means(geometry, self.n_clusters_)
        centres = Centres(required(self.centres).space, points)
        return replace(self, centres=centres, sizes=sizes, inertia_=inertia)

    def predictor(self) -> RowFunction:
        return self._best_gain

    @cached_property
    def _best_gain(self) -> BestGain:
        space, gains = required(self.centres).space, self.gains
        counts, n_rows = space.category_counts, len(self.reference_weights)
        codes = frozen(self.reference_categorical, np.int32)
        shapes = self.origin.shape, self.reference_numeric.shape, codes.shape
        expected = space.point_factors.shape, (n_rows, space.n_numeric), (n_rows, len(counts))
        if shapes != expected or ((codes < -1) | (codes > counts)).any():
            raise ValueError("its columns are not those of its arrays")
        sphere = Sphere(space, self.origin)
        is_whole = self.summaries.shape == (len(self.summary_labels), len(sphere.summary_signs))
        if not is_whole or gains["criterion"] not in CRITERIA:
            raise ValueError("its clusters are not those of its arrays")
        rows = Block(0, frozen(self.reference_numeric), codes, frozen(self.reference_weights))
        reference = Reference(sphere, rows, bool(gains["estimates"]))
        thresholds = Thresholds(reference, gains["criterion"], float(gains["overall_tendency"]))
        return BestGain(thresholds, self.summaries, self.summary_labels, bool(gains["orphans_by_mean"]))
