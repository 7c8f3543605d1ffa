"""The report's section "Was the machine used?": the workers' activity in the last uninterrupted sequence of calls."""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID
from pymoo_bio.core.points import Array

_MAX_CALLS = 600

# A period without any call is an interruption of the run if it exceeds both of these.
_MIN_INTERRUPTION_SECONDS = 10.0
_MIN_INTERRUPTION_RATIO = 3.0  # to the duration of the longest call

_STORAGE_LAG = 0.02
"""A call may be stored after its worker's next call has started, by this many seconds plus this fraction of a call."""


class WorkerTimeline(NamedTuple):
    """The start time, end time and worker of each call. Times are in seconds from the first start.

    `utilization` is the fraction of the time up to the last start in which the workers were busy.
    """

    start_times: Array
    end_times: Array
    worker_indices: Array
    has_failed: Array
    n_workers: int
    utilization: float


def create_timeline(history: EvaluationHistory) -> WorkerTimeline | None:
    """Return the timeline of the last uninterrupted sequence of calls, or None if it has fewer than two.

    The journal does not store which worker made a call, so each is assigned to the one that has been idle longest.
    """
    calls = [record for record in history.records if record.version_id != ADDED_VERSION_ID]
    if not calls:
        return None
    attempt_number = calls[-1].attempt_number
    calls = [call for call in calls if call.attempt_number == attempt_number][-_MAX_CALLS:]
    calls.sort(key=lambda call: call.end_time - call.outcome.seconds)
    end_times = np.array([call.end_time for call in calls])
    durations = np.array([call.outcome.seconds for call in calls])
    start_times = end_times - durations

    idle_durations = start_times[1:] - np.maximum.accumulate(end_times)[:-1]
    max_idle_duration = max(_MIN_INTERRUPTION_SECONDS, _MIN_INTERRUPTION_RATIO * durations.max(initial=0))
    first_index = 1 + max(np.flatnonzero(idle_durations > max_idle_duration), default=-1)
    calls = calls[first_index:]
    if len(calls) < 2:
        return None
    time_origin = start_times[first_index]
    start_times = start_times[first_index:] - time_origin
    end_times = end_times[first_index:] - time_origin

    configured_worker_count = max(
        (attempt.n_workers for attempt in history.contents.attempts if attempt.number == attempt_number), default=1
    )
    idle_since = [-math.inf] * min(configured_worker_count, len(calls))  # by worker
    worker_indices = []
    for start_time, end_time in zip(start_times, end_times):
        if min(idle_since) > start_time + _STORAGE_LAG * (1 + end_time - start_time):
            idle_since.append(-math.inf)  # all workers are busy, so there must be another
        worker_index = int(np.argmin(idle_since))
        worker_indices.append(worker_index)
        idle_since[worker_index] = end_time

    n_workers = len(idle_since)
    period = start_times[-1] if len(calls) > n_workers else end_times.max()
    busy_seconds = (end_times.clip(max=period) - start_times).clip(0).sum()
    utilization = min(float(busy_seconds / (n_workers * period or 1)), 1.0)
    has_failed = np.array([call.outcome.cause is not None for call in calls])
    return WorkerTimeline(start_times, end_times, np.array(worker_indices), has_failed, n_workers, utilization)
