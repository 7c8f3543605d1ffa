"""Tests of `cec2020rw`, COCO's constrained and mixed-integer suites, and the Pareto fronts against their sources."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from problems import get_problem, get_suite, list_problems

# By problem number: f, and the checksums sum(i * asinh(g_i)) and sum(i * asinh(h_i)).
# They come from the organizers' reference implementation under Octave.
REFERENCE_OUTPUTS = {
    1: (457.926211, 0, -173.602248),
    2: (9248.88488, 0, -156.909783),
    3: (-16751.8168, -77.9900185, 0),
    4: (-0.472, 0.5392032, -1.28197429),
    5: (801.4, 29.5126742, 23.0561436),
    6: (1.0793122, 0, 501.586223),
    7: (1.01082847, 0, 284.950216),
    8: (1.9776, -0.887792162, 0),
    9: (1.8248, 0.616415298, 0.0751977774),
    10: (0.2889568, -0.84010964, 0),
    11: (158.8, -5.94583527, 0.125562422),
    12: (1.76148417e39, 321.891706, 0),
    13: (26534.2487, -6.55783636, 0),
    14: (115225.421, -101.064576, 0),
    15: (4959.41829, -92.0801696, 0),
    16: (6632986.89, 23.7788109, 0),
    17: (11.8425716, -14.2171695, 0),
    18: (176613.277, -76.458144, 0),
    19: (11.1786031, -102.297833, 0),
    20: (198.396796, -1.38297471, 0),
    21: (0.899903677, -140.997739, 0),
    22: (2.33727273, 36.1389704, 1.44363548),
    23: (0.883007806, 170.887395, 0.347538058),
    24: (0, 51.3400925, 0),
    25: (-1976.37231, -94.2957189, 0),
    26: (618.439037, -3019.74167, 0),
    27: (747.030899, -0.558352374, 0),
    28: (69212.9799, -1.77824369, 0),
    29: (7775007.61, 1.44796533, 0),
    30: (10.6027365, -43.7331781, 0),
    31: (0.148191966, 0, 0),
    32: (-25490.4135, -50.7867554, 0),
    33: (27.8797442, -906.316991, 0),
}


def evaluate_outputs(problem, X):
    """Return F, G and H side by side, with one row per point of `X`."""
    return np.hstack(problem.evaluate(X, return_values_of=["F", "G", "H"]))


@pytest.mark.parametrize("number", REFERENCE_OUTPUTS)
def test_outputs_and_their_order_match_reference_implementation(number):
    problem = get_problem(f"cec2020rw/rc{number:02}")
    x = problem.xl + (problem.xu - problem.xl) * (np.arange(1, problem.n_var + 1) * 0.618 % 1)
    (f,), *constraints = problem.evaluate(x, return_values_of=["F", "G", "H"])
    checksums = [np.arcsinh(values) @ np.arange(1, len(values) + 1) for values in constraints]
    expected_f, *expected_checksums = REFERENCE_OUTPUTS[number]
    assert checksums == pytest.approx(expected_checksums, rel=1e-7)
    if number == 24:
        # The gripper's links cannot meet at x. The reference implementation intends 1e4 for that case, but under
        # Octave its check misses the complex values.
        expected_f = 1e4
    assert f == pytest.approx(expected_f, rel=1e-7)


@pytest.mark.parametrize("name", list_problems("cec2020rw"))
def test_batch_evaluation_matches_pointwise_and_decode_names_all_variables(name):
    problem = get_problem(name)
    X = np.vstack([np.random.default_rng(0).uniform(problem.xl, problem.xu, (6, problem.n_var)), *problem.bounds()])
    batch_outputs = evaluate_outputs(problem, X)
    assert not np.isnan(batch_outputs).any()
    assert_allclose(batch_outputs, np.vstack([evaluate_outputs(problem, x[None]) for x in X]), rtol=1e-9, atol=1e-9)
    assert len(problem.decode(X[0])) == problem.n_var


def test_official_budget_depends_on_dimension():
    budgets = [get_problem(f"cec2020rw/rc{number:02}").official_budget for number in (1, 2, 6, 33)]
    assert budgets == [100_000, 200_000, 400_000, 200_000]


@pytest.mark.parametrize("suite", ["cec2020rw", "engineering"])
def test_rounding_steps_match_rounding_in_evaluate(suite):
    rounding_problems = [
        problem for problem in get_suite(suite).values() if np.any(getattr(problem, "rounding_steps", 0))
    ]
    assert len(rounding_problems) >= 4
    for problem in rounding_problems:
        steps = problem.rounding_steps
        X = np.random.default_rng(0).uniform(problem.xl, problem.xu, (5, problem.n_var))
        rounded_X = np.where(steps > 0, steps * np.round(X / np.where(steps > 0, steps, 1)), X)
        assert_allclose(evaluate_outputs(problem, rounded_X), evaluate_outputs(problem, X), rtol=1e-12)


@pytest.mark.parametrize("suite", ["bbob-constrained", "bbob-mixint"])
def test_coco_suite_matches_cocoex(suite):
    cocoex = pytest.importorskip("cocoex")
    coco_suite = cocoex.Suite(suite, "instances: 2", "dimensions: 10")
    for problem, oracle in zip(get_suite(suite, n_var=10, instance=2).values(), coco_suite, strict=True):
        x = np.round(np.random.default_rng(0).uniform(problem.xl, problem.xu))
        expected = [oracle(x)]
        if problem.n_ieq_constr:
            expected.extend(oracle.constraint(x))
        assert_allclose(evaluate_outputs(problem, x[None])[0], expected)
        f, *g = evaluate_outputs(problem, problem.pareto_set())[0]
        assert f == pytest.approx(problem.pareto_front()[0, 0])
        assert max(g, default=0) < 1e-6


@pytest.mark.parametrize("name", ["dtlz/dtlz1", "dtlz/dtlz2", "wfg/wfg4"])
def test_sampled_points_lie_near_known_front_and_do_not_dominate_it(name):
    problem = get_problem(name, n_obj=3)
    X = np.random.default_rng(0).uniform(problem.xl, problem.xu, (200, problem.n_var))
    # Set the distance variables to their optimal values.
    if name.startswith("wfg"):
        X[:, 4:] = 0.35 * problem.xu[4:]
    else:
        X[:, 2:] = 0.5
    F = problem.evaluate(X)
    front = problem.pareto_front()
    assert not (F[:, None] < front - 1e-9).all(axis=2).any()
    assert np.linalg.norm(F[:, None] - front, axis=2).min(axis=1).max() < 0.05 * front.max()


def test_cec_suites_give_correct_values_when_interleaved():
    dimensions_by_suite = {"cec2017": (10, 30, 50, 100), "cec2022": (10, 20)}
    problems = [get_problem(f"cec2019/f{number}") for number in (1, 4, 6)]
    for suite, dimensions in dimensions_by_suite.items():
        for n_var in dimensions:
            problems += [get_problem(f"{suite}/f{number}", n_var=n_var) for number in (1, 4, 6)]
    for index in np.random.default_rng(0).integers(len(problems), size=150):
        problem = problems[index]
        assert problem.evaluate(problem.pareto_set())[0] == pytest.approx(problem.pareto_front()[0], abs=1e-6)
