"""A worker process: its handle in the parent process, and the functions that run inside it."""

import io
import math
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import NamedTuple

import psutil
from joblib.externals.loky import ProcessPoolExecutor

from pymoo_bio._utils.dependencies import FunctionDependencies
from pymoo_bio.blackbox.execution.base import CallFuture
from pymoo_bio.blackbox.execution.function_call import call_function, flush_output
from pymoo_bio.blackbox.execution.outcome import (
    CallArguments,
    CallOutcome,
    MalformedResult,
    OutputSpec,
    create_failure,
    create_timeout_failure,
)
from pymoo_bio.blackbox.execution.payload import FunctionPayload, ValueRequest
from pymoo_bio.blackbox.execution.process_control import (
    ABORT_GRACE_PERIOD,
    abort_call,
    enable_abort,
    exit_with_parent,
    handle_worker_sigterm,
    kill_process_group,
)

PROCESS_DIED_CAUSE = "The process died (a segmentation fault, an exit or too little memory)"
"""The cause of a call whose worker has died. It is compared with stored causes, so it must not change."""

_loaded_function: Callable[..., object]  # assigned in a worker process


class _LoadResult(NamedTuple):
    """A worker's response to a payload. The function is ready for calls unless there is a `value_request`."""

    process_id: int
    value_request: ValueRequest | None


class WorkerProcess:
    """One worker process, which loads a payload asynchronously (`load_future`) and then executes calls.

    Each worker has a separate executor, since an executor loses all its calls when one of its processes dies.
    """

    def __init__(self, pickled_payload: bytes) -> None:
        self._executor = ProcessPoolExecutor(1, initializer=_initialize_worker, initargs=(os.getpid(),))
        self.load_payload(pickled_payload)

    @property
    def process_id(self) -> int:
        """The id of the process. Reading it blocks until the payload is loaded."""
        return self.load_future.result().process_id

    @property
    def is_alive(self) -> bool:
        if not self.load_future.done():
            return True
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self.process_id).status() != psutil.STATUS_ZOMBIE
        return False

    def load_payload(self, pickled_payload: bytes) -> None:
        self.load_future: Future[_LoadResult] = self._executor.submit(_load_payload, pickled_payload)

    def submit_call(self, arguments: CallArguments, output_spec: OutputSpec) -> CallFuture:
        return self._executor.submit(_call_loaded_function, arguments, output_spec)

    def terminate(self) -> None:
        """Kill the process and its subprocesses, without waiting."""
        if self.load_future.done() and self.load_future.exception() is None:
            kill_process_group(self.process_id)
        self._executor.shutdown(wait=False, kill_workers=True)


def call_in_new_process(
    function: Callable[..., object], arguments: CallArguments, output_spec: OutputSpec, timeout: float | None
) -> CallOutcome | MalformedResult:
    """Execute one call in a new worker process. `timeout` is in seconds, and excludes the start of that process."""
    payload = FunctionPayload(function, FunctionDependencies(function).variables)
    worker = WorkerProcess(serialize_payload(payload))
    future = None
    try:
        while value_request := worker.load_future.result().value_request:
            payload.supply_values(value_request)
            worker.load_payload(serialize_payload(payload))
        start_time = time.monotonic()
        future = worker.submit_call(arguments, output_spec)
        if not wait([future], timeout).done:
            return create_timeout_failure(timeout or math.inf, time.monotonic() - start_time)
        if future.exception():
            return create_failure(PROCESS_DIED_CAUSE, time.monotonic() - start_time)
        return future.result()
    finally:
        if future is None:
            worker.terminate()
        else:
            terminate_workers({future: worker})


def terminate_workers(workers_by_future: Mapping[CallFuture, WorkerProcess]) -> None:
    """Abort the unfinished calls, wait up to `ABORT_GRACE_PERIOD` for their cleanup, and terminate all the workers."""
    try:
        for future, worker in workers_by_future.items():
            if not future.done():
                abort_call(worker.process_id)
        wait(workers_by_future, ABORT_GRACE_PERIOD)
    finally:
        for worker in workers_by_future.values():
            worker.terminate()


def serialize_payload(payload: FunctionPayload) -> bytes:
    try:
        return pickle.dumps(payload)
    except Exception as error:
        raise TypeError(
            f"The function cannot be pickled for a worker process ({error}). Create file handles and connections "
            "inside the function, or pass a ThreadPoolExecutor as workers, without a timeout."
        ) from None


# The functions below run in the worker process.


def _initialize_worker(parent_id: int) -> None:
    if hasattr(os, "setsid"):
        # In a new process group, the worker does not receive Ctrl-C, and one signal kills it with all its subprocesses.
        os.setsid()
        signal.signal(signal.SIGTERM, handle_worker_sigterm)
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a call may crash or hang before its output is flushed
        sys.stdout.reconfigure(line_buffering=True)
    exit_with_parent(parent_id)


def _load_payload(pickled_payload: bytes) -> _LoadResult:
    global _loaded_function
    payload = pickle.loads(pickled_payload)
    _loaded_function = payload.function
    return _LoadResult(os.getpid(), payload.synchronize_variables())


def _call_loaded_function(arguments: CallArguments, output_spec: OutputSpec) -> CallOutcome | MalformedResult:
    with enable_abort():
        try:
            return call_function(_loaded_function, arguments, output_spec)
        finally:
            flush_output()
