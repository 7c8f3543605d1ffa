"""The scalar variable types, whose values are single numbers or options. One instance may represent several columns.

The coordinate of a bounded real is its value, because the published algorithms depend on the location of the origin.
The coordinate of a discrete variable is rounded. Its range extends half a step beyond the first and the last value, so
that all values cover equal fractions of it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymoo_bio.core.points import Array
from pymoo_bio.core.space.base import VariableType
from pymoo_bio.core.space.box import Box
from pymoo_bio.core.space.categorical_labels import (
    Label,
    OutOfDomainError,
    disambiguate_labels,
    find_option_index,
    get_label_key,
    is_number,
    to_option_label,
)
from pymoo_bio.core.space.grid import Grid

ArrayOrScalar = Array | float

INTEGER_BOUND_TOLERANCE = 1e-9
"""The distance within which a computed bound counts as an integer. For example, 0.3 / 0.1 is just below 3."""

_UNBOUNDED_SAMPLING_RADIUS = 3.0  # in sigmas around the initial value; nevergrad equates a range with six sigmas
_MIN_LOG_ARGUMENT = 1e-300
_SPACING_TOLERANCE = 1e-6  # the relative difference between gaps up to which numbers count as evenly spaced
_FLAT_BOUNDS_MARGIN = 0.499  # beyond an integer's bounds, so that its first and last values cover an equal fraction


class RealType(VariableType):
    """Real numbers from `low` to `high`, and the base class of the other scalar types.

    `decode_array` and `encode_array` convert arrays, and `decode_value` and `encode_value` convert one Python value.
    If a bound is infinite, the coordinate is the offset from `start` in units of `sigma`.
    """

    name: ClassVar[str] = "real"
    """The name of the type in a journal."""

    default_bounds: ClassVar[tuple[float, float]] = (-1e100, 1e100)
    """The substitutes for infinite bounds. Their squares do not overflow."""

    def __init__(
        self, low: ArrayOrScalar, high: ArrayOrScalar, start: ArrayOrScalar = 1.0, sigma: ArrayOrScalar = 1.0
    ) -> None:
        self.declared_bounds = np.atleast_1d(low).astype(float), np.atleast_1d(high).astype(float)
        self.low, self.high = self._compute_finite_bounds(*self.declared_bounds)
        self.is_bounded = self._has_both_bounds()
        self._coordinate_origin = np.where(self.is_bounded, 0.0, self._warp(np.asarray(start)))
        self.coordinate_scale = np.where(self.is_bounded | ~np.isfinite(sigma), 1.0, sigma)

        # The base class's method is called explicitly, because `StepMultipleType` declares its bounds in steps.
        margin = 0.5 if self.is_integer else 0.0
        lower = RealType.encode_array(self, self.low - margin)
        upper = RealType.encode_array(self, self.high + margin)
        self.box = replace(
            Box.from_bounds(lower, upper, self.is_integer, self.is_categorical),
            sampling_lower=np.where(self.is_bounded, lower, np.maximum(lower, -_UNBOUNDED_SAMPLING_RADIUS)),
            sampling_upper=np.where(self.is_bounded, upper, np.minimum(upper, _UNBOUNDED_SAMPLING_RADIUS)),
        )

    @property
    def needs_snap(self) -> bool:
        return self.is_integer and (self.is_logarithmic or not self.is_bounded.all())

    @property
    def value_range(self) -> tuple[float, float] | None:
        return float(self.low[0]), float(self.high[0])

    @property
    def flat_bounds(self) -> Array:
        margin = _FLAT_BOUNDS_MARGIN if self.is_integer else 0.0
        return np.array([self.low - margin, self.high + margin])

    def decode_array(self, X: Array) -> Array:
        """Return the numeric values at the coordinates `X`, rounded if they are integers, and clipped to the bounds."""
        values = self._unwarp(self._coordinate_origin + self.coordinate_scale * X)
        if self.is_integer:
            values = np.rint(values)
        return np.clip(values, self.low, self.high)

    def encode_array(self, values: Array) -> Array:
        """Return the coordinates of the numeric `values`."""
        return (self._warp(values) - self._coordinate_origin) / self.coordinate_scale

    def snap(self, X: Array) -> Array:
        return self.encode_array(self.decode_array(X))

    def decode_value(self, x: float) -> Any:
        """Return the value at the valid coordinate `x`."""
        return x

    def encode_value(self, name: object, value: Any) -> float:
        """Return the coordinate of `value`."""
        return float(value)

    def decode(self, X: Array) -> list[Any]:
        return list(map(self.decode_value, X[:, 0].tolist()))

    def encode(self, name: object, values: Sequence[Any]) -> Array:
        return np.array([self.encode_value(name, value) for value in values], float)[:, None]

    def to_label(self, name: object, value: Any) -> Label:
        return float(value)

    def normalize_label(self, label: Label) -> Label:
        if not isinstance(label, int | float) or not self.low[0] <= label <= self.high[0]:
            raise OutOfDomainError(
                f"{label!r:.80} is not between {self.low[0]:g} and {self.high[0]:g}; expected a number in that range."
            )
        if self.is_integer and label != round(label):
            raise OutOfDomainError(f"{label!r} is not an integer.")
        return self.to_label(None, label)

    def to_description(self) -> dict[str, object]:
        return {"kind": self.name, "bounds": [float(bound[0]) for bound in self.declared_bounds]}

    def find_nearest_label(self, number: float) -> Label:
        if not self.is_integer:
            return float(number)
        clipped = min(max(float(number), float(self.low[0])), float(self.high[0]))
        return self._get_label_at(round(clipped))

    def round_labels(self, labels: list[Label], precision: float) -> list[Label]:
        [label] = labels
        low = float(self.low[0])
        high = float(self.high[0])
        if self.is_integer or not isinstance(label, float) or not low < label < high:
            return labels
        scale = min(label, high - low) if self.is_logarithmic else high / 2 - low / 2
        resolution = max(precision * scale, _MIN_LOG_ARGUMENT)
        rounded = round(label, -math.floor(math.log10(resolution)))
        return [min(max(rounded, low), high)]

    def _get_label_at(self, index: int) -> Label:
        """Return the label for the integer `index` within `flat_bounds`."""
        return self.to_label(None, index)

    def _compute_finite_bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Replace infinite bounds by `default_bounds`, and round the bounds of an integer inwards."""
        default_low, default_high = self.default_bounds
        low = np.where(np.isfinite(low), low, default_low)
        high = np.where(np.isfinite(high), high, default_high)
        if self.is_integer:
            return np.ceil(low), np.floor(high)
        return low, high

    def _has_both_bounds(self) -> Array:
        return np.isfinite(self.declared_bounds[0]) & np.isfinite(self.declared_bounds[1])

    def _warp(self, values: Array) -> Array:
        """Map `values` to the scale on which the coordinates are linear."""
        return values

    def _unwarp(self, warped_values: Array) -> Array:
        return warped_values


class IntegerType(RealType):
    """Integers from `low` to `high`."""

    name = "integer"
    is_integer = True
    default_bounds = (-(2.0**53), 2.0**53)

    def decode_value(self, x: float) -> Any:
        return int(x)

    def to_label(self, name: object, value: Any) -> Label:
        return int(round(value))  # noqa: RUF046 (`round` may return a NumPy type for a NumPy scalar)


class BinaryType(IntegerType):
    """False or True."""

    def __init__(self) -> None:
        super().__init__(0, 1)

    @property
    def labels(self) -> list[Label]:
        return [False, True]

    @property
    def value_range(self) -> None:
        return None

    @property
    def flat_bounds(self) -> Array:
        return np.array([self.low, self.high])

    def decode_value(self, x: float) -> bool:
        return bool(x)

    def to_label(self, name: object, value: object) -> bool:
        return bool(value)

    def to_description(self) -> dict[str, object]:
        return {"kind": "binary"}


class StepMultipleType(IntegerType):
    """The multiples of `step` from `low` to `high`. The coordinate is the value divided by `step`."""

    def __init__(self, low: Array, high: Array, step: Array) -> None:
        self._step = step
        self._value_bounds = low, high
        super().__init__(low / step - INTEGER_BOUND_TOLERANCE, high / step + INTEGER_BOUND_TOLERANCE)

    def decode_array(self, X: Array) -> Array:
        values = super().decode_array(X) * self._step + 0.0  # adding zero turns -0.0 into 0.0
        return np.clip(values, *self._value_bounds)

    def encode_array(self, values: Array) -> Array:
        return np.rint(values / self._step)


class LogRealType(RealType):
    """Positive reals, whose coordinate is their logarithm."""

    name = "log"
    is_logarithmic = True
    default_bounds = (float(np.exp(-230.0)), float(np.exp(230.0)))

    # These two methods use `math`. NumPy's exp and log can differ from it in the last digit, and a journal identifies
    # its points by their exact values.
    def decode_value(self, x: float) -> float:
        return min(max(math.exp(x), float(self.low[0])), float(self.high[0]))

    def encode_value(self, name: object, value: Any) -> float:
        return math.log(max(value, _MIN_LOG_ARGUMENT))

    def _has_both_bounds(self) -> Array:
        return super()._has_both_bounds() & (self.declared_bounds[0] > 0)

    def _compute_finite_bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        return super()._compute_finite_bounds(np.where(low > 0, low, -np.inf), high)

    def _warp(self, values: Array) -> Array:
        return np.log(np.maximum(values, _MIN_LOG_ARGUMENT))

    def _unwarp(self, warped_values: Array) -> Array:
        return np.exp(warped_values)


class LogIntegerType(LogRealType):
    """Positive integers, whose coordinate is their logarithm. Without a positive lower bound, 1 is the lower bound."""

    name = "log integer"
    is_integer = True
    default_bounds = (1.0, 2.0**53)
    to_label = IntegerType.to_label

    def decode_value(self, x: float) -> int:
        return round(super().decode_value(x))

    def encode_value(self, name: object, value: Any) -> float:
        return float(self.encode_array(np.array([value], float))[0])  # bit-identical to the result of `snap`

    def _has_both_bounds(self) -> Array:
        return np.isfinite(self.declared_bounds[1])


class QuantizedType(IntegerType):
    """The evenly spaced numbers of a `grid`. The coordinate is the index in the grid."""

    def __init__(self, grid: Grid) -> None:
        self.options = grid
        super().__init__(0, len(grid) - 1)

    @property
    def value_range(self) -> tuple[float, float]:
        return self.options[0], self.options[-1]

    def decode_value(self, x: float) -> float:
        return self.options[int(x)]

    def encode_value(self, name: object, value: Any) -> float:
        return self.options.to_index(value)

    def to_label(self, name: object, value: Any) -> Label:
        return self.options.to_value(round(self.options.to_index(value)))

    def normalize_label(self, label: Label) -> Label:
        if not is_number(label) or label not in self.options:
            raise OutOfDomainError(f"{label!r:.80} is not among {self.options}.")
        return self.to_label(None, label)

    def to_description(self) -> dict[str, object]:
        return {"kind": "stepped", "bounds": [self.options[0], self.options[-1]], "step": self.options.step}

    def _get_label_at(self, index: int) -> Label:
        return self.options[index]


class OrdinalType(IntegerType):
    """Ordered options, which are sorted if they are all numbers.

    The coordinate is the index in `options`, and `decode_array` and `encode_array` use indices as values. `flat_bounds`
    and `find_nearest_label` use indices in `declared_options`.
    """

    def __init__(self, options: Iterable[object], n_var: int = 1) -> None:
        self.declared_options = self.options = list(options)
        if not self.is_categorical and all(map(is_number, self.declared_options)):
            self.options = sorted(self.declared_options)  # type: ignore[type-var]
            values = np.array(self.options, dtype=float)
            self.ordinal_values = values if _is_unevenly_spaced(values) else None
        super().__init__(np.zeros(n_var), np.full(n_var, len(self.options) - 1))

    @cached_property
    def value_range(self) -> tuple[float, float] | None:
        numbers = [option for option in self.options if is_number(option)]
        return (min(numbers), max(numbers)) if numbers else None

    @cached_property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.labels))

    @cached_property
    def labels(self) -> list[Label]:
        return disambiguate_labels([to_option_label(option) for option in self.options])

    def decode_value(self, x: float) -> object:
        return self.options[int(x)]

    def encode_value(self, name: object, value: object) -> int:
        if type(value) in (str, int):  # a dictionary lookup is much faster than the linear search
            index = self._index_by_label_key.get(repr(value))
            if index is not None and type(self.options[index]) is type(value) and self.options[index] == value:
                return index
        return find_option_index(name, self.options, value)

    def to_label(self, name: object, value: object) -> Label:
        return self.labels[self.encode_value(name, value)]

    def from_label(self, label: Any) -> object:
        return self.options[self._index_by_label_key[get_label_key(label)]]

    def normalize_label(self, label: Label) -> Label:
        candidates = [label]
        if is_number(label) and math.isfinite(label):  # 1 also matches the option 1.0, and vice versa
            candidates += [float(label), round(label)]
        for candidate in candidates:
            is_equal = candidate is label or candidate == label  # NaN is only identical to itself
            if is_equal and get_label_key(candidate) in self._index_by_label_key:
                return candidate
        raise OutOfDomainError(f"{label!r:.80} is not among the options {self.labels!r:.300}.")

    def to_description(self) -> dict[str, object]:
        return {"kind": "choice", "options": [to_option_label(option) for option in self.declared_options]}

    def to_number(self, label: Label) -> float:
        if self.is_numeric:
            return super().to_number(label)
        return self._index_by_label_key.get(get_label_key(label), math.nan)

    def create_table_columns(self, header: str, labels: list[Label]) -> dict[str, Any]:
        has_equal_labels = len(set(self.labels)) < len(self.labels)
        if has_equal_labels:  # without the object dtype, pandas would convert 1 and 1.0 to the same value
            return {header: np.array(labels, dtype=object)}
        return {header: labels}

    @cached_property
    def _index_by_label_key(self) -> dict[str, int]:
        return {get_label_key(label): index for index, label in enumerate(self.labels)}

    def _get_label_at(self, index: int) -> Label:
        return self.to_label(None, self.declared_options[index])


class CategoricalType(OrdinalType):
    """Unordered options."""

    is_categorical = True


def deserialize_scalar_type(description: Mapping[str, Any], is_ordered: bool) -> VariableType:
    """Create the scalar type that has the JSON `description`.

    The options of a "choice" are its labels, and `is_ordered` determines whether it is ordinal or categorical.
    """
    type_name = description["kind"]
    if type_name == "choice":
        labels = disambiguate_labels(description["options"])
        return OrdinalType(labels) if is_ordered else CategoricalType(labels)
    if type_name == "binary":
        return BinaryType()
    low, high = description["bounds"]
    if type_name == "stepped":
        return QuantizedType(Grid(low, high, description["step"]))
    classes_by_name = {cls.name: cls for cls in (RealType, LogRealType, IntegerType, LogIntegerType)}
    return classes_by_name[type_name](low, high)


def _is_unevenly_spaced(values: Array) -> bool:
    """Return whether the sorted `values` are finite and distinct, and have gaps of different sizes."""
    with np.errstate(all="ignore"):
        gaps = np.diff(values)
        has_valid_gaps = len(gaps) > 1 and np.isfinite(gaps.sum()) and gaps.min() > 0
    return bool(has_valid_gaps and gaps.max() > (1 + _SPACING_TOLERANCE) * gaps.min())
