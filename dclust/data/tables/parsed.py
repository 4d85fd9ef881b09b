"""A Dataset that knows the table it came from, with the columns that were left out."""

from dataclasses import dataclass, field
from typing import Any

from dclust.data.dataset import Dataset
from dclust.data.locations import Location
from dclust.data.options import ReadOptions
from dclust.data.tables.batch import Source
from dclust.data.tables.store import Contents
from dclust.engine.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class ParsedDataset(Dataset):
    _report: dict[str, Any] = field(default_factory=dict)
    _files: tuple[Location, ...] = ()
    _options: ReadOptions = field(default_factory=ReadOptions)
    _source: Source | None = None  # in place of files
    _stored: Dataset | None = None  # of a converted table: all that it holds, whichever columns are in use


def parsed_dataset(contents: Contents, table: Table) -> ParsedDataset:
    return ParsedDataset(table, contents.schema, contents.tabular, contents.notices, _report=contents.report)
