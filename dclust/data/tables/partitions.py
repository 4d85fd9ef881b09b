"""Partition columns, whose one value for a file is kept outside it: in folders such as year=2024/."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dclust.data.tables.batch import Source
from dclust.data.tables.names import column_key
from dclust.data.tables.sources.file import FileSource

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(sources: Sequence[Source], expected: Sequence[str]) -> list[dict[str, Any]]:
    """Return the value of each partition column for each source, as Arrow scalars.

    A folder such as year=2024/ counts if it was found inside the folder or glob that the user gave. One
    that the user spelled out may be any folder, such as seed=1/, so it counts only if its value differs
    between the files, or if an option or the `expected` columns of a model name it.
    """
    files = [source for source in sources if isinstance(source, FileSource)]
    if not files or len(files) < len(sources):
        return [{} for _ in sources]
    options = files[0].options
    asked = (
        *expected,
        *(options.columns or ()),
        *options.ignore,
        *options.categorical,
        options.weights or "",
    )
    keys = set(map(column_key, asked))
    found = {name for file in files for name in _hive_values(file, file.payload.location.inside)}
    values = [_hive_values(file, _whole_path(file)) for file in files]

    def is_column(name: str) -> bool:
        if name in found or column_key(name) in keys:
            return True
        return all(name in own for own in values) and len({own[name] for own in values}) > 1

    names = list(filter(is_column, dict.fromkeys(name for own in values for name in own)))
    return [
        {name: pa.scalar(own.get(name), pa.string()) for name in names} | (file.partition or {})
        for file, own in zip(files, values, strict=True)
    ]


def _whole_path(file: FileSource) -> str:
    location = file.payload.location
    # The URL of a downloaded file is only in the name that it was given by.
    return str(location) if "://" in location.given else location.url


def _hive_values(file: FileSource, path: str) -> dict[str, str | None]:
    if file.partition is not None:
        return {}
    folders = [*path.split("/")[:-1], *(file.payload.member or "").split("/")[:-1]]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {name: None if value == _HIVE_NULL else value for name, value in pairs}
