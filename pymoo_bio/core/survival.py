"""Multi-objective survivor selection: by feasibility, then by Pareto rank, then by diversity within the last rank.

`F` is a table of objectives of shape (n_points, n_obj).
"""

import moocore
import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.points import Array, Points

_MAX_HYPERVOLUME_OBJECTIVES = 3
"""The maximum number of objectives for which hypervolume contributions are cheap enough to compute."""

_BLOCK_SIZE = 2000
"""The number of points that are added to each round of pruning, whose memory is quadratic in the number of points."""

_REFERENCE_POINT = 2.0
"""Each coordinate of the hypervolume's reference point, for a normalized front. It favours the extreme points."""


def select_survivors(points: Points, n: int, epsilon_level: float = 0.0) -> Points:
    """Return the best `n` points, sorted by Pareto rank. A violation up to `epsilon_level` counts as feasible."""
    feasible_rows = _deduplicate_rows(points.F, (points.cv <= epsilon_level).nonzero()[0])
    ranks = compute_pareto_ranks(points.F[feasible_rows])
    order = np.argsort(ranks, kind="stable")
    if len(feasible_rows) <= n:
        remaining_rows = np.setdiff1d(np.arange(len(points)), feasible_rows)
        remaining_rows = remaining_rows[np.argsort(points.cv[remaining_rows], kind="stable")]
        return points[np.concatenate([feasible_rows[order], remaining_rows])[:n]]
    last_rank = ranks[order[n - 1]]
    better_rows = feasible_rows[order[ranks[order] < last_rank]]
    last_rank_rows = feasible_rows[ranks == last_rank]
    subset = select_front_subset(points.F[last_rank_rows], n - len(better_rows))
    return points[np.concatenate([better_rows, last_rank_rows[subset]])]


def select_pareto_front(points: Points, max_size: int) -> Points:
    """Return up to `max_size` feasible non-dominated points or, if none is feasible, the least infeasible point."""
    feasible_rows = (points.cv == 0).nonzero()[0]
    if not len(feasible_rows):
        return points.select_best()
    front_rows = feasible_rows[moocore.is_nondominated(points.F[feasible_rows])]
    subset = select_front_subset(points.F[front_rows], max_size)
    return points[front_rows[subset]]


def compute_pareto_ranks(F: Array) -> Array:
    """Return the Pareto rank of each row of `F`. Non-dominated rows have the rank 0."""
    if not len(F):
        return np.empty(0, int)
    ranks = moocore.pareto_rank(F)
    return ranks - ranks.min()


def select_front_subset(F: Array, n: int) -> Array:
    """Return the row indices of `n` well-spread points of the front `F`, or of all if it has no more."""
    if len(F) <= n:
        return np.arange(len(F))
    F = _normalize_objectives(F)
    n_obj = F.shape[1]
    if n_obj == 2:
        return _prune_by_hypervolume_2d(F, n)
    prune_front = _prune_by_hypervolume if n_obj <= _MAX_HYPERVOLUME_OBJECTIVES else _prune_by_shifted_distance
    rows = np.empty(0, int)
    for block_start in range(0, len(F), _BLOCK_SIZE):
        block_rows = np.arange(block_start, min(block_start + _BLOCK_SIZE, len(F)))
        rows = np.concatenate([rows, block_rows])
        rows = rows[prune_front(F[rows], n)]
    return rows


def _deduplicate_rows(F: Array, rows: Array) -> Array:
    """Return `rows` with only the first of each group that has equal objectives."""
    order = np.lexsort(F[rows].T)
    sorted_F = F[rows[order]]
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (sorted_F[1:] != sorted_F[:-1]).any(axis=1)
    return rows[np.sort(order[is_first])]


def _normalize_objectives(F: Array) -> Array:
    """Scale each column of `F` to [0, 1]."""
    half_F = F / 2  # so that the range cannot overflow
    minima = half_F.min(axis=0)
    ranges = half_F.max(axis=0) - minima
    return (half_F - minima) / np.where(ranges > 0, ranges, 1.0)


def _prune_by_hypervolume_2d(F: Array, n: int) -> Array:
    """Prune as `_prune_by_hypervolume` does. With two objectives, sorting gives the contributions and neighbours."""
    rows = np.argsort(F[:, 0], kind="stable")
    while len(rows) > n:
        f1, f2 = F[rows].T
        contributions = np.diff(f1, append=_REFERENCE_POINT) * -np.diff(f2, prepend=_REFERENCE_POINT)
        padded = np.concatenate([[np.inf], contributions, [np.inf]])
        is_local_minimum = (contributions < padded[:-2]) & (contributions <= padded[2:])
        n_candidates = min(len(rows) - n, len(rows) // 2)
        candidates = np.argsort(contributions, kind="stable")[:n_candidates]
        rows = np.delete(rows, candidates[is_local_minimum[candidates]])
    return rows


def _prune_by_hypervolume(F: Array, n: int) -> Array:
    """Return the indices of `n` rows, by removing those with the smallest hypervolume contributions in a few passes."""
    rows = np.arange(len(F))
    while len(rows) > n:
        contributions = moocore.hv_contributions(F[rows], ref=_REFERENCE_POINT)
        n_candidates = min(len(rows) - n, len(rows) // 3 + 1)
        candidates = np.argsort(contributions, kind="stable")[:n_candidates]
        distances = cdist(F[rows[candidates]], F[rows])
        distances[np.arange(len(candidates)), candidates] = np.inf
        rows = np.delete(rows, _select_removable_points(candidates, distances.argmin(axis=1)))
    return rows


def _prune_by_shifted_distance(F: Array, n: int) -> Array:
    """Return the indices of `n` rows, by removing those that are closest to being dominated (Li, Yang and Liu 2014)."""
    # The shifted distance is the sum of the positive parts of a difference d. This is twice that: sum(|d|) + sum(d).
    sums = F.sum(axis=1)
    distances = cdist(F, F, "cityblock") + (sums - sums[:, None])
    np.fill_diagonal(distances, np.inf)
    rows = np.arange(len(F))
    while len(rows) > n:
        n_candidates = min(len(rows) - n, len(rows) // 3 + 1)
        candidates = np.argsort(distances.min(axis=1), kind="stable")[:n_candidates]
        removed_indices = _select_removable_points(candidates, distances[candidates].argmin(axis=1))
        kept_indices = np.delete(np.arange(len(rows)), removed_indices)
        rows = rows[kept_indices]
        distances = distances[kept_indices][:, kept_indices]
    return rows


def _select_removable_points(candidates: Array, nearest_neighbours: Array) -> list[int]:
    """Select `candidates` in order, such that one pass never removes both a point and its nearest neighbour."""
    removed: set[int] = set()
    protected: set[int] = set()
    for candidate, neighbour in zip(candidates.tolist(), nearest_neighbours.tolist()):
        if candidate not in protected and neighbour not in removed:
            removed.add(candidate)
            protected.add(neighbour)
    return sorted(removed)
