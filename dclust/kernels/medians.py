"""This kernel counts each cluster's values in narrow bins around its likely median."""

import numpy as np

from dclust.kernels.jit import Array, as_index, kernel


@kernel
def count_in_bins(
    numbers: Array,
    columns: Array,
    groups: Array,
    amounts: Array,
    origins: Array,
    scales: Array,
    counts: Array,
    ends: Array,
) -> None:
    """Add each row's amount to a bin of its group, unless that is -1, and to one of the last group.

    `origins` and `scales` are groups x columns, and `counts` has a further axis for the bins. The first and
    the last bin take all values beyond the others. `ends` keeps each bin's least and greatest value.
    """
    everyone, last_bin = len(counts) - 1, counts.shape[2] - 1.0
    for row in range(len(numbers)):
        if amounts[row] == 0:
            continue
        for group in (as_index(groups[row]), everyone):
            if group < 0:
                continue
            for j in range(len(columns)):
                value = np.float64(numbers[row, columns[j]])
                if np.isnan(value):
                    continue
                at = as_index(min(max((value - origins[group, j]) * scales[group, j] + 1, 0.0), last_bin))
                counts[group, j, at] += amounts[row]
                ends[group, j, at, 0] = min(ends[group, j, at, 0], value)
                ends[group, j, at, 1] = max(ends[group, j, at, 1], value)
