"""CMA-ES with restarts, a minimum standard deviation for integers, and a distribution for each categorical variable."""

import copy
import math

import numpy as np

from pymoo_bio.core.constraint_handling import Ranking
from pymoo_bio.core.menagerie.components.base import Component, ComponentsByName
from pymoo_bio.core.menagerie.components.cma_state import CmaState
from pymoo_bio.core.menagerie.components.lshade import is_lshade_active
from pymoo_bio.core.menagerie.config import CmaEsConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points, PointSortKey

_MEDIAN_HISTORY_SIZE = 200

_MAX_AXIS_RATIO = 3e7
"""The largest ratio within `CmaState.D`. Its square, the condition number of C, is near the limit of float64."""

_X_TOLERANCE = 2e-16
"""A run has converged if each standard deviation is below this fraction of the magnitude of its mean."""

_F_TOLERANCE = 1e-14
"""A run has converged if its recent improvement is at most this fraction of the objective's magnitude."""


class CmaEsComponent(Component):
    """The component that runs one generation of CMA-ES per step, and restarts it after convergence or stagnation.

    Attributes
    ----------
    cma_state : CmaState or None
        The distribution of the current run, or None between runs.
    columns : Array
        The indices of the variables in that distribution, which are all but the fixed and the categorical ones.
    option_probabilities : list of Array
        The distribution of each categorical variable.
    nominal_pop_size : int
        The population size of the latest run, before it is rounded up to a multiple of the number of workers.
    median_history : tuple of PointSortKey
        The sort key of the median point of each recent generation.
    averaged_mean : Array
        A moving average of the distribution's mean.
    """

    name = "cmaes"
    is_global = True
    supports_noise = True

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.cma_state: CmaState | None = None
        self.columns = np.setdiff1d(state.variable_indices.movable, state.variable_indices.categoricals)
        self.option_probabilities: list[Array] = []
        self.run_count = 0
        self.idle_generation_count = 0
        self.nominal_pop_size = 0
        self.median_history: tuple[PointSortKey, ...] = ()
        self.averaged_mean: Array = np.empty(0)

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        return len(state.variable_indices.categoricals) < state.variable_indices.n_var

    def create_snapshot(self) -> CmaEsComponent:
        clone = copy.copy(self)
        clone.cma_state = copy.copy(self.cma_state)
        return clone

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        if not is_lshade_active(state, components):
            return 1.0
        is_first_run = self.run_count == 0 or (self.run_count == 1 and self.cma_state is not None)
        if (is_first_run and not state.has_constraints_or_integers) or self.has_incumbent(state):
            return CmaEsConfig.leading_weight
        return CmaEsConfig.trailing_weight

    def select_finalists(self, state: MenagerieState) -> Array:
        """Return `averaged_mean` and the current mean, with the most probable option of each categorical variable."""
        if self.cma_state is None:
            return state.empty_batch
        X = self._create_positions(state, np.array([self.averaged_mean, self.cma_state.mean]))
        best_options = [probabilities.argmax() for probabilities in self.option_probabilities]
        X[:, state.variable_indices.categoricals] = best_options
        return X

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        cma_state = self.cma_state or self._start_run(state)
        samples = cma_state.sample(state.rng)
        points = yield from state.evaluate(self._create_positions(state, samples))
        self.update_best_point(points)

        order = self.sort_samples(state, cma_state, points, samples)
        cma_state.update(samples[order])
        self._clip_stds(state, cma_state)
        self._update_option_probabilities(state, cma_state, points.X[order[: cma_state.mu]])
        averaging_rate = min(CmaEsConfig.mean_averaging_factor / cma_state.generation, 1)
        self.averaged_mean = self.averaged_mean + (cma_state.mean - self.averaged_mean) * averaging_rate

        self.idle_generation_count = 0 if points.evaluation_count else self.idle_generation_count + 1
        median_key = points.get_sort_key(order[len(order) // 2])
        self.median_history = (*self.median_history[-_MEDIAN_HISTORY_SIZE:], median_key)
        if self._should_end_run(state, cma_state):
            self.cma_state = None

    def sort_samples(self, state: MenagerieState, cma_state: CmaState, points: Points, samples: Array) -> Array:
        """Return the row indices, best first. A sample outside the bounds is penalized by its distance from them."""
        order = Ranking().order(points)
        clipped_samples = np.minimum(np.maximum(samples, state.box.lower[self.columns]), state.box.upper[self.columns])
        bound_violations = samples - clipped_samples
        if not bound_violations.any():
            return order
        normalized_ranks = np.argsort(order) / len(order)
        penalties = ((bound_violations / cma_state.stds) ** 2).mean(axis=1)
        return np.argsort(normalized_ranks + penalties, kind="stable")

    def _start_run(self, state: MenagerieState) -> CmaState:
        """Start a new run of CMA-ES, and return its distribution.

        The first run starts among the best known points. A restart is halfway between the incumbent and a random point.
        """
        stds = CmaEsConfig.initial_std_fraction * state.box.width
        if self.run_count:
            mean = state.sample_uniform(1)[0] / 2 + state.incumbent.X[0] / 2
        elif state.surrogate_recommendation:
            mean = state.surrogate_recommendation.X[0]
        elif state.options.initial_sigma is not None:
            mean = state.incumbent.X[0]
            stds = np.minimum(state.options.initial_sigma, stds)
        else:
            elite_count = max(int(CmaEsConfig.initial_elite_fraction * len(state.best_initial_points)), 1)
            mean = state.best_initial_points.X[:elite_count].mean(axis=0)
        self.nominal_pop_size = self._compute_next_pop_size(state)
        pop_size = state.budget.round_up_batch_size(self.nominal_pop_size)
        self.cma_state = CmaState(mean[self.columns], scales=stds[self.columns], sigma=1.0, pop_size=pop_size)
        option_counts = state.box.n_values[state.variable_indices.categoricals]
        self.option_probabilities = [np.full(int(count), 1 / count) for count in option_counts]
        self.averaged_mean = self.cma_state.mean
        self.run_count += 1
        self.best_point = None
        self.idle_generation_count = 0
        self.median_history = ()
        return self.cma_state

    def _compute_next_pop_size(self, state: MenagerieState) -> int:
        """Return the population size of the next run.

        A larger population searches more globally, so each restart doubles it, as far as the budget allows (IPOP).
        """
        n_var = len(self.columns)
        default_size = 4 + int(3 * math.log(n_var))  # eq. 48 of Hansen's tutorial
        if state.is_noisy:
            max_size = CmaEsConfig.max_noisy_pop_size_factor * default_size
            return int(np.clip(math.sqrt(state.budget.remaining), default_size, max_size))
        if not self.run_count:
            return int(CmaEsConfig.initial_pop_size_factor * default_size)
        generation_count = (
            CmaEsConfig.base_convergence_generations + CmaEsConfig.convergence_generations_per_variable * n_var
        )
        affordable_size = CmaEsConfig.restart_budget_fraction * state.budget.remaining / generation_count
        return int(np.clip(affordable_size, default_size, 2 * self.nominal_pop_size))

    def _create_positions(self, state: MenagerieState, samples: Array) -> Array:
        """Complete `samples` with the fixed variables and with random options, and clip them to the box."""
        if len(self.columns) == state.box.n_var:
            return state.box.clip(samples)
        X = np.tile(state.incumbent.X, (len(samples), 1))
        X[:, self.columns] = samples
        for column, probabilities in zip(state.variable_indices.categoricals, self.option_probabilities):
            X[:, column] = state.rng.choice(len(probabilities), len(X), p=probabilities)
        return state.box.clip(X)

    def _clip_stds(self, state: MenagerieState, cma_state: CmaState) -> None:
        """Limit the standard deviations to the box, and keep an integer's large enough to reach adjacent values."""
        box = state.box
        stds = cma_state.stds
        clipped_stds = stds
        if not box.has_unbounded_variables:
            clipped_stds = np.minimum(stds, CmaEsConfig.max_std_fraction * box.width[self.columns])
        if integer_count := len(state.variable_indices.integers):
            std_floor = CmaEsConfig.integer_std_floor_factor / math.sqrt(integer_count + 1)
            std_floor = min(std_floor, CmaEsConfig.max_integer_std_floor)
            clipped_stds = np.maximum(clipped_stds, box.is_integer[self.columns] * std_floor)
        cma_state.scales = cma_state.scales * (clipped_stds / stds)

    def _update_option_probabilities(self, state: MenagerieState, cma_state: CmaState, parents: Array) -> None:
        """Move the probabilities towards the weighted frequencies among `parents`, which are sorted best first."""
        columns = state.variable_indices.categoricals
        learning_rate = CmaEsConfig.categorical_learning_rate
        updated_probabilities = []
        for column, probabilities in zip(columns, self.option_probabilities):
            option_count = len(probabilities)
            parent_options = state.box.snap(parents)[:, column].astype(int)
            frequencies = np.bincount(parent_options, cma_state.weights[: len(parents)], option_count)
            weights = (1 - learning_rate) * probabilities + learning_rate * frequencies
            weights = np.maximum(weights, CmaEsConfig.categorical_probability_floor / (option_count * len(columns)))
            updated_probabilities.append(weights / weights.sum())
        self.option_probabilities = updated_probabilities

    def _should_end_run(self, state: MenagerieState, cma_state: CmaState) -> bool:
        """Test the termination criteria. Under noise, only duplicate samples or an overflow end a run."""
        extent = np.abs(cma_state.mean).max() / 2 + cma_state.stds.max() / 2
        if self.idle_generation_count > CmaEsConfig.max_idle_generations or not math.isfinite(extent):
            return True
        if state.is_noisy:
            return False
        return _has_collapsed(cma_state) or self._has_stalled(cma_state) or self._is_progress_too_slow(state)

    def _has_stalled(self, cma_state: CmaState) -> bool:
        """Return whether no recent generation has a better median than the best earlier one."""
        extra_generations = CmaEsConfig.stall_evaluations_per_variable * cma_state.n_var // cma_state.pop_size
        stall_generations = 2 * (CmaEsConfig.progress_window_generations + extra_generations)
        earlier_medians = self.median_history[:-stall_generations]
        recent_medians = self.median_history[-stall_generations:]
        return 2 * len(earlier_medians) > stall_generations and min(recent_medians) >= min(earlier_medians)

    def _is_progress_too_slow(self, state: MenagerieState) -> bool:
        """Return whether a feasible run's recent improvement is negligible, or too small to reach the incumbent."""
        assert self.best_point is not None
        window = CmaEsConfig.progress_window_generations
        if len(self.median_history) < window or self.median_history[-1].cv > 0:
            return False
        best_f = self.best_point.f[0]
        recent_improvement = max(median.f for median in self.median_history[-window:]) - best_f
        gap_to_incumbent = best_f - state.incumbent.f[0]
        min_improvement = max(CmaEsConfig.min_improvement_ratio * gap_to_incumbent, _F_TOLERANCE * abs(best_f))
        return bool(recent_improvement <= min_improvement)


def _has_collapsed(cma_state: CmaState) -> bool:
    """Return whether the distribution is ill-conditioned, or narrower than the floating-point resolution."""
    is_ill_conditioned = cma_state.D.max() > _MAX_AXIS_RATIO * cma_state.D.min()
    return bool(is_ill_conditioned or (cma_state.stds < _X_TOLERANCE * np.abs(cma_state.mean)).all())
