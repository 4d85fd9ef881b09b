"""Lifting names a fuzzy set of a taxonomy's leaves by a few of its higher nodes, the subjects.

It follows section 6.4 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012), and uses its terms: a gap
is a part of a subject that does not belong to the set, and an offshoot is a leaf that belongs but lies under
no subject. Subjects and offshoots together are the heads. Lifting minimizes a penalty on subjects, gaps
and offshoots.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dclust.data.options import listed, no_such
from dclust.errors import InputError
from dclust.explain.tables import LabeledData
from dclust.io.arrays import is_instance
from dclust.io.frames import as_frame
from dclust.io.inputs import DataLike
from dclust.io.labels.open import LabelsLike

if TYPE_CHECKING:
    import pandas as pd

ROOT = "(all)"  # the name of a taxonomy's root
_MAX_DEPTH = 100  # a deeper taxonomy probably contains itself
_FORM = "give a dict from each group to a list or dict of its parts, or a frame with a column for each level"

TaxonomyLike: TypeAlias = "Mapping[Any, Any] | Sequence[Any] | pd.DataFrame"


@dataclass(eq=False)
class _Node:
    """This is a node of a taxonomy. Nodes are compared by identity, since inner ones may have equal names."""

    name: Any
    parent: "_Node | None"
    position: int  # the node's number, in the order in which the user wrote the taxonomy
    children: list["_Node"] = field(default_factory=list)


class _Lifted(NamedTuple):
    """This is the best lifting of the leaves below one node."""

    heads: list[_Node]
    penalty: float
    gap_weight: float  # the weight of all gaps below the node


@dataclass(frozen=True, repr=False)
class Lifting:
    """This is the result of lifting one fuzzy set."""

    subjects: tuple[Any, ...]  # inner nodes that stand for all their leaves
    offshoots: tuple[Any, ...]  # leaves that belong, but lie under no subject
    gaps: tuple[Any, ...]  # the highest nodes under a subject that do not belong
    penalty: float

    def __repr__(self) -> str:
        parts = {"subjects": self.subjects, "offshoots": self.offshoots, "gaps": self.gaps}
        named = [f"{part}: {', '.join(map(str, names))}" for part, names in parts.items() if names]
        return f"<{'; '.join(named) or 'nothing stands out'}; penalty {self.penalty:.4g}>"


class Taxonomy:
    """This is a user's taxonomy as a tree, read from nested dicts and lists or from a frame of levels."""

    def __init__(self, given: Any) -> None:
        self.leaves: dict[str, _Node] = {}
        self._count = 0
        given = as_frame(given)
        nested = _nested(given) if is_instance(given, "pandas", "DataFrame") else given
        self._root = self._add(ROOT, nested, None, 0)
        if not self._root.children:
            raise InputError(f"taxonomy is empty; {_FORM}")

    def _add(self, name: Any, content: Any, parent: _Node | None, depth: int) -> _Node:
        if depth > _MAX_DEPTH:
            raise InputError(f"taxonomy: {name!r} lies over {_MAX_DEPTH} levels deep; look for a loop")
        node = _Node(name, parent, self._count)
        self._count += 1
        node.children = [self._add(*part, node, depth + 1) for part in _parts(content, name)]
        if not node.children and self.leaves.setdefault(str(name), node) is not node:
            raise InputError(f"taxonomy: the leaf {name!r} stands in two places; keep one")
        return node

    def lift(self, memberships: Mapping[str, float], gap: float, offshoot: float) -> Lifting:
        """Lift the leaves' memberships, with the given penalties for a gap and for an offshoot.

        Only the nodes above the leaves that belong are visited.
        """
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
    """Yield the name and the content of each of a node's children."""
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
    """Turn a frame whose columns run from broad to narrow into nested dicts. An empty cell is skipped."""
    top: dict[Any, Any] = {}
    for row, present in zip(levels.to_numpy(object), levels.notna().to_numpy(), strict=True):
        node = top
        for name in row[present].tolist():
            node = node.setdefault(name, {})
    return top


# The public functions, and the class of one of their results.


class Liftings(dict[Any, Lifting]):
    """This maps each cluster's label to its lifting. It prints one cluster on each line."""

    def __repr__(self) -> str:
        return "\n".join(f"{cluster}  {repr(lifting)[1:-1]}" for cluster, lifting in self.items())


def lift(
    memberships: "Mapping[Any, float] | pd.Series",
    taxonomy: TaxonomyLike,
    *,
    gap: float = 0.2,
    offshoot: float = 0.9,
) -> Lifting:
    """Name a fuzzy set of a taxonomy's leaves by a few higher nodes, its subjects.

    The subjects minimize a penalty. In it a subject costs 1, a gap costs `gap` and an offshoot costs
    `offshoot`, each times its membership.

    Parameters
    ----------
    memberships : dict or pandas.Series
        How strongly each leaf belongs to the set, as a number from 0.
    taxonomy : dict, list or dataframe
        Nested dicts and lists that lead from each group to its parts, or a frame with a column for each
        level, from broad to narrow.
    gap : float, default=0.2
        The cost of a gap: a part of a subject that does not belong.
    offshoot : float, default=0.9
        The cost of an offshoot: a leaf that belongs, but lies under no subject.

    Returns
    -------
    Lifting
        A record with the names of the `subjects`, `offshoots` and `gaps`, and their `penalty`.

    Notes
    -----
    The root of the taxonomy is called "(all)".

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.4.

    Examples
    --------
    >>> from dclust import metrics
    >>> taxonomy = {"fruit": ["apple", "pear", "plum"], "cheese": ["brie", "feta"]}
    >>> found = metrics.lift({"apple": 1.0, "pear": 1.0}, taxonomy)
    >>> found.subjects, found.gaps
    (('fruit',), ('plum',))
    """
    tree = Taxonomy(taxonomy)
    if not hasattr(memberships, "items"):
        raise InputError(
            "memberships is not a dict or a series; give a number of at least 0 for each leaf that belongs"
        )
    given = {str(leaf): _checked(f"the membership of {leaf!r}", u) for leaf, u in memberships.items()}
    _check_leaves(given, tree, "memberships")
    return tree.lift(given, _checked("gap", gap), _checked("offshoot", offshoot))


def lift_clusters(
    X: DataLike,
    labels: LabelsLike,
    column: str,
    taxonomy: TaxonomyLike,
    *,
    gap: float = 0.2,
    offshoot: float = 0.9,
    min_membership: float = 0.1,
    sample_weight: ArrayLike | None = None,
) -> Liftings:
    """Name each cluster by a few nodes of a taxonomy whose leaves are the categories of a column.

    A leaf belongs to a cluster by as much as its fraction of the cluster exceeds its fraction of all rows.
    Those memberships are lifted as in `lift`.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    column : str
        The name of a categorical column, each of whose categories must be a leaf of the taxonomy.
    taxonomy : dict, list or dataframe
        Nested dicts and lists that lead from each group to its parts, or a frame with a column for each
        level, from broad to narrow.
    gap : float, default=0.2
        The cost of a gap: a part of a subject that does not belong.
    offshoot : float, default=0.9
        The cost of an offshoot: a leaf that belongs, but lies under no subject.
    min_membership : float, default=0.1
        Memberships below this fraction of the cluster's largest are dropped.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.

    Returns
    -------
    Liftings
        A dict from each cluster's label to its `subjects`, `offshoots`, `gaps` and `penalty`.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.4.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> taxonomy = {"fruit": ["apple", "pear", "plum"], "cheese": ["brie", "feta"]}
    >>> X = pd.DataFrame({"item": ["apple", "pear", "brie", "feta"] * 10})
    >>> found = metrics.lift_clusters(X, [0, 0, 1, 1] * 10, "item", taxonomy)
    >>> found[0].subjects, found[1].subjects
    (('fruit',), ('cheese',))
    """
    tree, rates = Taxonomy(taxonomy), (_checked("gap", gap), _checked("offshoot", offshoot))
    min_fraction = _checked("min_membership", min_membership)
    data = LabeledData.of(X, labels, sample_weight)
    names, place = data.names, data.dataset.table.form.place
    if column not in names.columns:
        raise no_such("column", str(column), list(names.columns), place)
    if (number := names.columns.index(column)) < names.n_numeric:
        raise InputError(
            f"{place}: column {column!r} is numeric; read it with dclust.open(..., categorical=[{column!r}])"
        )
    leaves = list(names.categories_of(number))
    _check_leaves(leaves, tree, f"{place}, column {column!r}")
    statistics = data.statistics()
    own = statistics.decomposition.features_of(number)
    excess = np.nan_to_num(statistics.decomposition.means[:, own] - statistics.decomposition.mean[own])
    found = Liftings()
    for cluster, excesses in zip(data.clusters(statistics), excess, strict=True):
        belonging = np.flatnonzero(
            (excesses > 1e-12) & (excesses >= min_fraction * excesses.max(initial=0))
        ).tolist()
        found[cluster] = tree.lift({leaves[at]: float(excesses[at]) for at in belonging}, *rates)
    return found


def _checked(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number from 0")
    return float(value)


def _check_leaves(names: Iterable[str], tree: Taxonomy, place: str) -> None:
    if unknown := [name for name in names if name not in tree.leaves]:
        raise InputError(
            f"{place}: the taxonomy has no leaf for {listed(unknown, 5)}; add each, as spelled here"
        )
