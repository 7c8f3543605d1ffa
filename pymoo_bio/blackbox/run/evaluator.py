"""Evaluates designs, in batches or as a stream: checks `allowed`, looks in the journal, or else calls the function."""

import json
import logging
import math
import threading
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.base import CallQueue
from pymoo_bio.blackbox.execution.outcome import CallArguments, CallOutcome, MalformedResult, create_failure
from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY
from pymoo_bio.blackbox.run.session import BlackBoxSession, EvaluationRequest
from pymoo_bio.exceptions import EvaluationWarning, JournalError
from pymoo_bio.integration.pymoo.hooks import TrialSource

_logger = logging.getLogger(__name__)

_NOT_ALLOWED_OUTCOME = create_failure("The design is not allowed")


class _PendingCall(NamedTuple):
    """A call whose outcome has not been recorded yet. It serves all trials in `trial_numbers`."""

    point: StoredPoint
    point_json: str
    sequence_number: int  # among all calls of the run
    trial_numbers: list[int]
    working_directory: Path | None = None


class EvaluationQueue(CallQueue):
    """Evaluates the submitted designs, and stores each new outcome in the journal.

    A trial is one submission of a design. `on_trial_finished` is called with its number and its outcome.
    """

    def __init__(
        self,
        session: BlackBoxSession,
        request: EvaluationRequest,
        on_trial_finished: Callable[[int, CallOutcome], None],
    ) -> None:
        super().__init__(request.deadline)
        assert session.failure_guard is not None, "BlackBoxSession.start_request must be called first."
        self._session = session
        self._request = request
        self._on_trial_finished = on_trial_finished
        self._journal = session.journal
        self._evaluation_filter = session.evaluation_filter
        self._failure_guard = session.failure_guard
        self._pending_calls: dict[int, _PendingCall] = {}  # by call index
        self._call_index_by_design: dict[str, int] = {}  # of pending calls, which can serve duplicates of their designs
        self._trial_counts: dict[str, int] = {}  # by design, including the run's earlier trials
        # The evaluation numbers, by call index, of the outcomes that were stored before `record_outcome`.
        self._stored_numbers: dict[int, int] = {}
        self._outcome_lock = threading.Lock()
        self._edited_file = session.tracker.find_edited_file()
        self._stop_if_file_edited()

    @property
    def is_paused(self) -> bool:
        return self._edited_file is not None or self._failure_guard.should_stop()

    @property
    def has_succeeded(self) -> bool:
        return self._failure_guard.has_succeeded

    def submit_trial(self, trial_number: int, point: StoredPoint) -> None:
        """Finish the trial immediately if `point` is not allowed or is in the journal. Otherwise enqueue a call."""
        definition = self._session.definition
        if not definition.is_allowed(point):
            self._on_trial_finished(trial_number, _NOT_ALLOWED_OUTCOME)
            return
        point_json = json.dumps(point)
        replicate_index = self._assign_replicate_index(point_json)
        attempt_number = self._request.attempt_number
        outcome = self._journal.find_outcome(point, self._evaluation_filter, replicate_index, attempt_number)
        if outcome is not None:
            self._request.on_outcome(point, outcome, True)
            self._on_trial_finished(trial_number, outcome)
        elif replicate_index is None and point_json in self._call_index_by_design:
            call_index = self._call_index_by_design[point_json]
            self._pending_calls[call_index].trial_numbers.append(trial_number)
        else:
            call_index = len(self.arguments)
            sequence_number = self._failure_guard.assign_sequence_number()
            self._call_index_by_design[point_json] = call_index
            self._pending_calls[call_index] = _PendingCall(point, point_json, sequence_number, [trial_number])
            search_space = definition.search_space
            self.arguments.append(search_space.create_call_arguments(search_space.to_variable_values(point)))

    def execute_calls(self) -> Generator[None]:
        """Execute the queued calls, and yield whenever some have finished."""
        session = self._session
        try:
            with session.lock:
                steps = session.resources.ensure_backend(session.settings).execute_calls(self)
            with closing(steps):
                while self._advance_backend(steps):
                    yield
            self._stop_if_file_edited()
            self._failure_guard.stop_if_broken()
        except BaseException:
            session.end_run()
            raise

    def prepare_call(self, call_index: int) -> CallArguments:
        arguments = self.arguments[call_index]
        directory_factory = self._session.directory_factory
        if directory_factory is None:
            return arguments
        directory = directory_factory.create_directory()
        self._pending_calls[call_index] = self._pending_calls[call_index]._replace(working_directory=directory)
        return CallArguments(arguments.args, arguments.kwargs | {WORKING_DIRECTORY_KEY: directory})

    def record_outcome(self, call_index: int, outcome: CallOutcome) -> None:
        with self._outcome_lock:
            call = self._pending_calls.get(call_index)
            if call is None:
                return
            is_known_failure = self._failure_guard.is_known_failure(call.point, outcome)
            evaluation_number = self._stored_numbers.pop(call_index, None)
            if evaluation_number is None:
                evaluation_number = self._store_outcome(call, outcome)
            del self._pending_calls[call_index]
            self._call_index_by_design.pop(call.point_json, None)
        if outcome.cause is None:
            _logger.debug("Evaluation %d at %s succeeded.", evaluation_number, call.point_json)
        else:
            _logger.info("Evaluation %d at %s failed: %s", evaluation_number, call.point_json, outcome.cause)
        if not is_known_failure:
            self._failure_guard.record_outcome(call.sequence_number, evaluation_number, outcome)
        if outcome.cause is not None and not self._session.has_warned_of_failure:
            self._session.has_warned_of_failure = True
            warnings.warn(_format_failure_warning(outcome, call.working_directory), EvaluationWarning, stacklevel=2)
        for trial_number in call.trial_numbers:
            is_reused = trial_number != call.trial_numbers[0]
            self._request.on_outcome(call.point, outcome, is_reused)
            self._on_trial_finished(trial_number, outcome)

    def _assign_replicate_index(self, point_json: str) -> int | None:
        """Count a trial of a design, and return the index of the stored replicate that serves it.

        The n-th trial of a budget-aware algorithm gets the n-th replicate. None selects the mean of all replicates. It
        applies to other algorithms, and to a design's first trial unless the run averages replicates itself.
        """
        run = self._request.run
        if run is None or run.trial_counts is None:
            return None
        previous_count = self._trial_counts.get(point_json, run.trial_counts[point_json])
        self._trial_counts[point_json] = previous_count + 1
        return previous_count if previous_count or self._request.is_averaging() else None

    def _store_outcome(self, call: _PendingCall, outcome: CallOutcome) -> int:
        """Write `outcome` to the journal, and return its evaluation number."""
        session = self._session
        if call.working_directory and session.directory_factory:
            outcome = session.directory_factory.attach_directory(outcome, call.working_directory)
        if self._edited_file is None:
            self._edited_file = session.tracker.find_edited_file()
        if self._edited_file is None:
            version_id = self._evaluation_filter.current_version_id
        else:
            # The call may have read the file before or after the edit, so it is verified as a separate version.
            version_id = self._journal.add_version()
        evaluation_number = self._journal.add_evaluation(call.point, outcome, version_id, self._request.attempt_number)
        self._journal.flush_wal_if_due()
        return evaluation_number

    def _stop_if_file_edited(self) -> None:
        if self._edited_file is not None:
            self._session.stop_for_edit(self._edited_file)

    def _advance_backend(self, steps: Generator[None]) -> bool:
        """Run the backend's `steps` up to the next yield. Return False if the generator is exhausted."""
        with self._session.lock:
            return next(steps, False) is None


class _StreamingEvaluationQueue(EvaluationQueue):
    """A queue that requests a design from `trial_source` only when a worker is idle.

    It has at most `max_concurrency` pending calls, unless that is None.
    """

    def __init__(
        self,
        session: BlackBoxSession,
        request: EvaluationRequest,
        trial_source: TrialSource,
        max_concurrency: int | None,
    ) -> None:
        super().__init__(session, request._replace(deadline=math.inf), self._tell_outcome)
        self.fallback_concurrency = max_concurrency or 1
        self._max_concurrency = max_concurrency or math.inf
        self._trial_source = trial_source
        self._pending_points: dict[int, StoredPoint] = {}  # by trial number
        self._is_source_empty = False  # until the next outcome
        self._is_aborting = False

    @property
    def can_start_call(self) -> bool:
        return (
            len(self._pending_calls) < self._max_concurrency
            and not self._is_source_empty
            and self._trial_source.can_ask
            and not self.is_paused
        )

    def start_next_call(self) -> int | None:
        while self.can_start_call:
            trial = self._trial_source.ask_point()
            if trial is None:
                break
            trial_number, x = trial
            point = self._session.definition.search_space.to_stored_point(x)
            self._pending_points[trial_number] = point
            self.submit_trial(trial_number, point)
            if self.started_count < len(self.arguments):
                return super().start_next_call()
        self._is_source_empty = True
        return None

    def on_call_submitted(self, call_index: int, future: Future[CallOutcome | MalformedResult]) -> None:
        """Store a success as soon as `future` is done, even if the algorithm or a callback keeps this thread busy."""

        def store_success(_: object) -> None:
            outcome = None if future.cancelled() or future.exception() else future.result()
            with self._outcome_lock, suppress(JournalError):  # `record_outcome` retries the write
                if isinstance(outcome, CallOutcome) and outcome.cause is None and call_index in self._pending_calls:
                    self._stored_numbers[call_index] = self._store_outcome(self._pending_calls[call_index], outcome)

        future.add_done_callback(store_success)

    def record_success_on_abort(self, call_index: int, outcome: CallOutcome | MalformedResult) -> None:
        """Store a success without telling the algorithm, which may have been interrupted in the middle of an update.

        If the run resumes, it finds the outcome in the journal.
        """
        self._is_aborting = True
        super().record_success_on_abort(call_index, outcome)

    def _tell_outcome(self, trial_number: int, outcome: CallOutcome) -> None:
        self._is_source_empty = False
        run = self._request.run
        if run is not None and not self._is_aborting:
            run.record_trials([self._pending_points.pop(trial_number)])
            self._session.update_equality_scales(run)
            self._trial_source.tell_output(trial_number, self._session.definition.create_evaluation_output([outcome]))


def evaluate_batch(
    session: BlackBoxSession, request: EvaluationRequest, points: list[StoredPoint]
) -> list[CallOutcome]:
    """Return the outcomes of `points`. The list ends before the first point whose call the deadline has prevented."""
    outcomes: dict[int, CallOutcome] = {}
    with session.lock:
        has_inspected_function = session.start_request(request)
        queue = EvaluationQueue(session, request, outcomes.__setitem__)
        for index, point in enumerate(points):
            queue.submit_trial(index, point)
        if queue.arguments:
            for _ in queue.execute_calls():
                pass
        session.update_equality_scales(request.run)
        if request.run is None:
            if has_inspected_function:
                session.drop_volatile_data()
            if queue.arguments:
                session.flush_journal()
    finished_count = next((index for index in range(len(points)) if index not in outcomes), len(points))
    if request.run is not None:
        request.run.record_trials(points[:finished_count])
    return [outcomes[index] for index in range(finished_count)]


def evaluate_stream(
    session: BlackBoxSession, request: EvaluationRequest, trial_source: TrialSource, max_concurrency: int | None
) -> Generator[None]:
    """Return a generator that evaluates designs from `trial_source` as workers become idle.

    It yields whenever some calls have finished. `max_concurrency` limits the number of simultaneous calls.
    """

    def execute_calls() -> Generator[None]:
        session.start_request(request)
        yield from _StreamingEvaluationQueue(session, request, trial_source, max_concurrency).execute_calls()

    stream = execute_calls()
    with session.lock:
        session.resources.replace_stream(stream)
    return stream


def _format_failure_warning(outcome: CallOutcome, working_directory: Path | None) -> str:
    message = (
        "An evaluation failed. The run continues, and history() lists the cause of each failure. "
        f"{outcome.failure_description}"
    )
    if working_directory is not None:
        message += f"\nThe working directory of the evaluation is {working_directory}."
    return message
