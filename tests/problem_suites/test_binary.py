"""Tests of the suite `binary` against properties that follow from the problems' definitions."""

import pickle

import numpy as np
import pytest
from pymoo.problems.single.knapsack import Knapsack

from problems import get_problem, list_problems


@pytest.mark.parametrize("name", list_problems("binary"))
def test_instance_survives_pickling_and_differs_from_next_instance(name):
    X = np.random.default_rng(0).random((5, 20)) < 0.5
    problem = get_problem(name, n_var=20, instance=1)
    unpickled_problem = pickle.loads(pickle.dumps(problem))
    second_instance = get_problem(name, n_var=20, instance=2)

    F = problem.evaluate(X, return_values_of=["F"])
    unpickled_F = unpickled_problem.evaluate(X, return_values_of=["F"])
    second_instance_F = second_instance.evaluate(X, return_values_of=["F"])

    assert problem.vtype is bool
    assert (unpickled_F == F).all()
    assert (second_instance_F != F).any()


def test_knapsack_matches_pymoo_with_same_items():
    problem = get_problem("binary/knapsack")
    capacity = -problem.evaluate(np.zeros(30))[1][0]
    item_F, item_G = problem.evaluate(np.eye(30))
    pymoo_problem = Knapsack(30, item_G[:, 0] + capacity, -item_F[:, 0], capacity)
    X = np.random.default_rng(0).random((50, 30)) < 0.2
    assert capacity == pymoo_problem.W.sum() // 10
    np.testing.assert_array_equal(problem.evaluate(X), pymoo_problem.evaluate(X))


def test_max_cut_is_invariant_under_complement_and_zero_for_trivial_cut():
    X = np.random.default_rng(0).random((5, 60)) < 0.5
    problem = get_problem("binary/max_cut")
    assert (problem.evaluate(X) == problem.evaluate(~X)).all()
    assert problem.evaluate(np.ones(60)) == 0
    assert problem.evaluate(X).max() < 0


def test_set_cover_is_feasible_with_all_sets_and_infeasible_with_none():
    problem = get_problem("binary/set_cover")
    assert problem.evaluate(np.ones(80))[1].max() <= 0
    assert problem.evaluate(np.zeros(80))[1].min() > 0
