"""Tests stored studies: resuming, extending, conflicts, older formats, and running on a cluster."""

import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, nullcontext

import pandas as pd
import pytest
from pymoo.problems.functional import FunctionalProblem

from bio_bench import StudyError, compare, report
from bio_bench.runner.migrations import FORMAT
from tests.bench.study_helpers import load_dump
from tests.helpers.common import RecordingProblem, find_non_loopback_listeners, wait_until

DURATION_COLUMNS = ["seconds", "own_seconds"]

# If SYNC_DIRECTORY is set, every batch after the twelfth blocks until a file "resume" exists in that directory.
PROBLEM_SOURCE = """
import os, pathlib, time
from pymoo.core.problem import Problem
from helper import CENTRE

class BlockingSphere(Problem):
    def __init__(self):
        super().__init__(n_var=2, xl=-5, xu=5)

    def _evaluate(self, x, out):
        if "SYNC_DIRECTORY" in os.environ:
            sync_directory = pathlib.Path(os.environ["SYNC_DIRECTORY"])
            with open(sync_directory / "batches", "a") as counter_file:
                counter_file.write(".")
            should_block = (sync_directory / "batches").stat().st_size > 12
            while should_block and not (sync_directory / "resume").exists():
                time.sleep(0.01)
        out["F"] = ((x - CENTRE) ** 2).sum(axis=1)
"""


@pytest.fixture
def problem(tmp_path):
    """The specification of a problem in a user's file, which imports a sibling module."""
    source_directory = tmp_path / "code"
    source_directory.mkdir()
    (source_directory / "problems.py").write_text(PROBLEM_SOURCE)
    (source_directory / "helper.py").write_text("CENTRE = 1")
    return f"{source_directory / 'problems.py'}:BlockingSphere"


@pytest.fixture
def skip_figure_rendering(monkeypatch):
    """Rendering the figures of a report takes longer than these studies."""
    monkeypatch.setattr("pymoo_bio._utils.plotting.render_inline_svg", lambda *_: "")


@pytest.fixture
def format_1_directory(tmp_path):
    load_dump(tmp_path, "study_format_1.sql")
    return tmp_path


def build_command(problem, output_directory, *extra_arguments):
    """Return the command line of a study with 16 runs."""
    arguments = f"compare --algorithms ARO,Random --budget 100 --runs 8 --jobs 1 --out {output_directory}"
    return [sys.executable, "-m", "bio_bench", *arguments.split(), "--problems", problem, *extra_arguments]


def execute_sql(directory, statement):
    with closing(sqlite3.connect(directory / "study.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def count_stored_runs(directory):
    if not (directory / "study.sqlite").exists():
        return 0
    return len(execute_sql(directory, "SELECT 1 FROM runs"))


def wait_for_runs(directory, run_count):
    def has_enough_runs():
        try:
            return count_stored_runs(directory) >= run_count
        except sqlite3.OperationalError:  # the tables do not exist yet
            return False

    wait_until(has_enough_runs)


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*.*")}


def select_rows(table, columns):
    return list(table[columns].itertuples(index=False, name=None))


def assert_equals_uninterrupted_study(problem, directory):
    expected = compare("ARO,Random", problem, budget=100, runs=8).drop(columns=DURATION_COLUMNS)
    actual = pd.read_csv(directory / "runs.csv", keep_default_na=False, converters={"f": float, "cv": float})
    assert actual.drop(columns=DURATION_COLUMNS).to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize(("signal_name", "jobs", "expected_status"), [("SIGKILL", "1", -9), ("SIGINT", "2", 130)])
@pytest.mark.usefixtures("skip_figure_rendering")
def test_study_locks_its_directory_and_resumes_after_signal(problem, tmp_path, signal_name, jobs, expected_status):
    output_directory = tmp_path / "study"
    with subprocess.Popen(
        build_command(problem, output_directory, "--jobs", jobs),
        env=os.environ | {"SYNC_DIRECTORY": str(tmp_path)},
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits SIG_IGN
    ) as process:
        wait_for_runs(output_directory, 2)
        with pytest.raises(StudyError, match="already writing"):
            compare("ARO", problem, budget=100, out=output_directory)
        os.killpg(process.pid, getattr(signal, signal_name))
        _, stderr = process.communicate()
        assert b"Traceback" not in stderr
    assert process.returncode == expected_status

    rows_before = execute_sql(output_directory, "SELECT * FROM runs")
    assert len(rows_before) < 16
    compare("ARO,Random", problem, budget=100, runs=8, out=output_directory)
    rows_after = execute_sql(output_directory, "SELECT * FROM runs")
    assert set(rows_before) < set(rows_after)  # the rows include durations, so no run was repeated
    assert_equals_uninterrupted_study(problem, output_directory)


def test_cluster_runs_user_file_and_recovers_from_killed_worker(problem, tmp_path):
    distributed = pytest.importorskip("distributed")
    output_directory = tmp_path / "study"
    source_directory = tmp_path / "code"
    moved_source_directory = tmp_path / "moved"
    scheduler_file = str(tmp_path / "scheduler.json")
    processes = []

    def count_tasks(dask_scheduler):
        return len(dask_scheduler.tasks)

    def start_process(command, **options):
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    def start_dask(*arguments):
        options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        options += ["--scheduler-file", scheduler_file]
        environment = os.environ | {"SYNC_DIRECTORY": str(tmp_path)}
        return start_process([sys.executable, "-m", "dask", *arguments, *options], env=environment, cwd=tmp_path)

    try:
        start_dask("scheduler", "--port", "0")
        with distributed.Client(scheduler_file=scheduler_file, timeout=60) as client:
            command = build_command(problem, output_directory, "--scheduler", client.scheduler.address)
            study_process = start_process(command)
            wait_until(lambda: client.run_on_scheduler(count_tasks))
            source_directory.rename(moved_source_directory)  # the workers must not need the user's directory
            workers = [start_dask("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
            client.wait_for_workers(2, timeout=60)
        wait_for_runs(output_directory, 2)
        workers[0].kill()
        assert count_stored_runs(output_directory) < 16
        assert not find_non_loopback_listeners()
        (tmp_path / "resume").touch()
        assert study_process.wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    moved_source_directory.rename(source_directory)
    assert_equals_uninterrupted_study(problem, output_directory)


@pytest.mark.usefixtures("skip_figure_rendering")
def test_study_accepts_new_runs_and_algorithms_and_rejects_other_changes(problem, tmp_path):
    output_directory = tmp_path / "study"
    problem_path = tmp_path / "code" / "problems.py"
    options = {
        "algorithms": "ARO",
        "problems": [problem, "classic/f1"],
        "budget": 60,
        "runs": 1,
        "out": output_directory,
    }
    compare(**options)
    problem_path.write_text(PROBLEM_SOURCE + "\n# a comment\ndef get_unrelated_value():\n    return 1\n")
    assert len(compare(**options | {"algorithms": "GTO,ARO", "runs": 2})) == 8

    expected_files = read_files(output_directory)
    changed_options_by_name = {
        "budget": {"budget": 61},
        "seed": {"seed": 2},
        "problem classic/f1": {"shift": 1},
        "algorithm ARO": {"algorithms": {"new": "DBO", "ARO": "DBO"}},
    }
    for name, changed_options in changed_options_by_name.items():
        with pytest.raises(StudyError, match=f"has a different.* {name}"):
            compare(**options | changed_options)
    changed_sources = {
        problem_path: PROBLEM_SOURCE.replace("** 2", "** 4"),
        problem_path.with_name("helper.py"): "CENTRE = 2",
    }
    for path, changed_source in changed_sources.items():
        original_source = path.read_text()
        path.write_text(changed_source)
        with pytest.raises(StudyError, match="problem BlockingSphere"):
            compare(**options)
        path.write_text(original_source)
    assert read_files(output_directory) == expected_files


@pytest.mark.usefixtures("skip_figure_rendering")
def test_study_accepts_equivalent_problem_object_and_rejects_different_one(tmp_path):
    def create_problem(objective):
        return FunctionalProblem(2, objective, xl=0, xu=1)

    def run_study(problem):
        compare("Random", {"p": problem}, budget=5, runs=1, out=tmp_path)

    run_study(create_problem(lambda x: x[0] + 1))
    run_study(create_problem(lambda x: x[0] + 1))
    for different_problem in (create_problem(lambda x: x[0] + 2), RecordingProblem()):
        with pytest.raises(StudyError, match=r"does not reproduce|different definition"):
            run_study(different_problem)


def test_format_1_study_is_reported_completely_and_resumes(format_1_directory):
    expected = execute_sql(format_1_directory, "SELECT algorithm, f, design FROM runs ORDER BY algorithm DESC, run")
    assert select_rows(report(format_1_directory), ["algorithm", "f", "design"]) == expected
    assert len(compare("SDARO,Random", "engineering/spring", budget=20, runs=3, out=format_1_directory)) == 6


def test_newer_foreign_or_missing_study_file_raises(format_1_directory):
    study_path = format_1_directory / "study.sqlite"
    execute_sql(format_1_directory, f"PRAGMA user_version = {FORMAT + 1}")
    with pytest.raises(StudyError, match="newer format"):
        report(format_1_directory)
    with pytest.raises(StudyError, match="newer format"):
        compare("Random", out=format_1_directory)

    study_path.write_text("notes " * 100)
    with pytest.raises(StudyError, match="not a database"):
        compare("Random", out=format_1_directory)

    study_path.rename(format_1_directory / "runs.csv")
    with pytest.raises(StudyError, match="would be overwritten"):
        compare("Random", out=format_1_directory)
    with pytest.raises(StudyError, match="contains no study"):
        report(format_1_directory)


@pytest.mark.usefixtures("skip_figure_rendering")
def test_report_does_not_modify_file_of_older_format(format_1_directory):
    study_path = format_1_directory / "study.sqlite"
    expected_bytes = study_path.read_bytes()
    report(format_1_directory)
    assert study_path.read_bytes() == expected_bytes


@pytest.mark.parametrize("name", ["AFSA", "ng:CMA", "Menagerie", "COBYQA", "NOMAD", "DE"])
@pytest.mark.usefixtures("skip_figure_rendering")
def test_study_rejects_new_runs_of_revised_algorithm(format_1_directory, name):
    directory = format_1_directory
    execute_sql(directory, f"UPDATE algorithms SET label = '{name}', definition = '{name}' WHERE label = 'SDARO'")
    execute_sql(directory, f"UPDATE runs SET algorithm = '{name}' WHERE algorithm = 'SDARO'")
    options = {"problems": "engineering/spring", "budget": 20, "out": directory}
    with pytest.raises(StudyError, match=r"before a revision.*Omit it"):
        compare(name, runs=3, **options)
    compare("GTO", runs=2, **options)
    assert report(directory)["algorithm"].value_counts().to_dict() == {name: 2, "Random": 2, "GTO": 2}


@pytest.mark.parametrize(
    ("name", "problem", "budget", "is_affected"),
    [
        ("CMAES", "engineering/spring", 20, False),
        ("CMAES", "engineering/gear_train", 20, True),
        ("PSO", "classic/f16", 1000, False),
        ("PSO", "classic/f16", 999, True),
        ("LSHADE", "classic/f1(n_var=6)", 4320, False),
        ("LSHADE", "classic/f1(n_var=6)", 4300, True),
    ],
)
@pytest.mark.usefixtures("skip_figure_rendering")
def test_revision_rejects_new_runs_only_if_it_affects_stored_runs(tmp_path, name, problem, budget, is_affected):
    compare(name, problem, budget=budget, runs=1, out=tmp_path)
    execute_sql(tmp_path, "UPDATE algorithms SET revision = 0")
    expectation = pytest.raises(StudyError, match="before a revision") if is_affected else nullcontext()
    with expectation:
        assert len(compare(name, problem, budget=budget, runs=2, out=tmp_path)) == 2


def test_format_2_study_is_reported_completely_and_resumes(tmp_path):
    load_dump(tmp_path, "study_format_2.sql")
    stored_runs = report(tmp_path)
    assert len(stored_runs) == 2
    assert stored_runs["hypervolume"].max() > 0
    with pytest.raises(StudyError, match="Menagerie has changed"):
        compare("Menagerie,Random", "fronts/kursawe", budget="10D", runs=2, out=tmp_path)
    compare("Random", "fronts/kursawe", budget="10D", runs=2, out=tmp_path)
    extended_runs = report(tmp_path)
    assert extended_runs["own_seconds"].notna().tolist() == [False, False, True]
    assert extended_runs["seed"][:2].tolist() == stored_runs["seed"].tolist()


@pytest.mark.usefixtures("skip_figure_rendering")
def test_format_3_study_is_reported_completely_and_resumes(tmp_path):
    load_dump(tmp_path, "study_format_3.sql")
    expected = execute_sql(tmp_path, "SELECT f, own_seconds FROM runs")
    assert select_rows(report(tmp_path), ["f", "own_seconds"]) == expected
    assert len(compare("Random", "engineering/spring", budget=10, runs=2, out=tmp_path)) == 2
