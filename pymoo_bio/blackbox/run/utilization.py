"""Detects workers that are mostly idle, since they wait for the slowest call of each batch."""

import statistics
import warnings
from collections import deque
from typing import NamedTuple

from pymoo_bio.exceptions import PerformanceWarning

_MIN_BATCH_COUNT = 3  # before a warning
_MAX_BATCH_COUNT = 20  # recent batches that are considered
_MIN_LOST_SECONDS = 0.25  # below this, differences in duration are mostly scheduling jitter
_MIN_UTILIZATION = 0.5


class _BatchDuration(NamedTuple):
    """A lower bound on a batch's duration, and its duration if the load were perfectly balanced, in seconds."""

    actual: float
    ideal: float


class UtilizationMonitor:
    """Warns once if the utilization of the workers is low.

    It uses only the durations of the calls, so the algorithm's overhead has no effect.
    """

    def __init__(self) -> None:
        self._batches: deque[_BatchDuration] = deque(maxlen=_MAX_BATCH_COUNT)
        self._has_warned = False

    def record_batch(self, call_seconds: list[float], n_workers: int) -> None:
        concurrency = min(len(call_seconds), n_workers)
        if self._has_warned or concurrency < 2 or not max(call_seconds):
            return
        ideal_seconds = sum(call_seconds) / concurrency
        self._batches.append(_BatchDuration(actual=max(*call_seconds, ideal_seconds), ideal=ideal_seconds))
        utilization = statistics.median(batch.ideal / batch.actual for batch in self._batches)
        lost_seconds = sum(batch.actual - batch.ideal for batch in self._batches)
        has_enough_batches = len(self._batches) >= _MIN_BATCH_COUNT
        if has_enough_batches and utilization < _MIN_UTILIZATION and lost_seconds > _MIN_LOST_SECONDS:
            self._has_warned = True
            warnings.warn(
                f"The {n_workers} workers are busy only {utilization:.0%} of the time, since each batch waits for its "
                "slowest call. Menagerie(asynchronous=True) submits a new point as soon as a worker is idle.",
                PerformanceWarning,
                stacklevel=2,
            )
