"""Converts a journal's designs and evaluations to an algorithm's coordinates and points."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import batched
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.storage.schema import EvaluationRecord
from pymoo_bio.core.menagerie.initial_design import select_diverse_best_points
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.results import select_best_points
from pymoo_bio.core.space import Box
from pymoo_bio.integration.pymoo.population import convert_output_to_points

START_POINT_COUNT = 3
"""The number of best designs with outdated results from which Menagerie starts."""

_RECORD_BATCH_SIZE = 2000  # records that are in memory at once


class EncodedRecords(NamedTuple):
    """The points of the included records, and of the excluded ones that have coordinates. None stands for no points."""

    points: Points | None
    out_of_bounds_points: Points | None


def select_start_positions(points: Points, box: Box, count: int) -> Array:
    """Return the coordinates of up to `count` of the best successful `points`.

    With one objective they are far from each other, and with several they are spread over the Pareto front.
    """
    points = points[points.is_successful]
    if points.F is None:
        return select_diverse_best_points(points, box, count).X
    return select_best_points(points, count).X


class JournalEncoder:
    """Encodes the points and records of a journal for `definition` in the search space of `problem_spec`."""

    def __init__(self, definition: ProblemDefinition, problem_spec: ProblemSpec) -> None:
        self.box = problem_spec.box
        self._definition = definition
        self._space = problem_spec.space

    def compute_keys(self, points: list[StoredPoint]) -> list[int]:
        """Return the hash key by which an algorithm identifies each point. It is 0 for an excluded point."""
        included_indices = [
            index for index, point in enumerate(points) if not self._definition.normalize_point(point).is_excluded
        ]
        X = self.encode_points([points[index] for index in included_indices])
        key_by_index = dict(zip(included_indices, self.box.compute_keys(X)))
        return [key_by_index.get(index, 0) for index in range(len(points))]

    def encode_points(self, points: list[StoredPoint]) -> Array:
        """Return the coordinates of `points`, with shape (n_points, n_var)."""
        if not points:
            return np.empty((0, self.box.n_var))
        search_space = self._definition.search_space
        designs = [search_space.to_variable_values(point) for point in points]
        if search_space.uses_dict_points:
            return self._space.encode(designs)
        return self._space.encode([list(design.values()) for design in designs])

    def encode_records(self, records: Iterable[EvaluationRecord]) -> EncodedRecords:
        included_batches = []
        excluded_batches = []
        for batch in batched(records, _RECORD_BATCH_SIZE, strict=False):
            included_records = [record for record in batch if not record.is_excluded]
            if included_records:
                included_batches.append(self._create_points(included_records))
            excluded_records = [record for record in batch if record.is_excluded and self._can_encode(record.point)]
            if excluded_records:
                excluded_batches.append(self._create_points(excluded_records))
        return EncodedRecords(
            points=Points.join(included_batches) if included_batches else None,
            out_of_bounds_points=Points.join(excluded_batches) if excluded_batches else None,
        )

    def select_start_points(self, points: Points | None) -> list[StoredPoint]:
        """Return the designs that `select_start_positions` selects from `points`."""
        if not points:
            return []
        X = select_start_positions(points, self.box, START_POINT_COUNT)
        return [self._definition.search_space.to_stored_point(x) for x in self._space.decode(X)]

    def _create_points(self, records: list[EvaluationRecord]) -> Points:
        out = self._definition.create_evaluation_output([record.outcome for record in records])
        X = self.encode_points([record.point for record in records])
        return convert_output_to_points(X, out, self._definition.optimization_config)

    def _can_encode(self, point: StoredPoint) -> bool:
        """Return whether an excluded `point` has finite coordinates. An unknown option has none."""
        with suppress(KeyError, TypeError, ValueError):
            return bool(np.isfinite(self.encode_points([point])).all())
        return False
