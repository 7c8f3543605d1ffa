"""The local step in a trust region, on models of the nearest points. It converges more precisely than a global one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.acquisition.boundary_search import search_input_constraint_boundary
from pymoo_bio.core.bayesian.acquisition.functions import AcquisitionFunction
from pymoo_bio.core.bayesian.acquisition.optimize import (
    SearchRegion,
    SubproblemOptions,
    sample_neighbours,
    solve_subproblem,
)
from pymoo_bio.core.bayesian.config import LocalStepConfig, PlateauConfig
from pymoo_bio.core.bayesian.models.model_list import FitStates, ModelList
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.metric import TrustRegionMetric
from pymoo_bio.core.bayesian.strategies.trust_region import TrustRegion
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.bayesian.transforms.input import InputTransform
from pymoo_bio.core.bayesian.transforms.outcome import WarpedGP
from pymoo_bio.core.points import Array


class LocalFitState(NamedTuple):
    """The state with which one fit of the local models warm-starts the next."""

    axis_aligned_states: FitStates = {}  # noqa: RUF012 (never changed in place)
    """The fit states of the models whose inputs are aligned with the variables."""

    rotated_states: FitStates = {}  # noqa: RUF012 (never changed in place)
    """Those of the models whose inputs follow the axes of `metric` or, in high dimensions, include DCT features."""

    metric: TrustRegionMetric | None = None
    """The shape of the trust region, if it has been adapted to the objective's curvature."""

    is_rotated: bool = False
    """Whether the models of `rotated_states` are selected."""

    fit_count: int = 0
    """The number of model fits so far."""


class TrustRegionStep:
    """Fits `models` to the points nearest to the centre of a trust region, and proposes steps within that region.

    Attributes
    ----------
    fit_state
        The state for the next instance.
    is_noise_dominant
        Whether noise hid the objective's variation across the region, at the latest `propose_point`.
    """

    def __init__(
        self, observations: Observations, trust_region: TrustRegion, metric: TrustRegionMetric, fit_state: LocalFitState
    ) -> None:
        cube = observations.cube
        self._observations = observations
        self._trust_region = trust_region
        self._metric = metric
        self._center_row = observations.find_nearest_row(trust_region.center)
        self._center = observations.U[self._center_row]
        self._spacings = cube.compute_max_spacings(self._center)

        # The region extends beyond the plateau at its centre, and to the adjacent values of each discrete variable.
        plateau_radius = observations.plateaus.get_radius(self._center)
        radius = max(trust_region.radius, PlateauConfig.step_radius_factor * plateau_radius / np.sqrt(cube.n_var))
        self._half_widths = np.maximum(
            radius * metric.axis_lengths, LocalStepConfig.min_discrete_spacings * self._spacings
        )
        self._region = SearchRegion.from_center(cube, self._center, self._half_widths, metric.rotation)

        self._training_rows = self._select_training_rows()
        self.models, self.fit_state = self._fit_models(fit_state)
        self.is_noise_dominant = False

    def propose_point(
        self, rng: np.random.Generator, pending_U: Array, min_distance: float, is_last_step: bool
    ) -> Array | None:
        """Return an eligible point of the unit cube, or None if none is found in the trust region."""
        cube = self._observations.cube
        is_eligible = partial(self._observations.is_eligible, pending_U=pending_U, min_distance=min_distance)
        models = self.models.with_fantasies(pending_U)
        acquisition = AcquisitionFunction(models, self._predict_baseline_objectives(models, pending_U))

        samples = sample_neighbours(cube, rng, self._center[None], self._half_widths, LocalStepConfig.candidate_count)
        samples = self._region.project_points(cube, samples)
        mean, std = models.predict(samples)
        min_signal = LocalStepConfig.min_signal_to_noise_ratio * models.objective_model.noise_std
        self.is_noise_dominant = bool(np.ptp(mean[:, 0]) < min_signal)
        is_eligible_sample = is_eligible(samples)
        sample_values = np.where(is_eligible_sample, acquisition.evaluate_predictions(mean, std), -np.inf)
        best_sample = samples[sample_values.argmax()]

        options = self._create_subproblem_options(len(pending_U), is_last_step)
        candidates = np.array([*self._solve_subproblems(models, best_sample, options), best_sample])
        if not cube.is_allowed(candidates).all():
            allowed_U = np.vstack([self._center, samples[is_eligible_sample]])
            boundary_U = search_input_constraint_boundary(
                cube, rng, acquisition, allowed_U, candidates, self._region, is_eligible
            )
            candidates = np.vstack([boundary_U, candidates])
        values = np.where(is_eligible(candidates), acquisition(candidates), -np.inf)
        values[-1] -= LocalStepConfig.subproblem_bonus  # The last candidate is `best_sample`.
        return candidates[values.argmax()] if values.max() > -np.inf else None

    def _select_training_rows(self) -> Array:
        """Return the nearest successful rows, and a limited number of failed rows among them, by distance."""
        observations = self._observations
        training_size = min(self._compute_training_size(observations.cube.n_var), LocalStepConfig.max_points)
        offsets = self._metric.transform_offsets(observations.cube.compute_differences(observations.U, self._center))
        order = np.argsort(np.square(offsets).sum(axis=1), kind="stable")
        success_counts = np.cumsum(observations.is_successful[order])
        rows = order[: np.searchsorted(success_counts, training_size) + 1]
        return rows[observations.is_successful[rows] | (np.arange(len(rows)) < 2 * training_size)]

    def _compute_training_size(self, n_var: int) -> int:
        """Compute the number of successful training points, which is enough to determine a quadratic."""
        config = LocalStepConfig
        min_points = config.min_points_offset + config.min_points_per_variable * n_var
        return max(min_points, int(config.points_per_quadratic_term * (n_var + 1) * (n_var + 2) / 2))

    def _create_input_transform(self, metric: TrustRegionMetric) -> InputTransform:
        """Create GP inputs along the axes of `metric`, scaled to the extent of the training points."""
        cube = self._observations.cube
        offsets = cube.compute_differences(self._observations.U[self._training_rows], self._center)
        rms_offsets = np.sqrt(np.square(metric.transform_offsets(offsets)).mean(axis=0))
        overall_rms_offset = np.sqrt(np.square(rms_offsets).mean())
        min_rms_offset = LocalStepConfig.min_relative_input_scale * overall_rms_offset + np.finfo(float).eps
        scales = LocalStepConfig.input_scale_factor * np.maximum(rms_offsets, min_rms_offset) * metric.axis_lengths
        return InputTransform(cube, self._center, np.maximum(scales, self._spacings), metric.rotation)

    def _fit_models(self, fit_state: LocalFitState) -> tuple[ModelList, LocalFitState]:
        """Fit models with axis-aligned inputs, or with rotated ones if a comparison of the two has selected those."""
        groups = ObservationGroups.from_single_rows(self._training_rows)
        has_rotation = self._metric.rotation is not None
        is_comparison_due = has_rotation and fit_state.fit_count % LocalStepConfig.transform_selection_interval == 0
        was_rotated = has_rotation and fit_state.is_rotated

        models_by_rotation = {}
        if is_comparison_due or not was_rotated:
            input_transform = self._create_input_transform(self._metric.to_axis_aligned())
            models = ModelList(self._observations, groups, input_transform, fit_state.axis_aligned_states)
            models_by_rotation[False] = models
            fit_state = fit_state._replace(axis_aligned_states=models.fit_states)
        if is_comparison_due or was_rotated:
            input_transform = self._create_input_transform(self._metric)
            models = ModelList(self._observations, groups, input_transform, fit_state.rotated_states)
            models_by_rotation[True] = models
            fit_state = fit_state._replace(rotated_states=models.fit_states)

        is_rotated = max(models_by_rotation, key=lambda is_rotated: models_by_rotation[is_rotated].log_posterior)
        models = models_by_rotation[is_rotated]
        return models, fit_state._replace(
            metric=self._adapt_metric(models), is_rotated=is_rotated, fit_count=fit_state.fit_count + 1
        )

    def _adapt_metric(self, models: ModelList) -> TrustRegionMetric | None:
        """Return the metric adapted to the curvature of the objective's model, or None if that does not apply.

        It requires a scalar objective, no modelled constraint, only free real variables, and enough points.
        """
        observations = self._observations
        cube = observations.cube
        objective_model = models.objective_model
        if not isinstance(objective_model, WarpedGP) or models.range_constraints:
            return None
        is_free = cube.is_real & ~cube.is_in_group & (cube.lower < cube.upper)
        successful_rows = self._training_rows[observations.is_successful[self._training_rows]]
        if not is_free.all() or len(successful_rows) <= 2 * cube.n_var:
            return None
        gradients = models.input_transform.to_cube_gradients(objective_model.compute_training_gradients())
        return self._metric.adapt_to_curvature(observations.U[successful_rows], gradients)

    def _predict_baseline_objectives(self, models: ModelList, pending_U: Array) -> Array:
        """Return the means on which a step must improve: at the feasible points that are no better than the centre."""
        observations = self._observations
        rows = self._training_rows
        is_baseline = observations.is_feasible[rows] & (
            observations.merit[rows] >= observations.merit[self._center_row]
        )
        return models.predict_baseline_objectives(observations.U[rows[is_baseline]], pending_U)

    def _create_subproblem_options(self, pending_count: int, is_last_step: bool) -> SubproblemOptions:
        """Create the next step's options. Infeasible steps raise the back-off, and non-improving ones exploration."""
        config = LocalStepConfig
        infeasible_count = self._trust_region.n_consecutive_infeasible
        constraint_backoff = config.constraint_backoff * (1 + min(infeasible_count, config.max_backoff_steps))
        if is_last_step:
            constraint_backoff *= config.last_step_backoff_factor

        if is_last_step and not pending_count:
            lcb_kappa = 0.0
        elif pending_count or self._trust_region.failure_count % 2 == 1:
            lcb_kappa = config.exploratory_lcb_kappa
        else:
            lcb_kappa = config.lcb_kappa

        is_restoration_due = infeasible_count % config.restoration_interval == config.restoration_interval - 1
        can_restore = not pending_count and not self._observations.is_feasible[self._center_row]
        restore_feasibility = can_restore and (is_restoration_due or is_last_step)
        return SubproblemOptions(lcb_kappa, constraint_backoff, restore_feasibility)

    def _solve_subproblems(self, models: ModelList, start: Array, options: SubproblemOptions) -> list[Array]:
        """Return the subproblem's solutions with the best discrete values, and with the centre's if those differ.

        With only real variables, there is one solution. It starts from `start` if the step explores, and else from the
        centre, as a restoration does.
        """
        cube = self._observations.cube

        def optimize_real_variables(initial_u: Array) -> Array:
            return solve_subproblem(cube, models, initial_u, cube.is_real, self._region, options)

        if options.restore_feasibility:
            return [optimize_real_variables(self._center)]
        if cube.is_real.all():
            return [optimize_real_variables(start if options.lcb_kappa else self._center)]

        rounded_solution = solve_subproblem(cube, models, start, ~cube.is_categorical, self._region, options)
        solutions = [optimize_real_variables(rounded_solution)]
        if (rounded_solution != self._center)[~cube.is_real].any():
            solutions.append(optimize_real_variables(self._center))
        return solutions
