"""These functions open a table's column of documents as a Dataset, whose columns are the terms.

The table is first opened with no columns but its weights, which checks and counts its rows, and lets exports
and `--describe` read its own columns later. Its documents then take the place of its features.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions, listed, quoted
from dclust.engine.block import BlockFormat, Table
from dclust.errors import InputError
from dclust.io.documents.counting import MAX_TERMS, Counted, count_words
from dclust.io.documents.rows import TermRows
from dclust.io.documents.storage import Documents, DocumentsInMemory, documents_of, joined_cells
from dclust.io.parsed import ParsedDataset
from dclust.io.tables.cells import from_objects, is_numeric
from dclust.io.text import look_up, matches
from dclust.wording import counted

_BATCH_ROWS = 2**12  # of a list of documents
_UNSPACED = "in a script without spaces between words, such as Chinese, Japanese or Thai"
_SEGMENT = "put spaces between the words first, as jieba, MeCab or PyThaiNLP do, or cluster embeddings"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DocumentDataset(ParsedDataset):
    """This Dataset has the TF-IDF rows of documents, and the documents themselves."""

    documents: Documents

    def __repr__(self) -> str:
        sizes = f"{counted(self.n_rows, 'document')}, {counted(len(self.schema.columns), 'term')}"
        return f"<Dataset {self.table.form.place}: {sizes}>"


def open_documents(
    read: Callable[[ReadOptions, Schema | None], Dataset], options: ReadOptions, like: Schema | None
) -> DocumentDataset:
    """Open the documents of the table that `read` opens, with a model's vocabulary if `like` is given."""
    column = _column_wanted(options, like)
    table = read(replace(options, text=column, columns=None), None)
    place = table.table.form.place
    if not isinstance(table, ParsedDataset) or not (table.files or table.source):
        raise InputError(f"{place}: it holds no documents; give a table that has a column of them")
    columns = {own["name"]: own for own in table.parse_report["columns"]}
    [name] = look_up([column], list(columns), place)
    is_stored_number = table.source_columns and is_numeric(table.source_columns.schema.field(name).type)
    if like is None and (columns[name]["mean"] is not None or is_stored_number):
        raise InputError(
            f"{place}: column {quoted(name)} holds numbers, not documents; name another, or drop --text"
        )
    documents = documents_of(table, [name])

    notices = table.notices
    if like is None:
        found = count_words(documents, name)
        like = Schema(found.terms, source_width=len(found.terms), is_sparse=True, vocabulary=found.vocabulary)
        notices += [*_other_columns(list(columns), name, options), *_checked(found, documents.n_rows, place)]
    columns[name] = columns[name] | {"kind": "text", "used": True, "left_out": None}
    report = table.parse_report | {"columns": list(columns.values())}
    dataset = DocumentDataset(**vars(table), documents=documents)
    return _in_terms(replace(dataset, parse_report=report).with_notices(notices), like)


def reopen_documents(
    dataset: Dataset, options: ReadOptions, like: Schema | None, read_again: Callable[..., Dataset | None]
) -> Dataset:
    """Return the documents of a Dataset that is open already, in a model's terms if `like` is given.

    `read_again` is that of `io.open`, for a Dataset that has to go back to its input for them.
    """
    place = dataset.table.form.place
    if options.text is None and options.weights is None:
        if like == dataset.schema or (like is None and not (options.columns or options.ignore)):
            return dataset
        if like is None:
            raise InputError(
                f"{place}: its columns are the words of documents, so you cannot select among them"
            )
        if isinstance(dataset, DocumentDataset):
            return _in_terms(dataset, like)
    changes = {"text": options.text or _column_of(like or dataset.schema), "columns": None}
    if again := read_again(
        dataset, like, **changes, **{"weights": options.weights} if options.weights else {}
    ):
        return again
    raise InputError(f"{place}: it holds no documents; give a file or a frame that has a column of them")


def open_texts(texts: Any, like: Schema) -> DocumentDataset:
    """Open a list, a series or a vector of documents in the terms of a model."""
    cells = np.asarray(texts, object)
    if cells.ndim == 2 and cells.shape[1] == 1:
        cells = cells[:, 0]
    if cells.ndim != 1 or not len(cells) or not all(map(_is_text_or_missing, cells)):
        raise InputError(
            "input: the model was fitted on documents; give a list of texts, or a table with the column "
            f"{quoted(_column_of(like))}"
        )
    present = [cell if isinstance(cell, str | bytes) else None for cell in cells]
    batches = (from_objects(present[at : at + _BATCH_ROWS]) for at in range(0, len(cells), _BATCH_ROWS))
    documents = DocumentsInMemory.of(joined_cells(pa.table({"": batch})) for batch in batches)
    return _in_terms(DocumentDataset(Table(np.empty((len(cells), 0))), like, documents=documents), like)


def _is_text_or_missing(cell: Any) -> bool:
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or isinstance(cell, str | bytes) or type(cell).__name__ == "NAType"


def _column_of(schema: Schema) -> str:
    assert schema.vocabulary
    return schema.vocabulary.column


def _column_wanted(options: ReadOptions, like: Schema | None) -> str:
    """Return the name of the column of documents, or raise InputError if the options contradict it."""
    if like and not like.vocabulary:
        raise InputError("--text names documents, but the model was not fitted on any; drop it")
    column = options.text or _column_of(like or Schema(()))
    if like is None and options.columns and list(matches(options.columns, [column])) != [*options.columns]:
        raise InputError(
            "--text clusters the documents alone, so no other columns can be used; drop --columns, or name "
            "them in --describe"
        )
    if options.feature_dims:
        raise InputError("--text is for tables, and --feature-dims for arrays; drop one of them")
    return column


def _in_terms(dataset: DocumentDataset, schema: Schema) -> DocumentDataset:
    """Return the dataset with the rows of its documents in a schema's terms."""
    rows, table = TermRows.of(dataset.documents, schema), dataset.table
    values = rows.read(0, rows.shape[0]) if isinstance(dataset.documents, DocumentsInMemory) else rows
    form = BlockFormat(table.form.place, partitions=table.form.partitions)
    return replace(dataset, table=Table(values, None, table.weights, form), schema=schema, tabular=False)


def _other_columns(names: list[str], column: str, options: ReadOptions) -> Iterator[str]:
    """Yield a notice of the columns that take no part, unless the user has left them out."""
    wholes = dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in names)  # a vector is named once
    given = look_up([column, *options.ignore, *filter(None, [options.weights])], [*wholes], "", strict=False)
    if others := [name for name in wholes if name not in given]:
        yield (
            f"Left out {listed(others)}: only the documents in {quoted(column)} are clustered. To describe "
            "the clusters by a column, name it in --describe."
        )


def _checked(found: Counted, n_rows: int, place: str) -> Iterator[str]:
    """Yield notices of what counting has found, or raise InputError if there is nothing to cluster by."""
    column = f"column {quoted(found.vocabulary.column)}"
    if 2 * found.n_unspaced > n_rows - found.n_empty:
        raise InputError(f"{place}: most documents in {column} are {_UNSPACED}; {_SEGMENT}")
    if not found.terms:
        cause = "holds no words" if found.n_empty == n_rows else "has no word that is in two documents"
        raise InputError(f"{place}: {column} {cause}; name a column of documents in --text")
    if found.n_unspaced:
        yield f"{found.n_unspaced:,} of the documents have text {_UNSPACED}, which is not split into words."
    if found.n_empty:
        yield (
            f"{found.n_empty:,} of the {n_rows:,} documents have no words; "
            "under the cosine they get the label -1, as do any whose words are all too rare."
        )
    if found.n_words > MAX_TERMS:
        yield f"The vocabulary is the {MAX_TERMS:,} words that are in the most documents."
