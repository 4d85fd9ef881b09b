"""A table of counts as weighted profiles, in a space where their scatter is the table's X^2."""

from dataclasses import dataclass, replace

import numpy as np

from dclust.data.encoding import Columns
from dclust.data.profile import Profile
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.forming import LARGEST_WEIGHT
from dclust.engine.sampling import Picked
from dclust.engine.table import Table
from dclust.errors import InputError


@dataclass(frozen=True)
class Counts(Columns):
    """Reads a row as its shares, weighted by its total. A row of zeros has no values."""

    def read(self, table: Table) -> Table:
        return replace(table, form=replace(table.form, adapt=_Profiles(self.numeric, table.form.place)))


@dataclass(frozen=True)
class _Profiles:
    names: tuple[str, ...]
    place: str

    def __call__(self, block: Block) -> Block:
        counts = block.numbers.astype(np.float64)
        for row, column in np.argwhere(~((counts >= 0) & (counts <= LARGEST_WEIGHT)))[:1]:
            value = "a missing value" if np.isnan(counts[row, column]) else f"{counts[row, column]:g}"
            raise InputError(
                f"{self.place}: row {block.start + row} (counting from 0), column {self.names[column]}: "
                f"{value} is no count; metric 'chi2' takes numbers from 0 to {LARGEST_WEIGHT:g}"
            )
        totals = counts.sum(axis=1)
        counts /= np.where(totals > 0, totals, np.nan)[:, None]
        return replace(block, numbers=frozen(counts)).weighted(totals * block.row_weights)


def chi_square_space(profile: Profile) -> Space:
    totals = profile.means * profile.weight
    return Space(1 / np.sqrt(np.where(totals > 0, totals, profile.weight)), np.empty(0), ())


def counts_of(profiles: Picked, n_rows: int) -> Array:
    """The table again, from all of its rows that have a weight."""
    counts = np.zeros((n_rows, profiles.block.numbers.shape[1]))
    counts[profiles.rows] = profiles.block.numbers * profiles.block.weights[:, None]
    return counts
