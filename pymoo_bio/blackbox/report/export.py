"""The history as a table for sharing, which `bio-bench report` writes as CSV."""

from typing import Any

import numpy as np

from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY
from pymoo_bio.blackbox.report.formatting import format_options, get_call_directory
from pymoo_bio.blackbox.report.redaction import describe_failure, redact_extra, remove_directories
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.space.categorical_labels import get_label_key
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN, get_metadata_columns


def create_shareable_table(history: EvaluationHistory) -> Any:
    """Return `history` as a DataFrame with complete arrays and distinct option texts, and without private text."""
    table = history.dataframe.copy()
    for index, (name, variable) in enumerate(history.variables.items()):
        labels = [record.point[index] for record in history.records]
        option_texts = format_options(variable)
        if list(option_texts.values()) != [*map(str, variable.variable_type.labels)]:
            table[name] = [option_texts.get(get_label_key(label), label) for label in labels]
        has_removed_option = any(
            isinstance(label, str) and get_label_key(label) not in option_texts for label in labels
        )
        if has_removed_option:
            table[name] = [remove_directories(cell) if isinstance(cell, str) else cell for cell in table[name]]

    # NumPy would print arrays rounded and truncated.
    for name in history.declared_config.find_array_outputs(history.raw_outputs):
        table[name] = [np.asarray(cell).tolist() for cell in table[name]]

    metadata_columns = get_metadata_columns(history.declared_config.output_names)
    table[metadata_columns[FAILURE_COLUMN]] = [describe_failure(record) for record in history.records]
    extra_names = table.columns[table.columns.get_loc(metadata_columns["seconds"]) + 1 :]
    for name in extra_names:
        table[name] = table[name].map(redact_extra)
    if WORKING_DIRECTORY_KEY in extra_names:
        table[WORKING_DIRECTORY_KEY] = [
            get_call_directory(record) or cell for record, cell in zip(history.records, table[WORKING_DIRECTORY_KEY])
        ]
    table = table.rename(columns={name: remove_directories(name) for name in extra_names})
    return table.reset_index(allow_duplicates=True)
