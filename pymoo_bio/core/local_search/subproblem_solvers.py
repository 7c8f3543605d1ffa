"""SciPy's local optimizers, adapted for subproblems on surrogate models, which cost no evaluations."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from pymoo_bio.core.points import Array

_MAX_SLSQP_VARIABLES = 60
"""The largest subproblem that SLSQP solves, since its time is cubic in the number of variables."""

_PENALTY_PARAMETERS = (3.0, 10.0, 30.0)
"""The penalty of each outer iteration of the augmented Lagrangian method. They assume gradient norms near 1."""

_MAX_INNER_EVALUATIONS = 15
"""L-BFGS-B's `maxfun` in each outer iteration."""

_INNER_TOLERANCE = 1e-4
"""L-BFGS-B's `ftol` in each outer iteration."""


class LinearStepConstraints(NamedTuple):
    """The linear constraints `low <= coefficients @ t <= high` on a step t."""

    coefficients: Array
    lower: Array
    upper: Array

    def project_onto_axes(self, axes: Array) -> LinearStepConstraints:
        """Return the constraints on a step along the rows of `axes`, with coefficients normalized to unit length.

        Constraints that no such step affects are omitted.
        """
        coefficients = self.coefficients @ axes.T
        norms = np.linalg.norm(coefficients, axis=1)
        is_affected = norms > 0
        norms = norms[is_affected]
        return LinearStepConstraints(
            coefficients[is_affected] / norms[:, None], self.lower[is_affected] / norms, self.upper[is_affected] / norms
        )

    def compute_violations(self, t: Array) -> tuple[Array, Array]:
        """Return the signed violation of each constraint by the step `t`, and the Jacobian of these violations."""
        values = self.coefficients @ t
        is_active = (values <= self.lower) | (values >= self.upper)
        return values - values.clip(self.lower, self.upper), self.coefficients * is_active[:, None]

    def to_slsqp_constraints(self) -> list[dict[str, Any]]:
        """Convert to SciPy's constraint dictionaries. An equality is assumed to have the bound 0."""
        is_equality = self.lower == self.upper
        A_eq = self.coefficients[is_equality]
        A_ineq = np.vstack([self.coefficients[~is_equality], -self.coefficients[~is_equality]])
        slacks_at_zero = np.concatenate([-self.lower[~is_equality], self.upper[~is_equality]])
        constraints = []
        if len(A_eq):
            constraints.append({"type": "eq", "fun": lambda t: A_eq @ t, "jac": lambda t: A_eq})
        if len(A_ineq):
            constraints.append({"type": "ineq", "fun": lambda t: slacks_at_zero + A_ineq @ t, "jac": lambda t: A_ineq})
        return constraints


def minimize_slsqp(objective: Callable[[Array], object], start: Array, **arguments: object) -> Array:
    """Return SLSQP's final iterate, without SciPy's warning of a step that exceeds a bound by a rounding error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return minimize(objective, start, method="SLSQP", **arguments).x


def minimize_constrained(
    objective: Callable[[Array], Any],
    start: Array,
    bounds: Array,
    constraints: list[dict[str, Any]],
    options: dict[str, float],
) -> Array:
    """Return a local minimizer of `objective`, which returns its value and gradient.

    `bounds` has the shape (variables, 2), and `constraints` and `options` are those of SciPy's SLSQP. With more than
    `_MAX_SLSQP_VARIABLES` variables, the result is less accurate and `options` is ignored.
    """
    if len(start) <= _MAX_SLSQP_VARIABLES:
        return minimize_slsqp(objective, start, jac=True, bounds=bounds, constraints=constraints, options=options)
    return _minimize_augmented_lagrangian(objective, start, bounds, constraints)


def _minimize_augmented_lagrangian(
    objective: Callable[[Array], Any], start: Array, bounds: Array, constraints: list[dict[str, Any]]
) -> Array:
    """Run L-BFGS-B on an augmented Lagrangian (Nocedal and Wright 2006, chapter 17)."""
    multipliers = [np.zeros(len(constraint["fun"](start))) for constraint in constraints]

    def estimate_multipliers(t: Array, penalty: float) -> list[Array]:
        """Return the first-order update of `multipliers` at `t`."""
        estimates = []
        for multiplier, constraint in zip(multipliers, constraints):
            estimate = multiplier - penalty * constraint["fun"](t)
            estimates.append(estimate if constraint["type"] == "eq" else np.maximum(estimate, 0))
        return estimates

    def compute_lagrangian(t: Array, penalty: float) -> tuple[float, Array]:
        value, gradient = objective(t)
        for estimate, constraint in zip(estimate_multipliers(t, penalty), constraints):
            value = value + estimate @ estimate / (2 * penalty)
            gradient = gradient - estimate @ constraint["jac"](t)
        return value, gradient

    t = start
    penalties = _PENALTY_PARAMETERS if constraints else _PENALTY_PARAMETERS[:1]
    for penalty in penalties:
        t = minimize(
            compute_lagrangian,
            t,
            args=(penalty,),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(*bounds.T),
            options={"maxfun": _MAX_INNER_EVALUATIONS, "ftol": _INNER_TOLERANCE},
        ).x
        multipliers = estimate_multipliers(t, penalty)
    return t


def solve_minimax(
    objectives: Callable[[Array], tuple[Array, Array]],
    start: Array,
    bounds: Array,
    constraints: list[dict[str, Any]],
    options: dict[str, float],
) -> Array:
    """Return a local minimizer of the maximum of smooth functions. `objectives` returns their values and Jacobian.

    Several functions are minimized in epigraph form: their upper bound is appended to t as one more variable. The other
    arguments are those of `minimize_constrained`.
    """
    initial_values, _ = objectives(start)
    if len(initial_values) == 1:

        def compute_single_objective(t: Array) -> tuple[float, Array]:
            values, jacobian = objectives(t)
            return values[0], jacobian[0]

        return minimize_constrained(compute_single_objective, start, bounds, constraints, options)

    epigraph_constraint = {
        "type": "ineq",
        "fun": lambda t: t[-1] - objectives(t[:-1])[0],
        "jac": lambda t: np.column_stack([-objectives(t[:-1])[1], np.ones(len(initial_values))]),
    }
    epigraph_gradient = np.append(np.zeros(len(start)), 1.0)
    solution = minimize_constrained(
        lambda t: (t[-1], epigraph_gradient),
        np.append(start, initial_values.max()),
        np.vstack([bounds, [-np.inf, np.inf]]),
        [epigraph_constraint, *map(_add_epigraph_variable, constraints)],
        options,
    )
    return solution[:-1]


def _add_epigraph_variable(constraint: dict[str, Any]) -> dict[str, Any]:
    """Return `constraint` as a function of one more variable, on which it does not depend."""
    function = constraint["fun"]
    jacobian = constraint["jac"]
    return constraint | {
        "fun": lambda t: function(t[:-1]),
        "jac": lambda t: np.pad(jacobian(t[:-1]), [(0, 0), (0, 1)]),
    }
