"""The parser of one column, with its decimal separators and the labels that the journal has for its variable."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from pymoo_bio.blackbox.table_import.array_columns import flatten_element_cells
from pymoo_bio.blackbox.table_import.cells import parse_label, parse_number, parse_variable_number
from pymoo_bio.blackbox.table_import.number_parsing import DecimalSeparators, NumericColumn, infer_decimal_separators
from pymoo_bio.blackbox.table_import.sheet import is_empty, normalize_text
from pymoo_bio.blackbox.table_import.table import ParsedTable
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.categorical_labels import Label, OutOfDomainError, is_number


class ColumnParser:
    """Parses the column `name` of `table`, for a variable of `variable_type`, or for an output if that is None.

    `stored_labels` are the variable's labels in the journal. They are accepted even outside its current domain.
    """

    def __init__(
        self,
        table: ParsedTable,
        name: str,
        variable_type: VariableType | None = None,
        stored_labels: Iterable[Label] = (),
    ) -> None:
        self.name = name
        self.variable_type = variable_type
        self.cells = [row.cells.get(name) for row in table.rows]
        self.bounds = None if variable_type is None else variable_type.value_range
        self.is_numeric = variable_type is None or self.bounds is not None
        self.decimal_separators: DecimalSeparators = {".": ".", ",": ","}
        self._obsolete_labels = {
            _to_lookup_key(label): label for label in stored_labels if not self.is_in_domain(label)
        }

    def is_in_domain(self, label: Label) -> bool:
        """Return whether `label` is valid under the current declaration of the variable."""
        assert self.variable_type is not None
        try:
            self.variable_type.normalize_label(label)
        except OutOfDomainError:
            return False
        return True

    def parse_number(self, cell: Any) -> float:
        if self.variable_type is None:
            return parse_number(cell, self.decimal_separators)
        return parse_variable_number(cell, self.variable_type, self.decimal_separators)

    def parse_number_or_nan(self, cell: Any) -> float:
        if self.is_numeric:
            with suppress(ValueError):
                return self.parse_number(cell)
        return math.nan

    def parse_all_numbers(self) -> list[float]:
        """Return the number in each row, or NaN where there is none."""
        return [self.parse_number_or_nan(cell) for cell in self.cells]

    def parse_label(self, cell: Any) -> Label:
        assert self.variable_type is not None
        if self._obsolete_labels:
            for key in (_to_lookup_key(cell), _to_lookup_key(self.parse_number_or_nan(cell))):
                # Non-numeric text parses as NaN, whose key is empty. It must not match a missing label.
                if key in self._obsolete_labels and (key or is_empty(cell)):
                    return self._obsolete_labels[key]
        return parse_label(cell, self.variable_type, self.decimal_separators)


def assign_decimal_separators(columns: list[ColumnParser], delimiter: str) -> None:
    """Set the decimal separators of each numeric column, from the evidence in all `columns` of one table."""
    parsers = [column for column in columns if column.is_numeric]
    numeric_columns = [NumericColumn(flatten_element_cells(parser.cells), parser.bounds) for parser in parsers]
    for parser, decimal_separators in zip(parsers, infer_decimal_separators(numeric_columns, delimiter)):
        parser.decimal_separators = decimal_separators


def _to_lookup_key(value: object) -> str:
    """Return a string that is equal for a label and for a cell that contains it."""
    if is_empty(value):
        return ""
    if is_number(value):
        return f"{value:.12g}"
    return normalize_text(value)
