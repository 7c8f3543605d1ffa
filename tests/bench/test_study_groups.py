"""Tests of study groups (several budgets, or mixed numbers of objectives) and of their ranking by win rate."""

import math
import time

import numpy as np
import pandas as pd
import pytest

from bio_bench import StudyError, compare, report
from bio_bench.analysis.hypervolume import add_hypervolume_scores
from bio_bench.analysis.pairwise import compute_median_results, count_wins_ties_losses, rank_by_win_rate
from bio_bench.analysis.statistics import analyze_study
from bio_bench.cli import main
from bio_bench.reporting.paper_tables import create_results_table
from bio_bench.reporting.study_group import compute_rankings_by_budget
from bio_bench.reporting.tables import BoldText
from bio_bench.specs.budgets import parse_budgets
from bio_bench.study_data import StudyData, StudySettings, serialize_array
from pymoo_bio.exceptions import InputWarning
from tests.helpers.common import SEED, RecordingProblem, shifted_sphere

MIXED_PROBLEMS = "engineering/spring,classic/f16,fronts/tnk"


@pytest.fixture(autouse=True)
def _disable_study_reports(monkeypatch):
    monkeypatch.setattr("bio_bench.commands.compare.write_report", lambda *_: None)


def select_results(runs):
    columns = ["problem", "algorithm", "run"]
    return runs.sort_values(columns, ignore_index=True)[[*columns, "seed", "n_eval", "f", "cv"]]


@pytest.mark.parametrize("problems", ["engineering/spring", "dtlz/dtlz2(n_obj=2)"])
def test_each_budget_equals_separate_study(problems):
    algorithms = "Random,SDARO,COBYQA" if "spring" in problems else "Random,SDARO"
    group_runs = compare(algorithms, problems, budget=[20, 60], runs=2, seed=SEED)
    for budget, runs in group_runs.groupby("budget"):
        expected_runs = compare(algorithms, problems, budget=budget, runs=2, seed=SEED)
        pd.testing.assert_frame_equal(select_results(runs), select_results(expected_runs))


@pytest.mark.parametrize(("name", "evaluations"), [("Random", [60]), ("SDARO", [60, 20])])
def test_only_budget_dependent_algorithm_runs_once_per_budget(name, evaluations):
    instances = []

    def create_problem():
        instances.append(RecordingProblem())
        return instances[-1]

    compare(name, create_problem, budget=[20, 60], runs=1)
    evaluation_counts = [len(problem.evaluated_points) for problem in instances if problem.batches]
    assert [count for count in evaluation_counts if count > 2] == evaluations  # excludes the smoke test


def test_crash_fails_only_budgets_that_include_it():
    class CrashingProblem(RecordingProblem):
        def _evaluate(self, X, out, *args, **kwargs):
            if len(self.batches) == 10:
                raise RuntimeError("crash")
            super()._evaluate(X, out)

    runs = compare("COBYQA", CrashingProblem, budget=[10, 11, 20], runs=1)
    assert runs["status"].tolist() == ["ok", "failed", "failed"]
    assert runs["seconds"][0] < runs["seconds"][2]


@pytest.mark.parametrize("change", [{"seed": 2}, {"dim": 3}])
def test_conflict_with_existing_study_creates_no_directory(tmp_path, change):
    arguments = {"algorithms": "Random", "problems": "classic/f1", "dim": 2, "runs": 1, "out": tmp_path}
    compare(budget=[10, 20], **arguments)
    for budget in (30, [5, 10]):
        with pytest.raises(StudyError, match="Nothing was changed"):
            compare(budget=budget, **arguments | change)
    assert {path.name for path in tmp_path.glob("at-*")} == {"at-10", "at-20"}


def test_suspicious_arguments_warn():
    with pytest.warns(InputWarning, match="can handle fronts/tnk"):
        compare("DE", "classic/f16,fronts/tnk", budget=10, runs=1)
    with pytest.warns(InputWarning, match="the one number 30100300"):
        assert parse_budgets("30,100,300") == [30_100_300]


def test_group_runs_supported_pairs_and_resumes_and_reports(tmp_path, capsys):
    command = [
        "compare",
        "--algorithms",
        "Random,LqCMA,NSGA2,SLSQP(runs=1,evaluations=10)",
        "--problems",
        MIXED_PROBLEMS,
    ]
    command += ["--budget", "10,", "20", "--runs", "2", "--jobs", "1", "--out", str(tmp_path), "--reference", "Random"]
    assert main(command) == 0
    output = capsys.readouterr().out
    runs = report(tmp_path)
    assert runs.groupby("algorithm").size().to_dict() == {"Random": 12, "LqCMA": 4, "NSGA2": 4, "SLSQP": 2}
    page = (tmp_path / "report.html").read_text()
    for text in ("At 10 evaluations", "At 20 evaluations", "Overhead (ms/suggestion)"):
        assert text in output
        assert text in page
    assert main(command) == 0
    pd.testing.assert_frame_equal(report(tmp_path), runs)
    assert len(compare("Random", "classic/f16", budget=30, runs=1, out=tmp_path)) == 1
    assert set(pd.read_csv(tmp_path / "tables" / "standings.csv")["budget"]) == {
        f"{n} evaluations" for n in (10, 20, 30)
    }


def test_invalid_group_raises_before_any_run(tmp_path):
    with pytest.raises(StudyError, match="NSGA2 cannot handle"):
        compare("Random,NSGA2", "classic/f16", budget=[10, 20], out=tmp_path)
    with pytest.raises(StudyError, match="limited to 5 evaluations"):
        compare("Random(evaluations=5)", "classic/f16", budget=[10, 20], out=tmp_path)
    assert not list(tmp_path.iterdir())
    compare("Random", "classic/f16", budget=10, runs=1, out=tmp_path)
    with pytest.raises(StudyError, match="another budget"):
        compare("Random", "classic/f16", budget=[10, 20], out=tmp_path)


def test_overhead_excludes_evaluation_time():
    def evaluate_slowly(X):
        deadline = time.process_time() + 0.2
        while time.process_time() < deadline:
            pass
        return shifted_sphere(X)

    (run,) = compare("Random", RecordingProblem(f=evaluate_slowly), budget=200, runs=1).itertuples()
    assert 0 < run.own_seconds < run.seconds - 0.4


def test_noisy_run_is_scored_by_hidden_noiseless_objective():
    class NoisyProblem(RecordingProblem):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            out.update(F=-shifted_sphere(X), F_without_noise=shifted_sphere(X)[:, None])

    instances = []

    def create_problem():
        instances.append(NoisyProblem())
        return instances[-1]

    (run,) = compare("DE", create_problem, budget=200, runs=1, seed=SEED).itertuples()
    noiseless_values = shifted_sphere(instances[-1].evaluated_points)
    assert run.f == noiseless_values.min()
    assert np.median(noiseless_values[-20:]) > 20  # the algorithm has minimized F, not F_without_noise


def test_pairwise_comparison_uses_median_run():
    results = {  # (f, cv) of three runs
        ("A", "better"): [(1, 0), (2, 0), (9, 5)],
        ("B", "better"): [(0, 0), (3, 0), (3, 0)],
        ("A", "tie"): [(1000.0001, 0)] * 3,
        ("B", "tie"): [(1000.0, 0)] * 3,
        ("A", "infeasible"): [(0, 0), (0, 2), (0, 2)],
        ("B", "infeasible"): [(5, 1), (5, 1), (5, 9)],
        ("A", "failing"): [(math.inf, 0), (math.nan, math.inf), (0, 0)],
        ("B", "failing"): [(5, 7)] * 3,
        ("A", "unpaired"): [(0, 0)] * 3,
    }
    rows = [(*key, *run, "", 1.0, 10) for key, sample in results.items() for run in sample]
    runs = pd.DataFrame(rows, columns=["algorithm", "problem", "f", "cv", "error", "own_seconds", "n_eval"])
    assert count_wins_ties_losses(compute_median_results(runs), "A", "B") == (1, 1, 2)
    table = rank_by_win_rate(runs, "A")
    assert table[["algorithm", "won", "problems", "ahead", "behind"]].iloc[0].tolist() == ["B", 2.5 / 4, 4, 1, 2]


@pytest.mark.parametrize(("margin", "expected"), [(0, (3, 1, 0)), (0.01, (1, 3, 0)), (0.5, (1, 3, 0))])
def test_difference_within_margin_is_symmetric_tie(margin, expected):
    results = {"near": (99.005, 100), "negative": (-100, -99.005), "far": (1, 3), "zero": (0, 1e-9)}
    rows = [(label, name, f, 0, "") for name, pair in results.items() for label, f in zip("AB", pair)]
    table = compute_median_results(pd.DataFrame(rows, columns=["algorithm", "problem", "f", "cv", "error"]))
    assert count_wins_ties_losses(table, "A", "B", margin) == expected
    assert count_wins_ties_losses(table, "B", "A", margin) == expected[::-1]


@pytest.mark.parametrize("optimum", [0, 3000, -1e9])
def test_win_rates_and_ranks_are_invariant_to_objective_offset(optimum):
    runs = pd.DataFrame({"algorithm": ["A", "B"], "problem": "p", "f": [optimum, optimum + 2e-3]})
    runs = runs.assign(cv=0.0, error="", own_seconds=1.0, n_eval=2)
    problems = pd.DataFrame({"n_obj": 1, "best_known": float(optimum), "budget": 2}, index=["p"])
    study = StudyData(StudySettings(0, 2), {}, pd.DataFrame(index=["A", "B"]), problems, runs)
    [table] = compute_rankings_by_budget([study], None, 0.01).values()
    assert table["won"].tolist() == [1, 0]
    analysis = analyze_study(study)
    assert analysis.ranking["mean_rank"].tolist() == [1, 2]
    assert [isinstance(cell, BoldText) for cell in create_results_table(analysis).iloc[0, 2:]] == [True, False]

    study.runs["f"] = [optimum, optimum * (1 + 2e-16)]
    assert compute_rankings_by_budget([study], None, 0).popitem()[1]["won"].tolist() == [0.5, 0.5]
    assert analyze_study(study).ranking["mean_rank"].tolist() == [1.5, 1.5]


def test_margin_applies_to_hypervolume_gap_to_known_front():
    def serialize_front(offset):
        return serialize_array([[1, 0 + offset, 1 + offset], [2, 1 + offset, 0 + offset]])

    runs = pd.DataFrame({"algorithm": ["A", "B"], "problem": "p", "front": [serialize_front(0), serialize_front(1e-3)]})
    runs = runs.assign(cv=0.0, error="", own_seconds=1.0, n_eval=2)
    problems = pd.DataFrame({"n_obj": 2, "known_front": [serialize_array(np.eye(2))], "budget": 2}, index=["p"])
    study = add_hypervolume_scores(StudyData(StudySettings(0, 2), {}, pd.DataFrame(), problems, runs))
    assert study.problems.loc["p", "best_known"] == pytest.approx(1 / 1.21)  # the unit square is not dominated
    assert compute_rankings_by_budget([study], None, 0.01).popitem()[1]["won"].tolist() == [1, 0]


def test_margin_applies_to_win_rates_of_group(tmp_path, capsys):
    def read_win_rates():
        return set(pd.read_csv(tmp_path / "tables" / "standings.csv")["won"])

    compare("Random,SDARO", "classic/f1", budget=[5, 6], runs=1, margin=0.9, seed=SEED, out=tmp_path)
    assert read_win_rates() == {0.5}  # five random points in 30 variables are never ten times as good as five others
    assert main(["report", str(tmp_path), "--margin", "0.00001"]) == 0
    assert read_win_rates() == {0, 1}
    assert "within 0.001% of each other" in capsys.readouterr().out


@pytest.mark.parametrize("limit_flag", ["--budget=5", "--iterations=1"])
def test_single_study_prints_win_rates_only_with_margin(limit_flag, tmp_path, capsys):
    command = ["compare", "--algorithms=ARO,SDARO", "--problems=classic/f1", limit_flag, "--runs=1", "--jobs=1"]
    assert main([*command, f"--out={tmp_path}"]) == 0
    assert "of each other" not in capsys.readouterr().out
    assert main(["report", str(tmp_path), "--margin=0.01"]) == 0
    assert "within 1% of each other" in capsys.readouterr().out


@pytest.mark.parametrize("margin", [-0.01, 1, math.nan, "1%", True])
def test_invalid_margin_raises_before_any_run(margin):
    problem = RecordingProblem()
    with pytest.raises(StudyError, match="for 1%"):
        compare("Random", problem, budget=[5, 6], margin=margin)
    assert not problem.batches
