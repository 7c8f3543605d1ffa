"""The search quality of Menagerie's Bayesian optimizer, with budgets of tens of evaluations."""

import copy
import time
import warnings
from typing import NamedTuple

import nevergrad as ng
import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from scipy.spatial.distance import pdist

import nevergrad_bio
from problems import get_problem
from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.core.extra_points import FallbackSampler
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    get_seeds,
    is_true_for_seeds,
    linear_inequality,
    shifted_sphere,
    two_spheres,
)
from tests.helpers.nevergrad_helpers import create_optimizer, run_out_of_order, run_sequentially
from tests.helpers.pymoo_helpers import can_reach_target, run_ask_tell_loop


class QualityCase(NamedTuple):
    """A `problem`, and the objective value `target` at which it counts as solved."""

    problem: Problem
    target: float


def run_menagerie(problem, budget, seed=SEED, **options):
    return minimize(problem, Menagerie(**options), ("n_eval", budget), seed=seed)


def create_small_feasible_region_case():
    """Create a case whose feasible ball is about 1e-5 of the box, with a constraint in much larger units than F."""
    problem = RecordingProblem(f=lambda X: X.sum(axis=1), g=lambda X: 1e7 * (shifted_sphere(X) - 0.01), n_var=3)
    return QualityCase(problem, target=3 - 0.1 * 3**0.5 + 1e-3)


def create_equality_case():
    problem = RecordingProblem(f=lambda X: X.sum(axis=1), h=lambda X: (X**2).sum(axis=1) / 9 - 1)
    return QualityCase(problem, target=-(27**0.5) + 1e-2)


def create_mixed_variable_case():
    metal_costs = {"zinc": 1, "alu": 0, "iron": 2, "tin": 0.5}

    def compute_cost(x, n, metal):
        return (x - 0.3 * n) ** 2 + (n - 7) ** 2 / 9 + metal_costs[metal]

    problem = BlackBox(compute_cost, {"x": (0, 9), "n": range(1, 30), "metal": list(metal_costs)})
    return QualityCase(problem, target=1e-3)


def create_rounded_output_case():
    problem = RecordingProblem(f=lambda X: np.round(10 + np.log1p(shifted_sphere(X)), 3), n_var=4)
    return QualityCase(problem, target=10.002)


@pytest.mark.parametrize(
    "create_case",
    [create_small_feasible_region_case, create_equality_case, create_mixed_variable_case, create_rounded_output_case],
)
def test_surrogate_solves_in_40_evaluations_what_portfolio_does_not(create_case):
    def is_solved(seed, **options):
        problem, target = create_case()
        return can_reach_target(target, problem, Menagerie(**options), ("n_eval", 40), seed)

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=4)
    assert not is_true_for_seeds(lambda seed: is_solved(seed, without="surrogate"), min_successes=4, seed_count=7)


def test_failure_region_is_avoided_although_gradient_points_into_it():
    def is_solved_with_few_failures(seed):
        # The minimum is 8, on the boundary of the failure region.
        problem = RecordingProblem(f=lambda X: np.where(X.sum(axis=1) < 0, np.nan, shifted_sphere(X + 3)), n_var=2)
        result = run_menagerie(problem, 40, seed)
        deep_failure_fraction = np.mean(problem.evaluated_points[10:].sum(axis=1) < -1)
        return result.F[0] < 8.1 and deep_failure_fraction < 0.15

    assert is_true_for_seeds(is_solved_with_few_failures, min_successes=2, seed_count=4)


def test_random_failures_do_not_exclude_optimum():
    def evaluate_with_failures(X):
        has_failed = np.sin(1e5 * X.sum(axis=1)) > 0.7
        return np.where(has_failed, np.nan, np.log1p(shifted_sphere(X)))

    def is_solved(seed):
        return can_reach_target(1e-3, RecordingProblem(f=evaluate_with_failures), Menagerie(), ("n_eval", 60), seed)

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_near_duplicates_are_not_evaluated_before_final_stage():
    rosenbrock = get_problem("classic/f5", n_var=4)
    round_to_seven_digits = np.vectorize(lambda value: float(f"{value:.7g}"))
    problem = RecordingProblem(f=lambda X: round_to_seven_digits(rosenbrock.evaluate(X)), n_var=4, xl=-2, xu=2)
    run_menagerie(problem, 50)
    near_duplicate_count = np.count_nonzero(pdist(problem.evaluated_points[:42], "chebyshev") < 4e-4)
    assert near_duplicate_count <= 1  # One replicate may test for noise.


def test_surrogate_reaches_higher_hypervolume_than_portfolio():
    true_hypervolume = 120

    def compute_relative_hypervolume(seed, **options):
        front = run_menagerie(RecordingProblem(f=two_spheres, n_obj=2), 25, seed, **options).F
        return HV(ref_point=[12, 12])(front) / true_hypervolume

    assert compute_relative_hypervolume(SEED) > 0.85
    assert np.median([compute_relative_hypervolume(seed, without="surrogate") for seed in get_seeds(5)]) < 0.75


def test_batches_are_diverse_and_converge():
    problem = RecordingProblem(g=linear_inequality)
    assert run_menagerie(problem, 48, num_workers=8).F[0] < 0.09 + 1e-2
    assert [len(batch) for batch in problem.batches] == [8] * 6
    assert np.median(pdist(problem.batches[2])) > 0.1


def test_nevergrad_with_out_of_order_tells_needs_no_fallback_points(monkeypatch):
    monkeypatch.delattr(FallbackSampler, "sample_near_best")
    optimizer = create_optimizer("Menagerie", {}, budget=50, workers=4)
    assert shifted_sphere(run_out_of_order(optimizer, 50, 4)).min() < 1e-3


def test_surrogate_reaches_optimum_under_nevergrad_cheap_constraint():
    def is_solved(seed):
        parametrization = ng.p.Array(shape=(3,), lower=-2, upper=2)
        parametrization.register_cheap_constraint(lambda x: 0.25 - ((x - 1) ** 2).sum())
        parametrization.random_state = np.random.RandomState(seed)
        recommendation = nevergrad_bio.Menagerie(parametrization, budget=20).minimize(np.sum)
        return recommendation.loss < 3 - 0.5 * 3**0.5 + 0.02

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


# A budget of 55 ends within a generation.
@pytest.mark.parametrize(("is_noise_declared", "budget"), [(True, 55), (False, 50)])
def test_noisy_result_is_posterior_mean_instead_of_best_observation(is_noise_declared, budget):
    def is_accurate(seed):
        rng = np.random.default_rng(seed)
        problem = RecordingProblem(f=lambda X: shifted_sphere(X) + 0.3 * rng.standard_normal(len(X)), n_var=2)
        result = run_menagerie(problem, budget, seed, noisy=is_noise_declared)
        true_value = shifted_sphere(result.X)
        # The best observation would be about -0.6.
        return result.algorithm.is_noisy and true_value < 0.2 and abs(result.F[0] - true_value) < 0.25

    assert is_true_for_seeds(is_accurate, min_successes=2, seed_count=4)


def test_nevergrad_recommends_evaluated_point_with_posterior_mean():
    optimizer = create_optimizer("Menagerie", {"noisy": True}, budget=30)
    rng = np.random.default_rng(SEED)
    observed_losses = []

    def compute_noisy_loss(x):
        loss = shifted_sphere(x) + 0.3 * rng.standard_normal()
        observed_losses.append(loss)
        return loss

    evaluated_points = run_sequentially(optimizer, 30, compute_noisy_loss)
    recommendation = optimizer.recommend()
    true_loss = shifted_sphere(recommendation.value)
    assert abs(recommendation.loss - true_loss) < 0.5
    assert recommendation.loss not in observed_losses
    assert any(np.array_equal(recommendation.value, x) for x in evaluated_points)
    assert true_loss < 1


@pytest.mark.parametrize("budget", [30, 20_000], ids=["surrogate", "portfolio"])
@pytest.mark.parametrize("expects_log_scale", [False, True])
def test_model_selection_chooses_linear_or_log_scale(expects_log_scale, budget):
    def compute_objective(X):
        return shifted_sphere(np.log10(X) if expects_log_scale else X / 40)

    def has_expected_scale(seed):
        problem = RecordingProblem(f=compute_objective, xl=0.01, xu=100)
        algorithm = Menagerie().setup(problem, termination=("n_eval", budget), seed=seed)
        uses_surrogate = budget == 30
        for _ in range(20 if uses_surrogate else 1):
            algorithm.next()
        search = algorithm._run.optimizer.search
        if uses_surrogate:
            is_log_scaled = search.scheduler.components["surrogate"].strategy.is_log_scaled
        else:
            is_log_scaled = search.state.box.upper < 9  # The portfolio's box has the logarithm of the bound 100.
        return (is_log_scaled == expects_log_scale).all()

    assert is_true_for_seeds(has_expected_scale, min_successes=2, seed_count=3)


ILL_CONDITIONED_FUNCTIONS = {
    "constant": lambda X: np.full(len(X), 7.0),
    "two_values": lambda X: (X[:, 0] > 0).astype(float),
    "penalty": lambda X: np.where(X[:, 0] > 2, 1e300, shifted_sphere(X)),
    "mixed_magnitudes": lambda X: np.where(X[:, 0] > 2, 1e12, 1e-12 * shifted_sphere(X)),
    "subnormal": lambda X: 1e-320 * shifted_sphere(X),
    "large_offset": lambda X: 1e15 + shifted_sphere(X),
    "overflowing_range": lambda X: 1.7e308 * np.tanh(X[:, 0]),
    "mostly_infinite": lambda X: np.where(X[:, 0] > -2, np.inf, shifted_sphere(X)),
}


@pytest.mark.parametrize("function_name", ILL_CONDITIONED_FUNCTIONS)
@pytest.mark.parametrize("output_type", ["objective", "constraint", "multi_objective"])
def test_ill_conditioned_outputs_raise_no_error_or_warning(function_name, output_type):
    function = ILL_CONDITIONED_FUNCTIONS[function_name]
    problem_options = {
        "objective": {"f": function},
        "constraint": {"g": lambda X: function(X) - 0.5},
        "multi_objective": {"f": lambda X: np.column_stack([function(X), X[:, 1]]), "n_obj": 2},
    }
    problem = RecordingProblem(n_var=2, **problem_options[output_type])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run_menagerie(problem, 14, sampling=[[1.0, 1.0], [1.0, 1.0], [1.0, 1.0 + 1e-15]])
    assert len(problem.evaluated_points) == 14
    assert np.isfinite(problem.evaluated_points).all()


def test_large_penalty_value_does_not_prevent_convergence():
    def is_solved(seed):
        problem = RecordingProblem(f=ILL_CONDITIONED_FUNCTIONS["penalty"], n_var=2)
        return can_reach_target(1e-2, problem, Menagerie(), ("n_eval", 40), seed)

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_deepcopy_after_each_step_does_not_change_run():
    algorithm = Menagerie().setup(RecordingProblem(g=linear_inequality), termination=("n_eval", 24), seed=SEED)
    copied_algorithm = run_ask_tell_loop(algorithm, copy.deepcopy)
    expected = run_menagerie(RecordingProblem(g=linear_inequality), 24).problem.evaluated_points
    np.testing.assert_array_equal(copied_algorithm.problem.evaluated_points, expected)


def test_cheap_function_under_time_limit_switches_to_portfolio_early(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", time.thread_time)  # The load of other processes does not affect it.
    algorithm = Menagerie().setup(RecordingProblem(), termination=("time", 30), seed=SEED)
    for _ in range(2):
        algorithm.next()
    assert "surrogate" not in algorithm._run.optimizer.search.scheduler.components


def test_nearly_active_constraints_are_selected_among_500():
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    normals = np.array([np.cos(angles), np.sin(angles)])

    def is_solved(seed):
        # The constraints approximate a disc with radius 0.3.
        problem = RecordingProblem(f=lambda X: X @ [3, 4, 0] + X[:, 2] ** 2, g=lambda X: (X[:, :2] - 1) @ normals - 0.3)
        problem.n_ieq_constr = len(angles)
        F = run_menagerie(problem, 17, seed).F
        return F is not None and F[0] < 7 - 0.3 * 5 + 0.05

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)
