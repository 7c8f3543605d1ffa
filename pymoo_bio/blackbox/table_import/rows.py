"""The entry points of the package, which read the rows of a table for `add`, `predict` and `suggest(among=...)`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.storage.schema import JournalContents, StoredPoint
from pymoo_bio.blackbox.table_import.candidates import CandidateTable, select_candidates
from pymoo_bio.blackbox.table_import.experiments import ExperimentTable, format_out_of_bounds_warning, parse_experiments
from pymoo_bio.blackbox.table_import.row_parser import RowParser
from pymoo_bio.exceptions import InputWarning
from pymoo_bio.integration.pymoo.column_names import get_variable_columns
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe


class DesignTable(NamedTuple):
    """The designs in a table, with the `positions` of their rows. `row_count` is None for a file."""

    points: list[StoredPoint]
    positions: list[int]
    row_count: int | None

    def align_rows(self, results: Any, source: Any) -> Any:
        """Index `results`, a DataFrame with a row per point, like `source`. Rows without a design get NaN."""
        results = results.set_axis(self.positions)
        if self.row_count is not None:
            results = results.reindex(range(self.row_count))
        return results.set_axis(source.index) if is_dataframe(source) else results


def read_experiments(
    data: Any,
    definition: ProblemDefinition,
    contents: JournalContents,
    required_outputs: list[str],
    key_column: str | None,
) -> ExperimentTable:
    """Return the experiments in `data`. It needs columns for the `required_outputs`; any other missing output is 0."""
    try:
        parser = RowParser(
            data,
            definition,
            contents,
            required_outputs=required_outputs,
            key_column=key_column,
            restore_rounded_values=True,
        )
        experiments, warning_messages = parse_experiments(parser, required_outputs, key_column)
    except ValueError as error:
        error.args = (f"{error} Nothing was added.",)
        raise
    if out_of_bounds_warning := format_out_of_bounds_warning(parser, experiments, definition):
        warning_messages.append(out_of_bounds_warning)
    for message in warning_messages:
        warnings.warn(message, InputWarning, stacklevel=3)
    return ExperimentTable(experiments, parser.units.new_units)


def read_designs(data: Any, definition: ProblemDefinition, contents: JournalContents) -> DesignTable:
    """Return the designs in `data`, which is a table, a Series, or an array or a list with one value per variable.

    A summary row is included if it contains a valid design.
    """
    data = _convert_array_like(data, definition)
    parser = RowParser(data, definition, contents, required_outputs=[], key_column=None, restore_rounded_values=False)
    summary_rows = parser.summary_rows.confirmed
    summary_row_numbers = {row.number for row in summary_rows}
    points = []
    positions = []
    for row in sorted(parser.table.rows + summary_rows, key=lambda row: row.number):
        try:
            points.append(parser.parse_design(row))
        except ValueError:
            if row.number not in summary_row_numbers:
                raise
        else:
            positions.append(row.position)
    if parser.first_violation_suffix:
        warnings.warn(
            f"{parser.table.title} has a design outside the search space{parser.first_violation_suffix}. "
            "Predictions far from the evaluated designs are unreliable.",
            InputWarning,
            stacklevel=3,
        )
    return DesignTable(points, positions, parser.table.row_count)


def read_candidates(data: Any, definition: ProblemDefinition, contents: JournalContents) -> CandidateTable:
    """Return the designs in `data` that can be evaluated exactly as written. `data` is as for `read_designs`."""
    data = _convert_array_like(data, definition)
    parser = RowParser(data, definition, contents, required_outputs=[], key_column=None, restore_rounded_values=False)
    return select_candidates(parser, definition)


def _convert_array_like(data: Any, definition: ProblemDefinition) -> Any:
    """Convert a Series to a dict, and an array or a list of values to a list of dicts. Other `data` is unchanged."""
    is_series = hasattr(data, "to_dict") and not is_dataframe(data)
    if is_series:
        return data.to_dict()
    if not isinstance(data, np.ndarray | list | tuple) or len(data) == 0 or isinstance(data[0], Mapping):
        return data
    names = get_variable_columns(definition.search_space.element_types, definition.optimization_config.output_names)
    cells = np.array(data, object)
    if cells.ndim > 2 or cells.shape[-1] != len(names):
        raise ValueError(
            f"An array of designs needs {len(names)} columns, {names!r:.300}, and must have 1 or 2 dimensions, "
            f"got the shape {cells.shape}."
        )
    return [dict(zip(names, row)) for row in np.atleast_2d(cells).tolist()]
