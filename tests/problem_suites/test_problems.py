"""Tests of the problems against independent implementations, published optima and their declared properties."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo import problems as pymoo_problems
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

from problems import get_problem, get_suite, list_problems

# The number of problems per suite, for the suites in which every problem has a best-known point.
SUITE_SIZES = {
    "classic": 23,
    "basic": 11,
    "cec2006": 24,
    "engineering": 10,
    "applications": 5,
    "cec2017": 30,
    "cec2019": 10,
    "cec2022": 12,
    "bbob": 24,
}
OTHER_SUITE_SIZES = {
    "cec2020rw": 33,
    "bbob-constrained": 54,
    "bbob-mixint": 24,
    "bbob-biobj": 55,
    "fronts": 6,
    "dtlz": 7,
    "wfg": 9,
    "mw": 14,
    "binary": 6,
    "many_variables": 8,
    "orderings": 8,
    "mixtures": 4,
}
SCALABLE_NAMES = list_problems("classic")[:13] + list_problems("basic")
CASES = [(name, {}) for suite in SUITE_SIZES for name in list_problems(suite)]
CASES += [
    (name, {"n_var": 5, **transform})
    for name in SCALABLE_NAMES
    for transform in ({"shift": 0}, {"shift": 3, "rotate": 0})
]
CASE_IDS = [f"{name}{list(options)}" if options else name for name, options in CASES]
parametrize_by_case = pytest.mark.parametrize(("name", "options"), CASES, ids=CASE_IDS)


def evaluate_f_and_cv(problem, X):
    """Return the objective and the total constraint violation at each row of `X`."""
    F, G, H = problem.evaluate(X, return_values_of=["F", "G", "H"])
    return F[:, 0], np.maximum(G, 0).sum(axis=1) + np.maximum(np.abs(H) - 1e-4, 0).sum(axis=1)


def sample_points(problem, point_count, seed=0):
    return np.random.default_rng(seed).uniform(problem.xl, problem.xu, (point_count, problem.n_var))


def test_suites_have_expected_sizes():
    expected_sizes = SUITE_SIZES | OTHER_SUITE_SIZES
    assert {suite: len(get_suite(suite)) for suite in expected_sizes} == expected_sizes
    simulated_suites = ("simulations", "plateaus", "many_optima", "calibration", "worst_case")
    simulated_names = [name for suite in simulated_suites for name in list_problems(suite)]
    assert len(list_problems()) == sum(expected_sizes.values()) + len(simulated_names)


@parametrize_by_case
def test_best_known_point_has_best_known_value(name, options):
    problem = get_problem(name, **options)
    best_x = problem.pareto_set()
    best_f = problem.pareto_front()[0, 0]
    f, cv = evaluate_f_and_cv(problem, best_x)
    assert ((problem.xl <= best_x) & (best_x <= problem.xu)).all()
    assert problem.source
    if name == "classic/f7":  # it has uniform noise in [0, 1)
        assert 0 <= f[0] < 1
    else:
        assert f[0] == pytest.approx(best_f, rel=1e-9, abs=1e-10)
    if name == "cec2006/g20":  # no feasible point is known
        assert cv[0] > 0.1
    else:
        assert cv[0] < 1e-11


@parametrize_by_case
def test_evaluation_is_pure_and_never_nan_or_below_best_known_value(name, options):
    problem = get_problem(name, **options)
    rng = np.random.default_rng(1)
    is_at_lower_bound = np.vstack([rng.random((20, problem.n_var)) < 0.5, [[True], [False]] * np.ones(problem.n_var)])
    corners = np.where(is_at_lower_bound, problem.xl, problem.xu)
    steps = rng.normal(size=(300, problem.n_var)) * 10 ** rng.uniform(-7, -1, (300, 1)) * (problem.xu - problem.xl)
    near_optimum = np.clip(problem.pareto_set() + steps, problem.xl, problem.xu)
    X = np.vstack([sample_points(problem, 100), corners, near_optimum])
    original_X = X.copy()
    f, cv = evaluate_f_and_cv(problem, X)
    assert_array_equal(X, original_X)
    assert not np.isnan(f).any()
    assert not np.isnan(cv).any()
    best_f = problem.pareto_front()[0, 0]
    assert (f[cv == 0] >= best_f - 1e-9 * max(abs(best_f), 1e-3)).all()
    if name != "classic/f7":
        for clone in (problem, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
            pointwise_outputs = np.hstack([evaluate_f_and_cv(clone, x[None]) for x in X[95:105]])
            assert_allclose(pointwise_outputs, [f[95:105], cv[95:105]], rtol=1e-11)


@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_matches_pygmo(number):
    pygmo = pytest.importorskip("pygmo", minversion="2.20")
    oracle = pygmo.problem(pygmo.cec2006(number))
    problem = get_problem(f"cec2006/g{number:02}")
    assert (problem.n_eq_constr, problem.n_ieq_constr) == (oracle.get_nec(), oracle.get_nic())
    assert_allclose(problem.bounds(), oracle.get_bounds(), atol=1e-4)
    X = sample_points(problem, 30)
    actual = np.hstack(problem.evaluate(X, return_values_of=["F", "H", "G"]))
    assert_allclose(actual, [oracle.fitness(x) for x in X], rtol=1e-9, atol=1e-9)
    expected_best_f = oracle.fitness(oracle.extract(pygmo.cec2006).best_known())[0]
    assert problem.pareto_front()[0, 0] == pytest.approx(expected_best_f, rel=1e-8)


PUBLISHED_OPTIMA = {
    "classic/f8": "-12569.487", "classic/f14": "0.998004", "classic/f15": "0.0003075", "classic/f16": "-1.0316285",
    "classic/f17": "0.3978874", "classic/f18": "3.000000", "classic/f19": "-3.862782", "classic/f20": "-3.321995",
    "classic/f21": "-10.1532", "classic/f22": "-10.402941", "classic/f23": "-10.53641",
    "engineering/pressure_vessel": "5885.3328", "engineering/pressure_vessel_discrete": "6059.7143",
    "engineering/spring": "0.0126652", "engineering/spring_integer": "0.01266602",
    "engineering/cantilever_beam": "1.339956", "engineering/welded_beam": "1.724852",
    "engineering/speed_reducer": "2994.471066", "engineering/three_bar_truss": "263.89584",
    "engineering/gear_train": "0.0000000000027009", "cec2017/f9": "900.0", "cec2022/f12": "2700.0", "bbob/f1": "79.48",
}  # fmt: skip


@pytest.mark.parametrize(("name", "published_text"), PUBLISHED_OPTIMA.items())
def test_optimum_matches_published_value(name, published_text):
    problem = get_problem(name)
    decimal_count = len(published_text.split(".")[1])
    f, _ = evaluate_f_and_cv(problem, problem.pareto_set())
    assert f"{f[0]:.{decimal_count}f}" == published_text


@pytest.mark.parametrize(
    ("name", "pymoo_name"),
    [
        ("classic/f5", "rosenbrock"),
        ("classic/f9", "rastrigin"),
        ("classic/f10", "ackley"),
        ("classic/f11", "griewank"),
        ("basic/zakharov", "zakharov"),
    ],
)
def test_function_matches_pymoo(name, pymoo_name):
    problem = get_problem(name, n_var=7)
    X = sample_points(problem, 20)
    assert_allclose(problem.evaluate(X), pymoo_problems.get_problem(pymoo_name, n_var=7).evaluate(X))


REFERENCE_VALUES = {  # at x = (2, -3, 12)
    "classic/f1": 157, "classic/f2": 17 + 72, "classic/f3": 4 + 1 + 121, "classic/f4": 12, "classic/f6": 157,
    "classic/f8": -2 * math.sin(2**0.5) + 3 * math.sin(3**0.5) - 12 * math.sin(12**0.5),
    "classic/f12": math.pi / 3 * (5 + 0.75**2 * 11 + 0.25 * 6 + 3.25**2) + 100 * 2**4,
    "classic/f13": 0.1 * (1 + 16 + 121) + 100 * 7**4,
    "basic/smooth_step": 6.25 + 6.25 + 156.25, "basic/bent_cigar": 4 + 153e6, "basic/discus": 4e6 + 153,
    "basic/sum_of_different_powers": 4 + 27 + 12**4,
    "basic/levy": 0.5 + (1 + 10 * math.sin(1.25 * math.pi + 1) ** 2) / 16 + 1 + 10 * math.sin(1) ** 2 + 2.75**2 * 2,
    "basic/schaffer": sum(r**0.25 * (math.sin(50 * r**0.1) ** 2 + 1) for r in (13, 153)),
}  # fmt: skip


@pytest.mark.parametrize(("name", "expected"), REFERENCE_VALUES.items())
def test_function_matches_reference_value(name, expected):
    assert get_problem(name, n_var=3).evaluate(np.array([2, -3, 12]))[0] == pytest.approx(expected)


def test_published_welded_beam_violates_shear_constraint_by_69_psi():
    _, G = get_problem("engineering/welded_beam_alternative").evaluate(np.array([0.20573, 3.234919, 9.036624, 0.20573]))
    assert G[0] == pytest.approx(69, abs=1)


def test_gear_train_optimum_matches_exhaustive_search():
    products = np.unique(np.outer(range(12, 61), range(12, 61)))
    min_error = ((1 / 6.931 - products[:, None] / products) ** 2).min()
    assert get_problem("engineering/gear_train").pareto_front()[0, 0] == pytest.approx(min_error, rel=1e-9, abs=0)


def test_quantized_variables_are_rounded_in_decode_and_evaluate():
    discrete_problem = get_problem("engineering/pressure_vessel_discrete")
    x = np.array([0.8, 0.45, 42.1, 176.7])
    design = discrete_problem.decode(x)
    assert design == {"shell_thickness": 0.8125, "head_thickness": 0.4375, "radius": 42.1, "length": 176.7}
    continuous_problem = get_problem("engineering/pressure_vessel")
    rounded_x = np.array([*design.values()])
    assert discrete_problem.evaluate(x)[0] == continuous_problem.evaluate(rounded_x)[0]


def test_f7_noise_is_determined_by_seed():
    X = np.ones((50, 2))
    F, same_seed_F, other_seed_F = (get_problem("classic/f7", n_var=2, seed=seed).evaluate(X) for seed in (1, 1, 2))
    assert_array_equal(F, same_seed_F)
    assert (other_seed_F != F).all()
    assert 3 <= F.min() < 3.2
    assert 3.8 < F.max() < 4


def test_f2_overflows_to_infinity_without_warning():
    X = np.full((2, 500), 10.0)
    X[1, -1] = 0
    assert get_problem("classic/f2", n_var=500).evaluate(X)[:, 0].tolist() == [np.inf, 4990]


def test_shift_differs_per_coordinate_and_rotation_preserves_distances():
    original_problem = get_problem("classic/f1")
    transformed_problem = get_problem("classic/f1", shift=0, rotate=0)
    optimum = transformed_problem.pareto_set()[0]
    X = sample_points(original_problem, 5)
    assert len({0, *optimum}) == 31
    assert_allclose(transformed_problem.evaluate(X), original_problem.evaluate(X - optimum))
    assert not np.allclose(get_problem("classic/f9", rotate=0).evaluate(X), get_problem("classic/f9").evaluate(X))


@pytest.mark.parametrize(("suite", "dimensions"), [("cec2017", (30, 50, 100)), ("cec2022", (20,)), ("bbob", (2, 40))])
def test_cec_and_bbob_optima_hold_in_other_dimensions(suite, dimensions):
    for n_var in dimensions:
        for problem in get_suite(suite, n_var=n_var).values():
            assert_allclose(problem.evaluate(problem.pareto_set()), problem.pareto_front(), rtol=1e-9)


def test_cec_and_bbob_evaluation_is_thread_safe():
    names_and_dimensions = [
        ("cec2017/f5", 10),
        ("cec2017/f21", 30),
        ("cec2022/f9", 20),
        ("cec2019/f4", 10),
        ("bbob/f21", 5),
    ]
    problems = [get_problem(name, n_var=n_var) for name, n_var in names_and_dimensions]

    def evaluate_sample(problem):
        return problem.evaluate(sample_points(problem, 20))

    serial_values = [evaluate_sample(problem) for problem in problems]
    with ThreadPoolExecutor(4) as executor:
        assert_array_equal(list(executor.map(evaluate_sample, problems * 20)), serial_values * 20)


@pytest.mark.parametrize("suite", SUITE_SIZES)
@pytest.mark.parametrize("algorithm_class", [GA, DE])
def test_pymoo_algorithms_run_on_every_suite(suite, algorithm_class):
    for problem in get_suite(suite).values():
        result = minimize(problem, algorithm_class(pop_size=10), ("n_gen", 2), seed=0, return_least_infeasible=True)
        assert result.CV[0] > 0 or result.F[0] >= problem.pareto_front()[0, 0] - 1e-9


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("engineering/welded_baem", {}, "Did you mean engineering/welded_beam"),
        ("spring", {}, "Did you mean engineering/spring"),
        ("cec2006", {}, "is a suite, not a problem"),
        ("cec2017/f1", {"n_var": 20}, r"n_var must be one of \(10, 30, 50, 100\), got 20"),
        ("cec2022/f1", {"n_var": 2}, r"n_var must be one of \(10, 20\), got 2"),
        ("bbob/f1", {"n_var": 1}, "2, 3, 5"),
        ("bbob/f1", {"instance": 0}, "instance must be an integer of at least 1, got 0"),
        ("cec2019/f1", {"n_var": 10}, "n_var must be 9, its fixed dimension, got 10"),
        ("classic/f5", {"n_var": 1}, "n_var must be an integer of at least 2, got 1"),
        ("classic/f1", {"shift": 0.5}, r"shift \(a seed\) must be an integer"),
        ("classic/f14", {"shift": 1}, "no option 'shift'"),
    ],
)
def test_get_problem_reports_invalid_name_or_option(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        get_problem(name, **options)


def test_problem_names_are_case_insensitive():
    assert get_problem("CEC2006/G07").name() == "cec2006/g07"
