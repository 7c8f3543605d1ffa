"""The journal: reuse of results, file formats, locking, reports, and recovery after a process is killed."""

import csv
import errno
import os
import pickle
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from pymoo.core.variable import Integer
from pymoo.optimize import minimize

from bio_bench import StudyError, report
from pymoo_bio import SDARO, BlackBox, Log, Menagerie
from pymoo_bio.blackbox.storage import schema
from pymoo_bio.exceptions import EvaluationError, JournalError
from tests.helpers.common import SEED, has_exited, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

SCRIPT = """
import os, time
from pymoo.optimize import minimize
from pymoo_bio import BlackBox, Menagerie

def simulate(width, metal):
    with open("calls", "a") as call_log:
        call_log.write(f"{width} {metal}\\n")
    if len(open("calls").readlines()) > int(os.environ["MAX_CALLS_BEFORE_HANG"]):
        time.sleep(600)
    if 4 < width:
        raise RuntimeError("no mesh")
    return {"F": abs(width - 1) + (metal == "steel"), "G": 1.5 - width}

variables = {"width": (0, 5), "metal": ["steel", "alu"]}
problem = BlackBox(simulate, variables, n_ieq_constr=1, workers=2, journal="j.sqlite")
result = minimize(problem, Menagerie(), ("n_eval", 70), seed=1)
print(result.X, result.F.tolist())
"""
VARIABLES = {"x": (0, 1), "n": Integer(bounds=(1, 3)), "kind": ["a", None], "rate": Log(0.1, 10)}  # as in data/*.sql


def create_function(calls, should_fail=lambda x: x > 0.9):
    """Return a function of VARIABLES that appends each `x` to `calls`."""

    def simulate(x, n, **_):
        calls.append(x)
        return None if should_fail(x) else {"F": (x - 0.3) ** 2 + n, "G": [0.4 - x, -9], "note": "=1+<b>"}

    return simulate


def run_with_journal(path, function, algorithm=None, budget=60, seed=SEED, **options):
    with BlackBox(function, VARIABLES, n_ieq_constr=2, journal=path, **options) as problem:
        return minimize(problem, algorithm or Menagerie(), ("n_eval", budget), seed=seed)


def start_script(directory, max_calls_before_hang=999):
    directory.mkdir(exist_ok=True)
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", SCRIPT],
        cwd=directory,
        env=os.environ | {"MAX_CALLS_BEFORE_HANG": str(max_calls_before_hang)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits SIG_IGN
    )


def read_call_log(directory):
    path = directory / "calls"
    return path.read_text().splitlines() if path.exists() else []


def test_repeatedly_killed_script_ends_like_uninterrupted_one(tmp_path):
    reference_directory = tmp_path / "reference"
    reference_process = start_script(reference_directory)
    directory = tmp_path / "interrupted"
    path = directory / "j.sqlite"
    rng = np.random.default_rng(SEED)
    stop_signals = (signal.SIGKILL, signal.SIGINT, signal.SIGKILL)
    for stop_signal in stop_signals:
        min_call_count = len(read_call_log(directory)) + rng.integers(5, 15)
        with start_script(directory, min_call_count + 3) as process:
            try:
                wait_until(lambda count=min_call_count: len(read_call_log(directory)) >= count)
                with pytest.raises(JournalError, match="Another run is writing"):
                    BlackBox(None, {"width": (0, 5), "metal": ["alu"]}, n_ieq_constr=1, journal=path).suggest()
                assert len(schema.read_journal(path).records) >= min_call_count - 2 * len(stop_signals)
                workers = psutil.Process(process.pid).children(recursive=True)
            finally:
                process.send_signal(stop_signal)
        assert len(workers) >= 2
        wait_until(lambda workers=workers: all(map(has_exited, workers)), timeout=60)
    output, _ = start_script(directory).communicate()
    expected_output, _ = reference_process.communicate()
    assert expected_output != b""
    assert output == expected_output
    assert set(read_call_log(directory)) == set(read_call_log(reference_directory))
    assert len(read_call_log(directory)) <= 70 + 2 * len(stop_signals)


def test_stored_results_are_reused_and_serve_as_warm_start(tmp_path):
    calls = []
    path = tmp_path / "j.sqlite"
    first_result = run_with_journal(path, create_function(calls))
    assert run_with_journal(path, create_function(calls)).X == first_result.X
    assert len(calls) == 60 + 1  # one call verifies the stored results
    problem = first_result.problem
    algorithm = SDARO(sampling=problem.evaluated())
    warm_result = run_with_journal(path, create_function(calls), algorithm, budget=5, seed=SEED + 1)
    assert warm_result.F <= first_result.F
    assert len(calls) <= 61 + 1 + 5
    assert pickle.loads(pickle.dumps(problem)).history().equals(problem.history())


@pytest.mark.parametrize("without", [(), "surrogate"])
def test_noisy_run_replays_each_replicate_exactly(tmp_path, without):
    rng = np.random.default_rng(SEED)
    calls = []

    def simulate(x):
        calls.append(x)
        return x[0] + 0.1 * rng.standard_normal()

    def run_script():
        problem = BlackBox(simulate, [(0, 1)], journal=tmp_path / "j")
        return minimize(problem, Menagerie(without=without), ("n_eval", 55), seed=SEED)

    result = run_script()
    replayed_result = run_script()
    assert len(replayed_result.problem.history()) == 55
    assert len(np.unique(calls)) < 55
    assert result.F == replayed_result.F
    report(tmp_path / "j")
    assert set(result.problem.best()["x1"]) == set(result.X)
    assert f"<dd>{result.X[0]:.7g}</dd>" in (tmp_path / "j-report.html").read_text()


def test_failed_points_are_retried_with_retry_failed_or_changed_function(tmp_path):
    calls = []
    path = tmp_path / "j.sqlite"
    run_with_journal(path, create_function(calls), SDARO(40), 40)
    failed_values = [x for x in calls if x > 0.9]
    assert failed_values
    for function, options, expected_values in [
        (create_function(calls), {}, []),
        (create_function(calls), {"retry_failed": True}, failed_values),
        (create_function(calls, lambda x: False), {}, failed_values),
    ]:
        row_count = len(BlackBox(None, VARIABLES, n_ieq_constr=2, journal=path).history())
        history = run_with_journal(path, function, SDARO(40), 40, **options).problem.history()
        assert history["x"].tolist()[row_count:] == expected_values


def test_failures_are_retried_if_function_never_succeeded(tmp_path):
    with pytest.raises(EvaluationError, match="all failed"):
        run_with_journal(tmp_path / "j", create_function([], lambda x: True))
    assert run_with_journal(tmp_path / "j", create_function([])).X == run_with_journal(None, create_function([])).X


def test_incompatible_problem_or_file_raises_error_and_leaves_journal_unchanged(tmp_path):
    path = tmp_path / "j.sqlite"
    run_with_journal(path, create_function([]))
    original_bytes = path.read_bytes()
    for variables, n_constraints in (
        (VARIABLES | {"y": (0, 2)}, 2),
        ({"x": (0, 1)}, 2),
        (VARIABLES, 1),
    ):
        with pytest.raises(JournalError, match="was written for other"):
            BlackBox(lambda **_: 0, variables, n_ieq_constr=n_constraints, journal=path)
    assert path.read_bytes() == original_bytes
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {schema.FORMAT + 1}")
    with pytest.raises(JournalError, match="newer format"):
        run_with_journal(path, create_function([]))
    path.write_text("notes " * 100)
    with pytest.raises(JournalError, match="not a database"):
        run_with_journal(path, create_function([]))
    with pytest.raises(StudyError, match="not a database"):
        report(path)


@pytest.mark.parametrize("format_version", range(1, schema.FORMAT + 1))
def test_journal_of_any_format_is_read_and_reused(format_version, tmp_path):
    path = tmp_path / "j.sqlite"
    with closing(sqlite3.connect(path)) as db:
        db.executescript((Path(__file__).parent / "data" / f"journal_format_{format_version}.sql").read_text())
    original_bytes = path.read_bytes()
    calls = []
    problem = BlackBox(create_function(calls), VARIABLES, n_ieq_constr=2, journal=path)
    original_history = problem.history()
    assert original_history["F"].tolist() == pytest.approx([2.04, np.nan], nan_ok=True)
    assert path.read_bytes() == original_bytes  # reading does not upgrade the file
    F, G = problem.evaluate({"x": 0.5, "n": 2, "kind": None, "rate": 1.0})
    assert F.tolist() == [2.04]
    assert G.tolist() == [-0.1, -9]
    assert calls.count(0.5) == 1  # the verification
    assert len(problem.history(outdated=True)) == (1 if format_version > 3 else 0)
    pd.testing.assert_frame_equal(problem.history(), original_history)
    problem.remove(2)
    assert problem.history(withdrawn=True).index.tolist() == ([2, 3] if format_version > 2 else [2])


def test_extra_output_may_have_reserved_name():
    problem = BlackBox(lambda a: {"u": a, "_outputs": "folder"}, {"a": (0, 1)}, minimize="u")
    assert minimize(problem, Menagerie(), ("n_eval", 14), seed=SEED).F[0] < 0.05
    assert set(problem.history()["_outputs"]) == {"folder"}


def test_extra_array_output_keeps_dtype_and_shape(tmp_path):
    field = np.arange(6, dtype=np.float32).reshape(2, 3)
    for _ in range(2):  # the second run reads the array from the journal
        with BlackBox(lambda x: {"F": 0, "field": field}, [(0, 1)], journal=tmp_path / "j") as problem:
            result = minimize(problem, Menagerie(), ("n_eval", 2), seed=SEED)
        for array in (result.opt[0].get("field"), problem.history()["field"][1]):
            assert array.dtype == np.float32
            assert np.array_equal(array, field)


def test_journal_in_read_only_directory_is_readable(tmp_path, monkeypatch):
    problem = run_with_journal(tmp_path / "j", create_function([])).problem
    tmp_path.chmod(0o555)
    monkeypatch.setattr(os, "access", lambda path, mode: not mode & os.W_OK)  # root can write despite the mode
    original_mtime = tmp_path.stat().st_mtime_ns
    assert len(problem.history()) == 60
    assert tmp_path.stat().st_mtime_ns == original_mtime


def test_missing_or_corrupt_journal_raises_error(tmp_path):
    path = tmp_path / "j.sqlite"
    with pytest.raises(StudyError, match="no such file"):
        report(path)
    problem = run_with_journal(path, create_function([])).problem
    content = path.read_bytes()
    path.write_bytes(content[: 3 * 4096] + b"\xff" * (len(content) - 3 * 4096))
    for use_journal in (problem.history, lambda: run_with_journal(path, create_function([]))):
        with pytest.raises(JournalError, match=r"Cannot use .*j.sqlite: .*malformed"):
            use_journal()


def test_report_shows_best_design_active_constraints_and_failures(tmp_path):
    result = run_with_journal(tmp_path / "beam.sqlite", create_function([], lambda x: x > 0.7), budget=150)
    table = report(tmp_path / "beam.sqlite")
    page = (tmp_path / "beam-report.html").read_text()
    assert f"F = {result.F[0]:.7g}" in page
    assert "1+<b>" not in page
    assert re.findall(r">(G.) at most 0</td><td[^>]*>([a-z ]+)<", page) == [("G1", "binds"), ("G2", "has slack")]
    assert "The function returned None" in page
    csv_table = pd.read_csv(tmp_path / "beam-report.csv")
    assert len(table) == 150
    assert len(csv_table) == 150
    assert set(csv_table["note"].dropna()) == {"(text omitted)"}


def test_report_shows_pareto_front(tmp_path):
    with BlackBox(lambda x: [x[0], 1 - x[0] + x[1]], [(0, 1)] * 2, n_obj=2, journal=tmp_path / "j") as problem:
        result = minimize(problem, Menagerie(), ("n_eval", 60), seed=SEED)
        report(tmp_path / "j")
    assert f"The front has {len(result.F)} designs" in (tmp_path / "j-report.html").read_text()


@pytest.mark.parametrize("text", ["meshing 50%\r=1+2", 'a "b"\r\n=c', "\n=1+2"])
def test_line_break_in_option_does_not_split_row_of_report_csv(text, tmp_path):
    with BlackBox(lambda log: 0, {"log": [text, "other"]}, journal=tmp_path / "j") as problem:
        problem.evaluate([{"log": text}])
    report(tmp_path / "j")
    with open(tmp_path / "j-report.csv", newline="") as file:
        [row] = csv.DictReader(file)
    expected_cell = f"'{text}" if text.startswith("\n") else text
    assert row["log"] == expected_cell


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_lock_error_without_flock_names_lock_file_to_delete(tmp_path, monkeypatch):
    def raise_unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", raise_unsupported)
    lock_path = tmp_path / "j.lock"
    lock_path.write_text("12345\nanother-node\n")
    with pytest.raises(JournalError, match=f"without flock. Then delete {re.escape(str(lock_path))}"):
        run_with_journal(tmp_path / "j", create_function([]), budget=5)
    lock_path.unlink()
    assert len(run_with_journal(tmp_path / "j", create_function([]), budget=5).problem.history()) == 5
