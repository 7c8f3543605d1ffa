"""Stored results are verified by evaluation before a run reuses them."""

import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.optimize import minimize

from pymoo_bio import SDARO, BlackBox, Menagerie
from pymoo_bio.exceptions import OutdatedResultsError
from tests.helpers.common import SEED, get_seeds

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymoo_bio.exceptions.EvaluationWarning", "ignore:The function (no longer|does not) reproduce"
)

BOUNDS = [(0, 5)]


@pytest.fixture(autouse=True)
def _change_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_with_journal(function, budget=12, algorithm=None, variables=BOUNDS, **options):
    with BlackBox(function, variables, journal="j.sqlite", **options) as problem:
        return minimize(problem, algorithm or Menagerie(), ("n_eval", budget), seed=SEED)


def create_file_reader(calls):
    """Return a function whose optimum and offset are in a file that is not watched."""

    def compute_cost(x):
        calls.append(x[0])
        optimum, offset = np.loadtxt("data.txt")
        return (x[0] - optimum) ** 2 + offset

    return compute_cost


@pytest.mark.parametrize("create_algorithm", [Menagerie, lambda: SDARO(6), lambda: GA(6)])
def test_changed_data_file_outdates_results_and_frees_budget(create_algorithm):
    function = create_file_reader([])
    Path("data.txt").write_text("1 0")
    old_history = run_with_journal(function, algorithm=create_algorithm()).problem.history()
    Path("data.txt").write_text("4 10")
    result = run_with_journal(function, algorithm=create_algorithm())
    assert result.F[0] == function(result.X)
    assert result.problem.best()["F"].iloc[0] == result.F[0]
    assert len(result.problem.history()) == 12
    assert result.problem.history()["F"].min() >= 10
    outdated = result.problem.history(outdated=True)
    assert outdated["F"].equals(old_history["F"])
    assert not outdated["feasible"].any()


def test_new_run_starts_from_best_outdated_design_and_replays():
    old_result = run_with_journal(lambda x: (x[0] - 1) ** 2)
    calls = []
    Path("data.txt").write_text("4 10")
    new_result = run_with_journal(create_file_reader(calls))
    assert new_result.problem.history()["x1"].iloc[0] == old_result.X[0]
    calls.clear()
    assert run_with_journal(create_file_reader(calls)).X == new_result.X
    assert len(calls) == 1


def test_reverted_change_restores_outdated_results():
    calls = []
    results = []
    for text in ("1 0", "4 10", "1 0"):
        Path("data.txt").write_text(text)
        calls.clear()
        results.append(run_with_journal(create_file_reader(calls)))
    assert results[2].X == results[0].X
    assert results[2].problem.history().index.tolist() == list(range(1, 13))
    assert len(calls) == 3 + 4  # three calls refute the second version, and four confirm the first


@pytest.mark.parametrize(("verify", "max_call_count"), [(True, 5), (False, 0)])
def test_edit_that_changes_no_result_costs_only_verification(verify, max_call_count):
    calls = []

    def compute_equivalent_cost(x):
        calls.append(x)
        return (1 - x[0]) ** 2

    first_result = run_with_journal(lambda x: (x[0] - 1) ** 2)
    second_result = run_with_journal(compute_equivalent_cost, verify=verify)
    assert second_result.problem.history().equals(first_result.problem.history())
    assert len(calls) <= max_call_count


def test_edit_that_changes_no_result_retries_one_failure_only():
    calls = []

    def compute_equivalent_cost(x):
        calls.append(x[0])
        return x[0] if x[0] <= 2 else None

    first_result = run_with_journal(lambda x: None if x[0] > 2 else x[0], 30, SDARO(30))
    second_result = run_with_journal(compute_equivalent_cost, 30, SDARO(30))
    assert second_result.problem.history().equals(first_result.problem.history())
    assert sum(x > 2 for x in calls) == 1


@pytest.mark.parametrize("changed_option", list("bcdef"))
def test_change_of_option_other_than_the_best_is_detected(changed_option):
    costs = dict(zip("abcdef", range(6)))
    variables = {"x": (0, 1), "option": list(costs)}
    rows = [{"x": x, "option": option} for x in (0.0, 0.5, 1.0) for option in costs]
    problem = BlackBox(lambda x, option: x + costs[option], variables)
    problem.evaluate(rows)
    costs[changed_option] = -1
    assert problem.evaluate(rows).min() == -1


def test_change_of_constraint_only_is_detected():
    options = {"minimize": "mass", "subject_to": {"strength": (2, None)}}
    for factor in ("1", "0.5"):
        Path("data.txt").write_text(factor)
        result = run_with_journal(lambda x: {"mass": x[0], "strength": x[0] * np.loadtxt("data.txt")}, **options)
    assert result.X[0] >= 4


def test_rounding_difference_outdates_nothing():
    run_with_journal(lambda x: (x[0] - 1) ** 2 + 3)
    assert run_with_journal(lambda x: ((x[0] - 1) ** 2 + 3) * (1 + 1e-14)).problem.history(outdated=True).empty


@pytest.mark.parametrize(("shift", "min_count", "max_count"), [(0, 0, 1), (20, 39, 40)])
def test_noisy_results_are_outdated_only_by_shift_beyond_noise(shift, min_count, max_count):
    outdated_count = 0
    for seed in get_seeds(40):
        rng = np.random.default_rng(seed)
        problem = BlackBox(lambda x, rng=rng: 0.1 * x[0] + rng.standard_normal(), BOUNDS)
        problem.evaluate(rng.uniform(0, 5, (30, 1)))
        problem.function = lambda x, rng=rng: 0.1 * x[0] + shift + rng.standard_normal()
        problem.verify_results()
        outdated_count += problem.history().empty
    assert min_count <= outdated_count <= max_count


def test_one_transient_failure_outdates_nothing():
    errors = []

    def simulate(x):
        if errors:
            raise errors.pop()
        return x[0]

    run_with_journal(simulate)
    errors.append(OSError("no licence"))
    assert run_with_journal(simulate).problem.history(outdated=True).empty


def test_new_failure_at_best_design_outdates_results():
    run_with_journal(lambda x: x[0])
    assert run_with_journal(lambda x: x[0] if x[0] > 1 else None).F[0] > 1


@pytest.mark.parametrize("method_name", ["best", "recommend", "suggest"])
def test_queries_reject_unverified_results_of_edited_function(method_name):
    run_with_journal(lambda x: x[0])
    problem = BlackBox(lambda x: x[0] + 0, BOUNDS, journal="j.sqlite")
    with pytest.raises(OutdatedResultsError, match="verify_results"):
        getattr(problem, method_name)()
    problem.verify_results()
    assert len(getattr(problem, method_name)()) == 1


@pytest.mark.parametrize("journal", ["j.sqlite", None])
def test_checkpoint_resumes_unless_its_results_are_outdated(journal):
    Path("data.txt").write_text("1 0")
    with BlackBox(create_file_reader([]), BOUNDS, journal=journal) as problem:
        algorithm = SDARO(6).setup(problem, termination=("n_eval", 18), seed=SEED)
        algorithm.next()
        checkpoint = pickle.dumps(algorithm)
    resumed_algorithm = pickle.loads(checkpoint)
    resumed_algorithm.run()
    resumed_algorithm.problem.close()
    assert resumed_algorithm.evaluator.n_eval == 18
    Path("data.txt").write_text("4 10")
    with pytest.raises(OutdatedResultsError, match="new algorithm"):
        pickle.loads(checkpoint).run()


@pytest.mark.parametrize("algorithm_class", [Menagerie, SDARO])
@pytest.mark.parametrize(
    "get_sampling",
    [lambda result: result.problem.evaluated(), lambda result: result.problem.history(), lambda result: result.pop],
)
def test_warm_start_from_another_function_is_never_the_result(algorithm_class, get_sampling):
    coarse_result = minimize(BlackBox(lambda x: (x[0] - 1) ** 2, BOUNDS), Menagerie(), ("n_eval", 8), seed=SEED)
    fine_problem = BlackBox(lambda x: (x[0] - 1) ** 2 + 10, BOUNDS)
    result = minimize(fine_problem, algorithm_class(sampling=get_sampling(coarse_result)), ("n_eval", 6), seed=SEED)
    assert result.F[0] >= 10
    assert fine_problem.history()["x1"].iloc[0] == coarse_result.X[0]


def test_warm_start_from_another_function_is_verified_behind_wrapper():
    def create_wrapped_problem(offset):
        return ConstraintsAsPenalty(BlackBox(lambda x: {"F": x[0] + offset, "G": -1}, BOUNDS, n_ieq_constr=1))

    coarse_result = minimize(create_wrapped_problem(0), SDARO(6), ("n_eval", 6), seed=SEED)
    assert minimize(create_wrapped_problem(10), SDARO(sampling=coarse_result.pop), ("n_eval", 6), seed=SEED).F[0] >= 10
    assert (
        minimize(create_wrapped_problem(0), SDARO(sampling=coarse_result.pop), ("n_eval", 1), seed=SEED).F[0]
        <= coarse_result.F[0]
    )


def test_pymoo_algorithm_rejects_warm_start_from_another_function():
    sampling = run_with_journal(np.sum, algorithm=SDARO(12)).problem.evaluated()
    assert minimize(BlackBox(np.sum, BOUNDS), GA(6, sampling=sampling), ("n_gen", 2)).F[0] >= 0
    with pytest.raises(ValueError, match="does not reproduce the results"):
        minimize(BlackBox(lambda x: x[0] + 10, BOUNDS), GA(6, sampling=sampling), ("n_gen", 2))


def test_results_are_restored_after_outage_at_best_design():
    def simulate(x):
        return None if x[0] < 1 and Path("outage").exists() else x[0]

    expected_objective = run_with_journal(simulate).F
    Path("outage").touch()
    assert run_with_journal(simulate).F >= 1
    Path("outage").unlink()
    assert run_with_journal(simulate).problem.best()["F"].iloc[0] == expected_objective


def test_extreme_best_value_under_skewed_noise_outdates_nothing():
    outdated_count = 0
    for seed in get_seeds(30):
        rng = np.random.default_rng(seed)
        problem = BlackBox(lambda x, rng=rng: -rng.lognormal(), BOUNDS)
        problem.evaluate(rng.uniform(0, 5, (100, 1)))
        problem.verify_results()
        outdated_count += problem.history().empty
    assert outdated_count <= 2


def test_attribute_change_on_object_with_call_counter_is_detected():
    class Model:
        def __init__(self):
            self.bonus = 0
            self.call_count = 0

        def __call__(self, x):
            self.call_count += 1
            return x[0] - self.bonus if x[0] > 3 else x[0]

    problem = BlackBox(Model(), BOUNDS)
    problem.evaluate([[0], [5]])
    problem.function.bonus = 100
    assert problem.evaluate([[0], [5]]).min() == -95


def test_malformed_result_is_not_copied_into_report():
    problem = BlackBox(lambda x: x[0] if x[0] < 1 else "SECRET", BOUNDS)
    problem.evaluate([[0], [5]])
    assert "SECRET" in problem.history()["failure"].iloc[1]
    assert "SECRET" not in problem.report()


def test_warm_start_from_rounded_table_keeps_its_results_without_reevaluation():
    history = run_with_journal(lambda x: np.exp(x[0])).problem.history()
    table = history[["x1", "F"]].map(lambda value: float(f"{value:.7g}"))
    problem = BlackBox(lambda x: np.exp(x[0]), BOUNDS)
    result = minimize(problem, Menagerie(sampling=table, eliminate_duplicates=True), ("n_eval", 2), seed=SEED)
    assert result.F[0] <= table["F"].min()
    assert not problem.history()["x1"].isin(table["x1"]).any()


@pytest.mark.parametrize(("timeout", "expected_row_count"), [(20, 1), (30, 1), (60, 2), (None, 2)])
def test_timed_out_call_is_retried_only_under_longer_timeout(timeout, expected_row_count):
    with BlackBox(np.sum, BOUNDS, journal="j.sqlite") as problem:
        problem.evaluate([[1.0], [2.0]])
    with closing(sqlite3.connect("j.sqlite")) as db, db:
        db.execute("UPDATE evaluations SET outputs = '{}', cause = 'Timeout after 30 s' WHERE number = 2")
    with BlackBox(np.sum, BOUNDS, journal="j.sqlite", timeout=timeout) as problem:
        problem.evaluate([[2.0]])
    assert problem.history()["x1"].eq(2).sum() == expected_row_count


@pytest.mark.parametrize("create_algorithm", [Menagerie, lambda: GA(6)])
def test_copy_of_open_journal_has_every_row(create_algorithm):
    def count_rows_of_copy():
        return len(BlackBox(None, BOUNDS, journal=shutil.copy("j.sqlite", "copy.sqlite")).history())

    problem = BlackBox(np.sum, BOUNDS, journal="j.sqlite")
    minimize(problem, create_algorithm(), ("n_eval", 6), seed=SEED)
    assert count_rows_of_copy() == 6
    problem.evaluate([[1.234]])
    assert count_rows_of_copy() == 7
    problem.add([{"x1": 2.345, "F": 2.345}])
    assert count_rows_of_copy() == 8


def test_new_fit_datum_reversibly_fails_stored_calls_that_lack_it():
    def open_problem(measurements):
        def simulate(x):
            return {"y": [x[0], np.nan if x[0] > 3 else 2 * x[0]]}

        return BlackBox(simulate, BOUNDS, fit={"y": measurements}, journal="j.sqlite")

    steps = [([2, np.nan], [1, 4]), ([2, 4], [5, np.nan]), ([2, np.nan], [1, 4])]
    for measurements, expected_misfits in steps:
        with open_problem(measurements) as problem:
            problem.evaluate([[1.0], [4.0]])
        assert problem.history()["misfit"].tolist() == pytest.approx(expected_misfits, nan_ok=True)


@pytest.mark.parametrize("noise_std", [0, 0.05])
def test_verification_counts_as_exact_repeat(noise_std):
    rng = np.random.default_rng(SEED)
    problem = BlackBox(
        lambda x: {"F": x[0], "G": 1 / x[0] - 0.4 + noise_std * rng.standard_normal()}, [(1, 5)], n_ieq_constr=1
    )
    problem.evaluate(np.geomspace(1.01, 4.99, 12)[:, None])
    assert "No repeat rules out noise" in problem._repr_html_()
    problem.verify_results()
    assert ("No repeat rules out noise" in problem._repr_html_()) == (noise_std > 0)


@pytest.mark.parametrize("digits", [0, 1])
def test_one_agreeing_repeat_of_rounded_output_does_not_rule_out_noise(digits):
    problem = BlackBox(lambda x: {"F": np.sqrt(x[0]), "G": round(3 - x[0], digits)}, BOUNDS, n_ieq_constr=1)
    minimize(problem, Menagerie(), ("n_eval", 9), seed=SEED)
    assert problem.history().duplicated("x1").sum() == 1
    assert "No repeat rules out noise" in problem._repr_html_()
