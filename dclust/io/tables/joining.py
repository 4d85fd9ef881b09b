"""Several files are read as one table. Their columns are matched by name, and partition columns are added."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import pyarrow as pa

from dclust.data.options import listed, quoted
from dclust.errors import InputError
from dclust.io.tables.arrow_types import partition_types, partition_values
from dclust.io.tables.batch import (
    Batch,
    Header,
    Part,
    ReadRequest,
    Segment,
    TableSource,
    check_width,
    in_order,
    reading_threads,
)
from dclust.io.tables.cells import flattened, item_names, keyed_columns
from dclust.io.text import matches


@dataclass
class Joiner:
    """The batches of several sources as one table, with their columns matched by name.

    `names` holds the columns of the first source, followed by any that later ones bring.
    """

    sources: list[TableSource]
    request: ReadRequest
    unsplit: frozenset[str] | None = frozenset()  # lists that are not split into columns; None splits nothing
    whole_vectors: bool = False  # see `flattened`
    names: list[str] = field(default_factory=list)
    first: Header | None = None  # the first source's header
    first_file: int = 0  # that source's position, as empty files may come before it
    partitions: list[dict[str, Any]] = field(default_factory=list)  # the values of each source
    _renamed: tuple[Header, Header] | None = None  # the latest header, and what it was renamed to

    def __post_init__(self) -> None:
        self.partitions = self.partitions or partition_values(self.sources, self.request.expected)

    def resumed(self, sources: list[TableSource], request: ReadRequest) -> Self:
        """Return a joiner that knows the same columns, and can read other rows without changing this one."""
        return replace(self, sources=sources, request=request, names=list(self.names))

    def batches(self, segments: Iterable[Segment] | None = None) -> Iterator[tuple[int, Batch]]:
        """Yield each batch of the table, or of some segments, under the table's column names.

        It comes with the position of its source.
        """
        for file, span, _ in map(Segment, range(len(self.sources))) if segments is None else segments:
            source, request = self.sources[file], replace(self.request, span=span)
            if self.first and self.first.named and file > self.first_file:
                request = replace(request, expected=self.first.names)
            tasks = (partial(self._parse, part) for part in source.parts(request))
            for batch in in_order(tasks, reading_threads()):
                if batch.header.names or batch.header.vectors:
                    self.first_file = self.first_file if self.first else file
                    batch = self._without_null_vectors(batch)
                    batch = replace(batch, header=self._rename(batch.header, source))
                    batch = self._with_partition(batch, self.partitions[file])
                yield file, batch

    def _without_null_vectors(self, batch: Batch) -> Batch:
        """Read a column of nulls as missing vectors, if the first source has vectors under its name.

        That is how pandas stores a file in which all of them are missing.
        """
        known = dict(self.first.vectors) if self.first else {}
        columns = dict(keyed_columns(batch)) if known.keys() & batch.header.names else {}
        empty = [name for name in known if name in columns and pa.types.is_null(columns[name].type)]
        if not empty:
            return batch
        names = tuple(name for name in batch.header.names if name not in empty)
        header = replace(
            batch.header, names=names, vectors=(*batch.header.vectors, *((name, 0) for name in empty))
        )
        return replace(batch, header=header, columns=[columns[key] for key in columns if key not in empty])

    def schemas(self) -> list[Any]:
        """Return each source's Arrow schema with its partition columns, or None where it has no schema."""
        schemas = [source.schema() for source in self.sources]
        kinds = partition_types(self.sources, self.partitions)
        for file, values in enumerate(self.partitions):
            for name in values:
                if schemas[file] is not None and name not in schemas[file].names:
                    schemas[file] = schemas[file].append(pa.field(name, kinds[name]))
        return schemas

    def _with_partition(self, batch: Batch, values: dict[str, Any]) -> Batch:
        """Add the partition columns to a batch, except those that the file holds itself."""
        if not values:
            return batch
        own = matches(list(values), batch.header.names)
        added = {name: value for name, value in values.items() if name not in own}
        self.names += [name for name in added if name not in self.names]
        return replace(
            batch,
            header=replace(batch.header, names=(*batch.header.names, *added)),
            columns=[*batch.columns, *(pa.repeat(value, batch.n_rows) for value in added.values())],
        )

    def _parse(self, part: Part) -> Batch:
        batch = part()
        return (
            batch
            if self.unsplit is None
            else flattened(batch, self.unsplit, whole_vectors=self.whole_vectors)
        )

    def _rename(self, header: Header, source: TableSource) -> Header:
        """Return a header with the table's spelling of its names, and add the new ones to `names`."""
        if self._renamed and self._renamed[0] == header:
            return self._renamed[1]
        self.first = first = self.first or header
        if header.named and first.named:
            found = matches(header.names, self.names)
        else:
            found = self._by_position(header, first, source)
        known = set(self.names)
        self.names += [name for name in header.names if found.setdefault(name, name) not in known]
        check_width(len(self.names), source.place)
        renamed = Header(
            tuple(found[name] for name in header.names),
            first.named,
            frozenset(found[name] for name in header.unlabeled if name in found),
            frozenset(found[name] for name in header.textual if name in found),
            header.vectors,
            frozenset(found[name] for name in header.periods if name in found),
        )
        self._renamed = header, renamed
        return renamed

    def _by_position(self, header: Header, first: Header, source: TableSource) -> dict[str, str]:
        """Match the columns of a file without a header to the first file's, by position.

        This is for a file that was split by lines, of which only the first piece has the header.
        """
        widths = [len(set(each.names) - each.unlabeled) for each in (header, first)]
        if header.named:
            raise InputError(
                f"{source.place}: it has a header, but {self.sources[0].place} has none; "
                "give the file with the header first, or use --header"
            )
        if widths[0] != widths[1] and len(header.names) != len(first.names):
            raise InputError(
                f"{source.place}: it has {widths[0]} columns, but {self.sources[0].place} has {widths[1]}; "
                "give files with the same columns"
            )
        return dict(zip(header.names, first.names, strict=False))

    def check_agreement(self, file: int, header: Header, needs: Callable[[str], bool]) -> None:
        """Raise InputError if a source and the first one differ in a column that is needed."""
        source, first = self.sources[file], self.first or header
        if source.open_ended or header.names == first.names:
            return
        lacking, extra = (
            [name for name in _only_in(one, other, needs) if name not in self.partitions[file]]
            for one, other in ((first, header), (header, first))
        )
        if self.sources[0].open_ended or not (lacking or extra):
            return
        if name := next((name for name in lacking if name in extra), None):
            raise InputError(
                f"{source.place}: its column {quoted(name)} holds {'no ' * (name in header.names)}vectors, "
                f"unlike {self.sources[0].place}; store it in one way, or leave it out with --ignore"
            )
        faults = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"has {listed(extra)}"] * bool(extra)
        raise InputError(
            f"{source.place}: it {' and '.join(faults)}, unlike {self.sources[0].place}; "
            "give files with the same columns, or choose the shared ones with --columns or --ignore"
        )


def _only_in(one: Header, other: Header, needs: Callable[[str], bool]) -> list[str]:
    """Return the needed columns that the first header has and the second lacks. A vector is named whole."""
    # The items of a vector come and go with its values, and the scan checks their number.
    vectors = {name: item_names(name, length) for name, length in one.vectors}
    excused = set(other.names).union(one.unlabeled, *vectors.values())
    shared = matches(list(vectors), [name for name, _ in other.vectors])
    return [name for name in one.names if name not in excused and needs(name)] + [
        name
        for name, items in vectors.items()
        if name not in shared and any(map(needs, items)) and not set(items) <= set(other.names)
    ]
