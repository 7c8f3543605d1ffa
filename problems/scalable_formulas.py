"""The scalable test functions, under their published names.

Each maps `X` of shape (n_points, n_var) to values of shape (n_points,).
"""

import numpy as np

from .base import Array


def _get_variable_indices(X: Array) -> Array:
    """Return the variable indices i = 1, ..., n_var."""
    return np.arange(1, X.shape[1] + 1)


def sphere(X: Array) -> Array:
    return (X * X).sum(axis=1)


def schwefel_2_22(X: Array) -> Array:
    magnitudes = np.abs(X)
    # The product overflows at several hundred variables. A later zero then gives NaN, which fmax replaces with 0.
    return magnitudes.sum(axis=1) + np.fmax(magnitudes.prod(axis=1), 0.0)


def schwefel_1_2(X: Array) -> Array:
    return sphere(X.cumsum(axis=1))


def schwefel_2_21(X: Array) -> Array:
    return np.abs(X).max(axis=1)


def rosenbrock(X: Array) -> Array:
    return (100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (X[:, :-1] - 1) ** 2).sum(axis=1)


def step(X: Array) -> Array:
    return sphere(np.floor(X + 0.5))


def smooth_step(X: Array) -> Array:
    return sphere(X + 0.5)


def quartic(X: Array) -> Array:
    return (_get_variable_indices(X) * (X * X) ** 2).sum(axis=1)


def schwefel_2_26(X: Array) -> Array:
    # A shift or a rotation maps points outside [-500, 500], where the original formula has values below its optimum.
    # So the argument is clipped, and a quadratic penalty is added.
    clipped = np.minimum(np.maximum(X, -500.0), 500.0)
    return (-clipped * np.sin(np.sqrt(np.abs(clipped))) + (X - clipped) ** 2 / 1e4).sum(axis=1)


def rastrigin(X: Array) -> Array:
    return (X * X - 10 * np.cos(2 * np.pi * X) + 10).sum(axis=1)


def ackley(X: Array) -> Array:
    n = X.shape[1]
    return -20 * np.exp(-0.2 * np.sqrt(sphere(X) / n)) - np.exp(np.cos(2 * np.pi * X).sum(axis=1) / n) + 20 + np.e


def griewank(X: Array) -> Array:
    return sphere(X) / 4000 - np.cos(X / np.sqrt(_get_variable_indices(X))).prod(axis=1) + 1


def _compute_boundary_penalty(X: Array, a: float) -> Array:
    """Return the sum over the variables of u(x_i, a, 100, 4), the penalty for |x_i| > `a`."""
    return 100 * sphere(np.maximum(np.abs(X) - a, 0.0) ** 2)


def penalized_1(X: Array) -> Array:
    Y = 1 + (X + 1) / 4
    sine_terms = 10 * np.sin(np.pi * Y) ** 2
    squared_offsets = (Y - 1) ** 2
    total = sine_terms[:, 0] + (squared_offsets[:, :-1] * (1 + sine_terms[:, 1:])).sum(axis=1) + squared_offsets[:, -1]
    return np.pi / X.shape[1] * total + _compute_boundary_penalty(X, 10)


def penalized_2(X: Array) -> Array:
    sine_terms = np.sin(3 * np.pi * X) ** 2
    squared_offsets = (X - 1) ** 2
    last_term = squared_offsets[:, -1] * (1 + np.sin(2 * np.pi * X[:, -1]) ** 2)
    total = sine_terms[:, 0] + (squared_offsets[:, :-1] * (1 + sine_terms[:, 1:])).sum(axis=1) + last_term
    return 0.1 * total + _compute_boundary_penalty(X, 5)


def bent_cigar(X: Array) -> Array:
    return X[:, 0] ** 2 + 1e6 * sphere(X[:, 1:])


def discus(X: Array) -> Array:
    return 1e6 * X[:, 0] ** 2 + sphere(X[:, 1:])


def sum_of_different_powers(X: Array) -> Array:
    return (np.abs(X) ** (_get_variable_indices(X) + 1)).sum(axis=1)


def zakharov(X: Array) -> Array:
    squared_weighted_sum = (0.5 * _get_variable_indices(X) * X).sum(axis=1) ** 2
    return sphere(X) + squared_weighted_sum + squared_weighted_sum**2


def levy(X: Array) -> Array:
    W = 1 + (X - 1) / 4
    middle_terms = ((W[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * W[:, :-1] + 1) ** 2)).sum(axis=1)
    return np.sin(np.pi * W[:, 0]) ** 2 + middle_terms + (W[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * W[:, -1]) ** 2)


def schaffer(X: Array) -> Array:
    squares = X * X
    squared_radii = squares[:, :-1] + squares[:, 1:]
    return (np.sqrt(np.sqrt(squared_radii)) * (np.sin(50 * squared_radii**0.1) ** 2 + 1)).sum(axis=1)
