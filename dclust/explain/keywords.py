"""A keyword is a term that sets a cluster apart: a word or phrase of its documents, or a sparse column.

`SparseColumns` and `phrases.Phrases` are the two kinds of terms. `shortlist` picks each cluster's likeliest
from a sample, and `keywords` ranks those once they have been counted on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from dclust.engine.block import Array, Block
from dclust.engine.sparse import as_sparse

MAX_KEYWORDS, _SHORTLIST = 8, 64
_MIN_LIFT, _MAX_LIFT = 1.4, 50  # a term's mean in a cluster, as a multiple of that in the other rows
_MIN_SCORE = 0.02  # of a keyword, against the first
_PHRASE_SHARE = 0.6  # a phrase takes the place of a word if it is in this fraction of the word's documents


class Keyword(NamedTuple):
    """This is a term with its figures in one cluster and in all other rows. A model alone has only means."""

    term: str
    mean: float
    mean_of_others: float
    fraction: float | None = None  # of the rows that have it, by weight
    fraction_of_others: float | None = None
    n_rows: int | None = None  # of the cluster that have it


class Terms(Protocol):
    """These are some terms, which any worker can find in a block. They go by their positions."""

    def values_in(self, block: Block) -> Any:
        """Return a block's values as a CSR array of rows x terms."""

    def only(self, kept: Array) -> Self:
        """Return the terms at these rising positions."""

    def parts(self, term: int) -> frozenset[int]:
        """Return the words or the one column that a term consists of."""

    def name(self, term: int) -> str:
        """Return a term as a reader is to see it."""


@dataclass(frozen=True)
class SparseColumns:
    """These terms are some columns of sparse rows, such as genes or products."""

    names: Sequence[str]  # of the terms
    positions: Array  # among all columns, rising

    @classmethod
    def in_sample(cls, rows: Block, names: Sequence[str], skipped: Sequence[int]) -> tuple[Self, Any]:
        """Return the columns that some sampled rows have, but for the `skipped`, and their values in them."""
        positions = np.setdiff1d(as_sparse(rows.values).indices, skipped)
        terms = cls([names[at] for at in positions.tolist()], positions)
        return terms, terms.values_in(rows)

    def values_in(self, block: Block) -> Any:
        return as_sparse(block.values).columns(self.positions).to_scipy()

    def only(self, kept: Array) -> Self:
        return replace(self, names=[self.names[at] for at in kept.tolist()], positions=self.positions[kept])

    def parts(self, term: int) -> frozenset[int]:
        return frozenset([term])

    def name(self, term: int) -> str:
        return self.names[term]


def membership(labels: Array, weights: Array, n_clusters: int) -> Any:
    """Return a CSR array of clusters x rows with each row's weight in its cluster, if it has one."""
    rows = np.flatnonzero((labels >= 0) & (weights > 0))
    return sparse.csr_array((weights[rows], (labels[rows], rows)), (n_clusters, len(labels)))


def scores(means: Array, means_of_others: Array) -> Array:
    """Return how much each term sets a cluster apart, or 0 if it does not.

    It is the term's part in the Kullback-Leibler divergence of the cluster from the other rows: its mean
    times the logarithm of its lift. So a term must be both common in the cluster and rare outside it.
    """
    own, others = np.abs(means), np.maximum(means_of_others * np.sign(means), 0)
    is_distinct = own > _MIN_LIFT * others
    lifts = np.divide(own, others + own / _MAX_LIFT, out=np.ones(len(own)), where=is_distinct)
    # Sums differ in their last bits from one chunking to another, which must not decide between equals.
    return np.asarray(own * np.log(lifts), np.float32)


def best(term_scores: Array, count: int) -> Array:
    """Return the positions of up to `count` scores that are worth showing, the highest first."""
    positions = np.flatnonzero(term_scores > _MIN_SCORE * term_scores.max(initial=0))
    return positions[np.argsort(-term_scores[positions], kind="stable")[:count]]


def shortlist(values: Any, members: Any) -> list[Array]:
    """Return the terms that are likeliest to be each cluster's keywords, from a sample's `values`."""
    sums, counts, sizes = members @ values, members.sign() @ abs(values).sign(), members.sum(axis=1)
    totals, n_sampled, found = sums.sum(axis=0), np.diff(members.indptr), []
    for cluster, size in enumerate(sizes.tolist()):
        own = counts[[cluster]]
        terms = np.sort(own.indices[own.data >= min(2, n_sampled[cluster])])  # one row proves nothing
        inside = sums[[cluster]][:, terms].toarray()[0]
        outside = (totals[terms] - inside) / max(sizes.sum() - size, size * 1e-9)
        found.append(terms[best(scores(inside / size, outside), _SHORTLIST)])
    return found


def keywords(terms: Terms, listed: Array, figures: Array) -> list[Keyword]:
    """Return a cluster's keywords among the `listed` terms. `figures` has a row for each field but `term`.

    A word that mostly comes in one phrase is shown as that. Any other phrase must bring only new words.
    """
    parts, fractions = [terms.parts(term) for term in listed.tolist()], figures[2]
    found: list[Keyword] = []
    shown: set[int] = set()
    for at in best(scores(*figures[:2]), _SHORTLIST).tolist():
        if len(found) < MAX_KEYWORDS and shown.isdisjoint(parts[at]):
            phrases = [other for other, own in enumerate(parts) if parts[at] < own]
            commonest = max(phrases, key=lambda other: figures[-1, other], default=at)
            at = commonest if fractions[commonest] >= _PHRASE_SHARE * fractions[at] else at
            rounded: Any = (float(f"{figure:.6g}") for figure in figures[:-1, at].tolist())
            found.append(Keyword(terms.name(listed[at]), *rounded)._replace(n_rows=round(figures[-1, at])))
            shown |= parts[at]
    return found
