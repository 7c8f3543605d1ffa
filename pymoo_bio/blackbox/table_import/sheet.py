"""The grid of cells that is read from a text file, a workbook or an in-memory table, and the limits on its size."""

import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from pymoo_bio.core.missing_values import is_missing
from pymoo_bio.exceptions import TableError

MAX_ROWS = 100_000
MAX_BYTES = 20 * 2**20
_MAX_HEADER_CANDIDATES = 50


class SheetRow(NamedTuple):
    """The `cells` of a row, and its `number` as a spreadsheet shows it, counting from 1."""

    number: int
    cells: list[Any]


class Sheet(NamedTuple):
    """A grid of cells that is read row by row. `title` identifies it in messages.

    Each call of `iter_rows(max_columns)` starts at the first row, and may omit the cells after `max_columns`. Only a
    text file has a `delimiter`, and only an in-memory table has a `row_count`.
    """

    title: str
    iter_rows: Callable[[int | None], Iterator[SheetRow]]
    delimiter: str = ""
    is_hidden: bool = False
    row_count: int | None = None

    def read_header_candidates(self) -> list[SheetRow]:
        """Return the first non-empty rows, one of which must be the header."""
        non_empty_rows = (row for row in self.iter_rows(None) if not all(map(is_empty, row.cells)))
        return list(islice(non_empty_rows, _MAX_HEADER_CANDIDATES))


class PercentageCell(float):
    """A number that a workbook formats as a percentage. Its value is 0.41 for 41%."""


class UncalculatedFormula:
    """A formula for which a workbook stores no result."""

    def __repr__(self) -> str:
        return "a formula"


class RowParseError(TableError):
    """The error for a line of a text file that cannot be split into cells.

    A text file is split with every candidate delimiter. So the error is yielded as the only cell of its row, and is
    raised only if that delimiter is selected.
    """


def is_empty(cell: object) -> bool:
    """Return whether `cell` is blank text or a missing value."""
    return not cell.strip() if isinstance(cell, str) else is_missing(cell)


def normalize_text(value: object) -> str:
    """Return `value` as text for comparisons that ignore letter case, spacing, Unicode form and byte order marks."""
    text = unicodedata.normalize("NFKC", str(value)).replace("\ufeff", "")
    return " ".join(text.casefold().split())


def create_size_error(title: str, exceeded_limit: str) -> TableError:
    return TableError(
        f"{title} has more than {exceeded_limit}. Split the data into smaller tables, each within the limit of "
        f"{MAX_ROWS:,} rows and {MAX_BYTES >> 20} MB."
    )
