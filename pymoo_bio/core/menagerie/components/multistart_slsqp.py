"""Multistart local search by SLSQP, from the incumbent, from perturbations of it, and from random points."""

import copy

import numpy as np

from pymoo_bio.core.local_search.coroutine import LocalSearchCoroutine
from pymoo_bio.core.local_search.slsqp import is_significant_improvement
from pymoo_bio.core.menagerie.components.base import EXCLUSIVE_WEIGHT, Component, ComponentsByName
from pymoo_bio.core.menagerie.components.discrete_moves import sample_integer_neighbours
from pymoo_bio.core.menagerie.components.least_squares_refinement import LeastSquaresLocalSearch
from pymoo_bio.core.menagerie.components.slsqp_refinement import RefinedSlsqpLocalSearch
from pymoo_bio.core.menagerie.config import MultistartSlsqpConfig, SchedulerConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points


class MultistartSlsqpComponent(Component):
    """The component that runs one local search after another, with about one gradient per step.

    For a fit, each local search begins with least squares on the residuals.

    Attributes
    ----------
    coroutine : LocalSearchCoroutine or None
        The current local search, or None between two of them.
    polished_incumbent : Points or None
        The latest incumbent at which a local search has started or ended.
    best_value_history : tuple of float
        The best objective of the current local search after each of its latest steps.
    search_count : int
        The number of finished local searches.
    unusable_gradient_count : int
        The number of consecutive local searches that had no usable gradient.
    step_count : int
        The number of steps of the current local search.
    is_polishing : bool
        Whether the current local search started at the incumbent, and is not the first one.
    is_final_search : bool
        Whether the current local search is the one at the end of the budget.
    budget_at_final_phase : float
        The planned budget when the final local search was last due, or 0.
    """

    name = "slsqp"

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.coroutine: LocalSearchCoroutine | None = None
        self.polished_incumbent: Points | None = None
        self.best_value_history: tuple[float, ...] = ()
        self.search_count = 0
        self.unusable_gradient_count = 0
        self.step_count = 0
        self.is_polishing = False
        self.is_final_search = False
        self.budget_at_final_phase = 0.0

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        if state.is_constrained:
            max_variables = MultistartSlsqpConfig.max_constrained_variables
        else:
            max_variables = MultistartSlsqpConfig.max_unconstrained_variables
        affordable_variables = state.budget.planned / MultistartSlsqpConfig.min_budget_per_variable
        return 0 < len(state.variable_indices.reals) <= min(max_variables, affordable_variables)

    def create_snapshot(self) -> MultistartSlsqpComponent:
        clone = copy.copy(self)
        clone.coroutine = copy.copy(self.coroutine)
        return clone

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return a weight that is high for the first local search, and afterwards depends on the results.

        This method also starts the final local search when that is due, which then receives all evaluations.
        """
        if self._is_final_phase_due(state):
            self._start_final_phase(state)
        if self.is_final_search:
            return EXCLUSIVE_WEIGHT

        n_var = state.variable_indices.n_var
        real_fraction = len(state.variable_indices.reals) / n_var  # SLSQP cannot change the other variables.
        if not self.search_count:
            priority_budget = MultistartSlsqpConfig.priority_budget_fraction * real_fraction * state.budget.planned
            if self.evaluation_count < priority_budget:
                return MultistartSlsqpConfig.priority_weight
            return real_fraction * MultistartSlsqpConfig.post_priority_weight

        if state.is_constrained:
            if self.evaluation_count < MultistartSlsqpConfig.saturation_evaluations_per_variable * n_var:
                weight = MultistartSlsqpConfig.constrained_weight
            else:
                weight = MultistartSlsqpConfig.saturated_constrained_weight
        elif self.has_incumbent(state):
            weight = real_fraction * MultistartSlsqpConfig.unconstrained_leading_weight
        else:
            weight = MultistartSlsqpConfig.unconstrained_trailing_weight
        decay = MultistartSlsqpConfig.weight_decay**self.unusable_gradient_count
        return max(weight * decay, SchedulerConfig.min_weight)

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        if self.coroutine is None:
            yield from self._start_next_search(state)
        coroutine = self.coroutine
        assert coroutine is not None
        local_search = coroutine.local_search
        assert isinstance(local_search, RefinedSlsqpLocalSearch)

        step_end = state.budget.spent + _compute_gradient_cost(state)
        while state.budget.spent < step_end:
            X = coroutine.ask()
            if X is None:
                break
            points = yield from state.evaluate(X)
            local_search.incumbent = state.incumbent
            coroutine.tell(points)

        if not self.is_polishing:  # Refining another component's point must not increase this component's weight.
            self.update_best_point(local_search.best_point)
        recent_values = self.best_value_history[-MultistartSlsqpConfig.progress_window_steps :]
        self.best_value_history = (*recent_values, float(local_search.best_point.f[0]))
        self.step_count += 1
        if self.step_count % MultistartSlsqpConfig.feasibility_restoration_interval == 0:
            X = local_search.propose_restoration_points()
            if X is not None:
                yield from state.evaluate(X)
        if coroutine.ask() is None or self._is_progress_too_slow(state):
            self._end_search(state, local_search)

    def _is_incumbent_unpolished(self, state: MenagerieState) -> bool:
        return self.polished_incumbent is None or is_significant_improvement(state.incumbent, self.polished_incumbent)

    def _is_final_phase_due(self, state: MenagerieState) -> bool:
        """Return whether the remaining budget is within the reserve for the final local search, for the first time."""
        budget = state.budget
        gradient_cost = _compute_gradient_cost(state)
        reserve = max(
            MultistartSlsqpConfig.final_search_budget_fraction * budget.planned,
            MultistartSlsqpConfig.min_reserved_gradients * gradient_cost,
        )
        reserve = min(
            reserve,
            MultistartSlsqpConfig.max_reserved_gradients * gradient_cost,
            MultistartSlsqpConfig.max_reserved_budget_fraction * budget.planned,
        )
        is_new_budget = budget.planned > SchedulerConfig.final_phase_budget_growth * self.budget_at_final_phase
        return is_new_budget and budget.remaining < reserve

    def _start_final_phase(self, state: MenagerieState) -> None:
        """Start the final local search, if another component has found the incumbent and enough budget remains."""
        self.budget_at_final_phase = state.budget.planned
        is_at_incumbent = self.coroutine is not None and not is_significant_improvement(
            state.incumbent, self.coroutine.local_search.best_point
        )
        min_budget = MultistartSlsqpConfig.min_final_search_gradients * _compute_gradient_cost(state)
        if state.budget.remaining > min_budget and not is_at_incumbent and self._is_incumbent_unpolished(state):
            self._start_search_at_incumbent(state)
            self.is_final_search = True

    def _start_next_search(self, state: MenagerieState) -> BatchGenerator[None]:
        is_polish_due = self.search_count % MultistartSlsqpConfig.polish_interval == 0 or self.search_count == 1
        if is_polish_due and self._is_incumbent_unpolished(state):
            self._start_search_at_incumbent(state)
        else:
            candidates = yield from state.evaluate(self._sample_start_candidates(state))
            self._start_search(state, candidates[[candidates.find_best_row()]])

    def _start_search_at_incumbent(self, state: MenagerieState) -> None:
        self._start_search(state, state.incumbent)
        self.polished_incumbent = state.incumbent
        self.is_polishing = self.search_count > 0

    def _start_search(self, state: MenagerieState, start: Points) -> None:
        optimization_config = state.options.problem_spec.optimization_config
        local_search: RefinedSlsqpLocalSearch
        if optimization_config.fit_data:
            local_search = LeastSquaresLocalSearch(start, state.box, state.budget.n_workers, optimization_config)
        else:
            local_search = RefinedSlsqpLocalSearch(start, state.box, state.budget.n_workers)
        self.coroutine = LocalSearchCoroutine(local_search)
        self.step_count = 0
        self.best_value_history = ()

    def _sample_start_candidates(self, state: MenagerieState) -> Array:
        """Sample one candidate per worker. Consecutive searches cycle through random and perturbed starts."""
        count = state.budget.n_workers
        has_integers = len(state.variable_indices.integers) > 0
        is_odd = self.search_count % 2 == 1
        if self.search_count % 4 == 1 or (is_odd and not has_integers):
            return state.sample_uniform(count)
        if not is_odd and has_integers:
            return sample_integer_neighbours(state, state.incumbent.X[0], state.rng.choice([1, 2], count))
        return _perturb_incumbent(state, count)

    def _is_progress_too_slow(self, state: MenagerieState) -> bool:
        """Return whether the recent improvement of the local search is too small to reach the incumbent.

        The result is False on a constrained problem, where the best point does not reflect the solver's progress.
        """
        history = self.best_value_history
        window = MultistartSlsqpConfig.progress_window_steps
        if state.is_constrained or len(history) <= window:
            return False
        recent_improvement = history[-1 - window] - history[-1]
        gap_to_incumbent = history[-1] - state.incumbent.f[0]
        return bool(recent_improvement < MultistartSlsqpConfig.min_improvement_ratio * gap_to_incumbent)

    def _end_search(self, state: MenagerieState, local_search: RefinedSlsqpLocalSearch) -> None:
        self.coroutine = None
        self.search_count += 1
        if not is_significant_improvement(state.incumbent, local_search.best_point):
            self.polished_incumbent = state.incumbent
        self.unusable_gradient_count = 0 if local_search.has_usable_gradient else self.unusable_gradient_count + 1
        self.is_polishing = False
        self.is_final_search = False


def _compute_gradient_cost(state: MenagerieState) -> int:
    """Return the number of evaluations for a point and its one-sided differences."""
    return len(state.variable_indices.reals) + 1


def _perturb_incumbent(state: MenagerieState, count: int) -> Array:
    """Return `count` copies of the incumbent, each with random variables resampled, including at least one real."""
    is_resampled = state.rng.random((count, state.box.n_var)) < MultistartSlsqpConfig.resampling_probability
    is_resampled[np.arange(count), state.rng.choice(state.variable_indices.reals, count)] = True
    return np.where(is_resampled, state.sample_uniform(count), state.incumbent.X)
