"""The convergence test of the SciPy method: first-order optimality, estimated from the evaluated points.

A population that has collapsed need not be at a minimum, so its spread is no criterion. The test costs no evaluation.
"""

import math
from collections import deque

import numpy as np
from scipy.optimize import nnls

from pymoo_bio.core.points import Array

_MAX_STORED_NUMBERS = 4_000_000  # older batches are dropped
_CURVATURE_POINTS_PER_VARIABLE = 10
_CURVATURE_FACTOR = 10  # the median residual of a linear fit underestimates the curvature by about this factor


class ConvergenceTest:
    """Stores the latest evaluations, and tests whether a point satisfies the Karush-Kuhn-Tucker conditions.

    `bounds` has shape (2, n_var), and `constraint_bounds` (2, n_constraints). Row 0 has the lower bounds.
    Each variable is measured relative to its absolute value, or to its `min_scales` if that is larger.
    """

    def __init__(self, bounds: Array, constraint_bounds: Array, min_scales: Array, tolerance: float) -> None:
        self._bounds = bounds
        self._constraint_bounds = constraint_bounds
        self._min_scales = min_scales
        self._tolerance = tolerance
        self._batches: deque[Array] = deque()
        self._stored_number_count = 0

    def record(self, X: Array, outputs: Array) -> None:
        """Store a batch. `outputs` has a column for the objective, and then one per constraint."""
        self._batches.append(np.hstack([X, outputs]))
        self._stored_number_count += self._batches[-1].size
        while self._stored_number_count > _MAX_STORED_NUMBERS and len(self._batches) > 1:
            self._stored_number_count -= self._batches.popleft().size

    @np.errstate(all="ignore")  # a value that overflows fails the comparisons
    def is_converged(self, x: Array, outputs: Array) -> bool:
        """Return whether the feasible point `x` with `outputs` is stationary, or False if it has too few neighbours."""
        if not np.isfinite(outputs[0]):
            return False
        is_free = self._bounds[0] < self._bounds[1]
        if not is_free.any():
            return True
        scales = np.maximum(np.abs(x), self._min_scales)
        gradient_tolerance = math.sqrt(self._tolerance)  # at unit curvature, the objective's error is its square
        is_finite_output = np.isfinite(outputs)  # an infinite constraint value is inactive
        steps, changes = self._compute_differences(x, outputs, scales, is_finite_output)
        if len(steps) < is_free.sum():
            return False
        fit = _LinearFit(steps[:, is_free], changes)
        if fit.resolutions.max() > gradient_tolerance or not np.isfinite(fit.gradients).all():
            return False

        gradient = fit.gradients[:, 0]
        jacobian = fit.gradients[:, 1:]
        constraint_bounds = self._constraint_bounds[:, is_finite_output[1:]]
        slacks = (outputs[is_finite_output][1:] - constraint_bounds) * [[1], [-1]]
        gradient_norms = np.linalg.norm(jacobian, axis=0)
        is_equality = constraint_bounds[0] == constraint_bounds[1]
        if (slacks < -gradient_tolerance * gradient_norms).any():  # `catol` is too large for an equality's unit
            return False
        is_active = (slacks <= self._tolerance * gradient_norms) | is_equality
        is_at_bound = (np.abs(x - self._bounds) <= self._tolerance * scales)[:, is_free]

        # The Lagrangian is the objective minus the active constraints and bounds times their multipliers.
        constraint_signs = _create_sign_matrix(is_active)
        normals = np.hstack([jacobian @ constraint_signs, _create_sign_matrix(is_at_bound)])
        multipliers = nnls(normals, gradient)[0] if normals.size else np.empty(0)
        optimality = np.abs(gradient - normals @ multipliers)
        output_weights = np.append(1.0, -constraint_signs @ multipliers[: constraint_signs.shape[1]])
        errors, curvature = fit.estimate_errors(output_weights)
        has_certain_sign = errors < np.abs(fit.gradients @ output_weights)
        errors[is_at_bound.any(axis=0) & has_certain_sign] = 0.0  # at a bound, only the gradient's sign matters

        has_small_gradient = optimality + errors <= gradient_tolerance * np.maximum(np.abs(gradient), 1.0)
        # This second condition does not depend on the objective's unit.
        is_near_optimum = optimality <= _CURVATURE_FACTOR * self._tolerance * (curvature + np.abs(gradient))
        return bool((has_small_gradient & is_near_optimum).all())

    def _compute_differences(
        self, x: Array, outputs: Array, scales: Array, is_finite_output: Array
    ) -> tuple[Array, Array]:
        """Return the scaled steps from `x` to its neighbours, nearest first, and the changes of the finite outputs."""
        X, all_outputs = np.hsplit(np.vstack(self._batches), [len(x)])
        steps = (X - x) / scales
        changes = all_outputs[:, is_finite_output] - outputs[is_finite_output]
        distances = np.linalg.norm(steps, axis=1)
        is_neighbor = (distances >= _compute_min_distance(outputs[0])) & (np.abs(steps).max(axis=1) <= 1)
        order = np.argsort(distances)
        is_usable = is_neighbor & np.isfinite(changes).all(axis=1)
        rows = order[is_usable[order]]
        return steps[rows], changes[rows]


class _LinearFit:
    """The `gradients` of several outputs at a point, with a column per output, by weighted least squares.

    The error of a linear model grows with the squared distance, so each row is divided by that. `resolutions` has, for
    each variable, the gradient's error at unit curvature. It is infinite if the steps do not span all variables.
    """

    def __init__(self, steps: Array, changes: Array) -> None:
        weights = np.linalg.norm(steps, axis=1, keepdims=True) ** -2
        design_matrix = steps * weights
        targets = changes * weights
        variable_count = steps.shape[1]
        self._inverse = np.linalg.pinv(design_matrix)
        self.gradients = self._inverse @ targets
        self._residuals = targets - design_matrix @ self.gradients
        has_full_rank = np.allclose(self._inverse @ design_matrix, np.eye(variable_count), atol=1e-3)
        self.resolutions = np.abs(self._inverse).sum(axis=1) if has_full_rank else np.full(variable_count, np.inf)

    def estimate_errors(self, output_weights: Array) -> tuple[Array, float]:
        """Estimate the error of each gradient element, and the curvature, of a weighted sum of the outputs."""
        residuals = np.abs(self._residuals @ output_weights)
        nearest_count = _CURVATURE_POINTS_PER_VARIABLE * len(self._inverse)
        return np.abs(self._inverse) @ residuals, float(np.median(residuals[:nearest_count]))


def _compute_min_distance(objective: float) -> float:
    """Return the step size below which the rounding error of `objective` dominates a difference quotient."""
    return 0.25 * math.sqrt(np.finfo(float).eps * max(abs(objective), 1.0))


def _create_sign_matrix(is_active: Array) -> Array:
    """Return a unit column for each active lower bound (row 0 of `is_active`), and a negative one per upper bound."""
    is_upper, indices = is_active.nonzero()
    matrix = np.zeros((is_active.shape[1], len(indices)))
    matrix[indices, np.arange(len(indices))] = 1 - 2 * is_upper
    return matrix
