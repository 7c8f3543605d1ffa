"""The parser that reads a table for one problem, and parses the design and the extra values in each row."""

import math
from typing import Any

import numpy as np

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.storage.history import EVALUATION_NUMBER_COLUMN, REPLACED_BY_COLUMN
from pymoo_bio.blackbox.storage.schema import JournalContents, StoredPoint, compute_rounded_key
from pymoo_bio.blackbox.table_import.cells import FLOAT_RELATIVE_ERROR, parse_extra
from pymoo_bio.blackbox.table_import.columns import ColumnParser, assign_decimal_separators
from pymoo_bio.blackbox.table_import.composite_columns import create_column_aliases, expand_composite_columns
from pymoo_bio.blackbox.table_import.outcome_parser import (
    CANCELLATION_WORDS,
    FAILED_FLAG_COLUMN,
    FAILURE_WORDS,
    OutcomeParser,
)
from pymoo_bio.blackbox.table_import.schema import TableSchema
from pymoo_bio.blackbox.table_import.sheet import is_empty, normalize_text
from pymoo_bio.blackbox.table_import.summary_rows import find_summary_rows
from pymoo_bio.blackbox.table_import.table import TableRow, read_table
from pymoo_bio.blackbox.table_import.unit_validation import validate_units
from pymoo_bio.core.space.categorical_labels import Label, is_number
from pymoo_bio.core.space.composite_types import PermutationType
from pymoo_bio.core.space.variable_types import OrdinalType
from pymoo_bio.exceptions import TableError
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN, get_metadata_columns, get_variable_columns


class RowParser:
    """Reads the table `data`, and parses its rows for the problem `definition`, whose journal has `contents`.

    The table needs a column for each unconditional variable, for the `required_outputs` and for the `key_column`.
    `restore_rounded_values` replaces a rounded bound or step with its exact value. A rounded option is always replaced.

    Attributes
    ----------
    table : ParsedTable
        The table without its confirmed summary rows.
    summary_rows : SummaryRows
        The rows that have a summary label.
    units : TableUnits
        The validated units of the table.
    extra_headings : list of str
        The headings of the extra columns, without those that `history` derives.
    restored_row_numbers : set of int
        The rows parsed so far in which a rounded value was replaced.
    rounding_warning : str or None
        A warning message about the first such value.
    first_violation_suffix : str
        A parenthesized description of the first value outside the search space, to append to a message. It is empty if
        no such value has been parsed.
    """

    def __init__(
        self,
        data: Any,
        definition: ProblemDefinition,
        contents: JournalContents,
        *,
        required_outputs: list[str],
        key_column: str | None,
        restore_rounded_values: bool,
    ) -> None:
        self._search_space = definition.search_space
        self._config = definition.optimization_config
        self._key_column = key_column
        self._restore_rounded_values = restore_rounded_values
        self.restored_row_numbers: set[int] = set()
        self.rounding_warning: str | None = None
        self.first_violation_suffix = ""

        element_types = self._search_space.element_types
        output_names = self._config.output_names
        self._variable_headings = dict(zip(element_types, get_variable_columns(element_types, output_names)))
        metadata_columns = get_metadata_columns(output_names)
        problem_columns = {*self._variable_headings.values(), *output_names}
        self._failure_columns = [
            name for name in (FAILED_FLAG_COLUMN, metadata_columns[FAILURE_COLUMN]) if name not in problem_columns
        ]
        self._derived_columns = {
            EVALUATION_NUMBER_COLUMN,
            REPLACED_BY_COLUMN,
            *metadata_columns.values(),
            *self._config.objectives,
        }
        _validate_key_column(key_column, problem_columns | self._derived_columns)

        data = expand_composite_columns(data, self._search_space.top_level_types)
        self.table = read_table(data, self._create_schema(required_outputs))

        # These points may be outside the current search space, and a table may still refer to them.
        stored_points = [*contents.pending_designs.values(), *contents.resolved_designs.values()]
        stored_points += [record.point for record in contents.records if record.is_excluded]
        self._stored_point_keys = set(map(compute_rounded_key, stored_points))
        stored_extra_names = {name for record in contents.records for name in record.outcome.extras}
        self._stored_extra_names = {normalize_text(name): name for name in stored_extra_names}

        self._create_column_parsers(stored_points)
        self.summary_rows = find_summary_rows(self.table, self.columns)
        if self.summary_rows.confirmed:
            self._remove_summary_rows()
            self._create_column_parsers(stored_points)  # Summary rows must not affect the decimal separators.

        self._is_history = all(name in self.table.headings for name in metadata_columns.values())
        self.extra_headings = self._select_extra_headings()
        self.units = validate_units(self.table, self.columns, contents)

    @property
    def columns(self) -> list[ColumnParser]:
        """The parsers of all variables, followed by those of the outputs that have a column."""
        return [*self._variable_columns.values(), *self._output_columns]

    def create_outcome_parser(self) -> OutcomeParser:
        outcome_parser = OutcomeParser(self.table, self._output_columns, self._failure_columns, self._config)
        if self._is_history:
            outcome_parser.resolve_failed_column(self._stored_extra_names)
        return outcome_parser

    def parse_design(self, row: TableRow) -> StoredPoint:
        """Return the design in `row`, which may be outside the search space. Raise TableError if it is unreadable."""
        point = self._search_space.build_point(lambda name, _: self._parse_label(row, self._variable_columns[name]))
        for name, group_type, description in self._search_space.iter_group_violations(point):
            if isinstance(group_type, PermutationType) and compute_rounded_key(point) not in self._stored_point_keys:
                raise TableError(
                    f"{self.table.title}, row {row.number}: {name!r} {description}. "
                    "A permutation must contain each item as often as it is declared."
                )
            if not self.first_violation_suffix:
                self.first_violation_suffix = f" (in row {row.number}, {name!r} {description})"
        return point

    def parse_extras(self, row: TableRow) -> dict[str, Any]:
        """Return the values of the extra columns and of the key, with their names spelled as in the journal."""
        cells = {heading: row.extra_cells[heading] for heading in self.extra_headings if heading in row.extra_cells}
        if self._key_column is not None and not is_empty(row.cells[self._key_column]):
            cells[self._key_column] = row.cells[self._key_column]
        has_typed_cells = not self.table.delimiter
        extras = {}
        for heading, cell in cells.items():
            name = self._stored_extra_names.get(normalize_text(heading), heading)
            extras[name] = parse_extra(cell, has_typed_cells)
        return extras

    def _create_schema(self, required_outputs: list[str]) -> TableSchema:
        search_space = self._search_space
        required_columns = [
            heading for name, heading in self._variable_headings.items() if name not in search_space.conditions
        ]
        required_columns += required_outputs
        if self._key_column is not None:
            required_columns.append(self._key_column)
        problem_columns = [*self._variable_headings.values(), *self._config.output_names]
        optional_columns = [name for name in problem_columns if name not in required_columns]
        allowed_text_values = {*FAILURE_WORDS, *CANCELLATION_WORDS}
        for variable_type in search_space.element_types.values():
            allowed_text_values.update(str(label).strip().casefold() for label in variable_type.labels)
        reserved_names = set(map(normalize_text, [*required_columns, *optional_columns, *self._failure_columns]))
        return TableSchema(
            required_columns=required_columns,
            optional_columns=optional_columns,
            failure_columns=self._failure_columns,
            allowed_text_values=allowed_text_values,
            output_names=self._config.output_names,
            array_output_names=self._config.output_spec.array_output_names,
            column_aliases=create_column_aliases(search_space.top_level_types, reserved_names),
        )

    def _create_column_parsers(self, stored_points: list[StoredPoint]) -> None:
        table = self.table
        self._variable_columns: dict[str, ColumnParser] = {}
        for index, (name, variable_type) in enumerate(self._search_space.element_types.items()):
            stored_labels = [point[index] for point in stored_points]
            heading = self._variable_headings[name]
            self._variable_columns[name] = ColumnParser(table, heading, variable_type, stored_labels)
        self._output_columns = [
            ColumnParser(table, name) for name in self._config.output_names if name in table.matched_names
        ]
        assign_decimal_separators(self.columns, table.delimiter)

    def _remove_summary_rows(self) -> None:
        summary_row_numbers = {row.number for row in self.summary_rows.confirmed}
        data_rows = [row for row in self.table.rows if row.number not in summary_row_numbers]
        self.table = self.table._replace(rows=data_rows)

    def _select_extra_headings(self) -> list[str]:
        """Return the extra headings. If the table is an exported history, omit the columns that `history` derives."""
        if not (self._is_history or REPLACED_BY_COLUMN in self.table.headings):
            return self.table.extra_headings
        return [heading for heading in self.table.extra_headings if not self._is_derived_column(heading)]

    def _is_derived_column(self, heading: str) -> bool:
        """Return whether `heading` is metadata, an objective, or a statistic of an output such as "cost (highest)"."""
        return heading in self._derived_columns or heading.rpartition(" (")[0] in self._config.output_names

    def _parse_label(self, row: TableRow, column: ColumnParser) -> Label:
        """Return the label of one variable, and record whether it was rounded or is outside the variable's domain."""
        cell = row.cells.get(column.name)
        try:
            label = column.parse_label(cell)
        except ValueError as error:
            raise self.table.create_cell_error(row.number, column.name, error) from None
        if not (is_number(label) and column.bounds):
            return label
        cell_value = column.parse_number_or_nan(cell)
        is_rounded = not (math.isnan(cell_value) or self._is_float_error(cell_value, label, column.bounds))
        if is_rounded:
            if self._restore_rounded_values or isinstance(column.variable_type, OrdinalType):
                self._record_restored_value(row, column, cell_value, label)
            else:
                label = cell_value
        if not self.first_violation_suffix and not column.is_in_domain(label):
            self.first_violation_suffix = f" (in row {row.number}, column {column.name!r} has {label:.12g})"
        return label

    def _record_restored_value(self, row: TableRow, column: ColumnParser, cell_value: float, label: float) -> None:
        self.restored_row_numbers.add(row.number)
        if self.rounding_warning is None:
            self.rounding_warning = (
                f"{self.table.title}, row {row.number}, column {column.name!r}: {cell_value:.12g} is interpreted as "
                f"{label:.12g} after rounding. The same applies to any other rounded bound, step or option."
            )

    def _is_float_error(self, cell_value: float, label: float, bounds: tuple[float, float]) -> bool:
        """Return whether `cell_value` is `label` after floating-point arithmetic, single precision or a spreadsheet."""
        lower, upper = bounds
        if math.isclose(cell_value, label, rel_tol=1e-12, abs_tol=1e-12 * min(upper - lower, 1)):
            return True
        if self._restore_rounded_values:
            return math.isclose(cell_value, label, rel_tol=2 * FLOAT_RELATIVE_ERROR)
        with np.errstate(over="ignore"):
            return cell_value == float(np.float32(label))


def _validate_key_column(key_column: object, reserved_names: set[str]) -> None:
    if key_column is not None and (not isinstance(key_column, str) or key_column in reserved_names):
        raise ValueError(
            'key must be the name of an extra column, such as "sample", and not of a variable, an output or a column '
            f"that history() adds, got {key_column!r:.80}."
        )
