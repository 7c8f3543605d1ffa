"""Tests of the suites `calibration` and `worst_case`. A problem whose simulator is not installed is skipped."""

import numpy as np
import pytest
from scipy import stats

from bio_bench import StudyError, compare
from problems import get_problem
from problems.calibration import PROBLEM_SPECS
from tests.helpers.common import SEED, skip_unless_installed

FIT_NAMES = [name for name, spec in PROBLEM_SPECS.items() if spec.noise_by_curve]


def parametrize_by_problem(names):
    """Parametrize a test by these problem `names`, each skipped unless its simulator is installed."""
    cases = [pytest.param(name, marks=skip_unless_installed(PROBLEM_SPECS[name].simulator)) for name in names]
    return pytest.mark.parametrize("name", cases)


def test_one_third_of_problems_is_held_out_per_suite():
    for suite, problem_count in (("calibration", 18), ("worst_case", 6)):
        held_out = [spec.held_out for name, spec in PROBLEM_SPECS.items() if name.startswith(suite)]
        assert len(held_out) == problem_count
        assert 3 * sum(held_out) == problem_count


@parametrize_by_problem(PROBLEM_SPECS)
def test_best_known_point_is_feasible_and_has_best_known_value(name):
    problem = get_problem(name)
    F, G = problem.evaluate(problem.pareto_set(), return_values_of=["F", "G"])
    assert F[0, 0] == pytest.approx(problem.pareto_front()[0, 0], rel=1e-3)
    assert (G < 1e-6).all()


@parametrize_by_problem(FIT_NAMES)
def test_best_fit_improves_on_true_parameters_within_chi_square_quantile(name):
    """By Wilks's theorem, the improvement has a chi-square distribution with one degree of freedom per parameter."""
    problem = get_problem(name)
    true_point = problem.truth if hasattr(problem, "vars") else np.array([*problem.truth.values()])
    improvement = problem.evaluate(true_point)[0] - problem.pareto_front()[0, 0]
    assert 0 < improvement < stats.chi2.ppf(0.9999, problem.n_var)


def test_least_squares_algorithms_start_at_same_point_and_converge():
    names = ["Menagerie", "DFOLS", "LeastSquares"]
    runs = compare(names, "calibration/drug", budget=[1, 45], runs=1, seed=SEED, jobs=1)
    initial_values = runs[runs["n_eval"] == 1]["f"]
    final_values = runs[runs["n_eval"] == 45]["f"]
    assert initial_values.tolist() == pytest.approx([initial_values.iloc[0]] * 3)
    assert (final_values < get_problem("calibration/drug").pareto_front().min() + 1).all()


def test_dfols_rejects_problem_without_residuals():
    with pytest.raises(StudyError, match="needs residuals"):
        compare("DFOLS", "classic/f1")
