"""A matrix in any format that holds a table: a grid of values, or a list of edges."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

from dclust.data.matrices.cells import CellReader, first_row
from dclust.data.matrices.edges import ends_in, read_edges
from dclust.data.matrices.grids import read_grid
from dclust.data.matrices.matrix import Limits
from dclust.data.matrices.naming import Named
from dclust.data.tables.batch import Source
from dclust.errors import InputError


def read_tables(sources: list[Source], kind: str, limits: Limits, place: str) -> Named:
    """The usual search for a header would take a row such as 0, 1, 2, 3 for one, so it comes second."""
    given = sources[0].options.header
    plain = [_without_header(source) for source in sources] if given is None else sources
    first: Sequence[str] = ()
    with suppress(InputError):  # rows of two widths: R leaves out the corner
        first = _first_line(plain)
    if not first:
        plain, first = sources, _first_line(sources)
    if ends_in(first):
        return read_edges(CellReader(sources, tuple(first)), kind, limits, place)
    return read_grid(CellReader(plain), limits, place, may_have_header=given != "none")


def _without_header(source: Source) -> Source:
    twin = replace(source, options=replace(source.options, header="none"))
    twin.size = source.size
    return twin


def _first_line(sources: list[Source]) -> Sequence[str]:
    with closing(CellReader(sources[:1]).batches()) as batches:
        batch = next(batches, None)
    return () if batch is None else batch.header.names if batch.header.named else first_row(batch)
