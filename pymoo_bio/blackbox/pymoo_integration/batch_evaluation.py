"""Implements `BlackBox.evaluate` for any calling algorithm."""

from typing import Any

import numpy as np

from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome, create_failure
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.pymoo_integration.run_description import create_request, is_budget_aware
from pymoo_bio.blackbox.pymoo_integration.run_summary import end_interrupted_run
from pymoo_bio.blackbox.pymoo_integration.warm_start_verification import verify_pymoo_sampling
from pymoo_bio.blackbox.run.evaluator import evaluate_batch
from pymoo_bio.blackbox.run.session import BlackBoxSession
from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.display import attach_interrupt_message
from pymoo_bio.integration.pymoo.hooks import ProblemHooks, get_problem_hooks
from pymoo_bio.integration.pymoo.population import UNSTARTED_KEY

_DEADLINE_OUTCOME = create_failure("The time limit was reached before the call started")


def evaluate_pymoo_batch(
    X: Array, algorithm: Any, session: BlackBoxSession, settings: ExecutionSettings
) -> dict[str, Array]:
    """Evaluate the batch `X`, and return pymoo's `out` dict. `algorithm` is None outside a run."""
    is_swarm_algorithm = isinstance(algorithm, SwarmAlgorithm)
    algorithm_problem = getattr(algorithm, "problem", None)
    is_algorithm_problem = getattr(algorithm_problem, "_session", None) is session
    if is_algorithm_problem and not is_swarm_algorithm and not isinstance(algorithm.display, _RunFinalizingDisplay):
        # This is the first batch of an algorithm that does not call the problem's hooks.
        session.start_request(create_request(algorithm, session, settings))
        verify_pymoo_sampling(algorithm, session)
        algorithm.display = _RunFinalizingDisplay(algorithm.display)

    points = [session.definition.search_space.to_stored_point(x) for x in X]
    request = create_request(algorithm, session, settings)
    call_seconds: list[float] = []

    def on_outcome(point: StoredPoint, outcome: CallOutcome, is_reused: bool) -> None:
        request.on_outcome(point, outcome, is_reused)
        if not is_reused:
            call_seconds.append(outcome.seconds)

    try:
        outcomes = evaluate_batch(session, request._replace(on_outcome=on_outcome), points)
    except KeyboardInterrupt as interrupt:
        if not is_algorithm_problem:
            raise
        raise attach_interrupt_message(interrupt, end_interrupted_run(algorithm, session)) from None
    if request.run is not None and is_algorithm_problem and is_budget_aware(algorithm) and len(call_seconds) > 1:
        request.run.utilization_monitor.record_batch(call_seconds, settings.n_workers or 1)

    unstarted_count = len(points) - len(outcomes)
    padded_outcomes = outcomes + [_DEADLINE_OUTCOME] * unstarted_count
    out = session.definition.create_evaluation_output(padded_outcomes, is_swarm_algorithm)
    if is_swarm_algorithm and is_algorithm_problem and unstarted_count:
        out[UNSTARTED_KEY] = np.arange(len(points)) >= len(outcomes)
    return out


class _RunFinalizingDisplay:
    """A proxy for an algorithm's display that calls the hook `finalize_run` when the run has terminated.

    pymoo's algorithms do not call hooks, but they call their display after every generation.
    """

    def __init__(self, display: Any) -> None:
        self.__dict__["_display"] = display

    def __call__(self, algorithm: Any) -> None:
        self._display(algorithm)
        if algorithm.termination.has_terminated():
            hooks = get_problem_hooks(algorithm.problem)
            if type(hooks) is not ProblemHooks:
                hooks.finalize_run(algorithm)

    def __getattr__(self, name: str) -> Any:
        # `copy` and `pickle` look up attributes before `_display` is set, where `self._display` would recurse.
        return getattr(vars(self).get("_display"), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._display, name, value)
