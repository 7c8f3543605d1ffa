"""The composite variable types, whose values have several elements: vectors, permutations and mixtures.

Journals, tables and pymoo's own algorithms treat each element as a variable, with a name such as `heights[0]`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from pymoo_bio.core.missing_values import is_missing
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.base import VariableType
from pymoo_bio.core.space.box import Box
from pymoo_bio.core.space.categorical_labels import Label, get_label_key, is_number, is_primitive, to_option_label
from pymoo_bio.core.space.grid import Grid, to_fraction
from pymoo_bio.core.space.permutation import PermutationEncoding
from pymoo_bio.core.space.simplex import Simplex
from pymoo_bio.core.space.variable_types import (
    BinaryType,
    CategoricalType,
    QuantizedType,
    RealType,
    deserialize_scalar_type,
)

_FIXED_TOTAL_TOLERANCE = 0.005
"""The relative tolerance of a mixture's fixed total, for amounts that were weighed or rounded."""

_BOUNDED_TOTAL_TOLERANCE = 1e-7
"""The relative tolerance of the bounds of a mixture's total, for amounts that were stored in single precision."""


class VectorType(VariableType):
    """`size` variables of the type `element_type`, whose value is one array."""

    is_scalar = False

    def __init__(self, size: int, element_type: VariableType) -> None:
        self.size = size
        self.element_type = element_type

    @property
    def leaf_types(self) -> list[VariableType]:
        return self.element_type.leaf_types * self.size

    def get_element_types(self, name: str) -> dict[str, VariableType]:
        element_types: dict[str, VariableType] = {}
        for index in range(self.size):
            element_types |= self.element_type.get_element_types(f"{name}[{index}]")
        return element_types

    def split_value(self, name: object, value: Any) -> list[Any]:
        element_values = []
        for item in _to_list_of_size(name, value, self.size):
            element_values += self.element_type.split_value(name, item)
        return element_values

    def join_values(self, element_values: Iterator[Any]) -> Array:
        return self._create_array([self.element_type.join_values(element_values) for _ in range(self.size)])

    def decode(self, X: Array) -> list[Any]:
        items = self.element_type.decode(X.reshape(-1, X.shape[1] // self.size))
        return [self._create_array(items[start : start + self.size]) for start in range(0, len(items), self.size)]

    def encode(self, name: object, values: Sequence[Any]) -> Array:
        items = [item for value in values for item in _to_list_of_size(name, value, self.size)]
        X = self.element_type.encode(name, items)
        return X.reshape(len(values), self.size * X.shape[1])

    def to_description(self) -> dict[str, object]:
        return {"kind": "vector", "size": self.size, "element": self.element_type.to_description()}

    def _create_array(self, items: list[Any]) -> Array:
        """Return `items` as an array, which has the object dtype unless they are numbers, bools or arrays."""
        if self.element_type.is_numeric or isinstance(self.element_type, BinaryType | VectorType):
            return np.array(items)
        return np.fromiter(items, object, len(items))


class GroupType(VariableType):
    """A composite type whose elements are only valid jointly. The parameter `labels` has one label per element."""

    geometry: PermutationEncoding | Simplex
    is_scalar = False

    def repair_labels(self, labels: list[Label]) -> list[Label]:
        """Return the jointly valid labels that are nearest to `labels`."""
        raise NotImplementedError

    def describe_violation(self, labels: list[Label]) -> str | None:
        """Return why `labels` are invalid, as a phrase to follow the variable's name, or None if they are valid."""
        raise NotImplementedError


class PermutationType(GroupType):
    """The permutations of `items`, whose values are lists.

    There is one element per position, which holds an item, but one coordinate per item, which holds a position (see
    `PermutationEncoding`).
    """

    geometry: PermutationEncoding

    def __init__(self, items: Sequence[Any]) -> None:
        equal_items: dict[object, list[Any]] = {}
        for item in items:
            key = get_label_key(to_option_label(item)) if is_primitive(item) else id(item)
            equal_items.setdefault(key, []).append(item)
        self._item_type = CategoricalType(copies[0] for copies in equal_items.values())
        self.geometry = PermutationEncoding([len(copies) for copies in equal_items.values()])
        size = len(items)
        self.box = Box.from_bounds(np.full(size, -0.5), np.full(size, size - 0.5), is_integer=True)

    @cached_property
    def item_labels(self) -> list[Label]:
        """The label of each column's item."""
        return [self._item_type.labels[index] for index in self.geometry.column_to_item]

    def get_element_types(self, name: str) -> dict[str, VariableType]:
        return {f"{name}[{position}]": self._item_type for position in range(self.geometry.size)}

    def split_value(self, name: object, value: Any) -> list[Any]:
        items = _to_list_of_size(name, value, self.geometry.size)
        labels = [self._item_type.to_label(name, item) for item in items]
        if violation := self.describe_violation(labels):
            raise ValueError(
                f"{name!r} {violation}. A permutation must contain each item as often as it is declared, "
                f"got {items!r:.200}."
            )
        return items

    def join_values(self, element_values: Iterator[Any]) -> list[Any]:
        sequence = [self._item_type.encode_value(None, item) for item in islice(element_values, self.geometry.size)]
        X = self.geometry.encode_sequences(np.array([sequence]))
        return self.decode(X)[0]

    def decode_array(self, X: Array) -> Array:
        """Return the index of the item at each position, for each row of the coordinates `X`."""
        return self.geometry.decode_sequences(X)

    def encode_array(self, values: Array) -> Array:
        """Return the coordinates for the item indices `values`, with NaN where an index is not finite."""
        return np.where(np.isfinite(values), self.geometry.encode_sequences(values), np.nan)

    def decode(self, X: Array) -> list[Any]:
        return [[self._item_type.options[index] for index in sequence] for sequence in self.decode_array(X).tolist()]

    def encode(self, name: object, values: Sequence[Any]) -> Array:
        items = [item for value in values for item in self.split_value(name, value)]
        sequences = self._item_type.encode(name, items).reshape(len(values), self.geometry.size)
        return self.geometry.encode_sequences(sequences)

    def to_description(self) -> dict[str, object]:
        return {"kind": "permutation", "items": self.item_labels}

    def repair_labels(self, labels: list[Label]) -> list[Label]:
        items = self.join_values(map(self._item_type.from_label, labels))
        return [self._item_type.to_label(None, item) for item in items]

    def describe_violation(self, labels: list[Label]) -> str | None:
        expected_counts = np.bincount(self.geometry.column_to_item)
        actual_counts = Counter(map(get_label_key, labels))
        for label, expected_count in zip(self._item_type.labels, expected_counts):
            if actual_counts[get_label_key(label)] < expected_count:
                return f"is missing the item {label!r}"
        return None


class MixtureType(GroupType):
    """The amounts of named parts, whose value is a dict.

    Each amount is within its `part_bounds`, their sum is within `total_bounds`, and at most `max_nonzero_parts` of them
    are positive. With a `step`, the amounts are its multiples, and each coordinate counts the steps above the part's
    minimum. Otherwise the coordinates are the amounts.
    """

    geometry: Simplex

    def __init__(
        self,
        part_bounds: Mapping[str, Sequence[float]],
        total_bounds: Sequence[float],
        step: float | None,
        max_nonzero_parts: int | None,
    ) -> None:
        self.part_bounds = part_bounds
        self.total_bounds = total_bounds
        self.step = step
        self.max_nonzero_parts = max_nonzero_parts

        min_total, max_total = map(to_fraction, total_bounds)
        self.part_types: dict[str, RealType] = {}
        n_fixed_steps = 0  # the sum of the parts' minimums, which the coordinates do not count
        for name, bounds in part_bounds.items():
            low, high = map(to_fraction, bounds)
            high = min(high, max_total)
            if step is None:
                self.part_types[name] = RealType(float(low), float(high))
            else:
                step_counts = compute_step_counts(low, high, step)
                self.part_types[name] = QuantizedType(_create_step_grid(step_counts, step))
                n_fixed_steps += step_counts[0]

        if step is None:
            self.geometry = self._create_simplex(float(min_total), float(max_total))
        else:
            total_counts = compute_step_counts(min_total, max_total, step)
            self.geometry = self._create_simplex(total_counts[0] - n_fixed_steps, total_counts[-1] - n_fixed_steps)
        lower, upper = np.hstack([[part_type.box.lower, part_type.box.upper] for part_type in self.part_types.values()])
        self.box = Box.from_bounds(lower, upper, is_integer=step is not None)

        relative_tolerance = _FIXED_TOTAL_TOLERANCE if min_total == max_total else _BOUNDED_TOTAL_TOLERANCE
        self._coordinate_sum_tolerance = relative_tolerance * float(max_total / to_fraction(step or 1))

    def get_element_types(self, name: str) -> dict[str, VariableType]:
        return {f"{name}[{part_name}]": part_type for part_name, part_type in self.part_types.items()}

    def split_value(self, name: object, value: Any) -> list[Any]:
        if not hasattr(value, "keys") or set(value.keys()) != self.part_types.keys():
            raise ValueError(f"{name!r} must be a dict with the keys {list(self.part_types)}, got {value!r:.200}.")
        return [value[part_name] for part_name in self.part_types]

    def join_values(self, element_values: Iterator[Any]) -> dict[str, Any]:
        return dict(zip(self.part_types, element_values))

    def decode(self, X: Array) -> list[Any]:
        return [dict(zip(self.part_types, self._decode_amounts(row))) for row in X.tolist()]

    def encode(self, name: object, values: Sequence[Any]) -> Array:
        """Return the coordinates of `values`. A mixture whose sum is within the tolerance is snapped to a valid one."""
        X = self._encode_amounts([self.split_value(name, value) for value in values])
        is_within_tolerance = self.geometry.is_valid(X, self._coordinate_sum_tolerance)
        X[is_within_tolerance] = self.geometry.snap(X[is_within_tolerance])
        return X

    def to_description(self) -> dict[str, object]:
        return {
            "kind": "mixture",
            "parts": {part_name: list(bounds) for part_name, bounds in self.part_bounds.items()},
            "total": list(self.total_bounds),
            "step": self.step,
            "at_most": self.max_nonzero_parts,
        }

    def repair_labels(self, labels: list[Label]) -> list[Label]:
        [x] = self.geometry.snap(self._encode_amounts([labels]))
        return self._decode_amounts(x.tolist())

    def describe_violation(self, labels: list[Label]) -> str | None:
        amounts = [float(label) for label in labels if is_number(label)]
        total = math.fsum(amounts)
        min_total, max_total = self.total_bounds
        tolerance = self._coordinate_sum_tolerance * (self.step or 1)
        if not min_total - tolerance <= total <= max_total + tolerance:
            return f"sums to {total:.9g}"
        n_nonzero_parts = sum(amount > 0 for amount in amounts)
        if self.max_nonzero_parts is not None and n_nonzero_parts > self.max_nonzero_parts:
            return f"has {n_nonzero_parts} nonzero parts"
        return None

    def round_labels(self, labels: list[Any], precision: float) -> list[Label]:
        """Round each amount, and correct the sum so that it stays valid, and stays at a bound of the total if it was.

        The correction goes to the nonzero parts: first to those that are not at a bound, in order of decreasing slack.
        If they cannot absorb it, return `labels` unrounded.
        """
        if self.step is not None:
            return labels
        amounts = []
        for part_type, label in zip(self.part_types.values(), labels):
            [rounded_label] = part_type.round_labels([label], precision)
            amounts.append(Fraction(str(rounded_label)))
        rounded_total = sum(amounts, Fraction())
        deficit = self._compute_target_total(math.fsum(labels), rounded_total) - rounded_total

        is_increase = deficit > 0
        part_ranges = self._part_ranges
        slacks = {}  # signed like the deficit
        for index, (low, high) in enumerate(part_ranges):
            if labels[index]:
                slacks[index] = Fraction(str(high if is_increase else low)) - amounts[index]
        is_at_bound = [label in part_range for label, part_range in zip(labels, part_ranges)]
        for index in sorted(slacks, key=lambda index: (is_at_bound[index], -abs(float(slacks[index])))):
            correction = min(deficit, slacks[index]) if is_increase else max(deficit, slacks[index])
            amounts[index] += correction
            deficit -= correction
        if deficit:
            return labels
        return [float(amount) for amount in amounts]

    @property
    def _part_ranges(self) -> list[tuple[float, float]]:
        """The minimum and the maximum amount of each part."""
        return [part_type.value_range or (0, 0) for part_type in self.part_types.values()]

    def _create_simplex(self, min_sum: float, max_sum: float) -> Simplex:
        """Create the geometry of the parts' coordinates, whose sum is from `min_sum` to `max_sum`."""
        lower, upper = np.hstack([part_type.box.valid_bounds for part_type in self.part_types.values()])
        if self.max_nonzero_parts is None:
            max_nonzero_optional = len(self.part_types)
        else:
            n_required_parts = sum(low > 0 for low, _ in self._part_ranges)
            max_nonzero_optional = self.max_nonzero_parts - n_required_parts
        return Simplex(
            low=lower + 0.0,  # adding zero turns -0.0 into 0.0
            high=upper + 0.0,
            min_total=min_sum,
            max_total=max_sum,
            is_integer=self.step is not None,
            is_optional=np.array([low == 0 and high > 0 for low, high in self._part_ranges]),
            max_nonzero_optional=max_nonzero_optional,
        )

    def _compute_target_total(self, original_total: float, rounded_total: Fraction) -> Fraction:
        """Return the bound of the total that `original_total` is at, or else `rounded_total` clipped to the bounds."""
        min_total, max_total = (Fraction(str(bound)) for bound in self.total_bounds)
        for bound in (min_total, max_total):
            if math.isclose(original_total, bound):
                return bound
        return min(max(rounded_total, min_total), max_total)

    def _decode_amounts(self, coordinates: list[float]) -> list[Any]:
        return [part_type.decode_value(x) for part_type, x in zip(self.part_types.values(), coordinates)]

    def _encode_amounts(self, rows: Sequence[Sequence[Any]]) -> Array:
        """Return the coordinates of `rows` of amounts, of shape (len(rows), n_parts), without snapping them."""
        coordinates = [
            [part_type.encode_value(None, amount) for part_type, amount in zip(self.part_types.values(), row)]
            for row in rows
        ]
        return np.array(coordinates, float).reshape(len(rows), len(self.part_types))


def compute_step_counts(low: Fraction, high: Fraction, step: float) -> range:
    """Return the integers k for which `low` <= k * `step` <= `high`."""
    exact_step = to_fraction(step)
    return range(math.ceil(low / exact_step), math.floor(high / exact_step) + 1)


def deserialize_variable_type(description: Mapping[str, Any], is_ordered: bool) -> VariableType:
    """Create the scalar or composite type that has the JSON `description`.

    Its items and options are their labels. `is_ordered` determines whether a "choice" is ordinal or categorical.
    """
    type_name = description["kind"]
    if type_name == "vector":
        return VectorType(description["size"], deserialize_variable_type(description["element"], is_ordered))
    if type_name == "permutation":
        return PermutationType(description["items"])
    if type_name == "mixture":
        return MixtureType(description["parts"], description["total"], description["step"], description["at_most"])
    return deserialize_scalar_type(description, is_ordered)


def flatten_design(variable_types: Mapping[str, VariableType], design: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return `design` with each composite variable replaced by its elements, or omitted if its value is missing.

    All other keys are kept, including those that are not in `variable_types`.
    """
    flat_design = {}
    for name, value in design.items():
        variable_type = variable_types.get(name)
        if variable_type is None or variable_type.is_scalar:
            flat_design[name] = value
        elif not is_missing(value):
            flat_design.update(zip(variable_type.get_element_types(name), variable_type.split_value(name, value)))
    return flat_design


def round_labels(variable_types: Iterable[VariableType], labels: list[Label], precision: float) -> list[Label]:
    """Apply `VariableType.round_labels` to the `labels` of all elements of `variable_types`.

    The labels of an inactive variable are None, and are not changed.
    """
    label_iterator = iter(labels)
    rounded_labels: list[Label] = []
    for variable_type in variable_types:
        for leaf_type in variable_type.leaf_types:
            leaf_labels = list(islice(label_iterator, leaf_type.box.n_var))
            if leaf_labels[0] is not None:
                leaf_labels = leaf_type.round_labels(leaf_labels, precision)
            rounded_labels += leaf_labels
    return rounded_labels


def _to_list_of_size(name: object, value: Any, size: int) -> list[Any]:
    """Convert the `value` of the variable `name` to a list, and raise `ValueError` unless it has `size` items."""
    if not isinstance(value, str | Mapping) and np.iterable(value):
        items = list(value)
        if len(items) == size:
            return items
    raise ValueError(
        f"{name!r} must be a list or an array of {size} values (or another iterable, except a str or a "
        f"mapping), got {value!r:.200}."
    )


def _create_step_grid(step_counts: range, step: float) -> Grid:
    """Create the grid of the multiples of `step` by `step_counts`. They have the Python type of `step`."""
    value_type = type(step)
    low = value_type(step_counts[0] * to_fraction(step))
    high = value_type(step_counts[-1] * to_fraction(step))
    return Grid(low, high, step)
