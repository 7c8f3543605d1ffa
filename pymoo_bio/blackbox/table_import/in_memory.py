"""Conversion of a DataFrame, a dict or a list of dicts to a sheet and its header."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from pymoo_bio.blackbox.storage.history import import_pandas
from pymoo_bio.blackbox.table_import.array_columns import is_array
from pymoo_bio.blackbox.table_import.headers import SheetWithHeader
from pymoo_bio.blackbox.table_import.schema import TableSchema
from pymoo_bio.blackbox.table_import.sheet import MAX_ROWS, Sheet, SheetRow, create_size_error, normalize_text
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe

_LIST_TITLE = "The list"


def convert_to_sheet(data: Any, schema: TableSchema) -> SheetWithHeader:
    """Convert `data` to a sheet whose rows are numbered from 1. Its header has the row number 0."""
    if is_dataframe(data):
        return _convert_dataframe(data)
    if isinstance(data, Mapping):
        return _convert_mapping(data, schema)
    rows = list(islice(data, MAX_ROWS + 1)) if isinstance(data, Iterable) else [data]
    if rows and not isinstance(rows[0], Mapping):
        raise TypeError(
            "The table must be a DataFrame, a dict, a list of dicts (or another iterable of dicts), or the path of a "
            f"CSV or Excel file, got {data!r:.80}. predict() and suggest(among=...) also accept a Series, or an array "
            "or list with one value per variable."
        )
    for row_number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise TypeError(f"Row {row_number} of a list of dicts must be a dict, got {row!r:.80}.")
    return _convert_rows(rows, schema.required_columns)


def _convert_dataframe(dataframe: Any) -> SheetWithHeader:
    has_named_index = any(name is not None and name not in dataframe.columns for name in dataframe.index.names)
    if has_named_index:
        dataframe = dataframe.reset_index()

    def iter_rows(_max_columns: int | None) -> Iterator[SheetRow]:
        # The index becomes the last cell, because it may hold a summary label such as "Total".
        for row_number, (index, *cells) in enumerate(dataframe.itertuples(name=None), 1):
            yield SheetRow(row_number, [*cells, index])

    sheet = Sheet("The table", iter_rows, row_count=len(dataframe))
    return SheetWithHeader(sheet, SheetRow(0, list(dataframe.columns)))


def _convert_mapping(data: Mapping[Any, Any], schema: TableSchema) -> SheetWithHeader:
    """Convert a mapping of columns, or a single row, in which only array outputs may be lists."""
    if schema.array_output_names:
        input_names = [name for name in schema.required_columns if name not in schema.output_names]
        if not any(is_array(data.get(name)) for name in input_names):
            return _convert_rows([data], schema.required_columns)
        data = {name: list(cells) if is_array(cells) else cells for name, cells in data.items()}
    if any(isinstance(cells, list | np.ndarray) for cells in data.values()):
        return _convert_dataframe(import_pandas().DataFrame(data, dtype=object))
    return _convert_rows([data], schema.required_columns)


def _convert_rows(rows: Sequence[Mapping[Any, Any]], required_columns: Sequence[str]) -> SheetWithHeader:
    if len(rows) > MAX_ROWS:
        raise create_size_error(_LIST_TITLE, f"{MAX_ROWS:,} rows")
    names_by_normalized_name = {normalize_text(name): name for name in required_columns}

    def rename_keys(row: Mapping[Any, Any]) -> dict[Any, Any]:
        """Replace each variant of a required name with that name, since the letter case may differ between rows."""
        renamed_row = {}
        for key in row:
            name = key if key in required_columns else names_by_normalized_name.get(normalize_text(key), key)
            renamed_row[key if name in row else name] = row[key]
        return renamed_row

    renamed_rows = [rename_keys(row) for row in rows]
    if renamed_rows:
        headings = list(dict.fromkeys(key for row in renamed_rows for key in row))
    else:
        headings = list(required_columns)
    sheet_rows = [
        SheetRow(row_number, [row.get(heading) for heading in headings])
        for row_number, row in enumerate(renamed_rows, 1)
    ]
    sheet = Sheet(_LIST_TITLE, lambda _max_columns: iter(sheet_rows), row_count=len(sheet_rows))
    return SheetWithHeader(sheet, SheetRow(0, headings))
