"""These are the columns that `--add` can name, and how a fitted model computes each for a row."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dclust.base.centroids import CentroidEstimator
from dclust.base.distances import ClusterDistances
from dclust.base.estimator import Estimator
from dclust.base.model import RowOutput
from dclust.base.prototypes import SoftModel
from dclust.engine.block import AnyArray, Array, Block
from dclust.errors import InputError
from dclust.io.row_results import ResultColumn

ROW, DISTANCE, NEAREST = "row", "distance", "nearest"


def parse_added(given: Sequence[str]) -> dict[str, int | None]:
    """Return the name of each column that is asked for, with the number after its colon if it has one."""
    added: dict[str, int | None] = {}
    for text in given:
        name, colon, number = (part.strip() for part in text.lower().partition(":"))
        if name == NEAREST and not re.fullmatch("0*[1-9][0-9]{0,8}", number):
            raise InputError(f"--add {text[:40]}: give a number of clusters, 1 or more, as in nearest:5")
        if name != NEAREST and colon:
            raise InputError(f"--add {text[:40]}: only nearest takes a number; remove the number")
        count = int(number) if colon else None
        if added.setdefault(name, count) != count:
            raise InputError(f"--add {text[:40]}: there is only one column {name}; ask for it once")
    return added


def added_columns(
    added: dict[str, int | None],
    estimator: Estimator[Any],
    stored: Callable[[str], AnyArray | None],
    *,
    has_features: bool,
) -> dict[str, ResultColumn]:
    """Return the columns that `parse_added` has named, or raise InputError if the model lacks one.

    `stored` returns the array in which a run has kept one of its model's outputs, or None. Such an array is
    used as it is. The others are computed, which needs rows with the features of the model.
    """
    estimator = estimator.fitted_method()
    model, columns = estimator.get_model(), {}
    outputs = model.row_outputs()
    if isinstance(model, SoftModel):
        outputs["probability"] = outputs["confidence"]
        outputs["memberships"] = RowOutput(model.prototypes.memberships, np.float64, model.n_clusters_, False)
    if model.has_noise:
        outputs["noise"] = RowOutput(is_noise, np.bool_, in_run_folder=False)
    offered = [*outputs, DISTANCE, NEAREST] if isinstance(estimator, CentroidEstimator) else list(outputs)
    for name, count in added.items():
        if name == ROW:
            columns[name] = ResultColumn(np.dtype(np.int64), None, row_numbers)
        elif name in outputs and outputs[name].in_run_folder and (array := stored(name)) is not None:
            columns[name] = ResultColumn(array.dtype, outputs[name].width, stored=array)
        elif name not in offered or not has_features:
            usable = [each for each in offered if has_features or stored(each) is not None]
            raise InputError(
                f"--add {name[:40]}: this {estimator.method_spec().name} model does not provide this column; "
                f"choose from {', '.join([*usable, ROW]).replace(NEAREST, 'nearest:N')}"
            )
        elif name in outputs:
            columns[name] = ResultColumn(
                np.dtype(outputs[name].dtype), outputs[name].width, outputs[name].function
            )
        else:
            assert isinstance(estimator, CentroidEstimator)
            columns[name] = _measured(estimator.distances(), count)
    return columns


def is_noise(block: Block) -> Array:
    """Return whether each row of a labeled block is noise. A row without values is not, though it has -1."""
    return np.asarray((block.own_labels < 0) & block.has_values())


def row_numbers(block: Block) -> Array:
    """Return the place of each row in the input, counted from 0. This needs none of its values."""
    return np.arange(block.start, block.start + len(block))


def _measured(distances: ClusterDistances, n_nearest: int | None) -> ResultColumn:
    """Return the column of each row's nearest clusters or, without a number, of its distance to its own."""
    if n_nearest is None:
        return ResultColumn(np.dtype(np.float64), None, distances.to_own)
    if n_nearest > (n_clusters := len(distances.clusters)):
        raise InputError(
            f"--add nearest:{n_nearest}: the model has {n_clusters:,} clusters; ask for at most that many"
        )
    return ResultColumn(np.dtype(np.int32), n_nearest, partial(_nearest, distances, n_nearest))


def _nearest(distances: ClusterDistances, count: int, block: Block) -> Array:
    return distances.nearest(block, count).labels
