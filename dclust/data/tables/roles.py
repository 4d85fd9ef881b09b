"""What the options, or a fitted model, ask of each column."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dclust.data.options import ReadOptions, listed, quoted
from dclust.data.schema import Schema
from dclust.data.tables.names import look_up, matches
from dclust.errors import InputError


@dataclass(frozen=True)
class Roles:
    """Names here are spelled as the input spells them."""

    chosen: frozenset[str] | None = None  # used whatever they hold; None leaves the choice to dclust
    ignored: frozenset[str] = frozenset()
    categorical: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()
    weights: str | None = None
    for_model: dict[str, str] = field(default_factory=dict)  # the input's name for each column of the model

    def needs(self, name: str) -> bool:
        return name == self.weights or (
            name not in self.ignored and (self.chosen is None or name in self.chosen)
        )

    def insists_on(self, name: str) -> bool:
        return self.chosen is not None or name in self.categorical


def assign_roles(
    names: Sequence[str],
    named: bool,
    options: ReadOptions,
    like: Schema | None,
    place: str,
    strict: bool = True,
) -> Roles:
    """Unless `strict`, names that are not found are passed over: more columns may yet turn up."""

    def found(asked: Sequence[str], strict: bool = strict) -> frozenset[str]:
        # The name of a vector or a record stands for all of its columns.
        groups: dict[str, list[str]] = {name: [name] for name in names}
        for name in names if asked else ():
            for mark in "[.":
                if (whole := name.partition(mark)[0]) != name and whole not in groups.get(whole, ()):
                    groups.setdefault(whole, []).append(name)
        return frozenset(
            name for key in look_up(asked, list(groups), place, strict=strict) for name in groups[key]
        )

    weights = (
        next(iter(look_up([options.weights], names, place, strict=strict)), None) if options.weights else None
    )
    numeric = frozenset([weights] if weights else [])
    chosen = None if options.columns is None else found(options.columns)
    if like is None:
        categorical = found(options.categorical)
        if weights in categorical:
            raise InputError(
                f"{place}: {quoted(weights)} cannot hold both weights and categories; drop one option"
            )
        return Roles(chosen, found(options.ignore), categorical, numeric, weights)
    offered = Roles(chosen, found(options.ignore, strict=False) | numeric)
    for_model = _match_model(
        names, [name for name in names if offered.needs(name)], named, like, place, strict
    )
    categorical = frozenset(name for column, name in for_model.items() if column in like.categories)
    used = frozenset(for_model.values())
    return Roles(used, frozenset(), categorical, numeric | (used - categorical), weights, for_model)


def _match_model(
    names: Sequence[str], offered: list[str], named: bool, like: Schema, place: str, strict: bool
) -> dict[str, str]:
    found = matches(like.columns, names)
    if like.named and named:
        if strict and (absent := [name for name in like.columns if name not in found]):
            raise InputError(
                f"{place}: it lacks {listed(absent)}, which the model was fitted on; "
                f"add or rename columns (it has {listed(list(names))})"
            )
        return found
    has_vectors = any("[" in column for column in like.columns)  # their items shift the positions
    if not like.named and has_vectors and len(found) == len(like.columns):
        return found
    by_position = not like.named and not has_vectors
    if by_position and len(offered) == len(names) == like.source_width:
        return {column: names[int(column[1:])] for column in like.columns}
    if len(offered) == len(like.columns):
        return dict(zip(like.columns, offered, strict=True))
    if not like.named and named and len(found) == len(like.columns):
        return found
    if by_position and len(offered) == like.source_width:
        return {column: offered[int(column[1:])] for column in like.columns}
    if not strict:
        return {}
    raise InputError(
        f"{place}: it has {len(offered)} columns, but the model was fitted on {len(like.columns)}; "
        + ("add a header with their names" if like.named else "give the same columns in the same order")
    )
