"""Reads the budget and the progress from a pymoo `Termination`.

Its `perc` attribute includes convergence tolerances, so it is not the papers' progress t / T.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.termination import MultipleCriteria, TerminateIfAll, Termination
from pymoo.termination.collection import TerminationCollection
from pymoo.termination.default import DefaultTermination
from pymoo.termination.fmin import MinimumFunctionValueTermination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.max_time import TimeBasedTermination
from pymoo.termination.robust import RobustTermination

from pymoo_bio.core.points import Points

_MAX_GROWTH_FACTOR = 2.0
"""A batch has at most this multiple of all evaluations timed so far, since those may have been unusually fast."""

_MAX_TIME_FRACTION = 0.5
"""The maximum expected duration of a batch, as a fraction of the remaining time."""

_MAX_PARALLEL_DURATION_RATIO = 1.3
"""A larger batch counts as evaluated in parallel if its duration is within this factor of the previous batch's."""

_MAX_PARALLEL_GROWTH_FACTOR = 8
"""The maximum size of the batch after a parallel one, as a multiple of that batch's size."""

_MIN_PARALLEL_TIME_FRACTION = 0.01
"""That faster growth applies only if the parallel batch took more than this fraction of the remaining time."""


class TerminationLimits(NamedTuple):
    """The limits at which a run stops regardless of other criteria. Infinity means no limit."""

    max_evaluations: float = math.inf
    max_seconds: float = math.inf
    negated_target: float = math.inf  # minus the target objective, so that it is an upper limit like the others


class TargetValueTermination(MinimumFunctionValueTermination):
    """Ends a run at a target value of any sign. pymoo's class divides by the objective, so it needs positive ones."""

    def _update(self, algorithm: Algorithm) -> float:
        best_value = math.inf
        if algorithm.opt.get("feas").any():
            best_value = np.fmin.reduce(algorithm.opt.get("F"), axis=None)
        if best_value <= self.fmin:
            return 1.0
        return self.fmin / best_value if 0 < self.fmin < best_value else 0.0


class BatchSizeEstimator:
    """Chooses batch sizes under a time limit, since a running batch cannot be cancelled.

    A problem does not declare how many points it evaluates in parallel. That is inferred when a larger batch takes
    about as long as the previous one.
    """

    def __init__(self) -> None:
        self._total_evaluations = 0
        self._total_seconds = 0.0
        self._last_size = 0
        self._last_seconds = 0.0
        self._last_batch_was_parallel = False
        self._inferred_worker_count = 1

    def record_batch(self, size: int, seconds: float) -> None:
        """Record that a batch of `size` evaluations took `seconds`."""
        min_seconds = self._last_seconds / _MAX_PARALLEL_DURATION_RATIO
        max_seconds = self._last_seconds * _MAX_PARALLEL_DURATION_RATIO
        # The first evidence of parallelism needs twice the size. After that, any increase suffices.
        min_size = self._last_size + 1 if self._last_batch_was_parallel else 2 * self._last_size
        self._last_batch_was_parallel = min_seconds < seconds < max_seconds and size >= min_size
        self._total_evaluations += size
        self._total_seconds += seconds
        self._last_size = size
        self._last_seconds = seconds

    def estimate_size(self, remaining_seconds: float, n_workers: int) -> float:
        """Return the size of the next batch: a positive multiple of `n_workers`, or of a larger inferred count."""
        size = _MAX_GROWTH_FACTOR * self._total_evaluations
        if self._last_batch_was_parallel and self._last_seconds > _MIN_PARALLEL_TIME_FRACTION * remaining_seconds:
            self._inferred_worker_count = max(self._inferred_worker_count, self._last_size)
            size = self._last_size * min(remaining_seconds / self._last_seconds, _MAX_PARALLEL_GROWTH_FACTOR)
        elif self._total_seconds > 0:
            overall_mean_seconds = self._total_seconds / self._total_evaluations
            last_mean_seconds = self._last_seconds / self._last_size
            seconds_per_evaluation = max(overall_mean_seconds, last_mean_seconds)
            size = min(size, _MAX_TIME_FRACTION * remaining_seconds / seconds_per_evaluation)
        n_workers = max(n_workers, self._inferred_worker_count)
        return n_workers * max(size // n_workers, 1)


def get_termination_limits(termination: Termination) -> TerminationLimits:
    """Return the limits of `termination`, combined over its nested criteria."""
    if isinstance(termination, MaximumFunctionCallTermination):
        return TerminationLimits(max_evaluations=_get_limit(termination))
    if isinstance(termination, TimeBasedTermination):
        return TerminationLimits(max_seconds=_get_limit(termination))
    if isinstance(termination, MinimumFunctionValueTermination):
        return TerminationLimits(negated_target=-termination.fmin)
    if isinstance(termination, RobustTermination):  # it continues for a period after its criterion is met
        return TerminationLimits()
    child_limits = [get_termination_limits(child) for child in _get_children(termination)]
    combine = max if isinstance(termination, TerminateIfAll) else min
    return TerminationLimits(*map(combine, zip(*child_limits)))


def compute_budget_progress(
    termination: Termination, n_generations: int, n_evaluations: int, start_time: float
) -> float | None:
    """Return the fraction of the budget of `termination` that is used, or None if it has no budget."""
    usage_by_class: dict[type, float] = {
        MaximumGenerationTermination: n_generations,
        MaximumFunctionCallTermination: n_evaluations,
        TimeBasedTermination: time.time() - start_time,
    }
    for cls, usage in usage_by_class.items():
        if isinstance(termination, cls):
            limit = _get_limit(termination)
            return usage / limit if limit < math.inf else None
    fractions = []
    for child in _get_children(termination):
        fraction = compute_budget_progress(child, n_generations, n_evaluations, start_time)
        if fraction is not None:
            fractions.append(fraction)
    combine = min if isinstance(termination, TerminateIfAll) else max
    return combine(fractions, default=None)


def list_finite_limits(termination: Termination) -> list[tuple[str, float]]:
    """Return the class name and the limit of each criterion that has a finite limit. Journals store this list."""
    return [
        (type(criterion).__name__, _get_limit(criterion))
        for criterion in _iterate_criteria(termination)
        if _get_limit(criterion) < math.inf
    ]


def validate_limits(termination: Termination) -> None:
    """Raise a ValueError if the limit of any criterion is zero, negative or NaN."""
    for criterion in _iterate_criteria(termination):
        limit = _get_limit(criterion)
        if not limit > 0:
            raise ValueError(f"The limit of {type(criterion).__name__} must be greater than 0, got {limit}.")


def has_reached_target(limits: TerminationLimits, best: Points | None) -> bool:
    """Return whether `best` has a single objective, is feasible, and is at or below the target value."""
    if best is None or best.F is not None:
        return False
    return bool(best.cv[0] == 0 and -best.f[0] >= limits.negated_target)


def compute_deadline(algorithm: Algorithm) -> float:
    """Return the value of `time.time()` at which the run reaches its time limit, or infinity."""
    if algorithm.start_time is None:
        return math.inf
    return algorithm.start_time + get_termination_limits(algorithm.termination).max_seconds


def patch_target_terminations(termination: Termination) -> None:
    """Change the class of each of pymoo's target criteria to `TargetValueTermination`.

    The objects are modified in place, since the user and other terminations hold references to them.
    """
    for criterion in _iterate_criteria(termination):
        if type(criterion) is MinimumFunctionValueTermination:
            criterion.__class__ = TargetValueTermination


def reset_convergence_windows(termination: Termination) -> None:
    """Restart the sliding window of each criterion that ends a run after a period without change."""
    for criterion in _iterate_criteria(termination):
        if isinstance(criterion, RobustTermination):
            criterion.history.append(0.0)


def _get_limit(termination: Termination) -> float:
    """Return the maximum evaluations, generations or seconds of a single criterion, or infinity."""
    for attribute in ("n_max_evals", "n_max_gen", "max_time"):
        limit = getattr(termination, attribute, None)
        if limit is not None:
            return float(limit)
    return math.inf


def _get_children(termination: Termination) -> list[Termination]:
    if isinstance(termination, MultipleCriteria | DefaultTermination):
        return termination.criteria
    if isinstance(termination, TerminationCollection):
        return termination.terminations
    if isinstance(termination, RobustTermination):
        return [termination.termination]
    return []


def _iterate_criteria(termination: Termination) -> Iterator[Termination]:
    """Yield `termination` and all criteria nested in it, in preorder."""
    yield termination
    for child in _get_children(termination):
        yield from _iterate_criteria(child)
