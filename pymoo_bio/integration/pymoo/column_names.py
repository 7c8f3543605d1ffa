"""The column names of a history table, which a warm start also reads."""

from collections.abc import Iterable

FAILURE_COLUMN = "failure"
_METADATA_COLUMNS = ("feasible", FAILURE_COLUMN, "seconds")


def get_metadata_columns(output_names: Iterable[str]) -> dict[str, str]:
    """Map each metadata field to its column name, which has a suffix if an output has the same name."""
    reserved_names = set(output_names)
    return {name: f"{name} (of the call)" if name in reserved_names else name for name in _METADATA_COLUMNS}


def get_variable_columns(variable_names: Iterable[str], output_names: Iterable[str]) -> list[str]:
    """Return each variable's column name, which has a suffix if an output or a metadata field has the same name."""
    reserved_names = {*_METADATA_COLUMNS, *output_names}
    return [f"{name} (variable)" if name in reserved_names else name for name in variable_names]
