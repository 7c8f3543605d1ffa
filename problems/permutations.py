"""The suite `orderings`: routing, scheduling, layout and ranking problems whose points are permutations.

Each problem function draws its data from `rng`, whose seed is fixed, and returns the cost function for permutations of
`n` items. Its `__name__` is the public name of the problem.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .base import Array, BenchmarkProblem

PermutationCostFunction = Callable[[Array], float]


def tour(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the length of a closed tour through `n` cities: the travelling salesman problem."""
    cities = rng.random((n, 2))
    distances = cdist(cities, cities)
    return lambda permutation: distances[permutation, np.roll(permutation, 1)].sum()


def changeovers(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the total time for cleaning a machine between paints.

    A decrease in the amount of a pigment takes longer than an increase.
    """
    pigments = rng.random((n, 3))
    changes = pigments - pigments[:, None]
    changeover_times = np.maximum(changes, -4 * changes).sum(axis=2) + rng.random((n, n))
    return lambda permutation: changeover_times[permutation[:-1], permutation[1:]].sum()


def flow_shop(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the makespan of `n` jobs that pass through eight machines in sequence."""
    processing_times = rng.integers(1, 100, (8, n))

    def compute_makespan(permutation: Array) -> float:
        completion_times = np.zeros(n)
        for machine_times in processing_times[:, permutation]:
            cumulative_times = machine_times.cumsum()
            completion_times = cumulative_times + np.maximum.accumulate(
                completion_times - cumulative_times + machine_times
            )
        return completion_times[-1]

    return compute_makespan


def tardiness(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the total weighted tardiness of `n` jobs on a single machine."""
    processing_times = rng.integers(1, 100, n)
    weights = rng.integers(1, 10, n)
    due_dates = processing_times.sum() * rng.uniform(0.1, 0.7, n)

    def compute_weighted_tardiness(permutation: Array) -> float:
        completion_times = processing_times[permutation].cumsum()
        return weights[permutation] @ np.maximum(completion_times - due_dates[permutation], 0)

    return compute_weighted_tardiness


def layout(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model traffic times distance between departments on a grid of four columns: a quadratic assignment problem."""
    positions = np.column_stack(np.divmod(np.arange(n), 4))
    traffic = rng.integers(1, 10, (n, n)) * (rng.random((n, n)) < 0.3)
    distances = cdist(positions, positions, "cityblock")
    return lambda permutation: (traffic[np.ix_(permutation, permutation)] * distances).sum()


def deliveries(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the route length of a vehicle that serves `n` customers: a capacitated vehicle routing problem.

    The vehicle returns to the depot whenever the next demand exceeds its remaining capacity.
    """
    positions = np.vstack([rng.random((n, 2)), [0.5, 0.5]])  # the customers, then the depot
    depot = n
    capacity = 60
    demands = rng.integers(1, 10, n).tolist()
    distances = cdist(positions, positions)

    def compute_route_length(permutation: Array) -> float:
        stops = [depot]
        remaining_capacity = capacity
        for customer in permutation.tolist():
            if demands[customer] > remaining_capacity:
                stops.append(depot)
                remaining_capacity = capacity
            stops.append(customer)
            remaining_capacity -= demands[customer]
        return distances[stops, np.roll(stops, 1)].sum()

    return compute_route_length


def ranking(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model the number of games in a league that the lower-ranked team won: a linear ordering problem."""
    strengths = 0.5 * rng.standard_normal(n)
    win_probabilities = 1 / (1 + np.exp(strengths - strengths[:, None]))
    wins = np.triu(rng.binomial(6, win_probabilities), 1)  # wins[i, j] counts the wins of team i against team j
    wins += np.tril(6 - wins.T, -1)
    return lambda permutation: float(np.tril(wins[np.ix_(permutation, permutation)]).sum())


def machine_row(rng: np.random.Generator, n: int) -> PermutationCostFunction:
    """Model traffic times distance between machines of different widths: a single-row facility layout problem."""
    widths = rng.uniform(1, 6, n)
    traffic = rng.integers(0, 10, (n, n)) * (rng.random((n, n)) < 0.5)

    def compute_cost(permutation: Array) -> float:
        centres = widths[permutation].cumsum() - widths[permutation] / 2
        return (traffic[np.ix_(permutation, permutation)] * np.abs(centres - centres[:, None])).sum()

    return compute_cost


class PermutationProblemSpec(NamedTuple):
    """A problem's function, and the number of items in its permutations."""

    create_cost_function: Callable[[np.random.Generator, int], PermutationCostFunction]
    n_var: int
    held_out: bool = False


PROBLEM_SPECS = {
    f"orderings/{spec.create_cost_function.__name__}": spec
    for spec in (
        PermutationProblemSpec(tour, 30),
        PermutationProblemSpec(changeovers, 45),
        PermutationProblemSpec(flow_shop, 20),
        PermutationProblemSpec(tardiness, 50),
        PermutationProblemSpec(layout, 16),
        PermutationProblemSpec(deliveries, 60, held_out=True),
        PermutationProblemSpec(ranking, 35, held_out=True),
        PermutationProblemSpec(machine_row, 12, held_out=True),
    )
}


class PermutationProblem(BenchmarkProblem):
    """A problem of the suite `orderings`. A point is a permutation of 0 to `n_var - 1`.

    Attributes
    ----------
    held_out : bool
        Whether this problem is excluded from the tuning of Menagerie.
    """

    is_permutation = True

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self.held_out = spec.held_out
        super().__init__(
            name, "This project's own instance", None, None, n_var=spec.n_var, xl=0, xu=spec.n_var - 1, vtype=int
        )

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        is_mismatch = np.sort(X, axis=1) != np.arange(self.n_var)
        if is_mismatch.any():
            invalid_point = X[is_mismatch.any(axis=1)][0]
            raise ValueError(
                f"{self.name()}: each point must be a permutation of 0 to {self.n_var - 1}, "
                f"got {invalid_point.tolist()!r:.200}. Use an algorithm that preserves permutations."
            )
        cost_function = _get_cost_function(self.name())
        return {"F": np.array([cost_function(permutation) for permutation in X.astype(int)], float)}


@cache
def _get_cost_function(name: str) -> PermutationCostFunction:
    """Return the cost function of the problem `name`. It is cached here, since a closure cannot be pickled."""
    spec = PROBLEM_SPECS[name]
    return spec.create_cost_function(np.random.default_rng(0), spec.n_var)
