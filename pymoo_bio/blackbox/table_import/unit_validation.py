"""Validation of the units and the percentages in a table against the values that a journal has."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.storage.schema import JournalContents
from pymoo_bio.blackbox.table_import.columns import ColumnParser
from pymoo_bio.blackbox.table_import.sheet import PercentageCell
from pymoo_bio.blackbox.table_import.table import ParsedTable
from pymoo_bio.blackbox.table_import.units import FRACTION_UNIT, is_same_unit
from pymoo_bio.core.space.categorical_labels import is_number
from pymoo_bio.exceptions import TableError


class TableUnits(NamedTuple):
    """The `new_units` that the journal does not have yet, by name, and the columns that hold percentages."""

    new_units: dict[str, str]
    percentage_columns: list[str]


def validate_units(table: ParsedTable, columns: list[ColumnParser], contents: JournalContents) -> TableUnits:
    """Return the units of `table`. Raise TableError if the unit or the scale of a column conflicts with `contents`.

    `columns` has the variables first, in the order of a stored point, and then the outputs.
    """
    stored_units = contents.units if contents.records or contents.pending_designs else {}
    units = {}
    percentage_columns = []
    for index, column in enumerate(columns):
        has_percentages = _has_ambiguous_percentages(column)
        if has_percentages:
            _reject_mixed_percentages(table, column)
        has_stored_percentages = stored_units.get(column.name) == FRACTION_UNIT
        if has_percentages != has_stored_percentages:
            _validate_percentage_scale(table, column, has_percentages, _get_stored_values(column, index, contents))
        if has_percentages:
            units[column.name] = FRACTION_UNIT
            percentage_columns.append(column.name)
        elif column.name in table.units:
            units[column.name] = table.units[column.name]
    new_units = {}
    for name, unit in units.items():
        if name not in stored_units:
            new_units[name] = unit
        elif not is_same_unit(unit, stored_units[name]):
            raise _create_unit_error(table, name, unit, stored_units[name])
    return TableUnits(new_units, percentage_columns)


def _has_ambiguous_percentages(column: ColumnParser) -> bool:
    """Return whether `column` has a cell such as 41%, which may mean 41 unless the bounds are within [-1, 1]."""
    if column.bounds and max(map(abs, column.bounds)) <= 1:
        return False
    return any(isinstance(cell, PercentageCell) for cell in column.cells)


def _reject_mixed_percentages(table: ParsedTable, column: ColumnParser) -> None:
    """Raise TableError if `column`, which has percentages, also has an unformatted number of magnitude above 1."""
    for row, cell in zip(table.rows, column.cells):
        if not isinstance(cell, PercentageCell) and abs(column.parse_number_or_nan(cell)) > 1:
            index = next(index for index, cell in enumerate(column.cells) if isinstance(cell, PercentageCell))
            fraction = column.cells[index]
            assert isinstance(fraction, PercentageCell)
            message = (
                f"{100 * fraction:g}% is the number {fraction:g}, but row {row.number} has "
                f"{column.parse_number(cell):g} without a percentage format. Use one format for the entire column."
            )
            raise table.create_cell_error(table.rows[index].number, column.name, message)


def _validate_percentage_scale(
    table: ParsedTable, column: ColumnParser, has_percentages: bool, stored_values: list[float]
) -> None:
    """Raise TableError if `column` and `stored_values` together would mix 0.41 for 41% with numbers such as 38.

    The percentages are in `column` if it `has_percentages`, and otherwise in `stored_values`.
    """
    column_magnitudes = [abs(value) for value in column.parse_all_numbers() if math.isfinite(value)]
    stored_magnitudes = [abs(value) for value in stored_values if math.isfinite(value)]
    fractions = column_magnitudes if has_percentages else stored_magnitudes
    unformatted_numbers = stored_magnitudes if has_percentages else column_magnitudes
    if fractions and unformatted_numbers and max(fractions) <= 1 < median(unformatted_numbers):
        percentage_source, number_source = ("table", "journal") if has_percentages else ("journal", "table")
        raise TableError(
            f"{table.title}, column {column.name!r}: this table and the stored rows differ in scale. The "
            f"{percentage_source} has percentages, where {100 * max(fractions):g}% is the number {max(fractions):g}, "
            f"and the {number_source} has numbers such as {max(unformatted_numbers):g}. Use the format of the stored "
            "rows."
        )


def _get_stored_values(column: ColumnParser, index: int, contents: JournalContents) -> list[float]:
    """Return the stored numbers of an output, or of the variable that has `index` in a stored point."""
    if column.variable_type is None:
        outputs = (record.outcome.outputs.get(column.name, []) for record in contents.records)
        return [value for output in outputs for value in np.ravel(output)]
    labels = (record.point[index] for record in contents.records)
    return [label for label in labels if is_number(label)]


def _create_unit_error(table: ParsedTable, name: str, unit: str, stored_unit: str) -> TableError:
    hint = "remove the percentage format" if unit == FRACTION_UNIT else f"write {stored_unit!r} in the header"
    return TableError(
        f"{table.title}, column {name!r}: its unit is {unit!r}, but the stored values have the unit {stored_unit!r}. "
        f"Convert the values if the units differ, and {hint}."
    )
