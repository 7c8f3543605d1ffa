"""Gorilla troops: GTO and DGTO. Equation numbers are those of Du et al. (2025)."""

from dataclasses import dataclass

import numpy as np

from pymoo_bio.core.parameters import setting
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search, create_pop_size_field
from pymoo_bio.core.swarms import operators, sampling


@dataclass(kw_only=True, eq=False)
class GTO(Search):
    """Artificial gorilla troops optimizer: migrate, then follow the silverback or compete with it."""

    reference = """B. Abdollahzadeh, F. S. Gharehchopogh and S. Mirjalili (2021). Artificial gorilla troops optimizer.
    International Journal of Intelligent Systems 36(10), 5887-5958."""

    pop_size: int = create_pop_size_field(30)
    migration_probability: float = setting(0.03, "s, the probability of migrating to an unknown location.", 0, 1)
    follow_threshold: float = setting(0.8, "w: the troop follows the silverback while C is at least this.")
    violence: float = setting(3.0, "beta, the step scale of the competition (eq. 10).")

    def settle(self) -> None:
        self.candidates = self.pop.X  # the paper's G, which keeps rejected candidates too

    def iterate(self, progress: float) -> BatchGenerator[None]:
        C = (np.cos(2 * self._sample_coefficient_phase()) + 1) * (1 - progress)  # eq. 2
        L = C * self.rng.uniform(-1, 1)  # eq. 3
        self.candidates = self.box.clip(self.explore(C, L, progress))
        yield from self.update(self.candidates)
        candidates = self.follow(L) if C.min() >= self.follow_threshold else self.compete()
        self.candidates = self.box.clip(candidates)
        yield from self.update(self.candidates)

    def update(self, X: Array, rows: Array | None = None) -> BatchGenerator[Array]:
        """Evaluate the candidates `X` of the gorillas at `rows` (default: all). Return a mask of the improved ones."""
        return (yield from self.keep_better(X, rows))

    def explore(self, C: Array, L: Array, progress: float) -> Array:
        """Return the candidates of the exploration phase, each by one of the three moves of eq. 1."""
        X = self.pop.X
        n = self.pop_size
        first_move = self.box.scale(self.scalars())  # eq. 1, to an unknown location
        H = C * self.rng.uniform(-1, 1, X.shape) * X  # eq. 4
        second_move = (self.scalars() - C) * X[self.rng.integers(n, size=n)] + L * H  # eq. 1, to another gorilla
        uses_first_move = self.scalars() < self.migration_probability
        uses_second_move = self.scalars() >= 0.5
        new_candidates = np.where(uses_first_move, first_move, np.where(uses_second_move, second_move, self.candidates))
        third_move = self._move_to_known_location(new_candidates, L, progress)
        return np.where(uses_first_move | uses_second_move, new_candidates, third_move)

    def follow(self, L: Array) -> Array:
        """Return the candidates of the exploitation phase, if the troop follows the silverback (the best gorilla)."""
        M = np.abs(self.candidates.mean(axis=0))  # eqs. 6-7, where the powers cancel
        return L * M * (self.pop.X - self.best_position()) + self.pop.X  # eq. 5

    def compete(self) -> Array:
        """Return the candidates of the exploitation phase, if the troop competes with the silverback."""
        X = self.pop.X
        silverback = self.best_position()
        normal_samples = self.rng.standard_normal((len(X), self.box.n_var))
        E = np.where(self.scalars() >= 0.5, normal_samples, normal_samples[:, :1])  # eq. 11
        Q = self.scalars(-1, 1)  # eq. 9
        return silverback - (silverback - X) * Q * self.violence * E  # eqs. 8, 10

    def _sample_coefficient_phase(self) -> Array:
        """Sample the uniform number in the cosine of eq. 2. Its shape becomes that of C and L."""
        return self.rng.random(1)

    def _move_to_known_location(self, new_candidates: Array, L: Array, progress: float) -> Array:
        """Return the third move of eq. 1. `new_candidates` is G after the first two moves."""
        X = self.pop.X
        G1 = self._sample_candidates(new_candidates)
        G2 = self._sample_candidates(new_candidates)
        return X - L * (L * (X - G1) + self.scalars() * (X - G2))  # eq. 1

    def _sample_candidates(self, new_candidates: Array) -> Array:
        """Sample a row of G per gorilla.

        The authors overwrite G row by row, so a gorilla reads the rows before its own from `new_candidates`.
        """
        rows = self.rng.integers(self.pop_size, size=self.pop_size)
        is_overwritten = rows < np.arange(self.pop_size)
        return np.where(is_overwritten[:, None], new_candidates[rows], self.candidates[rows])


@dataclass(kw_only=True, eq=False)
class DGTO(GTO):
    """GTO with Halton initialization, adaptive position search, double disturbance and dimension-wise updates."""

    reference = """X. Du, T. Hao, B. Wang, Z. Wang, J. Zhang and M. Jin (2025). Artificial gorilla troops optimizer
    based on double random disturbance and its application of engineering problem.
    Journal of Beijing University of Aeronautics and Astronautics 51(6), 1882-1896. In Chinese."""

    halton_start: bool = setting(True, "Start from a Halton sequence (eqs. 12-14).")
    scramble: bool = setting(True, "Scramble the sequence. The paper does not.")
    vector_coefficients: bool = setting(True, "Draw C for each variable.")
    adaptive_search: bool = setting(True, "Replace eq. 1's third move by eq. 15.")
    double_disturbance: bool = setting(True, "Disturb the gorillas that are worse than the mean (eqs. 17-21).")
    dimension_wise: bool = setting(True, "Also try each candidate one variable at a time.")

    def starting_sequence(self, n: int) -> Array:
        if not self.halton_start:
            return super().starting_sequence(n)
        return sampling.halton(n, self.box.n_var, self.rng, self.scramble)

    def iterate(self, progress: float) -> BatchGenerator[None]:
        previous_pop = self.pop
        yield from super().iterate(progress)
        if self.double_disturbance:
            yield from self.disturb(previous_pop, progress)

    def update(self, X: Array, rows: Array | None = None) -> BatchGenerator[Array]:
        """Update as GTO does, and then try each rejected candidate one variable at a time (section 2.4)."""
        is_improved = yield from self.keep_better(X, rows)
        if not self.dimension_wise or self.box.n_var == 1:
            return is_improved
        if rows is None:
            rows = np.arange(self.pop_size)
        X = self.box.clip(X)
        needs_trial = (self.pop.X[rows] != X) & ~is_improved[:, None]
        for column in needs_trial.any(axis=0).nonzero()[0]:
            candidate_rows = needs_trial[:, column].nonzero()[0]
            member_rows = rows[candidate_rows]
            trials = self.pop.X[member_rows]
            trials[:, column] = X[candidate_rows, column]
            is_improved[candidate_rows] |= yield from self.keep_better(trials, member_rows)
        return is_improved

    def disturb(self, before: Points, progress: float) -> BatchGenerator[None]:
        """Disturb the gorillas that are worse than the mean. `before` is the population at the iteration's start."""
        previous_fitness, fitness = self.ranking.score(Points.join([before, self.pop])).reshape(2, -1)
        is_inferior = fitness > fitness.mean()  # eq. 17
        if is_inferior.all() or not is_inferior.any():
            return
        change_rates = np.abs(previous_fitness - fitness)  # eq. 18
        superior_center = self.pop.X[~is_inferior].mean(axis=0)

        # The gorilla with the lowest rate of change gets the longest Cauchy step.
        rows = is_inferior.nonzero()[0]
        rows = rows[np.argsort(change_rates[rows], kind="stable")]
        cauchy_steps = operators.cauchy(self.rng, len(rows))
        cauchy_steps = cauchy_steps[np.argsort(-np.abs(cauchy_steps)), None]
        K = _compute_decay_factor(progress)
        is_improved = yield from self.update(self.pop.X[rows] - K * cauchy_steps, rows)  # eq. 20

        is_slow = change_rates[rows] < change_rates[~is_inferior].mean()
        rows = rows[~is_improved & is_slow]
        X = self.pop.X[rows]
        yield from self.update(X - self.scalars(n=len(rows)) * (X - superior_center), rows)  # eq. 21

    def _sample_coefficient_phase(self) -> Array:
        return self.rng.random(self.box.n_var if self.vector_coefficients else 1)

    def _move_to_known_location(self, new_candidates: Array, L: Array, progress: float) -> Array:
        if not self.adaptive_search:
            return super()._move_to_known_location(new_candidates, L, progress)
        X = self.pop.X
        K = _compute_decay_factor(progress)
        T = (1 / (1 + np.exp(K))) ** 4  # eq. 16
        return T * X - self.scalars() * L * (X - self._sample_candidates(new_candidates))  # eq. 15


def _compute_decay_factor(progress: float) -> float:
    """Return the paper's factor K at `progress`."""
    return float((1 - progress) ** (2 * progress))
