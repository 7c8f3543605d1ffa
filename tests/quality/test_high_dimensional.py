"""Menagerie on problems with too many variables to estimate the whole gradient within the budget."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.optimize import minimize

from problems import get_problem
from pymoo_bio import BlackBox, Menagerie, Vector
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Points
from pymoo_bio.core.space import Box
from pymoo_bio.exceptions import PerformanceWarning
from tests.helpers.common import SEED, RecordingProblem, is_true_for_seeds

CONSTRAINT_UNITS = 10.0 ** np.arange(-6, 6)


@pytest.mark.parametrize("n_var", [61, 150])
def test_cantilever_is_solved_within_13_percent_in_30_evaluations(n_var):
    """A uniform beam is 19% heavier than the optimum.

    For each size, 31 of 32 seeds pass, and 0 of 12 without the DCT features. Random search finds no feasible point.
    """
    problem = get_problem("many_variables/cantilever", n_var=n_var)

    def is_solved(seed):
        result = minimize(problem, Menagerie(), ("n_eval", 30), seed=seed)
        return result.F is not None and result.F[0] < 1.13 * problem.pareto_front().item()

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_twelve_constraints_with_different_units_are_solved_within_12_percent():
    """Each constraint is a lower bound on the mean of four variables, so the optimum is the mean of those bounds.

    30 of 32 seeds pass. Random search finds no feasible point, and the best uniform vector is 56% above the optimum.
    """
    min_means = np.linspace(0.2, 0.7, 12)

    def evaluate_design(x):
        return {"F": x.mean(), "G": CONSTRAINT_UNITS * (min_means - x.reshape(12, 4).mean(axis=1))}

    def is_solved(seed):
        problem = BlackBox(evaluate_design, [(0, 1)] * 48, n_ieq_constr=12)
        result = minimize(problem, Menagerie(), ("n_eval", 40), seed=seed)
        return result.F is not None and result.F[0] < 1.12 * min_means.mean()

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_aggregated_constraint_is_independent_of_units():
    rng = np.random.default_rng(SEED)
    X = rng.random((10, 2))
    G = rng.standard_normal((10, 12))
    cube = UnitCubeTransform(Box.from_bounds(np.zeros(2), np.ones(2)), np.zeros(2, bool))
    optimization_config = OptimizationConfig.from_sizes({"F": 1, "G": 12})

    def compute_aggregated_values(units):
        points = Points.from_results(X, X.sum(axis=1), units * G)
        observations = Observations(points, cube, optimization_config).aggregate_constraints()
        [constraint] = observations.range_constraints
        return observations.constraints[:, constraint.column]

    assert_allclose(compute_aggregated_values(CONSTRAINT_UNITS), compute_aggregated_values(1.0))


@pytest.mark.parametrize(
    ("problem", "expected_text"),
    [
        (RecordingProblem(n_var=501), "501 variables"),
        (BlackBox(lambda x: "".join(x).count("1"), {"x": Vector(3, [*map(str, range(70))])}), "210 options"),
        (BlackBox(lambda x: {"F": x[0], "G": np.full(5001, -x[0])}, [(0, 1)], n_ieq_constr=5001), "5,001 constraints"),
    ],
)
def test_problem_too_large_for_surrogate_warns_once(problem, expected_text):
    def record_warnings(**options):
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always")
            minimize(problem, Menagerie(**options), ("n_eval", 20), seed=SEED)
        return records

    [record] = record_warnings()
    assert record.category is PerformanceWarning
    assert expected_text in str(record.message)
    assert not record_warnings(without="surrogate")


@pytest.mark.parametrize("problem_name", ["many_variables/truss", "orderings/layout", "mixtures/feed"])
def test_unpickled_checkpoint_continues_like_uninterrupted_run(problem_name):
    algorithm = Menagerie().setup(get_problem(problem_name), termination=("n_eval", 20), seed=SEED)
    for _ in range(8):
        algorithm.next()
    restored_algorithm = pickle.loads(pickle.dumps(algorithm))
    assert algorithm.has_next()
    assert_array_equal(algorithm.run().pop.get("F"), restored_algorithm.run().pop.get("F"))


def test_single_initial_point_is_followed_by_high_dimensional_design():
    problem = RecordingProblem(n_var=40, xl=0, xu=10)
    minimize(problem, Menagerie(sampling=np.ones((1, 40))), ("n_eval", 20), seed=SEED)
    assert problem.evaluated_points[:4] == pytest.approx(np.outer([1, 5, 8, 2], np.ones(40)))
