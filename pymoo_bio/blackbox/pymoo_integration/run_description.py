"""Derives the state, the evaluation request and the stored identity of a run from its pymoo algorithm."""

import json
import math
import uuid
from collections import Counter
from numbers import Integral
from typing import Any

from pymoo_bio._utils.fingerprint import compute_fingerprint
from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.run.attempts import RunDescription
from pymoo_bio.blackbox.run.progress import EvaluationProgressBar
from pymoo_bio.blackbox.run.session import BlackBoxSession, EvaluationRequest
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.parameters import get_parameter_names
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe
from pymoo_bio.integration.pymoo.termination import compute_deadline, get_termination_limits, list_finite_limits
from pymoo_bio.integration.pymoo.warm_start import Evaluated

_RUN_STATE_KEY = "blackbox"
_NON_IDENTITY_PARAMETERS = ("num_workers", "asynchronous")  # they may change between the attempts of a run
_HASHED_ROW_COUNT = 50  # at each end of a `sampling`, which enter a run's identity


def is_budget_aware(algorithm: object) -> bool:
    """Return whether `algorithm` adapts to its budget, as Menagerie does. Only such a run has stored attempts."""
    return isinstance(algorithm, SwarmAlgorithm) and issubclass(algorithm.search, BudgetAwareAlgorithm)


def ensure_run_state(algorithm: Any, session: BlackBoxSession) -> RunState:
    """Return the state of the run, creating it if necessary. It is kept in `data`, which every pymoo algorithm has."""
    state = algorithm.data.get(_RUN_STATE_KEY)
    if state is None or state.start_time != algorithm.start_time:  # an algorithm can be set up again
        state = RunState(algorithm.start_time, session.definition.optimization_config)
        algorithm.data[_RUN_STATE_KEY] = state
    return state


def get_progress_bar(algorithm: Any) -> EvaluationProgressBar | None:
    progress_bar = getattr(algorithm.display, "progress", None)
    return progress_bar if isinstance(progress_bar, EvaluationProgressBar) else None


def create_request(algorithm: Any, session: BlackBoxSession, settings: ExecutionSettings) -> EvaluationRequest:
    """Return the request for the run of `algorithm`, or one without a run if `algorithm` is None."""
    if algorithm is None:
        return EvaluationRequest(settings.function)
    state = ensure_run_state(algorithm, session)
    progress_bar = get_progress_bar(algorithm)

    def is_averaging() -> bool:
        return isinstance(algorithm, SwarmAlgorithm) and algorithm.is_noisy

    def on_outcome(point: StoredPoint, outcome: CallOutcome, is_reused: bool) -> None:
        state.record_outcome(point, outcome)
        if state.attempt_number is not None and not state.is_noise_recorded and is_averaging():
            state.is_noise_recorded = True
            session.journal.mark_attempt_noisy(state.attempt_number)
        if progress_bar is not None and progress_bar.is_open:
            progress_bar.record_outcome(outcome, is_reused, state)

    # Trials are counted from the start, since the algorithm may detect noise late and then repeat an earlier point.
    if state.trial_counts is None and is_budget_aware(algorithm):
        state.trial_counts = Counter()
    budget = get_termination_limits(algorithm.termination).max_evaluations
    return EvaluationRequest(settings.function, state, on_outcome, budget, compute_deadline(algorithm), is_averaging)


def describe_run(
    algorithm: SwarmAlgorithm,
    session: BlackBoxSession,
    settings: ExecutionSettings,
    can_replay: bool,
    has_warm_start: bool,
) -> RunDescription:
    """Describe the run of a budget-aware `algorithm` for the journal.

    Journals store the identity and the configuration, so any change to their computation prevents resumption.
    """
    input_constraint = session.definition.input_constraint
    predicate = None if input_constraint is None else input_constraint.predicate
    n_workers = algorithm.problem.n_workers
    config = {
        "problem": compute_fingerprint([json.dumps(session.definition.description), predicate]),
        "limits": list_finite_limits(algorithm.termination),
        "workers": algorithm.num_workers or n_workers,
        "asynchronous": algorithm.asynchronous,
        "retry_failed": bool(settings.retry_failed),
    }
    has_time_limit = get_termination_limits(algorithm.termination).max_seconds != math.inf
    return RunDescription(
        identity=_compute_identity(algorithm),
        config_json=json.dumps(config),
        n_workers=n_workers,
        can_replay=can_replay and not algorithm.asynchronous and not has_time_limit,
        has_warm_start=has_warm_start,
        has_additional_budget=isinstance(algorithm.sampling, Evaluated),
    )


def _compute_identity(algorithm: SwarmAlgorithm) -> str:
    """Return a digest of the algorithm's class, repair, seed, parameters and sampling. Without a seed it is unique."""
    if not isinstance(algorithm.seed, Integral):
        return uuid.uuid4().hex
    parameters = {
        name: getattr(algorithm, name)
        for name in get_parameter_names(algorithm.search)
        if name not in _NON_IDENTITY_PARAMETERS
    }
    class_names = [type(algorithm).__name__, type(algorithm.repair).__name__]
    return compute_fingerprint([class_names, int(algorithm.seed), parameters, _describe_sampling(algorithm.sampling)])


def _describe_sampling(sampling: Any) -> object:
    """Return what identifies `sampling`: its class name, or else its length and its first and last rows."""
    if sampling is None or callable(sampling) or isinstance(sampling, Evaluated):
        return type(sampling).__name__
    rows = sampling.to_numpy() if is_dataframe(sampling) else sampling
    hashed_rows = [*rows[:_HASHED_ROW_COUNT], *rows[-_HASHED_ROW_COUNT:]]
    return [len(rows), *(getattr(row, "X", row) for row in hashed_rows)]
