"""The coordinates of a mixture: bounded amounts whose sum is fixed or bounded."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammainc

from pymoo_bio.core.points import Array

_MAX_LITERAL_DIGITS = 9
"""An amount with more digits, counted from the total's leading digit, is assumed to be computed and may be adjusted."""

_SUM_TOLERANCE_ULPS = 4  # the rounding error that a sum may have, in ulps of the total per part
_EPSILON = 1e-9  # the tolerance of an integer amount, and a guard against logarithms of 0 and divisions by 0
_FULL_TRANSFER_PROBABILITY = 0.3  # that a neighbour transfers the maximum amount between two parts
_TRANSFER_LOG10_RANGE = 2.0  # the orders of magnitude below that maximum over which other transfers are log-uniform


@dataclass(frozen=True, eq=False)
class Simplex:
    """The points between `low` and `high` whose sum is between `min_total` and `max_total`."""

    low: Array
    high: Array
    min_total: float
    max_total: float

    is_integer: bool
    """Whether all amounts are integers."""

    is_optional: Array
    """A mask of the parts that can be either 0 or positive."""

    max_nonzero_optional: int
    """The maximum number of optional parts that are positive in one point."""

    @property
    def is_sparse(self) -> bool:
        """Whether `max_nonzero_optional` forces at least one optional part to 0 in every point."""
        return bool(self.max_nonzero_optional < self.is_optional.sum())

    def is_valid(self, X: Array, sum_tolerance: float) -> Array:
        """Return a mask of the valid rows of `X`, whose sums may violate their bounds by up to `sum_tolerance`."""
        is_part_valid = (self.low <= X) & (self.high >= X)
        if self.is_integer:
            is_part_valid &= np.rint(X) == X
        is_count_valid = (self.is_optional & (X > 0)).sum(axis=-1) <= self.max_nonzero_optional
        sums = X.sum(axis=-1)
        tolerance = sum_tolerance + self._rounding_tolerance
        is_sum_valid = (self.min_total - tolerance <= sums) & (sums <= self.max_total + tolerance)
        return is_part_valid.all(axis=-1) & is_count_valid & is_sum_valid

    def snap(self, X: Array) -> Array:
        """Return the valid points that are nearest to `X`, with distances relative to the range of each part."""
        # With a contiguous layout, the sum of a row has the same rounding error in every batch.
        rows = np.ascontiguousarray(X.reshape(-1, len(self.low)))
        high = self.high * self._select_nonzero_parts(rows) if self.is_sparse else self.high
        rows = self._project_to_valid_sum(rows.clip(self.low, high), high)
        rows = self._round_to_integers(rows) if self.is_integer else self._correct_rounding_error(rows)
        return rows.reshape(X.shape)

    def map_unit_samples(self, U: Array) -> Array:
        """Map uniform samples `U` of the unit hypercube to approximately uniform samples, which still need `snap`."""
        width = self._width
        n_free_parts = np.count_nonzero(width)
        if not n_free_parts:
            return self.low + 0 * U

        # Exponential variates divided by their sum are uniform on a simplex. That sum is independent of them and has
        # a gamma distribution, so its CDF is a further uniform variate, which determines the total.
        exponentials = -np.log1p(-U.clip(_EPSILON, 1 - _EPSILON)) * (width > 0)
        proportions = exponentials * width / (exponentials @ width)[:, None]
        total_fractions = gammainc(n_free_parts, exponentials.sum(axis=1, keepdims=True)) ** (1 / n_free_parts)

        # Distribute the smaller of two sums: the excess over the lower bounds, or the deficit below the upper bounds.
        total_bounds = np.array([self.min_total, self.max_total])
        min_excess, max_excess = np.clip(total_bounds - self.low.sum(), 0, width.sum())
        excesses = min_excess + (max_excess - min_excess) * total_fractions
        deficits = width.sum() - excesses
        simplex_X = np.where(
            excesses <= deficits, self.low + proportions * excesses, self.high - proportions * deficits
        )

        # Prefer the uniform sample of the bounding box wherever its sum is valid.
        box_X = self.low + U * width
        sums = box_X.sum(axis=1, keepdims=True)
        return np.where((self.min_total <= sums) & (sums <= self.max_total), box_X, simplex_X)

    def sample_neighbours(self, X: Array, rng: np.random.Generator) -> Array:
        """Transfer a random amount between two random parts in each valid row of `X`. The result still needs `snap`."""
        X = X.copy()
        rows = np.arange(len(X))
        sources = (rng.random(X.shape) * (self.low < X)).argmax(axis=1)
        can_receive = (self.high > X) & (np.arange(X.shape[1]) != sources[:, None])
        targets = (rng.random(X.shape) * can_receive).argmax(axis=1)
        max_amounts = np.minimum((X - self.low)[rows, sources], (self.high - X)[rows, targets])

        is_full_transfer = rng.random(len(X)) < _FULL_TRANSFER_PROBABILITY
        fractions = np.where(is_full_transfer, 1, 10 ** rng.uniform(-_TRANSFER_LOG10_RANGE, 0, len(X)))
        amounts = fractions * max_amounts
        if self.is_integer:
            amounts = np.ceil(amounts)
        X[rows, sources] -= amounts
        X[rows, targets] += amounts
        return X

    def create_part_sweep(self, x: Array, part_index: int, n_points: int) -> Array:
        """Return up to `n_points` valid points near `x`, in which the part `part_index` spans its feasible range."""
        is_swept = np.arange(len(x)) == part_index
        min_amount = max(self.low[part_index], self.min_total - self.high[~is_swept].sum())
        max_amount = min(self.high[part_index], self.max_total - self.low[~is_swept].sum())
        amounts = np.linspace(min_amount, max_amount, n_points)
        if self.is_integer:
            amounts = np.unique(np.rint(amounts))

        points = []
        for amount in amounts:
            is_nonzero_optional = self.is_optional[part_index] and amount > 0
            cross_section = replace(
                self,
                low=np.where(is_swept, amount, self.low),
                high=np.where(is_swept, amount, self.high),
                is_optional=self.is_optional & ~is_swept,
                max_nonzero_optional=self.max_nonzero_optional - int(is_nonzero_optional),
            )
            points.append(cross_section.snap(x))
        X = np.array(points)
        return X[self.is_valid(X, 0.0)]

    @cached_property
    def _width(self) -> Array:
        return self.high - self.low

    @cached_property
    def _rounding_tolerance(self) -> float:
        return _SUM_TOLERANCE_ULPS * len(self.low) * math.ulp(self.max_total)

    def _select_nonzero_parts(self, X: Array) -> Array:
        """Return a mask of the parts that may be positive in each row of `X`.

        These are the required parts, and the optional parts with the largest amounts relative to their upper bounds.
        While they cannot reach `min_total`, the lowest-ranked are replaced by the parts with the largest upper bounds.
        """
        relative_amounts = np.where(self.is_optional, X / np.where(self.is_optional, self.high, 1), -np.inf)
        amount_ranks = _compute_row_ranks(-relative_amounts)
        is_selected = ~self.is_optional | (amount_ranks < self.max_nonzero_optional)
        for n_kept in reversed(range(self.max_nonzero_optional)):
            is_below_total = is_selected @ self.high < self.min_total - self._rounding_tolerance
            if not is_below_total.any():
                break
            is_kept = ~self.is_optional | (amount_ranks[is_below_total] < n_kept)
            bound_ranks = _compute_row_ranks(np.where(is_kept, np.inf, -self.high))
            is_selected[is_below_total] = is_kept | (bound_ranks < self.max_nonzero_optional - n_kept)
        return is_selected

    def _project_to_valid_sum(self, X: Array, high: Array) -> Array:
        """Project each row of `X`, which is between `self.low` and `high`, onto the points with a valid sum.

        All parts move in the same direction. Each moves by a common Lagrange multiplier times its weight, which is its
        squared relative range, or to its bound if that is nearer.
        """
        sums = X.sum(axis=1, keepdims=True)
        deficits = sums.clip(self.min_total, self.max_total) - sums
        deficits[np.abs(deficits) <= self._rounding_tolerance] = 0.0
        if not deficits.any() or not self._width.any():
            return X

        bounds = np.where(deficits > 0, high, self.low)
        slacks = np.abs(bounds - X)
        weights = np.maximum(np.square(self._width / self._width.max()), _EPSILON**2)
        saturation_order = np.argsort(slacks / weights, axis=1)
        sorted_slacks = np.take_along_axis(slacks, saturation_order, axis=1)

        # Column k gives the multiplier if exactly the first k parts reach their bounds. The maximum is the solution.
        remaining_deficits = np.abs(deficits) - (sorted_slacks.cumsum(axis=1) - sorted_slacks)
        remaining_weights = weights[saturation_order][:, ::-1].cumsum(axis=1)[:, ::-1]
        multipliers = (remaining_deficits / remaining_weights).max(axis=1, keepdims=True)
        is_at_bound = (multipliers * weights >= slacks - self._rounding_tolerance) & (deficits != 0)
        return np.where(is_at_bound, bounds, X + np.sign(deficits) * multipliers * weights)

    def _round_to_integers(self, X: Array) -> Array:
        """Round each row of `X` to integers with a valid sum, by the largest remainder method."""
        floors = np.floor(X + _EPSILON)
        totals = np.rint(X).sum(axis=1).clip(self.min_total, self.max_total)
        deficits = totals - floors.sum(axis=1)
        remainder_ranks = _compute_row_ranks(floors - X)
        return floors + (remainder_ranks < deficits[:, None])

    def _correct_rounding_error(self, X: Array) -> Array:
        """Adjust the last digits of `X`, so that a sum within rounding error of a bound of the total equals it exactly.

        Amounts are rounded to multiples of the total's ulp, which add up exactly in any order, and one part absorbs the
        remainder. Amounts that are short decimal literals, or that are at a bound, are not changed.
        """
        sums = X.sum(axis=1, keepdims=True)
        totals = np.where(sums - self.min_total < self.max_total - sums, self.min_total, self.max_total)
        total_scale = self.max_total or 1
        ulp = math.ulp(self.max_total)
        tolerance = 2 * self._rounding_tolerance

        n_literal_decimals = _MAX_LITERAL_DIGITS - 1 - math.floor(math.log10(total_scale))
        is_literal = X.round(n_literal_decimals) == X
        is_interior = np.minimum(X - self.low, self.high - X) > tolerance
        is_adjustable = is_interior & ~is_literal & (np.abs(sums - totals) <= tolerance)
        rounded = np.where(is_adjustable, np.rint(X / ulp) * ulp, X)

        # The smallest adjustable amount absorbs the remainder, because it has the finest floating-point resolution.
        fractions = np.where(is_adjustable, X / total_scale, np.inf).round(_MAX_LITERAL_DIGITS)
        is_remainder_part = is_adjustable & (_compute_row_ranks(fractions) == 0)

        # The digits of unchanged amounts below the total's ulp are summed separately, so that they are not lost.
        fixed_amounts = np.where(is_remainder_part, 0, rounded)
        coarse_amounts = np.rint(fixed_amounts / ulp) * ulp
        coarse_sums = coarse_amounts.sum(axis=1, keepdims=True)
        fine_sums = (fixed_amounts - coarse_amounts).sum(axis=1, keepdims=True)
        return np.where(is_remainder_part, (totals - coarse_sums) - fine_sums, rounded)


def _compute_row_ranks(matrix: Array) -> Array:
    """Return the ascending, zero-based rank of each entry within its row. Ties are ranked in column order."""
    return np.argsort(np.argsort(matrix, axis=1, kind="stable"), axis=1)
