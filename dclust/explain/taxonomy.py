"""Mirkin's lifting names a fuzzy set of a taxonomy's leaves by a few of its higher nodes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dclust.data.options import listed, no_such
from dclust.errors import InputError
from dclust.explain.tables import Question
from dclust.io.arrays import is_instance
from dclust.io.frames import as_frame

# A user's taxonomy, and Mirkin's lifting of a fuzzy set of its leaves to a few higher nodes.


ROOT = "(all)"
_DEEPEST = 100
_FORM = "give a dict from each group to a list or dict of its parts, or a frame with a column for each level"


@dataclass(eq=False)
class _Node:
    name: Any
    parent: "_Node | None"
    position: int  # in the order of writing
    children: list["_Node"] = field(default_factory=list)


class _Lifted(NamedTuple):
    heads: list[_Node]
    penalty: float
    gap_weight: float  # of all gaps below the node


@dataclass(frozen=True, repr=False)
class Lifting:
    subjects: tuple[Any, ...]  # inner nodes that stand for all their leaves
    offshoots: tuple[Any, ...]  # leaves that belong, but lie under no subject
    gaps: tuple[Any, ...]  # the highest nodes under a subject that do not belong
    penalty: float

    def __repr__(self) -> str:
        parts = {"subjects": self.subjects, "offshoots": self.offshoots, "gaps": self.gaps}
        named = [f"{part}: {', '.join(map(str, names))}" for part, names in parts.items() if names]
        return f"<{'; '.join(named) or 'nothing stands out'}; penalty {self.penalty:.4g}>"


class Taxonomy:
    def __init__(self, given: Any) -> None:
        self.leaves: dict[str, _Node] = {}
        self._count = 0
        given = as_frame(given)
        nested = _nested(given) if is_instance(given, "pandas", "DataFrame") else given
        self._root = self._add(ROOT, nested, None, 0)
        if not self._root.children:
            raise InputError(f"taxonomy is empty; {_FORM}")

    def _add(self, name: Any, content: Any, parent: _Node | None, depth: int) -> _Node:
        if depth > _DEEPEST:
            raise InputError(f"taxonomy: {name!r} lies over {_DEEPEST} levels deep; look for a loop")
        node = _Node(name, parent, self._count)
        self._count += 1
        node.children = [self._add(*part, node, depth + 1) for part in _parts(content, name)]
        if not node.children and self.leaves.setdefault(str(name), node) is not node:
            raise InputError(f"taxonomy: the leaf {name!r} stands in two places; keep one")
        return node

    def lift(self, memberships: Mapping[str, float], gap: float, offshoot: float) -> Lifting:
        """It visits only the nodes above the leaves that belong."""
        length = math.hypot(*memberships.values())
        squares: dict[_Node, float] = {}
        inside: dict[_Node | None, list[_Node]] = {}
        for leaf in sorted(
            (self.leaves[name] for name, u in memberships.items() if u), key=lambda n: n.position
        ):
            node: _Node | None = leaf
            while node:
                if node not in squares:
                    inside.setdefault(node.parent, []).append(node)
                squares[node] = squares.get(node, 0) + (memberships[str(leaf.name)] / length) ** 2
                node = node.parent

        def lifted(node: _Node) -> _Lifted:
            u = math.sqrt(squares[node])
            if not node.children:
                return _Lifted([node], offshoot * u, 0)
            below = [lifted(child) for child in inside[node]]
            gaps = sum(own.gap_weight for own in below) + u * (len(node.children) - len(below))
            lift, keep = u + gap * gaps, sum(own.penalty for own in below)
            if lift < keep:
                return _Lifted([node], lift, gaps)
            return _Lifted([head for own in below for head in own.heads], keep, gaps)

        def gaps_below(node: _Node) -> Iterator[Any]:
            for child in node.children:
                yield from gaps_below(child) if child in squares else [child.name]

        heads, penalty, _ = lifted(self._root) if squares else _Lifted([], 0.0, 0.0)
        return Lifting(
            tuple(head.name for head in heads if head.children),
            tuple(head.name for head in heads if not head.children),
            tuple(name for head in heads for name in gaps_below(head)),
            penalty,
        )


def _parts(content: Any, name: Any) -> Iterator[tuple[Any, Any]]:
    """The names and contents of a node's children."""
    if isinstance(content, Mapping):
        yield from content.items()
    elif isinstance(content, list | tuple | set | frozenset):
        for item in content if isinstance(content, list | tuple) else sorted(content, key=str):
            if isinstance(item, list | tuple | set | frozenset):
                raise InputError(f"taxonomy: a list within a list has no name; {_FORM}")
            yield from item.items() if isinstance(item, Mapping) else [(item, None)]
    elif content is not None:
        place = "taxonomy is" if name is ROOT else f"taxonomy: {name!r} holds"
        raise InputError(f"{place} {content!r:.60}; {_FORM}")


def _nested(levels: Any) -> dict[Any, Any]:
    """From a frame whose columns run from broad to narrow. An empty cell is skipped."""
    top: dict[Any, Any] = {}
    for row, present in zip(levels.to_numpy(object), levels.notna().to_numpy(), strict=True):
        node = top
        for name in row[present].tolist():
            node = node.setdefault(name, {})
    return top


# The public lifting of clusters into a taxonomy.


class Liftings(dict[Any, Lifting]):
    """By cluster. It prints one to a line."""

    def __repr__(self) -> str:
        return "\n".join(f"{cluster}  {repr(lifting)[1:-1]}" for cluster, lifting in self.items())


def lift(memberships: Any, taxonomy: Any, *, gap: float = 0.2, offshoot: float = 0.9) -> Lifting:
    """The few nodes of a taxonomy that best name a fuzzy set of its leaves, given as a dict or a series.

    A subject costs 1, a gap under it `gap`, and a leaf left on its own `offshoot`, each times its membership.
    """
    tree = Taxonomy(taxonomy)
    if not hasattr(memberships, "items"):
        raise InputError("memberships is no dict or series; give a number from 0 for each leaf that belongs")
    given = {str(leaf): _checked(f"the membership of {leaf!r}", u) for leaf, u in memberships.items()}
    _check_leaves(given, tree, "memberships")
    return tree.lift(given, _checked("gap", gap), _checked("offshoot", offshoot))


def lift_clusters(
    X: Any,
    labels: Any,
    column: str,
    taxonomy: Any,
    *,
    gap: float = 0.2,
    offshoot: float = 0.9,
    min_membership: float = 0.1,
    sample_weight: Any = None,
) -> Liftings:
    """Each cluster in the terms of a taxonomy whose leaves are the categories of a column.

    A leaf belongs by as much as its share of the cluster exceeds its share of all rows. Those under
    `min_membership` times the cluster's largest are dropped.
    """
    tree, rates = Taxonomy(taxonomy), (_checked("gap", gap), _checked("offshoot", offshoot))
    least = _checked("min_membership", min_membership)
    question = Question.of(X, labels, sample_weight)
    names, place = question.names, question.dataset.table.form.place
    if column not in names.columns:
        raise no_such("column", str(column), list(names.columns), place)
    if (number := names.columns.index(column)) < names.n_numeric:
        raise InputError(
            f"{place}: column {column!r} is numeric; read it with dclust.open(..., categorical=[{column!r}])"
        )
    leaves = list(names.categories_of(number))
    _check_leaves(leaves, tree, f"{place}, column {column!r}")
    statistics = question.statistics()
    own = statistics.decomposition.features_of(number)
    excess = np.nan_to_num(statistics.decomposition.means[:, own] - statistics.decomposition.mean[own])
    found = Liftings()
    for cluster, shares in zip(question.clusters(statistics), excess, strict=True):
        belonging = np.flatnonzero((shares > 1e-12) & (shares >= least * shares.max(initial=0))).tolist()
        found[cluster] = tree.lift({leaves[at]: float(shares[at]) for at in belonging}, *rates)
    return found


def _checked(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number from 0")
    return float(value)


def _check_leaves(names: Iterable[str], tree: Taxonomy, place: str) -> None:
    if strays := [name for name in names if name not in tree.leaves]:
        raise InputError(
            f"{place}: the taxonomy has no leaf for {listed(strays, 5)}; add each, as spelled here"
        )
