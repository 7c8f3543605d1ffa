"""Artificial fish: AFSA and ADMAFSA. Equation numbers are those of Guo and Li (2024)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.parameters import setting
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search, create_pop_size_field
from pymoo_bio.core.swarms import operators


@dataclass(kw_only=True, eq=False)
class AFSA(Search):
    """Artificial fish swarm algorithm: follow, swarm, prey, or else swim at random."""

    reference = """X. Li (2003). A new intelligent optimization method: artificial fish swarm algorithm.
    PhD thesis, Zhejiang University. In Chinese."""

    pop_size: int = create_pop_size_field(30, maximum=10_000)  # the distance matrix has N^2 entries
    visual_range: float = setting(0.25, "The visual range, as a fraction of each variable's range.", 0, above=True)
    step_ratio: float = setting(0.125, "The maximum step, as a fraction of the visual range.", 0, above=True)
    crowding: float = setting(0.618, "delta: lower values make a fish avoid crowds more.", 0, 1, above=True)
    try_number: int = setting(5, "The maximum number of positions that a fish tries for prey.", 1)
    stop_at_target: bool = setting(False, "End a step on its target, not beyond. Not part of the paper.")

    def iterate(self, progress: float) -> BatchGenerator[None]:
        visual, step = self.reach(progress)
        # Lengths are in the units of the widest variable. With equal bounds, every relative width is 1.
        relative_widths = self.box.nonzero_width / self.box.nonzero_width.max()
        visual_ranges = visual * relative_widths
        X = self.pop.X
        scaled_X = X / relative_widths
        is_visible = cdist(scaled_X, scaled_X) < visual
        np.fill_diagonal(is_visible, False)

        # Each fish takes its target from the first behaviour that gives it one.
        targets = X.copy()
        needs_target = np.ones(self.pop_size, bool)

        def assign_targets(rows: Array, positions: Array) -> None:
            targets[rows] = positions
            needs_target[rows] = False

        rows, positions = self.follow(is_visible)
        assign_targets(rows, positions)
        rows, positions = yield from self.swarm(is_visible, needs_target)
        assign_targets(rows, positions)
        for _ in range(self.try_number):
            if needs_target.any():
                rows, positions = yield from self.prey(needs_target.nonzero()[0], visual_ranges)
                assign_targets(rows, positions)

        new_positions = self.move_toward_targets(targets, step, relative_widths)
        new_positions[needs_target] = self.wander(X[needs_target], visual_ranges)
        yield from self.move(new_positions)

    def reach(self, progress: float) -> tuple[float, float]:
        """Return the visual range and the maximum step, in the units of the widest variable."""
        visual = self.visual_range * self.box.width.max()
        return visual, self.step_ratio * visual

    def follow(self, is_visible: Array) -> tuple[Array, Array]:
        """Return the rows of the fish that follow their best neighbour, and those neighbours' positions.

        `is_visible` is the adjacency matrix of the population, of shape (N, N).
        """
        rows = np.flatnonzero(is_visible.any(axis=1))
        order = self.ranking.order(self.pop)
        best_neighbour_ranks = is_visible[rows][:, order].argmax(axis=1)
        best_neighbours = self.pop[order[best_neighbour_ranks]]
        return self._apply_crowding_test(rows, best_neighbours, is_visible[rows].sum(axis=1))  # eq. 4

    def swarm(self, is_visible: Array, needs_target: Array) -> BatchGenerator[tuple[Array, Array]]:
        """Return the rows of the fish that move towards the centre of their neighbours, and those centres."""
        rows = (needs_target & is_visible.any(axis=1)).nonzero()[0]
        neighbour_counts = is_visible[rows].sum(axis=1)
        centers = yield from self.evaluate(is_visible[rows].astype(float) @ self.pop.X / neighbour_counts[:, None])
        return self._apply_crowding_test(rows, centers, neighbour_counts)  # eq. 2

    def prey(self, rows: Array, visual: Array) -> BatchGenerator[tuple[Array, Array]]:
        """Evaluate one random position per fish at `rows`. Return the rows where it is better, and those positions."""
        fish = self.pop[rows]
        trials = yield from self.evaluate(self.within_sight(fish.X, visual))
        is_better = self.ranking.better(trials, fish)
        return rows[is_better], trials.X[is_better]

    def within_sight(self, X: Array, visual: Array) -> Array:
        """Sample a position near each row of `X` (sections 1.1 and 1.4).

        Its direction is uniform, and its distance is a uniform fraction of `visual`, the visual range per variable.
        """
        directions = self.rng.standard_normal(X.shape)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return X + visual * self.scalars(n=len(X)) * directions

    def move_toward_targets(self, targets: Array, step: float, relative_widths: Array) -> Array:
        """Return the position of each fish after it moves a uniform fraction of `step` towards its row of `targets`."""
        X = self.pop.X
        step_lengths = self.scalars() * step
        distances = np.linalg.norm((targets - X) / relative_widths, axis=1, keepdims=True)
        new_positions = X + step_lengths * (targets - X) / np.where(distances > 0, distances, 1.0)  # eqs. 1, 3, 5
        if self.stop_at_target:
            return np.where(step_lengths > distances, targets, new_positions)
        return new_positions

    def wander(self, X: Array, visual: Array) -> Array:
        """Return the new positions of the fish at `X`, which have no target."""
        return self.within_sight(X, visual)  # eq. 6

    def _apply_crowding_test(self, rows: Array, targets: Points, neighbour_counts: Array) -> tuple[Array, Array]:
        """Return those of `rows` whose target passes the crowding test, and the positions of their targets."""
        if not len(rows):
            return rows, targets.X
        fitness = self.ranking.score(Points.join([self.pop, targets]))
        fitness = fitness - fitness.min()  # the printed test inverts for negative objectives
        target_fitness = fitness[self.pop_size :]
        is_uncrowded = target_fitness * neighbour_counts < self.crowding * fitness[rows]
        return rows[is_uncrowded], targets.X[is_uncrowded]


@dataclass(kw_only=True, eq=False)
class ADMAFSA(AFSA):
    """AFSA with a shrinking visual range and step, opposition, a bulletin board, restarts and differential mutation."""

    reference = """C. Guo and Z. Li (2024). Adaptive and differential mutation artificial fish swarm algorithm.
    Computer Systems and Applications 33(8), 214-221. In Chinese."""

    adaptive_reach: bool = setting(True, "Shrink the visual range and the step linearly (eq. 7).")
    opposition: bool = setting(True, "Move a fish that has no target to the opposite point (eq. 8).")
    bulletin_board: bool = setting(True, "Monitor the best `board_share` for stagnation, not only the best fish.")
    restart: bool = setting(True, "Resample the population when the board stagnates.")
    differential_mutation: bool = setting(True, "Mutate the worst fish (eq. 9).")
    final_visual: float = setting(0.001, "The final visual range, in the units of the widest variable.")
    final_step: float = setting(0.0002, "The final step, in the same units.")
    board_share: float = setting(0.1, "m, the size of the board as a fraction of N.", 0, 1, above=True)
    patience: int = setting(20, "Max_time, the number of iterations without a new board entry before a restart.", 1)
    mutation_share: float = setting(0.05, "theta, the fraction of fish that mutate.", 0, 1, above=True)
    elite_share: float = setting(0.05, "p, the fraction of fish that guide the mutation.", 0, 1, above=True)
    elite_weight: float = setting(0.5, "F1 in eq. 9.")
    neighbour_weight: float = setting(0.5, "F2 in eq. 9.")

    @property
    def may_have_converged(self) -> bool:
        """Whether a stagnant best point indicates convergence. With `adaptive_reach`, all fish must have equal fitness.

        The fish converge only as their visual range shrinks, so the best point may stagnate for most of a run.
        """
        has_equal_fitness = not np.ptp(self.ranking.score(self.pop))
        return super().may_have_converged and (has_equal_fitness or not self.adaptive_reach)

    def settle(self) -> None:
        board_size = self._count_members(self.board_share) if self.bulletin_board else 1
        self.board = self.pop[self.ranking.order(self.pop)[:board_size]]  # the best points so far
        self.stagnation = 0  # the number of consecutive iterations without a new board entry

    def iterate(self, progress: float) -> BatchGenerator[None]:
        yield from super().iterate(progress)
        self._update_board()
        if self.restart and self.stagnation >= self.patience:
            self.pop = yield from self.evaluate(self.box.scale(self.starting_sequence(self.pop_size)))
            self.stagnation = 0
        elif self.differential_mutation:
            mutants, rows = self.mutate_worst()
            yield from self.move(mutants, rows)

    def reach(self, progress: float) -> tuple[float, float]:
        visual, step = super().reach(progress)
        if self.adaptive_reach:  # eq. 7
            visual -= max(visual - self.final_visual, 0.0) * progress
            step -= max(step - self.final_step, 0.0) * progress
        return visual, step

    def wander(self, X: Array, visual: Array) -> Array:
        if not self.opposition:
            return super().wander(X, visual)
        return operators.opposite(X, self.box)  # eq. 8

    def mutate_worst(self) -> tuple[Array, Array]:
        """Return mutants of the worst fish, and the rows that they replace."""
        X = self.pop.X
        order = self.ranking.order(self.pop)
        n_mutants = min(self._count_members(self.mutation_share), self.pop_size - 1)
        worst_rows = order[-n_mutants:]
        next_better_rows = order[-n_mutants - 1 : -1]
        elite_rows = order[self.rng.integers(self._count_members(self.elite_share), size=n_mutants)]
        elite_term = self.elite_weight * (X[elite_rows] - X[worst_rows])
        neighbour_term = self.neighbour_weight * (X[worst_rows] - X[next_better_rows])
        # As printed, there is no base vector, so the mutants lie near the origin once the population has contracted.
        return elite_term + neighbour_term, worst_rows  # eq. 9

    def _update_board(self) -> None:
        """Merge the population into the board, and update `stagnation`. A tie with an entry is no new entry."""
        board_size = len(self.board)
        merged = Points.join([self.board, self.pop])
        best_rows = self.ranking.order(merged)[:board_size]
        self.board = merged[best_rows]
        has_new_entry = best_rows.max() >= board_size
        self.stagnation = 0 if has_new_entry else self.stagnation + 1

    def _count_members(self, fraction: float) -> int:
        """Return ``fraction * pop_size``, rounded half up, and at least 1."""
        return max(math.floor(fraction * self.pop_size + 0.5), 1)
