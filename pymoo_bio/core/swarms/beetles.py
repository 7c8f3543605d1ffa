"""Dung beetles: DBO and SCDBO. Equation numbers are those of Liu et al. (2024)."""

from dataclasses import dataclass

import numpy as np

from pymoo_bio.core.parameters import setting
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search, create_pop_size_field
from pymoo_bio.core.swarms import operators, sampling

_CUMULATIVE_ROLE_FRACTIONS = np.array([6, 12, 19]) / 30
"""The fractions of the population at which the rollers, the brood and the small beetles end. The rest are thieves."""


@dataclass(kw_only=True, eq=False)
class DBO(Search):
    """Dung beetle optimizer: rollers, brood, small beetles and thieves."""

    reference = """J. Xue and B. Shen (2023). Dung beetle optimizer: a new meta-heuristic algorithm for global
    optimization. The Journal of Supercomputing 79, 7305-7336."""

    pop_size: int = create_pop_size_field(30)
    deflection: float = setting(0.1, "k, the weight of the previous position (eq. 1).", 0, 1)
    light_weight: float = setting(0.3, "b, the weight of the distance to the worst position (eq. 1).", 0, 1)
    obstacle_probability: float = setting(0.1, "The probability that the rollers dance (eq. 2).", 0, 1)
    theft_scale: float = setting(0.5, "S, the step scale of the thieves (eq. 7).")

    def settle(self) -> None:
        # `pop` holds the personal bests, x(t).
        self.previous = self.pop.X  # x(t - 1)
        self.latest = self.pop  # the latest trials, accepted or not
        split_indices = np.maximum(np.rint(_CUMULATIVE_ROLE_FRACTIONS * self.pop_size).astype(int), 1)
        self.roles = np.split(np.arange(self.pop_size), split_indices)  # the row indices of each role

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        best = self.best_position()
        roller_rows, brood_rows, small_beetle_rows, thief_rows = self.roles
        roller_trials = yield from self.evaluate(self.roll(roller_rows, best, progress))
        latest_trials = self.latest.with_replaced_rows(roller_rows, roller_trials)
        local_best = latest_trials.X[self.ranking.order(latest_trials)[0]]  # X*
        candidates = [
            self.breed(X[brood_rows], local_best, progress),
            self.forage(X[small_beetle_rows], best, progress),
            self.steal(X[thief_rows], local_best, best),
        ]
        remaining_trials = yield from self.evaluate(np.vstack(candidates))
        self.latest = Points.join([roller_trials, remaining_trials])
        self.previous = X
        self.accept(self.latest)

    def roll(self, rows: Array, best: Array, progress: float) -> Array:
        """Return the candidates of the rollers at `rows`, which either all dance or all roll."""
        X = self.pop.X[rows]
        previous = self.previous[rows]
        if self.rng.random() < self.obstacle_probability:
            theta = self.scalars(0, np.pi, len(X))
            return X + np.tan(theta) * np.abs(X - previous)  # eq. 2
        worst = self.latest.X[self.ranking.order(self.latest)[-1]]
        alpha = np.where(self.scalars(n=len(X)) < 0.9, 1.0, -1.0)
        return X + alpha * self.deflection * previous + self.light_weight * np.abs(X - worst)  # eq. 1

    def breed(self, X: Array, local_best: Array, progress: float) -> Array:
        """Return the candidates of the brood at `X`, within the area around `local_best`."""
        lower, upper = self._compute_area_bounds(local_best, progress)  # eq. 3
        b1 = self.rng.random(X.shape)
        b2 = self.rng.random(X.shape)
        candidates = local_best + b1 * (X - lower) + b2 * (X - upper)  # eq. 4
        # For a negative coordinate, lower > upper. The authors do not swap them, so the result is `upper`.
        return np.minimum(np.maximum(candidates, lower), upper)

    def forage(self, X: Array, best: Array, progress: float) -> Array:
        """Return the candidates of the small beetles at `X`."""
        lower, upper = self._compute_area_bounds(best, progress)  # eq. 5
        C1 = self.rng.standard_normal((len(X), 1))
        C2 = self.rng.random(X.shape)
        return X + C1 * (X - lower) + C2 * (X - upper)  # eq. 6

    def steal(self, X: Array, local_best: Array, best: Array) -> Array:
        """Return the candidates of the thieves at `X`."""
        g = self.rng.standard_normal(X.shape)
        return best + self.theft_scale * g * (np.abs(X - local_best) + np.abs(X - best))  # eq. 7

    def _compute_area_bounds(self, center: Array, progress: float) -> tuple[Array, Array]:
        R = 1 - progress
        return self.box.clip(center * (1 - R)), self.box.clip(center * (1 + R))  # eqs. 3, 5


@dataclass(kw_only=True, eq=False)
class SCDBO(DBO):
    """DBO with chaotic initialization, sine-cosine rollers, a t-disturbance and a mutation of the best beetle."""

    reference = """W. Liu, T. Ren, G. Han, T. Li and W. Yan (2024). Multi strategy improvement of dung beetle
    optimization algorithm and its application. Electronic Measurement Technology 47(12), 109-121. In Chinese."""

    chaotic_start: bool = setting(True, "Start from the logistic-tent map (eq. 8).")
    sine_cosine: bool = setting(True, "Move the rollers by eq. 9, not by eqs. 1-2.")
    t_disturbance: bool = setting(True, "Disturb beetles by a t-distributed factor (eqs. 12-14).")
    levy_cauchy_mutation: bool = setting(True, "Mutate the best beetle (eqs. 15-16).")
    map_parameter: float = setting(0.3, "a in eq. 8.", 0, 4, above=True)
    amplitude: float = setting(2.0, "a in eq. 9: the initial value of c1.")
    levy_exponent: float = setting(1.5, "lambda in eqs. 10-11.", 0.1, 1.99)

    def starting_sequence(self, n: int) -> Array:
        if not self.chaotic_start:
            return super().starting_sequence(n)
        return sampling.logistic_tent(n, self.box.n_var, self.rng, self.map_parameter)

    def iterate(self, progress: float) -> BatchGenerator[None]:
        yield from super().iterate(progress)
        if self.t_disturbance:
            candidates, rows = self.disturb(progress)
            yield from self.keep_better(candidates, rows)  # eq. 14
        if self.levy_cauchy_mutation:
            candidates, rows = self.mutate_best(progress)
            yield from self.keep_better(candidates, rows)  # eq. 16

    def roll(self, rows: Array, best: Array, progress: float) -> Array:
        if not self.sine_cosine:
            return super().roll(rows, best, progress)
        X = self.pop.X[rows]
        n = len(rows)
        c1 = self.amplitude * (1 - progress)
        c2 = self.scalars(0, 2 * np.pi, n)
        c3 = self.scalars(0, 2, n)
        sine_or_cosine = np.where(self.scalars(n=n) < 0.5, np.sin(c2), np.cos(c2))
        return self._sample_levy_steps(n) * X + c1 * sine_or_cosine * np.abs(c3 * best - X)  # eq. 9

    def disturb(self, progress: float) -> tuple[Array, Array]:
        """Disturb each beetle with probability `progress`. Return the candidates and the rows they compete with."""
        rows = (self.rng.random(self.pop_size) < progress).nonzero()[0]  # eq. 13
        X = self.pop.X[rows]
        return X + X * operators.student_t(self.rng, (len(rows), 1), self.iteration), rows  # eq. 12

    def mutate_best(self, progress: float) -> tuple[Array, Array]:
        """Return a mutant of the best beetle, of shape (1, n_var), and the row that it competes with."""
        rows = self.ranking.order(self.pop)[:1]
        best = self.pop.X[rows]
        factor = (1 - progress) * self._sample_levy_steps(1) + progress * operators.cauchy(self.rng, 1)
        return best + best * factor, rows  # eq. 15

    def _sample_levy_steps(self, n: int) -> Array:
        return operators.levy(self.rng, (n, 1), self.levy_exponent, scale=0.1)  # eqs. 10-11
