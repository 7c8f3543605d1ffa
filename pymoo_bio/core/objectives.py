"""The objectives and output constraints of a problem, and their computation from its raw outputs.

Raw outputs are a table with a row per point and a column per output. If some outputs are arrays, the table has the
dtype `object`, and its cells are numbers or arrays. So an array's length need not be known before the first evaluation.
"""

import copy
from collections.abc import Container, Mapping
from itertools import islice, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from pymoo_bio.core.points import Array, Points

# The sign by which an output is multiplied to give an objective that is minimized.
MINIMIZE = 1.0
MAXIMIZE = -1.0

EQUALITY_TOLERANCE = 1e-4
"""The default tolerance of an equality constraint, as in pymoo and the CEC competitions."""

FIT_OBJECTIVE_NAME = "misfit"
"""The name of a fit's objective, which is the sum of the squared residuals."""

_MAX_SHARED_SCALE_RATIO = 2
"""The ratio of magnitudes up to which the two bounds of a range constraint share the larger one as their scale."""

type OutputBounds = tuple[Any, Any]
"""The lower and the upper bound of an output. None means unbounded.

A bound may be an array, which is infinite for the elements that it does not constrain.
"""


class FitData(NamedTuple):
    """The data that an output is fitted to. Journals store these field names, in this order.

    Attributes
    ----------
    values
        The measurements, with NaN for a missing one.
    sigma
        Their standard deviations, if those are known.
    at
        Their x values in plots.
    """

    values: Array
    sigma: Array | None = None
    at: Array | None = None

    @property
    def is_measured(self) -> Array:
        return ~np.isnan(self.values)

    def compute_residuals(self, output: Array | float) -> Array:
        """Return ``(output - values) / sigma`` for the measurements that are not missing."""
        sigma = 1.0 if self.sigma is None else self.sigma
        return np.asarray((output - self.values) / sigma)[self.is_measured]


class OutputConstraint(NamedTuple):
    """One bound on the output `name`, as the constraint value ``sign * (output - bound) / scale``."""

    name: str
    bound: Any
    sign: float
    scale: Any

    def to_constraint_value(self, output: Any) -> Any:
        return self.sign * (output - self.bound) / self.scale + 0.0  # adding zero turns -0.0 into 0.0

    def to_output_value(self, constraint_value: Any) -> Any:
        return self.bound + self.sign * constraint_value * self.scale

    def compute_element_values(self, output: Array | float) -> Array:
        """Return a flat array with the constraint value of each element of `output` that has a bound."""
        values = np.asarray(self.to_constraint_value(output))
        if self.has_array_bound:
            return values[np.broadcast_to(np.isfinite(self.bound), values.shape)]
        return values.ravel()

    @property
    def has_array_bound(self) -> bool:
        return isinstance(self.bound, np.ndarray)

    @property
    def relation(self) -> str:
        """The relation of the output to the bound of an inequality, for messages."""
        return "at most" if self.sign > 0 else "at least"


class RangeConstraint(NamedTuple):
    """A constraint that is satisfied if the value in `column` of `Points.constraints` is in [`lower_bound`, 0].

    If `lower_bound` is finite, `lower_bound_column` is the column that constrains the same output from the other side.
    """

    column: int
    lower_bound: float = -np.inf
    lower_bound_column: int | None = None


class _AffineMap(NamedTuple):
    """The map ``signs * (outputs[:, columns] - bounds) / scales`` from scalar raw outputs to F, G or H."""

    columns: Array
    bounds: Array
    signs: Array
    scales: Array


class OptimizationConfig:
    """The objectives, output constraints and fit data of a problem, whose raw outputs have the columns `output_names`.

    In the standard form, F is minimized subject to G <= 0 and H = 0. Each constraint is scaled by the magnitude of its
    bound, so that its unit does not matter. An array output is represented by its worst element.

    Parameters
    ----------
    objectives
        `MINIMIZE` or `MAXIMIZE`, by output name.
    constraint_bounds
        The bounds of each constrained output, by name. Equal bounds declare an equality.
    equality_tolerance
        The largest absolute value of H that is feasible.
    has_named_outputs
        False if the raw outputs are F, G and H themselves.
    fit_data
        The data of each fitted output, by name. If there are any, `FIT_OBJECTIVE_NAME` in `objectives` or
        `constraint_bounds` denotes the sum of all squared residuals.
    """

    def __init__(
        self,
        objectives: dict[str, float],
        constraint_bounds: dict[str, OutputBounds],
        equality_tolerance: float,
        has_named_outputs: bool = True,
        fit_data: Mapping[str, FitData] | None = None,
    ) -> None:
        self.objectives = objectives
        self.constraint_bounds = constraint_bounds
        self.equality_tolerance = equality_tolerance
        self.has_named_outputs = has_named_outputs
        self.n_obj = len(objectives)
        self.fit_data = fit_data or {}
        self.n_residuals = sum(int(data.is_measured.sum()) for data in self.fit_data.values())

        names = dict.fromkeys([*self.fit_data, *objectives, *constraint_bounds])
        self.output_names = [name for name in names if not self.is_fit_objective(name)]
        self._column_by_name = {name: column for column, name in enumerate(self.output_names)}

        self.inequalities: list[OutputConstraint] = []
        self.equalities: list[OutputConstraint] = []
        for name, (lower, upper) in constraint_bounds.items():
            if is_equality(lower, upper):
                self.equalities.append(OutputConstraint(name, lower, 1.0, _compute_equality_scale(lower)))
                continue
            if lower is not None:
                self.inequalities.append(OutputConstraint(name, lower, -1.0, _compute_inequality_scale(lower, upper)))
            if upper is not None:
                self.inequalities.append(OutputConstraint(name, upper, 1.0, _compute_inequality_scale(upper, lower)))
        self.constraints = self.inequalities + self.equalities
        self.zero_equality_names = [
            equality.name for equality in self.equalities if _compute_magnitude(equality.bound) == 0
        ]
        self.equality_scales: dict[str, float] = {}

        # The definition of each column of F, G and H. An objective is a term with the bound 0 and the scale 1.
        self._terms = {
            "F": [OutputConstraint(name, 0.0, sign, 1.0) for name, sign in objectives.items()],
            "G": self.inequalities,
            "H": self.equalities,
        }
        self.standard_form_sizes = {key: len(terms) for key, terms in self._terms.items()}
        self.declares_arrays = bool(self.fit_data) or any(constraint.has_array_bound for constraint in self.constraints)
        self._affine_maps = {} if self.declares_arrays else {key: self._create_affine_map(key) for key in self._terms}

    @classmethod
    def from_sizes(cls, sizes: Mapping[str, int], equality_tolerance: float = EQUALITY_TOLERANCE) -> Self:
        """Create the configuration of a problem whose raw outputs are F, G and H, with `sizes` columns in each."""
        names = create_output_names(sizes)
        objectives = dict.fromkeys(names["F"], MINIMIZE)
        constraint_bounds: dict[str, OutputBounds] = dict.fromkeys(names.get("G", ()), (None, 0.0))
        constraint_bounds |= dict.fromkeys(names.get("H", ()), (0.0, 0.0))
        return cls(objectives, constraint_bounds, equality_tolerance, has_named_outputs=False)

    def __deepcopy__(self, memo: dict[int, object]) -> OptimizationConfig:
        return self

    def set_equality_scales(self, scales: Mapping[str, float]) -> None:
        """Set the scales of the equalities in `zero_equality_names`. One that is not in `scales` gets the scale 1."""
        self.equality_scales = {name: scales[name] for name in self.zero_equality_names if name in scales}
        for index, equality in enumerate(self.equalities):
            if equality.name in self.zero_equality_names:
                self.equalities[index] = equality._replace(scale=scales.get(equality.name, 1.0))
        self.constraints[:] = self.inequalities + self.equalities
        if self._affine_maps:
            self._affine_maps["H"] = self._create_affine_map("H")

    def with_first_objective(self) -> OptimizationConfig:
        """Return a shallow copy that has only the first objective, and the same raw outputs and constraints."""
        clone = copy.copy(self)
        clone.objectives = dict(islice(self.objectives.items(), 1))
        clone.n_obj = 1
        clone._terms = self._terms | {"F": self._terms["F"][:1]}
        clone.standard_form_sizes = self.standard_form_sizes | {"F": 1}
        return clone

    def is_fit_objective(self, name: str) -> bool:
        return name == FIT_OBJECTIVE_NAME and bool(self.fit_data)

    def to_standard_form(self, outputs: Array) -> dict[str, Array]:
        """Return the tables "F", "G" and "H" for a table of raw `outputs`."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.declares_arrays or outputs.dtype == object:
                return {key: self._compute_worst_elements(key, outputs) for key in self._terms}
            return {
                key: signs * (outputs[:, columns] - bounds) / scales + 0.0  # adding zero turns -0.0 into 0.0
                for key, (columns, bounds, signs, scales) in self._affine_maps.items()
            }

    def compute_output_value(self, name: str, row: Array) -> Any:
        """Return the value of the output or fit objective `name`, for one `row` of raw outputs."""
        if self.is_fit_objective(name):
            return np.square(self.compute_residuals(row)).sum()
        return row[self._column_by_name[name]]

    def compute_residuals(self, row: Array) -> Array:
        """Return the concatenated residuals of all fitted outputs, for one `row` of raw outputs."""
        residuals = [data.compute_residuals(row[self._column_by_name[name]]) for name, data in self.fit_data.items()]
        return np.concatenate(residuals)

    def find_array_outputs(self, outputs: Array) -> list[str]:
        """Return the names of the outputs that are arrays in at least one row of `outputs`."""
        if outputs.dtype != object:
            return []
        return [
            name
            for name, cells in zip(self.output_names, outputs.T)
            if any(isinstance(cell, np.ndarray) for cell in cells)
        ]

    def get_column_constraint(self, column: int) -> OutputConstraint | None:
        """Return the definition of a `column` of `Points.objectives_and_constraints`.

        Return None for the fit objective and for an equality.
        """
        terms = [*self._terms["F"], *self.inequalities]
        if column >= len(terms) or self.is_fit_objective(terms[column].name):
            return None
        return terms[column]

    def create_points(self, X: Array, outputs: Array, metadata: Array | None = None) -> Points:
        """Create the evaluated points that have the positions `X` and the raw `outputs`.

        Without named outputs and equalities, all columns after the objectives are inequalities, declared or not.
        """
        if self.has_named_outputs or self.equalities:
            standard_form = self.to_standard_form(outputs)
            constraints = to_inequality_constraints(standard_form, self.equality_tolerance)
            return Points.from_results(X, standard_form["F"], constraints, metadata, outputs)
        F = outputs[:, : self.n_obj]
        G = outputs[:, self.n_obj :]
        return Points.from_results(X, F, G if G.shape[1] else None, metadata)

    def compute_constraint_values(self, outputs: Array) -> Array:
        """Return a table with a column for each of `constraints`, which is at most 0 where that one is satisfied."""
        standard_form = self.to_standard_form(outputs)
        return np.hstack([standard_form["G"], np.abs(standard_form["H"]) - self.equality_tolerance])

    def find_range_constraints(self, n_constraints: int, array_names: Container[str] = ()) -> list[RangeConstraint]:
        """Return the two-sided constraints among the `n_constraints` columns of `Points.constraints`.

        The outputs in `array_names` are excluded, since each of their two bounds has its own worst element.
        """
        range_constraints = []
        for column, (first, second) in enumerate(pairwise(self.inequalities)):
            is_array = first.name in array_names or first.has_array_bound or second.has_array_bound
            if first.name == second.name and not is_array:
                range_constraints.append(RangeConstraint(column, first.to_constraint_value(second.bound), column + 1))
        # The equalities are the last two blocks of columns; see `to_inequality_constraints`.
        n_equalities = len(self.equalities)
        for column in range(n_constraints - 2 * n_equalities, n_constraints - n_equalities):
            range_constraints.append(RangeConstraint(column, -2 * self.equality_tolerance, column + n_equalities))
        return range_constraints

    def _create_affine_map(self, key: str) -> _AffineMap:
        """Create the map to the table `key` ("F", "G" or "H"), for raw outputs that are all scalars."""
        terms = self._terms[key]
        columns = np.array([self._column_by_name[term.name] for term in terms], int)
        coefficients = np.reshape([(term.bound, term.sign, term.scale) for term in terms], (-1, 3))
        return _AffineMap(columns, *coefficients.T)

    def _compute_worst_elements(self, key: str, outputs: Array) -> Array:
        """Compute the table `key` from each output's worst element, which for "H" is the one furthest from 0."""
        table = np.empty((len(outputs), self.standard_form_sizes[key]))
        for row, column in np.ndindex(table.shape):
            term = self._terms[key][column]
            elements = term.compute_element_values(self.compute_output_value(term.name, outputs[row]))
            table[row, column] = elements[np.abs(elements).argmax()] if key == "H" else elements.max()
        return table


def is_equality(lower: Any, upper: Any) -> bool:
    """Return whether the bounds `lower` and `upper` are equal in every element that they constrain."""
    if lower is None or upper is None:
        return False
    return bool(np.all((lower == upper) | (np.isinf(lower) & np.isinf(upper))))


def to_inequality_constraints(standard_form: Mapping[str, Any], equality_tolerance: float) -> Array | None:
    """Return the constraints of `standard_form` as inequalities, or None if it has none. "G" and "H" are optional.

    Each equality becomes two inequalities, of which at most one is violated.
    """
    empty_table = standard_form["F"][:, :0]
    G = standard_form.get("G", empty_table)
    H = standard_form.get("H", empty_table)
    if H.size:
        return np.hstack([G, H - equality_tolerance, -H - equality_tolerance])
    return G if G.size else None


def create_output_names(sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """Return default names for the columns of each table in `sizes`: F (or F1, F2, ...), G1, G2, ..., H1, H2, ..."""
    names = {}
    for key, size in sizes.items():
        names[key] = [f"{key}{number}" for number in range(1, size + 1)]
    if sizes["F"] == 1:
        names["F"] = ["F"]
    return names


def _compute_magnitude(bound: Any) -> float:
    """Return the absolute value of `bound`: 0 for None, and for an array that of its largest finite element."""
    if isinstance(bound, np.ndarray):
        return float(np.abs(bound[np.isfinite(bound)]).max())
    return abs(bound or 0)


def _compute_inequality_scale(bound: Any, opposite_bound: Any) -> float:
    """Return the scale of a violation of `bound`, which is its magnitude, or 1 if neither bound has any.

    A bound of 0 takes the magnitude of `opposite_bound`, and the bounds of a narrow range share the larger one.
    """
    scale = _compute_magnitude(bound)
    opposite_magnitude = _compute_magnitude(opposite_bound)
    if scale == 0 or opposite_magnitude <= _MAX_SHARED_SCALE_RATIO * scale:
        scale = max(scale, opposite_magnitude)
    return scale or 1.0


def _compute_equality_scale(bound: Any) -> Any:
    """Return the magnitude of each element of `bound`. An element that is 0 or infinite takes the largest, or 1."""
    largest_magnitude = _compute_magnitude(bound) or 1.0
    if not isinstance(bound, np.ndarray):
        return largest_magnitude
    return np.where(np.isfinite(bound) & (bound != 0), np.abs(bound), largest_magnitude)
