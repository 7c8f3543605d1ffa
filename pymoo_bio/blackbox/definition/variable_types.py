"""The public declarations `Log`, `Stepped`, `Ordered` and `Only`, and the parsing of all variable declarations."""

import copy
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from pymoo.core.variable import Binary, Choice, Integer, Real, Variable

from pymoo_bio.blackbox.definition.composite_types import Mixture, Permutation, Vector
from pymoo_bio.core.parameters import MAX_VARIABLES
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.categorical_labels import is_number, is_primitive, to_option_label
from pymoo_bio.core.space.composite_types import PermutationType, VectorType
from pymoo_bio.core.space.grid import Grid
from pymoo_bio.core.space.variable_types import BinaryType, LogIntegerType, LogRealType, OrdinalType, QuantizedType
from pymoo_bio.integration.pymoo.problem_conversion import to_pymoo_variable, to_variable_type

_MAX_ENUMERATED_RANGE_LENGTH = 100_000  # a longer `range` becomes a grid instead of a list of options
_MAX_DISCRETE_VALUES = 10**15  # floats represent all integers up to this exactly
_UNNAMED_DECLARATIONS = "a pair of bounds, a range, Log, Stepped, Ordered with numeric options, or a pymoo variable"


@dataclass(frozen=True)
class Log:
    """A range of positive numbers for `BlackBox`, which is searched on a log scale.

    Parameters
    ----------
    low, high : float
        The bounds, which must be above 0.
    whole : bool, default False
        Whether the values are integers.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> problem = BlackBox(lambda rate, cells: rate, {"rate": Log(1e-6, 1), "cells": Log(8, 4096, whole=True)})
    >>> problem.decode({"rate": 1e-3, "cells": 99.7})
    {'rate': 0.001, 'cells': 100}
    """

    low: float
    high: float
    whole: bool = False

    def __post_init__(self) -> None:
        if not (_is_finite_interval((self.low, self.high)) and self.low > 0):
            raise ValueError(f"Log needs finite bounds with 0 < low <= high, got ({self.low!r}, {self.high!r}).")
        if not isinstance(self.whole, bool | np.bool_):
            raise TypeError(
                f"Log's whole must be True or False, got {self.whole!r}. For a list of values, use Ordered."
            )
        if self.whole and not math.ceil(self.low) <= self.high <= _MAX_DISCRETE_VALUES:
            raise ValueError(
                f"With whole=True, Log needs an integer within its bounds, and high <= {_MAX_DISCRETE_VALUES:.0e}, "
                f"got ({self.low!r}, {self.high!r})."
            )


@dataclass(frozen=True)
class Stepped:
    """Evenly spaced numbers for `BlackBox`. The function receives them without accumulated rounding error.

    Parameters
    ----------
    low, high : float
        The first value, and the upper bound of the last value.
    step : float
        The spacing, which must be above 0. If `step` and `low` are integers, the function receives integers.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> BlackBox(lambda width: width, {"width": Stepped(0.1, 5.0, 0.1)}).decode({"width": 0.1 + 0.2})
    {'width': 0.3}
    """

    low: float
    high: float
    step: float

    def __post_init__(self) -> None:
        if not (_is_finite_interval((self.low, self.high)) and _is_finite_number(self.step) and self.step > 0):
            raise ValueError(
                f"Stepped needs finite numbers (low, high, step) with low <= high and step > 0, got {self}."
            )
        size = Grid(self.low, self.high, self.step).size
        if size == 1 and self.low < self.high:
            raise ValueError(f"{self} has a step that is larger than its range. The order is (low, high, step).")
        max_magnitude = max(abs(self.low), abs(self.high))
        if size > _MAX_DISCRETE_VALUES or self.step < math.ulp(max_magnitude):
            raise ValueError(
                f"{self} has a step that is too small for floating-point numbers. Use the range {self.low, self.high}."
            )


@dataclass(frozen=True, init=False)
class Ordered:
    """Ordered options for `BlackBox`. The search uses their order, and for numbers also their distances.

    Parameters
    ----------
    options : sequence
        The options, in their order. Numbers are sorted.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> BlackBox(lambda grade: 0, {"grade": Ordered(["low", "medium", "high"])}).decode([2])
    {'grade': 'high'}
    """

    options: tuple[Any, ...]

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
            raise TypeError(
                'Ordered needs a list or another iterable (not a string or a dict), as in Ordered(["low", "high"]), '
                f"got options={options!r:.80}."
            )
        option_list = _to_list(options)
        if isinstance(options, Set):
            if not all(map(is_number, option_list)):
                raise TypeError(
                    f"A set has no order, so Ordered accepts only a set of numbers, got options={options!r:.80}. "
                    "Pass a list."
                )
            option_list.sort()
        if not option_list:
            raise ValueError(f"Ordered needs at least one option, got {options!r}.")
        if duplicates := _find_duplicate_options(option_list):
            raise ValueError(f"Ordered has {duplicates[0]!r} twice, so its index is ambiguous. List it once.")
        object.__setattr__(self, "options", tuple(option_list))


class Only:
    """A conditional variable for `BlackBox`, which is active only if other variables have certain values.

    While it is inactive, the function does not receive its keyword, so that parameter needs a default.

    Parameters
    ----------
    variable
        Any variable declaration.
    **conditions
        For each discrete variable on which it depends, the required value or a list of values. All conditions must
        be met.

    Examples
    --------
    >>> from pymoo_bio import BlackBox
    >>> variables = {"coating": ["none", "zinc"], "thickness": Only((0.01, 0.2), coating="zinc")}
    >>> BlackBox(lambda coating, thickness=0: thickness, variables).decode({"coating": "none", "thickness": 0.1})
    {'coating': 'none'}
    """

    def __init__(self, variable: Any, /, **conditions: Any) -> None:
        if not conditions:
            raise TypeError(f'Only needs a condition, as in Only((0.01, 0.2), coating="zinc"), got Only({variable!r}).')
        if isinstance(variable, Only):
            raise TypeError(
                f"The variable of Only cannot be nested in another Only, got {variable!r}. "
                "Pass all conditions to one Only, as in Only((0, 1), coating=..., layers=...)."
            )
        self.variable = variable
        self.conditions = conditions

    def __repr__(self) -> str:
        conditions = ", ".join(f"{name}={value!r}" for name, value in self.conditions.items())
        return f"Only({self.variable!r}, {conditions})"


def parse_declaration(name: str, declaration: object) -> Variable:
    """Validate the `declaration` of the variable `name`, and return its pymoo variable.

    For `Only`, the result is a copy, on which the caller can set `only_if` without modifying the user's object.
    """
    if isinstance(declaration, Only):
        return copy.copy(parse_declaration(name, declaration.variable))
    if isinstance(declaration, range) and declaration.step == 1 and len(declaration):
        return Integer(bounds=(declaration[0], declaration[-1]))
    if isinstance(declaration, Vector | Permutation | Mixture):
        return to_pymoo_variable(_create_composite_type(name, declaration))
    if scalar_type := _create_extended_scalar_type(declaration):
        return to_pymoo_variable(scalar_type)
    if isinstance(declaration, tuple):
        if not _is_finite_interval(declaration):
            raise ValueError(
                f"Variable {name!r}: a tuple is a range, so it must be (low, high) with finite numbers and "
                f"low <= high, got {declaration!r:.80}. Use a list for a choice, "
                "and Stepped(low, high, step) for evenly spaced values."
            )
        return Real(bounds=(float(declaration[0]), float(declaration[1])))
    if isinstance(declaration, list | range | np.ndarray):
        options = _to_list(declaration)
        _reject_repeated_declaration(name, options)
        declaration = Choice(options=options)
    if not isinstance(declaration, Real | Integer | Binary | Choice):
        raise TypeError(
            f"Variable {name!r} has the unsupported declaration {declaration!r:.80}. Use a tuple for a range, a list "
            "or an array for a choice, range, Log, Stepped, Ordered, Only, Vector, Permutation, Mixture, or pymoo's "
            "Real, Integer, Binary or Choice."
        )
    if isinstance(declaration, Choice) and (declaration.options is None or not len(declaration.options)):
        raise ValueError(f"Variable {name!r} needs at least one option, got {declaration.options!r}.")
    if isinstance(declaration, Real | Integer) and not _is_finite_interval(declaration.bounds):
        raise ValueError(
            f"Variable {name!r} needs finite bounds with low <= high, "
            f"as in {type(declaration).__name__}(bounds=(1, 12)), got {declaration.bounds!r}."
        )
    return declaration


def normalize_unnamed_declaration(number: int, declaration: Any) -> Any:
    """Validate the `declaration` of the unnamed variable `number` (from 1), and convert a pair of bounds to a tuple.

    Unlike for a named variable, a list of two numbers is a range.
    """
    is_list_of_options = isinstance(declaration, list) and len(declaration) != 2
    is_non_numeric = isinstance(declaration, Ordered) and not all(map(is_number, declaration.options))
    if is_list_of_options or is_non_numeric:
        raise ValueError(
            f"Variable {number} must be {_UNNAMED_DECLARATIONS}, got {declaration!r:.200}. "
            "Use Ordered for a list of numbers. For other options, pass a dict of variables."
        )
    if isinstance(declaration, Log | Stepped | Ordered | range | Variable):
        return declaration
    if isinstance(declaration, Vector | Permutation | Mixture):
        raise TypeError(
            f"Variable {number} is a {type(declaration).__name__}, which needs a name. Declare it in a dict."
        )
    if isinstance(declaration, Only):
        raise TypeError(
            f"Variable {number} is {declaration!r:.200}, but a condition needs names to refer to other variables. "
            "Declare the variables in a dict."
        )
    if not isinstance(declaration, list | tuple | np.ndarray):
        raise TypeError(
            f"Variable {number} must be {_UNNAMED_DECLARATIONS}, got {declaration!r:.200}. "
            "For a single variable, write [(0, 1)]."
        )
    return tuple(declaration)


def _reject_repeated_declaration(name: str, options: list[Any]) -> None:
    """Raise `ValueError` for a list such as `[(0, 1)] * 8`, which is intended as a vector but would be a choice."""
    if len(options) < 2:
        return
    first_option = options[0]
    is_declaration = isinstance(first_option, Log | Stepped | Ordered | range | Variable)
    is_interval = _is_bounds_pair(first_option)
    if not (is_declaration or is_interval):
        return
    if all(type(option) is type(first_option) and option == first_option for option in options):
        element = tuple(first_option) if is_interval else first_option
        raise ValueError(
            f"Variable {name!r} is a list, so it would be a choice among {len(options)} copies of {first_option!r}. "
            f"For {len(options)} variables, write Vector({len(options)}, {element!r})."
        )


def _create_composite_type(name: str, declaration: Vector | Permutation | Mixture) -> VariableType:
    if isinstance(declaration, Permutation):
        return PermutationType(declaration.items)
    if isinstance(declaration, Mixture):
        return declaration.variable_type
    if isinstance(declaration.element, Only):
        raise TypeError(
            f"Variable {name!r}: the element of a Vector must not be an Only, got {declaration.element!r:.200}. "
            "Write Only(Vector(...), ...)."
        )
    vector_type = VectorType(int(declaration.size), _create_element_type(name, declaration.element))
    leaf_types = vector_type.leaf_types
    if len(leaf_types) > MAX_VARIABLES:
        n_elements = sum(leaf_type.box.n_var for leaf_type in leaf_types)
        raise ValueError(f"Variable {name!r} must have at most {MAX_VARIABLES:,} elements, got {n_elements:,}.")
    return vector_type


def _create_element_type(name: str, declaration: object) -> VariableType:
    """Create the type of the elements of the `Vector` called `name`."""
    if isinstance(declaration, list):
        # A binary type gives the array the bool dtype, so that the function can use it as a mask.
        if len(declaration) == 2 and set(map(repr, declaration)) == {"False", "True"}:
            return BinaryType()
        if len(declaration) > 1 and all(map(_is_bounds_pair, declaration)):
            raise ValueError(
                f"Variable {name!r}: all elements of a Vector must have the same bounds, "
                f"got {declaration!r:.200}. For different bounds, declare separate variables. "
                "For a choice among pairs, use pymoo's Choice(options=...)."
            )
    return to_variable_type(name, parse_declaration(name, declaration))


def _create_extended_scalar_type(declaration: object) -> VariableType | None:
    """Create the type of a scalar `declaration` that has no equivalent in pymoo, or return None for any other."""
    if isinstance(declaration, Log):
        type_class = LogIntegerType if declaration.whole else LogRealType
        return type_class(float(declaration.low), float(declaration.high))
    if isinstance(declaration, Stepped):
        return QuantizedType(Grid(declaration.low, declaration.high, declaration.step))
    if isinstance(declaration, Ordered):
        return OrdinalType(declaration.options)
    if isinstance(declaration, range) and len(declaration) > _MAX_ENUMERATED_RANGE_LENGTH:
        low, high = sorted((declaration[0], declaration[-1]))
        return QuantizedType(Grid(low, high, abs(declaration.step)))
    if isinstance(declaration, list | range | np.ndarray):
        options = _to_list(declaration)
        if options and all(map(is_number, options)):
            return OrdinalType(options)
    return None


def _to_list(values: Iterable[Any]) -> list[Any]:
    """Convert `values` to a list. The elements of an array become Python scalars."""
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _find_duplicate_options(options: list[Any]) -> list[Any]:
    """Return the primitive options that equal an earlier one. 1.0 is a duplicate of 1, but True is not."""
    seen_keys = set()
    duplicates = []
    for option in filter(is_primitive, options):
        key = to_option_label(option), is_number(option)
        if key in seen_keys:
            duplicates.append(option)
        seen_keys.add(key)
    return duplicates


def _is_bounds_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and _is_finite_interval(value)


def _is_finite_interval(bounds: Any) -> bool:
    """Return whether the sequence `bounds` is (low, high), with finite numbers and low <= high."""
    return len(bounds) == 2 and all(map(_is_finite_number, bounds)) and bounds[0] <= bounds[1]


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal) and math.isfinite(value)
