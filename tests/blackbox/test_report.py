"""The report's analyses, on functions for which the correct results are known."""

import html
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from pymoo.optimize import minimize
from scipy.stats import qmc

from pymoo_bio import BlackBox, Log, Menagerie, Only, Ordered, Stepped
from pymoo_bio.blackbox.report import figures
from pymoo_bio.blackbox.report.best_designs import create_design_cards
from pymoo_bio.blackbox.report.constraint_sensitivity import SensitivityAnalyzer
from pymoo_bio.blackbox.report.failures import count_failure_causes, find_failure_regions
from pymoo_bio.blackbox.report.feasibility import classify_feasibility
from pymoo_bio.blackbox.report.importance import ModelSlice, compute_importances, compute_slice
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.stopping_advice import compute_stopping_advice
from pymoo_bio.blackbox.report.surrogate_optimum import LocalSurrogateOptimizer
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space
from tests.helpers.common import SEED, is_true_for_seeds

pytestmark = pytest.mark.filterwarnings("ignore:An evaluation failed")

UNIT_SQUARE = {"a": (0, 1), "b": (0, 1)}
UNIT_CUBE = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def create_sampled_problem(function, variables=UNIT_CUBE, sample_count=32, extra_designs=(), seed=SEED, **options):
    """Return a `BlackBox` that has evaluated `sample_count` Sobol points, and then `extra_designs`."""
    problem = BlackBox(function, variables, **options)
    space = create_search_space(problem)
    U = qmc.Sobol(len(variables), seed=seed).random(sample_count)
    problem.evaluate([*space.decode(space.box.scale(U)), *extra_designs])
    return problem


def load_history(problem):
    return EvaluationHistory(problem._session.read_contents())


def create_context(problem):
    return ReportContext(load_history(problem))


def compute_sensitivities(problem):
    """Return the sensitivities of `problem` by description, in the report's order."""
    sensitivities = SensitivityAnalyzer(create_context(problem)).compute_sensitivities()
    return {sensitivity.description.removesuffix(" (its bound)"): sensitivity for sensitivity in sensitivities}


def get_statuses(sensitivities):
    return {description: sensitivity.status for description, sensitivity in sensitivities.items()}


def extract_text(page):
    return html.unescape(re.sub(r"<svg.*?</svg>|<style.*?</style>|<[^>]*>", "", page, flags=re.DOTALL))


def test_importances_are_normalized_total_sobol_indices():
    variables = {"a": (-1, 1), "b": (-1, 1), "rate": Log(1e-3, 1e3), "option": ["x", "y", "z"], "unused": (0, 1)}

    def simulate(a, b, rate, option, unused):
        return 3 * a + 3 * a * b + np.log10(rate) / 3 + {"x": 0, "y": 1.5, "z": 0}[option]

    context = create_context(create_sampled_problem(simulate, variables, 64))
    model = context.get_model("F")
    total_effects = {"a": 3 + 1, "b": 1, "option": 0.5, "rate": 1 / 3, "unused": 0}
    expected = {name: effect / sum(total_effects.values()) for name, effect in total_effects.items()}
    assert compute_importances(context, model) == pytest.approx(expected, abs=0.04)
    assert model.loo_r2 > 0.95


def test_slice_of_maximized_output_approximates_true_values_within_interval():
    def simulate(a, b, c):
        return c + np.sin(np.pi * a) - (b - 0.5) ** 2

    optimum = {"a": 0.5, "b": 0.5, "c": 1.0}
    context = create_context(create_sampled_problem(simulate, extra_designs=[optimum], maximize="power"))
    model_slice = compute_slice(context, context.get_model("power"), "a")
    expected = 1 + np.sin(np.pi * np.array(model_slice.values))
    assert np.abs(model_slice.mean - expected).max() < 0.15
    assert np.mean((model_slice.interval_lower <= expected) & (expected <= model_slice.interval_upper)) > 0.7


def test_constraint_status_is_scale_invariant_and_improvement_is_accurate():
    def simulate(a, b, c):
        return {"cost": a**2 + b**2 - c, "force": 1e9 * (a + b), "gap": 1e-9 * a}

    problem = create_sampled_problem(
        simulate,
        extra_designs=[{"a": 0.5, "b": 0.5, "c": 1.0}, {"a": 0.3, "b": 0.3, "c": 1.0}],
        minimize="cost",
        subject_to={"force": (1e9, 1.9e9), "gap": (None, 0.9e-9)},
    )
    sensitivities = compute_sensitivities(problem)
    statuses = {name: status for name, status in get_statuses(sensitivities).items() if status != "has slack"}
    assert statuses == {"force at least 1e+09": "binds", "c at most 1": "may bind"}
    assert len(sensitivities) == 4
    force = sensitivities["force at least 1e+09"]
    assert force.improvement == pytest.approx((1 - (force.relaxed_bound / 1e9) ** 2) / 2, rel=0.15)
    assert force.relaxed_bound < 1e9
    assert np.isnan(sensitivities["c at most 1"].improvement)


def test_constraint_between_discrete_values_binds_and_improves_only_by_full_step():
    def compute_load_sensitivity(max_load):
        problem = BlackBox(
            lambda a, b: {"power": a - b**2, "load": a},
            {"a": Stepped(0, 1, 0.1), "b": (0, 1)},
            maximize="power",
            subject_to={"load": (None, max_load)},
        )
        grid = [{"a": a / 10, "b": b / 2} for a in (0, 2, 3, 4, 8, 10) for b in (0, 1, 2)]
        problem.evaluate([{"a": 0.5, "b": 0.0}, *grid])
        return next(iter(compute_sensitivities(problem).values()))

    far_from_next_value = compute_load_sensitivity(0.53)
    assert far_from_next_value.status == "binds"
    assert np.isnan(far_from_next_value.improvement)

    near_next_value = compute_load_sensitivity(0.59)
    assert near_next_value.status == "binds"
    assert near_next_value.relaxed_bound > 0.6
    assert near_next_value.improvement == pytest.approx(0.1, rel=0.15)


def test_no_improvement_is_predicted_beyond_last_value_of_discrete_variable():
    variables = {"n": range(1, 6), "grade": Ordered(["low", "mid", "high"]), "unused": range(4), "a": (0, 1)}

    def simulate(n, grade, unused, a):
        return 10 / n + {"low": 4, "mid": 2, "high": 0}[grade] + 4 * (a - 0.5) ** 2

    optimum = {"n": 5, "grade": "high", "unused": 0, "a": 0.5}
    sensitivities = compute_sensitivities(create_sampled_problem(simulate, variables, 64, [optimum]))
    assert get_statuses(sensitivities) == {"n at most 5": "may bind", "grade at most high": "may bind"}
    assert all(np.isnan(sensitivity.improvement) for sensitivity in sensitivities.values())


def test_sensitivities_without_model_follow_from_evaluated_designs():
    problem = BlackBox(
        lambda a, b: {"F": b - a, "load": a, "noise": a, "sag": 0.9 - b},
        {"a": (0, 2), "b": (0, 1)},
        subject_to={"load": (None, 1), "noise": (None, 5), "sag": (None, 0.9)},
    )
    problem.evaluate([{"a": a, "b": b} for a, b in [(0.95, 0), (1.05, 0), (0.1, 0.5), (2, 1), (0.5, 0.8)]])
    sensitivities = compute_sensitivities(problem)
    assert get_statuses(sensitivities) == {
        "load at most 1": "binds",
        "sag at most 0.9": "binds",
        "noise at most 5": "has slack",
        "b at least 0": "may bind",
    }
    load = sensitivities["load at most 1"]
    assert (load.relaxed_bound, load.improvement) == pytest.approx((1.05, 0.1))
    assert "to 1.05 gains at least 0.1, as evaluation 2 shows" in problem.report()


def test_constraint_binds_on_fraction_of_front():
    problem = BlackBox(
        lambda a, b: {"up": a, "down": 1 - a + b, "load": min(a, 0.5)},
        UNIT_SQUARE,
        minimize=["up", "down"],
        subject_to={"load": (None, 0.5)},
    )
    problem.evaluate([{"a": a, "b": 0} for a in (0, 0.2, 0.4, 0.9)])
    assert get_statuses(compute_sensitivities(problem)) == {"load at most 0.5": "binds on 25% of the front"}


@pytest.mark.parametrize(
    ("optimal_a", "expected"),
    [(0.0, {"the region where evaluations fail": "may bind"}), (0.4, {})],
    ids=["failure_region", "isolated_failure"],
)
def test_failure_region_may_bind_but_isolated_failure_at_optimum_does_not(optimal_a, expected):
    def simulate(a, b, c):
        has_failed = a == 0.39 or a < 0.4 - optimal_a
        return None if has_failed else 1 + (a - optimal_a) ** 2 + (b - 0.5) ** 2 + (c - 0.5) ** 2

    boundary_designs = [{"a": a, "b": 0.5, "c": 0.5} for a in (0.39, 0.4)]
    problem = create_sampled_problem(simulate, sample_count=64, extra_designs=boundary_designs)
    assert get_statuses(compute_sensitivities(problem)) == expected


def test_relaxed_bound_has_enough_digits_to_differ_from_bound():
    problem = create_sampled_problem(
        lambda a: {"cost": a, "frequency": 2399.5 + a},
        {"a": (0, 1)},
        extra_designs=[{"a": 0.5}],
        minimize="cost",
        subject_to={"frequency": (2400, 2401)},
    )
    assert re.search(r"to 2399\.9\d* gains about 0\.", problem.report())


def parse_improvements(page):
    return [float(text) for text in re.findall(r"(?:gains about|gains at least) ([^ <,]+)", page)]


def test_no_improvement_exceeds_sum_of_squares():
    times = np.linspace(0, 4, 15)

    def compute_misfit(a, k, c):
        return np.square(a * np.exp(k * times) + c - 30 * np.exp(0.5 * times)).sum()

    variables = {"a": (32, 100), "k": (0.1, 2), "c": (20, 50)}
    problem = create_sampled_problem(compute_misfit, variables, 16, [{"a": 32, "k": k, "c": 20} for k in (0.45, 0.5)])
    assert max(parse_improvements(problem.report()), default=0) <= problem.best()["F"].item()


def test_no_improvement_is_stated_beyond_variable_bound():
    def compute_reflection(a, b):  # in dB, with its global minimum on the upper bound of a
        return 20 * np.log10(0.01 + abs(a - 1) + (b - 0.5) ** 2)

    page = create_sampled_problem(compute_reflection, UNIT_SQUARE, extra_designs=[{"a": 1.0, "b": 0.5}]).report()
    assert "a at most 1 (its bound)may bind" in extract_text(page)
    assert parse_improvements(page) == []


OBJECTIVES_WITHOUT_IMPROVEMENT_BEYOND_HALF = {
    "plateau": lambda a: 2 - min(a, 0.5),
    "kink": lambda a: 2 + abs(a - 0.5),
    "jump": lambda a: 2 - a + (a > 0.5),
    "failure": lambda a: np.nan if a > 0.5 else 2 - a,
    "later_descent": lambda a: 2 - min(a, 0.5) - 2 * max(a - 0.7, 0),
}


@pytest.mark.parametrize("shape", OBJECTIVES_WITHOUT_IMPROVEMENT_BEYOND_HALF)
def test_no_improvement_is_predicted_where_true_improvement_is_zero(shape):
    def simulate(a, b):
        return {"F": OBJECTIVES_WITHOUT_IMPROVEMENT_BEYOND_HALF[shape](a) + (b - 0.5) ** 2, "load": a}

    designs_near_bound = [{"a": a, "b": 0.5} for a in (0.4, 0.45, 0.49, 0.5)]
    problem = create_sampled_problem(simulate, UNIT_SQUARE, 16, designs_near_bound, subject_to={"load": (None, 0.5)})
    assert "gains about" not in problem.report()


def test_no_improvement_is_predicted_with_input_constraint():
    problem = create_sampled_problem(
        lambda a, b: {"F": 2 - a + (b - 0.5) ** 2, "load": a},
        UNIT_SQUARE,
        extra_designs=[{"a": 0.5, "b": 0.5}],
        subject_to={"load": (None, 0.5)},
        allowed=lambda a, b: not 0.5 < a < 0.7,
    )
    assert "gains about" not in problem.report()


def classify_slice(problem, is_input_constraint_available=True):
    """Return the values of `a` along its slice, their feasibility, and the `chance` that `predict` gives for them."""
    input_constraint = problem._definition.is_allowed if is_input_constraint_available else None
    context = ReportContext(load_history(problem), input_constraint)
    model = context.get_reliable_model("F")
    U = compute_slice(context, model, "a").U
    X = context.cube.decode(U)
    feasibility = classify_feasibility(context, LocalSurrogateOptimizer(context, model), U)
    return X[:, 0], feasibility, problem.predict(X)["chance"].to_numpy()


def create_constrained_problem(compute_load, load_bounds, **options):
    """Return a sampled problem whose best design is a = 0.5, b = 0.5, if that is feasible."""

    def simulate(a, b):
        return {"F": 1 + (a - 0.5) ** 2 + (b - 0.5) ** 2, "load": compute_load(a)}

    return create_sampled_problem(
        simulate, UNIT_SQUARE, extra_designs=[{"a": 0.5, "b": 0.5}], subject_to={"load": load_bounds}, **options
    )


@pytest.mark.parametrize(
    ("load_bounds", "lower", "upper"), [((None, 0.7), 0, 0.7), ((0.3, 0.7), 0.3, 0.7), (0.5, 0.5, 0.5)]
)
def test_slice_feasibility_agrees_with_true_constraint_and_with_predict(load_bounds, lower, upper):
    problem = create_constrained_problem(lambda a: a, load_bounds)
    values, (is_feasible, is_infeasible), probabilities = classify_slice(problem)
    expected = (lower <= values) & (values <= upper)
    assert not (is_feasible & ~expected).any()
    assert not (is_infeasible & expected).any()
    assert np.mean(is_feasible | is_infeasible) > 0.9
    assert is_feasible[values == 0.5].item()
    assert probabilities[is_feasible].min() >= 0.9


def test_slice_feasibility_is_unknown_if_constraint_model_is_unreliable():
    rng = np.random.default_rng(SEED)
    problem = create_constrained_problem(lambda a: -1 if a == 0.5 else rng.uniform(-1, 1), (None, 0))
    values, (is_feasible, is_infeasible), _ = classify_slice(problem)
    assert set(values[is_feasible]) <= {0.5}  # only the evaluated design can be known
    assert not is_infeasible.any()
    assert "is unknown: a constraint has a poor model" in extract_text(problem.report())


def test_slice_is_not_feasible_where_evaluations_fail():
    values, feasibility, _ = classify_slice(create_constrained_problem(lambda a: None if a > 0.7 else a, (None, 2)))
    assert not feasibility.is_feasible[values > 0.85].any()


def test_slice_is_not_feasible_where_input_constraint_is_violated_or_unavailable():
    problem = create_constrained_problem(lambda a: a, (None, 2), allowed=lambda a, b: a < 0.7)
    values, feasibility, _ = classify_slice(problem)
    assert feasibility.is_infeasible.tolist() == (values >= 0.7).tolist()

    _, feasibility, _ = classify_slice(problem, is_input_constraint_available=False)
    assert values[feasibility.is_feasible].tolist() == [0.5]


def test_report_distinguishes_feasibility_probability_from_manufacturing_yield():
    rng = np.random.default_rng(SEED)
    problem = BlackBox(None, {"a": (0, 1)}, maximize="y", subject_to={"load": (None, 0.7)})
    rows = [{"a": a, "y": a + rng.normal(0, 0.02), "load": a + rng.normal(0, 0.02)} for a in np.linspace(0, 1, 16)]
    problem.add(rows)
    text = extract_text(problem.report())
    assert "The probability that its mean outputs satisfy the constraints" in text
    assert "not a manufacturing yield" in text


def test_report_omits_results_of_unreliable_model():
    rng = np.random.default_rng(SEED)
    page = create_sampled_problem(lambda a: rng.random(), {"a": (0, 1)}, 8).report()
    assert "needs 9 designs that differ clearly" in page

    origin = dict.fromkeys(UNIT_CUBE, 0.0)
    problem = create_sampled_problem(
        lambda a, **_: rng.random() if a else -0.01, sample_count=64, extra_designs=[origin]
    )
    page = problem.report()
    assert "That is poor" in page
    assert "may bind" in page
    assert 'class="bars"' not in page
    assert "gains about" not in page
    assert "The star is" not in page


def test_report_names_unmodelled_constraint_and_predicts_no_improvement():
    rng = np.random.default_rng(SEED)

    def simulate(a, b, c):
        if a == 0.3:
            crack = -1e-3
        elif a + b + c > 1:
            crack = rng.uniform(-1, 1)
        else:
            crack = 0.5
        return {"F": 1 + a + b + c, "crack": crack}

    optimum = {"a": 0.3, "b": 0.0, "c": 0.0}
    problem = create_sampled_problem(
        simulate, sample_count=64, extra_designs=[optimum], subject_to={"crack": (None, 0)}
    )
    text = extract_text(problem.report())
    assert "Yes, for F" in text
    assert "No, for crack" in text
    assert "The model predicts" not in text
    assert "gains about" not in text


def test_alternatives_are_near_optimal_and_distant():
    minima = [{"x": x} for x in (-1.0, -1.01, 1.0)]
    problem = create_sampled_problem(lambda x: 1 + (x**2 - 1) ** 2 + 0.01 * x, {"x": (-2, 2)}, 8, minima)
    assert [card.variables["x"] for card in create_design_cards(create_context(problem))] == ["-1", "1"]


def test_interval_covers_true_value_of_best_noisy_observation():
    def is_covered(seed):
        rng = np.random.default_rng(seed)
        problem = BlackBox(None, UNIT_CUBE, maximize="y")
        X = rng.random((20, 3))
        problem.add([{**dict(zip(UNIT_CUBE, x)), "y": x.sum() + 0.15 * rng.standard_normal()} for x in X])
        [[lower, upper]] = problem.predict(problem.best())[["y (low)", "y (high)"]].to_numpy()
        true_value = problem.best()[list(UNIT_CUBE)].to_numpy().sum()
        return lower < true_value < upper < lower + 1.5

    assert sum(is_covered(SEED + offset) for offset in range(50)) >= 39


def test_report_without_feasible_design_lists_violations_of_closest_design():
    problem = create_sampled_problem(
        lambda x: {"F": 0, "stress": 2e8 + 1e8 * x, "sag": x},
        {"x": (0, 1)},
        sample_count=4,
        extra_designs=[{"x": 0.0}],
        subject_to={"stress": (None, 1e8), "sag": (None, 2)},
    )
    text = extract_text(problem.report())
    assert "No feasible design" in text
    assert "It violates stress at most 1e+08 by 1e+08." in text
    assert "violates sag" not in text


def is_advised_to_continue(problem):
    return compute_stopping_advice(create_context(problem)).should_continue


def test_advice_is_to_continue_until_convergence():
    problem = BlackBox(lambda a, b: 1 + (a - 0.3) ** 2 + 3 * (b - 0.6) ** 2, UNIT_SQUARE)
    minimize(problem, Menagerie(), ("n_eval", 5), seed=SEED)
    assert is_advised_to_continue(problem)
    minimize(problem, Menagerie(), ("n_eval", 36), seed=SEED)
    assert not is_advised_to_continue(problem)


def test_advice_follows_predicted_improvement_within_constraints():
    def simulate(a, b, c):
        return {"cost": 1 + a**2 + b**2 + c**2, "length": a + b + c}

    def create_stalled_problem(best_design, **options):
        poor_designs = [dict.fromkeys(UNIT_CUBE, 1 - step / 1000) for step in range(10)]
        return create_sampled_problem(simulate, extra_designs=[best_design, *poor_designs], minimize="cost", **options)

    optimum = dict.fromkeys(UNIT_CUBE, 1 / 3)
    suboptimal_design = {"a": 0.5, "b": 0.25, "c": 0.25}
    assert is_advised_to_continue(create_stalled_problem(optimum))  # without a constraint, the origin is better
    assert not is_advised_to_continue(create_stalled_problem(optimum, subject_to={"length": 1}))
    assert not is_advised_to_continue(create_stalled_problem(optimum, subject_to={"length": (0.999, None)}))
    assert is_advised_to_continue(create_stalled_problem(suboptimal_design, subject_to={"length": 1}))
    assert not is_advised_to_continue(create_stalled_problem(optimum, allowed=lambda a, b, c: a + b + c > 0.999))


@pytest.mark.parametrize("objectives", [["F"], ["F", "other"]])
@pytest.mark.parametrize(("last_value", "expected"), [(0.5, True), (7.0, False)])
def test_advice_follows_recent_improvement(objectives, last_value, expected):
    values = [1.0, *np.random.default_rng(SEED).uniform(2, 9, 28), last_value]
    problem = BlackBox(
        lambda n: {"F": values[int(n)], "other": values[int(n)] + int(n) % 2},
        {"n": [str(index) for index in range(300)]},
        minimize=objectives,
    )
    problem.evaluate([{"n": str(index)} for index in range(30)])
    assert is_advised_to_continue(problem) == expected


@pytest.mark.parametrize(
    "simulate",
    [lambda n: {"F": n, "load": 9}, lambda n: None if n == 2 else {"F": n, "load": 0}],
    ids=["infeasible", "with_failure"],
)
def test_advice_is_to_stop_when_search_space_is_exhausted(simulate):
    variables = {"surface": ["smooth", "ribbed"], "n": Only(range(1, 4), surface="ribbed")}
    problem = BlackBox(lambda surface, n=0: simulate(n), variables, subject_to={"load": (None, 1)})
    problem.evaluate([{"surface": "ribbed", "n": n} for n in (1, 2, 3)])
    assert is_advised_to_continue(problem)
    problem.evaluate([{"surface": "smooth", "n": 1}])
    assert compute_stopping_advice(create_context(problem)) == (False, ["Every design has been evaluated."])


def test_failure_causes_are_grouped_by_exception_type_and_exit_status():
    def simulate(x):
        raise RuntimeError(f"exit status {2 if x < 0.15 else 139} at {x}")

    problem = BlackBox(simulate, {"x": (0, 1)})
    problem.evaluate([{"x": x} for x in (0.1, 0.2, 0.3)])
    expected = [("RuntimeError: exit status 139", 2, 2), ("RuntimeError: exit status 2", 1, 1)]
    assert count_failure_causes(load_history(problem)) == expected
    assert "Every evaluation has failed" in problem.report()


def test_slice_axis_includes_worst_option():
    curve_means = np.linspace(1, 2, 60)
    option_means = np.array([1.0, 5.0])
    slices = [
        ModelSlice(list(range(60)), None, curve_means, curve_means, curve_means),
        ModelSlice(["alu", "steel"], None, option_means, option_means, option_means),
    ]
    assert figures.compute_slice_axis_values(slices, 1.0).max() == 5


@pytest.mark.parametrize(
    ("values", "expected_scale"), [([1e-9, *np.linspace(0.1, 1, 9)], "linear"), (np.logspace(-6, 0, 10), "log")]
)
def test_trade_off_axis_is_logarithmic_only_for_log_spaced_values(values, expected_scale):
    problem = BlackBox(lambda x: [x[0], 2 - x[0]], [(0, 1)], n_obj=2)
    problem.evaluate(np.array(values)[:, None])
    plot = figures.plot_trade_off(load_history(problem), (0, 1), np.arange(10))
    assert plot.figure.axes[0].get_xscale() == expected_scale


def test_clustered_failures_form_region():
    problem = create_sampled_problem(
        lambda a, metal, **_: None if a > 0.5 and metal == "alu" else 0,
        UNIT_CUBE | {"metal": ["steel", "alu"]},
        sample_count=128,
        extra_designs=[{**dict.fromkeys(UNIT_CUBE, 0), "metal": "alu"}],
    )
    region, remainder = find_failure_regions(load_history(problem))
    assert "metal is alu" in region.description
    assert "a is at least 0.5" in region.description
    assert region.failure_count == region.evaluation_count == 32
    assert remainder.failure_count == 0


def test_random_failures_form_no_region():
    def has_no_region(seed):
        rng = np.random.default_rng(seed)
        problem = create_sampled_problem(lambda **_: None if rng.random() < 0.2 else 0, sample_count=64, seed=seed)
        return not find_failure_regions(load_history(problem))

    assert is_true_for_seeds(has_no_region, min_successes=4, seed_count=5)


def test_timeline_reports_utilization_with_idle_worker(tmp_path):
    journal_path = tmp_path / "journal.sqlite"
    with BlackBox(np.sum, [(0, 1)], journal=journal_path) as problem:
        problem.evaluate(np.linspace(0, 1, 5)[:, None])
    # In each of two batches one call takes 100 s and the other 10 s. The fifth call starts at 200 s.
    durations_and_end_times = [(10, 10), (100, 100), (10, 110), (100, 200), (1, 201)]
    rows = [(duration, end_time, number) for number, (duration, end_time) in enumerate(durations_and_end_times, 1)]
    with closing(sqlite3.connect(journal_path)) as connection, connection:
        connection.executemany("UPDATE evaluations SET seconds = ?, finished = ? WHERE number = ?", rows)
    assert "The 2 workers were busy 55% of the time" in problem.report()


def test_convergence_axis_resolves_late_improvements_and_option_axis_has_few_ticks():
    values = [900, 500, *np.linspace(-30, -39, 38)]
    problem = BlackBox(lambda n: values[int(n[1:])], {"n": [f"r{index}" for index in range(48)]})
    problem.evaluate([{"n": f"r{index}"} for index in range(40)])
    history = load_history(problem)
    lower, upper = figures.plot_convergence(history).axes[0].get_ylim()
    assert -41 < lower < -39
    assert -32 < upper < -28
    assert len(figures.plot_evaluations(history, 0, np.arange(40)).axes[0].get_xticks()) <= 8


MARKUP = "<script>$x_{$&\"'"  # with special characters of HTML and of matplotlib's mathtext


def test_user_text_is_escaped_in_page_and_notebook():
    def simulate(**values):
        if values[MARKUP] > 0.8:
            raise RuntimeError(MARKUP)
        return {MARKUP + "1": values[MARKUP], MARKUP + "2": 1 - values[MARKUP] + values.get("size", 0)}

    variables = {MARKUP: (0, 1), "option": [MARKUP, None], "size": Only((0, 1), option=MARKUP)}
    problem = create_sampled_problem(simulate, variables, 16, minimize=[MARKUP + "1", MARKUP + "2"])
    page = problem.report()
    assert page.count('class="hover-target"') == len(problem.best()) > 2
    assert MARKUP in extract_text(page)
    for document in (page, problem._repr_html_(), page._repr_html_()):
        assert "<script" not in document
        assert not re.search(r"(src|href)=.http", document)
    assert html.unescape(re.search('srcdoc="(.*?)"', page._repr_html_(), re.DOTALL)[1]) == page


@pytest.mark.parametrize(
    "function",
    [
        lambda a, **_: None,
        lambda a, **_: 7,
        lambda a, **_: 1.7e308 * (2 * a - 1),
        lambda a, **_: np.inf if a > 0.5 else 1e-320 * a,
        lambda a, **_: -np.inf if a > 0.5 else a,
        lambda a, **_: np.inf,
    ],
    ids=["failures", "constant", "huge", "tiny", "unbounded", "infinite"],
)
def test_report_handles_degenerate_objective_values(function):
    variables = {"a": (0, 1), "fixed": (2, 2), "single_option": ["x"]}
    text = extract_text(create_sampled_problem(function, variables, 16).report())
    assert "16 evaluations" in text
    assert " nan" not in text
    assert "violates the constraints" not in text
    assert "Nothing has been evaluated" in BlackBox(function, variables).report()


def test_importing_black_box_loads_no_report_dependency():
    script = (
        "import sys; from pymoo_bio import BlackBox; assert not {'matplotlib', 'pandas', 'jinja2'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
