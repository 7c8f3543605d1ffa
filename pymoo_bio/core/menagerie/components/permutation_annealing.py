"""Simulated annealing on permutations, in which a Gaussian process selects the moves to evaluate.

A move is a row of integers with one entry per variable. In the columns of each permutation, it has the old position of
the item that each position receives.
"""

import math

import numpy as np

from pymoo_bio.core.bayesian.acquisition.functions import (
    compute_log_expected_improvement,
    compute_log_feasibility_probability,
)
from pymoo_bio.core.bayesian.models.permutation import PermutationGP
from pymoo_bio.core.menagerie.components.base import EXCLUSIVE_WEIGHT, Component, ComponentsByName
from pymoo_bio.core.menagerie.config import PermutationAnnealingConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.space.permutation import sample_permutation_moves


class PermutationAnnealingComponent(Component):
    """The component that swaps, shifts and reverses the items of permutations, and changes no other variable.

    Attributes
    ----------
    current_point : Points
        The state of the annealing chain.
    last_incumbent : Points
        The incumbent at the end of the previous step.
    training_points : Points
        The most recent points, to which the model is fitted.
    kernel_weights : Array or None
        The hyperparameters of the previous model, from which the next fit starts.
    deteriorations : tuple of float
        The increases of the objective, or of the violation, by the most recent worsening moves.
    retained_moves : Array
        The best moves that the previous step did not evaluate.
    visited_keys : frozenset
        The keys of recently evaluated points.
    """

    name = "order_search"
    supports_noise = True

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.current_point = _snap_points(state, state.incumbent)
        self.last_incumbent = self.current_point
        best_points = state.initial_points.select_best(PermutationAnnealingConfig.max_training_points)
        self.training_points = _snap_points(state, best_points[::-1])  # The worst are the first to be discarded.
        self.kernel_weights: Array | None = None
        self.deteriorations: tuple[float, ...] = ()
        self.retained_moves = np.empty((0, state.box.n_var), int)
        latest_X = state.initial_points.X[-PermutationAnnealingConfig.max_visited_points :]
        self.visited_keys = frozenset(state.box.compute_keys(latest_X))

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        return bool(state.box.permutations)

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        item_count = state.box.is_in_permutation.sum()
        other_variable_count = state.variable_indices.n_var - item_count
        if not other_variable_count:
            return EXCLUSIVE_WEIGHT
        return float(np.clip(item_count / other_variable_count, *PermutationAnnealingConfig.weight_bounds))

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        """Evaluate a batch of neighbours, and accept or reject the best of them."""
        if state.incumbent.get_sort_key() < self.last_incumbent.get_sort_key():  # Another component has improved it.
            self.current_point = _snap_points(state, state.incumbent)
        batch_size = min(
            state.budget.planned / PermutationAnnealingConfig.target_step_count,
            PermutationAnnealingConfig.max_batch_size,
        )
        trials = yield from state.evaluate(self._propose_trials(state, state.budget.round_up_batch_size(batch_size)))
        trials = _snap_points(state, trials)
        self.last_incumbent = state.incumbent

        current_point = self.current_point
        is_feasible = current_point.cv[0] == 0
        energy_changes = trials.f - current_point.f[0] if is_feasible else trials.cv - current_point.cv[0]
        self._record_trials(state, trials, energy_changes)

        row = trials.find_best_row()
        loses_feasibility = is_feasible and trials.cv[row] != 0
        passes_metropolis_test = not loses_feasibility and energy_changes[row] < self._sample_threshold(state)
        is_no_worse = trials.get_sort_key(row) <= current_point.get_sort_key()
        has_only_duplicates = not trials.evaluation_count
        if is_no_worse or passes_metropolis_test or has_only_duplicates:
            self.current_point = trials[[row]]

    def select_finalists(self, state: MenagerieState) -> Array:
        return self.training_points.select_best(PermutationAnnealingConfig.finalist_count).X

    def _record_trials(self, state: MenagerieState, trials: Points, energy_changes: Array) -> None:
        """Update `training_points`, `visited_keys` and `deteriorations`."""
        new_points = trials if trials.is_skipped is None else trials[~trials.is_skipped]
        training_points = Points.join([self.training_points, new_points])
        self.training_points = training_points[-PermutationAnnealingConfig.max_training_points :]

        if len(self.visited_keys) >= PermutationAnnealingConfig.max_visited_points:
            self.visited_keys = frozenset()
        self.visited_keys = self.visited_keys.union(state.box.compute_keys(trials.X))

        is_worse = (energy_changes > 0) & (energy_changes < np.inf)
        deteriorations = (*self.deteriorations, *energy_changes[is_worse].tolist())
        self.deteriorations = deteriorations[-PermutationAnnealingConfig.deterioration_history_size :]

    def _sample_threshold(self, state: MenagerieState) -> float:
        """Sample the largest deterioration that the Metropolis criterion accepts."""
        return -self._compute_temperature(state) * math.log(1 - state.rng.random())

    def _compute_temperature(self, state: MenagerieState) -> float:
        """Return a temperature that grows with the affordable sweeps over all moves, and decays during the run."""
        budget = state.budget
        item_count = state.box.is_in_permutation.sum()
        sweep_count = min(budget.planned / item_count**2, PermutationAnnealingConfig.max_sweeps)
        median_deterioration = float(np.median(self.deteriorations)) if self.deteriorations else 0.0
        initial_temperature = PermutationAnnealingConfig.temperature_factor * median_deterioration * sweep_count
        progress = min(budget.spent / budget.planned, 1)
        return initial_temperature * PermutationAnnealingConfig.final_temperature_ratio**progress

    def _propose_trials(self, state: MenagerieState, count: int) -> Array:
        """Return the `count` unvisited random neighbours with the highest acquisition values.

        If too few are unvisited, the remaining trials are several random moves away from `current_point`.
        """
        new_move_count = max(
            PermutationAnnealingConfig.min_candidates, PermutationAnnealingConfig.candidates_per_trial * count
        )
        moves = np.vstack([self.retained_moves, _sample_moves(state, new_move_count)])
        candidates = _apply_moves(state, self.current_point.X[0], moves)
        candidate_keys = state.box.compute_keys(candidates)
        row_by_unvisited_key = {key: row for row, key in enumerate(candidate_keys) if key not in self.visited_keys}
        rows = np.array(list(row_by_unvisited_key.values()), int)

        unvisited_count = len(rows)
        if unvisited_count < count:
            X = np.vstack([candidates[rows], candidates[-count:]])[:count]
            for _ in range(PermutationAnnealingConfig.perturbation_move_count):
                extra_moves = _sample_moves(state, count - unvisited_count)
                X[unvisited_count:] = _apply_moves(state, X[unvisited_count:], extra_moves)
            return X

        rows = rows[np.argsort(-self._compute_acquisition(state, candidates[rows]), kind="stable")]
        self.retained_moves = moves[rows[count : count + PermutationAnnealingConfig.retained_candidate_count]]
        return candidates[rows[:count]]

    def _compute_acquisition(self, state: MenagerieState, X: Array) -> Array:
        """Fit the model, and return the log of expected improvement times probability of feasibility for each row."""
        current_point = self.current_point
        is_successful = self.training_points.is_successful
        if is_successful.sum() < PermutationAnnealingConfig.min_training_points or not current_point.is_successful[0]:
            return np.zeros(len(X))

        current_outputs = _get_modelled_outputs(current_point, current_point)[0]
        changes = _get_modelled_outputs(self.training_points, current_point) - current_outputs
        changes = np.where(is_successful[:, None], changes, changes[is_successful].max(axis=0))
        # The warp compresses changes beyond these scales, such as penalties.
        warp_scales = PermutationAnnealingConfig.warp_scale_factor * np.median(np.abs(changes), axis=0)
        warp_scales = np.where(warp_scales > 0, warp_scales, np.abs(changes).max(axis=0) + np.finfo(float).tiny)
        warped_changes = np.arcsinh(changes / warp_scales)
        gp = PermutationGP(state.box, current_point.X[0], self.training_points.X, warped_changes, self.kernel_weights)
        self.kernel_weights = gp.kernel_weights

        means, stds = gp.predict(X)
        warped_upper_bounds = np.arcsinh(-current_outputs / warp_scales)[1:]
        log_feasibility = compute_log_feasibility_probability(
            means[:, 1:], stds[:, 1:], np.array(-np.inf), warped_upper_bounds
        )
        return compute_log_expected_improvement(means[:, 0], stds[:, 0], 0.0) + log_feasibility.sum(axis=1)


def _get_modelled_outputs(points: Points, current_point: Points) -> Array:
    """Return the violation while `current_point` is infeasible, and else the objective and the largest constraint."""
    if current_point.cv[0] > 0:
        return points.cv[:, None]
    if points.constraints is None or current_point.constraints is None:
        return points.f[:, None]
    return np.column_stack([points.f, points.constraints.max(axis=1)])


def _snap_points(state: MenagerieState, points: Points) -> Points:
    return points.with_positions(state.box.snap(points.X))


def _sample_moves(state: MenagerieState, count: int) -> Array:
    """Sample `count` moves that change one permutation each, which is chosen in proportion to its size."""
    box = state.box
    moves = np.zeros((count, box.n_var), int)
    selected_columns = state.rng.choice(box.is_in_permutation.nonzero()[0], count)
    for columns, encoding in box.permutations:
        is_selected = np.isin(selected_columns, columns)
        random_moves = sample_permutation_moves(encoding.size, count, state.rng)
        moves[:, columns] = np.where(is_selected[:, None], random_moves, np.arange(encoding.size))
    return moves


def _apply_moves(state: MenagerieState, X: Array, moves: Array) -> Array:
    """Return the result of each row of `moves`. `X` is a single point, or has one row per move."""
    X = np.broadcast_to(X, moves.shape).copy()
    for columns, encoding in state.box.permutations:
        X[:, columns] = encoding.apply_moves(X[:, columns], moves[:, columns])
    return X
