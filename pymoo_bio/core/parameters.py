"""Declaration, validation and documentation of the parameters of algorithms and constraint handlers."""

import dataclasses
import difflib
import inspect
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

# These limits are far above real use. Without them, a typing error would cause a hang or a MemoryError.
MAX_VARIABLES = 100_000
MAX_POP_SIZE = 100_000
MAX_COORDINATES = 50_000_000  # pop_size * n_var


class ParameterBounds(NamedTuple):
    """The valid range of a numeric parameter. `upper` is always inclusive."""

    lower: float
    upper: float
    is_lower_exclusive: bool


_UNBOUNDED = ParameterBounds(-math.inf, math.inf, is_lower_exclusive=False)


def setting(default: Any, doc: str, low: float = 0, high: float = math.inf, *, above: bool = False) -> Any:
    """Declare a parameter of a `Search`. It becomes a validated, documented argument in pymoo and in nevergrad.

    Parameters
    ----------
    default : bool, int, float or any
        The default value. Its type is the parameter's type.
    doc : str
        A one-sentence description for the generated docstrings.
    low, high : float, default 0 and infinity
        The bounds of a numeric parameter.
    above : bool, default False
        Whether `low` is an exclusive bound.
    """
    return dataclasses.field(default=default, metadata={"doc": doc, "bounds": ParameterBounds(low, high, above)})


def get_parameter_bounds(field: dataclasses.Field[Any]) -> ParameterBounds:
    """Return the bounds that `setting` has declared for `field`. Any other dataclass field is unbounded."""
    return field.metadata.get("bounds", _UNBOUNDED)


def get_parameter_names(algorithm: Any) -> list[str]:
    """Return the field names of `algorithm`, which is a dataclass or an instance of one."""
    return [field.name for field in dataclasses.fields(algorithm)]


def validate_parameters(instance: Any) -> None:
    """Raise TypeError or ValueError if a Boolean or numeric field of the dataclass `instance` has an invalid value."""
    for field in dataclasses.fields(instance):
        if isinstance(field.default, Real):
            _validate_field(instance, field, getattr(instance, field.name))


def validate_optional_parameter(instance: object, name: str, value_type: type, lower: float, upper: float) -> None:
    """Raise TypeError or ValueError unless the attribute `name` is None or a `value_type` in [`lower`, `upper`]."""
    value = getattr(instance, name)
    if value is not None:
        field = setting(value_type(), "", lower, upper)
        field.name = name
        _validate_field(instance, field, value)


def _validate_field(instance: object, field: dataclasses.Field[Any], value: Any) -> None:
    message = f"{type(instance).__name__}: {field.name} must be {_describe_valid_values(field)}, got {value!r:.80}."
    is_boolean = isinstance(value, bool | np.bool_)
    if isinstance(field.default, bool):
        if not is_boolean:
            raise TypeError(message)
        return
    expected_type: Any = Integral if isinstance(field.default, int) else Real
    if is_boolean or not isinstance(value, expected_type):
        raise TypeError(message)
    bounds = get_parameter_bounds(field)
    is_too_low = value <= bounds.lower if bounds.is_lower_exclusive else value < bounds.lower
    is_finite = abs(value) < math.inf  # math.isfinite would overflow on a huge int
    if is_too_low or value > bounds.upper or not is_finite:
        raise ValueError(message)


def _describe_valid_values(field: dataclasses.Field[Any]) -> str:
    """Describe the valid values of a Boolean or numeric `field`, in words that can follow "must be"."""
    if isinstance(field.default, bool):
        return "True or False"
    lower, upper, is_lower_exclusive = get_parameter_bounds(field)
    is_integer = isinstance(field.default, int)
    type_name = "an integer" if is_integer else "a number"
    if lower == -math.inf and upper == math.inf:
        return type_name
    if upper == math.inf:
        relation = "greater than" if is_lower_exclusive else "of at least"
        return f"{type_name} {relation} {lower:g}"
    if is_integer:
        minimum = int(lower) + 1 if is_lower_exclusive else int(lower)
        return f"{type_name} of at least {minimum} and at most {int(upper):,}"
    opening_bracket = "(" if is_lower_exclusive else "["
    return f"{type_name} in {opening_bracket}{lower:g}, {upper:g}]"


def is_integer_in_range(value: Any, minimum: int = 1, maximum: float = math.inf) -> bool:
    """Return whether `value` is an integer in [`minimum`, `maximum`]. A bool does not count as an integer."""
    return isinstance(value, Integral) and not isinstance(value, bool) and minimum <= int(value) <= maximum


def validate_integer(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return the `value` of the argument `name` as an int. Raise ValueError unless it is an integer in the range."""
    if not is_integer_in_range(value, minimum, maximum):
        upper_limit = f" and at most {maximum:,}" if maximum < math.inf else ""
        raise ValueError(f"{name} must be an integer of at least {minimum}{upper_limit}, got {value!r:.80}.")
    return int(value)


def reject_unknown_arguments(callable_name: str, names: Iterable[str], valid_names: Iterable[str]) -> None:
    """Raise TypeError for the first of `names` that is not in `valid_names`, and suggest the closest valid one."""
    valid_names = list(valid_names)
    for name in names:
        if name not in valid_names:
            matches = difflib.get_close_matches(name, valid_names, n=1)
            hint = f"Did you mean {matches[0]!r}? " if matches else ""
            raise TypeError(
                f"{callable_name} has no argument {name!r}. {hint}Valid arguments: {', '.join(valid_names)}."
            )


def format_name_with_options(name: str, options: dict[str, object]) -> str:
    """Return ``NAME(key=value, ...)``. Stored studies identify algorithms by this text, so it must not change."""
    arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(options.items()))
    return f"{name}({arguments})" if arguments else name


def render_docstring(template: str, name: str, search_class: Any) -> str:
    """Fill an adapter's docstring `template` with `name`, and the summary, parameters and reference of an algorithm."""
    return template.format(
        name=name,
        summary=inspect.cleandoc(search_class.__doc__ or name),
        parameters=_render_parameters_section(search_class),
        reference=_render_references_section(search_class),
    )


def _render_parameters_section(search_class: Any) -> str:
    """Return the entries of a NumPy docstring's Parameters section."""
    entries = []
    for field in dataclasses.fields(search_class):
        annotation = field.type if isinstance(field.type, str) else inspect.formatannotation(field.type)
        unqualified_annotation = re.sub(r"\b(\w+\.)+", "", annotation)
        type_name = unqualified_annotation.replace(" | ", " or ")
        description = field.metadata.get("doc", "")
        if type(field.default) in (int, float):
            description = f"{description} Must be {_describe_valid_values(field)}."
        entries.append(f"{field.name} : {type_name}, default {field.default!r}\n    {description}")
    return "\n".join(entries)


def _render_references_section(search_class: Any) -> str:
    """Return the References section. An inherited `reference` is attributed to the class that defines it."""
    defining_class = next(cls for cls in search_class.__mro__ if "reference" in vars(cls))
    reference = inspect.cleandoc(search_class.reference)
    if defining_class is search_class or defining_class.__base__ is object:
        return reference
    return (
        f"No publication is given. It is a variant of {defining_class.__name__}, which has this reference:"
        f"\n\n{reference}"
    )
