"""Tests by evaluation whether the function reproduces stored results, either exactly or within its noise."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import special

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import TIMEOUT_CAUSE_PREFIX, CallOutcome
from pymoo_bio.core.points import Array
from pymoo_bio.exceptions import EvaluationError

type ComparedOutputs = list[Array]
"""The compared values of one evaluation, with an array for each output."""

type EvaluationFunction = Callable[[list[StoredPoint]], list[CallOutcome]]

_RELATIVE_TOLERANCE = 1e-6  # allows for an iterative solver on another processor
_ROUNDING_TOLERANCE = 1e-12
_TABLE_TOLERANCE = 1e-5  # allows for values with six significant digits

_MAX_FAILURES = 5  # failed calls after which the best design is considered to fail
_MIN_REPLICATES = 3  # identical calls that establish a deterministic difference
_MAX_REPLICATES = 8
_MAX_ACCEPTED_SCORE = 2.5  # standard errors
_DECISIVE_SCORE = 100  # below it, heavy-tailed noise can explain the difference at one design
_SIGNIFICANCE_LEVEL = 5e-4  # two-sided, for each t-test


class ReferenceDesign(NamedTuple):
    """A design with the outputs of its stored `replicates`.

    It was selected as the best of `pool_size` designs, which biases its outputs if they are noisy.
    """

    point: StoredPoint
    replicates: list[ComparedOutputs]
    pool_size: int = 1


class ReproductionTolerance(NamedTuple):
    """The accepted differences of deterministic outputs, from their `magnitudes` and their `ranges` over designs.

    `is_rounded` means that the stored values may have been rounded, as in a table.
    """

    magnitudes: list[float]
    ranges: list[float]
    is_rounded: bool = False

    @staticmethod
    def estimate(sample: Sequence[ComparedOutputs], is_rounded: bool = False) -> ReproductionTolerance:
        """Estimate the tolerance from a `sample` of evaluations.

        It uses each output's smallest nonzero magnitude, since an output may span several orders of magnitude.
        """
        magnitudes = []
        ranges = []
        for arrays in zip(*sample):
            max_norms = np.array([np.abs(array[np.isfinite(array)]).max(initial=0) for array in arrays])
            magnitudes.append(float(min(max_norms[max_norms > 0], default=0)))
            ranges.append(float(np.ptp(max_norms)))
        return ReproductionTolerance(magnitudes, ranges, is_rounded)

    def compute_bound(self, output_index: int, magnitude: float) -> float:
        """Return the maximum accepted difference of the output at `output_index`, for a value of this `magnitude`."""
        total_magnitude = magnitude + self.magnitudes[output_index]
        if self.is_rounded:
            return _TABLE_TOLERANCE * total_magnitude
        return _RELATIVE_TOLERANCE * min(magnitude, self.ranges[output_index]) + _ROUNDING_TOLERANCE * total_magnitude


class ReproductionStatus(Enum):
    """The result of a test. SUSPECT is a significant difference under noise, which another design must confirm."""

    REPRODUCED = auto()
    DIFFERENT = auto()
    FAILED = auto()
    SUSPECT = auto()
    UNDECIDED = auto()

    @property
    def is_reproduced(self) -> bool:
        return self is ReproductionStatus.REPRODUCED


class ReproductionTest(NamedTuple):
    """A sequential test, which repeats a call only while noise could explain its difference from the stored outputs.

    `evaluate` calls the function, and `extract_outputs` returns the compared values of a successful outcome.
    """

    evaluate: EvaluationFunction
    extract_outputs: Callable[[CallOutcome], ComparedOutputs]
    tolerance: ReproductionTolerance
    is_noisy: bool = False

    def run(
        self, references: list[ReferenceDesign], load_fallbacks: Callable[[], list[ReferenceDesign]] = list
    ) -> ReproductionStatus:
        """Return REPRODUCED or DIFFERENT for `references`, or FAILED if the function fails at the first of them.

        The first reference is the best design. If it is neither reproduced nor different, the references from
        `load_fallbacks` are tested too. A failure at any design but the best is inconclusive. Raise EvaluationError
        if every call fails, since a broken environment is then more likely than outdated results.
        """
        best_reference, *secondary_references = references
        best_outcome, *secondary_outcomes = self.evaluate([reference.point for reference in references])
        if best_outcome.cause is not None and best_outcome.cause.startswith(TIMEOUT_CAUSE_PREFIX):
            best_status = ReproductionStatus.UNDECIDED  # a shorter timeout does not change any result
        else:
            best_status = self._test_reference(best_reference, best_outcome, _MAX_FAILURES)
        if best_status is ReproductionStatus.DIFFERENT:
            return best_status
        if not best_status.is_reproduced:
            fallback_references = load_fallbacks()
            secondary_references += fallback_references
            secondary_outcomes += self.evaluate([reference.point for reference in fallback_references])

        statuses = []  # of the secondary references at which the function succeeds
        for reference, outcome in zip(secondary_references, secondary_outcomes):
            status = self._test_reference(reference, outcome, max_failures=1)
            if status is not ReproductionStatus.FAILED:
                statuses.append(status)
            if status is ReproductionStatus.DIFFERENT or statuses.count(ReproductionStatus.SUSPECT) == 2:
                return ReproductionStatus.DIFFERENT

        if best_status is ReproductionStatus.FAILED:
            if statuses:
                return ReproductionStatus.FAILED
            raise EvaluationError(
                "The stored results cannot be verified, since the function fails at each of the "
                f"{1 + len(secondary_references)} stored design(s) that were evaluated again. The stored results are "
                "unchanged. Correct the function or its environment. If these designs are expected to fail, use "
                f"another journal. {best_outcome.failure_description}"
            )
        is_suspicion_refuted = len(statuses) >= 2 or ReproductionStatus.REPRODUCED in statuses
        if best_status is ReproductionStatus.SUSPECT and not is_suspicion_refuted:
            return ReproductionStatus.DIFFERENT
        return ReproductionStatus.REPRODUCED

    def run_once(self, references: list[ReferenceDesign]) -> bool:
        """Return whether all `references` reproduce, stopping at the first that does not.

        Calls are repeated only if `is_noisy`.
        """
        for reference in references:
            [outcome] = self.evaluate([reference.point])
            if outcome.cause is not None:
                return False
            if self.is_noisy:
                status = self._test_reference(reference, outcome, max_failures=1)
            else:
                status = self._compare_replicates(reference, [self.extract_outputs(outcome)])
            if not status.is_reproduced:
                return False
        return True

    def _test_reference(
        self, reference: ReferenceDesign, outcome: CallOutcome, max_failures: int
    ) -> ReproductionStatus:
        """Evaluate `reference` until its status is decided. `outcome` is that of the first call.

        The status is FAILED after `max_failures` failures without a success.
        """
        replicates: list[ComparedOutputs] = []
        failure_count = 0
        while True:
            if outcome.cause is None:
                replicates.append(self.extract_outputs(outcome))
                status = self._compare_replicates(reference, replicates)
                if status is not ReproductionStatus.UNDECIDED:
                    return status
            else:
                failure_count += 1
                if replicates and failure_count >= _MAX_FAILURES + len(replicates):
                    return ReproductionStatus.DIFFERENT
                if not replicates and failure_count >= max_failures:
                    return ReproductionStatus.FAILED
            [outcome] = self.evaluate([reference.point])

    def _compare_replicates(self, reference: ReferenceDesign, replicates: list[ComparedOutputs]) -> ReproductionStatus:
        """Compare the new `replicates` with the stored ones, by a t-test on the output with the highest score."""
        arrays_by_output = zip(zip(*reference.replicates), zip(*replicates))
        score = max(
            self._compute_score(output_index, stored_arrays, new_arrays, reference.pool_size)
            for output_index, (stored_arrays, new_arrays) in enumerate(arrays_by_output)
        )
        if score <= _MAX_ACCEPTED_SCORE:
            return ReproductionStatus.REPRODUCED
        if len(replicates) < _MIN_REPLICATES:
            return ReproductionStatus.UNDECIDED
        is_last_replicate = len(replicates) >= _MAX_REPLICATES
        if score == math.inf and self.is_noisy and not is_last_replicate:  # rounded noisy values may coincide
            return ReproductionStatus.UNDECIDED
        degrees_of_freedom = len(reference.replicates) + len(replicates) - 2
        if score > special.stdtrit(degrees_of_freedom, 1 - _SIGNIFICANCE_LEVEL / 2):
            return ReproductionStatus.DIFFERENT if score > _DECISIVE_SCORE else ReproductionStatus.SUSPECT
        return ReproductionStatus.REPRODUCED if is_last_replicate else ReproductionStatus.UNDECIDED

    def _compute_score(
        self, output_index: int, stored_arrays: Sequence[Array], new_arrays: Sequence[Array], pool_size: int
    ) -> float:
        """Return the difference between one output's stored and new means, less the selection bias, in standard errors.

        It is 0 within the tolerance. For an array, the difference and the standard error are root mean squares over
        its elements.
        """
        if len({array.shape for array in (*stored_arrays, *new_arrays)}) > 1:
            return math.inf
        values = np.array([*stored_arrays, *new_arrays])
        values = values[:, np.isfinite(values).any(axis=0) | _find_nonconstant_columns(values)]
        values = np.nan_to_num(values, nan=0.0, posinf=1e150, neginf=-1e150).clip(-1e150, 1e150)
        stored_values, new_values = np.split(values, [len(stored_arrays)])
        difference = np.abs(stored_values.mean(axis=0) - new_values.mean(axis=0))
        if (difference <= self.tolerance.compute_bound(output_index, np.abs(values).max(initial=0))).all():
            return 0.0
        sum_of_squares = _compute_sum_of_squares(stored_values) + _compute_sum_of_squares(new_values)
        if not sum_of_squares:
            return math.inf
        std = math.sqrt(sum_of_squares / (len(values) - 2))
        selection_bias = math.sqrt(2 * math.log(pool_size) / len(stored_arrays))  # in standard deviations
        effect_size = math.sqrt(np.square(difference).mean()) / std - selection_bias
        return effect_size / math.sqrt(1 / len(stored_arrays) + 1 / len(new_arrays))


def _find_nonconstant_columns(values: Array) -> Array:
    """Return a mask of the columns of `values` that are not constant. NaN is treated as equal to NaN."""
    return ~np.isclose(values, values[0], rtol=0, atol=0, equal_nan=True).all(axis=0)


def _compute_sum_of_squares(replicates: Array) -> float:
    """Return the squared deviations from the mean, summed over `replicates` and averaged over their elements."""
    shifted_values = replicates - replicates[0]  # so that equal values give exactly 0
    return float(len(shifted_values) * shifted_values.var(axis=0).mean())
