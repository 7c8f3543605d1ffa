"""Optimization on the models, which costs no evaluations: candidate sampling, L-BFGS-B, SLSQP and Gauss-Newton."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymoo_bio.core.bayesian.acquisition.functions import AcquisitionFunction
from pymoo_bio.core.bayesian.config import AcquisitionOptimizerConfig, HighDimensionalConfig
from pymoo_bio.core.bayesian.models.composite import ChiSquareModel
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.bayesian.models.prediction import PredictionWithGradients
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.local_search.gauss_newton import solve_bounded_least_squares
from pymoo_bio.core.local_search.subproblem_solvers import minimize_constrained, solve_minimax
from pymoo_bio.core.points import Array

_BOUND_TOLERANCE = 1e-9
"""The distance within which a solution is moved onto a bound of the cube, in units of the optimizer's variables."""


class SearchRegion(NamedTuple):
    """The box in unit cube coordinates in which a step is sought.

    With a `rotation`, the box is rotated about its centre, and the region is its intersection with the cube.
    """

    lower: Array
    upper: Array
    rotation: Array | None = None

    @staticmethod
    def from_center(
        cube: UnitCubeTransform, center: Array, half_widths: Array, rotation: Array | None = None
    ) -> SearchRegion:
        """Create the region with `half_widths` around `center`. It includes all categories and all permutations."""
        if rotation is not None:
            return SearchRegion(center - half_widths, center + half_widths, rotation)
        lower = np.maximum(center - half_widths, cube.lower)
        upper = np.minimum(center + half_widths, cube.upper)
        is_unrestricted = cube.is_categorical | cube.is_in_permutation
        return SearchRegion(np.where(is_unrestricted, cube.lower, lower), np.where(is_unrestricted, cube.upper, upper))

    @property
    def center(self) -> Array:
        return self.lower / 2 + self.upper / 2

    def project_points(self, cube: UnitCubeTransform, U: Array) -> Array:
        """Clip `U` to the unrotated box, apply the rotation, and snap the result to valid points of `cube`."""
        U = U.clip(self.lower, self.upper)
        if self.rotation is not None:
            U = self.center + (U - self.center) @ self.rotation.T
        return cube.snap(U)


class _StepCoordinates:
    """The variables t of a local optimizer, with u = start + t @ axes.

    There is one for each axis of `region` that `is_free` marks and that can change. Its unit is `width_fraction` of the
    region's width along that axis.

    Attributes
    ----------
    origin
        The zero vector, which corresponds to `start`.
    bounds
        The lower and upper bound of each variable, of shape (len(t), 2).
    mixture_constraints
        The constraints on t that keep the total of each mixture in its range, if the box has groups of columns.
    linear_constraints
        Those constraints, or else the bounds of the cube that intersect a rotated region, in SLSQP's format.
    """

    def __init__(
        self, cube: UnitCubeTransform, region: SearchRegion, start: Array, is_free: Array, width_fraction: float
    ) -> None:
        self._cube = cube
        self._start = start
        is_free = is_free & (region.upper > region.lower) & ~cube.find_fixed_variables(start)
        units = width_fraction * (region.upper - region.lower)[is_free]
        if region.rotation is None:
            rotation = np.eye(len(start))
            unrotated_start = start
        else:
            rotation = region.rotation
            unrotated_start = region.center + (start - region.center) @ rotation
        self.axes = (rotation[:, is_free] * units).T
        self.origin = np.zeros(len(units))
        lower = (region.lower - unrotated_start)[is_free] / units
        upper = (region.upper - unrotated_start)[is_free] / units
        self.bounds = np.column_stack([np.minimum(lower, 0), np.maximum(upper, 0)])

        self.mixture_constraints = None
        self.linear_constraints: list[dict[str, Any]] = []
        if cube.box.groups:
            self.mixture_constraints = cube.create_mixture_constraints(start).project_onto_axes(self.axes)
            self.linear_constraints = self.mixture_constraints.to_slsqp_constraints()
        elif region.rotation is not None:
            self.linear_constraints = self._create_cube_constraints()

    def to_unit_cube(self, t: Array) -> Array:
        return self._start + t @ self.axes

    def to_valid_point(self, t: Array) -> Array:
        """Convert the optimizer's result `t` to a valid point of the cube, which is the start if `t` is not finite."""
        cube = self._cube
        u = self.to_unit_cube(t if np.isfinite(t).all() else self.origin)
        tolerances = _BOUND_TOLERANCE * np.abs(self.axes).sum(axis=0)
        is_at_lower = u < cube.lower + tolerances
        is_at_upper = u > cube.upper - tolerances
        u = np.where(is_at_lower, cube.lower, np.where(is_at_upper, cube.upper, u))
        return cube.snap(u[None])[0]

    def _create_cube_constraints(self) -> list[dict[str, Any]]:
        """Create an SLSQP constraint for the bounds of the cube that a step within the rotated region can reach."""
        max_changes = np.tile(np.abs(self.bounds).max(axis=1) @ np.abs(self.axes), 2)
        relative_slacks = np.concatenate([self._start - self._cube.lower, self._cube.upper - self._start]) / max_changes
        is_reachable = relative_slacks < 1
        if not is_reachable.any():
            return []
        jacobian = np.vstack([self.axes.T, -self.axes.T])[is_reachable] / max_changes[is_reachable, None]
        initial_slacks = relative_slacks[is_reachable]
        return [{"type": "ineq", "fun": lambda t: initial_slacks + jacobian @ t, "jac": lambda t: jacobian}]


class SubproblemOptions(NamedTuple):
    """The options of the constrained subproblem that a step solves on the models."""

    lcb_kappa: float
    """The objective is the lower confidence bound mean - lcb_kappa * std. A Gauss-Newton step ignores it."""

    constraint_backoff: float
    """The number of posterior standard deviations by which each constraint must hold."""

    restore_feasibility: bool = False
    """Whether the distance from the start is minimized, instead of the objective."""

    max_step_norm: float = math.inf
    """The maximum Euclidean length of a Gauss-Newton step, in unit cube coordinates."""

    max_rms_step: float = math.inf
    """The maximum root mean square of the step's components, as a fraction of the region's half-width."""

    perturbation_direction: Array | None = None
    """The direction in the unit cube of a linear term that is added to the objective."""


def sample_neighbours(
    cube: UnitCubeTransform, rng: np.random.Generator, centers: Array, scales: Array, count: int
) -> Array:
    """Draw `count` perturbations of the `centers`, in random subsets of the variables and with sizes up to `scales`.

    Permutations and mixtures have moves of their own. The points are neither clipped nor snapped.
    """
    U = centers[rng.integers(len(centers), size=count)]
    neighbours = _perturb_points(cube, rng, U, scales)
    if not cube.box.groups:
        return neighbours

    X = cube.decode(U)
    for (columns, geometry), dimensions in zip(cube.box.groups, cube.group_dimensions):
        X[:, columns] = geometry.sample_neighbours(X[:, columns], rng)
        move_probability = AcquisitionOptimizerConfig.min_group_move_probability
        if cube.is_in_permutation[dimensions].any():
            move_probability = max(len(dimensions) / cube.n_var, move_probability)
            default_values = U[:, dimensions]
        else:
            default_values = neighbours[:, dimensions]
        is_moved = rng.random((count, 1)) < move_probability
        neighbours[:, dimensions] = np.where(is_moved, cube.encode_without_snapping(X)[:, dimensions], default_values)
    return neighbours


def _perturb_points(cube: UnitCubeTransform, rng: np.random.Generator, U: Array, scales: Array) -> Array:
    """Add a Gaussian step with a log-uniform scale to a random non-empty subset of each point's variables."""
    config = AcquisitionOptimizerConfig
    count = len(U)
    is_perturbed = rng.random(U.shape) < rng.random((count, 1))
    is_perturbed[np.arange(count), rng.integers(cube.n_var, size=count)] = True
    step_scales = scales * 10 ** rng.uniform(-config.step_log10_range, 0, (count, 1))
    steps = step_scales * rng.standard_normal(U.shape)
    if cube.is_real.all():
        return U + is_perturbed * steps

    # A discrete move is at least one spacing long, so only a few of the discrete variables are forced to move.
    move_probabilities = config.discrete_moves_per_step / is_perturbed.sum(axis=1)[:, None]
    is_discrete_move = is_perturbed & ~cube.is_real & (rng.random(U.shape) < move_probabilities)
    discrete_steps = np.sign(steps) * np.maximum(np.abs(steps), cube.compute_spacings(U, steps))
    steps = np.where(is_discrete_move, discrete_steps, steps)
    categories = np.where(is_discrete_move, cube.sample_uniform(rng, count), U)
    return np.where(cube.is_categorical, categories, U + is_perturbed * steps)


def maximize_acquisition(
    cube: UnitCubeTransform, acquisition: AcquisitionFunction, start: Array, region: SearchRegion
) -> Array:
    """Return a local maximum of `acquisition` over the real variables in `region`, from the point `start`."""
    config = AcquisitionOptimizerConfig
    coordinates = _StepCoordinates(cube, region, start, cube.is_real, config.initial_step_fraction)
    if not len(coordinates.origin):
        return start

    def compute_loss(t: Array) -> tuple[float, Array]:
        value, gradient = acquisition.evaluate_with_gradient(coordinates.to_unit_cube(t))
        return -value, -coordinates.axes @ gradient

    if coordinates.linear_constraints:
        options = {"maxiter": config.max_acquisition_evaluations, "ftol": config.acquisition_tolerance}
        t = minimize_constrained(
            compute_loss, coordinates.origin, coordinates.bounds, coordinates.linear_constraints, options
        )
    else:
        options = {
            "maxfun": config.max_acquisition_evaluations,
            "ftol": config.acquisition_tolerance,
            "maxls": config.max_line_search_steps,
        }
        t = minimize(
            compute_loss, coordinates.origin, jac=True, method="L-BFGS-B", bounds=coordinates.bounds, options=options
        ).x
    return coordinates.to_valid_point(t)


def solve_subproblem(
    cube: UnitCubeTransform,
    models: ModelList,
    start: Array,
    is_free: Array,
    region: SearchRegion,
    options: SubproblemOptions,
) -> Array:
    """Minimize the first objective's model over the variables `is_free`, subject to the constraints' models.

    Free integer variables are relaxed to real ones, and rounded afterwards.
    """
    coordinates = _StepCoordinates(cube, region, start, is_free, width_fraction=0.5)
    if not len(coordinates.origin):
        return start

    model = models.objective_model
    if not isinstance(model, ChiSquareModel) or options.restore_feasibility or options.max_rms_step < math.inf:
        return coordinates.to_valid_point(_SurrogateSubproblem(models, coordinates, options).solve(coordinates.origin))

    # Gauss-Newton steps follow a narrow valley far better than SLSQP, but they cannot enforce constraints. So if their
    # result violates one, they are repeated with a penalty to find a starting point for SLSQP.
    t = _minimize_chi_square(model, coordinates, options.max_step_norm)
    if len(models.lower_bounds):
        subproblem = _SurrogateSubproblem(models, coordinates, options)
        slacks, _ = subproblem.compute_slacks(t)
        if not (slacks >= 0).all():
            penalized_t = _minimize_chi_square(model, coordinates, options.max_step_norm, subproblem.compute_slacks)
            t = subproblem.solve(penalized_t)
    return coordinates.to_valid_point(t)


def _minimize_chi_square(
    model: ChiSquareModel,
    coordinates: _StepCoordinates,
    max_step_norm: float,
    compute_slacks: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Array:
    """Return the t that minimizes the predicted chi-square within `max_step_norm` of the start, in the unit cube.

    Negative results of `compute_slacks`, and violations of the mixture constraints, are heavily weighted residuals.
    """
    units = np.linalg.norm(coordinates.axes, axis=1)
    initial_residuals = model.predict_elements(coordinates.to_unit_cube(coordinates.origin)[None]).mean
    penalty_weight = AcquisitionOptimizerConfig.violation_weight * np.linalg.norm(initial_residuals)

    def compute_residuals(step: Array) -> tuple[Array, Array]:
        t = step / units
        prediction = model.predict_elements_with_gradients(coordinates.to_unit_cube(t))
        residuals = prediction.mean
        jacobian = prediction.jacobian @ coordinates.axes.T
        if compute_slacks is not None:
            slacks, slack_gradients = compute_slacks(t)
            residuals = np.append(residuals, penalty_weight * np.minimum(slacks, 0))
            jacobian = np.vstack([jacobian, penalty_weight * slack_gradients * (slacks < 0)[:, None]])
        if coordinates.mixture_constraints is not None:
            violations, violation_gradients = coordinates.mixture_constraints.compute_violations(t)
            residuals = np.append(residuals, penalty_weight * violations)
            jacobian = np.vstack([jacobian, penalty_weight * violation_gradients])
        return residuals, jacobian / units

    lower, upper = coordinates.bounds.T * units
    return solve_bounded_least_squares(compute_residuals, lower, upper, max_step_norm) / units


class _SurrogateSubproblem:
    """The smooth problem that SLSQP solves for a step. Each piece of an array's maximum is a function of its own."""

    def __init__(self, models: ModelList, coordinates: _StepCoordinates, options: SubproblemOptions) -> None:
        self._models = models
        self._coordinates = coordinates
        self._options = options
        self._objective_piece_count = models.piece_counts[0]
        self._cached_predictions: dict[bytes, PredictionWithGradients] = {}

        # Each piece is normalized by its gradients and its standard deviation at the start.
        prediction = self._predict_elements(coordinates.origin)
        gradient_norms = np.linalg.norm([prediction.mean_gradient, prediction.std_gradient], axis=2)
        scales = gradient_norms.sum(axis=0) + prediction.std
        scales[scales == 0] = 1.0  # A constant element.
        max_piece = prediction.mean[: self._objective_piece_count].argmax()
        self._objective_offset = prediction.mean[max_piece]
        self._objective_scale = scales[max_piece]
        self._constraints = _BackoffConstraints(models, options.constraint_backoff, scales)

        direction = np.zeros(len(coordinates.origin))
        if options.perturbation_direction is not None:
            direction = coordinates.axes @ options.perturbation_direction
        direction_norm = np.linalg.norm(direction) or 1.0
        self._perturbation_gradient = HighDimensionalConfig.gradient_perturbation * direction / direction_norm

    def compute_slacks(self, t: Array) -> tuple[Array, Array]:
        """Compute the normalized slack of each modelled inequality, which is negative if violated, and its gradient."""
        return self._constraints.compute_slacks(self._predict_elements(t))

    def solve(self, initial_t: Array) -> Array:
        """Return the t at which the solver ends, from `initial_t`."""
        constraints: list[dict[str, Any]] = []
        if len(self._models.lower_bounds):
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda t: self.compute_slacks(t)[0],
                    "jac": lambda t: self.compute_slacks(t)[1],
                }
            )
        constraints += self._coordinates.linear_constraints
        max_norm = self._options.max_rms_step * math.sqrt(len(initial_t))
        if max_norm < math.inf:
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda t: np.array([max_norm**2 - t @ t]) / (2 * max_norm),
                    "jac": lambda t: -t[None] / max_norm,
                }
            )
        solver_options = {
            "maxiter": AcquisitionOptimizerConfig.max_subproblem_iterations,
            "ftol": AcquisitionOptimizerConfig.subproblem_tolerance,
        }
        objective = _compute_squared_norm if self._options.restore_feasibility else self._compute_objective_pieces
        return solve_minimax(objective, initial_t, self._coordinates.bounds, constraints, solver_options)

    def _predict_elements(self, t: Array) -> PredictionWithGradients:
        """Return the posterior of all pieces, with gradients by t.

        The latest result is cached, since SciPy requests values and gradients separately.
        """
        key = t.tobytes()
        if key not in self._cached_predictions:
            u = self._coordinates.to_unit_cube(t)
            mean, std, mean_gradient, std_gradient = self._models.predict_with_gradients(u, by_pieces=True)
            axes = self._coordinates.axes
            prediction = PredictionWithGradients(mean, std, mean_gradient @ axes.T, std_gradient @ axes.T)
            self._cached_predictions = {key: prediction}
        return self._cached_predictions[key]

    def _compute_objective_pieces(self, t: Array) -> tuple[Array, Array]:
        """Compute the normalized and perturbed lower confidence bound of each objective piece, and its gradient."""
        mean, std, mean_gradient, std_gradient = self._predict_elements(t)
        pieces = slice(self._objective_piece_count)
        kappa = self._options.lcb_kappa
        values = (mean[pieces] - self._objective_offset - kappa * std[pieces]) / self._objective_scale
        gradients = (mean_gradient[pieces] - kappa * std_gradient[pieces]) / self._objective_scale
        return values + self._perturbation_gradient @ t, gradients + self._perturbation_gradient


class _BackoffConstraints:
    """One inequality for each finite bound of each constraint piece, tightened by `backoff` standard deviations.

    The back-off never reaches the middle of a two-sided constraint. `scales` normalizes the pieces of all `models`.
    """

    def __init__(self, models: ModelList, backoff: float, scales: Array) -> None:
        objective_piece_count, *constraint_piece_counts = models.piece_counts
        lower = np.repeat(models.lower_bounds, constraint_piece_counts)
        upper = np.repeat(models.upper_bounds, constraint_piece_counts)
        backoffs = np.full(len(upper), backoff)
        if models.has_failure_model:
            backoffs[-1] = AcquisitionOptimizerConfig.failure_backoff
        max_margins = AcquisitionOptimizerConfig.max_backoff_fraction * (upper - lower)

        # All upper bounds come first, and then the finite lower bounds.
        has_lower = np.isfinite(lower)
        indices = np.concatenate([np.arange(len(upper)), has_lower.nonzero()[0]])
        self._signs = np.concatenate([np.ones(len(upper)), -np.ones(has_lower.sum())])
        self._bounds = np.concatenate([upper, lower[has_lower]])
        self._backoffs = backoffs[indices]
        self._max_margins = max_margins[indices]
        self._pieces = indices + objective_piece_count
        self._scales = scales[self._pieces]

    def compute_slacks(self, prediction: PredictionWithGradients) -> tuple[Array, Array]:
        """Compute the normalized slack of each inequality, and its gradient, from the `prediction` of all pieces."""
        pieces = self._pieces
        margins = self._backoffs * prediction.std[pieces]
        slacks = self._signs * (self._bounds - prediction.mean[pieces]) - np.minimum(margins, self._max_margins)
        uncapped_backoffs = self._backoffs * (margins < self._max_margins)
        gradients = -self._signs[:, None] * prediction.mean_gradient[pieces]
        gradients -= uncapped_backoffs[:, None] * prediction.std_gradient[pieces]
        return slacks / self._scales, gradients / self._scales[:, None]


def _compute_squared_norm(t: Array) -> tuple[Array, Array]:
    """Compute the objective of a feasibility restoration and its gradient, as a single piece."""
    return np.array([t @ t]), 2 * t[None]
