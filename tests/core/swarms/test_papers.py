"""The ablation flags of the improved algorithms, and the papers' results with the published parameters."""

import functools
import inspect

import numpy as np
import pytest
from pymoo.optimize import minimize

from problems import get_problem
from pymoo_bio import ALGORITHMS
from tests.helpers.common import SEED, RecordingProblem, get_seeds, is_true_for_seeds, linear_inequality
from tests.helpers.pymoo_helpers import can_reach_target

BASE_ALGORITHMS = {
    "SDARO": "ARO",
    "CDOA": "DOA",
    "EpsilonCDOA": "EpsilonDOA",
    "DGTO": "GTO",
    "SCDBO": "DBO",
    "ADMAFSA": "AFSA",
}


def get_flag_defaults(name):
    """Return the default of each Boolean parameter of the algorithm `name`, except for `eliminate_duplicates`."""
    parameters = inspect.signature(ALGORITHMS[name]).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if isinstance(parameter.default, bool) and parameter.name != "eliminate_duplicates"
    }


@functools.cache
def record_run(name, seed=SEED, **options):
    """Return the positions that a short run evaluates."""
    problem = RecordingProblem(g=linear_inequality)
    n_generations = 120 if "AFSA" in name else 6
    minimize(problem, ALGORITHMS[name](pop_size=20, **options), ("n_gen", n_generations), seed=seed)
    return problem.evaluated_points


def create_target_check(name, target, problem, n_iterations, **options):
    """Return a function of a seed that tells whether the algorithm `name` reaches `target` in `n_iterations`."""
    termination = ("n_gen", n_iterations + 1)
    return lambda seed: can_reach_target(target, problem, ALGORITHMS[name](**options), termination, seed)


@pytest.mark.parametrize(
    ("name", "flag"), [(name, flag) for name in BASE_ALGORITHMS for flag in get_flag_defaults(name)]
)
def test_each_flag_changes_evaluated_points(name, flag):
    options = {"patience": 3} if name == "ADMAFSA" else {}
    toggled_options = options | {flag: not get_flag_defaults(name)[flag]}

    def is_run_changed(seed):
        return not np.array_equal(record_run(name, seed, **options), record_run(name, seed, **toggled_options))

    # In a short run, ADMAFSA's bulletin board may have no effect.
    assert is_true_for_seeds(is_run_changed, min_successes=1, seed_count=10)


@pytest.mark.parametrize(("name", "base_name"), BASE_ALGORITHMS.items())
def test_algorithm_equals_base_with_all_improvements_disabled(name, base_name):
    improvement_flags = get_flag_defaults(name).keys() - get_flag_defaults(base_name).keys()
    options = dict.fromkeys(improvement_flags, False)
    np.testing.assert_array_equal(record_run(name, **options), record_run(base_name))


@pytest.mark.parametrize(
    ("name", "problem_name", "n_iterations", "target", "seed_count"),
    [
        ("SDARO", "classic/f1", 1000, 1e-100, 3),
        ("SDARO", "classic/f13", 1000, 1e-6, 13),  # one run in seven ends in a local optimum
        ("GTO", "basic/smooth_step", 500, 1e-4, 5),
        ("DGTO", "classic/f3", 500, 1e-100, 3),
        ("DGTO", "classic/f13", 500, 1e-20, 3),
        ("SCDBO", "classic/f8", 500, -12400, 7),
        ("SCDBO", "basic/smooth_step", 500, 1e-4, 5),
        ("EpsilonCDOA", "cec2006/g01", 1000, -15 + 1e-3, 3),
        ("EpsilonCDOA", "cec2006/g04", 1000, -30665.5387 + 1e-3, 3),
        ("EpsilonCDOA", "cec2006/g06", 1000, -6961.8139 + 1e-3, 3),
        ("EpsilonCDOA", "cec2006/g13", 1000, 0.06, 3),
    ],
)
def test_median_result_is_consistent_with_paper(name, problem_name, n_iterations, target, seed_count):
    check = create_target_check(name, target, get_problem(problem_name), n_iterations)
    assert is_true_for_seeds(check, min_successes=seed_count // 2 + 1, seed_count=seed_count)


@pytest.mark.parametrize(
    ("name", "problem_name", "seed_count"),
    [
        ("EpsilonDOA", "cec2006/g06", 3),  # with clipping instead of resampling, every run would get stuck
        ("EpsilonCDOA", "cec2006/g15", 9),  # and here a third of the runs
    ],
)
def test_dingo_population_does_not_get_stuck_on_bound(name, problem_name, seed_count):
    problem = get_problem(problem_name)
    check = create_target_check(name, problem.pareto_front()[0, 0] + 0.1, problem, 1000)
    assert is_true_for_seeds(check, min_successes=seed_count - 1, seed_count=seed_count)


def test_admafsa_outperforms_afsa_by_four_orders_of_magnitude_on_sphere():
    sphere = get_problem("classic/f1", n_var=15)

    def is_four_orders_better(seed):
        afsa_f = minimize(sphere, ALGORITHMS["AFSA"](), ("n_gen", 501), seed=seed).F[0]
        return create_target_check("ADMAFSA", 1e-4 * afsa_f, sphere, 500)(seed)

    assert is_true_for_seeds(is_four_orders_better, min_successes=2, seed_count=3)


def test_afsa_outperforms_random_search():
    """This holds only if the fish stay within their visual range."""
    sphere = get_problem("basic/sphere", n_var=15)
    random_search_minima = []
    for seed in get_seeds(5):
        X = np.random.default_rng(seed).uniform(sphere.xl, sphere.xu, (50_000, 15))
        random_search_minima.append(sphere.evaluate(X).min())
    target = np.median(random_search_minima) / 2
    assert can_reach_target(target, sphere, ALGORITHMS["AFSA"](), ("n_eval", 50_000), SEED)


def test_admafsa_with_stop_at_target_reaches_published_exact_zero():
    check = create_target_check("ADMAFSA", 0, get_problem("classic/f1", n_var=15), 500, stop_at_target=True)
    assert is_true_for_seeds(check, min_successes=3, seed_count=5)


@pytest.mark.parametrize(
    ("problem_name", "relative_tolerance", "min_successes", "seed_count"),
    [
        ("pressure_vessel", 1e-3, 1, 60),  # on these two, one run in seven meets the tolerance
        ("spring", 1e-3, 1, 60),
        ("welded_beam", 1e-3, 2, 3),
        ("speed_reducer", 1e-5, 2, 3),
        ("cantilever_beam", 1e-4, 2, 3),
        ("three_bar_truss", 1e-7, 2, 3),  # random search meets a tolerance of 1e-3
    ],
)
def test_epsilon_cdoa_approaches_best_known_design(problem_name, relative_tolerance, min_successes, seed_count):
    problem = get_problem(f"engineering/{problem_name}")
    target = (1 + relative_tolerance) * problem.pareto_front()[0, 0]

    def is_solved(seed):
        return can_reach_target(target, problem, ALGORITHMS["EpsilonCDOA"](), ("n_eval", 30_000), seed)

    assert is_true_for_seeds(is_solved, min_successes=min_successes, seed_count=seed_count)
