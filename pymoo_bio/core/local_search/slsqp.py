"""A local search by SciPy's SLSQP, which evaluates the finite differences of each gradient as one batch.

The solver's variables `u` are the offsets of the free variables from the origin of the current pass, in box widths.
The outputs of a point are its objective, followed by its constraints.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box

BatchEvaluator = Callable[[Array], Points]

_RELATIVE_DIFFERENCE_STEP = 1.5e-8
"""The finite-difference step, relative to a variable's magnitude. It is the square root of the machine epsilon."""

_CONSTRAINT_MARGIN = 1e-12
"""The distance by which constraints are tightened, in box widths, since SLSQP converges to them from either side."""

_MAX_PASSES = 5

_TINY_STEP_SIZE = 1e-9
"""A step is tiny if it changes no variable by this many box widths."""

_MAX_TINY_STEPS = 2
"""A pass ends after more tiny steps than this, since noise then dominates the gradients."""

_MAX_FAILED_EVALUATIONS = 8
"""A pass ends after more trial points with non-finite outputs than this."""

_FAILURE_PENALTY = 1e10
"""The relative increase of the outputs that replaces NaN, so that the line search backtracks."""


class _AbortPass(Exception):
    """Ends the current pass, in which SLSQP can make no further progress."""


class SlsqpLocalSearch:
    """A local search by SLSQP from the point `start`.

    A pass is one call of the solver. Each pass rescales the problem at the best point so far, and passes repeat while
    they improve that point significantly.

    Attributes
    ----------
    best_point : Points
        The best evaluated point.
    free_columns : Array
        The indices of the variables that the search changes: the real ones with a non-zero range.
    has_zero_gradient : Array
        A mask of the variables that affect no output at `start`.
    has_usable_gradient : bool
        Whether the objective had a gradient to follow. It is false for noise, plateaus and NaN.
    """

    def __init__(self, start: Points, box: Box) -> None:
        self.box = box
        self.best_point = start
        self.free_columns = (~box.is_integer & (box.width > 0)).nonzero()[0]
        self.has_zero_gradient = np.zeros(box.n_var, bool)
        self.has_usable_gradient = False
        self.constraint_margin = _CONSTRAINT_MARGIN
        self.max_passes = _MAX_PASSES
        # The time of an iteration is cubic in the number of variables.
        self.max_iterations = int(np.clip(3000 // max(len(self.free_columns), 1), 10, 100))
        self._pass_count = 0
        self._start_pass()

    def __copy__(self) -> SlsqpLocalSearch:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        clone._output_cache = dict(self._output_cache)
        clone._jacobian_cache = dict(self._jacobian_cache)
        return clone

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_evaluator": None}

    def run(self, evaluator: BatchEvaluator) -> None:
        """Run all passes, and call `evaluator` with each batch.

        A second call, or a call on a copy, replays the current pass from the caches and then continues.
        """
        self._evaluator = evaluator
        while len(self.free_columns) and self._pass_count < self.max_passes:
            with suppress(_AbortPass):
                self._run_pass()
            self._pass_count += 1
            if not self._prepare_next_pass():
                return
            self._start_pass()

    def _prepare_next_pass(self) -> bool:
        """Return whether another pass is needed. A subclass also adjusts its settings for that pass here."""
        return self._has_called_solver and is_significant_improvement(self.best_point, self._origin)

    def _start_pass(self) -> None:
        self._origin = self.best_point
        self._output_cache: dict[bytes, Array] = {}
        self._jacobian_cache: dict[bytes, Array] = {}
        self._failure_count = 0
        self._tiny_step_count = 0
        self._has_called_solver = False

    def _run_pass(self) -> None:
        """Call the solver, with each output divided by the norm of its gradient at the origin."""
        u0 = np.zeros(len(self.free_columns))
        gradient_norms = np.linalg.norm(self._get_jacobian(u0), axis=1)
        if not gradient_norms.any() or not np.isfinite(gradient_norms).all():
            raise _AbortPass
        self._has_called_solver = True
        self.has_usable_gradient |= bool(gradient_norms[0])

        scales = 1 / np.where(gradient_norms > 0, gradient_norms, 1.0)
        objective_scale = scales[0]
        constraint_scales = -scales[1:]  # SciPy's constraints are feasible where they are non-negative.
        bounds = Bounds(*self._compute_offset_bounds())
        margins = self._compute_margins(self._get_jacobian(u0)[1:], self._get_outputs(u0)[1:], bounds)
        inequalities = {
            "type": "ineq",
            "fun": lambda u: self._get_outputs(u)[1:] * constraint_scales - margins,
            "jac": lambda u: self._get_jacobian(u)[1:] * constraint_scales[:, None],
        }
        self._call_solver(
            lambda u: self._get_outputs(u)[0] * objective_scale,
            u0,
            jac=lambda u: self._get_jacobian(u)[0] * objective_scale,
            bounds=bounds,
            constraints=[inequalities] if len(constraint_scales) else [],
        )

    def _compute_offset_bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `u`."""
        columns = self.free_columns
        origin = self._origin.X[0, columns]
        widths = self.box.nonzero_width[columns]
        return (self.box.lower[columns] - origin) / widths, (self.box.upper[columns] - origin) / widths

    def _compute_margins(self, constraint_jacobian: Array, constraint_values: Array, bounds: Bounds) -> Array:
        """Return the distance by which to tighten each constraint, given its gradient and value at the origin."""
        return np.where(constraint_jacobian.any(axis=1), self.constraint_margin, 0.0)

    def _call_solver(self, objective: Callable[[Array], float], u0: Array, **arguments: object) -> None:
        minimize(objective, u0, method="SLSQP", options={"maxiter": self.max_iterations, "ftol": 1e-13}, **arguments)

    def _to_position(self, u: Array) -> Array:
        """Convert the offsets `u` to a point in the box."""
        if not np.isfinite(u).all():
            raise _AbortPass
        x = self._origin.X[0].copy()
        x[self.free_columns] += u * self.box.nonzero_width[self.free_columns]
        return self.box.clip(x)

    def _get_outputs(self, u: Array) -> Array:
        """Return the outputs at `u`, from the cache or by evaluation. A failed evaluation gets penalty values."""
        key = to_cache_key(u)
        if key not in self._output_cache:
            outputs = self._evaluate_trial_point(u)
            if not np.isfinite(outputs).all():
                self._failure_count += 1
                if self._failure_count > _MAX_FAILED_EVALUATIONS:
                    raise _AbortPass
                origin_outputs = next(iter(self._output_cache.values()))
                outputs = origin_outputs + _FAILURE_PENALTY * (1 + np.abs(origin_outputs))
            self._output_cache[key] = outputs
        return self._output_cache[key]

    def _evaluate_trial_point(self, u: Array) -> Array:
        return self._evaluate_outputs(self._to_position(u)[None])[0]

    def _get_jacobian(self, u: Array) -> Array:
        """Return the Jacobian at `u`, from the cache or by evaluation. Its shape is (outputs, free variables)."""
        key = to_cache_key(u)
        if key not in self._jacobian_cache:
            jacobian = self._estimate_jacobian(u)
            if not np.isfinite(jacobian).all():
                if not self._pass_count:
                    self.has_usable_gradient = False
                raise _AbortPass
            if not self._jacobian_cache and not self._pass_count:
                self._record_zero_gradients(jacobian)
            self._update_tiny_step_count(u)
            self._jacobian_cache[key] = jacobian
            if self._tiny_step_count > _MAX_TINY_STEPS:
                raise _AbortPass
        return self._jacobian_cache[key]

    def _estimate_jacobian(self, u: Array) -> Array:
        """Evaluate one-sided differences in one batch. At the start of a pass, the batch includes `u` itself."""
        key = to_cache_key(u)
        x = self._to_position(u)
        X = self._create_coordinate_perturbations(x, self._perturb_free_variables(x))
        if key in self._output_cache:
            perturbed_outputs = self._evaluate_outputs(X)
        else:
            outputs = self._evaluate_outputs(np.vstack([x, X]))
            self._abort_if_noisy(outputs[0, 0])
            self._output_cache[key] = outputs[0]
            perturbed_outputs = outputs[1:]
        return self._compute_difference_quotients(u, perturbed_outputs)

    def _compute_difference_quotients(self, u: Array, perturbed_outputs: Array) -> Array:
        """Compute the Jacobian at `u` from `perturbed_outputs`, which has one row per free variable."""
        x = self._to_position(u)
        steps = self._perturb_free_variables(x) - x[self.free_columns]
        differences = perturbed_outputs - self._output_cache[to_cache_key(u)]
        return differences.T * (self.box.nonzero_width[self.free_columns] / steps)

    def _perturb_free_variables(self, x: Array, relative_step: float = _RELATIVE_DIFFERENCE_STEP) -> Array:
        """Return each free variable's value after a forward step, or a backward step if it is at its upper bound."""
        values = x[self.free_columns]
        widths = self.box.nonzero_width[self.free_columns]
        magnitudes = np.maximum(np.abs(values), 0.01 * widths)
        steps = np.minimum(relative_step * magnitudes, widths / 2)
        return np.where(values + steps <= self.box.upper[self.free_columns], values + steps, values - steps)

    def _create_coordinate_perturbations(self, x: Array, values: Array) -> Array:
        """Return one copy of `x` per free variable, in which that variable is replaced by its entry of `values`."""
        X = np.tile(x, (len(self.free_columns), 1))
        X[np.arange(len(self.free_columns)), self.free_columns] = values
        return self.box.clip(X)

    def _abort_if_noisy(self, repeated_objective: float) -> None:
        """End the pass if `repeated_objective`, a second evaluation of the origin, differs from the first."""
        if not np.isclose(repeated_objective, self._origin.f[0], rtol=1e-10, atol=0):
            raise _AbortPass

    def _record_zero_gradients(self, jacobian: Array) -> None:
        self.has_zero_gradient = self.has_zero_gradient.copy()
        self.has_zero_gradient[self.free_columns] = ~jacobian.any(axis=0)

    def _update_tiny_step_count(self, u: Array) -> None:
        if not self._jacobian_cache:
            return
        previous_u = np.frombuffer(next(reversed(self._jacobian_cache)))
        if np.abs(u - previous_u).max() < _TINY_STEP_SIZE:
            self._tiny_step_count += 1

    def _evaluate_points(self, X: Array) -> Points:
        """Evaluate the batch `X`, and update `best_point`."""
        points = self._evaluator(X)
        row = points.find_best_row()
        if points.get_sort_key(row) < self.best_point.get_sort_key():
            self.best_point = points[[row]]
        return points

    def _evaluate_outputs(self, X: Array) -> Array:
        """Evaluate the batch `X`, and return one row of outputs per point."""
        points = self._evaluate_points(X)
        outputs = points.f[:, None] if points.constraints is None else np.column_stack([points.f, points.constraints])
        if self._output_cache:
            origin_outputs = next(iter(self._output_cache.values()))
            if outputs.shape[1] != len(origin_outputs):
                raise _AbortPass  # nevergrad lets the number of constraints differ between calls of `tell`.
        return outputs


def to_cache_key(u: Array) -> bytes:
    """Convert `u` to a dictionary key, from which `np.frombuffer` restores it."""
    return (u + 0.0).tobytes()  # Adding zero converts -0.0 to 0.0.


def is_significant_improvement(candidate: Points, reference: Points) -> bool:
    """Return whether `candidate` improves on `reference` by more than rounding errors or tiny steps would.

    If `reference` is infeasible, the violation must decrease by more than 10%. Otherwise `candidate` must be feasible,
    and the objective must decrease by more than 1e-9 of its magnitude.
    """
    if reference.cv[0] > 0:
        return bool(candidate.cv[0] < 0.9 * reference.cv[0])
    return bool(candidate.cv[0] == 0 and candidate.f[0] < reference.f[0] - 1e-9 * abs(reference.f[0]))
