"""Parsing of array outputs, from one cell or from indexed columns such as current[0] and current[1]."""

import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.core.missing_values import to_float_array
from pymoo_bio.core.points import Array

_ELEMENT_HEADING = re.compile(r"(?P<name>.+?)\s*\[(?P<index>\d+)\](?P<unit>\s*\(.*\))?")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_SPACE_BETWEEN_NUMBERS = re.compile(r"\d\s+[-+]?\d")
_REPR_SYNTAX = re.compile(r"np\.float\d+|[(),]")
_BRACKETS_TO_SPACES = str.maketrans("[]", "  ")


class ArrayColumnIndices(NamedTuple):
    """The column indices of an array's elements, and the index of a column for the entire array if there is one too."""

    element_indices: list[int]
    array_index: int | None


class ArrayElementCells(list[Any]):
    """The cells of an array's element columns in one row."""


def find_element_columns(headings: list[str], name: str) -> list[int]:
    """Return the column indices of the elements of the output `name`, ordered by element, or [] if fewer than 2.

    Raise ValueError if the element indices are not consecutive.
    """
    index_pairs = []
    for column_index, heading in enumerate(headings):
        match = _ELEMENT_HEADING.fullmatch(heading)
        if match and match["name"].casefold() == name.casefold():
            index_pairs.append((int(match["index"]), column_index))
    index_pairs.sort()
    for (element_index, column_index), (next_element_index, next_column_index) in pairwise(index_pairs):
        if next_element_index != element_index + 1:
            raise ValueError(
                f"column {headings[next_column_index]!r} follows {headings[column_index]!r}, but element indices must "
                "be consecutive and unique. Give each element exactly one column."
            )
    if len(index_pairs) < 2:
        return []
    return [column_index for _, column_index in index_pairs]


def is_array(cell: object) -> bool:
    return isinstance(cell, list | tuple) or np.ndim(cell) > 0


def flatten_element_cells(cells: Iterable[Any]) -> list[Any]:
    """Return `cells` with each `ArrayElementCells` replaced by its elements."""
    flat_cells: list[Any] = []
    for cell in cells:
        if isinstance(cell, ArrayElementCells):
            flat_cells.extend(cell)
        else:
            flat_cells.append(cell)
    return flat_cells


def parse_array(cell: Any, parse_element: Callable[[Any], float], is_array_expected: bool) -> Array | None:
    """Return the array in `cell`, or None if it holds a scalar. Text needs brackets, unless `is_array_expected`.

    `parse_element` parses one number with the decimal separators of the column.
    """
    if isinstance(cell, ArrayElementCells):
        return np.array([parse_element(element) for element in cell])
    if not isinstance(cell, str):
        return _to_real_array(cell) if is_array(cell) else None
    if not (is_array_expected or cell.lstrip().startswith("[")):
        return None
    if "..." in cell or "\u2026" in cell:
        raise ValueError(
            f"The array {cell!r:.60} contains an ellipsis, which indicates truncated text. Save all elements, as a "
            "list or with one column per element."
        )
    text = cell.translate(_BRACKETS_TO_SPACES)
    if ";" in text:
        return np.array([parse_element(element) for element in text.strip().strip(";").split(";")])
    if _DECIMAL_COMMA.search(text) and _SPACE_BETWEEN_NUMBERS.search(text):
        return np.array([parse_element(element) for element in text.split()])
    return _to_real_array(_REPR_SYNTAX.sub(" ", text).replace("None", "nan").split())


def _to_real_array(values: Any) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return to_float_array(values)
    except TypeError, ValueError:
        raise ValueError(f"{values!r:.60} is not an array of real numbers.") from None
