"""A GP for the neighbourhood of one point: a Taylor series around that point, with random coefficients.

The kernel is exp(z @ z') - 1, so the terms of order k have the variance 1 / k!. Nearby points determine the gradient,
and distant ones the higher orders. The model applies at every scale down to rounding errors, and only its noise is
fitted.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pymoo_bio.core.bayesian.config import TaylorModelConfig
from pymoo_bio.core.bayesian.models.prediction import PointCovariances, Prediction
from pymoo_bio.core.points import Array

_JITTER = 1e-11
"""The initial jitter on the kernel matrix's diagonal, as a fraction of each point's prior variance."""

_MIN_VARIANCE = 1e-40

_MAX_DOT_PRODUCT = 200.0
"""The value to which the kernel's argument is clipped, so that its exponential is finite."""


class TaylorGP:
    """A multi-output GP whose outputs are `y` at the inputs `Z`, and 0 at the origin.

    It has the prediction interface of a `SharedKernelGP`. `noise_std` is the length of a step whose effect equals the
    noise. By default, it is selected by the likelihood.
    """

    def __init__(self, Z: Array, y: Array, noise_std: float | None = None) -> None:
        self.Z = Z
        self.y = y
        self._kernel_matrix = _evaluate_kernel(Z @ Z.T)
        self.noise_std = self._select_noise_std() if noise_std is None else noise_std
        self.inverse_cholesky = dtrtri(self._compute_cholesky(self.noise_std), lower=True)[0]
        self.whitened_y = self.inverse_cholesky @ y
        self.alpha = self.inverse_cholesky.T @ self.whitened_y

    def predict(self, Z: Array) -> Prediction:
        """Return the posterior at `Z`: a mean for each output, and one standard deviation for all."""
        covariances = _evaluate_kernel(Z @ self.Z.T)
        variance_reductions = np.square(covariances @ self.inverse_cholesky.T).sum(axis=1)
        variances = _evaluate_kernel(np.square(Z).sum(axis=1)) - variance_reductions
        return Prediction(covariances @ self.alpha, np.sqrt(np.maximum(variances, _MIN_VARIANCE)))

    def compute_point_covariances(self, z: Array) -> PointCovariances:
        """Compute the covariances of `z` with the training inputs and its standard deviation, with their gradients."""
        covariances = _evaluate_kernel(self.Z @ z)
        gradients = (1 + covariances)[:, None] * self.Z
        prior_variance = _evaluate_kernel(z @ z)
        whitened_covariances = self.inverse_cholesky @ covariances
        variance = prior_variance - whitened_covariances @ whitened_covariances
        std = float(np.sqrt(np.max([variance, _JITTER * prior_variance, _MIN_VARIANCE])))
        std_gradient = ((1 + prior_variance) * z - whitened_covariances @ self.inverse_cholesky @ gradients) / std
        return PointCovariances(covariances, gradients, std, std_gradient)

    def compute_gradient_covariance(self) -> Array:
        """Compute the posterior covariance matrix of the gradient by z at the origin."""
        whitened_Z = self.inverse_cholesky @ self.Z
        return np.eye(self.Z.shape[1]) - whitened_Z.T @ whitened_Z

    def find_outlier(self) -> int | None:
        """Return the index of a training point that alone explains most of the noise, as after a solver's error."""
        point_count, input_count = self.Z.shape
        squared_loo_z_scores = np.square(self.alpha).sum(axis=1) / np.square(self.inverse_cholesky).sum(axis=0)
        if not self.noise_std or point_count <= 2 * input_count:
            return None
        if squared_loo_z_scores.max() > TaylorModelConfig.outlier_error_fraction * np.square(self.whitened_y).sum():
            return int(squared_loo_z_scores.argmax())
        return None

    def with_fantasies(self, Z: Array) -> TaylorGP:
        """Return the GP conditioned on its own posterior mean at `Z`."""
        return TaylorGP(np.vstack([self.Z, Z]), np.vstack([self.y, self.predict(Z).mean]), self.noise_std)

    def _select_noise_std(self) -> float:
        """Return the candidate with the highest penalized log likelihood, in which the output scale is profiled out."""
        candidates = TaylorModelConfig.noise_std_candidates

        def compute_score(index: int) -> float:
            cholesky = self._compute_cholesky(candidates[index])
            sum_of_squares = np.square(dtrtri(cholesky, lower=True)[0] @ self.y).sum() + _MIN_VARIANCE
            log_likelihood = -len(cholesky) * np.log(sum_of_squares) / 2 - np.log(cholesky.diagonal()).sum()
            return log_likelihood - TaylorModelConfig.noise_level_penalty * index

        return candidates[max(range(len(candidates)), key=compute_score)]

    def _compute_cholesky(self, noise_std: float) -> Array:
        """Compute the Cholesky factor of the targets' covariance. They all contain the noise at the origin."""
        noise_variance = noise_std**2
        prior_variances = self._kernel_matrix.diagonal()
        jitter = _JITTER
        while True:
            diagonal = noise_variance + jitter * prior_variances + _MIN_VARIANCE
            covariance = self._kernel_matrix + noise_variance + np.diag(diagonal)
            cholesky, error_code = dpotrf(covariance, lower=True, clean=True)
            if not error_code:
                return cholesky
            jitter *= 100


def _evaluate_kernel(dot_products: Array) -> Array:
    return np.expm1(np.minimum(dot_products, _MAX_DOT_PRODUCT))
