"""Exposes an algorithm's numeric parameters as pymoo variables, so that `HyperparameterProblem` can tune them."""

import dataclasses
import math
from typing import Any

from pymoo.core.variable import Integer, Real

from pymoo_bio.core.parameters import get_parameter_bounds
from pymoo_bio.core.search import Search

_BOUND_FACTOR = 4
"""A parameter without a useful bound is tuned up to this multiple of its default."""

_MIN_TUNED_POP_SIZE = 10

_EXCLUSIVE_BOUND_MARGIN = 1e-3
"""The fraction of a real parameter's range that is omitted above an exclusive lower bound."""


def create_hyperparameters(search_class: type[Search]) -> dict[str, Integer | Real]:
    """Create a variable for each numeric parameter. Its value is None until a tuner sets it."""
    return {
        field.name: _create_variable(field)
        for field in dataclasses.fields(search_class)
        if type(field.default) in (int, float) and field.name != "num_workers"
    }


def pop_tuned_values(hyperparameters: dict[str, Integer | Real]) -> dict[str, float]:
    """Return the values that a tuner has set, and reset their variables to None."""
    values = {
        name: variable.vtype(variable.value) for name, variable in hyperparameters.items() if variable.value is not None
    }
    for name in values:
        hyperparameters[name].set(None)
    return values


def _create_variable(field: Any) -> Integer | Real:
    """Create a variable with finite bounds for a dataclass field."""
    lower, upper, is_lower_exclusive = get_parameter_bounds(field)
    max_magnitude = _BOUND_FACTOR * (abs(field.default) or 1)
    if upper == math.inf or field.name == "pop_size":
        upper = min(upper, max(max_magnitude, lower + 1))
    if lower == -math.inf:
        lower = min(-max_magnitude, upper - 1)
    if field.name == "pop_size":
        lower = max(lower, min(_MIN_TUNED_POP_SIZE, field.default))
    if isinstance(field.default, int):
        min_integer = int(lower) + 1 if is_lower_exclusive else int(lower)
        return Integer(bounds=(min_integer, int(upper)))
    margin = _EXCLUSIVE_BOUND_MARGIN * (upper - lower) if is_lower_exclusive else 0.0
    return Real(bounds=(lower + margin, upper))
