"""Classification of a function as noisy or deterministic, by comparing every output of exactly repeated designs."""

import zlib
from collections.abc import Hashable, Iterable, Sequence
from enum import Enum, auto

import numpy as np

from pymoo_bio.core.points import Array, Points

_RELATIVE_TOLERANCE = 1e-6
"""A fraction of an output's value or range, whichever is smaller. It covers single-precision sums in varying order."""

_ROUNDING_TOLERANCE = 1e-13
"""A fraction of an output's median magnitude. It covers the rounding errors of a value that cancels to about 0."""

_MAX_ROUNDED_DIGITS = 3
"""The maximum number of significant digits of a value that is regarded as rounded."""

MIN_DISCRETE_REPEATS = 3
"""The number of agreeing repeats that is evidence of determinism even if the values are discrete."""


class NoiseStatus(Enum):
    """The conclusion from the repeated evaluations."""

    UNTESTED = auto()
    """No design has two successful evaluations."""

    INCONCLUSIVE = auto()
    """All repeats agree, but only on values that a noisy function may repeat too, such as counts or a clipped 0."""

    DETERMINISTIC = auto()
    NOISY = auto()


def group_rows(keys: Iterable[Hashable]) -> list[Array]:
    """Return the row indices of each distinct key, in the order of first occurrence."""
    rows_by_key: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        rows_by_key.setdefault(key, []).append(row)
    return [np.array(rows) for rows in rows_by_key.values()]


def get_raw_outputs(points: Points) -> Array:
    """Return the raw outputs of `points`, with a column per output. A cell may be an array."""
    return points.objectives_and_constraints if points.outputs is None else points.outputs


def classify_noise(outputs: Array, rows_by_design: Sequence[Array]) -> NoiseStatus:
    """Classify a table of raw `outputs`. `rows_by_design` has the rows of each design's successful evaluations."""
    repeated_designs = [index for index, rows in enumerate(rows_by_design) if len(rows) > 1]
    if not repeated_designs:
        return NoiseStatus.UNTESTED
    # Pair each repeat with the first evaluation of its design.
    row_groups = [rows_by_design[index] for index in repeated_designs]
    first_rows = np.concatenate([np.full(len(rows) - 1, rows[0]) for rows in row_groups])
    repeat_rows = np.concatenate([rows[1:] for rows in row_groups])
    outputs_by_design = outputs[[rows[0] for rows in rows_by_design]]
    if any(map(_has_differing_repeats, outputs[first_rows].T, outputs[repeat_rows].T, outputs_by_design.T)):
        return NoiseStatus.NOISY
    scalars = _convert_to_scalars(outputs_by_design)
    is_verified = (~find_discrete_values(scalars)[repeated_designs]).any(axis=0)
    is_constant = (scalars == scalars[0]).all(axis=0)
    is_conclusive = is_verified.any() and (is_verified | is_constant).all()
    return NoiseStatus.DETERMINISTIC if is_conclusive else NoiseStatus.INCONCLUSIVE


def find_discrete_values(outputs: Array) -> Array:
    """Return a mask of the cells that are rounded or occur in several rows. A noisy output can repeat such a value."""
    scalars = _convert_to_scalars(outputs)
    is_discrete = find_rounded_values(scalars)
    for column_index, column in enumerate(scalars.T):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        is_discrete[:, column_index] |= counts[inverse] > 1
    return is_discrete


def find_rounded_values(values: Array) -> Array:
    """Return a mask of the `values` that are integers or have few significant digits, as instrument readings do."""
    with np.errstate(all="ignore"):  # log10 of 0, and non-finite values
        exponents = np.floor(np.log10(np.abs(values)))
        significands = values * 10.0 ** (_MAX_ROUNDED_DIGITS - 1 - exponents)
        has_few_digits = np.abs(significands - np.round(significands)) < 1e-11
        return (values == np.round(values)) | has_few_digits


def _convert_to_scalars(outputs: Array) -> Array:
    """Replace each array in `outputs` by a checksum, which is an integer only if all the array's elements are."""

    def convert_cell(cell: Array | float) -> float:
        if not isinstance(cell, np.ndarray):
            return cell
        checksum = zlib.crc32((cell + 0.0).tobytes())  # adding zero turns -0.0 into 0.0
        return checksum if np.array_equal(cell, np.round(cell)) else checksum + 0.5

    return np.vectorize(convert_cell, otypes=[float])(outputs) if outputs.dtype == object else outputs


def _has_differing_repeats(first_cells: Array, repeat_cells: Array, all_cells: Array) -> bool:
    """Return whether one output's `repeat_cells` differ from its `first_cells` by more than the tolerances.

    `all_cells` has the output's value for every design, which sets the scale of the tolerances.
    """
    if list(map(np.shape, first_cells)) != list(map(np.shape, repeat_cells)):
        return True
    first_values = _flatten_cells(first_cells)
    repeat_values = _flatten_cells(repeat_cells)
    if np.array_equal(first_values, repeat_values, equal_nan=True):
        return False
    all_values = _flatten_cells(all_cells)
    finite_values = all_values[np.isfinite(all_values)]
    if not len(finite_values):
        return True
    with np.errstate(all="ignore"):  # differences of huge or infinite values
        scales = np.minimum(np.abs(first_values), np.ptp(finite_values) or np.inf)
        rounding_tolerance = _ROUNDING_TOLERANCE * np.median(np.abs(finite_values))
        tolerances = np.maximum(_RELATIVE_TOLERANCE * scales, rounding_tolerance)
        return bool((np.abs(repeat_values - first_values) > tolerances).any())


def _flatten_cells(cells: Array) -> Array:
    return np.concatenate(list(map(np.ravel, cells))) if cells.dtype == object else cells
