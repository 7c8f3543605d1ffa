"""The search space: the variables of a problem, whose columns are concatenated into one box."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import accumulate, compress, pairwise
from typing import Any

import numpy as np

from pymoo_bio.core.missing_values import is_missing
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.base import VariableType
from pymoo_bio.core.space.box import ActivationCondition, Box, ColumnGroup, OrdinalColumn, SnapFunction
from pymoo_bio.core.space.composite_types import PermutationType
from pymoo_bio.core.space.variable_types import RealType


class SearchSpace:
    """The variable types of a problem, and the `box` of their coordinates.

    `columns` has the columns of the box for each variable type. By default they are consecutive. `lower` and `upper`
    are the minimum and the maximum valid coordinates.
    """

    has_identity_encoding = False
    """Whether the points that the objective function receives equal their coordinates."""

    def __init__(self, variable_types: Sequence[VariableType], columns: Sequence[Array] = ()) -> None:
        self.variable_types = variable_types
        self.columns: Sequence[Array | slice] = columns
        column_order: Array | slice
        if columns:
            column_order = np.argsort(np.concatenate(columns))
        else:
            offsets = accumulate((variable_type.box.n_var for variable_type in variable_types), initial=0)
            self.columns = [slice(start, stop) for start, stop in pairwise(offsets)]
            column_order = slice(None)
        self.box = self._create_box(column_order)
        self.lower, self.upper = self.box.valid_bounds

    def snap(self, X: Array) -> Array:
        """Return the valid coordinates that are nearest to `X`."""
        return np.clip(self.box.snap(X), self.lower, self.upper)

    def decode(self, X: Array) -> Array:
        """Return the point that the objective function receives for each row of the coordinates `X`."""
        raise NotImplementedError

    def encode(self, points: Any) -> Array:
        """Return the coordinates of `points`, of shape (len(points), n_var)."""
        raise NotImplementedError

    def _create_box(self, column_order: Array | slice) -> Box:
        """Concatenate the boxes of the variable types, and reorder the columns by `column_order`."""
        boxes = [variable_type.box for variable_type in self.variable_types]
        all_indices = np.arange(sum(box.n_var for box in boxes))
        snap_functions = []
        ordinal_values: list[OrdinalColumn] = []
        groups = []
        for variable_type, columns in zip(self.variable_types, self.columns):
            indices = all_indices[columns].tolist()
            if variable_type.needs_snap:
                snap_functions.append(SnapFunction(columns, variable_type.snap))
            if variable_type.ordinal_values is not None:
                ordinal_values.extend(OrdinalColumn(index, variable_type.ordinal_values) for index in indices)
            if variable_type.geometry:
                groups.append(ColumnGroup(np.array(indices), variable_type.geometry))
        return Box(
            lower=np.concatenate([box.lower for box in boxes])[column_order],
            upper=np.concatenate([box.upper for box in boxes])[column_order],
            sampling_lower=np.concatenate([box.sampling_lower for box in boxes])[column_order],
            sampling_upper=np.concatenate([box.sampling_upper for box in boxes])[column_order],
            is_integer=np.concatenate([box.is_integer for box in boxes])[column_order],
            is_categorical=np.concatenate([box.is_categorical for box in boxes])[column_order],
            snap_functions=tuple(snap_functions),
            ordinal_values=tuple(ordinal_values),
            groups=tuple(groups),
        )


class ArraySpace(SearchSpace):
    """A search space whose points are arrays of one `dtype`."""

    variable_types: Sequence[RealType | PermutationType]

    def __init__(
        self, variable_types: Sequence[RealType | PermutationType], columns: Sequence[Array] = (), dtype: type = float
    ) -> None:
        super().__init__(variable_types, columns)
        self._dtype = dtype
        self.has_identity_encoding = not self.box.has_integers

    def decode(self, X: Array) -> Array:
        if self.has_identity_encoding:
            return X.copy()
        values: Array = np.empty(X.shape, self._dtype)
        for variable_type, columns in zip(self.variable_types, self.columns):
            values[:, columns] = variable_type.decode_array(X[:, columns])
        return values

    def encode(self, points: Sequence[object] | Array) -> Array:
        X = np.array(points, dtype=float, ndmin=2)
        if X.ndim != 2 or X.shape[1] != self.box.n_var:
            raise ValueError(
                f"The array of points must have one row per point and {self.box.n_var} columns, "
                f"got the shape {X.shape}."
            )
        for variable_type, columns in zip(self.variable_types, self.columns):
            X[:, columns] = variable_type.encode_array(X[:, columns])
        return X


class NamedSpace(SearchSpace):
    """A search space whose points are dicts of the active variables.

    `conditions` maps each conditional variable to the values that each of its parents must have. `element_types` has
    the name and the type of each column. `encode` accepts either the value of a composite variable or the values of
    all its elements.
    """

    def __init__(
        self, top_level_types: Mapping[str, VariableType], conditions: Mapping[str, Mapping[str, list[Any]]] = {}
    ) -> None:
        super().__init__([leaf for variable_type in top_level_types.values() for leaf in variable_type.leaf_types])
        self.top_level_types = top_level_types
        self.element_types: dict[str, VariableType] = {}
        self._element_names: dict[str, list[str]] = {}
        self._columns_by_name: dict[str, list[int]] = {}
        self._composite_types: dict[str, VariableType] = {}
        first_column = 0
        for name, variable_type in top_level_types.items():
            element_types = variable_type.get_element_types(name)
            self.element_types |= element_types
            self._element_names[name] = list(element_types)
            self._columns_by_name[name] = list(range(first_column, first_column + len(element_types)))
            first_column += len(element_types)
            if not variable_type.is_scalar:
                self._composite_types[name] = variable_type

        self._initialize_log_columns()
        self._conditional_names = frozenset(conditions)
        if conditions:
            self.box = replace(self.box, conditions=tuple(self._iter_activation_conditions(conditions)))

    @property
    def element_to_variable(self) -> dict[str, str]:
        """The name of the top-level variable of each element."""
        return {element: name for name, elements in self._element_names.items() for element in elements}

    def decode(self, X: Array) -> Array:
        X = self.snap(X)
        values_by_variable = [
            variable_type.decode(X[:, self._columns_by_name[name]])
            for name, variable_type in self.top_level_types.items()
        ]
        points = [dict(zip(self.top_level_types, values)) for values in zip(*values_by_variable)]
        is_active = self.box.is_active(X)
        for name in self._conditional_names:
            first_column = self._columns_by_name[name][0]
            for row in np.flatnonzero(~is_active[:, first_column]):
                del points[row][name]
        return np.fromiter(points, object, len(X))

    def encode(self, points: Sequence[Any] | Array) -> Array:
        required_names = self.top_level_types.keys() - self._conditional_names
        points = [self._join_elements(point) if isinstance(point, dict) else point for point in points]
        for point in points:
            if not isinstance(point, dict) or not required_names <= point.keys():
                raise ValueError(
                    f"Each point must be a dict with the keys {list(self.top_level_types)}, got {point!r:.200}."
                )
        X = np.hstack([self._encode_variable(name, points) for name in self.top_level_types])
        if not self._conditional_names:
            return X

        is_active = self.box.is_active(self.box.round_points(np.nan_to_num(X)))
        missing_entries = np.argwhere(is_active & np.isnan(X))
        if len(missing_entries):
            row, column = missing_entries[0]
            name = next(name for name, columns in self._columns_by_name.items() if column in columns)
            raise ValueError(f"The point {points[row]!r:.200} must have a value for the active variable {name!r}.")
        return np.where(is_active, X, self.box.snap(np.nan_to_num(X)))

    def _initialize_log_columns(self) -> None:
        """Register the log-scaled reals in the box, and recompute their bounds with `encode`.

        The bounds of their types come from `encode_array`, which can differ from `encode` in the last digit.
        """
        for column, (name, element_type) in enumerate(self.element_types.items()):
            if element_type.is_logarithmic and not element_type.is_integer:
                low, high = element_type.encode(name, element_type.value_range or ())[:, 0]
                self.lower[column] = self.box.lower[column] = self.box.sampling_lower[column] = low
                self.upper[column] = self.box.upper[column] = self.box.sampling_upper[column] = high
                self.box = replace(self.box, log_columns=(*self.box.log_columns, column))

    def _iter_activation_conditions(
        self, conditions: Mapping[str, Mapping[str, list[Any]]]
    ) -> Iterator[ActivationCondition]:
        """Yield one condition per column and parent of each conditional variable, in topological order."""
        for name in TopologicalSorter(conditions).static_order():
            for parent, values in conditions.get(name, {}).items():
                parent_column = self._columns_by_name[parent][0]
                coordinates = self.top_level_types[parent].encode(parent, values)[:, 0]
                for column in self._columns_by_name[name]:
                    yield ActivationCondition(column, parent_column, coordinates)

    def _join_elements(self, point: dict[str, Any]) -> dict[str, Any]:
        """Return `point` with each complete set of elements replaced by the value of their composite variable."""
        if not self._composite_types:
            return point
        joined_point = dict(point)
        for name, composite_type in self._composite_types.items():
            element_names = self._element_names[name]
            if all(element_name in point for element_name in element_names):
                values = [joined_point.pop(element_name) for element_name in element_names]
                joined_point[name] = None if all(map(is_missing, values)) else composite_type.join_values(iter(values))
        return joined_point

    def _encode_variable(self, name: str, points: Sequence[dict[str, Any]]) -> Array:
        """Return the coordinates of the variable `name` in `points`, with NaN where a conditional one is missing."""
        variable_type = self.top_level_types[name]
        values = [point.get(name) for point in points]
        if name not in self._conditional_names or None in variable_type.labels:
            return variable_type.encode(name, values)
        X = np.full((len(values), len(self._element_names[name])), np.nan)
        has_value = [not is_missing(value) for value in values]
        X[has_value] = variable_type.encode(name, list(compress(values, has_value)))
        return X
