"""Constraint handlers, which determine how points are compared. Equation numbers are those of the dingo paper."""

from dataclasses import dataclass

import numpy as np

from pymoo_bio.core.parameters import setting, validate_parameters
from pymoo_bio.core.points import Array, Points


@dataclass(frozen=True)
class Ranking:
    """The order of points in one iteration: by violation, if it exceeds `epsilon_level`, and then by objective."""

    epsilon_level: float = 0.0

    def compute_sort_keys(self, points: Points) -> tuple[Array, Array]:
        """Return the primary key (the violation) and the secondary key (the objective) of each point (eqs. 6-7)."""
        cv = points.cv
        if self.epsilon_level:
            cv = np.where(cv <= self.epsilon_level, 0.0, cv)
        return cv, points.f

    def better(self, a: Points, b: Points) -> Array:
        """Return a mask of the rows in which the point of `a` is strictly better than the point of `b`."""
        cv_a, f_a = self.compute_sort_keys(a)
        cv_b, f_b = self.compute_sort_keys(b)
        return (cv_a < cv_b) | ((cv_a == cv_b) & (f_a < f_b))

    def order(self, points: Points) -> Array:
        """Return the row indices of `points`, best first."""
        cv, f = self.compute_sort_keys(points)
        return np.lexsort((f, cv))

    def is_acceptable(self, points: Points) -> Array:
        """Return a mask of the points that this ranking treats as feasible."""
        cv, _ = self.compute_sort_keys(points)
        return cv == 0

    def score(self, points: Points) -> Array:
        """Return a finite fitness per point, for equations that need a scalar. It is comparable within one call only.

        An unacceptable point scores the worst acceptable objective plus its violation (Deb 2000).
        """
        cv, fitness = self.compute_sort_keys(points)
        if cv.any():
            acceptable_f = fitness[(cv == 0) & np.isfinite(fitness)]
            worst_acceptable_f = acceptable_f.max() if len(acceptable_f) else 0.0
            fitness = np.where(cv == 0, fitness, worst_acceptable_f + cv)
        is_finite = np.isfinite(fitness)
        if is_finite.all():
            return fitness
        # Replace infinities by values that lie one margin outside the range of the finite ones.
        lowest = highest = 0.0
        if is_finite.any():
            lowest = fitness[is_finite].min()
            highest = fitness[is_finite].max()
        margin = highest - lowest if highest > lowest else max(abs(highest), 1.0)
        return np.nan_to_num(np.clip(fitness, lowest - margin, highest + margin))


@dataclass(frozen=True)
class _PenaltyRanking(Ranking):
    """The order by ``objective + weight * violation``, in which failed evaluations come last."""

    weight: float = 1.0

    def compute_sort_keys(self, points: Points) -> tuple[Array, Array]:
        is_failed = points.cv == np.inf
        penalized_f = points.f + self.weight * np.where(is_failed, 0.0, points.cv)
        return np.where(is_failed, np.inf, 0.0), penalized_f


@dataclass(frozen=True)
class Feasibility:
    """Deb's feasibility rule: feasible points rank first, by objective, and infeasible ones follow, by violation.

    References
    ----------
    K. Deb (2000). An efficient constraint handling method for genetic algorithms.
    Computer Methods in Applied Mechanics and Engineering 186, 311-338.
    """

    def create_ranking(self, initial_violations: Array, progress: float) -> Ranking:
        return Ranking()


@dataclass(frozen=True)
class Epsilon:
    """The epsilon-constrained method: violations up to a level count as feasible, and the level decreases to zero.

    Parameters
    ----------
    until : float, default 0.5
        Tc / T, in (0, 1]: the fraction of the run after which the level is zero.
    exponent : float, default 5
        cp, greater than 0: higher values decrease the level sooner.
    quantile : float, default 0.2
        theta / N, in [0, 1]: the level starts at this quantile of the initial population's violations.

    Examples
    --------
    >>> from pymoo_bio import DGTO, Epsilon
    >>> algorithm = DGTO(constraint_handling=Epsilon(until=0.8))
    """

    until: float = setting(0.5, "Tc / T.", 0, 1, above=True)
    exponent: float = setting(5.0, "cp.", 0, above=True)
    quantile: float = setting(0.2, "theta / N.", 0, 1)

    def __post_init__(self) -> None:
        validate_parameters(self)

    def create_ranking(self, initial_violations: Array, progress: float) -> Ranking:
        """Return the ranking at `progress` (t / T), given the violations of the initial population."""
        violations = np.sort(initial_violations[np.isfinite(initial_violations)])
        if progress >= self.until or not len(violations):
            return Ranking()
        theta = max(round(self.quantile * len(violations)), 1)
        initial_level = violations[theta - 1]
        return Ranking(float(initial_level * (1 - progress / self.until) ** self.exponent))  # eq. 5


@dataclass(frozen=True)
class Penalty:
    """The static penalty method: points are compared by ``objective + weight * violation``.

    Parameters
    ----------
    weight : float, default 1e6
        Greater than 0. The penalized optimum is feasible if this exceeds every Lagrange multiplier.

    Examples
    --------
    >>> from pymoo_bio import SDARO, Penalty
    >>> algorithm = SDARO(constraint_handling=Penalty(weight=1e4))
    """

    weight: float = setting(1e6, "The penalty per unit of violation.", 0, above=True)

    def __post_init__(self) -> None:
        validate_parameters(self)

    def create_ranking(self, initial_violations: Array, progress: float) -> Ranking:
        return _PenaltyRanking(weight=self.weight)


ConstraintHandler = Feasibility | Epsilon | Penalty

_HANDLERS_BY_NAME: dict[str, ConstraintHandler] = {
    "feasibility": Feasibility(),
    "epsilon": Epsilon(),
    "penalty": Penalty(),
}


def to_constraint_handler(constraint_handling: str | ConstraintHandler) -> ConstraintHandler:
    """Return the handler that `constraint_handling` is or names. Raise ValueError for any other value."""
    if isinstance(constraint_handling, ConstraintHandler):
        return constraint_handling
    if isinstance(constraint_handling, str) and constraint_handling in _HANDLERS_BY_NAME:
        return _HANDLERS_BY_NAME[constraint_handling]
    raise ValueError(
        "constraint_handling must be 'feasibility', 'epsilon' or 'penalty', "
        f"or a Feasibility, Epsilon or Penalty object, got {constraint_handling!r:.80}."
    )
