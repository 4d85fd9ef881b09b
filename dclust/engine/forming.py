"""From raw rows to a block, refusing the values that no distance can be computed from."""

import numpy as np

from dclust.engine.block import NO_WEIGHTS, Array, Block, frozen
from dclust.engine.table import Form, working_dtype
from dclust.errors import InputError
from dclust.kernels.checks import any_beyond

# With these, a weighted sum of squares over 10^5 columns and 10^10 rows still fits in float64.
LARGEST_VALUE = 1e130
LARGEST_WEIGHT = 1e30

RawRows = tuple[Array, Array | None, Array | None]


def form_block(form: Form, start: int, raw: RawRows, check: bool) -> Block:
    numbers, codes, weights = raw
    numbers = _plain(numbers) if form.picked is None else _plain(numbers).take(form.picked, axis=1)
    with np.errstate(over="ignore"):  # a long double may overflow, and is then refused as infinite
        numbers = frozen(numbers, working_dtype(numbers.dtype))
    block = Block(
        start,
        numbers,
        frozen(np.empty((len(numbers), 0)) if codes is None else codes, np.int32),
        NO_WEIGHTS if weights is None else frozen(_plain(weights), np.float64),
    )
    if check:
        _check_numbers(block, form)
        _check_weights(block, form)
    return block if form.adapt is None else form.adapt(block)


def _plain(values: Array) -> Array:
    """Masked values are missing: the numbers beneath a mask mean nothing."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(working_dtype(values.dtype)), np.nan))
    if hasattr(values, "todense"):
        raise InputError("input: its chunks are sparse; make them dense, for example with map_blocks")
    return np.asarray(values)


def _check_numbers(block: Block, form: Form) -> None:
    if not any_beyond(block.numbers.reshape(-1), LARGEST_VALUE):
        return
    row, column = np.argwhere(np.abs(block.numbers) > np.float64(LARGEST_VALUE))[0]
    value = block.numbers[row, column]
    place = f"{form.place}: {_row(block, row)}, column {form.names[column] if form.names else column}"
    if np.isinf(value):
        raise InputError(f"{place}: the value is infinite; remove the row, or make the value missing (NaN)")
    raise InputError(
        f"{place}: {value:g} is too large to square; rescale the column to below {LARGEST_VALUE:g}"
    )


def _check_weights(block: Block, form: Form) -> None:
    for row in np.flatnonzero(~((block.weights >= 0) & (block.weights <= LARGEST_WEIGHT)))[:1]:
        weight = block.weights[row]
        cause = "missing" if np.isnan(weight) else f"{'negative' if weight < 0 else 'too large'} ({weight:g})"
        raise InputError(
            f"{form.place}: {_row(block, row)}: the weight is {cause}; give 0 to {LARGEST_WEIGHT:g}"
        )


def _row(block: Block, row: int) -> str:
    return f"row {block.start + row} (counting from 0)"
