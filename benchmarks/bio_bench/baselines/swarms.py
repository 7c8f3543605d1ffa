"""The eight swarm algorithms that the five papers use as baselines, implemented on the public `Search` class.

Equation numbers refer to each algorithm's own paper. Where a paper and its authors' reference implementation differ,
this module follows the implementation, which produced the published tables. Each phase is evaluated as one batch.

The class names and the names of their settings are command-line names, and are stored in studies.
"""

from dataclasses import dataclass

import numpy as np

from pymoo_bio import Search, operators, setting
from pymoo_bio.core.points import Array, BatchGenerator, Points

_ELITE_COUNT = 3


def sample_levy_steps(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Sample Levy steps by Mantegna's method, with the conventional scale of 0.01."""
    return operators.levy(rng, shape, scale=0.01)


@dataclass(kw_only=True, eq=False)
class SwarmBaseline(Search):
    """The base class of the swarm baselines. The default population size of 30 is that of most published tables."""

    pop_size: int = setting(30, "N, the population size.", 3, 100_000)

    def sample_member_positions(self) -> Array:
        """Return the position of a random member for each member, with shape (pop_size, n_var)."""
        return self.pop.X[self.rng.integers(self.pop_size, size=self.pop_size)]


@dataclass(kw_only=True, eq=False)
class EliteTrackingSwarm(SwarmBaseline):
    """A swarm whose members also move to worse points. `elites` has the three best points so far, best first."""

    def settle(self) -> None:
        self.elites = self._select_elites(self.pop)

    def update_elites(self) -> None:
        self.elites = self._select_elites(Points.join([self.elites, self.pop]))

    def _select_elites(self, candidates: Points) -> Points:
        return candidates[self.ranking.order(candidates)[:_ELITE_COUNT]]


@dataclass(kw_only=True, eq=False)
class GWO(EliteTrackingSwarm):
    """Grey wolf optimizer: each wolf moves to the mean of three points around the three best solutions."""

    reference = "S. Mirjalili, S. M. Mirjalili and A. Lewis (2014). Advances in Engineering Software 69, 46-61."

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        X_elite = self.elites.X[:, None]  # alpha, beta and delta, with shape (3, 1, n_var)
        shape = (_ELITE_COUNT, *X.shape)
        A = 2 * (1 - progress) * self.rng.uniform(-1, 1, shape)  # eq. 3.3
        C = self.rng.uniform(0, 2, shape)  # eq. 3.4
        D = np.abs(C * X_elite - X)  # eq. 3.5
        yield from self.move((X_elite - A * D).mean(axis=0))  # eqs. 3.6-3.7
        self.update_elites()


@dataclass(kw_only=True, eq=False)
class WOA(EliteTrackingSwarm):
    """Whale optimization algorithm: encircle the best whale or a random one, or spiral towards the best."""

    reference = "S. Mirjalili and A. Lewis (2016). Advances in Engineering Software 95, 51-67."

    spiral: float = setting(1.0, "b, the shape of the spiral.")

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        x_best = self.elites.X[0]
        A = 2 * (1 - progress) * self.scalars(-1, 1)  # eq. 2.3
        C = self.scalars(0, 2)  # eq. 2.4
        # The reference implementation draws a separate random whale for each variable, and lowers the minimum of the
        # spiral parameter from -1 to -2 during the run.
        X_random = X[self.rng.integers(len(X), size=X.shape), np.arange(self.box.n_var)]
        spiral_parameter = self.scalars(-1 - progress, 1)
        X_target = np.where(np.abs(A) < 1, x_best, X_random)
        X_encircling = X_target - A * np.abs(C * X_target - X)  # eqs. 2.1-2.2, 2.7-2.8
        spiral_radius = np.abs(x_best - X) * np.exp(self.spiral * spiral_parameter)
        X_spiral = spiral_radius * np.cos(2 * np.pi * spiral_parameter) + x_best  # eq. 2.5
        is_encircling = self.scalars() < 0.5
        yield from self.move(np.where(is_encircling, X_encircling, X_spiral))  # eq. 2.6
        self.update_elites()


@dataclass(kw_only=True, eq=False)
class SCA(EliteTrackingSwarm):
    """Sine cosine algorithm: each variable oscillates about the best point."""

    reference = "S. Mirjalili (2016). Knowledge-Based Systems 96, 120-133."

    amplitude: float = setting(2.0, "a, the initial value of r1.")

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        x_best = self.elites.X[0]
        uniform = self.rng.random((3, *X.shape))
        r1 = self.amplitude * (1 - progress)  # eq. 3.4
        r2 = 2 * np.pi * uniform[0]
        r3 = 2 * uniform[1]
        r4 = uniform[2]
        oscillation = np.where(r4 < 0.5, np.sin(r2), np.cos(r2))
        yield from self.move(X + r1 * oscillation * np.abs(r3 * x_best - X))  # eq. 3.3
        self.update_elites()


@dataclass(kw_only=True, eq=False)
class HHO(EliteTrackingSwarm):
    """Harris hawks optimization: perch while the rabbit (the best point) has high energy, then besiege it or dive."""

    reference = "A. A. Heidari et al. (2019). Future Generation Computer Systems 97, 849-872."

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        x_rabbit = self.elites.X[0]
        E = 2 * (1 - progress) * self.scalars(-1, 1)  # the escaping energy, eq. 3
        J = 2 * (1 - self.scalars())  # the jump strength
        is_exploring = np.abs(E) >= 1
        is_soft_besiege = np.abs(E) >= 0.5
        is_diving = (~is_exploring & (self.scalars() < 0.5))[:, 0]

        X_soft = x_rabbit - X - E * np.abs(J * x_rabbit - X)  # eq. 4
        X_hard = x_rabbit - E * np.abs(x_rabbit - X)  # eq. 6
        X_besiege = np.where(is_soft_besiege, X_soft, X_hard)
        X_dive_origin = np.where(is_soft_besiege, X, X.mean(axis=0))
        Y = x_rabbit - E * np.abs(J * x_rabbit - X_dive_origin)  # eqs. 7, 12
        X_new = np.where(is_exploring, self.propose_perch_positions(x_rabbit), X_besiege)
        yield from self.move(X_new[~is_diving], (~is_diving).nonzero()[0])

        diving_rows = is_diving.nonzero()[0]
        is_improved = yield from self.keep_better(Y[diving_rows], diving_rows)
        unimproved_rows = diving_rows[~is_improved]
        shape = Y[unimproved_rows].shape
        S = self.rng.random(shape)
        Z = Y[unimproved_rows] + S * sample_levy_steps(self.rng, shape)
        yield from self.keep_better(Z, unimproved_rows)  # eqs. 8-11, 13
        self.update_elites()

    def propose_perch_positions(self, x_rabbit: Array) -> Array:
        """Return the exploration step (eq. 1): a position relative to a random hawk, or to the rabbit and the mean."""
        X = self.pop.X
        X_random = self.sample_member_positions()
        r1 = self.scalars()
        r2 = self.scalars()
        r3 = self.scalars()
        r4 = self.scalars()
        q = self.scalars()
        X_near_hawk = X_random - r1 * np.abs(X_random - 2 * r2 * X)
        X_in_range = x_rabbit - X.mean(axis=0) - r3 * self.box.scale(r4)
        return np.where(q >= 0.5, X_near_hawk, X_in_range)


@dataclass(kw_only=True, eq=False)
class NGO(SwarmBaseline):
    """Northern goshawk optimization: attack a random prey, then chase it within a shrinking radius."""

    reference = "M. Dehghani, S. Hubalovsky and P. Trojovsky (2021). IEEE Access 9, 162059-162080."

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        prey = self.pop[self.others(np.arange(self.pop_size), self.pop_size)]  # eq. 3
        intensity = self.rng.integers(1, 3, (len(X), 1))
        is_prey_better = self.ranking.better(prey, self.pop)[:, None]
        direction = np.where(is_prey_better, prey.X - intensity * X, X - prey.X)
        yield from self.keep_better(X + self.rng.random(X.shape) * direction)  # eqs. 4-5

        X = self.pop.X
        radius = 0.02 * (1 - progress)  # eq. 7
        yield from self.keep_better(X + radius * self.rng.uniform(-1, 1, X.shape) * X)  # eqs. 6, 8


@dataclass(kw_only=True, eq=False)
class SSA(SwarmBaseline):
    """Sparrow search algorithm: producers search, scroungers follow them, and a few scouts flee from danger."""

    reference = "J. Xue and B. Shen (2020). Systems Science and Control Engineering 8(1), 22-34."

    producers: float = setting(0.2, "PD, the fraction of producers.", 0, 1)
    scouts: float = setting(0.1, "SD, the fraction of sparrows that perceive danger.", 0, 1)
    safety: float = setting(0.8, "ST, the safety threshold.", 0, 1)

    def iterate(self, progress: float) -> BatchGenerator[None]:
        order = self.ranking.order(self.pop)
        producer_count = max(round(self.producers * self.pop_size), 1)
        scout_count = max(round(self.scouts * self.pop_size), 1)
        producer_rows = order[:producer_count]
        scrounger_rows = order[producer_count:]

        producer_trials = yield from self.evaluate(self.propose_producer_positions(self.pop.X[producer_rows], progress))
        x_best_producer = producer_trials.X[self.ranking.order(producer_trials)[0]]
        X_scroungers = self.propose_scrounger_positions(self.pop.X[order], x_best_producer)[producer_count:]
        scout_rows = self.rng.permutation(self.pop_size)[:scout_count]
        X_scouts = self.propose_scout_positions(scout_rows, order)

        self.accept(producer_trials, producer_rows)
        yield from self.keep_better(X_scroungers, scrounger_rows)
        yield from self.keep_better(X_scouts, scout_rows)

    def propose_producer_positions(self, X: Array, progress: float) -> Array:
        """Apply eq. 3 to the producers' positions `X`, which are sorted best first."""
        is_alarmed = self.rng.random() >= self.safety
        if is_alarmed:
            return X + self.rng.standard_normal((len(X), 1))
        max_iterations = self.iteration / max(progress, 1e-9)  # the paper's iter_max
        ranks = np.arange(1, len(X) + 1)[:, None]
        alpha = self.scalars(n=len(X))
        return X * np.exp(-ranks / (alpha * max_iterations))

    def propose_scrounger_positions(self, X: Array, x_best_producer: Array) -> Array:
        """Apply eq. 4 to all members' positions `X`, which are sorted best first."""
        ranks = np.arange(1, len(X) + 1)[:, None]
        X_starving = self.rng.standard_normal((len(X), 1)) * np.exp((X[-1] - X) / ranks**2)
        signs = self.rng.choice([-1, 1], X.shape)
        X_following = x_best_producer + (np.abs(X - x_best_producer) * signs).mean(axis=1, keepdims=True)
        return np.where(ranks > len(X) / 2, X_starving, X_following)

    def propose_scout_positions(self, rows: Array, order: Array) -> Array:
        """Apply eq. 5 to the members at `rows`. `order` has the indices of all members, best first."""
        X = self.pop.X[rows]
        x_best = self.pop.X[order[0]]
        x_worst = self.pop.X[order[-1]]
        scores = self.ranking.score(self.pop)[:, None]
        X_near_best = x_best + self.rng.standard_normal(X.shape) * np.abs(X - x_best)
        K = self.scalars(-1, 1, len(X))
        X_random_walk = X + K * np.abs(X - x_worst) / (scores[rows] - scores.max() + 1e-50)
        return np.where(scores[rows] > scores.min(), X_near_best, X_random_walk)


@dataclass(kw_only=True, eq=False)
class ABC(SwarmBaseline):
    """Artificial bee colony: employed bees and onlookers each change one variable of a food source."""

    reference = "D. Karaboga and B. Basturk (2007). Journal of Global Optimization 39, 459-471."

    limit: float = setting(
        1.0, "The number of failed trials after which a source is abandoned, as a multiple of N D.", 0, above=True
    )

    def settle(self) -> None:
        self.failure_counts = np.zeros(self.pop_size)

    def iterate(self, progress: float) -> BatchGenerator[None]:
        # Employed bees
        yield from self.visit_sources(np.arange(self.pop_size))

        # Onlookers. Those of one source visit it sequentially.
        scores = self.ranking.score(self.pop)
        fitness = np.where(scores >= 0, 1 / (1 + np.abs(scores)), 1 + np.abs(scores))
        fitness /= fitness.max()
        onlooker_counts = self.rng.multinomial(self.pop_size, fitness / fitness.sum())  # eq. 2.1
        for onlooker_index in range(onlooker_counts.max()):
            yield from self.visit_sources((onlooker_counts > onlooker_index).nonzero()[0])

        # Scout
        exhausted_row = self.failure_counts.argmax()
        if self.failure_counts[exhausted_row] > self.limit * self.pop_size * self.box.n_var:
            yield from self.move(self.box.scale(self.starting_sequence(1)), np.array([exhausted_row]))
            self.failure_counts = np.where(np.arange(self.pop_size) == exhausted_row, 0, self.failure_counts)

    def visit_sources(self, rows: Array) -> BatchGenerator[None]:
        """Perturb one random variable of each source at `rows`, keep the improvements, and count the failures."""
        X = self.pop.X[rows]
        trial_indices = np.arange(len(rows))
        columns = self.rng.integers(self.box.n_var, size=len(rows))
        partner_values = self.pop.X[self.others(rows, self.pop_size), columns]
        phi = self.rng.uniform(-1, 1, len(rows))
        X[trial_indices, columns] += phi * (X[trial_indices, columns] - partner_values)  # eq. 2.2
        is_improved = yield from self.keep_better(X, rows)
        failure_counts = self.failure_counts.copy()  # a checkpoint may share the array
        failure_counts[rows] = np.where(is_improved, 0, failure_counts[rows] + 1)
        self.failure_counts = failure_counts


@dataclass(kw_only=True, eq=False)
class CS(SwarmBaseline):
    """Cuckoo search: Levy flights, after which discovered eggs are replaced by a differential step."""

    reference = "X.-S. Yang and S. Deb (2009). World Congress on Nature and Biologically Inspired Computing, 210-214."

    discovery: float = setting(
        0.25, "p_a. As in the reference implementation, a variable is replaced with probability 1 - p_a.", 0, 1
    )

    def iterate(self, progress: float) -> BatchGenerator[None]:
        X = self.pop.X
        step_sizes = sample_levy_steps(self.rng, X.shape) * (X - self.best_position())
        yield from self.keep_better(X + step_sizes * self.rng.standard_normal(X.shape))  # eq. 1

        X = self.pop.X
        differential_steps = self.rng.random() * (self.rng.permutation(X) - self.rng.permutation(X))
        is_replaced = self.rng.random(X.shape) > self.discovery
        yield from self.keep_better(X + differential_steps * is_replaced)


SWARM_BASELINES = (GWO, WOA, HHO, SCA, ABC, NGO, SSA, CS)
