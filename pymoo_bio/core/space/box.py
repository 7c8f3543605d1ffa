"""The bounds and the structure of the coordinates on which the algorithms operate."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.core.points import Array
from pymoo_bio.core.space.permutation import PermutationEncoding
from pymoo_bio.core.space.simplex import Simplex

_MAX_EXP_ARGUMENT = 709.0  # `math.exp` overflows slightly above this


class ActivationCondition(NamedTuple):
    """The condition that `column` is active only if the column `parent` is active and equals one of `coordinates`."""

    column: int
    parent: int
    coordinates: Array


class ColumnGroup[Geometry](NamedTuple):
    """The `columns` of a permutation or a mixture, and the `geometry` that defines their valid coordinates."""

    columns: Array
    geometry: Geometry


class OrdinalColumn(NamedTuple):
    """A `column` whose coordinate is an index into the unevenly spaced `values`."""

    column: int
    values: Array


class SnapFunction(NamedTuple):
    """The `function` that maps the coordinates in `columns` to the nearest valid ones."""

    columns: slice | Array
    function: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Box:
    """The hard bounds of the coordinates, the sampling region within them, and the type of each column."""

    lower: Array
    upper: Array

    sampling_lower: Array
    sampling_upper: Array
    """The sampling region, which the papers call lb and ub. It equals the bounds unless a variable is unbounded."""

    is_integer: Array
    """A mask of the columns that are rounded."""

    is_categorical: Array
    """A mask of the integer columns whose values have no order."""

    snap_functions: tuple[SnapFunction, ...] = ()
    """For each variable type that needs more than rounding, such as integers on a log scale, its `snap` method."""

    ordinal_values: tuple[OrdinalColumn, ...] = ()
    groups: tuple[ColumnGroup[PermutationEncoding | Simplex], ...] = ()

    conditions: tuple[ActivationCondition, ...] = ()
    """In topological order: the conditions of a parent precede those of its children."""

    log_columns: tuple[int, ...] = ()
    """The columns of log-scaled reals, in which many distinct coordinates near 0 decode to the same value."""

    input_constraint: Callable[[Array], Array] | None = None
    """A function that returns a mask of the points that may be evaluated."""

    @classmethod
    def from_bounds(
        cls, lower: Array, upper: Array, is_integer: Array | bool = False, is_categorical: bool = False
    ) -> Box:
        """Create a box whose sampling region equals its bounds."""
        all_false = np.zeros(len(lower), bool)
        return cls(lower, upper, lower, upper, all_false | is_integer, all_false | is_categorical)

    @property
    def n_var(self) -> int:
        return len(self.lower)

    @property
    def permutations(self) -> list[ColumnGroup[PermutationEncoding]]:
        return self._select_groups(PermutationEncoding)

    @property
    def mixtures(self) -> list[ColumnGroup[Simplex]]:
        return self._select_groups(Simplex)

    @cached_property
    def is_in_permutation(self) -> Array:
        return self._create_column_mask(self.permutations)

    @cached_property
    def is_in_group(self) -> Array:
        return self._create_column_mask(self.groups)

    @cached_property
    def width(self) -> Array:
        """The width of the sampling region, limited to the largest float."""
        with np.errstate(over="ignore"):
            return np.minimum(self.sampling_upper - self.sampling_lower, np.finfo(float).max)

    @cached_property
    def nonzero_width(self) -> Array:
        """The width with each 0 replaced by 1, for use as a divisor."""
        return np.where(self.width > 0, self.width, 1.0)

    @cached_property
    def n_values(self) -> Array:
        """The number of values of each column. It is infinite for a real column whose width is not 0."""
        real_counts = np.where(self.width > 0, np.inf, 1)
        integer_lower, integer_upper = self._integer_bounds
        counts = np.where(self.is_integer, integer_upper - integer_lower + 1, real_counts)
        for columns, _ in self.snap_functions:  # their coordinates are not consecutive integers
            counts[columns] = real_counts[columns]
        return counts

    @cached_property
    def center(self) -> Array:
        """The valid point that is nearest to the midpoint of the sampling region."""
        return self.round_points(self.scale(np.array(0.5)))

    @property
    def valid_bounds(self) -> Array:
        """The minimum and the maximum valid coordinate of each column, of shape (2, n_var)."""
        bounds = np.array([self.lower, self.upper])
        return np.where(self.is_integer, self._round_columns(bounds), bounds)

    @cached_property
    def is_snapped(self) -> Array:
        """A mask of the columns that `snap` may change."""
        is_snapped = self.is_integer | self.is_in_group
        for snap_function in self.snap_functions:
            is_snapped[snap_function.columns] = True
        for condition in self.conditions:
            is_snapped[condition.column] = True
        return is_snapped

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.is_integer.any())

    @cached_property
    def has_unbounded_variables(self) -> bool:
        return bool((self.sampling_lower > self.lower).any() or (self.sampling_upper < self.upper).any())

    def clip(self, X: Array) -> Array:
        """Clip `X` to the bounds. NaN, which results from an overflow in an update formula, becomes the lower bound."""
        return np.fmin(np.fmax(X, self.lower), self.upper)

    def snap(self, X: Array) -> Array:
        """Return the canonical coordinates of `X`. Points that decode to the same design become equal."""
        return self.impute_inactive(self.round_points(X))

    def round_points(self, X: Array) -> Array:
        """Round the integer columns of `X`, and project the columns of each group onto its valid coordinates."""
        rounded = self._round_columns(X)
        if self.groups:
            rounded = rounded.copy()
            for columns, geometry in self.groups:
                rounded[..., columns] = geometry.snap(X[..., columns])
        return rounded

    def impute_inactive(self, X: Array) -> Array:
        """Return `X` with the coordinate of each inactive variable replaced by that of `center`."""
        return np.where(self.is_active(X), X, self.center) if self.conditions else X

    def is_active(self, X: Array) -> Array:
        """Return a mask, with the shape of the rounded points `X`, of the coordinates whose conditions are met."""
        is_active = np.ones(X.shape, bool)
        for column, parent, coordinates in self.conditions:
            parent_matches = (X[..., [parent]] == coordinates).any(axis=-1)
            is_active[..., column] &= is_active[..., parent] & parent_matches
        return is_active

    def enumerate_points(self) -> Array:
        """Return every point of the box. The product of `n_values` must be small."""
        counts = self.n_values.astype(int)
        strides = np.cumprod(counts) // counts
        offsets = np.arange(counts.prod())[:, None] // strides % counts
        X = self.valid_bounds[0] + offsets
        return np.unique(self.round_points(X), axis=0) if self.groups else X

    def compute_inward_signs(self, x: Array) -> Array:
        """Return, for each coordinate of `x`, the sign of a step towards the midpoint of the sampling region."""
        return np.where(x < self.scale(np.array(0.5)), 1.0, -1.0)

    def is_allowed(self, X: Array) -> Array:
        """Return a mask of the rows of `X` that satisfy the input constraint."""
        if self.input_constraint and len(X):
            return self.input_constraint(X)
        return np.ones(len(X), bool)

    def compute_keys(self, X: Array) -> list[int]:
        """Return a 64-bit hash of the design that each row of `X` decodes to.

        Callers store these keys because the points themselves could take gigabytes.
        """
        values = self.snap(X) + 0.0  # adding zero turns -0.0 into 0.0
        for column in self.log_columns:
            values[:, column] = [math.exp(min(x, _MAX_EXP_ARGUMENT)) for x in values[:, column].tolist()]
        # Two rounds of xorshift and multiplication. The second round also sums over the columns.
        words = np.ascontiguousarray(values).view(np.uint64)
        first_multipliers, second_multipliers = _generate_hash_multipliers(self.n_var)
        words = (words ^ (words >> np.uint64(32))) * first_multipliers
        return ((words ^ (words >> np.uint64(29))) @ second_multipliers).tolist()

    def scale(self, U: Array) -> Array:
        """Map the points `U` linearly from the unit hypercube to the sampling region."""
        return self.sampling_lower * (1 - U) + self.sampling_upper * U

    def map_unit_samples(self, U: Array) -> Array:
        """Map uniform samples `U` like `scale`, but cover the simplex of each mixture approximately uniformly.

        Projection alone would map most points of a mixture's bounding box to the boundary of its simplex.
        """
        X = self.scale(U)
        for columns, simplex in self.mixtures:
            X[:, columns] = simplex.snap(simplex.map_unit_samples(U[:, columns]))
        return X

    def widen_sampling_region(self, x: Array) -> Box:
        """Return a copy whose sampling region also includes `x` ± 3 |`x`|, as far as the bounds permit."""
        radius = 3 * np.abs(x)
        sampling_lower = np.maximum(self.lower, np.minimum(self.sampling_lower, x - radius))
        sampling_upper = np.minimum(self.upper, np.maximum(self.sampling_upper, x + radius))
        return replace(self, sampling_lower=sampling_lower, sampling_upper=sampling_upper)

    @cached_property
    def _integer_bounds(self) -> tuple[Array, Array]:
        return np.ceil(self.lower), np.floor(self.upper)

    def _select_groups(self, geometry_class: type) -> list[ColumnGroup[Any]]:
        return [group for group in self.groups if isinstance(group.geometry, geometry_class)]

    def _create_column_mask(self, groups: Iterable[ColumnGroup[Any]]) -> Array:
        group_columns = [column for group in groups for column in group.columns]
        return np.isin(np.arange(self.n_var), group_columns)

    def _round_columns(self, X: Array) -> Array:
        """Round each column of `X` independently, ignoring the groups. The result may be `X` itself."""
        if not (self.has_integers or self.snap_functions):
            return X
        rounded = np.where(self.is_integer, np.clip(np.rint(X), *self._integer_bounds), X)
        for columns, snap in self.snap_functions:
            rounded[..., columns] = snap(X[..., columns])
        return rounded


@lru_cache(maxsize=8)
def _generate_hash_multipliers(n_var: int) -> Array:
    """Return fixed pseudorandom odd 64-bit integers, of shape (2, n_var)."""
    return np.random.PCG64(0).random_raw((2, n_var)) | np.uint64(1)
