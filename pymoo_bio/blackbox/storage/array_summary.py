"""Reduces array outputs to scalars, which a table can sort and a report can plot."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig
from pymoo_bio.core.objectives import OutputBounds, OutputConstraint
from pymoo_bio.core.points import Array

type ArrayReducer = Callable[[Array], float]


class _ScalarColumn(NamedTuple):
    """How a scalar column is computed from a declared output."""

    output_name: str
    reducer: ArrayReducer


class OutputScalarizer:
    """Derives a `scalarized_config` that is equivalent to `declared_config`, but has only scalar outputs.

    A fit is reduced to its misfit. Each output in `array_names` is reduced to its worst element for each objective and
    each constraint, in a column with a name such as "gain (lowest)".
    """

    def __init__(self, declared_config: BlackBoxOptimizationConfig, array_names: Collection[str]) -> None:
        self._declared_config = declared_config
        self._array_names = set(array_names)
        self._array_names.update(
            constraint.name for constraint in declared_config.constraints if constraint.has_array_bound
        )
        self._columns: dict[str, _ScalarColumn] = {}
        self.is_needed = bool(self._array_names or declared_config.fit_data)
        self.scalarized_config = self._create_scalarized_config() if self.is_needed else declared_config

    def scalarize_outputs(self, raw_outputs: Array) -> Array:
        """Convert an output table of `declared_config` to one of `scalarized_config`, with a row per evaluation."""
        if not self.is_needed:
            return raw_outputs
        columns = [self._columns[name] for name in self.scalarized_config.output_names]
        with np.errstate(over="ignore", invalid="ignore"):
            rows = [
                [reducer(self._declared_config.compute_output_value(name, row)) for name, reducer in columns]
                for row in raw_outputs
            ]
        return np.array(rows, float).reshape(len(raw_outputs), len(columns))

    def _create_scalarized_config(self) -> BlackBoxOptimizationConfig:
        declared_config = self._declared_config
        objectives = {
            self._add_worst_case_column(name, sign): sign for name, sign in declared_config.objectives.items()
        }
        constraint_bounds: dict[str, OutputBounds] = {}
        for name, bounds in declared_config.constraint_bounds.items():
            if name not in self._array_names:
                constraint_bounds[self._add_column(name)] = bounds
                continue
            for constraint in declared_config.inequalities:
                if constraint.name == name:
                    constraint_bounds |= self._scalarize_inequality(constraint)
            for constraint in declared_config.equalities:
                if constraint.name == name:
                    constraint_bounds |= self._scalarize_equality(constraint)
        config = BlackBoxOptimizationConfig(objectives, constraint_bounds, declared_config.equality_tolerance)
        config.set_equality_scales(self._get_equality_scales())
        return config

    def _get_equality_scales(self) -> dict[str, float]:
        """Return the declared scales by column name. The column of an equality with an array is already relative."""
        scales = self._declared_config.equality_scales
        relative_names = {
            constraint.name for constraint in self._declared_config.equalities if constraint.has_array_bound
        }
        return {
            column_name: scales[column.output_name]
            for column_name, column in self._columns.items()
            if column.output_name in scales and column.output_name not in relative_names
        }

    def _add_column(self, output_name: str, suffix: str = "", reducer: ArrayReducer = float) -> str:
        """Register a column that applies `reducer` to an output, and return the column's name."""
        column_name = f"{output_name} ({suffix})" if suffix else output_name
        self._columns[column_name] = _ScalarColumn(output_name, reducer)
        return column_name

    def _add_worst_case_column(self, output_name: str, sign: float) -> str:
        """Register a column for an output's maximum if `sign` is positive, or else its minimum. Return its name."""
        if output_name not in self._array_names:
            return self._add_column(output_name)
        if sign > 0:
            return self._add_column(output_name, "highest", np.max)
        return self._add_column(output_name, "lowest", np.min)

    def _scalarize_inequality(self, constraint: OutputConstraint) -> dict[str, OutputBounds]:
        """Register a column for an inequality on an array, and return its bounds under its name."""
        is_upper_bound = constraint.sign > 0
        if not constraint.has_array_bound:
            column_name = self._add_worst_case_column(constraint.name, constraint.sign)
            return {column_name: (None, constraint.bound) if is_upper_bound else (constraint.bound, None)}
        suffix = "excess over its limits" if is_upper_bound else "shortfall from its limits"
        reducer = partial(_compute_max_constraint_value, constraint._replace(scale=1.0))
        return {self._add_column(constraint.name, suffix, reducer): (None, 0.0)}

    def _scalarize_equality(self, constraint: OutputConstraint) -> dict[str, OutputBounds]:
        """Register a column for an equality on an array, and return its bounds under its name."""
        if constraint.has_array_bound:
            reducer = partial(_find_furthest_element, constraint.compute_element_values, 0.0)
            return {self._add_column(constraint.name, "relative miss", reducer): (0.0, 0.0)}
        reducer = partial(_find_furthest_element, np.ravel, constraint.bound)
        return {self._add_column(constraint.name, "furthest", reducer): (constraint.bound, constraint.bound)}


def _compute_max_constraint_value(constraint: OutputConstraint, output: Array) -> float:
    return constraint.compute_element_values(output).max()


def _find_furthest_element(compute_elements: Callable[[Array], Array], target: float, output: Array) -> float:
    """Return the element of `compute_elements(output)` that is furthest from `target`."""
    elements = compute_elements(output)
    return elements[np.abs(elements - target).argmax()]
