"""`PymooFunction`, and the parts of the nevergrad adapter that do not depend on the algorithm."""

from collections import Counter

import nevergrad as ng
import numpy as np
import pytest
from pymoo.core.individual import calc_cv

import nevergrad_bio
from nevergrad_bio import PymooFunction
from tests.helpers.common import SEED, MixedVariableProblem, RecordingProblem, linear_equality, linear_inequality


def sample_initial_population(parametrization, pop_size=1200):
    parametrization.random_state = np.random.RandomState(SEED)
    optimizer = nevergrad_bio.ARO.with_options(pop_size=pop_size)(parametrization)
    return [optimizer.ask().value for _ in range(pop_size)]


@pytest.mark.parametrize(
    "parametrization",
    [ng.p.Scalar(lower=1, upper=3).set_integer_casting(), ng.p.Choice([1, 2, 3]), ng.p.TransitionChoice([1, 2, 3])],
)
def test_discrete_values_are_sampled_uniformly(parametrization):
    counts = Counter(sample_initial_population(parametrization))
    assert sorted(counts) == [1, 2, 3]
    assert all(340 < count < 460 for count in counts.values())


def test_log_parameter_is_sampled_log_uniformly():
    values = sample_initial_population(ng.p.Log(lower=1e-6, upper=1))
    assert np.median(np.log10(values)) == pytest.approx(-3, abs=0.3)


def test_half_bounded_parameter_reaches_bound_exactly():
    parametrization = ng.p.Scalar(init=5.0, lower=1.0)
    parametrization.random_state = np.random.RandomState(SEED)
    assert nevergrad_bio.GTO(parametrization, budget=600).minimize(lambda x: x).value == 1


def test_positive_violations_sum_to_pymoo_cv():
    function = PymooFunction(RecordingProblem(g=linear_inequality, h=linear_equality))
    for x in np.random.default_rng(0).uniform(-4, 5, (20, 3)):
        loss, violations = function.evaluate(x)
        F, G, H = function.problem.evaluate(x)
        assert (loss, np.maximum(violations, 0).sum()) == pytest.approx((F[0], calc_cv(G, H)))


def test_nevergrad_optimizer_evaluates_problem_once_per_candidate():
    problem = RecordingProblem(g=linear_inequality, xl=np.array([-4.0, 2, -4]), xu=np.array([5.0, 2, 5]))
    function = PymooFunction(problem)
    function.parametrization.random_state = np.random.RandomState(SEED)
    optimizer = ng.optimizers.DE(function.parametrization, budget=600)
    best = function.decode(optimizer.minimize(function, constraint_violation=function.constraints).value)
    assert len(problem.evaluated_points) == 600
    assert best == pytest.approx([0.2, 2, 1.5], abs=0.2)
    assert best[0] <= 0.2


def test_pymoo_function_supports_integer_and_mixed_variables():
    integer_problem = RecordingProblem(xl=0, xu=2, vtype=int)
    mixed_problem = MixedVariableProblem()
    for problem in (integer_problem, mixed_problem):
        function = PymooFunction(problem)
        function.parametrization.random_state = np.random.RandomState(SEED)
        ng.optimizers.RandomSearch(function.parametrization, budget=60).minimize(function)
    assert set(integer_problem.evaluated_points.ravel()) == {0, 1, 2}
    assert {x["c"] for x in mixed_problem.evaluated_points} == {"x", None, (1, 2)}
    assert {x["i"] for x in mixed_problem.evaluated_points} == {1, 2, 3, 4}


def compute_layer_violation(x):
    return 1 - x[0]  # as a layer, a constraint is positive where it is violated


def test_constraint_layer_projects_candidates():
    parametrization = ng.p.Array(shape=(2,), lower=-5, upper=5)
    parametrization.random_state = np.random.RandomState(SEED)
    parametrization.register_cheap_constraint(compute_layer_violation, as_layer=True)
    optimizer = nevergrad_bio.GTO(parametrization, budget=12)
    assert optimizer.minimize(lambda x: float(x @ x)).value[0] > 0.9
