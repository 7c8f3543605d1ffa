"""Menagerie's Bayesian optimization, which uses all of a small budget and the beginning of a larger one."""

import copy
import time
from dataclasses import replace

import numpy as np

from pymoo_bio.core.archive import MAX_INDEXED_POINTS
from pymoo_bio.core.bayesian import create_strategy, is_high_dimensional, is_least_squares_problem
from pymoo_bio.core.bayesian.config import HighDimensionalConfig
from pymoo_bio.core.bayesian.strategies.trego import is_in_final_stage
from pymoo_bio.core.menagerie.components.base import EXCLUSIVE_WEIGHT, Component, ComponentsByName
from pymoo_bio.core.menagerie.config import BayesianComponentConfig, MultistartSlsqpConfig
from pymoo_bio.core.menagerie.noise_detector import classify_points
from pymoo_bio.core.menagerie.state import EvaluationBudget, MenagerieState
from pymoo_bio.core.noise import NoiseStatus, group_rows
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.results import select_best_points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.rejection_sampling import NoAllowedPointError

_MIN_DESIGN_SIZE = 3
"""The number of points from which a model can be fitted."""

_UNLIMITED_BUDGET = 1e9
"""A number of evaluations with which the strategy never reaches its final stage."""


def compute_allocation(budget: EvaluationBudget, is_multi_objective: bool) -> float:
    """Return the number of evaluations that Bayesian optimization plans for."""
    if budget.is_default:
        return BayesianComponentConfig.default_allocation
    if budget.planned >= BayesianComponentConfig.cutoff_budget:
        return 0
    if is_multi_objective:
        exponent = BayesianComponentConfig.multi_objective_decay_exponent
    else:
        exponent = BayesianComponentConfig.single_objective_decay_exponent
    decay = min(BayesianComponentConfig.max_exclusive_budget / budget.planned, 1) ** exponent
    return min(budget.planned, decay * BayesianComponentConfig.max_evaluations)


def can_fit_surrogate(box: Box) -> bool:
    """Return whether `box` has a variable that is not fixed, and is within the size limits of the models."""
    return _count_movable_variables(box) > 0 and describe_exceeded_limit(box) is None


def describe_exceeded_limit(box: Box, point: Points | None = None) -> str | None:
    """Describe the first size limit of the models that a problem exceeds, or return None if it exceeds none.

    The number of constraints is read from the evaluated `point`.
    """
    option_count = box.n_values[box.is_categorical].sum()
    constraint_count = 0 if point is None or point.constraints is None else point.constraints.shape[1]
    for quantity, count, limit in (
        ("variables", _count_movable_variables(box), BayesianComponentConfig.max_variables),
        ("options of categorical variables", option_count, BayesianComponentConfig.max_categorical_options),
        ("constraints", constraint_count, BayesianComponentConfig.max_constraints),
    ):
        if count > limit:
            return f"{count:,.0f} {quantity}, and the surrogate models support at most {limit:,}"
    return None


def is_permutation_dominated(box: Box) -> bool:
    """Return whether so many variables belong to permutations that permutation annealing is the better method."""
    threshold = BayesianComponentConfig.max_permutation_fraction * _count_movable_variables(box)
    return bool(box.is_in_permutation.sum() > threshold)


def compute_bayesian_design_size(box: Box, optimization_config: OptimizationConfig, budget: EvaluationBudget) -> int:
    """Return the size of the initial design for Bayesian optimization, or 0 if that stage should be skipped."""
    if not can_fit_surrogate(box):
        return 0
    n_var = _count_movable_variables(box)
    has_high_dimension = is_high_dimensional(box, optimization_config)
    effective_n_var = HighDimensionalConfig.n_var_threshold if has_high_dimension else n_var
    size = effective_n_var + BayesianComponentConfig.initial_design_extra_points
    min_allocation = min(BayesianComponentConfig.min_allocation_to_design_ratio * size, budget.planned)
    if compute_allocation(budget, optimization_config.n_obj > 1) < min_allocation:
        return 0
    if has_high_dimension:
        can_afford_gradients = budget.planned >= MultistartSlsqpConfig.min_budget_per_variable * n_var
        if is_least_squares_problem(optimization_config) and can_afford_gradients:
            return 0  # The portfolio's Gauss-Newton steps are more efficient.
        size = HighDimensionalConfig.initial_design_size
    max_size = int(BayesianComponentConfig.initial_design_max_budget_fraction * budget.planned)
    return max(min(size, max_size), _MIN_DESIGN_SIZE)


def _count_movable_variables(box: Box) -> int:
    return int((box.n_values > 1).sum())


def _is_allocation_spent(state: MenagerieState) -> bool:
    """Return whether Bayesian optimization has spent its allocation.

    The allocation is extended while the incumbent improves, and under noise if less than half of the budget is left.
    """
    budget = state.budget
    can_model_all_points = budget.spent <= BayesianComponentConfig.max_observations
    if state.is_noisy and not budget.is_default and budget.remaining < budget.spent and can_model_all_points:
        return False
    allocation = compute_allocation(budget, state.is_multi_objective)
    max_stall_evaluations = BayesianComponentConfig.extension_stall_evaluations + state.variable_indices.n_var
    if _can_measure_improvement(state) and budget.spent_since_improvement <= max_stall_evaluations:
        extended_allocation = BayesianComponentConfig.max_extension_factor * allocation
        allocation = min(extended_allocation, BayesianComponentConfig.max_evaluations)
    return budget.spent >= allocation


def _has_stalled(state: MenagerieState) -> bool:
    max_stall_evaluations = (
        BayesianComponentConfig.base_stall_evaluations
        + BayesianComponentConfig.stall_evaluations_per_variable * state.variable_indices.n_var
    )
    return _can_measure_improvement(state) and state.budget.spent_since_improvement > max_stall_evaluations


def _can_measure_improvement(state: MenagerieState) -> bool:
    """Return whether the incumbent reflects the run's progress, which needs one deterministic objective."""
    return not (state.is_multi_objective or state.is_noisy)


class BayesianComponent(Component):
    """The component that requests each point from a Bayesian optimization strategy, in the framework's coordinates.

    Attributes
    ----------
    repaired_proposals : Points
        The proposals that a repair has moved, at their proposed positions and with the results of the repaired ones.
    idle_step_count : int
        The number of consecutive steps without a new point.
    excess_seconds : float
        The time spent on proposals minus the time spent on evaluations. It is measured only under a time budget.
    uses_noisy_steps : bool
        Whether the strategy treats the function as noisy. Detected noise may be small, so local steps continue until it
        dominates their models or the final stage begins. The recommendation allows for noise once that is detected.
    """

    name = "surrogate"
    is_first_stage = True
    supports_noise = True

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        problem_spec = state.options.problem_spec
        run_config = state.options.run_config
        box = state.transform.original_box
        box = replace(box, input_constraint=box.input_constraint or problem_spec.cheap_constraints)
        self.strategy = create_strategy(box, problem_spec.optimization_config, run_config)
        self.repaired_proposals = state.initial_points[:0]
        self.population = select_best_points(state.initial_points, state.population_size)
        self.step_count = 0
        self.idle_step_count = 0
        self.excess_seconds = 0.0
        self.uses_noisy_steps = state.is_noisy
        is_warm_start = len(state.initial_points) > 2 * state.population_size or run_config.is_single_batch
        if is_warm_start:
            self.strategy.fit_models(self.get_training_points(state), state.is_noisy)
        self._update_recommendation(state)

    def create_snapshot(self) -> BayesianComponent:
        clone = copy.copy(self)
        clone.strategy = copy.copy(self.strategy)
        return clone

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return the exclusive weight, or 0 when the run should switch to the portfolio."""
        run_config = state.options.run_config
        if run_config.is_single_batch:
            return EXCLUSIVE_WEIGHT
        is_slower_than_function = (
            run_config.has_only_time_budget
            and self.step_count >= BayesianComponentConfig.min_timed_steps
            and self.excess_seconds > 0
        )
        is_finished = (
            _is_allocation_spent(state)
            or self.idle_step_count >= BayesianComponentConfig.max_idle_steps
            or is_slower_than_function
            or describe_exceeded_limit(state.box, state.incumbent) is not None
            or (_has_stalled(state) and state.budget.remaining >= BayesianComponentConfig.min_portfolio_evaluations)
        )
        return 0.0 if is_finished else EXCLUSIVE_WEIGHT

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        """Evaluate one point per worker, including any repeat that the noise test needs."""
        start_time = time.perf_counter()
        has_repeat = state.request_repeat(self.strategy.is_noise_dominant) is not None
        count = state.budget.n_workers - int(has_repeat)
        X = self._propose_points(state, self.get_training_points(state), count) if count else state.empty_batch
        if not len(X) and not has_repeat:
            return
        proposal_end_time = time.perf_counter()
        points = yield from state.evaluate(X)
        if state.options.run_config.has_only_time_budget:
            proposal_seconds = proposal_end_time - start_time
            evaluation_seconds = time.perf_counter() - proposal_end_time
            self.excess_seconds += proposal_seconds - evaluation_seconds
        self._record_step(is_idle=not points.evaluation_count and not has_repeat)
        is_repaired = (self.strategy.box.snap(points.X) != X).any(axis=1)
        if is_repaired.any():
            self.repaired_proposals = Points.join([self.repaired_proposals, points.with_positions(X)[is_repaired]])
        self.inject_points(state, points)

    def propose_single_point(self, state: MenagerieState) -> Array | None:
        """Return a point for one idle worker while others are busy. Its result arrives by `inject_points`."""
        point_to_repeat = state.request_repeat(self.strategy.is_noise_dominant)
        if point_to_repeat is not None:
            return point_to_repeat
        training_points = self.get_training_points(state)
        X = self._propose_points(state, training_points, 1)
        if not len(X):
            self._record_step(is_idle=True)
            return None
        box = self.strategy.box
        existing_X = np.vstack([training_points.X, *state.archive.pending])
        self._record_step(is_idle=not state.is_noisy and box.compute_keys(X)[0] in box.compute_keys(existing_X))
        return X[0]

    def inject_points(self, state: MenagerieState, points: Points) -> None:
        assert self.population is not None
        self.population = select_best_points(Points.join([self.population, points]), state.population_size)
        self._update_recommendation(state)

    def get_training_points(self, state: MenagerieState) -> Points:
        """Return the points of `get_evaluated_points`, followed by `repaired_proposals`."""
        points = self.get_evaluated_points(state)
        return Points.join([points, self.repaired_proposals]) if len(self.repaired_proposals) else points

    def get_evaluated_points(self, state: MenagerieState) -> Points:
        """Return the archive's points to model, except those that cheap constraints rejected, which are no failures."""
        # Under noise the strategy groups all points instead, since the best single values are biased by selection.
        max_count = MAX_INDEXED_POINTS if state.is_noisy else BayesianComponentConfig.max_observations
        points = state.get_latest_points(max_count)
        if len(points) == max_count:
            points = Points.join([state.best_initial_points, points])
        if not state.is_noisy:  # An equal repeat would force the noise variance to 0, but that also models roughness.
            duplicate_groups = group_rows(zip(state.box.compute_keys(points.X), points.is_successful.tolist()))
            points = points[np.array([rows[0] for rows in duplicate_groups], int)]
        cheap_constraints = state.options.problem_spec.cheap_constraints
        is_included = points.is_successful
        if cheap_constraints is None or is_included.all() or not is_included.any():
            return points
        is_included[~is_included] = cheap_constraints(points.X[~is_included])
        return points[is_included]

    def _record_step(self, is_idle: bool) -> None:
        self.step_count += 1
        self.idle_step_count = self.idle_step_count + 1 if is_idle else 0

    def _propose_points(self, state: MenagerieState, training_points: Points, count: int) -> Array:
        """Return the strategy's next `count` points. If the input constraints allow none, return none and finish."""
        run_config = state.options.run_config
        if run_config.is_single_batch:
            allocation = run_config.budget or _UNLIMITED_BUDGET
        else:
            allocation = compute_allocation(state.budget, state.is_multi_objective)
        pending_X = np.array(state.archive.pending).reshape(-1, state.box.n_var)
        repeat_count = 0 if state.point_to_repeat is None else 1
        remaining = allocation - state.budget.spent - len(pending_X) - repeat_count
        if state.is_noisy and not self.uses_noisy_steps:
            self.uses_noisy_steps = (
                self.strategy.is_noise_dominant
                or state.is_multi_objective
                or is_in_final_stage(remaining, allocation, count + len(pending_X))
            )
        try:
            return self.strategy.propose_points(
                training_points, pending_X, count, state.rng, remaining, allocation, self.uses_noisy_steps
            )
        except NoAllowedPointError:
            self.idle_step_count = BayesianComponentConfig.max_idle_steps
            return pending_X[:0]

    def _update_recommendation(self, state: MenagerieState) -> None:
        """Under noise, set `state.recommended_point` from the posterior, unless repeats have shown determinism."""
        if not state.is_noisy or state.options.run_config.is_single_batch:
            return
        points = self.get_evaluated_points(state)
        posterior = None
        if classify_points(state.box, points) is not NoiseStatus.DETERMINISTIC:
            posterior = self.strategy.compute_posterior(points, is_noisy=True)
        state.recommended_point = posterior.compute_recommendation() if posterior else None
