"""BlackBox: variables, failures, argument validation and progress output."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.variable import Binary, Integer
from pymoo.optimize import minimize

from bio_bench import compare
from pymoo_bio import SDARO, BlackBox, Log, Menagerie
from pymoo_bio.exceptions import BudgetWarning, EvaluationError, EvaluationWarning
from tests.helpers.common import SEED

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

BEAM_VARIABLES = {"width": (0.5, 5.0), "bolts": Integer(bounds=(1, 12)), "metal": ["steel", "alu"], "coated": Binary()}
UNIT_INTERVAL = [(0, 1)]


def simulate_beam(width, bolts, metal, coated):
    assert (type(width), type(bolts), type(coated)) == (float, int, bool)
    assert 1 <= bolts <= 12
    if width > 4:
        raise RuntimeError(f"no mesh at {width}")
    if bolts == 11:
        return None
    mass = width * {"steel": 7.8, "alu": 2.7}[metal] + bolts + coated
    return {"F": mass, "G": [2 - width, 3 - bolts], "log": f"{metal} ok"}


@pytest.mark.parametrize("algorithm", [Menagerie(), SDARO(20), GA(20), DE(20), MixedVariableGA(20)], ids=type)
def test_mixed_variables_and_failures_work_with_any_algorithm(algorithm):
    problem = BlackBox(simulate_beam, BEAM_VARIABLES, n_ieq_constr=2)
    with pytest.warns(EvaluationWarning, match="An evaluation failed"):
        result = minimize(problem, algorithm, ("n_eval", 300), seed=SEED)
    history = problem.history()
    assert result.F[0] == history.loc[history["feasible"], "F"].min()
    assert result.F[0] == simulate_beam(**problem.decode(result.X))["F"]
    assert result.F[0] < 10
    assert result.opt[0].get("log") == "alu ok"
    assert history.loc[history["metal"] == "alu", "log"].dropna().iloc[0] == "alu ok"
    should_fail = (history["width"] > 4) | (history["bolts"] == 11)
    assert ((history["failure"] != "") == should_fail).all()
    max_repeat_count = 3 if isinstance(algorithm, Menagerie) else 0  # for its noise test
    assert history.duplicated(list(BEAM_VARIABLES)).sum() <= max_repeat_count


@pytest.mark.parametrize("algorithm", [Menagerie(), NSGA2(20)], ids=type)
def test_list_of_bounds_passes_array_and_front_excludes_failures(algorithm):
    problem = BlackBox(lambda x: [x[0], np.nan if x[1] > 0.5 else 1 - x[0] + x[1]], [(0, 1), (0, 1)], n_obj=2)
    result = minimize(problem, algorithm, ("n_eval", 80), seed=SEED)
    assert len(result.F) > 5
    assert (result.F.sum(axis=1) <= 1.5).all()


def test_log_variable_is_searched_on_log_scale():
    problem = BlackBox(lambda rate: abs(np.log10(rate) + 7), {"rate": Log(1e-9, 1)})
    result = minimize(problem, SDARO(200), ("n_eval", 200), seed=SEED)
    assert np.log10(problem.history()["rate"]).median() == pytest.approx(-4.5, abs=0.2)
    assert result.F[0] < 0.05


def test_first_failure_warns_with_traceback_and_consecutive_failures_stop_run():
    problem = BlackBox(lambda x: undefined, UNIT_INTERVAL)  # noqa: F821
    with (
        pytest.warns(EvaluationWarning, match=r"(?s)Traceback.*test_blackbox.py") as caught_warnings,
        pytest.raises(EvaluationError, match=r"(?s)first 20 evaluations all failed.*NameError"),
    ):
        minimize(problem, GA(), ("n_eval", 300))
    assert len(caught_warnings) == 1
    assert len(problem.history()) == 20


def test_short_run_without_success_raises_error():
    with pytest.raises(EvaluationError, match="ZeroDivisionError"):
        minimize(BlackBox(lambda x: 1 / 0, UNIT_INTERVAL), Menagerie(), ("n_eval", 8))


@pytest.mark.parametrize(
    ("return_value", "sizes", "message"),
    [
        ([1, 2], {}, "must return a number, but its F was"),
        ("3", {}, "must return a number"),
        ({"f": 1}, {}, "its F was missing"),
        (1.0, {"n_ieq_constr": 2}, '"G": 2 numbers'),
        ({"F": 1, "G": [0]}, {}, "n_ieq_constr=0"),
    ],
)
def test_return_value_with_wrong_shape_raises_error(return_value, sizes, message):
    with pytest.raises(ValueError, match=message):
        minimize(BlackBox(lambda x: return_value, UNIT_INTERVAL, **sizes), Menagerie(), ("n_eval", 5))


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"x": (1, 0)}, {}, "a tuple is a range"),
        ({"x": ("a", "b")}, {}, "Use a list for a choice"),
        ({"x": []}, {}, "needs at least one option"),
        ({"x": [(0.1, 2)] * 8}, {}, "a choice among 8 copies .* write Vector"),
        ({"x": [Log(1, 9)] * 2}, {}, "write Vector"),
        ({"x": 3}, {}, "Use a tuple"),
        ({"y": (0, 1)}, {}, "would be called with the keywords y"),
        ((0, 1), {}, r"For a single variable, write \[\(0, 1\)\]"),
        (UNIT_INTERVAL, {"workers": 0}, "workers must"),
        (UNIT_INTERVAL, {"timeout": -1}, "timeout must"),
    ],
)
def test_constructor_rejects_invalid_arguments(variables, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BlackBox(lambda x: 0, variables, **options)


def test_menagerie_sizes_batches_for_worker_count_of_problem():
    batch_sizes = []
    with ThreadPoolExecutor(4) as executor:
        problem = BlackBox(lambda x: float((x - 0.3) @ (x - 0.3)) ** 0.25, UNIT_INTERVAL * 3, workers=executor)
        problem.callback = lambda X, out: batch_sizes.append(len(X))
        minimize(problem, Menagerie(), ("n_eval", 200), seed=SEED)
    round_count = sum(math.ceil(size / 4) for size in batch_sizes)
    assert round_count <= 1.1 * 200 / 4


def test_progress_and_verbose_print_status(capsys):
    problem = BlackBox(simulate_beam, BEAM_VARIABLES, n_ieq_constr=2)
    minimize(problem, Menagerie(), ("n_eval", 300), seed=SEED, progress=True, verbose=True)
    captured = capsys.readouterr()
    assert len(captured.out.splitlines()) > 20
    final_progress_line = captured.err.split("\r")[-1]
    for expected_text in ("300/300 evaluations", " failed", "best 8.4", "00:00 left"):
        assert expected_text in final_progress_line


def test_bio_bench_accepts_blackbox_as_problem():
    runs = compare("Menagerie,GA,CMAES", BlackBox(simulate_beam, BEAM_VARIABLES, n_ieq_constr=2), budget=60, runs=1)
    assert set(runs["status"]) == {"ok"}
    assert '"metal": "alu"' in runs["design"][0]
    assert runs["problem"][0] == "simulate_beam"


@pytest.mark.parametrize("algorithm", [Menagerie(), SDARO(), GA()], ids=type)
def test_exhausted_space_warns_with_range_hint(algorithm):
    with pytest.warns(BudgetWarning, match=r"less than its budget.*For a range, write \(0.5, 5.0\)"):
        minimize(BlackBox(lambda a: a, {"a": [0.5, 5.0]}), algorithm, ("n_eval", 20), seed=SEED)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        minimize(BlackBox(lambda a: a, {"a": (0.5, 5.0)}), algorithm, ("n_eval", 20), seed=SEED)


@pytest.mark.parametrize(("without", "budget"), [("surrogate", 600), ((), 90)])
def test_noisy_multi_objective_run_samples_entire_front(without, budget):
    rng = np.random.default_rng(SEED)

    def compute_objectives(x):
        return np.array([x[0], 1 - x[0] + x[1:].sum()]) + 1e-3 * rng.standard_normal(2)

    problem = BlackBox(compute_objectives, UNIT_INTERVAL * 3, n_obj=2)
    result = minimize(problem, Menagerie(noisy=True, without=without), ("n_eval", budget), seed=SEED)
    x1 = problem.history()["x1"]
    bin_counts, _ = np.histogram(x1.iloc[-budget // 3 :], 3, (0, 1))
    assert bin_counts.min() > budget / 60
    assert np.median(result.F.sum(axis=1)) < 1.05
    assert set(result.X[:, 0]) <= set(x1)
