"""Composite variables in tables: a vector, permutation or mixture in one cell, and short headings for mixture parts."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pymoo_bio.blackbox.storage.history import import_pandas
from pymoo_bio.blackbox.table_import.sheet import normalize_text
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.composite_types import MixtureType, flatten_design
from pymoo_bio.exceptions import TableError
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe


def expand_composite_columns(data: Any, top_level_types: Mapping[str, VariableType]) -> Any:
    """Return an in-memory table with one column per element of each composite variable. Other `data` is unchanged."""
    composite_types = {
        name: variable_type for name, variable_type in top_level_types.items() if not variable_type.is_scalar
    }
    if not composite_types:
        return data
    if isinstance(data, Mapping):
        has_composites = bool(composite_types.keys() & data.keys())
        return _expand_mapping(data, composite_types) if has_composites else data
    if is_dataframe(data):
        if not composite_types.keys() & set(data.columns):
            return data
        rows = _flatten_rows(data.to_dict("records"), composite_types)
        return import_pandas().DataFrame(rows, index=data.index, dtype=object)
    if isinstance(data, Iterable) and not isinstance(data, str):
        return _flatten_rows(data, composite_types)
    return data


def create_column_aliases(
    top_level_types: Mapping[str, VariableType], reserved_names: Container[str]
) -> dict[str, str]:
    """Map the normalized name of each mixture part to the name of its column.

    A name is omitted if several parts have it, or if it is in `reserved_names`.
    """
    pairs: list[tuple[str, str]] = []
    for name, variable_type in top_level_types.items():
        if isinstance(variable_type, MixtureType):
            aliases = map(normalize_text, variable_type.part_types)
            pairs.extend(zip(aliases, variable_type.get_element_types(name)))
    alias_counts = Counter(alias for alias, _ in pairs)
    return {alias: column for alias, column in pairs if alias_counts[alias] == 1 and alias not in reserved_names}


def _expand_mapping(data: Mapping[Any, Any], composite_types: Mapping[str, VariableType]) -> Any:
    """Expand a mapping that is either one row or a mapping of columns."""
    with suppress(ValueError):
        elements = flatten_design(composite_types, {name: data.get(name) for name in composite_types})
        is_single_row = not any(isinstance(value, list | np.ndarray | Mapping) for value in elements.values())
        if is_single_row:
            return flatten_design(composite_types, data)
    has_only_columns = all(isinstance(cells, list | np.ndarray) for cells in data.values())
    if has_only_columns and len({len(cells) for cells in data.values()}) == 1:
        rows = [dict(zip(data, cells)) for cells in zip(*data.values())]
        return _flatten_rows(rows, composite_types)
    return _flatten_row(1, data, composite_types)


def _flatten_rows(rows: Iterable[Any], composite_types: Mapping[str, VariableType]) -> list[Any]:
    return [_flatten_row(row_number, row, composite_types) for row_number, row in enumerate(rows, 1)]


def _flatten_row(row_number: int, row: Any, composite_types: Mapping[str, VariableType]) -> Any:
    if not isinstance(row, Mapping):
        return row
    # Text in the column of a composite variable, such as the name of a recipe, is an extra value.
    types_to_flatten = {
        name: variable_type for name, variable_type in composite_types.items() if not isinstance(row.get(name), str)
    }
    try:
        return flatten_design(types_to_flatten, row)
    except ValueError as error:
        raise TableError(f"Row {row_number}: {error}") from None
