"""This module finds the vocabulary of some documents, in a memory that does not grow with their number.

The first pass counts the documents that have each word. If there are too many different words, it keeps the
summary of Misra and Gries (1982), merged as in Agarwal and others (2012), and a second pass counts the words
that are left in it exactly. Which rare words survive in the summary depends on how the rows were cut into
tasks. But every word above a known frequency does, and only those can enter the vocabulary, so that is the
same for any chunking.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.vocabulary import Vocabulary
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.ranges import Span, run_tasks
from dclust.engine.schedulers import scheduler_for_opening
from dclust.io.documents.stop_words import are_stop_words
from dclust.io.documents.storage import Documents
from dclust.io.documents.words import Texts, lack_spaces, words_in
from dclust.io.tables.batch import in_order, reading_threads
from dclust.io.tables.sharing import unseen_by_workers

MAX_TERMS = 50_000
MIN_DOCUMENTS = 2  # a word of a single document makes no two documents alike
SUMMARY_WORDS = 2**19
# Stop words are not dropped, because they place a document that has no other words, and tell "top up" from
# "top". At full weight, short documents would be grouped by their grammar.
STOP_WORD_WEIGHT = 0.25
_DIGITS = 5  # of a weight, so that the last bits of a machine's logarithm change nothing

Result = TypeVar("Result")


class Counted(NamedTuple):
    """This is what counting has found in all documents."""

    terms: tuple[str, ...]  # in alphabetical order
    vocabulary: Vocabulary
    n_words: int  # that are frequent enough, of which the terms are the most frequent
    n_empty: int  # documents without a word
    n_unspaced: int  # documents that run their words together


def count_words(documents: Documents, column: str) -> Counted:
    """Find the terms of the documents and their weights. `column` is the name of their column."""
    found = _in_tasks(partial(_summarize, documents, SUMMARY_WORDS), documents, "Counting words").compacted()
    words, frequencies = found.tables[0]["word"].combine_chunks(), found.tables[0]["count"].to_numpy()
    if not found.is_exact:
        frequencies = _in_tasks(partial(_recount, documents, words), documents, "Counting the frequent words")
    is_frequent = frequencies >= max(MIN_DOCUMENTS, found.total // (found.capacity + 1) + 1)
    table = pa.table({"word": words, "count": frequencies}).filter(is_frequent)
    table = table.sort_by([("count", "descending"), ("word", "ascending")])[:MAX_TERMS].sort_by("word")
    terms, frequencies = table["word"].combine_chunks(), table["count"].to_numpy()

    is_stop_word, n_documents = are_stop_words(terms, frequencies), documents.n_rows - found.n_empty
    weights = tuple(
        round((1 + math.log((1 + n_documents) / (1 + count))) * (STOP_WORD_WEIGHT if is_stop else 1), _DIGITS)
        for count, is_stop in zip(frequencies.tolist(), is_stop_word.tolist(), strict=True)
    )
    vocabulary = Vocabulary(column, weights, tuple(np.flatnonzero(is_stop_word).tolist()))
    return Counted(
        tuple(terms.to_pylist()), vocabulary, int(is_frequent.sum()), found.n_empty, found.n_unspaced
    )


@dataclass(frozen=True)
class _Summary:
    """These are the counts of the words of some documents. Each is at most total / (capacity + 1) too low."""

    capacity: int
    tables: tuple[Any, ...]  # of "word" and "count"; they are added up only when they grow large
    total: int  # the sum of the true counts
    n_empty: int
    n_unspaced: int
    is_exact: bool = True

    def __add__(self, other: "_Summary") -> "_Summary":
        sums = self.total + other.total, self.n_empty + other.n_empty, self.n_unspaced + other.n_unspaced
        both = _Summary(self.capacity, self.tables + other.tables, *sums, self.is_exact and other.is_exact)
        return both.compacted() if sum(map(len, both.tables)) > 1.5 * self.capacity else both

    def compacted(self) -> "_Summary":
        """Return the summary with a single table, of no more words than its capacity."""
        table = pa.concat_tables(self.tables)
        words = table["word"].combine_chunks().dictionary_encode()
        counts = np.zeros(len(words.dictionary), np.int64)
        np.add.at(counts, words.indices.to_numpy(), table["count"].to_numpy())
        excess = len(counts) - self.capacity
        cut = np.partition(counts, excess - 1)[excess - 1] if excess > 0 else 0
        table = pa.table({"word": words.dictionary, "count": counts - cut}).filter(counts > cut)
        return replace(self, tables=(table,), is_exact=self.is_exact and not cut)


def _summarize(documents: Documents, capacity: int, span: Span) -> _Summary:
    def of_piece(texts: Texts) -> _Summary:
        words = words_in(texts)
        counts = np.bincount(words.counts().indices, minlength=len(words.distinct))
        table = pa.table({"word": words.distinct, "count": counts})
        n_empty, n_unspaced = np.sum(np.diff(words.starts) == 0), np.sum(lack_spaces(texts))
        return _Summary(capacity, (table,), int(counts.sum()), int(n_empty), int(n_unspaced))

    return reduce(add, map(of_piece, documents.pieces(*span))).compacted()


def _recount(documents: Documents, words: Texts, span: Span) -> Array:
    """Return the number of a range's documents that have each of these words."""
    counts = np.zeros(len(words), np.int64)
    for texts in documents.pieces(*span):
        found = words_in(texts)
        own = np.append(np.bincount(found.counts().indices, minlength=len(found.distinct)), 0)
        # The piece has fewer words than the summary, so it is they that are put into a hash table.
        counts += own[pc.index_in(words, value_set=found.distinct).fill_null(-1).to_numpy()]
    return counts


def _in_tasks(task: Callable[[Span], Result], documents: Documents, title: str) -> Result:
    """Add up a task's results for all documents: on the workers, if there are several tasks that they see."""
    spans, progress = documents.spans(), current_progress()
    sizes = [stop - start for start, stop in spans]
    has_workers = len(spans) > 1 and documents.locations and not scheduler_for_opening().shares_memory
    combine: Callable[[Result, Result], Result] = add
    progress.begin(title, documents.n_rows)
    if has_workers and not unseen_by_workers(documents.locations):
        return run_tasks(task, spans, combine, sizes=sizes)

    def reported(result: Result, size: int) -> Result:
        progress.advance(size)
        return result

    results = in_order((partial(task, span) for span in spans), reading_threads())
    return reduce(combine, map(reported, results, sizes))
