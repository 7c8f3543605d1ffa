"""Repeats runs with their seeds, and compares their progress with the stored rows."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bio_bench.recorder import BudgetExhausted, RunRecorder
from bio_bench.runner.single_run import RunRows, RunTask, prepare_run, use_reproducible_environment
from bio_bench.specs.budgets import resolve_budget
from bio_bench.study_data import deserialize_array
from pymoo_bio.blackbox.execution.journal_bypass import is_journal_bypassed
from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS

type RunExecutor = Callable[[list[RunTask]], Iterable[RunRows]]

PREFIX_EVALUATION_COUNT = 4
"""The number of evaluations at the beginning of a run that `compare_run_prefix` repeats."""

RELATIVE_TOLERANCE = 1e-6


def repeat_run(task: RunTask, execute_tasks: RunExecutor) -> dict[str, Any]:
    """Execute `task` completely, and return its row. The executor handles a worker's death as for any other run."""
    [rows] = execute_tasks([task])
    return rows[task.settings]


def summarize_run(row: Mapping[str, Any]) -> list[float]:
    """Return a run's n_eval, f and cv, followed by its flattened trace or front history. Return [] if it failed."""
    if row["error"]:
        return []
    front_history = deserialize_array(row.get("front"))
    progress = json.loads(row["trace"]) if front_history is None else front_history
    return [float(value) for value in (row["n_eval"], row["f"], row["cv"], *np.ravel(progress))]


def is_same_summary(expected: Sequence[float], actual: Sequence[float]) -> bool:
    """Return whether two results of `summarize_run` agree.

    `expected` may be a prefix of `actual`, since a run that was stored in format 1 may lack the trace by iteration.
    """
    if not expected or len(actual) < len(expected):
        return len(actual) == len(expected)
    return _is_close(expected, actual[: len(expected)])


def compare_run_prefix(task: RunTask, stored_row: Mapping[str, Any]) -> bool | None:
    """Return whether the first evaluations of a run reproduce, or None if `stored_row` has no record of them."""
    if task.settings.budget is None:
        return None
    stored_history = deserialize_array(stored_row["front"])
    if stored_history is None:
        trace = _repeat_run_prefix(task, task.settings.budget).trace
        if not trace:
            return None
        stored_trace = json.loads(stored_row["trace"])
        return _is_close(stored_trace[: len(trace)], trace)

    evaluation_numbers = stored_history[:, 0]
    expected_points = stored_history[evaluation_numbers <= PREFIX_EVALUATION_COUNT]
    if not len(expected_points):
        return None
    front_recorder = _repeat_run_prefix(task, task.settings.budget).front_recorder
    assert front_recorder is not None
    actual_points = front_recorder.get_history()
    return all(any(_is_close(expected, actual) for actual in actual_points) for expected in expected_points)


class _TruncatedRecorder(RunRecorder):
    """A recorder that reports the full budget to the algorithm, but stops it after `PREFIX_EVALUATION_COUNT`."""

    def evaluate(self, X: Array, output_keys: list[str] = OUTPUT_KEYS, **kwargs: Any) -> dict[str, Array]:
        if self.n_eval < PREFIX_EVALUATION_COUNT:
            out = super().evaluate(X[: PREFIX_EVALUATION_COUNT - self.n_eval], output_keys, **kwargs)
        if self.n_eval == PREFIX_EVALUATION_COUNT:
            raise BudgetExhausted
        return out


def _repeat_run_prefix(task: RunTask, budget: int | str) -> RunRecorder:
    """Execute the first evaluations of `task` in this process, and return their recorder."""
    task.algorithm.import_libraries()
    with use_reproducible_environment(task.seed), is_journal_bypassed.set(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem, runner = prepare_run(task)
        recorder = _TruncatedRecorder(problem, resolve_budget(budget, problem), runner.uses_rounding_steps)
        with suppress(BudgetExhausted):
            runner.run(recorder, task.seed)
    return recorder


def _is_close(expected: Any, actual: Any) -> bool:
    return bool(np.allclose(expected, actual, rtol=RELATIVE_TOLERANCE, atol=0, equal_nan=True))
