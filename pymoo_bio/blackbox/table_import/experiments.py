"""Parsing and validation of the experiments in a table that is passed to `add`."""

from typing import NamedTuple

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.predictor import FEASIBILITY_PROBABILITY_COLUMN
from pymoo_bio.blackbox.storage.history import REPLACED_BY_COLUMN
from pymoo_bio.blackbox.storage.schema import StoredPoint
from pymoo_bio.blackbox.table_import.cells import normalize_key
from pymoo_bio.blackbox.table_import.outcome_parser import OutcomeParser
from pymoo_bio.blackbox.table_import.row_parser import RowParser
from pymoo_bio.blackbox.table_import.sheet import is_empty
from pymoo_bio.blackbox.table_import.summary_rows import (
    format_skipped_rows_warning,
    reject_unlabelled_total,
    validate_mismatched_rows,
)
from pymoo_bio.blackbox.table_import.table import ParsedTable, TableRow
from pymoo_bio.exceptions import TableError

_MAX_PENDING_ROWS = 2000
"""The limit for one table, since the surrogate models take every pending design into account."""


class ExperimentRow(NamedTuple):
    """A design and its outcome, from one row of a table. Without an `outcome`, it is pending or `is_cancelled`.

    `key` is the normalized cell of the key column, by which the row replaces a stored evaluation. `is_restored` means
    that the row comes from `history(withdrawn=True)`.
    """

    point: StoredPoint
    outcome: CallOutcome | None
    row_number: int
    is_cancelled: bool
    key: str | None
    is_restored: bool


class ExperimentTable(NamedTuple):
    """The `experiments` in a table, and the `new_units` that the journal does not have yet."""

    experiments: list[ExperimentRow]
    new_units: dict[str, str]


class ParsedExperiments(NamedTuple):
    """The `experiments` in a table, and the `warning_messages` about how the table was interpreted."""

    experiments: list[ExperimentRow]
    warning_messages: list[str]


def parse_experiments(parser: RowParser, required_outputs: list[str], key_column: str | None) -> ParsedExperiments:
    """Parse all rows. Raise TableError if one is invalid, or if the table may hold anything but measurements."""
    table = parser.table
    _reject_predictions(table, required_outputs)
    label_warning = validate_mismatched_rows(table, parser.summary_rows.mismatched)
    reject_unlabelled_total(table, parser.columns)
    outcome_parser = parser.create_outcome_parser()
    experiments = [_parse_experiment(row, parser, outcome_parser, key_column) for row in table.rows]
    if key_column is not None:
        _validate_keys(table, experiments, key_column)
    pending_count = sum(experiment.outcome is None for experiment in experiments)
    if pending_count > _MAX_PENDING_ROWS:
        raise TableError(
            f"{table.title} has {pending_count:,} rows without outputs (pending or cancelled), and the limit is "
            f"{_MAX_PENDING_ROWS:,}. Remove these rows."
        )

    warning_messages = []
    if parser.summary_rows.confirmed:
        warning_messages.append(format_skipped_rows_warning(table, parser.summary_rows.confirmed))
    if parser.units.percentage_columns:
        name = parser.units.percentage_columns[0]
        warning_messages.append(
            f"{table.title}, column {name!r}, has percentages. They are stored as fractions, such as 0.41 for 41%."
        )
    if label_warning is not None:
        warning_messages.append(label_warning)
    if parser.rounding_warning is not None:
        warning_messages.append(parser.rounding_warning)
    return ParsedExperiments(experiments, warning_messages)


def format_out_of_bounds_warning(
    parser: RowParser, experiments: list[ExperimentRow], definition: ProblemDefinition
) -> str | None:
    """Return a warning message if some `experiments` are outside the search space or violate the input constraint."""
    row_numbers = [
        experiment.row_number
        for experiment in experiments
        if not experiment.is_cancelled and definition.normalize_point(experiment.point).is_excluded
    ]
    if not row_numbers:
        return None
    return (
        f"{parser.table.title} has {len(row_numbers)} design(s) outside the search space or rejected by `allowed`. The "
        f"first is in row {row_numbers[0]}{parser.first_violation_suffix}. Such a design cannot be the best design. "
        "The surrogate models use its outputs, unless the design has an option that is no longer declared."
    )


def _parse_experiment(
    row: TableRow, parser: RowParser, outcome_parser: OutcomeParser, key_column: str | None
) -> ExperimentRow:
    point = parser.parse_design(row)
    is_cancelled = outcome_parser.is_cancelled(row)
    outcome = None if is_cancelled else outcome_parser.parse_outcome(row)
    if outcome is not None:
        outcome = outcome._replace(extras=parser.parse_extras(row))
    key = None
    if key_column is not None and not is_empty(row.cells[key_column]):
        key = normalize_key(row.cells[key_column])
    is_restored = REPLACED_BY_COLUMN in parser.table.headings
    return ExperimentRow(point, outcome, row.number, is_cancelled, key, is_restored)


def _reject_predictions(table: ParsedTable, output_names: list[str]) -> None:
    """Raise TableError if `table` has the columns that `predict` and `recommend` return."""
    has_intervals = all(f"{name} ({bound})" in table.headings for name in output_names for bound in ("low", "high"))
    if has_intervals and FEASIBILITY_PROBABILITY_COLUMN in table.headings:
        raise TableError(
            f"{table.title} has the columns of a prediction. If the table's outputs are measurements, "
            f"drop the column {FEASIBILITY_PROBABILITY_COLUMN!r}."
        )


def _validate_keys(table: ParsedTable, experiments: list[ExperimentRow], key_column: str) -> None:
    """Raise TableError unless each row with an outcome has a unique key."""
    row_numbers_by_key: dict[str, int] = {}
    for row, experiment in zip(table.rows, experiments):
        if experiment.outcome is None:
            continue
        if experiment.key is None:
            message = "The cell is empty. Each row with results must have a key."
            raise table.create_cell_error(experiment.row_number, key_column, message)
        if experiment.key in row_numbers_by_key:
            message = (
                f"Row {row_numbers_by_key[experiment.key]} has the same key, {row.cells[key_column]!r:.60}. Keys must "
                "be unique."
            )
            raise table.create_cell_error(experiment.row_number, key_column, message)
        row_numbers_by_key[experiment.key] = experiment.row_number
