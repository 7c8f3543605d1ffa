"""Tracks the active run of a BlackBox, which determines the version of the function and the reusable evaluations."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from pymoo_bio.blackbox.definition.equality_scales import estimate_equality_scales
from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY, WorkingDirectoryFactory
from pymoo_bio.blackbox.run.failure_guard import FailureGuard
from pymoo_bio.blackbox.run.resources import SessionResources
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.blackbox.run.unrecorded_calls import evaluate_unrecorded
from pymoo_bio.blackbox.run.verification import JournalVerifier, set_version_without_verification, verify_checkpoint
from pymoo_bio.blackbox.storage.filters import EvaluationFilter
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.problem_migration import read_migrated_contents
from pymoo_bio.blackbox.storage.schema import NO_VERSION_ID, JournalContents
from pymoo_bio.exceptions import OutdatedResultsError


class EvaluationRequest(NamedTuple):
    """The context in which evaluations of `function` are requested.

    Attributes
    ----------
    run
        The requesting run, or None for a call of `evaluate` outside any run.
    on_outcome
        Called with each point, its outcome, and whether that outcome was reused instead of costing a call.
    budget
        The run's maximum number of evaluations.
    deadline
        The Unix time after which no further call starts.
    is_averaging
        Returns whether the run currently averages replicates itself, so that each trial needs a separate evaluation.
    is_restart
        Whether the run replaces one whose verification is still valid.
    """

    function: Callable[..., Any] | None
    run: RunState | None = None
    on_outcome: Callable[[StoredPoint, CallOutcome, bool], None] = lambda *_: None
    budget: float = math.inf
    deadline: float = math.inf
    is_averaging: Callable[[], bool] = lambda: False
    is_restart: bool = False

    @property
    def attempt_number(self) -> int | None:
        return None if self.run is None else self.run.attempt_number


class BlackBoxSession:
    """The state that all copies of one BlackBox share. A run keeps the version of the function that it started with.

    Between `start_request` and `end_run`, `evaluation_filter` selects the stored evaluations that are reused, and
    `failure_guard` monitors the failures. At other times `failure_guard` is None.
    """

    evaluation_filter: EvaluationFilter

    def __init__(
        self,
        settings: ExecutionSettings,
        tracker: FunctionTracker,
        journal_path: Path | None,
        definition: ProblemDefinition,
        directory_factory: WorkingDirectoryFactory | None,
    ) -> None:
        self.settings = settings
        self.tracker = tracker
        self.journal_path = journal_path
        self.definition = definition
        self.directory_factory = directory_factory
        self.resources = SessionResources(journal_path, definition, tracker)
        self.lock = self.resources.lock
        self.failure_guard: FailureGuard | None = None
        self.has_warned_of_failure = False
        self._last_run: RunState | None = None  # of the last request
        self._verified_run: RunState | None = None  # for which the journal was last verified

    @property
    def journal(self) -> Journal:
        """The journal, which is opened on first use."""
        if not self.resources.is_journal_open:
            self.failure_guard = None  # it refers to a closed journal
        return self.resources.open_journal()

    def start_request(self, request: EvaluationRequest) -> bool:
        """Inspect the function and verify the journal, unless `request` continues the active run.

        Return whether the function was inspected.
        """
        if request.function is None:
            raise TypeError(
                "This BlackBox has function=None, so it cannot evaluate designs. Pass a function, or use suggest() and "
                "add() for manual experiments."
            )
        with self.lock:
            is_active = self.failure_guard is not None and self.resources.is_journal_open
            is_same_run = is_active and request.run is self._last_run
            if is_same_run and (request.run is not None or not self.tracker.is_refresh_due):
                return False
            # A callback or an ask/tell loop may call `evaluate` between the batches of a run.
            is_verified = is_active and (request.run in (None, self._verified_run) or request.is_restart)
            if is_verified and self._last_run is not None:
                self.drop_volatile_data()
            self.resources.is_function_loaded = False
            self.tracker.function = request.function
            has_changed = self.tracker.refresh()
            if has_changed or not is_same_run:
                self._start_run(request, is_verified=is_verified and not has_changed)
            return True

    def verify_results(self) -> None:
        """Verify the stored results, even if `settings.verify` is false."""
        with self.lock:
            self.end_run()
            self.resources.is_function_loaded = False
            self.tracker.refresh()
            with self.use_journal():
                self._update_current_version(should_verify=True)
                self.drop_volatile_data()

    def evaluate_unrecorded(self, points: list[StoredPoint]) -> list[CallOutcome]:
        """Call the function at `points` for a verification, bypassing the journal and the budget."""
        if not points:
            return []
        with self.lock:
            backend = self.resources.ensure_backend(self.settings)
            return evaluate_unrecorded(points, self.definition, backend, self.directory_factory)

    def update_equality_scales(self, run: RunState | None, default_scales: Mapping[str, float] | None = None) -> None:
        """Set the scales of the outputs that must equal 0. A `run` fixes them, since it compares scaled values.

        The sources, in order of precedence, are the journal's stored scales, those of `run` from a checkpoint, an
        estimate from the stored results, and `default_scales`.
        """
        config = self.definition.optimization_config
        if not config.zero_equality_names:
            return
        if run is not None and run.equality_scales.keys() >= set(config.zero_equality_names):
            if config.equality_scales != run.equality_scales:
                config.set_equality_scales(run.equality_scales)
            return
        with self.lock:
            run_scales = {} if run is None else run.equality_scales
            stored_scales = self.journal.read_equality_scales()
            outcomes = (record.outcome for record in self.journal.iter_records())
            estimated_scales = estimate_equality_scales(config, outcomes, allow_single_value=run is not None)
            scales = dict(default_scales or {}) | estimated_scales | run_scales | stored_scales
            config.set_equality_scales(scales)
            if run is not None:
                run.equality_scales = scales
                self.journal.set_equality_scales(scales)

    def drop_volatile_data(self) -> None:
        """Remove the variables that the calls have changed from the stored signature."""
        if self.tracker.drop_volatile_data() and self.resources.is_journal_open:
            self.journal.set_current_version(self.journal.read_current_version_id(), self.tracker.signature)

    def end_run(self) -> None:
        """Deactivate the run. The user may correct the function, and then resume the same run."""
        with self.lock:
            if self.failure_guard is not None:
                self.failure_guard = None
                self.drop_volatile_data()
                self.flush_journal()

    def stop_for_edit(self, edited_file: Path) -> NoReturn:
        """End the run and raise OutdatedResultsError, since its results would mix two versions of the function."""
        self.end_run()
        raise OutdatedResultsError(
            f"The run has stopped, since the watched path {edited_file} has changed. Every finished call is stored. "
            "Call minimize again to verify the stored results. The run resumes if the function reproduces them."
        )

    def flush_journal(self) -> None:
        if self.resources.is_journal_open:
            self.journal.flush_wal()

    def update_settings(self, settings: ExecutionSettings) -> None:
        """End the run and stop the workers. New workers with these `settings` start on demand."""
        with self.lock:
            self.end_run()
            self.resources.close(keep_journal=True)
            self.settings = settings
            self.tracker.function = settings.function

    @contextmanager
    def use_journal(self) -> Iterator[Journal]:
        """Yield the journal. If this opens its file, close it afterwards, so that another process can write to it."""
        with self.lock:
            was_open = self.resources.is_journal_open
            try:
                if was_open and not self._is_running:
                    self.journal.apply_input_constraint()
                yield self.journal
                self.flush_journal()
            finally:
                if not was_open:
                    self.resources.close()

    def prepare_evaluation_filter(self) -> EvaluationFilter:
        """Check that the function is unedited, update the equality scales, and return a filter for use between runs."""
        self.check_function_unedited(self.journal.read_current_signature())
        self.update_equality_scales(None)
        return EvaluationFilter(self.journal.read_current_version_id(), max_retry_number=0)

    def check_function_unedited(self, stored_signature: FunctionSignature) -> None:
        """Raise OutdatedResultsError if the function's code or a watched file differs from `stored_signature`."""
        if not (self.settings.verify and self._can_compare_signature):
            return
        if stored_signature.has_code_or_file_changes(self.tracker.compute_signature()):
            raise OutdatedResultsError(
                "The function or a watched file has been edited since the stored results were verified, so they may be "
                "outdated. Call problem.verify_results(), which makes a few function calls, or call minimize again. "
                "To use the results without verification, pass verify=False."
            )

    def read_contents(self) -> JournalContents:
        """Return the journal's contents under the current input constraint.

        If the function's signature differs from the stored one, `current_version_id` is NO_VERSION_ID.
        """
        if self.lock.acquire(blocking=False):
            try:
                if not self._is_running and self.resources.is_journal_open:
                    self.journal.apply_input_constraint()
            finally:
                self.lock.release()
        if self.resources.is_journal_open or self.journal_path is None:
            contents = self.journal.read_contents()
        else:
            contents = read_migrated_contents(self.journal_path, self.definition)
        if self._can_compare_signature and contents.signature.differs_from(self.tracker.compute_signature()):
            return contents._replace(current_version_id=NO_VERSION_ID)
        return contents

    @property
    def _is_running(self) -> bool:
        return self._last_run is not None and self.failure_guard is not None

    @property
    def _can_compare_signature(self) -> bool:
        """Whether there is a function to compare with the stored signature. An active run keeps its version."""
        return self.tracker.function is not None and not self._is_running

    def _start_run(self, request: EvaluationRequest, is_verified: bool) -> None:
        if self.resources.is_journal_open:  # otherwise opening it applies the input constraint
            self.journal.apply_input_constraint()
        journal = self.journal
        self.failure_guard = None
        if not is_verified:
            self._update_current_version(should_verify=self.settings.verify)
        version_id = journal.read_current_version_id()
        if request.run is not None:
            self._check_resumable(request.run)
            request.run.version_id = version_id
        if request.run is not None or not is_verified:
            self._verified_run = request.run
        self.update_equality_scales(request.run)

        variable_types = list(self.definition.search_space.element_types.values())
        failure_guard = FailureGuard(journal, version_id, request.budget, variable_types)
        # A user who directly evaluates a function that has never succeeded may have repaired its environment, so the
        # failures are retried. A run does not retry them, since they are charged to its budget.
        is_debugging = request.run is None and not failure_guard.has_prior_success
        max_retry_number = journal.read_last_evaluation_number() if self.settings.retry_failed or is_debugging else 0
        self.evaluation_filter = EvaluationFilter(version_id, max_retry_number)
        self._last_run = request.run
        self.failure_guard = failure_guard

    def _update_current_version(self, should_verify: bool) -> None:
        """Prepare the journal for new calls, and select the version under which they are stored."""
        journal = self.journal
        if self.directory_factory:
            self.directory_factory.skip_used_numbers(journal.read_extra_values(WORKING_DIRECTORY_KEY))
        journal.mark_timeouts_for_retry(self.settings.timeout or math.inf)
        if should_verify:
            JournalVerifier(journal, self.definition, self.evaluate_unrecorded).verify(self.tracker.signature)
        else:
            set_version_without_verification(journal, self.tracker.signature)

    def _check_resumable(self, run: RunState) -> None:
        """Raise OutdatedResultsError if the algorithm of `run` holds outdated results, as a checkpoint may."""
        version = next((version for version in self.journal.read_versions() if version.id == run.version_id), None)
        if version is not None:
            is_outdated = bool(version.outdated_status)
        else:  # its results come from another journal, or it has none yet
            is_outdated = self.settings.verify and not verify_checkpoint(run, self.definition, self.evaluate_unrecorded)
        if is_outdated:
            raise OutdatedResultsError(
                "The function has changed since this algorithm was started, so the algorithm's results are outdated. "
                "Call minimize with a new algorithm."
            )
