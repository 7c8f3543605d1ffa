"""Parsing of numbers with a decimal point or a decimal comma, and the precision that their digits imply."""

import math
import re
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

DecimalSeparators = dict[str, str | None]
"""Maps the separator in an ambiguous number, such as 1,234 or 1.234, to the decimal separator to parse it with.

The value is None if the table does not determine it.
"""

ColumnBounds = tuple[float, float] | None
"""The (lower, upper) bounds of a column's variable, or None for an output."""

_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_SEPARATORS = (".", ",")
_OPPOSITE_SEPARATOR = {".": ",", ",": "."}
_FRACTIONAL_DIGITS = re.compile(r"[.,](\d+)\s*$")
_THREE_DIGIT_INTEGER = re.compile(r"\s*[+-]?[1-9]\d\d\s*")

_IMPLAUSIBILITY_FACTOR = 10
"""A candidate value is ruled out if its magnitude is below that of both bounds by more than this factor."""


class NumericColumn(NamedTuple):
    """The scalar `cells` of a column, and the `bounds` of its variable."""

    cells: Sequence[object]
    bounds: ColumnBounds


def _compile_number_pattern(decimal_separator: str) -> re.Pattern[str]:
    decimal = re.escape(decimal_separator)
    thousands = re.escape(_OPPOSITE_SEPARATOR[decimal_separator])
    integer_part = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+)"
    mantissa = rf"(?:{integer_part}(?:{decimal}\d*)?|{decimal}\d+)"
    return re.compile(rf"[+-]?{mantissa}(?:e[+-]?\d+)?|[+-]?inf(?:inity)?", re.ASCII)


_NUMBER_PATTERNS = {separator: _compile_number_pattern(separator) for separator in _SEPARATORS}


def parse_candidate_values(text: str) -> dict[str, float]:
    """Return the value of `text` for each decimal separator with which it is a valid number."""
    text = _THOUSANDS_SPACE.sub("", text.strip().lower().replace("\u2212", "-"))
    separators = [separator for separator, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)]
    if "e" in text and len(separators) > 1:  # Scientific notation has no thousands separators.
        separators = [separator for separator in separators if _OPPOSITE_SEPARATOR[separator] not in text]
    return {
        separator: float(text.replace(_OPPOSITE_SEPARATOR[separator], "").replace(separator, "."))
        for separator in separators
    }


def parse_number_text(text: str, decimal_separators: DecimalSeparators) -> float:
    """Return the value of `text`. Raise ValueError if it is not a number, or is ambiguous."""
    values = parse_candidate_values(text)
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    if not values:
        raise ValueError(f"{text!r:.60} is not a number. Write a number without a unit.")
    separator = "," if "," in text else "."
    decimal_separator = decimal_separators[separator]
    if decimal_separator is None:
        decimal_value = values[separator]
        thousands_value = values[_OPPOSITE_SEPARATOR[separator]]
        raise ValueError(
            f"{text!r} could be {decimal_value:g} or {thousands_value:g}, because {separator!r} may be a decimal or a "
            f"thousands separator. Write {text.strip()}0 or {thousands_value:g}."
        )
    return values[decimal_separator]


def compute_last_nonzero_digit_unit(value: float) -> float:
    """Return the unit of the last nonzero digit of `value`, such as 10 for 80. For 0, return infinity."""
    if not value:
        return math.inf
    exponent = Decimal(f"{value:.15g}").normalize().as_tuple().exponent
    return 10.0 ** int(exponent)


def compute_last_digit_unit(value: float, text: str = "") -> float:
    """Return the unit of the last written digit of `value`: 1 for 80, and 0.01 if its `text` is "0.80"."""
    fractional_digits = _FRACTIONAL_DIGITS.search(text)
    text_unit = 10.0 ** -len(fractional_digits[1]) if fractional_digits else 1.0
    return min(compute_last_nonzero_digit_unit(value), text_unit)


def is_rounded_copy(value: float, original: float, min_digits: int) -> bool:
    """Return whether `value` equals `original` in all its significant digits. `min_digits` to 15 are compared."""
    if not (math.isfinite(value) and math.isfinite(original) and value and original):
        return value == original or (math.isnan(value) and math.isnan(original))
    decimal_value = Decimal(f"{value:.{sys.float_info.dig}g}").normalize()
    digit_count = max(len(decimal_value.as_tuple().digits), min_digits)
    last_digit_unit = Decimal(1).scaleb(decimal_value.adjusted() + 1 - digit_count)
    return abs(Decimal(str(value)) - Decimal(str(original))) < last_digit_unit


def infer_decimal_separators(columns: Sequence[NumericColumn], delimiter: str) -> list[DecimalSeparators]:
    """Return the decimal separators of each of the `columns` of one table.

    A character is a thousands separator only if the same column uses the other one as its decimal separator, or if the
    bounds of a variable imply it.
    """
    column_evidence = [_SeparatorEvidence(column, delimiter) for column in columns]
    table_separators = set().union(*(evidence.separators for evidence in column_evidence))
    is_implied_by_bounds = len(table_separators) == 1 and any(
        evidence.from_bounds and not evidence.from_syntax for evidence in column_evidence
    )
    result: list[DecimalSeparators] = []
    for evidence in column_evidence:
        separators = evidence.separators
        if not separators and is_implied_by_bounds and evidence.may_have_thousands:
            separators = table_separators
        if len(separators) == 1:
            (separator,) = separators
            result.append(dict.fromkeys(_SEPARATORS, separator))
        elif separators:
            result.append(dict.fromkeys(_SEPARATORS))
        else:
            result.append(_choose_default_separators(table_separators, delimiter, evidence.may_have_thousands))
    return result


def _choose_default_separators(
    table_separators: set[str], delimiter: str, may_have_thousands: bool
) -> DecimalSeparators:
    """Return the separators of a column without evidence, from those of the other columns and from the `delimiter`."""
    if delimiter in ("\t", "|") and may_have_thousands:
        default_separator = None  # These delimiters do not indicate a locale.
    elif delimiter == ";":
        default_separator = ","
    else:
        default_separator = "."
    decimal_separators: DecimalSeparators = {}
    for separator in _SEPARATORS:
        is_valid_default = separator == default_separator and _OPPOSITE_SEPARATOR[separator] not in table_separators
        is_decimal = table_separators == {separator} or is_valid_default
        decimal_separators[separator] = separator if is_decimal else None
    return decimal_separators


class _SeparatorEvidence:
    """The evidence in one column for its decimal separator.

    Attributes
    ----------
    from_syntax : set of str
        The separators without which some cell is not a valid number.
    from_bounds : set of str
        The separators with which a number such as 1.500 is within the bounds, while 1.5 is far below them.
    may_have_thousands : bool
        Whether values of 1000 or more are plausible in the column.
    """

    def __init__(self, column: NumericColumn, delimiter: str) -> None:
        self.from_syntax: set[str] = set()
        self.from_bounds: set[str] = set()
        texts = [cell for cell in column.cells if isinstance(cell, str)]
        self.may_have_thousands = column.bounds is None and any(map(_THREE_DIGIT_INTEGER.fullmatch, texts))
        for text in texts:
            if "." not in text and "," not in text:
                continue
            values = parse_candidate_values(text)
            if len(values) == 1:
                self.from_syntax.update(values)
            elif len(values) == 2 and column.bounds:
                self._record_ambiguous_number(values, column.bounds, delimiter)

    @property
    def separators(self) -> set[str]:
        """The separators with the strongest evidence."""
        return self.from_syntax or self.from_bounds

    def _record_ambiguous_number(self, values: dict[str, float], bounds: tuple[float, float], delimiter: str) -> None:
        """Compare the two candidate `values` of a number, such as 1.5 and 1500, with the `bounds`."""
        lower, upper = bounds
        (_, decimal_value), (separator, thousands_value) = sorted(values.items(), key=lambda item: abs(item[1]))
        if not lower <= thousands_value <= upper:
            return
        self.may_have_thousands = True
        # In a comma-separated file, a workbook or an in-memory table, 1.125 is more likely too low than meant as 1125.
        is_plausible_locale = separator == "." or delimiter not in (",", "")
        is_far_below = lower * upper > 0 and _IMPLAUSIBILITY_FACTOR * abs(decimal_value) < min(abs(lower), abs(upper))
        if is_plausible_locale and is_far_below:
            self.from_bounds.add(separator)
