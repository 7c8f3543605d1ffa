"""The local steps of a least-squares fit: Gauss-Newton steps on a Taylor model, probes and Jacobian refinements."""

from collections.abc import Iterator

import numpy as np

from pymoo_bio.core.bayesian.acquisition.optimize import SubproblemOptions
from pymoo_bio.core.bayesian.config import LeastSquaresConfig, TaylorModelConfig
from pymoo_bio.core.bayesian.models.composite import compress_columns
from pymoo_bio.core.bayesian.models.local_least_squares import (
    LocalLeastSquaresModel,
    compute_taylor_training_size,
    select_local_model,
)
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.local_step import LocalFitState, TrustRegionStep
from pymoo_bio.core.bayesian.strategies.trust_region import TrustRegion
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.local_search.gauss_newton import compute_gauss_newton_step
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array


class LeastSquaresStep(TrustRegionStep):
    """Gauss-Newton steps within a ball. If the points lack their residuals, it takes the steps of the base class."""

    is_final_stage = False
    """Whether the run is in its final stage, in which smaller improvements are worth a step."""

    _taylor_model: LocalLeastSquaresModel | None = None

    @property
    def is_at_incumbent(self) -> bool:
        return self._center_row == self._observations.best_row

    @property
    def has_high_noise(self) -> bool:
        """Whether the Taylor model's noise level suggests that the function is noisy."""
        model = self._taylor_model
        return model is not None and model.gp.noise_std >= LeastSquaresConfig.noise_std_threshold

    @property
    def is_at_poor_local_minimum(self) -> bool:
        """Whether the fit at the centre is poor, and even a long Gauss-Newton step predicts little improvement."""
        observations = self._observations
        cube = observations.cube
        model = self._taylor_model
        if model is None or not observations.is_feasible[self._center_row] or not cube.is_real.all():
            return False
        step_lower = cube.lower - self._center
        step_upper = cube.upper - self._center
        step = compute_gauss_newton_step(
            model.jacobian, model.residuals, step_lower, step_upper, LeastSquaresConfig.initial_radius
        )
        predicted_residuals = model.residuals + model.jacobian @ step
        chi_square = model.residuals @ model.residuals
        is_poor = chi_square >= _compute_poor_fit_threshold(observations.optimization_config)
        required_chi_square = (1 - LeastSquaresConfig.poor_fit_min_improvement) * chi_square
        return bool(is_poor and predicted_residuals @ predicted_residuals > required_chi_square)

    def propose_point(
        self, rng: np.random.Generator, pending_U: Array, min_distance: float, is_last_step: bool
    ) -> Array | None:
        """Return an eligible descent step, or None if no step predicts a sufficient improvement."""
        cube = self._observations.cube
        if self._taylor_model is not None and cube.is_real.all():
            options = self._create_subproblem_options(0, is_last_step)._replace(lcb_kappa=0.0)
            [solution] = self._solve_subproblems(self.models, self._center, options)
            if not self._is_worth_evaluating(solution):
                return None
            if cube.is_allowed(solution[None])[0]:
                return self._select_batch_point(solution, options, rng, pending_U, min_distance)

        u = super().propose_point(rng, pending_U, min_distance, is_last_step)
        if u is None:
            return None
        changes_discrete_variable = (u != self._center)[~cube.is_real].any()
        return u if changes_discrete_variable or self._is_worth_evaluating(u) else None

    def propose_jacobian_refinement(self, pending_U: Array) -> Array | None:
        """Return a short step in the direction of the least accurate derivative, to improve the standard errors.

        Return None once the Jacobian is accurate in all directions, or enough such steps have been taken.
        """
        config = LeastSquaresConfig
        observations = self._observations
        optimization_config = observations.optimization_config
        cube = observations.cube
        is_active = cube.find_active_variables(self._center)
        is_free = cube.is_real & ~cube.is_in_group & (cube.lower < cube.upper) & is_active
        if self._taylor_model is None or not is_free.any():
            return None

        model = self._taylor_model
        is_accurate = model.decompose_jacobian(is_free).error_fractions.max() <= config.jacobian_tolerance**2
        if not is_accurate:
            model = self._select_refinement_model(is_free)
        if len(pending_U):
            model = model.with_fantasies(pending_U)
        rms_residual = np.sqrt(observations.objectives[self._center_row, 0] / optimization_config.n_residuals)
        min_derivative_norm = config.min_derivative_norm * rms_residual
        estimate = model.find_max_error_direction(is_free, min_derivative_norm)
        if estimate.error_norm <= config.jacobian_tolerance * np.hypot(estimate.derivative_norm, min_derivative_norm):
            return None

        # The residuals of outputs that are all 0 are the negated data, in units of sigma.
        data = optimization_config.compute_residuals(np.zeros(len(optimization_config.output_names)))
        min_noise_norm = config.min_relative_noise * float(np.linalg.norm(data))
        noise_norm = max(model.gp.noise_std * model.residual_error_scale, min_noise_norm)
        residual_change = max(
            config.refinement_residual_change * rms_residual, config.refinement_signal_to_noise_ratio * noise_norm
        )
        if residual_change >= config.max_refinement_length * estimate.derivative_norm:
            step_length = config.max_refinement_length
        else:
            step_length = max(residual_change / estimate.derivative_norm, config.min_refinement_length)

        # Each point after the centre that lies at a similar distance from it counts as an earlier refinement.
        later_U = np.vstack([observations.U[self._center_row + 1 :], pending_U])
        distances = np.linalg.norm(later_U - self._center, axis=1)
        refinement_count = ((distances >= step_length / 3) & (distances <= 2 * config.max_refinement_length)).sum()
        if refinement_count >= config.refinements_per_variable * is_free.sum():
            return None

        U = cube.snap(self._center + np.outer([step_length, -step_length], estimate.direction))
        U = U[observations.is_eligible(U, pending_U, step_length * np.abs(estimate.direction).max() / 10)]
        return U[model.predict_elements(U).std.argmax()] if len(U) else None

    def _select_refinement_model(self, is_free: Array) -> LocalLeastSquaresModel:
        """Return the local model with the most accurate Jacobian, among those of several sets of nearby points."""
        observations = self._observations
        order = np.argsort(observations.compute_distances_from(self._trust_region.center), kind="stable")
        table = observations.get_elements(0, order[observations.is_successful[order]][: TaylorModelConfig.max_points])
        assert table is not None
        residuals = compress_columns(table.elements)
        U = observations.U[table.rows]
        return select_local_model(observations.cube, U, lambda indices: residuals[indices], is_free)

    def _select_batch_point(
        self,
        solution: Array,
        options: SubproblemOptions,
        rng: np.random.Generator,
        pending_U: Array,
        min_distance: float,
    ) -> Array | None:
        """Return the subproblem's `solution` or, if that is pending or ineligible, the first eligible alternative.

        The alternatives are the solutions for other radii, and then points around `solution` that determine the
        Jacobian there.
        """
        cube = self._observations.cube
        step_length = float(np.linalg.norm(solution - self._center))
        offset_length = LeastSquaresConfig.batch_offset_ratio * step_length

        def generate_candidates() -> Iterator[Array]:
            yield solution
            for factor in LeastSquaresConfig.batch_radius_factors:
                scaled_options = options._replace(max_step_norm=factor * step_length)
                yield from self._solve_subproblems(self.models, self._center, scaled_options)
            orthonormal_directions, _ = np.linalg.qr(rng.standard_normal((cube.n_var, cube.n_var)))
            yield from cube.snap(solution + offset_length * orthonormal_directions)

        min_pending_distance = max(min_distance, offset_length / (2 * np.sqrt(cube.n_var)))
        for u in generate_candidates():
            is_distinct = not len(pending_U) or cube.is_distinct(u[None], pending_U, min_pending_distance)[0]
            if is_distinct and self._observations.is_eligible(u[None], pending_U, min_distance)[0]:
                return u
        return None

    def _is_worth_evaluating(self, u: Array) -> bool:
        """Return whether the step to `u` predicts a significant improvement, or is needed to reach feasibility."""
        config = LeastSquaresConfig
        model = self._taylor_model
        if model is None or not self._observations.is_feasible[self._center_row]:
            return True
        residuals = model.predict_elements(np.array([self._center, u])).mean
        chi_square, predicted_chi_square = np.square(residuals).sum(axis=1)
        noise_norm = model.gp.noise_std * model.residual_error_scale
        rms_residual = np.sqrt(chi_square / self._observations.optimization_config.n_residuals)
        noise_tolerance = config.noise_tolerance_factor * noise_norm * rms_residual
        relative_tolerance = config.final_relative_tolerance if self.is_final_stage else config.relative_tolerance
        return bool(chi_square - predicted_chi_square > max(relative_tolerance * chi_square, noise_tolerance))

    def _create_subproblem_options(self, pending_count: int, is_last_step: bool) -> SubproblemOptions:
        options = super()._create_subproblem_options(pending_count, is_last_step)
        return options._replace(max_step_norm=float(self._half_widths.max()))

    def _compute_training_size(self, n_var: int) -> int:
        return compute_taylor_training_size(n_var)

    def _fit_models(self, fit_state: LocalFitState) -> tuple[ModelList, LocalFitState]:
        """Fit axis-aligned models. The objective gets a Taylor model if the centre and a neighbour have residuals."""
        observations = self._observations
        rows = self._training_rows
        table = observations.get_elements(0, rows[observations.is_successful[rows]])
        if table is not None and table.rows[0] == self._center_row and len(table.rows) > 1:
            residuals = compress_columns(table.elements)
            self._taylor_model = LocalLeastSquaresModel(observations.cube, observations.U[table.rows], residuals)
        models = ModelList(
            observations,
            ObservationGroups.from_single_rows(rows),
            self._create_input_transform(self._metric),
            fit_state.axis_aligned_states,
            self._taylor_model,
        )
        return models, fit_state._replace(axis_aligned_states=models.fit_states)


def propose_probe(
    observations: Observations, trust_region: TrustRegion, pending_U: Array, rng: np.random.Generator
) -> Array | None:
    """Return a short step along a variable whose derivative the nearby points do not determine, if there is one."""
    cube = observations.cube
    center = observations.U[observations.find_nearest_row(trust_region.center)]
    spacings = cube.compute_max_spacings(center)
    is_free = ~cube.is_categorical & ~cube.find_fixed_variables(center) & (cube.lower < cube.upper)
    free_dimensions = np.flatnonzero(is_free & cube.find_active_variables(center))

    offsets = cube.compute_differences(np.vstack([observations.U[observations.is_successful], pending_U]), center)
    distances = np.linalg.norm(np.maximum(np.abs(offsets) - spacings, 0), axis=1)
    nearby_offsets = offsets[distances <= LeastSquaresConfig.neighbourhood_radius]
    # No step can change the fixed total of a mixture, so that direction counts as spanned.
    mixture_constraints = cube.create_mixture_constraints(center)
    fixed_directions = mixture_constraints.coefficients[mixture_constraints.lower == mixture_constraints.upper]
    unspanned_fractions = _compute_unspanned_fractions(
        np.vstack([nearby_offsets, fixed_directions])[:, free_dimensions]
    )

    tie_breakers = rng.random(len(free_dimensions))
    for index in np.lexsort((tie_breakers, -unspanned_fractions.round(6))):
        # An unspanned direction gives at least one variable twice this fraction.
        if unspanned_fractions[index] < 0.5 / len(free_dimensions):
            break
        dimension = free_dimensions[index]
        step_length = max(min(LeastSquaresConfig.probe_length, trust_region.radius), spacings[dimension])
        step = step_length * rng.choice([-1, 1])
        U = cube.snap(center + np.outer([step, -step], np.arange(cube.n_var) == dimension))
        # A bound may shorten one of the two steps, so the longer one comes first.
        U = U[np.argsort(-np.abs(U - center)[:, dimension].round(9), kind="stable")]
        U = U[observations.is_eligible(U, pending_U, step_length / 10)]
        if len(U):
            return U[0]
    return None


def _compute_unspanned_fractions(offsets: Array) -> Array:
    """Compute the squared norm of the part of each coordinate axis that lies outside the span of `offsets`."""
    offsets = offsets[offsets.any(axis=1)]
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ directions)
    return np.square(eigenvectors[:, eigenvalues < LeastSquaresConfig.min_singular_value**2]).sum(axis=1)


def _compute_poor_fit_threshold(optimization_config: OptimizationConfig) -> float:
    """Compute the chi-square from which a fit misses much of the data's variation, and more than sigma explains."""
    datasets = optimization_config.fit_data.values()
    total_variation = sum(np.square(data.compute_residuals(float(np.nanmean(data.values)))).sum() for data in datasets)
    known_sigma_count = sum(data.is_measured.sum() for data in datasets if data.sigma is not None)
    return max(
        LeastSquaresConfig.poor_fit_variation_fraction * total_variation,
        LeastSquaresConfig.poor_fit_chi_square_per_measurement * known_sigma_count,
    )
