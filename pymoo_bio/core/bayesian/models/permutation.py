"""A GP on permutations, which learns whether the items' adjacency or their positions determine the outputs.

The kernel is based on a weighted sum of four distances between two permutations: the numbers of undirected and of
directed adjacencies in which they differ, Spearman's footrule, and Spearman's rho. So it can represent the length of a
path exactly. A fifth distance covers the other variables.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from pymoo_bio.core.bayesian.config import PermutationModelConfig
from pymoo_bio.core.bayesian.models.prediction import Prediction
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import Box

# The indices of the kernel weights: one for each distance, and one for the noise.
_WEIGHT_COUNT = 6
_UNDIRECTED, _DIRECTED, _FOOTRULE, _RHO, _OTHER_VARIABLES, _NOISE = range(_WEIGHT_COUNT)

_MIN_VARIANCE = 1e-12


class _Adjacency(NamedTuple):
    """Each item's position, successor and predecessor, with one row per item and one column per permutation."""

    positions: Array
    successors: Array
    predecessors: Array


class PermutationGP:
    """A GP of the differences between the outputs at valid points of `box` and those at the valid point `origin`.

    `differences` has one row per point of `X` and one column per output. All outputs share one kernel. The argument
    `kernel_weights` is the attribute of the previous model, or None for the first one.

    The attribute `kernel_weights` is one update ahead of the weights with which this model predicts.
    """

    def __init__(self, box: Box, origin: Array, X: Array, differences: Array, kernel_weights: Array | None) -> None:
        self._box = box
        self._origin_and_X = np.vstack([origin, X])
        self._output_scales = np.sqrt(np.square(differences).mean(axis=0)) + _MIN_VARIANCE
        y = differences / self._output_scales

        distances = _compute_distances(box, self._origin_and_X, self._origin_and_X)
        self._origin_distances = distances[:, :1, 1:]
        # The noise at the origin is part of every difference.
        noise_term = (np.eye(len(X)) + 1) / box.is_in_permutation.sum()
        kernel_terms = np.vstack([self._compute_kernel_terms(distances[:, 1:]), noise_term[None]])

        if kernel_weights is None:
            self.kernel_weights = np.ones(_WEIGHT_COUNT)
            iteration_count = PermutationModelConfig.cold_start_iterations
        else:
            self.kernel_weights = kernel_weights
            iteration_count = 1
        for _ in range(iteration_count):
            self._condition_on_targets(kernel_terms, y)
            self.kernel_weights = self._compute_next_weights(kernel_terms)

    def predict(self, X: Array) -> Prediction:
        """Return the posterior of the differences at the valid points `X`, with one column per output."""
        distances = _compute_distances(self._box, X, self._origin_and_X)
        covariances = np.tensordot(self._distance_weights, self._compute_kernel_terms(distances), 1)
        variance_reductions = np.square(covariances @ self._inverse_cholesky.T).sum(axis=1)
        variances = self._distance_weights @ distances[:, :, 0] - variance_reductions
        return Prediction(
            mean=covariances @ self._alpha * self._output_scales,
            std=np.sqrt(variances.clip(_MIN_VARIANCE))[:, None] * self._output_scales,
        )

    def _compute_kernel_terms(self, distances: Array) -> Array:
        """Convert `distances` to the origin and the training points into covariances, as for Brownian motion."""
        return (distances[:, :, :1] + self._origin_distances - distances[:, :, 1:]) / 2

    def _condition_on_targets(self, kernel_terms: Array, y: Array) -> None:
        """Factorize the kernel matrix with the current `kernel_weights`, and solve for the targets `y`."""
        self._distance_weights = self.kernel_weights[:_NOISE]
        cholesky, _ = dpotrf(np.tensordot(self.kernel_weights, kernel_terms, 1), lower=True, clean=True)
        self._inverse_cholesky = dtrtri(cholesky, lower=True)[0]
        self._alpha = self._inverse_cholesky.T @ (self._inverse_cholesky @ y)

    def _compute_next_weights(self, kernel_terms: Array) -> Array:
        """Take one step of MacKay's (1992) fixed-point iteration, which matches each term's fit to its expectation."""
        config = PermutationModelConfig
        inverse_kernel_matrix = self._inverse_cholesky.T @ self._inverse_cholesky
        observed_traces = np.tensordot(kernel_terms, self._alpha @ self._alpha.T / self._alpha.shape[1])
        expected_traces = np.tensordot(kernel_terms, inverse_kernel_matrix)
        weights = self.kernel_weights
        ratios = (weights * observed_traces + config.damping) / (weights * expected_traces + config.damping)
        weights = (weights * ratios).clip(config.min_weight, config.max_weight)
        return np.maximum(weights, config.min_relative_weight * np.delete(weights, _OTHER_VARIABLES).max())


def _compute_distances(box: Box, first_X: Array, second_X: Array) -> Array:
    """Compute the five distances between two sets of points, in an array of shape (5, len(first_X), len(second_X)).

    Each of the four permutation distances is about 1 between random permutations.
    """
    distances = np.zeros((_WEIGHT_COUNT - 1, len(first_X), len(second_X)))
    for columns, encoding in box.permutations:
        size = encoding.size
        first = _compute_adjacency(first_X[:, columns])
        second = _compute_adjacency(second_X[:, columns])
        equal_counts = (first.successors[:, :, None] == second.successors[:, None]).sum(axis=0, dtype=np.int32)
        reversed_counts = (first.predecessors[:, :, None] == second.successors[:, None]).sum(axis=0, dtype=np.int32)
        footrule = np.abs(first.positions[:, :, None] - second.positions[:, None]).sum(axis=0, dtype=np.int32)
        distances[_UNDIRECTED] += size + 1 - equal_counts - reversed_counts
        distances[_DIRECTED] += size + 1 - equal_counts
        distances[_FOOTRULE] += footrule * (3 / size)
        distances[_RHO] += cdist(first_X[:, columns], second_X[:, columns], "sqeuclidean") * (6 / size**2)
    distances /= box.is_in_permutation.sum()

    is_other_variable = ~box.is_in_permutation
    if is_other_variable.any():
        first_values = (first_X / box.nonzero_width)[:, is_other_variable]
        second_values = (second_X / box.nonzero_width)[:, is_other_variable]
        distances[_OTHER_VARIABLES] = cdist(first_values, second_values, "cityblock")
    return distances


def _compute_adjacency(positions: Array) -> _Adjacency:
    """Compute the adjacency of permutations from the items' `positions`, which have one row per permutation.

    An additional sentinel item precedes the first item and follows the last. A small integer type speeds up the
    comparisons.
    """
    permutation_count, item_count = positions.shape
    dtype = np.int16 if item_count < np.iinfo(np.int16).max else np.int32
    cyclic_positions = np.column_stack([positions, np.full(permutation_count, item_count)]).astype(int)
    items = np.argsort(cyclic_positions, axis=1)
    successors = np.take_along_axis(items, (cyclic_positions + 1) % (item_count + 1), axis=1)
    predecessors = np.take_along_axis(items, (cyclic_positions - 1) % (item_count + 1), axis=1)
    return _Adjacency(
        positions=np.ascontiguousarray(cyclic_positions.T, dtype),
        successors=np.ascontiguousarray(successors.T, dtype),
        predecessors=np.ascontiguousarray(predecessors.T, dtype),
    )
