"""Detection of new rows that look like corrections of stored evaluations which no key identifies."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from pymoo_bio.blackbox.ask_tell.row_classification import RowClassification, flatten_outputs
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord, StoredPoint, compute_rounded_key
from pymoo_bio.blackbox.table_import.cells import normalize_key
from pymoo_bio.blackbox.table_import.experiments import ExperimentRow
from pymoo_bio.blackbox.table_import.sheet import normalize_text
from pymoo_bio.core.space.categorical_labels import is_number
from pymoo_bio.exceptions import TableError

RowIdentifiers = dict[str, str]
"""The normalized cells of a row that may identify its experiment, by normalized heading."""

_MAX_LISTED_CORRECTIONS = 6


class Correction(NamedTuple):
    """A new `row`, and the stored evaluation that it seems to correct."""

    row: ExperimentRow
    record: EvaluationRecord


def reject_corrections(detector: CorrectionDetector, key_column: str | None) -> None:
    """Raise TableError if `detector` finds a correction. `key_column` is the argument `key` of `add`."""
    corrections = list(detector.find_corrections())
    if not corrections:
        return
    row, record = corrections[0]
    message = f"Row {row.row_number} looks like a correction of evaluation {record.number}"
    if key_column is not None:
        message += f", which has no key in the column {key_column!r}"
    if len(corrections) > 1:
        further_corrections = ", ".join(
            f"row {correction.row.row_number} of evaluation {correction.record.number}"
            for correction in corrections[1:_MAX_LISTED_CORRECTIONS]
        )
        message += f" (the first of {len(corrections):,}: also {further_corrections})"
    hint = f"call remove({record.number}) and add the table again"
    if key_column is None:
        hint = f"pass key={detector.suggest_key(row, record)!r} (a column that identifies each experiment), or {hint}"
    raise TableError(
        f"{message}. To replace the evaluation, {hint}. To keep both the row and the evaluation, pass replicates=True. "
        "Nothing was added."
    )


class CorrectionDetector:
    """Compares the new rows of a table with the stored evaluations that none of its rows matches.

    `requested_row_numbers` are the rows that complete a pending design. `is_resubmitted` means that an earlier version
    of the table has been added.
    """

    def __init__(
        self,
        experiments: list[ExperimentRow],
        classification: RowClassification,
        requested_row_numbers: Container[int],
        is_resubmitted: bool,
    ) -> None:
        self._classification = classification
        self._requested_row_numbers = requested_row_numbers
        self._is_resubmitted = is_resubmitted
        self._result_rows = [row for row in experiments if row.outcome]
        # Only an exported history can correct the evaluations of a function.
        is_history = any(record.version_id != ADDED_VERSION_ID for record in classification.matched_records.values())
        self._unmatched_records = {
            record.number: record
            for record in classification.unmatched_records
            if is_history or record.version_id == ADDED_VERSION_ID
        }

    def find_corrections(self) -> Iterator[Correction]:
        """Yield each new row that looks like a correction, with the evaluation that it would correct."""
        if not self._unmatched_records:
            return
        for row in self._classification.new_rows:
            for record in self._find_similar_records(row):
                if self._is_correction(row, record):
                    yield Correction(row, record)
                    break

    def suggest_key(self, row: ExperimentRow, record: EvaluationRecord) -> str:
        """Return the heading of an identifier that `row` and `record` share, or an example if there is none."""
        assert row.outcome is not None
        # Unless the table has been added before, an equal identifier may be a coincidence.
        shared_headings = self._find_shared_identifiers(row, record) if self._is_resubmitted else []
        return next((heading for heading in row.outcome.extras if normalize_text(heading) in shared_headings), "sample")

    def _is_correction(self, row: ExperimentRow, record: EvaluationRecord) -> bool:
        """Return whether `row` corrects `record`, judging by its identifiers, its position and its values."""
        assert row.outcome is not None
        has_same_identifier = bool(self._find_shared_identifiers(row, record))
        if not has_same_identifier and self._has_new_identifier(row, record):
            return False
        changed_variable_count = sum(
            compute_rounded_key([new]) != compute_rounded_key([old]) for new, old in zip(row.point, record.point)
        )
        has_same_design = changed_variable_count == 0
        # The number of adjacent rows, 0 to 2, which imply that `row` has the position of `record`.
        neighbour_count = self._numbers_by_position[row.row_number].count(record.number)
        if row.row_number in self._requested_row_numbers:
            return has_same_design and neighbour_count > 0
        has_same_outputs = _has_same_outputs(row.outcome, record.outcome)
        if neighbour_count == 2 or (neighbour_count == 1 and (has_same_outputs or has_same_identifier)):
            return True
        is_similar = has_same_design or (has_same_outputs and changed_variable_count == 1)
        if has_same_identifier and (is_similar or has_same_outputs):
            return self._is_resubmitted or not _find_changed_identifiers(row.outcome, record.outcome)
        if self._is_resubmitted:
            return is_similar
        is_only_result = has_same_design and self._design_counts[compute_rounded_key(record.point)] == 1
        return is_only_result and _is_decimal_shift(row.outcome, record.outcome)

    def _find_similar_records(self, row: ExperimentRow) -> Iterator[EvaluationRecord]:
        """Yield the unmatched evaluations that share an identifier, a position or most values with `row`."""
        assert row.outcome is not None
        numbers = [self._numbers_by_identifier.get(item) for item in _get_identifiers(row.outcome).items()]
        numbers += self._numbers_by_position[row.row_number]
        numbers += [self._numbers_by_pattern.get(pattern) for pattern in self._compute_patterns(row.point, row.outcome)]
        return (self._unmatched_records[number] for number in numbers if number in self._unmatched_records)

    def _find_shared_identifiers(self, row: ExperimentRow, record: EvaluationRecord) -> list[str]:
        assert row.outcome is not None
        return [
            heading
            for heading, cell in _get_identifiers(row.outcome).items()
            if self._numbers_by_identifier.get((heading, cell)) == record.number
            and self._table_identifier_counts[heading][cell] == 1
        ]

    def _has_new_identifier(self, row: ExperimentRow, record: EvaluationRecord) -> bool:
        """Return whether `row` differs from `record` in a text column whose values are unique in the table."""
        assert row.outcome is not None
        text_headings = {
            normalize_text(heading) for heading, cell in row.outcome.extras.items() if isinstance(cell, str)
        }
        changed_headings = _find_changed_identifiers(row.outcome, record.outcome) & text_headings
        return any(
            len(self._table_identifier_counts[heading]) == len(self._result_rows) for heading in changed_headings
        )

    def _compute_patterns(self, point: StoredPoint, outcome: CallOutcome) -> list[tuple[object, ...]]:
        """Return hash keys that match an equal design, or equal outputs at a design that differs in one variable."""
        patterns: list[tuple[object, ...]] = [(compute_rounded_key(point),)]
        if self._is_resubmitted and outcome.cause is None:
            output_key = _compute_output_key(outcome)
            patterns += [
                (index, compute_rounded_key(point[:index] + point[index + 1 :]), output_key)
                for index in range(len(point))
            ]
        return patterns

    @cached_property
    def _numbers_by_position(self) -> dict[int, list[int]]:
        """The evaluation numbers that the position of each row implies, given its two neighbours, by row number."""
        numbers = defaultdict(list)
        for row_above, row_below in pairwise(self._result_rows):
            if record := self._classification.matched_records.get(row_above.row_number):
                numbers[row_below.row_number].append(record.number + 1)
            if record := self._classification.matched_records.get(row_below.row_number):
                numbers[row_above.row_number].append(record.number - 1)
        return numbers

    @cached_property
    def _numbers_by_pattern(self) -> dict[tuple[object, ...], int]:
        return {
            pattern: number
            for number, record in self._unmatched_records.items()
            for pattern in self._compute_patterns(record.point, record.outcome)
        }

    @cached_property
    def _numbers_by_identifier(self) -> dict[tuple[str, str], int]:
        """The unmatched evaluations by each (heading, cell) that is unique, in a column where most cells are."""
        records = [*self._unmatched_records.values(), *self._classification.matched_records.values()]
        counts = _count_identifiers(record.outcome for record in records)
        identifying_headings = set()
        for heading, cell_counts in counts.items():
            unique_count = list(cell_counts.values()).count(1)
            if 2 * unique_count > cell_counts.total():
                identifying_headings.add(heading)
        return {
            (heading, cell): number
            for number, record in self._unmatched_records.items()
            for heading, cell in _get_identifiers(record.outcome).items()
            if heading in identifying_headings and counts[heading][cell] == 1
        }

    @cached_property
    def _table_identifier_counts(self) -> dict[str, Counter[str]]:
        return _count_identifiers(row.outcome for row in self._result_rows if row.outcome)

    @cached_property
    def _design_counts(self) -> Counter[str]:
        return Counter(compute_rounded_key(record.point) for record in self._unmatched_records.values())


def _get_identifiers(outcome: CallOutcome) -> RowIdentifiers:
    """Return the extras that are text or integers. Other numbers are measurements."""
    return {
        normalize_text(heading): normalize_key(cell)
        for heading, cell in outcome.extras.items()
        if isinstance(cell, str) or (is_number(cell) and cell % 1 == 0)
    }


def _count_identifiers(outcomes: Iterable[CallOutcome]) -> dict[str, Counter[str]]:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for outcome in outcomes:
        for heading, cell in _get_identifiers(outcome).items():
            counts[heading][cell] += 1
    return counts


def _find_changed_identifiers(new: CallOutcome, old: CallOutcome) -> set[str]:
    """Return the headings whose cells are non-empty in both outcomes, and differ."""
    old_cells = _get_identifiers(old)
    return {heading for heading, cell in _get_identifiers(new).items() if old_cells.get(heading, cell) != cell}


def _compute_output_key(outcome: CallOutcome) -> str:
    return compute_rounded_key(flatten_outputs(outcome))


def _has_same_outputs(new: CallOutcome, old: CallOutcome) -> bool:
    """Return whether `new` is a success whose outputs equal those of `old`, up to rounding."""
    return not new.cause and _compute_output_key(new) == _compute_output_key(old)


def _is_decimal_shift(new: CallOutcome, old: CallOutcome) -> bool:
    """Return whether the outputs differ only by a moved decimal point, in numbers of two or more significant digits."""
    has_shift = False
    for new_value, old_value in zip(flatten_outputs(new), flatten_outputs(old)):
        new_decimal = Decimal(f"{new_value:.12g}").normalize().as_tuple()
        old_decimal = Decimal(f"{old_value:.12g}").normalize().as_tuple()
        if new_decimal == old_decimal:
            continue
        if new_decimal.sign != old_decimal.sign or new_decimal.digits != old_decimal.digits:
            return False
        if len(new_decimal.digits) < 2:
            return False
        has_shift = True
    return has_shift
