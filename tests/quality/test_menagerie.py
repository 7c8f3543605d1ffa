"""The solution quality of Menagerie and its components. The contract tests cover its interface."""

import math
import pickle
import threading

import cma
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.termination import NoTermination
from pymoo.core.variable import Choice, Real
from pymoo.optimize import minimize
from scipy import stats

from problems import get_problem
from pymoo_bio import Menagerie
from pymoo_bio.core.menagerie.components.cma_state import CmaState
from pymoo_bio.core.menagerie.components.slsqp_refinement import compute_inward_direction
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    get_seeds,
    is_true_for_seeds,
    iterate_while,
    linear_inequality,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import can_reach_target


def run_menagerie(problem, budget, **options):
    return minimize(problem, Menagerie(**options), ("n_eval", budget), seed=SEED)


def create_target_check(target, problem, budget, **options):
    """Return a function of the seed that tells whether Menagerie reaches `target` within `budget` evaluations."""
    return lambda seed: can_reach_target(target, problem, Menagerie(**options), ("n_eval", budget), seed)


def get_problem_and_optimum(name, **options):
    problem = get_problem(name, **options)
    return problem, problem.pareto_front()[0, 0]


def test_cma_state_converges_as_fast_as_cma_package_on_rotated_ellipsoid():
    rotation = stats.ortho_group.rvs(8, random_state=0)

    def evaluate_ellipsoid(X):
        return (np.asarray(X) @ rotation) ** 2 @ np.logspace(0, 6, 8)

    def count_generations(ask, tell):
        for generation in range(1000):
            X = np.array(ask())
            f = evaluate_ellipsoid(X)
            if f.min() < 1e-8:
                return generation
            tell(X, f)
        pytest.fail("The objective is still at least 1e-8 after 1000 generations.")

    def run_cma_state(seed):
        rng = np.random.default_rng(seed)
        cma_state = CmaState(mean=np.ones(8), scales=np.ones(8), sigma=1.0, pop_size=10)
        return count_generations(lambda: cma_state.sample(rng), lambda X, f: cma_state.update(X[np.argsort(f)]))

    def run_cma_package(seed):
        strategy = cma.CMAEvolutionStrategy(np.ones(8), 1.0, {"seed": seed + 1, "verbose": -9})
        return count_generations(strategy.ask, lambda X, f: strategy.tell(list(X), f.tolist()))

    mean_generations = np.mean([run_cma_state(seed) for seed in get_seeds(5)])
    reference_generations = np.mean([run_cma_package(seed) for seed in get_seeds(5)])
    assert mean_generations < 1.2 * reference_generations


def create_quantized_sphere_problem():
    """Return a linear objective on a sphere, and its optimum. Rounded inputs make all finite differences 0."""
    problem = RecordingProblem(
        f=lambda X: X.round(5).sum(axis=1), h=lambda X: (X.round(5) ** 2).sum(axis=1) - 4, n_var=4
    )
    return problem, -4


def create_leading_ones_problem():
    """Return LeadingOnes, in which a bit counts only if all preceding bits are set, and its optimum."""
    problem = RecordingProblem(f=lambda X: -np.cumprod(X, axis=1).sum(axis=1), n_var=40, xl=0, xu=1, vtype=bool)
    return problem, -40


@pytest.mark.parametrize(
    ("component_name", "create_problem", "budget"),
    [
        ("coordinate_search", lambda: get_problem_and_optimum("classic/f9", n_var=8, shift=3), 2500),
        ("cmaes", lambda: get_problem_and_optimum("classic/f10", n_var=20, shift=3, rotate=3), 6000),
        ("lshade", create_quantized_sphere_problem, 6000),
        ("discrete_search", create_leading_ones_problem, 1000),
        ("slsqp", lambda: get_problem_and_optimum("classic/f1", n_var=300, shift=3), 4000),
        ("slsqp", lambda: get_problem_and_optimum("cec2006/g05"), 500),
    ],
    ids=["coordinate_search", "cmaes", "lshade", "discrete_search", "L-BFGS-B", "SLSQP"],
)
def test_portfolio_solves_problem_only_with_component(component_name, create_problem, budget):
    problem, optimum = create_problem()
    check_portfolio = create_target_check(optimum + 1e-4, problem, budget, without="surrogate")
    check_ablation = create_target_check(optimum + 1e-4, problem, budget, without=("surrogate", component_name))
    assert is_true_for_seeds(check_portfolio, min_successes=4, seed_count=7)
    assert not is_true_for_seeds(check_ablation, min_successes=2, seed_count=3)


@pytest.mark.parametrize(("name", "budget"), [("cec2020rw/rc11", 10_000), ("engineering/spring_integer", 2000)])
def test_run_solves_mixed_integer_problem(name, budget):
    problem, optimum = get_problem_and_optimum(name)
    assert is_true_for_seeds(create_target_check(optimum * (1 + 1e-7), problem, budget), min_successes=3, seed_count=5)


def test_knapsack_result_matches_dynamic_programming():
    capacity = 300
    weights, profits = np.random.default_rng(7).integers(1, 100, (2, 30))
    profit_by_capacity = np.zeros(capacity + 1)
    for weight, profit in zip(weights, profits):
        profit_by_capacity[weight:] = np.maximum(profit_by_capacity[weight:], profit_by_capacity[:-weight] + profit)
    problem = RecordingProblem(
        f=lambda X: -(X @ profits), g=lambda X: X @ weights - capacity, n_var=30, xl=0, xu=1, vtype=bool
    )
    optimum = -profit_by_capacity[capacity]
    assert is_true_for_seeds(create_target_check(optimum, problem, 3000), min_successes=3, seed_count=3)


def test_result_matches_enumeration_when_equalities_couple_integers_and_reals():
    # Five integers and three reals must meet two demands exactly.
    rng = np.random.default_rng(7)
    integer_coefficients = rng.uniform(0.5, 3, (5, 2))
    real_coefficients = np.array([[1, 1], [1.5, -1], [-1, 0.7]])
    integer_costs = rng.uniform(1, 4, 5)
    demands = rng.integers(1, 8, 5) @ integer_coefficients

    def compute_cost(X):
        return X[:, :5] @ integer_costs + 2 * (X[:, 5:] ** 2).sum(axis=1)

    all_integers = np.indices([10] * 5).reshape(5, -1).T
    min_norm_reals = (demands - all_integers @ integer_coefficients) @ np.linalg.pinv(real_coefficients)
    is_within_bounds = (np.abs(min_norm_reals) <= 3).all(axis=1)
    optimum = compute_cost(np.hstack([all_integers, min_norm_reals]))[is_within_bounds].min()

    coefficients = np.vstack([integer_coefficients, real_coefficients])
    problem = RecordingProblem(
        f=compute_cost,
        h=lambda X: X @ coefficients - demands,
        n_var=8,
        xl=np.repeat([0, -3], [5, 3]),
        xu=np.repeat([9, 3], [5, 3]),
    )
    problem.n_eq_constr = 2
    problem.rounding_steps = np.repeat([1.0, 0.0], [5, 3])
    assert is_true_for_seeds(create_target_check(optimum + 0.02, problem, 2000), min_successes=2, seed_count=3)


def test_run_finds_best_options_of_shuffled_categorical_variables():
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(12.0), (6, 1)), axis=1)

    class CategoricalProblem(ElementwiseProblem):
        def __init__(self):
            categoricals = {str(index): Choice(options=list(range(12))) for index in range(6)}
            super().__init__(vars=categoricals | {"r": Real(bounds=(0, 9))})

        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = sum(costs[index, x[str(index)]] for index in range(6)) + (x["r"] - 2) ** 2

    assert is_true_for_seeds(create_target_check(1e-6, CategoricalProblem(), 800), min_successes=3, seed_count=5)


@pytest.mark.parametrize(
    ("xl", "xu", "minimizer"), [(1e-9, 1e3, 1e-6), (0, 1e6, 0.01), (-1e6, -1e-3, -3e5), (-3, 2, 2)]
)
def test_run_finds_minimizer_in_wide_range_or_on_bound(xl, xu, minimizer):
    def compute_log_distance(X):
        wrong_sign_counts = (X * minimizer < 0).sum(axis=1)
        return (np.log(np.abs(X / minimizer) + 1e-300) ** 2).sum(axis=1) + wrong_sign_counts

    problem = RecordingProblem(f=compute_log_distance, xl=xl, xu=xu)
    assert is_true_for_seeds(create_target_check(1e-4, problem, 400), min_successes=3, seed_count=5)


def test_run_finds_narrow_basin_near_initial_point_only_with_sigma():
    problem = RecordingProblem(f=lambda X: np.minimum(np.abs(X - 3.3).sum(axis=1), 0.1))
    initial_points = [[3.34, 3.26, 3.34]]  # This is on the plateau just outside the basin, where the gradient is 0.
    target = 0.005  # Of 40 seeds, all reach this with `sigma`, and 2 without it.
    check_with_sigma = create_target_check(target, problem, 300, sampling=initial_points, sigma=0.003)
    check_without_sigma = create_target_check(target, problem, 300, sampling=initial_points)
    assert is_true_for_seeds(check_with_sigma, min_successes=3, seed_count=5)
    assert not is_true_for_seeds(check_without_sigma, min_successes=3, seed_count=5)


@pytest.mark.parametrize(("vtype", "is_declared_noisy"), [(float, False), (int, True)])
def test_result_of_noisy_run_is_mean_of_repeated_evaluations(vtype, is_declared_noisy):
    rng = np.random.default_rng(SEED)
    problem = RecordingProblem(f=lambda X: ((X - 1) ** 2).sum(axis=1) + rng.standard_normal(len(X)), vtype=vtype)
    result = run_menagerie(problem, 1500, noisy=is_declared_noisy)
    assert result.algorithm.is_noisy
    assert ((result.X - 1) ** 2).sum() < 0.25
    assert abs(result.F[0]) < 0.5  # The smallest single value is near -3.
    assert (problem.evaluated_points == result.X).all(axis=1).sum() > 20


@pytest.mark.parametrize(
    "objective",
    [shifted_sphere, lambda X: np.floor(shifted_sphere(X)), lambda X: np.sqrt(np.abs(X)).sum(axis=1)],
    ids=["smooth", "plateaus", "cusp"],
)
def test_deterministic_run_repeats_points_only_for_noise_test(objective):
    result = run_menagerie(RecordingProblem(f=objective, g=linear_inequality), 1500, sampling=np.zeros((1, 3)))
    X = result.problem.evaluated_points
    repeat_count = len(X) - len(np.unique(X, axis=0))
    assert 1 <= repeat_count <= 3


def measure_median_rounds(problem, optimum, n_workers, declared_workers):
    """Return the median number of rounds of `n_workers` parallel evaluations until `problem` is solved."""

    def count_rounds(seed):
        algorithm = Menagerie(num_workers=declared_workers).setup(problem, termination=("n_eval", 5000), seed=seed)
        round_count = 0
        for _ in iterate_while(algorithm.has_next):
            pop = algorithm.evaluator.eval(problem, algorithm.ask())
            algorithm.tell(pop)
            round_count += math.ceil(len(pop) / n_workers)
            if algorithm.opt[0].feas and algorithm.opt[0].f < optimum + 1e-4:
                return round_count
        pytest.fail(f"The run with seed {seed} is not within 1e-4 of the optimum after 5000 evaluations.")

    return np.median([count_rounds(seed) for seed in get_seeds(5)])


@pytest.mark.parametrize(
    ("name", "options"), [("engineering/welded_beam", {}), ("classic/f3", {"n_var": 10, "shift": 3})]
)
def test_eight_workers_reduce_rounds_by_factor_of_three(name, options):
    problem, optimum = get_problem_and_optimum(name, **options)
    parallel_rounds = measure_median_rounds(problem, optimum, n_workers=8, declared_workers=8)
    sequential_rounds = measure_median_rounds(problem, optimum, n_workers=1, declared_workers=1)
    assert parallel_rounds <= sequential_rounds / 3


def test_declaring_num_workers_reduces_rounds():
    problem, optimum = get_problem_and_optimum("engineering/welded_beam")
    declared_rounds = measure_median_rounds(problem, optimum, n_workers=8, declared_workers=8)
    undeclared_rounds = measure_median_rounds(problem, optimum, n_workers=8, declared_workers=1)
    assert declared_rounds < 0.85 * undeclared_rounds


def test_run_without_budget_continues_and_converges():
    algorithm = Menagerie().setup(get_problem("classic/f9", n_var=3, shift=3), termination=NoTermination(), seed=SEED)
    for _ in range(40):
        algorithm.next()
    assert algorithm.evaluator.n_eval >= 3900
    assert algorithm.result().F[0] < 1e-8


def test_pickling_and_switching_threads_do_not_change_long_run():
    def run_ask_and_tell(algorithm):
        algorithm.tell(algorithm.evaluator.eval(algorithm.problem, algorithm.ask()))

    algorithm = Menagerie().setup(RecordingProblem(g=linear_inequality), termination=("n_eval", 700), seed=SEED)
    for iteration in iterate_while(lambda: algorithm.has_next()):  # noqa: B023 (the lambda must use the latest copy)
        if iteration % 7 == 6:
            algorithm = pickle.loads(pickle.dumps(algorithm))
        thread = threading.Thread(target=run_ask_and_tell, args=(algorithm,))
        thread.start()
        thread.join()
    expected = run_menagerie(RecordingProblem(g=linear_inequality), 700).problem.evaluated_points
    assert_array_equal(algorithm.problem.evaluated_points, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_workers": 0}, "num_workers"),
        ({"sigma": 0}, "sigma"),
        ({"without": "swarm"}, r"without must contain only component names \(cmaes, .*, surrogate\), got \('swarm',\)"),
        ({"without": ("lshade", "cmaes")}, "without must not contain both lshade and cmaes"),
    ],
    ids=["num_workers", "sigma", "unknown component", "no global component"],
)
def test_invalid_parameter_raises_value_error(options, message):
    with pytest.raises(ValueError, match=message):
        Menagerie(**options)


def test_inward_direction_is_shortest_step_into_all_constraints():
    normals = np.array([[1.0, 0, 0], [0, 1, 0], [0.6, 0.8, 0]])
    assert_allclose(compute_inward_direction(normals), [-1, -1, 0], atol=1e-12)


def test_inward_direction_of_equality_is_none():
    assert compute_inward_direction(np.array([[1.0, 0], [-1, 0]])) is None
