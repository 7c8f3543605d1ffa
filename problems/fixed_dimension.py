"""The classic test functions of fixed dimension, `classic/f14` to `f23`, under their published names.

Each maps `X` of shape (n_points, n_var) to values of shape (n_points,).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .base import Array, BenchmarkProblem
from .scalable import YAO_SOURCE

_FOXHOLES_A = np.array([(x, y) for y in range(-32, 33, 16) for x in range(-32, 33, 16)])
_KOWALIK_A = np.array([0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
_KOWALIK_B = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
_HARTMAN_C = np.array([1, 1.2, 3, 3.2])
_HARTMAN_A = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    ),
}
_HARTMAN_P = {
    3: np.array(
        [[0.3689, 0.117, 0.2673], [0.4699, 0.4387, 0.747], [0.1091, 0.8732, 0.5547], [0.03815, 0.5743, 0.8828]]
    ),
    6: np.array(
        [
            [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
            [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
            # Other sources have 0.1451, but the optimum in the papers requires 0.1415.
            [0.2348, 0.1415, 0.3522, 0.2883, 0.3047, 0.665],
            [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
        ]
    ),
}
_SHEKEL_A = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
    ]
).T
_SHEKEL_C = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])


def foxholes(X: Array) -> Array:
    squares = (X[:, None, :] - _FOXHOLES_A) ** 2
    return 1 / (1 / 500 + (1 / (np.arange(1, 26) + (squares * squares * squares).sum(axis=2))).sum(axis=1))


def kowalik(X: Array) -> Array:
    x1, x2, x3, x4 = X.T[:, :, None]
    b = _KOWALIK_B
    return ((_KOWALIK_A - x1 * (b**2 + b * x2) / (b**2 + b * x3 + x4)) ** 2).sum(axis=1)


def six_hump_camel(X: Array) -> Array:
    x, y = X.T
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def branin(X: Array) -> Array:
    x, y = X.T
    return (y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10


def goldstein_price(X: Array) -> Array:
    x, y = X.T
    first_factor = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    second_factor = 30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2)
    return first_factor * second_factor


def hartman(X: Array) -> Array:
    n = X.shape[1]
    return -(_HARTMAN_C * np.exp(-(_HARTMAN_A[n] * (X[:, None, :] - _HARTMAN_P[n]) ** 2).sum(axis=2))).sum(axis=1)


def shekel(X: Array, m: int) -> Array:
    """Evaluate Shekel's function with `m` local minima."""
    return -(1 / (((X[:, None, :] - _SHEKEL_A[:m]) ** 2).sum(axis=2) + _SHEKEL_C[:m])).sum(axis=1)


class FixedDimensionProblemSpec(NamedTuple):
    """A function of fixed dimension, with its bounds and its optimum."""

    formula: Callable[[Array], Array]
    lower: ArrayLike
    upper: ArrayLike
    best_x: list[float]
    best_f: float


PROBLEM_SPECS = {
    "classic/f14": FixedDimensionProblemSpec(foxholes, -65.536, 65.536, [-31.97833447, -31.97834079], 0.99800383779445),
    "classic/f15": FixedDimensionProblemSpec(
        kowalik, -5, 5, [0.19283345, 0.19083624, 0.1231173, 0.13576599], 0.000307485987805606
    ),
    "classic/f16": FixedDimensionProblemSpec(six_hump_camel, -5, 5, [0.08984202, -0.7126564], -1.03162845348988),
    "classic/f17": FixedDimensionProblemSpec(branin, [-5, 0], [10, 15], [np.pi, 2.275], 5 / (4 * np.pi)),
    "classic/f18": FixedDimensionProblemSpec(goldstein_price, -2, 2, [0, -1], 3),
    "classic/f19": FixedDimensionProblemSpec(hartman, 0, 1, [0.11461434, 0.55564885, 0.85254695], -3.86278214782076),
    "classic/f20": FixedDimensionProblemSpec(
        hartman,
        0,
        1,
        [0.20170762, 0.14678095, 0.47674485, 0.27534239, 0.31165187, 0.65727516],
        -3.32199517158424,
    ),
    "classic/f21": FixedDimensionProblemSpec(
        partial(shekel, m=5),
        0,
        10,
        [4.00003715, 4.00013328, 4.00003715, 4.00013328],
        -10.1531996790582,
    ),
    "classic/f22": FixedDimensionProblemSpec(
        partial(shekel, m=7),
        0,
        10,
        [4.00057291, 4.00068937, 3.99948971, 3.99960616],
        -10.4029405668187,
    ),
    "classic/f23": FixedDimensionProblemSpec(
        partial(shekel, m=10), 0, 10, [4.00074653, 4.00059294, 3.9996634, 3.9995098], -10.536409816692
    ),
}


class FixedDimensionProblem(BenchmarkProblem):
    """A classic test function with a fixed dimension."""

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self._formula = spec.formula
        super().__init__(name, YAO_SOURCE, spec.best_x, spec.best_f, xl=spec.lower, xu=spec.upper)

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        return {"F": self._formula(X)}
