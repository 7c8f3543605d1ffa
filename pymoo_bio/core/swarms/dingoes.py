"""Dingoes: DOA, CDOA and their epsilon forms. Equation numbers are those of Lin, Liang and Long (2025)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymoo_bio.core.constraint_handling import ConstraintHandler
from pymoo_bio.core.parameters import setting
from pymoo_bio.core.points import Array, BatchGenerator
from pymoo_bio.core.search import Search, create_constraint_handling_field
from pymoo_bio.core.swarms import operators

_LIN_2025 = """J. Lin, X. Liang and W. Long (2025). Dingo optimization algorithm for solving constrained optimization
    problems. Science Technology and Engineering 25(22), 9417-9426. In Chinese."""


def _create_two_group_survival_field(default: bool) -> Any:
    return setting(default, "Compute survival rates separately for acceptable and unacceptable dingoes (eqs. 17-20).")


@dataclass(kw_only=True, eq=False)
class DOA(Search):
    """Dingo optimization algorithm: attack, persecute or scavenge, and replace the weakest."""

    reference = """H. Peraza-Vazquez et al. (2021). A bio-inspired method for engineering design optimization
    inspired by dingoes hunting strategies. Mathematical Problems in Engineering 2021, 1-19."""

    hunting_probability: float = setting(0.5, "P, the probability of hunting instead of scavenging.", 0, 1)
    attack_probability: float = setting(0.7, "Q, the probability that a hunt is a group attack.", 0, 1)
    survival_threshold: float = setting(0.3, "Dingoes at or below this survival rate are replaced.", 0, 1)
    two_group_survival: bool = _create_two_group_survival_field(False)

    def iterate(self, progress: float) -> BatchGenerator[None]:
        # Eqs. 8 and 12 often give positions far out of bounds. With clipping, all dingoes would get stuck on a bound.
        yield from self.keep_better(self.redraw_outside(self.hunt()))
        yield from self.cross()
        yield from self.replace_weakest()

    def hunt(self) -> Array:
        """Return a candidate per dingo, by group attack, persecution or scavenging."""
        X = self.pop.X
        n = self.pop_size
        best = self.best_position()
        partners = X[self.others(np.arange(n), n)]
        beta1 = self.scalars(-2, 2)
        exp_beta2 = np.exp(self.scalars(-1, 1))
        attack = beta1 * (self._sample_pack_centers() - X) - best  # eq. 8
        persecution = best + beta1 * exp_beta2 * (partners - X)  # eq. 9
        scavenging = (exp_beta2 * partners - self._sample_signs(n) * X) / 2  # eq. 10
        is_hunting = self.scalars() < self.hunting_probability
        is_group_attack = self.scalars() < self.attack_probability
        return np.where(is_hunting, np.where(is_group_attack, attack, persecution), scavenging)

    def cross(self) -> BatchGenerator[None]:
        """Apply crossovers after the hunt. DOA has none."""
        yield from ()

    def replace_weakest(self) -> BatchGenerator[None]:
        """Replace the dingoes that have a low survival rate unconditionally, within each group."""
        groups: list[Array] = [np.arange(self.pop_size)]
        if self.two_group_survival:
            is_acceptable = self.ranking.is_acceptable(self.pop)
            groups = [is_acceptable.nonzero()[0], (~is_acceptable).nonzero()[0]]
        replacements = [self.successors(group) for group in groups if len(group) > 1]
        if replacements:
            X = np.concatenate([positions for positions, _ in replacements])
            rows = np.concatenate([weak_rows for _, weak_rows in replacements])
            yield from self.move(self.redraw_outside(X), rows)

    def successors(self, group: Array) -> tuple[Array, Array]:
        """Return new positions for the weak dingoes among the rows `group`, and the rows that they replace."""
        members = self.pop[group]
        fitness = self.ranking.score(members)
        fitness_range = fitness.max() - fitness.min()
        survival_rates = (fitness.max() - fitness) / (fitness_range or 1.0)  # eqs. 11, 17, 19
        weak_rows = group[(survival_rates <= self.survival_threshold) & (fitness_range > 0)]
        r1 = self.rng.integers(len(group), size=len(weak_rows))
        r2 = self.others(r1, len(group))
        signs = self._sample_signs(len(weak_rows))
        best = members.X[self.ranking.order(members)[0]]
        return best + (members.X[r1] - signs * members.X[r2]) / 2, weak_rows  # eqs. 12, 18, 20

    def _sample_pack_centers(self) -> Array:
        """Return for each dingo the mean position of 2 to N/2 random dingoes.

        Each pack is a cyclic window on one permutation of the population, so that the time is linear in N.
        """
        n = self.pop_size
        shuffled = self.pop.X[self.rng.permutation(n)]
        cumulative_sums = np.cumsum(np.vstack([shuffled, shuffled]), axis=0)
        offsets = self.rng.integers(n, size=n)
        pack_sizes = self.rng.integers(2, max(n // 2, 2) + 1, n)
        return (cumulative_sums[offsets + pack_sizes] - cumulative_sums[offsets]) / pack_sizes[:, None]

    def _sample_signs(self, n: int) -> Array:
        """Sample (-1)^sigma for a random bit sigma, as a column of shape (n, 1)."""
        return np.where(self.scalars(n=n) <= 0.5, 1.0, -1.0)


@dataclass(kw_only=True, eq=False)
class CDOA(DOA):
    """DOA with the crisscross strategy: a horizontal and a vertical crossover after each hunt."""

    reference = _LIN_2025

    horizontal_crossover: bool = setting(True, "Cross random pairs of dingoes (eqs. 14-15).")
    vertical_crossover: bool = setting(True, "Cross two variables within each dingo (eq. 16).")

    def cross(self) -> BatchGenerator[None]:
        """Apply the enabled crossovers, each with greedy selection."""
        if self.horizontal_crossover:
            children, parent_rows = self.cross_horizontally()
            yield from self.keep_better(children, parent_rows)
        if self.vertical_crossover and self.box.n_var > 1:
            yield from self.keep_better(self.cross_vertically())

    def cross_horizontally(self) -> tuple[Array, Array]:
        """Return the children of random pairs, and the rows of the parents that they compete with."""
        return operators.horizontal_crossover(self.pop.X, self.rng)  # eqs. 14-15

    def cross_vertically(self) -> Array:
        """Return a child per dingo."""
        return operators.vertical_crossover(self.pop.X, self.box, self.rng)  # eq. 16


@dataclass(kw_only=True, eq=False)
class EpsilonDOA(DOA):
    """DOA for constrained problems: epsilon-level comparison and two-group survival."""

    reference = _LIN_2025

    constraint_handling: str | ConstraintHandler = create_constraint_handling_field("epsilon")
    two_group_survival: bool = _create_two_group_survival_field(True)


@dataclass(kw_only=True, eq=False)
class EpsilonCDOA(CDOA):
    """CDOA for constrained problems: epsilon-level comparison and two-group survival."""

    reference = _LIN_2025

    constraint_handling: str | ConstraintHandler = create_constraint_handling_field("epsilon")
    two_group_survival: bool = _create_two_group_survival_field(True)
