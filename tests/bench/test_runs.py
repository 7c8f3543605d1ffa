"""Tests that every algorithm runs under the same conditions, and that invalid arguments are reported."""

import json
import subprocess
import sys
from functools import partial

import nevergrad as ng
import numpy as np
import pandas as pd
import pytest
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.nelder import NelderMead
from pymoo.core.problem import Problem

from bio_bench import StudyError, bias, compare
from bio_bench.baselines import BASELINES
from bio_bench.cli import main
from bio_bench.recorder import BudgetExhausted, RunRecorder
from bio_bench.study_data import compute_checkpoints
from tests.bench.study_helpers import compare_and_collect_problems
from tests.helpers.common import (
    SEED,
    ExitingAlgorithm,
    MixedVariableProblem,
    OutOfBoundsAlgorithm,
    RaisingAlgorithm,
    RecordingProblem,
    is_installed,
    linear_inequality,
    shifted_sphere,
    skip_unless_installed,
)

# test_surrogate_baselines.py tests these with smaller budgets.
SLOW_BASELINES = ("OptunaGP", "OptunaTPE", "NOMAD", "Egobox", "LqCMA", "BADS", "Ax")
SINGLE_OBJECTIVE_BASELINES = [
    name
    for name, baseline in BASELINES.items()
    if 1 in baseline.objective_counts
    and name not in SLOW_BASELINES
    and not baseline.needs_residuals
    and is_installed(*baseline.required_modules)
]
REPRESENTATIVE_ALGORITHMS = [
    "Menagerie",
    "SDARO",
    "DGTO+polish",
    "GWO",
    *SINGLE_OBJECTIVE_BASELINES,
    "ng:TwoPointsDE",
    "ng:SCDBO(pop_size=10)",
]

USER_PROBLEMS_SOURCE = """
from pymoo.core.problem import Problem
from helper import CENTRE

class Sphere(Problem):
    def __init__(self, n_var=2):
        super().__init__(n_var=n_var, xl=-5, xu=5)

    def _evaluate(self, x, out):
        out["F"] = ((x - CENTRE) ** 2).sum(axis=1)

instance = Sphere(3)
def create_problem():
    return Sphere(4)
"""
USER_ALGORITHMS_SOURCE = """
from pymoo.algorithms.soo.nonconvex.de import DE
from problems import Sphere  # the sibling module, not the project's package
small_de = DE(pop_size=4 * Sphere().n_var)
"""


def normalize_runs(runs):
    """Return `runs` in a canonical order, without the columns of durations."""
    runs = runs.drop(columns=["seconds", "own_seconds"])
    return runs.sort_values(["problem", "algorithm", "run"], ignore_index=True)


def parse_design(design_json):
    return np.array(list(json.loads(design_json).values()))


@pytest.mark.parametrize("algorithm", REPRESENTATIVE_ALGORITHMS)
@pytest.mark.parametrize("is_constrained", [False, True])
def test_run_uses_exact_budget_returns_best_point_and_is_reproducible(algorithm, is_constrained):
    create_problem = partial(RecordingProblem, g=linear_inequality if is_constrained else None)
    if is_constrained and algorithm in ("LSHADE", "LSRTDE"):
        with pytest.raises(StudyError, match="cannot handle the constraints"):
            compare(algorithm, create_problem)
        return

    runs, problems = compare_and_collect_problems(algorithm, create_problem, budget=73, runs=1, seed=SEED)
    run = runs.loc[0]
    X = problems[-1].evaluated_points
    X_feasible = X[X[:, 0] <= 0.2] if is_constrained else X
    assert len(X) == 73
    assert run["n_eval"] == 73
    assert run["f"] == shifted_sphere(X_feasible).min()
    assert run["cv"] == 0
    assert run["status"] == "ok"
    assert shifted_sphere(parse_design(run["design"])) == run["f"]

    _, problems = compare_and_collect_problems(algorithm, create_problem, budget=73, runs=1, seed=SEED)
    np.testing.assert_array_equal(problems[-1].evaluated_points, X)


def test_all_algorithms_respect_integer_mixed_and_fixed_variables():
    problems = {
        "integer": RecordingProblem(xl=-3, xu=3, vtype=int),
        "mixed": MixedVariableProblem(),
        "fixed": RecordingProblem(n_var=2, xl=[1, -4], xu=[1, 5]),
    }
    optima = {"integer": 0.5, "mixed": 1, "fixed": 0.25}
    runs = compare(REPRESENTATIVE_ALGORITHMS, problems, budget=65, runs=1)
    assert runs["error"].tolist() == [""] * len(runs)
    assert (runs["f"] >= runs["problem"].map(optima)).all()


@pytest.mark.parametrize("budget", [1, 7, 30, 55, 130])
def test_minionpy_baselines_support_budgets_of_few_generations(budget):
    runs = compare("LSHADE,LSRTDE", "classic/f1(n_var=1),classic/f1(n_var=4)", budget=budget, runs=3)
    assert set(runs["n_eval"]) == {budget}


def test_cmaes_restarts_and_finds_small_feasible_region():
    runs = compare("CMAES", "cec2006/g06", budget=4000, runs=2, seed=SEED)
    assert runs["n_eval"].tolist() == [4000, 4000]
    assert runs["f"].tolist() == pytest.approx([-6961.8139] * 2, abs=1)


def test_results_do_not_depend_on_jobs_order_or_other_algorithms():
    serial_runs = compare("ISRES,SDARO", "classic/f7,cec2006/g08", budget=450, runs=2)
    parallel_runs = compare("SDARO,Random,ISRES", "cec2006/g08,classic/f7", budget=450, runs=2, jobs=2)
    parallel_runs = parallel_runs[parallel_runs["algorithm"] != "Random"]
    pd.testing.assert_frame_equal(normalize_runs(serial_runs), normalize_runs(parallel_runs))
    assert serial_runs["seed"].is_unique


def test_trace_is_exact_at_checkpoints():
    recorder = RunRecorder(RecordingProblem(), 500)
    X = np.random.default_rng(0).uniform(-4, 5, (530, 3))
    with pytest.raises(BudgetExhausted):
        for batch in np.array_split(X, 9):
            recorder.evaluate(batch)
    running_minimum = np.minimum.accumulate(shifted_sphere(X))
    expected = running_minimum[compute_checkpoints(500) - 1].tolist()
    assert [entry.f for entry in recorder.get_padded_trace()] == expected


def test_checkpoint_count_is_bounded():
    assert len(compute_checkpoints(10**9)) <= 64


def test_result_excludes_points_outside_bounds():
    runs = compare(OutOfBoundsAlgorithm, RecordingProblem(xl=2.0), budget=10, runs=1)
    assert runs["f"][0] == shifted_sphere(np.full(3, 4.0))


def test_exception_is_recorded_and_study_continues():
    runs = compare([RaisingAlgorithm, "ARO"], RecordingProblem(), budget=60, runs=1)
    assert runs[["status", "error", "n_eval"]].to_numpy().tolist() == [
        ["failed", "RuntimeError: broken", 2],
        ["ok", "", 60],
    ]


def test_worker_death_is_recorded_and_study_continues():
    runs = compare(["ARO", ExitingAlgorithm, "GTO"], "classic/f1(n_var=3)", budget=60, runs=1, jobs=2)
    assert runs["status"].tolist() == ["ok", "failed", "ok"]
    assert "process died" in runs["error"][1]


def test_algorithm_may_be_instance_class_factory_or_nevergrad_optimizer():
    algorithms = {"instance": DE(pop_size=8), "class": NelderMead, "factory": lambda: DE(), "ng": ng.optimizers.PSO}
    assert compare(algorithms, "classic/f16", budget=40, runs=1)["n_eval"].tolist() == [40] * 4


def test_options_apply_to_algorithms_and_problems():
    algorithms = "sdaro(pop_size=9, constraint_handling=Epsilon(until=0.3))+polish,DE(F=0.7),ng:DE(popsize=9)"
    runs = compare(algorithms, "classic/f1(n_var=2),classic/f2,classic/f16", dim=4, budget=40, runs=1)
    assert runs["algorithm"][0].startswith("SDARO(constraint_handling=Epsilon(until=0.3,")
    assert [len(json.loads(design)) for design in runs["design"][::3]] == [2, 4, 2]
    assert (runs["status"] == "ok").all()


def test_user_files_in_working_directory_may_shadow_problems_package(tmp_path):
    # Windows editors write CRLF, with or without a byte order mark.
    (tmp_path / "problems.py").write_text(USER_PROBLEMS_SOURCE, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "helper.py").write_text("CENTRE = 1", encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "algorithms.py").write_text(USER_ALGORITHMS_SOURCE, encoding="utf-8", newline="\r\n")
    problems = "problems.py:Sphere,problems.py:instance,problems.py:create_problem,classic/f1"
    expression = f"compare('algorithms.py:small_de', {problems!r}, budget=50, runs=1, dim=5, jobs=2)"
    code = f"from bio_bench import compare; print({expression}.to_json())"
    runs = pd.DataFrame(json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)))
    designs = [parse_design(design) for design in runs["design"]]
    assert [len(x) for x in designs] == [5, 3, 4, 5]
    assert runs["f"].iloc[1] == pytest.approx(((designs[1] - 1) ** 2).sum())


def test_user_files_with_same_name_are_loaded_separately(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for directory_name, centre in (("near", 1), ("far", 100)):
        directory = tmp_path / directory_name
        directory.mkdir()
        (directory / "problems.py").write_text(USER_PROBLEMS_SOURCE)
        (directory / "helper.py").write_text(f"CENTRE = {centre}")
    runs = compare("Random", "near/problems.py:Sphere,far/problems.py:Sphere", budget=50, runs=1)
    f = runs.set_index("problem")["f"]
    assert f["near/problems.py:Sphere"] < 72
    assert f["far/problems.py:Sphere"] > 2 * 95**2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare --algorithms SDAROO", "Did you mean SDARO"),
        ("compare --algorithms SDARO(popsize=3)", "Did you mean 'pop_size'"),
        ("compare --algorithms GA(popsize=3)", "Did you mean 'pop_size'"),
        ("compare --algorithms GA(pop_size=0)", "at least 2"),
        ("compare --algorithms CMAES(sigma=0)", "above 0"),
        pytest.param(
            "compare --algorithms NOMAD(frame=-1)", "above 0 and at most 1", marks=skip_unless_installed("PyNomad")
        ),
        ("compare --algorithms SDARO(3)", "key=value"),
        ("compare --algorithms GA+polish", "+polish applies only to a Search"),
        ("compare --algorithms GA,ga", "more than once"),
        ("compare --algorithms ,", "at least one"),
        ("compare --algorithms ng:TwoPointDE", "TwoPointsDE"),
        ("compare --problems engineering/sprng", "engineering/spring"),
        ("compare --problems missing.py:x", "missing.py does not exist"),
        (f"compare --problems {__file__}:OutOfBoundAlgorithm", "OutOfBoundsAlgorithm"),
        (f"compare --problems {__file__}:OutOfBoundsAlgorithm", "not a pymoo Problem"),
        pytest.param("compare --problems cec2022 --dim 30", "(10, 20)", marks=skip_unless_installed("minionpy")),
        ("compare --shift 1", "takes --shift"),
        ("compare --budget 0", "budget must"),
        ("compare --runs -1", "runs must"),
        ("compare --seed -1", "seed must"),
        ("compare --jobs 0", "jobs"),
        ("compare --reference PSO", "reference must be one of the algorithms"),
        ("compare --tolerance nan", "tolerance must"),
        ("reproduce sdaro --table 9", "[1, 2, 3, 4, 5, 6, 7, 8]"),
        ("reproduce aro", "sdaro"),
        ("bias --problems classic/f8(shift=1)", "without a shift"),
    ],
)
def test_invalid_argument_is_reported_before_anything_is_written(arguments, message, tmp_path, capsys):
    assert main([*arguments.split(), "--out", str(tmp_path / "study")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_unbounded_problem_raises():
    with pytest.raises(StudyError, match="must set both bounds"):
        compare("GA", Problem(n_var=2))


def test_list_command_prints_algorithms_and_problems(capsys):
    assert main(["list"]) == 0
    printed_words = set(capsys.readouterr().out.split())
    assert {"ADMAFSA", "LSRTDE", "cec2006/g24", "bbob/f24", "engineering/gear_train"} <= printed_words


def test_bias_is_geometric_mean_of_floored_median_ratios(tmp_path):
    table = bias("GTO", "classic/f1,classic/f9", budget=900, runs=3, dim=4, seed=SEED, out=tmp_path)
    table = table.set_index("algorithm")
    runs = pd.read_csv(tmp_path / "runs.csv")
    medians = runs[runs["algorithm"] == "GTO"].groupby("problem")["f"].median().clip(lower=1e-8)
    ratios = [medians[f"{name} shifted"] / medians[name] for name in ("classic/f1", "classic/f9")]
    assert table.loc["GTO", "bias"] == pytest.approx(np.sqrt(np.prod(ratios)))
    assert table.loc["GTO", "biased"]
    assert list(table.index) == ["GTO", "DE", "CMAES"]
    assert (tmp_path / "figures" / "bias.svg").stat().st_size
