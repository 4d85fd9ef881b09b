"""A report also reads columns that were left out of the fit: those to describe, and the rows' identifiers.

The described columns are opened as a Dataset of their own, with the same rows, which the last passes read
beside the clustered ones. Identifiers are no part of any Dataset, so those of a few rows are looked up in the
input itself. A column of free text is opened as documents, whose words then describe the clusters.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions, listed, quoted, warn
from dclust.errors import InputError
from dclust.io.dates import in_either_order
from dclust.io.open import open_dataset, read_again, reopen
from dclust.io.parsed import AnnotatedDataset, ParsedDataset
from dclust.io.text import is_date, matches, words_of

if TYPE_CHECKING:  # it imports Arrow, which a fit on an array does not need
    from dclust.io.documents.storage import Documents

MAX_CATEGORIES = 10_000  # of a described column
MAX_CELLS = 10**8  # of an input that are read again for identifiers, unless the user named their column
_LOOKED_AT = 1000  # the first rows, from which the kind of a column is told
_DISTINCT = 0.5  # a column that names rows has different values in more than this fraction of them
_MAX_CANDIDATES, _MAX_LENGTH = 8, 200
_FEW_TEXTS, _MIN_COORDINATES = 20, 8
# The words by which the name of a column says that it holds documents, or else the names of things.
_TEXT_WORDS = {"text", "title", "body", "query", "comment", "review", "message", "description", "sentence"}
_NAME_WORDS = {"name", "address", "street"}


class Described(NamedTuple):
    """These are the columns that a user asked to have described."""

    dataset: Dataset | None = None  # those that give the clusters a profile
    identifiers: tuple[str, ...] = ()  # those that name rows
    names: tuple[str, ...] = ()  # of the first kind, in the user's order
    texts: tuple[str, ...] = ()  # those that hold documents, or else the one that was clustered as such
    documents: "Documents | None" = None  # of those columns
    is_embedding: bool = False  # the clustered columns are coordinates, which the documents stand in for


def leaving_out(options: ReadOptions, names: Sequence[str]) -> ReadOptions:
    """Return the options with which a fit reads its input, if these columns are only to be described."""
    return replace(options, ignore=(*options.ignore, *(name for name in names if name not in options.ignore)))


def open_described(
    dataset: Dataset, names: Sequence[str], storage_options: dict[str, Any] | None = None, source: Any = None
) -> Described:
    """Open these columns of a dataset's input. `source` is that input, if it was not files."""
    described = Described()
    if vocabulary := dataset.schema.vocabulary:
        described = Described(texts=(vocabulary.column,), documents=getattr(dataset, "documents", None))
    if not names:
        return described
    place = dataset.table.form.place
    beside = dataset.annotation_names if isinstance(dataset, AnnotatedDataset) else ()
    has_cells = dataset.parse_report or len(matches(names, beside)) == len(names)
    kinds = _kinds(dataset, names) if has_cells else dict.fromkeys(names, "")
    identifiers = tuple(name for name, kind in kinds.items() if kind == "identifier")
    own = (
        dataset.options
        if isinstance(dataset, ParsedDataset)
        else ReadOptions.of(**dataset.recipe.get("options", {}))
    )
    texts = tuple(name for name in kinds if kinds[name] == "text" and not matches([name], own.categorical))
    if texts:
        from dclust.io.documents.storage import documents_of

        documents = documents_of(dataset, texts)
        described = Described(texts=texts, documents=documents, is_embedding=_is_embedding(dataset))
    if not (wanted := tuple(name for name in kinds if name not in identifiers + texts)):
        return described._replace(identifiers=identifiers)
    changes: dict[str, Any] = {
        "columns": wanted,
        "ignore": (),
        "weights": None,
        "text": None,
        "earlier": own.without_text().earlier,
        "categorical": (*own.categorical, *(name for name in wanted if kinds[name] == "code")),
    }

    def read(dates: dict[str, str]) -> Dataset:
        options = replace(own, **changes, dates=dates or None)
        if dataset.recipe.get("files"):
            return reopen(
                dataset.recipe | {"options": options.to_json()}, storage_options or own.storage_options
            )
        return read_again(dataset, None, **changes, dates=options.dates) or open_dataset(source, options)

    dates = [name for name in wanted if kinds[name] == "date" and not matches([name], own.categorical)]
    try:
        opened = in_either_order(read, dict.fromkeys(dates, ""), optional=())
    except InputError as error:
        if "no column can be clustered" not in str(error):
            raise
        raise InputError(
            f"{place}: {listed(list(wanted))} holds no values to describe; name other columns"
        ) from None
    _check(opened, dataset)
    for notice in opened.notices:  # those on the files themselves came with the clustered columns
        if notice.startswith(("Column ", "Left out ")) and notice not in dataset.notices:
            warn(notice)
    return described._replace(dataset=opened, identifiers=identifiers, names=wanted)


def _is_embedding(dataset: Dataset) -> bool:
    """Tell whether most of the clustered columns are the items of a vector, or are numbered like them.

    The numbered questions of a survey are told from those by their whole numbers.
    """
    if dataset.schema.is_sparse:
        return False
    whole = {own["name"] for own in dataset.parse_report.get("columns", ()) if own["cells"] == "integer"}
    numbered = (re.fullmatch(r"(.*?)\d+(\]?)", name) for name in dataset.schema.numeric)
    stems = Counter(match.groups() for match in numbered if match and (match[2] or match[0] not in whole))
    return any(
        2 * count > len(dataset.schema.columns) and (is_item or count >= _MIN_COORDINATES)
        for (_, is_item), count in stems.items()
    )


def _check(opened: Dataset, dataset: Dataset) -> None:
    """Raise InputError if the described columns have other rows than the dataset, or too many categories."""
    place = dataset.table.form.place
    if dataset.recipe and opened.n_rows != dataset.n_rows:
        raise InputError(f"{place}: it changed while it was being read; try again when it is complete")
    for name, categories in opened.schema.categories.items():
        if len(categories) > MAX_CATEGORIES:
            raise InputError(
                f"{place}: column {quoted(name)} has {len(categories):,} different values, too many to "
                f"describe clusters by; group them into up to {MAX_CATEGORIES:,}, or drop it from --describe"
            )


def _kinds(dataset: Dataset, names: Sequence[str]) -> dict[str, str]:
    """Return the kind of each column by the input's name: "identifier", "code", "date", "text" or ""."""
    import pyarrow as pa

    inferred = {column["name"]: column["kind"] for column in dataset.parse_report.get("columns", ())}
    with closing(_tables(dataset, names)) as tables:
        first = next(tables)[:_LOOKED_AT]
    kinds = {}
    for name, cells in zip(first.column_names, first.columns, strict=True):
        values = cells.drop_null()
        texts = (
            values.to_pylist()
            if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
            else []
        )
        is_stored_date = pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type)
        if inferred.get(name) == "datetime" or is_stored_date or 2 * sum(map(is_date, texts)) > len(texts):
            kinds[name] = "date"
        elif _are_documents(texts, name):
            kinds[name] = "text"
        elif inferred.get(name) == "identifier" or _is_called_id(name):
            # The number of a shop or of a region is a category.
            kinds[name] = "identifier" if _distinct(values) > _DISTINCT * len(values) else "code"
        else:
            kinds[name] = ""
    return kinds


def _are_documents(texts: list[str], name: str) -> bool:
    """Tell free text from names and categories: the shorter it is, the less often it must repeat."""
    lengths = [len(text.split()) for text in texts if text.strip()]
    if not lengths or _is_called_id(name):
        return False
    length, distinct, words = sum(lengths) / len(lengths), len(set(texts)), set(words_of(name))
    is_varied = distinct > _DISTINCT * len(lengths)
    if length >= 6 or (words & _TEXT_WORDS and length > 1):
        return is_varied or distinct > _FEW_TEXTS or (length >= 3 and bool(words & _TEXT_WORDS))
    return length >= 3 and (is_varied or distinct > 5 * _FEW_TEXTS) and not words & _NAME_WORDS


def identifiers_of(
    dataset: Dataset, rows: Sequence[int], named: Sequence[str] = ()
) -> tuple[str, dict[int, str]] | None:
    """Return the name of the column of identifiers, and its cells in these rows; or None if there is none.

    Unless the user has `named` it, it is the likeliest of those that the fit left out, and is not looked up
    beyond the first MAX_CELLS of the input.
    """
    columns = dataset.parse_report.get("columns", ())
    candidates = list(named) or [
        column["name"]
        for column in columns
        if column["left_out"] in ("identifier", "row number")
        or (column["left_out"] == "ignored" and _is_called_id(column["name"]))
    ]
    if not candidates or (isinstance(dataset, ParsedDataset) and not (dataset.files or dataset.source)):
        return None
    waiting = sorted({row for row in rows if named or row < MAX_CELLS // len(columns)}, reverse=True)
    if not waiting:
        return None
    name, start, found = None, 0, {}
    with closing(_tables(dataset, candidates[:_MAX_CANDIDATES])) as tables:
        for table in tables:
            name = name or _likeliest(table[:_LOOKED_AT])
            if name is None:
                return None
            while waiting and waiting[-1] < start + len(table):
                if (cell := table[name][(row := waiting.pop()) - start].as_py()) is not None:
                    found[row] = (cell.hex() if isinstance(cell, bytes) else str(cell).strip())[:_MAX_LENGTH]
            if not waiting:
                break
            start += len(table)
    return (name, found) if name else None


def _likeliest(table: Any) -> str | None:
    """Return the column that names these rows best: one that is called an ID before one that is not."""
    names = [name for name in table.column_names if _distinct(table[name]) > _DISTINCT * len(table)]
    return max(names, key=lambda name: (_is_called_id(name), _distinct(table[name])), default=None)


def _is_called_id(name: str) -> bool:
    # Imported late, because it loads Arrow, which a fit on an array does not need.
    from dclust.io.tables.inference import is_named_id

    return is_named_id(words_of(name))


def _distinct(cells: Any) -> int:
    return len(set(map(str, cells.drop_null().to_pylist())))


def _tables(dataset: Dataset, names: Sequence[str]) -> Any:
    """Return a generator of the input's rows in these columns, as Arrow tables."""
    from dclust.io.kept_columns import KeptColumns

    return KeptColumns(dataset, names).tables(typed=True)
