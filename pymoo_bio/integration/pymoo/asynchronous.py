"""Asynchronous runs, in which each worker receives a new point as soon as it is idle."""

import time

from pymoo.core.algorithm import Algorithm

from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.hooks import ProposedPoint, get_problem_hooks
from pymoo_bio.integration.pymoo.population import convert_output_to_points
from pymoo_bio.integration.pymoo.run import PymooRun
from pymoo_bio.integration.pymoo.termination import compute_deadline


class RunTrialSource:
    """The `TrialSource` that supplies a problem's evaluation stream with the points of a run.

    It first returns the trials that were pending when the run was interrupted or pickled.
    """

    def __init__(self, algorithm: Algorithm, run: PymooRun) -> None:
        self._algorithm = algorithm
        self._run = run
        self._unsent_trial_ids = list(run.pending_trials)

    @property
    def can_ask(self) -> bool:
        algorithm = self._algorithm
        run = self._run
        if run.is_draining:
            return False
        # The first trial is sent even after the deadline, so that the run has a result.
        has_started = run.n_trials > len(self._unsent_trial_ids) or run.has_result
        if has_started and time.time() >= compute_deadline(algorithm):
            return False
        if self._unsent_trial_ids:
            return True
        is_within_budget = algorithm.evaluator.n_eval + len(run.pending_trials) < run.limits.max_evaluations
        return is_within_budget and not run.optimizer.is_exhausted

    def ask_point(self) -> ProposedPoint | None:
        run = self._run
        if not self._unsent_trial_ids:
            progress = run.compute_progress(self._algorithm)
            pending_trial = run.optimizer.ask(progress, run.create_repair_function(self._algorithm))
            if pending_trial.is_repeat:
                return None
            run.n_trials += 1
            run.pending_trials[run.n_trials] = pending_trial
            self._unsent_trial_ids.append(run.n_trials)
        trial_id = self._unsent_trial_ids.pop(0)
        X = run.pending_trials[trial_id].x[None]
        return ProposedPoint(trial_id, design=run.problem_spec.space.decode(X)[0])

    def tell_output(self, trial_id: int, out: dict[str, Array]) -> None:
        run = self._run
        pending_trial = run.pending_trials.pop(trial_id)
        point = convert_output_to_points(pending_trial.x[None], out, run.problem_spec.optimization_config)
        self._algorithm.evaluator.n_eval += 1
        run.offspring.add_batch(point)
        run.optimizer.tell(pending_trial, point)


def run_generation(algorithm: Algorithm, run: PymooRun) -> None:
    """Evaluate until there is one new result per worker. The other evaluations continue while the callback runs."""
    run.start_generation(algorithm)
    run.apply_external_changes(algorithm)
    initial_n_eval = algorithm.evaluator.n_eval
    target_n_eval = initial_n_eval + (algorithm.num_workers or run.optimizer.run_config.n_workers)
    if run.stream is not None and _consume_stream(algorithm, run, target_n_eval):
        return
    # If an existing stream yields no result, the problem has closed it.
    if run.stream is None or algorithm.evaluator.n_eval <= initial_n_eval:
        trial_source = RunTrialSource(algorithm, run)
        run.stream = get_problem_hooks(algorithm.problem).stream_evaluations(algorithm, trial_source)
        if _consume_stream(algorithm, run, target_n_eval):
            return
    run.stream = None
    run.optimizer.flush_batch()
    if algorithm.evaluator.n_eval == initial_n_eval:
        algorithm.termination.force_termination = True


def _consume_stream(algorithm: Algorithm, run: PymooRun, target_n_eval: int) -> bool:
    """Advance the stream until the run has `target_n_eval` evaluations and a result. Return False if it ends first."""
    return any(algorithm.evaluator.n_eval >= target_n_eval and run.has_result for _ in run.stream or ())


def wait_for_pending_trials(run: PymooRun) -> None:
    """Wait for the running evaluations without starting new ones. Their cost is incurred, so their results count."""
    run.is_draining = True
    try:
        for _ in run.stream or ():
            pass
    finally:
        run.stream = None
        run.is_draining = False
    run.optimizer.flush_batch()


def close_stream(run: PymooRun) -> None:
    """Close the evaluation stream, for example after an error. Pending trials are kept, so that the run can resume."""
    stream = run.stream
    if stream is not None:
        run.stream = None
        stream.close()
