"""Reading of workbooks. Rows are streamed, so that a stray cell far from the data costs no memory."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import repeat
from typing import Any

from pymoo_bio.blackbox.storage.history import import_pandas
from pymoo_bio.blackbox.table_import.sheet import (
    MAX_BYTES,
    PercentageCell,
    Sheet,
    SheetRow,
    UncalculatedFormula,
    create_size_error,
)
from pymoo_bio.exceptions import TableError

_MAX_UNCOMPRESSED_BYTES = 10 * MAX_BYTES
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")

_RECALCULATION_FLAG = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
"""Libraries that write workbooks set this flag, and Excel removes it when it saves the calculated results."""

_NUMBER_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')


def read_workbook(title: str, content: bytes) -> list[Sheet]:
    """Return the sheets of the workbook whose file has the name `title` and the bytes `content`."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return _read_with_pandas(title, content)
    with _translate_errors(title):
        archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNCOMPRESSED_BYTES:
        raise create_size_error(title, f"{_MAX_UNCOMPRESSED_BYTES >> 20} MB after decompression")
    if "xl/workbook.xml" not in archive.namelist():
        return _read_with_pandas(title, content)
    with _translate_errors(title):
        worksheet_paths = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        has_formulas = any(_FORMULA_TAG.search(archive.read(path)) for path in worksheet_paths)
        needs_recalculation = bool(_RECALCULATION_FLAG.search(archive.read("xl/workbook.xml")))
        value_sheets = _load_worksheets(content, data_only=True)
        formula_sheets = _load_worksheets(content, data_only=False) if has_formulas else repeat(None)
    return [
        Sheet(
            _format_sheet_title(title, value_sheet.title, len(value_sheets)),
            partial(_iter_worksheet_rows, title, value_sheet, formula_sheet, needs_recalculation),
            is_hidden=value_sheet.sheet_state != "visible",
        )
        for value_sheet, formula_sheet in zip(value_sheets, formula_sheets)
    ]


def _load_worksheets(content: bytes, data_only: bool) -> list[Any]:
    import openpyxl  # Imported lazily, because the import is slow.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about unsupported styles and extensions.
        worksheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only).worksheets
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # Otherwise every row is padded to the width of the widest.
    return worksheets


def _iter_worksheet_rows(
    title: str, value_sheet: Any, formula_sheet: Any, needs_recalculation: bool, max_columns: int | None
) -> Iterator[SheetRow]:
    """Yield the rows of a worksheet.

    openpyxl loads either the formulas or their stored results, so `value_sheet` and `formula_sheet` are two views of
    one worksheet. `formula_sheet` is None if the workbook has no formulas.
    """
    warnings.filterwarnings("ignore", ".* extension is not supported", module="openpyxl")
    formula_rows = repeat(()) if formula_sheet is None else formula_sheet.iter_rows(max_col=max_columns)
    with _translate_errors(title):
        value_rows = value_sheet.iter_rows(max_col=max_columns)
        for row_number, (value_cells, formula_cells) in enumerate(zip(value_rows, formula_rows), 1):
            values = [_get_cell_value(cell) for cell in value_cells]
            for index, cell in enumerate(formula_cells):
                if cell.data_type == "f" and _is_uncalculated(value_cells[index], needs_recalculation):
                    values[index] = UncalculatedFormula()
            yield SheetRow(row_number, values)


def _get_cell_value(cell: Any) -> Any:
    """Return the value of an openpyxl cell, with a percentage as `PercentageCell` and an integral number as int."""
    if cell.data_type != "n" or cell.value is None:
        return cell.value
    if _is_percent_format(cell.number_format):
        return PercentageCell(cell.value)
    return int(cell.value) if cell.value % 1 == 0 else cell.value


@cache
def _is_percent_format(number_format: str) -> bool:
    return "%" in _NUMBER_FORMAT_LITERAL.sub("", number_format)


def _is_uncalculated(result_cell: Any, needs_recalculation: bool) -> bool:
    """Return whether the cell of a formula has no calculated result.

    openpyxl stores no result for a formula, and XlsxWriter stores 0. A result that is empty text has the type "str".
    """
    if result_cell.value is None:
        return result_cell.data_type != "str"
    return needs_recalculation and result_cell.data_type == "n" and result_cell.value == 0


def _read_with_pandas(title: str, content: bytes) -> list[Sheet]:
    """Return the sheets of an .xls or .ods file. pandas needs an optional library for each of these formats."""
    with _translate_errors(title), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataframes = import_pandas().read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)
    return [
        Sheet(_format_sheet_title(title, name, len(dataframes)), partial(_iter_pandas_rows, dataframe))
        for name, dataframe in dataframes.items()
    ]


def _iter_pandas_rows(dataframe: Any, _max_columns: int | None) -> Iterator[SheetRow]:
    # With na_filter=False an empty cell is empty text, so NaN can only be the error value of a formula.
    rows = dataframe.mask(dataframe.isna(), "#ERROR").to_numpy().tolist()
    return (SheetRow(row_number, cells) for row_number, cells in enumerate(rows, 1))


def _format_sheet_title(file_name: str, sheet_name: str, sheet_count: int) -> str:
    return f"{file_name}, sheet {sheet_name!r}" if sheet_count > 1 else file_name


@contextmanager
def _translate_errors(title: str) -> Iterator[None]:
    """Convert any exception to `TableError`, since each workbook library has its own exception classes."""
    try:
        yield
    except Exception as error:
        raise TableError(f"Cannot read {title} ({error}). Save the file as .xlsx or as CSV.") from None
