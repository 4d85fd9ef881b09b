"""A source that is one file, or one member of an archive."""

from dataclasses import dataclass, field
from typing import Any

from dclust.data.tables.batch import Source
from dclust.data.tables.sources.streams import Payload


@dataclass
class FileSource(Source):
    payload: Payload
    # The values of its partition columns, where a table's log gives them in place of the folders' names.
    partition: dict[str, Any] | None = field(default=None, init=False)
