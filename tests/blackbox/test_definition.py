"""Ordinal and conditional variables, the input constraint `allowed`, and named outputs."""

import enum
import json
import pickle
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import nevergrad as ng
import numpy as np
import pandas as pd
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.variable import Binary, Choice, Integer
from pymoo.optimize import minimize
from pymoo.termination import get_termination
from pymoo.termination.collection import TerminationCollection

import nevergrad_bio
from bio_bench import compare, report
from pymoo_bio import ALGORITHMS, SDARO, BlackBox, Log, Menagerie, Only, Ordered, Stepped
from pymoo_bio.exceptions import InfeasibleResultWarning
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space
from tests.helpers.common import SEED, is_true_for_seeds, parametrize_algorithms

E24_SERIES = [10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91]
RESISTANCES = [value * multiplier for multiplier in (10, 100, 1000) for value in E24_SERIES]
PANEL_VARIABLES = {
    "width": Stepped(0.5, 5.0, 0.1),
    "ribs": range(2, 13, 2),
    "grade": Ordered(["low", "medium", "high"]),
    "cells": Log(8, 4096, whole=True),
    "coating": ["none", "zinc"],
    "thickness": Only((0.01, 0.2), coating="zinc"),
}
N_NOISE_DETECTION_REPEATS = 3  # the maximum number of evaluations that Menagerie repeats to detect noise


def create_panel_problem(calls, **options):
    """Return a constrained problem on `PANEL_VARIABLES`, which appends the arguments of each call to `calls`."""

    def simulate_panel(width, ribs, grade, cells, coating, **conditional_values):
        design = {"width": width, "ribs": ribs, "grade": grade, "cells": cells, "coating": coating}
        calls.append(design | conditional_values)
        stiffness = width * ribs * (1 + len(grade) / 10) + 10 * conditional_values.get("thickness", 0)
        return {"stiffness": stiffness, "mass": 2 * width + ribs / 2, "frequency": 800 + 30 * np.log2(cells)}

    default_options = {
        "maximize": "stiffness",
        "subject_to": {"mass": (None, 12), "frequency": (950, 1050)},
        "allowed": lambda width, ribs, **_: width * ribs <= 30,
    }
    return BlackBox(simulate_panel, PANEL_VARIABLES, **default_options | options)


def assert_valid_panel_calls(calls, max_repeats=0):
    assert calls
    assert len({repr(call) for call in calls}) >= len(calls) - max_repeats
    for call in calls:
        assert call["width"] == round(call["width"], 1)
        assert call["ribs"] in (2, 4, 6, 8, 10, 12)
        assert type(call["cells"]) is int
        assert 8 <= call["cells"] <= 4096
        assert call["width"] * call["ribs"] <= 30
        assert ("thickness" in call) == (call["coating"] == "zinc")


def record_calls(function, calls):
    """Wrap `function`, which takes one array, so that it appends each argument to `calls`."""

    def record_and_call(x):
        calls.append(x)
        return function(x)

    return record_and_call


def fail_if_called(**_):
    raise AssertionError("The function must not be called.")


@parametrize_algorithms
def test_algorithm_uses_its_budget_on_valid_and_allowed_designs(name):
    calls = []
    problem = create_panel_problem(calls)
    result = minimize(problem, ALGORITHMS[name](pop_size=8, eliminate_duplicates=True), ("n_eval", 40), seed=SEED)
    assert_valid_panel_calls(calls, max_repeats=N_NOISE_DETECTION_REPEATS if name == "Menagerie" else 0)
    assert len(calls) == result.algorithm.evaluator.n_eval == 40

    history = problem.history()
    assert history["thickness"].isna().equals(history["coating"] == "none")
    assert history["feasible"].equals((history["mass"] <= 12) & history["frequency"].between(950, 1050))
    max_stiffness = history["stiffness"][history["feasible"]].max()
    assert problem.best()["stiffness"].tolist() == [-result.F[0]] == [max_stiffness]
    assert result.X in calls
    assert result.opt[0].get("mass") <= 12


@pytest.mark.parametrize("algorithm_class", [MixedVariableGA, GA])
def test_pymoo_algorithm_treats_disallowed_design_as_infeasible(algorithm_class):
    calls = []
    problem = create_panel_problem(calls)
    result = minimize(problem, algorithm_class(pop_size=20), ("n_gen", 4), seed=SEED)
    assert_valid_panel_calls(calls)
    assert problem.decode(result.X) in calls
    assert problem.best()["stiffness"].tolist() == [-result.F[0]]

    problem.verify = False
    F, G = problem.evaluate({"width": 5.0, "ribs": 12, "grade": "low", "cells": 64, "coating": "none"})
    assert np.inf == F
    assert (G > 0).all()
    assert len(problem.history()) == len(calls)


@pytest.mark.parametrize("create_optimizer", [ng.optimizers.TwoPointsDE, nevergrad_bio.Menagerie])
def test_pymoo_function_evaluates_only_valid_and_allowed_designs(create_optimizer):
    calls = []
    function = nevergrad_bio.PymooFunction(create_panel_problem(calls))
    function.parametrization.random_state = np.random.RandomState(SEED)
    optimizer = create_optimizer(function.parametrization, budget=10)
    optimizer.minimize(function, constraint_violation=function.constraints)
    assert_valid_panel_calls(calls)
    assert len(calls) > 5


def test_compare_evaluates_only_valid_and_allowed_designs():
    calls = []
    problem = create_panel_problem(calls, verify=False)
    runs = compare(["Menagerie", "SDARO", "DE", "MixedVariableGA"], problem, budget=20, runs=1, jobs=1)
    assert_valid_panel_calls(calls, max_repeats=N_NOISE_DETECTION_REPEATS)
    assert (runs["error"] == "").all()
    assert (runs["n_eval"] == 20).all()


class Metal(str, enum.Enum):  # noqa: UP042, since str() of such a member differs from that of a StrEnum
    STEEL = "steel"
    ALU = "alu"


def test_scalar_types_round_trip_through_coordinates_and_journal(tmp_path):
    variables = PANEL_VARIABLES | {
        "real": (-2, 3),
        "rate": Log(1e-9, 1e3),
        "count": Integer(bounds=(-2, 5)),
        "flag": Binary(),
        "metal": list(Metal),
        "level": list(enum.IntEnum("Level", "LOW HIGH")),
        "fine": Stepped(-1e6, 1e6, 0.001),
        "long": range(10**9, 0, -7),
        "numbers": [47, 1.5, 220, 10],
        "objects": Ordered([(1, 2), None, "1", 1, True, len]),
        "nested": Only([None, "a"], layers=[2, 3], flag=True),
        "layers": Only(range(1, 4), grade=["low", "high"]),
    }
    calls = []

    def record_call(**values):
        calls.append(values)
        return 0.0

    journal_path = tmp_path / "journal.sqlite"
    with BlackBox(record_call, variables, journal=journal_path) as problem:
        space = create_search_space(problem)
        U = np.random.default_rng(SEED).random((150, len(variables)))
        U[:2] = [[0], [1]]
        points = space.decode(space.box.scale(U))
        problem.evaluate(points)
    assert repr(calls) == repr(list(points))
    for call in calls:
        assert ("nested" in call) == (call["flag"] and call.get("layers") in (2, 3))

    reopened_problem = BlackBox(fail_if_called, variables, journal=journal_path)
    for stored_points in (reopened_problem.evaluated().get("X"), reopened_problem.history().to_dict("records")):
        for actual, expected in zip(space.decode(space.encode(stored_points)), points, strict=True):
            assert actual.pop("rate") == pytest.approx(expected["rate"], rel=1e-14)
            assert repr(actual) == repr({name: value for name, value in expected.items() if name != "rate"})
    assert reopened_problem.history()["feasible"].all()


def test_designs_that_differ_only_in_inactive_variables_are_evaluated_once():
    calls = []

    def count_active_variables(**values):
        calls.append(values)
        return len(values)

    problem = BlackBox(count_active_variables, {"shape": ["a", "b", "c"], "size": Only((0, 1), shape="c")})
    minimize(problem, SDARO(pop_size=10), ("n_eval", 100), seed=SEED)
    assert calls.count({"shape": "a"}) == calls.count({"shape": "b"}) == 1


@pytest.mark.parametrize(
    ("variable", "optimum_values", "transform", "min_successes", "seed_count"),
    [
        (range(0, 375, 5), range(0, 375, 5), np.asarray, 9, 10),
        (Ordered(RESISTANCES[::-1]), RESISTANCES, np.log, 2, 3),
        (Ordered([1, 2, 3, 4, 50, 51, 52, 53, 98, 99, 100]), [2, 3, 51, 52, 99], np.asarray, 2, 3),
        (Log(1, 4096, whole=True), [3, 17, 60, 200], np.log, 2, 3),
    ],
    ids=["range", "E24", "uneven", "log integer"],
)
def test_menagerie_minimizes_sphere_on_ordinal_variables(
    variable, optimum_values, transform, min_successes, seed_count
):
    def is_optimum_found(seed):
        optimum = np.random.default_rng(seed).choice(optimum_values, 3)
        problem = BlackBox(lambda x: ((transform(x) - transform(optimum)) ** 2).sum(), [variable] * 3)
        termination = TerminationCollection(get_termination("n_eval", 60), get_termination("fmin", 0))
        return minimize(problem, Menagerie(), termination, seed=seed).F[0] == 0

    assert is_true_for_seeds(is_optimum_found, min_successes=min_successes, seed_count=seed_count)


def test_nevergrad_transition_choice_and_integer_log_are_ordinal():
    def compute_squared_log_error(x):
        return np.square(np.log(np.divide(x, [470, 22000, 12]))).sum()

    def is_optimum_found(seed):
        options = np.random.default_rng(seed).permutation(RESISTANCES).tolist()
        cells = ng.p.Log(lower=1, upper=1000).set_integer_casting()
        parametrization = ng.p.Tuple(ng.p.TransitionChoice(options), ng.p.TransitionChoice(options), cells)
        parametrization.random_state = np.random.RandomState(seed)
        optimizer = nevergrad_bio.Menagerie(parametrization, budget=35)
        return optimizer.minimize(compute_squared_log_error).loss == 0

    assert is_true_for_seeds(is_optimum_found, min_successes=2, seed_count=3)


def test_only_list_of_numbers_is_ordinal():
    variables = {"a": [3, 1, 2.5], "b": Choice(options=[3, 1, 2.5]), "c": [1, "2", 3], "d": [True, False, 2]}
    problem = BlackBox(lambda **_: 0, variables)
    assert create_search_space(problem).box.is_categorical.tolist() == [False, True, True, True]
    assert problem.decode([0, 0, 0, 0])["a"] == 3
    assert problem.vars["a"].options == [3, 1, 2.5]


def test_menagerie_finds_optimum_on_boundary_of_input_constraint():
    def is_optimum_found(seed):
        problem = BlackBox(lambda x: -(x @ [1, 2, 2]), [(-2, 2)] * 3, allowed=lambda x: x @ x <= 1)
        return minimize(problem, Menagerie(), ("n_eval", 25), seed=seed).F[0] < -2.99

    assert is_true_for_seeds(is_optimum_found, min_successes=2, seed_count=3)


@pytest.mark.parametrize("name", ["Menagerie", "SDARO"])
def test_tiny_allowed_region_requires_allowed_initial_point(name):
    def is_allowed(x):
        return np.abs(x - 0.3).max() < 1e-3

    calls = []
    problem = BlackBox(record_calls(np.sum, calls), [(0, 1)] * 3, allowed=is_allowed)
    with pytest.raises(ValueError, match=r"`allowed` is false for all of 20,000 .*sampling="):
        minimize(problem, ALGORITHMS[name](), ("n_eval", 20), seed=SEED)
    assert not calls

    minimize(problem, ALGORITHMS[name](pop_size=5, sampling=[[0.3] * 3]), ("n_eval", 12), seed=SEED)
    assert len(calls) > 8
    assert all(map(is_allowed, calls))


def test_run_ends_when_allowed_designs_are_exhausted():
    problem = BlackBox(lambda a, b: a - b, {"a": range(9), "b": range(9)}, allowed=lambda a, b: a + b == 3)
    assert minimize(problem, Menagerie(), ("n_eval", 50), seed=SEED).X == {"a": 0, "b": 3}
    assert len(problem.history()) == 4 + N_NOISE_DETECTION_REPEATS  # integer outputs need all repeats


def test_pymoo_algorithm_warns_if_no_design_was_allowed():
    with pytest.warns(InfeasibleResultWarning, match="`allowed` was false for every design"):
        minimize(BlackBox(np.sum, [(0, 1)], allowed=lambda x: False), GA(10), ("n_gen", 2), seed=SEED)


@pytest.mark.parametrize(
    ("predicate", "message"), [(lambda x: x[0] - 1, "True or False"), (lambda x: x[5], "IndexError")]
)
def test_error_of_invalid_predicate_names_allowed(predicate, message):
    with pytest.raises((TypeError, ValueError), match=f"allowed .*{message}"):
        minimize(BlackBox(np.sum, [(0, 1)], allowed=predicate), Menagerie(), ("n_eval", 5))


def test_checkpoint_preserves_input_constraint():
    problem = BlackBox(np.sum, [(0, 1)] * 2, allowed=lambda x: x.sum() > 1)
    algorithm = SDARO(pop_size=5).setup(problem, termination=("n_eval", 40), seed=SEED)
    algorithm.next()
    restored_algorithm = pickle.loads(pickle.dumps(algorithm))
    assert restored_algorithm.run().F == algorithm.run().F > 1


@pytest.mark.parametrize("name", ["EpsilonCDOA", "SDARO", "Menagerie"])
def test_evaluated_designs_do_not_depend_on_output_units(name):
    def run_with_units(pascal, metre):
        def simulate_beam(x):
            return {"mass": x.sum(), "stress": pascal / x[0], "sag": metre / (x[1] * x[0] ** 2), "tip": metre * x[2]}

        constraint_bounds = {"stress": (None, 1.25 * pascal), "sag": (metre, 1.5 * metre), "tip": 0.5 * metre}
        problem = BlackBox(simulate_beam, [(0.01, 1)] * 3, minimize="mass", subject_to=constraint_bounds)
        minimize(problem, ALGORITHMS[name](pop_size=6), ("n_eval", 40), seed=SEED, return_least_infeasible=True)
        return problem.history()[["x1", "x2", "x3", "feasible"]]

    # Scaling by a power of two adds no rounding error.
    pd.testing.assert_frame_equal(run_with_units(1, 1), run_with_units(2.0**30, 2.0**-20))


def test_constraint_bounds_are_inclusive_and_equalities_have_relative_tolerance():
    constraint_bounds = {"range": (-3, 2), "above": (0.0, np.inf), "equal": 5e6, "zero": 0}
    feasible_rows = [[-3, 0, 5e6 + 499, -1e-4], [2, 9, 5e6, 0]]
    infeasible_rows = [[2.001, 0, 5e6, 0], [0, -1e-9, 5e6, 0], [0, 0, 5e6 - 501, 0]]
    infeasible_rows += [[0, 0, 5e6, 1], [0, 0, 5e6, -2]]  # these give the output "zero" the scale 1
    rows = feasible_rows + infeasible_rows

    def get_outputs(row):
        return {"F": 0, **dict(zip(constraint_bounds, rows[row]))}

    problem = BlackBox(get_outputs, {"row": range(7)}, subject_to=constraint_bounds)
    _, G, H = problem.evaluate([{"row": row} for row in range(7)])
    is_feasible = (G <= 0).all(axis=1) & (np.abs(H) <= 1e-4).all(axis=1)
    assert problem.history()["feasible"].tolist() == is_feasible.tolist() == [True] * 2 + [False] * 5


def test_bounds_of_wide_range_constraint_have_separate_scales():
    problem = BlackBox(lambda x: {"F": 0, "f": x[0]}, [(0, 1e8)], subject_to={"f": (1000, 1e7)})
    _, G = problem.evaluate(np.array([[500.0], [1.5e7]]))
    assert G.max(axis=1).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"maximize": "profit", "subject_to": {"mass": (1, 3)}}, 0.25),
        ({"minimize": "cost"}, 0.0),
        ({"maximize": "profit", "allowed": lambda a: a < 0.6}, 0.5),
    ],
)
def test_warm_start_is_ranked_by_new_objectives_and_constraints(options, expected):
    def create_problem(**options):
        return BlackBox(lambda a: {"profit": a, "mass": 10 * a, "cost": a}, {"a": Stepped(0, 1, 0.25)}, **options)

    first_problem = create_problem(maximize="profit", subject_to={"mass": (None, 9)})
    first_result = minimize(first_problem, Menagerie(), ("n_eval", 5), seed=SEED)
    for sampling in (first_result.problem.evaluated(), first_result.problem.history()):
        result = minimize(create_problem(**options), Menagerie(sampling=sampling), ("n_eval", 5), seed=SEED)
        assert {"a": expected} == result.X
        assert result.problem.history().empty


def test_warm_start_without_named_outputs_respects_new_input_constraint():
    first_result = minimize(BlackBox(lambda a: -a, {"a": range(4)}), Menagerie(), ("n_eval", 4), seed=SEED)
    problem = BlackBox(lambda a: -a, {"a": range(4)}, allowed=lambda a: a < 3)
    assert minimize(problem, Menagerie(sampling=first_result.problem.evaluated()), ("n_eval", 4), seed=SEED).F == -2
    assert problem.history().empty


def test_pymoo_function_represents_long_option_list_by_index():
    function = nevergrad_bio.PymooFunction(BlackBox(lambda a: a, {"a": range(0, 20_000, 5)}))
    assert function({"a": 7}) == 35


def test_pymoo_function_raises_if_no_design_is_allowed():
    with pytest.raises(ValueError, match="`allowed` is false for all"):
        nevergrad_bio.PymooFunction(BlackBox(np.sum, [(0, 1)], allowed=lambda x: False))


def test_pareto_front_has_output_names_and_original_signs(tmp_path):
    def compute_outputs(x):
        return {"profit": x[0], "seconds": x[0] ** 2 + x[1], "failure": 1 - x[1]}

    journal_path = tmp_path / "journal"
    options = {"maximize": "profit", "minimize": ["seconds"], "subject_to": {"failure": (None, 0.9)}}
    problem = BlackBox(compute_outputs, [(0, 1)] * 2, journal=journal_path, **options)
    result = minimize(problem, Menagerie(), ("n_eval", 30), seed=SEED)
    front = problem.best()
    assert sorted(map(tuple, result.F)) == sorted(zip(front["seconds"], -front["profit"]))
    assert len(front) > 3
    assert (front["profit"] == front["x1"]).all()
    assert (front["failure (of the call)"] == "").all()
    assert report(journal_path).equals(problem.history())

    warm_start_result = minimize(problem, SDARO(sampling=problem.history()), ("n_eval", 1), seed=SEED)
    assert len(warm_start_result.F) >= len(result.F) - 3
    assert len(problem.history()) <= 31


def test_progress_bar_interrupt_message_and_report_have_output_name_and_original_sign(tmp_path, capsys):
    journal_path = tmp_path / "journal"
    problem = create_panel_problem([], journal=journal_path)
    result = minimize(problem, Menagerie(), ("n_eval", 20), seed=SEED, progress=True)
    stiffness = -result.F[0]
    assert f"best stiffness {stiffness:.6g}" in capsys.readouterr().err
    assert f"with stiffness = {stiffness:.7g}." in get_problem_hooks(problem).handle_interrupt(result.algorithm)
    report(journal_path)
    assert f"stiffness = {stiffness:.7g}" in (tmp_path / "journal-report.html").read_text()


def test_infeasible_result_warning_names_violated_constraint():
    problem = create_panel_problem([], subject_to={"mass": (None, 1), "frequency": (0, None)})
    with pytest.warns(InfeasibleResultWarning, match=r"No evaluation met mass at most 1\. .* with mass = \d"):
        minimize(problem, Menagerie(), ("n_eval", 10), seed=SEED)
    assert problem.best().empty


@pytest.mark.parametrize(
    ("return_value", "message"),
    [
        ({"stifness": 1, "mass": 2}, "output 'stiffness', got 'stifness', 'mass'. Did you mean 'stifness'?"),
        ({"stiffness": 1}, "output 'mass', got 'stiffness'."),
        ({"stiffness": "stiff", "mass": 2}, "a real number or an array of them as 'stiffness'"),
        (3.0, "a dict with the keys 'stiffness', 'mass', got 3.0"),
    ],
)
def test_missing_or_invalid_output_stops_run_at_first_call(return_value, message):
    calls = []
    function = record_calls(lambda x: return_value, calls)
    problem = BlackBox(function, [(0, 1)], maximize="stiffness", subject_to={"mass": 1})
    with pytest.raises(ValueError, match=re.escape(message)):
        minimize(problem, Menagerie(), ("n_eval", 9))
    assert len(calls) == 1


CHOICE = {"a": ["x", "y"]}


def declare_problem(variables=CHOICE, **options):
    return BlackBox(fail_if_called, variables, **options)


INVALID_DECLARATIONS_BY_MESSAGE = {
    "step > 0": lambda: Stepped(0, 1, 0),
    "larger than its range": lambda: Stepped(0, 0.1, 5),
    "too small for floating-point": lambda: Stepped(0, 1, 1e-20),
    "needs an integer": lambda: Log(2.2, 2.8, whole=True),
    "has 1.0 twice": lambda: Ordered([1, 2, 1.0]),
    "needs a list": lambda: Ordered("low"),
    "set has no order": lambda: Ordered({"low", "high"}),
    "needs a condition": lambda: Only((0, 1)),
    "not among the variables": lambda: declare_problem({"b": Only((0, 1), a="x")}),
    "is a real range": lambda: declare_problem({"a": (0, 1), "b": Only((0, 1), a=0.5)}),
    "'z' is not among": lambda: declare_problem(CHOICE | {"b": Only((0, 1), a=["x", "z"])}),
    "7 is not between": lambda: declare_problem({"a": range(3), "b": Only((0, 1), a=7)}),
    "a range or individual values": lambda: declare_problem({"a": range(9), "b": Only((0, 1), a=(3, 8))}),
    "a dict of variables": lambda: BlackBox(np.sum, [Ordered(["low", "high"])]),
    "can never be active": lambda: declare_problem(CHOICE | {"b": Only([1], a="x"), "c": Only([1], b=1, a="y")}),
    "no value of 'a'": lambda: declare_problem(CHOICE | {"b": Only((0, 1), a=[])}),
    "form a cycle": lambda: declare_problem({"a": Only([1, 2], b=1), "b": Only([1, 2], a=1)}),
    "as in b=None": lambda: BlackBox(lambda a, b: 0, CHOICE | {"b": Only((0, 1), a="x")}),
    "needs names": lambda: BlackBox(np.sum, [(0, 1), Only((0, 1), x1=0)]),
    "Add **_": lambda: declare_problem(CHOICE | {"b": (0, 1)}, allowed=lambda b: True),
    "must be a function": lambda: declare_problem(allowed=True),
    "occurs more than once": lambda: declare_problem(minimize="m", maximize=["m"]),
    "must name at least one output": lambda: declare_problem(minimize=[]),
    "by non-empty strings": lambda: declare_problem(maximize=True),
    "no value can satisfy": lambda: declare_problem(minimize="m", subject_to={"f": (2, 1)}),
    "has no finite bound": lambda: declare_problem(minimize="m", subject_to={"f": (None, None)}),
    "Write (low, high)": lambda: declare_problem(minimize="m", subject_to={"f": "< 3"}),
    "cannot be combined with named": lambda: declare_problem(minimize="m", n_ieq_constr=1),
    "of a variable and of an output": lambda: declare_problem(minimize="m", subject_to={"a": 1}),
}


@pytest.mark.parametrize("message", INVALID_DECLARATIONS_BY_MESSAGE)
def test_invalid_declaration_is_rejected_with_specific_message(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        INVALID_DECLARATIONS_BY_MESSAGE[message]()


def test_format_1_journal_with_list_of_numbers_and_range_opens(tmp_path):
    journal_path = tmp_path / "journal"
    descriptions = [
        {"name": "r", "kind": "choice", "options": [47, 1.5, 220]},
        {"name": "n", "kind": "choice", "options": [10, 5, 0]},
    ]
    with closing(sqlite3.connect(journal_path)) as connection, connection:
        connection.executescript((Path(__file__).parent / "data" / "journal_format_1.sql").read_text())
        connection.execute("UPDATE about SET value = ? WHERE name = 'variables'", [json.dumps(descriptions)])
        connection.execute("UPDATE evaluations SET point = '[' || (number - 1) || ', ' || (2 - number) || ']'")
    variables = {"r": [47, 1.5, 220], "n": range(10, -1, -5)}
    problem = BlackBox(fail_if_called, variables, n_ieq_constr=2, journal=journal_path, verify=False)
    assert problem.evaluate({"r": 47, "n": 5})[0] == 2.04
    assert problem.history()[["r", "n"]].to_numpy().tolist() == [[47, 5], [1.5, 10]]
