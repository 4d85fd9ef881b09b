"""These functions split documents into words, in any script that separates its words by spaces.

A word is a run of letters and digits with their combining marks, after Unicode's compatibility normalization
(NFKC) and case folding. Saved vocabularies rest on these rules, so a change to them needs a new format.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array

Texts = Any  # an Arrow array of strings without nulls; Arrow has no annotations

MAX_WORD_LENGTH = 40  # a longer run of letters is a code, or a sentence without spaces

# These patterns are for Arrow, which unlike Python's `re` knows the classes of Unicode.
_SEPARATORS = r"[^\pL\pM\pN_]+"
_STRAY_MARKS = r"(^| )[\pM_]+|_+( |$)"  # such as the variation selector of an emoji
_NEGATION = r"(\pL)n['`\x{2019}]t\b"
_APOSTROPHE = "\u02bc"  # Unicode counts this one as a letter, so it keeps "isn't" in one piece
_PUNCTUATION = r"[\pP\pS]$"
# A run of so many letters in one of these scripts is longer than any of its words.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー]{9}|[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}]{24}"

# Soft hyphens, joiners, marks of direction and the Arabic tatweel change only how a word is drawn.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200c\u200d\u200e\u200f\u2060\ufeff\u0640"))
_FINAL_SIGMA = re.compile("\u03c3\\b")


class Words(NamedTuple):
    """These are the words of some documents, in the order in which they were written."""

    distinct: Texts
    codes: Array  # the position in `distinct` of each word
    starts: Array  # where the codes of each document begin, and last their number
    ends_clause: Array  # whether punctuation follows each word

    @property
    def documents(self) -> Array:
        """The number of the document that each word is in."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def counts(self, terms: Texts | None = None) -> Any:
        """Return how often each document has each of these terms, or each distinct word, as a CSR array."""
        columns, starts = self.codes, self.starts
        if terms is not None:
            columns = positions_among(terms, self.distinct)[columns]
            starts = offsets_of(columns >= 0)[starts]
            columns = columns[columns >= 0]
        shape = len(starts) - 1, len(self.distinct if terms is None else terms)
        counts = sparse.csr_array((np.ones(len(columns), np.int32), columns, starts), shape, copy=True)
        counts.sum_duplicates()
        return counts


def words_in(documents: Texts) -> Words:
    """Split documents into words. The slow steps see each piece between spaces only once."""
    split = pc.utf8_split_whitespace(documents)
    pieces = split.flatten().dictionary_encode()
    lower = pc.ascii_lower(pieces.dictionary)
    folded = _changed_unless(pc.string_is_ascii(lower), _folded, lower)
    parts = pc.ascii_split_whitespace(_changed_unless(pc.ascii_is_alnum(folded), _spaced, folded))
    is_word = _are_words(candidates := parts.flatten())
    words = pc.replace_substring(candidates.filter(is_word), _APOSTROPHE, "'").dictionary_encode()

    # Each piece stands for a run of these words: most often one, but none for "?" and two for "top-up".
    bounds = offsets_of(is_word)[parts.offsets.to_numpy()]
    of_piece = pieces.indices.to_numpy()
    lengths = np.diff(bounds)[of_piece]
    starts = offsets_of(lengths)
    positions = np.arange(starts[-1]) + np.repeat(bounds[of_piece] - starts[:-1], lengths)

    ends_clause = np.zeros(starts[-1] + 1, bool)
    ends_clause[starts[1:][_matches(pieces.dictionary, _PUNCTUATION)[of_piece]]] = True
    codes = words.indices.to_numpy()[positions]
    return Words(words.dictionary, codes, starts[split.offsets.to_numpy()], ends_clause[1:])


def positions_among(terms: Texts, words: Texts) -> Array:
    """Return the position of each word among the terms, or -1 if it is none of them."""
    return np.asarray(pc.index_in(words, value_set=terms).fill_null(-1).to_numpy())


def lack_spaces(documents: Texts) -> Array:
    """Return whether each document runs its words together, as Chinese, Japanese and Thai do."""
    is_foreign = ~pc.string_is_ascii(documents).to_numpy(zero_copy_only=False)
    is_foreign[is_foreign] = _matches(documents.filter(is_foreign), _UNSPACED)
    return np.asarray(is_foreign)


def _changed_unless(is_plain: Any, change: Callable[[Texts], Texts], pieces: Texts) -> Texts:
    """Apply a slow change to the pieces, but for the plain ones, which it would leave as they are."""
    is_other = pc.invert(is_plain)
    return pc.replace_with_mask(pieces, is_other, change(pieces.filter(is_other)))


def _folded(pieces: Texts) -> Texts:
    """Return the pieces in one spelling, whatever their case and their form in Unicode."""
    return pa.array(map(_fold, pieces.to_pylist()), pieces.type)


def _fold(piece: str) -> str:
    # Normalizing would make a space and a mark of an acute accent that stands for an apostrophe.
    folded = unicodedata.normalize("NFKC", piece.translate(_INVISIBLE).replace("\u00b4", "'")).casefold()
    # Folding gives the Turkish İ a second dot, and Greek words an ending that nobody writes.
    return _FINAL_SIGMA.sub("ς", unicodedata.normalize("NFKC", folded.replace("i\u0307", "i")))


def _spaced(pieces: Texts) -> Texts:
    """Return the pieces with a space for all that is no part of a word."""
    pieces = pc.replace_substring_regex(pieces, _NEGATION, rf"\1n{_APOSTROPHE}t")
    return pc.replace_substring_regex(pc.replace_substring_regex(pieces, _SEPARATORS, " "), _STRAY_MARKS, " ")


def _are_words(candidates: Texts) -> Array:
    """Return which candidates are words. A lone letter from a to z or a lone digit is none."""
    is_short = pc.utf8_length(candidates).to_numpy() <= MAX_WORD_LENGTH
    return np.asarray(is_short & (pc.binary_length(candidates).to_numpy() > 1))


def _matches(texts: Texts, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))
