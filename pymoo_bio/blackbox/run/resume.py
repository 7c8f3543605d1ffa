"""Loads the evaluations that a run starts from: the added ones, and those of its earlier attempts."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.run.encoding import JournalEncoder
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.blackbox.storage.filters import EvaluationFilter
from pymoo_bio.blackbox.storage.journal import EvaluationSelection, Journal
from pymoo_bio.blackbox.storage.output_serialization import serialize_outputs
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationMetadata, EvaluationRecord, RunAttempt
from pymoo_bio.exceptions import BudgetWarning
from pymoo_bio.integration.pymoo.prior_evaluations import PriorEvaluations


def load_prior_evaluations(
    journal: Journal,
    evaluation_filter: EvaluationFilter,
    attempts: list[RunAttempt],
    encoder: JournalEncoder,
    state: RunState,
    has_warm_start: bool,
) -> PriorEvaluations:
    """Return the evaluations from before the last of a run's `attempts`. Without attempts, return the added ones.

    `state` is updated with these evaluations, and with the designs of the last attempt that are to be replayed.
    """
    max_number = attempts[-1].previous_evaluation_number if attempts else math.inf
    run_evaluations = journal.read_run_metadata(attempts)
    selection = journal.select_evaluations(evaluation_filter, max_number)
    prior_evaluations = [metadata for metadata in run_evaluations if metadata.number <= max_number]
    charged_evaluations = [  # those that are charged to the run's budget
        metadata
        for metadata in prior_evaluations
        if metadata.version_id != ADDED_VERSION_ID and evaluation_filter.is_eligible(metadata)
    ]
    design_by_number = {  # of the current evaluations
        metadata.number: metadata.point_json
        for metadata in prior_evaluations
        if metadata.number in selection.evaluation_numbers
    }

    state.attempt_number = attempts[-1].number if attempts else None
    state.unreplayed_designs.update(
        metadata.point_json
        for metadata in run_evaluations
        if metadata.number > max_number and evaluation_filter.is_eligible(metadata)
    )
    if state.trial_counts is not None:
        state.trial_counts.update(design_by_number.values())

    mean_records = selection.compute_mean_records()
    records = _record_in_state(journal.iter_records(design_by_number), state, design_by_number, mean_records)
    encoded_records = encoder.encode_records(records)

    design_keys: set[int] = set()
    if has_warm_start:
        designs = {*design_by_number.values(), *state.unreplayed_designs}
        design_keys.update(encoder.compute_keys([json.loads(point_json) for point_json in designs]))

    retry_points = []
    if journal.has_successful_call():
        retry_points += _find_points_to_retry(prior_evaluations, evaluation_filter)
    if attempts and not charged_evaluations:
        retry_points += _select_outdated_starts(journal, encoder, max_number)
    # An excluded point has the key 0.
    retry_points = [point for point, key in zip(retry_points, encoder.compute_keys(retry_points)) if key]

    has_noisy_attempt = any(attempt.is_noisy for attempt in attempts[:-1])
    return PriorEvaluations(
        encoded_records.points,
        encoded_records.out_of_bounds_points,
        retry_positions=encoder.encode_points(retry_points) if retry_points else None,
        n_evaluations_used=len(charged_evaluations),
        n_failures=sum(metadata.has_failed for metadata in charged_evaluations),
        is_noisy=has_noisy_attempt or _has_differing_replicates(selection, charged_evaluations),
        design_keys=design_keys,
        replicate_means=encoder.encode_records(mean_records.values()).points,
    )


def check_remaining_budget(
    budget: float, n_evaluations_used: int, attempts: list[RunAttempt], has_evaluated_points: bool
) -> None:
    """Warn if a run has no budget left, unless both its budget and its problem are unchanged.

    Raise ValueError if it has no budget left and no evaluated point that could be its result.
    """
    if n_evaluations_used < budget:
        return
    summary = f"This run has already used {n_evaluations_used:,} evaluations, and its budget is {budget:,.0f}."
    hint = "Increase the budget to continue, or use another seed to start an independent run."
    if not has_evaluated_points:
        raise ValueError(f"{summary} None of them is within the current search space. {hint}")
    problem_digests = [json.loads(attempt.config_json)["problem"] for attempt in attempts[-2:]]
    if n_evaluations_used > budget or problem_digests[0] != problem_digests[-1]:
        warnings.warn(f"{summary} The result is the best of those evaluations. {hint}", BudgetWarning, stacklevel=2)


def _record_in_state(
    records: Iterable[EvaluationRecord],
    state: RunState,
    design_by_number: dict[int, str],
    mean_records: dict[str, EvaluationRecord],
) -> Iterator[EvaluationRecord]:
    """Yield `records`, and record each included one in `state`, with its mean outcome if it is replicated.

    This is a generator, since there may be too many records to keep in memory or to read twice.
    """
    for record in records:
        if not record.is_excluded:
            mean_record = mean_records.get(design_by_number[record.number], record)
            state.record_outcome(record.point, mean_record.outcome)
        yield record


def _find_points_to_retry(
    evaluations: list[EvaluationMetadata], evaluation_filter: EvaluationFilter
) -> list[StoredPoint]:
    """Return the designs whose latest evaluation is an ineligible failure.

    Such a failure is from another version of the function, or is marked for retry. Successes are always eligible.
    """
    latest_by_design = {metadata.point_json: metadata for metadata in evaluations}
    return [
        json.loads(point_json)
        for point_json, metadata in latest_by_design.items()
        if not evaluation_filter.is_eligible(metadata)
    ]


def _select_outdated_starts(journal: Journal, encoder: JournalEncoder, max_number: float) -> list[StoredPoint]:
    """Return the best designs of the latest outdated version, as starting points for the changed function."""
    outdated_ids = [version.id for version in journal.read_versions() if version.outdated_status]
    if not outdated_ids:
        return []
    successes = journal.iter_version_records(outdated_ids[-1], has_failed=False)
    encoded_records = encoder.encode_records(record for record in successes if record.number <= max_number)
    return encoder.select_start_points(encoded_records.points)


def _has_differing_replicates(selection: EvaluationSelection, evaluations: list[EvaluationMetadata]) -> bool:
    """Return whether replicates among `evaluations` show noise. A journal of format 1 has no noise flag for a run."""
    numbers = {metadata.number for metadata in evaluations}
    for records in selection.replicates.values():
        distinct_outputs = {serialize_outputs(record.outcome.outputs) for record in records if record.number in numbers}
        if len(distinct_outputs) > 1:
            return True
    return False
