"""What a reader of sparse rows has found becomes a Dataset here, with the columns that are asked for.

The options may name features or annotations. An annotation is never clustered with the features, but it can
hold the weights, and a request for annotations alone opens them as an ordinary table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.names import are_listed
from dclust.data.options import ReadOptions, UnknownNameError, listed, no_such, quoted
from dclust.data.views import column_of
from dclust.engine.block import AnyArray, BlockFormat, StoredArray, Table
from dclust.engine.sparse import is_sparse
from dclust.errors import InputError
from dclust.io.arrays import with_na
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.rows import DenseColumn
from dclust.io.text import look_up, matches

if TYPE_CHECKING:  # the table readers import Arrow, which a fit on a matrix does not need
    from dclust.io.tables.batch import TableSource


@dataclass(frozen=True)
class Features:
    """The rows of an input, with all their columns. Those of an AnnData may also be dense."""

    array: AnyArray
    names: tuple[str, ...]
    named: bool
    place: str
    format: str  # as `dclust inspect` shows it
    annotations: tuple["TableSource", ...] = ()  # readers of consecutive rows, each with a schema
    notices: tuple[str, ...] = ()
    weights: AnyArray | None = None
    annotation_names: tuple[str, ...] = field(default=(), kw_only=True)  # if not those of the first schema

    @classmethod
    def unnamed(cls, array: AnyArray, place: str, format: str, notices: tuple[str, ...] = ()) -> Self:
        """Return the features of a matrix whose columns have no names."""
        return cls(array, positional_names(array.shape[1]), False, place, format, notices=notices)

    @property
    def beside(self) -> tuple[str, ...]:
        """The names of the annotations."""
        return self.annotation_names or tuple(self.annotations[0].schema().names if self.annotations else ())


def dataset_of(found: Features, options: ReadOptions, like: Schema | None) -> Dataset:
    """Return the dataset of the features that the options or a model pick, or that of some annotations."""
    place, columns = found.place, _Columns(found)
    if like is None and options.columns and not columns.positions(options.columns):
        return open_annotations(found.annotations, place, options)
    if mixed := [name for name in options.columns or () if columns.position(name) is None]:
        raise InputError(
            f"{place}: {listed(mixed)} cannot be clustered together with its matrix; leave it out of "
            "--columns, and name it in --describe"
        )
    if columns.positions(options.categorical):
        raise InputError(f"{place}: a matrix holds numbers only; --categorical is for tables")
    array, sparse_rows = found.array, is_sparse(found.array)
    if not sparse_rows:
        array = with_na(array, options, place)
    elif any(options.na) and not found.annotations and like is None:
        raise InputError(f"{place}: sparse rows have no missing values; drop --na")
    picked = columns.picked(options) if like is None else columns.matched(like, options)
    names = found.names if picked is None else tuple(found.names[at] for at in picked)
    schema = like or Schema(names, named=found.named, source_width=len(found.names), is_sparse=sparse_rows)
    weights = _weights(replace(found, array=array), columns, options)
    return AnnotatedDataset(
        Table(array, None, weights, BlockFormat(place, schema.columns, picked)),
        schema,
        _notices=found.notices,
        format=found.format,
        annotations=found.annotations,
        annotation_names=columns.beside,
    )


def open_annotations(sources: Sequence["TableSource"], place: str, options: ReadOptions) -> Dataset:
    """Parse annotations as a table."""
    from dclust.io.tables.open import open_sources

    own = [source.copy() for source in sources]
    for source in own:
        source.options = options
    in_memory = all(getattr(source, "in_memory", False) for source in own)
    return open_sources(own, place, options, None, in_memory=in_memory)


def _weights(found: Features, columns: "_Columns", options: ReadOptions) -> AnyArray | None:
    """Return the weights, which are a feature, an annotation, or those that were stored with the rows."""
    if options.weights is None:
        return found.weights
    if (at := columns.position(options.weights)) is None:
        own = ReadOptions(columns=(options.weights,), na=options.na)
        table = open_annotations(found.annotations, found.place, own).table
        if table.n_numeric != 1 or table.n_categorical:
            raise InputError(f"{found.place}: {quoted(options.weights)} is not numbers, so it has no weights")
        return column_of(table.numeric, 0)
    if not is_sparse(found.array):
        return column_of(found.array, at)
    weights = DenseColumn(found.array, at, found.place)
    is_stored = isinstance(found.array, StoredArray) or hasattr(found.array, "dask")
    return weights if is_stored else weights.read(0, found.array.shape[0])


class _Columns:
    """This looks up the user's or a model's names among the features, without a pass over millions of them."""

    def __init__(self, found: Features) -> None:
        self.names, self.named, self.place, self.beside = found.names, found.named, found.place, found.beside

    def position(self, name: str) -> int | None:
        """Return the position of a feature, or None for an annotation. Any other name is an error."""
        if name in self.names:
            return self.names.index(name)
        if look_up([name], self.beside, self.place, strict=False):
            return None
        if (numbered := name if name.startswith("x") else f"x{name}") in self.names:
            return self.names.index(numbered)
        if not are_listed(self.names):
            known = f"its columns are {self.names[0]} to {self.names[-1]}"
            others = f", and {listed(list(self.beside))}" * bool(self.beside)
            raise UnknownNameError(f"{self.place}: there is no column {name!r}; {known}{others}", name)
        for spelled in matches([name], self.names).values():
            return self.names.index(spelled)
        if self.names[0][:1] != "x" and numbered in (positions := positional_names(len(self.names))):
            return positions.index(numbered)
        raise no_such("column", name, [*self.beside, *self.names], self.place)

    def positions(self, names: Sequence[str]) -> list[int]:
        """Return the positions of those of the names that are features."""
        return [at for at in map(self.position, names) if at is not None]

    def picked(self, options: ReadOptions) -> tuple[int, ...] | None:
        """Return the positions of the features that the options leave in use, or None for all."""
        dropped = self.positions([*options.ignore, *filter(None, [options.weights])])
        if options.columns is None and not dropped:
            return None
        kept: Any = np.arange(len(self.names)) if options.columns is None else self.positions(options.columns)
        if not len(kept := np.setdiff1d(kept, dropped)):
            raise InputError(f"{self.place}: no column is left to cluster; ignore fewer")
        return None if len(kept) == len(self.names) else tuple(kept.tolist())

    def matched(self, like: Schema, options: ReadOptions) -> tuple[int, ...] | None:
        """Return the positions of a model's columns, or None if they are all features in their order."""
        names, place = self.names, self.place
        if like.categories or like.dates:
            raise InputError(
                f"{place}: the model has categories or dates, which a matrix lacks; give a table"
            )
        if like.columns == names:
            return None
        if like.named and self.named and (are_listed(like.columns) or are_listed(names)):
            found = matches(like.columns, names)
            if absent := [name for name in like.columns if name not in found]:
                raise InputError(
                    f"{place}: it lacks {listed(absent)}, which the model was fitted on; add or rename columns"
                )
            positions = {name: at for at, name in enumerate(names)}
            return tuple(positions[found[name]] for name in like.columns)
        if not like.named and len(like.columns) < len(names) == like.source_width:
            return like.positions(place)
        picked = self.picked(replace(options, weights=None))
        if (count := len(names if picked is None else picked)) != len(like.columns):
            raise InputError(
                f"{place}: it has {count:,} columns, but the model was fitted on {len(like.columns):,}; "
                "give the same columns in the same order"
            )
        return picked
