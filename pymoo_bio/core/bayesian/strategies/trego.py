"""The base strategy, which alternates global steps and trust-region steps as in TREGO (Diouane et al. 2023)."""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import LogScaleConfig, PlateauConfig, RecommendationConfig, TregoConfig
from pymoo_bio.core.bayesian.models.model_list import FitStates
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.posterior import Posterior
from pymoo_bio.core.bayesian.strategies.global_step import GlobalStep
from pymoo_bio.core.bayesian.strategies.local_step import LocalFitState, TrustRegionStep
from pymoo_bio.core.bayesian.strategies.metric import TrustRegionMetric
from pymoo_bio.core.bayesian.strategies.replication import select_replicates
from pymoo_bio.core.bayesian.strategies.trust_region import MultistartState, TrustRegion
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.bayesian.transforms.log_scale import (
    find_log_scale_candidates,
    select_initial_log_scales,
    select_input_scaling,
)
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.rejection_sampling import sample_allowed_points


class BudgetStage(NamedTuple):
    """How near a run is to the end of its budget."""

    is_final_stage: bool
    """Whether the remaining evaluations are spent on refining the incumbent."""

    is_last_step: bool
    """Whether this is one of the very last steps, which do not explore."""


class LocalProposals(NamedTuple):
    """New local points `X`, and the subset `trial_X` whose results will update the trust region."""

    X: Array
    trial_X: Array


class TregoStrategy:
    """Proposes new points from the evaluated, failed and pending ones.

    Its state only warm-starts the model fits and controls the trust region, so a new instance can resume from the
    points alone. It rebinds its attributes and never changes them in place, so a shallow copy is a snapshot.

    Parameters
    ----------
    out_of_bounds_points
        Evaluated points that are training data for the models, but cannot be the result.
    min_pending_distance
        The minimum distance of a new point from each pending one, in unit cube coordinates.

    Attributes
    ----------
    is_log_scaled
        A mask of the box's columns that are currently modelled on a logarithmic scale.
    is_noise_dominant
        Whether the local steps have reached a scale at which both the local and the global model fit mostly noise.
    """

    def __init__(
        self,
        box: Box,
        optimization_config: OptimizationConfig,
        out_of_bounds_points: Points | None = None,
        min_pending_distance: float = 0.0,
    ) -> None:
        self.box = box
        self.is_log_scaled = select_initial_log_scales(box, optimization_config)
        self.is_noise_dominant = False
        self.multistart_state = MultistartState()
        self._optimization_config = optimization_config
        self._out_of_bounds_points = _select_nearest_points(out_of_bounds_points, box) if out_of_bounds_points else None
        self._min_pending_distance = min_pending_distance
        self._global_fit_states: FitStates = {}
        self._global_fit_count = 0
        self._has_high_global_noise = False
        self._relative_length_scales: Array | None = None
        self._local_fit_state = LocalFitState()
        self._last_step_was_local = False

    def propose_points(
        self,
        points: Points,
        pending_X: Array,
        count: int,
        rng: np.random.Generator,
        remaining_evaluations: float,
        planned_evaluations: float,
        is_noisy: bool,
    ) -> Array:
        """Return `count` new points in box coordinates, given the evaluated `points` and the points `pending_X`."""
        observations = self._create_observations(points, pending_X, is_noisy)
        total_count = count + len(pending_X)
        stage = BudgetStage(
            is_final_stage=is_in_final_stage(remaining_evaluations, planned_evaluations, total_count),
            is_last_step=remaining_evaluations <= max(TregoConfig.last_step_count, total_count),
        )

        # Each new point is appended to the pending ones, so that the following steps treat it as pending.
        X = pending_X
        while observations.plateaus.is_constant and len(X) < total_count:
            X = np.vstack([X, _sample_space_filling_point(observations, X, rng)])
        if self._can_take_local_steps(observations) and len(X) < total_count:
            local_count = self._plan_local_steps(observations, count, stage.is_final_stage)
            X = self._append_local_points(observations, X, local_count, rng, stage)
        if observations.has_enough_data:
            confirmation_count = 0
            if is_noisy and stage.is_final_stage and not self._optimization_config.fit_data:
                confirmation_count = _count_confirmations(count, remaining_evaluations)
            X = self._append_global_points(observations, X, total_count - len(X), confirmation_count, rng)
        for _ in range(total_count - len(X)):
            X = np.vstack([X, _sample_space_filling_point(observations, X, rng)])
        return X[len(pending_X) :]

    def fit_models(self, points: Points, is_noisy: bool, min_fit_count: int = 1) -> None:
        """Fit the global models at least `min_fit_count` times, to adapt to `points` that did not arrive one by one.

        The repeated model fits refine the hyperparameters, and select the warps and the scales of the variables.
        """
        comparison_count = min(2 * find_log_scale_candidates(self.box).sum(), LogScaleConfig.max_comparisons)
        for _ in range(max(min_fit_count, 1 + comparison_count)):
            observations = self._create_observations(points, points.X[:0], is_noisy)
            if observations.has_enough_data:
                self._fit_global_step(observations)

    def compute_posterior(self, points: Points, is_noisy: bool) -> Posterior | None:
        """Return the posterior of the global models of `points`, or None if there are too few results."""
        observations = self._create_observations(points, points.X[:0], is_noisy)
        if not observations.has_enough_data:
            return None
        return Posterior(observations, GlobalStep(observations, self._global_fit_states).models)

    @property
    def _metric(self) -> TrustRegionMetric:
        """The adapted metric of the trust region, or else an axis-aligned one from the global length scales."""
        assert self._relative_length_scales is not None
        if self._local_fit_state.metric is None:
            return TrustRegionMetric(self._relative_length_scales)
        return self._local_fit_state.metric

    def _create_observations(self, points: Points, pending_X: Array, is_noisy: bool) -> Observations:
        """Combine `points` with the out-of-bounds points. This also widens the range of any unbounded variable."""
        if self.box.has_unbounded_variables:
            self.box = self.box.widen_sampling_region(points.select_best().X[0])

        out_of_bounds_X = None
        n_out_of_bounds = 0
        if self._out_of_bounds_points is not None:
            out_of_bounds_points = self._out_of_bounds_points
            out_of_bounds_X = out_of_bounds_points.X
            # Once there are enough nearby points, distant ones would only make the models less accurate.
            is_nearby = _compute_distances_to_box(self.box, out_of_bounds_X) <= TregoConfig.out_of_bounds_radius
            sufficient_count = TregoConfig.sufficient_points_per_variable * (self.box.n_var + 1)
            if is_nearby.sum() + points.is_successful.sum() >= sufficient_count:
                out_of_bounds_points = out_of_bounds_points[is_nearby]
            n_out_of_bounds = len(out_of_bounds_points)
            points = Points.join([out_of_bounds_points, points])

        cube = UnitCubeTransform(self.box, self.is_log_scaled, out_of_bounds_X)
        return Observations(
            points, cube, self._optimization_config, pending_X, is_noisy, n_out_of_bounds, self._min_pending_distance
        )

    def _can_take_local_steps(self, observations: Observations) -> bool:
        return observations.has_enough_data

    def _plan_local_steps(self, observations: Observations, count: int, is_final_stage: bool) -> int:
        """Update the trust region, and return how many of the `count` new points are local steps.

        Sequential local steps continue without a global step while they improve enough, and in the final stage.
        """
        if observations.n_obj > 1 or observations.is_noisy or not observations.has_incumbent:
            return 0
        if self._relative_length_scales is None:  # No global model has been fitted yet.
            return 0
        trust_region = self._update_trust_region(observations, is_final_stage)
        if trust_region is None:
            return 0
        improvements = trust_region.improvements
        has_improved = len(improvements) > 0 and improvements[-1] > TregoConfig.sufficient_improvement
        local_fraction = TregoConfig.final_local_fraction if is_final_stage else TregoConfig.local_fraction
        return self._count_local_steps(
            observations, trust_region, count, local_fraction, should_continue=is_final_stage or has_improved
        )

    def _update_trust_region(self, observations: Observations, is_final_stage: bool) -> TrustRegion | None:
        """Update the trust region with the latest results, and return it. A restart resets its metric."""
        restart_count = len(self.multistart_state.restart_points)
        self.multistart_state = self.multistart_state.update_with_results(observations, self._metric, is_final_stage)
        if len(self.multistart_state.restart_points) > restart_count:
            self._local_fit_state = self._local_fit_state._replace(metric=None)
        return self.multistart_state.trust_region

    def _count_local_steps(
        self,
        observations: Observations,
        trust_region: TrustRegion,
        count: int,
        local_fraction: float,
        should_continue: bool,
    ) -> int:
        """Return how many of `count` points are local steps, so that those occupy `local_fraction` of the workers.

        With a single worker, local and global steps alternate, unless the local ones `should_continue`.
        """
        if count > 1:
            return round(count * local_fraction)
        if len(observations.pending_X):
            worker_count = 1 + len(observations.pending_X)
            return int(len(trust_region.pending_trials) < round(worker_count * local_fraction))
        return int(should_continue or not self._last_step_was_local)

    def _append_local_points(
        self, observations: Observations, X: Array, count: int, rng: np.random.Generator, stage: BudgetStage
    ) -> Array:
        """Return the pending points `X`, followed by up to `count` local steps. If there is none, close the region."""
        trust_region = self.multistart_state.trust_region
        if not count or trust_region is None or self._relative_length_scales is None:
            return X
        proposals = self._propose_local_points(observations, trust_region, X, count, rng, stage)
        if len(proposals.X):
            trust_region = trust_region._replace(pending_trials=(*trust_region.pending_trials, *proposals.trial_X))
            self.multistart_state = self.multistart_state._replace(trust_region=trust_region)
        else:
            self._close_trust_region(stage.is_final_stage)
        self._last_step_was_local = True
        return np.vstack([X, proposals.X])

    def _propose_local_points(
        self,
        observations: Observations,
        trust_region: TrustRegion,
        X: Array,
        count: int,
        rng: np.random.Generator,
        stage: BudgetStage,
    ) -> LocalProposals:
        """Propose up to `count` steps in `trust_region`, given the pending points `X`.

        Points that nearly duplicate evaluated ones are only proposed in the final stage.
        """
        cube = observations.cube
        pending_count = len(X)
        min_distance = TregoConfig.min_final_distance if stage.is_final_stage else TregoConfig.min_local_distance
        if not trust_region.is_exhausted(cube.n_var, min_distance, stage.is_final_stage):
            step = TrustRegionStep(observations, trust_region, self._metric, self._local_fit_state)
            for _ in range(count):
                u = step.propose_point(rng, cube.encode(X), min_distance, stage.is_last_step)
                if u is None:
                    break
                X = np.vstack([X, cube.decode(u[None])])
            self._local_fit_state = step.fit_state
            self.is_noise_dominant = step.is_noise_dominant and self._has_high_global_noise
        new_X = X[pending_count:]
        return LocalProposals(new_X, trial_X=new_X)

    def _close_trust_region(self, is_final_stage: bool) -> None:
        """Record the centre of the trust region as a local optimum, so that the next local step restarts."""
        self.multistart_state = self.multistart_state.close_trust_region(is_polished=is_final_stage)
        self._local_fit_state = self._local_fit_state._replace(metric=None)

    def _append_global_points(
        self, observations: Observations, X: Array, count: int, confirmation_count: int, rng: np.random.Generator
    ) -> Array:
        """Return the pending points `X`, followed by up to `count` global steps.

        Under noise, some of those replicate an outlier, and up to `confirmation_count` confirm the recommendation.
        """
        if not count:
            return X
        total_count = len(X) + count
        step = self._fit_global_step(observations)
        if observations.is_noisy:
            replicate_X = select_replicates(Posterior(step.observations, step.models), X, confirmation_count)
            X = np.vstack([X, replicate_X[:count]])

        # A replicate can be the best step under noise. On a front, those of its extremes would displace all others.
        allows_replicates = observations.is_noisy and observations.n_obj == 1
        min_distance = 0.0 if allows_replicates else TregoConfig.min_global_distance
        cube = step.observations.cube
        for _ in range(total_count - len(X)):
            u = step.propose_point(rng, cube.encode(X), min_distance)
            if u is not None:
                X = np.vstack([X, cube.decode(u[None])])
        self._last_step_was_local = False
        return X

    def _fit_global_step(self, observations: Observations) -> GlobalStep:
        """Fit the global models and update the strategy's state. The step's cube may have other scales than before."""
        step = GlobalStep(observations, self._global_fit_states)
        fit_count = self._global_fit_count
        is_candidate = find_log_scale_candidates(self.box)
        is_comparison_due = (
            fit_count < LogScaleConfig.early_fit_count or fit_count % LogScaleConfig.selection_interval == 0
        )
        if is_candidate.any() and is_comparison_due:
            step = select_input_scaling(step, self._global_fit_states, is_candidate, fit_count)

        self.is_log_scaled = step.observations.cube.is_log_scaled
        self._global_fit_states = step.models.fit_states
        self._global_fit_count = fit_count + 1
        self._has_high_global_noise = step.models.objective_model.gp.noise_std > TregoConfig.noise_std_threshold
        self._relative_length_scales = step.relative_length_scales
        return step


def is_in_final_stage(remaining_evaluations: float, planned_evaluations: float, batch_size: int) -> bool:
    """Return whether the remaining evaluations are spent on refining or confirming the best design."""
    config = TregoConfig
    min_size = min(config.min_final_stage_evaluations, config.max_final_stage_fraction * planned_evaluations)
    return remaining_evaluations <= max(config.final_stage_fraction * planned_evaluations, min_size, batch_size)


def _count_confirmations(count: int, remaining_evaluations: float) -> int:
    """Return how many of `count` points in the final stage confirm the recommendation.

    If the points are proposed one at a time, every second one does, including the very last.
    """
    if count == 1:
        return int(remaining_evaluations % 2 == 1)
    return math.ceil(RecommendationConfig.confirmation_fraction * count)


def _select_nearest_points(out_of_bounds_points: Points, box: Box) -> Points:
    """Return a limited number of the points that are nearest to `box`. Ties favour the latest ones."""
    distances = _compute_distances_to_box(box, out_of_bounds_points.X)
    incomplete_count = min((distances == 0).sum(), TregoConfig.max_incomplete_points)
    max_count = TregoConfig.max_out_of_bounds_points + incomplete_count
    nearest_indices = np.argsort(-distances, kind="stable")[-max_count:]
    return out_of_bounds_points[np.sort(nearest_indices)]


def _compute_distances_to_box(box: Box, X: Array) -> Array:
    """Compute each point's Chebyshev distance from `box`, in fractions of the variables' ranges.

    A constant variable has no range, so it is scaled such that its most distant value is at `out_of_bounds_radius`.
    """
    excesses = np.abs(X - box.clip(X))
    ranges = np.where(box.n_values > 1, box.width, excesses.max(axis=0, initial=0) / TregoConfig.out_of_bounds_radius)
    return (excesses / np.where(ranges > 0, ranges, 1)).max(axis=1)


def _sample_space_filling_point(observations: Observations, pending_X: Array, rng: np.random.Generator) -> Array:
    """Return the most distant of some random points from the evaluated and pending ones, as an array with one row.

    While the function appears constant, the point also keeps away from the bounds, where it would cover less volume.
    """
    cube = observations.cube
    is_constant = observations.plateaus.is_constant
    candidate_count = PlateauConfig.space_filling_candidates if is_constant else TregoConfig.space_filling_candidates
    U = cube.snap(cube.sample_uniform(rng, candidate_count))
    if cube.box.input_constraint:
        allowed_X = sample_allowed_points(cube.box, rng, TregoConfig.space_filling_candidates, observations.points.X)
        U = cube.encode(allowed_X)

    occupied_U = np.vstack([observations.U, cube.encode(pending_X)])
    min_distances = np.array([cube.compute_distances(occupied_U, u).min() for u in U]) * np.sqrt(cube.n_var)
    if is_constant:
        bound_distances = np.minimum(U, 1 - U)[:, cube.is_real].min(axis=1)
        min_distances = np.minimum(min_distances, PlateauConfig.bound_distance_factor * bound_distances)
    return cube.decode(U[[min_distances.argmax()]])
