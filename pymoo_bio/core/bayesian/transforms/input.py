"""Input transforms: from box coordinates X to the unit cube U, and from U to the GP inputs Z."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.bayesian.config import HighDimensionalConfig
from pymoo_bio.core.local_search.subproblem_solvers import LinearStepConstraints
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import LogTransform
from pymoo_bio.core.space.simplex import Simplex

_MIN_ORDINAL_SPACING = 1e-9
"""The minimum relative distance between two values of an ordinal variable, so that rounding keeps them distinct."""

_SINGLE_VALUE_MARGIN = 10
"""The margin around a constant variable with one out-of-bounds value, as a multiple of the distance to that value."""


def compute_ordinal_coordinates(values: Array, is_log_scaled: bool) -> Array:
    """Map the ascending `values` of an ordinal numeric variable into (0, 1), keeping their relative distances.

    On a logarithmic scale, 0 is located at half of the smallest nonzero magnitude.
    """
    if is_log_scaled:
        magnitudes = np.abs(values)
        min_magnitude = magnitudes[magnitudes > 0].min() / 2
        values = np.sign(values) * (np.log(np.maximum(magnitudes, min_magnitude)) - np.log(min_magnitude))
    spacings = np.maximum(np.diff(values) / (values[-1] - values[0]), _MIN_ORDINAL_SPACING)
    fractions = np.append(0, spacings.cumsum()) / spacings.sum()
    return (0.5 + fractions * len(spacings)) / len(values)


class UnitCubeTransform:
    """The map from a `box` to the unit cube, which has one dimension for each non-constant variable.

    A constant variable has a dimension only if the points `out_of_bounds_X` have other values of it. A categorical
    variable keeps its category index as its coordinate. The coordinates of an ordinal numeric variable are spaced like
    its values. `is_log_scaled` has one entry per column of the box, and the other masks have one per dimension.

    Attributes
    ----------
    lower, upper
        The bounds of the valid coordinates. Those of an unbounded variable lie outside the unit cube.
    is_categorical
        A mask of the categorical variables with more than two categories. A binary one is treated as an integer.
    min_spacings
        The smallest distance between two values of each discrete variable, and 0 for a real one.
    group_dimensions
        The dimensions of each permutation and mixture in `box.groups`.
    """

    def __init__(self, box: Box, is_log_scaled: Array, out_of_bounds_X: Array | None = None) -> None:
        self.box = box
        self.is_log_scaled = is_log_scaled
        self.out_of_bounds_X = out_of_bounds_X
        self._log_transform = LogTransform(box, is_log_scaled & ~box.is_integer)
        log_box = self._log_transform.box
        range_lower = log_box.sampling_lower
        range_upper = log_box.sampling_upper
        has_dimension = box.n_values > 1
        if out_of_bounds_X is not None:
            observed_X = np.vstack([box.snap(box.lower), out_of_bounds_X])
            observed_ranges = np.ptp(observed_X, axis=0)
            varies_out_of_bounds = ~has_dimension & (observed_ranges > 0)
            # A single other value determines no trend, so a wide margin makes the models treat it as a nearby value.
            margins = np.where(np.ptp(out_of_bounds_X, axis=0) > 0, 0, _SINGLE_VALUE_MARGIN * observed_ranges)
            range_lower = np.where(varies_out_of_bounds, observed_X.min(axis=0) - margins, range_lower)
            range_upper = np.where(varies_out_of_bounds, observed_X.max(axis=0) + margins, range_upper)
            has_dimension = has_dimension | varies_out_of_bounds

        columns = has_dimension.nonzero()[0]
        self._box_columns = columns
        self.n_var = len(columns)
        self.n_values = log_box.n_values[columns]
        self.is_categorical = log_box.is_categorical[columns] & (self.n_values > 2)
        self.is_real = ~log_box.is_integer[columns]
        self.is_in_group = box.is_in_group[columns]
        self.is_in_permutation = box.is_in_permutation[columns]
        self.group_dimensions = [np.flatnonzero(np.isin(columns, group_columns)) for group_columns, _ in box.groups]
        self._is_snapped = box.is_snapped[columns]

        # The origins and widths are halved, so that no width overflows.
        self._half_origin = np.where(self.is_categorical, 0.0, range_lower[columns] / 2)
        self._half_width = np.where(self.is_categorical, 0.5, range_upper[columns] / 2 - range_lower[columns] / 2)
        self.min_spacings = np.where(self.is_real, 0.0, 0.5 / self._half_width)
        self._ordinal_coordinates = {
            int(np.searchsorted(columns, column)): compute_ordinal_coordinates(values, is_log_scaled[column])
            for column, values in box.ordinal_values
        }
        for dimension, coordinates in self._ordinal_coordinates.items():
            self.min_spacings[dimension] = np.diff(coordinates).min()
        self._is_allowed_cache: dict[bytes, bool] = {}
        self.lower, self.upper = self.encode_without_snapping(box.valid_bounds)

    @cached_property
    def dct_basis(self) -> Array:
        """Low-frequency DCT-II vectors of each long block of consecutive non-categorical variables with equal bounds.

        The shape is (n_var, feature count), and there are no features unless the cube is high-dimensional. Such a block
        often describes a shape or a schedule, whose optimal values and gradients vary smoothly along it. Together, a
        block's vectors have the weight of all its variables, and the lower frequencies have more of it.
        """
        config = HighDimensionalConfig
        is_separate = self.is_categorical | self.is_in_group
        bounds = np.column_stack([self.box.sampling_lower, self.box.sampling_upper])[self._box_columns]
        is_block_end = np.diff(bounds, axis=0).any(axis=1) | is_separate[1:] | is_separate[:-1]
        bases = [np.empty((self.n_var, 0))]
        for dimensions in np.split(np.arange(self.n_var), 1 + np.flatnonzero(is_block_end)):
            block_size = len(dimensions)
            if self.n_var <= config.n_var_threshold or block_size < config.min_block_size:
                continue
            frequencies = np.arange(min(config.max_dct_features, block_size // config.variables_per_dct_feature))
            cosines = np.cos(np.pi * np.outer(np.arange(block_size) + 0.5, frequencies) / block_size)
            cosines /= np.linalg.norm(cosines, axis=0) * np.sqrt(1 + frequencies)
            basis = np.zeros((self.n_var, len(frequencies)))
            basis[dimensions] = cosines * np.sqrt(block_size) / np.linalg.norm(cosines)
            bases.append(basis)
        return np.hstack(bases)

    def encode(self, X: Array) -> Array:
        """Snap the points `X` to valid values, and map them to the unit cube."""
        return self.encode_without_snapping(self.box.snap(X))

    def encode_without_snapping(self, X: Array) -> Array:
        """Map `X` to the unit cube without snapping, so that an integer beyond its bounds stays there."""
        U = (self._log_transform.transform(X)[:, self._box_columns] / 2 - self._half_origin) / self._half_width
        for dimension, coordinates in self._ordinal_coordinates.items():
            U[:, dimension] = coordinates[X[:, self._box_columns[dimension]].astype(int)]
        return U

    def encode_out_of_bounds(self, X: Array) -> Array:
        """Map points that may lie outside the box to unit cube coordinates, without snapping.

        On a logarithmic scale, 0 and values of the opposite sign are located at half of the nearest bound.
        """
        clipped_X = self.box.clip(X)
        has_no_logarithm = self.is_log_scaled & ~self.box.is_integer & (np.sign(X) != np.sign(clipped_X))
        return self.encode_without_snapping(np.where(has_no_logarithm, clipped_X / 2, X))

    def decode(self, U: Array) -> Array:
        """Map `U` to valid box coordinates. A coordinate at `lower` or `upper` is mapped exactly to its bound."""
        box = self.box
        columns = self._box_columns
        log_X = np.tile(self._log_transform.box.scale(np.array(0.5)), (len(U), 1))
        log_X[:, columns] = 2 * (self._half_origin + U * self._half_width)
        for dimension, coordinates in self._ordinal_coordinates.items():
            log_X[:, columns[dimension]] = np.interp(U[:, dimension], coordinates, np.arange(len(coordinates)))
        X = self._log_transform.inverse_transform(log_X)
        values = np.where(self.lower >= U, box.lower[columns], X[:, columns])
        X[:, columns] = np.where(self.upper <= U, box.upper[columns], values)
        return box.snap(box.clip(X))

    def snap(self, U: Array) -> Array:
        """Clip `U` to the bounds, and round its discrete variables, permutations and mixtures to valid values."""
        U = U.clip(self.lower, self.upper)
        if not self._is_snapped.any():
            return U
        return np.where(self._is_snapped, self.encode(self.decode(U)), U)

    def is_allowed(self, U: Array) -> Array:
        """Return a mask of the points that satisfy the input constraint.

        The results are cached, since discrete candidates recur often.
        """
        if self.box.input_constraint is None:
            return np.ones(len(U), bool)
        keys = [u.tobytes() for u in U]
        uncached_rows = {key: row for row, key in enumerate(keys) if key not in self._is_allowed_cache}
        if uncached_rows:
            uncached_X = self.decode(U[list(uncached_rows.values())])
            self._is_allowed_cache.update(zip(uncached_rows, self.box.is_allowed(uncached_X).tolist()))
        return np.array([self._is_allowed_cache[key] for key in keys], bool)

    def select_first_allowed(self, U: Array, count: int) -> Array:
        """Return the first `count` allowed points of `U`. The input constraint is evaluated lazily, in chunks."""
        allowed_U = U[:0]
        start = 0
        while len(allowed_U) < count and start < len(U):
            chunk = U[start : start + count]
            allowed_U = np.vstack([allowed_U, chunk[self.is_allowed(chunk)]])
            start += count
        return allowed_U[:count]

    def find_active_variables(self, u: Array) -> Array:
        """Return a mask of the dimensions whose variables are active at `u`. Only conditional ones can be inactive."""
        return self.box.is_active(self.decode(u[None]))[0, self._box_columns]

    def find_fixed_variables(self, u: Array) -> Array:
        """Return a mask of the dimensions that a gradient step from `u` cannot change.

        They belong to permutations, or to the parts of a sparse mixture that are absent at `u`.
        """
        is_fixed = self.is_in_permutation.copy()
        for (columns, geometry), dimensions in zip(self.box.groups, self.group_dimensions):
            if isinstance(geometry, Simplex) and geometry.is_sparse:
                is_optional = geometry.is_optional[np.isin(columns, self._box_columns)]
                is_fixed[dimensions] = is_optional & (u[dimensions] <= self.lower[dimensions])
        return is_fixed

    def create_mixture_constraints(self, u: Array) -> LinearStepConstraints:
        """Create the constraints on a step from the valid point `u` that keep each mixture's total within its range."""
        coefficients = np.zeros((len(self.box.mixtures), self.n_var))
        bounds = np.zeros((len(self.box.mixtures), 2))
        for index, (columns, simplex) in enumerate(self.box.mixtures):
            coefficients[index] = 2 * self._half_width * np.isin(self._box_columns, columns)
            if simplex.min_total < simplex.max_total:
                total = self.decode(u[None])[0, columns].sum()
                bounds[index] = np.array([simplex.min_total, simplex.max_total]) - total
        return LinearStepConstraints(coefficients, np.minimum(bounds[:, 0], 0), np.maximum(bounds[:, 1], 0))

    def compute_spacings(self, U: Array, signs: Array) -> Array:
        """Compute the distances from valid points to each discrete variable's next value in the direction `signs`."""
        spacings = np.broadcast_to(self.min_spacings, U.shape).copy()
        for dimension, coordinates in self._ordinal_coordinates.items():
            is_downward = np.broadcast_to(signs, U.shape)[..., dimension] < 0
            interval_indices = np.searchsorted(coordinates, U[..., dimension]) - is_downward
            spacings[..., dimension] = np.diff(coordinates)[interval_indices.clip(0, len(coordinates) - 2)]
        return spacings

    def compute_max_spacings(self, u: Array) -> Array:
        """Compute the larger of the upward and the downward spacing of each variable at the valid point `u`."""
        return np.maximum(self.compute_spacings(u, np.array(1)), self.compute_spacings(u, np.array(-1)))

    def sample_uniform(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` uniformly distributed points. Their integer and ordinal variables are not snapped."""
        U = rng.random((count, self.n_var))
        if self.box.groups:
            group_U = self.encode(self.box.map_unit_samples(rng.random((count, self.box.n_var))))
            U = np.where(self.is_in_group, group_U, U)
        category_counts = np.where(self.is_categorical, self.n_values, 0)
        return np.where(self.is_categorical, np.floor(U * category_counts), U)

    def compute_differences(self, U: Array, u: Array) -> Array:
        """Compute `U - u`, except that any two different categories differ by 1."""
        return np.where(self.is_categorical, u != U, U - u)

    def compute_distances(self, U: Array, u: Array) -> Array:
        """Compute the root mean square (RMS) of each point's differences from `u`."""
        return np.sqrt(np.square(self.compute_differences(U, u)).mean(axis=-1))

    def is_distinct(self, U: Array, reference_U: Array, min_distance: float) -> Array:
        """Return a mask of the points `U` that differ from every point of `reference_U`.

        Two points differ if a discrete variable does, or if a real one differs by more than `min_distance`. If
        `min_distance` is 0, even a duplicate counts as distinct.
        """
        if not min_distance:
            return np.ones(len(U), bool)
        thresholds = np.where(self.is_real, min_distance, self.min_spacings / 2)
        return cdist(U / thresholds, reference_U / thresholds, "chebyshev").min(axis=1) > 1


class InputTransform:
    """The map from unit cube coordinates U to GP inputs Z.

    The columns of Z are the non-categorical variables as (u - center) / scales, then the one-hot columns of the
    categorical variables, and then the DCT features. `column_to_variable` has the index of each column's length scale,
    which the one-hot columns of one variable share.

    Parameters
    ----------
    rotation
        An orthogonal matrix whose columns are the axes to which `scales` apply. It requires a cube without categorical
        variables.
    center_one_hot
        Whether the one-hot columns are shifted so that they are 0 at `center` too.
    dct_weight
        The factor of the features of `cube.dct_basis`. If it is 0, they are omitted.
    """

    def __init__(
        self,
        cube: UnitCubeTransform,
        center: Array,
        scales: Array,
        rotation: Array | None = None,
        center_one_hot: bool = False,
        dct_weight: float = 0.0,
    ) -> None:
        self._rotation = rotation
        self._numeric_dimensions = (~cube.is_categorical).nonzero()[0]
        self._categorical_dimensions = cube.is_categorical.nonzero()[0]
        self._center = center[self._numeric_dimensions]
        self._scales = scales[self._numeric_dimensions]

        category_counts = cube.n_values[self._categorical_dimensions].astype(int)
        self._one_hot_dimensions = np.repeat(self._categorical_dimensions, category_counts)
        self._one_hot_categories = np.concatenate([np.empty(0), *map(np.arange, category_counts)])
        self._one_hot_offsets = np.zeros(len(self._one_hot_categories))
        if center_one_hot:
            self._one_hot_offsets[center[self._one_hot_dimensions] == self._one_hot_categories] = 1.0

        numeric_count = len(self._numeric_dimensions)
        if dct_weight:
            self._dct_basis = dct_weight * cube.dct_basis[self._numeric_dimensions]
        else:
            self._dct_basis = np.empty((numeric_count, 0))

        column_counts = [1] * numeric_count + category_counts.tolist() + [1] * self._dct_basis.shape[1]
        self.column_to_variable = np.repeat(np.arange(len(column_counts)), column_counts)

    def __call__(self, U: Array) -> Array:
        if self._rotation is not None:
            return (U - self._center) @ self._rotation / self._scales
        if not (len(self._categorical_dimensions) or self._dct_basis.size):
            return (U - self._center) / self._scales
        numeric_inputs = (U[..., self._numeric_dimensions] - self._center) / self._scales
        one_hot_inputs = (U[..., self._one_hot_dimensions] == self._one_hot_categories) - self._one_hot_offsets
        return np.concatenate([numeric_inputs, one_hot_inputs, numeric_inputs @ self._dct_basis], axis=-1)

    def to_cube_gradients(self, gradients: Array) -> Array:
        """Convert `gradients` with respect to z into gradients with respect to u, which are 0 for categorical ones."""
        if self._rotation is not None:
            return gradients / self._scales @ self._rotation.T
        if not (len(self._categorical_dimensions) or self._dct_basis.size):
            return gradients / self._scales
        numeric_count = len(self._numeric_dimensions)
        dct_gradients = gradients[..., numeric_count + len(self._one_hot_categories) :] @ self._dct_basis.T
        cube_gradients = np.zeros((*gradients.shape[:-1], numeric_count + len(self._categorical_dimensions)))
        cube_gradients[..., self._numeric_dimensions] = (gradients[..., :numeric_count] + dct_gradients) / self._scales
        return cube_gradients

    def to_cube_length_scales(self, length_scales: Array) -> Array:
        """Convert the `length_scales` of a GP to unit cube coordinates. Those of the DCT features are dropped."""
        numeric_count = len(self._numeric_dimensions)
        n_var = numeric_count + len(self._categorical_dimensions)
        cube_length_scales = np.empty(n_var)
        cube_length_scales[self._numeric_dimensions] = length_scales[:numeric_count] * self._scales
        cube_length_scales[self._categorical_dimensions] = length_scales[numeric_count:n_var]
        return cube_length_scales
