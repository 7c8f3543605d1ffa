"""Plateaus of a noise-free, piecewise-constant function, such as a count or a lookup table.

A step within a known plateau would provide no information.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.bayesian.config import PlateauConfig
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.points import Array, Points

_DISCRETE_WEIGHT = 1e3
"""The weight of a discrete variable in distances, so that no plateau spans two of its values."""


class Plateaus(NamedTuple):
    """Balls in the unit cube within which the function is assumed to be constant."""

    centers: Array
    radii: Array

    weights: Array
    """The factor of each coordinate in the distance from a centre."""

    is_piecewise_constant: bool = False
    """Whether some step has left the results exactly unchanged."""

    is_constant: bool = False
    """Whether most points have the same results and no point is better, so that a model has no information."""

    def contains_points(self, U: Array) -> Array:
        """Return a mask of the points `U` that lie on a known plateau."""
        return np.asarray(self._compute_membership(U).any(axis=1))

    def get_radius(self, u: Array) -> float:
        """Return the largest radius among the plateaus that contain `u`, or 0 if there is none."""
        return float(self.radii[self._compute_membership(u[None])[0]].max(initial=0))

    def _compute_membership(self, U: Array) -> Array:
        return cdist(U * self.weights, self.centers * self.weights) < self.radii


def detect_plateaus(points: Points, U: Array, cube: UnitCubeTransform, is_used: Array) -> Plateaus:
    """Estimate the plateaus from the `points` that `is_used` marks, whose unit cube coordinates are `U`.

    Each point is treated as a step from the nearest earlier point. The step is a tie if their results are equal.
    """
    config = PlateauConfig
    rows = np.flatnonzero(is_used)[-config.max_points :]
    weights = np.where(cube.is_real, 1, _DISCRETE_WEIGHT)
    objectives = points.f[rows] if points.F is None else points.F[rows]
    results = np.column_stack([objectives, points.cv[rows]])
    unique_results, result_indices, counts = np.unique(results, axis=0, return_inverse=True, return_counts=True)
    if not cube.is_real.any() or len(unique_results) == len(rows):
        return Plateaus(U[:0], np.empty(0), weights)

    result_indices = result_indices.ravel()
    distances = cdist(U[rows] * weights, U[rows] * weights)
    distances_to_earlier = np.where(np.tri(len(rows), k=-1, dtype=bool), distances, np.inf)
    step_origins = distances_to_earlier.argmin(axis=1)
    step_lengths = distances_to_earlier.min(axis=1)
    is_step = (config.min_step_length < step_lengths) & (step_lengths <= np.sqrt(cube.n_var))
    is_tie = result_indices == result_indices[step_origins]

    # A dominant plateau, such as that of a yield of 0, says nothing about the size of the others.
    has_dominant = counts.max() >= max(config.min_dominant_fraction * len(rows), config.min_dominant_count)
    is_dominant = (result_indices == counts.argmax()) & has_dominant
    dominant_radius = _estimate_radius(step_lengths, is_tie, is_step & is_dominant[step_origins])
    other_radius = _estimate_radius(step_lengths, is_tie, is_step & ~is_dominant[step_origins])
    radii = np.where(is_dominant, dominant_radius, other_radius)

    # The plateaus of a count are strips along its contours, so a long step that ties says little about their width.
    distances_to_other_result = np.where(result_indices[:, None] == result_indices, np.inf, distances).min(axis=1)
    capped_radii = np.minimum(radii, config.max_radius_fraction * distances_to_other_result)
    radii = np.where(is_dominant | _is_count_valued(unique_results[:, 0]), capped_radii, radii)

    best_index = np.lexsort(results.T)[0]
    return Plateaus(
        centers=U[rows[radii > 0]],
        radii=radii[radii > 0],
        weights=weights,
        is_piecewise_constant=bool((is_step & is_tie).any()),
        is_constant=bool(is_dominant[best_index] and counts.max() > config.constant_fraction * len(rows)),
    )


def _estimate_radius(step_lengths: Array, is_tie: Array, is_included: Array) -> float:
    """Return the step length up to which ties outnumber the other included steps by most, or 0 if they never do."""
    order = np.flatnonzero(is_included)[np.argsort(step_lengths[is_included])]
    net_tie_counts = np.cumsum(np.where(is_tie[order], 1, -1))
    if net_tie_counts.max(initial=0) <= 0:
        return 0.0
    return float(step_lengths[order][net_tie_counts == net_tie_counts.max()][-1])


def _is_count_valued(values: Array) -> bool:
    """Return whether the gaps between `values` are small integer multiples of one unit, or too few to decide that."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < 2:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        gap_ratios = gaps / gaps.min()
        has_integer_ratios = np.abs(gap_ratios - gap_ratios.round()).max() < PlateauConfig.integer_tolerance
        return bool(has_integer_ratios and np.median(gap_ratios) < PlateauConfig.max_median_gap_ratio)
