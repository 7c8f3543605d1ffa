"""The columns that a problem expects in a table."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple


class TableSchema(NamedTuple):
    """The columns to find in a table.

    Attributes
    ----------
    required_columns, optional_columns : sequence of str
        The names of the variables, the outputs and the key. Their headings may end with a unit.
    failure_columns : sequence of str
        The optional columns that mark failures. Their headings may not have a unit.
    allowed_text_values : container of str
        The case-folded words that a cell may contain instead of a number, such as options and "failed".
    output_names : sequence of str
        The outputs, each of which may have one column per element.
    array_output_names : sequence of str
        The outputs that are known to be arrays.
    column_aliases : mapping of str to str
        Maps each normalized short heading to the name of its column.
    """

    required_columns: Sequence[str]
    optional_columns: Sequence[str]
    failure_columns: Sequence[str]
    allowed_text_values: Container[str]
    output_names: Sequence[str]
    array_output_names: Sequence[str]
    column_aliases: Mapping[str, str]
