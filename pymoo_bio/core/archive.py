"""The archive of a run: its evaluated, failed and pending points, and the best of them."""

import copy
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.points import Array, Points, pad_rows
from pymoo_bio.core.results import ResultTracker, select_best_points
from pymoo_bio.core.space import Box

MAX_INDEXED_POINTS = 200_000
"""The number of most recent points among which a duplicate is detected."""

_MAX_STORED_SIZE = 2_000_000
"""The size of the stored points, in floats, above which the older half is pruned to its best points."""

_POINTS_KEPT_BY_PRUNING = 100

# The memory of the Python objects around the arrays, in floats.
_OVERHEAD_PER_POINT = 16
_OVERHEAD_PER_BATCH = 128

_MAX_PENDING_POINTS = 10_000
"""The number of pending points above which the oldest is dropped, since its result is presumably lost."""

_NO_POSITIONS = np.empty(0)

type ResultLocation = tuple[Points, int]
"""A batch of results and a row index. It is a plain tuple, since one is created per evaluation."""


class _IndexedBatch(NamedTuple):
    """The `results` of a batch without their positions, and the key of each row."""

    keys: list[int]
    results: Points


@dataclass(frozen=True, eq=False)
class ArchiveSnapshot:
    """An immutable view of the archive. Algorithms read snapshots, so that a replay sees the same points as the run."""

    batches: list[Points]  # shared with the archive, which only appends to it
    n_batches: int
    pending: tuple[Array, ...]

    def get_latest_points(self, n: int = MAX_INDEXED_POINTS) -> Points | None:
        """Return the latest `n` points, including failed ones, oldest first. Return None if there are none."""
        first_batch = self.n_batches
        row_count = 0
        while first_batch and row_count < n:
            first_batch -= 1
            row_count += len(self.batches[first_batch])
        if not row_count:
            return None
        return _join_with_padding(self.batches[first_batch : self.n_batches])[-n:]

    def __deepcopy__(self, memo: dict[int, object]) -> ArchiveSnapshot:
        return self


class Archive:
    """The points of a run. A point's key is its hash by `Box.compute_keys`.

    Attributes
    ----------
    pending
        The positions that are being evaluated, by key.
    result_tracker
        The tracker of the best point or the front.
    recommended_point
        The best point according to the algorithm's model of a noisy objective. It overrides `result_tracker`.
    """

    def __init__(self, box: Box) -> None:
        self.box = box
        self.pending: dict[int, Array] = {}
        self.clear_results()

    def clear_results(self) -> None:
        """Discard all evaluated points, and keep the pending ones."""
        self.result_tracker = ResultTracker(self.box)
        self.recommended_point: Points | None = None
        self._batches: list[Points] = []
        self._stored_size = 0
        self._indexed_batches: deque[_IndexedBatch] = deque()
        self._n_indexed_points = 0
        self._index: dict[int, ResultLocation] | None = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Archive:
        """Copy the containers and share the points, which are immutable."""
        clone = copy.copy(self)
        clone.result_tracker = copy.deepcopy(self.result_tracker, memo)
        clone.pending = self.pending.copy()
        clone._batches = self._batches.copy()
        clone._indexed_batches = self._indexed_batches.copy()
        return clone

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_index": None}  # `index` rebuilds it on demand

    @property
    def best(self) -> Points | None:
        """The best point, or the front."""
        return self.recommended_point or self.result_tracker.points

    @property
    def index(self) -> dict[int, ResultLocation]:
        """The location of each indexed point's result, by key."""
        if self._index is None:
            index: dict[int, ResultLocation] = {}
            for keys, results in self._indexed_batches:
                index.update({key: (results, row) for row, key in enumerate(keys)})
            self._index = index
        return self._index

    def __contains__(self, key: int) -> bool:
        return key in self.pending or key in self.index

    def create_snapshot(self) -> ArchiveSnapshot:
        return ArchiveSnapshot(self._batches, len(self._batches), tuple(self.pending.values()))

    def add_pending(self, key: int, x: Array) -> None:
        self.pending[key] = x
        if len(self.pending) > _MAX_PENDING_POINTS:
            oldest_key = next(iter(self.pending))
            del self.pending[oldest_key]

    def add_to_index(self, points: Points, keys: list[int] | None = None) -> None:
        """Index the results of `points` for duplicate detection. Pass their `keys` if those are already computed."""
        if keys is None:
            keys = self.box.compute_keys(points.X)
        index = self.index
        results = points.with_positions(_NO_POSITIONS)
        self._indexed_batches.append(_IndexedBatch(keys, results))
        self._n_indexed_points += len(keys)
        index.update({key: (results, row) for row, key in enumerate(keys)})
        while self._n_indexed_points > MAX_INDEXED_POINTS:
            oldest_keys = self._indexed_batches.popleft().keys
            self._n_indexed_points -= len(oldest_keys)
            for key in oldest_keys:
                index.pop(key, None)

    def add(self, points: Points, allow_pruning: bool = True) -> None:
        """Store `points` for later snapshots. With `allow_pruning`, enforce the size limit."""
        size = _estimate_size(points)
        if size < _MAX_STORED_SIZE:
            self._batches.append(points)
        else:  # split it, so that the latest points of a huge warm start survive the pruning
            half = len(points) // 2
            self._batches += [points[:half], points[half:]]
        self._stored_size += size
        if allow_pruning and self._stored_size > _MAX_STORED_SIZE:
            self._prune_older_half()

    def _prune_older_half(self) -> None:
        middle = (len(self._batches) + 1) // 2
        older_points = _join_with_padding(self._batches[:middle])
        newer_batches = self._batches[middle:]
        # Bind a new list, since snapshots share the old one.
        self._batches = [select_best_points(older_points, _POINTS_KEPT_BY_PRUNING), *newer_batches]
        self._stored_size = sum(map(_estimate_size, newer_batches))


def _estimate_size(points: Points) -> int:
    """Estimate the memory that `points` take, in floats."""
    constraints_size = 0 if points.constraints is None else points.constraints.size
    return points.X.size + constraints_size + _OVERHEAD_PER_POINT * len(points) + _OVERHEAD_PER_BATCH


def _join_with_padding(batches: list[Points]) -> Points:
    """Concatenate `batches`, and pad their constraints with zeros if the numbers of constraints differ."""
    points = Points.join(batches)
    if points.constraints is None and any(batch.constraints is not None for batch in batches):
        tables = [batch.X[:, :0] if batch.constraints is None else batch.constraints for batch in batches]
        points.constraints = pad_rows([row for table in tables for row in table])
    return points
