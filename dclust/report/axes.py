"""From values to positions in a drawing, and round values to mark."""

import math
from typing import Any, NamedTuple

from dclust.report.wording import brief, number

LETTER = 8  # pixels: at least the width of a digit in a drawing


class Axis(NamedTuple):
    low: float
    high: float
    start: float  # in pixels
    stop: float

    def at(self, values: Any) -> Any:
        if self.low == self.high:
            return values * 0 + (self.start + self.stop) / 2
        return self.start + (values - self.low) / (self.high - self.low) * (self.stop - self.start)


def ticks(low: float, high: float, most: int, *, whole: bool = False) -> list[tuple[float, str]]:
    """Multiples of 1, 2 or 5 times a power of ten, with their texts."""
    if high - low <= 1e-13 * max(abs(low), abs(high), 1e-280):
        return [(low, brief(low))]
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    step = max(step, 1) if whole else step
    values = [multiple * step for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
    is_coarse = step > max(abs(low), abs(high)) / 20
    return [(value, brief(value) if is_coarse else number(value, step * 10)) for value in values]
