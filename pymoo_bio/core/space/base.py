"""The interface of all variable types.

Algorithms, models and the journal use only this interface. Only code that converts a variable type for a framework, or
that parses a table cell, checks for a specific subclass.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from pymoo_bio.core.points import Array
from pymoo_bio.core.space.box import Box
from pymoo_bio.core.space.categorical_labels import Label
from pymoo_bio.core.space.permutation import PermutationEncoding
from pymoo_bio.core.space.simplex import Simplex


class VariableType:
    """The type and domain of a variable, which has one column of coordinates per scalar element.

    A variable has three representations. An algorithm operates on its *coordinates*, the objective function receives
    its *value*, and a journal or a table stores one *label* per element.

    A `name` parameter of a method that converts values is the variable's name, and is only used in error messages.
    """

    box: Box
    """The bounds of the coordinates, and whether each column is real, integer (ordered) or categorical (unordered)."""

    is_scalar: ClassVar[bool] = True
    """Whether the variable is its own only element. Only scalar types convert between values and labels."""

    is_integer: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False
    is_logarithmic: ClassVar[bool] = False

    ordinal_values: Array | None = None
    """The sorted values, if the coordinate is an index into unevenly spaced numbers."""

    declared_options: Sequence[object] = ()
    """The options in the order of their declaration, if the type is declared by a list."""

    geometry: PermutationEncoding | Simplex | None = None
    """The set of valid coordinates, if the columns are only valid jointly."""

    @property
    def leaf_types(self) -> list[VariableType]:
        """The types whose boxes are concatenated to form the columns of this type."""
        return [self]

    @property
    def needs_snap(self) -> bool:
        """Whether valid coordinates require `snap`, because rounding to integers is not sufficient."""
        return False

    @property
    def labels(self) -> list[Label]:
        """The labels of all values, or an empty list if the type does not enumerate them."""
        return []

    @property
    def value_range(self) -> tuple[float, float] | None:
        """The minimum and the maximum numeric value, or None if no value is a number."""
        return None

    @property
    def is_numeric(self) -> bool:
        """Whether all values are numbers."""
        return self.value_range is not None

    @property
    def flat_bounds(self) -> Array:
        """The lower and upper bounds, of shape (2, n_var), for algorithms such as GA that support only reals."""
        return np.array([self.box.lower, self.box.upper])

    def get_element_types(self, name: str) -> dict[str, VariableType]:
        """Return the type of each scalar element of the variable `name`, by element name."""
        return {name: self}

    def split_value(self, name: object, value: Any) -> list[Any]:
        """Split `value` into the values of its scalar elements."""
        return [value]

    def join_values(self, element_values: Iterator[Any]) -> Any:
        """Consume one item of `element_values` per element, and return the value that they form."""
        return next(element_values)

    def snap(self, X: Array) -> Array:
        """Return the valid coordinates that are nearest to `X`, of shape (n_points, n_var)."""
        return self.box.round_points(X)

    def decode(self, X: Array) -> list[Any]:
        """Return the value for each row of the valid coordinates `X`."""
        raise NotImplementedError

    def encode(self, name: object, values: Sequence[Any]) -> Array:
        """Return the coordinates of `values`, of shape (len(values), n_var)."""
        raise NotImplementedError

    def to_label(self, name: object, value: Any) -> Label:
        """Convert `value` to the label that a journal stores."""
        raise NotImplementedError

    def from_label(self, label: Any) -> Any:
        """Convert `label` to the value that the objective function receives."""
        return label

    def normalize_label(self, label: Label) -> Label:
        """Return `label`, which may come from an earlier declaration, in the form that `to_label` returns.

        Raise `OutOfDomainError` if it is outside the domain of this type.
        """
        raise NotImplementedError

    def to_description(self) -> dict[str, object]:
        """Return the JSON description from which `deserialize_variable_type` recreates this type."""
        raise NotImplementedError

    def sample(self, n_samples: int, rng: np.random.Generator) -> list[Any]:
        """Return `n_samples` values, whose coordinates are drawn uniformly from the sampling region."""
        X = self.box.scale(rng.random((n_samples, self.box.n_var)))
        if self.is_integer or self.needs_snap:
            X = self.snap(X)
        return self.decode(X)

    def find_nearest_label(self, number: float) -> Label:
        """Return the label that is nearest to `number`, which is on the scale of `flat_bounds`."""
        raise NotImplementedError

    def to_number(self, label: Label) -> float:
        """Convert `label` to a number by which designs are compared and sorted, or to NaN if it has none."""
        return float(label) if isinstance(label, int | float) else math.nan

    def round_labels(self, labels: list[Label], precision: float) -> list[Label]:
        """Round the `labels` of the elements for manual entry, to the digits that resolve `precision`.

        `precision` is a fraction of the variable's range.
        """
        return labels

    def create_table_columns(self, header: str, labels: list[Label]) -> dict[str, Any]:
        """Return the table columns that display `labels`, by column name."""
        return {header: labels}
