"""Work on rows of labels, which have one label for each member (partition) of a consensus.

`columns` holds, for each row and member, the number of the row's class in a table of classes x clusters, and
-1 where the label is missing.
"""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import item

LABEL_LIMIT = 2.0**53  # from here on, different integers become the same float64
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def first_non_label(values: Array) -> int:
    """Return the position of the first value that is neither NaN nor an integer from -1 up, or else -1."""
    for i in range(values.size):
        x = np.float64(item(values, i))
        if (x < -1) | (x >= LABEL_LIMIT) | (x > np.floor(x)):
            return i
    return -1


@kernel
def mark_labels(values: Array, seen: Array) -> bool:
    """Set `seen[member, label]` for each label from 0 up. Return False if one is too large for `seen`."""
    for row in range(values.shape[0]):
        for u in range(values.shape[1]):
            x = values[row, u]
            if x >= seen.shape[1]:
                return False
            if x >= 0:
                seen[u, np.int64(x)] = True
    return True


@kernel
def encode(values: Array, levels: Array, bounds: Array, out: Array) -> None:
    """Find each label's rank among its member's sorted levels. An unknown label gets the number of levels."""
    for row in range(values.shape[0]):
        for u in range(values.shape[1]):
            x, first, count = np.float64(values[row, u]), bounds[u], bounds[u + 1] - bounds[u]
            if not x >= 0:
                out[row, u] = -1
                continue
            rank = np.int64(x - item(levels, first)) if count else 0  # right if no number is skipped
            if not (0 <= rank < count and item(levels, first + rank) == x):
                rank = _rank(levels, first, count, x)
            out[row, u] = rank


@inlined
def _rank(levels: Array, first: int, count: int, x: np.float64) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if item(levels, first + middle) < x else (low, middle)
    return low if low < count and item(levels, first + low) == x else count


@kernel
def translate(codes: Array, members: Array, offsets: Array, column_of: Array, out: Array) -> None:
    """Turn the codes of the given members into `columns`, the numbers of their classes."""
    for row in range(out.shape[0]):
        for u in range(members.size):
            code = item(codes, row * codes.shape[1] + members[u])
            out[row, u] = item(column_of, offsets[u] + code) if code >= 0 else -1


@kernel
def group_equal_rows(rows: Array, slots: Array, firsts: Array, groups: Array) -> int:
    """Number the distinct rows as they appear. Returns their count, or -1 if `firsts` cannot hold them.

    `slots` is a hash table filled with -1; its size is a power of two, above that of `firsts`.
    """
    count, mask = 0, slots.size - 1
    for row in range(rows.shape[0]):
        state = _MULTIPLIER
        for u in range(rows.shape[1]):
            state = ((state ^ (state >> np.uint64(29))) + np.uint64(rows[row, u] + 1)) * _MULTIPLIER
        slot = np.int64(state >> np.uint64(32)) & mask
        while slots[slot] >= 0 and _differ(rows, row, firsts[slots[slot]]):
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            if count == firsts.size:
                return -1
            slots[slot], firsts[count] = count, row
            count += 1
        groups[row] = slots[slot]
    return count


@inlined
def _differ(rows: Array, a: int, b: int) -> bool:
    bits = 0
    for u in range(rows.shape[1]):
        bits |= rows[a, u] ^ rows[b, u]
    return bits != 0


@kernel
def best_clusters(columns: Array, table: Array, scores: Array, out: Array) -> None:
    """Find each row's cluster of the highest summed score: the first in a tie, and -1 without labels."""
    count = table.shape[1]
    for row in range(columns.shape[0]):
        best = -1
        for k in range(count):
            scores[k] = 0.0
        for u in range(columns.shape[1]):
            column = np.int64(columns[row, u])
            if column >= 0:
                best = 0
                for k in range(count):
                    scores[k] += item(table, column * count + k)
        if best == 0:
            highest = scores[0]
            for k in range(1, count):
                best, highest = (k, scores[k]) if scores[k] > highest else (best, highest)
        out[row] = best


@kernel
def own_scores(columns: Array, labels: Array, table: Array, out: Array) -> None:
    """Fill `out` with each row's summed score in its own cluster, and 0 for label -1."""
    for row in range(columns.shape[0]):
        total = 0.0
        if labels[row] >= 0:
            for u in range(columns.shape[1]):
                if columns[row, u] >= 0:
                    total += item(table, np.int64(columns[row, u]) * table.shape[1] + labels[row])
        out[row] = total


@kernel
def add_to_tally(columns: Array, weights: Array, labels: Array, tally: Array) -> None:
    """Add the rows' weights, in their order, to a table of classes x clusters. Label -1 is left out."""
    for row in range(columns.shape[0]):
        if labels[row] >= 0:
            for u in range(columns.shape[1]):
                if columns[row, u] >= 0:
                    tally[columns[row, u], labels[row]] += weights[row]
