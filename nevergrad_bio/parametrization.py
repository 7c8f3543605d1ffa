"""Conversion of a nevergrad parametrization to a search space, and of its candidates to and from coordinates.

A leaf is a `Data` node of the parameter tree. nevergrad's standardized data is rescaled and centred, which would change
the behaviour of the algorithms, so leaves are set by value. Only those with unusual layers use standardized data.
"""

from collections.abc import Iterator

import numpy as np
from nevergrad.parametrization import _datalayers, _layering, helpers
from nevergrad.parametrization import parameter as p
from nevergrad.parametrization.container import Container
from nevergrad.parametrization.utils import float_penalty

from pymoo_bio.core.points import Array
from pymoo_bio.core.space import SearchSpace
from pymoo_bio.core.space.categorical_labels import is_number
from pymoo_bio.core.space.composite_types import GroupType
from pymoo_bio.core.space.variable_types import (
    INTEGER_BOUND_TOLERANCE,
    CategoricalType,
    IntegerType,
    LogIntegerType,
    LogRealType,
    OrdinalType,
    RealType,
)

ParameterPath = tuple[int | str, ...]
"""The keys that lead from the root of a parameter tree to one of its nodes."""

_BOUND_MARGIN = 1e-13
"""The relative distance that values keep from a logarithmic or open bound."""

_BOUND_TOLERANCE = 1e-12
"""The relative distance by which a candidate may exceed a bound. It covers `_BOUND_MARGIN` and rounding errors."""

_NARROW_SIGMA_FRACTION = 1 / 12
"""The fraction of a variable's range below which its sigma counts as narrow. nevergrad's default is 1/6."""

_NUMERIC_TYPES = {  # by (is_integer, is_logarithmic)
    (False, False): RealType,
    (True, False): IntegerType,
    (False, True): LogRealType,
    (True, True): LogIntegerType,
}


class _LayerRoundedInteger(RealType):
    """An integer variable that is rounded by the layers of its leaf, so its coordinates cannot be snapped."""

    is_integer = True

    def snap(self, X: Array) -> Array:
        return X


class GroupArray(p.Array):
    """An array between 0 and 1 that encodes a permutation or a mixture.

    Other optimizers treat it as random keys or unnormalized amounts. `SwarmOptimizer` reads its type from `group`.
    """

    def __init__(self, group: GroupType) -> None:
        super().__init__(shape=(group.box.n_var,), lower=0.0, upper=1.0)
        self.group = group


class _GroupCodec:
    """Converts a `GroupArray`."""

    def __init__(self, leaf: GroupArray) -> None:
        self.variable_type = leaf.group
        self.sigma = leaf.group.box.width

    def read(self, leaf: p.Data) -> Array:
        return self.variable_type.box.scale(leaf.value)

    def write(self, leaf: p.Data, x: Array) -> None:
        box = self.variable_type.box
        leaf.value = ((x - box.sampling_lower) / box.nonzero_width).clip(0, 1)


class _StandardizedCodec:
    """Converts any leaf. The coordinates are unbounded, and measure the offset from its initial value in sigmas."""

    def __init__(self, leaf: p.Data) -> None:
        self._reference = leaf
        infinite_bound = np.full(leaf.dimension, np.inf)
        type_class = _LayerRoundedInteger if leaf.integer else RealType
        self.variable_type = type_class(-infinite_bound, infinite_bound, start=0.0)
        self.sigma = self.variable_type.box.width

    def read(self, leaf: p.Data) -> Array:
        return leaf.get_standardized_data(reference=self._reference)

    def write(self, leaf: p.Data, x: Array) -> None:
        leaf.set_standardized_data(x, reference=self._reference)


class _ChoiceIndexCodec:
    """Converts the index of a `Choice` or a `TransitionChoice`. The latter's numeric options are ordered by value."""

    def __init__(self, leaf: p.Data, options: list[object], is_ordered: bool) -> None:
        self._reference = leaf
        self._has_logits = bool(_datalayers.SoftmaxSampling.filter_from(leaf))
        is_ordinal = is_ordered and not self._has_logits
        if not (is_ordinal and all(map(is_number, options))):
            options = list(range(len(options)))
        self._rank_to_index = np.argsort(options, kind="stable")
        self._index_to_rank = np.argsort(self._rank_to_index)
        type_class = OrdinalType if is_ordinal else CategoricalType
        self.variable_type = type_class(options, len(self.read(leaf)))
        self.sigma = self.variable_type.box.width

    def read(self, leaf: p.Data) -> Array:
        # The index of the parametrization itself is sampled on first access, which may precede its seeding.
        use_logits = self._has_logits and leaf is self._reference
        indices = leaf._value.argmax(axis=1) if use_logits else leaf.value
        return self._index_to_rank[indices].astype(float)

    def write(self, leaf: p.Data, x: Array) -> None:
        if len(self.variable_type.options) > 1:  # for a single option, nevergrad's setter takes the logarithm of 0
            leaf.value = self._rank_to_index[self.variable_type.decode_array(x).astype(int)]


class _NumericCodec:
    """Converts a numeric leaf by value. `log_base` is None for a linear scale. Open bounds are not valid values."""

    def __init__(self, leaf: p.Data, log_base: float | None, has_open_bounds: bool) -> None:
        self._shape = leaf._value.shape
        self._is_scalar = isinstance(leaf, p.Scalar)
        is_logarithmic = log_base is not None
        lower, upper = leaf.bounds
        lower = self._flatten_values(-np.inf if lower is None else lower)
        upper = self._flatten_values(np.inf if upper is None else upper)
        tolerance = INTEGER_BOUND_TOLERANCE if leaf.integer else 0.0
        sigma = self._flatten_values(leaf.sigma.value) * (1.0 if log_base is None else np.log(log_base))

        type_class = _NUMERIC_TYPES[leaf.integer, is_logarithmic]
        variable_type = type_class(lower - tolerance, upper + tolerance, self._flatten_values(leaf.value), sigma)
        self.variable_type = variable_type
        self.sigma = sigma / variable_type.coordinate_scale
        self._inner_bounds = None
        if is_logarithmic or has_open_bounds:
            self._inner_bounds = _compute_inner_bounds(variable_type, has_open_bounds)
        is_bounded_real = type_class is RealType and bool(variable_type.is_bounded.all())
        self._has_identity_encoding = is_bounded_real and not has_open_bounds

    def read(self, leaf: p.Data) -> Array:
        return self.variable_type.encode_array(np.ravel(leaf.value).astype(float))

    def write(self, leaf: p.Data, x: Array) -> None:
        if self._has_identity_encoding:
            # Bypass the setter, whose redundant check of the bounds takes a sixth of the time of an ask and a tell.
            leaf._value = x.reshape(leaf._value.shape).copy()
            return
        values = self.variable_type.decode_array(x)
        if self._inner_bounds is not None:
            values = np.clip(values, *self._inner_bounds)
        leaf.value = float(values[0]) if self._is_scalar else values.reshape(self._shape)

    def _flatten_values(self, values: Array | float) -> Array:
        """Broadcast `values` to the shape of the leaf, and return them as a vector."""
        return np.broadcast_to(np.asarray(values, float), self._shape).ravel()


type _LeafCodec = _GroupCodec | _StandardizedCodec | _ChoiceIndexCodec | _NumericCodec
"""Converts between a leaf and coordinates: `read` returns them, and `write` sets the leaf from them.

`variable_type` describes the coordinates, and `sigma` is their initial step size.
"""


def _compute_inner_bounds(variable_type: RealType, has_open_bounds: bool) -> tuple[Array, Array]:
    """Return bounds just inside logarithmic or open ones, since nevergrad rejects a value that is rounded to those."""
    lower = variable_type.low
    upper = variable_type.high
    width_margin = _BOUND_MARGIN * np.where(has_open_bounds & variable_type.is_bounded, upper - lower, 0)
    inner_lower = lower + (_BOUND_MARGIN * np.abs(lower) + width_margin)
    inner_upper = upper - (_BOUND_MARGIN * np.abs(upper) + width_margin)
    return inner_lower, np.maximum(inner_upper, inner_lower)


def _create_codec(leaf: p.Data, parent: p.Parameter) -> _LeafCodec:
    """Create the codec that supports the layers of `leaf`."""
    if isinstance(leaf, GroupArray):
        return _GroupCodec(leaf)
    integer_layers = _layering.Int.filter_from(leaf)
    for layer in integer_layers:
        if layer.arity is None:
            continue
        if isinstance(parent, p.TransitionChoice) and leaf is parent.indices:
            options = [choice.value if isinstance(choice, p.Constant) else None for choice in parent.choices]
            return _ChoiceIndexCodec(leaf, options, is_ordered=parent._ref is None)
        return _ChoiceIndexCodec(leaf, list(range(layer.arity)), is_ordered=True)

    bound_layers = _filter_layers(leaf, (_datalayers.Bound, _datalayers.BoundLayer))
    casting_layers = _filter_layers(leaf, (_layering.ArrayCasting, _layering._ScalarCasting))
    exponent_layers = [layer for layer in _datalayers.Exponent.filter_from(leaf) if layer._base > 1]
    rounding_layers = [layer for layer in integer_layers if layer.deterministic]
    supported_layers = [leaf, *bound_layers[:1], *exponent_layers[:1], *casting_layers, *rounding_layers]
    if len(leaf._layers) > len(supported_layers):
        return _StandardizedCodec(leaf)
    log_base = exponent_layers[0]._base if exponent_layers else None
    has_open_bounds = any(getattr(layer, "_method", "") in ("arctan", "tanh", "gaussian") for layer in bound_layers)
    return _NumericCodec(leaf, log_base, has_open_bounds)


def _filter_layers(leaf: p.Data, layer_classes: tuple[type, ...]) -> list[_layering.Layered]:
    """Return the layers of `leaf` whose exact class is in `layer_classes`."""
    return [layer for layer in leaf._layers if type(layer) in layer_classes]


def _iter_leaves(parameter: p.Parameter, path: ParameterPath = ()) -> Iterator[tuple[ParameterPath, p.Data]]:
    """Yield each non-empty leaf of `parameter` with its path, in the order of the sorted keys."""
    if isinstance(parameter, p.Data):
        if parameter.dimension:
            yield path, parameter
    elif isinstance(parameter, Container):
        for key in sorted(parameter._content):
            yield from _iter_leaves(parameter[key], (*path, key))
    elif parameter.dimension:
        raise TypeError(
            "parametrization must consist of nevergrad's data and container parameters, such as Array, Scalar and "
            f"Choice, got a {type(parameter).__name__}."
        )


def _get_subparameter(parameter: p.Parameter, path: ParameterPath) -> p.Data:
    for key in path:
        parameter = parameter[key]
    return parameter


class CandidateSpace(SearchSpace):
    """The search space of a parametrization.

    `initial_sigma` has the sigma of each coordinate if that of a continuous one is narrow, and is None otherwise.
    """

    def __init__(self, parametrization: p.Parameter) -> None:
        self.parametrization = parametrization
        self._codecs: dict[ParameterPath, _LeafCodec] = {}
        for path, leaf in _iter_leaves(parametrization):
            parent = _get_subparameter(parametrization, path[:-1])
            self._codecs[path] = _create_codec(leaf, parent)
        super().__init__([codec.variable_type for codec in self._codecs.values()])
        sigma = np.concatenate([codec.sigma for codec in self._codecs.values()])
        is_narrow = ~self.box.is_integer & (sigma < _NARROW_SIGMA_FRACTION * self.box.width)
        self.initial_sigma = sigma if is_narrow.any() else None

    def create_candidate(self, x: Array) -> p.Parameter:
        """Create a child of the parametrization at the coordinates `x`."""
        candidate = self.parametrization.spawn_child()
        self.write_coordinates(candidate, x)
        return candidate

    def write_coordinates(self, candidate: p.Parameter, x: Array) -> None:
        for (path, codec), columns in zip(self._codecs.items(), self.columns):
            codec.write(_get_subparameter(candidate, path), x[columns])

    def encode_candidate(self, candidate: p.Parameter) -> Array:
        """Return the coordinates of `candidate`, clipped to the bounds."""
        return self.box.clip(self._read_coordinates(candidate))

    def contains(self, candidate: p.Parameter) -> bool:
        """Return whether `candidate` is within the bounds. A candidate of an earlier parametrization may not be."""
        x = self._read_coordinates(candidate)
        tolerance = _BOUND_TOLERANCE * (self.box.nonzero_width + np.abs(x))
        return bool((np.abs(x - self.box.clip(x)) <= tolerance).all())

    def _read_coordinates(self, candidate: p.Parameter) -> Array:
        return np.concatenate([codec.read(_get_subparameter(candidate, path)) for path, codec in self._codecs.items()])


class CheapConstraintChecker:
    """nevergrad's cheap constraints as an input constraint. It reuses one candidate, since creating one is slow."""

    def __init__(self, space: CandidateSpace) -> None:
        self._space = space
        self._candidate = space.parametrization.spawn_child()
        self._constrained_parameters = _find_constrained_parameters(self._candidate)

    def __call__(self, X: Array) -> Array:
        """Return a mask of the rows of the coordinates `X` that satisfy all cheap constraints."""
        return np.array([self._is_feasible(x) for x in self._space.box.clip(X)], bool)

    def _is_feasible(self, x: Array) -> bool:
        self._space.write_coordinates(self._candidate, x)
        return all(
            float_penalty(checker(parameter.value)) <= 0
            for parameter in self._constrained_parameters
            for checker in parameter._constraint_checkers
        )


def create_cheap_constraint_checker(space: CandidateSpace) -> CheapConstraintChecker | None:
    """Create the checker for the parametrization of `space`, or return None if that has no cheap constraint."""
    return CheapConstraintChecker(space) if _find_constrained_parameters(space.parametrization) else None


def _find_constrained_parameters(root: p.Parameter) -> list[p.Parameter]:
    return [parameter for _, parameter in helpers.flatten(root) if parameter._constraint_checkers]
