"""As in scikit-learn, `init` may be a user's function, which takes the rows and returns the first centers."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from dclust.base.parameters import Constraint, seed_of
from dclust.engine.block import working_dtype
from dclust.engine.per_row import lazily
from dclust.engine.sparse import is_sparse, is_sparse_matrix
from dclust.errors import InputError
from dclust.io.column_encoding import FitInput

FUNCTION = Constraint(callable, "in Python a function that returns them")


def starts_from(
    function: Callable[..., Any], data: FitInput, count: int, restarts: int, random_state: Any, copies: bool
) -> list[Any]:
    """Call the function once for each restart, and return its centers.

    It draws from the generator that scikit-learn would give it, and so makes the same choices.
    """
    if not isinstance(random_state, np.random.RandomState):
        random_state = np.random.RandomState(seed_of(random_state) % 2**32)
    rows = _input_rows(data, copies)
    # Its result may be a view of the rows, which the next call changes.
    starts = (function(rows, count, random_state=random_state) for _ in range(restarts))
    return [centers.toarray() if is_sparse_matrix(centers) else deepcopy(centers) for centers in starts]


def _input_rows(data: FitInput, copies: bool) -> Any:
    """Return all rows in the input's units: in memory if they are there, and otherwise as a Dask array."""
    if names := data.columns.input_schema.categorical:
        raise InputError(
            f"{data.place}: column {names[0]} holds categories, and a function given as init takes only "
            "numbers; give the centers as an array"
        )
    table = replace(data.table, form=replace(data.table.form, adapt=None, n_prepared=None))
    dtype = working_dtype(table.numeric.dtype)
    if is_sparse(table.numeric) and not table.in_memory:
        raise InputError(
            f"{data.place}: a function given as init takes sparse rows only if they are in memory; "
            "give the centers as an array"
        )
    if not table.in_memory:
        return lazily(table, attrgetter("numeric"), dtype.type, table.n_numeric)
    values = table.numeric if table.form.picked is None else table.numeric[:, list(table.form.picked)]
    if is_sparse(values):
        return values.astype(dtype)
    rows = values.astype(dtype, copy=copies).view()
    rows.setflags(write=bool(copies))
    return rows
