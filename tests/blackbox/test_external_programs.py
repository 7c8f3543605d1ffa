"""Tests of the support for external programs: a working directory for each call, and watched files."""

import os
import pickle
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pymoo.optimize import minimize

from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.blackbox.report.formatting import UNVERIFIED_RESULT_WARNING
from pymoo_bio.exceptions import OutdatedResultsError, OutdatedResultsWarning
from tests.helpers.common import SEED

VARIABLES = {"x": (0, 1)}


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_solver(x, folder):
    """Write `x` into the empty working directory. Crash at 0.125, and raise an exception above 0.8."""
    assert folder.is_absolute()
    assert not os.listdir(folder)
    (folder / "x").write_text(repr(x))
    if x == 0.125:
        os._exit(1)
    if x > 0.8:
        raise RuntimeError
    return (x - 0.3) ** 2


@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")
@pytest.mark.parametrize("mode", ["serial", "processes", "asynchronous"])
def test_history_and_report_name_working_directories(mode):
    with ThreadPoolExecutor(3) as thread_pool:
        workers = {"serial": 1, "processes": 2, "asynchronous": thread_pool}[mode]
        with BlackBox(run_solver, VARIABLES, folder="runs", workers=workers) as problem:
            failing_points = [{"x": 0.9}, {"x": 0.125 if mode == "processes" else 0.95}]
            algorithm = Menagerie(sampling=failing_points, asynchronous=mode == "asynchronous")
            minimize(problem, algorithm, ("n_eval", 12), seed=SEED)
    history = problem.history()
    assert history["folder"].is_unique
    assert [float(Path(directory, "x").read_text()) for directory in history["folder"]] == history["x"].tolist()
    assert history["failure"].ne("").sum() >= 2
    assert sorted(history["folder"]) == [f"runs/{number:04}" for number in range(1, 13)]
    assert f"Its files are in {problem.best()['folder'].item()}." in problem.report()


def test_directory_numbers_are_not_reused_and_existing_files_are_kept():
    def evaluate_in_new_problem(x):
        with BlackBox(run_solver, VARIABLES, folder="runs", journal="journal.sqlite", verify=False) as problem:
            problem.evaluate({"x": x})
        return problem

    def get_last_directory(problem):
        return problem.history()["folder"].iloc[-1]

    Path("runs/0002").mkdir(parents=True)  # left by a killed run
    Path("runs/7").write_text("user data")
    assert get_last_directory(evaluate_in_new_problem(0.1)) == "runs/0008"
    assert Path("runs/7").read_text() == "user data"
    evaluate_in_new_problem(0.2).remove(2)
    shutil.rmtree("runs")
    assert get_last_directory(evaluate_in_new_problem(0.3)) == "runs/0010"
    assert get_last_directory(evaluate_in_new_problem(0.3)) == "runs/0010"  # the stored result is reused
    assert os.listdir("runs") == ["0010"]


def test_problems_with_same_parent_directory_get_distinct_directories():
    original = BlackBox(lambda x, folder: run_solver(x[0].item(), folder), [(0, 1)], folder="runs")
    problems = [original, pickle.loads(pickle.dumps(original)), BlackBox(original.function, [(0, 1)], folder="runs")]
    for index, problem in enumerate(problems * 2):
        problem.evaluate([[index / 10]])
    assert len(os.listdir("runs")) == 6
    for problem in problems:
        assert problem.history()["failure"].eq("").all()


def scale_by_template(x):
    return float(Path("model/template.cir").read_text()) * x


@pytest.fixture
def template_path():
    path = Path("model/template.cir")
    path.parent.mkdir()
    path.write_text("300")
    return path


@pytest.mark.parametrize("watch", [["model/template.cir"], "model"])
def test_edit_of_watched_file_outdates_stored_results(template_path, watch):
    def run_optimization():
        with BlackBox(scale_by_template, VARIABLES, journal="journal.sqlite", watch=watch) as problem:
            minimize(problem, Menagerie(), ("n_eval", 4), seed=SEED)
        return problem

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run_optimization()
        template_path.write_text("300")  # the same contents
        Path("model/.template.cir.swp").write_text("an editor's hidden swap file")
        problem = run_optimization()
        assert UNVERIFIED_RESULT_WARNING not in problem.report()
    template_path.write_text("065")  # other contents of the same size
    assert UNVERIFIED_RESULT_WARNING in problem.report()
    with pytest.raises(OutdatedResultsError, match="verify_results"):
        problem.best()
    with pytest.warns(OutdatedResultsWarning, match="so 4 stored"):
        history = run_optimization().history()
    assert history["F"].equals(65 * history["x"])


@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.OutdatedResultsWarning")
def test_evaluate_calls_function_again_after_edit_of_watched_file(template_path):
    problem = BlackBox(scale_by_template, VARIABLES, watch=[template_path])
    assert problem.evaluate({"x": 1.0}) == 300
    template_path.write_text("65")
    assert problem.evaluate({"x": 1.0}) == 65


@pytest.mark.parametrize("mode", ["serial", "batches", "asynchronous"])
def test_edit_of_watched_file_stops_run_with_finished_calls_stored(template_path, mode):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) >= 6:
            template_path.write_text("7")
        return x

    with ThreadPoolExecutor(3) as thread_pool:
        problem = BlackBox(simulate, VARIABLES, watch=template_path, workers=1 if mode == "serial" else thread_pool)
        with pytest.raises(OutdatedResultsError, match=r"template\.cir has changed"):
            minimize(problem, Menagerie(asynchronous=mode == "asynchronous"), ("n_eval", 40), seed=SEED)
    assert 6 <= len(calls) < 20
    assert sorted(problem.history()["x"]) == sorted(calls)


@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.OutdatedResultsWarning")
def test_result_from_reverted_edit_becomes_outdated(template_path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 6:
            template_path.write_text("7")
        return scale_by_template(1 + x)

    problem = BlackBox(simulate, VARIABLES, journal="journal.sqlite", watch=template_path)
    with pytest.raises(OutdatedResultsError, match="has changed"):
        minimize(problem, Menagerie(), ("n_eval", 8), seed=SEED)
    template_path.write_text("300")
    assert minimize(problem, Menagerie(), ("n_eval", 8), seed=SEED).F[0] >= 300
    assert problem.history(outdated=True).index.tolist() == [6]


def test_watch_follows_symlinks_and_detects_swapped_file_contents(template_path):
    Path("library").mkdir()
    Path("library/a").write_text("a")
    Path("library/b").write_text("b")
    Path("model/library").symlink_to("../library")
    Path("model/loop").symlink_to(".")
    problems = [BlackBox(scale_by_template, VARIABLES, watch=watch) for watch in ("model", ["library/a", "library/b"])]
    for problem in problems:
        problem.evaluate({"x": 1.0})
    Path("library/a").write_text("b")
    Path("library/b").write_text("a")
    for problem in problems:
        assert UNVERIFIED_RESULT_WARNING in problem.report()


def test_watch_detects_change_at_end_of_large_executable_on_path(monkeypatch, template_path):
    executable = Path("model/solver.exe")
    executable.write_bytes(bytes(2**21))
    executable.chmod(0o755)
    monkeypatch.setenv("PATH", str(executable.parent.absolute()))
    problem = BlackBox(scale_by_template, VARIABLES, watch=["solver.exe"])
    problem.evaluate({"x": 1.0})
    executable.write_bytes(bytes(2**21) + b"patch")
    assert UNVERIFIED_RESULT_WARNING in problem.report()


@pytest.mark.parametrize(
    ("function", "variables", "options", "expected_message"),
    [
        (scale_by_template, VARIABLES, {"folder": "runs"}, "would be called with the keywords x, folder"),
        (run_solver, VARIABLES | {"folder": ["a", "b"]}, {"folder": "runs"}, "Rename that variable"),
        (run_solver, VARIABLES, {"folder": "model/template.cir/runs"}, "which is a file"),
        (run_solver, VARIABLES, {}, 'pass folder="runs" to BlackBox'),
        (run_solver, VARIABLES, {"folder": True}, "folder must be a path"),
        (scale_by_template, VARIABLES, {"watch": ["template.cir"]}, "no such program"),
        (scale_by_template, VARIABLES, {"watch": [3]}, "list of paths"),
        (run_solver, VARIABLES, {"watch": ["."], "folder": "runs"}, "changes with each call"),
    ],
)
def test_invalid_argument_raises_before_directory_is_created(
    template_path, function, variables, options, expected_message
):
    with pytest.raises((TypeError, ValueError), match=expected_message):
        BlackBox(function, variables, **options)
    assert not Path("runs").exists()
