"""Every algorithm handles degenerate problems, and rejects unsupported problems and invalid arguments."""

import numpy as np
import pytest
from pymoo.constraints.eps import AdaptiveEpsilonConstraintHandling
from pymoo.core.problem import Problem
from pymoo.core.variable import Real
from pymoo.operators.sampling.lhs import LHS
from pymoo.optimize import minimize

from pymoo_bio import ALGORITHMS
from tests.helpers.common import (
    RecordingProblem,
    linear_inequality,
    parametrize_algorithms,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import run_algorithm


def evaluate_and_overwrite_input(X):
    f = shifted_sphere(X)
    X[:] = np.nan
    return f


DEGENERATE_PROBLEM_ARGUMENTS = {
    "NaN in a half-space": {"f": lambda X: np.where(X[:, 0] > 0, np.nan, shifted_sphere(X))},
    "all NaN": {"f": lambda X: np.full(len(X), np.nan)},
    "all infinite": {"f": lambda X: np.full(len(X), np.inf)},
    "both infinities": {"f": lambda X: np.where(X[:, 0] > 3, -np.inf, np.inf)},
    "NaN and infinite constraints": {"g": lambda X: np.select([X[:, 0] > 2, X[:, 0] < 0], [np.nan, np.inf], -1.0)},
    "constraints near overflow": {"g": lambda X: 1e308 + 0 * X[:, 0], "h": lambda X: 1e308 + 0 * X[:, 0]},
    "constant": {"f": lambda X: np.zeros(len(X))},
    "negative": {"f": lambda X: shifted_sphere(X) - 1e6},
    "objective near overflow": {"f": lambda X: 1.7e308 * np.sin(X[:, 0])},
    "one variable": {"n_var": 1},
    "some equal bounds": {"xl": np.array([1.0, -4, 0]), "xu": np.array([1.0, 5, 0])},
    "all equal bounds": {"xl": 2.0, "xu": 2.0},
    "bounds near overflow": {"xl": -1.7e308, "xu": 1.7e308, "f": lambda X: np.abs(X).max(axis=1)},
    "bounds near underflow": {"xl": 0.0, "xu": 1e-300},
    "overwrites X": {"f": evaluate_and_overwrite_input},
}


@parametrize_variants
@pytest.mark.parametrize("case", DEGENERATE_PROBLEM_ARGUMENTS)
def test_degenerate_problem_gets_valid_points_and_no_runtime_warning_reaches_user(name, options, case):
    """pytest's configuration makes each RuntimeWarning an error.

    The driver suppresses the algorithms' own floating-point warnings, so this does not show that none occurs.
    """
    uses_surrogate = name == "Menagerie" and "without" not in options
    budget = 25 if uses_surrogate else 60  # fitting the surrogate is slow
    expected_count = budget
    if name == "Menagerie" and case == "all equal bounds":
        expected_count = 1  # Menagerie eliminates duplicates by default
    for pop_size, constraint_handling in ((2, "epsilon"), (3, "penalty"), (7, "feasibility")):
        problem = RecordingProblem(**DEGENERATE_PROBLEM_ARGUMENTS[case])
        extra_options = {"pop_size": pop_size, "constraint_handling": constraint_handling}
        result = run_algorithm(
            name,
            options,
            problem,
            ("n_eval", budget),
            extra_options,
            return_least_infeasible=True,
            verbose=pop_size == 2,
        )
        X = problem.evaluated_points
        assert len(X) == expected_count
        assert (problem.xl <= X).all()
        assert (problem.xu >= X).all()
        assert (result.X == X).all(axis=1).any()
        f = problem.evaluate(X, return_values_of=["F"])
        if not problem.n_constr and not np.isnan(f).all():
            assert result.F[0] == np.nanmin(f)


@parametrize_variants
def test_run_recovers_from_all_nan_initial_population(name, options):
    problem = RecordingProblem(f=lambda X: shifted_sphere(X) * (np.nan if len(problem.batches) == 1 else 1))
    result = run_algorithm(name, options, problem)
    assert result.F[0] == shifted_sphere(problem.evaluated_points[8:]).min()


@parametrize_algorithms
def test_invalid_bounds_are_rejected_before_any_evaluation(name):
    problem_by_message = {
        "must set both bounds": RecordingProblem(xl=None),
        "finite bounds": RecordingProblem(xu=np.inf),
        "lower <= upper": RecordingProblem(xl=6.0),
        "no integer": RecordingProblem(xl=0.2, xu=0.8, vtype=int),
        "Variable 'a'": Problem(vars={"a": Real()}),
    }
    for message, problem in problem_by_message.items():
        with pytest.raises(ValueError, match=message):
            run_algorithm(name, {}, problem)
        assert not getattr(problem, "batches", None)


@parametrize_algorithms
def test_sampling_with_wrong_shape_or_nan_is_rejected(name):
    with pytest.raises(ValueError, match="3 columns"):
        run_algorithm(name, {"sampling": np.zeros((2, 4))}, RecordingProblem())
    with pytest.raises(ValueError, match="NaN"):
        run_algorithm(name, {"sampling": [[np.nan] * 3]}, RecordingProblem())


@parametrize_algorithms
def test_zero_budget_is_rejected(name):
    with pytest.raises(ValueError, match="greater than 0"):
        run_algorithm(name, {}, RecordingProblem(), ("n_eval", 0))


@parametrize_algorithms
def test_pymoo_constraint_handling_wrapper_is_rejected(name):
    problem = RecordingProblem(g=linear_inequality)
    with pytest.raises(TypeError, match='constraint_handling="epsilon"'):
        minimize(problem, AdaptiveEpsilonConstraintHandling(ALGORITHMS[name]()), ("n_gen", 3))


@parametrize_algorithms
def test_invalid_constructor_arguments_are_rejected(name):
    algorithm_class = ALGORITHMS[name]
    with pytest.raises(TypeError, match="Did you mean 'pop_size'"):
        algorithm_class(popsize=10)

    invalid_types = [("pop_size", 2.5), ("polish", "yes"), ("sampling", LHS), ("repair", "round")]
    for parameter, value in invalid_types:
        with pytest.raises(TypeError, match=parameter):
            algorithm_class(**{parameter: value})

    invalid_values = [("pop_size", 1), ("constraint_handling", "eps")]
    for parameter, default in vars(algorithm_class.search()).items():
        if type(default) is float:
            invalid_values += [(parameter, -1), (parameter, np.nan)]
    for parameter, value in invalid_values:
        with pytest.raises(ValueError, match=parameter):
            algorithm_class(**{parameter: value})
