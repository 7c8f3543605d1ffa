"""The driver, which runs an algorithm batch by batch and can be pickled between any two batches."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, cast

import numpy as np

from pymoo_bio._utils.blas import limit_blas_threads
from pymoo_bio.core.archive import Archive, ArchiveSnapshot
from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.parameters import MAX_COORDINATES
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search
from pymoo_bio.core.wrappers.base import AlgorithmWrapper
from pymoo_bio.core.wrappers.multi_objective import MultiObjectiveWrapper
from pymoo_bio.core.wrappers.polish import PolishWrapper

DEFAULT_SCHEDULE_ITERATIONS = 200
"""The number of iterations in which `progress` goes from 0 to 1 if the framework reports no budget."""

_NO_POSITIONS = np.empty(0)


class _ReplayDivergenceError(Exception):
    """A replay has proposed different points than the original run."""


class _IterationCheckpoint(NamedTuple):
    """The state at the start of an iteration."""

    wrapped_algorithm: Search | AlgorithmWrapper
    rng_state: Mapping[str, Any]
    progress: float
    archive_snapshot: ArchiveSnapshot | None


class _ReplayEntry(NamedTuple):
    """The inputs that the algorithm received after one batch. `results` has no positions if they were as proposed."""

    results: Points
    archive_snapshot: ArchiveSnapshot | None


class AlgorithmDriver:
    """An ask/tell interface to an algorithm, each of whose iterations is a generator of batches.

    A generator cannot be pickled. So the driver keeps a checkpoint from the start of the iteration and a log of the
    results since, and replays the log when the generator is missing: after a copy or an interrupt. On a different
    processor, rounding in linear algebra can make the replay diverge. The rest of that iteration is then dropped.
    """

    def __init__(
        self,
        algorithm: Search,
        n_obj: int,
        archive: Archive,
        seed: int,
        initial_positions: Array | None,
        evaluated_points: Points | None,
    ) -> None:
        n_var = archive.box.n_var
        if algorithm.swarm_size * n_var > MAX_COORDINATES:
            raise ValueError(
                f"pop_size * n_var must be at most {MAX_COORDINATES:,}, got {algorithm.swarm_size:,} * {n_var:,}. "
                "Use a smaller pop_size."
            )
        self.archive = archive
        self.n_completed_iterations = -1  # the initialization is iteration 0
        self._wrapped_algorithm = wrap_algorithm(algorithm, n_obj)
        self._is_budget_aware = isinstance(algorithm, BudgetAwareAlgorithm)
        # Spawn a separate stream, since pymoo gives the root stream of the same seed to samplings and repairs.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._initial_positions = initial_positions
        self._evaluated_points = evaluated_points
        self._generator: BatchGenerator[None] | None = None
        self._batch: Array | None = None  # None between iterations
        self._partial_results: Points | None = None  # of the first rows of `_batch`
        self._expected_batch: Array | None = None  # in a copy, the batch at which the replay must end
        self._open_iteration(0.0)

    @property
    def algorithm(self) -> Search:
        """The running algorithm, without its wrapper."""
        return _unwrap_algorithm(self._wrapped_algorithm)

    @property
    def checkpointed_algorithm(self) -> Search:
        """The algorithm as it was at the start of the current iteration, without its wrapper."""
        return _unwrap_algorithm(self._checkpoint.wrapped_algorithm)

    @property
    def is_between_iterations(self) -> bool:
        return self._batch is None

    @property
    def population(self) -> Points | None:
        """The population or, during the initialization, its members that are already evaluated."""
        if self.n_completed_iterations >= 0:
            return self._wrapped_algorithm.pop
        batches = [batch for batch in (self._evaluated_points, self._partial_results) if batch]
        return Points.join(batches) if batches else None

    @property
    def can_propose_single_points(self) -> bool:
        return self._is_budget_aware and self._budget_aware_algorithm.can_propose_single_points

    def start_iteration(self, progress: float | None, injected_points: Points | None = None) -> None:
        """Inject `injected_points` and start the next iteration.

        `progress` is the fraction of the budget that is used, or None without a budget. It wraps around at 1.
        """
        if progress is None and self._is_budget_aware:
            progress = math.nan
        elif progress is None:
            progress = (self.n_completed_iterations + 1) / DEFAULT_SCHEDULE_ITERATIONS
        self.inject_points(injected_points)
        self._open_iteration(progress % 1.0)

    def propose_single_point(self, progress: float | None, injected_points: Points | None) -> Array | None:
        """Return a position whose result the algorithm does not wait for. It opens no iteration, so needs no replay."""
        algorithm = self._budget_aware_algorithm
        algorithm.set_archive_snapshot(self.archive.create_snapshot())
        self.inject_points(injected_points)
        with _suppress_floating_point_errors(), limit_blas_threads():
            return algorithm.propose_single_point(math.nan if progress is None else progress)

    def inject_points(self, points: Points | None) -> None:
        """Give the algorithm evaluated `points` that it did not propose. Call this only between iterations."""
        if not points:
            return
        if self._is_budget_aware:
            self._budget_aware_algorithm.set_archive_snapshot(self.archive.create_snapshot())
        with _suppress_floating_point_errors(), self._create_blas_context():
            self._wrapped_algorithm.inject_points(points)

    def ask(self) -> Array:
        """Return the positions of the current batch that have no result yet."""
        if self._generator is None:
            self._restore_generator()
        if self._batch is None:  # the iteration had no batch, or the replay has completed it
            return np.empty((0, self.archive.box.n_var))
        if self._partial_results is None:
            return self._batch
        return self._batch[len(self._partial_results) :]

    def tell(self, results: Points, is_final: bool = False) -> None:
        """Report the `results` of the first rows of `ask()`. Their positions may differ, as after a repair.

        With `is_final`, the initialization continues with only these results, which may belong to any of its rows.
        """
        if self._generator is None:
            self._restore_generator()
        assert self._batch is not None
        assert self._generator is not None
        if self._partial_results is not None:
            results = Points.join([self._partial_results, results])
        if len(results) < len(self._batch) and not is_final:
            self._partial_results = results
            return
        generator = self._generator
        self._generator = None  # so that an interrupt leads to a replay
        self._partial_results = None
        # The log omits the positions that a replay recomputes: one DGTO iteration has 2 N D of them.
        has_proposed_positions = results.X is self._batch or np.array_equal(results.X, self._batch)
        logged_results = results.with_positions(_NO_POSITIONS) if has_proposed_positions else results
        archive_snapshot = self._create_archive_snapshot()
        self._replay_log.append(_ReplayEntry(logged_results, archive_snapshot))
        self._advance_generator(generator, results, archive_snapshot)

    def __getstate__(self) -> dict[str, object]:
        # The initialization can never be dropped, so its replay is not compared with an expected batch.
        should_verify_replay = self._generator is not None and self.n_completed_iterations >= 0
        expected_batch = self._batch if should_verify_replay else self._expected_batch
        return {**self.__dict__, "_generator": None, "_expected_batch": expected_batch}

    @property
    def _budget_aware_algorithm(self) -> BudgetAwareAlgorithm:
        """The algorithm, if `_is_budget_aware`. Such an algorithm is never wrapped."""
        return cast(BudgetAwareAlgorithm, self._wrapped_algorithm)

    def _create_archive_snapshot(self) -> ArchiveSnapshot | None:
        return self.archive.create_snapshot() if self._is_budget_aware else None

    def _create_blas_context(self) -> AbstractContextManager[None]:
        return limit_blas_threads() if self._is_budget_aware else nullcontext()

    def _open_iteration(self, progress: float) -> None:
        """Save a checkpoint, and run a new iteration up to its first batch."""
        archive_snapshot = self._create_archive_snapshot()
        self._checkpoint = _IterationCheckpoint(
            self._wrapped_algorithm.create_snapshot(), self._rng.bit_generator.state, progress, archive_snapshot
        )
        self._replay_log: list[_ReplayEntry] = []
        self._batch = _NO_POSITIONS  # marks the iteration as open, in case an interrupt precedes its first batch
        self._advance_generator(self._create_generator(progress), None, archive_snapshot)

    def _create_generator(self, progress: float) -> BatchGenerator[None]:
        if self.n_completed_iterations >= 0:
            return self._wrapped_algorithm.step(progress)
        box = self.archive.box
        return self._wrapped_algorithm.start(box, self._rng, self._initial_positions, self._evaluated_points)

    def _advance_generator(
        self, generator: BatchGenerator[None], results: Points | None, archive_snapshot: ArchiveSnapshot | None
    ) -> None:
        """Send `results` (None at the start) to `generator`, and store its next batch or end the iteration."""
        if archive_snapshot:
            self._budget_aware_algorithm.set_archive_snapshot(archive_snapshot)
        try:
            with _suppress_floating_point_errors(), self._create_blas_context():
                self._batch = next(generator) if results is None else generator.send(results)
            self._generator = generator
        except StopIteration:
            self._batch = None
            self._generator = None
            self.n_completed_iterations += 1
            self._replay_log = []
            self._initial_positions = None
            self._evaluated_points = None

    def _restore_generator(self) -> None:
        """Replay the open iteration, if any. If the replay diverges, end the iteration after the current batch."""
        if self._batch is None:
            return
        wrapped_algorithm = self._wrapped_algorithm
        rng_state = self._rng.bit_generator.state
        n_completed_iterations = self.n_completed_iterations
        replay_log = self._replay_log
        try:
            self._replay_iteration()
        except _ReplayDivergenceError:
            self._wrapped_algorithm = wrapped_algorithm
            self._rng.bit_generator.state = rng_state
            self.n_completed_iterations = n_completed_iterations
            self._replay_log = replay_log
            self._advance_generator(_yield_batch(self._expected_batch), None, None)
        self._expected_batch = None

    def _replay_iteration(self) -> None:
        """Restart the iteration from its checkpoint, and send it the logged results."""
        checkpoint = self._checkpoint
        replay_log = self._replay_log
        self._rng.bit_generator.state = checkpoint.rng_state
        self._wrapped_algorithm = checkpoint.wrapped_algorithm.create_snapshot()
        generator = self._create_generator(checkpoint.progress)
        self._advance_generator(generator, None, checkpoint.archive_snapshot)
        for results, archive_snapshot in replay_log:
            if self._batch is None or len(results) != len(self._batch):
                raise _ReplayDivergenceError
            self._generator = None
            if not results.X.size:
                results = results.with_positions(self._batch)
            self._advance_generator(generator, results, archive_snapshot)
        if self._expected_batch is not None and not _is_same_batch(self._batch, self._expected_batch):
            raise _ReplayDivergenceError


def wrap_algorithm(algorithm: Search, n_obj: int) -> Search | AlgorithmWrapper:
    """Return `algorithm` in the wrapper that `polish=True` or `n_obj > 1` requires, or unwrapped if it needs none."""
    if isinstance(algorithm, BudgetAwareAlgorithm):
        return algorithm
    if n_obj == 1:
        return PolishWrapper(algorithm) if algorithm.polish else algorithm
    if algorithm.polish:
        raise ValueError(
            f"polish=True is for one objective: the problem must have n_obj=1, got n_obj={n_obj}. "
            "Use polish=False for this problem."
        )
    return MultiObjectiveWrapper(algorithm)


def _unwrap_algorithm(algorithm: Search | AlgorithmWrapper) -> Search:
    return algorithm.swarm if isinstance(algorithm, AlgorithmWrapper) else algorithm


def _suppress_floating_point_errors() -> AbstractContextManager[None]:
    """Return the context in which an algorithm's code runs.

    Huge bounds or objective values overflow in the equations, and `Box.clip` maps the resulting infinities and NaNs to
    a bound. tests/core/test_floating_point.py checks that well-behaved problems do not rely on this.
    """
    return np.errstate(all="ignore")


def _yield_batch(batch: Array | None) -> BatchGenerator[None]:
    """Yield `batch`, unless it is None, and discard its results."""
    if batch is not None:
        yield batch


def _is_same_batch(batch: Array | None, expected: Array) -> bool:
    """Return whether `batch` equals `expected` up to rounding."""
    return batch is not None and batch.shape == expected.shape and np.allclose(batch, expected, rtol=1e-9, atol=0)
