"""A keyword is a term that sets a cluster apart: a word or phrase of its documents, or a sparse column.

`Phrases` and `SparseColumns` are the two kinds of terms. `shortlist` picks each cluster's likeliest from a
sample, and `keywords` ranks those once they have been counted on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from dclust.engine.block import Array, Block
from dclust.engine.sparse import SparseRows
from dclust.io.documents.stop_words import are_stop_words
from dclust.io.documents.storage import Documents
from dclust.io.documents.words import Texts, Words, positions_among, words_in

MAX_KEYWORDS, _SHORTLIST = 8, 32
_MIN_LIFT, _MAX_LIFT = 1.4, 50  # a term's mean in a cluster, as a multiple of that in the other rows
_MIN_SCORE = 0.02  # of a keyword, against the first
_PHRASE_BONUS = 1.6  # so a phrase takes the place of its word if it is in about two thirds of those documents
_COLLOCATION = 0.5  # the Dice coefficient at which a word and a stop word are one term, as "top up" is
# Whatever its language, a word is a stop word if it is in this fraction of the documents, and most of at
# least so many clusters have it half as often or more.
_COMMON, _MIN_CLUSTERS = 0.1, 5
_BITS = 21  # a phrase is a number with so many bits for each of its words


class Keyword(NamedTuple):
    """This is a term with its figures in one cluster and in all other rows. A model alone has only means."""

    term: str
    mean: float
    mean_of_others: float
    fraction: float | None = None  # of the rows that have it, by weight
    fraction_of_others: float | None = None
    n_rows: int | None = None  # of the cluster that have it


@dataclass(frozen=True)
class SparseColumns:
    """These terms are some columns of sparse rows, such as genes or products."""

    names: Sequence[str]  # of the terms
    positions: Array  # among all columns, rising

    @classmethod
    def in_sample(cls, rows: Block, names: Sequence[str], skipped: Sequence[int]) -> tuple[Self, Any]:
        """Return the columns that some sampled rows have, but for the `skipped`, and their values in them."""
        positions = np.setdiff1d(_sparse_values(rows).indices, skipped)
        terms = cls([names[at] for at in positions.tolist()], positions)
        return terms, terms.values_in(rows)

    def values_in(self, block: Block) -> Any:
        """Return a block's values as a CSR array of rows x terms."""
        return _sparse_values(block).columns(self.positions).to_scipy()

    def only(self, kept: Array) -> Self:
        """Return the terms at these rising positions."""
        return replace(self, names=[self.names[at] for at in kept.tolist()], positions=self.positions[kept])

    def parts(self, term: int) -> frozenset[int]:
        """Return what a term consists of."""
        return frozenset([term])

    def name(self, term: int) -> str:
        return self.names[term]


def _sparse_values(block: Block) -> SparseRows:
    values = block.values
    return values if isinstance(values, SparseRows) else SparseRows.from_dense(block.numeric)


@dataclass(frozen=True)
class Phrases:
    """These terms are words, pairs of words, and pairs with a stop word between them, as "proof of age"."""

    documents: Documents
    words: Texts
    is_stop_word: Array
    keys: Array  # of the terms, rising; see `_occurrences`

    @classmethod
    def in_sample(cls, documents: Documents, texts: list[str], members: Any) -> tuple[Self, Any]:
        """Return the terms of some sampled texts, and which texts have each.

        `members` has the weight of each text in each cluster, as a CSR array of clusters x texts.
        """
        found = words_in(pa.array(texts, pa.string()))
        has_word = found.counts().sign()
        frequencies = has_word.sum(axis=0)
        is_stop_word = are_stop_words(found.distinct, frequencies) | _are_everywhere(has_word, members)
        kept = np.flatnonzero(frequencies > 1)
        terms = cls(documents, found.distinct.take(kept), is_stop_word[kept], np.empty(0, np.int64))
        rows, keys = terms._occurrences(found)
        keys, columns = np.unique(keys, return_inverse=True)
        has_term = _presence(rows, columns, (len(texts), len(keys)))

        # A term must not begin or end with a stop word, unless its two words hardly ever come apart.
        first, second, third = _unpacked(keys)
        last = np.where(third >= 0, third, np.where(second >= 0, second, first))
        n_stop_words = terms.is_stop_word[first].astype(int) + terms.is_stop_word[last]
        dice = 2 * has_term.sum(axis=0) / (frequencies[kept][first] + frequencies[kept][last])
        is_term = (n_stop_words == 0) | ((n_stop_words == 1) & (third < 0) & (dice >= _COLLOCATION))
        is_term &= (second < 0) | (first != last)
        return replace(terms, keys=keys[is_term]), has_term[:, is_term]

    def values_in(self, block: Block) -> Any:
        """Return which documents of a block have each term, as a CSR array of rows x terms."""
        pieces = []
        for texts in self.documents.pieces(block.start, block.start + len(block)):
            rows, keys = self._occurrences(words_in(texts))
            columns = np.searchsorted(self.keys, keys)
            is_term = np.append(self.keys, -1)[columns] == keys
            pieces.append(_presence(rows[is_term], columns[is_term], (len(texts), len(self.keys))))
        return sparse.vstack(pieces, "csr")

    def _occurrences(self, found: Words) -> tuple[Array, Array]:
        """Return the document and the key of each word and phrase. A key holds 1 + each word's position."""
        codes, rows = (
            positions_among(self.words, found.distinct)[found.codes].astype(np.int64),
            found.documents,
        )
        is_known = codes >= 0
        joins = is_known[:-1] & is_known[1:] & (rows[:-1] == rows[1:]) & ~found.ends_clause[:-1]
        ones, twos = np.flatnonzero(is_known), np.flatnonzero(joins)
        threes = np.flatnonzero(joins[:-1] & joins[1:])
        threes = threes[self.is_stop_word[codes[threes + 1]]]
        keys = [
            sum((codes[starts + at] + 1) << (_BITS * at) for at in range(length))
            for length, starts in enumerate((ones, twos, threes), 1)
        ]
        return rows[np.concatenate([ones, twos, threes])], np.concatenate(keys)

    def only(self, kept: Array) -> Self:
        """Return the terms at these rising positions, without the words that they do not use."""
        positions = _unpacked(self.keys[kept])
        used = np.unique(positions[positions >= 0])
        numbers = np.searchsorted(used, positions, "right")
        keys = sum(own << (_BITS * at) for at, own in enumerate(numbers))
        return replace(self, words=self.words.take(used), is_stop_word=self.is_stop_word[used], keys=keys)

    def parts(self, term: int) -> frozenset[int]:
        """Return the positions of a term's words."""
        return frozenset(_unpacked(self.keys[term]).tolist()) - {-1}

    def name(self, term: int) -> str:
        return " ".join(self.words[at].as_py() for at in _unpacked(self.keys[term]).tolist() if at >= 0)


def _unpacked(keys: Array) -> Array:
    """Return the positions of the first, the second and the third word of each key, with -1 for none."""
    return np.array([(keys >> (_BITS * at)) % 2**_BITS - 1 for at in range(3)])


def _presence(rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape).sign()


def _are_everywhere(has_word: Any, members: Any) -> Array:
    """Return which words are common in most clusters, as the stop words of any language are."""
    sizes = members.sum(axis=1)
    overall = members.sum(axis=0) @ has_word / sizes.sum()
    is_everywhere = (overall > _COMMON) & (len(sizes) >= _MIN_CLUSTERS)
    by_cluster = (members @ has_word[:, is_everywhere]).toarray() / sizes[:, None]
    is_everywhere[is_everywhere] = np.median(by_cluster, axis=0) >= overall[is_everywhere] / 2
    return np.asarray(is_everywhere)


Terms = Phrases | SparseColumns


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

    A term that only repeats the words of better ones is passed over.
    """
    parts = [terms.parts(term) for term in listed.tolist()]
    bonuses = np.array([_PHRASE_BONUS if len(own) > 1 else 1 for own in parts])
    found: list[Keyword] = []
    shown: set[int] = set()
    for at in best(scores(*figures[:2]) * bonuses, _SHORTLIST).tolist():
        if len(found) < MAX_KEYWORDS and not parts[at] <= shown:
            rounded: Any = (float(f"{figure:.6g}") for figure in figures[:-1, at].tolist())
            found.append(Keyword(terms.name(listed[at]), *rounded)._replace(n_rows=round(figures[-1, at])))
            shown |= parts[at]
    return found
