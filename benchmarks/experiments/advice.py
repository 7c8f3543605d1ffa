"""Measure how often the report's stopping advice is correct.

python benchmarks/experiments/advice.py

A run gets the advice after 40 and after 80 evaluations, and then doubles its budget. Continuing is worthwhile if it
finds the first feasible design, or improves the result by more than the report's `MIN_RELATIVE_IMPROVEMENT`.
"""

import numpy as np
import pandas as pd
from pymoo.optimize import minimize

import records
import trials
from bio_bench.recorder import RunRecorder
from bio_bench.reporting.tables import print_markdown_row
from problems import list_problems
from problems.simulations import PROBLEM_SPECS
from pymoo_bio import Menagerie
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.stopping_advice import (
    MIN_RELATIVE_IMPROVEMENT,
    compute_normalized_hypervolume,
    compute_objective_scale,
    compute_stopping_advice,
)
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.points import Array

BUDGETS = (40, 80, 160)


def compute_best_objectives(history: EvaluationHistory) -> Array:
    """Compute the mean objectives of each best design over its replicates, with shape (n_designs, n_obj)."""
    return np.array([history.objective_values[rows].mean(axis=0) for rows in history.best_design_rows])


def has_worthwhile_improvement(history_before: EvaluationHistory, history_after: EvaluationHistory) -> bool:
    if not history_before.best_design_rows:
        return bool(history_after.best_design_rows)
    F_before = compute_best_objectives(history_before)
    F_after = compute_best_objectives(history_after)
    if F_before.shape[1] > 1:
        hypervolume_before = compute_normalized_hypervolume(F_before, F_after)
        hypervolume_after = compute_normalized_hypervolume(F_after, F_after)
        return hypervolume_before < (1 - MIN_RELATIVE_IMPROVEMENT) * hypervolume_after
    improvement = F_before[0, 0] - F_after[0, 0]
    return bool(improvement > MIN_RELATIVE_IMPROVEMENT * compute_objective_scale(history_before))


def is_continuation_advised(history: EvaluationHistory) -> bool:
    if history.min_violation_row is None:
        return True
    return compute_stopping_advice(ReportContext(history)).should_continue


def run_once(problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    """Return the metrics at each of the `BUDGETS` but the last, with two more that are 0 or 1.

    "advice" is whether the report advises to continue, and "worth" is whether continuing is worthwhile.
    """
    recorder = RunRecorder(trials.create_problem(problem_name, seed), BUDGETS[-1])
    black_box = trials.BlackBoxAdapter(recorder).create_black_box()
    histories = []
    stage_metrics = []
    for budget in BUDGETS:
        minimize(black_box, Menagerie(), ("n_eval", budget), seed=seed, return_least_infeasible=True)
        histories.append(EvaluationHistory(black_box._session.read_contents()))
        stage_metrics.append(trials.compute_run_metrics(recorder))
    metrics_by_label = {}
    for stage, budget in enumerate(BUDGETS[:-1]):
        metrics_by_label[f"after {budget}"] = stage_metrics[stage] | {
            "advice": float(is_continuation_advised(histories[stage])),
            "worth": float(has_worthwhile_improvement(histories[stage], histories[stage + 1])),
        }
    return metrics_by_label


def main() -> None:
    arguments = trials.parse_arguments(__doc__, list_problems("simulations"))
    trials.run_experiment("advice", arguments.problems, arguments.runs, BUDGETS[-1], run_once)
    rows = pd.read_csv(records.RESULTS_DIRECTORY / "runs-advice.csv", dtype=str)
    rows = rows.assign(advice=rows["advice"].str.split(), worth=rows["worth"].str.split())
    all_cases = rows.explode(["advice", "worth"])
    is_held_out = all_cases["problem"].map(lambda name: PROBLEM_SPECS[name].spec.held_out)
    print_markdown_row("", "correct", "correct if 'continue'", "correct if 'stop'", "always 'continue' is correct")
    for title, cases in {"all": all_cases, "held out": all_cases[is_held_out]}.items():
        is_correct = cases["advice"] == cases["worth"]
        is_advised = cases["advice"] == "1"
        is_worthwhile = cases["worth"] == "1"
        masks = [is_correct, is_correct[is_advised], is_correct[~is_advised], is_worthwhile]
        print_markdown_row(title, *(f"{mask.mean():.0%} of {len(mask)}" for mask in masks))


if __name__ == "__main__":
    main()
