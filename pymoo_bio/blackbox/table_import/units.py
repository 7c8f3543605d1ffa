"""Parsing and comparison of the units in a table's header. Values are never converted between units."""

import re
import unicodedata
from collections.abc import Container, Iterable

from pymoo_bio.blackbox.table_import.sheet import is_empty

UNIT_SUFFIX = re.compile(r"\s*(\([^()]*(\([^()]*\)[^()]*)*\)|\[[^][]*\]|\s/.*)\s*$")
"""Matches the unit after a column's name: in parentheses, in brackets or after a slash."""

FRACTION_UNIT = "fraction"
"""The unit of a workbook's column with a percentage format, whose cells hold 0.41 for 41%."""

_NUMBER_PREFIX = re.compile(r"\s*[-+\u2212.,]?\d(?!/)")  # It does not match a unit such as 1/min.
_PLACEHOLDER_OR_DATA_TYPE = re.compile(
    r"[-\u2013\u2014]?|n/a|(u?int|float)\d*|integer|double|real|number|numeric|str|string|text|bool|boolean",
    re.IGNORECASE,
)
_SYNONYMS_BY_SYMBOL = {
    "c": "\u00b0c degc celsius",
    "f": "\u00b0f degf fahrenheit",
    "k": "kelvin",
    "deg": "\u00b0 degree degrees",
    "h": "hr hrs hour hours",
    "min": "min mins minute minutes",
    "s": "sec secs second seconds",
    "rpm": "rpm",
    "%": "percent pct",
}
_SYMBOLS_BY_SYNONYM = {
    synonym: symbol for symbol, synonyms in _SYNONYMS_BY_SYMBOL.items() for synonym in synonyms.split()
}
_CHARACTER_REPLACEMENTS = str.maketrans(
    {"\u00ba": "\u00b0", "\u02da": "\u00b0", "\u00b5": "u", "\u03bc": "u", "^": None}
)


def can_be_unit(cell: object, allowed_text_values: Container[str] = ()) -> bool:
    """Return whether `cell` is empty, or is text that neither begins with a number nor is in `allowed_text_values`."""
    if is_empty(cell):
        return True
    if not isinstance(cell, str) or _NUMBER_PREFIX.match(cell):
        return False
    return cell.strip().casefold() not in allowed_text_values


def parse_heading_unit(heading: str) -> str:
    """Return the unit at the end of `heading`, or an empty string."""
    match = UNIT_SUFFIX.search(heading) or UNIT_SUFFIX.search(unicodedata.normalize("NFKC", heading))
    return parse_unit(match[1]) if match else ""


def parse_unit(text: str) -> str:
    """Return `text` without its enclosing brackets or leading slash. A placeholder or a data type gives ""."""
    unit = text.strip()
    if unit.startswith("/"):
        unit = unit[1:].strip()
    elif UNIT_SUFFIX.fullmatch(unit):
        unit = unit[1:-1].strip()
    return "" if _PLACEHOLDER_OR_DATA_TYPE.fullmatch(unit) else unit


def join_units(units: Iterable[str]) -> str:
    """Return the distinct units of an array's columns as one string."""
    return ", ".join({_normalize_unit(unit): unit for unit in units if unit}.values())


def is_same_unit(first: str, second: str) -> bool:
    return _normalize_unit(first) == _normalize_unit(second)


def _normalize_unit(unit: str) -> str:
    """Return a canonical spelling of `unit`. Only M keeps its case, which distinguishes mPa from MPa."""
    compact = "".join(unicodedata.normalize("NFKC", unit.translate(_CHARACTER_REPLACEMENTS)).split())
    if symbol := _SYMBOLS_BY_SYNONYM.get(compact.lower()):
        return symbol
    return "M".join(part.lower() for part in compact.split("M"))
