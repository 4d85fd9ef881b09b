"""Fitted estimators as members of a consensus: how they label a block, and how they are stored together."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.schema import Schema
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.table import Form, Table
from dclust.methods.base import Clusterer
from dclust.methods.registry import method_named
from dclust.methods.storage import Saved


class Member(NamedTuple):
    estimator: Clusterer
    used: Array | None = None  # whether it looks at each column of a block, numbers first; None for all

    def labeller(self, label: RowFunction | None = None, place: str = "input") -> RowFunction:
        """`label` stands in for the estimator's own function, and gives the same labels."""
        form = self.estimator._columns.read(Table(np.empty((0, 0)), form=Form(place))).form
        return _MemberLabels(label or self.estimator._labeller(), form, self.used)


@dataclass(frozen=True)
class _MemberLabels:
    label: RowFunction
    form: Form
    used: Array | None

    def __call__(self, block: Block) -> Array:
        block = replace(block, labels=None)
        labels = self.label(block if self.form.adapt is None else self.form.adapt(block))
        if self.used is None:
            return labels
        numeric, categorical = np.split(self.used, [block.numbers.shape[1]])
        seen = replace(block, numbers=block.numbers[:, numeric], codes=block.codes[:, categorical])
        return np.where(seen.has_values(), labels, -1)


def with_members(state: Saved, members: list[Member]) -> Saved:
    """Each member as `save` would write it, less the schema, which all share."""
    descriptions = []
    arrays: dict[str, Array] = {}
    for number, (estimator, used) in enumerate(members):
        description, own = estimator._as_saved()
        descriptions.append({key: value for key, value in description.items() if key != "schema"})
        arrays |= {f"member_{number}.{name}": values for name, values in own.items()}
        if used is not None:
            arrays[f"columns_of_member_{number}"] = used
    return Saved(state.description | {"members": descriptions}, state.arrays | arrays)


def members_in(state: Saved, schema: Schema) -> list[Member]:
    arrays: dict[str, dict[str, Any]] = {}
    for key, values in state.arrays.items():
        owner, _, name = key.partition(".")
        arrays.setdefault(owner, {})[name] = values
    members = []
    for number, description in enumerate(state.description["members"]):
        saved = Saved(description | {"schema": asdict(schema)}, arrays[f"member_{number}"])
        estimator = method_named(description["method"])._restore(saved)
        members.append(Member(estimator, state.arrays.get(f"columns_of_member_{number}")))
    return members
