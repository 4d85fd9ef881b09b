"""The terms by which documents describe their clusters are their words and short phrases."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from dclust.engine.block import Array, Block
from dclust.io.documents.stop_words import are_stop_words
from dclust.io.documents.storage import Documents
from dclust.io.documents.words import Texts, Words, positions_among, words_in

# These stop words are part of a term if they follow its word in most of its documents, as in "top up".
_PARTICLES = ("up", "down", "out", "off", "over", "through")
# A word is everywhere if it is in this fraction of the documents, and most of at least so many clusters have
# it half as often or more.
_COMMON, _MIN_CLUSTERS = 0.1, 5
_LISTED = 0.75  # if the lists of stop words have less of such words, they lack the documents' language
_BITS = 21  # a phrase is a number with so many bits for each of its words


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
        is_stop_word = are_stop_words(found.distinct, frequencies)
        is_everywhere = _are_everywhere(has_word, members)
        if frequencies[is_everywhere & is_stop_word].sum() < _LISTED * frequencies[is_everywhere].sum():
            is_stop_word |= is_everywhere
        kept = np.flatnonzero(frequencies > 1)
        terms = cls(documents, found.distinct.take(kept), is_stop_word[kept], np.empty(0, np.int64))
        rows, keys = terms._occurrences(found)
        keys, columns = np.unique(keys, return_inverse=True)
        has_term = _presence(rows, columns, (len(texts), len(keys)))

        first, second, third = _unpacked(keys)
        last = np.where(third >= 0, third, np.where(second >= 0, second, first))
        is_particle = positions_among(pa.array(_PARTICLES), terms.words) >= 0
        is_phrasal = is_particle[last] & (third < 0) & (2 * has_term.sum(axis=0) > frequencies[kept][first])
        is_term = ~terms.is_stop_word[first] & (~terms.is_stop_word[last] | is_phrasal)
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
        codes = positions_among(self.words, found.distinct)[found.codes].astype(np.int64)
        rows = found.documents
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
        keys = (numbers << (_BITS * np.arange(3))[:, None]).sum(axis=0)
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
