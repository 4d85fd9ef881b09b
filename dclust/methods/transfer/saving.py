"""What a saved model holds for labelling new rows."""

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Block, frozen
from dclust.methods.columns import Columns
from dclust.methods.storage import Saved
from dclust.methods.transfer.labelling import BestGain
from dclust.methods.transfer.sphere import Sphere
from dclust.methods.transfer.tendencies import CRITERIA, Reference, Thresholds


def as_saved(predictor: BestGain) -> Saved:
    thresholds, sphere = predictor.thresholds, predictor.sphere
    reference = thresholds.reference.rows.take(slice(0 if thresholds.is_constant else None))
    description = {
        "criterion": thresholds.criterion,
        "overall_tendency": thresholds.overall,
        "estimates": thresholds.reference.estimates,
        "orphans_by_mean": predictor.orphans_by_mean,
    }
    arrays = {
        "factors": sphere.space.factors,
        "share_weights": sphere.space.share_weights,
        "centre": sphere.centre,
        "reference_numbers": reference.numbers,
        "reference_codes": reference.codes,
        "reference_weights": reference.weights,
        "summaries": predictor.summaries,
        "summary_labels": predictor.numbers,
    }
    return Saved({"gains": description}, arrays)


def predictor_of(saved: Saved, columns: Columns) -> BestGain:
    description, arrays = saved.description["gains"], saved.arrays
    n_numeric, counts = len(columns.numeric), columns.category_counts
    n_shares, n_rows = sum(counts) + len(counts), len(arrays["reference_weights"])
    shapes = {
        "factors": (n_numeric,),
        "share_weights": (n_shares,),
        "centre": (n_numeric + n_shares,),
        "reference_numbers": (n_rows, n_numeric),
        "reference_codes": (n_rows, len(counts)),
    }
    codes = frozen(arrays["reference_codes"], np.int32)
    is_misshapen = any(arrays[name].shape != shape for name, shape in shapes.items())
    if is_misshapen or ((codes < -1) | (codes > counts)).any():
        raise ValueError("its columns are not those of its arrays")
    sphere = Sphere(Space(arrays["factors"], arrays["share_weights"], counts), arrays["centre"])
    summaries, numbers = arrays["summaries"], arrays["summary_labels"]
    if (
        summaries.shape != (len(numbers), len(sphere.summary_signs))
        or description["criterion"] not in CRITERIA
    ):
        raise ValueError("its clusters are not those of its arrays")
    rows = Block(0, frozen(arrays["reference_numbers"]), codes, frozen(arrays["reference_weights"]))
    reference = Reference(sphere, rows, bool(description["estimates"]))
    thresholds = Thresholds(reference, description["criterion"], float(description["overall_tendency"]))
    return BestGain(thresholds, summaries, numbers, bool(description["orphans_by_mean"]))
