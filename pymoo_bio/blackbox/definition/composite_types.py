"""The public declarations of composite variables: `Vector`, `Permutation` and `Mixture`."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from pymoo_bio.core.parameters import MAX_VARIABLES, is_integer_in_range
from pymoo_bio.core.space.composite_types import MixtureType, PermutationType, compute_step_counts
from pymoo_bio.core.space.grid import to_fraction

_MAX_PERMUTATION_ITEMS = 1000  # each position lists all items as its options, so the description is quadratic in size
_MAX_TOTAL_STEPS = 10**9  # the number of steps in a mixture's total that floating-point sums can still resolve


@dataclass(frozen=True)
class Vector:
    """Several variables of one type for `BlackBox`. The function receives them as one array.

    Parameters
    ----------
    size : int
        The number of elements.
    element
        The declaration of each element. It may be any variable declaration except `Only`.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> BlackBox(lambda teeth: 0, {"teeth": Vector(3, range(12, 60))}).decode([12, 30.2, 45])
    {'teeth': array([12, 30, 45])}
    """

    size: int
    element: Any

    def __post_init__(self) -> None:
        if not is_integer_in_range(self.size, maximum=MAX_VARIABLES):
            raise ValueError(
                f"Vector's size must be an integer from 1 to {MAX_VARIABLES:,}, got {self.size!r:.80}. "
                "size is the first argument, as in Vector(8, (0, 2))."
            )


@dataclass(frozen=True, init=False)
class Permutation:
    """Items for `BlackBox` whose order is optimized. The function receives a list of all of them.

    Parameters
    ----------
    items : sequence or int
        The items. An item that is listed twice occurs twice in each permutation. An integer n means `range(n)`.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> BlackBox(lambda layers: 0, {"layers": Permutation(["glass", "foam", "foil"])}).decode([2, 0, 1])
    {'layers': ['foil', 'glass', 'foam']}
    """

    items: tuple[Any, ...]

    def __init__(self, items: Iterable[Any] | int) -> None:
        iterable: Any = range(items) if isinstance(items, numbers.Integral) else items
        if isinstance(iterable, str | bytes | Mapping | set | frozenset) or not isinstance(iterable, Iterable):
            raise TypeError(
                "Permutation needs a list, another ordered iterable (not a string or a dict) or an integer, "
                f'as in Permutation(["glass", "foam"]), got items={items!r:.80}.'
            )
        item_list = iterable.tolist() if isinstance(iterable, np.ndarray) else list(iterable)
        if len(item_list) > _MAX_PERMUTATION_ITEMS:
            raise ValueError(f"Permutation supports at most {_MAX_PERMUTATION_ITEMS:,} items, got {len(item_list):,}.")
        if len(item_list) < 2 or len(set(PermutationType(item_list).item_labels)) < 2:
            raise ValueError(f"Permutation needs at least two different items, got items={items!r:.80}.")
        object.__setattr__(self, "items", tuple(item_list))


class Mixture:
    """Amounts for `BlackBox` that sum to a total. The function receives them as a dict.

    Parameters
    ----------
    parts : dict or list
        The bounds (low, high) of each part, by name. With a list of names, each part ranges from 0 to the total.
    total : float or (low, high)
        The sum of the amounts, or its bounds. None means no bound, so (None, 100) is only an upper bound.
    step : float, optional
        Each amount is a multiple of `step`.
    at_most : int, optional
        The maximum number of parts whose amount is above 0.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> recipe = Mixture({"resin": (30, 65), "hardener": (8, 30), "filler": (0, 30)}, total=100, step=5)
    >>> BlackBox(lambda recipe: 0, {"recipe": recipe}).decode({"recipe": {"resin": 61, "hardener": 19, "filler": 20}})
    {'recipe': {'resin': 60, 'hardener': 20, 'filler': 20}}
    """

    def __init__(
        self,
        parts: Mapping[str, Any] | Iterable[str],
        total: Any,
        *,
        step: float | None = None,
        at_most: int | None = None,
    ) -> None:
        min_total, max_total = _parse_total_bounds(total)
        self.parts = _parse_part_bounds(parts, max_total)
        self.total = total
        self.step = _parse_step(step)
        if at_most is not None and not is_integer_in_range(at_most):
            raise ValueError(f"Mixture's at_most must be an integer of at least 1, or None, got {at_most!r}.")
        self.at_most = at_most
        if max_total is None:
            max_total = float(sum(to_fraction(high) for _, high in self.parts.values()))
        self._validate_feasibility(to_fraction(min_total), to_fraction(max_total))
        self._total_bounds = min_total, max_total

    def __repr__(self) -> str:
        arguments = [repr(self.parts), f"total={self.total!r}"]
        if self.step is not None:
            arguments.append(f"step={self.step!r}")
        if self.at_most is not None:
            arguments.append(f"at_most={self.at_most!r}")
        return f"Mixture({', '.join(arguments)})"

    @property
    def variable_type(self) -> MixtureType:
        """The internal representation of this declaration."""
        max_nonzero_parts = None if self.at_most is None else int(self.at_most)
        return MixtureType(self.parts, self._total_bounds, self.step, max_nonzero_parts)

    def _validate_feasibility(self, min_total: Fraction, max_total: Fraction) -> None:
        """Raise `ValueError` unless some mixture satisfies the part bounds, the total, `step` and `at_most`."""
        part_bounds = [
            self._round_bounds_to_step(f"part {name!r}", to_fraction(low), to_fraction(high))
            for name, (low, high) in self.parts.items()
        ]
        required_highs = [high for low, high in part_bounds if low > 0]
        optional_highs = sorted((high for low, high in part_bounds if low == 0), reverse=True)
        if self.at_most is not None and len(required_highs) > self.at_most:
            raise ValueError(
                f"Mixture has {len(required_highs)} parts that cannot be 0, but at_most={self.at_most}. "
                "Increase at_most, or give more parts a lower bound of 0."
            )

        max_nonzero_optional = (self.at_most or len(part_bounds)) - len(required_highs)
        max_sum = sum(required_highs) + sum(optional_highs[:max_nonzero_optional])
        if max_sum < min_total:
            is_limited_by_count = max_nonzero_optional < len(optional_highs)
            subject = f"With at_most={self.at_most}, its parts" if is_limited_by_count else "Its parts"
            raise ValueError(
                f"Mixture cannot reach its total of {float(min_total):g}. {subject} sum to at most "
                f"{float(max_sum):g}. Increase their upper bounds, or decrease the total."
            )

        min_sum = sum(low for low, _ in part_bounds)
        if min_sum > max_total:
            raise ValueError(
                f"Mixture always exceeds its total of {float(max_total):g}. Its parts sum to at least "
                f"{float(min_sum):g}. Decrease their lower bounds, or increase the total."
            )

        self._round_bounds_to_step("total", min_total, max_total)
        if self.step is not None and max_total / to_fraction(self.step) > _MAX_TOTAL_STEPS:
            raise ValueError(
                f"Mixture's step must be at least {1 / _MAX_TOTAL_STEPS:g} times the total of {float(max_total):g}, "
                f"got {self.step:g}. Omit step for continuous amounts."
            )

    def _round_bounds_to_step(self, subject: str, low: Fraction, high: Fraction) -> tuple[Fraction, Fraction]:
        """Round `low` up and `high` down to multiples of the step, if there is one.

        Raise a `ValueError` that names `subject` if no multiple is between them.
        """
        if self.step is None:
            return low, high
        step_counts = compute_step_counts(low, high, self.step)
        if not step_counts:
            raise ValueError(
                f"Mixture's {subject} cannot be a multiple of step={self.step:g}, because there is none within "
                f"({float(low)}, {float(high)}). Change step or the {subject}."
            )
        exact_step = to_fraction(self.step)
        return step_counts[0] * exact_step, step_counts[-1] * exact_step


def _parse_total_bounds(total: Any) -> tuple[float, float | None]:
    """Return the bounds for the argument `total`. A missing lower bound is 0, and a missing upper bound is None."""
    bounds = tuple(total) if isinstance(total, tuple | list) else (total, total)
    if len(bounds) == 2 and bounds != (None, None) and all(bound is None or _is_amount(bound) for bound in bounds):
        low, high = bounds
        min_total = float(to_fraction(low or 0))
        max_total = None if high is None else float(to_fraction(high))
        if max_total is None or (max_total > 0 and max_total >= min_total):
            return min_total, max_total
    raise ValueError(
        "Mixture's total must be a number above 0, or (low, high) with 0 <= low <= high and high > 0, "
        f"got {total!r:.80}. The numbers must be finite. Either low or high may be None for no bound."
    )


def _parse_part_bounds(parts: Any, max_total: float | None) -> dict[str, tuple[float, float]]:
    """Return the bounds of each part for the argument `parts`. Those for a list of names are (0, `max_total`)."""
    argument = parts
    if isinstance(parts, Iterable) and not isinstance(parts, str | Mapping | set | frozenset):
        parts = list(parts)
    if isinstance(parts, list) and all(isinstance(name, str) for name in parts):
        if len(set(parts)) < len(parts):
            raise ValueError(f"Mixture's parts must have unique names, got {parts!r:.200}.")
        parts = dict.fromkeys(parts, (0, max_total))
    if not isinstance(parts, Mapping) or len(parts) < 2 or not all(isinstance(name, str) for name in parts):
        raise TypeError(
            "Mixture's parts must be a dict of bounds or a list of names, with two or more names that are all strings, "
            f'as in {{"resin": (30, 65), "filler": (0, 70)}}, got {type(argument).__name__} {argument!r:.200}.'
        )
    for name, bounds in parts.items():
        is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        if not (is_pair and all(map(_is_amount, bounds)) and bounds[0] <= bounds[1]):
            hint = f" For a fixed amount, write ({bounds}, {bounds})." if _is_amount(bounds) else ""
            if parts is not argument:  # the bounds of a list of names are derived from the total
                hint = " With a list of names as parts, total must have an upper bound."
            raise ValueError(
                f"Mixture's part {name!r} needs finite bounds (low, high) with 0 <= low <= high, "
                f"got {bounds!r:.80}.{hint}"
            )
    return {name: (float(to_fraction(low)), float(to_fraction(high))) for name, (low, high) in parts.items()}


def _parse_step(step: float | None) -> float | None:
    """Validate the argument `step`, and convert it to an int or a float."""
    if step is None:
        return None
    if not (_is_amount(step) and step > 0):
        raise ValueError(f"Mixture's step must be a finite number above 0, or None, got {step!r:.80}.")
    return int(step) if isinstance(step, numbers.Integral) else float(to_fraction(step))


def _is_amount(value: Any) -> bool:
    """Return whether `value` is a finite, non-negative number other than a bool."""
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool) and 0 <= float(value) < math.inf
