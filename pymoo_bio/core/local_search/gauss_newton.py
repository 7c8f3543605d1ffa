"""Least squares on a model, within bounds and a Euclidean trust region. SciPy's solvers support only the bounds."""

from collections.abc import Callable

import numpy as np

from pymoo_bio.core.points import Array

_MAX_ITERATIONS = 12

_BACKTRACKING_FACTOR = 0.4
"""The factor by which the line search shortens a step that does not reduce the sum of squares."""

_MAX_LINE_SEARCH_TRIALS = 4

_MIN_RELATIVE_IMPROVEMENT = 1e-6
"""The solver stops after an iteration that reduces the sum of squares by less than this fraction."""

_MIN_DAMPING = 1e-18
"""The initial Levenberg-Marquardt parameter, relative to the largest squared singular value of the Jacobian."""

_MAX_STEP_TO_RADIUS_RATIO = 1.02
"""A damped step is accepted if its norm is at most this multiple of the radius."""


def solve_bounded_least_squares(
    linearize: Callable[[Array], tuple[Array, Array]], lower: Array, upper: Array, radius: float
) -> Array:
    """Minimize a sum of squares over `lower <= t <= upper` and `|t| <= radius`, by Gauss-Newton steps from t = 0.

    `linearize(t)` returns the residuals at t and their Jacobian.
    """
    t = np.zeros(len(lower))
    residuals, jacobian = linearize(t)
    for _ in range(_MAX_ITERATIONS):
        previous_cost = residuals @ residuals
        residuals_at_zero = residuals - jacobian @ t  # By the linearization at t.
        trial = compute_gauss_newton_step(jacobian, residuals_at_zero, lower, upper, radius)
        for _ in range(_MAX_LINE_SEARCH_TRIALS):
            residuals, jacobian = linearize(trial)
            if residuals @ residuals < previous_cost:
                break
            trial = t + _BACKTRACKING_FACTOR * (trial - t)
        else:
            return t
        t = trial
        if residuals @ residuals > (1 - _MIN_RELATIVE_IMPROVEMENT) * previous_cost:
            break
    return t


def compute_gauss_newton_step(jacobian: Array, residuals: Array, lower: Array, upper: Array, radius: float) -> Array:
    """Minimize `|residuals + jacobian @ step|` over `lower <= step <= upper` and `|step| <= radius`.

    This is an active-set heuristic: it fixes the first variable that crosses a bound, and solves again for the rest.
    """
    step = np.zeros(len(lower))
    gradient = residuals @ jacobian
    is_blocked = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    is_free = ~is_blocked
    while is_free.any():
        fixed_step = step[~is_free]
        remaining_radius = np.sqrt(max(radius**2 - float(fixed_step @ fixed_step), 0.0))
        remaining_residuals = residuals + jacobian[:, ~is_free] @ fixed_step
        step[is_free] = _compute_damped_step(jacobian[:, is_free], remaining_residuals, remaining_radius)
        clipped_step = step.clip(lower, upper)
        clipped_indices = np.flatnonzero(step != clipped_step)
        if not len(clipped_indices):
            break
        fractions_within_bounds = clipped_step[clipped_indices] / step[clipped_indices]
        blocking_index = clipped_indices[fractions_within_bounds.argmin()]
        step[blocking_index] = clipped_step[blocking_index]
        is_free[blocking_index] = False
    return step


def _compute_damped_step(jacobian: Array, residuals: Array, radius: float) -> Array:
    """Compute the Levenberg-Marquardt step whose norm is at most about `radius` (Moré 1978, section 5)."""
    U, singular_values, Vt = np.linalg.svd(jacobian, full_matrices=False)
    max_singular_value = singular_values[0]
    if not (max_singular_value > 0 and radius > 0):
        return np.zeros(jacobian.shape[1])
    # The normal equations in the basis of the right singular vectors, divided by their largest eigenvalue.
    relative_singular_values = singular_values / max_singular_value
    eigenvalues = np.square(relative_singular_values)
    negative_gradient = -(residuals @ U) / max_singular_value * relative_singular_values
    damping = _MIN_DAMPING
    while True:
        step = negative_gradient / (eigenvalues + damping)
        step_norm = np.linalg.norm(step)
        if not step_norm > _MAX_STEP_TO_RADIUS_RATIO * radius:  # NaN ends the loop too.
            return step @ Vt
        damping += (step_norm / radius - 1) / (np.square(step / step_norm) / (eigenvalues + damping)).sum()
