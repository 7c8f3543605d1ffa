"""The backend for a user's `concurrent.futures.Executor`.

An exception of the function is returned as a failed outcome. So an exception on a future is an error of the executor,
and is never stored as a failure of the design.
"""

import math
import multiprocessing
import os
import re
import sys
import time
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, as_completed, wait
from typing import Any

from pymoo_bio.blackbox.execution.base import CallFuture, CallQueue
from pymoo_bio.blackbox.execution.function_call import call_function, flush_output
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.outcome import CallArguments, CallOutcome, MalformedResult, OutputSpec
from pymoo_bio.blackbox.execution.payload import FunctionPayload, ValueRequest
from pymoo_bio.blackbox.execution.worker_process import call_in_new_process
from pymoo_bio.exceptions import EvaluationError

_SUBMITTED_CALLS_PER_WORKER = 2  # a backlog keeps the workers busy, and makes an adaptive cluster scale up
_POLL_INTERVAL = 1.0  # seconds between queries of the executor's worker count
_PICKLE_BY_VALUE_PACKAGES = ("distributed", "joblib", "loky")


class ExecutorBackend:
    """Executes the calls on a user's executor.

    An *isolated* call runs in a new child process of the executor's worker. With a `timeout` every call is isolated,
    since only a process can be killed.
    """

    def __init__(self, output_spec: OutputSpec, executor: Executor, timeout: float | None) -> None:
        self._output_spec = output_spec
        self._executor = executor
        self._timeout = timeout

    def load_function(self, tracker: FunctionTracker) -> None:
        # A pool of the standard library already has the function, possibly with globals that its initializer has set.
        executor_package = type(self._executor).__module__.partition(".")[0]
        by_value = executor_package in _PICKLE_BY_VALUE_PACKAGES
        self._payload = FunctionPayload(tracker.function, tracker.dependencies.variables, by_value)

    def execute_calls(self, calls: CallQueue) -> Generator[None]:
        submitted: dict[CallFuture, int] = {}  # the index of each future's call
        retried_indices: set[int] = set()
        n_workers = None
        next_poll_time = 0.0
        try:
            while calls.can_start_call or submitted:
                if time.monotonic() >= next_poll_time:
                    n_workers = count_executor_workers(self._executor)
                    next_poll_time = time.monotonic() + _POLL_INTERVAL
                while len(submitted) < self._compute_submission_limit(calls, n_workers) and calls.can_start_call:
                    call_index = calls.start_next_call()
                    if call_index is None:
                        break
                    self._submit_call(calls, call_index, submitted, is_isolated=self._timeout is not None)
                self._collect_finished_calls(calls, submitted, retried_indices)
                yield
        except BaseException:
            self._cancel_or_await_calls(calls, submitted)
            raise

    def close(self) -> None:
        """Do nothing, since the user owns the executor and shuts it down."""

    def _compute_submission_limit(self, calls: CallQueue, n_workers: int | None) -> float:
        """Return the maximum number of submitted, unfinished calls. `n_workers` is None if it is unknown."""
        if calls.fallback_concurrency is not None:
            # An asynchronous run has no backlog, since a design becomes stale while it waits. An adaptive cluster
            # still needs one waiting call to scale up.
            backlog = 1 if _is_adaptive_cluster(self._executor) else 0
            return (n_workers or calls.fallback_concurrency) + backlog
        if not n_workers:
            return math.inf
        if calls.has_deadline:  # a waiting call could start after the deadline
            return n_workers
        return n_workers * _SUBMITTED_CALLS_PER_WORKER

    def _collect_finished_calls(
        self, calls: CallQueue, submitted: dict[CallFuture, int], retried_indices: set[int]
    ) -> None:
        """Wait up to `_POLL_INTERVAL` for calls to finish, and pass their outcomes to `calls` in index order.

        When a worker dies, Dask fails all the calls that it was running. So each of them is retried once in isolation,
        which shows whether it caused the crash.
        """
        finished_futures = wait(submitted, _POLL_INTERVAL, FIRST_COMPLETED).done
        for future in sorted(finished_futures, key=submitted.__getitem__):
            call_index = submitted[future]
            error = _get_future_error(future)
            if error is None:
                result = future.result()
                if isinstance(result, ValueRequest):
                    self._payload.supply_values(result)
                    is_isolated = self._timeout is not None or call_index in retried_indices
                    self._submit_call(calls, call_index, submitted, is_isolated)
                else:
                    calls.finish_call(call_index, result)
            elif _is_worker_loss(error) and call_index not in retried_indices:
                retried_indices.add(call_index)
                self._submit_call(calls, call_index, submitted, is_isolated=True)
            else:
                raise _translate_executor_error(error)
            del submitted[future]

    def _submit_call(
        self, calls: CallQueue, call_index: int, submitted: dict[CallFuture, int], is_isolated: bool
    ) -> None:
        arguments = calls.prepare_call(call_index)
        nonce = os.urandom(8)  # Dask would deduplicate two tasks with equal arguments
        try:
            future: Future[Any] = self._executor.submit(
                _execute_call, self._payload, arguments, self._output_spec, self._timeout, is_isolated, nonce
            )
        except Exception as error:
            raise _translate_executor_error(error) from error
        submitted[future] = call_index
        calls.on_call_submitted(call_index, future)

    def _cancel_or_await_calls(self, calls: CallQueue, submitted: dict[CallFuture, int]) -> None:
        """Cancel the calls that have not started. Running calls cannot be stopped, so record their results."""
        unfinished_futures = [future for future in submitted if not future.done()]
        # Dask would also cancel a running call, so the oldest futures, one for each worker, are skipped.
        n_workers = count_executor_workers(self._executor) or 0
        for future in unfinished_futures[n_workers:]:
            future.cancel()
        remaining_futures = [future for future in submitted if not future.cancelled()]
        running_count = sum(not future.done() for future in remaining_futures)
        if running_count:
            message = f"Waiting for {running_count} running call(s). Press Ctrl-C to discard them."
            print(message, file=sys.stderr, flush=True)
        for future in as_completed(remaining_futures):
            if _get_future_error(future) is None:
                calls.record_success_on_abort(submitted[future], future.result())


def count_executor_workers(executor: Executor) -> int | None:
    """Return the number of calls that `executor` can run concurrently, or None if it does not expose that."""
    dask_client = getattr(executor, "_client", None)
    if not dask_client:
        return getattr(executor, "_max_workers", None)
    if dask_client.status != "running":
        return None
    thread_count = sum(dask_client.nthreads().values())
    return max(thread_count, 1)


def _is_adaptive_cluster(executor: Executor) -> bool:
    dask_client = getattr(executor, "_client", None)
    cluster = getattr(dask_client, "cluster", None)
    return getattr(cluster, "_adaptive", None) is not None


def _get_future_error(future: CallFuture) -> BaseException | None:
    return CancelledError("The call was cancelled") if future.cancelled() else future.exception()


def _is_worker_loss(error: BaseException) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # the latter is Dask's


def _translate_executor_error(error: BaseException) -> BaseException:
    """Return the exception to raise for an `error` of the executor: an `EvaluationError` with a hint."""
    if isinstance(error, KeyboardInterrupt | SystemExit):  # a worker has received the signal before this process
        return error
    if isinstance(error, BrokenExecutor):
        hint = "If the function can crash its process, set workers to an integer: a crash then fails one evaluation."
    elif re.search("pickl|serializ", f"{type(error).__name__} {error}", re.IGNORECASE):
        hint = "Check that the executor can pickle the function and the options of the variables."
    else:
        hint = "Check that the executor is running, and that its workers have the same libraries as this process."
    translated_error = EvaluationError(
        f"The executor failed ({type(error).__name__}: {error}). The finished evaluations are kept, "
        f"and none is stored as failed because of this error. {hint}"
    )
    translated_error.__cause__ = error
    return translated_error


def _execute_call(
    payload: FunctionPayload,
    arguments: CallArguments,
    output_spec: OutputSpec,
    timeout: float | None,
    is_isolated: bool,
    _nonce: bytes,
) -> CallOutcome | MalformedResult | ValueRequest:
    """Execute one call on an executor's worker, or return a request for the values of variables that differ there.

    No parameter may be named `inputs`, `outputs`, `stdout`, `stderr` or `walltime`, which Parsl reserves.
    """
    if value_request := payload.synchronize_variables():
        return value_request
    if is_isolated:
        # Dask's workers are daemon processes, which may have no children because those could be orphaned. This child
        # exits with its parent.
        process = multiprocessing.current_process()
        if process.daemon:
            process.daemon = False
        return call_in_new_process(payload.function, arguments, output_spec, timeout)
    try:
        return call_function(payload.function, arguments, output_spec)
    finally:
        flush_output()
