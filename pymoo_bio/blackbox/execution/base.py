"""The queue of calls of the user's function, and the interface of the backends that execute them."""

import math
import time
from collections.abc import Generator
from concurrent.futures import Future
from typing import Protocol

from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.outcome import CallArguments, CallOutcome, MalformedResult, create_failure

type CallFuture = Future[CallOutcome | MalformedResult]


class CallQueue:
    """A queue of calls, each identified by its index in `arguments`. A subclass fills it and records the outcomes.

    Calls start in index order. Except for the first one, no call starts after the `deadline` (a value of `time.time()`)
    or while the queue `is_paused`.
    """

    fallback_concurrency: int | None = None
    """If set, an executor receives only as many calls as it can run at once, or this many if its size is unknown."""

    def __init__(self, deadline: float) -> None:
        self.arguments: list[CallArguments] = []
        self.started_count = 0
        self._deadline = deadline

    @property
    def is_paused(self) -> bool:
        raise NotImplementedError

    @property
    def has_succeeded(self) -> bool:
        """Whether any call of the function has succeeded."""
        raise NotImplementedError

    def record_outcome(self, call_index: int, outcome: CallOutcome) -> None:
        """Record the `outcome` of a call. Do nothing if one has been recorded for `call_index` already."""
        raise NotImplementedError

    @property
    def has_deadline(self) -> bool:
        return self._deadline < math.inf

    @property
    def can_start_call(self) -> bool:
        if self.started_count == len(self.arguments):
            return False
        if self.started_count == 0:
            return True
        return time.time() < self._deadline and not self.is_paused

    def start_next_call(self) -> int | None:
        """Return the index of the next call. A subclass that creates calls on demand returns None if it has none."""
        self.started_count += 1
        return self.started_count - 1

    def prepare_call(self, call_index: int) -> CallArguments:
        """Return the arguments of a call. A backend invokes this before each submission, also of a retry."""
        return self.arguments[call_index]

    def on_call_submitted(self, call_index: int, future: CallFuture) -> None:
        """Receive the `future` of a call that a backend has submitted. The default does nothing."""

    def finish_call(self, call_index: int, outcome: CallOutcome | MalformedResult) -> None:
        """Record `outcome`. A malformed result raises ValueError before the first success, and is a failure after."""
        if isinstance(outcome, MalformedResult):
            if not self.has_succeeded:
                raise ValueError(outcome.message)
            outcome = create_failure(outcome.cause or f"ValueError: {outcome.message}")
        self.record_outcome(call_index, outcome)

    def record_success_on_abort(self, call_index: int, outcome: CallOutcome | MalformedResult) -> None:
        """Record `outcome` only if it is a success, since the signal that aborts the run may have caused a failure."""
        if isinstance(outcome, CallOutcome) and outcome.cause is None:
            self.record_outcome(call_index, outcome)


class ExecutionBackend(Protocol):
    """Executes the calls of a `CallQueue`."""

    def load_function(self, tracker: FunctionTracker) -> None:
        """Use the current state of the function in `tracker` for all subsequent calls."""

    def execute_calls(self, calls: CallQueue) -> Generator[None]:
        """Execute `calls`, and yield whenever some have finished. Return once none is running and none can start."""

    def close(self) -> None: ...
