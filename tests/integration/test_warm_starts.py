"""Warm starts from a converged run, from points outside the new bounds, and from the rows of a table."""

import nevergrad as ng
import numpy as np
import pandas as pd
import pytest
from pymoo.optimize import minimize

import nevergrad_bio
from pymoo_bio import ALGORITHMS, ARO, BlackBox, Menagerie
from pymoo_bio.exceptions import InputWarning
from tests.helpers.common import SEED, RecordingProblem, linear_inequality, parametrize_algorithms, shifted_sphere


def compute_cost(a, b):
    return (a - 3) ** 2 + (b - 0.4) ** 2


@pytest.fixture(scope="module")
def converged_problem():
    """Return a BlackBox after a run that has converged to the upper bound of `a`, which excludes the optimum."""
    problem = BlackBox(compute_cost, {"a": (0, 1), "b": (0, 1)})
    minimize(problem, Menagerie(), ("n_eval", 200), seed=SEED)
    return problem


@pytest.mark.parametrize("bounds", [(0, 5), (2, 5)], ids=["widened", "shifted"])
def test_converged_warm_start_continues_in_new_bounds_and_is_not_classified_as_noise(bounds, converged_problem):
    problem = BlackBox(compute_cost, {"a": bounds, "b": (0, 1)})
    result = minimize(problem, Menagerie(sampling=converged_problem.evaluated()), ("n_eval", 50), seed=SEED)
    assert result.F[0] < 1e-6
    assert not result.algorithm.is_noisy


def test_noise_is_detected_after_warm_start(converged_problem):
    rng = np.random.default_rng(SEED)
    problem = BlackBox(lambda a, b: compute_cost(a, b) + 0.01 * rng.standard_normal(), {"a": (0, 5), "b": (0, 1)})
    result = minimize(problem, Menagerie(sampling=converged_problem.evaluated()), ("n_eval", 3), seed=SEED)
    assert result.algorithm.is_noisy


def test_rounded_outputs_in_warm_start_are_not_classified_as_noise():
    X = np.random.default_rng(SEED).uniform(-4, 5, (10, 3))
    rows = [{"X": x, "F": round(f, 1)} for x, f in zip(X, shifted_sphere(X))]
    result = minimize(RecordingProblem(), Menagerie(sampling=rows), ("n_eval", 10), seed=SEED)
    assert not result.algorithm.is_noisy


@parametrize_algorithms
def test_evaluated_points_outside_bounds_do_not_change_run(name, converged_problem):
    variables = {"a": (2, 5), "b": (0, 1)}
    warm_problem = BlackBox(compute_cost, variables)
    cold_problem = BlackBox(compute_cost, variables)
    minimize(warm_problem, ALGORITHMS[name](8, sampling=converged_problem.evaluated()), ("n_eval", 20), seed=SEED)
    minimize(cold_problem, ALGORITHMS[name](8), ("n_eval", 20), seed=SEED)
    assert warm_problem.history()[["a", "b"]].equals(cold_problem.history()[["a", "b"]])


@parametrize_algorithms
def test_nevergrad_does_not_recommend_told_point_outside_bounds(name):
    optimizer = getattr(nevergrad_bio, name)(ng.p.Array(shape=(3,), lower=2, upper=5), budget=20)
    optimizer.parametrization.random_state = np.random.RandomState(SEED)
    wider_parametrization = ng.p.Array(init=np.array([0.5, 1.0, 1.5]), lower=-4, upper=5)
    optimizer.tell(wider_parametrization.spawn_child(), 0.0)
    recommendation = optimizer.minimize(lambda x: float(shifted_sphere(x)))
    assert (recommendation.value >= 2).all()
    assert recommendation.loss == shifted_sphere(recommendation.value)


# The function cannot return -7, so that value in a result must come from the warm start.
EVALUATED_ROWS = [{"a": 1.0, "b": 0.5, "F": 4.01}, {"a": 3.0, "b": 0.4, "F": -7.0}]


@parametrize_algorithms
@pytest.mark.parametrize("table_class", [list, pd.DataFrame])
def test_rows_with_results_are_not_evaluated_again(name, table_class):
    problem = BlackBox(compute_cost, {"a": (0, 5), "b": (0, 1)}, verify=False)
    result = minimize(problem, ALGORITHMS[name](8, sampling=table_class(EVALUATED_ROWS)), ("n_eval", 6), seed=SEED)
    assert result.X == {"a": 3.0, "b": 0.4}
    assert result.F[0] == -7
    assert problem.history().merge(pd.DataFrame(EVALUATED_ROWS), on=["a", "b"]).empty


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_history_is_valid_warm_start_after_csv_round_trip(tmp_path):
    def evaluate_beam(width, metal):
        if width > 4:
            return None
        return {"F": width + (metal is None), "G": [1 - width, -1]}

    variables = {"width": (0, 5), "metal": ["alu", None]}
    first_problem = BlackBox(evaluate_beam, variables, n_ieq_constr=2)
    first_result = minimize(first_problem, ARO(), ("n_eval", 50), seed=SEED)
    first_problem.history().to_csv(tmp_path / "history.csv")
    table = pd.read_csv(tmp_path / "history.csv")

    second_problem = BlackBox(evaluate_beam, variables, n_ieq_constr=2)
    second_result = minimize(second_problem, ARO(60, sampling=table), ("n_eval", 10), seed=SEED + 1)
    assert second_result.F[0] <= first_result.F[0] + 1e-12  # pandas may parse the last digit differently
    first_widths = set(first_problem.history()["width"].round(9))
    assert first_widths.isdisjoint(second_problem.history()["width"].round(9))


@pytest.mark.parametrize("row", [{"X": [0, 0, 0], "F": -1, "G": [-1]}, {"x1": 0, "x2": 0, "x3": 0, "F": -1, "G1": -1}])
def test_row_with_results_is_not_evaluated_again_for_unnamed_variables(row):
    problem = RecordingProblem(g=linear_inequality)
    assert minimize(problem, Menagerie(sampling=[row]), ("n_eval", 3), seed=SEED).F[0] == -1
    assert problem.evaluated_points.any(axis=1).all()  # no point is the origin


def test_row_with_partial_results_is_evaluated_with_warning():
    problem = RecordingProblem(g=linear_inequality)
    with pytest.warns(InputWarning, match="only some of F, G1"):
        minimize(problem, Menagerie(sampling=[{"X": [0, 0, 0], "F": -1}]), ("n_eval", 3), seed=SEED)
    assert problem.evaluated_points[0].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [({"a": 1, "F": 2}, r"keys \['a', 'b'\]"), ({"a": 1, "b": 0, "F": "low"}, "Row 1 has invalid results")],
)
def test_invalid_row_is_rejected_before_any_evaluation(row, message):
    problem = BlackBox(compute_cost, {"a": (0, 5), "b": (0, 1)})
    with pytest.raises(ValueError, match=message):
        minimize(problem, Menagerie(sampling=[row]), ("n_eval", 3))
    assert problem.history().empty
