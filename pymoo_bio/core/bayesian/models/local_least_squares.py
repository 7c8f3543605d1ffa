"""A Taylor model of the residuals around one point, for the steps of a fit and the errors of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pymoo_bio.core.bayesian.config import TaylorModelConfig
from pymoo_bio.core.bayesian.models.composite import ChiSquareModel
from pymoo_bio.core.bayesian.models.taylor_gp import TaylorGP
from pymoo_bio.core.bayesian.transforms.input import InputTransform, UnitCubeTransform
from pymoo_bio.core.points import Array

JACOBIAN_RESOLUTION = 1e-7
"""The smallest directional derivative that rounding does not hide, relative to the Jacobian columns it combines."""


class DirectionalDerivativeEstimate(NamedTuple):
    """A unit vector `direction`, with the norms of the residuals' derivative along it and of that estimate's error."""

    direction: Array
    derivative_norm: float
    error_norm: float


class JacobianDecomposition(NamedTuple):
    """A basis of the free variables in which both the Jacobian and its error have orthogonal columns."""

    directions: Array
    """The basis vectors, as columns. Along each, the squared norms of the derivative and of its error sum to 1."""

    error_fractions: Array
    """The squared norm of the error along each direction."""


class LocalLeastSquaresModel(ChiSquareModel):
    """A model of the `residuals` at the points `U`, which are sorted by their distance from the centre, `U[0]`.

    The residuals are expected to have a high curvature in the directions in which they change fast. So the model is
    fitted twice, the second time with inputs that are stretched according to the first fit's Jacobian. The attributes
    `residuals` and `jacobian` are those at the centre.
    """

    def __init__(self, cube: UnitCubeTransform, U: Array, residuals: Array) -> None:
        self.center = U[0]
        self.residuals = residuals[0]
        scales = np.full(cube.n_var, TaylorModelConfig.length_scale)
        input_transform = InputTransform(cube, self.center, scales, center_one_hot=True)
        self._fit_gp(input_transform, U, residuals, noise_std=0.0)
        if self.jacobian.any() and not cube.is_categorical.any():
            input_transform = self._create_stretched_transform(cube)
        self._fit_gp(input_transform, U, residuals, noise_std=None)

    @property
    def residual_error_scale(self) -> float:
        """The norm of the residuals' error at a GP standard deviation of 1, estimated from the nearest points."""
        config = TaylorModelConfig
        point_count = config.error_scale_points_offset + config.error_scale_points_per_variable * len(self.center)
        return float(np.sqrt(np.square(self.gp.whitened_y[:point_count]).sum(axis=1).mean()))

    def find_max_error_direction(self, is_free: Array, min_derivative_norm: float) -> DirectionalDerivativeEstimate:
        """Find the direction in the variables `is_free` along which the derivative has the largest relative error.

        `min_derivative_norm` is added in quadrature to the denominator of that relative error.
        """
        jacobian = self.jacobian[:, is_free]
        gram = jacobian.T @ jacobian
        error_gram = self._compute_error_gram(is_free)
        ridge = min_derivative_norm**2 + 1e-14 * np.trace(gram) + 1e-200
        _, eigenvectors = eigh(error_gram, gram + ridge * np.eye(len(error_gram)))
        free_direction = eigenvectors[:, -1]
        free_direction /= np.linalg.norm(free_direction)
        direction = np.zeros(len(is_free))
        direction[is_free] = free_direction
        return DirectionalDerivativeEstimate(
            direction=direction,
            derivative_norm=float(np.linalg.norm(jacobian @ free_direction)),
            error_norm=float(np.sqrt(max(free_direction @ error_gram @ free_direction, 0))),
        )

    def decompose_jacobian(self, is_free: Array) -> JacobianDecomposition:
        """Solve the generalized eigenproblem of the Jacobian's error and the Jacobian, in the variables `is_free`."""
        gram = self.jacobian[:, is_free].T @ self.jacobian[:, is_free]
        error_gram = self._compute_error_gram(is_free)
        column_scales = np.sqrt(np.diag(gram) + np.abs(np.diag(error_gram)))
        column_scales = np.maximum(column_scales, JACOBIAN_RESOLUTION * column_scales.max() + 1e-150)
        scale_products = np.outer(column_scales, column_scales)

        # The normalized error matrix is made positive definite, with the rounding errors as its floor.
        eigenvalues, eigenvectors = np.linalg.eigh(error_gram / scale_products)
        normalized_error_gram = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        normalized_error_gram += JACOBIAN_RESOLUTION**2 * np.eye(len(column_scales))
        error_fractions, directions = eigh(normalized_error_gram, gram / scale_products + normalized_error_gram)
        return JacobianDecomposition(directions / column_scales[:, None], error_fractions.clip(0, 1))

    def _compute_error_gram(self, is_free: Array) -> Array:
        """Compute the expectation of E.T @ E, where E is the error of the Jacobian's columns `is_free`."""
        to_cube_gradients = self.input_transform.to_cube_gradients
        covariance = to_cube_gradients(to_cube_gradients(self.gp.compute_gradient_covariance()).T)
        return self.residual_error_scale**2 * covariance[np.ix_(is_free, is_free)]

    def _fit_gp(self, input_transform: InputTransform, U: Array, residuals: Array, noise_std: float | None) -> None:
        gp = TaylorGP(input_transform(U[1:]), residuals[1:] - residuals[0], noise_std)
        super().__init__(input_transform, gp, residuals, offset=residuals[0], scale=1.0)
        self.jacobian = self.predict_elements_with_gradients(self.center).jacobian

    def _create_stretched_transform(self, cube: UnitCubeTransform) -> InputTransform:
        """Create inputs along the Jacobian's right singular vectors, with shorter scales for large singular values."""
        config = TaylorModelConfig
        eigenvalues, eigenvectors = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        squared_sensitivities = np.maximum(eigenvalues / eigenvalues[-1], config.min_relative_sensitivity**2)
        stretch_factors = squared_sensitivities ** (config.sensitivity_exponent / 2)
        scales = config.length_scale * np.sqrt(np.square(stretch_factors).mean()) / stretch_factors
        return InputTransform(cube, self.center, scales, rotation=eigenvectors)


def compute_taylor_training_size(n_var: int) -> int:
    """Compute the number of training points of a local model, including its centre. They determine a quadratic."""
    min_points = TaylorModelConfig.min_points_offset + TaylorModelConfig.min_points_per_variable * n_var
    quadratic_term_count = (n_var + 1) * (n_var + 2) // 2
    return 1 + max(min_points, quadratic_term_count)


def select_local_model(
    cube: UnitCubeTransform, U: Array, get_residuals: Callable[[Array], Array], is_free: Array
) -> LocalLeastSquaresModel:
    """Fit local models at `U[0]` to several subsets of `U`, and return the one with the most accurate Jacobian.

    `U` is sorted by distance from `U[0]`, and `get_residuals` returns the residuals for an array of indices into it.
    Noise or rounding errors may hide the differences between the nearest points, so some subsets consist of more
    distant ones. A subset that contains an outlier is also tried without it.
    """
    training_size = min(compute_taylor_training_size(int(is_free.sum())), TaylorModelConfig.max_points)
    with np.errstate(divide="ignore"):
        exponents = np.floor(np.log10(np.linalg.norm(U - U[0], axis=1))).clip(-16, 1)
    # Each order of magnitude of the distance contributes at most `training_size` points.
    ranks_within_exponent = np.arange(len(U)) - np.searchsorted(exponents, exponents)
    neighbour_indices = np.flatnonzero(ranks_within_exponent < training_size)[1 : TaylorModelConfig.max_points]
    neighbour_exponents = exponents[neighbour_indices]

    min_subset_size = min(training_size, len(U))
    subsets = {tuple(range(min_subset_size))}
    for start, end in TaylorModelConfig.log10_distance_windows:
        is_in_window = (start <= neighbour_exponents) & (neighbour_exponents < end)
        subsets.add((0, *neighbour_indices[is_in_window].tolist()))

    def fit_model(indices: Array) -> LocalLeastSquaresModel:
        return LocalLeastSquaresModel(cube, U[indices], get_residuals(indices))

    models = {
        subset: fit_model(np.array(subset)) for subset in sorted(subsets, key=len) if len(subset) >= min_subset_size
    }
    for subset, model in list(models.items()):
        outlier_index = model.gp.find_outlier()
        if outlier_index is not None:
            inlier_indices = np.delete(subset, 1 + outlier_index)  # The GP's training points exclude the centre.
            models[tuple(inlier_indices)] = fit_model(inlier_indices)
    return min(models.values(), key=lambda model: np.sqrt(model.decompose_jacobian(is_free).error_fractions).sum())
