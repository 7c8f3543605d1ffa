"""Verifies a journal's results before they are reused, and decides which version of the function is current."""

import json
import logging
import operator
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import moocore
import numpy as np

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome, OutputSpec
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.run.design_selection import select_distant_designs
from pymoo_bio.blackbox.run.failure_guard import parse_failure_type
from pymoo_bio.blackbox.run.reproducibility import (
    ComparedOutputs,
    EvaluationFunction,
    ReferenceDesign,
    ReproductionStatus,
    ReproductionTest,
    ReproductionTolerance,
)
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.schema import OUTDATED, OUTDATED_BY_FAILURE, FunctionVersion
from pymoo_bio.core.noise import find_rounded_values
from pymoo_bio.core.points import Array
from pymoo_bio.exceptions import OutdatedResultsWarning

_logger = logging.getLogger(__name__)

TOLERANCE_SAMPLE_SIZE = 20
"""The number of initial evaluations, which are spread over the space, from which the outputs' scales are estimated."""

_MAX_RESTORE_CANDIDATES = 2  # outdated versions that are tested after a change, in case it reverts an edit
_MAX_FAILURE_TYPES = 3  # for each of which one stored failure is evaluated again


class _DesignSortKey(NamedTuple):
    """Orders successful evaluations by their total constraint violation, and then by their objectives."""

    violation: float
    objectives: Sequence[float]


def set_version_without_verification(journal: Journal, signature: FunctionSignature) -> None:
    """Select the version under which new results are stored, given only the function's `signature`.

    After a known change that is a new version, so that a later verification tests the results of each one separately.
    """
    current_id = journal.read_current_version_id()
    is_unchanged = any(
        version.id == current_id and not version.signature.differs_from(signature)
        for version in journal.read_versions()
    )
    journal.set_current_version(current_id if is_unchanged else None, signature)


class JournalVerifier:
    """Verifies the results of each version in `journal` against the function that `evaluate` calls."""

    def __init__(self, journal: Journal, definition: ProblemDefinition, evaluate: EvaluationFunction) -> None:
        self._journal = journal
        self._definition = definition
        self._evaluate = evaluate

    def verify(self, signature: FunctionSignature) -> None:
        """Merge the versions that reproduce into a current one with this `signature`, and mark the rest as outdated.

        The journal is modified only after all calls, so an error or an interrupt leaves it unchanged.
        """
        journal = self._journal
        versions = journal.read_versions()
        reproduced_ids: list[str] = []
        outdated_statuses: dict[str, int] = {}
        retry_numbers: list[int] = []
        has_reproduced_result = False
        is_deterministic = False
        for version in versions:
            if version.outdated_status:
                continue
            is_signature_changed = not version.signature.matches(signature)
            results = _VersionResults(journal, version.id, self._definition)
            if results.points:
                status = results.verify(self._evaluate, is_thorough=is_signature_changed)
                verb = "reproduces" if status.is_reproduced else "does not reproduce"
                _logger.info(
                    "Verification: the function %s the results of %d stored designs.", verb, len(results.points)
                )
                if not status.is_reproduced:
                    has_failed = status is ReproductionStatus.FAILED
                    outdated_statuses[version.id] = OUTDATED_BY_FAILURE if has_failed else OUTDATED
                    continue
                has_reproduced_result = True
                is_deterministic |= results.is_deterministic
            elif is_signature_changed and journal.count_successes(version.id):
                continue  # all its successes are excluded, so they stay unverified
            reproduced_ids.append(version.id)
            if is_signature_changed:
                retry_numbers += self._find_failures_to_retry(version.id, has_successes=bool(results.points))

        has_changed = not has_reproduced_result and (bool(outdated_statuses) or not journal.has_successful_call())
        restore_candidates = [
            version
            for version in versions
            if version.outdated_status == OUTDATED_BY_FAILURE or (has_changed and version.outdated_status)
        ]
        restored_id = self._find_restorable_version(restore_candidates, signature)
        if restored_id is not None:
            reproduced_ids.insert(0, restored_id)

        journal.mark_failures_for_retry(retry_numbers)
        outdated_count = sum(map(journal.count_successes, outdated_statuses))
        current_id = journal.merge_versions(reproduced_ids, outdated_statuses, signature)
        if is_deterministic:
            journal.mark_reproduced(current_id)
        if outdated_statuses:
            warnings.warn(
                f"The function did not reproduce a sample of its results, so {outdated_count:,} stored result(s) are "
                "outdated and are not used. history(outdated=True) lists them.",
                OutdatedResultsWarning,
                stacklevel=2,
            )

    def _find_restorable_version(self, versions: list[FunctionVersion], signature: FunctionSignature) -> str | None:
        """Return the id of one of the outdated `versions` that reproduces again, as after a revert or an outage."""
        candidates = (version for version in reversed(versions) if not version.signature.differs_from(signature))
        for version in islice(candidates, _MAX_RESTORE_CANDIDATES):
            results = _VersionResults(self._journal, version.id, self._definition)
            if results.points and results.verify_once(self._evaluate):
                return version.id
        return None

    def _find_failures_to_retry(self, version_id: str, has_successes: bool) -> list[int]:
        """Return the evaluation numbers of a version's failures, except those of the failure types that still occur.

        A type is tested by evaluating its latest failure again, but only for the current version if it `has_successes`.
        """
        failures = list(self._journal.iter_version_records(version_id, has_failed=True))
        if not has_successes or version_id != self._journal.read_current_version_id():
            return [record.number for record in failures]
        latest_point_by_type = {
            parse_failure_type(record.outcome.cause): record.point for record in failures if not record.is_excluded
        }
        tested_types = list(latest_point_by_type)[:_MAX_FAILURE_TYPES]
        outcomes = self._evaluate([latest_point_by_type[failure_type] for failure_type in tested_types])
        confirmed_types = {
            failure_type
            for failure_type, outcome in zip(tested_types, outcomes)
            if parse_failure_type(outcome.cause) == failure_type
        }
        return [record.number for record in failures if parse_failure_type(record.outcome.cause) not in confirmed_types]


class _VersionResults:
    """The stored successes of one version. `points` are their distinct designs, except the excluded ones."""

    def __init__(self, journal: Journal, version_id: str, definition: ProblemDefinition) -> None:
        config = definition.optimization_config
        self._journal = journal
        self._definition = definition
        self._extract_outputs = partial(_extract_compared_outputs, config.output_spec)
        self._new_outcomes: list[CallOutcome] = []
        self._tolerance_sample: list[ComparedOutputs] = []

        numbers_by_design: dict[str, list[int]] = {}
        sort_keys: list[_DesignSortKey] = []  # of each design's first evaluation
        for record in journal.iter_version_records(version_id, has_failed=False):
            if record.is_excluded:
                continue
            point_json = record.metadata.point_json
            if point_json not in numbers_by_design:
                objectives, violations = config.compute_objectives_and_violations(record.outcome)
                sort_keys.append(_DesignSortKey(sum(violations), objectives))
            numbers_by_design.setdefault(point_json, []).append(record.number)
            if len(self._tolerance_sample) < TOLERANCE_SAMPLE_SIZE:
                self._tolerance_sample.append(self._extract_outputs(record.outcome))

        self.points: list[StoredPoint] = [json.loads(point_json) for point_json in numbers_by_design]
        self._replicate_numbers = list(numbers_by_design.values())
        self._is_noisy = journal.has_noisy_attempt(version_id)
        self._best_index = self._select_best_index(sort_keys)

    def verify(self, evaluate: EvaluationFunction, is_thorough: bool) -> ReproductionStatus:
        """Test the best design. Also test a few distant designs if `is_thorough`, or if that test is inconclusive."""

        def evaluate_and_record(points: list[StoredPoint]) -> list[CallOutcome]:
            outcomes = evaluate(points)
            self._new_outcomes += outcomes
            return outcomes

        test = self._create_test(evaluate_and_record)
        if is_thorough:
            return test.run([self._load_best_reference(), *self._load_distant_references()])
        return test.run([self._load_best_reference()], self._load_distant_references)

    def verify_once(self, evaluate: EvaluationFunction) -> bool:
        """Return whether the best design and a few distant ones all pass `ReproductionTest.run_once`."""
        return self._create_test(evaluate).run_once([self._load_best_reference(), *self._load_distant_references()])

    @property
    def is_deterministic(self) -> bool:
        """Whether `verify` has reproduced the best design exactly, with values that noise cannot repeat by coincidence.

        A seeded random generator reproduces the noise of a script's first call, so the first design is no evidence.
        """
        if not self._new_outcomes or self._new_outcomes[0].cause is not None or self._best_index == 0:
            return False
        stored_outputs = self._load_best_reference().replicates[0]
        new_outputs = self._extract_outputs(self._new_outcomes[0])
        is_constant = [
            all(np.array_equal(arrays[0], array) for array in arrays) for arrays in zip(*self._tolerance_sample)
        ]
        is_continuous = [not find_rounded_values(array).all() for array in stored_outputs]
        is_conclusive = any(is_continuous) and all(map(operator.or_, is_continuous, is_constant))
        return is_conclusive and all(map(partial(np.array_equal, equal_nan=True), stored_outputs, new_outputs))

    def _select_best_index(self, sort_keys: list[_DesignSortKey]) -> int:
        """Return the index in `points` of the design that is tested first."""
        indices = range(len(sort_keys))
        if self._is_noisy:
            # The design with the most replicates is the recommended one, and its replicates show the noise level.
            return min(indices, key=lambda index: (-len(self._replicate_numbers[index]), sort_keys[index]), default=0)
        feasible_indices = [index for index in indices if not sort_keys[index].violation]
        if self._definition.optimization_config.n_obj > 1 and feasible_indices:
            objectives = np.array([sort_keys[index].objectives for index in feasible_indices])
            return feasible_indices[_find_median_of_front(objectives)]
        return min(indices, key=sort_keys.__getitem__, default=0)

    def _create_test(self, evaluate: EvaluationFunction) -> ReproductionTest:
        tolerance = ReproductionTolerance.estimate(self._tolerance_sample)
        return ReproductionTest(evaluate, self._extract_outputs, tolerance, self._is_noisy)

    def _load_best_reference(self) -> ReferenceDesign:
        return self._load_reference(self._best_index)._replace(pool_size=len(self.points))

    def _load_distant_references(self) -> list[ReferenceDesign]:
        variable_types = list(self._definition.search_space.element_types.values())
        indices = select_distant_designs(self.points, variable_types, self._best_index)
        return [self._load_reference(index) for index in indices]

    def _load_reference(self, index: int) -> ReferenceDesign:
        records = self._journal.iter_records(self._replicate_numbers[index])
        return ReferenceDesign(self.points[index], [self._extract_outputs(record.outcome) for record in records])


def verify_checkpoint(run: RunState, definition: ProblemDefinition, evaluate: EvaluationFunction) -> bool:
    """Return whether the best evaluation of `run` reproduces, or the run has no successful evaluation."""
    if run.best_point is None or run.best_outcome is None:
        return True
    output_spec = definition.optimization_config.output_spec
    if run.best_outcome.outputs.keys() != output_spec.sizes.keys():
        return False
    extract_outputs = partial(_extract_compared_outputs, output_spec)
    outputs = extract_outputs(run.best_outcome)
    tolerance = ReproductionTolerance.estimate([outputs], is_rounded=True)
    reference = ReferenceDesign(run.best_point, [outputs], pool_size=run.success_count)
    return ReproductionTest(evaluate, extract_outputs, tolerance).run([reference]).is_reproduced


def _extract_compared_outputs(output_spec: OutputSpec, outcome: CallOutcome) -> ComparedOutputs:
    """Return the compared values of `outcome`. An array without a declared shape gives its minimum and maximum."""
    outputs = []
    for name, size in output_spec.sizes.items():
        if not size:
            continue
        array = np.asarray(outcome.outputs[name], float)
        if not output_spec.has_named_outputs:
            outputs += list(array.reshape(-1, 1))
        elif name in output_spec.shape_requirements:
            outputs.append(array.ravel())
        else:
            outputs += [array.min().reshape(1), array.max().reshape(1)]
    return outputs


def _find_median_of_front(objectives: Array) -> int:
    """Return the row of the Pareto-optimal design with the median first objective.

    An extreme of the front would be a weak test, since some terms of the function often vanish there.
    """
    rows = np.flatnonzero(moocore.is_nondominated(np.nan_to_num(objectives)))
    return int(rows[objectives[rows, 0].argsort()[len(rows) // 2]])
