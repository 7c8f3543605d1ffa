"""`unbiased=True`: run an algorithm's equations in dimensionless coordinates whose origin follows the population.

`X` denotes positions in the problem's coordinates, and `Z` positions in centred coordinates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.space import Box

_CENTERED_WIDTH = 2.0
"""The range of each variable in centred coordinates. It is a power of two, so that scaling by it is exact."""

_LATTICE_STEPS = 2.0**48
"""The number of steps into which the range of each variable is divided."""

_CENTERED_STEP = _CENTERED_WIDTH / _LATTICE_STEPS

_LOG10_OFFSET_BOUNDS = (-4, -0.5)
"""The bounds of log10 of the origin's offset from the best member, as a fraction of each variable's range.

Without an offset, the population would contract prematurely, which biases it towards the centre of the box.
"""

_POINT_CONTAINER_TYPES = (Points, list, tuple, dict)


class FixedPointLattice:
    """A fixed-point encoding of positions: each variable is an integer number of steps above its lower bound.

    Integers add and subtract exactly. So a point is identical for every origin, and rounding errors that depend on
    the problem's units cannot grow into a different run.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        # All values are halved, so that no range overflows.
        self._half_lower = box.sampling_lower / 2
        half_width = box.sampling_upper / 2 - box.sampling_lower / 2
        self._half_step = np.where(half_width > 0, half_width, 1.0) / _LATTICE_STEPS
        self.lower, self.upper = self.encode_positions(np.array([box.lower, box.upper]))
        self._initial_width = self.encode_positions(box.sampling_upper) - self.encode_positions(box.sampling_lower)

    def compute_width(self, box: Box) -> Array:
        """Return the width of the sampling region of `box` in steps. It grows during a run for unbounded variables."""
        if box is self._box:
            return self._initial_width
        return self.encode_positions(box.sampling_upper) - self.encode_positions(box.sampling_lower)

    def encode_positions(self, X: Array) -> Array:
        """Return the step counts of the positions `X`, as integer-valued floats."""
        step_counts = X * 0.5
        step_counts -= self._half_lower
        step_counts /= self._half_step
        return np.rint(step_counts, out=step_counts)

    def decode_positions(self, step_counts: Array) -> Array:
        return self._box.scale(step_counts * (1 / _LATTICE_STEPS))


class CenteredCoordinates:
    """The coordinate system of one iteration, and a `clone` of the algorithm whose state is expressed in it.

    The clone runs the iteration, and `copy_state_back` then updates the original. Stored positions are converted in
    both directions. All other state, such as a velocity, is left unchanged.

    `algorithm` is a `Search`. That class imports this module, so it cannot be named in the annotation.
    """

    def __init__(self, algorithm: Any, lattice: FixedPointLattice) -> None:
        self._algorithm = algorithm
        self._box: Box = algorithm.box
        self._lattice = lattice
        self._origin = self._sample_origin()
        self.clone = algorithm.create_snapshot()
        for name, value in vars(algorithm).items():
            if name in algorithm.remembered_positions:
                setattr(self.clone, name, _convert_nested(value, self._to_centered_points, self._to_centered_positions))
            elif isinstance(value, _POINT_CONTAINER_TYPES):
                setattr(self.clone, name, _convert_nested(value, self._to_centered_points))
        self.clone.box = self._create_centered_box()
        self._initial_state = vars(self.clone).copy()

    def convert_batches(self, generator: BatchGenerator[None]) -> BatchGenerator[None]:
        """Run the clone's `generator`, converting its batches to the problem's coordinates and their results back."""
        try:
            Z = next(generator)
            while True:
                results = yield self._box.clip(self._from_centered_positions(Z))
                Z = generator.send(self._to_centered_points(results))
        except StopIteration:
            return

    def copy_state_back(self) -> None:
        """Copy the attributes that the clone has changed to the original algorithm, in the problem's coordinates."""
        algorithm = self._algorithm
        for name, value in vars(self.clone).items():
            is_same_object = name in self._initial_state and value is self._initial_state[name]
            if is_same_object and not isinstance(value, list | dict):
                continue
            if name in algorithm.remembered_positions:
                value = _convert_nested(value, self._from_centered_points, self._from_centered_positions)
            elif isinstance(value, _POINT_CONTAINER_TYPES):
                value = _convert_nested(value, self._from_centered_points)
            elif self._contains_member_positions(value):
                value = self._from_centered_positions(value)
                algorithm.remembered_positions = (*algorithm.remembered_positions, name)
            if name not in ("box", "remembered_positions"):
                setattr(algorithm, name, value)

    def _sample_origin(self) -> Array:
        """Sample a point within the bounds and near the best member, in lattice steps."""
        rng = self._algorithm.rng
        lattice = self._lattice
        offset_std = _LATTICE_STEPS * 10 ** rng.uniform(*_LOG10_OFFSET_BOUNDS)
        offset = np.rint(offset_std * rng.standard_normal(self._box.n_var))
        origin = lattice.encode_positions(self._algorithm.best_position()) + offset
        return np.minimum(np.maximum(origin, lattice.lower), lattice.upper)

    def _create_centered_box(self) -> Box:
        lower = (self._lattice.lower - self._origin) * _CENTERED_STEP
        upper = (self._lattice.upper - self._origin) * _CENTERED_STEP
        # The sampling region is centred on the origin too. Otherwise its centre and diagonal would attract the swarm.
        half_width = self._lattice.compute_width(self._box) * (_CENTERED_STEP / 2)
        return Box(lower, upper, -half_width, half_width, self._box.is_integer, self._box.is_categorical)

    def _to_centered_positions(self, X: Array) -> Array:
        Z = self._lattice.encode_positions(X)
        Z -= self._origin
        Z *= _CENTERED_STEP
        return Z

    def _from_centered_positions(self, Z: Array) -> Array:
        return self._lattice.decode_positions(np.rint(Z * (1 / _CENTERED_STEP)) + self._origin)

    def _to_centered_points(self, points: Points) -> Points:
        """Convert `points` to centred coordinates.

        Their exact original positions are prepended to the columns of `outputs`, which no swarm algorithm reads.
        """
        converted = points.with_positions(self._to_centered_positions(points.X))
        converted.outputs = points.X if points.outputs is None else np.concatenate([points.X, points.outputs], axis=1)
        return converted

    def _from_centered_points(self, points: Points) -> Points:
        if points.outputs is None:  # the algorithm has created these points itself
            return points.with_positions(self._from_centered_positions(points.X))
        n_var = self._box.n_var
        X = points.outputs[:, :n_var]
        outputs = points.outputs[:, n_var:]
        converted = points.with_positions(X.astype(float, copy=False))
        converted.outputs = outputs if outputs.size else None
        return converted

    def _contains_member_positions(self, value: object) -> bool:
        """Return whether `value` is an array whose first and last rows are positions of members, and not both zero."""
        n_var = self._box.n_var
        if not (isinstance(value, np.ndarray) and value.size and value.shape[-1:] == (n_var,)):
            return False
        end_rows = value.reshape(-1, n_var)[[0, -1]]
        members = np.vstack([self._initial_state["pop"].X, self.clone.pop.X])
        is_member = (end_rows[:, None] == members).all(axis=2).any(axis=1)
        return bool(end_rows.any() and is_member.all())


def _convert_nested(
    value: Any, convert_points: Callable[[Points], Points], convert_array: Callable[[Array], Array] | None = None
) -> Any:
    """Convert the `Points` in `value`, recursing into lists, tuples and dicts. With `convert_array`, arrays too."""
    if isinstance(value, Points):
        return convert_points(value)
    if type(value) is dict:
        return {key: _convert_nested(item, convert_points, convert_array) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_convert_nested(item, convert_points, convert_array) for item in value)
    if convert_array and isinstance(value, np.ndarray):
        return convert_array(value)
    return value
