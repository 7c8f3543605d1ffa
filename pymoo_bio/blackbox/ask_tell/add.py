"""Storage of added experiments without duplicates, resolution of their pending designs, and removal of evaluations."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.ask_tell.correction_detection import CorrectionDetector, reject_corrections
from pymoo_bio.blackbox.ask_tell.pending_matching import match_designs_to_rows
from pymoo_bio.blackbox.ask_tell.row_classification import RowClassification, classify_rows
from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.storage.history import EVALUATION_NUMBER_COLUMN
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, StoredPoint, compute_rounded_key
from pymoo_bio.blackbox.table_import.experiments import ExperimentRow, ExperimentTable
from pymoo_bio.exceptions import InputWarning
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe

DesignsByNumber = dict[int, StoredPoint]
"""Pending or resolved designs, by their numbers in the journal."""

RowsByDesignNumber = dict[int, ExperimentRow]
"""The row that matches each design, by the number of the design."""

_MAX_LISTED_OUTLIERS = 5


class AddSummary(NamedTuple):
    """The result of `add`, as numbers of rows.

    The `failed` rows, and the `partial` rows, which lack an output, are included in `stored` or `replaced`. `suspect`
    has a sentence on each probable outlier.
    """

    stored: int
    replaced: int
    known: int
    pending: int
    failed: int
    partial: int
    cancelled: int
    suspect: list[str]

    def __repr__(self) -> str:
        optional_counts = {
            "replaced": self.replaced,
            "known already": self.known,
            "pending": self.pending,
            "cancelled": self.cancelled,
        }
        first_line = ", ".join([f"{self.stored:,} stored", *_format_nonzero_counts(optional_counts)]) + "."
        incomplete_counts = _format_nonzero_counts({"failed": self.failed, "came with an output missing": self.partial})
        if incomplete_counts:
            first_line += f" Of the new results, {' and '.join(incomplete_counts)}."
        lines = [first_line, *self.suspect[:_MAX_LISTED_OUTLIERS]]
        omitted_count = len(self.suspect) - _MAX_LISTED_OUTLIERS
        if omitted_count > 0:
            lines.append(f"And {omitted_count:,} more that look suspect.")
        return "\n".join(lines)


def store_experiments(
    journal: Journal, definition: ProblemDefinition, table: ExperimentTable, key_column: str | None, replicates: bool
) -> AddSummary:
    """Store the rows of `table`, and resolve the pending designs that they complete or cancel.

    Unless `replicates` is set, raise TableError for a row that looks like a correction and replaces no evaluation.
    """
    if not isinstance(replicates, bool | np.bool_):
        raise TypeError(f"replicates must be True or False, got {replicates!r:.80}.")
    experiments = table.experiments
    classification = classify_rows(journal, experiments, list(definition.search_space.element_types), key_column)
    matcher = _PendingDesignMatcher(journal, definition)
    classification = matcher.reclassify_requested_replicates(classification, replicates)
    new_rows = classification.new_rows
    replacing_rows = [replacement.row for replacement in classification.replacements]
    resubmitted_rows = classification.known_rows + replacing_rows
    cancelled_rows = [row for row in experiments if row.is_cancelled]
    pending_rows = [row for row in experiments if row.outcome is None and not row.is_cancelled]

    completions = matcher.match_rows(matcher.pending_designs, new_rows)
    uncompleted_designs = _exclude_matched(matcher.pending_designs, completions)
    # A row without a new result may be an old copy of a resolved design, unless the table has that design's result.
    resolved_elsewhere = _exclude_matched(
        matcher.resolved_designs, matcher.match_rows(matcher.resolved_designs, resubmitted_rows)
    )
    may_be_outdated = bool(resubmitted_rows) or (not new_rows and len(experiments) > 1)
    cancellations = matcher.match_cancellations(
        cancelled_rows, uncompleted_designs, resolved_elsewhere if may_be_outdated else {}
    )
    remaining_designs = _exclude_matched(uncompleted_designs, cancellations)
    known_pending_matches = matcher.match_rows(remaining_designs | resolved_elsewhere, pending_rows)
    known_pending_row_numbers = _get_row_numbers(known_pending_matches)

    if new_rows and not replicates:
        has_known_rows = bool(resubmitted_rows or known_pending_row_numbers)
        is_resubmitted = has_known_rows or matcher.has_edited_suggestion(new_rows, completions)
        detector = CorrectionDetector(experiments, classification, _get_row_numbers(completions), is_resubmitted)
        reject_corrections(detector, key_column)

    with journal.open_transaction():
        if experiments and table.new_units:
            journal.update_units(table.new_units)
        for evaluation_number, extras in classification.updated_extras.items():
            journal.update_extras(evaluation_number, extras)
        for design_number in completions | cancellations:
            journal.resolve_pending_design(design_number)
        _store_results(journal, classification)
        for row in pending_rows:
            if row.row_number not in known_pending_row_numbers:
                journal.add_pending_design(row.point)

    unlisted_designs = _exclude_matched(remaining_designs, matcher.match_rows(remaining_designs, pending_rows))
    skipped_cancellations = [row for row in cancelled_rows if row not in cancellations.values()]
    _warn_about_skipped_rows(unlisted_designs, classification.known_rows, skipped_cancellations)
    outcomes = [row.outcome for row in new_rows + replacing_rows if row.outcome]
    return AddSummary(
        stored=len(new_rows),
        replaced=len(replacing_rows),
        known=len(classification.known_rows),
        pending=len(pending_rows),
        failed=sum(bool(outcome.cause) for outcome in outcomes),
        partial=sum(outcome.is_partial for outcome in outcomes),
        cancelled=len(cancellations),
        suspect=[],
    )


def remove_evaluations(journal: Journal, selection: Any) -> None:
    """Delete the evaluations in `selection`, the argument `numbers` of `remove`. If one is invalid, delete none."""
    numbers = _extract_evaluation_numbers(selection)
    if not all(isinstance(number, Integral) and not isinstance(number, bool) for number in numbers):
        raise TypeError(
            f"numbers must be integers from the index of history(), or rows of history(), got {selection!r:.80}."
        )
    records = list(journal.iter_records(map(int, numbers)))
    unknown_numbers = set(map(int, numbers)) - {record.number for record in records}
    if unknown_numbers:
        raise ValueError(
            f"numbers must be in the index of history(), but there is no evaluation {min(unknown_numbers)}. Nothing "
            "was removed."
        )
    with journal.open_transaction():
        for record in records:
            journal.delete_evaluation(record)


class _PendingDesignMatcher:
    """Matches rows to a journal's `pending_designs`, and to its completed or cancelled `resolved_designs`."""

    def __init__(self, journal: Journal, definition: ProblemDefinition) -> None:
        self._search_space = definition.search_space
        self.pending_designs = self._clear_inactive_labels(journal.read_pending_designs())
        self.resolved_designs = self._clear_inactive_labels(journal.read_pending_designs(is_resolved=True))

    def match_rows(self, designs: DesignsByNumber, rows: list[ExperimentRow]) -> RowsByDesignNumber:
        row_indices = match_designs_to_rows(
            list(self._search_space.element_types.values()),
            designs,
            [row.point for row in rows],
            has_results=all(row.outcome for row in rows),
        )
        return {design_number: rows[index] for design_number, index in row_indices.items()}

    def reclassify_requested_replicates(self, classification: RowClassification, replicates: bool) -> RowClassification:
        """Reclassify the known rows as new if they are suggested replicates that gave the same values again.

        This requires that no row has a key, that every row completes a pending design, and that `replicates` is set or
        the table also has a new result for another design.
        """
        if not classification.known_rows:
            return classification
        rows = sorted(classification.new_rows + classification.known_rows, key=lambda row: row.row_number)
        completing_row_numbers = _get_row_numbers(self.match_rows(self.pending_designs, rows))
        new_design_keys = {compute_rounded_key(row.point) for row in classification.new_rows}
        known_design_keys = {compute_rounded_key(row.point) for row in classification.known_rows}
        has_new_design = bool(new_design_keys - known_design_keys)
        is_requested = len(completing_row_numbers) == len(rows)
        if (has_new_design or replicates) and is_requested and all(row.key is None for row in rows):
            return classification._replace(new_rows=rows, known_rows=[], matched_records={})
        return classification

    def has_edited_suggestion(self, new_rows: list[ExperimentRow], completions: RowsByDesignNumber) -> bool:
        """Return whether a new row matches a resolved design, and an adjacent row completes the adjacent suggestion.

        The table is then an edited copy of a table of suggestions that has been added before.
        """
        design_numbers_by_row = {row.row_number: design_number for design_number, row in completions.items()}
        unrequested_rows = [row for row in new_rows if row.row_number not in design_numbers_by_row]
        if not (completions and unrequested_rows):
            return False
        return any(
            design_numbers_by_row.get(row.row_number + offset) == design_number + offset
            for design_number, row in self.match_rows(self.resolved_designs, unrequested_rows).items()
            for offset in (-1, 1)
        )

    def match_cancellations(
        self, cancelled_rows: list[ExperimentRow], pending_designs: DesignsByNumber, resolved_designs: DesignsByNumber
    ) -> RowsByDesignNumber:
        """Match `cancelled_rows` to the `pending_designs` that they cancel.

        A cancelled design can be suggested again. So a row that matches one of the `resolved_designs` repeats an
        earlier cancellation, and cancels nothing.
        """
        repeated_row_numbers = _get_row_numbers(self.match_rows(resolved_designs, cancelled_rows))
        new_cancelled_rows = [row for row in cancelled_rows if row.row_number not in repeated_row_numbers]
        return self.match_rows(pending_designs, new_cancelled_rows)

    def _clear_inactive_labels(self, designs: DesignsByNumber) -> DesignsByNumber:
        """Return `designs` as a table would have them, with None for the variables that are currently inactive."""
        return {number: self._search_space.clear_inactive_labels(point) for number, point in designs.items()}


def _store_results(journal: Journal, classification: RowClassification) -> None:
    for row in classification.new_rows:
        _store_row(journal, row)
    for row, replaced_records in classification.replacements:
        evaluation_number = _store_row(journal, row)
        for record in replaced_records:
            journal.delete_evaluation(record, evaluation_number)


def _store_row(journal: Journal, row: ExperimentRow) -> int:
    """Store `row` as an evaluation, and return its number."""
    assert row.outcome is not None
    return journal.add_evaluation(row.point, row.outcome, ADDED_VERSION_ID)


def _warn_about_skipped_rows(
    pending_designs: DesignsByNumber, known_rows: list[ExperimentRow], skipped_cancellations: list[ExperimentRow]
) -> None:
    """Warn if a row that was skipped as a duplicate may instead be meant for one of the `pending_designs`."""
    pending_keys = set(map(compute_rounded_key, pending_designs.values()))
    for rows, reason, hint in (
        (
            known_rows,
            "equals a stored evaluation",
            "To store it as a replicate, add only this row with replicates=True.",
        ),
        (skipped_cancellations, "repeats an earlier cancellation", "To cancel the design again, add only this row."),
    ):
        row_numbers = [row.row_number for row in rows if compute_rounded_key(row.point) in pending_keys]
        if row_numbers:
            message = f"Row {row_numbers[0]} {reason} and was skipped, although its design is pending again. {hint}"
            warnings.warn(message, InputWarning, stacklevel=4)


def _extract_evaluation_numbers(selection: Any) -> list[Any]:
    """Return the evaluation numbers in `selection`. Reject other tables and columns, whose numbers are unrelated."""
    if is_dataframe(selection):
        if selection.index.name == EVALUATION_NUMBER_COLUMN:
            return list(selection.index)
        if EVALUATION_NUMBER_COLUMN in list(selection.columns):
            return list(selection[EVALUATION_NUMBER_COLUMN])
    if is_dataframe(selection) or getattr(selection, "name", EVALUATION_NUMBER_COLUMN) != EVALUATION_NUMBER_COLUMN:
        if is_dataframe(selection):
            received = "a DataFrame that has no index or column of that name"
        else:
            received = f"an object of type {type(selection).__name__} with name={selection.name!r:.80}"
        raise TypeError(
            "numbers must be integers, rows of history(), or their index, which is named "
            f"{EVALUATION_NUMBER_COLUMN!r}, got {received}. Nothing was removed. To cancel a pending design, add it "
            'with "cancelled" as an output.'
        )
    return list(selection) if np.iterable(selection) else [selection]


def _exclude_matched(designs: DesignsByNumber, matches: RowsByDesignNumber) -> DesignsByNumber:
    return {number: point for number, point in designs.items() if number not in matches}


def _get_row_numbers(matches: RowsByDesignNumber) -> set[int]:
    return {row.row_number for row in matches.values()}


def _format_nonzero_counts(counts: dict[str, int]) -> list[str]:
    return [f"{count:,} {description}" for description, count in counts.items() if count]
