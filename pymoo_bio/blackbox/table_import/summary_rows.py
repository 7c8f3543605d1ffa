"""Detection and validation of the rows of a table that hold totals, means and other statistics of the experiments."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.table_import.columns import ColumnParser
from pymoo_bio.blackbox.table_import.summary_statistics import classify_labelled_rows, is_last_row_total
from pymoo_bio.blackbox.table_import.table import ParsedTable, TableRow
from pymoo_bio.core.points import Array
from pymoo_bio.exceptions import TableError


class SummaryRows(NamedTuple):
    """The `confirmed` summary rows of a table, and the `mismatched` rows, whose numbers contradict their label."""

    confirmed: list[TableRow]
    mismatched: list[TableRow]


def find_summary_rows(table: ParsedTable, columns: list[ColumnParser]) -> SummaryRows:
    labels = [row.summary_label for row in table.rows]
    if not any(labels):
        return SummaryRows(confirmed=[], mismatched=[])
    indices = classify_labelled_rows(labels, _parse_numbers(columns))
    return SummaryRows(
        confirmed=[table.rows[index] for index in indices.confirmed],
        mismatched=[table.rows[index] for index in indices.mismatched],
    )


def format_skipped_rows_warning(table: ParsedTable, rows: list[TableRow]) -> str:
    return (
        f"{table.title} has {len(rows)} summary row(s), which are skipped. The first is row {rows[0].number}. If that "
        "row is an experiment, change its label."
    )


def validate_mismatched_rows(table: ParsedTable, rows: list[TableRow]) -> str | None:
    """Raise TableError if one of the mismatched `rows` has a standalone label such as "Mean".

    A phrase such as "total loss" may be a note. Return a warning message for the first such row, if there is one.
    """
    warning_message = None
    for row in rows:
        assert row.summary_label is not None
        message = (
            f"{table.title}, row {row.number}, has the label {row.summary_label.word!r}, but its numbers are not that "
            "statistic of the other rows."
        )
        if row.summary_label.is_standalone:
            raise TableError(f"{message} Delete the row, or change the label if the row is an experiment.")
        if warning_message is None:
            warning_message = f"{message} The row is stored as an experiment."
    return warning_message


def reject_unlabelled_total(table: ParsedTable, columns: list[ColumnParser]) -> None:
    """Raise TableError if the last row is the sum of the other rows."""
    numeric_columns = [column for column in columns if column.is_numeric]
    if is_last_row_total(_parse_numbers(numeric_columns)):
        raise TableError(
            f"{table.title}, row {table.rows[-1].number}, is the sum of the rows above it. To skip the row, label it "
            '"Total". If the row is an experiment, move it above another row.'
        )


def _parse_numbers(columns: list[ColumnParser]) -> Array:
    """Return an array of the shape (rows, columns), with NaN for non-numeric cells."""
    return np.array([column.parse_all_numbers() for column in columns]).T
