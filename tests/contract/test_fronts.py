"""Every algorithm supports several objectives, and returns a Pareto front."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from pymoo_bio import ALGORITHMS, SDARO, Menagerie
from tests.helpers.common import (
    SEED,
    MixedVariableProblem,
    RecordingProblem,
    is_true_for_seeds,
    iterate_while,
    linear_inequality,
    parametrize_algorithms,
    parametrize_swarms,
    two_spheres,
)
from tests.helpers.pymoo_helpers import run_algorithm

OPTIONS = {"pop_size": 8}


def create_biobjective_problem(f=two_spheres, g=linear_inequality, **kwargs):
    return RecordingProblem(f=f, g=g, n_obj=2, **kwargs)


@parametrize_algorithms
def test_result_is_front_of_all_feasible_evaluations(name):
    for budget in (9, 97):
        result = run_algorithm(name, OPTIONS, create_biobjective_problem(), ("n_eval", budget))
        X = result.problem.evaluated_points
        feasible_F = np.unique(two_spheres(X[X[:, 0] <= 0.2]), axis=0)
        front_rows = NonDominatedSorting().do(feasible_F, only_non_dominated_front=True)
        assert len(X) == budget
        assert_array_equal(np.unique(result.F, axis=0), feasible_F[front_rows])
        assert_array_equal(two_spheres(result.X), result.F)


@parametrize_algorithms
def test_ask_tell_with_copies_evaluates_same_points_as_minimize(name):
    algorithm = ALGORITHMS[name](**OPTIONS).setup(create_biobjective_problem(), termination=("n_eval", 45), seed=SEED)
    batches = []
    for _ in iterate_while(lambda: algorithm.has_next()):  # noqa: B023 (it must call the latest copy)
        pop = algorithm.ask()
        algorithm = copy.deepcopy(algorithm)
        X = pop.get("X")
        batches.append(X)
        algorithm.tell(pop.set("F", two_spheres(X), "G", linear_inequality(X)))
    expected = run_algorithm(name, OPTIONS, create_biobjective_problem(), ("n_eval", 45)).problem.evaluated_points
    assert_array_equal(np.vstack(batches), expected)


@parametrize_algorithms
@pytest.mark.parametrize(
    "objective",
    [
        lambda X: np.where(X[:, :1] > -1, [[0, np.nan]], two_spheres(X)),
        lambda X: np.where(X[:, 1:2] > 0, np.inf, two_spheres(X)),
        lambda X: np.ones((len(X), 2)),
        lambda X: 1.7e308 * np.sin(X[:, :2]),
    ],
    ids=["NaN", "infinite", "constant", "near overflow"],
)
def test_degenerate_objectives_give_finite_front(name, objective):
    result = run_algorithm(name, OPTIONS, create_biobjective_problem(f=objective), ("n_eval", 80))
    assert len(result.problem.evaluated_points) == 80
    assert np.isfinite(result.F).all()


@parametrize_algorithms
def test_infeasible_problem_has_no_front(name):
    problem = create_biobjective_problem(g=lambda X: 1 + X[:, 0] ** 2)
    assert run_algorithm(name, OPTIONS, problem, ("n_eval", 40)).F is None


@parametrize_algorithms
def test_run_with_only_nan_objectives_uses_entire_budget(name):
    problem = create_biobjective_problem(f=lambda X: X[:, :2] * np.nan)
    result = run_algorithm(name, OPTIONS, problem, ("n_eval", 40))
    assert len(result.problem.evaluated_points) == 40


class BiobjectiveMixedProblem(MixedVariableProblem):
    def __init__(self):
        super().__init__()
        self.n_obj = 2

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = [x["r"] + x["b"] + (x["c"] is not None), 1 / x["i"] - x["r"]]


@parametrize_algorithms
def test_front_of_mixed_variable_problem_has_valid_designs(name):
    result = run_algorithm(name, OPTIONS, BiobjectiveMixedProblem())
    assert len(result.X) > 3
    for design in result.X:
        assert design["c"] in ("x", None, (1, 2))
        assert type(design["i"]) is int


@parametrize_swarms
def test_front_approaches_and_covers_true_front(name):
    true_front = two_spheres(np.linspace(-1, 1, 50)[:, None] * np.ones(10))  # each objective ranges from 0 to 40
    compute_igd = IGD(true_front)
    max_igd = 6 if name == "AFSA" else 2.5  # the IGD of random search, and of any single point, is above 12

    def is_near_true_front(seed):
        problem = create_biobjective_problem(g=None, n_var=10)
        return compute_igd(run_algorithm(name, {}, problem, ("n_eval", 3000), seed=seed).F) < max_igd

    assert is_true_for_seeds(is_near_true_front, min_successes=3, seed_count=5)


def test_menagerie_finds_evenly_spaced_front_with_two_objectives():
    result = minimize(get_problem("dtlz2", n_obj=2, n_var=8), Menagerie(), ("n_eval", 3000), seed=SEED)
    angles = np.sort(np.arctan2(*result.F.T))
    assert len(result.F) == 100
    assert np.linalg.norm(result.F, axis=1).max() < 1.02
    assert np.diff([0, *angles, np.pi / 2]).max() < 0.15


def test_menagerie_spans_front_with_five_objectives():
    result = minimize(get_problem("dtlz2", n_obj=5, n_var=9), Menagerie(), ("n_eval", 3000), seed=SEED)
    assert np.median(np.linalg.norm(result.F, axis=1)) < 1.03
    assert result.F.max(axis=0).min() > 0.9


def test_menagerie_escapes_local_front_after_surrogate_phase():
    def evaluate_two_basins(X):
        local_basin = 5 + 100 * np.abs(X[:, 1:] - 4).sum(axis=1)
        global_basin = np.abs(X[:, 1:] + 1).sum(axis=1)
        offset = np.minimum(local_basin, global_basin)
        return np.column_stack([offset + X[:, 0], offset - X[:, 0]])

    # These points use up the surrogate's fraction of the budget.
    local_pareto_set = np.column_stack([np.linspace(-4, 5, 180), np.full((180, 7), 4.0)])

    def is_global_basin_reached(seed):
        problem = create_biobjective_problem(f=evaluate_two_basins, g=None, n_var=8)
        result = minimize(problem, Menagerie(sampling=local_pareto_set), ("n_eval", 2000), seed=seed)
        return result.F.mean(axis=1).min() < 2

    assert is_true_for_seeds(is_global_basin_reached, min_successes=2, seed_count=4)


@pytest.mark.parametrize("algorithm_class", [SDARO, Menagerie])
def test_default_display_and_termination_support_several_objectives(algorithm_class, capsys):
    problem = create_biobjective_problem(f=lambda X: np.round(two_spheres(X) / 4))
    result = minimize(problem, algorithm_class(pop_size=8), seed=SEED, verbose=True)
    assert "n_nds" in capsys.readouterr().out
    assert result.algorithm.n_gen < 1000


def test_polish_is_rejected_before_any_evaluation():
    problem = create_biobjective_problem()
    with pytest.raises(ValueError, match="polish=True is for one objective"):
        minimize(problem, SDARO(polish=True), ("n_eval", 10))
    assert not problem.batches
