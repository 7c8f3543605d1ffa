"""Parsing of the output columns and the failure columns of a row into the outcome of its experiment."""

import math
from collections.abc import Container
from typing import Any

import numpy as np

from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig
from pymoo_bio.blackbox.execution.outcome import (
    CallOutcome,
    ShapeRequirement,
    create_failure,
    describe_shape_error,
    has_missing_elements,
    to_output_value,
)
from pymoo_bio.blackbox.table_import.array_columns import parse_array
from pymoo_bio.blackbox.table_import.cells import BOOLEAN_WORDS
from pymoo_bio.blackbox.table_import.columns import ColumnParser
from pymoo_bio.blackbox.table_import.sheet import is_empty, normalize_text
from pymoo_bio.blackbox.table_import.table import ParsedTable, TableRow
from pymoo_bio.core.points import Array
from pymoo_bio.exceptions import TableError

FAILED_FLAG_COLUMN = "failed"
"""The column in which a user marks failures with a Boolean value."""

FAILURE_WORDS = ("failed", "fail")
CANCELLATION_WORDS = ("cancelled", "canceled")
_MISSING_VALUE_WORDS = {"nan", "na", "n/a", "#n/a", "none", "null", "-", "\u2013", "pending"}

_MANUAL_FAILURE_FLAGS = {"yes", "y", "x", "failed"}
"""The flags that a user types, and that a function does not return as an output named "failed"."""

_MANUAL_FAILURE_CAUSE = "Marked as failed"


class OutcomeParser:
    """Parses the outcomes in the rows of `table`. `failure_columns` are the names of the columns that mark failures."""

    def __init__(
        self,
        table: ParsedTable,
        output_columns: list[ColumnParser],
        failure_columns: list[str],
        optimization_config: BlackBoxOptimizationConfig,
    ) -> None:
        self._table = table
        self._output_columns = output_columns
        self._failure_columns = list(failure_columns)
        self._config = optimization_config

    def resolve_failed_column(self, stored_extra_names: Container[str]) -> None:
        """Stop treating the column "failed" of an exported history as a flag, if the function returned it as an output.

        Such an output has a value in every row with results. Raise TableError if both interpretations are possible.
        `stored_extra_names` are the normalized names of the extra outputs in the journal.
        """
        if FAILED_FLAG_COLUMN not in self._failure_columns or FAILED_FLAG_COLUMN not in self._table.matched_names:
            return
        cells = [
            row.cells[FAILED_FLAG_COLUMN]
            for row in self._table.rows
            if not _is_missing_value(row.cells[self._output_columns[0].name])
        ]
        texts = set(map(normalize_text, cells))
        if any(map(is_empty, cells)) or texts & _MANUAL_FAILURE_FLAGS:
            return
        can_mark_failures = texts <= BOOLEAN_WORDS.keys() and any(BOOLEAN_WORDS[text] for text in texts)
        if can_mark_failures and FAILED_FLAG_COLUMN not in stored_extra_names:
            raise TableError(
                f"{self._table.title} has the columns of history(), so the column {FAILED_FLAG_COLUMN!r} is ambiguous: "
                'it may mark failures or be an output of the function. Write "yes" to mark a failure, or rename the '
                "column if it is an output."
            )
        self._failure_columns.remove(FAILED_FLAG_COLUMN)

    def is_cancelled(self, row: TableRow) -> bool:
        return any(_is_one_of(row.cells[column.name], CANCELLATION_WORDS) for column in self._output_columns)

    def parse_outcome(self, row: TableRow) -> CallOutcome | None:
        """Return the outcome in `row` without its extras, or None if all outputs are empty.

        An output is NaN if its cell is empty, and 0 if the table has no column for it.
        """
        if cause := self._parse_failure_cause(row):
            return create_failure(cause)
        values_by_name = {column.name: self._parse_output(row, column) for column in self._output_columns}
        if all(value is None for value in values_by_name.values()):
            return None
        output_names = self._config.output_names
        optional_values = [values_by_name.get(name, 0.0) for name in output_names]
        values = [math.nan if value is None else value for value in optional_values]
        # Adding 0.0 converts -0.0 to 0.0.
        if self._config.has_named_outputs:
            outputs = {name: to_output_value(np.array(value) + 0.0) for name, value in zip(output_names, values)}
            return CallOutcome(outputs, {})
        value_iterator = iter(values)
        sizes = self._config.output_spec.sizes
        return CallOutcome({key: [next(value_iterator) + 0.0 for _ in range(size)] for key, size in sizes.items()}, {})

    def _parse_failure_cause(self, row: TableRow) -> str | None:
        """Return the cause of the failure in `row`, or None if the experiment did not fail."""
        output_cells = [row.cells[column.name] for column in self._output_columns]
        for name in self._failure_columns:
            cell = row.cells.get(name)
            if _is_missing_value(cell):
                continue
            # A user's own column may have the heading of the history's failure causes, so outputs take priority.
            if name != FAILED_FLAG_COLUMN and not all(map(_is_missing_value, output_cells)):
                continue
            text = normalize_text(cell)
            if text == "failed" or BOOLEAN_WORDS.get(text):
                return _MANUAL_FAILURE_CAUSE
            if text in BOOLEAN_WORDS:
                continue
            if name == FAILED_FLAG_COLUMN:
                message = f'{cell!r:.60} is not a Boolean value. Write a value such as "yes" or "no".'
                raise self._table.create_cell_error(row.number, name, message)
            return str(cell).strip()
        if any(_is_one_of(cell, FAILURE_WORDS) for cell in output_cells):
            return _MANUAL_FAILURE_CAUSE
        return None

    def _parse_output(self, row: TableRow, column: ColumnParser) -> Array | float | None:
        """Return the value of one output, or None if it is missing."""

        def parse_element(element_cell: Any) -> float:
            return math.nan if _is_missing_value(element_cell) else column.parse_number(element_cell)

        cell = row.cells[column.name]
        if _is_missing_value(cell):
            return None
        output_spec = self._config.output_spec
        try:
            array = None
            if output_spec.has_named_outputs:
                array = parse_array(cell, parse_element, column.name in output_spec.array_output_names)
            if array is None:
                value = column.parse_number(cell)
                if column.name not in output_spec.shape_requirements:
                    return value
                array = np.array(value)
            return _reshape_output(array, output_spec.shape_requirements.get(column.name, []))
        except ValueError as error:
            message = f'{error} To mark a failure, write "failed".'
            raise self._table.create_cell_error(row.number, column.name, message) from None


def _reshape_output(array: Array, requirements: list[ShapeRequirement]) -> Array | None:
    """Return `array` in its required shape, or None if all elements are NaN. Raise ValueError if it is invalid."""
    if np.isnan(array).all():
        return None
    if array.ndim == 1:
        for requirement in requirements:
            if math.prod(requirement.shape) == array.size:
                array = array.reshape(requirement.shape)
                break
    array = array.squeeze()
    if shape_error := describe_shape_error(array.shape, requirements):
        raise ValueError(f"The output {shape_error}.")
    if has_missing_elements(array, requirements):
        empty_count = np.isnan(array).sum()
        raise ValueError(
            f"{empty_count} of the output's {array.size} elements are empty or NaN. Enter a number for each."
        )
    return array


def _is_missing_value(cell: object) -> bool:
    return is_empty(cell) or _is_one_of(cell, _MISSING_VALUE_WORDS)


def _is_one_of(cell: object, words: Container[str]) -> bool:
    return isinstance(cell, str) and normalize_text(cell) in words
