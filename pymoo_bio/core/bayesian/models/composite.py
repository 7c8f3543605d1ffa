"""Models of composite outputs: the chi-square of a residual vector, and the maximum of an array.

The elements are far smoother than such a function of them (Astudillo and Frazier 2019). They all share one kernel, so
the fitting time hardly depends on their number.
"""

import copy
import math
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import qr

from pymoo_bio.core.bayesian.config import CompositeModelConfig, GaussianProcessConfig
from pymoo_bio.core.bayesian.models.gp import SharedKernelGP
from pymoo_bio.core.bayesian.models.likelihood import ReplicateStatistics
from pymoo_bio.core.bayesian.models.prediction import Prediction, PredictionWithGradients
from pymoo_bio.core.bayesian.observations import MIN_CHI_SQUARE
from pymoo_bio.core.bayesian.transforms.input import InputTransform
from pymoo_bio.core.bayesian.transforms.outcome import FitResult, FitState, TrainingData
from pymoo_bio.core.points import Array

_MIN_STD = 1e-12


class ElementPrediction(NamedTuple):
    """The posterior of e elements at one point, with its derivatives by the d unit cube coordinates."""

    mean: Array
    """The means, of shape (e,)."""

    jacobian: Array
    """The Jacobian of the means, of shape (e, d)."""

    std: float
    """The GP's standard deviation, which is the factor of the model's error samples."""

    std_gradient: Array
    """The gradient of `std`, of shape (d,)."""


class _ElementFit(NamedTuple):
    """A `gp` of (elements - offset) / scale, and its `log_posterior` including the log Jacobian of that scaling."""

    gp: SharedKernelGP
    offset: Array
    scale: float
    log_posterior: float


class CompositeModel:
    """A model of a scalar function of an array, based on a multi-output `gp` of the array's elements.

    The mean and the standard deviation of the scalar are estimated from a few fixed samples of the elements' errors.
    Like a `WarpedGP`, the model predicts on a scale of its own, but it takes unit cube coordinates.

    `gp` is a `SharedKernelGP` or a `TaylorGP`, whose targets are (`elements` - `offset`) / `scale`. `elements` has one
    row per training point.
    """

    log_posterior = 0.0

    def __init__(self, input_transform: InputTransform, gp: Any, elements: Array, offset: Array, scale: float) -> None:
        self.input_transform = input_transform
        self.gp = gp
        self._offset = offset
        self._scale = scale
        self._error_samples = scale * _create_sample_weights(len(gp.whitened_y)) @ gp.whitened_y
        values = self._reduce_elements(elements)
        self.max_target = values.max()
        noisy_best_elements = elements[values.argmin()] + gp.noise_std * self._error_samples
        self.noise_std = self._reduce_elements(noisy_best_elements).std() + _MIN_STD

    def predict_elements(self, U: Array) -> Prediction:
        """Return the elements' means, of shape (n, e), and each point's factor of the error samples, of shape (n,)."""
        mean, std = self.gp.predict(self.input_transform(U))
        return Prediction(self._offset + self._scale * mean, std)

    def predict_elements_with_gradients(self, u: Array) -> ElementPrediction:
        """Return the posterior of the elements at the point `u`, with its derivatives."""
        transform = self.input_transform
        covariances, covariance_gradients, std, std_gradient = self.gp.compute_point_covariances(transform(u))
        mean = self._offset + self._scale * (covariances @ self.gp.alpha)
        jacobian = self._scale * (transform.to_cube_gradients(covariance_gradients).T @ self.gp.alpha).T
        return ElementPrediction(mean, jacobian, std, transform.to_cube_gradients(std_gradient))

    def predict(self, U: Array) -> Prediction:
        """Return the posterior of the scalar at the points `U`."""
        mean, std = self.predict_elements(U)
        samples = np.array([self._reduce_elements(mean + std[:, None] * errors) for errors in self._error_samples])
        return Prediction(samples.mean(axis=0), samples.std(axis=0) + _MIN_STD)

    def predict_with_gradients(self, u: Array) -> PredictionWithGradients:
        """Return the posterior of the scalar at the point `u`, with its gradients. Each field has one row."""
        prediction = self.predict_elements_with_gradients(u)
        element_samples = prediction.mean + prediction.std * self._error_samples
        samples = self._reduce_elements(element_samples)
        reduction_gradients = self._compute_reduction_gradients(element_samples)
        std_derivatives = (reduction_gradients * self._error_samples).sum(axis=1)
        sample_gradients = reduction_gradients @ prediction.jacobian + np.outer(
            std_derivatives, prediction.std_gradient
        )
        std = samples.std() + _MIN_STD
        std_gradient = (samples - samples.mean()) @ sample_gradients / (len(samples) * std)
        return PredictionWithGradients(
            samples.mean(keepdims=True), np.array([std]), sample_gradients.mean(axis=0)[None], std_gradient[None]
        )

    def predict_pieces_with_gradients(self, u: Array) -> PredictionWithGradients:
        """Return the posterior at `u` with one row for each smooth piece of which the scalar is the maximum."""
        return self.predict_with_gradients(u)

    def with_fantasies(self, U: Array) -> Self:
        """Return a copy that is conditioned on its own posterior mean at `U`."""
        clone = copy.copy(self)
        clone.gp = self.gp.with_fantasies(self.input_transform(U))
        return clone

    def _reduce_elements(self, elements: Array) -> Array:
        """Compute the scalar for each row of `elements`, on the model's scale."""
        raise NotImplementedError

    def _compute_reduction_gradients(self, elements: Array) -> Array:
        """Compute the gradient of that scalar by each row of `elements`."""
        raise NotImplementedError


class ChiSquareModel(CompositeModel):
    """A model of the residuals of a fit, which predicts the logarithm of the chi-square."""

    def unwarp_values(self, y: Array) -> Array:
        return np.exp(y)

    def _reduce_elements(self, elements: Array) -> Array:
        return np.log(np.square(elements).sum(axis=-1) + MIN_CHI_SQUARE)

    def _compute_reduction_gradients(self, elements: Array) -> Array:
        return 2 * elements / (np.square(elements).sum(axis=-1, keepdims=True) + MIN_CHI_SQUARE)


class MaxElementModel(CompositeModel):
    """A model of the elements of an objective or a constraint, which predicts the largest one.

    Only the elements near the `anchor` matter. So an arcsinh warp compresses those that are further from it than
    `warp_scale_factor` times their median distance.
    """

    def __init__(
        self,
        input_transform: InputTransform,
        data: TrainingData,
        anchor: float,
        warp_scale_factor: float,
        initial_hyperparameters: Array | None,
    ) -> None:
        distances = np.abs(data.values - anchor)
        median_distance = np.median(distances[distances > 0]) if distances.any() else 1.0
        self._anchor = anchor
        self._warp_scale = warp_scale_factor * median_distance
        elements = self.warp_values(data.values)
        fit = _fit_element_gp(data._replace(values=elements), initial_hyperparameters)
        super().__init__(input_transform, fit.gp, elements, fit.offset, fit.scale)

        warp_log_jacobian = -np.log(np.hypot(self._warp_scale, distances)).mean(axis=1).sum()
        self.log_posterior = fit.log_posterior + fit.gp.effective_outputs * warp_log_jacobian
        self._element_stds = np.sqrt(np.square(self._error_samples).mean(axis=0))
        self._piece_indices = _partition_elements(elements.shape[1])
        self.n_pieces = len(self._piece_indices)

    def warp_values(self, values: Array) -> Array:
        return np.arcsinh((values - self._anchor) / self._warp_scale)

    def unwarp_values(self, y: Array) -> Array:
        return self._anchor + self._warp_scale * np.sinh(y)

    def predict_pieces_with_gradients(self, u: Array) -> PredictionWithGradients:
        """Return the posterior of each element at `u` or, in a long array, of the largest in each consecutive chunk."""
        mean, jacobian, std, std_gradient = self.predict_elements_with_gradients(u)
        indices = self._piece_indices[np.arange(self.n_pieces), mean[self._piece_indices].argmax(axis=1)]
        element_stds = self._element_stds[indices]
        return PredictionWithGradients(
            mean[indices], std * element_stds, jacobian[indices], np.outer(element_stds, std_gradient)
        )

    def _reduce_elements(self, elements: Array) -> Array:
        return elements.max(axis=-1)

    def _compute_reduction_gradients(self, elements: Array) -> Array:
        return np.arange(elements.shape[1]) == elements.argmax(axis=1)[:, None]


def fit_chi_square_model(
    input_transform: InputTransform, data: TrainingData, fit_state: FitState
) -> FitResult[ChiSquareModel]:
    """Fit a GP to the residual vectors `data.values`.

    Very long vectors are shortened logarithmically, which preserves the order of the chi-square values.
    """
    residuals = compress_columns(data.values)
    norms = np.linalg.norm(residuals, axis=1, keepdims=True)
    max_norm = CompositeModelConfig.max_residual_norm_ratio * np.median(norms)
    excess_ratios = np.maximum(norms / (max_norm or 1.0), 1.0)
    residuals = residuals * (1 + np.log(excess_ratios)) / excess_ratios
    fit = _fit_element_gp(data._replace(values=residuals), fit_state.hyperparameters.get(0))
    model = ChiSquareModel(input_transform, fit.gp, residuals, fit.offset, fit.scale)
    model.log_posterior = fit.log_posterior
    return FitResult(model, FitState(hyperparameters={0: fit.gp.hyperparameters}, fit_count=fit_state.fit_count + 1))


def fit_max_element_model(
    input_transform: InputTransform, data: TrainingData, anchor: float, fit_state: FitState
) -> FitResult[MaxElementModel]:
    """Fit models with the selected warp scale and one alternative. Return the one with the higher log posterior."""
    scale_factors = CompositeModelConfig.warp_scale_factors
    alternative_indices = [index for index in range(len(scale_factors)) if index != fit_state.warp_index]
    alternative_index = alternative_indices[fit_state.fit_count % len(alternative_indices)]
    models = {
        index: MaxElementModel(
            input_transform, data, anchor, scale_factors[index], fit_state.hyperparameters.get(index)
        )
        for index in (fit_state.warp_index, alternative_index)
    }
    best_index = max(models, key=lambda index: models[index].log_posterior)
    hyperparameters = fit_state.hyperparameters | {index: model.gp.hyperparameters for index, model in models.items()}
    return FitResult(models[best_index], FitState(best_index, hyperparameters, fit_state.fit_count + 1))


def compress_columns(matrix: Array) -> Array:
    """Return a matrix with at most as many columns as rows, whose rows have the same inner products as `matrix`'s."""
    row_count, column_count = matrix.shape
    if column_count <= row_count:
        return matrix
    _, upper_triangle = qr(matrix.T, mode="raw", check_finite=False)
    return upper_triangle.T


def _fit_element_gp(data: TrainingData, initial_hyperparameters: Array | None) -> _ElementFit:
    """Standardize the elements `data.values` with one common scale, and fit a `SharedKernelGP` to them."""
    offset = data.values.mean(axis=0)
    rms_norm = float(np.linalg.norm(data.values - offset)) / np.sqrt(len(data.values))
    scale = rms_norm or 1.0
    y = (data.values - offset) / scale
    effective_outputs = min(len(offset), CompositeModelConfig.max_effective_outputs)

    replicates = None
    if data.relative_variances is not None:
        replicates = ReplicateStatistics.from_variance_factors(data.relative_variances)
    elif data.observation_groups is not None:
        replicates = ReplicateStatistics.from_counts(np.bincount(data.observation_groups.group_indices))

    # The likelihood depends only on the inner products of the rows of y.
    gp = SharedKernelGP(
        data.Z,
        compress_columns(y),
        data.column_to_variable,
        initial_hyperparameters,
        data.is_noisy,
        effective_outputs,
        replicates,
    )
    if initial_hyperparameters is None:
        gp = gp.fit_hyperparameters(GaussianProcessConfig.cold_start_newton_steps)
    else:
        gp = gp.fit_hyperparameters(GaussianProcessConfig.warm_start_newton_steps)
    log_posterior = gp.log_posterior - effective_outputs * len(y) * np.log(scale)
    return _ElementFit(gp.with_targets(y), offset, scale, log_posterior)


@cache
def _create_sample_weights(row_count: int) -> Array:
    """Create fixed random weights that combine `row_count` error vectors into a few antithetic pairs of samples."""
    pair_count = CompositeModelConfig.sample_count // 2
    weights = np.random.default_rng(0).standard_normal((pair_count, row_count)) / np.sqrt(row_count)
    return np.vstack([weights, -weights])


def _partition_elements(element_count: int) -> Array:
    """Return the element indices in at most `max_pieces` rows of equal length, padded with the last index."""
    piece_size = math.ceil(element_count / CompositeModelConfig.max_pieces)
    indices = np.arange(0, element_count, piece_size)[:, None] + np.arange(piece_size)
    return np.minimum(indices, element_count - 1)
