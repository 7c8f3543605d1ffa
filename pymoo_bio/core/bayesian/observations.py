"""The evaluated points in the form that the models and the strategies use."""

import copy
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.acquisition.plateaus import Plateaus, detect_plateaus
from pymoo_bio.core.bayesian.config import HighDimensionalConfig, ObservationConfig
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.objectives import OptimizationConfig, RangeConstraint
from pymoo_bio.core.points import Array, Points

MAX_OUTPUT_MAGNITUDE = 1e100
"""The magnitude to which outputs are clipped, so that their squares are finite."""

MIN_CHI_SQUARE = 1e-200
"""The floor of a chi-square, so that its logarithm is finite."""


class ElementTable(NamedTuple):
    """The `elements` of an array output, with one row for each of the observations' `rows`."""

    elements: Array
    rows: Array


class Observations:
    """Evaluated points, with their unit cube coordinates, their merit and the constraints to model.

    Attributes
    ----------
    U
        The unit cube coordinates of `points`.
    n_out_of_bounds
        The number of leading rows that are only training data. They cannot be the result, and may lack some outputs.
    is_informative
        A mask of the rows that the output models can use: the successful ones, and the out-of-bounds rows that have at
        least one output.
    violation
        The sum of each row's constraint violations, each in units of its robust scale.
    merit
        The first objective in units of its robust scale, plus a penalty for `violation`. Both are infinite for failed
        and out-of-bounds rows.
    best_row
        The row of the incumbent, which has the lowest violation and then the lowest merit.
    range_constraints
        One entry for each constrained output that may get a model.
    """

    _aggregated_elements: Array | None = None

    def __init__(
        self,
        points: Points,
        cube: UnitCubeTransform,
        optimization_config: OptimizationConfig,
        pending_X: Array | None = None,
        is_noisy: bool = False,
        n_out_of_bounds: int = 0,
        min_pending_distance: float = 0.0,
    ) -> None:
        self.points = points
        self.cube = cube
        self.optimization_config = optimization_config
        self.pending_X = points.X[:0] if pending_X is None else pending_X
        self.is_noisy = is_noisy
        self.n_out_of_bounds = n_out_of_bounds
        self._min_pending_distance = min_pending_distance
        self._array_output_names = (
            [] if points.outputs is None else optimization_config.find_array_outputs(points.outputs)
        )
        self.U = self._encode_points(cube)

        outputs = points.objectives_and_constraints.clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE)
        self.n_obj = optimization_config.n_obj
        self.objectives = outputs[:, : self.n_obj]
        self.constraints = outputs[:, self.n_obj :]

        self.is_successful = points.is_successful
        self.is_informative = self.is_successful.copy()
        out_of_bounds_outputs = points.objectives_and_constraints[:n_out_of_bounds]
        self.is_informative[:n_out_of_bounds] = np.isfinite(out_of_bounds_outputs).any(axis=1)
        self.is_feasible = self.is_successful & (points.cv == 0)
        self.is_feasible[:n_out_of_bounds] = False

        self.violation = np.full(len(points), np.inf)
        self.merit = np.full(len(points), np.inf)
        if self.is_successful.any():
            scaled_outputs = self._scale_outputs(outputs[self.is_successful])
            violation = np.maximum(scaled_outputs[:, self.n_obj :], 0).sum(axis=1)
            self.violation[self.is_successful] = violation
            self.merit[self.is_successful] = scaled_outputs[:, 0] + ObservationConfig.violation_penalty * violation
        self.violation[:n_out_of_bounds] = np.inf
        self.merit[:n_out_of_bounds] = np.inf
        self.best_row = int(np.lexsort((self.merit, self.violation))[0]) if len(points) else 0
        self.range_constraints = self._find_range_constraints()

    @cached_property
    def plateaus(self) -> Plateaus:
        """The plateaus of the function.

        There are none under noise, where equal results are coincidences, or in a least-squares fit, whose residuals
        carry more information than its chi-square.
        """
        can_have_plateaus = not self.is_noisy and not self.optimization_config.fit_data
        return detect_plateaus(self.points, self.U, self.cube, self.is_successful & can_have_plateaus)

    @property
    def has_enough_data(self) -> bool:
        """Whether every output has enough values for a model."""
        if self.is_successful.sum() >= ObservationConfig.min_successes:
            return True
        value_counts = np.isfinite(self.points.objectives_and_constraints[self.is_informative]).sum(axis=0)
        return not self._array_output_names and bool(value_counts.min() >= ObservationConfig.min_successes)

    @property
    def has_incumbent(self) -> bool:
        """Whether an evaluation within the bounds has succeeded."""
        return bool(len(self.merit) and self.merit[self.best_row] < np.inf)

    @property
    def modelled_outputs(self) -> Array:
        """A column for each objective and each range constraint, with NaN in the rows that are not informative."""
        constraint_columns = [constraint.column for constraint in self.range_constraints]
        outputs = np.hstack([self.objectives, self.constraints[:, constraint_columns]])
        return np.where(self.is_informative[:, None], outputs, np.nan)

    def get_output_values(self, output_column: int) -> Array:
        """Return the values of an objective or a constraint in all rows."""
        if output_column < self.n_obj:
            return self.objectives[:, output_column]
        return self.constraints[:, output_column - self.n_obj]

    def is_equality(self, constraint: RangeConstraint) -> bool:
        """Return whether `constraint` is an equality. Each equality has two of the last constraint columns."""
        return constraint.column >= self.constraints.shape[1] - 2 * len(self.optimization_config.equalities)

    def with_cube(self, cube: UnitCubeTransform) -> Observations:
        """Return the same observations in the coordinates of another `cube`."""
        clone = copy.copy(self)
        vars(clone).pop("plateaus", None)  # The cached property depends on the coordinates.
        clone.cube = cube
        clone.U = self._encode_points(cube)
        return clone

    def aggregate_constraints(self) -> Observations:
        """Return observations in which one array constraint replaces the one-sided scalar ones, if there are many.

        Two-sided constraints and array outputs keep their own models.
        """
        separate_constraints = [
            constraint
            for constraint in self.range_constraints
            if constraint.lower_bound_column is not None or self._is_array_output(self.n_obj + constraint.column)
        ]
        n_constraints = self.constraints.shape[1]
        separate_columns = collect_constraint_columns(separate_constraints)
        aggregated_columns = [column for column in range(n_constraints) if column not in separate_columns]
        if len(aggregated_columns) <= HighDimensionalConfig.constraint_aggregation_threshold:
            return self

        # The constraints are normalized, since their units may differ.
        values = self.constraints[:, aggregated_columns]
        rms_values = np.sqrt(np.square(values[self.is_successful]).mean(axis=0))
        elements = values / np.where(rms_values > 0, rms_values, 1.0)
        clone = copy.copy(self)
        clone._aggregated_elements = elements
        clone.constraints = np.column_stack([self.constraints, elements.max(axis=1)])
        clone.range_constraints = [*separate_constraints, RangeConstraint(n_constraints)]
        return clone

    def is_eligible(self, U: Array, pending_U: Array, min_distance: float) -> Array:
        """Return a mask of the points `U` that may be proposed.

        Such a point is more than `min_distance` from all evaluated and pending points, keeps the run's minimum distance
        from the pending ones, lies on no known plateau, and satisfies the input constraint.
        """
        is_eligible = self.cube.is_distinct(U, np.vstack([self.U, pending_U]), min_distance)
        if self._min_pending_distance and len(pending_U):
            is_eligible &= self.cube.is_distinct(U, pending_U, self._min_pending_distance)
        is_eligible &= ~self.plateaus.contains_points(U)
        is_eligible[is_eligible] = self.cube.is_allowed(U[is_eligible])
        return is_eligible

    def compute_distances_from(self, x: Array) -> Array:
        """Compute each row's RMS distance in the unit cube from the point `x`, which is in box coordinates."""
        return self.cube.compute_distances(self.U, self.cube.encode(x[None])[0])

    def find_nearest_row(self, x: Array) -> int:
        """Return the row of a proposed point `x`. It is the nearest one, since a repair may have moved the point."""
        return int(self.compute_distances_from(x).argmin())

    def is_unreplicated(self, row: int) -> bool:
        """Return whether the design in `row` has been evaluated only once."""
        return bool((self.U[row] == self.U).all(axis=1).sum() == 1)

    def is_pending(self, x: Array) -> bool:
        return bool((self.pending_X == x).all(axis=1).any())

    def get_elements(self, output_column: int, rows: Array) -> ElementTable | None:
        """Return the elements of an objective or a constraint, for those of the `rows` that have all of them.

        The elements of a chi-square are its residuals. Return None for a scalar output, for an array whose length
        varies, and if too few rows have the elements.
        """
        is_last_column = output_column == self.n_obj + self.constraints.shape[1] - 1
        if self._aggregated_elements is not None and is_last_column:
            rows = rows[~np.isnan(self._aggregated_elements[rows]).any(axis=1)]
            return ElementTable(self._aggregated_elements[rows], rows)

        config = self.optimization_config
        raw_outputs = self.points.outputs
        is_chi_square = output_column == 0 and bool(config.fit_data)
        if raw_outputs is None or not (self._is_array_output(output_column) or is_chi_square):
            return None
        constraint = config.get_column_constraint(output_column)
        with np.errstate(over="ignore", invalid="ignore"):
            if constraint is None:
                arrays = [config.compute_residuals(outputs) for outputs in raw_outputs[rows]]
            else:
                arrays = [
                    constraint.compute_element_values(config.compute_output_value(constraint.name, outputs))
                    for outputs in raw_outputs[rows]
                ]

        # The points of a warm start may lack the elements.
        is_complete = np.array([not np.isnan(array).any() for array in arrays])
        arrays = list(compress(arrays, is_complete))
        has_uniform_length = len({len(array) for array in arrays}) == 1
        if not has_uniform_length or len(arrays) < min(ObservationConfig.min_successes, len(rows)):
            return None
        return ElementTable(np.array(arrays).clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE), rows[is_complete])

    def _is_array_output(self, output_column: int) -> bool:
        if not self._array_output_names:
            return False
        constraint = self.optimization_config.get_column_constraint(output_column)
        return constraint is not None and constraint.name in self._array_output_names

    def _encode_points(self, cube: UnitCubeTransform) -> Array:
        X = self.points.X
        if not self.n_out_of_bounds:
            return cube.encode(X)
        return np.vstack([cube.encode_out_of_bounds(X[: self.n_out_of_bounds]), cube.encode(X[self.n_out_of_bounds :])])

    def _scale_outputs(self, outputs: Array) -> Array:
        """Return `outputs` in units of their robust scales, with each objective measured from its minimum."""
        origin = np.append(outputs[:, : self.n_obj].min(axis=0), np.zeros(self.constraints.shape[1]))
        scaled_outputs = (outputs - origin) / compute_robust_scale(outputs)
        if self.optimization_config.fit_data:
            # A chi-square decreases by many orders of magnitude.
            scaled_outputs[:, 0] = np.log(outputs[:, 0] + MIN_CHI_SQUARE)
        return scaled_outputs

    def _find_range_constraints(self) -> list[RangeConstraint]:
        """Return the constraints to model. Two-sided ones that are not declared are inferred from their values."""
        columns = set(self._select_constraint_columns().tolist())
        two_sided_constraints = self.optimization_config.find_range_constraints(
            self.constraints.shape[1], self._array_output_names
        )
        declared_constraints = [
            constraint
            for constraint in two_sided_constraints
            if constraint.column in columns or constraint.lower_bound_column in columns
        ]
        declared_constraints += [
            RangeConstraint(column) for column in columns if self._is_array_output(self.n_obj + column)
        ]
        remaining_columns = sorted(columns - collect_constraint_columns(declared_constraints))
        G = self.constraints[self.is_successful][:, remaining_columns]
        return sorted(declared_constraints + _infer_range_constraints(G, remaining_columns))

    def _select_constraint_columns(self) -> Array:
        """Return all constraint columns or, of very many, those nearest to violation at the best and latest points."""
        successful_rows = self.is_successful.nonzero()[0]
        n_constraints = self.constraints.shape[1]
        if n_constraints <= ObservationConfig.max_constraints or not len(successful_rows):
            return np.arange(n_constraints)

        point_count = ObservationConfig.constraint_selection_points
        best_rows = np.argsort(self.merit)[: min(point_count, len(successful_rows))]
        rows = [self.best_row, *best_rows, *successful_rows[-point_count:]]
        scaled_values = self.constraints[rows] / compute_robust_scale(self.constraints[successful_rows])
        ranks = np.argsort(np.argsort(-scaled_values, axis=1), axis=1)
        order = np.argsort(ranks.min(axis=0), kind="stable")
        return np.sort(order[: ObservationConfig.selected_constraint_count])


def compute_robust_scale(table: Array) -> Array:
    """Compute each column's median absolute deviation, with a floor that keeps it positive.

    If most deviations are 0, the scale is the largest deviation, or 1 for a constant column.
    """
    absolute_deviations = np.abs(table - np.median(table, axis=0))
    min_scales = ObservationConfig.min_scale_fraction * np.percentile(absolute_deviations, 80, axis=0)
    scales = np.maximum(np.median(absolute_deviations, axis=0), min_scales)
    fallback_scales = np.where(absolute_deviations.any(axis=0), absolute_deviations.max(axis=0), 1.0)
    return np.where(scales > 0, scales, fallback_scales)


def collect_constraint_columns(constraints: list[RangeConstraint]) -> set[int]:
    """Return the constraint columns that `constraints` cover, including those of their lower bounds."""
    columns = {constraint.column for constraint in constraints}
    for constraint in constraints:
        if constraint.lower_bound_column is not None:
            columns.add(constraint.lower_bound_column)
    return columns


def _infer_range_constraints(G: Array, columns: list[int]) -> list[RangeConstraint]:
    """Return a range constraint for each non-constant inequality, given the values `G` of the constraint `columns`.

    Two inequalities that mirror each other, such as `y - 2` and `1 - y`, are merged into one.
    """
    if len(G) < 2:
        return [RangeConstraint(column) for column in columns]

    constraints: dict[int, RangeConstraint] = {}
    changes = G - G[0]
    max_changes = np.abs(changes).max(axis=0)
    for index in max_changes.nonzero()[0].tolist():
        max_sums = np.abs(changes[:, :index] + changes[:, [index]]).max(axis=0)
        mirror_indices = np.flatnonzero(max_sums <= ObservationConfig.mirror_tolerance * max_changes[index])
        unpaired_indices = [
            mirror_index
            for mirror_index in mirror_indices.tolist()
            if mirror_index in constraints and constraints[mirror_index].lower_bound_column is None
        ]
        if unpaired_indices:
            upper_index = unpaired_indices[0]
            row = np.abs(G[:, index]).argmin()
            lower_bound = G[row, upper_index] + G[row, index]
            if lower_bound < 0:
                constraints[upper_index] = RangeConstraint(columns[upper_index], lower_bound, columns[index])
                continue
        constraints[index] = RangeConstraint(columns[index])
    return list(constraints.values())
