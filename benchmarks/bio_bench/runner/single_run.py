"""Executes one run: one algorithm on one problem with one seed."""

import hashlib
import json
import math
import random
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem
from threadpoolctl import ThreadpoolController

from bio_bench.recorder import BudgetExhausted, RunRecorder
from bio_bench.specs.algorithms import AlgorithmRunner, AlgorithmSpec
from bio_bench.specs.budgets import resolve_budget
from bio_bench.specs.problems import BenchmarkProblemSpec, get_best_known_value
from bio_bench.study_data import RunKey, StudySettings, compute_checkpoints, serialize_array
from pymoo_bio.blackbox.execution.signals import is_stop_request

TARGET_ACCURACY = 1e-6
"""The error at which `iterations_to_accuracy` is recorded, as in table 4 of the SDARO paper."""

EQUALITY_TOLERANCE = 1e-4
"""The tolerance of equality constraints during every run and in its result, regardless of pymoo's configuration."""

type RunRows = dict[StudySettings, dict[str, Any]]
"""The results of one run: a row of the table `runs` for each study that the run belongs to, by its settings."""

_RUN_LOCK = threading.Lock()  # the threads of a Dask worker share the global random generators


@dataclass(frozen=True)
class RunTask:
    """A run to execute: an algorithm, a problem, the index `run` of the repetition, and the study's `settings`.

    `prefix_settings` are those of studies with smaller budgets, whose rows are recorded from a prefix of the same run.
    """

    algorithm: AlgorithmSpec
    problem: BenchmarkProblemSpec
    run: int
    settings: StudySettings
    prefix_settings: tuple[StudySettings, ...] = ()

    @property
    def key(self) -> RunKey:
        return RunKey(self.algorithm.label, self.problem.label, self.run)

    @property
    def seed(self) -> int:
        """The run's seed in [1, 2**31 - 1], which depends only on the study's seed and on `key`."""
        digest = hashlib.sha256(json.dumps([self.settings.seed, *self.key]).encode()).digest()
        return int.from_bytes(digest[:8], "big") % (2**31 - 1) + 1

    def create_empty_rows(self, error: str | None = None) -> RunRows:
        """Return the rows of a run without evaluations. The first row is that of `settings`."""
        row = {
            **self.key._asdict(),
            "seed": self.seed,
            "n_eval": 0,
            "f": math.nan,
            "cv": math.inf,
            "design": "{}",
            "trace": "[]",
            "seconds": 0.0,
            "iterations_to_accuracy": None,
            "iterations_to_zero": None,
            "error": error,
        }
        return {settings: row.copy() for settings in (self.settings, *self.prefix_settings)}


class RunSetup(NamedTuple):
    """The problem instance and the algorithm runner of one run."""

    problem: Problem
    runner: AlgorithmRunner


def execute_run(task: RunTask) -> RunRows:
    """Execute `task`, and return its row for each budget.

    An exception of the algorithm or the problem is not raised. The row then has its `error` and the results so far.
    """
    with _RUN_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = task.create_empty_rows()
        start_time = time.perf_counter()
        prefix_end_times: dict[StudySettings, float] = {}
        try:
            # Imports can draw from the global random generators, so they are triggered before the seeding.
            task.algorithm.import_libraries()
            task.algorithm.create_runner()
            task.problem.load_user_object()
            with use_reproducible_environment(task.seed):
                _run_and_record(task, rows, prefix_end_times)
        except (Exception, SystemExit) as error:
            if is_stop_request(error):
                raise
            for settings in rows.keys() - prefix_end_times.keys():  # a prefix that was completed has not failed
                rows[settings]["error"] = f"{type(error).__name__}: {error}"
        for settings, row in rows.items():
            row["seconds"] = prefix_end_times.get(settings, time.perf_counter()) - start_time
        return rows


def execute_run_with_callback(
    task: RunTask, callback: Callable[[Algorithm, RunRecorder, AlgorithmRunner], None]
) -> None:
    """Execute `task` with the same seeding as `execute_run`, and call `callback` after each iteration.

    Exceptions of the algorithm or the problem propagate.
    """
    with _RUN_LOCK, use_reproducible_environment(task.seed), suppress(BudgetExhausted):
        problem, runner = prepare_run(task)
        recorder = _create_recorder(problem, runner, task.settings)

        def notify_callback(algorithm: Algorithm) -> None:
            callback(algorithm, recorder, runner)

        runner.run(recorder, task.seed, task.settings.iterations, callback=notify_callback)


def prepare_run(task: RunTask) -> RunSetup:
    """Construct the problem and the algorithm of `task`, and seed the problem if it has a `reseed` method."""
    problem = task.problem.build_problem()
    runner = task.algorithm.create_runner()
    if hasattr(problem, "reseed"):
        problem.reseed(task.seed)
    if task.settings.iterations is not None:
        runner = runner.with_library_defaults()
    return RunSetup(problem, runner)


@contextmanager
def use_reproducible_environment(seed: int) -> Iterator[None]:
    """Seed the global random generators, limit BLAS to one thread, and set the equality tolerance, within the block.

    Some algorithms and objectives use the global generators, and the rounding errors of BLAS depend on its threads.
    """
    original_numpy_state = np.random.get_state()
    original_python_state = random.getstate()
    original_default_config = vars(Individual)["default_config"]
    config = Individual.default_config()
    equality_config = config["cv_eq"] | {"eps": EQUALITY_TOLERANCE}
    config = config | {"cv_eq": equality_config}
    np.random.seed(seed)
    random.seed(seed)
    Individual.default_config = staticmethod(config.copy)
    try:
        with _get_threadpool_controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        Individual.default_config = original_default_config
        np.random.set_state(original_numpy_state)
        random.setstate(original_python_state)


def _create_recorder(problem: Problem, runner: AlgorithmRunner, settings: StudySettings) -> RunRecorder:
    budget = None if settings.budget is None else resolve_budget(settings.budget, problem)
    return RunRecorder(problem, budget, runner.uses_rounding_steps)


def _run_and_record(task: RunTask, rows: RunRows, prefix_end_times: dict[StudySettings, float]) -> None:
    """Run `task`, and write its results to `rows` even if the run raises.

    `prefix_end_times` receives the `time.perf_counter()` value at which each smaller budget was exhausted.
    """
    problem, runner = prepare_run(task)
    recorders = {settings: _create_recorder(problem, runner, settings) for settings in rows}
    recorder = recorders[task.settings]
    recorder.prefix_recorders = [recorders[settings] for settings in task.prefix_settings]
    try:
        with _propagate_interrupt(recorder):
            if task.settings.iterations is None:
                runner.run(recorder, task.seed)
            else:
                _run_for_iterations(task, runner, recorder, rows[task.settings])
    except BudgetExhausted:
        pass
    finally:
        for settings, row in rows.items():
            row.update(_collect_result_columns(recorders[settings]))
        for settings in task.prefix_settings:
            if not recorders[settings].remaining_budget:
                prefix_end_times[settings] = recorders[settings].last_record_time


def _run_for_iterations(task: RunTask, runner: AlgorithmRunner, recorder: RunRecorder, row: dict[str, object]) -> None:
    """Run a task that is limited by iterations, and write its trace and the iterations to each target to `row`."""
    assert task.settings.iterations is not None
    best_known = get_best_known_value(recorder.problem)
    targets_by_column = {
        "iterations_to_accuracy": math.nan if best_known is None else best_known + TARGET_ACCURACY,
        "iterations_to_zero": 0.0,
    }
    checkpoints = set(compute_checkpoints(task.settings.iterations).tolist())
    trace = []

    def record_iteration(algorithm: Algorithm) -> None:
        best = recorder.best_key
        iteration = algorithm.n_gen - 1  # the initial population is iteration 0
        for column, target in targets_by_column.items():
            if row[column] is None and best.cv == 0 and best.f <= target:
                row[column] = iteration
        if iteration in checkpoints:
            trace.append([best.f, best.cv, recorder.n_eval])

    runner.run(recorder, task.seed, task.settings.iterations, callback=record_iteration)
    row["trace"] = json.dumps(trace)


def _collect_result_columns(recorder: RunRecorder) -> dict[str, Any]:
    """Return the columns of the table `runs` that come from `recorder`."""
    columns: dict[str, Any] = {
        "n_eval": recorder.n_eval,
        "cv": recorder.best_key.cv,
        "own_seconds": recorder.overhead_seconds,
    }
    if recorder.front_recorder:
        columns["front"] = serialize_array(recorder.front_recorder.get_history())
        columns["design"] = _serialize_design(recorder.select_front_designs())
        return columns
    columns["f"] = recorder.best_key.f
    columns["design"] = _serialize_design(recorder.decode_design())
    if recorder.budget < math.inf:
        columns["trace"] = json.dumps(recorder.get_padded_trace())
        best_known = get_best_known_value(recorder.problem)
        columns["improvements"] = json.dumps(recorder.select_improvements(best_known))
    return columns


def _serialize_design(design: object) -> str:
    return json.dumps(design, default=str, ensure_ascii=False)


@contextmanager
def _propagate_interrupt(recorder: RunRecorder) -> Iterator[None]:
    """Set `recorder.is_interrupted` on Ctrl-C, and raise KeyboardInterrupt again at the end of the block.

    A bare `except` in a library can catch the first KeyboardInterrupt. The run then differs from an uninterrupted one,
    and must not be stored.
    """
    original_handler = signal.getsignal(signal.SIGINT)
    if not callable(original_handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle_sigint(signal_number: int, frame: Any) -> None:
        try:
            original_handler(signal_number, frame)
        except KeyboardInterrupt:
            recorder.is_interrupted = True
            raise

    signal.signal(signal.SIGINT, handle_sigint)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, original_handler)
        if recorder.is_interrupted:
            raise KeyboardInterrupt from None


@cache
def _get_threadpool_controller() -> ThreadpoolController:
    return ThreadpoolController()
