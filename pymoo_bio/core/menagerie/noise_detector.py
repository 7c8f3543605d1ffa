"""Selects the designs that a run evaluates again to test for noise, and classifies the results."""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.menagerie.config import NoiseHandlingConfig
from pymoo_bio.core.noise import NoiseStatus, classify_noise, find_discrete_values, get_raw_outputs, group_rows
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box


class NoiseDetector(NamedTuple):
    """The immutable state of one run's noise test, in the framework's coordinates.

    `points` are the run's own successful evaluations. Only those are repeated, since the outputs of a warm start may be
    rounded or come from another model. `repeated_design` is the design whose repeat was requested last.
    """

    box: Box
    points: Points
    max_repeats: int
    repeat_count: int = 0
    repeated_design: Array | None = None
    status: NoiseStatus = NoiseStatus.UNTESTED

    @staticmethod
    def create_for_run(box: Box, budget: float, resumed_points: Points | None) -> NoiseDetector:
        """Create a detector without `points`. Repeats among `resumed_points` set its initial count and status."""
        affordable_repeats = max(int(NoiseHandlingConfig.max_repeat_fraction * budget), 1)
        max_repeats = min(affordable_repeats, NoiseHandlingConfig.max_repeats)
        design_count = math.prod(box.n_values.tolist())
        if design_count <= budget:  # An exhaustive search has priority.
            max_repeats = min(max_repeats, int(budget - design_count))
        detector = NoiseDetector(box, Points.from_results(np.empty((0, box.n_var)), np.empty(0)), max_repeats)
        if not resumed_points:
            return detector
        successful_points = resumed_points[resumed_points.is_successful]
        repeat_count = len(successful_points) - len(set(box.compute_keys(successful_points.X)))
        return detector._replace(repeat_count=repeat_count, status=classify_points(box, successful_points))

    @property
    def needs_repeat(self) -> bool:
        """Whether the status is undecided and `max_repeats` allows another repeat."""
        is_undecided = self.status in (NoiseStatus.UNTESTED, NoiseStatus.INCONCLUSIVE)
        return is_undecided and self.repeat_count < self.max_repeats

    def add_points(self, points: Points) -> NoiseDetector:
        """Return the detector with `points` added, except for failed rows and rows that were not evaluated."""
        is_evaluated = points.is_successful if points.is_skipped is None else points.is_successful & ~points.is_skipped
        new_points = points[is_evaluated]
        if not len(new_points):
            return self
        detector = self._replace(points=Points.join([self.points, new_points]))
        if self.repeated_design is None or not (self.repeated_design == new_points.X).all(axis=1).any():
            return detector
        return detector._replace(status=classify_points(self.box, detector.points))

    def request_repeat(self, is_noise_dominant: bool = False) -> NoiseDetector | None:
        """Return the detector with a new `repeated_design`, or None if no repeat is due.

        The first repeat is the best of the designs with the fewest discrete outputs. If that repeat agreed, but the
        surrogate fits a large noise variance (`is_noise_dominant`), the best design is repeated too, since noise may be
        confined to its region.
        """
        points = self.points
        if not len(points):
            return None
        max_repeats_if_noise_dominant = min(self.max_repeats, NoiseHandlingConfig.max_repeats_if_noise_dominant)
        if self.needs_repeat:
            discrete_counts = find_discrete_values(get_raw_outputs(points)).sum(axis=1)
            row = int(np.lexsort((points.f, points.cv, discrete_counts))[0])
        elif is_noise_dominant and self.repeat_count < max_repeats_if_noise_dominant:
            row = points.find_best_row()
        else:
            return None
        return self._replace(repeated_design=points.X[row], repeat_count=self.repeat_count + 1)


def classify_points(box: Box, points: Points) -> NoiseStatus:
    """Return the noise status that the repeats among the successful `points` imply."""
    successful_points = points[points.is_successful]
    return classify_noise(get_raw_outputs(successful_points), group_rows(box.compute_keys(successful_points.X)))
