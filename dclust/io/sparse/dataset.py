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
from dclust.data.views import Recoded, column_of, recoded
from dclust.engine.block import AnyArray, BlockFormat, StoredArray, Table
from dclust.engine.sparse import is_sparse
from dclust.errors import InputError
from dclust.io.arrays import with_na
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.rows import DenseColumn
from dclust.io.text import is_number, look_up, matches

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
    place, columns = found.place, FeatureNames(found.names, found.named, found.place, found.beside)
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


def _weights(found: Features, columns: "FeatureNames", options: ReadOptions) -> AnyArray | None:
    """Return the weights, which are a feature, an annotation, or those that were stored with the rows."""
    if options.weights is None:
        return found.weights
    if (at := columns.position(options.weights)) is None:
        return _annotation_as_numbers(found, options.weights, options.na)
    if not is_sparse(found.array):
        return column_of(found.array, at)
    weights = DenseColumn(found.array, at, found.place)
    is_stored = isinstance(found.array, StoredArray) or hasattr(found.array, "dask")
    return weights if is_stored else weights.read(0, found.array.shape[0])


def _annotation_as_numbers(found: Features, name: str, na: tuple[str, ...]) -> AnyArray:
    """Return an annotation as a vector. Categories will do if they are numbers, as whole labels are."""
    dataset = open_annotations(found.annotations, found.place, ReadOptions(columns=(name,), na=na))
    categories = [each for own in dataset.schema.categories.values() for each in own]
    if dataset.shape[1] != 1 or not all(map(is_number, categories)):
        raise InputError(
            f"{found.place}: column {quoted(name)} holds no numbers, so it cannot be the weights"
        )
    if not categories:
        return column_of(dataset.table.numeric, 0)
    numbers = recoded(dataset.table.categorical, (0,), (np.array([*map(float, categories), np.nan]),))
    return column_of(replace(numbers, dtype=np.dtype(float)) if isinstance(numbers, Recoded) else numbers, 0)


@dataclass(frozen=True)
class FeatureNames:
    """This looks up the user's or a model's names among the features, with no pass over millions of them."""

    names: tuple[str, ...]
    named: bool
    place: str
    beside: tuple[str, ...]  # the names of the annotations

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
            raise InputError(f"{self.place}: no column is left to cluster; ignore fewer columns")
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
                    f"{place}: it lacks {listed(absent)}, which the model was fitted on; add or rename them"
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
