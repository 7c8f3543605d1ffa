"""pymoo's dynamic problems are rejected, and problems that override the evaluation may return any shape."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.evaluator import Evaluator
from pymoo.core.meta import Meta
from pymoo.core.problem import Problem
from pymoo.decomposition.tchebicheff import Tchebicheff
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.dynamic.df import DF1
from pymoo.problems.many.dtlz import ScaledProblem
from pymoo.problems.multi_to_single import MultiToSingleObjective

from bio_bench import StudyError, compare
from bio_bench.specs.problems import get_best_known_value
from nevergrad_bio import PymooFunction
from pymoo_bio import ALGORITHMS, SDARO, BlackBox
from tests.helpers.common import SEED, RecordingProblem, linear_inequality, parametrize_algorithms, shifted_sphere


def wrap_with_scalarization(problem):
    return MultiToSingleObjective(problem, Tchebicheff(), kwargs={"weights": np.array([0.5, 0.5])})


def create_container_problem(members):
    problem = RecordingProblem()
    problem.members = members
    problem.parent = problem
    return problem


class MovingOptimumProblem(RecordingProblem):
    def tic(self):
        self.formulas["F"] = lambda X: shifted_sphere(X - 1)


DYNAMIC_PROBLEM_FACTORIES = {
    "unwrapped": DF1,
    "Meta wrapper": lambda: wrap_with_scalarization(DF1()),
    "nested wrappers": lambda: wrap_with_scalarization(ScaledProblem(DF1(), 2)),
    "list": lambda: create_container_problem([DF1()]),
    "dict": lambda: create_container_problem({"first": DF1()}),
    "tic method": MovingOptimumProblem,
}


@pytest.mark.parametrize("create_problem", DYNAMIC_PROBLEM_FACTORIES.values(), ids=DYNAMIC_PROBLEM_FACTORIES)
def test_dynamic_problem_is_rejected(create_problem):
    with pytest.raises(TypeError, match="dynamic problem"):
        SDARO().setup(create_problem())
    with pytest.raises(TypeError, match="dynamic problem"):
        PymooFunction(create_problem())
    with pytest.raises(StudyError, match="dynamic problem"):
        compare("Random", create_problem, budget=10, runs=1)


def test_problem_with_timer_methods_is_accepted():
    class TimedProblem(RecordingProblem):
        tic = toc = staticmethod(lambda: None)

    assert minimize(TimedProblem(), SDARO(), ("n_eval", 10), seed=SEED).F is not None


def test_one_time_step_runs_as_blackbox():
    dynamic_problem = DF1(n_var=3, time=0.4)
    problem = BlackBox(dynamic_problem.evaluate, list(zip(dynamic_problem.xl, dynamic_problem.xu)), n_obj=2)
    result = minimize(problem, SDARO(8), ("n_eval", 30), seed=SEED)
    assert_allclose(result.F, dynamic_problem.evaluate(result.X))


@parametrize_algorithms
def test_multi_to_single_objective_runs(name):
    inner_problem = get_problem("zdt1", n_var=3)
    result = minimize(wrap_with_scalarization(inner_problem), ALGORITHMS[name](8), ("n_eval", 17), seed=SEED)
    assert result.F.shape == (1,)
    assert result.F[0] == pytest.approx(0.5 * inner_problem.evaluate(result.X).max())


def test_multi_to_single_objective_runs_in_nevergrad_and_bio_bench():
    inner_problem = get_problem("zdt1", n_var=3)
    function = PymooFunction(wrap_with_scalarization(inner_problem))
    assert function(np.ones(3)) == 0.5 * inner_problem.evaluate(np.ones(3)).max()
    assert compare("SDARO(pop_size=8)", wrap_with_scalarization(inner_problem), budget=17, runs=1)["f"][0] > 0
    # The two-objective front does not give the scalar optimum.
    assert get_best_known_value(wrap_with_scalarization(inner_problem)) is None


def test_constraints_as_single_objective_runs():
    problem = ConstraintsAsObjective(RecordingProblem(g=linear_inequality), append=False)
    result = minimize(problem, SDARO(8), ("n_eval", 41), seed=SEED)
    assert result.F.tolist() == [max(result.X[0] - 0.2, 0)]


def create_reshaping_problem(method_name, reshape):
    def call_and_reshape(self, *args, **kwargs):
        out = getattr(Problem, method_name)(self, *args, **kwargs)
        return {"F": reshape(out["F"]), "G": reshape(out["G"]), "H": None}

    problem_class = type("ReshapingProblem", (RecordingProblem,), {method_name: call_and_reshape})
    return problem_class(g=linear_inequality)


@pytest.mark.parametrize("method_name", ["do", "evaluate"])
@pytest.mark.parametrize("reshape", [np.ravel, np.squeeze, np.atleast_3d, np.ndarray.tolist])
@pytest.mark.parametrize("callback", [None, len])
def test_output_shape_does_not_change_result(method_name, reshape, callback):
    def solve_problem(problem):
        return minimize(problem, SDARO(8), ("n_eval", 41), seed=SEED, evaluator=Evaluator(callback=callback))

    expected = solve_problem(RecordingProblem(g=linear_inequality))
    actual = solve_problem(create_reshaping_problem(method_name, reshape))
    for key in ("X", "F", "G", "CV"):
        assert_array_equal(getattr(actual, key), getattr(expected, key), strict=True)


def test_output_of_wrong_size_is_rejected():
    problem = create_reshaping_problem("do", lambda values: np.tile(values, 2))
    with pytest.raises(ValueError, match=r"F with shape \(8, 2\), expected \(8, 1\)"):
        minimize(problem, SDARO(8), ("n_eval", 8))


def test_masked_objective_behind_wrapper_is_failure():
    class ForwardingProblem(Meta, Problem):
        def do(self, X, return_values_of, *args, **kwargs):
            return self.__object__.do(X, return_values_of, *args, **kwargs)

    inner_problem = RecordingProblem(f=lambda X: np.ma.masked_where(X[:, 0] > 0, -X[:, 0]))
    assert minimize(ForwardingProblem(inner_problem), SDARO(8), ("n_eval", 40), seed=SEED).X[0] <= 0
