"""Alternative interpretations of two algorithms, which contradict their papers' text but explain the tables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_bio import Search, setting
from pymoo_bio.core.points import Array
from pymoo_bio.core.swarms.fish import ADMAFSA
from pymoo_bio.core.swarms.rabbits import SDARO


@dataclass(kw_only=True, eq=False)
class DiagonalADMAFSA(ADMAFSA):
    """ADMAFSA with one random scalar per fish instead of a random vector, so it stays on the box's diagonal."""

    try_number: int = setting(20, "The maximum number of positions that a fish tries for prey.", 1)

    def starting_sequence(self, n: int) -> Array:
        return np.repeat(self.scalars(n=n), self.box.n_var, axis=1)

    def within_sight(self, X: Array, visual: Array) -> Array:
        return X + visual * self.scalars(-1, 1, len(X))

    def move_toward_targets(self, targets: Array, step: float, relative_widths: Array) -> Array:
        return targets.copy()


@dataclass(kw_only=True, eq=False)
class BaselessSDARO(SDARO):
    """SDARO without the base vector in eq. 3.7, so that a mutant is a difference vector near the origin."""

    def mutate(self, V: Array, rows: Array) -> Array:
        return super().mutate(V, rows) - V


class PaperInterpretation(NamedTuple):
    """A key of `PAPERS`, and the class that replaces that paper's improved algorithm. Reports show its docstring."""

    paper: str
    search_class: type[Search]


INTERPRETATIONS = {
    "diagonal": PaperInterpretation("admafsa", DiagonalADMAFSA),
    "baseless": PaperInterpretation("sdaro", BaselessSDARO),
}
