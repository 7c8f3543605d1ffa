"""HTML and CSV output in which a user's text is never interpreted as markup or as a formula.

A page is a single file, without scripts or network requests.
"""

import math
import re
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup, escape

if TYPE_CHECKING:
    import pandas as pd

_MAX_UNBROKEN_LENGTH = 24  # characters that fit into one line on a phone
_WORD_BOUNDARY = re.compile(r"(?<=[_/(,+])(?=[^\W\d_])")  # between a separator and a letter
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n")


def create_template_environment(package: str) -> jinja2.Environment:
    """Create the Jinja environment for the templates of `package`, which may extend or import the shared templates."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name, "templates") for name in (package, __package__)])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["insert_word_breaks"] = _insert_word_breaks
    return environment


def write_csv(table: pd.DataFrame, path: Path) -> None:
    path.write_text(format_csv(table), encoding="utf-8", errors="backslashreplace", newline="")


def format_csv(table: pd.DataFrame) -> str:
    """Return `table` as CSV text with LF line endings, and with escaped spreadsheet formulas."""
    header = [_escape_formula(str(column)) for column in table.columns]
    # The CSV writer quotes a cell that contains a carriage return only if that is part of the line terminator. So the
    # table is written with CRLF, which is then replaced outside the quotes.
    csv_text = table.map(_escape_formula).to_csv(header=header, index=False, lineterminator="\r\n")
    segments = csv_text.split('"')
    segments[::2] = [unquoted_segment.replace("\r\n", "\n") for unquoted_segment in segments[::2]]
    return '"'.join(segments)


def _insert_word_breaks(name: object) -> Markup:
    """Return `name` as escaped HTML. A long name gets a line break opportunity (`<wbr>`) between its words."""
    text = str(name)
    if len(text) <= _MAX_UNBROKEN_LENGTH:
        return escape(name)
    words = _WORD_BOUNDARY.split(text)
    return Markup("<wbr>").join(map(escape, words))


def _escape_formula(cell: Any) -> Any:
    """Prefix an apostrophe to a `cell` that a spreadsheet would evaluate as a formula."""
    if isinstance(cell, Number):
        return cell
    text = str(cell)
    if text.startswith(_FORMULA_PREFIXES) and not _is_finite_number(text):
        return f"'{text}"
    return cell


def _is_finite_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
