"""Stop words, such as "the" and "with", hold a sentence together but say nothing of its topic.

They are told by lists. A list counts only if its language is among those of the documents, so that the German
"die" and "war" remain words of English news.
"""

from functools import cache
from importlib.resources import files

import numpy as np
import pyarrow as pa

from dclust.engine.block import Array
from dclust.io.documents.words import Texts, positions_among, words_in

# The commonest few of a language's stop words may be words of another by chance. So a language is present if
# its stop words are some fraction of all words without so many of the commonest. Either of two tests will do.
_TESTS = ((0.005, 4), (0.05, 1))


def are_stop_words(words: Texts, frequencies: Array) -> Array:
    """Return which of these distinct words are stop words, given the number of documents that have each."""
    lists = [found[found >= 0] for found in (positions_among(words, own) for own in _lists())]
    is_stop_word = np.zeros(len(words), bool)
    while True:
        # Languages share some words, so each must be shown by words that no language before it has taken.
        unexplained = [np.sort(frequencies[own[~is_stop_word[own]]])[::-1] for own in lists]
        evidence = [
            max(own[skipped:].sum() / fraction for fraction, skipped in _TESTS) for own in unexplained
        ]
        if max(evidence) <= frequencies.sum():
            return is_stop_word
        is_stop_word[lists[int(np.argmax(evidence))]] = True


@cache
def _lists() -> list[Texts]:
    """Return the stop words of each language, spelled as those of documents are."""
    paragraphs = files(__package__).joinpath("stop_words.txt").read_text("utf-8").split("\n\n")[1:]
    return [words_in(pa.array([own.partition("\n")[2]])).distinct for own in paragraphs]
