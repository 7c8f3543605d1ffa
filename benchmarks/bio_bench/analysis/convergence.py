"""The convergence of single-objective runs: error curves, ECDF targets and expected running times."""

import json
import math

import numpy as np
import pandas as pd

from bio_bench.study_data import StudyData, compute_checkpoints
from pymoo_bio.core.points import Array

ERT_TARGETS = (1e1, 1e-1, 1e-3, 1e-5, 1e-8)
"""The errors for which the expected running time is reported."""
ECDF_TARGET_COUNT = 51

_WARMUP_FRACTION = 0.05  # of the budget, in which the errors may still be those of the initial random points
_MIN_ECDF_TARGET = 1e-8
_MAX_FINITE_VALUE = 1e308


def compute_error_curves(study: StudyData, problem: str, target: float) -> dict[str, Array]:
    """Return each algorithm's best errors `f - target` on `problem`, of shape (runs, checkpoints).

    An error is infinite until the run has found a feasible point.
    """
    checkpoint_count = len(compute_checkpoints(study.get_budget(problem)))
    infeasible_trace = [[math.nan, math.inf]] * checkpoint_count
    problem_runs = study.runs[study.runs["problem"] == problem]
    error_curves = {}
    for algorithm, runs in problem_runs.groupby("algorithm", sort=False):
        traces = [json.loads(trace) or infeasible_trace for trace in runs["trace"]]
        f, cv = np.moveaxis(np.array(traces), 2, 0)
        with np.errstate(all="ignore"):
            errors = np.where(cv == 0, f, np.inf) - target
            error_curves[algorithm] = np.fmin(errors, np.inf)  # replaces NaN by infinity
    return error_curves


def compute_error_after_warmup(error_curves: dict[str, Array], budget: int) -> float:
    """Return the largest finite median error of any algorithm after the first 5% of `budget`, or NaN if none is."""
    is_after_warmup = compute_checkpoints(budget) >= _WARMUP_FRACTION * budget
    median_curves = [compute_midpoint_quantile(errors, 0.5) for errors in error_curves.values()]
    medians = np.concatenate([curve[is_after_warmup] for curve in median_curves])
    return float(np.fmax.reduce(np.where(np.isfinite(medians), medians, np.nan)))


def compute_ecdf_targets(error_curves: dict[str, Array], budget: int) -> Array:
    """Return one problem's target errors, log-spaced from the error after the warm-up to the smallest of any run."""
    finite_errors = np.concatenate([errors[np.isfinite(errors)] for errors in error_curves.values()])
    min_target = _MIN_ECDF_TARGET
    if len(finite_errors):
        min_target = max(finite_errors.min(), _MIN_ECDF_TARGET)
    max_target = compute_error_after_warmup(error_curves, budget)
    if math.isnan(max_target) or max_target <= min_target:
        max_target = finite_errors.max(initial=min_target)
    return np.geomspace(max_target, min_target, ECDF_TARGET_COUNT)


def load_iteration_traces(study: StudyData, problem: str) -> dict[str, Array]:
    """Return each algorithm's traces on `problem` in an iteration-limited study, of shape (runs, checkpoints, 3).

    The last axis is (f, cv, evaluations). Runs that failed, or that are stored in format 1, are omitted.
    """
    checkpoint_count = len(compute_checkpoints(study.settings.iterations or 1))
    problem_runs = study.runs[study.runs["problem"] == problem]
    traces_by_algorithm = {}
    for algorithm, runs in problem_runs.groupby("algorithm", sort=False):
        complete_traces = [trace for trace in map(json.loads, runs["trace"]) if len(trace) == checkpoint_count]
        if complete_traces:
            traces_by_algorithm[algorithm] = np.array(complete_traces)
    return traces_by_algorithm


def create_convergence_table(study: StudyData) -> pd.DataFrame:
    """Return the best `f` and `cv` so far, with a row per run and checkpoint."""
    iterations = study.settings.iterations
    rows = []
    for run in study.runs.itertuples():
        checkpoints = compute_checkpoints(iterations or study.get_budget(run.problem)).tolist()
        for checkpoint, (f, cv, *stored_n_eval) in zip(checkpoints, json.loads(run.trace)):
            # Only a trace by iteration stores the evaluation count. Otherwise that is the checkpoint itself.
            n_eval = stored_n_eval[0] if stored_n_eval else checkpoint
            rows.append((run.algorithm, run.problem, run.run, checkpoint, n_eval, f, cv))
    table = pd.DataFrame(rows, columns=["algorithm", "problem", "run", "iteration", "evaluations", "f", "cv"])
    return table if iterations else table.drop(columns="iteration")


def compute_midpoint_quantile(values: Array, probability: float) -> Array:
    """Return the quantile at `probability` of each column of `values`.

    Between two order statistics it is their midpoint, as a median is, and it is infinite if either of them is.
    """
    clipped_values = values.clip(-_MAX_FINITE_VALUE, _MAX_FINITE_VALUE)
    lower = np.quantile(clipped_values, probability, axis=0, method="lower")
    upper = np.quantile(clipped_values, probability, axis=0, method="higher")
    return np.where(upper < _MAX_FINITE_VALUE, lower / 2 + upper / 2, np.inf)


def load_improvements(study: StudyData, run: pd.Series) -> Array:
    """Return the feasible improvements of `run`, as rows of (evaluations, f).

    Format 1 does not store them, so the feasible checkpoints of the trace are returned instead.
    """
    if isinstance(run["improvements"], str):
        return np.array(json.loads(run["improvements"])).reshape(-1, 2)
    f, cv = np.array(json.loads(run["trace"])).reshape(-1, 2).T
    checkpoints = compute_checkpoints(study.get_budget(run["problem"]))
    improvements = np.column_stack([checkpoints[: len(f)], f])
    return improvements[(cv == 0) & np.isfinite(f)]


def compute_expected_running_times(study: StudyData, targets: dict[str, float]) -> pd.DataFrame:
    """Return COCO's expected running time (ERT), with a row per problem, algorithm and error in `ERT_TARGETS`.

    The ERT is the sum of the evaluations of all runs, each up to its success, divided by the number of successes.
    `targets` maps each problem to the objective value from which its errors are measured.
    """
    rows = []
    for (problem, algorithm), runs in study.runs.groupby(["problem", "algorithm"], sort=False):
        improvements_by_run = [load_improvements(study, run) for _, run in runs.iterrows()]
        for max_error in ERT_TARGETS:
            hitting_times = np.array(
                [_find_hitting_time(improvements, targets[problem], max_error) for improvements in improvements_by_run]
            )
            success_count = int(np.isfinite(hitting_times).sum())
            total_evaluations = np.minimum(hitting_times, runs["n_eval"]).sum()
            ert = total_evaluations / success_count if success_count else math.nan
            rows.append((problem, algorithm, max_error, success_count, len(runs), ert))
    return pd.DataFrame(rows, columns=["problem", "algorithm", "error", "successes", "runs", "ert"])


def _find_hitting_time(improvements: Array, target: float, max_error: float) -> float:
    """Return the first evaluation count at which `f - target <= max_error`, or infinity if there is none."""
    evaluations, f = improvements.T
    return evaluations[f - target <= max_error].min(initial=np.inf)
