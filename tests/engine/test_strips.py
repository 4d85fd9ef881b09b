from dataclasses import dataclass
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dclust
from dclust.engine.block import Table
from dclust.engine.executor import reduce_in_order
from dclust.engine.reduction import InStrips, Reduction
from tests.support import block_of


@dataclass(frozen=True)
class Listing(Reduction):
    def map(self, block):
        return [(block.start, block.numeric[:, 0].tolist(), block.weights.tolist())]

    def combine(self, first, second):
        return first + second

    def finish(self, partial):
        return sorted(partial)


@given(st.integers(1, 60), st.integers(1, 20), st.sets(st.integers(1, 59)), st.randoms())
def test_each_strip_comes_once_and_whole(n_rows, length, cuts, random):
    values, strips = np.arange(n_rows, dtype=float), InStrips(Listing(), length, n_rows)
    ends = [0, *sorted(cut for cut in cuts if cut < n_rows), n_rows]
    partials = [strips.map(block_of(values[a:b, None], None, values[a:b], a)) for a, b in pairwise(ends)]
    while len(partials) > 1:
        random.shuffle(partials)
        partials.append(strips.combine(partials.pop(), partials.pop()))
    wanted = [(first, *[values[first : first + length].tolist()] * 2) for first in range(0, n_rows, length)]
    assert strips.finish(partials[0]) == wanted


def test_a_loose_end_does_not_hold_its_block():
    block = block_of(np.zeros((100, 1)), start=5)
    loose_ends = InStrips(Listing(), 10, 1000).map(block).loose_ends
    assert [(piece.start, len(piece)) for piece in loose_ends] == [(5, 5), (100, 5)]
    assert not any(np.shares_memory(piece.numeric, block.numeric) for piece in loose_ends)


@pytest.mark.parametrize("lazy", [False, True])
def test_reduce_in_order_meets_the_rows_in_order(lazy):
    rows = np.arange(80_000.0).reshape(-1, 1)
    table = Table(da.from_array(rows, chunks=7000) if lazy else rows)
    with dclust.settings(memory="2MiB", threads=2):
        blocks = reduce_in_order(table, lambda earlier, block: [*earlier, block], [])
    assert len(blocks) > 4
    assert [block.start for block in blocks] == [block.numeric[0, 0] for block in blocks]
    np.testing.assert_array_equal(np.vstack([block.numeric for block in blocks]), rows)
