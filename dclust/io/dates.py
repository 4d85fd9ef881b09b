"""The readers leave dates out, unless a transform wants them. This module opens a table with them.

Such a column is read as numbers: days since 1970. Whether 03/04/2025 is in March or in April is settled for
the whole column, and kept in the schema, so that a model reads new rows as it read its own.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions, quoted
from dclust.errors import InputError
from dclust.io.frames import holds_only_numbers, is_frame
from dclust.io.open import open_dataset, read_again
from dclust.io.parsed import ParsedDataset
from dclust.io.text import DateError, UnreadDatesError, matches

_DOUBT = "its first dates could have the day or the month first"


@dataclass(frozen=True)
class DatesWanted:
    """The columns to read as dates, each with its order: "dmy", "mdy", or "" to find that out."""

    named: Mapping[str, str] = field(default_factory=dict)
    order_of_others: str | None = None  # if all columns that the readers take for dates are wanted

    @classmethod
    def of_all(cls, wishes: Sequence["DatesWanted"]) -> Self:
        """Join the wishes of several transforms."""
        orders = [each.order_of_others for each in wishes if each.order_of_others is not None]
        named = {name: order for each in wishes for name, order in each.named.items()}
        return cls(named, max(orders, default=None))


def date_columns(dataset: Dataset) -> list[str]:
    """Name the columns that the readers left out as dates or times."""
    described = dataset.parse_report.get("columns", ())
    return [column["name"] for column in described if column["left_out"] == "date"]


def open_with_dates(source: Any, options: ReadOptions, wanted: DatesWanted) -> Dataset | None:
    """Open files, a frame or a Dataset with these dates. Return None if it can be opened as usual.

    A column that was named must hold only dates. Any other is left out if it does not. Those in
    `options.dates` are read too, in their order unless another is wanted.
    """
    if wanted == DatesWanted() or not _may_hold_dates(source, wanted):
        return None
    known = options.dates or {}
    spelled = matches(list(wanted.named), list(known))
    orders = known | {
        spelled.get(name, name): order for name, order in wanted.named.items() if order or name not in spelled
    }
    if isinstance(source, Dataset):
        orders = {
            name: order for name, order in orders.items() if not matches([name], [*source.schema.dates])
        }
        dataset = _opened(source, options, orders, optional=()) if orders else source
    else:
        dataset = _first_opened(source, options, orders, wanted.order_of_others)
    if wanted.order_of_others is None or not (others := date_columns(dataset)):
        return dataset
    orders = dict(dataset.schema.dates) | dict.fromkeys(others, wanted.order_of_others)
    doubts = [notice for notice in dataset.notices if _DOUBT in notice]
    wider = _opened(dataset, options, orders, optional=others)
    return wider.with_notices(dict.fromkeys([*wider.notices, *doubts]))


def _first_opened(source: Any, options: ReadOptions, orders: dict[str, str], order: str | None) -> Dataset:
    """Open a source with these dates. Given an `order`, add those without which the readers refuse it."""
    added: list[str] = []
    while True:
        try:
            return _opened(source, options, dict.fromkeys(added, order or "") | orders, optional=added)
        except UnreadDatesError as error:
            if order is None or not (more := [name for name in error.columns if name not in added]):
                raise
            added += more


def _may_hold_dates(source: Any, wanted: DatesWanted) -> bool:
    if is_frame(source):
        return bool(wanted.named) or not holds_only_numbers(source)
    first = source[0] if isinstance(source, list | tuple) and source else source
    return isinstance(first, ParsedDataset | str | os.PathLike)


def _opened(source: Any, options: ReadOptions, orders: dict[str, str], optional: Sequence[str]) -> Dataset:
    return in_either_order(partial(_read, source, options), orders, optional)


def in_either_order(
    read: Callable[[dict[str, str]], Dataset], orders: dict[str, str], optional: Sequence[str]
) -> Dataset:
    """Read the columns as dates, with the order of day and month that each column's cells allow."""
    orders, given = dict(orders), dict(orders)
    doubtful: dict[str, bool] = {}  # for each column whose order was inferred, whether it is a guess
    while True:
        try:
            return _with_order_notices(read(orders), [name for name in doubtful if doubtful[name]])
        except DateError as error:
            name = next(iter(matches(list(orders), [error.column])), error.column)
            if error.order and not given.get(name) and doubtful.get(name, True):
                orders[name], doubtful[name] = error.order, not error.is_proved
            elif name in optional:
                del orders[name]
                doubtful.pop(name, None)
            else:
                raise


def _read(source: Any, options: ReadOptions, orders: dict[str, str]) -> Dataset:
    if not isinstance(source, Dataset):
        return open_dataset(source, replace(options, dates=orders or None))
    if orders == source.schema.dates:
        return source
    again = read_again(source, None, dates=source.schema.dates | orders)
    if again is None and not set(orders) - set(source.schema.dates) <= set(date_columns(source)):
        raise InputError(
            f"{source.table.form.place}: its dates cannot be read again; give the file or the frame itself"
        )
    if again is None:
        return source
    kept = {*source.columns, *again.schema.dates}
    if set(again.columns) != kept:  # the source was narrowed after it had been read
        again = open_dataset(again, ReadOptions.of(columns=[name for name in again.columns if name in kept]))
    weights = source.table.weights if again.table.weights is None else again.table.weights
    return replace(again, table=replace(again.table, weights=weights))


def _with_order_notices(dataset: Dataset, guessed: Sequence[str]) -> Dataset:
    """Add a notice for each column whose order of day and month is a guess."""
    notices = []
    for name in matches(guessed, list(dataset.schema.dates)).values():
        first, other = ("day", "mdy") if dataset.schema.dates[name] == "dmy" else ("month", "dmy")
        notices.append(
            f"Column {quoted(name)}: {_DOUBT}, and all are read with the {first} first; "
            f"if that is wrong, use --prepare date:{name}={other}."
        )
    return dataset.with_notices([*dataset.notices, *notices])
