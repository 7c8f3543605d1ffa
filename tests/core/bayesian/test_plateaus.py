"""The Bayesian optimizer on piecewise-constant functions."""

import numpy as np
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem

from pymoo_bio import Menagerie
from tests.helpers.common import SEED, is_true_for_seeds


def collect_evaluated_points(function, n_var, budget, seed):
    """Minimize `function` on the unit cube with Menagerie, and return the evaluated points."""
    evaluated_points = []

    def evaluate_point(x):
        evaluated_points.append(x)
        return function(x)

    minimize(FunctionalProblem(n_var, evaluate_point, xl=0, xu=1), Menagerie(), ("n_eval", budget), seed=seed)
    return np.array(evaluated_points)


def test_lookup_table_evaluations_mostly_hit_new_rows():
    table = np.random.default_rng(SEED).random((300, 4))

    def find_nearest_row(x):
        return np.square(table - x).sum(axis=1).argmin()

    def evaluate_table(x):
        return np.square(table[find_nearest_row(x)] - 0.6).sum()

    def has_enough_distinct_rows(seed):
        X = collect_evaluated_points(evaluate_table, n_var=4, budget=60, seed=seed)
        return len({find_nearest_row(x) for x in X}) >= 33

    assert is_true_for_seeds(has_enough_distinct_rows, min_successes=2, seed_count=3)


def test_constant_function_is_covered_better_than_by_random_sampling():
    rng = np.random.default_rng(SEED)
    test_points = rng.uniform(0.1, 0.9, (2000, 1, 4))

    def compute_mean_nearest_distance(X):
        return np.linalg.norm(test_points - X, axis=2).min(axis=1).mean()

    X = collect_evaluated_points(lambda x: 1.0, n_var=4, budget=40, seed=SEED)
    random_distances = [compute_mean_nearest_distance(rng.random((40, 4))) for _ in range(10)]
    assert compute_mean_nearest_distance(X) < min(random_distances)


def test_count_objective_is_minimized_to_zero():
    def compute_count(x):
        return np.floor(30 * np.linalg.norm(x - [0.3, 0.6, 0.8]))

    def is_solved(seed):
        X = collect_evaluated_points(compute_count, n_var=3, budget=50, seed=seed)
        return min(compute_count(x) for x in X) == 0

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)
