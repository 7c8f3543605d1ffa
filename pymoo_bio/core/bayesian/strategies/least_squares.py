"""The strategies for least-squares fits. Local steps have priority, and global steps seek a better local minimum."""

import copy
from dataclasses import replace

import numpy as np

from pymoo_bio.core.bayesian.config import LeastSquaresConfig, TregoConfig
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.least_squares_step import LeastSquaresStep, propose_probe
from pymoo_bio.core.bayesian.strategies.trego import BudgetStage, LocalProposals, TregoStrategy
from pymoo_bio.core.bayesian.strategies.trust_region import TrustRegion
from pymoo_bio.core.bayesian.transforms.log_scale import select_initial_log_scales
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import LogTransform


class LeastSquaresStrategy(TregoStrategy):
    """Minimizes a chi-square. The local steps begin at the first result and run until convergence, even under noise."""

    _remaining_global_steps = 0

    def _can_take_local_steps(self, observations: Observations) -> bool:
        return observations.has_incumbent

    def _plan_local_steps(self, observations: Observations, count: int, is_final_stage: bool) -> int:
        self._relative_length_scales = np.ones(observations.cube.n_var)
        if self._remaining_global_steps > 0 and not is_final_stage:
            self._remaining_global_steps -= count
            return 0
        trust_region = self._update_trust_region(observations, is_final_stage)
        if trust_region is None:
            return 0
        failure_count = trust_region.failure_count
        is_global_step_due = failure_count > 0 and failure_count % LeastSquaresConfig.failures_per_global_step == 0
        should_continue = is_final_stage or not is_global_step_due
        return self._count_local_steps(
            observations, trust_region, count, LeastSquaresConfig.local_fraction, should_continue
        )

    def _propose_local_points(
        self,
        observations: Observations,
        trust_region: TrustRegion,
        X: Array,
        count: int,
        rng: np.random.Generator,
        stage: BudgetStage,
    ) -> LocalProposals:
        """Propose probes, then descent steps, and else Jacobian refinements. Only the descent steps are trials."""
        cube = observations.cube
        pending_count = len(X)
        total_count = pending_count + count
        while len(X) < total_count:
            u = propose_probe(observations, trust_region, cube.encode(X), rng)
            if u is None:
                break
            X = np.vstack([X, cube.decode(u[None])])
        if len(X) == total_count or observations.is_successful.sum() < 2:
            return LocalProposals(X[pending_count:], trial_X=X[:0])

        step = LeastSquaresStep(observations, trust_region, self._metric, self._local_fit_state)
        step.is_final_stage = stage.is_final_stage
        is_exhausted = trust_region.is_exhausted(cube.n_var, TregoConfig.min_final_distance, stage.is_final_stage)
        should_descend = not is_exhausted and (stage.is_final_stage or not step.is_at_poor_local_minimum)
        first_trial_index = len(X)
        while should_descend and len(X) < total_count:
            u = step.propose_point(rng, cube.encode(X), TregoConfig.min_final_distance, stage.is_last_step)
            if u is None:
                break
            X = np.vstack([X, cube.decode(u[None])])
        trial_X = X[first_trial_index:]

        has_converged = not len(trial_X) and (should_descend or is_exhausted)
        while has_converged and step.is_at_incumbent and len(X) < total_count:
            u = step.propose_jacobian_refinement(cube.encode(X))
            if u is None:
                break
            X = np.vstack([X, cube.decode(u[None])])
        self._local_fit_state = step.fit_state
        self.is_noise_dominant = step.has_high_noise and not len(trial_X)
        return LocalProposals(X[pending_count:], trial_X)

    def _close_trust_region(self, is_final_stage: bool) -> None:
        super()._close_trust_region(is_final_stage)
        n_var = len(self._metric.axis_lengths)
        self._remaining_global_steps = round(LeastSquaresConfig.global_steps_per_variable * n_var)


class MultiObjectiveLeastSquaresStrategy(TregoStrategy):
    """Optimizes several objectives, of which the first is a chi-square.

    Every second step minimizes the chi-square alone, until that has found the corresponding extreme of the front.
    """

    def __init__(
        self,
        box: Box,
        optimization_config: OptimizationConfig,
        out_of_bounds_points: Points | None = None,
        min_pending_distance: float = 0.0,
    ) -> None:
        super().__init__(box, optimization_config, out_of_bounds_points, min_pending_distance)
        self._least_squares_strategy = LeastSquaresStrategy(
            box,
            optimization_config.with_first_objective(),
            _select_first_objective(out_of_bounds_points) if out_of_bounds_points else None,
            min_pending_distance,
        )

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
        X = pending_X
        # Half of an odd count is rounded up and down alternately.
        least_squares_count = (count + (len(points) + len(pending_X)) % 2) // 2
        if least_squares_count and not self._least_squares_strategy.multistart_state.local_optima:
            # The nested strategy is copied before it changes, since a snapshot may share it.
            self._least_squares_strategy = copy.copy(self._least_squares_strategy)
            least_squares_X = self._least_squares_strategy.propose_points(
                _select_first_objective(points), X, least_squares_count, rng, np.inf, planned_evaluations, is_noisy
            )
            X = np.vstack([X, least_squares_X])

        front_count = len(pending_X) + count - len(X)
        if front_count:
            front_X = super().propose_points(
                points, X, front_count, rng, remaining_evaluations, planned_evaluations, is_noisy
            )
            X = np.vstack([X, front_X])
        return X[len(pending_X) :]


def is_least_squares_problem(optimization_config: OptimizationConfig) -> bool:
    """Return whether the chi-square of a fit is the only objective."""
    return bool(optimization_config.fit_data) and optimization_config.n_obj == 1


def create_least_squares_design(box: Box, optimization_config: OptimizationConfig, max_count: int) -> Array:
    """Return up to `max_count` points: the centre of `box` on its initial scales, and a probe in each real variable."""
    transform = LogTransform(box, select_initial_log_scales(box, optimization_config) & ~box.is_integer)
    probes = LeastSquaresConfig.probe_length * np.eye(box.n_var)[box.n_values == np.inf][: max_count - 1]
    fractions = 0.5 + np.vstack([np.zeros(box.n_var), probes])
    return transform.inverse_transform(transform.box.scale(fractions))


def _select_first_objective(points: Points) -> Points:
    """Return `points` with the chi-square as their only objective."""
    if points.F is None:
        return points
    return replace(points, f=np.where(points.is_successful, points.F[:, 0], np.nan), F=None)
