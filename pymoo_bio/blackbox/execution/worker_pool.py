"""The backend for several workers or a timeout, unless the user passes an executor."""

import math
import os
import pickle
import time
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from pymoo_bio.blackbox.execution.base import CallFuture, CallQueue
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.outcome import OutputSpec, create_failure, create_timeout_failure
from pymoo_bio.blackbox.execution.payload import FunctionPayload
from pymoo_bio.blackbox.execution.worker_process import (
    PROCESS_DIED_CAUSE,
    WorkerProcess,
    serialize_payload,
    terminate_workers,
)
from pymoo_bio.exceptions import EvaluationError


class _RunningCall(NamedTuple):
    """A call that a worker is executing. `start_time` is a value of `time.monotonic()`."""

    call_index: int
    worker: WorkerProcess
    start_time: float


class _WorkerState(NamedTuple):
    """The state that a worker loads or inherits when it starts. If any of it changes, the workers are restarted."""

    variable_digests: list[str]
    watched_files_digest: str
    environment_variables: dict[str, str]
    current_directory: str


class WorkerPool:
    """Executes the calls in worker processes, so that a crash or a timeout fails only one call.

    `timeout` is in seconds. It is measured from the start of a call, and excludes the start of a process.
    """

    def __init__(self, output_spec: OutputSpec, n_workers: int, timeout: float | None) -> None:
        self._output_spec = output_spec
        self._n_workers = n_workers
        self._timeout = timeout or math.inf
        self._pickled_payload = b""
        self._worker_state: _WorkerState | None = None
        self._idle_workers: list[WorkerProcess] = []  # including those that are still loading the payload

    def load_function(self, tracker: FunctionTracker) -> None:
        """Use the current state of the function. If that or the inherited state has changed, restart the workers."""
        worker_state = _WorkerState(
            variable_digests=[variable.digest for variable in tracker.dependencies.variables],
            watched_files_digest=tracker.signature.files,
            environment_variables=dict(os.environ),
            current_directory=os.getcwd(),
        )
        if worker_state != self._worker_state:
            self.close()
            self._payload = FunctionPayload(tracker.function, tracker.dependencies.variables)
            self._pickled_payload = serialize_payload(self._payload)
            self._worker_state = worker_state

    def execute_calls(self, calls: CallQueue) -> Generator[None]:
        running: dict[CallFuture, _RunningCall] = {}
        try:
            while calls.can_start_call or running:
                self._start_calls(calls, running)
                if calls.can_start_call or running:
                    self._wait_for_event(running, needs_worker=calls.can_start_call)
                now = time.monotonic()
                self._collect_finished_calls(calls, running, now)
                self._abort_timed_out_calls(calls, running, now)
                yield
        finally:  # `running` is empty, except after Ctrl-C or an error
            finished_futures = {call.call_index: future for future, call in running.items() if future.done()}
            _abort_calls(running)
            for call_index, future in finished_futures.items():
                if future.exception() is None:
                    calls.record_success_on_abort(call_index, future.result())

    def close(self) -> None:
        while self._idle_workers:
            self._idle_workers.pop().terminate()

    def _start_calls(self, calls: CallQueue, running: dict[CallFuture, _RunningCall]) -> None:
        """Start any missing workers, and submit a call to each worker that is ready."""
        if calls.can_start_call:
            missing_worker_count = self._n_workers - len(running) - len(self._idle_workers)
            self._idle_workers += [WorkerProcess(self._pickled_payload) for _ in range(missing_worker_count)]
        while calls.can_start_call:
            worker = self._pop_ready_worker()
            if worker is None:
                break
            # `start_next_call` may compute the next point. If that is interrupted, `close` must still find the worker.
            self._idle_workers.append(worker)
            call_index = calls.start_next_call()
            if call_index is None:
                break
            arguments = calls.prepare_call(call_index)
            self._idle_workers.remove(worker)
            future = worker.submit_call(arguments, self._output_spec)
            running[future] = _RunningCall(call_index, worker, time.monotonic())
            calls.on_call_submitted(call_index, future)

    def _pop_ready_worker(self) -> WorkerProcess | None:
        """Remove and return an idle worker that has loaded the function, or return None if there is none yet.

        A worker that requests the values of variables is sent a new payload, and a dead worker is replaced.
        """
        responding_workers = [worker for worker in self._idle_workers if worker.load_future.done()]
        for worker in responding_workers:
            self._idle_workers.remove(worker)
            if error := worker.load_future.exception():
                worker.terminate()
                raise EvaluationError(f"A worker process could not load the function: {error!r}") from error
            if value_request := worker.load_future.result().value_request:
                self._idle_workers.append(worker)
                self._payload.supply_values(value_request)
                self._pickled_payload = serialize_payload(self._payload)
                worker.load_payload(self._pickled_payload)
                continue
            if worker.is_alive:
                return worker
            worker.terminate()
            self._idle_workers.append(WorkerProcess(self._pickled_payload))
        return None

    def _wait_for_event(self, running: dict[CallFuture, _RunningCall], needs_worker: bool) -> None:
        """Block until a call finishes or times out or, if `needs_worker`, an idle worker has loaded its payload."""
        futures: list[Future[Any]] = list(running)
        if needs_worker:
            futures += [worker.load_future for worker in self._idle_workers]
        earliest_start_time = min((call.start_time for call in running.values()), default=math.inf)
        earliest_deadline = earliest_start_time + self._timeout
        timeout = max(earliest_deadline - time.monotonic(), 0) if earliest_deadline < math.inf else None
        wait(futures, timeout, FIRST_COMPLETED)

    def _collect_finished_calls(self, calls: CallQueue, running: dict[CallFuture, _RunningCall], now: float) -> None:
        finished_futures = [future for future in running if future.done()]
        for future in finished_futures:
            call_index, worker, start_time = running[future]
            error = future.exception()
            if isinstance(error, pickle.PicklingError):
                raise TypeError(
                    f"An option of a variable cannot be pickled for a worker process ({error.__cause__}). "
                    "Declare strings as the options, and map them to the objects in the function."
                ) from None
            outcome = future.result() if error is None else create_failure(PROCESS_DIED_CAUSE, now - start_time)
            calls.finish_call(call_index, outcome)
            del running[future]
            if error is None:
                self._idle_workers.append(worker)
            else:
                worker.terminate()

    def _abort_timed_out_calls(self, calls: CallQueue, running: dict[CallFuture, _RunningCall], now: float) -> None:
        timed_out_futures = [
            future for future, call in running.items() if now - call.start_time >= self._timeout and not future.done()
        ]
        timed_out_calls = {future: running.pop(future) for future in timed_out_futures}
        _abort_calls(timed_out_calls)
        for call in timed_out_calls.values():
            calls.finish_call(call.call_index, create_timeout_failure(self._timeout, now - call.start_time))


def _abort_calls(running: dict[CallFuture, _RunningCall]) -> None:
    terminate_workers({future: call.worker for future, call in running.items()})
