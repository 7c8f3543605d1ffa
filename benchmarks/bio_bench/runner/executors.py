"""Executes runs in this process, in a local process pool, or on a Dask cluster."""

import os
import pickle
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.externals.loky.process_executor import TerminatedWorkerError

from bio_bench.exceptions import StudyError, translate_errors
from bio_bench.runner.single_run import RunRows, RunTask, execute_run
from pymoo_bio._utils.optional_dependencies import import_optional
from pymoo_bio.blackbox.execution.process_control import exit_with_parent
from pymoo_bio.blackbox.execution.serialization import serialize_object

type RunRowsGenerator = Generator[RunRows]

WORKER_DIED_MESSAGE = "The worker process died during this run (a segmentation fault, an exit or too little memory)."
"""The `error` of a run that has killed its worker. Stored runs are compared with it, so it must not change."""


def execute_locally(tasks: list[RunTask], jobs: int, pool_id: object = None) -> RunRowsGenerator:
    """Execute `tasks` in `jobs` processes on this machine, and yield each run's rows as soon as it has finished.

    With one job they run in this process. The workers of an earlier call are reused only if it had the same `pool_id`.
    """
    worker_count = effective_n_jobs(jobs)
    if worker_count == 1:
        yield from map(execute_run, tasks)
        return
    pending_tasks = {(task.settings, *task.key): task for task in tasks}
    while pending_tasks:
        try:
            for rows in _execute_in_pool(list(pending_tasks.values()), jobs, pool_id):
                settings, row = next(iter(rows.items()))
                del pending_tasks[settings, row["algorithm"], row["problem"], row["run"]]
                yield rows
        except TerminatedWorkerError:
            # One of the oldest pending tasks has killed its worker. Executing each of them alone identifies it.
            for key in list(pending_tasks)[:worker_count]:
                task = pending_tasks.pop(key)
                try:
                    yield from _execute_in_pool([task], jobs, pool_id)
                except TerminatedWorkerError:
                    yield task.create_empty_rows(WORKER_DIED_MESSAGE)


@contextmanager
def connect_to_cluster(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, or None if `address` is None."""
    if address is None:
        yield None
        return
    with translate_errors():
        distributed = import_optional("distributed", extra="cluster", required_by="--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"Cannot connect to a Dask scheduler at {address} ({error}). Check the --scheduler address, or start a "
            "scheduler with `dask scheduler`."
        ) from None
    with client:
        yield client


def execute_on_cluster(tasks: list[RunTask], client: object) -> RunRowsGenerator:
    """Execute `tasks` on the cluster of a Dask `client`, and yield each run's rows as soon as it has finished.

    Dask retries the tasks of a lost worker on other workers, and abandons a task after repeated worker deaths.
    """
    abandoned_tasks = yield from _submit_to_cluster(tasks, client)
    # Dask attributes a worker's death to all of its tasks. Executing each of them alone identifies the cause.
    for task in abandoned_tasks:
        abandoned_again = yield from _submit_to_cluster([task], client)
        if abandoned_again:
            yield task.create_empty_rows(WORKER_DIED_MESSAGE)


def _execute_in_pool(tasks: list[RunTask], jobs: int, pool_id: object) -> RunRowsGenerator:
    with _ignore_sigint():  # the workers inherit this, so that only the parent process handles Ctrl-C
        pool = Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,  # so that each run is stored as soon as it has finished
            initializer=_initialize_worker,
            initargs=(os.getpid(), pool_id),
        )
        results = pool(delayed(_execute_pickled_task)(serialize_object(task)) for task in tasks)
    try:
        while rows := next(results, None):  # `yield from` would close `results` before the filter below is set
            yield rows
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns about the tasks that an interrupt cancels
            results.close()


def _initialize_worker(parent_pid: int, pool_id: object) -> None:
    """Make a worker exit with its parent.

    `pool_id` is unused here. It is an argument because joblib starts new workers when these arguments change.
    """
    exit_with_parent(parent_pid)


def _execute_pickled_task(pickled_task: bytes) -> RunRows:
    """Execute a task from `serialize_object`. joblib's and Dask's picklers fail on annotations with undefined names."""
    return execute_run(pickle.loads(pickled_task))


@contextmanager
def _ignore_sigint() -> Iterator[None]:
    original_handler = signal.getsignal(signal.SIGINT)
    if original_handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, original_handler)


def _submit_to_cluster(tasks: list[RunTask], client: Any) -> Generator[RunRows, None, list[RunTask]]:
    """Yield the rows of each finished run, and return the tasks that Dask has abandoned after worker deaths."""
    from distributed import KilledWorker, as_completed

    futures = client.map(_execute_pickled_task, [serialize_object(task) for task in tasks], pure=False)
    tasks_by_future = dict(zip(futures, tasks))
    del futures  # so that each future can be freed when its run has finished
    abandoned_tasks = []
    for future in as_completed(tasks_by_future, loop=client.loop):
        task = tasks_by_future.pop(future)
        try:
            rows = future.result()
        except KilledWorker:
            abandoned_tasks.append(task)
            continue
        except Exception as error:
            raise StudyError(
                f"The cluster could not execute run {task.run} of {task.algorithm.label} on {task.problem.label}: "
                f"{type(error).__name__}: {error}. Check that the scheduler and the workers have this version of "
                "pymoo-bio, and repeat the command to resume."
            ) from error
        future.release()
        yield rows
    return abandoned_tasks
