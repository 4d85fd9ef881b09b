"""The columns of a table that arrives in batches, where the first may not show them as they are."""

import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from dclust.data.arrays.opening import is_instance
from dclust.data.dataset import Dataset
from dclust.data.frames import as_frame, holds_only_numbers, is_frame
from dclust.data.inputs import frame_of_text, read_again
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import NOT_TICKED, Schema, positional_names
from dclust.data.tables.names import codes_among, distinct_names, matches
from dclust.data.tables.spellings import Missing, is_date, is_number
from dclust.errors import DclustWarning, InputError

MIN_ROWS_TO_JUDGE = 50  # in fewer, any column may look like an identifier
MANY_VALUES = 20


def first_batch(X: Any, centers: Any = None, *, keep_empty: bool = True) -> Any:
    """Return the batch with the columns that a fit would leave out only because they have not varied yet.

    An empty column counts as numeric for now. With `centers`, it is kept if they name it, and has their kind.
    """
    table = _as_table(X)
    if not _may_hold_text(table):
        return X
    dataset = table if isinstance(table, Dataset) else _judged(table)
    reasons = ["constant", *["empty"] * keep_empty]
    if is_instance(table, "pandas", "DataFrame") and len(table) < MIN_ROWS_TO_JUDGE:
        reasons += ["identifier", "row number", "free text"]
    described = getattr(dataset, "_report", {}).get("columns", ())
    added = {column["name"]: column for column in described if column["left_out"] in reasons}
    empty = [name for name, column in added.items() if column["left_out"] == "empty"]
    if centers is not None:
        named = set(getattr(as_frame(centers), "columns", ()))
        added = {name: column for name, column in added.items() if name not in empty or name in named}
    if not added:
        return dataset
    texts = [
        name
        for name, column in added.items()
        if column["kind"] == "categorical" or (column["mean"] is None and name not in empty)
    ]
    used = {*dataset.columns, *added}
    schema = replace(
        dataset._schema,
        columns=tuple(column["name"] for column in described if column["name"] in used),
        categories=dataset._schema.categories | dict.fromkeys(texts, ()),
    )
    schema = revised(schema, dataset, growing=texts)
    if centers is not None:
        schema = revised(schema, centers, empty=[name for name in empty if name in added], growing=())
    if (wider := read_again(dataset, schema)) is None:
        return dataset
    outdated = tuple(f"Left out as {reason}" for reason in reasons)
    notices = () if dataset is X else (note for note in dataset.notices if not note.startswith(outdated))
    return replace(wider, _notices=tuple(notices))


def _judged(table: Any) -> Dataset:
    try:
        return open_dataset(table, ReadOptions())
    except InputError:  # in a few rows, every column may look unfit
        if not is_instance(table, "pandas", "DataFrame"):
            raise
        named = all(isinstance(label, str) for label in table.columns)
        names = distinct_names(table.columns) if named else positional_names(len(table.columns))
        columns = zip(names, table.head().items(), strict=True)
        wanted = [name for name, (_, cells) in columns if not any(is_date(str(cell)) for cell in cells)]
        with suppress(InputError):
            return open_dataset(table, ReadOptions.of(columns=wanted))
        raise


def revised(
    schema: Schema,
    X: Any,
    *,
    growing: Collection[str],
    empty: Collection[str] = (),
    constant: Mapping[str, str] = MappingProxyType({}),
) -> Schema:
    """Return the schema with what a batch adds. What is wrong with the batch is left for its reading to tell.

    The `growing` columns take its new categories. If it has text in a column that was `empty` so far, or in
    one that held a `constant` number, that column becomes categorical. An empty column that turns out to hold
    dates, identifiers or vectors is left out, with a warning.
    """
    names = [*growing, *empty, *constant]
    if not names or not (schema.categories or _may_hold_text(_as_table(X))):
        return schema
    offered, n_rows = _texts_in(_as_table(X), list(dict.fromkeys(names)))
    found = matches(names, list(offered))
    categories, dropped = dict(schema.categories), []
    for name in dict.fromkeys(names):
        texts = [text for text in offered.get(found.get(name, ""), ()) if text != NOT_TICKED]
        if name in empty and name not in categories:
            is_split = not texts and any(other.startswith((f"{name}[", f"{name}.")) for other in offered)
            if is_split or _are_dates_or_identifiers(texts, n_rows):
                dropped.append(name)
            elif _are_categories(texts):
                categories[name] = ()
        elif name in constant and _are_categories([text for text in texts if text not in ("true", "false")]):
            categories[name] = (constant[name],)
        if name in categories and texts:
            old = categories[name]
            new = np.array(texts, object)[codes_among(old, texts) == len(old)]
            # A column that gains a second label was no tick box.
            categories[name] = tuple(sorted({*old, *new} - {NOT_TICKED})) if len(new) else old
    for name in dropped:
        message = f"Left out {quoted(name)}: it was empty, and now holds dates, identifiers or vectors."
        warnings.warn(message, DclustWarning, stacklevel=4)
    columns = tuple(name for name in schema.columns if name not in dropped)
    return replace(schema, columns=columns, categories=categories)


def _texts_in(table: Any, names: list[str]) -> tuple[dict[str, list[str]], int]:
    """Return the different texts of each of these columns that has any, and the number of rows."""
    with suppress(InputError):
        asked: dict[str, Any] = {"columns": tuple(names), "categorical": tuple(names), "ignore": ()}
        is_partial = isinstance(table, Dataset) and len(matches(names, table.columns)) < len(names)
        again = read_again(table, None, weights=None, **asked) if is_partial else None
        dataset = again or open_dataset(table, ReadOptions(**asked))
        return dataset.categories, dataset.n_rows
    return {}, 0


def _words_among(texts: list[str]) -> list[str]:
    missing = Missing.of(())
    return [text for text in texts if not is_number(text) and not missing.covers(text)]


def _are_categories(texts: list[str]) -> bool:
    """A few words among many numbers are faults, which the reading reports."""
    n_words = len(_words_among(texts))
    return n_words > 0 and len(texts) - n_words <= max(MANY_VALUES, n_words)


def _are_dates_or_identifiers(texts: list[str], n_rows: int) -> bool:
    words = _words_among(texts)
    seldom_repeat = n_rows >= MIN_ROWS_TO_JUDGE and len(words) > n_rows / 2
    return seldom_repeat or sum(map(is_date, words)) > len(texts) / 2


def _may_hold_text(table: Any) -> bool:
    if is_frame(table):
        return not holds_only_numbers(table)
    if isinstance(table, Dataset):
        return table._tabular
    return isinstance(table, str | os.PathLike)


def _as_table(X: Any) -> Any:
    """An array that holds text is a table."""
    frame = frame_of_text(X) if isinstance(X, list | tuple | np.ndarray) else None
    has_text = frame is not None and any(isinstance(value, str) for value in frame.to_numpy().flat)
    return frame if has_text else as_frame(X)
