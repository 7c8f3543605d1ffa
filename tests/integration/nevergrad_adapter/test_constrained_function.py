"""A `PymooFunction` applies its constraints without `constraint_violation`."""

import pickle

import nevergrad as ng
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nevergrad_bio import SDARO, EpsilonCDOA, Menagerie, PymooFunction
from pymoo_bio.exceptions import InfeasibleResultWarning
from tests.helpers.common import SEED, RecordingProblem, linear_equality, linear_inequality, shifted_sphere, two_spheres


def create_function(**arguments):
    function = PymooFunction(RecordingProblem(**({"g": linear_inequality} | arguments)))
    function.parametrization.random_state = np.random.RandomState(SEED)
    return function


@pytest.mark.filterwarnings("ignore:orphanated injected solution")
@pytest.mark.parametrize("name", ["SDARO", "EpsilonCDOA", "TwoPointsDE", "CMA", "OnePlusOne", "PSO", "Portfolio"])
def test_recommendation_is_best_feasible_evaluation(name):
    function = create_function(f=lambda X: shifted_sphere(X) - 1000)
    best = ng.optimizers.registry[name](function.parametrization, budget=120).minimize(function)
    X = function.problem.evaluated_points
    assert len(X) == 120
    assert best.value[0] <= 0.2
    assert shifted_sphere(best.value) == pytest.approx(shifted_sphere(X[X[:, 0] <= 0.2]).min())


@pytest.mark.parametrize("name", ["SDARO", "DE", "RandomSearch"])
def test_pareto_front_is_feasible(name):
    function = create_function(f=two_spheres, n_obj=2)
    optimizer = ng.optimizers.registry[name](function.parametrization, budget=100)
    optimizer.minimize(function)
    assert optimizer.pareto_front()
    for candidate in optimizer.pareto_front():
        assert candidate.value[0] <= 0.2
        assert_array_equal(candidate.losses, two_spheres(candidate.value))


@pytest.mark.filterwarnings("ignore:No design is feasible")
@pytest.mark.parametrize("arguments", [{"h": linear_equality}, {"f": two_spheres, "n_obj": 2}])
@pytest.mark.parametrize(
    "algorithm", [EpsilonCDOA.with_options(pop_size=8), Menagerie.with_options(without="surrogate")]
)
def test_every_calling_convention_evaluates_same_points(algorithm, arguments):
    functions = [create_function(**arguments) for _ in range(4)]
    with_evaluate, with_loss_only, with_constraints, with_pickling = functions
    optimizer = algorithm(with_evaluate.parametrization, 60)
    for _ in range(60):
        candidate = optimizer.ask()
        optimizer.tell(candidate, *with_evaluate.evaluate(candidate.value))
    algorithm(with_loss_only.parametrization, 60).minimize(with_loss_only)
    algorithm(with_constraints.parametrization, 60).minimize(
        with_constraints, constraint_violation=with_constraints.constraints
    )
    algorithm(with_pickling.parametrization, 60).minimize(lambda x: pickle.loads(pickle.dumps(with_pickling(x))))
    for function in functions[1:]:
        assert_array_equal(function.problem.evaluated_points, with_evaluate.problem.evaluated_points)


def test_additional_constraint_keeps_problem_constraints():
    function = create_function()
    best = SDARO(function.parametrization, 300).minimize(function, constraint_violation=[lambda x: x[1]])
    assert best.value[0] <= 0.2
    assert best.value[1] <= 0


def test_loss_orders_designs_by_feasibility_then_violation():
    function = create_function(f=lambda X: 1e12 - X[:, 0], g=lambda X: X[:, :1], xu=1e300)
    losses = [function(np.array([x, 0, 0])) for x in (0, -1, 1e-12, 1e-3, 1, 1e300)]
    assert losses[0] == 1e12
    assert (np.diff(losses) > 0).all()
    assert losses[-1] < 5e20


def test_run_without_feasible_design_has_infinite_loss():
    function = create_function(g=lambda X: X[:, :1] + 10)
    with pytest.warns(InfeasibleResultWarning, match="No design is feasible"):
        best = SDARO(function.parametrization, 20).minimize(function)
    assert best.loss == np.inf
    assert best.value[0] == function.problem.evaluated_points[:, 0].min()
