"""Distinguishes a broken function from one that fails only in a region of the search space."""

import json
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.run.design_selection import scale_designs
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.core.space import VariableType
from pymoo_bio.exceptions import EvaluationError

_BASE_FAILURE_LIMIT = 20
"""The number of consecutive failures that stops a run, unless earlier outcomes make that many plausible."""

_LIMIT_INCREMENT = 4
"""Added to the limit for each earlier failure of the same type, since an algorithm can stay in a failing region."""

_SIGNIFICANCE_LEVEL = 1e-6
"""Consecutive failures with a lower probability than this are not attributed to randomness."""

_CLUSTERED_FAILURE_WEIGHT = 0.1
"""The weight of a failure whose nearest earlier evaluation failed too. Any other failure has the weight 1."""

_NEIGHBOUR_WINDOW_SIZE = 500
"""The number of recent evaluations in which the nearest one is searched."""

_POINT_INDEPENDENT_FAILURE_TYPES = {"NameError", "ImportError", "ModuleNotFoundError", "SyntaxError"}


class FailureRecord(NamedTuple):
    """A failed evaluation."""

    evaluation_number: int
    outcome: CallOutcome


class FailureGuard:
    """Stops a run after too many consecutive failures of the version `version_id`.

    Calls are ordered by their sequence numbers, and not by their end times, since quick failures finish first.
    If the version has never succeeded, the limit is at most the evaluation `budget`.
    """

    def __init__(self, journal: Journal, version_id: str, budget: float, variable_types: list[VariableType]) -> None:
        self.has_prior_success = journal.has_successful_call()  # of any version, before this run
        self._journal = journal
        self._budget = budget
        self._variable_types = variable_types
        self._call_count = 0
        self._last_success_sequence_number = -1
        self._consecutive_failures: dict[int, FailureRecord] = {}  # since the last success, by sequence number
        self._weight_cache: dict[int, float] = {}  # by evaluation number
        # The outcomes before the consecutive failures, by failure type. The key None counts the successes.
        self._outcome_counts: Counter[str | None] = Counter()
        for cause, count in journal.count_causes(version_id).items():
            self._outcome_counts[parse_failure_type(cause)] += count

    @property
    def has_succeeded(self) -> bool:
        """Whether this version of the function has ever succeeded."""
        return self._outcome_counts[None] > 0

    def assign_sequence_number(self) -> int:
        """Return the sequence number of a new call."""
        self._call_count += 1
        return self._call_count

    def is_known_failure(self, point: StoredPoint, outcome: CallOutcome) -> bool:
        """Return whether `point` has failed with the same type before, which does not suggest a broken function."""
        if outcome.cause is None or not self.has_prior_success:
            return False
        stored_types = map(parse_failure_type, self._journal.read_failure_causes(point))
        return parse_failure_type(outcome.cause) in stored_types

    def record_outcome(self, sequence_number: int, evaluation_number: int, outcome: CallOutcome) -> None:
        if outcome.cause is not None and sequence_number > self._last_success_sequence_number:
            self._consecutive_failures[sequence_number] = FailureRecord(evaluation_number, outcome)
            return
        self._outcome_counts[parse_failure_type(outcome.cause)] += 1
        self._last_success_sequence_number = max(self._last_success_sequence_number, sequence_number)
        for failure_sequence_number in list(self._consecutive_failures):
            if failure_sequence_number < self._last_success_sequence_number:
                failure = self._consecutive_failures.pop(failure_sequence_number)
                self._outcome_counts[parse_failure_type(failure.outcome.cause)] += 1

    def should_stop(self) -> bool:
        """Return whether the consecutive failures indicate a broken function."""
        failures = self._consecutive_failures.values()
        if not self.has_succeeded:
            return len(failures) >= min(_BASE_FAILURE_LIMIT, self._budget)
        if len(failures) < _BASE_FAILURE_LIMIT:
            return False
        failure_types = {parse_failure_type(failure.outcome.cause) for failure in failures}
        prior_failure_count = sum(self._outcome_counts[failure_type] for failure_type in failure_types)
        limit = _BASE_FAILURE_LIMIT + _LIMIT_INCREMENT * prior_failure_count
        if len(failures) < limit:  # no weight exceeds 1, so they need not be computed
            return False
        weighted_count = int(sum(map(self._compute_weight, failures)))
        if weighted_count < limit:
            return False
        probability = _compute_streak_probability(weighted_count, self._outcome_counts[None], prior_failure_count)
        return probability < _SIGNIFICANCE_LEVEL

    def stop_if_broken(self) -> None:
        """If `should_stop`, mark the consecutive failures for retry, and raise EvaluationError."""
        if not self.should_stop():
            return
        failures = self._consecutive_failures
        self._journal.mark_failures_for_retry([failure.evaluation_number for failure in failures.values()])
        self._journal.mark_all_for_retry_if_none_succeeded()
        if self.has_succeeded:
            message = (
                f"The last {len(failures)} evaluations all failed, although earlier ones succeeded. Check the "
                "function and its resources, such as a licence or disk space. If these points cannot be evaluated, "
                "narrow the bounds. history() has the results so far."
            )
        else:
            message = (
                f"The first {len(failures)} evaluations all failed. Correct the function, narrow the bounds, "
                "or start from a point at which the function succeeds (sampling=[...])."
            )
        last_outcome = failures[max(failures)].outcome
        raise EvaluationError(
            f"{message} The next run evaluates these points again. Last failure: {last_outcome.failure_description}"
        )

    def _compute_weight(self, failure: FailureRecord) -> float:
        """Return the weight of `failure` as evidence. It is low in a cluster, since an algorithm may target one."""
        if parse_failure_type(failure.outcome.cause) in _POINT_INDEPENDENT_FAILURE_TYPES:
            return 1.0
        number = failure.evaluation_number
        if number not in self._weight_cache:
            evaluations = self._journal.read_recent_metadata(number, _NEIGHBOUR_WINDOW_SIZE)  # `failure` is the first
            points = [json.loads(metadata.point_json) for metadata in evaluations]
            scaled_points = scale_designs(points, self._variable_types)
            squared_distances = np.square(scaled_points - scaled_points[0]).sum(axis=1)
            nearest_evaluation = evaluations[1 + squared_distances[1:].argmin()]
            self._weight_cache[number] = _CLUSTERED_FAILURE_WEIGHT if nearest_evaluation.has_failed else 1.0
        return self._weight_cache[number]


def parse_failure_type(cause: str | None) -> str | None:
    """Return `cause` up to its first colon or digit, or None for a success.

    That is usually an exception's class name. The rest is dropped, since messages differ in their numbers and paths.
    """
    if cause is None:
        return None
    return re.split(r"[:\d]", cause, maxsplit=1)[0]


def _compute_streak_probability(length: int, success_count: int, failure_count: int) -> float:
    """Return the probability of `length` consecutive failures after these counts, by Laplace's rule of succession."""
    return math.prod((failure_count + 1 + n) / (success_count + failure_count + 2 + n) for n in range(length))
