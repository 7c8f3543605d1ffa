"""Compare the result of a run that is rebuilt from its journal with that of an uninterrupted run.

python benchmarks/experiments/rebuilt_runs.py
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from pymoo.optimize import minimize

import records
import trials
from bio_bench.analysis.pairwise import compute_median_results
from bio_bench.recorder import RunRecorder
from bio_bench.reporting.tables import print_markdown_row
from problems import list_problems
from pymoo_bio import Menagerie
from scores import format_score

UNINTERRUPTED_LABEL = "unbroken"

BUDGET_FRACTION_BY_LABEL = {"a quarter": 0.25, "half": 0.5, "three quarters": 0.75}
"""The fractions of the budget after which a run is interrupted."""


def get_budget(problem_name: str) -> int:
    return 2000 if problem_name.startswith("bbob") else 100


def run_once(problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    with tempfile.TemporaryDirectory() as directory:
        complete_journal_path = Path(directory, UNINTERRUPTED_LABEL)
        metrics_by_label = {UNINTERRUPTED_LABEL: _run_with_journal(problem_name, seed, complete_journal_path)}
        for label, fraction in BUDGET_FRACTION_BY_LABEL.items():
            journal_path = Path(directory, label)
            _copy_truncated_journal(complete_journal_path, journal_path, round(fraction * get_budget(problem_name)))
            metrics_by_label[label] = _run_with_journal(problem_name, seed, journal_path)
    return metrics_by_label


def _run_with_journal(problem_name: str, seed: int, journal_path: Path) -> trials.RunMetrics:
    """Run Menagerie to the end of the budget, from the evaluations at `journal_path` if there are any."""
    budget = get_budget(problem_name)
    recorder = RunRecorder(trials.create_problem(problem_name, seed), budget)
    adapter = trials.BlackBoxAdapter(recorder)
    with adapter.create_black_box(journal=journal_path) as black_box:
        # Evaluate the stored designs again, so that the recorder's result includes them.
        for design in black_box.history().iloc[:, : black_box.n_var].to_dict("records"):
            adapter.evaluate_design(design)
        minimize(black_box, Menagerie(), ("n_eval", budget), seed=seed, return_least_infeasible=True)
    return trials.compute_run_metrics(recorder)


def _copy_truncated_journal(source_path: Path, target_path: Path, evaluation_count: int) -> None:
    """Copy a journal as if its run had been killed after `evaluation_count` evaluations.

    The copy has a different worker count, so that the run is rebuilt from its evaluations instead of being replayed.
    """
    with closing(sqlite3.connect(source_path)) as source, closing(sqlite3.connect(target_path)) as target:
        source.backup(target)
        with target:
            target.execute("DELETE FROM evaluations WHERE number > ?", [evaluation_count])
            target.execute("UPDATE runs SET plan = json_set(plan, '$.workers', 2), ending = NULL")


def main() -> None:
    arguments = trials.parse_arguments(__doc__, list_problems("simulations") + list_problems("bbob"))
    trials.run_experiment("rebuilt", arguments.problems, arguments.runs, get_budget, run_once)
    runs = records.load_runs("rebuilt")
    suites = runs["problem"].str.split("/").str[0]
    print_markdown_row("Rebuilt at", *BUDGET_FRACTION_BY_LABEL)
    for suite, suite_runs in runs.groupby(suites):
        median_results = compute_median_results(suite_runs)
        scores = [format_score(median_results, label, UNINTERRUPTED_LABEL) for label in BUDGET_FRACTION_BY_LABEL]
        print_markdown_row(suite, *scores)


if __name__ == "__main__":
    main()
