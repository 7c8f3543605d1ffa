"""Every interface treats a masked or missing value as a failed evaluation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pymoo.core.evaluator import Evaluator
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem

import nevergrad_bio
from bio_bench import compare
from pymoo_bio import SDARO, BlackBox, Menagerie
from tests.helpers.common import RecordingProblem, shifted_sphere
from tests.helpers.nevergrad_helpers import create_optimizer

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning", "ignore:Clipping very high")

MISSING_VALUES = {
    "masked": np.ma.masked,
    "masked array": np.ma.array([0.0], mask=True),
    "masked in a list": [np.ma.masked],
    "NA": pd.NA,
    "NA in a list": [pd.NA],
    "NA in a Series": pd.Series([pd.NA], dtype="Float64"),
}
parametrize_missing_values = pytest.mark.parametrize("missing_value", MISSING_VALUES.values(), ids=MISSING_VALUES)


def evaluate_with_mask(X):
    """Mask the rows where x1 > 0. The data beneath the mask is 0, which would be the optimum."""
    is_missing = X[..., 0] > 0
    return np.ma.masked_where(is_missing, np.where(is_missing, 0.0, shifted_sphere(X)))


def evaluate_with_na(X):
    return np.where(X[..., 0] > 0, pd.NA, shifted_sphere(X))


def evaluate_with_nan(X):
    return np.where(X[..., 0] > 0, np.nan, shifted_sphere(X))


def find_best_position(problem, **options):
    return minimize(problem, SDARO(10), ("n_eval", 60), seed=0, **options).X


@parametrize_missing_values
@pytest.mark.parametrize("key", ["F", "G"])
def test_blackbox_records_missing_output_as_failure(missing_value, key):
    def evaluate_design(x):
        outputs = {"F": 2 - x, "G": -1}
        if x > 0.5:
            outputs[key] = missing_value
        return outputs

    problem = BlackBox(evaluate_design, {"x": (0, 1)}, n_ieq_constr=1)
    result = minimize(problem, Menagerie(), ("n_eval", 20), seed=0)
    history = problem.history()
    assert result.X["x"] <= 0.5
    assert ((history["failure"] != "") == (history["x"] > 0.5)).all()


@parametrize_missing_values
def test_nevergrad_does_not_recommend_candidate_with_missing_value(missing_value):
    optimizer = create_optimizer("SDARO", {})
    valid_candidate, missing_loss_candidate, missing_constraint_candidate = (optimizer.ask() for _ in range(3))
    optimizer.tell(missing_loss_candidate, missing_value, [-1])
    optimizer.tell(missing_constraint_candidate, 1.0, missing_value)
    optimizer.tell(valid_candidate, 5.0, [-1])
    assert optimizer.recommend() is valid_candidate


@pytest.mark.parametrize("objective", [evaluate_with_mask, evaluate_with_na])
def test_pymoo_problem_treats_missing_value_as_nan(objective):
    expected = find_best_position(RecordingProblem(f=evaluate_with_nan))
    assert_array_equal(find_best_position(RecordingProblem(f=objective)), expected)
    assert_array_equal(find_best_position(RecordingProblem(f=lambda X: [objective(X)])), expected)
    assert_array_equal(find_best_position(RecordingProblem(f=objective), evaluator=Evaluator(callback=len)), expected)
    assert find_best_position(RecordingProblem(g=lambda X: objective(X) - 1000))[0] <= 0

    algorithm = SDARO(10).setup(RecordingProblem(), termination=("n_eval", 60), seed=0)
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(pop.set("F", objective(pop.get("X"))[:, None]))
    assert_array_equal(algorithm.result().X, expected)


def test_elementwise_problem_treats_masked_value_as_nan():
    class MaskedProblem(FunctionalProblem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = evaluate_with_mask(x[None])

    expected = find_best_position(RecordingProblem(f=evaluate_with_nan))
    assert_array_equal(find_best_position(MaskedProblem(3, shifted_sphere, xl=-4, xu=5)), expected)


def test_pymoo_function_returns_nan_for_masked_value():
    assert np.isnan(nevergrad_bio.PymooFunction(RecordingProblem(f=evaluate_with_mask))(np.ones(3)))


def test_benchmark_result_excludes_masked_values():
    assert compare("Random", RecordingProblem(f=evaluate_with_mask), budget=30, runs=1)["f"][0] >= 0.25
