"""The first pass of a fit: the profile, and a sample."""

from typing import NamedTuple

from dclust.data.profile import Profile, Profiling
from dclust.engine.reduction import Plan, Together
from dclust.engine.sampling import Picked, Sample, reweighted
from dclust.engine.table import Table
from dclust.errors import InputError


class Survey(NamedTuple):
    profile: Profile
    sample: Picked


def survey(
    table: Table, category_counts: tuple[int, ...], size: int, seed: int, void: str = "missing"
) -> Plan[Survey]:
    """`void` is the word for the values of a row that does not count."""
    profile, sample = yield Together([Profiling(category_counts), Sample(size + 1, seed, table.n_rows)])
    if not profile.weight_sum:
        raise InputError(f"{table.form.place}: every weight is zero; give some rows a positive weight")
    if not profile.n_counted:
        raise InputError(f"{table.form.place}: every value is {void}; check the input and how it is read")
    if 2 * len(sample.rows) < min(size, profile.n_counted):  # most rows have no values
        sample = yield Sample(size + 1, seed, profile.n_counted)
    return Survey(profile, reweighted(sample, size))
