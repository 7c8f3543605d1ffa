"""The stored evaluations that a problem supplies to a run at its start."""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box


class InitialPoints(NamedTuple):
    """The points that a run starts from."""

    positions: Array | None  # not yet evaluated
    evaluated_points: Points | None


class PriorEvaluations(NamedTuple):
    """The stored evaluations that a run starts from.

    Attributes
    ----------
    evaluated_points
        The results within the search space.
    out_of_bounds_points
        The results outside it, which cannot be the run's result.
    retry_positions
        The positions of failed evaluations that the run must repeat.
    n_evaluations_used
        The number of stored evaluations that count against the run's budget.
    is_noisy
        Whether the function is known to be noisy.
    design_keys
        The keys of all designs whose results the problem supplies, so that a warm start does not duplicate them.
    replicate_means
        The mean result of each replicated design. It is None if the run averages replicates itself.
    n_failures
        The number of failures among `n_evaluations_used`.
    """

    evaluated_points: Points | None = None
    out_of_bounds_points: Points | None = None
    retry_positions: Array | None = None
    n_evaluations_used: int = 0
    is_noisy: bool = False
    design_keys: Set[int] = frozenset()
    replicate_means: Points | None = None
    n_failures: int = 0

    def merge_warm_start(self, box: Box, warm_start: InitialPoints) -> InitialPoints:
        """Return the points of `warm_start` that do not duplicate a stored evaluation, followed by the stored ones."""
        positions, evaluated_points = warm_start
        if evaluated_points and self.design_keys:
            is_new = [key not in self.design_keys for key in box.compute_keys(evaluated_points.X)]
            evaluated_points = evaluated_points[np.array(is_new)]
        if positions is not None and self.evaluated_points:
            evaluated_keys = set(box.compute_keys(self.evaluated_points.X))
            is_unevaluated = [key not in evaluated_keys for key in box.compute_keys(positions)]
            positions = positions[is_unevaluated]

        position_batches = [X for X in (positions, self.retry_positions) if X is not None]
        merged_positions = np.vstack(position_batches) if position_batches else None
        point_batches = [points for points in (evaluated_points, self.evaluated_points) if points]
        if not point_batches:
            return InitialPoints(merged_positions, None)
        merged_points = replace_replicates_with_means(Points.join(point_batches), self.replicate_means, box)
        return InitialPoints(merged_positions, merged_points)


def replace_replicates_with_means(points: Points, means: Points | None, box: Box) -> Points:
    """Return `points`, with each successful replicate replaced by the row of its design in `means`."""
    if not means:
        return points
    mean_row_by_key = {key: row for row, key in enumerate(box.compute_keys(means.X))}
    mean_rows = np.array([mean_row_by_key.get(key, -1) for key in box.compute_keys(points.X)])
    replicate_rows = np.flatnonzero((mean_rows >= 0) & ~np.isnan(points.f))
    return points.with_replaced_rows(replicate_rows, means[mean_rows[replicate_rows]])
