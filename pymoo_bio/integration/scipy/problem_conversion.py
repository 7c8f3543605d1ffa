"""Conversion of the function, bounds and constraints of `scipy.optimize.minimize` to a `ProblemSpec`.

Where SciPy has an error or a warning for the same input, its message is used.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from pymoo_bio.core.missing_values import to_float_array
from pymoo_bio.core.objectives import MINIMIZE, OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.space import SearchSpace
from pymoo_bio.core.space.variable_types import RealType
from pymoo_bio.integration.scipy.convergence import ConvergenceTest


class ScipyProblem:
    """Evaluates a SciPy problem, and counts the evaluations. `initial_positions` has the coordinates of `x0`.

    The unit of an unbounded variable is the absolute value of its `x0`, or 1 if that is 0. The constraints are called
    once at `x0` to determine their sizes, and the first evaluation reuses those values.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        x0: Any,
        bounds: Any,
        constraints: Any,
        equality_tolerance: float,
        convergence_tolerance: float,
    ) -> None:
        self._fun = fun
        self._args = args
        self.n_evaluations = 0

        lower, upper = _parse_bounds(bounds, len(x0))
        x0 = np.array(x0, float)
        if not np.isfinite(x0).all():
            raise ValueError(f"x0 must be finite, got {x0.tolist()!r:.200}.")
        if ((x0 < lower) | (x0 > upper)).any():
            warnings.warn("Initial guess is not within the specified bounds", OptimizeWarning, stacklevel=4)
        x0 = x0.clip(lower, upper)
        sigma = np.where(x0 != 0, np.abs(x0), 1.0)
        self._variable_type = RealType(lower, upper, start=x0, sigma=sigma)
        self.initial_positions = self._variable_type.encode_array(x0[None])

        if constraints is None:
            constraints = []
        elif isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
            constraints = [constraints]
        self._constraints = [_to_nonlinear_constraint(constraint) for constraint in constraints]
        initial_constraint_values = self._evaluate_constraints(x0)
        self._constraint_cache = {x0.tobytes(): initial_constraint_values}
        constraint_bounds = _stack_constraint_bounds(self._constraints, initial_constraint_values)
        self._constraint_lower, self._constraint_upper = constraint_bounds
        # Each equality is shifted to a target of 0, so that `equality_tolerance` is absolute.
        is_equality = self._constraint_lower == self._constraint_upper
        self._constraint_offsets = np.where(is_equality, self._constraint_lower, 0.0)
        named_bounds = _to_named_bounds(constraint_bounds - self._constraint_offsets)
        optimization_config = OptimizationConfig({"fun": MINIMIZE}, named_bounds, equality_tolerance)
        self.problem_spec = ProblemSpec(SearchSpace([self._variable_type]), optimization_config)

        with np.errstate(over="ignore"):
            widths = upper - lower
        has_finite_range = (widths > 0) & (widths < np.inf)
        min_scales = np.minimum(np.where(has_finite_range, widths, sigma), 1.0)
        self.convergence_test = ConvergenceTest(
            np.array([lower, upper]), constraint_bounds, min_scales, convergence_tolerance
        )

    def decode_positions(self, X: Array) -> Array:
        """Convert the coordinates `X` to the values of the variables."""
        return self._variable_type.decode_array(X)

    def evaluate_points(self, X: Array) -> Points:
        """Evaluate the coordinates `X`. A point's metadata has its objective and then its raw constraint values."""
        values = self.decode_positions(X)
        outputs = np.array([self._evaluate_outputs(x) for x in values])
        self.convergence_test.record(values, outputs)
        metadata = np.fromiter(outputs, object, len(outputs))
        shifted_outputs = outputs - np.append(0.0, self._constraint_offsets)
        return self.problem_spec.optimization_config.create_points(X, shifted_outputs, metadata)

    def compute_max_violation(self, outputs: Array) -> float:
        """Return the largest constraint violation. `outputs` is the metadata of a point from `evaluate_points`."""
        values = outputs[1:]
        with np.errstate(invalid="ignore"):
            violations = np.fmax(self._constraint_lower - values, values - self._constraint_upper)
            return float(violations.max(initial=0.0))

    def _evaluate_outputs(self, x: Array) -> Array:
        """Return the objective and then the constraint values at `x`."""
        self.n_evaluations += 1
        return_value = self._fun(x.copy(), *self._args)
        objective = None if return_value is None else to_float_array(return_value)
        if objective is None or objective.size != 1:
            raise ValueError(
                f"The user-provided objective function must return a scalar value, got {return_value!r:.80}."
            )
        constraint_values = self._constraint_cache.pop(x.tobytes(), None)
        if constraint_values is None:
            constraint_values = self._evaluate_constraints(x)
        return np.concatenate([objective.ravel(), *constraint_values])

    def _evaluate_constraints(self, x: Array) -> list[Array]:
        return [to_float_array(constraint.fun(x.copy())).ravel() for constraint in self._constraints]


def _parse_bounds(bounds: Any, n_var: int) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of the variables. A missing bound is infinite."""
    try:
        if bounds is None:
            pairs = [(None, None)]
        elif isinstance(bounds, Bounds):
            pairs = np.column_stack([bounds.lb, bounds.ub])
        else:
            pairs = list(bounds)
        lower, upper = np.broadcast_to(np.array(pairs, float), (n_var, 2)).T  # None becomes NaN
    except TypeError, ValueError:
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`: bounds must be "
            f"{n_var} pairs of numbers (min, max), one pair for all variables, a matching Bounds object or None, "
            f"got {bounds!r:.80}."
        ) from None
    if (upper < lower).any():
        raise ValueError(f"An upper bound is less than the corresponding lower bound, got bounds={bounds!r:.80}.")
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def _to_nonlinear_constraint(constraint: Any) -> NonlinearConstraint:
    """Convert a constraint of any of SciPy's three forms to a `NonlinearConstraint`."""
    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            warnings.warn("Constraint option `keep_feasible` is ignored by this method.", OptimizeWarning, stacklevel=5)
        fun = constraint.A.dot if isinstance(constraint, LinearConstraint) else constraint.fun
        return NonlinearConstraint(fun, constraint.lb, constraint.ub)
    constraint_type = str(constraint.get("type")).lower() if isinstance(constraint, Mapping) else None
    if constraint_type not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            'Each of constraints must be a LinearConstraint, a NonlinearConstraint, or a dict with a callable "fun" '
            f'and the "type" "eq" or "ineq", got {constraint!r:.200}.'
        )
    upper = 0 if constraint_type == "eq" else np.inf
    return NonlinearConstraint(lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, upper)


def _stack_constraint_bounds(constraints: list[NonlinearConstraint], constraint_values: list[Array]) -> Array:
    """Return a row of lower and a row of upper bounds, with a column for each element of `constraint_values`."""
    blocks = [np.empty((2, 0))]
    for constraint, values in zip(constraints, constraint_values):
        try:
            blocks.append([np.broadcast_to(bound, values.shape) for bound in (constraint.lb, constraint.ub)])
        except ValueError:
            raise ValueError(
                f"A constraint's lb and ub must be scalars or have as many values as its function ({values.size}), "
                f"got lb={constraint.lb!r:.80} and ub={constraint.ub!r:.80}."
            ) from None
    lower, upper = np.hstack(blocks).astype(float)
    if (lower > upper).any():
        raise ValueError(
            f"A constraint's lb must be at most its ub, got lb={lower!s:.80} and ub={upper!s:.80}. "
            "Swap the reversed bounds."
        )
    return np.array([np.fmax(lower, -np.inf), np.fmin(upper, np.inf)])


def _to_named_bounds(constraint_bounds: Array) -> dict[str, tuple[float | None, float | None]]:
    """Convert `constraint_bounds` for `OptimizationConfig`: the name is the column index, and None is no bound."""
    named_bounds = {}
    for index, (lower, upper) in enumerate(constraint_bounds.T.tolist()):
        named_bounds[str(index)] = (lower if lower > -np.inf else None, upper if upper < np.inf else None)
    return named_bounds
