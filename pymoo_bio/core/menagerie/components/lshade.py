"""L-SHADE (Tanabe and Fukunaga 2014), with the epsilon constraint handling of the dingo optimizer's paper."""

import numpy as np

from pymoo_bio.core.constraint_handling import Epsilon, Ranking
from pymoo_bio.core.menagerie.components.base import Component, ComponentsByName
from pymoo_bio.core.menagerie.components.discrete_moves import mutate_integers, recombine_unordered_variables
from pymoo_bio.core.menagerie.config import LShadeConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points

_PARAMETER_SPREAD = 0.1
"""The Cauchy scale of F and the standard deviation of CR around their memory entries, as in the paper."""

_F_TOLERANCE = 1e-13
"""The population has converged if the range of its objectives is at most this fraction of their magnitude."""


class LShadeComponent(Component):
    """The component that runs L-SHADE: success-history adaptive differential evolution with a shrinking population.

    Attributes
    ----------
    schedule_start : int
        The evaluations that had been spent when the current population was created.
    initial_violations : Array
        The constraint violations of that population at its creation, which determine the epsilon level.
    external_archive : Array
        The positions of the members that were most recently replaced by a better trial.
    scale_factor_memory, crossover_rate_memory : Array
        The means of the successful F and CR of recent generations.
    """

    name = "lshade"
    is_global = True

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.constraint_handler = state.options.constraint_handler or Epsilon(
            until=LShadeConfig.epsilon_schedule_fraction, exponent=LShadeConfig.epsilon_exponent
        )
        self.run_count = 0
        self.idle_generation_count = 0
        self.schedule_start = 0
        self.initial_pop_size = 0
        self.initial_violations = np.empty(0)
        self.external_archive = np.empty(0)
        self.scale_factor_memory = np.empty(0)
        self.crossover_rate_memory = np.empty(0)

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return 1, or 0 if CMA-ES is available and better suited to the problem and the remaining budget."""
        min_budget = LShadeConfig.min_budget_per_squared_variable * state.variable_indices.n_var**2
        is_active = (
            self.population is not None
            or state.has_constraints_or_integers
            or state.budget.remaining >= min_budget
            or not any(component.is_global for component in components.values() if component is not self)
        )
        return 1.0 if is_active else 0.0

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        if self.population is None:
            yield from self._start_run(state)
            return
        progress = min((state.budget.spent - self.schedule_start) / self._compute_schedule_length(state), 1.0)
        ranking = self.constraint_handler.create_ranking(self.initial_violations, progress)
        scheduled_size = round(self.initial_pop_size + (LShadeConfig.final_pop_size - self.initial_pop_size) * progress)
        pop_size = state.budget.round_up_batch_size(scheduled_size)
        members = self.population[ranking.order(self.population)[:pop_size]]

        scale_factors, crossover_rates = self._sample_parameters(state.rng, len(members))
        trials = yield from state.evaluate(self._create_trial_vectors(state, members.X, scale_factors, crossover_rates))
        self.update_best_point(trials)
        self._select_survivors(members, trials, ranking, scale_factors, crossover_rates)
        self.idle_generation_count = 0 if trials.evaluation_count else self.idle_generation_count + 1
        if self._should_end_run(state, progress):
            self.population = None

    def select_finalists(self, state: MenagerieState) -> Array:
        return (self.population or state.best_initial_points).select_best(LShadeConfig.final_pop_size).X

    def _compute_schedule_length(self, state: MenagerieState) -> float:
        """Return the number of evaluations, by all components together, over which the population shrinks."""
        length = LShadeConfig.schedule_budget_fraction * (state.budget.planned - self.schedule_start)
        max_length = LShadeConfig.max_schedule_evaluations_per_variable * state.variable_indices.n_var
        return max(min(length, max_length), 1)

    def _compute_initial_pop_size(self, state: MenagerieState) -> int:
        min_size = LShadeConfig.min_initial_pop_size
        max_size = min(
            min_size + LShadeConfig.max_members_per_variable * state.variable_indices.n_var,
            LShadeConfig.max_initial_pop_size,
        )
        affordable_size = self._compute_schedule_length(state) / LShadeConfig.evaluations_per_member
        size = state.options.pop_size or int(np.clip(affordable_size, min_size, max_size))
        return state.budget.round_up_batch_size(max(size, LShadeConfig.final_pop_size))

    def _start_run(self, state: MenagerieState) -> BatchGenerator[None]:
        """Create a population of uniform random points. The first one includes the best initial points.

        It takes only one of the surrogate's points, which are so clustered that it would never leave their basin.
        """
        self.schedule_start = state.budget.spent
        self.initial_pop_size = self._compute_initial_pop_size(state)
        batches = []
        if not self.run_count:
            reused_count = 1 if state.follows_surrogate else self.initial_pop_size
            batches.append(state.best_initial_points[:reused_count])
        if missing_count := self.initial_pop_size - sum(map(len, batches)):
            random_points = yield from state.evaluate(state.sample_uniform(missing_count))
            batches.append(random_points)
        population = Points.join(batches)

        self.population = population
        self.initial_violations = population.cv
        self.external_archive = population.X[:0]
        self.scale_factor_memory = np.full(LShadeConfig.memory_size, LShadeConfig.initial_scale_factor)
        self.crossover_rate_memory = np.full(LShadeConfig.memory_size, LShadeConfig.initial_crossover_rate)
        self.run_count += 1
        self.idle_generation_count = 0
        self.best_point = None
        self.update_best_point(population)

    def _sample_parameters(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Sample the paper's pair (F, CR) for each of `count` trials."""
        indices = rng.integers(LShadeConfig.memory_size, size=count)
        scale_factors = self.scale_factor_memory[indices] + _PARAMETER_SPREAD * rng.standard_cauchy(count)
        crossover_rates = self.crossover_rate_memory[indices] + _PARAMETER_SPREAD * rng.standard_normal(count)
        return np.minimum(np.abs(scale_factors), 1.0), crossover_rates.clip(0, 1)

    def _create_trial_vectors(
        self, state: MenagerieState, X: Array, scale_factors: Array, crossover_rates: Array
    ) -> Array:
        """Apply current-to-pbest/1 mutation and binomial crossover to the members `X`, which are sorted best first."""
        variable_indices = state.variable_indices
        pop_size = len(X)
        pbest_draws, r1_draws, r2_draws, j_rand_draws = state.rng.random((4, pop_size))

        pbest_count = max(round(pop_size * LShadeConfig.pbest_fraction), 2)
        members_and_archive = np.vstack([X, self.external_archive])
        X_pbest = X[(pbest_draws * pbest_count).astype(int)]
        X_r1 = X[(r1_draws * pop_size).astype(int)]
        X_r2 = members_and_archive[(r2_draws * len(members_and_archive)).astype(int)]
        mutants = X + scale_factors[:, None] * (X_pbest - X + X_r1 - X_r2)
        if len(variable_indices.categoricals) or len(variable_indices.binaries):
            recombine_unordered_variables(state, mutants, X_pbest, X_r1)

        is_from_mutant = state.rng.random(X.shape) < crossover_rates[:, None]
        j_rand = variable_indices.movable[(j_rand_draws * variable_indices.n_var).astype(int)]
        is_from_mutant[np.arange(pop_size), j_rand] = True
        trials = np.where(is_from_mutant, mutants, X)

        # A value beyond a bound is replaced by the midpoint of its parent's value and that bound.
        clipped_trials = state.box.clip(trials)
        trials = np.where(clipped_trials == trials, trials, (X + clipped_trials) / 2)
        if len(variable_indices.integers):
            mutate_integers(state, trials, X)
        return trials

    def _select_survivors(
        self, members: Points, trials: Points, ranking: Ranking, scale_factors: Array, crossover_rates: Array
    ) -> None:
        """Replace each member by its trial unless that is worse, and update the memories and the external archive."""
        is_improved = ranking.better(trials, members)
        if is_improved.any():
            weights = _compute_improvement_weights(members[is_improved], trials[is_improved], ranking)
            self._update_memories(weights, scale_factors[is_improved], crossover_rates[is_improved])
            self.external_archive = np.vstack([members.X[is_improved], self.external_archive])[: len(members)]
        is_replaced = ~ranking.better(members, trials)  # Accepting ties lets the population cross plateaus.
        if trials.is_skipped is not None:
            is_replaced &= ~trials.is_skipped  # Otherwise the population would fill with duplicates.
        self.population = members.with_replaced_rows(is_replaced, trials[is_replaced])

    def _update_memories(self, weights: Array, scale_factors: Array, crossover_rates: Array) -> None:
        """Replace the oldest entries by the weighted Lehmer mean of the successful F, and the weighted mean of CR."""
        lehmer_mean = weights @ scale_factors**2 / (weights @ scale_factors)
        self.scale_factor_memory = np.append(self.scale_factor_memory[1:], lehmer_mean)
        self.crossover_rate_memory = np.append(self.crossover_rate_memory[1:], weights @ crossover_rates)

    def _should_end_run(self, state: MenagerieState, progress: float) -> bool:
        assert self.population is not None
        f = self.population.f
        cv = self.population.cv
        has_converged = f.max() - f.min() <= _F_TOLERANCE * abs(f[0]) and cv.max() == cv.min()
        if has_converged or self.idle_generation_count > LShadeConfig.max_idle_generations:
            return True
        if progress < 1:
            return False
        min_restart_budget = LShadeConfig.min_restart_schedule_fraction * self._compute_schedule_length(state)
        return state.budget.remaining > min_restart_budget


def is_lshade_active(state: MenagerieState, components: ComponentsByName) -> bool:
    lshade = components.get(LShadeComponent.name)
    return lshade is not None and lshade.compute_weight(state, components) > 0


def _compute_improvement_weights(members: Points, trials: Points, ranking: Ranking) -> Array:
    """Return each trial's improvement on its member, in violation or else in objective, normalized to the sum 1."""
    member_cv, member_f = ranking.compute_sort_keys(members)
    trial_cv, trial_f = ranking.compute_sort_keys(trials)
    improvements = np.where(member_cv > trial_cv, member_cv - trial_cv, member_f - trial_f)
    total = improvements.sum()
    return improvements / total if 0 < total < np.inf else np.full(len(improvements), 1 / len(improvements))
