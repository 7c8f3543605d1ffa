"""Evenly spaced numbers, computed in rational arithmetic so that each is the float nearest to its decimal value."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

_INDEX_TOLERANCE = 1e-9  # the distance, in steps, within which a number counts as a grid point
_MAX_LITERAL_DIGITS = 14  # a float with more significant digits is assumed to be computed, like 1 / 3 or 0.1 + 0.2
_MAX_DENOMINATOR = 10**6


class Grid(Sequence[Any]):
    """The numbers `low`, `low + step`, ... up to `high`. They are integers if `low` and `step` are integers."""

    def __init__(self, low: float, high: float, step: float) -> None:
        self._value_type = int if isinstance(low, Integral) and isinstance(step, Integral) else float
        self._exact_low = to_fraction(low)
        self._exact_step = to_fraction(step)
        n_steps = (to_fraction(high) - self._exact_low) / self._exact_step
        self.size = math.floor(n_steps + Fraction(_INDEX_TOLERANCE)) + 1
        self.step = self._value_type(self._exact_step)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self.to_value(index) for index in range(self.size)[key]]
        return self.to_value(range(self.size)[key])

    def __contains__(self, value: Any) -> bool:
        index = self.to_index(value)
        return 0 <= index < self.size and index == round(index)

    def __repr__(self) -> str:
        return f"the steps of {self.step} from {self[0]} to {self[-1]}"

    def to_value(self, index: int) -> float:
        """Return `low + index * step`. `index` may be outside the grid."""
        return self._value_type(self._exact_low + index * self._exact_step)

    def to_index(self, value: float) -> float:
        """Return the index of `value`, which is fractional between grid points. NaN and infinity are passed through."""
        value = float(value)
        if not math.isfinite(value):
            return value
        index = (Fraction(value) - self._exact_low) / self._exact_step
        nearest_index = round(index)
        is_grid_point = (
            abs(index - nearest_index) <= _INDEX_TOLERANCE
            or float(self._exact_low + nearest_index * self._exact_step) == value
        )
        return float(nearest_index if is_grid_point else index)


def to_fraction(number: float) -> Fraction:
    """Return the short decimal or simple fraction that `number` approximates, such as 1/10 for 0.1.

    If there is none within 2 ulp, return the exact value of its `repr`.
    """
    if isinstance(number, Integral):
        return Fraction(int(number))
    # `str` recovers the decimal literal of a single-precision number.
    number = float(str(number)) if isinstance(number, np.floating) else float(number)
    short_decimal = Fraction(f"{number:.{_MAX_LITERAL_DIGITS}g}")
    simple_fraction = Fraction(number).limit_denominator(_MAX_DENOMINATOR)
    for candidate in (short_decimal, simple_fraction):
        if abs(float(candidate) - number) <= 2 * math.ulp(number):
            return candidate
    return Fraction(repr(number))
