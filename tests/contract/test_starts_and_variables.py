"""Every algorithm supports warm starts, repairs, and all of pymoo's variable types."""

import copy
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.repair import Repair
from pymoo.operators.sampling.lhs import LHS

from pymoo_bio import ALGORITHMS
from tests.helpers.common import (
    SEED,
    MixedVariableProblem,
    RecordingProblem,
    linear_inequality,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import CountingEvaluator, record_evaluated_points, run_algorithm, run_ask_tell_loop

INITIAL_POINTS = np.random.default_rng(0).uniform(-4, 5, (12, 3))
ROW_COUNTS = (1, 8, 12)  # less than, equal to and greater than pop_size


@parametrize_variants
def test_unevaluated_sampling_is_evaluated_first(name, options):
    for row_count in ROW_COUNTS:
        problem = RecordingProblem()
        result = run_algorithm(name, options, problem, ("n_gen", 1), {"sampling": INITIAL_POINTS[:row_count]})
        assert_array_equal(problem.evaluated_points[:row_count], INITIAL_POINTS[:row_count])
        assert len(problem.evaluated_points) == max(row_count, 8)
        assert len(result.pop) == 8
        assert result.F[0] == shifted_sphere(problem.evaluated_points).min()


@parametrize_variants
def test_evaluated_sampling_keeps_its_results(name, options):
    for row_count in ROW_COUNTS:
        population = Evaluator().eval(RecordingProblem(), Population.new(X=INITIAL_POINTS[:row_count]))
        population[0].F = np.array([-1.0])
        problem = RecordingProblem()
        result = run_algorithm(name, options, problem, ("n_eval", 5), {"sampling": population})
        assert len(problem.evaluated_points) == 5
        assert result.F[0] == -1
        if row_count < 8:  # otherwise the first iteration begins, whose moves may repeat a point
            distances = np.abs(problem.evaluated_points - INITIAL_POINTS[0]).sum(axis=1)
            assert (distances > 0).all()


@parametrize_variants
def test_sampling_operator_creates_initial_population(name, options):
    initial_X = record_evaluated_points(name, options, extra_options={"sampling": LHS()})[:8]
    strata = np.floor((initial_X + 4) / 9 * 8)
    assert_array_equal(np.sort(strata, axis=0).T, [range(8)] * 3)


class RoundToHalfRepair(Repair):
    def _do(self, problem, X, random_state=None, **kwargs):
        random_state.random()  # this draw must not affect a replay
        X[:, 0] = np.round(2 * X[:, 0]) / 2
        return X


@parametrize_variants
def test_repair_applies_to_every_point_and_is_reproducible_after_copies(name, options):
    X = record_evaluated_points(name, options, ("n_eval", 45), extra_options={"repair": RoundToHalfRepair()})
    assert (X[:, 0] % 0.5 == 0).all()
    algorithm = ALGORITHMS[name](**options, repair=RoundToHalfRepair())
    algorithm.setup(RecordingProblem(g=linear_inequality), termination=("n_eval", 45), seed=SEED)
    assert_array_equal(run_ask_tell_loop(algorithm, copy.deepcopy).problem.evaluated_points, X)


@parametrize_variants
def test_integer_problem_receives_integers_within_bounds(name, options):
    problem = RecordingProblem(xl=-3.5, xu=2, vtype=int)
    result = run_algorithm(name, options, problem)
    assert np.issubdtype(problem.evaluated_points.dtype, np.signedinteger)
    assert np.issubdtype(result.X.dtype, np.signedinteger)
    assert set(problem.evaluated_points.ravel()) <= set(range(-3, 3))


@parametrize_variants
@pytest.mark.parametrize("configuration", [{}, {"evaluator": CountingEvaluator()}], ids=["arrays", "individuals"])
def test_mixed_variable_problem_receives_valid_values(name, options, configuration):
    problem = MixedVariableProblem()
    optimum = {"r": 1.0, "i": 1, "b": False, "c": None}
    extra_options = {"sampling": [optimum]}
    result = run_algorithm(name, options, problem, extra_options=extra_options, **copy.deepcopy(configuration))
    assert problem.evaluated_points[0] == optimum
    assert optimum == result.X
    for design in problem.evaluated_points:
        assert type(design["r"]) is float
        assert type(design["i"]) is int
        assert type(design["b"]) is bool
        assert 0 <= design["r"] <= 2
        assert 1 <= design["i"] <= 4
        assert design["c"] in ("x", None, (1, 2))


@pytest.mark.parametrize(("name", "n_var"), [("DGTO", 3000), ("SDARO", 22_000)])
def test_memory_of_initial_sampling_is_linear_in_dimension(name, n_var):
    tracemalloc.start()
    algorithm = ALGORITHMS[name](pop_size=8).setup(RecordingProblem(n_var=n_var), termination=("n_eval", 8), seed=SEED)
    X = algorithm.ask().get("X")
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert X.shape == (8, n_var)
    assert X.std(axis=0).min() > 0
    assert peak_bytes < 10_000 * n_var
