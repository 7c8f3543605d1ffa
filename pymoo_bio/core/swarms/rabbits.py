"""Artificial rabbits: ARO and SDARO. Equation numbers are those of Yan and Liang (2026)."""

from dataclasses import dataclass

import numpy as np

from pymoo_bio.core.parameters import setting
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search
from pymoo_bio.core.swarms import operators, sampling


@dataclass(kw_only=True, eq=False)
class ARO(Search):
    """Artificial rabbits optimization: forage near another rabbit, or hide in a burrow."""

    reference = """L. Wang, Q. Cao, Z. Zhang, S. Mirjalili and W. Zhao (2022). Artificial rabbits optimization.
    Engineering Applications of Artificial Intelligence 114, 105082."""

    def iterate(self, progress: float) -> BatchGenerator[None]:
        candidates = yield from self.evaluate(self.redraw_outside(self.forage_or_hide(progress)))
        candidates = yield from self.refine(candidates, progress)
        self.accept(candidates)  # eq. 2.10

    def forage_or_hide(self, progress: float) -> Array:
        """Return a candidate per rabbit: by `detour` if its random energy exceeds 1, and otherwise by `hide`."""
        energy = 4 * (1 - progress) * np.log(1 / self.scalars())  # eq. 2.2
        run = self.running_operator(progress)
        return np.where(energy > 1, self.detour(run), self.hide(run, progress))

    def running_operator(self, progress: float) -> Array:
        """Sample R, of shape (N, n_var): a random step length per rabbit, in a random subset of the variables."""
        n_var = self.box.n_var
        length = (np.e - np.exp(progress**2)) * np.sin(2 * np.pi * self.scalars())  # eq. 2.5
        n_selected = np.ceil(self.scalars() * n_var)
        is_selected = self.rng.permuted(np.arange(n_var) < n_selected, axis=1)  # eq. 2.6
        return length * is_selected  # eq. 2.4

    def detour(self, run: Array) -> Array:
        """Return a candidate per rabbit near another, random rabbit. `run` is the running operator R."""
        X = self.pop.X
        n = self.pop_size
        partners = X[self.others(np.arange(n), n)]
        noise = np.round(0.5 * (0.05 + self.scalars())) * self.rng.standard_normal((n, 1))
        return partners + run * (X - partners) + noise  # eq. 2.3

    def hide(self, run: Array, progress: float) -> Array:
        """Return a candidate per rabbit towards a burrow, which differs from its position in one random variable."""
        X = self.pop.X
        n = self.pop_size
        hiding_factors = (1 - progress) * self.rng.standard_normal(n)
        columns = self.rng.integers(self.box.n_var, size=n)
        burrows = X.copy()
        burrows[np.arange(n), columns] *= 1 + hiding_factors  # eqs. 2.8-2.9
        return X + run * (self.scalars() * burrows - X)  # eq. 2.7

    def refine(self, candidates: Points, progress: float) -> BatchGenerator[Points]:
        """Return the evaluated points that compete with the rabbits. In ARO, they are `candidates` unchanged."""
        yield from ()
        return candidates


@dataclass(kw_only=True, eq=False)
class SDARO(ARO):
    """ARO with Sobol initialization and a differential mutation of the candidates."""

    reference = """J. Yan and X. Liang (2026). An improved artificial rabbit optimization algorithm based on
    Sobol sequences and stochastic difference variants. Hans Publishers. In Chinese."""

    sobol_start: bool = setting(True, "Start from a Sobol sequence (eq. 3.5).")
    scramble: bool = setting(True, "Scramble the sequence. The paper does not, and so starts at the box's centre.")
    differential_mutation: bool = setting(True, "Mutate the candidates (eqs. 3.7-3.8).")

    def starting_sequence(self, n: int) -> Array:
        if not self.sobol_start:
            return super().starting_sequence(n)
        return sampling.sobol(n, self.box.n_var, self.rng, self.scramble)

    def refine(self, candidates: Points, progress: float) -> BatchGenerator[Points]:
        """Mutate each of `candidates` with probability ``1 - progress**2``, and keep the better of the two points."""
        if not self.differential_mutation:
            return candidates
        rows = (self.rng.random(self.pop_size) > progress**2).nonzero()[0]
        mutants = yield from self.evaluate(self.redraw_outside(self.mutate(candidates.X[rows], rows)))
        is_better = self.ranking.better(mutants, candidates[rows])  # eq. 3.8
        return candidates.with_replaced_rows(rows[is_better], mutants[is_better])

    def mutate(self, V: Array, rows: Array) -> Array:
        """Return the mutants of the candidates `V`, which belong to the rabbits at `rows`."""
        partners = self.pop.X[self.others(rows, self.pop_size)]
        return operators.differential_mutation(V, self.best_position(), partners, self.rng)  # eq. 3.7
