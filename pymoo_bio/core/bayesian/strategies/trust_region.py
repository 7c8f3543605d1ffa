"""The centre and the radius of the trust region, and its restarts after it has converged to a local optimum."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import LeastSquaresConfig, TregoConfig, TrustRegionConfig
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.metric import TrustRegionMetric
from pymoo_bio.core.points import Array


class TrustRegion(NamedTuple):
    """The state of one local search."""

    center: Array
    """The centre, in box coordinates."""

    radius: float
    """The half-width in unit cube coordinates, before the metric scales it. In a least-squares fit it bounds a ball."""

    pending_trials: tuple[Array, ...] = ()
    """The proposed steps whose results have not yet updated the region, in box coordinates."""

    improvements: tuple[float, ...] = ()
    """The improvement of the merit by each step so far."""

    failure_count: int = 0
    """The number of consecutive updates without improvement, as in TuRBO."""

    n_consecutive_infeasible: float = 0
    """The number of consecutive updates without a feasible step. `HighDimensionalStrategy` sets a smoothed count."""

    @staticmethod
    def from_observation(observations: Observations, row: int) -> TrustRegion:
        """Create a region around the point in `row`, which includes enough neighbours to determine the gradient."""
        center = observations.points.X[row]
        if observations.optimization_config.fit_data:
            return TrustRegion(center, _reconstruct_least_squares_radius(observations, row))
        config = TrustRegionConfig
        distances = np.sort(observations.cube.compute_distances(observations.U, observations.U[row]))
        radius = config.initial_radius_factor * distances[min(observations.cube.n_var, len(distances) - 1)]
        return TrustRegion(center, min(max(radius, config.min_initial_radius), config.max_initial_radius))

    def is_exhausted(self, n_var: int, min_distance: float, is_final_stage: bool) -> bool:
        """Return whether the region is too small for a step of `min_distance`, or has stalled in the final stage."""
        has_stalled = self.failure_count > n_var + TregoConfig.final_stage_extra_failures
        return self.radius <= min_distance / 3 or (is_final_stage and has_stalled)

    def update_with_results(self, observations: Observations, metric: TrustRegionMetric) -> TrustRegion:
        """Return the region after those of the `pending_trials` that have been evaluated. The best of them counts."""
        config = TrustRegionConfig
        rows = [observations.find_nearest_row(x) for x in self.pending_trials if not observations.is_pending(x)]
        if not rows:
            return self
        center_row = observations.find_nearest_row(self.center)
        trial_row = min(rows, key=lambda row: observations.merit[row])
        step_length = _measure_step(observations, metric, center_row, trial_row)
        improvement = observations.merit[center_row] - observations.merit[trial_row]
        is_new_incumbent = trial_row == observations.best_row and trial_row != center_row

        if improvement > 0 or is_new_incumbent:
            center = observations.points.X[trial_row]
            radius = max(config.shrink_factor * self.radius, config.expansion_factor * step_length)
            radius = min(radius, config.max_radius)
            failure_count = 0
        else:
            center = self.center
            radius = config.shrink_factor * min(self.radius, config.expansion_factor * step_length)
            radius = max(radius, config.min_shrink_factor * self.radius)
            failure_count = self.failure_count + 1

        new_improvements = [max(improvement, 0)] + [0.0] * (len(rows) - 1)
        return TrustRegion(
            center=center,
            radius=radius,
            pending_trials=tuple(x for x in self.pending_trials if observations.is_pending(x)),
            improvements=(*self.improvements, *new_improvements),
            failure_count=failure_count,
            n_consecutive_infeasible=0 if observations.is_feasible[rows].any() else self.n_consecutive_infeasible + 1,
        )


class MultistartState(NamedTuple):
    """The sequence of local searches. All points are in box coordinates."""

    trust_region: TrustRegion | None = None
    """The current local search, if there is one."""

    local_optima: tuple[Array, ...] = ()
    """The final centres of the closed trust regions."""

    restart_points: tuple[Array, ...] = ()
    """The initial centres of the restarts."""

    incumbent: Array | None = None
    """The best point at the latest update."""

    is_polished: bool = False
    """Whether the final stage has refined the `incumbent` as far as it can."""

    def update_with_results(
        self, observations: Observations, metric: TrustRegionMetric, is_final_stage: bool
    ) -> MultistartState:
        """Return the state after the latest results. The trust region may move to the incumbent, or restart."""
        incumbent = observations.points.X[observations.best_row]
        state = self._replace(incumbent=incumbent)
        if self.trust_region is not None:
            state = state._replace(trust_region=self.trust_region.update_with_results(observations, metric))
        if self.incumbent is None or not np.array_equal(self.incumbent, incumbent):
            state = state._replace(trust_region=state._move_to_new_incumbent(observations), is_polished=False)
        if is_final_stage and not state.is_polished:
            return state._replace(trust_region=state._select_final_trust_region(observations))
        if state._has_converged(observations):
            state = state.close_trust_region(is_polished=False)
        if state.trust_region is None:
            state = state._restart_trust_region(observations)
        return state

    def close_trust_region(self, is_polished: bool) -> MultistartState:
        """Return the state without the trust region, whose centre is recorded as a local optimum."""
        assert self.trust_region is not None
        return self._replace(
            trust_region=None,
            local_optima=(*self.local_optima, self.trust_region.center),
            is_polished=self.is_polished or is_polished,
        )

    def _move_to_new_incumbent(self, observations: Observations) -> TrustRegion:
        """Return a region at the incumbent, or the current region if its centre's merit is at least as good."""
        best_row = observations.best_row
        if self.trust_region is None:
            return TrustRegion.from_observation(observations, best_row)
        center_row = observations.find_nearest_row(self.trust_region.center)
        if observations.merit[best_row] >= observations.merit[center_row]:
            return self.trust_region
        distance = float(observations.cube.compute_distances(observations.U[best_row], observations.U[center_row]))
        radius = min(max(self.trust_region.radius, distance), TrustRegionConfig.max_initial_radius)
        return TrustRegion(observations.points.X[best_row], radius)

    def _select_final_trust_region(self, observations: Observations) -> TrustRegion:
        """Return a region at the incumbent, unless the current one is near it or at a far better, infeasible point."""
        best_row = observations.best_row
        trust_region = self.trust_region
        if trust_region is not None:
            center_row = observations.find_nearest_row(trust_region.center)
            penalty = TrustRegionConfig.final_violation_penalty * observations.violation[center_row]
            is_far_better = observations.merit[center_row] < observations.merit[best_row] - penalty
            distance = observations.compute_distances_from(trust_region.center)[best_row]
            if is_far_better or distance <= TrustRegionConfig.expansion_factor * trust_region.radius:
                return trust_region
        return TrustRegion.from_observation(observations, best_row)

    def _has_converged(self, observations: Observations) -> bool:
        """Return whether the local search is at a known optimum, or improves too slowly to be worth continuing."""
        config = TrustRegionConfig
        if self.trust_region is None:
            return False
        center_row = observations.find_nearest_row(self.trust_region.center)
        merit_gap = observations.merit[center_row] - observations.merit[observations.best_row]
        if merit_gap > 0:
            for optimum in self.local_optima:
                if observations.compute_distances_from(optimum)[center_row] < config.duplicate_optimum_radius:
                    return True

        improvements = self.trust_region.improvements
        window_size = observations.cube.n_var + config.improvement_window_offset
        if len(improvements) < window_size:
            return False
        recent_improvement = sum(improvements[-window_size:])
        return recent_improvement < max(config.min_recent_improvement, config.min_improvement_ratio * merit_gap)

    def _restart_trust_region(self, observations: Observations) -> MultistartState:
        """Restart from the best unexplored point without a better neighbour, as in multi-level single linkage.

        If every unexplored point has a better neighbour, restart from the best one.
        """
        config = TrustRegionConfig
        merit = observations.merit
        is_unexplored = np.isfinite(merit)
        for x in (*self.local_optima, *self.restart_points):
            is_unexplored &= observations.compute_distances_from(x) > config.basin_radius
        rows = is_unexplored.nonzero()[0][np.argsort(merit[is_unexplored], kind="stable")]
        if not len(rows):
            return self

        start_row = rows[0]
        for row in rows:
            distances = observations.cube.compute_distances(observations.U, observations.U[row])
            if merit[row] <= merit[distances < config.basin_radius].min():
                start_row = row
                break
        start = observations.points.X[start_row]
        return self._replace(
            trust_region=TrustRegion(start, config.restart_radius), restart_points=(*self.restart_points, start)
        )


def _measure_step(observations: Observations, metric: TrustRegionMetric, start_row: int, end_row: int) -> float:
    """Return a step's length in `metric`, over the real variables or, if there are none, the non-categorical ones.

    The norm is Euclidean in a least-squares fit, as in `LeastSquaresStep`, and the maximum norm otherwise.
    """
    cube = observations.cube
    is_measured = cube.is_real if cube.is_real.any() else ~cube.is_categorical
    offset = cube.compute_differences(observations.U[end_row], observations.U[start_row])
    step = metric.transform_offsets(offset)[is_measured]
    if observations.optimization_config.fit_data:
        return float(np.linalg.norm(step))
    return float(np.abs(step).max(initial=0))


def _reconstruct_least_squares_radius(observations: Observations, row: int) -> float:
    """Estimate the radius that a fit's steps would have reached at the point in `row`, from the order of the points."""
    config = TrustRegionConfig
    initial_design_size = observations.cube.n_var + 1
    distances = np.linalg.norm(observations.cube.compute_differences(observations.U, observations.U[row]), axis=1)
    radius = LeastSquaresConfig.initial_radius
    if row >= initial_design_size:
        step_length = distances[observations.merit[:row].argmin()]
        # The floor matters if that step was tiny, because it refined a fit to different data.
        step_radius = max(LeastSquaresConfig.resumed_expansion_factor * step_length, LeastSquaresConfig.probe_length)
        radius = min(radius, step_radius)

    # Each later point at about the radius counts as a step without improvement.
    for distance in distances[max(row + 1, initial_design_size) :]:
        if radius / config.expansion_factor < distance < config.expansion_factor * radius:
            radius *= config.shrink_factor
    return max(radius, config.min_initial_radius)
