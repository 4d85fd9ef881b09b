"""This reader parses the format of svmlight and LIBSVM: `label qid:3 1:0.5 7:2 # comment` on each line.

A column is named after its index in the file, so x7 is the same column whether the file counts from 0 or
from 1, and a model finds it in a later file that happens to lack the lowest or the highest index.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.dataset import Schema
from dclust.data.names import numbered_names
from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.sparse import MAX_SPARSE_COLUMNS, RawRows
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.formats.streams import FileSource
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.rows import ColumnRange, StackedRows, check_matrix
from dclust.io.sparse.store import NewSparseStore, cached
from dclust.io.sparse.words import NUMBER, SplitLines, chunks_of_lines
from dclust.io.tables.batch import Batch, Cells, Header, Part, ReadRequest, in_order, reading_threads

MAX_CLASSES = 1000  # whole labels with more values than this are amounts
_LABEL = f"^{NUMBER}(?:,{NUMBER})*,?$"
_NOT_A_PAIR = "is not index:value, with a whole number from 0 as the index; correct it"


class _Lines(NamedTuple):
    """The lines of a chunk, taken apart."""

    found: SplitLines
    labels: Cells  # as text; null where a line has none
    qids: Cells
    pairs: Array  # the positions of the other words


def _lines(chunk: bytes, first_line: int, place: str) -> _Lines:
    found = SplitLines.of(chunk, first_line, "#", place)
    firsts, ends = found.starts[:-1], found.starts[1:]
    has_label = ~np.asarray(pc.match_substring(found.words.take(firsts), ":"), bool)
    labels = found.words.take(pa.array(firsts, mask=~has_label))
    for at in np.flatnonzero(~np.asarray(pc.match_substring_regex(labels, _LABEL).fill_null(True)))[:1]:
        raise found.fault(firsts[at], "is not a label; start the line with a number, or several with commas")
    seconds = np.minimum(firsts + has_label, ends - 1)
    has_qid = np.asarray(pc.starts_with(found.words.take(seconds), "qid:"), bool)
    texts = pc.utf8_slice_codeunits(found.words.take(seconds[has_qid]), len("qid:"))
    qids = np.zeros(len(firsts), np.int64)
    qids[has_qid] = found.converted(texts, pa.int64(), seconds[has_qid], "has no whole number; correct it")
    is_pair = np.ones(len(found.words), bool)
    is_pair[firsts[has_label]] = is_pair[seconds[has_qid]] = False
    return _Lines(found, labels, pa.array(qids, mask=~has_qid), np.flatnonzero(is_pair))


def _parsed(chunk: bytes, first_line: int, place: str) -> tuple[_Lines, RawRows]:
    """Return the lines of a chunk, and their rows with the indices as they are written."""
    found, _, _, pairs = lines = _lines(chunk, first_line, place)
    halves = pc.split_pattern(found.words.take(pairs), ":")
    for at in np.flatnonzero(np.asarray(pc.list_value_length(halves)) != 2)[:1]:
        raise found.fault(pairs[at], _NOT_A_PAIR)
    texts, evens = halves.flatten(), 2 * np.arange(len(pairs))
    indices = found.converted(texts.take(evens), pa.uint64(), pairs, _NOT_A_PAIR)
    for at in np.flatnonzero(indices > MAX_SPARSE_COLUMNS)[:1]:
        raise found.fault(
            pairs[at],
            f"has an index out of range, past the limit of {MAX_SPARSE_COLUMNS:,} columns; correct it, or "
            "hash the features into fewer",
        )
    indptr = offsets_of(np.diff(np.searchsorted(pairs, found.starts)))
    values = found.values(texts.take(evens + 1), pairs)
    return lines, RawRows(indptr, indices.astype(np.int32), values, MAX_SPARSE_COLUMNS + 1)


@dataclass
class SvmlightSource(FileSource):
    """The annotations of an svmlight file as a table: its labels, and any query ids and comments."""

    types: dict[str, Any] = field(default_factory=lambda: {"label": pa.string()})
    has_classes: bool = True  # the labels are categories

    def schema(self) -> Any:
        return pa.schema(self.types)

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "svmlight"
        for line, chunk in chunks_of_lines(self.payload, request.advance):
            yield partial(self._batch, chunk, line)

    def _batch(self, chunk: bytes, first_line: int) -> Batch:
        found, labels, qids, _ = _lines(chunk, first_line, self.place)
        if (kind := self.types["label"]) != pa.string():
            labels = labels.cast(pa.float64()).cast(kind)
        comments = pa.nulls(len(labels), pa.string()) if found.comments is None else found.comments
        cells = {"label": labels, "qid": qids, "comment": comments}
        header = Header(tuple(self.types), textual=frozenset(["label"] * self.has_classes))
        columns = [cells[name] for name in self.types]
        return Batch(header, columns, len(labels), lambda row: f"{self.place}, line {found.lines[row]}")


@dataclass
class _Survey:
    """What parsing has found out about a file. It is stored with the rows."""

    lowest: int = MAX_SPARSE_COLUMNS + 1  # of the indices
    highest: int = -1
    classes: list[str] = field(default_factory=list)  # up to one more than MAX_CLASSES
    has_several_labels: bool = False
    has_real_labels: bool = False
    has_qids: bool = False
    has_comments: bool = False

    def add(self, lines: _Lines, rows: RawRows) -> None:
        self.lowest = int(rows.indices.min(initial=self.lowest))
        self.highest = int(rows.indices.max(initial=self.highest))
        labels, comments = lines.labels.drop_null().unique(), lines.found.comments
        self.classes = sorted({*self.classes, *labels[: MAX_CLASSES + 1].to_pylist()})[: MAX_CLASSES + 1]
        self.has_several_labels |= bool(pc.any(pc.match_substring(labels, ",")).as_py())
        if not self.has_several_labels:
            numbers = np.asarray(labels.cast(pa.float64()))
            self.has_real_labels |= not ((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)).all()
        self.has_qids |= lines.qids.null_count < len(lines.qids)
        self.has_comments |= comments is not None and comments.null_count < len(comments)


def _write(source: FileSource, location: Location) -> None:
    """Parse a file into a store of the cache."""
    current_progress().begin(f"Reading {source.place}", source.size)
    store, survey = NewSparseStore(location, np.float64, compress=False), _Survey()
    chunks = chunks_of_lines(source.payload, current_progress().advance)
    tasks = (partial(_parsed, chunk, line, source.place) for line, chunk in chunks)
    for lines, rows in in_order(tasks, reading_threads()):
        store.append(rows)
        survey.add(lines, rows)
    if not store.n_rows:
        raise _NoRows
    if re.search(rb"(?m)^# Column indices are zero-based", source.payload.head(1024)):  # as scikit-learn says
        survey.lowest = 0
    # The width is only a bound here, since `ColumnRange` sets the true one.
    store.finish(int(np.clip(survey.highest + 1, 1, MAX_SPARSE_COLUMNS)), vars(survey))


class _NoRows(Exception):
    """A file has no rows, as some of the parts that Spark writes have none."""


def svmlight_features(sources: Sequence[FileSource], place: str, like: Schema | None) -> Features:
    """Open svmlight files as one matrix. Each is parsed unless the cache holds it."""
    stores = []
    for source in sources:
        try:
            payload = source.payload
            stores.append(
                cached(payload.location, payload.member or "", source.place, partial(_write, source))
            )
        except _NoRows:
            continue
    if not stores:
        raise InputError(f"{place}: there are no rows; check that this is the right file")
    surveys = [_Survey(**store.details) for store in stores]
    lowest, highest = min(own.lowest for own in surveys), max(own.highest for own in surveys)
    first, width, notice = _columns(lowest, highest, place, like)
    check_matrix((1, width), np.dtype(np.float64), place)
    parts = tuple(ColumnRange(store.rows, first, width) for store in stores)
    return Features(
        parts[0] if len(parts) == 1 else StackedRows(parts),
        numbered_names(width, first),
        like is None or _indices_of(like) is not None,
        place,
        "svmlight",
        _annotations(sources, surveys),
        (notice,) if notice else (),
    )


def _columns(lowest: int, highest: int, place: str, like: Schema | None) -> tuple[int, int, str]:
    """Return the index of the first column, the number of columns, and any notice."""
    first = min(lowest, 1)
    if like is None:
        if highest < 0:
            raise InputError(f"{place}: no line has an index:value pair; check that this is the right file")
        return first, highest + 1 - first, ""
    if known := _indices_of(like):
        is_beyond = (lowest < known.start or highest >= known.stop) and len(known) == like.source_width
        notice = (
            f"{place}: its indices run from {lowest:,} to {highest:,}, and the model knows those from "
            f"{known.start:,} to {known.stop - 1:,}; the others are left out."
        )
        return known.start, len(known), notice * is_beyond
    width = len(like.columns) if like.named else like.source_width
    if highest >= first + width:
        raise InputError(
            f"{place}: the index {highest:,} is out of range, as the model was fitted on {width:,} columns; "
            "give rows with the same columns"
        )
    notice = (
        f"{place}: it has no index 0, so index 1 is taken for the model's first column; if it counts from 0, "
        "add 0:0 to its first line."
    )
    return first, width, notice * (first == 1 and highest < width)


def _indices_of(like: Schema) -> range | None:
    """Return the indices that a model's columns span, if they are named as those of such a file are."""
    ends = [re.fullmatch(r"x(\d{1,8})", like.columns[at]) for at in (0, -1)]
    return range(int(ends[0][1]), int(ends[1][1]) + 1) or None if like.named and ends[0] and ends[1] else None


def _annotations(sources: Sequence[FileSource], surveys: list[_Survey]) -> tuple[SvmlightSource, ...]:
    """Return readers of the files' annotations, which give each column one type in all of them."""
    label = pa.float64() if any(own.has_real_labels for own in surveys) else pa.int64()
    types = {"label": pa.string() if any(own.has_several_labels for own in surveys) else label}
    types |= {"qid": pa.int64()} if any(own.has_qids for own in surveys) else {}
    types |= {"comment": pa.string()} if any(own.has_comments for own in surveys) else {}
    classes = {each for own in surveys for each in own.classes}
    has_classes = types["label"] != pa.float64() and len(classes) <= MAX_CLASSES
    annotations = []
    for source in sources:
        annotations.append(SvmlightSource(source.place, source.options, source.payload, types, has_classes))
        annotations[-1].size = source.size
    return tuple(annotations)
