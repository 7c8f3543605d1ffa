"""The hooks of a BlackBox. The base class, in `integration/pymoo/hooks.py`, documents the purpose of each hook."""

import json
import logging
import warnings
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from pymoo.core.population import Population

from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.blackbox.definition.equality_scales import MIN_SAMPLE_SIZE
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.pymoo_integration.run_description import (
    create_request,
    describe_run,
    ensure_run_state,
    get_progress_bar,
    is_budget_aware,
)
from pymoo_bio.blackbox.pymoo_integration.run_summary import end_completed_run, end_interrupted_run
from pymoo_bio.blackbox.pymoo_integration.warm_start import convert_individual, convert_row, infer_equality_scales
from pymoo_bio.blackbox.pymoo_integration.warm_start_verification import verify_warm_start
from pymoo_bio.blackbox.run.attempts import resume_or_start_attempt
from pymoo_bio.blackbox.run.encoding import START_POINT_COUNT, JournalEncoder, select_start_positions
from pymoo_bio.blackbox.run.evaluator import evaluate_stream
from pymoo_bio.blackbox.run.progress import EvaluationProgressBar
from pymoo_bio.blackbox.run.recommendation import NoisyResultSelector
from pymoo_bio.blackbox.run.resume import check_remaining_budget, load_prior_evaluations
from pymoo_bio.blackbox.run.session import BlackBoxSession
from pymoo_bio.blackbox.storage.history import EvaluationHistory, compute_problem_digest
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.exceptions import OutdatedResultsWarning, PerformanceWarning
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN, get_metadata_columns
from pymoo_bio.integration.pymoo.hooks import ProblemHooks, TrialSource
from pymoo_bio.integration.pymoo.prior_evaluations import PriorEvaluations
from pymoo_bio.integration.pymoo.termination import get_termination_limits
from pymoo_bio.integration.pymoo.warm_start import Evaluated, FailedDesign

_logger = logging.getLogger(__name__)


class BlackBoxHooks(ProblemHooks):
    """The hooks of a BlackBox. Unless `problem` `is_unwrapped`, a wrapper or a subclass may change its outputs."""

    enforces_time_limit = True
    has_progress_bar = True

    def __init__(self, problem: Any, session: BlackBoxSession, settings: ExecutionSettings, is_unwrapped: bool) -> None:
        super().__init__(problem)
        self._session = session
        self._settings = settings
        self._definition = session.definition
        self._is_unwrapped = is_unwrapped
        self.can_stream = is_unwrapped
        self.optimization_config = self._definition.optimization_config if is_unwrapped else None
        self.input_constraint = self._definition.input_constraint

    def get_worker_count(self) -> int:
        return self.problem.n_workers

    def create_progress_bar(self, algorithm: SwarmAlgorithm) -> EvaluationProgressBar:
        return EvaluationProgressBar(get_termination_limits(algorithm.termination), algorithm.evaluator.n_eval)

    def get_output_names(self) -> list[str]:
        return self._definition.optimization_config.output_names

    def convert_warm_start_row(self, row: Mapping[Any, Any]) -> Mapping[Any, Any]:
        if not self._definition.has_output_conversion:
            return row
        failure_column = get_metadata_columns(self.get_output_names())[FAILURE_COLUMN]
        return {FAILURE_COLUMN: row.get(failure_column), **convert_row(row, self._definition)}

    def convert_warm_start_individual(self, individual: Any) -> Any:
        return convert_individual(individual, self._definition)

    def select_persistent_failures(self, failures: Sequence[FailedDesign]) -> list[object]:
        if self._settings.retry_failed:
            return []
        signature = self._session.tracker.compute_signature()
        return [failure.design for failure in failures if signature.matches(failure.signature)]

    def prepare_warm_start(self, algorithm: SwarmAlgorithm, evaluated_points: Points, is_restart: bool) -> bool:
        if not self._is_unwrapped:
            return False
        config = self._definition.optimization_config
        previous_scales = config.equality_scales
        request = create_request(algorithm, self._session, self._settings)._replace(is_restart=is_restart)
        self._session.start_request(request)
        if config.zero_equality_names:
            inferred_scales = infer_equality_scales(algorithm.sampling, evaluated_points, config)
            self._session.update_equality_scales(request.run, inferred_scales)
        return config.equality_scales != previous_scales

    def verify_warm_start(
        self, algorithm: SwarmAlgorithm, problem_spec: ProblemSpec, evaluated_points: Points
    ) -> Array | None:
        config = self._definition.optimization_config
        is_scale_missing = self._is_unwrapped and config.equality_scales.keys() < set(config.zero_equality_names)
        if is_scale_missing and evaluated_points.is_successful.sum() < MIN_SAMPLE_SIZE:
            return evaluated_points.X[evaluated_points.is_successful]  # since their feasibility is unknown
        if not self._settings.verify:
            return None
        is_rounded = not isinstance(algorithm.sampling, Population)
        wrapper = None if self._is_unwrapped else self.problem
        if verify_warm_start(evaluated_points, problem_spec, self._session, is_rounded, wrapper):
            return None
        warnings.warn(
            "The function does not reproduce the results in sampling, so those results are discarded, and the best "
            "designs in sampling are used only as starting points.",
            OutdatedResultsWarning,
            stacklevel=2,
        )
        start_count = START_POINT_COUNT if is_budget_aware(algorithm) else algorithm.pop_size
        return select_start_positions(evaluated_points, problem_spec.box, start_count)

    def prepare_run(
        self, algorithm: SwarmAlgorithm, problem_spec: ProblemSpec, can_replay: bool, has_warm_start: bool
    ) -> PriorEvaluations:
        """Resume the run of a budget-aware algorithm. Any other has a fixed schedule, and gets only the added rows."""
        session = self._session
        settings = self._settings
        if is_budget_aware(algorithm) and settings.n_workers is None and algorithm.num_workers is None:
            warnings.warn(
                f"{type(settings.workers).__name__} does not report its number of workers, so Menagerie assumes one "
                "worker. Pass num_workers, as in Menagerie(num_workers=8).",
                PerformanceWarning,
                stacklevel=2,
            )
        if not self._is_unwrapped:
            return PriorEvaluations()

        request = create_request(algorithm, session, settings)._replace(is_restart=not can_replay)
        session.start_request(request)
        encoder = JournalEncoder(self._definition, problem_spec)
        state = ensure_run_state(algorithm, session)
        attempts = []
        with session.use_journal() as journal:
            if is_budget_aware(algorithm):
                description = describe_run(algorithm, session, settings, can_replay, has_warm_start)
                attempts = resume_or_start_attempt(journal, description)
            prior = load_prior_evaluations(journal, session.evaluation_filter, attempts, encoder, state, has_warm_start)

        if prior.n_evaluations_used or state.unreplayed_designs:
            _logger.info(
                "Resuming a stored run: loaded %d evaluations, and replaying %d designs.",
                prior.n_evaluations_used,
                len(state.unreplayed_designs),
            )

        has_evaluated_points = prior.evaluated_points is not None or has_warm_start
        check_remaining_budget(request.budget, prior.n_evaluations_used, attempts, has_evaluated_points)
        if progress_bar := get_progress_bar(algorithm):
            progress_bar.set_initial_counts(prior.n_evaluations_used, prior.n_failures)
        if prior.is_noisy and not EvaluationHistory(session.read_contents()).is_noisy:
            prior = prior._replace(is_noisy=False)  # the repeats refute the stored noise flag
        is_averaging = prior.is_noisy or (is_budget_aware(algorithm) and algorithm.noisy)
        return prior._replace(replicate_means=None) if is_averaging else prior

    def has_replay_diverged(self, algorithm: SwarmAlgorithm, problem_spec: ProblemSpec, X: Array) -> bool:
        """Return whether the batch `X` needs a call although stored points remain to be replayed.

        That happens if rounding errors differ, as on another type of processor.
        """
        session = self._session
        state = ensure_run_state(algorithm, session)
        if not state.unreplayed_designs:
            return False
        points = [self._definition.search_space.to_stored_point(x) for x in problem_spec.space.decode(X)]
        unexpected_points = [point for point in points if json.dumps(point) not in state.unreplayed_designs]
        state.unreplayed_designs.difference_update(map(json.dumps, points))
        session.start_request(create_request(algorithm, session, self._settings))
        if not state.unreplayed_designs:
            return False
        trial_counts = state.trial_counts or Counter()  # each repeat needs a separate stored evaluation
        return any(
            session.journal.find_outcome(point, session.evaluation_filter, trial_counts[json.dumps(point)]) is None
            for point in unexpected_points
        )

    def stream_evaluations(self, algorithm: SwarmAlgorithm, trial_source: TrialSource) -> Generator[None]:
        request = create_request(algorithm, self._session, self._settings)
        return evaluate_stream(self._session, request, trial_source, algorithm.num_workers)

    def select_noisy_result(
        self, algorithm: SwarmAlgorithm, problem_spec: ProblemSpec, best: Points, is_model_based: bool
    ) -> Points:
        """Return a result that agrees with the journal's models or means, and record it for `BlackBox.best`."""
        state = ensure_run_state(algorithm, self._session)
        if state.attempt_number is None:
            return best
        history = EvaluationHistory(self._session.read_contents())
        has_observed_all = isinstance(algorithm.sampling, Evaluated)
        observed_designs = None if has_observed_all else state.trial_counts
        selector = NoisyResultSelector(history, JournalEncoder(self._definition, problem_spec), observed_designs)
        result = selector.select_by_models(best) if is_model_based else None
        if not result:
            result = selector.select_by_means(best)

        point = selector.find_stored_point(result) if problem_spec.optimization_config.n_obj == 1 else None
        if point is not None:
            state.final_status = {
                "point": point,
                "problem": compute_problem_digest(self._definition.description),
                "seen": int(history.evaluation_numbers.max(initial=0)) if has_observed_all else 0,
            }
        return result

    def finalize_run(self, algorithm: Any) -> None:
        end_completed_run(algorithm, self._session)

    def handle_interrupt(self, algorithm: Any) -> str:
        return end_interrupted_run(algorithm, self._session)
