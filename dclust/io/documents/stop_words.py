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

# A language is present if so many of its stop words occur, with this fraction of all words between them,
# apart from the few commonest, which may be those of another language by chance.
_MIN_FOUND, _MIN_FRACTION, _BY_CHANCE = 6, 0.005, 3


def are_stop_words(words: Texts, frequencies: Array) -> Array:
    """Return which of these distinct words are stop words, given the number of documents that have each."""
    lists = [found[found >= 0] for found in (positions_among(words, own) for own in _lists())]
    is_stop_word = np.zeros(len(words), bool)
    while True:
        # Languages share some words, so each must be shown by words that no language before it has taken.
        unexplained = [np.sort(frequencies[own[~is_stop_word[own]]])[::-1] for own in lists]
        evidence = [own[_BY_CHANCE:].sum() * (len(own) >= _MIN_FOUND) for own in unexplained]
        if max(evidence) <= _MIN_FRACTION * frequencies.sum():
            return is_stop_word
        is_stop_word[lists[int(np.argmax(evidence))]] = True


@cache
def _lists() -> list[Texts]:
    """Return the stop words of each language, spelled as those of documents are."""
    paragraphs = files(__package__).joinpath("stop_words.txt").read_text("utf-8").split("\n\n")[1:]
    return [words_in(pa.array([own.partition("\n")[2]])).distinct for own in paragraphs]
