"""A source that is one file, or one member of an archive."""

from dataclasses import dataclass

from dclust.data.tables.batch import Source
from dclust.data.tables.sources.streams import Payload


@dataclass
class FileSource(Source):
    payload: Payload
