"""Reading of CSV and Excel files, with detection of the file format and of the text encoding."""

import csv
import io
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import chardet

from pymoo_bio.blackbox.table_import.excel import read_workbook
from pymoo_bio.blackbox.table_import.number_parsing import parse_candidate_values
from pymoo_bio.blackbox.table_import.sheet import MAX_BYTES, RowParseError, Sheet, SheetRow, create_size_error
from pymoo_bio.exceptions import TableError

_DELIMITERS = ",;\t|"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # ZIP (.xlsx, .ods) and OLE2 (.xls)
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")

_END_SENTINEL = "\ufffe"
"""A Unicode noncharacter that is appended as the last line. It ends up in a cell only after an unclosed quote."""


def read_sheets(path: Path) -> list[Sheet]:
    """Return the sheets of a workbook, or for a text file one sheet per candidate delimiter."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path} ({error.strerror}). Pass the path of a CSV or Excel file.") from None
    title = path.name
    if len(content) > MAX_BYTES:
        raise create_size_error(title, f"{MAX_BYTES >> 20} MB")
    if content.startswith(_WORKBOOK_SIGNATURES):
        return read_workbook(title, content)
    text = _decode_text(title, content)
    return [Sheet(title, partial(_iter_csv_rows, title, text, delimiter), delimiter) for delimiter in _DELIMITERS]


def _decode_text(title: str, content: bytes) -> str:
    """Decode a text file, and strip its DOS end-of-file character and its null padding."""
    unpadded_size = len(content.rstrip(b"\0")) or 1
    # With one legacy code page among the candidates, the result does not depend on language statistics.
    encoding = chardet.detect(content, max_bytes=unpadded_size, include_encodings=_ENCODINGS)["encoding"]
    try:
        return content.decode(str(encoding)).rstrip("\x1a\0")
    except LookupError, UnicodeDecodeError:  # The encoding is None for binary data.
        raise TableError(
            f"{title} is neither a workbook nor text in UTF-8, UTF-16, UTF-32 or Windows-1252. Save it as CSV (UTF-8)."
        ) from None


def _iter_csv_rows(title: str, text: str, delimiter: str, _max_columns: int | None) -> Iterator[SheetRow]:
    """Yield the rows of `text`. After a CSV error, such as an unclosed quote, the last row is a `RowParseError`."""
    lines = chain(io.StringIO(text, newline=""), [_END_SENTINEL])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first_line = text.lstrip().partition("\n")[0]
    has_space_after_delimiter = f"{delimiter} " in first_line
    row_number = 0
    parsed_line_count = 0
    try:
        for row_number, cells in enumerate(reader, 1):
            is_multiline = reader.line_num > parsed_line_count + 1
            if is_multiline and (
                cells[-1].endswith(_END_SENTINEL) or _has_embedded_row(cells, delimiter, has_space_after_delimiter)
            ):
                raise csv.Error("a quotation mark is not closed")
            parsed_line_count = reader.line_num
            if cells != [_END_SENTINEL]:
                yield SheetRow(row_number, cells)
    except csv.Error as error:
        message = f"{title}, line {parsed_line_count + 1}: {error}. Correct the line, or export the file as CSV again."
        yield SheetRow(row_number + 1, [RowParseError(message)])


def _has_embedded_row(cells: list[str], delimiter: str, has_space_after_delimiter: bool) -> bool:
    """Return whether a multiline cell contains another row, as it does after a stray quotation mark.

    A continuation line counts as a row if it has numbers in at least half of the columns in which `cells` has them.
    A line with a space after every delimiter is prose, unless the file itself `has_space_after_delimiter`.
    """
    numeric_indices = [index for index, cell in enumerate(cells) if parse_candidate_values(cell)]
    if not numeric_indices:
        return False
    min_field_count = max(len(cells) - 1, 2)
    continuation_lines = (line for cell in cells for line in cell.splitlines()[1:])
    for line in continuation_lines:
        fields = line.split(delimiter)
        is_prose = not has_space_after_delimiter and all(field.startswith(" ") for field in fields[1:])
        if is_prose or len(fields) < min_field_count:
            continue
        numeric_count = sum(
            1 for index in numeric_indices if index < len(fields) and parse_candidate_values(fields[index])
        )
        if 2 * numeric_count >= len(numeric_indices):
            return True
    return False
