"""Converts a pymoo problem to a `ProblemSpec`, and converts between pymoo's variables and the core's variable types.

pymoo's mating rejects subclasses of its variables, so additional information is stored in attributes of the instances:

- `search_space_type`: the `VariableType` that the variable approximates.
- `composite_parent`: the name and the variable of the vector, permutation or mixture that it is an element of.
- `only_if`: the values that other variables must have for it to be active.
"""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real, Variable

from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.parameters import MAX_VARIABLES
from pymoo_bio.core.points import Array
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.space import ArraySpace, NamedSpace, VariableType
from pymoo_bio.core.space.composite_types import PermutationType
from pymoo_bio.core.space.variable_types import (
    BinaryType,
    CategoricalType,
    IntegerType,
    QuantizedType,
    RealType,
    StepMultipleType,
)
from pymoo_bio.integration.pymoo.dynamic_problems import reject_dynamic_problem
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.permutation_detection import get_design_dtype, is_permutation_problem
from pymoo_bio.integration.pymoo.population import get_equality_tolerance, get_output_sizes

PymooSpace = ArraySpace | NamedSpace


def create_problem_spec(
    problem: Problem, uses_rounding_steps: bool = False, is_permutation: bool = False
) -> ProblemSpec:
    """Validate a pymoo problem, and convert it for the core. The options are those of `create_search_space`."""
    space = create_search_space(problem, uses_rounding_steps, is_permutation)
    hooks = get_problem_hooks(problem)
    optimization_config = hooks.optimization_config
    if optimization_config is None:
        optimization_config = OptimizationConfig.from_sizes(get_output_sizes(problem), get_equality_tolerance())
    return ProblemSpec(space, optimization_config, hooks.input_constraint)


def to_pymoo_variable(variable_type: VariableType) -> Variable:
    """Return the pymoo variable that best approximates `variable_type`. `to_variable_type` is the inverse."""
    if isinstance(variable_type, BinaryType):
        return Binary()
    options = variable_type.options if isinstance(variable_type, QuantizedType) else variable_type.declared_options
    if options:
        variable = Choice(options=options)
    elif not variable_type.value_range:
        variable = Variable()
    elif variable_type.is_integer:
        variable = Integer(bounds=tuple(map(int, variable_type.value_range)))
    else:
        variable = Real(bounds=variable_type.value_range)
    variable.search_space_type = variable_type
    if not (variable_type.declared_options and variable_type.is_numeric):
        variable._sample = partial(_sample_values, variable_type, is_number=isinstance(variable, Real | Integer))
    return variable


def _sample_values(variable_type: VariableType, n: int, random_state: np.random.Generator, is_number: bool) -> Array:
    """Sample `n` values of `variable_type`. This replaces the `_sample` method of a pymoo variable."""
    values = variable_type.sample(n, random_state)
    return np.array(values) if is_number else np.fromiter(values, object, n)


def expand_composite_variable(name: str, variable: Variable) -> dict[str, Variable]:
    """Return one scalar variable per element of `variable`, as pymoo's built-in algorithms require."""
    variable_type = to_variable_type(name, variable)
    if variable_type.is_scalar:
        return {name: variable}
    elements = {}
    for element_name, element_type in variable_type.get_element_types(name).items():
        element = to_pymoo_variable(element_type)
        element.composite_parent = (name, variable)
        if hasattr(variable, "only_if"):
            element.only_if = variable.only_if
        elements[element_name] = element
    return elements


def get_top_level_variables(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables as they were declared. This is the inverse of `expand_composite_variable`."""
    return dict(getattr(variable, "composite_parent", (name, variable)) for name, variable in variables.items())


def get_variable_types(variables: Mapping[str, Variable]) -> dict[str, VariableType]:
    """Return the type of each top-level variable."""
    return {name: to_variable_type(name, variable) for name, variable in get_top_level_variables(variables).items()}


def get_conditions(variables: Mapping[str, Variable]) -> dict[str, dict[str, list[object]]]:
    """Map each conditional variable to the values that other variables must have for it to be active."""
    return {name: variable.only_if for name, variable in variables.items() if hasattr(variable, "only_if")}


def to_variable_type(name: Hashable, variable: Variable) -> VariableType:
    """Validate a pymoo variable, and return its type in the core. `name` is used in error messages."""
    if hasattr(variable, "search_space_type"):
        return variable.search_space_type
    if isinstance(variable, Choice):
        if variable.options is None or not len(variable.options):
            raise ValueError(
                f"Variable {name!r} must have at least one option, got {variable.options!r}. Use Choice(options=[...])."
            )
        return CategoricalType(variable.options)
    if isinstance(variable, Binary):
        return BinaryType()
    if not isinstance(variable, Real | Integer):
        raise TypeError(f"Variable {name!r} must be a Real, Integer, Binary or Choice, got {type(variable).__name__}.")
    lower, upper = np.array(variable.bounds, float)
    is_integer = isinstance(variable, Integer)
    _validate_bounds([name], [lower], [upper], is_integer)
    return IntegerType(lower, upper) if is_integer else RealType(lower, upper)


def create_search_space(
    problem: Problem, uses_rounding_steps: bool = False, is_permutation: bool = False
) -> PymooSpace:
    """Return the search space of a pymoo problem. Raise a ValueError or a TypeError if the problem is unsupported.

    With `uses_rounding_steps`, the variables that have `problem.rounding_steps` are quantized.
    With `is_permutation`, the points of a problem without named variables are permutations, even if the problem
    does not declare that.
    """
    reject_dynamic_problem(problem)
    if problem.n_var > MAX_VARIABLES:
        raise ValueError(f"n_var must be at most {MAX_VARIABLES:,}, got {problem.n_var:,}.")
    if getattr(problem, "vars", None):
        variable_types = get_variable_types(problem.vars)
        conditions = get_conditions(get_top_level_variables(problem.vars))
        return NamedSpace(variable_types, conditions)
    if problem.n_var < 1:
        raise ValueError(f"The problem has no variables (n_var={problem.n_var}). Set n_var to at least 1, or set vars.")
    if is_permutation or is_permutation_problem(problem):
        return ArraySpace([PermutationType(range(problem.n_var))], dtype=int)

    dtype = get_design_dtype(problem)
    is_integer = dtype is not float
    lower, upper = _get_bounds(problem, dtype)
    _validate_bounds(range(problem.n_var), lower, upper, is_integer)
    if is_integer:
        return ArraySpace([IntegerType(lower, upper)], dtype=dtype)
    if uses_rounding_steps:
        steps = _get_rounding_steps(problem)
        if steps.any():
            return _create_quantized_space(lower, upper, steps)
    return ArraySpace([RealType(lower, upper)])


def _get_bounds(problem: Problem, dtype: type) -> tuple[Array, Array]:
    """Return the lower and upper bounds, each of shape (n_var,). Those of a Boolean problem default to 0 and 1."""
    if not problem.has_bounds() and dtype is not bool:
        raise ValueError(
            f"The problem must set both bounds, xl and xu, got xl={problem.xl!r:.80} and xu={problem.xu!r:.80}."
        )
    xl, xu = problem.bounds()
    try:
        lower = np.broadcast_to(np.asarray(0 if xl is None else xl, float), problem.n_var)
        upper = np.broadcast_to(np.asarray(1 if xu is None else xu, float), problem.n_var)
    except ValueError:
        raise ValueError(
            f"xl and xu must each have n_var = {problem.n_var} numbers or be a scalar, "
            f"got xl={xl!r:.80} and xu={xu!r:.80}."
        ) from None
    return lower, upper


def _create_quantized_space(lower: Array, upper: Array, steps: Array) -> ArraySpace:
    """Create a space in which each variable is a multiple of its step, or is real if its step is 0."""
    real_columns = np.flatnonzero(steps == 0)
    quantized_columns = np.flatnonzero(steps)
    quantized_type = StepMultipleType(lower[quantized_columns], upper[quantized_columns], steps[quantized_columns])
    _validate_bounds(quantized_columns.tolist(), *quantized_type.declared_bounds, is_integer=True)
    real_type = RealType(lower[real_columns], upper[real_columns])
    return ArraySpace([real_type, quantized_type], [real_columns, quantized_columns])


def _validate_bounds(
    names: Iterable[Hashable], lower_bounds: Iterable[float], upper_bounds: Iterable[float], is_integer: bool
) -> None:
    for name, lower, upper in zip(names, lower_bounds, upper_bounds):
        if not (np.isfinite(lower) and np.isfinite(upper)):
            raise ValueError(
                f"Variable {name!r} must have finite bounds, got ({lower}, {upper}). "
                "Set wide finite bounds, or use nevergrad_bio, which supports unbounded variables."
            )
        if lower > upper:
            raise ValueError(f"Variable {name!r} must have bounds with lower <= upper, got ({lower}, {upper}).")
        if is_integer and np.ceil(lower) > upper:
            raise ValueError(
                f"Variable {name!r} has no integer within its bounds ({lower}, {upper}). "
                "Widen the bounds to include at least one integer."
            )


def _get_rounding_steps(problem: Problem) -> Array:
    """Return the validated `problem.rounding_steps`, of shape (n_var,). The default is 0, for no rounding."""
    declared_steps = getattr(problem, "rounding_steps", None)
    if declared_steps is None:
        return np.zeros(problem.n_var)
    try:
        steps = np.broadcast_to(np.asarray(declared_steps, float), problem.n_var)
        if (np.isfinite(steps) & (steps >= 0)).all():
            return steps
    except TypeError, ValueError:
        pass
    raise ValueError(
        f"rounding_steps must be {problem.n_var} finite, non-negative numbers (0 for a real variable), "
        f"one such number for all variables, or None, got {declared_steps!r:.80}."
    )
