"""A run resumes from all evaluations that have been charged to its budget."""

import json
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.core.result import Result
from pymoo.optimize import minimize

from bio_bench import report
from pymoo_bio import SDARO, BlackBox, Log, Menagerie
from pymoo_bio.core.bayesian import TregoStrategy
from pymoo_bio.exceptions import BudgetWarning, JournalError, OutdatedResultsWarning
from tests.helpers.common import SEED

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

VARIABLES = {"x": (0, 1), "rate": Log(0.1, 10), "metal": ["steel", "alu"]}
CALLS = []
INTERRUPTED_CALL_NUMBER = ContextVar("interrupted_call_number")  # the function's signature ignores a ContextVar


class ScriptRun(NamedTuple):
    """The `result` of one run, and the number of evaluations that it has stored."""

    result: Result
    new_evaluation_count: int


class ScriptRunner:
    """Runs an optimization repeatedly on one journal, with a new BlackBox each time, as new processes would."""

    def __init__(self, journal_path):
        self.journal_path = journal_path

    def create_problem(self, variables=VARIABLES, **options):
        def simulate(x, rate, metal):
            CALLS.append(x)
            if len(CALLS) == INTERRUPTED_CALL_NUMBER.get():
                raise KeyboardInterrupt
            cost = (x - 1.2) ** 2 + np.log(rate) ** 2 + {"steel": 1, "alu": 0.5, "gold": 0}[metal]
            return None if x < 0.2 else {"cost": cost, "load": x, "note": 2 * x}

        return BlackBox(simulate, variables, minimize="cost", journal=self.journal_path, **options)

    def run_script(self, budget, algorithm=None, seed=SEED, problem=None, **options):
        """Run once, and assert that every call is stored, except one that verifies the stored results."""
        previous_call_count = len(CALLS)
        with problem or self.create_problem(**options) as problem:
            previous_row_count = len(problem.history())
            result = minimize(problem, algorithm or Menagerie(), ("n_eval", budget), seed=seed)
        new_evaluation_count = len(problem.history()) - previous_row_count
        max_verification_count = 1 if previous_call_count and previous_row_count else 0
        unstored_call_count = len(CALLS) - previous_call_count - new_evaluation_count
        assert 0 <= unstored_call_count <= max_verification_count
        return ScriptRun(result, new_evaluation_count)


@pytest.fixture
def runner(tmp_path):
    CALLS.clear()
    INTERRUPTED_CALL_NUMBER.set(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The function no longer", OutdatedResultsWarning)
        yield ScriptRunner(tmp_path / "j.sqlite")


def restore_dump(path, dump_name):
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript((Path(__file__).parent / "data" / dump_name).read_text())


def test_larger_budget_costs_difference_and_other_seed_starts_new_run(runner):
    first_result = runner.run_script(30).result
    second_result, new_count = runner.run_script(40)
    assert new_count == 10
    assert second_result.F <= first_result.F
    assert second_result.algorithm.evaluator.n_eval == 40
    replayed_result, new_count = runner.run_script(40)
    assert new_count == 0
    assert replayed_result.X == second_result.X
    assert replayed_result.opt[0].get("note") == 2 * replayed_result.X["x"]
    assert runner.run_script(12, seed=SEED + 1).new_evaluation_count >= 10
    assert runner.run_script(45).new_evaluation_count == 5
    with pytest.warns(BudgetWarning, match="already used 45 evaluations, and its budget is 20"):
        assert runner.run_script(20).new_evaluation_count == 0


def test_run_resumes_from_in_memory_journal_with_other_worker_count(runner):
    runner.journal_path = None
    problem = runner.create_problem()
    runner.run_script(24, Menagerie(num_workers=4), problem=problem)
    assert runner.run_script(32, Menagerie(num_workers=8), problem=problem).new_evaluation_count == 8


def test_resumed_algorithm_receives_all_prior_evaluations_including_failures(runner, monkeypatch):
    history = runner.run_script(10, Menagerie(pop_size=10)).result.problem.history()
    received_points = []
    propose_points = TregoStrategy.propose_points

    def record_and_propose(self, points, *args):
        received_points.append(points)
        return propose_points(self, points, *args)

    monkeypatch.setattr(TregoStrategy, "propose_points", record_and_propose)
    runner.run_script(11, Menagerie(pop_size=10))
    assert received_points[0].X[:, 0].tolist() == history["x"].tolist()
    failure_count = (~received_points[0].is_successful).sum()
    assert failure_count > 0
    assert failure_count == (history["x"] < 0.2).sum()


@pytest.mark.parametrize("has_warm_start", [False, True])
def test_interrupted_attempt_ends_like_uninterrupted_one(runner, tmp_path, has_warm_start):
    def run_second_attempt(script_runner):
        problem = script_runner.create_problem()
        algorithm = Menagerie(sampling=problem.evaluated()) if has_warm_start else Menagerie()
        script_runner.run_script(15 if has_warm_start else 25, algorithm, problem=problem)
        return problem.history()

    reference_runner = ScriptRunner(tmp_path / "reference")
    reference_runner.run_script(10)
    runner.run_script(10)
    expected_history = run_second_attempt(reference_runner)
    assert len(expected_history) == 25
    INTERRUPTED_CALL_NUMBER.set(len(CALLS) + 6)
    with pytest.raises(KeyboardInterrupt):
        run_second_attempt(runner)
    assert run_second_attempt(runner)["x"].tolist() == expected_history["x"].tolist()


def test_warm_start_from_journal_gets_additional_budget_each_time(runner):
    runner.run_script(10)
    for _ in range(2):
        problem = runner.create_problem()
        assert runner.run_script(5, Menagerie(sampling=problem.evaluated()), problem=problem).new_evaluation_count == 5


def test_diverged_replay_uses_only_remaining_budget(runner):
    runner.run_script(20)
    with closing(sqlite3.connect(runner.journal_path)) as db, db:
        point = json.loads(db.execute("SELECT point FROM evaluations WHERE number = 8").fetchone()[0])
        point[0] = abs(point[0] - 1e-9)  # like a rounding difference on another processor
        db.execute("UPDATE evaluations SET point = ? WHERE number = 8", [json.dumps(point)])
        db.execute("DELETE FROM evaluations WHERE number > 17")
    result, new_count = runner.run_script(20)
    assert new_count == 3
    assert result.algorithm.evaluator.n_eval == 20


def test_run_resumes_after_bounds_options_and_constraints_change(runner):
    first_result = runner.run_script(16).result

    wider_variables = {"metal": ["gold", "alu", "steel"], "rate": Log(0.1, 10), "x": (0, 2)}
    result, new_count = runner.run_script(90, variables=wider_variables)
    assert new_count == 74
    assert result.X["metal"] == "gold"
    assert result.X["x"] > 1
    previous_history = result.problem.history()

    narrower_variables = VARIABLES | {"x": (0.3, 0.9), "metal": ["steel"]}
    result, new_count = runner.run_script(110, variables=narrower_variables, subject_to={"load": (None, 0.8)})
    assert new_count == 20
    assert result.X["metal"] == "steel"
    assert result.X["x"] <= 0.8
    history = result.problem.history()
    assert history[:90][["x", "metal", "cost"]].equals(previous_history[["x", "metal", "cost"]])
    assert history["feasible"].equals(history["x"].between(0.3, 0.8) & (history["metal"] == "steel"))
    assert result.problem.best()["cost"].tolist() == result.F.tolist()
    assert report(runner.journal_path).equals(history)

    with pytest.warns(BudgetWarning, match="Increase the budget"):
        assert runner.run_script(110).result.F <= first_result.F


def test_new_input_constraint_excludes_stored_designs(runner):
    runner.run_script(16)
    result = runner.run_script(20, allowed=lambda x, **_: x < 0.5).result
    assert result.X["x"] < 0.5
    assert result.problem.best()["x"].item() == result.X["x"]
    assert runner.create_problem().best()["x"].item() > 0.5


def test_interrupted_multistage_script_ends_like_uninterrupted_one(runner, tmp_path):
    def run_stages(script_runner):
        first_stage = script_runner.run_script(8, Menagerie())
        second_stage = script_runner.run_script(20, Menagerie(num_workers=3))
        return [first_stage.result.X, second_stage.result.X]

    expected_designs = run_stages(ScriptRunner(tmp_path / "reference"))
    INTERRUPTED_CALL_NUMBER.set(len(CALLS) + 13)
    with pytest.raises(KeyboardInterrupt):
        run_stages(runner)
    assert run_stages(runner) == expected_designs


def test_evaluations_reused_from_another_run_are_charged_to_budget(runner):
    runner.run_script(10)
    assert runner.run_script(10, Menagerie(polish=False)).new_evaluation_count == 0
    assert runner.run_script(13, Menagerie(polish=False)).new_evaluation_count == 3


def test_retry_failed_repeats_failures_and_keeps_all_attempts(runner):
    history = runner.run_script(10, Menagerie(pop_size=10)).result.problem.history()
    failure_count = (history["failure"] != "").sum()
    assert failure_count > 0
    assert runner.run_script(10, Menagerie(pop_size=10), retry_failed=True).new_evaluation_count == failure_count
    expected_objective = runner.run_script(16, Menagerie(pop_size=10), retry_failed=True).result.F
    with pytest.warns(BudgetWarning, match="already used"):
        assert expected_objective == runner.run_script(16, Menagerie(pop_size=10)).result.F


@pytest.mark.parametrize("assignments", ["ending = NULL", "ending = NULL, noisy = 0"], ids=["killed", "format 1"])
def test_detected_noise_persists_after_resumption(runner, assignments):
    rng = np.random.default_rng(SEED)
    with BlackBox(lambda x: x @ x + rng.standard_normal(), [(-1, 1)] * 2, journal=runner.journal_path) as problem:
        minimize(problem, Menagerie(without="surrogate"), ("n_eval", 100), seed=SEED)
    with closing(sqlite3.connect(runner.journal_path)) as db, db:
        db.execute(f"UPDATE runs SET {assignments}")
    result = minimize(problem, Menagerie(without="surrogate", num_workers=2), ("n_eval", 100), seed=SEED)
    assert result.algorithm.is_noisy
    assert result.F[0] > problem.history()["F"].min()


def test_run_uses_outputs_of_wrapper_or_subclass():
    class OffsetBlackBox(BlackBox):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out, *args, **kwargs)
            out["F"] += 100

    problem = OffsetBlackBox(np.sum, [(0, 1)])
    for budget in (4, 6):
        assert minimize(problem, Menagerie(), ("n_eval", budget), seed=SEED).F >= 100
    problem = BlackBox(lambda x: {"F": x[0], "G": 0.5 - x[0]}, [(0, 1)], n_ieq_constr=1)
    for penalty, expected_x in ((100, 0.5), (0.01, 0.0)):
        wrapper = ConstraintsAsPenalty(problem, penalty)
        result = minimize(wrapper, Menagerie(), ("n_eval", 14), seed=SEED)
        assert result.X[0] == pytest.approx(expected_x, abs=0.2)
    with pytest.raises(TypeError, match="needs a BlackBox itself"):
        minimize(wrapper, Menagerie(asynchronous=True), ("n_eval", 9))


def test_incompatible_change_raises_error_with_hint(runner):
    runner.run_script(8)
    original_bytes = runner.journal_path.read_bytes()
    renamed_variables = {"y": (0, 1), "rate": Log(0.1, 10), "metal": ["steel"]}
    with pytest.raises(JournalError, match=r"adds \['y'\] and removes \['x'\].*equal bounds.*sampling"):
        BlackBox(None, renamed_variables, minimize="cost", journal=runner.journal_path)
    with pytest.raises(JournalError, match=r"does not have a number for each of \['cost', 'mass'\]"):
        runner.create_problem(subject_to={"mass": (0, 1)})
    assert runner.journal_path.read_bytes() == original_bytes
    with pytest.raises(ValueError, match="None of them is within the current search space"):
        runner.run_script(8, variables=VARIABLES | {"x": (5, 6)})


@pytest.mark.parametrize("algorithm_class", [Menagerie, SDARO])
def test_added_results_are_used_without_charging_budget(runner, algorithm_class):
    runner.create_problem().add([{"x": 0.77, "rate": 1, "metal": "alu", "cost": -5}])
    result, new_count = runner.run_script(10, algorithm_class())
    assert new_count == 10
    assert result.X["x"] == 0.77
    assert result.F[0] == -5


@pytest.mark.parametrize("budget", [12, 15])
def test_run_started_by_version_0_3_resumes(tmp_path, budget):
    restore_dump(tmp_path / "j", "journal_interrupted.sql")
    options = {"minimize": "cost", "subject_to": {"load": (0.1, 0.5)}, "journal": tmp_path / "j"}
    with BlackBox(None, VARIABLES, **options) as problem:
        cost_by_x = dict(problem.history()[["x", "cost"]].to_numpy())
    calls = []

    def simulate(x, **_):
        calls.append(x)
        return {"cost": cost_by_x.get(x, 9), "load": x}

    with BlackBox(simulate, VARIABLES, **options) as problem:
        minimize(problem, Menagerie(), ("n_eval", budget), seed=1)
    assert len(problem.history()) == budget
    assert problem.history()["x"].tolist()[:7] == list(cost_by_x)
    assert len(calls) == budget - 7 + 4  # four calls verify the stored results


def create_format_1_journal(path, row_count):
    """Restore the two rows of the dump of format 1, and append copies of its first outcome at new points."""
    restore_dump(path, "journal_format_1.sql")
    columns = "outputs, extras, seconds, cause, details, finished, function"
    statement = f"INSERT INTO evaluations (point, {columns}) SELECT ?, {columns} FROM evaluations WHERE number = 1"
    parameters = [[json.dumps([row / row_count, 2, row % 2, 1.0])] for row in range(2, row_count)]
    with closing(sqlite3.connect(path)) as db, db:
        db.executemany(statement, parameters)


DUMP_PROBLEM_SOURCE = """BlackBox(
    lambda **_: {"F": 2.04, "G": [-0.1, -9]},
    {"x": (0, 1), "n": range(1, 4), "kind": ["a", None], "rate": Log(0.1, 10)},
    n_ieq_constr=2, journal=path,
)"""


def test_rows_of_format_1_are_charged_to_first_run(tmp_path):
    path = tmp_path / "j"
    create_format_1_journal(path, 21)
    # One row is the failure of another version, which is not charged.
    for seed, expected_row_count in ((SEED, 26), (SEED, 26), (SEED + 1, 51)):
        with eval(DUMP_PROBLEM_SOURCE) as problem:
            minimize(problem, Menagerie(), ("n_eval", 25), seed=seed)
        assert len(problem.history()) == expected_row_count


KILL_DURING_MIGRATION_SCRIPT = f"""
import os, signal, sqlite3, sys
from functools import partial
from pymoo_bio import BlackBox, Log

def connect_with_kill(*args, remaining_statements, connect=sqlite3.connect, **kwargs):
    def kill_if_exhausted(_):
        if next(remaining_statements, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    db = connect(*args, **kwargs)
    db.set_trace_callback(kill_if_exhausted)
    return db

path = sys.argv[1]
problem = {DUMP_PROBLEM_SOURCE}
for statement_count in map(int, sys.argv[2:]):
    if os.fork() == 0:
        sqlite3.connect = partial(connect_with_kill, remaining_statements=iter(range(statement_count)))
        problem.add([])
        os._exit(0)
    _, status = os.wait()
    with sqlite3.connect(path) as db:
        print(status, db.execute("PRAGMA user_version").fetchone()[0], problem.history()["kind"].isna().sum())
    db.close()
"""


def kill_during_migration(path, statement_counts):
    """Open the journal in a new process for each of `statement_counts`, and kill it after that many SQL statements.

    Return a line per process, with its wait status, the file's format, and the number of rows whose "kind" is None.
    """
    command = [sys.executable, "-W", "ignore", "-c", KILL_DURING_MIGRATION_SCRIPT, path, *map(str, statement_counts)]
    return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()


@pytest.mark.skipif(sys.platform != "linux", reason="needs os.fork")
def test_migration_from_format_1_is_atomic(tmp_path):
    create_format_1_journal(tmp_path / "j", 60)
    statement_counts = [*sorted(np.random.default_rng(SEED).integers(1, 70, 6)), 1000]
    assert kill_during_migration(tmp_path / "j", statement_counts) == ["9 1 30"] * 6 + ["0 4 30"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs os.fork")
def test_migration_from_format_2_is_atomic_at_every_statement(tmp_path):
    restore_dump(tmp_path / "j", "journal_format_2.sql")
    lines = kill_during_migration(tmp_path / "j", range(60))
    assert set(lines) - {"9 4 1"} == {"9 2 1", "0 4 1"}
