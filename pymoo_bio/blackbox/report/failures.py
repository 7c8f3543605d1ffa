"""The report's section "Where does it fail?": the causes of failure, and the regions in which failures cluster."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from pymoo_bio.blackbox.report.formatting import (
    choose_significant_digits,
    format_number,
    format_options,
    select_evenly_spaced_indices,
)
from pymoo_bio.blackbox.report.redaction import describe_failure
from pymoo_bio.blackbox.storage.history import EvaluationHistory, to_numeric_matrix
from pymoo_bio.core.points import Array

_SIGNIFICANCE_LEVEL = 0.02  # the probability of reporting a region if failures occur at random
_MAX_REGIONS = 3
_MAX_CAUSES = 30
_MAX_THRESHOLDS_PER_VARIABLE = 40


class FailureCause(NamedTuple):
    """One cause of failure, and its occurrences."""

    description: str
    failure_count: int
    first_evaluation_number: int


class FailureRegion(NamedTuple):
    """A region of the search space, and the evaluations in it."""

    description: str
    evaluation_count: int
    failure_count: int


def count_failure_causes(history: EvaluationHistory) -> list[FailureCause]:
    """Return the causes of failure as `describe_failure` states them, most frequent first."""
    numbers_by_description: dict[str, list[int]] = {}
    for record in history.records:
        if description := describe_failure(record):
            numbers_by_description.setdefault(description, []).append(record.number)
    causes = [
        FailureCause(description, len(numbers), numbers[0]) for description, numbers in numbers_by_description.items()
    ]
    return sorted(causes, key=lambda cause: -cause.failure_count)[:_MAX_CAUSES]


def find_failure_regions(history: EvaluationHistory) -> list[FailureRegion]:
    """Return the regions in which failures cluster, followed by the remainder of the search space if there are any.

    A region is defined by one or two conditions, and is selected from the evaluations outside the previous regions.
    """
    has_failed = ~history.is_successful
    if not has_failed.any() or has_failed.all():
        return []
    masks_by_condition = dict(_generate_conditions(history))
    is_remaining = np.ones(len(history.records), bool)
    regions: list[FailureRegion] = []
    while len(regions) < _MAX_REGIONS:
        description = _select_significant_condition(masks_by_condition, has_failed, is_remaining)
        if description is None:
            break
        is_inside = masks_by_condition[description]
        if second_condition := _select_significant_condition(masks_by_condition, has_failed, is_remaining & is_inside):
            description = f"{description} and {second_condition}"
            is_inside = is_inside & masks_by_condition[second_condition]
        regions.append(FailureRegion(description, int(is_inside.sum()), int(has_failed[is_inside].sum())))
        is_remaining = is_remaining & ~is_inside
    if regions:
        regions.append(FailureRegion("anywhere else", int(is_remaining.sum()), int(has_failed[is_remaining].sum())))
    return regions


def _select_significant_condition(
    masks_by_condition: dict[str, Array], has_failed: Array, is_included: Array
) -> str | None:
    """Return the condition that is most associated with failure in the included rows, or None if none is significant.

    This uses Fisher's exact test, with the Bonferroni correction for the number of conditions.
    """
    if not masks_by_condition or not has_failed[is_included].any():
        return None
    masks = masks_by_condition.values()
    evaluation_counts = np.array([mask[is_included].sum() for mask in masks])
    failure_counts = np.array([(mask & has_failed)[is_included].sum() for mask in masks])
    p_values = hypergeom.sf(failure_counts - 1, is_included.sum(), has_failed[is_included].sum(), evaluation_counts)
    # Small p-values underflow, so ties go to the largest excess of failures over successes.
    success_counts = evaluation_counts - failure_counts
    index = np.lexsort((success_counts - failure_counts, p_values))[0]
    is_significant = p_values[index] * len(masks) < _SIGNIFICANCE_LEVEL
    return list(masks_by_condition)[index] if is_significant else None


def _generate_conditions(history: EvaluationHistory) -> Iterator[tuple[str, Array]]:
    """Yield conditions on single variables, each as its description and a mask of the evaluations that satisfy it."""
    has_failed = ~history.is_successful
    points = [record.point for record in history.records]
    X = to_numeric_matrix(points, [variable.variable_type for variable in history.variables.values()])
    for (name, variable), values in zip(history.variables.items(), X.T):
        if not variable.variable_type.is_numeric:
            for option_index, option_text in enumerate(format_options(variable).values()):
                yield f"{name} is {option_text}", values == option_index
            continue
        failed_values = np.unique(values[has_failed & ~np.isnan(values)])
        thresholds = failed_values[select_evenly_spaced_indices(len(failed_values), _MAX_THRESHOLDS_PER_VARIABLE)]
        for threshold in thresholds.tolist():
            value_range = float(np.nanmax(values) - np.nanmin(values))
            threshold_text = format_number(threshold, choose_significant_digits(threshold, value_range))
            yield f"{name} is at least {threshold_text}", values >= threshold
            yield f"{name} is at most {threshold_text}", values <= threshold
