"""Compares third-party baselines with direct calls of their libraries, and swarm baselines with random search."""

import contextlib
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.variable import Integer
from pymoo.optimize import minimize
from scipy import optimize

from bio_bench import compare
from bio_bench.baselines.swarms import SWARM_BASELINES
from problems import get_problem
from pymoo_bio import BlackBox
from tests.bench.study_helpers import compare_and_collect_problems
from tests.helpers.common import SEED, RecordingProblem, linear_inequality, shifted_sphere, two_spheres

BOUNDS = optimize.Bounds([-4.0] * 3, [5.0] * 3)


class DirectBudgetExhausted(BaseException):
    """Stops a direct call of a library at the end of its budget."""


def run_with_budget(run_library, budget, is_constrained):
    """Return the best feasible objective among the first `budget` distinct points that `run_library` evaluates."""
    values_by_point = {}

    def evaluate_objective(x):
        if len(values_by_point) >= budget:
            raise DirectBudgetExhausted
        return values_by_point.setdefault(tuple(x), float(shifted_sphere(np.asarray(x))))

    def evaluate_constraint(x):
        return linear_inequality(np.asarray(x))

    with contextlib.suppress(DirectBudgetExhausted):
        run_library(evaluate_objective, evaluate_constraint if is_constrained else None)
    feasible_values = [f for x, f in values_by_point.items() if not is_constrained or x[0] <= 0.2]
    return min(feasible_values, default=np.inf)


def assert_no_worse_than_direct_call(runs, run_directly, optimum=0.0):
    """Compare the errors of runs with the same seed, since between seeds they differ by orders of magnitude."""
    direct_values = np.array([run_directly(int(seed)) for seed in runs["seed"]])
    error_ratios = (runs["f"] - optimum) / np.maximum(direct_values - optimum, 1e-10)
    assert (runs["cv"] == 0).all()
    assert np.median(error_ratios) < 1.01


def run_pycma_directly(seed, f, g):
    import cma

    rng = np.random.default_rng(seed)
    x0 = rng.uniform(-4, 5, 3)
    options = {"bounds": [-4, 5], "seed": rng.integers(1, 2**31), "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(x0, 2.25, options)
    if g:
        fitness = cma.ConstrainedFitnessAL(f, g, find_feasible_first=True, logging=0)
        strategy.optimize(fitness, callback=fitness.update)
    else:
        strategy.optimize(f)


def run_differential_evolution_directly(seed, f, g):
    # The call of f charges a point to the budget even if SciPy evaluates only its constraint.
    constraints = optimize.NonlinearConstraint(lambda x: g(x) + 0 * f(x), -np.inf, 0) if g else ()
    optimize.differential_evolution(f, BOUNDS, constraints=constraints, rng=seed)


def run_cobyqa_directly(seed, f, g):
    constraints = [optimize.NonlinearConstraint(g, -np.inf, 0)] if g else []
    optimize.minimize(f, np.full(3, 0.5), method="COBYQA", bounds=BOUNDS, constraints=constraints)


def collect_evaluated_points(algorithm, budget, run_count=1, **problem_options):
    """Return the points that `algorithm` evaluates, with shape (run_count, budget, n_var)."""
    _, problems = compare_and_collect_problems(
        algorithm, partial(RecordingProblem, **problem_options), budget=budget, runs=run_count, seed=SEED
    )
    return np.array([problem.evaluated_points for problem in problems[-run_count:]])


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize(
    ("name", "run_library", "budget"),
    [
        ("PyCMA", run_pycma_directly, 400),
        ("SciPyDE", run_differential_evolution_directly, 400),
        ("COBYQA", run_cobyqa_directly, 40),
    ],
)
def test_baseline_is_no_worse_than_direct_call(name, run_library, budget, is_constrained):
    def run_directly(seed):
        return run_with_budget(partial(run_library, seed), budget, is_constrained)

    problem = RecordingProblem(g=linear_inequality if is_constrained else None)
    runs = compare(name, problem, budget=budget, runs=5, seed=SEED)
    assert_no_worse_than_direct_call(runs, run_directly, optimum=0.09 if is_constrained else 0.0)


def test_biteopt_is_no_worse_than_direct_call():
    bitecpp = pytest.importorskip("fcmaes.bitecpp")

    def run_directly(seed):
        rng = np.random.default_rng(seed)
        return bitecpp.minimize(lambda x: shifted_sphere(np.array(x)), BOUNDS, max_evaluations=400, rg=rng).fun

    runs = compare("BiteOpt", RecordingProblem(), budget=400, runs=5, seed=SEED)
    assert_no_worse_than_direct_call(runs, run_directly)


def test_mixed_variable_ga_is_no_worse_than_direct_call():
    def create_problem():
        variables = {"r": (0, 2), "i": Integer(bounds=(1, 9)), "c": ["x", "y", "z"]}
        return BlackBox(lambda r, i, c: (r - 1) ** 2 + abs(i - 4) + (c != "y"), variables)

    def run_directly(seed):
        return minimize(create_problem(), MixedVariableGA(), ("n_eval", 200), seed=seed).F[0]

    runs = compare("MixedVariableGA", {"problem": create_problem}, budget=200, runs=5, seed=SEED)
    assert_no_worse_than_direct_call(runs, run_directly)


@pytest.mark.parametrize("name", ["NGOpt", "NgIohTuned"])
def test_nevergrad_meta_optimizer_outperforms_random_search(name):
    runs = compare(f"ng:{name},Random", "classic/f1", dim=3, shift=1, budget=200, runs=1, seed=SEED)
    assert runs["error"].tolist() == ["", ""]
    assert runs["f"][0] < runs["f"][1] / 100


def test_import_does_not_patch_nevergrad_metamodel():
    code = (
        "import bio_bench, nevergrad_bio; from nevergrad.optimization import metamodel; "
        "print('float' in vars(metamodel))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("name", ["DiagonalCMA", "OldCMA", "CMA", "OnePlusOne", "TwoPointsDE"])
def test_nevergrad_optimizer_receives_constraints(name):
    # The loss is negative, and its unconstrained optimum is far from the feasible region.
    (X,) = collect_evaluated_points(f"ng:{name}", 400, f=lambda X: shifted_sphere(X) - 100, g=lambda X: X[:, :1] + 2)
    assert np.median(X[-100:, 0]) < -1.5


def test_only_algorithms_that_use_rounding_steps_propose_integers():
    gear_train = get_problem("engineering/gear_train")
    batches = []

    class RecordingGearTrain(RecordingProblem):
        rounding_steps = gear_train.rounding_steps

        def _evaluate(self, X, out, *args, **kwargs):
            batches.append(X.copy())
            gear_train._evaluate(X, out)

    expected_by_name = {"SciPyDE": True, "MixedVariableGA": True, "Menagerie": True, "SDARO": False}
    for name, expects_integers in expected_by_name.items():
        compare(name, lambda: RecordingGearTrain(n_var=4, xl=gear_train.xl, xu=gear_train.xu), budget=60, runs=1)
        assert (batches[-1] % 1 == 0).all() == expects_integers, name


@pytest.mark.parametrize("name", [search_class.__name__ for search_class in SWARM_BASELINES])
def test_swarm_baseline_outperforms_random_search(name):
    dimension = 15
    threshold = 7000
    run_count = 3
    if name == "HHO":  # in 15 dimensions it is hardly better than random search, unless the optimum is the origin
        dimension = 3
        threshold = 2
        run_count = 7
    runs = compare([name, "Random"], "classic/f1", dim=dimension, shift=1, budget=6000, runs=run_count, seed=SEED)
    medians = runs.groupby("algorithm")["f"].median()
    assert medians[name] < threshold < medians["Random"]


@pytest.mark.parametrize(("name", "step"), [("COBYQA", 4.5), ("COBYQA(radius=0.1)", 0.9)])
def test_cobyqa_starts_at_centre_and_steps_by_radius(name, step):
    (X,) = collect_evaluated_points(name, 3, g=linear_inequality)
    expected = 0.5 + step * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])  # with no extra call for the constraint
    np.testing.assert_allclose(X, expected)


def test_cobyqa_without_in_middle_starts_at_random_points():
    start_points = collect_evaluated_points("COBYQA(in_middle=False)", 1, run_count=8)
    assert len(np.unique(start_points)) > 12


def test_cobyqa_restarts_do_not_collapse_to_bounds_and_centre():
    (X,) = collect_evaluated_points("COBYQA", 300, f=lambda X: X[:, 0], n_var=1)
    assert len(np.unique(np.round(X[X > -3], 1))) > 5


@pytest.mark.parametrize("name", ["GA", "DE", "LSHADE", "NSGA2"])
def test_small_budget_reduces_population_size(name):
    create_problem = partial(RecordingProblem, f=two_spheres, n_obj=2) if name == "NSGA2" else RecordingProblem
    _, problems = compare_and_collect_problems(name, create_problem, budget=250, runs=1, seed=SEED)
    assert len(problems[-1].batches) >= 25


def test_cobyqa_restarts_when_it_cycles_among_evaluated_points(monkeypatch):
    """COBYQA cycles on bbob/f1 in 10 dimensions, but in which runs depends on the processor's rounding."""

    def repeat_start_point(objective, x0, callback, **_):
        with contextlib.suppress(StopIteration):
            for _ in range(10_000):
                objective(x0)
                callback(x0)
            raise RuntimeError("The callback has not raised StopIteration.")

    monkeypatch.setattr("bio_bench.baselines.from_scipy.minimize", repeat_start_point)
    runs = compare("COBYQA", "classic/f1", dim=2, budget=3, runs=1)
    assert runs.loc[0, ["n_eval", "error"]].tolist() == [3, ""]


@pytest.mark.parametrize("problem", ["engineering/spring", "classic/f1(n_var=2)"])
def test_pycma_writes_no_files(problem, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = compare("PyCMA", problem, budget=60, runs=1)
    assert runs["status"].tolist() == ["ok"]
    assert not list(tmp_path.iterdir())
