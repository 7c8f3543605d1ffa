"""A coordinate transform that puts selected variables on a log scale."""

import numpy as np

from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space.box import Box

_RELATIVE_OFFSET = 1e-10
"""If one bound is 0, this fraction of the other bound is added before the logarithm. Below it the scale is linear."""

_MIN_WIDE_RANGE_FROM_ZERO = 1e4
"""If one bound is 0, the range counts as wide when the magnitude of the other bound is at least this."""


def find_wide_range_variables(box: Box, min_ratio: float) -> Array:
    """Return a mask of the bounded real variables whose bounds have one sign and a ratio of at least `min_ratio`."""
    min_magnitudes, max_magnitudes = _sort_bound_magnitudes(box)
    is_bounded = (box.sampling_lower == box.lower) & (box.sampling_upper == box.upper)
    has_one_sign = np.sign(box.lower) * np.sign(box.upper) >= 0
    is_wide = max_magnitudes >= np.where(min_magnitudes > 0, min_ratio * min_magnitudes, _MIN_WIDE_RANGE_FROM_ZERO)
    return is_bounded & ~box.is_integer & ~box.is_in_group & has_one_sign & is_wide


class LogTransform:
    """The map from the coordinates X of `original_box` to the coordinates Z of `box`.

    In the columns of the mask `is_log_scaled`, z = sign * log(|x| + offset). The other columns are unchanged.
    """

    def __init__(self, original_box: Box, is_log_scaled: Array) -> None:
        self.original_box = original_box
        self._columns = is_log_scaled.nonzero()[0]
        self._signs = np.where(original_box.lower[self._columns] < 0, -1.0, 1.0)
        min_magnitudes, max_magnitudes = _sort_bound_magnitudes(original_box)[:, self._columns]
        self._offsets = np.where(min_magnitudes > 0, 0.0, _RELATIVE_OFFSET * max_magnitudes)

        # The step of a column with a snap function is not 1, so it is treated as a real variable with plateaus.
        is_integer = original_box.is_integer.copy()
        for snap_function in original_box.snap_functions:
            is_integer[snap_function.columns] = False
        self.box = Box(
            lower=self.transform(original_box.lower),
            upper=self.transform(original_box.upper),
            sampling_lower=self.transform(original_box.sampling_lower),
            sampling_upper=self.transform(original_box.sampling_upper),
            is_integer=is_integer,
            is_categorical=original_box.is_categorical,
            groups=original_box.groups,
        )

    def transform(self, X: Array) -> Array:
        if not len(self._columns):
            return X
        Z = X.copy()
        Z[..., self._columns] = self._signs * np.log(np.abs(X[..., self._columns]) + self._offsets)
        return Z

    def inverse_transform(self, Z: Array) -> Array:
        if not len(self._columns):
            return Z
        X = Z.copy()
        X[..., self._columns] = self._signs * (np.exp(self._signs * Z[..., self._columns]) - self._offsets)
        return self.original_box.clip(X)

    def transform_points(
        self, points: Points, proposed_X: Array | None = None, proposed_Z: Array | None = None
    ) -> Points:
        """Return `points` with transformed positions.

        A coordinate that equals its entry in `proposed_X` gets exactly its entry in `proposed_Z`, so that the round
        trip of a proposal adds no rounding error.
        """
        if not len(self._columns):
            return points
        Z = self.box.clip(self.transform(points.X))
        if proposed_X is not None and proposed_Z is not None:
            Z = np.where(proposed_X == points.X, proposed_Z, Z)
        return points.with_positions(Z)

    def inverse_transform_points(self, points: Points) -> Points:
        return points.with_positions(self.inverse_transform(points.X))


def _sort_bound_magnitudes(box: Box) -> Array:
    """Return the smaller and the larger absolute value of each column's bounds, of shape (2, n_var)."""
    return np.sort(np.abs([box.lower, box.upper]), axis=0)
