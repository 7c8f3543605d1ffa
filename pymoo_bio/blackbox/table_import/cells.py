"""Parsing of one cell as a number, as the label of a variable, or as an extra value.

An invalid cell raises ValueError. The caller converts it to a `TableError` that names the row and the column.
"""

import math
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pymoo_bio.blackbox.table_import.number_parsing import (
    DecimalSeparators,
    compute_last_digit_unit,
    parse_candidate_values,
    parse_number_text,
)
from pymoo_bio.blackbox.table_import.sheet import UncalculatedFormula, is_empty, normalize_text
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.categorical_labels import Label, OutOfDomainError, is_number, to_option_label
from pymoo_bio.core.space.variable_types import BinaryType, OrdinalType, QuantizedType

BOOLEAN_WORDS = {
    **dict.fromkeys(["true", "yes", "y", "x", "1", "1.0", "wahr", "vrai", "verdadero", "vero"], True),
    **dict.fromkeys(["false", "no", "n", "0", "0.0", "falsch", "faux", "falso"], False),
}
"""The Boolean value of each normalized text that denotes one."""

FLOAT_RELATIVE_ERROR = 1e-7
"""The relative error of a number that has been stored in a spreadsheet or in single precision."""

_MAX_ROUNDING_FRACTION = 0.01
"""The largest rounding error of a bound or an option, as a fraction of the range or of the value itself."""

_MAX_EXACT_FLOAT_INTEGER = 2**53
_UNCALCULATED_FORMULA_MESSAGE = (
    "The formula was never calculated. Recalculate and save the workbook, or replace the formula with its value."
)


def parse_number(cell: Any, decimal_separators: DecimalSeparators) -> float:
    if isinstance(cell, str):
        return parse_number_text(cell, decimal_separators)
    if isinstance(cell, UncalculatedFormula):
        raise ValueError(_UNCALCULATED_FORMULA_MESSAGE)
    if not isinstance(cell, Real | Decimal | np.bool_):
        raise ValueError(
            f"{cell!r:.60} is not a number. If a spreadsheet converted a number to a date, format the cell as a number."
        )
    if isinstance(cell, np.float32):
        return float(str(cell))  # The shortest decimal form gives 0.1, where float() gives 0.10000000149.
    return float(cell)


def parse_variable_number(cell: Any, variable_type: VariableType, decimal_separators: DecimalSeparators) -> float:
    """Return the number in `cell`. Ambiguous text is accepted if exactly one of its values is within the bounds."""
    try:
        return parse_number(cell, decimal_separators)
    except ValueError:
        if not isinstance(cell, str):
            raise
        lower, upper = variable_type.value_range or (-math.inf, math.inf)
        values_in_bounds = {value for value in parse_candidate_values(cell).values() if lower <= value <= upper}
        if len(values_in_bounds) != 1:
            raise
        return values_in_bounds.pop()


def parse_label(cell: Any, variable_type: VariableType, decimal_separators: DecimalSeparators) -> Label:
    """Return the value of a variable in `cell`, as the label that a journal stores.

    A rounded bound, step or option is restored to its exact value. Any other number that is between two steps or out of
    bounds is returned unchanged.
    """
    if isinstance(cell, UncalculatedFormula):
        raise ValueError(_UNCALCULATED_FORMULA_MESSAGE)
    if isinstance(variable_type, OrdinalType):
        return _parse_option(cell, variable_type, decimal_separators)
    if is_empty(cell):
        raise ValueError("The cell is empty. Enter the variable's value, even if it is 0.")
    if isinstance(variable_type, BinaryType):
        return _parse_boolean(cell)
    value = parse_variable_number(cell, variable_type, decimal_separators)
    if not math.isfinite(value):
        raise ValueError(f"{cell!r:.60} is not finite. Enter the variable's value.")
    if isinstance(variable_type, QuantizedType):
        nearest_step = variable_type.to_label(None, value)
        exact_values = _find_exact_values(cell, value, [nearest_step], variable_type.options.step)
    elif variable_type.is_integer:
        exact_values = _find_exact_values(cell, value, [round(value)], 0.0)
    else:
        return _restore_rounded_bound(cell, value, variable_type)
    return exact_values[0] if exact_values else value


def parse_extra(cell: Any, has_typed_cells: bool) -> Any:
    """Return the value to store for a cell of an extra column. The cells of a text file are not typed."""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if not isinstance(cell, str):
        return cell
    return cell.strip() if has_typed_cells else parse_text_cell(cell)


def parse_text_cell(cell: str) -> int | float | str:
    """Return the number that `cell` spells if a float holds it exactly as written, and otherwise the text."""
    text = cell.strip()
    for number_type in (int, float):
        with suppress(ValueError):
            number = number_type(text)
            if str(number) == text and (number_type is float or abs(number) <= _MAX_EXACT_FLOAT_INTEGER):
                return number
    return text


def normalize_key(cell: Any) -> str:
    """Return a string that is equal for all representations of one key, such as 17, 17.0 and "17"."""
    value = parse_extra(cell, has_typed_cells=False)
    if is_number(value) and math.isfinite(value) and value == int(value):
        return str(int(value))
    return normalize_text(value)


def _parse_boolean(cell: Any) -> bool:
    text = normalize_text(cell)
    if text not in BOOLEAN_WORDS:
        raise ValueError(f'{cell!r:.60} is not a Boolean value. Write a value such as "true" or "false".')
    return BOOLEAN_WORDS[text]


def _restore_rounded_bound(cell: Any, value: float, variable_type: VariableType) -> float:
    """Return the nearest bound if `value` exceeds it only by a rounding error, and otherwise `value`."""
    lower, upper = variable_type.value_range or (value, value)
    bound = min(max(value, lower), upper)
    if bound == value:
        return value
    scale = bound if variable_type.is_logarithmic else upper - lower
    max_distance = _MAX_ROUNDING_FRACTION * scale
    distance = abs(value - bound)
    is_float_error = distance <= min(FLOAT_RELATIVE_ERROR * abs(bound), max_distance)
    if is_float_error or distance < min(_compute_max_rounding_error(cell, value), max_distance):
        return bound
    return value


def _compute_max_rounding_error(cell: Any, value: float) -> float:
    """Return half a unit of the last digit of `value`. A value of 0 is exact, like the dose of a control experiment."""
    if not value:
        return 0.0
    text = cell if isinstance(cell, str) else ""
    return compute_last_digit_unit(value, text) / 2


def _find_exact_values(cell: Any, value: float, candidates: list[Any], spacing: float) -> list[Any]:
    """Return the candidate that equals `value` up to floating-point error, or else all candidates that round to it.

    The rounding error must be less than half of `spacing`.
    """
    if not math.isfinite(value):
        return []
    max_rounding_error = _compute_max_rounding_error(cell, value)
    tolerance = min(max_rounding_error * (1 + FLOAT_RELATIVE_ERROR), spacing / 2 * (1 - FLOAT_RELATIVE_ERROR))
    nearest = min(candidates, key=lambda candidate: abs(candidate - value), default=math.inf)
    if abs(nearest - value) <= FLOAT_RELATIVE_ERROR * abs(value) + 1e-12 * spacing:
        return [nearest]
    return [candidate for candidate in candidates if abs(candidate - value) < tolerance]


def _parse_option(cell: Any, variable_type: OrdinalType, decimal_separators: DecimalSeparators) -> Label:
    """Return the label of the option in `cell`. An exact match has priority over a normalized or a rounded one."""
    labels = variable_type.labels
    matches: list[Label]
    if is_empty(cell):
        matches = [label for label in labels if label is None or label == ""]
    elif isinstance(cell, str):
        matches = _match_text_to_labels(cell, variable_type)
    else:
        with suppress(OutOfDomainError):
            return variable_type.to_label(None, cell)
        text = normalize_text(to_option_label(cell))
        matches = [label for label in labels if isinstance(label, str) and normalize_text(label) == text]
    if len(matches) == 1:
        return matches[0]
    is_numeric = is_number(cell) or (isinstance(cell, str) and bool(parse_candidate_values(cell)))
    if is_numeric and not matches:
        return _parse_numeric_option(cell, variable_type, decimal_separators)
    subject = "An empty cell" if is_empty(cell) else repr(cell)[:60]
    predicate = "matches several of" if matches else "is not among"
    raise ValueError(f"{subject} {predicate} the options {labels!r:.300}. Write exactly one of them.")


def _match_text_to_labels(text: str, variable_type: OrdinalType) -> list[Label]:
    """Return the labels that match `text` by the strictest comparison that has a match."""
    labels = variable_type.labels
    matches: list[Label] = [label for label in labels if label == text]
    if matches:
        return matches
    if matches := [label for label in labels if str(label) == text.strip()]:
        return matches
    normalized_text = normalize_text(text)
    unescaped_text = normalized_text.removeprefix("'")  # An apostrophe escapes text that looks like a formula.
    if matches := [label for label in labels if normalize_text(label) == unescaped_text]:
        return matches
    if normalized_text in BOOLEAN_WORDS:
        return [label for label in labels if label is BOOLEAN_WORDS[normalized_text]]
    return []


def _parse_numeric_option(cell: Any, variable_type: OrdinalType, decimal_separators: DecimalSeparators) -> Label:
    """Return the label of the only option whose numeric value equals, or rounds to, the number in `cell`."""
    labels = variable_type.labels
    labels_by_value: dict[float, Label] = {label: label for label in labels if is_number(label)}
    if not labels_by_value:
        # A spreadsheet converts the text "007" to the number 7.
        for label in labels:
            label_values = parse_candidate_values(label) if isinstance(label, str) else {}
            if "." in label_values:
                labels_by_value[label_values["."]] = label
    value = parse_variable_number(cell, variable_type, decimal_separators)
    exact_values = _find_exact_values(cell, value, list(labels_by_value), 2 * _MAX_ROUNDING_FRACTION * abs(value))
    if len(exact_values) > 1:
        raise ValueError(
            f"{value:.12g} matches several options after rounding: "
            f"{[labels_by_value[exact_value] for exact_value in exact_values]!r:.300}. Write the exact value of one."
        )
    if not exact_values:
        raise ValueError(
            f"{value:.12g} is not among the options {labels!r:.300}. Correct the cell, or add the value to the "
            "variable's options."
        )
    return labels_by_value[exact_values[0]]
