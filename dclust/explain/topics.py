"""The topics of a partition describe its clusters by keywords, at no cost for each column.

They serve documents, sparse rows of any width, and embeddings that come with their texts. The first pass
draws a sample from each cluster, in which its likeliest keywords are found. The second counts those on all
rows. The sample also gives the report its typical documents and its map.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.algorithms.moments import ClusterMoments, PartitionMoments, Scatter
from dclust.algorithms.silhouette import Strata
from dclust.data.options import warn
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen, joined, points_as_rows
from dclust.engine.reduction import Adapted, Fused, Plan, Reduction
from dclust.engine.sampling import SampledRows, uniform
from dclust.explain.keywords import Keyword, SparseColumns, Terms, keywords, membership, shortlist
from dclust.explain.phrases import Phrases
from dclust.io.column_encoding import ColumnEncoding
from dclust.io.documents.storage import Documents

MAX_CLUSTERS = 4096
_SAMPLE_ROWS, _CLUSTER_ROWS = 8000, (8, 400)  # in all, and the fewest and the most of one cluster
_SAMPLE_LENGTH = 2000  # the sample has so many letters of a document


class Topics(NamedTuple):
    """These are the keywords of the clusters that have rows, and a sample of those rows."""

    keywords: dict[int, list[Keyword]]  # by label
    sizes: Array  # the number of rows with each label
    strata: Strata  # as the method saw them; of its scatter, only the clusters' sizes are known
    as_read: Block | None  # the same rows before any preparation, unless they are the terms of documents
    texts: list[str] | None  # the beginnings of their documents

    @property
    def labels(self) -> Array:
        """The label of each cluster of `strata`."""
        return np.flatnonzero(self.strata.scatter.partition.numbering >= 0)


def topics_of(
    columns: ColumnEncoding, scaling: FeatureScaling, n_clusters: int, seed: int, documents: Documents | None
) -> Plan[Topics | None]:
    """Find the keywords of the documents, or else of the sparse columns. The plan needs labeled blocks.

    The result is None if no row has a label, or if the clusters are too many.
    """
    if n_clusters > MAX_CLUSTERS:
        if documents:
            warn(f"Typical documents are found for at most {MAX_CLUSTERS:,} clusters, so these have none.")
        return None
    schema, count = columns.input_schema, int(np.clip(_SAMPLE_ROWS // n_clusters, *_CLUSTER_ROWS))
    is_prepared = columns.unprepared is not columns
    reads_again = is_prepared and not (documents and schema.is_sparse)
    sampling = _ClusterSample(count, seed, documents, reads_again)
    sample, moments = yield Fused([sampling, Adapted(_without_columns, ClusterMoments(n_clusters, ()))])
    if not len(partition := PartitionMoments.of(moments)):
        return None
    strata = Strata.of(Scatter(partition, scaling, modal=False), sample.rows)
    as_read = sample.as_read if is_prepared else strata.block
    members = membership(strata.block.own_labels, strata.weights, len(partition))

    terms: Terms
    if documents:
        terms, values = Phrases.in_sample(documents, sample.texts, members)
    else:
        skipped = schema.vocabulary.stop_words if schema.vocabulary else ()
        terms, values = SparseColumns.in_sample(as_read, schema.columns, skipped)
    listed = shortlist(values, members)
    used, positions = np.unique(np.concatenate(listed), return_inverse=True)
    clusters, terms = np.repeat(np.arange(len(listed)), list(map(len, listed))), terms.only(used)
    inside, totals = yield _TermSums(
        terms, partition.numbering, clusters, positions, reads_again and not documents
    )

    sizes = partition.clusters.sizes[clusters]
    means = inside[:2] / sizes
    others = (totals[:, positions] - inside[:2]) / np.maximum(partition.weight - sizes, sizes * 1e-9)
    figures = np.array([means[0], others[0], means[1], others[1].clip(0, 1), inside[2]])
    found = {
        label: keywords(terms, positions[clusters == cluster], figures[:, clusters == cluster])
        for cluster, label in enumerate(np.flatnonzero(partition.numbering >= 0).tolist())
    }
    return Topics(found, moments.rows, strata, as_read, sample.texts)


def _without_columns(block: Block) -> Block:
    """Return a block's weights and labels with one column of zeros, whose moments are the clusters' sizes."""
    return replace(points_as_rows(np.zeros((len(block), 1))), weights=block.weights, labels=block.labels)


class _Sampled(NamedTuple):
    """These are sampled rows, by cluster and then by falling priority, with what belongs to each."""

    rows: SampledRows
    as_read: Block | None
    texts: list[str] | None


@dataclass(frozen=True)
class _ClusterSample(Reduction[_Sampled, _Sampled]):
    """This reduction draws a priority sample of `count` rows from each cluster, with their documents."""

    count: int
    seed: int
    documents: Documents | None
    keeps_unprepared: bool

    @property
    def needs_unprepared(self) -> bool:
        return self.keeps_unprepared

    def map(self, block: Block) -> _Sampled:
        priorities = block.row_weights / uniform(self.seed, "topics", block.start, len(block))
        kept = np.sort(self._first_of_each(block.own_labels, priorities, np.arange(len(block))))
        texts = self.documents.take(block.start + kept, _SAMPLE_LENGTH) if self.documents else None
        as_read = block.unprepared.take(kept) if self.keeps_unprepared else None
        return _Sampled(SampledRows(block.take(kept), block.start + kept, priorities[kept]), as_read, texts)

    def combine(self, first: _Sampled, second: _Sampled) -> _Sampled:
        numbers, priorities = (np.concatenate([first.rows[part], second.rows[part]]) for part in (1, 2))
        rows = SampledRows(joined(first.rows.block, second.rows.block), numbers, priorities)
        as_read = joined(first.as_read, second.as_read) if self.keeps_unprepared else None  # type: ignore[arg-type]
        texts = [*(first.texts or ()), *(second.texts or ())] if self.documents else None
        return self.finish(_Sampled(rows, as_read, texts))

    def finish(self, partial: _Sampled) -> _Sampled:
        (block, numbers, priorities), as_read, texts = partial
        kept = self._first_of_each(block.own_labels, priorities, numbers)
        return _Sampled(
            SampledRows(block.take(kept), numbers[kept], priorities[kept]),
            None if as_read is None else as_read.take(kept),
            None if texts is None else [texts[at] for at in kept.tolist()],
        )

    def _first_of_each(self, labels: Array, priorities: Array, numbers: Array) -> Array:
        """Return the positions of each cluster's rows of highest priority, in the order of a sample."""
        rows = np.flatnonzero((labels >= 0) & (priorities > 0))
        rows = rows[np.lexsort((numbers[rows], -priorities[rows], labels[rows]))]
        ranks = np.arange(len(rows)) - np.searchsorted(labels[rows], labels[rows])
        return frozen(rows[ranks < self.count])


@dataclass(frozen=True)
class _TermSums(Reduction[tuple[Array, Array], tuple[Array, Array]]):
    """This reduction sums the terms' values, the weights of the rows that have them, and those rows' number.

    Its first result has all three for each pair of a cluster and a term. Its second has the first two for
    each term, over all clusters.
    """

    terms: Terms
    numbering: Array  # the cluster of each label
    clusters: Array  # of each pair
    positions: Array  # of each pair's term
    reads_unprepared: bool

    @property
    def needs_unprepared(self) -> bool:
        return self.reads_unprepared

    def map(self, block: Block) -> tuple[Array, Array]:
        values = self.terms.values_in(block.unprepared if self.reads_unprepared else block)
        members = membership(self.numbering[block.own_labels], block.row_weights, self.numbering.max() + 1)
        has_term = abs(values).sign()
        sums = members @ values, members @ has_term, members.sign() @ has_term
        inside = [own[self.clusters, self.positions] if len(self.clusters) else () for own in sums]
        return np.array(inside, np.float64), np.array([own.sum(axis=0) for own in sums[:2]])

    def combine(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[Array, Array]) -> tuple[Array, Array]:
        return partial
