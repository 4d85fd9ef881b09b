"""The state of an estimator that was fitted on a matrix: its entities and their clusters."""

import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dclust.data.matrices.matrix import PROXIMITIES, Matrix
from dclust.engine.block import Array
from dclust.methods.storage import Saved
from dclust.metrics.matrices import portrait_of
from dclust.report.matrices import Entities

_OF_THE_MATRIX = ("within", "outward", "paired", "between")


class Partition(NamedTuple):
    """What a method makes of a matrix."""

    labels: Array  # -1 for an entity in no cluster
    results: Mapping[str, Any] = MappingProxyType({})  # in JSON's types; those that end in _ are attributes
    arrays: Mapping[str, Array] = MappingProxyType({})  # saved with the model
    per_row: Mapping[str, Array] = MappingProxyType({})  # more for a run folder
    n_clusters: int | None = None  # by default, as many as the labels say
    centres: Array | None = None  # the entity that stands for each cluster, if the method has one


def state_of(matrix: Matrix, partition: Partition) -> Saved:
    labels = np.asarray(partition.labels, np.int32)
    count = int(labels.max()) + 1 if partition.n_clusters is None else partition.n_clusters
    portrait = portrait_of(matrix, labels, max(count, 1))
    ranking = portrait.ranking
    if partition.centres is not None:
        ranking = ranking[np.lexsort((~np.isin(ranking, partition.centres), labels[ranking]))]
    own = {
        "labels": labels,
        "sizes": np.bincount(labels[labels >= 0], minlength=count),
        "entity_ranking": ranking.astype(np.int32),
        # One long name would set the width of every cell in an array of text.
        "entity_names": np.frombuffer(json.dumps(matrix.names).encode(), np.uint8),
        **{f"matrix_{name}": getattr(portrait, name) for name in _OF_THE_MATRIX},
    }
    described = {"kind": matrix.kind, "is_sparse": matrix.is_sparse, "metrics": portrait.indices}
    return Saved({"results": dict(partition.results), "matrix": described}, {**partition.arrays, **own})


def repartitioned(state: Saved, labels: Array) -> Saved:
    """With other labels, and without what only the matrix could say of those."""
    labels = np.asarray(labels, np.int32)
    members = np.flatnonzero(labels >= 0)
    arrays = {name: values for name, values in state.arrays.items() if not name.startswith("matrix_")}
    arrays |= {
        "labels": labels,
        "sizes": np.bincount(labels[members]),
        "entity_ranking": members[np.argsort(labels[members], kind="stable")].astype(np.int32),
    }
    results, described = dict(state.description["results"]), state.description["matrix"] | {"metrics": {}}
    return Saved(state.description | {"results": results, "matrix": described}, arrays)


def entities_in(state: Saved) -> Entities | None:
    """None after a fit on features."""
    if (described := state.description.get("matrix")) is None:
        return None
    arrays = state.arrays
    labels, sizes, ranking = arrays["labels"], arrays["sizes"], arrays["entity_ranking"]
    names = tuple(json.loads(arrays["entity_names"].tobytes()))
    counted = np.bincount(labels[labels >= 0], minlength=len(sizes))
    is_whole = np.array_equal(counted, sizes) and len(ranking) == sizes.sum()
    if not is_whole or len(names) not in (0, len(labels)) or described["kind"] not in PROXIMITIES:
        raise ValueError("its entities are not those of its labels")
    means = {name: arrays[f"matrix_{name}"] for name in _OF_THE_MATRIX if f"matrix_{name}" in arrays}
    return Entities(described["kind"], described["is_sparse"], names, labels, sizes, ranking, means)
