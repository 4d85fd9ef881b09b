"""The public lifting of clusters into a taxonomy."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from dclust.data.options import listed, no_such
from dclust.errors import InputError
from dclust.metrics.interpretation.asking import Question
from dclust.metrics.interpretation.taxonomy import Lifting, Taxonomy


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
    names, place = question.names, question.dataset._table.form.place
    if column not in names.columns:
        raise no_such("column", str(column), list(names.columns), place)
    if (number := names.columns.index(column)) < names.n_numeric:
        raise InputError(
            f"{place}: column {column!r} is numeric; read it with dclust.open(..., categorical=[{column!r}])"
        )
    leaves = list(names.categories_of(number))
    _check_leaves(leaves, tree, f"{place}, column {column!r}")
    survey = question.survey()
    own = survey.parts.features_of(number)
    excess = np.nan_to_num(survey.parts.means[:, own] - survey.parts.mean[own])
    found = Liftings()
    for cluster, shares in zip(question.clusters(survey), excess, strict=True):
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
            f"{place}: the taxonomy has no leaf for {listed(strays, 5)}; add each, as spelt here"
        )
