"""An edge list. Only its header tells it from a matrix."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from dclust.data.matrices.cells import CellReader
from dclust.data.matrices.matrix import DISSIMILARITIES, Limits
from dclust.data.matrices.naming import Named
from dclust.data.options import listed, quoted
from dclust.data.tables.batch import Batch, Cells
from dclust.data.tables.cells import as_mask, as_text, trimmed
from dclust.data.tables.names import column_key, tidy
from dclust.engine.block import Array
from dclust.errors import InputError

_ENDS = (["source", "target"], ["from", "to"])


def ends_in(header: Sequence[str]) -> list[int]:
    """The positions of the two, or none. Further right they may well be entities of a matrix of words."""
    keys = list(map(column_key, header[:3]))
    return next(([keys.index(end) for end in ends] for ends in _ENDS if set(ends) <= set(keys)), [])


def read_edges(reader: CellReader, kind: str, limits: Limits, place: str) -> Named:
    """An edge joins both ways, and may be listed once or in both directions."""
    limits.check(0, place, is_sparse=True)
    ends, values, unused = [], [], list[str]()
    for batch in reader.batches():
        valued, unused = _value_column(batch, kind, place)
        ends.append(_ends(batch))
        cells = pa.array(np.ones(batch.n_rows)) if valued is None else batch.columns[valued]
        values.append(reader.numbers([cells], batch.where)[:, 0])
        for row in np.flatnonzero(np.isnan(values[-1]))[:1]:
            raise InputError(
                f"{batch.where(int(row))}: the edge's value is missing; give one, or drop the edge"
            )
    if not ends:
        raise InputError(f"{place}: there are no edges; check that this is the right file, and whole")
    if again := reader.corrected():
        return read_edges(again, kind, limits, place)
    names, pairs = _numbered(pa.chunked_array(ends).cast(pa.large_string()).combine_chunks())
    limits.check(len(names), place, is_sparse=True)
    notices = [f"Left out {listed(unused)}: an edge has two ends and one value."] * bool(unused)
    return Named(_graph(names, pairs, np.concatenate(values), place), names, (*reader.notices, *notices))


def _value_column(batch: Batch, kind: str, place: str) -> tuple[int | None, list[str]]:
    """Its position, and the names of the other columns."""
    names, ends = batch.header.names, ends_in(batch.header.names)
    others = [name for at, name in enumerate(names) if at not in ends and name not in batch.header.unlabelled]
    valued = others if len(others) == 1 else [name for name in others if column_key(name) == "weight"]
    if not valued and (others or kind == DISSIMILARITIES):
        raise InputError(f"{place}: no column holds the edges' {kind}; name one 'weight'")
    position = names.index(valued[0]) if valued else None
    return position, [name for name in others if name not in valued[:1]]


def _ends(batch: Batch) -> Cells:
    """The source and the target of each edge in turn."""
    texts = pa.concat_arrays([as_text(batch.columns[at]) for at in ends_in(batch.header.names)])
    texts = trimmed(texts).fill_null("")
    for at in np.flatnonzero(as_mask(pc.equal(texts, "")))[:1]:
        raise InputError(
            f"{batch.where(int(at) % batch.n_rows)}: the edge lacks an end; name both, or drop it"
        )
    return texts.take(np.arange(len(texts)).reshape(2, -1).T.ravel())


def _numbered(ends: Cells) -> tuple[tuple[str, ...], Array]:
    """Entities come as they are first named; or, if all are whole numbers, in rising order."""
    encoded = ends.dictionary_encode()
    tidied = pa.array(list(map(tidy, encoded.dictionary.to_pylist())), pa.large_string()).dictionary_encode()
    names, numbers = tidied.dictionary, tidied.indices.to_numpy()[encoded.indices.to_numpy()]
    if as_mask(pc.match_substring_regex(names, r"^[0-9]{1,18}$")).all():
        order = np.argsort(names.cast(pa.int64()).to_numpy(), kind="stable")
        names, numbers = names.take(order), np.argsort(order)[numbers]
    return tuple(names.to_pylist()), numbers.reshape(-1, 2).astype(np.int64)


def _graph(names: tuple[str, ...], pairs: Array, values: Array, place: str) -> sparse.csr_array:
    keys = np.minimum(*pairs.T) * len(names) + np.maximum(*pairs.T)
    keys, first, edge_of = np.unique(keys, return_index=True, return_inverse=True)
    for at in np.flatnonzero(~np.isclose(values, values[first[edge_of]], rtol=1e-6, atol=0))[:1]:
        one, other = (quoted(names[end]) for end in pairs[at])
        raise InputError(
            f"{place}: the matrix is not symmetric: the edge between {one} and {other} has the values "
            f"{values[first[edge_of[at]]]:.9g} and {values[at]:.9g}; list it once, with their mean or sum"
        )
    (lower, upper), values = np.divmod(keys, len(names)), values[first]
    joins = lower != upper
    cells = np.concatenate([lower, upper[joins]]), np.concatenate([upper, lower[joins]])
    return sparse.csr_array((np.concatenate([values, values[joins]]), cells), (len(names),) * 2)
