"""Tests that a study reuses stored runs only if the user's problem and algorithm still reproduce them."""

import shutil

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.problems.functional import FunctionalProblem

from bio_bench import StudyError, compare, report
from bio_bench.cli import main
from pymoo_bio import ARO, BlackBox, Log, Mixture, Only, Permutation, Vector
from tests.bench.study_helpers import load_dump
from tests.helpers.common import SEED

DEFAULT_PARAMETERS = {
    "offset": 0.0,  # added to the cost everywhere
    "tail_offset": 0.0,  # added to the cost far from the optimum
    "optimum_offset": 0.0,  # added to the cost near the optimum
    "brass_offset": 1.0,  # added to the cost of one categorical option
    "constraint_bound": 2.0,
    "upper_bound": 5.0,
    "crossover_rate": 0.5,
}
PARAMETERS = {}
"""The global state that the problems and algorithms read. The tests change it to simulate an edit."""

EVALUATED_POINTS = []

USER_FILE_SOURCE = """
import os, pathlib
from pymoo.problems.functional import FunctionalProblem

SCALE = float(os.environ["SCALE"])
DATA_PATH = pathlib.Path(__file__).with_name("data.txt")
problem = FunctionalProblem(1, lambda x: SCALE * x[0] + float(DATA_PATH.read_text()), xl=0, xu=1)
"""


@pytest.fixture(autouse=True)
def reset_state(monkeypatch):
    PARAMETERS.update(DEFAULT_PARAMETERS)
    EVALUATED_POINTS.clear()
    monkeypatch.setattr("bio_bench.commands.compare.write_report", lambda *_: None)  # it is slow


@pytest.fixture
def run_study(tmp_path):
    """A function that runs or resumes the study in `tmp_path`, in which the problem has the label "p"."""

    def run(problem, algorithms="Random", **options):
        default_options = {"budget": 40, "runs": 2, "seed": SEED, "out": tmp_path}
        return compare(algorithms, {"p": problem}, **default_options | options)

    return run


def compute_cost(x):
    EVALUATED_POINTS.append(x)
    distance = abs(x - 1)
    cost = 3000 + distance**2 + PARAMETERS["offset"]
    if x > 4:
        cost += PARAMETERS["tail_offset"]
    if distance < 0.01:
        cost += PARAMETERS["optimum_offset"]
    return cost


def create_problem(n_obj=1):
    objectives = [lambda x: compute_cost(x[0]), lambda x: -x[0]][:n_obj]
    constraints = [lambda x: x[0] - PARAMETERS["constraint_bound"]]
    return FunctionalProblem(1, objectives, constraints, xl=0, xu=PARAMETERS["upper_bound"])


def create_black_box(**options):
    def simulate(x, metal):
        cost = compute_cost(x) + PARAMETERS.get(f"{metal}_offset", 0)
        return {"F": cost, "G": x - PARAMETERS["constraint_bound"]}

    metals = ["steel", "iron", "tin", "zinc", "lead", "gold", "brass"]
    return BlackBox(simulate, {"x": (0, PARAMETERS["upper_bound"]), "metal": metals}, n_ieq_constr=1, **options)


@pytest.mark.parametrize(
    "change", [{"offset": 2e-3}, {"constraint_bound": 2.5}, {"tail_offset": 1}, {"upper_bound": 6}], ids=str
)
@pytest.mark.parametrize("factory", [create_problem, create_black_box, lambda: create_problem(n_obj=2)])
def test_changed_problem_is_rejected_and_stored_runs_are_kept(run_study, tmp_path, factory, change):
    expected = run_study(factory)
    stored_bytes = (tmp_path / "study.sqlite").read_bytes()
    PARAMETERS.update(change)
    with pytest.raises(StudyError, match="problem p"):
        run_study(factory, runs=3)
    assert (tmp_path / "study.sqlite").read_bytes() == stored_bytes
    PARAMETERS.update(DEFAULT_PARAMETERS)
    assert run_study(factory).equals(expected)


def test_change_near_best_design_is_rejected(run_study):
    run_study(create_problem, "SLSQP")
    PARAMETERS["optimum_offset"] = -1
    with pytest.raises(StudyError, match="was 3000 and is now 2999"):
        run_study(create_problem, "SLSQP")


@pytest.mark.parametrize("wrap_problem", [lambda problem: problem, ConstraintsAsPenalty])
def test_verification_bypasses_journal(run_study, tmp_path, wrap_problem):
    def simulate(x):
        return {"F": compute_cost(x[0]), "G": -1}

    with BlackBox(simulate, [(0, 5)], n_ieq_constr=1, journal=tmp_path / "journal.sqlite") as problem:
        run_study(wrap_problem(problem), runs=1)
        PARAMETERS["tail_offset"] = 1
        with pytest.raises(StudyError, match="does not reproduce"):
            run_study(wrap_problem(problem), runs=1)
        assert len(problem.history()) <= 40 + 2  # the budget and the smoke test


def test_change_of_input_constraint_or_of_one_option_is_rejected(run_study):
    problem = create_black_box(allowed=lambda x, metal: x < 4.8)
    run_study(problem)
    with pytest.raises(StudyError, match="`allowed` accepts other designs"):
        run_study(create_black_box(allowed=lambda x, metal: x < 4.9))
    PARAMETERS["brass_offset"] = 2
    with pytest.raises(StudyError, match="does not reproduce"):
        run_study(problem)


def test_equivalent_problem_costs_only_verification_and_no_verify_costs_nothing(run_study):
    def compute_expanded_cost(x):
        EVALUATED_POINTS.append(x)
        return x[0] * x[0] - 2 * x[0] + 3001

    expected = run_study(create_problem)
    equivalent_problem = FunctionalProblem(1, compute_expanded_cost, [lambda x: x[0] - 2], xl=0, xu=5)
    EVALUATED_POINTS.clear()
    assert run_study(equivalent_problem).equals(expected)
    assert 1 <= len(EVALUATED_POINTS) <= 7

    EVALUATED_POINTS.clear()
    PARAMETERS["offset"] = 100
    assert run_study(create_problem, verify=False).equals(expected)
    assert not EVALUATED_POINTS


def test_verification_supports_every_variable_type(run_study):
    def simulate(rate, sizes, order, mixture, shape, depth=0.0):
        return rate + sizes.sum() + order.index("a") + mixture["water"] + depth + PARAMETERS["offset"]

    variables = {
        "rate": Log(1e-3, 1),
        "sizes": Vector(2, (0, 1)),
        "order": Permutation(["a", "b", "c"]),
        "mixture": Mixture({"water": (0, 1), "oil": (0, 1)}, 1),
        "shape": ["flat", "deep"],
        "depth": Only((0, 1), shape="deep"),
    }
    expected = run_study(BlackBox(simulate, variables))
    assert run_study(BlackBox(simulate, variables)).equals(expected)
    PARAMETERS["offset"] = 1e-3
    with pytest.raises(StudyError, match="does not reproduce"):
        run_study(BlackBox(simulate, variables))


@pytest.mark.parametrize("rng", [np.random, np.random.default_rng(SEED)], ids=["global", "private"])
def test_noisy_problem_is_compared_within_its_noise(run_study, rng):
    problem = FunctionalProblem(1, lambda x: compute_cost(x[0]) + 0.1 * rng.normal(), xl=0, xu=5)
    expected = run_study(lambda: problem)
    assert run_study(lambda: problem).equals(expected)
    PARAMETERS["offset"] = 2
    with pytest.raises(StudyError, match="does not reproduce"):
        run_study(lambda: problem)


def test_changed_data_file_or_environment_variable_is_rejected(tmp_path, monkeypatch, capsys):
    (tmp_path / "model.py").write_text(USER_FILE_SOURCE)
    command = f"compare --algorithms Random --problems {tmp_path}/model.py:problem --budget 5 --runs 1 --jobs 1".split()
    command += ["--out", str(tmp_path / "study")]
    for scale, data, expected_status in [("1", "0", 0), ("2", "0", 2), ("1", "7", 2), ("1", "0", 0)]:
        monkeypatch.setenv("SCALE", scale)
        (tmp_path / "data.txt").write_text(data)
        assert main(command) == expected_status
    assert "--no-verify" in capsys.readouterr().err
    monkeypatch.setenv("SCALE", "2")
    assert main([*command, "--no-verify"]) == 0


def test_change_during_study_is_rejected(run_study):
    def compute_drifting_cost(x):
        cost = compute_cost(x[0])
        return cost + 1 if len(EVALUATED_POINTS) > 60 else cost

    with pytest.raises(StudyError, match="changed during the study"):
        run_study(FunctionalProblem(1, compute_drifting_cost, xl=0, xu=5))


def test_new_budget_verifies_other_studies_of_group(run_study):
    run_study(create_problem, budget=[5, 6])
    PARAMETERS["offset"] = 1
    with pytest.raises(StudyError, match="does not reproduce"):
        run_study(create_problem, budget=7)


def test_failed_runs_are_repeated_after_their_error_is_corrected(run_study):
    def simulate(x):
        if x[0] > PARAMETERS["upper_bound"]:
            raise ArithmeticError
        return x[0]

    problem = FunctionalProblem(1, simulate, xl=0, xu=6)
    failed_runs = run_study(problem, budget=200)
    assert set(failed_runs["status"]) == {"failed"}
    assert run_study(problem, budget=200).equals(failed_runs)
    PARAMETERS["upper_bound"] = 6
    assert set(run_study(problem, budget=200)["status"]) == {"ok"}


def test_algorithm_that_reads_changed_global_is_rejected(run_study):
    def create_algorithm():
        return DE(pop_size=8, CR=PARAMETERS["crossover_rate"])

    expected = run_study(create_problem, {"custom": create_algorithm})
    EVALUATED_POINTS.clear()
    assert run_study(create_problem, {"custom": create_algorithm}).equals(expected)
    assert len(EVALUATED_POINTS) <= 7

    equivalent_algorithms = {"custom": lambda: DE(pop_size=8, CR=PARAMETERS["crossover_rate"])}
    assert run_study(create_problem, equivalent_algorithms).equals(expected)
    PARAMETERS["crossover_rate"] = 0.9
    with pytest.raises(StudyError, match="algorithm custom does not reproduce"):
        run_study(create_problem, equivalent_algorithms)


@pytest.mark.parametrize("change", [{}, {"offset": 2e-3}, {"upper_bound": 6}], ids=str)
@pytest.mark.parametrize("dump_filename", ["study_format_3_user_code.sql", "study_format_4.sql"])
def test_stored_study_of_user_code_resumes_unless_problem_has_changed(run_study, tmp_path, dump_filename, change):
    load_dump(tmp_path, dump_filename)
    stored_runs = report(tmp_path)
    algorithms = {"Random": "Random", "mine": ARO(pop_size=8)}  # the labels in the dumps
    PARAMETERS.update(change)
    if change:
        with pytest.raises(StudyError, match="problem p"):
            run_study(create_problem, algorithms, seed=1)
    else:
        extended_runs = run_study(create_problem, algorithms, seed=1, runs=2)
        assert len(extended_runs) == 4
        assert set(stored_runs["seconds"]) < set(extended_runs["seconds"])


def test_study_file_alone_contains_all_runs(run_study, tmp_path):
    expected = run_study(create_problem)
    copy_directory = tmp_path / "copy"
    copy_directory.mkdir()
    shutil.copy(tmp_path / "study.sqlite", copy_directory)
    assert report(copy_directory).equals(expected)
