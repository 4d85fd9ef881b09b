"""Once the columns of a table are chosen, a `RowEncoder` turns their parsed cells into arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from dclust.engine.block import Array
from dclust.io.tables.inference import ColumnChoice
from dclust.io.tables.parsing import Texts
from dclust.io.tables.scan import TableScan
from dclust.io.tables.spill import ParsedCells
from dclust.io.tables.statistics import CategoryEncoder
from dclust.io.tables.store import EncodedRows

Positions = slice | Array


@dataclass(frozen=True)
class RowEncoder:
    """An encoder of a table's numbers, category codes and weights. Names are spelled as in the input."""

    numeric: tuple[str, ...]
    categorical: dict[str, CategoryEncoder]
    empty_codes: tuple[int, ...]  # for each categorical column
    weight: str | None
    # For the items of each column of vectors, which of them are used, and where they lie among the numbers.
    _places: dict[tuple[str, ...], tuple[Positions, Positions]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scan: TableScan, choice: ColumnChoice) -> Self:
        """Return the encoder for the columns that were chosen after a scan."""
        schema, origins = choice.schema, choice.origins
        categorical = {
            origins[name]: CategoryEncoder(schema.categories[name], scan.statistics[origins[name]].vocabulary)
            for name in schema.categorical
        }
        numeric = tuple(origins[name] for name in schema.numeric)
        return cls(
            numeric, categorical, tuple(map(schema.empty_code, schema.categorical)), scan.roles.weights
        )

    def encode(self, n_rows: int, cells: ParsedCells) -> EncodedRows:
        """Return all arrays of one batch, with the numbers in float64."""
        weights = {"weights": self.weights(n_rows, cells)} if self.weight else {}
        return {"numbers": self.numbers(n_rows, cells), "codes": self.codes(n_rows, cells), **weights}

    def numbers(self, n_rows: int, cells: ParsedCells) -> Array:
        """Return the numeric columns in the widest of their types, without a copy if they are one vector."""
        found = {key: values for key, values in cells.items() if isinstance(values, np.ndarray)}
        if self.numeric in found:
            return found[self.numeric]
        has_vectors = any(values.ndim == 2 for values in found.values())
        dtype = np.result_type(np.float16, *{values.dtype for values in found.values()})
        # Single columns are filled faster in this order. The reader's copy turns them into rows.
        numbers = np.empty((n_rows, len(self.numeric)), dtype, "C" if has_vectors else "F")
        is_filled = np.zeros(len(self.numeric), bool)
        for key, values in found.items():
            if isinstance(key, tuple):
                used, at = self._places_of(key)
                numbers[:, at], is_filled[at] = values[:, used], True
            elif (column := self._positions.get(key)) is not None:
                numbers[:, column], is_filled[column] = values, True
        numbers[:, ~is_filled] = np.nan
        return numbers

    def codes(self, n_rows: int, cells: ParsedCells) -> Array:
        """Return the codes of the categorical columns."""
        codes = np.empty((len(self.categorical), n_rows), np.int32)
        for column, (name, encoder) in zip(codes, self.categorical.items(), strict=True):
            column[:] = encoder.encode(texts) if isinstance(texts := cells.get(name), Texts) else -1
        np.copyto(codes, np.array(self.empty_codes, np.int32)[:, None], where=codes < 0)
        return codes.T

    def weights(self, n_rows: int, cells: ParsedCells) -> Array:
        """Return the weights, which the scan has found in every row."""
        weights = cells.get(self.weight or "")
        return weights if isinstance(weights, np.ndarray) else np.full(n_rows, np.nan)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.numeric)}

    def _places_of(self, items: tuple[str, ...]) -> tuple[Positions, Positions]:
        if items not in self._places:
            used = [at for at, name in enumerate(items) if name in self._positions]
            self._places[items] = _as_index(used), _as_index([self._positions[items[at]] for at in used])
        return self._places[items]


def _as_index(positions: list[int]) -> Positions:
    """Return positions as a slice if they are consecutive, since a slice is copied much faster."""
    if positions and positions == list(range(positions[0], positions[0] + len(positions))):
        return slice(positions[0], positions[-1] + 1)
    return np.array(positions, np.intp)
