"""Reading of a file or an in-memory table into rows whose unparsed cells are keyed by the problem's names."""

import re
import warnings
from collections.abc import Container, Iterator
from itertools import islice, zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from pymoo_bio.blackbox.table_import.array_columns import ArrayColumnIndices, ArrayElementCells
from pymoo_bio.blackbox.table_import.headers import (
    ColumnIndices,
    find_extra_columns,
    find_header,
    match_columns,
    parse_header_units,
)
from pymoo_bio.blackbox.table_import.in_memory import convert_to_sheet
from pymoo_bio.blackbox.table_import.readers import read_sheets
from pymoo_bio.blackbox.table_import.schema import TableSchema
from pymoo_bio.blackbox.table_import.sheet import MAX_ROWS, RowParseError, Sheet, SheetRow, create_size_error, is_empty
from pymoo_bio.blackbox.table_import.summary_statistics import SummaryLabel, find_summary_label
from pymoo_bio.blackbox.table_import.units import can_be_unit, parse_unit
from pymoo_bio.exceptions import InputWarning, TableError

_MAX_SUBHEADER_ROWS = 2
"""The header may be followed by a row of units and a row of data types."""

_SUMMARY_LABEL_MARGIN = 3
"""The number of columns to the right of the header that are searched for a summary label."""


class TableRow(NamedTuple):
    """One row of a table.

    Attributes
    ----------
    number : int
        The row number in messages. For a file, it is the number that a spreadsheet shows.
    position : int
        The index from 0 below the header, as in pandas: it counts empty rows, but not the blank lines of a text file.
    cells : dict
        The cell of each name that has a column.
    summary_label : SummaryLabel or None
        A word such as "total" in any cell of the row.
    extra_cells : dict
        The non-empty cells of the remaining columns, by heading.
    """

    number: int
    position: int
    cells: dict[str, Any]
    summary_label: SummaryLabel | None
    extra_cells: dict[str, Any]


class ParsedTable(NamedTuple):
    """A table whose columns are matched to a `TableSchema`.

    Attributes
    ----------
    title : str
        The name of the table in messages.
    rows : list of TableRow
        The non-empty rows.
    delimiter : str
        The delimiter of a text file, and otherwise an empty string.
    matched_names : container of str
        The names in the schema that have a column.
    headings : container of str
        All headings.
    extra_headings : list of str
        The headings that match no name in the schema.
    units : dict of str to str
        The units that the header states, by name.
    row_count : int or None
        The number of rows of an in-memory table, including empty ones. It is None for a file.
    """

    title: str
    rows: list[TableRow]
    delimiter: str
    matched_names: Container[str]
    headings: Container[str]
    extra_headings: list[str]
    units: dict[str, str]
    row_count: int | None

    def create_cell_error(self, row_number: int, column_name: str, message: object) -> TableError:
        return TableError(f"{self.title}, row {row_number}, column {column_name!r}: {message}")


def read_table(data: Any, schema: TableSchema) -> ParsedTable:
    """Read `data`, which is a path, a DataFrame, a dict or a list of dicts, and match its columns to `schema`."""
    if isinstance(data, str | PathLike):
        sheet, header = find_header(read_sheets(Path(data).expanduser()), schema)
    else:
        sheet, header = convert_to_sheet(data, schema)
    columns = match_columns(sheet.title, header.cells, schema)
    extra_columns = find_extra_columns(header.cells, columns)
    units = parse_header_units(header.cells, columns, schema)
    data_rows = _iter_data_rows(sheet, header, columns, extra_columns, schema)
    rows = list(islice(data_rows, MAX_ROWS + _MAX_SUBHEADER_ROWS + 1))
    for _ in range(_MAX_SUBHEADER_ROWS):
        if len(rows) > 1 and _is_subheader(rows[0], rows[-1], schema):
            subheader = rows.pop(0)
            units = _parse_subheader_units(subheader) | units
            message = f"{sheet.title}, row {subheader.number}, is interpreted as units or data types, and is skipped."
            warnings.warn(message, InputWarning, stacklevel=5)
    if len(rows) > MAX_ROWS:
        raise create_size_error(sheet.title, f"{MAX_ROWS:,} rows")
    return ParsedTable(
        title=sheet.title,
        rows=rows,
        delimiter=sheet.delimiter,
        matched_names=columns,
        headings={str(cell).strip() for cell in header.cells},
        extra_headings=list(extra_columns),
        units=units,
        row_count=sheet.row_count,
    )


def _iter_data_rows(
    sheet: Sheet, header: SheetRow, columns: ColumnIndices, extra_columns: dict[str, int], schema: TableSchema
) -> Iterator[TableRow]:
    """Yield the rows below `header` that have a value in one of the `columns`, except repetitions of the header."""
    width = max(column_number for column_number, cell in enumerate(header.cells, 1) if not is_empty(cell))
    header_cells = header.cells[:width]
    sheet_rows = sheet.iter_rows(width + _SUMMARY_LABEL_MARGIN)
    body_rows = (row for row in sheet_rows if row.number > header.number and row.cells)
    for position, (row_number, cells) in enumerate(body_rows):
        if _is_repeated_header(cells, header_cells):
            continue
        if isinstance(cells[0], RowParseError):
            raise cells[0]
        if sheet.delimiter == "," and not all(map(is_empty, cells[width:])):
            raise TableError(
                f"{sheet.title}, row {row_number}, column {width + 1}: the row has more cells than the header "
                f"({len(cells)} instead of {width}). Quote numbers that have a decimal comma, or add a heading for the "
                "column."
            )
        matched_cells = {name: _get_cell(cells, column) for name, column in columns.items()}
        if all(map(_is_empty_or_not_available, matched_cells.values())):
            continue
        extra_cells = {
            heading: cells[index]
            for heading, index in extra_columns.items()
            if index < len(cells) and not is_empty(cells[index])
        }
        summary_label = find_summary_label(cells, schema.allowed_text_values)
        yield TableRow(row_number, position, matched_cells, summary_label, extra_cells)


def _is_repeated_header(cells: list[Any], header_cells: list[Any]) -> bool:
    return all(
        type(cell) is type(heading) and cell == heading
        for cell, heading in zip_longest(cells[: len(header_cells)], header_cells)
    )


def _is_empty_or_not_available(cell: object) -> bool:
    return is_empty(cell) or (isinstance(cell, str) and cell == "#N/A")


def _get_cell(cells: list[Any], column: int | ArrayColumnIndices) -> Any:
    """Return the cell of `column`, or None if the row ends before it."""
    if isinstance(column, int):
        return cells[column] if column < len(cells) else None
    return _get_array_cell(cells, column)


def _get_array_cell(cells: list[Any], column: ArrayColumnIndices) -> Any:
    """Combine the cells of an array output: return its element cells, a single cell, or None if all are empty."""
    element_cells = ArrayElementCells(_get_cell(cells, index) for index in column.element_indices)
    non_empty_cells = [cell for cell in element_cells if not is_empty(cell)]
    array_cell = None if column.array_index is None else _get_cell(cells, column.array_index)
    if not is_empty(array_cell):
        if non_empty_cells:
            # The row gives the array twice. The combination has too many elements, so parsing rejects it.
            return ArrayElementCells([array_cell, *element_cells])
        return array_cell
    if not non_empty_cells:
        return None
    first_cell = non_empty_cells[0]
    is_word = isinstance(first_cell, str) and not re.search(r"\d", first_cell)
    if is_word and len(set(map(str, non_empty_cells))) == 1:
        return first_cell  # A word such as "failed" applies to the entire array.
    return element_cells


def _is_subheader(row: TableRow, last_row: TableRow, schema: TableSchema) -> bool:
    """Return whether `row` contains units or data types.

    It must have text in a column where `last_row` has a number. This distinguishes it from a design with a misspelled
    option.
    """
    if not all(can_be_unit(cell, schema.allowed_text_values) for cell in row.cells.values()):
        return False
    return any(not is_empty(cell) and not can_be_unit(last_row.cells[name]) for name, cell in row.cells.items())


def _parse_subheader_units(row: TableRow) -> dict[str, str]:
    units = {name: parse_unit(cell) for name, cell in row.cells.items() if isinstance(cell, str)}
    return {name: unit for name, unit in units.items() if unit}
