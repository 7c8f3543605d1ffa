"""The DataFrames of a journal other than its history: outdated evaluations, deleted evaluations, and designs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.storage.history import (
    EVALUATION_NUMBER_COLUMN,
    REPLACED_BY_COLUMN,
    EvaluationHistory,
    create_variable_columns,
    import_pandas,
)
from pymoo_bio.blackbox.storage.schema import DeletedRecord, JournalContents, create_empty_contents
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN


def create_outdated_table(contents: JournalContents) -> Any:
    """Return the outdated evaluations with the columns of a history. The column `feasible` is false in every row."""
    history = EvaluationHistory(contents._replace(records=list(contents.outdated_records), attempts=[]))
    history.is_feasible[:] = False
    return history.dataframe


def create_deleted_table(records: Sequence[DeletedRecord]) -> Any:
    """Return the deleted evaluations, each with the variables and outputs that it had when it was deleted."""
    rows = []
    for record in records:
        metadata_cells = {
            EVALUATION_NUMBER_COLUMN: record.number,
            FAILURE_COLUMN: record.outcome.cause or "",
            REPLACED_BY_COLUMN: record.replaced_by,
        }
        rows.append(record.design | record.outcome.unwrapped_outputs | record.outcome.extras | metadata_cells)
    column_names = None if rows else [EVALUATION_NUMBER_COLUMN, FAILURE_COLUMN, REPLACED_BY_COLUMN]
    table = import_pandas().DataFrame(rows, columns=column_names)
    return table.astype({REPLACED_BY_COLUMN: "Int64"}).set_index(EVALUATION_NUMBER_COLUMN)


def create_design_table(points: list[StoredPoint], problem_description: dict[str, Any], output_names: list[str]) -> Any:
    """Return a table of `points`, with an empty column for each of `output_names`."""
    variables = EvaluationHistory(create_empty_contents(problem_description)).variables
    # The dtype is object, since the user may assign "failed" or an array to a cell.
    output_columns = {name: np.full(len(points), np.nan, object) for name in output_names}
    return import_pandas().DataFrame(create_variable_columns(points, variables) | output_columns)
