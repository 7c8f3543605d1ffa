"""Classification of the results in a table as new, as already stored, or as replacements of stored evaluations."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.execution.outcome import CallOutcome, is_unmeasured
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.output_serialization import deserialize_outputs, serialize_outputs
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord, compute_rounded_key
from pymoo_bio.blackbox.table_import.cells import normalize_key
from pymoo_bio.blackbox.table_import.experiments import ExperimentRow
from pymoo_bio.blackbox.table_import.number_parsing import is_rounded_copy
from pymoo_bio.blackbox.table_import.sheet import normalize_text

_MIN_COPY_DIGITS = 12
"""The number of significant digits that a re-exported number keeps, as in `compute_rounded_key`."""


class Replacement(NamedTuple):
    """A `row`, and the stored evaluations that it replaces."""

    row: ExperimentRow
    records: list[EvaluationRecord]


class RowClassification(NamedTuple):
    """The rows with results in a table, by their effect on the journal.

    Attributes
    ----------
    new_rows, known_rows : list of ExperimentRow
        The rows to store, and those that the journal already has.
    replacements : list of Replacement
        The rows that have the key of a stored evaluation, or that complete a partial one.
    matched_records : dict
        The evaluation that each row repeats or replaces, by row number.
    unmatched_records : list of EvaluationRecord
        The evaluations that have no key and match no row.
    updated_extras : dict
        The extras that attach the keys of known rows to their evaluations, by evaluation number.
    """

    new_rows: list[ExperimentRow]
    known_rows: list[ExperimentRow]
    replacements: list[Replacement]
    matched_records: dict[int, EvaluationRecord]
    unmatched_records: list[EvaluationRecord]
    updated_extras: dict[int, dict[str, Any]]


def classify_rows(
    journal: Journal, experiments: list[ExperimentRow], variable_names: list[str], key_column: str | None
) -> RowClassification:
    """Classify the `experiments` that have an outcome.

    Each stored evaluation matches at most one of several equal rows, and the remaining ones are new. Deleted
    evaluations match too, so that an outdated copy of a file does not restore them.
    """
    records_by_key: dict[str | None, list[EvaluationRecord]] = defaultdict(list)
    keyless_records: dict[int, EvaluationRecord] = {}
    keyless_index = _ValueIndex()
    for record in journal.iter_records():
        key = _get_key(record.outcome, key_column) if record.version_id == ADDED_VERSION_ID else None
        if key is None:
            keyless_records[record.number] = record
            keyless_index.add(record.number, _flatten_values(record.point, record.outcome))
        else:
            records_by_key[key].append(record)
    deleted_by_key = _index_deleted_records(journal, variable_names, key_column)

    classification = RowClassification(
        new_rows=[], known_rows=[], replacements=[], matched_records={}, unmatched_records=[], updated_extras={}
    )
    for row in experiments:
        if row.outcome is None:
            continue
        values = _flatten_values(row.point, row.outcome)
        if records := records_by_key.get(row.key):
            merged_row = _fill_empty_cells(row, records[-1])
            classification.matched_records[row.row_number] = records[-1]
            if len(records) == 1 and _is_unchanged(merged_row, records[0]):
                classification.known_rows.append(merged_row)
            else:
                classification.replacements.append(Replacement(merged_row, records))
        elif number := keyless_index.pop(values):
            classification.matched_records[row.row_number] = keyless_records[number]
            classification.known_rows.append(row)
        elif not row.is_restored and (deleted_by_key[row.key].pop(values) or deleted_by_key[None].pop(values)):
            classification.known_rows.append(row)
        else:
            classification.new_rows.append(row)
    _merge_partial_results(classification, keyless_records)
    classification.unmatched_records.extend(_find_unmatched_records(classification, keyless_records))
    if key_column is not None:
        _attach_keys(classification, keyless_records)
    return classification


def flatten_outputs(outcome: CallOutcome) -> list[float]:
    return [value for output in outcome.outputs.values() for value in np.ravel(output).tolist()]


class _ValueIndex:
    """Evaluation numbers, indexed by the values of their variables and outputs."""

    def __init__(self) -> None:
        self._buckets: dict[str, list[tuple[int, list[Any]]]] = defaultdict(list)

    def add(self, number: int, values: list[Any]) -> None:
        self._buckets[compute_rounded_key(values)].append((number, values))

    def pop(self, values: list[Any]) -> int | None:
        """Remove and return the number of the first evaluation of which `values` are a copy, if there is one."""
        bucket = self._buckets.get(compute_rounded_key(values), [])
        for index, (number, stored_values) in enumerate(bucket):
            if _is_copy(values, stored_values):
                del bucket[index]
                return number
        return None


def _index_deleted_records(
    journal: Journal, variable_names: list[str], key_column: str | None
) -> defaultdict[str | None, _ValueIndex]:
    """Return an index of the deleted evaluations for each key. Those without a key are under None."""
    indices: defaultdict[str | None, _ValueIndex] = defaultdict(_ValueIndex)
    for record in journal.read_deleted_records():
        values = _flatten_values(map(record.design.get, variable_names), record.outcome)
        indices[_get_key(record.outcome, key_column)].add(record.number, values)
    return indices


def _find_unmatched_records(
    classification: RowClassification, records: dict[int, EvaluationRecord]
) -> list[EvaluationRecord]:
    matched_numbers = {record.number for record in classification.matched_records.values()}
    return [record for number, record in records.items() if number not in matched_numbers]


def _attach_keys(classification: RowClassification, keyless_records: dict[int, EvaluationRecord]) -> None:
    """Extend each added evaluation without a key by the extras that only its known row has, including the key."""
    for row in classification.known_rows:
        assert row.outcome is not None
        record = classification.matched_records.get(row.row_number)
        if record and record.version_id == ADDED_VERSION_ID and record.number in keyless_records:
            classification.updated_extras.setdefault(record.number, row.outcome.extras | record.outcome.extras)


def _merge_partial_results(classification: RowClassification, keyless_records: dict[int, EvaluationRecord]) -> None:
    """Reclassify the new rows that overlap with a stored evaluation of the same design.

    A partial row whose outputs an evaluation already has is known. A row that agrees with a partial evaluation is
    merged with it, and replaces it.
    """
    partial_records = _group_by_design(
        record
        for record in _find_unmatched_records(classification, keyless_records)
        if record.version_id == ADDED_VERSION_ID and record.outcome.is_partial
    )
    rows = classification.new_rows.copy()
    has_partial_rows = any(map(_is_partial, rows))
    if not (partial_records or has_partial_rows):
        return
    all_records = _group_by_design(keyless_records.values() if has_partial_rows else [])
    classification.new_rows.clear()
    for row in rows:
        design_key = compute_rounded_key(row.point)
        superset_candidates = all_records[design_key] if _is_partial(row) else []
        superset = next((record for record in superset_candidates if _is_subset(row, record)), None)
        if superset is not None:
            classification.matched_records[row.row_number] = superset
            classification.known_rows.append(row)
            continue
        merge_target = next((record for record in partial_records[design_key] if _can_merge(row, record)), None)
        if merge_target is None:
            classification.new_rows.append(row)
            continue
        partial_records[design_key] = [record for record in partial_records[design_key] if record is not merge_target]
        classification.matched_records[row.row_number] = merge_target
        classification.replacements.append(Replacement(_fill_empty_cells(row, merge_target), [merge_target]))


def _is_partial(row: ExperimentRow) -> bool:
    return row.outcome is not None and row.outcome.is_partial


def _group_by_design(records: Iterable[EvaluationRecord]) -> defaultdict[str, list[EvaluationRecord]]:
    records_by_design = defaultdict(list)
    for record in records:
        records_by_design[compute_rounded_key(record.point)].append(record)
    return records_by_design


def _fill_empty_cells(row: ExperimentRow, record: EvaluationRecord) -> ExperimentRow:
    """Return `row` with its missing extras from `record`, and its missing outputs too if the designs are equal."""
    assert row.outcome is not None
    outcome = row.outcome._replace(extras=record.outcome.extras | row.outcome.extras)
    if compute_rounded_key(row.point) == compute_rounded_key(record.point):
        outcome = _fill_missing_outputs(outcome, record.outcome)
    return row._replace(outcome=outcome)


def _fill_missing_outputs(outcome: CallOutcome, source: CallOutcome) -> CallOutcome:
    """Return `outcome` with its unmeasured outputs from `source`, unless one of the two is a failure."""
    if outcome.cause or source.cause:
        return outcome
    outputs = outcome.outputs.copy()
    for name, output in outcome.outputs.items():
        if not is_unmeasured(output) or name not in source.outputs:
            continue
        if len(output) > 1:
            outputs[name] = np.where(np.isnan(output), source.outputs[name], output).tolist()
        else:
            outputs[name] = source.outputs[name]
    return outcome._replace(outputs=outputs)


def _can_merge(row: ExperimentRow, record: EvaluationRecord) -> bool:
    """Return whether `row` and `record` both succeeded, and agree in every output that both have."""
    assert row.outcome is not None
    if row.outcome.cause or record.outcome.cause:
        return False
    row_outputs = flatten_outputs(_fill_missing_outputs(row.outcome, record.outcome))
    record_outputs = flatten_outputs(_fill_missing_outputs(record.outcome, row.outcome))
    return _is_copy(row_outputs, record_outputs)


def _is_subset(row: ExperimentRow, record: EvaluationRecord) -> bool:
    """Return whether `record` has every output of `row`, with the same value."""
    assert row.outcome is not None
    row_outputs = flatten_outputs(_fill_missing_outputs(row.outcome, record.outcome))
    return _is_copy(row_outputs, flatten_outputs(record.outcome))


def _get_key(outcome: CallOutcome, key_column: str | None) -> str | None:
    """Return the normalized key among the extras of `outcome`, or None if there is none."""
    if key_column is None:
        return None
    for name, value in outcome.extras.items():
        if normalize_text(name) == normalize_text(key_column):
            return normalize_key(value)
    return None


def _is_unchanged(row: ExperimentRow, record: EvaluationRecord) -> bool:
    """Return whether `row` has the values of `record` to 15 significant digits, and none of its extras differs."""
    assert row.outcome is not None
    extras = deserialize_outputs(serialize_outputs(row.outcome.extras))  # As the journal would store them.
    if any(normalize_key(record.outcome.extras.get(name)) != normalize_key(value) for name, value in extras.items()):
        return False
    row_values = _flatten_values(row.point, row.outcome)
    return _is_copy(row_values, _flatten_values(record.point, record.outcome), sys.float_info.dig)


def _is_copy(values: Sequence[Any], originals: Sequence[Any], min_digits: int = _MIN_COPY_DIGITS) -> bool:
    """Return whether each value is its original, possibly rounded to `min_digits` or more significant digits."""
    if len(values) != len(originals):
        return False
    for value, original in zip(values, originals):
        if isinstance(value, float) and isinstance(original, float):
            is_equal = value == original or is_rounded_copy(value, original, min_digits)
        else:
            is_equal = repr(value) == repr(original)  # The options 1, 1.0 and True are distinct.
        if not is_equal:
            return False
    return True


def _flatten_values(point: Iterable[object], outcome: CallOutcome) -> list[Any]:
    return [*point, *flatten_outputs(outcome)]
