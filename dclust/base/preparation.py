"""A model's preparation is saved with it: its records in model.json, and their arrays beside the model's."""

from dataclasses import replace
from typing import Any

import numpy as np

from dclust.base.storage import Saved, decode, encode
from dclust.data.dataset import Schema
from dclust.data.preparation import Preparation, SparseTransform
from dclust.engine.block import Array


def saved_preparation(preparation: Preparation) -> Saved:
    """Return the entry "preparation" of model.json, and the arrays of the transforms."""
    records, arrays = [], dict[str, Array]()
    for number, transform in enumerate(preparation.transforms):
        own = encode(transform)
        records.append({"use": transform.name, **own.description["results"]})
        arrays |= {f"transform_{number}_{name}": values for name, values in own.arrays.items()}
    return Saved({"preparation": {"transforms": records, "notes": list(preparation.notes)}}, arrays)


def restored_preparation(saved: Saved, schema: Schema) -> Preparation:
    """Build what `saved_preparation` stored. Damage raises KeyError, TypeError or ValueError."""
    from dclust.transforms.fitted import FITTED

    stored: dict[str, Any] = saved.description["preparation"]
    preparation = Preparation(schema)
    for number, record in enumerate(stored["transforms"]):
        prefix = f"transform_{number}_"
        arrays: dict[str, Array] = {
            key.removeprefix(prefix): np.ascontiguousarray(values, np.float64)
            for key, values in saved.arrays.items()
            if key.startswith(prefix)
        }
        transform = decode(FITTED[record["use"]], Saved({"results": record}, arrays))
        if isinstance(transform, SparseTransform):
            transform.check(len(preparation.output_schema.numeric))
        elif not set(transform.columns) <= set(preparation.output_schema.numeric):
            raise ValueError("a transform has a column that the model lacks")
        shapes = transform.array_shapes()
        if any(
            values.shape != shapes.get(name, (len(transform.columns),)) for name, values in arrays.items()
        ):
            raise ValueError("a transform's arrays do not fit its columns")
        preparation = preparation.then(transform)
    preparation.apply(np.zeros((1, len(schema.numeric))))
    return replace(preparation, notes=tuple(map(str, stored["notes"])))


def are_equal(first: Preparation, second: Preparation) -> bool:
    """Tell whether two preparations do the same."""
    ours, theirs = saved_preparation(first), saved_preparation(second)
    return (first.schema, ours.description) == (second.schema, theirs.description) and all(
        np.array_equal(values, theirs.arrays[key]) for key, values in ours.arrays.items()
    )
