"""Selects the stored designs that a verification evaluates again."""

import numpy as np

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.storage.history import to_numeric_matrix
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import VariableType

_MIN_DISTANT_COUNT = 3
_MAX_DISTANT_COUNT = 7  # if more than the minimum are needed to cover the options


def scale_designs(points: list[StoredPoint], variable_types: list[VariableType]) -> Array:
    """Return `points` as a numeric matrix in which each column is divided by its range.

    Logarithmic variables are transformed first. A missing value is replaced with that of the first point.
    """
    values = to_numeric_matrix(points, variable_types)
    is_logarithmic = [variable_type.is_logarithmic for variable_type in variable_types]
    with np.errstate(all="ignore"):
        values[:, is_logarithmic] = np.log(values[:, is_logarithmic])
    values = np.where(np.isfinite(values), values, np.nan_to_num(values[0], neginf=0))
    ranges = np.ptp(values, axis=0)
    return values / np.where(ranges > 0, ranges, 1)


def select_distant_designs(
    points: list[StoredPoint], variable_types: list[VariableType], first_index: int
) -> list[int]:
    """Return the indices of a few `points` that are far from each other and from the one at `first_index`.

    This is greedy farthest-point sampling, in which covering the options of categorical variables takes priority.
    """
    scaled_points = scale_designs(points, variable_types)
    categorical_columns = [index for index, variable_type in enumerate(variable_types) if variable_type.is_categorical]
    option_indices = to_numeric_matrix(points, variable_types)[:, categorical_columns]
    is_uncovered = np.isfinite(option_indices)
    squared_distances = np.full(len(points), np.inf)  # to the nearest selected point
    selected_indices = [first_index]
    while len(selected_indices) <= _MAX_DISTANT_COUNT:
        last_index = selected_indices[-1]
        is_uncovered &= option_indices != option_indices[last_index]
        offsets = scaled_points - scaled_points[last_index]
        squared_distances = np.minimum(squared_distances, np.square(offsets).sum(axis=1))
        index = int(np.lexsort((squared_distances, is_uncovered.sum(axis=1)))[-1])
        is_needed_for_count = len(selected_indices) <= _MIN_DISTANT_COUNT and squared_distances[index] > 0
        if not (is_needed_for_count or is_uncovered[index].any()):
            break
        selected_indices.append(index)
    return selected_indices[1:]
