"""`Optimizer`: the ask/tell interface through which every framework runs an algorithm."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymoo_bio.core.archive import Archive
from pymoo_bio.core.batch import Batch
from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.driver import AlgorithmDriver
from pymoo_bio.core.extra_points import FallbackSampler
from pymoo_bio.core.pending import PendingTrial, TrialDispatcher, TrialResult
from pymoo_bio.core.points import Array, Points, pad_rows
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.results import select_best_points
from pymoo_bio.core.search import Search

_logger = logging.getLogger(__name__)

RepairFunction = Callable[[Array], tuple[Array, Array]]
"""A function that takes positions, and returns the repaired positions and a mask of the rows whose repair failed."""

_MAX_STALLED_BATCHES = 30
"""The number of consecutive batches with nothing to evaluate, after which proposals are replaced by random points."""

_MAX_REPAIR_ATTEMPTS = 30
"""The number of fallback points that are tried until one needs an evaluation after its repair."""


class Optimizer:
    """An algorithm on a problem, with `ask`, `tell`, `add` and `recommend`. Positions are search-space coordinates.

    After `start`, a framework uses either `ask_batch` and `tell_batch`, or `ask` and `tell` for single trials. An
    algorithm needs all results of a batch before it proposes the next, so `ask` returns fallback points meanwhile. The
    exception is a budget-aware algorithm that `can_propose_single_points`, which waits for no result.

    In all methods, `progress` is the fraction of the budget that is used, or None if there is no budget.

    Parameters
    ----------
    search : Search
        The algorithm.
    problem : ProblemSpec
    run_config : RunConfig
        The attributes `problem` and `run_config` may be reassigned until `start`.
    failed_result : Points, optional
        The result of a rejected or lost point, for a framework that needs metadata on it. By default, NaN outputs.
    """

    driver: AlgorithmDriver  # set by `start`

    def __init__(
        self, search: Search, problem: ProblemSpec, run_config: RunConfig, failed_result: Points | None = None
    ) -> None:
        self.problem_spec = problem
        self.run_config = run_config
        self.archive = Archive(problem.box)
        self.is_budget_aware = isinstance(search, BudgetAwareAlgorithm)
        self.is_started = False
        self.batch: Batch | None = None  # the open batch
        self._initial_search = search
        self._custom_failed_result = failed_result
        self._dispatcher = TrialDispatcher(self.archive, run_config.n_workers)
        self._injection_queue: list[Points] = []  # added points that the algorithm has not received yet
        self._external_pending_keys: tuple[int, ...] = ()  # of the points from `set_pending`
        self._n_stalled_batches = 0

    @property
    def search(self) -> Search:
        """The running algorithm. A replay replaces this object, so do not keep a reference to it."""
        return self.driver.algorithm if self.is_started else self._initial_search

    @property
    def budget_aware_search(self) -> BudgetAwareAlgorithm | None:
        """`search` if it is a `BudgetAwareAlgorithm`, and otherwise None."""
        search = self.search
        return search if isinstance(search, BudgetAwareAlgorithm) else None

    @property
    def is_noisy(self) -> bool:
        """Whether the objective is declared or detected to be noisy, so that repeated evaluations are averaged."""
        if self.problem_spec.is_noisy:
            return True
        search = self.budget_aware_search
        return search is not None and search.is_noisy

    @property
    def is_exhausted(self) -> bool:
        """Whether even random sampling has repeatedly failed to find a point to evaluate."""
        return self._n_stalled_batches > 2 * _MAX_STALLED_BATCHES

    @property
    def population(self) -> Points | None:
        return self.driver.population or self.archive.best

    def start(self, seed: int, initial_positions: Array | None = None, evaluated_points: Points | None = None) -> None:
        """Start the algorithm from `initial_positions`, and from `evaluated_points` or else the best added points."""
        search = self._initial_search
        if evaluated_points:
            self.record(evaluated_points)
        elif self._injection_queue:
            evaluated_points = select_best_points(Points.join(self._injection_queue), search.swarm_size - 1)
        if isinstance(search, BudgetAwareAlgorithm):
            search.problem_spec = self.problem_spec
            search.run_config = self.run_config
        n_obj = self.problem_spec.optimization_config.n_obj
        _logger.info(
            "Starting %s with n_var=%d and n_obj=%d.", type(search).__name__, self.problem_spec.box.n_var, n_obj
        )
        self.driver = AlgorithmDriver(search, n_obj, self.archive, seed, initial_positions, evaluated_points)
        self._fallback_sampler = FallbackSampler(self.archive, seed)
        self.is_started = True
        self._injection_queue = []
        self._update_recommendation()

    def reset(self, search: Search) -> None:
        """Discard all results, and replace the algorithm by `search`. Call `start` again afterwards.

        Pending trials stay pending, and `tell` treats their results as added points.
        """
        self.archive.clear_results()
        self._dispatcher.close_batch([])
        self._initial_search = search
        self.is_started = False
        self.batch = None
        self._injection_queue = []
        self._n_stalled_batches = 0

    def set_worker_count(self, n_workers: int) -> None:
        """Update `run_config`, also that of a budget-aware algorithm, after a cluster has been resized."""
        self.run_config = self.run_config._replace(n_workers=n_workers)
        search = self.budget_aware_search
        if search is not None:
            search.run_config = self.run_config

    def ask(self, progress: float | None, repair: RepairFunction | None = None) -> PendingTrial:
        """Return the next trial to evaluate. This never blocks, however many trials are pending."""
        driver = self.driver
        dispatcher = self._dispatcher
        if self.batch and len(dispatcher.batch_trials) == len(self.batch.rows_to_evaluate):
            self._close_batch_early_if_due()

        while self.batch is None and not self.is_exhausted:
            if driver.is_between_iterations and driver.can_propose_single_points:
                x = driver.propose_single_point(progress, self._pop_injection_queue())
                if x is not None:
                    return self._create_single_trial(x, repair)
            elif not self.ask_batch(progress, repair).rows_to_evaluate:
                self.tell_batch(None)

        if self.batch is None or len(dispatcher.batch_trials) == len(self.batch.rows_to_evaluate):
            return self._create_fallback_trial(repair, is_in_batch=False)
        x, key = self.batch.get_point(len(dispatcher.batch_trials))
        if key is not None and key in self.archive:  # it was issued as a fallback point after the batch was created
            return self._create_fallback_trial(repair, is_in_batch=True)
        return dispatcher.create_trial(x, key, is_in_batch=True)

    def tell(self, trial: PendingTrial, result: TrialResult) -> None:
        """Report the `result` of a `trial` from `ask`, in any order. A NaN marks a failed evaluation.

        If a different position was evaluated, pass the trial with that position as its `x`.
        """
        is_in_batch = self._dispatcher.receive_result(trial, result)
        if not is_in_batch:
            self.add(self.create_points([trial.x], [result]))
        elif self.batch and len(self._dispatcher.batch_results) == len(self.batch.rows_to_evaluate):
            self._tell_collected_results()

    def ask_batch(self, progress: float | None, repair: RepairFunction | None = None) -> Batch:
        """Open and return the next batch. If the algorithm keeps proposing duplicates, random points replace them."""
        if self.driver.is_between_iterations:
            self.driver.start_iteration(progress, self._pop_injection_queue())
        X = self.driver.ask()
        if self.archive.box.input_constraint and self.driver.n_completed_iterations < 0:
            X = self._fallback_sampler.replace_forbidden_points(X)  # the initial population needs evaluated members
        batch = self._create_batch(X, repair)
        if not batch.rows_to_evaluate and self._n_stalled_batches >= _MAX_STALLED_BATCHES:
            batch = self._create_batch(self._fallback_sampler.replace_with_new_points(X), repair)
        self._n_stalled_batches = 0 if batch.rows_to_evaluate else self._n_stalled_batches + 1
        self.batch = batch
        return batch

    def tell_batch(self, evaluated: Points | None) -> None:
        """Close the open batch. `evaluated` has the results of its `rows_to_evaluate`, or is None if it has none."""
        batch = self.batch
        assert batch is not None
        self.batch = None
        self._dispatcher.close_batch(self._dispatcher.batch_trials)
        if evaluated is not None:
            keys = batch.keys if evaluated.X is batch.X else None  # they are valid only for unchanged positions
            self.record(evaluated, keys or None)
        if len(batch.X):
            failed_point = None
            if batch.is_rejected is not None:
                failed_point = self.create_points([batch.X[0]], [self._failed_result])
            self.driver.tell(batch.assemble_results(evaluated, failed_point))
            self._update_recommendation()

    def add(self, points: Points) -> None:
        """Record `points` that the algorithm did not propose. The best may join its population between iterations."""
        self.record(points)
        self._injection_queue.append(points)
        swarm_size = self.search.swarm_size
        if len(self._injection_queue) > 2 * swarm_size:
            self._injection_queue = [select_best_points(Points.join(self._injection_queue), swarm_size)]

    def set_pending(self, X: Array) -> None:
        """Set the positions `X` that are being evaluated externally, so that a budget-aware algorithm avoids them."""
        archive = self.archive
        for key in self._external_pending_keys:
            archive.pending.pop(key, None)
        keys = archive.box.compute_keys(X)
        external_positions = {key: x for key, x in zip(keys, X) if key not in archive.pending}
        self._external_pending_keys = tuple(external_positions)
        for key, x in external_positions.items():
            archive.add_pending(key, x)

    def record(self, points: Points, keys: list[int] | None = None) -> None:
        """Store `points` in the archive, where they count for the result. They do not join the population.

        Pass their `keys` if those are already computed.
        """
        if self._eliminates_duplicates:
            self.archive.add_to_index(points, keys)
        if self.is_budget_aware:
            self.archive.add(points, allow_pruning=not self.run_config.is_single_batch)
        self.archive.result_tracker.add(points, self.is_noisy)

    def recommend(self) -> Points | None:
        """Return the best point or the front so far. Results of an incomplete batch count only after `flush_batch`."""
        if (
            self._injection_queue
            and self.is_started
            and self.driver.is_between_iterations
            and self.driver.can_propose_single_points
        ):
            self.driver.inject_points(self._pop_injection_queue())
            self._update_recommendation()
        return self.archive.best

    def flush_batch(self) -> None:
        """Abandon the open batch, as at the end of a run, and add the results that it has received."""
        finished_points = self._drop_open_batch()
        if finished_points:
            self.add(finished_points)

    def create_points(self, X: Sequence[Array], results: Sequence[Any]) -> Points:
        """Create the evaluated points at `X`. The `results` are either all raw outputs or all `Points`."""
        if isinstance(results[0], Points):
            return Points.join(results).with_positions(np.array(X))
        return self.problem_spec.optimization_config.create_points(np.array(X), pad_rows(results))

    @property
    def _eliminates_duplicates(self) -> bool:
        return self.search.eliminate_duplicates and not (self.is_budget_aware and self.is_noisy)

    @property
    def _failed_result(self) -> TrialResult:
        return self._custom_failed_result or [np.nan] * len(self.problem_spec.optimization_config.output_names)

    def _pop_injection_queue(self) -> Points | None:
        """Empty the injection queue, and return its points."""
        batches = self._injection_queue
        self._injection_queue = []
        return Points.join(batches) if batches else None

    def _update_recommendation(self) -> None:
        search = self.budget_aware_search
        if search is not None:
            self.archive.recommended_point = search.recommended_point

    def _create_batch(self, X: Array, repair: RepairFunction | None) -> Batch:
        """Apply `repair`, the input constraint and duplicate elimination to the positions `X`."""
        search = self.budget_aware_search
        point_to_repeat = None if search is None else search.point_to_repeat
        starts_with_repeat = point_to_repeat is not None and np.array_equal(X[:1], point_to_repeat[None])
        is_rejected = None
        if repair and len(X):
            X, is_rejected = repair(X)
            if starts_with_repeat:  # it must stay exact, and it was repaired before its first evaluation
                X = np.vstack([point_to_repeat, X[1:]])
        if self.archive.box.input_constraint:
            is_forbidden = ~self.archive.box.is_allowed(X)
            is_rejected = is_forbidden if is_rejected is None else is_rejected | is_forbidden
        return Batch(X, self.archive if self._eliminates_duplicates else None, is_rejected, starts_with_repeat)

    def _create_single_trial(self, x: Array, repair: RepairFunction | None) -> PendingTrial:
        """Issue a trial outside any batch: at `x`, or at a fallback point if `x` is rejected or a duplicate."""
        batch = self._create_batch(x[None], repair)
        if not batch.rows_to_evaluate:
            return self._create_fallback_trial(repair, is_in_batch=False)
        x, key = batch.get_point(0)
        return self._dispatcher.create_trial(x, key, is_in_batch=False)

    def _create_fallback_trial(self, repair: RepairFunction | None, is_in_batch: bool) -> PendingTrial:
        x = self._sample_fallback_point(repair)
        key = self.archive.box.compute_keys(x[None])[0] if self._eliminates_duplicates else None
        return self._dispatcher.create_trial(x, key, is_in_batch)

    def _sample_fallback_point(self, repair: RepairFunction | None) -> Array:
        population = self.driver.population if self.driver.n_completed_iterations >= 0 else None
        must_be_new = self._eliminates_duplicates and not self.is_exhausted
        for _ in range(_MAX_REPAIR_ATTEMPTS):
            x = self._fallback_sampler.sample_near_best(population, must_be_new)
            if repair is None:
                return x
            repaired_batch = self._create_batch(x[None], repair)
            if repaired_batch.rows_to_evaluate:
                break
        return repaired_batch.X[0]

    def _close_batch_early_if_due(self) -> None:
        """Stop waiting for a fully issued batch if it is overdue.

        An algorithm that can propose single points does not wait that long: it continues from the first results.
        """
        if self.driver.can_propose_single_points and self._dispatcher.batch_results:
            finished_points = self._drop_open_batch()
            assert finished_points is not None
            self.record(finished_points)
            self.driver.tell(finished_points, is_final=True)
        elif self._dispatcher.is_overdue:
            self._tell_collected_results()

    def _tell_collected_results(self) -> None:
        """Close the open batch with its results. A missing one counts as failed, and is added if it arrives later."""
        trials = self._dispatcher.batch_trials
        received_results = self._dispatcher.batch_results
        failed_result = self._failed_result
        results = [received_results.get(trial.index_in_batch, failed_result) for trial in trials]
        self.tell_batch(self.create_points([trial.x for trial in trials], results))

    def _drop_open_batch(self) -> Points | None:
        """Close the open batch without telling the algorithm, and return its points that have results."""
        self.batch = None
        results = self._dispatcher.batch_results
        finished_trials = [self._dispatcher.batch_trials[index] for index in results]
        self._dispatcher.close_batch(finished_trials)
        if not finished_trials:
            return None
        return self.create_points([trial.x for trial in finished_trials], list(results.values()))
