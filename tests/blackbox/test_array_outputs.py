"""Array outputs: a constraint applies to every element, and an objective is the worst element."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymoo.optimize import minimize

from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.exceptions import InfeasibleResultWarning
from tests.helpers.common import SEED, is_true_for_seeds

ignore_evaluation_warnings = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")


def create_identity_problem(**options):
    """Return a problem whose output "y" equals its three variables."""
    return BlackBox(lambda x: {"F": 0, "y": x}, [(-9, 9)] * 3, **options)


@pytest.mark.parametrize(
    ("bounds", "x", "is_feasible"),
    [
        ((None, 2), [1, 2, -5], True),
        ((None, 2), [1, 2.1, -5], False),
        ((0, 2), [1, 2, -0.1], False),
        (([0, None, 3], [1, 1, np.inf]), [0.5, -8, 8], True),
        (([0, None, 3], [1, 1, np.inf]), [0.5, -8, 2.9], False),
        ((0, np.array([1, 2, 3])), [1, 2, 3], True),
        (2, [2, 2, 2.0001], True),
        (2, [2, 1.9, 2], False),
        (([1, None, 3], [1, None, 3]), [1, 7, 3], True),
        (([1, None, 3], [1, None, 3]), [1, 7, 3.1], False),
        (([8, 1e-4, 0], [8, 1e-4, 0]), [8, 2e-4, 0], False),
    ],
)
def test_constraint_applies_to_every_element(bounds, x, is_feasible):
    problem = create_identity_problem(subject_to={"y": bounds})
    G, H = problem.evaluate(np.array(x, float), return_values_of=["G", "H"])
    assert ((G <= 0).all() and (np.abs(H) <= 1e-4).all()) == is_feasible
    assert problem.history()["feasible"].iloc[0] == is_feasible
    expected_text = "satisfies all constraints" if is_feasible else "It violates y"
    assert expected_text in problem.report()


def test_objective_is_worst_element():
    problem = BlackBox(lambda x: {"cost": x, "score": [x, 2 * x]}, [(-9, 9)] * 3, minimize="cost", maximize="score")
    assert problem.evaluate(np.array([1.0, -2, 3])).tolist() == [3, 4]
    assert problem.history()[["cost (highest)", "score (lowest)"]].to_numpy().tolist() == [[3, -4]]


def test_array_bound_is_broadcast_over_rows_of_matrix_output():
    problem = BlackBox(lambda x: {"F": 0, "y": [x, 2 * x]}, [(0, 9)] * 3, subject_to={"y": (None, [2, 4, 6])})
    problem.evaluate(np.array([[1.0, 2, 3], [1, 2.1, 3]]))
    assert problem.history()["feasible"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([1, 2], [1, 2, 3]), "2 numbers.*3 numbers"),
        (([1, 5, 1], 4), "no value can satisfy"),
        ((None, [np.nan] * 3), "has no finite bound"),
        (np.ones(3), r"Write \(low, high\)"),
        ((None, [1, 2]), "'y' has 3 numbers, but its limit in subject_to has 2"),
    ],
)
def test_invalid_array_bounds_raise_error(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        create_identity_problem(subject_to={"y": bounds}).evaluate(np.zeros(3))


@ignore_evaluation_warnings
@pytest.mark.parametrize("malformed_result", [{"f": 0, "peaks": []}, {"f": 0}, {"f": 0, "peaks": "diverged"}, 0.0])
def test_malformed_result_after_a_success_is_stored_as_failure(malformed_result):
    problem = BlackBox(
        lambda x: malformed_result if x > 0.5 else {"f": x, "peaks": [x, 2 * x]},
        {"x": (0, 1)},
        minimize="f",
        subject_to={"peaks": (None, 1)},
    )
    minimize(problem, Menagerie(sampling=[{"x": 0.2}, {"x": 0.9}]), ("n_eval", 8), seed=SEED)
    history = problem.history()
    assert len(history) == 8
    assert history["failure"].ne("").equals(history["x"] > 0.5)


@ignore_evaluation_warnings
def test_empty_array_in_first_call_is_stored_as_failure():
    problem = BlackBox(lambda x: {"y": []}, [(0, 1)], minimize="y")
    problem.evaluate(np.zeros(1))
    assert problem.history()["failure"].tolist() == ["The function returned an empty array in y"]


@pytest.mark.parametrize(
    ("output", "message"), [("text", "array of them"), ([1j], "imaginary"), ([0] * 100_001, "limit")]
)
def test_invalid_array_output_raises_error(output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BlackBox(lambda x: {"y": output}, [(0, 1)], minimize="y").evaluate(np.zeros(1))


@pytest.mark.parametrize("node_count", [13, 401])
def test_minimax_objective_converges_to_chebyshev_polynomial(node_count):
    """The smallest maximum norm of a monic quartic on [-1, 1] is 1/8."""
    nodes = np.cos(np.linspace(0, np.pi, node_count))

    def compute_signed_values(x):
        return np.outer([1, -1], np.polyval([1, *x], nodes))

    def has_converged(seed):
        problem = BlackBox(compute_signed_values, [(-2, 2)] * 4, minimize="size")
        return minimize(problem, Menagerie(), ("n_eval", 30), seed=seed).F[0] < 1 / 8 + 1e-3

    assert is_true_for_seeds(has_converged, min_successes=2, seed_count=3)


def test_run_converges_to_vertex_with_several_active_elements():
    def simulate_bars(x):
        return {"mass": x.sum(), "stress": [1, 2, 3, 4] / x}

    def has_converged(seed):
        problem = BlackBox(simulate_bars, [(0.2, 5)] * 4, minimize="mass", subject_to={"stress": (0, [2, 2, 2, 1])})
        return minimize(problem, Menagerie(), ("n_eval", 40), seed=seed).F[0] < 1.01 * (0.5 + 1 + 1.5 + 4)

    assert is_true_for_seeds(has_converged, min_successes=2, seed_count=3)


def test_array_length_may_vary_between_calls(tmp_path):
    def simulate(x):
        return {"cost": -x[0], "heat": x[0] * np.linspace(0, 1, 1 + int(9 * x[1]))[::-1] + x[0]}

    options = {"minimize": "cost", "subject_to": {"heat": (0, 1)}, "journal": tmp_path / "run.sqlite"}
    with BlackBox(simulate, [(0, 2), (0.2, 1)], **options) as problem:
        result = minimize(problem, Menagerie(), ("n_eval", 25), seed=SEED)
    assert_allclose(result.X[0], 0.5, rtol=1e-2)
    assert "heat (highest) at most 1" in problem.report()
    assert problem.history()["heat"].map(len).nunique() > 1


def test_infeasibility_warning_names_unsatisfied_array_bound():
    problem = create_identity_problem(subject_to={"y": ([1, 1, 10], None)})
    message = "No evaluation met y at least its limits.*up to .* below its limits"
    with pytest.warns(InfeasibleResultWarning, match=message):
        minimize(problem, Menagerie(), ("n_eval", 8), seed=SEED)


@ignore_evaluation_warnings
@pytest.mark.parametrize(("objective", "has_failed"), [("cost", False), ("y", True)])
def test_nan_is_failure_only_in_used_element(objective, has_failed):
    bounds = {"y": (None, [None, 4])}
    problem = BlackBox(lambda x: {"cost": 0, "y": [np.nan, 1]}, [(0, 1)], minimize=objective, subject_to=bounds)
    problem.evaluate(np.zeros(1))
    assert problem.history()["feasible"].tolist() == [not has_failed]
