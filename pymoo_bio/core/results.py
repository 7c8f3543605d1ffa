"""Trackers of a run's result: the best point, the point with the best mean under noise, or the Pareto front."""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.points import Array, Points, PointSortKey
from pymoo_bio.core.space import Box
from pymoo_bio.core.survival import select_pareto_front, select_survivors

MAX_FRONT_SIZE = 100
"""The maximum number of points in a multi-objective result."""

_DESIGNS_KEPT_BY_PRUNING = 2000
"""The number of designs that `BestMeanTracker` keeps, once it has more than twice as many."""

_MIN_CONSTRAINT_VALUE = -1e100  # replaces -inf, so that means stay finite

_SINGLE_SAMPLE_ERROR_FACTOR = 3.0
"""The factor by which the standard error of a design without repeats is inflated, since its own noise is unknown."""


class ResultTracker:
    """A tracker of the result, which delegates according to the number of objectives and the presence of noise."""

    def __init__(self, box: Box, front_capacity: int = 2 * MAX_FRONT_SIZE) -> None:
        self._box = box
        self._front_capacity = front_capacity
        self.delegate: BestPointTracker | BestMeanTracker | ParetoFrontTracker | None = None

    @property
    def is_empty(self) -> bool:
        return self.delegate is None

    @property
    def points(self) -> Points | None:
        """The best point or the front, or None if nothing has been added."""
        return self.delegate.points if self.delegate else None

    def add(self, points: Points, is_noisy: bool) -> None:
        """Update the result with `points`. `is_noisy` may become true during a run, when noise is detected."""
        if self.delegate is None:
            self.delegate = BestPointTracker() if points.F is None else ParetoFrontTracker(self._front_capacity)
        if is_noisy and isinstance(self.delegate, BestPointTracker):
            incumbent = self.delegate.points
            self.delegate = BestMeanTracker(self._box)
            if incumbent:
                self.delegate.add(incumbent)
        self.delegate.add(points)


class BestPointTracker:
    """A tracker of the best point, by violation and then by objective."""

    def __init__(self) -> None:
        self.points: Points | None = None
        self._sort_key = PointSortKey(math.inf, True, math.nan)

    def add(self, points: Points) -> None:
        row = points.find_best_row()
        sort_key = points.get_sort_key(row)
        if self.points is None or sort_key < self._sort_key:
            self.points = points[[row]]
            self._sort_key = sort_key


class _RunningMeans(NamedTuple):
    """A design's first evaluation, and the `means` of its objective, its largest constraint and its violation."""

    point: Points
    sample_count: int
    means: Array


class BestMeanTracker:
    """A tracker of the design with the best mean objective, after a correction for selection bias.

    The result's `f` is its mean. Designs whose mean constraints are satisfied by more than that bias rank first.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        self._means_by_key: dict[int, _RunningMeans] = {}
        self._sum_of_squares = np.zeros(3)  # of the differences from the three means, pooled over all designs
        self._n_repeats = 0
        self._cached_result: Points | None = None

    def add(self, points: Points) -> None:
        self._cached_result = None
        for row, key in enumerate(self._box.compute_keys(points.X)):
            self._update_means(key, points[[row]])
        if len(self._means_by_key) > 2 * _DESIGNS_KEPT_BY_PRUNING:
            order, _ = self._rank_designs()
            items = list(self._means_by_key.items())
            self._means_by_key = dict(items[index] for index in order[:_DESIGNS_KEPT_BY_PRUNING])

    @property
    def points(self) -> Points | None:
        if self._cached_result is None and self._means_by_key:
            order, violations = self._rank_designs()
            best = list(self._means_by_key.values())[order[0]]
            self._cached_result = Points(best.point.X, best.means[:1], violations[order[:1]], best.point.metadata)
        return self._cached_result

    def _update_means(self, key: int, point: Points) -> None:
        """Add one evaluation to the means of the design `key`, by Welford's algorithm."""
        violation, _, f = point.get_sort_key()
        max_constraint = violation if point.constraints is None else point.constraints.max()
        values = np.array([f, max(max_constraint, _MIN_CONSTRAINT_VALUE), violation])
        design = self._means_by_key.get(key)
        if design is None or not np.isfinite(design.means).all():
            self._means_by_key[key] = _RunningMeans(point, 1, values)
        elif np.isfinite(values).all():  # a failed evaluation has no information on the value
            sample_count = design.sample_count + 1
            differences = values - design.means
            with np.errstate(over="ignore"):
                self._sum_of_squares = self._sum_of_squares + differences**2 * (sample_count - 1) / sample_count
            self._n_repeats += 1
            means = design.means + differences / sample_count
            self._means_by_key[key] = _RunningMeans(design.point, sample_count, means)

    def _rank_designs(self) -> tuple[Array, Array]:
        """Return the indices of the designs from best to worst, and the violation of each design."""
        designs = self._means_by_key.values()
        sample_counts = np.array([design.sample_count for design in designs])
        objectives, constraints, violations = np.array([design.means for design in designs]).T
        objective_std, constraint_std, _ = np.sqrt(self._sum_of_squares / max(self._n_repeats, 1))
        with np.errstate(all="ignore"):  # means and standard deviations may be infinite
            margins = _estimate_normal_maximum(len(designs)) * constraint_std / np.sqrt(sample_counts)
            margin_violations = np.maximum(constraints + margins, 0)
            is_safely_feasible = (margin_violations == 0) & np.isfinite(violations)
            violations = np.where(is_safely_feasible, 0.0, violations)
            corrected_objectives = objectives + estimate_selection_bias(sample_counts, objective_std)
            order = np.lexsort((corrected_objectives, margin_violations, violations))
        return order, violations


def estimate_selection_bias(sample_counts: Array, noise_std: float) -> Array:
    """Estimate by how much noise may have lowered each of several means, if it is selected as their minimum.

    `sample_counts` has the number of values in each mean, and `noise_std` is the standard deviation of one value.
    """
    error_factors = np.where(sample_counts > 1, 1 / np.sqrt(sample_counts), _SINGLE_SAMPLE_ERROR_FACTOR)
    return _estimate_normal_maximum(len(sample_counts)) * noise_std * error_factors


def _estimate_normal_maximum(sample_count: int) -> float:
    """Return an upper bound on the expected maximum of `sample_count` standard normal values."""
    return math.sqrt(2 * math.log(sample_count + 1))


class ParetoFrontTracker:
    """A tracker of up to `capacity` non-dominated points or, if none is feasible, of the least infeasible point.

    It buffers the added points, and filters them in bulk.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._batches: list[Points] = []
        self._n_unfiltered_points = 0
        self._cached_result: Points | None = None

    def add(self, points: Points) -> None:
        self._batches.append(points)
        self._n_unfiltered_points += len(points)
        self._cached_result = None
        if self._n_unfiltered_points > self._capacity:
            self._batches = [self.compute_full_front()]
            self._n_unfiltered_points = 0

    def compute_full_front(self) -> Points:
        """Return the front with up to `capacity` points, where `points` has up to `MAX_FRONT_SIZE`."""
        return select_pareto_front(Points.join(self._batches), self._capacity)

    @property
    def points(self) -> Points | None:
        if self._cached_result is None and self._batches:
            self._cached_result = select_pareto_front(self.compute_full_front(), MAX_FRONT_SIZE)
        return self._cached_result


def select_best_points(points: Points, n: int) -> Points:
    """Return the best `n` of `points`, for one objective or for several."""
    return points.select_best(n) if points.F is None else select_survivors(points, n)
