"""The local search for a fit, which uses the individual residuals."""

import numpy as np
from scipy.optimize import least_squares

from pymoo_bio.core.local_search.slsqp import to_cache_key
from pymoo_bio.core.menagerie.components.slsqp_refinement import RefinedSlsqpLocalSearch
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box

_RELATIVE_DIFFERENCE_STEP = 2e-4
"""The finite-difference step, relative to a variable's magnitude. It is long enough for outputs of six digits."""

_INITIAL_RADIUS = 0.2
"""The initial trust-region radius, in box widths."""

_F_TOLERANCE = 1e-8
"""The relative change of the sum of squares at which the solver stops."""

_VIOLATION_WEIGHT = 100.0
"""The residual of a constraint that is violated by one box width, relative to the norm of the initial residuals."""

_MAX_RESIDUAL_MAGNITUDE = 1e50


class LeastSquaresLocalSearch(RefinedSlsqpLocalSearch):
    """A local search whose first pass is SciPy's `least_squares`, with constraint violations as further residuals.

    If its solution is as good as the incumbent, or is infeasible with a better objective, passes of SLSQP follow. They
    refine the solution to full precision and make it feasible.

    In the first pass, the terms of a point are its residuals followed by its constraints.
    """

    def __init__(self, start: Points, box: Box, n_workers: int, optimization_config: OptimizationConfig) -> None:
        super().__init__(start, box, n_workers)
        self._optimization_config = optimization_config
        self._least_squares_solution = start

    def _run_pass(self) -> None:
        if self._pass_count:
            super()._run_pass()
        else:
            self._run_least_squares()

    def _run_least_squares(self) -> None:
        n_var = len(self.free_columns)
        n_residuals = self._optimization_config.n_residuals
        u0 = np.zeros(n_var)
        initial_terms = self._get_terms(u0)
        if not np.isfinite(initial_terms).all():
            return
        gradient_norms = np.linalg.norm(self._get_term_jacobian(u0), axis=1)
        self.has_usable_gradient = bool(gradient_norms[:n_residuals].any())

        is_residual = np.arange(len(initial_terms)) < n_residuals
        residual_norm = np.linalg.norm(initial_terms[:n_residuals])
        constraint_norms = gradient_norms[n_residuals:]
        weights = np.ones(len(initial_terms))
        weights[n_residuals:] = (
            _VIOLATION_WEIGHT * residual_norm / np.where(constraint_norms > 0, constraint_norms, np.inf)
        )

        def compute_active_weights(u: Array) -> Array:
            """Return `weights`, with 0 for the constraints that hold at `u`."""
            return weights * (is_residual | (self._get_terms(u) > 0))

        # SciPy's initial radius is the norm of the initial point, so its variables are t = u + shift.
        shift = np.full(n_var, _INITIAL_RADIUS / np.sqrt(n_var))
        lower, upper = self._compute_offset_bounds()
        result = least_squares(
            lambda t: compute_active_weights(t - shift) * self._get_terms(t - shift),
            shift,
            jac=lambda t: compute_active_weights(t - shift)[:, None] * self._get_term_jacobian(t - shift),
            bounds=(lower + shift, upper + shift),
            ftol=_F_TOLERANCE,
            xtol=1e-14,
            gtol=1e-15,
        )

        u = result.x - shift
        terms = self._get_terms(u)[None]
        chi_square = np.square(terms[:, :n_residuals]).sum(axis=1)
        constraints = terms[:, n_residuals:] if len(constraint_norms) else None
        self._least_squares_solution = Points.from_results(self._to_position(u)[None], chi_square, constraints)

    def _prepare_next_pass(self) -> bool:
        if self._pass_count > 1:
            return super()._prepare_next_pass()
        solution = self._least_squares_solution
        is_infeasible = solution.cv[0] > 0
        self._infeasible_restart = solution if is_infeasible else None
        return self.has_incumbent or (is_infeasible and solution.f[0] < self.incumbent.f[0])

    def _get_terms(self, u: Array) -> Array:
        """Return the terms at `u`, from the cache or by evaluation."""
        key = to_cache_key(u)
        if key not in self._output_cache:
            self._output_cache[key] = self._evaluate_terms(self._to_position(u)[None])[0]
        return self._output_cache[key]

    def _get_term_jacobian(self, u: Array) -> Array:
        """Return the Jacobian of the terms at `u`. Derivatives whose finite difference fails are 0."""
        key = b"jacobian" + to_cache_key(u)  # `_jacobian_cache` is only for the outputs of SLSQP's iterates.
        if key not in self._output_cache:
            x = self._to_position(u)
            perturbed_values = self._perturb_free_variables(x, _RELATIVE_DIFFERENCE_STEP)
            perturbed_terms = self._evaluate_terms(self._create_coordinate_perturbations(x, perturbed_values))
            differences = perturbed_terms - self._get_terms(u)
            steps = perturbed_values - x[self.free_columns]
            jacobian = differences.T * (self.box.nonzero_width[self.free_columns] / steps)
            self._output_cache[key] = np.where(np.isfinite(jacobian), jacobian, 0.0)
        return self._output_cache[key]

    def _evaluate_terms(self, X: Array) -> Array:
        """Evaluate the batch `X`, and return one row of terms per point. A failed point has NaN residuals."""
        points = self._evaluate_points(X)
        residuals = np.full((len(X), self._optimization_config.n_residuals), np.nan)
        if points.outputs is not None:
            for row in points.is_successful.nonzero()[0]:
                residuals[row] = self._optimization_config.compute_residuals(points.outputs[row])
        terms = residuals if points.constraints is None else np.hstack([residuals, points.constraints])
        return terms.clip(-_MAX_RESIDUAL_MAGNITUDE, _MAX_RESIDUAL_MAGNITUDE)
