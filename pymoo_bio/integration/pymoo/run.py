"""The state of one run in pymoo: its optimizer, and pymoo's counts of generations and evaluations."""

import math
import time
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.repair import NoRepair

from pymoo_bio.core.optimizer import Optimizer, RepairFunction
from pymoo_bio.core.pending import PendingTrial
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.integration.pymoo.batch_edits import apply_position_edits
from pymoo_bio.integration.pymoo.hooks import ProblemHooks, get_problem_hooks
from pymoo_bio.integration.pymoo.lazy_population import OffspringBuffer, PopulationViewCache
from pymoo_bio.integration.pymoo.parameters import ParameterTracker, create_search
from pymoo_bio.integration.pymoo.permutation_detection import is_permutation_sampling
from pymoo_bio.integration.pymoo.population import create_failed_points
from pymoo_bio.integration.pymoo.prior_evaluations import InitialPoints, PriorEvaluations
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec
from pymoo_bio.integration.pymoo.termination import (
    BatchSizeEstimator,
    TerminationLimits,
    compute_budget_progress,
    get_termination_limits,
    has_reached_target,
)
from pymoo_bio.integration.pymoo.warm_start import (
    is_permutation_warm_start,
    iterate_persistent_failures,
    resolve_sampling,
    split_warm_start,
)


def start_optimizer(algorithm: Algorithm, is_asynchronous: bool, can_replay: bool) -> Optimizer:
    """Create the optimizer of a new run, and start it from `algorithm.sampling` and the problem's stored evaluations.

    `can_replay` is false if the run restarts because its replay of a stored run has diverged.
    """
    problem = algorithm.problem
    hooks = get_problem_hooks(problem)
    search = create_search(algorithm)
    seed = algorithm.seed if isinstance(algorithm.seed, Integral) else algorithm.random_state.integers(2**63)
    sampling = resolve_sampling(algorithm, search.swarm_size)
    is_permutation = is_permutation_sampling(algorithm.sampling) or is_permutation_warm_start(sampling, problem)
    problem_spec = create_problem_spec(problem, search.uses_rounding_steps, is_permutation)

    positions, evaluated_points = split_warm_start(sampling, algorithm, problem_spec)
    if evaluated_points:
        needs_conversion = hooks.prepare_warm_start(algorithm, evaluated_points, is_restart=not can_replay)
        if needs_conversion:
            positions, evaluated_points = split_warm_start(sampling, algorithm, problem_spec)
    if evaluated_points:
        replacement_positions = hooks.verify_warm_start(algorithm, problem_spec, evaluated_points)
        if replacement_positions is not None:
            # The results of the warm start are invalid, and so are its failures.
            positions = replacement_positions if positions is None else np.vstack([positions, replacement_positions])
            evaluated_points = None
            sampling = None

    prior = hooks.prepare_run(algorithm, problem_spec, can_replay, has_warm_start=evaluated_points is not None)
    algorithm.evaluator.n_eval += prior.n_evaluations_used
    run_config = _create_run_config(algorithm, hooks, prior, is_asynchronous)
    failure_template = create_failed_points(problem_spec.space.lower[None], problem, problem_spec.optimization_config)
    optimizer = Optimizer(search, replace(problem_spec, is_noisy=prior.is_noisy), run_config, failure_template)
    for failed_point in iterate_persistent_failures(sampling, problem, problem_spec):
        [design_key] = problem_spec.box.compute_keys(failed_point.X)
        if design_key not in prior.design_keys:  # a replay must not know its own failures in advance
            optimizer.record(failed_point)
    initial_points = prior.merge_warm_start(problem_spec.box, InitialPoints(positions, evaluated_points))
    optimizer.start(int(seed), initial_points.positions, initial_points.evaluated_points)
    return optimizer


def _create_run_config(
    algorithm: Algorithm, hooks: ProblemHooks, prior: PriorEvaluations, is_asynchronous: bool
) -> RunConfig:
    limits = get_termination_limits(algorithm.termination)
    return RunConfig(
        budget=limits.max_evaluations if limits.max_evaluations < math.inf else None,
        n_workers=hooks.get_worker_count(),
        n_evaluations_used=prior.n_evaluations_used,
        has_only_time_budget=limits.max_seconds < math.inf and limits.max_evaluations == math.inf,
        is_asynchronous=is_asynchronous,
        out_of_bounds_points=prior.out_of_bounds_points,
    )


class PymooRun:
    """Drives an optimizer for pymoo. A generation is one iteration of the algorithm, or the part within the budget."""

    def __init__(self, algorithm: Algorithm, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        self.problem_spec = optimizer.problem_spec
        self.views = PopulationViewCache(self.problem_spec)
        is_offspring_observed = algorithm.save_history or type(algorithm.callback) is not Callback
        self.offspring = OffspringBuffer(is_bounded=not is_offspring_observed)
        self.n_completed_generations = 0
        self.is_generation_open = True
        self.limits = TerminationLimits()
        self.batch_size_estimator = BatchSizeEstimator()
        self._parameter_tracker = ParameterTracker(algorithm)
        self._n_eval_before_batch = 0

        # The state of an asynchronous run.
        self.stream: Generator[None] | None = None
        self.pending_trials: dict[int, PendingTrial] = {}  # by trial ID
        self.n_trials = 0  # including the pending ones
        self.is_draining = False  # the run waits for its pending trials, and starts no others

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "stream": None}  # a generator cannot be pickled

    @property
    def has_result(self) -> bool:
        return not self.optimizer.archive.result_tracker.is_empty

    def can_resume_with(self, problem_spec: ProblemSpec) -> bool:
        """Return whether `problem_spec` has the same bounds and number of objectives as the run's problem."""
        return (
            np.array_equal(self.problem_spec.box.lower, problem_spec.box.lower)
            and np.array_equal(self.problem_spec.box.upper, problem_spec.box.upper)
            and self.problem_spec.optimization_config.n_obj == problem_spec.optimization_config.n_obj
        )

    def ask_batch(self, algorithm: Algorithm) -> Array:
        """Return the positions to evaluate, from the open batch or else from a new one.

        If no point of the new batch needs an evaluation, as when all are in the archive, the batch is closed and the
        result is empty.
        """
        optimizer = self.optimizer
        if optimizer.batch is not None:
            return optimizer.batch.positions_to_evaluate
        self.start_generation(algorithm)
        progress = None
        if optimizer.driver.is_between_iterations:
            self.apply_external_changes(algorithm)
            progress = self.compute_progress(algorithm)
        optimizer.ask_batch(progress, self.create_repair_function(algorithm))
        X = self.truncate_batch(self.limits.max_evaluations - self._n_eval_before_batch)
        if not len(X):
            self.tell_batch(algorithm, None)
        return X

    def truncate_batch(self, max_size: float) -> Array:
        """Shorten the open batch, and return its positions to evaluate. The other points move to the next batch."""
        assert self.optimizer.batch is not None
        self.optimizer.batch.truncate(max_size)
        return self.optimizer.batch.positions_to_evaluate

    def tell_batch(self, algorithm: Algorithm, evaluated_points: Points | None) -> None:
        """Close the open batch with its results, which are None if it needed no evaluation."""
        if evaluated_points is not None:
            # External evaluations bypass the evaluator's count, which terminations and displays read.
            n_eval = self._n_eval_before_batch + len(evaluated_points)
            algorithm.evaluator.n_eval = max(algorithm.evaluator.n_eval, n_eval)
            self.offspring.add_batch(evaluated_points)
        self.optimizer.tell_batch(evaluated_points)

    def start_generation(self, algorithm: Algorithm) -> None:
        """Open a generation unless one is open. In either case, refresh the evaluation count and the limits."""
        if not self.is_generation_open:
            self.is_generation_open = True
            self.offspring.clear()
        self._n_eval_before_batch = algorithm.evaluator.n_eval
        self.limits = get_termination_limits(algorithm.termination)

    def should_end_generation(self, algorithm: Algorithm) -> bool:
        """Return whether a generation is open, and has completed its iteration or reached a limit of the run."""
        if not self.is_generation_open:
            return False
        optimizer = self.optimizer
        if optimizer.driver.is_between_iterations or optimizer.is_exhausted:
            return True
        limits = self.limits
        # A published algorithm completes the iteration in which it reaches the target.
        stops_at_target = limits.negated_target < math.inf and optimizer.is_budget_aware
        if stops_at_target and has_reached_target(limits, optimizer.archive.best):
            return True
        is_past_deadline = self.has_result and time.time() - algorithm.start_time >= limits.max_seconds
        return algorithm.evaluator.n_eval >= limits.max_evaluations or is_past_deadline

    def apply_external_changes(self, algorithm: Algorithm) -> None:
        """Pass the user's changes of `pop` and of the parameters, and the current worker count, to the optimizer."""
        self.inject_individuals(algorithm)
        self._parameter_tracker.apply_changes(algorithm, self.optimizer.search)
        if self.optimizer.is_budget_aware:
            self.optimizer.set_worker_count(get_problem_hooks(algorithm.problem).get_worker_count())

    def inject_individuals(self, algorithm: Algorithm, assigned_population: Population | None = None) -> None:
        """Add the new evaluated individuals of `assigned_population`, or else of `pop`, to the optimizer."""
        if points := self.views.extract_injected_points(algorithm.problem, assigned_population):
            self.optimizer.add(points)

    def compute_progress(self, algorithm: Algorithm) -> float | None:
        """Return the fraction of the budget that is used, or None if there is no budget."""
        return compute_budget_progress(
            algorithm.termination, self.n_completed_generations, algorithm.evaluator.n_eval, algorithm.start_time
        )

    def create_repair_function(self, algorithm: Algorithm) -> RepairFunction | None:
        """Return `algorithm.repair` as a function of the core's coordinates, or None if there is no repair."""
        if algorithm.repair is None or type(algorithm.repair) is NoRepair:
            return None
        return partial(self._apply_repair, algorithm)

    def _apply_repair(self, algorithm: Algorithm, X: Array) -> tuple[Array, Array]:
        pop = Population.new(X=self.problem_spec.space.decode(X))
        with np.errstate(divide="ignore", invalid="ignore"):  # a point that is repaired to NaN counts as failed
            pop = algorithm.repair(algorithm.problem, pop, random_state=algorithm.random_state, algorithm=algorithm)
        return apply_position_edits(X, pop, self.problem_spec.space)
