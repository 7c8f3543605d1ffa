"""Bookkeeping of trials that are issued one at a time, and whose results arrive in any order."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from pymoo_bio.core.archive import Archive
from pymoo_bio.core.points import Array, Points

TrialResult = Sequence[float] | Points
"""The result of one trial: its raw outputs or, if the framework attaches metadata, the evaluated point."""

# A trial's delay is the number of other results that arrive while it is pending.
_OVERDUE_DELAY_FACTOR = 1.5  # a batch is overdue after this multiple of the longest recent delay
_DELAY_WINDOW_SIZE = 200


class PendingTrial(NamedTuple):
    """A position that has been issued for evaluation."""

    x: Array
    key: int
    """The key in `Archive.pending`."""
    batch_number: int | None
    """The batch that the trial belongs to, or None for a fallback point or a single point."""
    index_in_batch: int
    n_results_at_issue: int
    is_repeat: bool = False
    """Whether `x` duplicates an evaluated or pending point, because no new point was found."""


class TrialDispatcher:
    """Issues trials, registers them as pending in the archive, and collects the results of the open batch."""

    def __init__(self, archive: Archive, n_workers: int) -> None:
        self.batch_trials: list[PendingTrial] = []
        self.batch_results: dict[int, TrialResult] = {}  # by index in `batch_trials`
        self._archive = archive
        self._n_workers = n_workers
        self._batch_number = 0
        self._n_trials = 0
        self._n_results = 0
        self._n_results_at_last_batch_trial = 0
        self._recent_delays = deque([n_workers], maxlen=_DELAY_WINDOW_SIZE)

    @property
    def is_overdue(self) -> bool:
        """Whether so many results have arrived since the batch's last trial that its missing ones may be lost."""
        delay = self._n_results - self._n_results_at_last_batch_trial
        return delay > _OVERDUE_DELAY_FACTOR * max(self._n_workers, *self._recent_delays)

    def create_trial(self, x: Array, key: int | None, is_in_batch: bool) -> PendingTrial:
        """Issue a trial at `x`. Pass its archive `key` to detect duplicates; otherwise a serial number is the key."""
        self._n_trials += 1
        if key is None:
            key = self._n_trials
        elif not is_in_batch and key in self._archive:
            return PendingTrial(x, self._n_trials, None, 0, self._n_results, is_repeat=True)
        batch_number = self._batch_number if is_in_batch else None
        trial = PendingTrial(x, key, batch_number, len(self.batch_trials), self._n_results)
        self._archive.add_pending(key, x)
        if is_in_batch:
            self.batch_trials.append(trial)
            self._n_results_at_last_batch_trial = self._n_results
        return trial

    def receive_result(self, trial: PendingTrial, result: TrialResult) -> bool:
        """Store `result` if `trial` belongs to the open batch, and return whether it does."""
        self._recent_delays.append(self._n_results - trial.n_results_at_issue)
        self._n_results += 1
        if trial.batch_number != self._batch_number:
            self._archive.pending.pop(trial.key, None)
            return False
        self.batch_trials[trial.index_in_batch] = trial  # its position may have been changed
        self.batch_results[trial.index_in_batch] = result
        return True

    def close_batch(self, finished_trials: Sequence[PendingTrial]) -> None:
        """Close the open batch. Its trials stay pending in the archive, except for `finished_trials`."""
        for trial in finished_trials:
            self._archive.pending.pop(trial.key, None)
        self.batch_trials = []
        self.batch_results = {}
        self._batch_number += 1
