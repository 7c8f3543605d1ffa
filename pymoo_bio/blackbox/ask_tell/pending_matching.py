"""Matching of suggested designs to the rows of a table, whose values may be rounded or deviate slightly.

A tolerance is a fraction of a variable's scale. The scale is the range of a linear variable, and `_LOG_SCALE_FACTOR`
times the suggested value of a logarithmic one.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymoo_bio.blackbox.storage.schema import StoredPoint, compute_rounded_key
from pymoo_bio.blackbox.table_import.number_parsing import compute_last_nonzero_digit_unit
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.categorical_labels import is_number
from pymoo_bio.core.space.variable_types import QuantizedType

_MIN_TOLERANCE = 0.005
"""The tolerance within which a value matches, regardless of its number of digits."""

_MIN_RESULT_TOLERANCE = 0.05
"""The same for rows with results, which have the values that were actually used."""

_MAX_TRUNCATION_TOLERANCE = 0.1
"""The largest tolerance for a value whose decimals were rounded or truncated."""

_MAX_ROUND_NUMBER_TOLERANCE = 0.025
"""The largest tolerance for rounding to tens, hundreds and so on. It is smaller, as a round number is often exact."""

_LOG_SCALE_FACTOR = 3.0

_LOG_COORDINATE_UNIT = 3.6
"""A constant c with -log(1 - _LOG_SCALE_FACTOR * t) < c * t for every tolerance t."""

_ROW_CHUNK_SIZE = 1000
_MAX_DESIGNS_PER_ROW = 10


class _CandidatePair(NamedTuple):
    """A design and a row that may match. Pairs sort by `distance`."""

    distance: float
    design_index: int
    row_index: int


class _EncodedPoints(NamedTuple):
    """For each point, a code for the labels that must match exactly, and the values that may deviate."""

    group_codes: list[int]
    values: Array


def match_designs_to_rows(
    variable_types: Sequence[VariableType],
    designs: dict[int, StoredPoint],
    rows: Sequence[StoredPoint],
    has_results: bool,
) -> dict[int, int]:
    """Map the number of each matched design to the index of its row. Equal points are paired first, then the closest.

    If the table `has_results` in these `rows`, their values may deviate by more than a rounding error.
    """
    if not designs:
        return {}
    # Replicates are paired as groups, so that surplus replicates of one design never match a neighbouring design.
    design_numbers_by_key: dict[str, list[int]] = {}
    for number, design in designs.items():
        design_numbers_by_key.setdefault(compute_rounded_key(design), []).append(number)
    row_indices_by_key: dict[str, list[int]] = {}
    for index, point in enumerate(rows):
        row_indices_by_key.setdefault(compute_rounded_key(point), []).append(index)

    matches: dict[int, int] = {}
    design_groups = []
    for key, design_numbers in design_numbers_by_key.items():
        row_indices = row_indices_by_key.get(key, [])
        matches.update(zip(design_numbers, row_indices))
        if len(design_numbers) > len(row_indices):
            design_groups.append(design_numbers[len(row_indices) :])
    row_groups = [indices for key, indices in row_indices_by_key.items() if key not in design_numbers_by_key]

    design_points = [designs[group[0]] for group in design_groups]
    row_points = [_snap_to_steps(variable_types, rows[group[0]]) for group in row_groups]
    for pair in sorted(_iter_candidate_pairs(variable_types, design_points, row_points, has_results)):
        design_numbers = design_groups[pair.design_index]
        row_indices = row_groups[pair.row_index]
        if design_numbers and row_indices:
            matches.update(zip(design_numbers, row_indices))
            design_groups[pair.design_index] = design_numbers[len(row_indices) :]
            row_groups[pair.row_index] = []
    return dict(sorted(matches.items()))


def _snap_to_steps(variable_types: Sequence[VariableType], point: StoredPoint) -> StoredPoint:
    """Return `point` with each number that is between two steps replaced by the nearest step."""
    snapped_point = []
    for variable_type, label in zip(variable_types, point):
        has_steps = variable_type.is_integer and not variable_type.labels
        snapped_point.append(variable_type.to_label(None, label) if has_steps and isinstance(label, float) else label)
    return snapped_point


def _iter_candidate_pairs(
    variable_types: Sequence[VariableType], designs: list[StoredPoint], rows: list[StoredPoint], has_results: bool
) -> Iterator[_CandidatePair]:
    """Yield the pairs in which the row is within the tolerance of the design, but only the closest ones for each row.

    A k-d tree finds the designs near each row, so that the time is not proportional to len(designs) * len(rows).
    """
    if not (designs and rows):
        return
    can_deviate = np.array([_can_deviate(variable_type, has_results) for variable_type in variable_types])
    if not can_deviate.any():
        yield from _iter_equal_pairs(designs, rows)
        return
    min_tolerance = _MIN_RESULT_TOLERANCE if has_results else _MIN_TOLERANCE
    scales = _RoundingScales(list(compress(variable_types, can_deviate)))
    group_codes, values = _encode_points([*designs, *rows], can_deviate)
    design_values = values[: len(designs)]
    row_values = values[len(designs) :]
    with np.errstate(all="ignore"):
        coordinates = np.column_stack([group_codes, scales.to_coordinates(values)])
        digit_units = np.vectorize(compute_last_nonzero_digit_unit, otypes=[float])(row_values)
        max_tolerances = _compute_tolerances(digit_units, scales.compute_min_scales(row_values), min_tolerance)
        radii = max_tolerances.max(axis=1) * (1 + 1e-9)
    tree = KDTree(coordinates[: len(designs)])
    row_coordinates = coordinates[len(designs) :]
    for start in range(0, len(rows), _ROW_CHUNK_SIZE):
        chunk = slice(start, start + _ROW_CHUNK_SIZE)
        neighbour_lists = tree.query_ball_point(row_coordinates[chunk], radii[chunk], p=np.inf)
        neighbour_counts = [len(neighbours) for neighbours in neighbour_lists]
        row_indices = start + np.repeat(np.arange(len(neighbour_lists)), neighbour_counts)
        design_indices = np.fromiter(chain.from_iterable(neighbour_lists), int)
        with np.errstate(all="ignore"):
            distances = _compute_distances(
                design_values[design_indices], row_values[row_indices], digit_units[row_indices], scales, min_tolerance
            )
        order = np.lexsort((distances, row_indices))
        ranks_within_row = np.arange(len(order)) - np.searchsorted(row_indices, row_indices[order])
        selected = order[(ranks_within_row < _MAX_DESIGNS_PER_ROW) & np.isfinite(distances[order])]
        yield from map(
            _CandidatePair,
            distances[selected].tolist(),
            design_indices[selected].tolist(),
            row_indices[selected].tolist(),
        )


def _iter_equal_pairs(designs: list[StoredPoint], rows: list[StoredPoint]) -> Iterator[_CandidatePair]:
    design_indices_by_key = {compute_rounded_key(design): index for index, design in enumerate(designs)}
    for row_index, key in enumerate(map(compute_rounded_key, rows)):
        if key in design_indices_by_key:
            yield _CandidatePair(0.0, design_indices_by_key[key], row_index)


def _can_deviate(variable_type: VariableType, has_results: bool) -> bool:
    """Return whether a variable's value in a row may differ from the suggested one. A count or an option may not."""
    if variable_type.is_logarithmic:
        return True
    is_measured = not variable_type.is_integer or (has_results and isinstance(variable_type, QuantizedType))
    return is_measured and bool(np.ptp(variable_type.value_range or [0]) > 0)


class _RoundingScales:
    """The scales of the variables whose values may deviate. All arrays have one column per such variable."""

    def __init__(self, variable_types: list[VariableType]) -> None:
        self._is_logarithmic = np.array([variable_type.is_logarithmic for variable_type in variable_types])
        self._ranges = np.array([np.ptp(variable_type.value_range or [0]) for variable_type in variable_types])

    def compute_scales(self, design_values: Array) -> Array:
        return np.where(self._is_logarithmic, _LOG_SCALE_FACTOR * np.abs(design_values), self._ranges)

    def compute_min_scales(self, row_values: Array) -> Array:
        """Return a lower bound on the scales of any design that rounds to `row_values`."""
        return self.compute_scales(row_values / (1 + _LOG_SCALE_FACTOR * _MAX_TRUNCATION_TOLERANCE))

    def to_coordinates(self, values: Array) -> Array:
        """Return coordinates in which a deviation by a fraction of the scale moves a point by at most that fraction."""
        log_coordinates = np.log(np.maximum(values, 1e-300)) / _LOG_COORDINATE_UNIT
        coordinates = np.where(self._is_logarithmic, log_coordinates, values / self._ranges)
        return np.nan_to_num(coordinates).clip(-1e100, 1e100)


def _encode_points(points: list[StoredPoint], can_deviate: Array) -> _EncodedPoints:
    codes_by_key: dict[str, int] = {}
    group_codes = []
    values = []
    for point in points:
        exact_labels = [
            0 if is_inexact and is_number(label) else label for label, is_inexact in zip(point, can_deviate)
        ]
        group_codes.append(codes_by_key.setdefault(compute_rounded_key(exact_labels), len(codes_by_key)))
        # The group code covers a non-numeric label, such as None for an inactive variable, so 1.0 is a placeholder.
        values.append([label if is_number(label) else 1.0 for label in compress(point, can_deviate)])
    return _EncodedPoints(group_codes, np.array(values, float))


def _compute_tolerances(digit_units: Array, scales: Array, min_tolerance: float) -> Array:
    """Return the tolerances of values whose last nonzero digits have `digit_units`, as fractions of `scales`."""
    truncation_tolerances = np.minimum(np.minimum(digit_units, 1.0) / scales, _MAX_TRUNCATION_TOLERANCE) * (1 - 1e-12)
    round_number_tolerances = np.minimum(digit_units / 2 / scales, _MAX_ROUND_NUMBER_TOLERANCE)
    return np.fmax(np.fmax(truncation_tolerances, round_number_tolerances), min_tolerance)


def _compute_distances(
    design_values: Array, row_values: Array, digit_units: Array, rounding_scales: _RoundingScales, min_tolerance: float
) -> Array:
    """Return the mean relative deviation of each pair, or infinity if a deviation exceeds its tolerance.

    A pair that rounding alone does not explain gets a penalty of 1, so that it sorts after those that it explains.
    """
    scales = rounding_scales.compute_scales(design_values)
    deviations = np.where(design_values == row_values, 0.0, np.abs(design_values - row_values) / scales)
    is_rounding_error = (deviations <= _compute_tolerances(digit_units, scales, _MIN_TOLERANCE)).all(axis=1)
    is_within_tolerance = (deviations <= _compute_tolerances(digit_units, scales, min_tolerance)).all(axis=1)
    penalties = np.where(is_rounding_error, 0.0, 1.0)
    return np.where(is_within_tolerance, deviations.mean(axis=1) + penalties, np.inf)
