"""Selects the stored evaluations that are current, and averages replicates.

Runs, `suggest`, `best` and the report all use this module, so they agree.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, NO_VERSION_ID, EvaluationMetadata, EvaluationRecord
from pymoo_bio.core.points import Array


class EvaluationFilter(NamedTuple):
    """Selects the current evaluations, which may be reused, among those that are not outdated.

    Successes and added evaluations are eligible. A failed call is eligible only if it has the `current_version_id`
    and its number exceeds `max_retry_number`. Otherwise its point is evaluated again.
    """

    current_version_id: str
    max_retry_number: int

    def is_eligible(self, metadata: EvaluationMetadata) -> bool:
        """Return whether an evaluation is current, provided that no other version takes precedence at its design."""
        if not metadata.has_failed or metadata.version_id == ADDED_VERSION_ID:
            return True
        has_current_version = metadata.version_id == self.current_version_id and metadata.version_id != NO_VERSION_ID
        return has_current_version and metadata.number > self.max_retry_number

    def select_current(self, evaluations: Iterable[EvaluationMetadata]) -> list[EvaluationMetadata]:
        """Return the current ones of `evaluations`, which must be ordered oldest first.

        Each design keeps the evaluations of one version, so that no mean combines versions. That is the current
        version if it has evaluated the design, and otherwise the latest one. Added evaluations belong to the current
        version.
        """
        eligible = [metadata for metadata in evaluations if self.is_eligible(metadata)]
        version_ids = [
            self.current_version_id if metadata.version_id == ADDED_VERSION_ID else metadata.version_id
            for metadata in eligible
        ]
        version_by_design: dict[str, str] = {}
        for metadata, version_id in zip(eligible, version_ids):
            if version_by_design.get(metadata.point_json) != self.current_version_id:
                version_by_design[metadata.point_json] = version_id
        return [
            metadata
            for metadata, version_id in zip(eligible, version_ids)
            if version_id == version_by_design[metadata.point_json]
        ]


def compute_column_means(table: Array) -> Array:
    """Return the mean of each column of `table`, which has a row per replicate.

    The mean of a constant column has no rounding error, so that a value on a constraint bound stays on it.
    """
    if len(table) == 1:
        return table[0]
    with np.errstate(all="ignore"):
        is_constant = (table == table[0]).all(axis=0)
        return np.where(is_constant, table[0], table.mean(axis=0))


def average_replicates(replicates: Sequence[EvaluationRecord]) -> EvaluationRecord:
    """Return the first of a design's successful `replicates`, with the means of all of them as its outputs."""
    first_record = replicates[0]
    if len(replicates) == 1:
        return first_record
    means = {
        name: _compute_mean_output([record.outcome.outputs[name] for record in replicates])
        for name in first_record.outcome.outputs
    }
    return first_record._replace(outcome=first_record.outcome._replace(outputs=means))


def _compute_mean_output(values: list[Any]) -> Any:
    """Return the elementwise mean of one output's `values`, or the first value if their shapes differ."""
    if len(set(map(np.shape, values))) > 1:
        return values[0]
    means = compute_column_means(np.array(values))
    return means if isinstance(values[0], np.ndarray) else means.tolist()
