"""Tests the parsing of arguments, and the reporting of errors in a user's files."""

from typing import NamedTuple

import pytest

from bio_bench import StudyError, compare
from bio_bench.cli import main
from problems import get_problem
from pymoo_bio import SDARO
from pymoo_bio.exceptions import PymooBioError
from tests.helpers.common import CUSTOM_SEARCH_SOURCE, SEED, RecordingProblem, shifted_sphere

PROBLEM_SOURCE = """from pymoo.core.problem import Problem

class Sphere(Problem):
    def __init__(self):
        super().__init__(n_var=2, xl=-5, xu=5)

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = (x**2).sum(axis=1)
"""

BLACK_BOX_SOURCE = """from pymoo_bio import BlackBox

def f(x):
    return x[0]

Sphere = BlackBox(f, [(0, 1)], workers=2)
"""


class CommandResult(NamedTuple):
    exit_status: int
    output: str


@pytest.fixture
def run_command(tmp_path, monkeypatch, capsys):
    """A function that writes `source` to model.py, and runs `bio-bench compare` on its problem `Sphere`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bio_bench.commands.compare.write_report", lambda *_: None)

    def run(source, *extra_arguments):
        (tmp_path / "model.py").write_text(source)
        command = "compare --problems model.py:Sphere --algorithms Random --budget 200 --runs 2 --jobs 1 --out study"
        exit_status = main([*command.split(), *extra_arguments])
        return CommandResult(exit_status, "".join(capsys.readouterr()))

    return run


def test_study_error_is_a_project_error_and_a_value_error():
    assert issubclass(StudyError, PymooBioError)
    assert issubclass(StudyError, ValueError)


@pytest.mark.parametrize(
    ("budget", "expected_n_eval"),
    [("1e3", 1000), ("1k", 1000), ("1,000", 1000), ("1.5K", 1500), (1e3, 1000), ("100D", 300), ("1%", 1000)],
)
def test_budget_notation_gives_expected_evaluation_count(budget, expected_n_eval):
    assert compare("Random", "cec2020rw/rc17", budget=budget, runs=1)["n_eval"][0] == expected_n_eval


@pytest.mark.parametrize(
    ("budget", "message"),
    [("1.000", "is ambiguous"), ("10%", "no official budget"), ("lots", "budget must be a number")],
)
def test_invalid_budget_raises(budget, message):
    with pytest.raises(StudyError, match=message):
        compare("Random", "classic/f1", budget=budget)


def test_greek_epsilon_and_problem_range_are_parsed():
    runs = compare("εCDOA", "classic/f9-f11", budget=5, runs=1)
    assert runs["problem"].tolist() == ["classic/f9", "classic/f10", "classic/f11"]
    assert set(runs["algorithm"]) == {"EpsilonCDOA"}


def test_algorithm_list_may_span_several_arguments(run_command):
    result = run_command(PROBLEM_SOURCE, "--algorithms", "SDARO,", "DE")
    assert result.exit_status == 0
    assert "SDARO" in result.output
    assert "DE" in result.output


@pytest.mark.parametrize(
    "flag", ["--runs=1000000000", "--algorithms=SDARO(pop_size=1000000000)", "--dim=1000000000", "--budget=1e30"]
)
def test_command_rejects_excessive_size(flag, capsys):
    assert main(["compare", "--problems", "classic/f1", flag]) == 2
    assert "00,000" in capsys.readouterr().err


def test_library_rejects_excessive_size():
    with pytest.raises(ValueError, match=r"100,?000"):
        SDARO(pop_size=10**9)
    with pytest.raises(ValueError, match=r"100,?000"):
        get_problem("classic/f1", n_var=10**9)


def test_name_error_is_reported_with_its_line_and_corrected_file_runs(run_command):
    result = run_command(PROBLEM_SOURCE.replace("(x**2)", "(y**2)"))
    assert result.exit_status == 2
    assert "NameError" in result.output
    assert "model.py" in result.output
    assert "line 8" in result.output
    assert run_command(PROBLEM_SOURCE).exit_status == 0


def test_unset_objective_is_reported(run_command):
    result = run_command(PROBLEM_SOURCE.replace('out["F"]', 'out["f"]'))
    assert result.exit_status == 2
    assert 'out["F"]' in result.output


def test_intermittent_failure_suggests_blackbox_and_corrected_file_runs(run_command):
    failing_source = PROBLEM_SOURCE.replace(
        "        out[", "        assert x[:, 0].max() < 4.8, 'no mesh'\n        out["
    )
    result = run_command(failing_source)
    assert result.exit_status != 0
    assert "BlackBox" in result.output
    assert "no mesh" in result.output
    assert run_command(PROBLEM_SOURCE).exit_status == 0


def test_objective_function_as_problem_suggests_blackbox():
    with pytest.raises(StudyError, match="BlackBox"):
        compare("Random", shifted_sphere)


def test_custom_search_supports_options_polish_and_workers(tmp_path):
    (tmp_path / "moths.py").write_text(CUSTOM_SEARCH_SOURCE)
    moths = f"{tmp_path / 'moths.py'}:Moths"
    algorithms = f"{moths},{moths}(flutter=0.5),{moths}+polish"
    runs = compare(algorithms, RecordingProblem(), budget=200, runs=1, seed=SEED, jobs=2)
    assert runs["error"].tolist() == [""] * 3
    assert runs["f"].is_unique
    assert runs["f"][2] < 1e-10 < runs["f"][0]


def test_blackbox_from_file_runs_in_its_worker_processes(run_command):
    assert run_command(BLACK_BOX_SOURCE, "--budget", "5", "--runs", "1").exit_status == 0
