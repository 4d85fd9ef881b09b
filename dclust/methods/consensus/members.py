"""Fitted estimators as members of a consensus: how they label a block, and how they are stored together."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.base.estimator import Estimator
from dclust.base.fields import record, stored
from dclust.base.registry import restore
from dclust.base.storage import Saved
from dclust.data.schema import Schema
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.table import Form, Table


class Member(NamedTuple):
    estimator: Estimator[Any]
    used: Array | None = None  # whether it looks at each column of a block, numbers first; None for all

    def labeller(self, label: RowFunction | None = None, place: str = "input") -> RowFunction:
        """`label` stands in for the estimator's own function, and gives the same labels."""
        model = self.estimator.get_model()
        form = model.columns.read(Table(np.empty((0, 0)), form=Form(place))).form
        return _MemberLabels(label or model.predictor(), form, self.used)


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


@record
class StoredMembers:
    """Each member as `save` would write it, less the schema, which all share."""

    descriptions: list[dict[str, Any]] = stored("members", "description")
    were_given: bool = stored("members_were_given", "description")  # as the steps of a pipeline are
    arrays: dict[str, Array] = stored("member_*")  # under "NUMBER.NAME"
    used_columns: dict[str, Array] = stored("columns_of_member_*")  # under "NUMBER"

    @classmethod
    def of(cls, members: Sequence[Member], were_given: bool) -> Self:
        stored_members = cls(descriptions=[], were_given=were_given, arrays={}, used_columns={})
        for number, (estimator, used) in enumerate(members):
            description, arrays = estimator.to_saved()
            stored_members.descriptions.append(
                {key: value for key, value in description.items() if key != "schema"}
            )
            stored_members.arrays.update({f"{number}.{name}": values for name, values in arrays.items()})
            if used is not None:
                stored_members.used_columns[str(number)] = used
        return stored_members

    def restored(self, schema: Schema) -> list[Member]:
        arrays: dict[str, dict[str, Array]] = {}
        for key, values in self.arrays.items():
            owner, _, name = key.partition(".")
            arrays.setdefault(owner, {})[name] = values
        members = []
        for number, description in enumerate(self.descriptions):
            estimator = restore(Saved(description | {"schema": asdict(schema)}, arrays[str(number)]))
            members.append(Member(estimator, self.used_columns.get(str(number))))
        return members
