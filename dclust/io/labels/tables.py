"""Labels in tables and text files are parsed into the parse cache by the table readers.

A text file with one label on each line has a reader of its own, `LineSource`, because there, unlike in a
table, an empty line is a row. `preview` tells the two kinds of file apart.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, product
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions, listed
from dclust.data.views import recoded
from dclust.errors import DclustWarning, InputError
from dclust.files.locations import Location
from dclust.io.formats.csv import TextSource
from dclust.io.formats.detect import sources_of
from dclust.io.formats.streams import as_utf8
from dclust.io.labels.codes import ClassNames, LabelColumns, classes_of
from dclust.io.open import open_dataset
from dclust.io.tables.batch import Batch, Header, Part, ReadRequest, TableSource, part_bytes, rows_from
from dclust.io.tables.open import open_source
from dclust.io.text import PADDING, Missing, category_key, column_key, is_number

NAME = "cluster"
_HEAD_LINES = 200
_MAX_TITLES = 5
_FENCE = "```"  # around text that was copied from Markdown


def _lines(text: TextSource) -> Iterator[list[str]]:
    """Yield the lines of a text file, in lists and without their padding."""
    held = b""
    for chunk in as_utf8(text.payload.chunks(part_bytes(1) // 4, lambda _: None), text):
        lines = (held + chunk).splitlines(keepends=True)
        held = lines.pop() if lines else b""  # it may go on, or its CR may have an LF to come
        yield [line.decode().strip(PADDING) for line in lines]
    yield [held.decode().strip(PADDING)] if held else []


def head_of(text: TextSource) -> list[str]:
    """Return the first lines of a text file."""
    return list(islice(chain.from_iterable(_lines(text)), _HEAD_LINES))


def _unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


@dataclass
class LineSource(TableSource):
    """This presents a text file with one label on each line as a table of one column."""

    text: TextSource
    span: range  # of the lines that hold labels, from 0
    skips_empty: bool

    @classmethod
    def of(cls, text: TextSource, n_rows: int | None) -> Self:
        """Find the lines that hold labels.

        `n_rows`, if it is known, settles whether a lone first word is a name, and whether empty lines count.
        """
        head = head_of(text)
        first, doubtful = _first_label(head, text)
        total, end, filled, recurs = _count(text, first, _key(head[first]) if doubtful else None)
        endings = (end, False), (total, False), (end, True)
        readings = [
            (filled - named if skips else stop - first - named, named, stop, skips)
            for (stop, skips), named in product(endings, (1, 0) if doubtful and not recurs else (0,))
        ]
        count, named, stop, skips = next((each for each in readings if each[0] == n_rows), readings[0])
        if (empty := count + named - filled) > 0:
            warnings.warn(
                f"{text.place}: its empty lines ({empty:,}) are read as rows without a label",
                DclustWarning,
                stacklevel=2,
            )
        source = cls(text.place, text.options, text, range(first + named, stop), skips)
        source.size = len(source.span)
        return source

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"], at = "text", 0
        for lines in _lines(self.text):
            own = lines[max(self.span.start - at, 0) : max(self.span.stop - at, 0)]
            cells = [_unquoted(line) for line in own if line or not self.skips_empty]
            if cells:
                column = pa.array(cells, pa.string())
                yield partial(Batch, Header((NAME,)), [column], len(cells), rows_from(self.place, at))
            at += len(lines)
            request.advance(len(own))


def _key(line: str) -> str:
    return category_key(_unquoted(line))


def _count(text: TextSource, first: int, word: str | None) -> tuple[int, int, int, bool]:
    """Count all lines, the lines up to the last label, and the labels.

    The fourth result tells whether `word` turns up again after line `first`.
    """
    total, end, filled, recurs = 0, 0, 0, False
    for lines in _lines(text):
        own = lines[max(first - total, 0) :]
        if word is not None and not recurs:
            recurs = word in map(_key, set(lines[max(first + 1 - total, 0) :]))
        total, filled = total + len(lines), filled + len(own) - own.count("") - own.count(_FENCE)
        end = next((total - back for back, line in enumerate(reversed(own)) if line not in ("", _FENCE)), end)
    return total, end, filled, recurs


def _first_label(head: list[str], text: TextSource) -> tuple[int, bool]:
    """Return the line of the first label, from 0, and whether that may be the column's name instead."""
    if (header := text.options.header) is not None:
        return (0 if header == "none" else header), False
    missing = Missing.of(text.options.na)
    cells = {
        at: _unquoted(line) for at, line in enumerate(head) if line and not line.startswith(("# ", _FENCE))
    }
    present = [at for at, cell in cells.items() if not missing.covers(cell)]
    names = [at for at in present[:_MAX_TITLES] if column_key(cells[at]) == NAME]
    words = [at for at in present if not is_number(cells[at])]
    if names and (names[0] == present[0] or list(cells.values()).count(cells[names[0]]) == 1):
        return names[0] + 1, False
    above_numbers = words == present[: len(words)] and len(words) < min(len(present), _MAX_TITLES + 1)
    if words and above_numbers and len({cells[at] for at in words}) == len(words):
        return words[-1] + 1, False
    first = min(cells, default=0)
    return first, first in words


class Preview(NamedTuple):
    """This is what the first rows of a file of labels show."""

    names: list[str]  # without the columns of row numbers that pandas and R write
    lines: TextSource | None  # the file, if it may be just a label on each line
    options: ReadOptions


def preview(files: list[Location], options: ReadOptions) -> Preview:
    """Look at the first rows of files, to find their columns and how they should be read."""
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
        name for name in header.names if name not in header.unlabeled and not name.startswith("__index_")
    ]
    if not header.named:  # a separator at the end of each line makes an empty column
        cells = dict(zip(header.names, batch.columns, strict=True))
        names = [name for name in names if cells[name].null_count < batch.n_rows]
    if not (names := names or list(header.names)):
        raise InputError(
            f"{files[0]}: there are no labels; check that this is the right file, and that it is complete"
        )
    if text and (len(header.names) == 1 or _holds_phrases(text)):
        return Preview(names, text, options)
    return Preview(names, None, options)


def _has_numbered_columns(batch: Batch) -> bool:
    """Tell whether this is how pandas writes unnamed columns: a blank, 0, 1, ..., above row numbers."""
    if batch.header.named or batch.n_rows < 3 or len(batch.columns) < 2:
        return False
    index, *others = (column[:3].to_pylist() for column in batch.columns)
    return index == [None, "0", "1"] and all(cells[0] == str(at) for at, cells in enumerate(others))


def _holds_phrases(text: TextSource) -> bool:
    """Tell whether the spaces in a file lie within its labels: its lines start with words, and recur."""
    lines = [line for line in head_of(text) if line]
    is_worded = not any(is_number(line.split()[0]) for line in lines)
    return text.details.get("delimiter") == "whitespace" and is_worded and len(set(lines)) < len(lines)


def _first_rows(source: TableSource) -> Batch:
    batch = Batch(Header(()), [], 0, str)
    parts: Any = source.parts(ReadRequest())
    with closing(parts):
        for part in parts:
            if (batch := part()).n_rows:
                break
    return batch


def from_lines(text: TextSource, n_rows: int | None, name: str) -> LabelColumns:
    """Read a text file with one label on each line, as a labeling of this name."""
    source = LineSource.of(text, n_rows)
    source.options = _as_categories(source.options, [NAME])
    return _coded(lambda: open_source(source, None, in_memory=False), [NAME])._replace(names=(name,))


def from_table(source: Any, names: list[str], options: ReadOptions) -> LabelColumns:
    """Read these columns of a table as labelings."""
    return _coded(lambda: open_dataset(source, _as_categories(options, names)), names)


def _as_categories(options: ReadOptions, names: list[str]) -> ReadOptions:
    """Return options that read these columns as categories, even if they are constants or identifiers."""
    return replace(options, columns=tuple(names), categorical=tuple(names), ignore=(), weights=None)


def _coded(parse: Callable[[], Dataset], names: list[str]) -> LabelColumns:
    """Parse a table, and translate the categories of its columns into the codes of classes."""
    try:
        dataset = parse()
    except InputError as error:
        place, all_empty, _ = str(error).partition(": no column can be clustered (empty")
        if all_empty:  # the readers' remedy is one for features
            raise InputError(f"{place}: no row has a label; check the file and the column") from error
        raise
    place, categories = dataset.table.form.place, dataset.schema.categories
    if lists := [name for name in categories if name not in names]:
        raise InputError(f"{place}: {lists[0]!r} is part of a list; give a column with one label a row")
    order = {name: at for at, name in enumerate(dataset.schema.categorical)}
    nowhere = np.full(len(categories[next(iter(order))]) + 1, -1, np.int32)  # for a column with no labels
    classes, tables = [], []
    for name in names:
        where = place if len(names) == 1 else f"{place}, column {name}"
        own, table = classes_of(categories[name], where) if name in order else ((), nowhere)
        _note_stray_words(own, where)
        classes.append(own)
        tables.append(table)
    codes = recoded(dataset.table.categorical, tuple(order.get(name, 0) for name in names), tuple(tables))
    return LabelColumns(codes, tuple(classes), tuple(names), place)


def _note_stray_words(classes: ClassNames, place: str) -> None:
    """Warn if a few classes are words among numbers, since they may be meant as "no label"."""
    words = [name for name in classes if isinstance(name, str) and not name.lstrip("-").isdecimal()]
    if words and len(words) < len(classes) / 2:
        warnings.warn(
            f"{place}: among labels that are numbers, a class is named {listed(words, 3)}; "
            "write -1 if a row has no label",
            DclustWarning,
            stacklevel=2,
        )
