"""Selection of the rows of a table that `suggest(among=...)` may propose."""

import warnings
from typing import NamedTuple

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.storage.schema import StoredPoint
from pymoo_bio.blackbox.table_import.row_parser import RowParser
from pymoo_bio.blackbox.table_import.summary_rows import format_skipped_rows_warning
from pymoo_bio.blackbox.table_import.table import ParsedTable, TableRow
from pymoo_bio.exceptions import InputWarning, TableError


class CandidateRow(NamedTuple):
    """A design that may be suggested, and its row."""

    point: StoredPoint
    row: TableRow


class CandidateTable(NamedTuple):
    """The `candidates` in a `table`, its `extra_headings`, and the `new_units` that the journal does not have yet."""

    candidates: list[CandidateRow]
    table: ParsedTable
    extra_headings: list[str]
    new_units: dict[str, str]


def select_candidates(parser: RowParser, definition: ProblemDefinition) -> CandidateTable:
    """Return the rows that can be evaluated exactly as written, and warn about the other rows.

    Raise TableError if there is no such row.
    """
    table = parser.table
    candidates = []
    error_messages = []
    excluded_row_numbers = []
    for row in table.rows:
        try:
            point, is_out_of_bounds = definition.normalize_point(parser.parse_design(row))
        except ValueError as error:
            error_messages.append(str(error))
            continue
        if is_out_of_bounds or row.number in parser.restored_row_numbers:
            excluded_row_numbers.append(row.number)
        else:
            candidates.append(CandidateRow(point, row))
    if not candidates:
        if error_messages:
            raise TableError(error_messages[0])
        raise TableError(
            f"{table.title} has no design that is within the bounds, valid for every variable without rounding, and "
            f"accepted by `allowed`{parser.first_violation_suffix}. Add such designs to `among`, or declare the "
            "variables so that the search space contains the table's designs."
        )

    warning_messages = []
    if error_messages:
        warning_messages.append(
            f"{len(error_messages):,} candidate(s) cannot be read, and are not suggested. {error_messages[0]}"
        )
    if excluded_row_numbers:
        warning_messages.append(
            f"{table.title} has {len(excluded_row_numbers):,} design(s) outside the search space, rejected by "
            "`allowed`, or with a value that matches an option only after rounding. The first is in row "
            f"{excluded_row_numbers[0]}{parser.first_violation_suffix}. These designs are not suggested."
        )
    if parser.summary_rows.confirmed:
        warning_messages.append(format_skipped_rows_warning(table, parser.summary_rows.confirmed))
    for message in warning_messages:
        warnings.warn(message, InputWarning, stacklevel=4)
    return CandidateTable(candidates, table, parser.extra_headings, parser.units.new_units)
