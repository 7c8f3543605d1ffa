"""The conversions of each scalar variable type between values, coordinates and labels."""

from decimal import Decimal

import numpy as np
import pytest

from pymoo_bio.core.space import NamedSpace
from pymoo_bio.core.space.grid import Grid
from pymoo_bio.core.space.variable_types import (
    BinaryType,
    CategoricalType,
    IntegerType,
    LogIntegerType,
    LogRealType,
    OrdinalType,
    QuantizedType,
    RealType,
)
from tests.helpers.common import SEED

VARIABLE_TYPES = {
    "real": RealType(-2.5, 7),
    "log": LogRealType(1e-6, 30),
    "integer": IntegerType(-3, 4),
    "log integer": LogIntegerType(2, 4096),
    "quantized": QuantizedType(Grid(-0.3, 0.45, 0.1)),
    "numeric ordinal": OrdinalType([47, 1.5, 220, 10]),
    "binary": BinaryType(),
    "ordinal": OrdinalType(["low", "mid", "high"]),
    "categorical": CategoricalType([None, "1", 1, (1, 2)]),
}
VALIDATORS = {
    "real": lambda value: type(value) is float and -2.5 <= value <= 7,
    "log": lambda value: type(value) is float and 1e-6 <= value <= 30,
    "integer": lambda value: type(value) is int and -3 <= value <= 4,
    "log integer": lambda value: type(value) is int and 2 <= value <= 4096,
    "quantized": lambda value: value in (-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4),
    "numeric ordinal": lambda value: value in (1.5, 10, 47, 220),
    "binary": lambda value: type(value) is bool,
    "ordinal": lambda value: value in ("low", "mid", "high"),
    "categorical": lambda value: value in (None, "1", 1, (1, 2)),
}
SPACE = NamedSpace(VARIABLE_TYPES)


def sample_points(n_points):
    """Return the lower and the upper corner of `SPACE`, followed by uniform random points."""
    U = np.random.default_rng(SEED).random((n_points, len(VARIABLE_TYPES)))
    U[:2] = [[0], [1]]
    return SPACE.decode(SPACE.box.scale(U))


def sample_decimal(rng, min_significand):
    significand = int(rng.integers(min_significand, 999))
    exponent = int(rng.integers(-6, 1))
    return Decimal(significand).scaleb(exponent)


@pytest.mark.parametrize("name", VARIABLE_TYPES)
def test_decoded_values_are_valid_and_round_trip_through_coordinates_and_labels(name):
    variable_type = VARIABLE_TYPES[name]
    points = sample_points(200)
    for point, round_trip_point in zip(points, SPACE.decode(SPACE.encode(points))):
        value = point[name]
        assert VALIDATORS[name](value)
        expected = pytest.approx(value, rel=1e-14) if name == "log" else value
        assert round_trip_point[name] == expected
        assert variable_type.from_label(variable_type.to_label(name, value)) == value


@pytest.mark.parametrize(
    ("name", "n_values"),
    [("integer", 8), ("quantized", 8), ("binary", 2), ("numeric ordinal", 4), ("ordinal", 3), ("categorical", 4)],
)
def test_discrete_values_cover_equal_fractions_of_box(name, n_values):
    _, counts = np.unique([repr(point[name]) for point in sample_points(4000)], return_counts=True)
    assert counts == pytest.approx([4000 / n_values] * n_values, rel=0.2)


def test_log_range_is_sampled_log_uniformly():
    fraction_below_one = np.mean([point["log"] < 1 for point in sample_points(4000)])
    assert fraction_below_one == pytest.approx(6 / np.log10(30e6), abs=0.03)


def test_grid_values_equal_their_decimal_literals():
    rng = np.random.default_rng(SEED)
    for _ in range(200):
        low = sample_decimal(rng, min_significand=-999)
        step = sample_decimal(rng, min_significand=1)
        size = int(rng.integers(2, 40))
        expected = [float(low + index * step) for index in range(size)]
        grid = Grid(expected[0], expected[-1], float(step))
        assert list(grid) == expected
        assert [grid.to_index(value) for value in expected] == list(range(size))


def test_grid_ignores_rounding_error_of_computed_bounds_and_steps():
    assert list(Grid(-1, 1, 1 / 3))[::3] == [-1, 0, 1]
    assert list(Grid(0.1 + 0.2, 0.7 - 0.2, 0.1)) == [0.3, 0.4, 0.5]


def test_grid_with_integer_low_and_step_has_integer_values():
    assert [type(value) for value in Grid(2, 5.5, 2)] == [int, int]
