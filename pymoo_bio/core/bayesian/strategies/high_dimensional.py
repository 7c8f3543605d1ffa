"""The strategy for problems with too many variables to estimate the whole gradient within the budget.

Nearly every step is a local one from the incumbent, since a global step would only find the corners of the box. Each
deviates randomly from the models' best direction, and so measures one more directional derivative. Most such steps do
not improve, so the trust region shrinks slowly.
"""

import numpy as np

from pymoo_bio.core.bayesian.acquisition.optimize import SubproblemOptions, solve_subproblem
from pymoo_bio.core.bayesian.config import HighDimensionalConfig, LocalStepConfig, TregoConfig
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.local_step import LocalFitState, TrustRegionStep
from pymoo_bio.core.bayesian.strategies.metric import TrustRegionMetric
from pymoo_bio.core.bayesian.strategies.trego import BudgetStage, TregoStrategy
from pymoo_bio.core.bayesian.strategies.trust_region import TrustRegion
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.bayesian.transforms.input import InputTransform
from pymoo_bio.core.bayesian.transforms.log_scale import find_log_scale_candidates
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import Box


def is_high_dimensional(box: Box, optimization_config: OptimizationConfig) -> bool:
    """Return whether `box` has too many variables for the other strategies.

    The threshold is higher for a least-squares fit, whose residuals give far more information per evaluation.
    """
    config = HighDimensionalConfig
    threshold = config.least_squares_n_var_threshold if optimization_config.fit_data else config.n_var_threshold
    return bool((box.n_values > 1).sum() > threshold)


def sample_high_dimensional_design(box: Box, rng: np.random.Generator, count: int) -> Array:
    """Return `count` initial points: the centre of `box`, two more points on its diagonal, and points near its centre.

    In high dimensions, a uniformly distributed point is nearly always far worse than those. Only categorical variables,
    permutations, mixtures and variables with few values are sampled uniformly.
    """
    config = HighDimensionalConfig
    fractions = 0.5 + config.initial_design_radius * rng.uniform(-1, 1, (count, box.n_var))
    fractions[: len(config.diagonal_coordinates)] = np.array(config.diagonal_coordinates)[:count, None]
    is_uniform = box.is_categorical | box.is_in_group | (box.n_values < config.min_quasi_continuous_values)
    uniform_X = box.map_unit_samples(rng.random((count, box.n_var)))
    return np.where(is_uniform, uniform_X, box.scale(fractions))


class HighDimensionalStrategy(TregoStrategy):
    """Proposes mostly local steps from the incumbent. The trust region is reconstructed from the points each time."""

    def _plan_local_steps(self, observations: Observations, count: int, is_final_stage: bool) -> int:
        if observations.n_obj > 1 or observations.is_noisy or not observations.has_incumbent:
            return 0
        trust_region = _reconstruct_trust_region(observations)
        self.multistart_state = self.multistart_state._replace(trust_region=trust_region)
        self.is_noise_dominant = trust_region.radius < HighDimensionalConfig.noise_radius_threshold

        # Only global steps select the scales of the variables, and change several categorical variables at once.
        needs_global_steps = (
            self.is_noise_dominant
            or find_log_scale_candidates(self.box).any()
            or observations.cube.is_categorical.any()
        )
        if is_final_stage or not needs_global_steps:
            return count
        point_indices = len(observations.U) + len(observations.pending_X) + np.arange(count)
        global_count = int(np.sum(point_indices % HighDimensionalConfig.global_step_interval == 0))
        return count - global_count

    def _append_local_points(
        self, observations: Observations, X: Array, count: int, rng: np.random.Generator, stage: BudgetStage
    ) -> Array:
        trust_region = self.multistart_state.trust_region
        if not count or trust_region is None:
            return X
        cube = observations.cube
        metric = TrustRegionMetric(np.ones(cube.n_var))
        step = HighDimensionalStep(observations.aggregate_constraints(), trust_region, metric, self._local_fit_state)
        for _ in range(count):
            u = step.propose_point(rng, cube.encode(X), TregoConfig.min_final_distance, stage.is_last_step)
            if u is None:
                break
            X = np.vstack([X, cube.decode(u[None])])
        self._local_fit_state = step.fit_state
        self._last_step_was_local = True
        return X


class HighDimensionalStep(TrustRegionStep):
    """Local steps within a ball. The models' inputs include DCT features if that raises their log posterior."""

    def propose_point(
        self, rng: np.random.Generator, pending_U: Array, min_distance: float, is_last_step: bool
    ) -> Array | None:
        """Solve the perturbed subproblem. Use the base class if that fails, or if a variable has only a few values."""
        config = HighDimensionalConfig
        cube = self._observations.cube
        input_transform = self.models.input_transform
        direction = input_transform.to_cube_gradients(rng.standard_normal(len(input_transform.column_to_variable)))
        should_explore = not is_last_step or len(pending_U) > 0
        options = SubproblemOptions(
            lcb_kappa=config.lcb_kappa if should_explore else 0.0,
            constraint_backoff=self._create_subproblem_options(len(pending_U), is_last_step).constraint_backoff,
            max_rms_step=config.rms_step_ratio,
            perturbation_direction=direction if should_explore else None,
        )
        models = self.models.with_fantasies(pending_U)
        u = solve_subproblem(cube, models, self._center, ~cube.is_categorical, self._region, options)
        is_eligible = self._observations.is_eligible(u[None], pending_U, min_distance)[0]
        if is_eligible and (cube.n_values >= config.min_quasi_continuous_values).all():
            return u
        return super().propose_point(rng, pending_U, min_distance, is_last_step)

    def _fit_models(self, fit_state: LocalFitState) -> tuple[ModelList, LocalFitState]:
        """Fit models with isotropic inputs, and with DCT features if a comparison has selected those."""
        config = HighDimensionalConfig
        observations = self._observations
        cube = observations.cube
        eps = np.finfo(float).eps
        offsets = cube.compute_differences(observations.U[self._training_rows], self._center)
        squared_distances = np.square(offsets).mean(axis=1)
        rms_distance = np.sqrt(squared_distances.mean())
        scales = np.maximum(LocalStepConfig.input_scale_factor * rms_distance, self._spacings) + eps

        # The error of a local model grows with the distance, which is represented as additional noise.
        reference_squared_distance = np.median(squared_distances[: config.neighbour_count]) + eps**2
        relative_variances = 1 + (squared_distances / reference_squared_distance) ** config.remainder_variance_exponent
        groups = ObservationGroups.from_single_rows(self._training_rows)._replace(relative_variances=relative_variances)

        is_comparison_due = cube.dct_basis.size > 0 and fit_state.fit_count % config.transform_selection_interval == 0
        models_by_dct_use = {}
        if is_comparison_due or not fit_state.is_rotated:
            input_transform = InputTransform(cube, self._center, scales)
            models = ModelList(observations, groups, input_transform, fit_state.axis_aligned_states)
            models_by_dct_use[False] = models
            fit_state = fit_state._replace(axis_aligned_states=models.fit_states)
        if is_comparison_due or fit_state.is_rotated:
            # The DCT features are computed from the scaled inputs, so their weight compensates for the scale factor.
            scale_factor = config.local_dct_scale_factor
            dct_weight = config.local_dct_weight * scale_factor
            input_transform = InputTransform(cube, self._center, scale_factor * scales, dct_weight=dct_weight)
            models = ModelList(observations, groups, input_transform, fit_state.rotated_states)
            models_by_dct_use[True] = models
            fit_state = fit_state._replace(rotated_states=models.fit_states)

        uses_dct = max(models_by_dct_use, key=lambda uses_dct: models_by_dct_use[uses_dct].log_posterior)
        next_state = fit_state._replace(metric=None, is_rotated=uses_dct, fit_count=fit_state.fit_count + 1)
        return models_by_dct_use[uses_dct], next_state


def _reconstruct_trust_region(observations: Observations) -> TrustRegion:
    """Return the region around the incumbent, with the radius and the back-off that result from all steps in order."""
    config = HighDimensionalConfig
    ranks = np.argsort(np.lexsort((observations.merit, observations.violation)))
    incumbent_rows = np.argsort(ranks)[np.minimum.accumulate(ranks)]  # The best row up to each row.
    distances = observations.cube.compute_distances(observations.U[1:], observations.U[incumbent_rows[:-1]])
    step_lengths = distances / config.rms_step_ratio

    radius = config.initial_radius
    infeasible_count = 0.0
    for row, step_length in enumerate(step_lengths.tolist(), start=1):
        has_improved = incumbent_rows[row] == row
        is_local_step = step_length < config.max_step_radius_ratio * radius and row > config.initial_design_size
        if not is_local_step:
            if has_improved:
                radius = config.initial_radius
            continue

        radius = max(config.shrink_factor * radius, config.min_radius)
        if has_improved:
            radius = max(radius, config.expansion_factor * step_length)
        if observations.is_feasible[incumbent_rows[row]]:
            if observations.is_feasible[row]:
                infeasible_count += config.feasible_backoff_increment
            else:
                infeasible_count += config.infeasible_backoff_increment
            infeasible_count = min(max(infeasible_count, 0), LocalStepConfig.max_backoff_steps)

    return TrustRegion(
        center=observations.points.X[observations.best_row],
        radius=min(radius, config.max_radius),
        n_consecutive_infeasible=infeasible_count,
    )
