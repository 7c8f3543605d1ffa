"""Multi-objective differential evolution, with a growing population and adaptive operator selection."""

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.constraint_handling import Feasibility
from pymoo_bio.core.menagerie.components.base import Component
from pymoo_bio.core.menagerie.components.discrete_moves import mutate_integers, recombine_unordered_variables
from pymoo_bio.core.menagerie.components.variation_operators import VARIATION_OPERATORS, MatingParents
from pymoo_bio.core.menagerie.config import MultiObjectiveDEConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.survival import compute_pareto_ranks, select_survivors

_OPERATOR_COUNT = len(VARIATION_OPERATORS)

_AUGMENTATION_WEIGHT = 1e-3
"""The weight of the sum of all objectives, which breaks ties in the search for the extreme point of one objective."""

_USAGE_PSEUDOCOUNT = 0.1
"""The usage that each update adds to every operator, so that its reward per use stays finite."""


class MultiObjectiveDEComponent(Component):
    """The component that evolves a Pareto front, and selects its variation operators by probability matching.

    Attributes
    ----------
    epsilon_level : float
        The constraint violation up to which a member counts as feasible.
    is_infeasible : bool
        Whether no member is within `epsilon_level`.
    operator_rewards, operator_usages : Array
        Each operator's discounted sums of rewards and of offspring.
    ranks : Array
        The rank of each member in the current generation, of which 0 is the best.
    ideal_point, objective_ranges : Array
        The minimum and the range of each objective on the current front. Both are halved, to prevent overflow.
    needs_random_population : bool
        Whether the next step replaces the surrogate's points by random ones.
    deferred_points : Points or None
        The surrogate's best points, until they join the population.
    """

    name = "multiobjective_de"
    is_global = True
    is_optional = False
    is_multi_objective = True
    supports_noise = True
    population: Points

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.constraint_handler = state.options.constraint_handler or Feasibility()
        self.epsilon_level = 0.0
        self.is_infeasible = False
        max_pop_size = state.options.pop_size or MultiObjectiveDEConfig.max_pop_size
        self.population = select_survivors(state.initial_points, min(len(state.initial_points), max_pop_size))
        self.operator_rewards = np.zeros(_OPERATOR_COUNT)
        self.operator_usages = np.ones(_OPERATOR_COUNT)
        self.ranks: Array = np.empty(0)
        self.ideal_point: Array = np.empty(0)
        self.objective_ranges: Array = np.empty(0)
        self.needs_random_population = state.follows_surrogate and not _is_merge_due(state)
        self.deferred_points: Points | None = None

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        """Run one generation.

        After Bayesian optimization, the population first consists of random points. The surrogate's points are so
        clustered that it would never leave their basin.
        """
        if self.needs_random_population:
            random_points = yield from state.evaluate(state.sample_uniform(state.population_size))
            self.deferred_points = self.population
            self.population = random_points
            self.needs_random_population = False
        elif self.deferred_points is not None and _is_merge_due(state):
            self.inject_points(state, self.deferred_points)
            self.deferred_points = None

        offspring_count = self._compute_offspring_count(state)
        normalized_F = self._rank_and_normalize_population()
        parents = self._select_parents(state, normalized_F, offspring_count)
        probabilities = self._compute_operator_probabilities()
        operator_indices = np.sort(state.rng.choice(_OPERATOR_COUNT, offspring_count, p=probabilities))
        offspring = yield from state.evaluate(self.create_offspring(state, parents, operator_indices))
        self._update_operator_rewards(operator_indices, self._compute_improvements(offspring))
        self.inject_points(state, offspring)

    def inject_points(self, state: MenagerieState, points: Points) -> None:
        """Select the next population from the current one and `points`."""
        progress = state.budget.spent / state.budget.planned
        self.epsilon_level = self.constraint_handler.create_ranking(state.initial_points.cv, progress).epsilon_level
        pop_size = self._compute_pop_size(state)
        candidates = Points.join([self.population, points])
        self.population = select_survivors(candidates, pop_size, self.epsilon_level)
        self.is_infeasible = bool(self.population.cv.min() > self.epsilon_level)
        if self.is_infeasible:
            pop_size = max(pop_size, MultiObjectiveDEConfig.min_infeasible_pop_size)
            self.population = _select_infeasible_survivors(candidates, pop_size)

    def create_offspring(self, state: MenagerieState, parents: MatingParents, operator_indices: Array) -> Array:
        """Return one offspring per row of `parents`, by that row's operator in the sorted `operator_indices`."""
        rng = state.rng
        variable_indices = state.variable_indices
        boundaries = np.searchsorted(operator_indices, np.arange(_OPERATOR_COUNT + 1)).tolist()
        batches = []
        for operator, start, stop in zip(VARIATION_OPERATORS, boundaries, boundaries[1:]):
            if start < stop:
                batches.append(operator(state, parents.select_rows(slice(start, stop))))
        X = np.vstack(batches)

        if len(variable_indices.categoricals) or len(variable_indices.binaries):
            mates = np.where(rng.random((len(X), 1)) < 0.5, parents.first_neighbour, parents.first_random)
            recombine_unordered_variables(state, X, parents.base, mates)
        for columns, encoding in state.box.permutations:
            probability = MultiObjectiveDEConfig.permutation_move_probability * len(columns) / variable_indices.n_var
            is_permuted = rng.random(len(X)) < probability
            X[is_permuted] = parents.base[is_permuted]
            X[np.ix_(is_permuted, columns)] = encoding.sample_neighbours(parents.base[is_permuted][:, columns], rng)
        X = state.box.clip(X)
        if len(variable_indices.integers):
            mutate_integers(state, X, parents.base)
        return X

    def _compute_pop_size(self, state: MenagerieState) -> int:
        """Return the user's population size, or else one that grows quadratically with the run's progress."""
        if state.options.pop_size:
            return state.options.pop_size
        budget = state.budget
        n_obj = self.population.F.shape[1]
        final_size = min(
            budget.planned / MultiObjectiveDEConfig.evaluations_per_member, MultiObjectiveDEConfig.max_pop_size
        )
        initial_size = min(
            MultiObjectiveDEConfig.base_initial_pop_size + MultiObjectiveDEConfig.initial_members_per_objective * n_obj,
            max(final_size, MultiObjectiveDEConfig.min_pop_size),
        )
        progress = min(budget.spent / budget.planned, 1)
        return int(initial_size + max(final_size - initial_size, 0) * progress**2)

    def _compute_offspring_count(self, state: MenagerieState) -> int:
        count = max(
            state.budget.planned / MultiObjectiveDEConfig.target_generation_count,
            MultiObjectiveDEConfig.min_offspring_per_member * len(self.population),
        )
        return state.budget.round_up_batch_size(np.clip(count, *MultiObjectiveDEConfig.offspring_count_bounds))

    def _rank_and_normalize_population(self) -> Array:
        """Set `ranks`, `ideal_point` and `objective_ranges`, and return the members' objectives normalized by them."""
        F = self.population.F / 2  # Halved, so that a range cannot overflow.
        F = np.where(np.isfinite(F), F, 1e300)
        cv = self.population.cv
        violation_ranks = np.argsort(np.argsort(cv))
        is_acceptable = np.ones(len(cv), bool) if self.is_infeasible else cv <= max(self.epsilon_level, cv.min())
        self.ranks = len(F) + violation_ranks
        self.ranks[is_acceptable] = compute_pareto_ranks(F[is_acceptable])
        front = F[self.ranks == 0]
        if self.is_infeasible:
            self.ranks = np.minimum(self.ranks, violation_ranks // MultiObjectiveDEConfig.infeasible_members_per_rank)

        self.ideal_point = front.min(axis=0)
        ranges = front.max(axis=0) - self.ideal_point
        self.objective_ranges = ranges if ranges.all() else np.where(ranges > 0, ranges, np.ptp(F, axis=0) + 1e-300)
        return ((F - self.ideal_point) / self.objective_ranges).clip(-1e100, 1e100)

    def _select_parents(self, state: MenagerieState, normalized_F: Array, count: int) -> MatingParents:
        """Select the parents of `count` offspring. Distances between members are those of `normalized_F`."""
        rng = state.rng
        pop_size = len(normalized_F)
        distances = cdist(normalized_F, normalized_F)
        np.fill_diagonal(distances, np.inf)
        base_rows = self._select_base_rows(rng, normalized_F, distances.min(axis=1), count)

        neighbour_count = max(min(pop_size - 1, MultiObjectiveDEConfig.neighbourhood_size), 1)
        neighbourhoods = np.argsort(distances[base_rows], axis=1, kind="stable")[:, :neighbour_count]
        first_indices = rng.integers(neighbour_count, size=count)
        second_indices = (first_indices + rng.integers(1, max(neighbour_count, 2), count)) % neighbour_count
        first_random_rows, second_random_rows = rng.integers(pop_size, size=(2, count))

        X = self.population.X
        offspring_rows = np.arange(count)
        return MatingParents(
            base=X[base_rows],
            first_neighbour=X[neighbourhoods[offspring_rows, first_indices]],
            second_neighbour=X[neighbourhoods[offspring_rows, second_indices]],
            first_random=X[first_random_rows],
            second_random=X[second_random_rows],
        )

    def _select_base_rows(
        self, rng: np.random.Generator, normalized_F: Array, nearest_distances: Array, count: int
    ) -> Array:
        """Select `count` members by binary tournaments on the rank, and then on the distance to the nearest member.

        Some winners are replaced by the extreme points of the front.
        """
        ranks = self.ranks
        first_rows, second_rows = rng.integers(len(ranks), size=(2, count))
        has_lower_rank = ranks[first_rows] < ranks[second_rows]
        has_equal_rank = ranks[first_rows] == ranks[second_rows]
        is_less_crowded = nearest_distances[first_rows] > nearest_distances[second_rows]
        winner_rows = np.where(has_lower_rank | (has_equal_rank & is_less_crowded), first_rows, second_rows)

        augmented_F = normalized_F + _AUGMENTATION_WEIGHT * normalized_F.sum(axis=1, keepdims=True)
        extreme_rows = (augmented_F + ranks[:, None]).argmin(axis=0)
        is_extreme = rng.random(count) < MultiObjectiveDEConfig.extreme_parent_probability
        return np.where(is_extreme, rng.choice(extreme_rows, count), winner_rows)

    def _compute_operator_probabilities(self) -> Array:
        """Return a mixture of the uniform distribution and one that is proportional to the rewards per use."""
        reward_rates = self.operator_rewards / self.operator_usages
        uniform = np.full(_OPERATOR_COUNT, 1 / _OPERATOR_COUNT)
        proportional = reward_rates / reward_rates.sum() if reward_rates.sum() > 0 else uniform
        uniform_fraction = MultiObjectiveDEConfig.uniform_operator_fraction
        return uniform_fraction * uniform + (1 - uniform_fraction) * proportional

    def _compute_improvements(self, offspring: Points) -> Array:
        """Return the normalized margin by which each feasible offspring avoids being dominated by a feasible member.

        While no member is feasible, the improvement is 1 for a violation below the members' median, and otherwise 0.
        """
        members = self.population
        if members.cv.min() > 0:
            return (offspring.cv < np.median(members.cv)).astype(float)
        member_F = (members.F[members.cv == 0] / 2 - self.ideal_point) / self.objective_ranges
        offspring_F = (offspring.F / 2 - self.ideal_point) / self.objective_ranges
        margins = (member_F - offspring_F[:, None]).max(axis=2).min(axis=1)
        return np.where((offspring.cv == 0) & (margins > 0), margins, 0.0)

    def _update_operator_rewards(self, operator_indices: Array, improvements: Array) -> None:
        """Reward each operator with its fraction of the generation's `improvements`, so that no outlier dominates."""
        improvements = np.minimum(improvements, 1.0)
        total_improvement = improvements.sum()
        if total_improvement > 0:
            decay = MultiObjectiveDEConfig.reward_decay
            rewards = np.bincount(operator_indices, improvements / total_improvement, _OPERATOR_COUNT)
            usages = np.bincount(operator_indices, minlength=_OPERATOR_COUNT)
            self.operator_rewards = decay * self.operator_rewards + rewards
            self.operator_usages = decay * self.operator_usages + usages + _USAGE_PSEUDOCOUNT


def _is_merge_due(state: MenagerieState) -> bool:
    return state.budget.spent >= MultiObjectiveDEConfig.merge_budget_fraction * state.budget.planned


def _select_infeasible_survivors(points: Points, count: int) -> Points:
    """Select `count` points, half by violation and half by objectives, since the violation may have local minima."""
    order = np.argsort(points.cv, kind="stable")
    selected_by_violation = points[order[: count // 2]]
    remaining_points = points[order[count // 2 :]]
    if not len(remaining_points):
        return selected_by_violation
    selected_by_objectives = select_survivors(remaining_points, count - count // 2, epsilon_level=np.finfo(float).max)
    return Points.join([selected_by_violation, selected_by_objectives])
