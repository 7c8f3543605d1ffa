"""The algorithms as methods of `scipy.optimize.minimize`."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
)

from pymoo_bio import ALGORITHMS, DBO, GTO, SDARO, Menagerie, method_of
from tests.helpers.common import SEED, parametrize_algorithms, shifted_sphere

BOUNDS = [(-4, 5)] * 2


class RecordingFunction:
    def __init__(self, function=shifted_sphere):
        self.function = function
        self.evaluated_points = []

    def __call__(self, x, *args):
        self.evaluated_points.append(x.copy())
        return self.function(x, *args)


def run_minimize(function=shifted_sphere, x0=(3.0, 3.0), algorithm=None, maxfev=40, options=None, **kwargs):
    method = method_of(algorithm or Menagerie(seed=SEED))
    return minimize(function, x0, method=method, options={"maxfev": maxfev} | (options or {}), **kwargs)


@parametrize_algorithms
def test_run_starts_at_x0_respects_limits_and_returns_best_point(name):
    function = RecordingFunction()
    arguments = {"method": method_of(ALGORITHMS[name](8, seed=SEED)), "bounds": BOUNDS, "options": {"maxfev": 37.0}}
    result = minimize(function, [3, -1], **arguments)
    repeated_result = minimize(shifted_sphere, [3, -1], **arguments)
    X = np.array(function.evaluated_points)
    assert isinstance(result, OptimizeResult)
    assert result.maxcv == 0
    assert (result.success, result.status) == (False, 1) or result.fun < 1e-6
    assert result.nfev == len(X) == 37
    assert X[0].tolist() == [3, -1]
    assert ((X >= -4) & (X <= 5)).all()
    assert result.fun == shifted_sphere(result.x) == shifted_sphere(X).min() == repeated_result.fun


@pytest.mark.parametrize(
    ("bounds", "expected_x"),
    [
        (None, [0.5, 1.5]),
        ([(1, None), (None, None)], [1, 1.5]),
        (Bounds(2, np.inf), [2, 2]),
        (Bounds([-4, 3], [5, 3]), [0.5, 3]),
        (np.array(BOUNDS), [0.5, 1.5]),
    ],
)
def test_bounds_may_be_infinite_or_equal(bounds, expected_x):
    assert run_minimize(bounds=bounds).x == pytest.approx(expected_x, abs=1e-2)


@pytest.mark.parametrize(("algorithm", "maxfev"), [(Menagerie, 60), (SDARO, 4000)])
def test_x0_sets_scale_of_unbounded_variables(algorithm, maxfev):
    result = run_minimize(lambda x: shifted_sphere(x / [1e-8, 1e4]), [1e-9, 1e4], algorithm(seed=SEED), maxfev)
    assert result.x == pytest.approx([0.5e-8, 1.5e4], rel=0.01)


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1], [1, -1]], [-np.inf, -0.5], [1, 0.5]),
        LinearConstraint(sparse.csr_array([[1.0, 1.0]]), 4, 4),
        [NonlinearConstraint(lambda x: x @ x, -np.inf, 1), NonlinearConstraint(lambda x: x, -np.inf, [np.inf, 0.9])],
        {"type": "ineq", "fun": lambda x, upper: upper - x, "args": (1,)},
        ({"type": "eq", "fun": lambda x: x[0] - x[1] ** 2}, {"type": "ineq", "fun": lambda x: x[1]}),
    ],
)
def test_all_constraint_forms_give_slsqp_optimum(constraints):
    result = run_minimize(bounds=BOUNDS, constraints=constraints)
    assert result.maxcv <= 1e-4
    expected = minimize(shifted_sphere, [3, 3], method="SLSQP", constraints=constraints)
    assert result.fun == pytest.approx(expected.fun, abs=2e-3)


def test_args_are_forwarded_and_constraint_is_called_once_per_point():
    function = RecordingFunction(lambda x, shift: np.array([shifted_sphere(x - shift)]))
    constraint = RecordingFunction(lambda x: 9 - x[0])
    result = run_minimize(function, args=2, bounds=BOUNDS, constraints={"type": "ineq", "fun": constraint})
    assert result.x == pytest.approx([2.5, 3.5], abs=1e-2)
    assert np.array_equal(function.evaluated_points, constraint.evaluated_points)


def test_infeasible_problem_reports_failure_and_violation():
    result = run_minimize(bounds=BOUNDS, constraints=LinearConstraint([1, 0], 7, 8))
    assert not result.success
    assert result.status == 1
    assert result.maxcv == pytest.approx(2)
    assert "No point satisfied the constraints" in result.message


def test_non_finite_objective_counts_as_failed_evaluation():
    assert not run_minimize(lambda x: np.nan, maxfev=9).success
    assert not run_minimize(lambda x: np.inf, maxfev=9).success
    assert run_minimize(lambda x: shifted_sphere(x) if x[0] < 2 else np.nan, bounds=BOUNDS).fun < 0.01


def test_callback_receives_x_after_each_iteration():
    points = []
    result = run_minimize(algorithm=SDARO(8, seed=SEED), maxfev=None, options={"maxiter": 5}, callback=points.append)
    assert result.nit == 5
    assert len(points) == 6
    assert (points[-1] == result.x).all()


def test_callback_receives_intermediate_result_and_can_stop_run():
    intermediate_results = []

    def stop_at_third_call(intermediate_result):
        intermediate_results.append(intermediate_result)
        if len(intermediate_results) == 3:
            raise StopIteration

    result = run_minimize(algorithm=SDARO(8, seed=SEED), maxfev=1000, callback=stop_at_third_call)
    assert (result.status, result.success, result.nit) == (99, False, 2)
    assert result.fun == shifted_sphere(intermediate_results[-1].x)
    assert result.nfev == intermediate_results[-1].nfev


@pytest.mark.parametrize(
    ("kwargs", "category", "message"),
    [
        ({"tol": 1e-3, "options": {"seed": 1}}, OptimizeWarning, "Unknown solver options: seed$"),
        ({"jac": lambda x: x}, RuntimeWarning, "Menagerie does not use gradient information"),
        ({"bounds": [(0, 1)] * 2}, OptimizeWarning, "not within the specified bounds"),
        ({"constraints": LinearConstraint([1, 1], 0, 9, keep_feasible=True)}, OptimizeWarning, "keep_feasible"),
    ],
)
def test_ignored_or_adjusted_argument_issues_scipy_warning(kwargs, category, message):
    with pytest.warns(category, match=message) as records:
        run_minimize(maxfev=3, **kwargs)
    assert records[0].filename == __file__


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "number of bounds"),
        ({"bounds": [(4, 1)] * 2}, "upper bound is less"),
        ({"callback": lambda x, state: None}, "callback must take"),
        ({"maxfev": 0}, "maxfev must be"),
        ({"x0": [np.nan, 1]}, "x0 must be finite"),
        ({"options": {"catol": -1}}, "catol must be"),
        ({"tol": -1}, "^tol must be"),
        ({"constraints": {"type": "less", "fun": sum}}, '"eq" or'),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "as many values"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "lb must be at most its ub"),
    ],
)
def test_invalid_argument_is_rejected_before_first_evaluation(kwargs, message):
    function = RecordingFunction()
    with pytest.raises(ValueError, match=message):
        run_minimize(function, **kwargs)
    assert not function.evaluated_points


def test_maxiter_limits_menagerie_evaluations_and_seed_depends_on_x0():
    first = RecordingFunction()
    second = RecordingFunction()
    for function, x0 in ((first, [3, 3]), (second, [3, 2])):
        assert run_minimize(function, x0, maxfev=None, options={"maxiter": 7}, bounds=BOUNDS).nfev == 7
    assert (first.evaluated_points[1] != second.evaluated_points[1]).all()


@pytest.mark.parametrize("algorithm_class", [SDARO, Menagerie])
@pytest.mark.parametrize("options", [{"maxfev": 5}, {"maxiter": 2}, {"maxfev": 3, "maxiter": 9}])
def test_limit_gives_status_and_message_of_nelder_mead(algorithm_class, options):
    arguments = {"x0": [-1.5] * 10, "bounds": [(-2, 2)] * 10, "options": options}
    expected = minimize(rosen, method="Nelder-Mead", **arguments)
    result = minimize(rosen, method=method_of(algorithm_class(seed=SEED)), **arguments)
    assert (result.success, result.status, result.message) == (False, expected.status, expected.message)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"bounds": BOUNDS},
        {"bounds": [(1, 5), (-4, 5)]},
        {"bounds": [(-4, 5), (3, 3)]},
        {"bounds": BOUNDS, "constraints": LinearConstraint([1, 1], ub=1)},
        {"bounds": BOUNDS, "constraints": LinearConstraint([1, 1], 1, 1)},
    ],
)
def test_converged_run_reports_success(arguments):
    result = run_minimize(algorithm=SDARO(10, polish=True, seed=SEED), maxfev=1500, **arguments)
    assert (result.success, result.status) == (True, 0)
    assert result.message == minimize(shifted_sphere, [3, 3], method="Nelder-Mead").message
    assert result.x == pytest.approx(minimize(shifted_sphere, [3, 3], method="SLSQP", **arguments).x, abs=1e-3)


@pytest.mark.parametrize("algorithm_class", [GTO, DBO])
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-9, 0), (1, 1e6), (1e300, 0)])
def test_collapsed_population_reports_no_success(algorithm_class, factor, offset):
    algorithm = algorithm_class(6, seed=SEED)
    result = run_minimize(lambda x: factor * rosen(x) + offset, [-1.5] * 6, algorithm, 1500, bounds=[(-2, 2)] * 6)
    improvement = rosen(result.x) - minimize(rosen, result.x).fun
    assert not result.success or improvement < 1e-3


def test_tol_sets_accuracy_that_success_requires():
    def is_successful(tol):
        return run_minimize(algorithm=SDARO(10, seed=SEED), maxfev=400, bounds=BOUNDS, tol=tol).success

    assert is_successful(0.1)
    assert not is_successful(1e-20)


def test_equality_that_only_holds_within_catol_is_no_success():
    small_scale_equality = {"type": "eq", "fun": lambda x: 1e-6 * (x[0] - 3)}
    result = run_minimize(
        algorithm=SDARO(10, polish=True, seed=SEED), maxfev=1500, bounds=BOUNDS, constraints=small_scale_equality
    )
    assert not result.success or result.x[0] == pytest.approx(3, abs=0.1)
