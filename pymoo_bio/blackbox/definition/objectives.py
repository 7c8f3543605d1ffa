"""The objectives and output constraints of a BlackBox: parsing of its arguments, serialization and formatting."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.fit_data import Measured, parse_fit_data, serialize_array, to_real_array
from pymoo_bio.blackbox.execution.outcome import CallOutcome, OutputSpec, ShapeRequirement, format_shape
from pymoo_bio.core.objectives import (
    FIT_OBJECTIVE_NAME,
    MAXIMIZE,
    MINIMIZE,
    FitData,
    OptimizationConfig,
    OutputBounds,
    OutputConstraint,
)
from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.display import format_objectives
from pymoo_bio.integration.pymoo.population import get_equality_tolerance


class ObjectivesAndViolations(NamedTuple):
    """The values of F for one call, and the violation of each constraint, which is 0 if it is satisfied."""

    objectives: list[float]
    violations: list[float]


class BlackBoxOptimizationConfig(OptimizationConfig):
    """The optimization config of a BlackBox, whose raw outputs are the values that its function returns."""

    @cached_property
    def output_spec(self) -> OutputSpec:
        """The outputs that the function must return, and the shapes that fit data and array bounds require of them."""
        if not self.has_named_outputs:
            return OutputSpec(self.standard_form_sizes)
        requirements = {
            name: [ShapeRequirement.from_mask(data.is_measured, is_fit_data=True)]
            for name, data in self.fit_data.items()
        }
        for constraint in self.constraints:
            if constraint.has_array_bound:
                requirements.setdefault(constraint.name, [])

        # An output with a required shape also records which of its elements each constraint and objective uses.
        usage_masks = [(constraint.name, np.isfinite(constraint.bound)) for constraint in self.constraints]
        usage_masks += [(name, np.True_) for name in self.objectives]
        for name, is_used in usage_masks:
            if name in requirements:
                requirements[name].append(ShapeRequirement.from_mask(is_used, is_fit_data=False))
        return OutputSpec(dict.fromkeys(self.output_names, 1), True, requirements)

    def to_description(self) -> dict[str, Any] | None:
        """Return the JSON description for `deserialize_optimization_config`, or None without named outputs."""
        if not self.has_named_outputs:
            return None
        description: dict[str, Any] = {
            "minimize": [name for name, sign in self.objectives.items() if sign == MINIMIZE],
            "maximize": [name for name, sign in self.objectives.items() if sign == MAXIMIZE],
            "subject_to": {name: list(map(serialize_array, bounds)) for name, bounds in self.constraint_bounds.items()},
        }
        if self.fit_data:
            description["fit"] = {
                name: dict(zip(FitData._fields, map(serialize_array, data))) for name, data in self.fit_data.items()
            }
        return description

    def create_output_table(self, outcomes: Sequence[CallOutcome]) -> Array:
        """Return the raw outputs of `outcomes`, of shape (len(outcomes), n_outputs). The row of a failure is NaN."""
        output_keys = self.output_spec.sizes
        failure_cells = [math.nan] * len(self.output_names)
        cells: list[Any] = []
        for outcome in outcomes:
            cells += _get_output_cells(outcome, output_keys) if outcome.cause is None else failure_cells
        return create_output_row(cells).reshape(len(outcomes), len(self.output_names))

    def compute_objectives_and_violations(self, outcome: CallOutcome) -> ObjectivesAndViolations:
        """Convert the successful `outcome`. For scalar outputs, this is faster than converting a one-row table."""
        cells = _get_output_cells(outcome, self.output_spec.sizes)
        if self.declares_arrays or np.ndarray in map(type, cells):
            table = self.create_output_table([outcome])
            [F] = self.to_standard_form(table)["F"]
            [constraint_row] = self.compute_constraint_values(table)
            return ObjectivesAndViolations(F.tolist(), constraint_row.clip(0).tolist())

        outputs = dict(zip(self.output_names, cells))
        objectives = [sign * outputs[name] for name, sign in self.objectives.items()]
        violations = []
        for inequality in self.inequalities:
            violations.append(max(inequality.to_constraint_value(outputs[inequality.name]), 0.0))
        for equality in self.equalities:
            residual = equality.to_constraint_value(outputs[equality.name])
            violations.append(max(abs(residual) - self.equality_tolerance, 0.0))
        return ObjectivesAndViolations(objectives, violations)

    def format_objectives(self, objectives: Sequence[float]) -> str:
        """Format the values of F with the names of the outputs, and with the original sign of a maximized one."""
        if not self.has_named_outputs:
            return format_objectives(objectives)
        return ", ".join(
            f"{name} = {sign * value + 0.0:.7g}"  # adding zero turns -0.0 into 0.0
            for (name, sign), value in zip(self.objectives.items(), objectives)
        )

    def format_constraint(self, constraint: OutputConstraint, always_include_bound: bool = False) -> str:
        """Format `constraint`, as in "mass at most 12".

        Without named outputs the bound is always 0, so only the name is returned, unless `always_include_bound`.
        """
        if not (self.has_named_outputs or always_include_bound):
            return constraint.name
        is_equality = any(constraint is equality for equality in self.equalities)
        relation = "=" if is_equality else constraint.relation
        bound = "its limits" if constraint.has_array_bound else format(constraint.bound, ".7g")
        return f"{constraint.name} {relation} {bound}"

    def format_constraint_output(self, constraint: OutputConstraint, constraint_value: float) -> str:
        """Format the output at which `constraint` has the value `constraint_value` in the standard form."""
        if not constraint.has_array_bound:
            return f"{constraint.name} = {constraint.to_output_value(constraint_value):.7g}"
        if np.ndim(constraint.scale):  # each element has its own scale, so only the relative violation is known
            return f"{constraint.name} up to {abs(constraint_value):.2%} off its limits"
        direction = "above" if constraint.sign > 0 else "below"
        return f"{constraint.name} up to {constraint_value * constraint.scale:.7g} {direction} its limits"


def create_output_row(cells: list[Any]) -> Array:
    """Return `cells` as a 1-D array of raw outputs. It has the object dtype if any cell is an array."""
    dtype = object if np.ndarray in map(type, cells) else float
    return np.fromiter(cells, dtype, len(cells))


def create_optimization_config(
    minimize: Any, maximize: Any, subject_to: Any, fit: Any, sizes: Mapping[str, int]
) -> BlackBoxOptimizationConfig:
    """Validate these arguments of a BlackBox, and create their config.

    `sizes` has the arguments `n_obj`, `n_ieq_constr` and `n_eq_constr`, under the keys "F", "G" and "H".
    """
    if minimize is None and maximize is None and subject_to is None and fit is None:
        return BlackBoxOptimizationConfig.from_sizes(sizes, get_equality_tolerance())
    config = _create_named_config(minimize, maximize, subject_to, fit)
    if sizes["G"] or sizes["H"] or sizes["F"] not in (1, config.n_obj):
        raise ValueError(
            "n_obj, n_ieq_constr and n_eq_constr are the sizes of F, G and H, and cannot be combined with named "
            f"outputs, got n_obj={sizes['F']}, n_ieq_constr={sizes['G']} and n_eq_constr={sizes['H']}. "
            "Omit them, and name every objective in minimize or maximize, and every constraint in subject_to."
        )
    return config


def deserialize_optimization_config(problem_description: Mapping[str, Any]) -> BlackBoxOptimizationConfig:
    """Create the config that a journal has stored in its `problem_description`."""
    description = problem_description.get("goals")
    if not description:
        return BlackBoxOptimizationConfig.from_sizes(problem_description["sizes"], get_equality_tolerance())
    fit = {name: Measured(**fields) for name, fields in description.get("fit", {}).items()}
    return _create_named_config(
        description["minimize"], description["maximize"], description["subject_to"], fit or None
    )


def _get_output_cells(outcome: CallOutcome, output_keys: Iterable[str]) -> list[Any]:
    """Return the raw outputs of the successful `outcome`, with one cell per number of a list, and one per array."""
    cells = []
    for key in output_keys:
        output = outcome.outputs[key]
        if isinstance(output, np.ndarray):
            cells.append(output)
        else:
            cells.extend(output)
    return cells


def _create_named_config(minimize: Any, maximize: Any, subject_to: Any, fit: Any) -> BlackBoxOptimizationConfig:
    minimized_names = _parse_output_names("minimize", minimize)
    maximized_names = _parse_output_names("maximize", maximize)
    fit_data = parse_fit_data(fit)
    if fit_data:
        if FIT_OBJECTIVE_NAME in fit_data or FIT_OBJECTIVE_NAME in maximized_names:
            raise ValueError(
                f"With fit, {FIT_OBJECTIVE_NAME!r} is the objective that is minimized, so that name must not occur in "
                "fit or maximize. Rename the output."
            )
        minimized_names = [FIT_OBJECTIVE_NAME, *(name for name in minimized_names if name != FIT_OBJECTIVE_NAME)]
    elif minimize is None and maximize is None:
        minimized_names = ["F"]

    objective_names = minimized_names + maximized_names
    if not objective_names:
        raise ValueError(
            f"minimize and maximize must name at least one output, got minimize={minimize!r} and maximize={maximize!r}."
        )
    for name in objective_names:
        if objective_names.count(name) > 1:
            raise ValueError(f"{name!r} occurs more than once in minimize and maximize. Remove the duplicate.")
    objectives = dict.fromkeys(minimized_names, MINIMIZE) | dict.fromkeys(maximized_names, MAXIMIZE)

    constraint_bounds = _parse_subject_to(subject_to)
    config = BlackBoxOptimizationConfig(objectives, constraint_bounds, get_equality_tolerance(), fit_data=fit_data)
    _validate_bound_shapes(config)
    return config


def _validate_bound_shapes(config: BlackBoxOptimizationConfig) -> None:
    """Raise `ValueError` if the bound of a fitted output, or of the fit objective, does not match its shape."""
    for constraint in config.constraints:
        if constraint.name in config.fit_data:
            output_shape = config.fit_data[constraint.name].values.shape
        elif config.is_fit_objective(constraint.name):
            output_shape = ()
        else:
            continue
        requirement = ShapeRequirement(np.shape(constraint.bound), is_fit_data=False)
        if mismatch := requirement.describe_mismatch(output_shape):
            raise ValueError(f"According to fit, {constraint.name!r} {mismatch}. Correct fit or subject_to.")


def _parse_output_names(parameter_name: str, argument: Any) -> list[str]:
    """Return the output names in `argument`, which is None, one name, or a list or tuple of names."""
    if argument is None:
        return []
    names = list(argument) if isinstance(argument, list | tuple) else [argument]
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(
            f"{parameter_name} must name the function's outputs by non-empty strings, got {argument!r:.80}."
        )
    return names


def _parse_subject_to(subject_to: Any) -> dict[str, OutputBounds]:
    if subject_to is None:
        return {}
    if not isinstance(subject_to, Mapping):
        raise TypeError(f'subject_to must be a dict such as {{"mass": (None, 12)}}, got {subject_to!r:.80}.')
    names = _parse_output_names("subject_to", list(subject_to))
    return {name: _parse_output_bounds(name, subject_to[name]) for name in names}


def _parse_output_bounds(name: str, declaration: Any) -> OutputBounds:
    """Parse the entry of `subject_to` for the output `name`: (low, high), or one number for an equality."""
    bounds = (declaration, declaration) if isinstance(declaration, numbers.Real) else declaration
    message_prefix = f"subject_to has {declaration!r:.200} for {name!r}"
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and np.iterable(bounds) and len(bounds) == 2
    if not is_pair or not all(map(_is_valid_bound, bounds)):
        raise TypeError(
            f"{message_prefix}. Write (low, high), where each bound is a number other than NaN, an array, or None for "
            "no bound. A single number declares an equality."
        )

    low = _parse_bound(name, bounds[0], -math.inf)
    high = _parse_bound(name, bounds[1], math.inf)
    try:
        is_empty = np.any((low > high) | (low == math.inf) | (high == -math.inf))
    except ValueError:
        raise ValueError(
            f"In subject_to, the lower bound of {name!r} has {format_shape(np.shape(low))}, but its upper bound has "
            f"{format_shape(np.shape(high))}. The two shapes must be broadcastable."
        ) from None
    if is_empty:
        raise ValueError(f"{message_prefix}, which no value can satisfy. The order is (low, high).")

    has_low = not np.isinf(low).all()
    has_high = not np.isinf(high).all()
    if not has_low and not has_high:
        raise ValueError(f"{message_prefix}, which has no finite bound. Add a bound, or remove the entry.")
    return low if has_low else None, high if has_high else None


def _is_valid_bound(bound: object) -> bool:
    """Return whether `bound` is None, a number other than NaN, or array-like."""
    if isinstance(bound, numbers.Real):
        return bound == bound  # false for NaN
    return bound is None or isinstance(bound, list | tuple) or hasattr(bound, "__array__")


def _parse_bound(name: str, bound: Any, default: float) -> Array | float:
    """Convert a `bound` of the output `name` to a float or an array, with the infinite `default` for None and NaN."""
    array = to_real_array(default if bound is None else bound, f"In subject_to, the bounds of {name!r}")
    array = np.where(np.isnan(array), default, array)
    return array.item() if array.size == 1 else array
