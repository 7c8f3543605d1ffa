"""The local search of `polish=True`, extended by feasibility restoration, parallel gradients and a precise pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from pymoo_bio.core.local_search.slsqp import SlsqpLocalSearch, is_significant_improvement, to_cache_key
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box

_MAX_SLSQP_VARIABLES = 100
"""With more variables and no constraints, L-BFGS-B replaces SLSQP."""

_CENTRAL_DIFFERENCE_STEP = 2e-7
"""The largest step of a central difference, in box widths."""

_HIGH_PRECISION_MARGIN = 1e-15
"""The constraint margin at the start of the high-precision passes, in box widths."""

_MAX_MARGIN = 1e-8
"""The limit up to which the constraint margin grows after passes that end infeasible, in box widths."""

_MAX_RESTART_VIOLATION = 1e-3
"""A pass restarts from an infeasible iterate only if that is within this many box widths of each constraint."""

_MAX_INFEASIBLE_RESTARTS = 3

_RESTORATION_RADIUS = 0.02
"""Feasibility restoration considers the constraints within this many box widths of the iterate."""

_RESTORATION_STEP_FACTORS = np.array([1.2, 3.0, 10.0, 40.0])
"""The lengths of the restoration steps, as multiples of the distance to the feasible region."""


class _Iterate(NamedTuple):
    """An iterate of the solver, with its linearized constraints."""

    u: Array
    outputs: Array

    constraint_normals: Array
    """The unit gradient of each constraint, as rows."""

    constraint_distances: Array
    """The signed distance to each constraint's boundary in box widths, which is positive if it is violated."""


class RefinedSlsqpLocalSearch(SlsqpLocalSearch):
    """A local search that also recovers from small violations, uses idle workers, and converges to full precision.

    Once it is feasible, it continues with further passes only while it `has_incumbent`.

    Attributes
    ----------
    incumbent : Points
        The best point of the whole run. The caller keeps it up to date.
    is_high_precision : bool
        Whether passes use central differences and a narrower constraint margin.
    """

    def __init__(self, start: Points, box: Box, n_workers: int) -> None:
        # The slightly infeasible end of the previous pass, if the next pass starts there. `_start_pass` reads it.
        self._infeasible_restart: Points | None = None
        super().__init__(start, box)
        self.max_iterations = 150
        self.max_passes = 12
        self.n_workers = n_workers
        self.incumbent = start
        self.is_high_precision = False
        self._infeasible_restart_count = 0
        self._speculative_outputs: dict[bytes, Array] = {}

    @property
    def has_incumbent(self) -> bool:
        """Whether `incumbent` is no significant improvement on `best_point`."""
        return not is_significant_improvement(self.incumbent, self.best_point)

    def propose_restoration_points(self) -> Array | None:
        """Return points along a direction from the latest iterate into the feasible region.

        They are needed since SLSQP stays just outside non-smooth constraints. The result is None if the iterate is not
        slightly infeasible, if it could not improve the incumbent, or if there is no such direction.
        """
        if not self._jacobian_cache:
            return None
        iterate = self._get_latest_iterate()
        distances = iterate.constraint_distances
        can_improve = self.incumbent.cv[0] > 0 or iterate.outputs[0] < self.incumbent.f[0]
        if not (can_improve and 0 < distances.max(initial=0) < _RESTORATION_RADIUS):
            return None
        direction = compute_inward_direction(iterate.constraint_normals[distances > -_RESTORATION_RADIUS])
        if direction is None:
            return None
        steps = distances.max() * _RESTORATION_STEP_FACTORS[:, None] * direction
        return np.array([self._to_position(iterate.u + step) for step in steps])

    def _get_latest_iterate(self) -> _Iterate:
        key = next(reversed(self._jacobian_cache))
        outputs = self._output_cache[key]
        constraint_jacobian = self._jacobian_cache[key][1:]
        norms = np.linalg.norm(constraint_jacobian, axis=1) + 1e-300
        return _Iterate(np.frombuffer(key), outputs, constraint_jacobian / norms[:, None], outputs[1:] / norms)

    def _prepare_next_pass(self) -> bool:
        if not self._has_called_solver:
            return False
        self._infeasible_restart = self._find_infeasible_restart()
        if self._infeasible_restart is not None:
            self._infeasible_restart_count += 1
            self.constraint_margin = min(100 * self.constraint_margin, _MAX_MARGIN)
            return True
        has_converged = len(self._jacobian_cache) < self.max_iterations
        if self.has_incumbent and has_converged and not self.is_high_precision and self.best_point.cv[0] == 0:
            self.is_high_precision = True
            self.constraint_margin = _HIGH_PRECISION_MARGIN
            self._infeasible_restart_count = 0
            return True
        has_improved = is_significant_improvement(self.best_point, self._origin)
        return has_improved and (self.has_incumbent or self.best_point.cv[0] > 0)

    def _find_infeasible_restart(self) -> Points | None:
        """Return SLSQP's last iterate, if that is slightly infeasible and has a better objective than the incumbent."""
        if self._infeasible_restart_count >= _MAX_INFEASIBLE_RESTARTS:
            return None
        iterate = self._get_latest_iterate()
        if not 0 < iterate.constraint_distances.max(initial=0) < _MAX_RESTART_VIOLATION:
            return None
        outputs = iterate.outputs
        if self.best_point.cv[0] > 0 or outputs[0] > self.incumbent.f[0] - 1e-12 * abs(self.incumbent.f[0]):
            return None
        return Points.from_results(self._to_position(iterate.u)[None], outputs[:1], outputs[None, 1:])

    def _start_pass(self) -> None:
        super()._start_pass()
        self._origin = self._infeasible_restart or self.best_point
        self._output_count_at_last_jacobian = 0

    def _compute_margins(self, constraint_jacobian: Array, constraint_values: Array, bounds: Bounds) -> Array:
        """Return the margins, with 0 for a constraint that holds only on the bounds, and so has no interior."""
        min_changes = np.minimum(constraint_jacobian * bounds.lb, constraint_jacobian * bounds.ub).sum(axis=1)
        has_no_interior = np.abs(constraint_values + min_changes) < 1e-6 * np.linalg.norm(constraint_jacobian, axis=1)
        return np.where(has_no_interior, 0.0, super()._compute_margins(constraint_jacobian, constraint_values, bounds))

    def _to_position(self, u: Array) -> Array:
        """Convert the offsets `u` to a point. Values within a rounding error of a bound are set to that bound."""
        box = self.box
        x = super()._to_position(u)
        tolerances = 1e-14 * np.minimum(box.nonzero_width, np.abs(x) + np.abs(self._origin.X[0]))
        is_at_lower = x - box.lower < tolerances
        is_at_upper = box.upper - x < tolerances
        return np.where(is_at_lower, box.lower, np.where(is_at_upper, box.upper, x))

    def _call_solver(self, objective: Callable[[Array], float], u0: Array, **arguments: object) -> None:
        if len(u0) <= _MAX_SLSQP_VARIABLES or arguments["constraints"]:
            super()._call_solver(objective, u0, **arguments)
            return
        options = {"ftol": 0.0, "gtol": 0.0}
        minimize(objective, u0, jac=arguments["jac"], bounds=arguments["bounds"], method="L-BFGS-B", options=options)

    def _abort_if_noisy(self, repeated_objective: float) -> None:
        """Do nothing: the origin's result comes from the archive, and Menagerie has its own test for noise."""

    def _evaluate_trial_point(self, u: Array) -> Array:
        """Return the outputs at `u`. Idle workers evaluate its finite differences too, in case the step is accepted."""
        is_first_line_search_trial = len(self._output_cache) == self._output_count_at_last_jacobian
        fits_in_one_round = len(self.free_columns) < self.n_workers
        if self.n_workers == 1 or self.is_high_precision or not (is_first_line_search_trial or fits_in_one_round):
            return super()._evaluate_trial_point(u)
        x = self._to_position(u)
        perturbed_X = self._create_coordinate_perturbations(x, self._perturb_free_variables(x))
        outputs = self._evaluate_outputs(np.vstack([x, perturbed_X]))
        self._speculative_outputs = {to_cache_key(u): outputs[1:]}
        return outputs[0]

    def _estimate_jacobian(self, u: Array) -> Array:
        key = to_cache_key(u)
        if key in self._speculative_outputs and key in self._output_cache:
            jacobian = self._compute_difference_quotients(u, self._speculative_outputs[key])
        elif self.is_high_precision:
            jacobian = self._estimate_jacobian_by_central_differences(u)
        else:
            jacobian = super()._estimate_jacobian(u)
        self._speculative_outputs = {}
        self._output_count_at_last_jacobian = len(self._output_cache)
        return jacobian

    def _estimate_jacobian_by_central_differences(self, u: Array) -> Array:
        columns = self.free_columns
        x = self._to_position(u)
        values = x[columns]
        widths = self.box.nonzero_width[columns]
        steps = _CENTRAL_DIFFERENCE_STEP * np.minimum(widths, 1e3 * np.abs(values) + 1e-6 * widths)
        forward_values = np.minimum(values + steps, self.box.upper[columns])
        backward_values = np.maximum(values - steps, self.box.lower[columns])
        forward_X = self._create_coordinate_perturbations(x, forward_values)
        backward_X = self._create_coordinate_perturbations(x, backward_values)
        outputs = self._evaluate_outputs(np.vstack([x, forward_X, backward_X]))
        self._output_cache.setdefault(to_cache_key(u), outputs[0])
        forward_outputs, backward_outputs = np.split(outputs[1:], 2)
        return (forward_outputs - backward_outputs).T * (widths / (forward_values - backward_values))


def compute_inward_direction(normals: Array) -> Array | None:
    """Return the shortest step d with `normals @ d <= -1`, by Lawson and Hanson's least-distance programming.

    The result is None if there is no such step, as between the two sides of an equality.
    """
    matrix = np.vstack([-normals.T, np.ones(len(normals))])
    right_hand_side = np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        residual = matrix @ nnls(matrix, right_hand_side)[0] - right_hand_side
    except RuntimeError, ValueError:  # NNLS has not converged, or its input has overflowed.
        return None
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-8 else None
