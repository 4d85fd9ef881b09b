"""The batches of several sources as one table, with columns matched by name."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from dclust.data.options import listed
from dclust.data.tables.batch import Batch, Header, Part, Request, Source, reading_threads
from dclust.data.tables.cells import flattened
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import matches
from dclust.data.tables.partitions import partition_values
from dclust.data.tables.threads import in_order
from dclust.errors import InputError


@dataclass
class Joiner:
    """Its `names` are those of the first source, followed by any that others bring."""

    sources: list[Source]
    request: Request
    whole: frozenset[str] | None = frozenset()  # lists that are not split into columns; None splits nothing
    names: list[str] = field(default_factory=list)
    first: Header | None = None
    _renamed: tuple[Header, Header] | None = None

    def batches(self) -> Iterator[tuple[int, Batch]]:
        """Each batch with the number of its source, under the table's names."""
        for file, source in enumerate(self.sources):
            request = self.request
            if self.first and self.first.named:
                request = replace(request, expected=self.first.names)
            tasks = (partial(self._parse, part) for part in source.parts(request))
            for batch in in_order(tasks, reading_threads()):
                if batch.header.names:
                    batch = replace(batch, header=self._rename(batch.header, source))
                    batch = self._with_partition(batch, self._partitions[file])
                yield file, batch

    def schemas(self) -> list[Any]:
        """Return each source's Arrow schema with its partition columns, or None where it has no schema."""
        schemas = [source.schema() for source in self.sources]
        for file, values in enumerate(self._partitions):
            for name, value in values.items():
                if schemas[file] is not None and name not in schemas[file].names:
                    schemas[file] = schemas[file].append(pa.field(name, value.type))
        return schemas

    @cached_property
    def _partitions(self) -> list[dict[str, Any]]:
        return partition_values(self.sources, self.request.expected)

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
        return part() if self.whole is None else flattened(part(), self.whole)

    def _rename(self, header: Header, source: Source) -> Header:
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
            frozenset(found[name] for name in header.unlabelled if name in found),
            frozenset(found[name] for name in header.textual if name in found),
            header.vectors,
        )
        self._renamed = header, renamed
        return renamed

    def _by_position(self, header: Header, first: Header, source: Source) -> dict[str, str]:
        """Only the first piece of a file that was cut by lines has a header."""
        widths = [len(set(each.names) - each.unlabelled) for each in (header, first)]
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
        source, first = self.sources[file], self.first or header
        if source.open_ended or header.names == first.names:
            return
        lacking, extra = (
            [name for name in _only_in(one, other, needs) if name not in self._partitions[file]]
            for one, other in ((first, header), (header, first))
        )
        if self.sources[0].open_ended or not (lacking or extra):
            return
        faults = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"has {listed(extra)}"] * bool(extra)
        raise InputError(
            f"{source.place}: it {' and '.join(faults)}, unlike {self.sources[0].place}; "
            "give files with the same columns, or choose the shared ones with --columns or --ignore"
        )


def _only_in(one: Header, other: Header, needs: Callable[[str], bool]) -> list[str]:
    # The items of a vector come and go with its values, and the survey checks them.
    items = {f"{name}[{at}]" for name, width in one.vectors for at in range(width)}
    excused = set(other.names) | one.unlabelled | items
    return [name for name in one.names if name not in excused and needs(name)]
