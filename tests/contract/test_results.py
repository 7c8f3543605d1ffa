"""Every algorithm returns the best evaluated point, regardless of the evaluator or the runner."""

import threading
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.parallelization.starmap import StarmapParallelization
from pymoo.problems.functional import FunctionalProblem
from pymoo.util.archive import SingleObjectiveArchive

from pymoo_bio import ALGORITHMS
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    is_true_for_seeds,
    linear_equality,
    linear_inequality,
    parametrize_algorithms,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import (
    BUDGET,
    CountingEvaluator,
    can_reach_target,
    record_evaluated_points,
    run_algorithm,
)


@parametrize_variants
def test_seed_determines_run_and_global_random_state_is_unchanged(name, options):
    global_state = np.random.get_state()[1].copy()
    algorithm = ALGORITHMS[name](**options)

    def record_points(seed):
        problem = RecordingProblem()
        minimize(problem, algorithm, ("n_eval", 100), seed=seed)
        return problem.evaluated_points

    expected = record_points(SEED)
    assert_array_equal(record_points(SEED), expected)
    assert not np.array_equal(record_points(SEED + 1), expected)

    # Unlike minimize, setup reuses the algorithm object.
    algorithm.setup(RecordingProblem(), termination=("n_eval", 30), seed=5).run()
    problem = RecordingProblem()
    algorithm.setup(problem, termination=("n_eval", 100), seed=SEED).run()
    assert_array_equal(problem.evaluated_points, expected)
    assert_array_equal(np.random.get_state()[1], global_state)


@parametrize_variants
@pytest.mark.parametrize("constraint_handling", ["feasibility", "epsilon", "penalty"])
def test_result_is_best_evaluated_point(name, options, constraint_handling):
    problem = RecordingProblem(g=linear_inequality, h=linear_equality)
    extra_options = {"constraint_handling": constraint_handling}
    result = run_algorithm(name, options, problem, extra_options=extra_options, return_least_infeasible=True)
    X = problem.evaluated_points
    inequality_violations = np.maximum(linear_inequality(X), 0)[:, 0]
    equality_violations = np.maximum(np.abs(linear_equality(X)) - 1e-4, 0)[:, 0]
    cv = inequality_violations + equality_violations
    assert (result.CV[0], result.F[0]) == min(zip(cv, shifted_sphere(X)))
    assert result.F[0] == shifted_sphere(result.X)
    assert result.G[0] == linear_inequality(result.X)[0]
    assert result.H[0] == linear_equality(result.X)[0]


@parametrize_variants
def test_result_is_none_without_feasible_point(name, options):
    problem = RecordingProblem(g=lambda X: 1 + shifted_sphere(X))
    assert run_algorithm(name, options, problem, ("n_eval", 40)).X is None


@parametrize_algorithms
def test_optimum_near_bounds_is_reached(name):
    # With six variables, random search reaches about 5, and so does ADMAFSA. With two, random search reaches 1e-3.
    if name == "ADMAFSA":
        n_var = 2
        pop_size = 50
        target = 5e-5
    else:
        n_var = 6
        pop_size = 20
        target = 0.3
    budget = 20_000 if "AFSA" in name else 6000  # one step of a fish takes many evaluations
    optimum = np.resize([4.9, -3.9], n_var)

    def is_target_reached(seed):
        problem = RecordingProblem(f=lambda X: ((X - optimum) ** 2).sum(axis=1), n_var=n_var)
        return can_reach_target(target, problem, ALGORITHMS[name](pop_size=pop_size), ("n_eval", budget), seed)

    assert is_true_for_seeds(is_target_reached, min_successes=3, seed_count=6)


class ExtraOutputProblem(RecordingProblem):
    def _evaluate(self, X, out, *args, **kwargs):
        super()._evaluate(X, out)
        out["double"] = 2 * X


@parametrize_variants
def test_custom_evaluator_or_archive_preserves_run_and_extra_outputs(name, options):
    expected = record_evaluated_points(name, options)
    counting_evaluator = CountingEvaluator()
    batch_sizes = []
    configurations = [
        {},
        {"evaluator": counting_evaluator},
        {"evaluator": Evaluator(callback=lambda pop: batch_sizes.append(len(pop)))},
        {"archive": SingleObjectiveArchive()},
    ]
    for configuration in configurations:
        problem = ExtraOutputProblem(g=linear_inequality)
        result = run_algorithm(name, options, problem, **configuration)
        assert_array_equal(problem.evaluated_points, expected)
        assert_array_equal(result.opt.get("double"), [2 * result.X])
        assert_array_equal(result.pop.get("double"), 2 * result.pop.get("X"))
        if "archive" in configuration:
            assert result.archive[0].f == result.F[0]
    assert counting_evaluator.count == BUDGET
    assert sum(batch_sizes) == BUDGET


class ElementwiseFunctionProblem(ElementwiseProblem):
    def __init__(self, objective, **kwargs):
        super().__init__(n_var=3, xl=-4, xu=5, **kwargs)
        self.objective = objective

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.objective(x)


@parametrize_variants
def test_starmap_runner_evaluates_in_parallel(name, options):
    barrier = threading.Barrier(2)
    barrier_passed = threading.Event()

    def evaluate_after_barrier(x):
        if not barrier_passed.is_set():
            barrier.wait(timeout=20)  # raises BrokenBarrierError unless two evaluations overlap
            barrier_passed.set()
        return shifted_sphere(x)

    with ThreadPool(2) as pool:
        runner = StarmapParallelization(pool.starmap)
        problem = ElementwiseFunctionProblem(evaluate_after_barrier, elementwise_runner=runner)
        result = run_algorithm(name, options, problem)
    assert_array_equal(result.X, run_algorithm(name, options, RecordingProblem()).X)


@parametrize_variants
def test_functional_problem_and_penalty_wrapper_are_supported(name, options):
    problem = FunctionalProblem(3, shifted_sphere, constr_ieq=[lambda x: x[0] - 0.2], xl=-4, xu=5)
    expected_X = run_algorithm(name, options, RecordingProblem(g=linear_inequality)).X
    assert_array_equal(run_algorithm(name, options, problem).X, expected_X)

    result = run_algorithm(name, options, ConstraintsAsPenalty(problem, penalty=10.0))
    assert result.F[0] == pytest.approx(shifted_sphere(result.X) + 10 * max(result.X[0] - 0.2, 0))
