"""A user's taxonomy, and Mirkin's lifting of a fuzzy set of its leaves to a few higher nodes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dclust.data.arrays.opening import is_instance
from dclust.data.frames import as_frame
from dclust.errors import InputError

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
