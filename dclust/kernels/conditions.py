"""Counting the rows that meet conditions: those of rules, and those of a tree.

Columns are numbered through the numeric ones and on through the categorical ones.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import item

STRIP = 256
MAX_CATEGORIES = 4  # in one condition
_VALUES = 1 + MAX_CATEGORIES


class Conditions(NamedTuple):
    """Tests on single columns.

    A value passes if it lies between the test's first two values, or equals one of the others. Unused values
    are NaN.
    """

    columns: Array
    values: Array  # conditions x (1 + MAX_CATEGORIES), in the type of the rows
    negated: Array
    missing: Array  # whether a missing value passes


@inlined
def _value(numeric: Array, codes: Array, row: int, column: int) -> float:
    width = numeric.shape[1]
    if column < width:
        return item(numeric, row * width + column)  # type: ignore[no-any-return]
    code = item(codes, row * codes.shape[1] + column - width)
    return np.float32(code) if code >= 0 else np.float32(np.nan)  # type: ignore[return-value]


@inlined
def _narrow(passing: Array, strip: Array, conditions: Conditions, at: int) -> None:
    """Clear `passing` for the rows of a strip that fail one condition."""
    x, values = strip[conditions.columns[at]], conditions.values[at]
    low, high, second, third, fourth = values[0], values[1], values[2], values[3], values[4]
    negated, missing = conditions.negated[at], conditions.missing[at]
    if negated or missing or second == second:
        for i in range(passing.size):
            inside = (low <= x[i]) & (x[i] <= high) | (x[i] == second) | (x[i] == third) | (x[i] == fourth)
            passing[i] &= (inside != negated) if x[i] == x[i] else missing
    else:
        for i in range(passing.size):
            passing[i] = passing[i] if (low <= x[i]) & (x[i] <= high) else np.int32(0)


@kernel
def count_rules(
    numeric: Array,
    codes: Array,
    labels: Array,
    amounts: Array,
    used: Array,
    conditions: Conditions,
    starts: Array,
    strip: Array,
    passing: Array,
    counts: Array,
) -> None:
    """Count the rows that meet each cluster's rule.

    Rule k is for label k, and has the conditions from starts[k], whose columns are positions in `used`. Row k
    of `counts` gains the amounts of the rows that meet it, of its members that do, and of all its members.
    `strip` is used x STRIP, and `passing` rules x STRIP.
    """
    for first in range(0, labels.size, STRIP):
        length = min(STRIP, labels.size - first)
        for position in range(used.size):
            column, into = used[position], strip[position]
            for i in range(length):
                into[i] = _value(numeric, codes, first + i, column)
        own_amounts = amounts[first : first + length]
        for rule in range(counts.shape[0]):
            meets, total = passing[rule], 0
            for i in range(meets.size):
                meets[i] = 1
            for at in range(starts[rule], starts[rule + 1]):
                _narrow(meets, strip, conditions, at)
            for i in range(length):
                total += own_amounts[i] & -np.int64(meets[i])
            counts[rule, 0] += total
        for i in range(length):
            k = labels[first + i]
            if k >= 0:
                counts[k, 1] += own_amounts[i] * passing[k, i]
                counts[k, 2] += own_amounts[i]


@kernel
def count_leaves(
    numeric: Array,
    codes: Array,
    labels: Array,
    amounts: Array,
    conditions: Conditions,
    children: Array,
    depth: int,
    nodes: Array,
    counts: Array,
) -> None:
    """Add each row's amount to `counts`, which is nodes x labels, at the leaf that the row reaches.

    A row goes to the second child if it is in the node's interval, and a leaf is its own child. A strip
    descends one level at a time, so that no step waits for the one before.
    """
    columns, values, _, missing = conditions
    for first in range(0, labels.size, STRIP):
        length = min(STRIP, labels.size - first)
        for i in range(length):
            nodes[i] = 0
        for _level in range(depth):
            for i in range(length):
                node = nodes[i]
                x, at = _value(numeric, codes, first + i, item(columns, node)), node * _VALUES
                inside = (item(values, at) <= x) & (x <= item(values, at + 1))
                if x != x:
                    inside = missing[node]
                nodes[i] = item(children, 2 * node + inside)
        for i in range(length):
            k = item(labels, first + i)
            if k >= 0:
                counts[np.uint64(nodes[i]), np.uint64(k)] += item(amounts, first + i)
