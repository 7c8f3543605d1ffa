"""Tests of the suites `many_variables`, `orderings` and `mixtures`, and of the baselines that run on them."""

import numpy as np
import pytest
from pymoo.optimize import minimize
from pymoo.problems.single.flowshop_scheduling import FlowshopScheduling
from scipy.optimize import minimize as scipy_minimize

from bio_bench.baselines.from_optuna import run_optuna
from bio_bench.recorder import RunRecorder
from problems import get_problem, list_problems
from pymoo_bio import SDARO
from tests.helpers.common import SEED


@pytest.mark.parametrize(
    "name", [name for suite in ("many_variables", "orderings", "mixtures") for name in list_problems(suite)]
)
def test_objective_is_finite_nonconstant_and_reproducible(name):
    results = [minimize(get_problem(name), SDARO(pop_size=6), ("n_eval", 6), seed=SEED) for _ in range(2)]
    F, repeated_F = (result.pop.get("F") for result in results)
    assert np.isfinite(F).all()
    assert np.ptp(F) > 0
    assert (repeated_F == F).all()


def test_cantilever_optimum_matches_slsqp():
    problem = get_problem("many_variables/cantilever", n_var=12)
    deflection_constraint = {"type": "ineq", "fun": lambda x: -problem.evaluate(x)[1]}
    result = scipy_minimize(
        np.mean, np.full(12, 1.3), bounds=[(0.2, 2)] * 12, constraints=deflection_constraint, tol=1e-12
    )
    assert result.fun == pytest.approx(problem.pareto_front().item(), rel=1e-6)


def test_flow_shop_makespan_matches_pymoo():
    permutation = np.random.default_rng(SEED).permutation(20)
    processing_times = np.random.default_rng(0).integers(1, 100, (8, 20))
    expected = FlowshopScheduling(processing_times).makespan(permutation)
    assert get_problem("orderings/flow_shop").evaluate(permutation) == expected


def test_permutation_problem_rejects_other_points():
    with pytest.raises(ValueError, match="must be a permutation of 0 to 19"):
        get_problem("orderings/flow_shop").evaluate(np.zeros(20, int))


@pytest.mark.parametrize(("name", "min_total", "max_total"), [("mixtures/paint", 1, 1), ("mixtures/alloy", 0, 8)])
def test_optuna_baseline_evaluates_distinct_valid_mixtures(name, min_total, max_total):
    problem = get_problem(name)
    run_optuna(RunRecorder(problem, 12), SEED, "TPESampler")
    totals = problem.history().filter(like="recipe").sum(axis=1)
    assert len(totals) == 12
    assert totals.between(min_total - 1e-12, max_total + 1e-12).all()
