"""`PymooFunction`: the adapter that lets any nevergrad optimizer solve a pymoo problem."""

from functools import partial
from typing import Any

import numpy as np
from nevergrad.parametrization import parameter as p
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair

from nevergrad_bio.losses import create_constrained_loss
from nevergrad_bio.parametrization import GroupArray
from pymoo_bio.core.objectives import to_inequality_constraints
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import NamedSpace
from pymoo_bio.core.space.composite_types import GroupType, VectorType
from pymoo_bio.core.space.rejection_sampling import sample_allowed_points
from pymoo_bio.core.space.variable_types import (
    ArrayOrScalar,
    BinaryType,
    CategoricalType,
    IntegerType,
    OrdinalType,
    QuantizedType,
    RealType,
)
from pymoo_bio.integration.pymoo.output_normalization import wrap_with_output_normalization
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS, get_equality_tolerance
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec

_MAX_TRANSITION_CHOICE_OPTIONS = 200  # nevergrad copies each option for every candidate

_VIOLATION_CACHE_SIZE = 1024
"""The number of results that are cached for `constraints`, which `minimize` calls after it has received the loss."""


class PymooFunction:
    """A pymoo problem as a nevergrad parametrization and function.

    Parameters
    ----------
    problem : pymoo.core.problem.Problem
        With finite bounds; real, integer or mixed variables.
    read_rounding : bool, default False
        Make integer parameters of the variables that the problem declares in `rounding_steps`.
    permutation : bool, default False
        The problem's points are permutations. This is detected for pymoo's travelling salesman and flow shop problems.
    repair : pymoo.core.repair.Repair, optional
        Applied to every point before it is evaluated or decoded.

    Attributes
    ----------
    parametrization : Parameter
        An Array, or a Dict for mixed variables. An Array omits variables with equal bounds.
        An ordinal variable with more than 200 values is represented by its index, which `decode` converts to the value.
        With `read_rounding` it can be a Tuple of the integer variables and the real ones.
        A permutation or a mixture is an Array between 0 and 1, which `decode` converts to a valid value.
    constraints : list of callable or None
        The violations as separate functions, for nevergrad's `constraint_violation`. The loss includes them anyway.

    Examples
    --------
    >>> import nevergrad as ng
    >>> from pymoo.problems import get_problem
    >>> function = PymooFunction(get_problem("g6"))
    >>> optimizer = ng.optimizers.DE(function.parametrization, budget=200)
    >>> candidate = optimizer.ask()
    >>> optimizer.tell(candidate, function(candidate.value))
    """

    def __init__(
        self, problem: Problem, *, read_rounding: bool = False, permutation: bool = False, repair: Repair | None = None
    ) -> None:
        if repair is not None and not isinstance(repair, Repair):
            raise TypeError(f"repair must be a Repair object or None, got {repair!r:.80}.")
        self.problem = problem
        self._repair = repair
        problem_spec = create_problem_spec(problem, read_rounding, permutation)
        space = problem_spec.space
        self._space = space
        self._box = problem_spec.box
        self._violation_cache: dict[bytes, Array] = {}  # by the bytes of the coordinates
        is_free = space.lower < space.upper
        if not is_free.any():
            raise ValueError("problem must have a variable with xl < xu, got equal bounds for every variable.")

        if isinstance(space, NamedSpace):
            parameters = {
                name: _create_parameter(variable_type) for name, variable_type in space.top_level_types.items()
            }
            self.parametrization = p.Dict(**parameters)
        elif isinstance(space.variable_types[0], GroupType):
            self.parametrization = GroupArray(space.variable_types[0])
        else:
            # One Array has the free integer variables, and another one the free real variables.
            is_integer = space.box.is_integer
            self._array_masks = [mask for mask in (is_free & is_integer, is_free & ~is_integer) if mask.any()]
            arrays = [
                _create_array(space.lower[mask], space.upper[mask], bool(is_integer[mask].any()))
                for mask in self._array_masks
            ]
            self.parametrization = arrays[0] if len(arrays) == 1 else p.Tuple(*arrays)

        if problem_spec.input_constraint:
            # This raises an error if no point satisfies the input constraint.
            sample_allowed_points(self._box, np.random.default_rng(0), 1, space.lower[None])
            self.parametrization.register_cheap_constraint(self._is_allowed)
        n_violations = problem.n_ieq_constr + 2 * problem.n_eq_constr
        self.constraints = None
        if n_violations:
            self.constraints = [partial(self._compute_violation, index) for index in range(n_violations)]

    def __call__(self, value: Any) -> Any:
        """Return the loss at a candidate's `value`: the objectives if feasible, or else a penalty of at least 1e15."""
        objectives, violations = self.evaluate(value)
        return objectives if violations is None else create_constrained_loss(objectives, violations)

    def evaluate(self, value: object) -> tuple[Any, Array | None]:
        """Evaluate the problem once.

        Parameters
        ----------
        value : array or dict
            A candidate's value.

        Returns
        -------
        loss : float, or an array of several objectives
            Without a penalty.
        violations : array or None
            G, then H - 1e-4, then -H - 1e-4: their positive parts sum to pymoo's CV. None without constraints.
        """
        X = self._encode_value(value)
        points = self._decode_and_repair(X)
        problem = wrap_with_output_normalization(self.problem)
        outputs = problem.evaluate(points, return_values_of=OUTPUT_KEYS, return_as_dictionary=True)
        loss = float(outputs["F"][0, 0]) if self.problem.n_obj == 1 else outputs["F"][0]
        constraints = to_inequality_constraints(outputs, get_equality_tolerance())
        if constraints is None:
            return loss, None
        if len(self._violation_cache) > _VIOLATION_CACHE_SIZE:  # evict the older half
            entries = list(self._violation_cache.items())
            self._violation_cache = dict(entries[_VIOLATION_CACHE_SIZE // 2 :])
        self._violation_cache[X.tobytes()] = constraints[0]
        return loss, constraints[0]

    def decode(self, value: Any) -> Any:
        """Convert a candidate's value to the problem's X.

        Parameters
        ----------
        value : array or dict

        Returns
        -------
        array or dict
        """
        return self._decode_and_repair(self._encode_value(value))[0]

    def _decode_and_repair(self, X: Array) -> Array:
        """Return the points that the problem receives for the coordinates `X`."""
        points = self._space.decode(X)
        if self._repair is None:
            return points
        # Each call uses the same seed, so that `decode` returns the point that was evaluated.
        population = self._repair(self.problem, Population.new(X=points), random_state=np.random.default_rng(0))
        return population.get("X")

    def _encode_value(self, value: Any) -> Array:
        """Return the coordinates of a candidate's `value`, of shape (1, n_var)."""
        if isinstance(self._space, NamedSpace):
            design = {
                name: _to_variable_value(variable_type, value[name])
                for name, variable_type in self._space.top_level_types.items()
            }
            return self._space.encode([design])
        if self._box.groups:
            return self._box.snap(self._box.scale(np.array([value], float)))
        x = self._space.lower.copy()
        arrays = value if len(self._array_masks) > 1 else [value]
        for mask, array in zip(self._array_masks, arrays):
            x[mask] = array
        return x[None]

    def _is_allowed(self, value: object) -> bool:
        return bool(self._box.is_allowed(self._encode_value(value))[0])

    def _compute_violation(self, index: int, value: object) -> float:
        """Return the violation with this `index` at `value`. Evaluate the problem only if it is not cached."""
        violations = self._violation_cache.get(self._encode_value(value).tobytes())
        if violations is None:
            _, violations = self.evaluate(value)
        assert violations is not None
        return float(violations[index])


def _widen_integer_bounds(lower: ArrayOrScalar, upper: ArrayOrScalar) -> tuple[ArrayOrScalar, ArrayOrScalar]:
    """Widen the bounds, since nevergrad's rounding would halve the probability of the first and the last integer."""
    return lower - 0.499, upper + 0.499


def _create_array(lower: Array, upper: Array, is_integer: bool) -> p.Array:
    if not is_integer:
        return p.Array(shape=lower.shape, lower=lower, upper=upper)
    widened_lower, widened_upper = _widen_integer_bounds(lower, upper)
    return p.Array(shape=lower.shape, lower=widened_lower, upper=widened_upper).set_integer_casting()


def _is_encoded_by_index(variable_type: Any) -> bool:
    """Return whether a variable is ordinal with too many values for a TransitionChoice, so that an index encodes it."""
    return (
        isinstance(variable_type, OrdinalType | QuantizedType)
        and not variable_type.is_categorical
        and len(variable_type.options) > _MAX_TRANSITION_CHOICE_OPTIONS
    )


def _to_variable_value(variable_type: Any, parameter_value: Any) -> Any:
    """Convert the value of a parameter from `_create_parameter` to the value of its variable."""
    if isinstance(variable_type, GroupType):
        X = variable_type.box.scale(np.array([parameter_value], float))
        return variable_type.decode(variable_type.geometry.snap(X))[0]
    if isinstance(variable_type, VectorType):
        return [_to_variable_value(variable_type.element_type, element) for element in parameter_value]
    if _is_encoded_by_index(variable_type):
        return variable_type.decode(np.array([[parameter_value]]))[0]
    return parameter_value


def _create_parameter(variable_type: Any) -> object:
    """Create the nevergrad parameter for `variable_type`. For a variable with equal bounds, return its value."""
    if isinstance(variable_type, GroupType):
        return GroupArray(variable_type)
    if isinstance(variable_type, VectorType):
        return _create_vector_parameter(variable_type.element_type, variable_type.size)
    lower = float(variable_type.low[0])
    upper = float(variable_type.high[0])
    if isinstance(variable_type, CategoricalType | BinaryType):
        return p.Choice([variable_type.decode_value(index) for index in range(int(upper) + 1)])
    if lower == upper:
        return variable_type.decode_value(variable_type.encode_array(variable_type.low)[0])
    if isinstance(variable_type, OrdinalType | QuantizedType) and not _is_encoded_by_index(variable_type):
        return p.TransitionChoice(list(variable_type.options))
    parameter_class = p.Log if variable_type.is_logarithmic else p.Scalar
    if not variable_type.is_integer:
        return parameter_class(lower=lower, upper=upper)
    widened_lower, widened_upper = _widen_integer_bounds(lower, upper)
    return parameter_class(lower=widened_lower, upper=widened_upper).set_integer_casting()


def _create_vector_parameter(element_type: Any, size: int) -> p.Parameter:
    """Create an Array for free real or integer elements on a linear scale, and otherwise a Tuple."""
    if type(element_type) in (RealType, IntegerType) and element_type.low < element_type.high:
        lower = np.repeat(element_type.low, size)
        upper = np.repeat(element_type.high, size)
        return _create_array(lower, upper, element_type.is_integer)
    return p.Tuple(*(_create_parameter(element_type) for _ in range(size)))
