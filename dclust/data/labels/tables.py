"""Labels in tables, which the table readers parse into the cache."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.arrays.views import recoded
from dclust.data.dataset import Dataset
from dclust.data.labels.coding import Classes, LabelColumns, classes_of
from dclust.data.labels.lines import NAME, LineSource, head_of
from dclust.data.locations import Location
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions, listed
from dclust.data.tables.batch import Batch, Header, Request, Source
from dclust.data.tables.opening import open_source
from dclust.data.tables.sources.formats import sources_of
from dclust.data.tables.sources.text import TextSource
from dclust.data.tables.spellings import is_number
from dclust.errors import DclustWarning, InputError


class Preview(NamedTuple):
    names: list[str]  # without the columns of row numbers that pandas and R write
    lines: TextSource | None  # the file, if it may be just a label on each line
    options: ReadOptions


def preview(files: list[Location], options: ReadOptions) -> Preview:
    source, *others = sources_of(files[0], options)
    text = source if isinstance(source, TextSource) and not others and len(files) == 1 else None
    try:
        batch = _first_rows(source)
    except InputError:  # labels of one word and of several make a ragged table
        if text and _holds_phrases(text):
            return Preview([NAME], text, options)
        raise
    header = batch.header
    if text and options.header is None and _has_numbered_columns(batch):
        return preview(files, replace(options, header=1))
    names = [
        name for name in header.names if name not in header.unlabelled and not name.startswith("__index_")
    ]
    if not header.named:  # a separator at the end of each line makes an empty column
        cells = dict(zip(header.names, batch.columns, strict=True))
        names = [name for name in names if cells[name].null_count < batch.n_rows]
    if not (names := names or list(header.names)):
        raise InputError(f"{files[0]}: there are no labels; check that this is the right file, and whole")
    if text and (len(header.names) == 1 or _holds_phrases(text)):
        return Preview(names, text, options)
    return Preview(names, None, options)


def _has_numbered_columns(batch: Batch) -> bool:
    """As pandas writes unnamed columns: a blank, then 0, 1, ..., above row numbers from 0."""
    if batch.header.named or batch.n_rows < 3 or len(batch.columns) < 2:
        return False
    index, *others = (column[:3].to_pylist() for column in batch.columns)
    return index == [None, "0", "1"] and all(cells[0] == str(at) for at, cells in enumerate(others))


def _holds_phrases(text: TextSource) -> bool:
    """Whether the spaces in a file lie within its labels: its lines start with words, and recur."""
    lines = [line for line in head_of(text) if line]
    is_worded = not any(is_number(line.split()[0]) for line in lines)
    return text.details.get("delimiter") == "whitespace" and is_worded and len(set(lines)) < len(lines)


def _first_rows(source: Source) -> Batch:
    batch = Batch(Header(()), [], 0, str)
    parts: Any = source.parts(Request())
    with closing(parts):
        for part in parts:
            if (batch := part()).n_rows:
                break
    return batch


def from_lines(text: TextSource, n_rows: int | None, name: str) -> LabelColumns:
    source = LineSource.of(text, n_rows)
    source.options = _as_categories(source.options, [NAME])
    return _coded(lambda: open_source(source, None, in_memory=False), [NAME])._replace(names=(name,))


def from_table(source: Any, names: list[str], options: ReadOptions) -> LabelColumns:
    return _coded(lambda: open_dataset(source, _as_categories(options, names)), names)


def _as_categories(options: ReadOptions, names: list[str]) -> ReadOptions:
    """Naming the columns keeps constants and identifiers, which the readers would leave out."""
    return replace(options, columns=tuple(names), categorical=tuple(names), ignore=(), weights=None)


def _coded(parse: Callable[[], Dataset], names: list[str]) -> LabelColumns:
    try:
        dataset = parse()
    except InputError as error:
        place, all_empty, _ = str(error).partition(": no column can be clustered (empty")
        if all_empty:  # the readers' remedy is one for features
            raise InputError(f"{place}: no row has a label; check the file and the column") from error
        raise
    place, categories = dataset._table.form.place, dataset._schema.categories
    if lists := [name for name in categories if name not in names]:
        raise InputError(f"{place}: {lists[0]!r} is part of a list; give a column with one label a row")
    order = {name: at for at, name in enumerate(dataset._schema.categorical)}
    nowhere = np.full(len(categories[next(iter(order))]) + 1, -1, np.int32)  # for a column with no labels
    classes, tables = [], []
    for name in names:
        where = place if len(names) == 1 else f"{place}, column {name}"
        own, table = classes_of(categories[name], where) if name in order else ((), nowhere)
        _note_stray_words(own, where)
        classes.append(own)
        tables.append(table)
    codes = recoded(dataset._table.codes, tuple(order.get(name, 0) for name in names), tuple(tables))
    return LabelColumns(codes, tuple(classes), tuple(names), place)


def _note_stray_words(classes: Classes, place: str) -> None:
    words = [name for name in classes if isinstance(name, str) and not name.lstrip("-").isdecimal()]
    if words and len(words) < len(classes) / 2:
        warnings.warn(
            f"{place}: among labels that are numbers, a class is named {listed(words, 3)}; "
            "write -1 if a row has no label",
            DclustWarning,
            stacklevel=2,
        )
