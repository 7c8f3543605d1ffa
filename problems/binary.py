"""Random instances of textbook problems in binary variables. An objective to maximize is negated."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .base import Array, BenchmarkProblem, validate_problem_option

BinaryOutputFunction = Callable[[Array], dict[str, Array]]
"""Maps a batch of shape (n_points, n_var) to its objective "F" and any inequalities "G"."""

_MAX_N_VAR = 2000  # some instances store a matrix of shape (n_var, n_var)


def _create_knapsack(
    n: int,
    rng: np.random.Generator,
    capacity_fraction: float = 0.1,
    knapsack_count: int = 1,
    is_correlated: bool = False,
) -> BinaryOutputFunction:
    """Create a knapsack instance in which each capacity is `capacity_fraction` of the items' total weight.

    The defaults match pymoo's random knapsack problem.
    """
    weights = rng.integers(1, 100, (knapsack_count, n))
    profits = weights.mean(axis=0) + rng.integers(1, 30, n) if is_correlated else rng.integers(1, 100, n)
    capacities = np.floor(capacity_fraction * weights.sum(axis=1))
    return lambda X: {"F": -(X @ profits), "G": X @ weights.T - capacities}


def _create_max_cut(n: int, rng: np.random.Generator) -> BinaryOutputFunction:
    """Create a maximum cut instance on a random undirected graph."""
    edges = np.triu(rng.random((n, n)) < 0.2, 1)
    adjacency = 1.0 * (edges + edges.T)
    return lambda X: {"F": -(X @ adjacency * (1 - X)).sum(axis=1)}


def _create_nk_landscape(n: int, rng: np.random.Generator, k: int = 3) -> BinaryOutputFunction:
    """Create an NK landscape, in which each variable's fitness depends on itself and on `k` neighbours."""
    # Row i has the index of variable i, followed by those of its k random neighbours.
    neighbourhoods = np.array([[i, *rng.choice(np.delete(np.arange(n), i), k, replace=False)] for i in range(n)])
    fitness_tables = rng.random((n, 2 ** (k + 1)))
    powers_of_two = 2 ** np.arange(k + 1)

    def compute_outputs(X: Array) -> dict[str, Array]:
        table_indices = (X[:, neighbourhoods] @ powers_of_two).astype(int)
        return {"F": -fitness_tables[np.arange(n), table_indices].sum(axis=1)}

    return compute_outputs


def _create_set_cover(n: int, rng: np.random.Generator) -> BinaryOutputFunction:
    """Create a weighted set cover instance with `n` sets and `n // 2` elements."""
    incidence = rng.random((n // 2, n)) < 0.08
    incidence[np.arange(len(incidence)), rng.integers(n, size=len(incidence))] = True  # every element is in some set
    costs = rng.integers(1, 100, n)
    return lambda X: {"F": X @ costs, "G": 1 - X @ incidence.T}


class BinaryProblemSpec(NamedTuple):
    """A problem's default number of variables, and the factory of its random instances."""

    default_n_var: int
    create_output_function: Callable[[int, np.random.Generator], BinaryOutputFunction]


PROBLEM_SPECS = {
    "binary/knapsack": BinaryProblemSpec(30, _create_knapsack),
    "binary/correlated_knapsack": BinaryProblemSpec(
        60, partial(_create_knapsack, capacity_fraction=0.5, is_correlated=True)
    ),
    "binary/multiple_knapsack": BinaryProblemSpec(
        50, partial(_create_knapsack, capacity_fraction=0.3, knapsack_count=5)
    ),
    "binary/max_cut": BinaryProblemSpec(60, _create_max_cut),
    "binary/nk_landscape": BinaryProblemSpec(40, _create_nk_landscape),
    "binary/set_cover": BinaryProblemSpec(80, _create_set_cover),
}


class BinaryProblem(BenchmarkProblem):
    """A problem of the suite `binary`: a random instance of a textbook problem in binary variables."""

    def __init__(self, name: str, n_var: int | None = None, instance: int = 1) -> None:
        if n_var is None:
            n_var = PROBLEM_SPECS[name].default_n_var
        n_var = validate_problem_option(name, "n_var", n_var, minimum=4, maximum=_MAX_N_VAR)
        self._instance = validate_problem_option(name, "instance", instance, minimum=1)
        super().__init__(name, "A random instance of a textbook problem", None, None, n_var=n_var, xl=0, xu=1)
        self.vtype = bool
        sample_outputs = self.compute_outputs(np.zeros((1, n_var)))
        self.n_ieq_constr = np.size(sample_outputs.get("G", ()))

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        output_function = _get_output_function(self.name(), self.n_var, self._instance)
        return output_function(np.rint(X))


@lru_cache(maxsize=16)
def _get_output_function(name: str, n_var: int, instance: int) -> BinaryOutputFunction:
    """Return the cached output function of the problem `name`. `instance` is the seed of its random data."""
    return PROBLEM_SPECS[name].create_output_function(n_var, np.random.default_rng(instance))
